"""Seeded problems against their exact answers.

    python scripts/stress.py COUNT [--first SEED] [--kinds linear,log] [--jobs N] [--timelimit SECONDS] [--keep FOLDER]

The kinds linear, quadratic, pricing, integer, log, power and exponential are in wild units and beside huge penalties.
The kind crossed mixes the solver's features on tiny problems, and closed has exp, log and powers over wide ranges.
The kind budgets has funds that are just short of a sum of prices.
For those three, an unproved result has the right value, and a missed one has a worse value or no point.
The kind composed tries SCIP alone, with no good point to start from, on nested functions against a grid.

Prints the counts by kind, and each case that is not proved. Their models are saved in FOLDER.
"""

import argparse
import itertools
import sys
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from judging import print_table

import bilevel_nl

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from generators import budgets, closed_forms, composed, crossed, crossed_verdict, spreads

GENERATORS = {"crossed": crossed.case, "closed": closed_forms.case, "budgets": budgets.case}


def twists(kind: str) -> tuple[str, ...]:
    return ("",) if kind in (*GENERATORS, "composed") else spreads.TWISTS


def trial(seed: int, kind: str, twist: str, timelimit: float) -> tuple[str, str, str]:
    """The model, the verdict and the details."""
    if kind == "composed":
        return "", composed.verdict(seed), f"composed.verdict({seed})"
    if kind not in GENERATORS:
        return spread_trial(seed, kind, twist, timelimit)
    case = GENERATORS[kind](seed)
    return case.text, *crossed_verdict.trial(case, timelimit)


def spread_trial(seed: int, kind: str, twist: str, timelimit: float) -> tuple[str, str, str]:
    linear = kind in spreads.KINDS
    text, *answer = (spreads.twisted if linear else spreads.consumer)(seed, kind, twist)
    text = f"# The optimum is {answer[-1]}.\ninclude bilevel_nl.inc;\n{text}\n"
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "model.mod")).write_text(text)
        result = bilevel_nl.solve(path, timelimit=timelimit)
    if fault := (spreads.fault if linear else spreads.consumer_fault)(result, *answer):
        return text, "false", fault
    proved = result.code in (0, 200, 300) if linear else result.code == 1 and result.verified.follower == "proved"
    return (
        text,
        "proved" if proved else "unproved",
        f"code {result.code}, F = {result.leader_objective}, best {answer[-1]}",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("count", type=int)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--kinds", default=",".join(spreads.KINDS))
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--timelimit", type=float, default=20)
    parser.add_argument("--keep", type=Path)
    args = parser.parse_args()
    kinds, counts = args.kinds.split(","), Counter()
    every = ((seed, kind, twist) for seed in itertools.count(args.first) for kind in kinds for twist in twists(kind))
    cases = list(itertools.islice(every, args.count))
    with ProcessPoolExecutor(args.jobs) as pool:
        outcomes = pool.map(trial, *zip(*cases), itertools.repeat(args.timelimit))
        for (seed, kind, twist), (text, verdict, details) in zip(cases, outcomes):
            counts[kind, verdict] += 1
            if verdict != "proved":
                name = "-".join(filter(None, (kind, twist, str(seed))))
                print(f"{name}: {verdict}: {details}", file=sys.stderr, flush=True)
                if args.keep and text:
                    args.keep.mkdir(parents=True, exist_ok=True)
                    (args.keep / f"{name}.mod").write_text(text)
    verdicts = crossed_verdict.VERDICTS
    print_table(["Kind", *map(str.title, verdicts)], [[kind, *(counts[kind, v] for v in verdicts)] for kind in kinds])
    sys.exit(any(counts[kind, "false"] or counts[kind, "raised"] for kind in kinds))


if __name__ == "__main__":
    main()

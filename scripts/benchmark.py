"""The default method beside the usual KKT recipe, scored by an independent judge.

    python scripts/benchmark.py JUDGE_FOLDER PROBLEMS_FOLDER OUT_FOLDER [--sets macmpec,bolib] [--named]

Prints a table like that of docs/benchmarks.md, and draws performance profiles into OUT_FOLDER. Finished runs are kept
there, so delete a run's CSV file to repeat it.
"""

import argparse
import statistics
from pathlib import Path

from judging import OURS, baseline, print_table, score, tally

from bilevel_nl._frontends.collection.summary import mean_seconds
from bilevel_nl._frontends.report.collection import profiles
from bilevel_nl._frontends.report.page import drawing


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name in ("judge", "problems", "out"):
        parser.add_argument(name, type=Path)
    parser.add_argument("--sets", default="macmpec,bolib,field,cute,obstacle")
    parser.add_argument("--named", action="store_true", help="also ir, bipa and bltrust, with a limit of 10 s")
    args = parser.parse_args()
    lines = []
    for name in args.sets.split(","):
        runs = {"baseline": (baseline(args.judge), ""), "default": (OURS, "")}
        if name == "macmpec":
            runs["search=local"] = OURS, "search=local"
        if args.named and name in ("macmpec", "bolib"):
            runs |= {
                f"method={method}": (OURS, f"method={method} timelimit=10") for method in ("ir", "bipa", "bltrust")
            }
        every = []
        for label, (solver, options) in runs.items():
            every += (rows := score(args.judge, args.problems / name, label, solver, options, keep=args.out))
            counts, seconds = tally(rows), [row.seconds for row in rows]
            taken = sum(row.code != 530 for row in rows)
            counted = [counts[key] for key in ("best", "verified", "certified", "WRONG", "overclaimed")]
            lines.append(
                [name, label, taken, *counted, f"{mean_seconds(rows):.2f}", f"{statistics.median(seconds):.2f}"]
            )
        with drawing():
            profiles([row for row in every if not row.method.startswith("method")]).savefig(
                args.out / f"{name}.svg", metadata={"Date": None}
            )
    print_table(
        ["Set", "Solver", "Taken", "Best", "Code < 200", "Code 0 or 1", "Wrong", "Overclaimed", "Mean s", "Median s"],
        lines,
    )


if __name__ == "__main__":
    main()

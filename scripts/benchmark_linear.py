"""Linear bilevel problems: our proofs beside SCIP's SOS1 form and HiGHS's big-M form, and the vertex method.

    python scripts/benchmark_linear.py JUDGE_FOLDER LINEAR_FOLDER OUT_FOLDER [--peers REGEX]

SCIP needs pyscipopt. Finished runs are kept in OUT_FOLDER.
"""

import argparse
import statistics
from pathlib import Path

from judging import OURS, baseline, print_table, score

import bilevel_nl


def size_of(name: str) -> tuple[int, ...]:
    return tuple(map(int, name.split("-")[1:4]))


def proofs(rows: list, size: tuple[int, ...]) -> str:
    own = [row for row in rows if size_of(row.name) == size]
    if not own:
        return "not run"
    proved = sum((row.verdict, row.code) == ("best", 0) for row in own)
    return f"{proved} in {sum(row.seconds for row in own):.1f} s (most {max(row.seconds for row in own):.1f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name in ("judge", "problems", "out"):
        parser.add_argument(name, type=Path)
    parser.add_argument("--peers", default="", help="run the peers only on names that match")
    args = parser.parse_args()
    where = args.judge, args.problems
    ours = score(*where, "default", OURS, keep=args.out)
    vertex = score(*where, "vertex", OURS, "method=vertex", keep=args.out)
    peers = [
        score(*where, recipe, baseline(args.judge), f"recipe={recipe}", args.peers, args.out)
        for recipe in ("sos1", "bigm")
    ]
    sizes = sorted({size_of(row.name) for row in ours})
    lines = [["-".join(map(str, size)), *(proofs(rows, size) for rows in (ours, *peers))] for size in sizes]
    print_table(["Size", "bilevel_nl: proved", "SCIP, SOS1", "HiGHS, big-M"], lines)

    best, lines = {row.name: row.objective for row in ours}, []
    for size in sizes:
        own = [row for row in vertex if size_of(row.name) == size]
        steps = [len(bilevel_nl.solve(args.problems / row.name, method="vertex").history) - 1 for row in own]
        local = sum(row.code == 1 and row.verdict != "WRONG" for row in own)
        optimal = sum(row.objective <= best[row.name] + 1e-6 * abs(best[row.name]) for row in own)
        lines.append(
            [
                "-".join(map(str, size)),
                local,
                optimal,
                f"{statistics.mean(steps):.1f}",
                f"{max(row.seconds for row in own):.2f}",
            ]
        )
    print_table(["Size", "Local minima", "Of them global", "Mean steps", "Most seconds"], lines)


if __name__ == "__main__":
    main()

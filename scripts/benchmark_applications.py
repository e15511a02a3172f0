"""Application models: the default beside the recipe that a specialist would write for each, one run at a time.

    python scripts/benchmark_applications.py JUDGE_FOLDER APPLICATIONS_FOLDER [--only REGEX]

Ours has a limit of 30 s, and then one of 5 s to show that it has a point by then. The recipes need pyscipopt, and
are run only where ours ends in a proof. Their seconds leave out Python's start and the building of the model.
"""

import argparse
import json
import resource
import subprocess
import sys
from pathlib import Path

from judging import OURS, print_table, score


def recipe(judge: Path, problems: Path, name: str) -> dict:
    command = [sys.executable, judge / "recipes.py", "solve", problems / "data", name, "30"]
    return json.loads(subprocess.check_output(command, text=True).splitlines()[-1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name in ("judge", "problems"):
        parser.add_argument(name, type=Path)
    parser.add_argument("--only", default="")
    args = parser.parse_args()
    full, brief = (score(args.judge, args.problems, "default", OURS, only=args.only, limit=limit) for limit in (30, 5))
    memory = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024
    lines, ours, theirs = [], 0.0, 0.0
    for row, early in zip(full, brief):
        peer = ""
        if row.code == 0 and not row.name.startswith("market"):  # the judge has no recipe for those
            found = recipe(args.judge, args.problems, row.name)
            peer, ours, theirs = found["wall"], ours + row.seconds, theirs + found["wall"]
        by_then = "none" if early.objective is None else f"{early.objective:.8g}"
        lines.append(
            [
                row.name,
                f"{row.reference:.8g}",
                f"{row.objective:.8g}",
                f"{row.code:.0f}",
                by_then,
                f"{row.seconds:.1f}",
                peer,
            ]
        )
    print_table(["Model", "Reference", "Ours", "Code", "In 5 s", "Seconds", "The recipe's"], lines)
    print(f"Proofs: {ours:.1f} s against {theirs:.1f} s. Most memory: {memory:.0f} MB.")
    print(f"Verdicts: {sorted(row.verdict for row in (*full, *brief) if row.verdict != 'best')} are not best.")


if __name__ == "__main__":
    main()

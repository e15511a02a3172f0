"""Solve problems again with tol=1e-9, and print how exactly the answers hold.

    python scripts/confirm.py PROBLEMS_FOLDER NAME ...

The folder's reference.csv gives the published values.
"""

import csv
import sys
from pathlib import Path

from judging import print_table

import bilevel_nl

if __name__ == "__main__":
    folder, lines = Path(sys.argv[1]), []
    published = {
        row["name"]: row["published"] for row in csv.DictReader((folder / "reference.csv").read_text().splitlines())
    }
    for name in sys.argv[2:]:
        result = bilevel_nl.solve(folder / name, tol=1e-9, timelimit=120)
        error = max(result.verified.violation, result.verified.follower_gain)
        lines.append(
            [name, published[name], f"{round(result.leader_objective, 10) + 0:.8g}", result.code, f"{error:.0e}"]
        )
    print_table(["Problem", "Published", "Ours", "Code", "Largest error"], lines)

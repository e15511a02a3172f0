"""Our values and iteration counts beside the papers'. Rewrites the table in docs/papers.md.

python scripts/papers.py
"""

import contextlib
import csv
import io
import re
from collections import Counter
from pathlib import Path

from judging import print_table

import bilevel_nl

ROOT = Path(__file__).parents[1]
METHODS = ("ir", "bipa", "bltrust", "vertex", "bb", "relax", "auto")


def cell(result: bilevel_nl.Result, with_count: bool) -> str:
    if result.leader_objective is None:
        return "" if result.code == 530 else "failed"
    return f"{round(result.leader_objective, 6) + 0:.6g}" + f" ({len(result.history)})" * with_count


def main() -> None:
    lines, ours, theirs = [], Counter(), Counter()
    for row in csv.DictReader((ROOT / "ampl_models/reference.csv").read_text().splitlines()):
        files = [ROOT / "ampl_models" / name for name in (row["model"], row["data"]) if name]
        results = {method: bilevel_nl.solve(*files, method=method) for method in METHODS}
        own, count = row["paper method"], row["paper iterations"]
        if count:
            ours[own] += len(results[own].history)
            theirs[own] += int(count)
        cells = {method: cell(result, method in METHODS[:4]) for method, result in results.items()}
        if cells.get(own):
            cells[own] = f"**{cells[own]}**"
        lines.append([row["name"], row["paper value"] + f" ({count})" * bool(count), *cells.values()])
    with contextlib.redirect_stdout(io.StringIO()) as table:
        print_table(["Model", "Paper", *METHODS], lines)
        for method in ours:
            print(f"- `{method}` takes {ours[method]} iterations in all, where its paper takes {theirs[method]}.")
    page = ROOT / "docs/papers.md"
    page.write_text(
        re.sub(r"(?s)(<!-- table -->\n).*(<!-- end -->)", lambda m: m[1] + table.getvalue() + m[2], page.read_text())
    )


if __name__ == "__main__":
    main()

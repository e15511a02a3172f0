"""What the benchmarks share: running the independent judge, and printing its rows as Markdown."""

import csv
import shlex
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

from bilevel_nl._frontends.collection.results import ResultRow

OURS = shlex.join([sys.executable, "-m", "bilevel_nl"])


def baseline(judge: Path) -> str:
    return shlex.join([sys.executable, str(judge / "baseline.py")])


def score(
    judge: Path,
    folder: Path,
    label: str,
    solver: str,
    options: str = "",
    only: str = "",
    keep: Path | None = None,
    limit: float = 60,
) -> list[ResultRow]:
    """One job at a time. A run already saved in `keep` is not repeated."""
    with tempfile.TemporaryDirectory() as scratch:
        table = Path(keep or scratch, f"{folder.name} {label}.csv")
        if not table.exists():
            table.parent.mkdir(parents=True, exist_ok=True)
            command = [sys.executable, judge / "score.py", folder, "--solver", solver, "--limit", str(limit)]
            command += ["--options", options, "--only", only]
            subprocess.run([*command, "--csv", table], check=True, stdout=sys.stderr)
        rows = list(csv.DictReader(table.read_text().splitlines()))
    numbers = ("code", "objective", "best", "seconds")
    return [
        ResultRow(r["name"], label, r["verdict"], *(float(r[k]) if r[k] else None for k in numbers), r["note"])
        for r in rows
    ]


def tally(rows: list[ResultRow]) -> Counter[str]:
    counts = Counter(row.verdict for row in rows)
    counts["verified"] = sum(row.verdict in ("best", "local") and row.code < 200 for row in rows)
    counts["certified"] = sum(row.verdict in ("best", "local") and row.code in (0, 1) for row in rows)
    counts["overclaimed"] = sum((row.verdict, row.code) == ("local", 0) for row in rows)
    return counts


def print_table(headings: list[str], lines: list[list[object]]) -> None:
    for cells in (headings, ["---"] * len(headings), *lines):
        print("|", " | ".join(map(str, cells)), "|")
    print(flush=True)

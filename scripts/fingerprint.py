"""One line for each of many runs, to show that a change to the code changes no result.

    python scripts/fingerprint.py [PATH ...] [--seeded COUNT] [--options "name=value ..."] [--jobs N] > before.txt

With no PATH and no COUNT, it runs every method on the shipped models. A PATH is a model, or a folder of them.
COUNT is the number of problems from each of the tests' generators. Compare two outputs with diff.

A line has the code, F, the number of steps, a digest of the whole result but its times, and one of the log.
A run that comes near its time limit does not repeat, and says only that; maxiter is a limit that repeats.
"""

import argparse
import contextlib
import csv
import dataclasses
import hashlib
import io
import re
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import bilevel_nl

ROOT = Path(__file__).parents[1]
# Only public names are used, so that this script can also run an older checkout, through PYTHONPATH.
METHODS = ("auto", "bb", "bc", "bipa", "bltrust", "ir", "mlb", "relax", "vertex")
ENDINGS = (".mod", ".nl", ".nl.gz", ".mps", ".mps.gz")
HEARTBEAT = re.compile(r"^ *[\d.]+ s: .*\n", re.MULTILINE)  # the log's lines that come by the clock
MLB_SECONDS = "4"  # it alone has no budget of its own, and some models take it hours
NEAR_THE_LIMIT = 0.5  # of the time limit: a search may leave a turn's time unused


class Case(NamedTuple):
    name: str
    files: list[Path]
    options: dict[str, str]


def shipped_cases() -> Iterator[Case]:
    folder = ROOT / "ampl_models"
    for row in csv.DictReader((folder / "reference.csv").read_text().splitlines()):
        files = [folder / name for name in (row["model"], row["data"]) if name]
        for method in METHODS:
            limit = {"timelimit": MLB_SECONDS} if method == "mlb" else {}
            yield Case(f"{row['name']} {method}", files, {"method": method} | limit)


def cases_in(path: Path) -> Iterator[Case]:
    for file in sorted(path.iterdir()) if path.is_dir() else [path]:
        if file.name.endswith(ENDINGS):
            yield Case(f"{file.parent.name}/{file.name}", [file], {})


def seeded_cases(count: int, folder: Path) -> Iterator[Case]:
    sys.path.insert(0, str(ROOT / "tests"))
    from generators import budgets, closed_forms, crossed

    for kind, generator in (("crossed", crossed), ("closed", closed_forms), ("budgets", budgets)):
        for seed in range(count):
            case = generator.case(seed)
            path = folder / f"{kind}{seed}.mod"
            path.write_text(case.text)
            yield Case(path.stem, [path], {})


def digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:10]


def line_of(case: Case) -> str:
    log = io.StringIO()
    try:
        with contextlib.redirect_stdout(log):
            result = bilevel_nl.solve(*case.files, outlev=1, **case.options)
    except bilevel_nl.InputError as error:
        return f"{case.name} refused: {str(error).replace(str(case.files[0].parent), '')!r}"
    if result.seconds > NEAR_THE_LIMIT * float(case.options.get("timelimit", "inf")):
        return f"{case.name} near the time limit"
    history = tuple(dataclasses.replace(step, seconds=0.0) for step in result.history)
    timeless = dataclasses.replace(result, seconds=0.0, history=history)
    digests = digest(repr(timeless)), digest(HEARTBEAT.sub("", log.getvalue()))
    return f"{case.name} {result.code} {result.leader_objective!r} {len(history)} {' '.join(digests)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("paths", nargs="*", type=Path)
    parser.add_argument("--seeded", type=int, default=0)
    parser.add_argument("--options", default="")
    parser.add_argument("--jobs", type=int, default=1)
    args = parser.parse_args()
    options = dict(setting.split("=") for setting in args.options.split())
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(args.jobs) as pool:
        cases = [case for path in args.paths for case in cases_in(path)]
        if args.seeded:
            cases += seeded_cases(args.seeded, Path(folder))
        if not args.paths and not args.seeded:
            cases += shipped_cases()
        cases = [case._replace(options=case.options | options) for case in cases]
        for line in pool.map(line_of, cases):
            print(line, flush=True)


if __name__ == "__main__":
    main()

"""A folder of problems, from the command line."""

from __future__ import annotations

import contextlib
import hashlib
import math
import os
import signal
import sys
from pathlib import Path

from tqdm import tqdm

from bilevel_nl._core.errors import InputError
from bilevel_nl._core.log import printable
from bilevel_nl._core.options import make_options
from bilevel_nl._frontends.collection.discovery import discover
from bilevel_nl._frontends.collection.results import ResultRow, Results
from bilevel_nl._frontends.collection.runners import run_here, run_on_cluster
from bilevel_nl._frontends.collection.summary import by_method, totals
from bilevel_nl._frontends.collection.task import Task, make_tasks
from bilevel_nl._io.files import check_writable, write_error

from .arguments import Command

_TIME_LIMIT = "60"
_MEMORY = 4.0


def run_collection(command: Command) -> int:
    if command.fault:
        raise command.fault
    flags = command.flags
    if "--write" in flags:
        raise InputError(f"--write is for a .mod file, and {command.files[0]} is a folder")
    jobs = math.ceil(_positive(flags, "--jobs", 1))
    if "--report" in flags:
        check_writable(Path(flags["--report"]))
    tasks = _tasks(command)
    results = Results(Path(flags["--csv"]) if "--csv" in flags else _journal(tasks))
    results.save()
    # Large problems go first, so that none is left running alone at the end.
    waiting = sorted((task for task in tasks if task.key not in results.rows), key=_size, reverse=True)
    if done := len(tasks) - len(waiting):
        print(printable(f"Resuming: {done} of {len(tasks)} results are already in {results.path}."))
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        rows = (
            run_on_cluster(waiting, flags["--scheduler"])
            if "--scheduler" in flags and waiting
            else run_here(waiting, jobs)
        )
        with contextlib.closing(rows), tqdm(total=len(tasks), initial=done, unit="problem", disable=None) as bar:
            for row in rows:
                results.add(row)
                bar.update()
    except KeyboardInterrupt:
        kept = sum(task.key in results.rows for task in tasks)
        print(f"Interrupted with {kept} of {len(tasks)} results kept; run the same command to resume.", file=sys.stderr)
        return 130
    finished = [results.rows[task.key] for task in tasks]
    _print_rows(finished)
    if "--report" in flags:
        from bilevel_nl._frontends.report.collection import write_collection_report

        write_collection_report(Path(flags["--report"]), command.files[0].resolve().name, finished)
    if "--csv" not in flags:
        results.path.unlink(missing_ok=True)
    return 0


def _positive(flags: dict[str, str], flag: str, default: float) -> float:
    with contextlib.suppress(ValueError):
        if 0 < (number := float(flags.get(flag, default))) < 1e6:
            return number
    raise InputError(f"{flag} {flags[flag]} is not allowed; give a positive number")


def _tasks(command: Command) -> list[Task]:
    flags, settings = command.flags, {"timelimit": _TIME_LIMIT} | command.settings
    names = flags.get("--methods", settings.get("method", "auto")).split(",")
    methods = dict.fromkeys(make_options(settings | {"method": name}).method for name in names)
    entries = discover(
        command.files[0], Path(flags["--reference"]) if "--reference" in flags else None, flags.get("--only", "")
    )
    memory = _positive(flags, "--memory", _MEMORY)
    runs = [settings | {"method": method} for method in methods]
    return [task for entry in entries for task in make_tasks(entry, runs, memory)]


def _size(task: Task) -> int:
    return sum(path.stat().st_size for path in task.entry.files if path.is_file())


def _journal(tasks: list[Task]) -> Path:
    """Where a run without --csv keeps its rows until it has finished."""
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "bilevel_nl")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{write_error(folder, error)}, or give --csv FILE") from None
    return folder / f"{hashlib.sha256(''.join(task.key for task in tasks).encode()).hexdigest()[:16]}.csv"


def _print_rows(rows: list[ResultRow]) -> None:
    def number(value: float | None, form: str) -> str:
        return "" if value is None else format(value, form)

    width = min(max(len(name) for name in ("name", *(row.name for row in rows))), 40)
    print(f"{'name':<{width}}  {'method':<8}{'verdict':<11}{'code':>4}{'objective':>16}{'reference':>16}{'seconds':>9}")
    for row in rows:
        numbers = f"{number(row.code, '.0f'):>4}{number(row.objective, '.8g'):>16}{number(row.reference, '.8g'):>16}"
        why = f"  {row.message}" * (row.verdict == "failed")
        print(
            printable(
                f"{row.name:<{width}}  {row.method:<8}{row.verdict:<11}{numbers}{number(row.seconds, '.2f'):>9}{why}"
            )
        )
    print()
    for method, own in by_method(rows).items():
        print(f"{method}: {totals(own)}")

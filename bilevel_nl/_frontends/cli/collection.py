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

from bilevel_nl._core.log import printable
from bilevel_nl._core.options import make_options
from bilevel_nl._errors import InputError
from bilevel_nl._frontends.collection.discovery import discover
from bilevel_nl._frontends.collection.results import ResultRow, Results
from bilevel_nl._frontends.collection.runners import run_here, run_on_cluster
from bilevel_nl._frontends.collection.summary import by_method, totals
from bilevel_nl._frontends.collection.task import Task, make_tasks
from bilevel_nl._io.files import check_writable, write_error

from .arguments import Command
from .exit_status import ExitStatus

# For each problem, unless the user says otherwise, so that one hard problem cannot hold up the rest or the machine.
# The help states both, and both go into the keys of a results file.
_COLLECTION_TIME_LIMIT = "60"  # seconds
_COLLECTION_MEMORY = 4.0  # GB

_LARGEST_FLAG_VALUE = 1e6  # of --jobs and --memory: beyond any machine, and it keeps infinity out
_JOURNAL_NAME_DIGITS = 16  # hexadecimal, of a digest: two commands are most unlikely to share 64 bits
_WIDEST_PROBLEM_NAME = 40  # characters to which names are padded at most, so that one long name widens no other line


def run_collection(command: Command) -> ExitStatus:
    if command.fault:
        raise command.fault
    flags = command.flags
    folder = command.files[0]
    if "--write" in flags:
        raise InputError(f"--write is for a .mod file, and {folder} is a folder")
    jobs = math.ceil(_positive(flags, "--jobs", 1))
    if "--report" in flags:
        check_writable(Path(flags["--report"]))

    tasks = _tasks(command)
    results = Results(Path(flags["--csv"]) if "--csv" in flags else _journal(tasks))
    results.save()  # to find out now if it cannot be written
    try:
        _run_missing(tasks, results, jobs, flags.get("--scheduler"))
    except KeyboardInterrupt:
        kept = sum(task.key in results.rows for task in tasks)
        print(f"Interrupted with {kept} of {len(tasks)} results kept; run the same command to resume.", file=sys.stderr)
        return ExitStatus.INTERRUPTED

    rows = [results.rows[task.key] for task in tasks]
    _print_rows(rows)
    if "--report" in flags:
        from bilevel_nl._frontends.report.collection import write_collection_report

        write_collection_report(Path(flags["--report"]), folder.resolve().name, rows)
    if "--csv" not in flags:
        results.path.unlink(missing_ok=True)
    return ExitStatus.SUCCESS


def _positive(flags: dict[str, str], flag: str, default: float) -> float:
    with contextlib.suppress(ValueError):
        number = float(flags.get(flag, default))
        if 0 < number < _LARGEST_FLAG_VALUE:
            return number
    raise InputError(f"{flag} {flags[flag]} is not allowed; give a positive number")


def _tasks(command: Command) -> list[Task]:
    """One for each problem and each method."""
    flags = command.flags
    settings = {"timelimit": _COLLECTION_TIME_LIMIT} | command.settings
    names = flags.get("--methods", settings.get("method", "auto")).split(",")
    # This checks all the options, and gives each method once, in its proper spelling.
    methods = dict.fromkeys(make_options(settings | {"method": name}).method for name in names)
    reference = Path(flags["--reference"]) if "--reference" in flags else None
    entries = discover(command.files[0], reference, flags.get("--only", ""))
    memory = _positive(flags, "--memory", _COLLECTION_MEMORY)
    runs = [settings | {"method": method} for method in methods]
    return [task for entry in entries for task in make_tasks(entry, runs, memory)]


def _journal(tasks: list[Task]) -> Path:
    """Where a run without --csv keeps its rows until it has finished. The same tasks get the same file."""
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "bilevel_nl")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{write_error(folder, error)}, or give --csv FILE") from None
    keys = "".join(task.key for task in tasks)
    digest = hashlib.sha256(keys.encode()).hexdigest()
    return folder / f"{digest[:_JOURNAL_NAME_DIGITS]}.csv"


def _run_missing(tasks: list[Task], results: Results, jobs: int, scheduler: str | None) -> None:
    """Run the tasks that have no row yet, and save each row as it comes."""
    missing = [task for task in tasks if task.key not in results.rows]
    missing.sort(key=_file_bytes, reverse=True)  # so that no large problem is left running alone at the end
    done = len(tasks) - len(missing)
    if done:
        print(printable(f"Resuming: {done} of {len(tasks)} results are already in {results.path}."))
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # it is then taken as Ctrl-C
    rows = run_on_cluster(missing, scheduler) if scheduler is not None and missing else run_here(missing, jobs)
    with contextlib.closing(rows), tqdm(total=len(tasks), initial=done, unit="problem", disable=None) as bar:
        for row in rows:
            results.add(row)
            bar.update()


def _file_bytes(task: Task) -> int:
    return sum(path.stat().st_size for path in task.entry.files if path.is_file())


def _print_rows(rows: list[ResultRow]) -> None:
    longest = max(len(name) for name in ("name", *(row.name for row in rows)))
    width = min(longest, _WIDEST_PROBLEM_NAME)

    def aligned(name: str, method: str, verdict: str, code: str, objective: str, reference: str, seconds: str) -> str:
        return f"{name:<{width}}  {method:<8}{verdict:<11}{code:>4}{objective:>16}{reference:>16}{seconds:>9}"

    print(aligned("name", "method", "verdict", "code", "objective", "reference", "seconds"))
    for row in rows:
        code = _formatted(row.code, ".0f")
        objective = _formatted(row.objective, ".8g")
        reference = _formatted(row.reference, ".8g")
        seconds = _formatted(row.seconds, ".2f")
        line = aligned(row.name, row.method, row.verdict, code, objective, reference, seconds)
        if row.verdict == "failed":
            line += f"  {row.message}"
        print(printable(line))
    print()
    for method, method_rows in by_method(rows).items():
        print(f"{method}: {totals(method_rows)}")


def _formatted(value: float | None, form: str) -> str:
    return "" if value is None else format(value, form)

"""Running a task in a process of its own, so that a crash or a hang costs one row. worker.py is that process."""

from __future__ import annotations

import json
import math
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from .results import ResultRow, judge
from .task import Task

# The process keeps its own time limit. It is killed only if it has not ended by this multiple of the limit plus these
# seconds, which allow for starting Python and for winding up on a busy machine.
_OVERRUN_FACTOR = 1.1
_OVERRUN_SECONDS = 5

_QUOTED_ERROR_LENGTH = 300  # characters of a crashed process's last line: enough for a cause, in one cell of a table

_running: set[subprocess.Popen[bytes]] = set()


def run_task(task: Task) -> ResultRow:
    with tempfile.TemporaryDirectory(prefix="bilevel_nl-") as folder:
        answer_file = Path(folder, "answer.json")
        error_file = Path(folder, "errors.txt")
        began = time.monotonic()
        ending = _run_worker(task, answer_file, error_file)
        seconds = round(time.monotonic() - began, 3)
        try:
            answer = json.loads(answer_file.read_text(encoding="utf-8"))
        except (OSError, ValueError):
            return task.row(seconds=seconds, message=_crash_message(ending, error_file))

    code = answer["code"]
    message = answer["message"]
    if code is None:
        return task.row(seconds=seconds, message=message)
    objective = answer["objective"]
    verdict = judge(code, objective, answer["maximise"], task.entry.reference)
    return task.row(verdict=verdict, code=code, objective=objective, seconds=seconds, message=message)


def kill_running_tasks() -> None:
    for process in list(_running):
        process.kill()


def _run_worker(task: Task, answer_file: Path, error_file: Path) -> str:
    """Returns how the process ended, in words."""
    request = {"files": list(map(str, task.entry.files)), "settings": task.settings, "memory": task.memory}
    command = [sys.executable, "-m", "bilevel_nl._frontends.collection.worker", json.dumps(request), str(answer_file)]
    limit = float(task.settings["timelimit"])
    timeout = _OVERRUN_FACTOR * limit + _OVERRUN_SECONDS if math.isfinite(limit) else None
    # The pipe tells the process when we have gone. In a session of its own, it does not get the terminal's Ctrl-C.
    with (
        error_file.open("wb") as stderr,
        subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, stderr=stderr, start_new_session=True
        ) as process,
    ):
        _running.add(process)
        try:
            process.wait(timeout)
            return f"the process ended with status {process.returncode}"
        except subprocess.TimeoutExpired:
            return "the process overran its time limit and was stopped"
        finally:
            process.kill()
            _running.discard(process)


def _crash_message(ending: str, error_file: Path) -> str:
    errors = error_file.read_text(errors="replace").strip()
    _, _, last_line = errors.rpartition("\n")
    if not last_line:
        return ending
    return f"{ending}: {last_line[:_QUOTED_ERROR_LENGTH]}"

"""The process that solves one problem of a collection: `python -m ... REQUEST ANSWER_FILE`.

Both are JSON. The request has `files`, `settings` and `memory`. The answer has `code`, which is null if there is no
result, and `message`; with a result it also has `objective` and `maximise`.
"""

from __future__ import annotations

import contextlib
import importlib
import json
import os
import sys
import threading
from pathlib import Path
from typing import TYPE_CHECKING

from bilevel_nl._core.clock import Clock
from bilevel_nl._core.options import make_options
from bilevel_nl._core.process import Watchdog, leave, single_threaded_blas, without_collector
from bilevel_nl._errors import InputError
from bilevel_nl._io.files import write_atomically
from bilevel_nl._io.formats import read_problem
from bilevel_nl._result import Result

if TYPE_CHECKING:
    from bilevel_nl._frontends.driver import Job

_BYTES_PER_GB = 2**30  # the unit of --memory


class _TaskWorker:
    def __init__(self, request_text: str, answer_file: str) -> None:
        request = json.loads(request_text)
        self._paths = [Path(name) for name in request["files"]]
        self._settings: dict[str, str] = request["settings"]
        self._memory: float = request["memory"]
        self._answer_file = Path(answer_file)
        self._clock = Clock(float(self._settings["timelimit"]))
        self._job: Job | None = None

    def run(self) -> None:
        with Watchdog(self._clock, self._last_resort) as self._watchdog:
            outcome = self._solve()
            self._watchdog.stand_down()
            self._answer(outcome)

    def _solve(self) -> Result | str:
        """The result, or why there is none."""
        try:
            from bilevel_nl._frontends.driver import Job

            self._limit_memory()
            problem, set_by_model = without_collector(read_problem, self._paths)
            self._job = Job(problem, make_options(set_by_model | self._settings), self._clock)
            return self._job.solve()
        except InputError as error:
            return str(error)
        except MemoryError:
            return f"out of memory at the limit of {self._memory:g} GB; raise --memory"

    def _limit_memory(self) -> None:
        with contextlib.suppress(ImportError, ValueError, OSError, OverflowError):  # not every system has this limit
            import resource

            limit = int(self._memory * _BYTES_PER_GB)
            resource.setrlimit(resource.RLIMIT_DATA, (limit, limit))

    def _last_resort(self) -> int:
        if self._job is None:
            self._answer("the time limit passed while reading")
        else:
            self._answer(self._job.snapshot(self._watchdog.halt))
        return 0

    def _answer(self, outcome: Result | str) -> None:
        answer = self._summary(outcome) if isinstance(outcome, Result) else {"code": None, "message": outcome}
        write_atomically(self._answer_file, json.dumps(answer))

    def _summary(self, result: Result) -> dict[str, object]:
        objective = None
        if result.values:  # a point of a problem with no objective has the value zero
            objective = result.leader_objective or 0.0
        run = self._job.run if self._job else None
        first_line, _, _ = result.message.partition("\n")
        _, _, headline = first_line.partition(": ")  # without the solver's name and version
        return {
            "code": result.code,
            "objective": objective,
            "maximise": run is not None and bool(run.model.scale < 0),
            "message": headline,
        }


def _end_with_parent() -> None:
    """The parent holds our standard input open for as long as it lives.

    On Windows a read that waits on descriptor 0 hangs the import of numpy and of Ipopt, so the pipe moves to another
    descriptor, and numpy is imported before the read begins.
    """
    pipe = os.dup(0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    importlib.import_module("numpy")

    def leave_when_closed() -> None:
        os.read(pipe, 1)
        leave(1)

    threading.Thread(target=leave_when_closed, daemon=True).start()


if __name__ == "__main__":
    single_threaded_blas()
    _end_with_parent()
    _TaskWorker(*sys.argv[1:]).run()
    leave(0)

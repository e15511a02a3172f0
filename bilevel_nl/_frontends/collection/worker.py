"""The process that solves one problem of a collection: `python -m ... REQUEST ANSWER_FILE`."""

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
from bilevel_nl._core.errors import InputError
from bilevel_nl._core.options import make_options
from bilevel_nl._core.process import Watchdog, leave, single_threaded_blas, without_collector
from bilevel_nl._io.files import write_atomically
from bilevel_nl._io.formats import read_problem
from bilevel_nl._result import Result

if TYPE_CHECKING:
    from bilevel_nl._frontends.driver import Job


class _Worker:
    def __init__(self, request: str, answer: str) -> None:
        self.request, self.answer = json.loads(request), Path(answer)
        self.clock = Clock(float(self.request["settings"]["timelimit"]))
        self.job: Job | None = None

    def run(self) -> None:
        with Watchdog(self.clock, self.last_resort) as self.watchdog:
            try:
                from bilevel_nl._frontends.driver import Job

                self.limit_memory()
                problem, from_model = without_collector(read_problem, [Path(name) for name in self.request["files"]])
                self.job = Job(problem, make_options(from_model | self.request["settings"]), self.clock)
                outcome: Result | str = self.job.solve()
            except InputError as error:
                outcome = str(error)
            except MemoryError:
                outcome = f"out of memory at the limit of {self.request['memory']:g} GB; raise --memory"
            self.watchdog.stand_down()
            self.report(outcome)

    def limit_memory(self) -> None:
        with contextlib.suppress(ImportError, ValueError, OSError, OverflowError):  # not every system has this limit
            import resource

            resource.setrlimit(resource.RLIMIT_DATA, (int(self.request["memory"] * 2**30),) * 2)

    def last_resort(self) -> int:
        self.report(self.job.snapshot(self.watchdog.halt) if self.job else "the time limit passed while reading")
        return 0

    def report(self, outcome: Result | str) -> None:
        cells: dict[str, object] = {"code": None, "message": outcome}
        if isinstance(outcome, Result):
            cells = {
                "code": outcome.code,
                "objective": (outcome.leader_objective or 0.0) if outcome.values else None,
                "maximise": bool(self.job and self.job.run and self.job.run.model.scale < 0),
                "message": outcome.message.partition("\n")[0].partition(": ")[2],
            }
        write_atomically(self.answer, json.dumps(cells))


def _end_with_parent() -> None:
    """The parent holds our standard input open for as long as it lives.

    On Windows a read that waits on descriptor 0 hangs the import of numpy and of Ipopt (numpy issue 24290), so the
    pipe moves to another descriptor.
    """
    pipe = os.dup(0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    importlib.import_module("numpy")
    threading.Thread(target=lambda: (os.read(pipe, 1), leave(1)), daemon=True).start()


if __name__ == "__main__":
    single_threaded_blas()
    _end_with_parent()
    _Worker(*sys.argv[1:]).run()
    leave(0)

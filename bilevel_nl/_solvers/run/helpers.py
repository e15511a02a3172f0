"""Processes that share a run's tasks.

They are fresh interpreters, fed through pipes. Forking is unsafe on macOS, and `multiprocessing` would run the user's
script again and refuses to start inside the user's own pool.
"""

from __future__ import annotations

import contextlib
import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from typing import Any, NamedTuple

from bilevel_nl._core.clock import Clock
from bilevel_nl._core.process import children

_WAIT_FOR_A_HELPER = 0.1  # seconds between two looks at the clock, while all tasks are with other processes


class _SharedTask(NamedTuple):
    task: Any
    result: Future[Any]


class Helpers:
    """They start at the first batch and serve every later one. The caller works too, so none of them is needed."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._waiting: queue.SimpleQueue[_SharedTask | None] = queue.SimpleQueue()
        self._processes: list[subprocess.Popen[bytes]] = []

    def start(self, count: int, module: str, setup: object) -> None:
        """`module` calls `serve` when it is run."""
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        command = [sys.executable, "-P", "-m", module]
        pipe = subprocess.PIPE
        with contextlib.suppress(OSError):
            while len(self._processes) < count:
                process = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=environment)
                self._processes.append(process)
                children.add(process)
                threading.Thread(target=self._feed, args=(process, pickle.dumps(setup)), daemon=True).start()

    def _feed(self, process: subprocess.Popen[bytes], setup: bytes) -> None:
        requests, answers = process.stdin, process.stdout
        job = None
        assert requests is not None and answers is not None
        with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError), requests, answers:
            requests.write(setup)
            requests.flush()
            pickle.load(answers)  # it is ready
            while job := self._waiting.get():
                requests.write(pickle.dumps(job.task))
                requests.flush()
                job.result.set_result(pickle.load(answers))
        if job:  # the process has died, and another may do its task
            self._waiting.put(job)

    def map(self, do: Callable[[Any], Any], tasks: list[Any]) -> Iterator[Any]:
        """The results in order. `do` is what the caller does with a task that no helper has taken."""
        jobs = [_SharedTask(task, Future()) for task in tasks]
        for job in jobs:
            self._waiting.put(job)
        try:
            for _, outcome in jobs:
                while not outcome.done():
                    if taken := self._take():
                        taken.result.set_result(do(taken.task))
                    else:
                        self._clock.check()
                        wait([outcome], timeout=_WAIT_FOR_A_HELPER)
                yield outcome.result()
        finally:
            while self._take():
                pass

    def _take(self) -> _SharedTask | None:
        try:
            return self._waiting.get_nowait()
        except queue.Empty:
            return None

    def close(self) -> None:
        while self._processes:
            process = self._processes.pop()
            process.kill()
            process.wait()
            children.discard(process)
            self._waiting.put(None)


def serve(prepare: Callable[[Any], Callable[[Any], Any]]) -> None:
    """A helper's whole life. `prepare` is given the setup, and returns what does a task."""
    requests, answers = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a library prints must stay out of the pipe
    do = prepare(pickle.load(requests))
    answer = None  # the first says only that it is ready
    with contextlib.suppress(EOFError):
        while True:
            answers.write(pickle.dumps(answer))
            answers.flush()
            answer = do(pickle.load(requests))

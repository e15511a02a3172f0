"""Seeded restarts, in batches whose outcome does not depend on how many processes run them."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from bilevel_nl._backends.outcome import Status
from bilevel_nl._core.errors import Halt
from bilevel_nl._model.algebra.sparse import Vector
from bilevel_nl._solvers.run.run import Run
from bilevel_nl._verify.gate import Bound
from bilevel_nl._verify.incumbent import Answer, Incumbent

from .descent import DescentResult, Start, descend
from .recipes import random_start


@dataclass
class RestartReport:
    ending: DescentResult
    best: Answer | None
    pending: tuple[Vector, str] | None
    work: float
    statuses: set[Status]
    fault: str
    runaway: str
    halt: Halt | None = None


@dataclass
class RestartTask:
    """A descent, with all that it may know of the run."""

    start: Start | int
    allowance: float
    incumbent: Incumbent
    bounds: list[Bound]
    pending: tuple[Vector, str] | None
    work: float


def attempt(parent: Run, task: RestartTask) -> RestartReport:
    """One descent, which leaves the parent's state as it found it."""
    run, clock = parent.fork(task.incumbent, task.bounds), parent.clock
    run.verifier.pending, ending, halt = task.pending, DescentResult(), None
    clock.work, clock.allowance = task.work, task.work + task.allowance
    try:
        ending = descend(run, task.start if isinstance(task.start, Start) else random_start(run, task.start))
    except Halt as stop:
        halt = stop
    work, clock.work, clock.allowance = clock.work - task.work, task.work, np.inf
    verifier, statuses = run.verifier, run.levels.followers.statuses
    return RestartReport(
        ending, run.best, verifier.pending, work, statuses, verifier.fault, verifier.unbounded_price, halt
    )


def _reports(run: Run, starts: list[Start | int], allowance: float) -> Iterator[RestartReport]:
    known = copy.copy(run.incumbent), run.gate.evidence, run.verifier.pending, run.clock.work
    # A user's follower may keep state, which another process would lose.
    if run.levels.followers.custom is None:
        count = min(run.options.threads, len(starts)) - 1
        run.helpers.start(count, f"{__package__}.helper", (run.model.written, run.options))
    return run.helpers.map(partial(attempt, run), [RestartTask(start, allowance, *known) for start in starts])


def run_batch(run: Run, tasks: list[Start | int], allowance: float) -> list[DescentResult]:
    """Each task is a start, or the number of a random one, and is given up after `allowance` units of work."""
    endings, work = [], run.clock.work
    try:
        for report in _reports(run, tasks, allowance):
            improved = report.best is not None and run.incumbent.improves(report.best.value)
            if report.best is not None:
                run.incumbent.keep(report.best)
            if report.pending is not None:
                run.verifier.note(*report.pending)
            run.verifier.fault = report.fault or run.verifier.fault
            run.levels.followers.statuses |= report.statuses
            work += report.work
            if report.halt is not None:
                run.verifier.unbounded_price = report.runaway
                raise report.halt
            endings.append(report.ending)
            value = report.ending.value / run.model.scale
            note = "new best" if improved else f"ended at {value:.8g}" if np.isfinite(value) else "found no point"
            run.progress.step("restart", None if run.best is None else run.best.z, 0.0, note)
            run.progress.check_iterations()
    finally:
        run.clock.work = work
    return endings

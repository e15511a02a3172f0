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
from bilevel_nl._model.presolve.chain import rules_of
from bilevel_nl._solvers.run.run import Run
from bilevel_nl._verify.gate import Bound
from bilevel_nl._verify.incumbent import Answer, Incumbent

from .descent import descend
from .recipes import random_start
from .start import DescentResult, Start


@dataclass
class RestartTask:
    """A descent, with all that it may know of the run: the state at the start of its batch."""

    start: Start | int  # or the number of a random one
    allowance: float  # the work after which it is given up
    incumbent: Incumbent
    bounds: list[Bound]
    pending: tuple[Vector, str] | None
    work: float  # the clock's count


@dataclass
class RestartReport:
    """All that a descent would have changed in the run."""

    result: DescentResult
    best: Answer | None
    pending: tuple[Vector, str] | None
    work: float  # that it took
    statuses: set[Status]
    fault: str
    unbounded_price: str
    halt: Halt | None


def attempt(parent: Run, task: RestartTask) -> RestartReport:
    """One descent, which leaves the parent's state as it found it."""
    run = parent.fork(task.incumbent, task.bounds)
    run.verifier.pending = task.pending
    clock = run.clock
    clock.work = task.work
    clock.allowance = task.work + task.allowance

    result = DescentResult()
    halt = None
    try:
        start = task.start if isinstance(task.start, Start) else random_start(run, task.start)
        result = descend(run, start)
    except Halt as stop:
        halt = stop

    work = clock.work - task.work
    clock.work = task.work
    clock.allowance = np.inf
    return RestartReport(
        result=result,
        best=run.best,
        pending=run.verifier.pending,
        work=work,
        statuses=run.levels.followers.statuses,
        fault=run.verifier.fault,
        unbounded_price=run.verifier.unbounded_price,
        halt=halt,
    )


def run_batch(run: Run, starts: list[Start | int], allowance: float) -> list[DescentResult]:
    """Each start may be the number of a random one, and is given up after `allowance` units of work."""
    results = []
    work = run.clock.work
    try:
        for report in _reports(run, starts, allowance):
            work += report.work
            _take_in(run, report)
            results.append(report.result)
    finally:
        run.clock.work = work
    return results


def _reports(run: Run, starts: list[Start | int], allowance: float) -> Iterator[RestartReport]:
    state = copy.copy(run.incumbent), run.gate.evidence, run.verifier.pending, run.clock.work
    tasks = [RestartTask(start, allowance, *state) for start in starts]
    # A user's follower may keep state, which another process would lose.
    if run.levels.followers.custom is None:
        others = min(run.options.threads, len(starts)) - 1
        run.helpers.start(
            others, f"{__package__}.helper", (run.model.original.written, rules_of(run.model), run.options)
        )
    return run.helpers.map(partial(attempt, run), tasks)


def _take_in(run: Run, report: RestartReport) -> None:
    has_improved = report.best is not None and run.incumbent.improves(report.best.value)
    if report.best is not None:
        run.incumbent.keep(report.best)
    if report.pending is not None:
        run.verifier.note(*report.pending)
    run.verifier.fault = report.fault or run.verifier.fault
    run.levels.followers.statuses |= report.statuses
    if report.halt is not None:
        run.verifier.unbounded_price = report.unbounded_price
        raise report.halt

    value = report.result.value / run.model.scale
    if has_improved:
        note = "new best"
    elif np.isfinite(value):
        note = f"ended at {value:.8g}"
    else:
        note = "found no point"
    run.progress.step("restart", None if run.best is None else run.best.z, 0.0, note)
    run.progress.check_iterations()

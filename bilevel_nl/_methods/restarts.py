"""Seeded restarts, in batches whose outcome does not depend on how many processes run them."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._engines.highs import prepare_for_fork
from .._engines.outcome import Status
from .._errors import Halt
from .._follower.sampling import scatter, spread_out
from .._model.sparse import Vector
from .descent import Ending, Start, descend
from .run import Answer, Run


@dataclass
class Report:
    ending: Ending
    best: Answer | None
    pending: tuple[Vector, str] | None
    work: float
    statuses: set[Status]
    fault: str
    halt: Halt | None = None


def random_start(run: Run, number: int) -> Start:
    """Restarts take turns among a few recipes, since each finds optima that the others miss."""
    bilevel, levels = run.bilevel, run.levels
    random = np.random.default_rng([run.options.seed, number])
    centre = run.best.z if run.best is not None and number % 4 >= 2 else bilevel.start
    points = random.permutation(scatter(centre, bilevel.lower, bilevel.upper, 30, random))
    points[0] = spread_out(centre, bilevel.lower, bilevel.upper, number, run.options.seed)
    if run.best is not None and number % 4 == 3 and bilevel.n > 4:  # change only a part of the best point
        points = np.where(random.random(points.shape) < 0.25, points, centre)
    points[:, bilevel.integers] = np.round(points[:, bilevel.integers])
    defined = [z for z in points if np.isfinite(run.model.functions(z)).all()] or [points[0]]
    if (bounds := bilevel.holding_integers(defined[0])) is not None:
        defined = defined[:1]
    if bilevel.players and number % 3 != 2:
        z = min(defined, key=lambda z: _leader_misses(run, z))
        reply = levels.followers.reply(z)
        if not reply.found and bounds is None:  # the edge of the follower's domain is where it lacks multipliers
            reply = levels.feasible_reply(z, reply) or reply
        if levels.is_feasible(reply):
            run.note(reply.z, "relax")
            return Start(levels.lift(reply), "branch", feasible=True, bounds=bounds)
        if reply.found:
            return Start(levels.lift(reply), "relax", 1e-2, bounds=bounds)
    homotopy, first = (("penalise", 1.0), ("penalise", 100.0), ("relax", 1e-2), ("penalise", 10.0), ("relax", 1.0))[
        number % 5
    ]
    return Start(levels.kkt.lift(defined[0]), homotopy, first, bounds=bounds)


def _leader_misses(run: Run, z: Vector) -> bool:
    """Whether x breaks a row that no reply can mend."""
    bilevel, values = run.bilevel, run.bilevel.rows(z)
    return bool(np.any(bilevel.is_row_on_x & ((values < bilevel.row_lower) | (values > bilevel.row_upper))))


def _attempt(parent: Run, allowance: float, task: Start | int) -> Report:
    """One descent, which leaves the parent's state as it found it."""
    run, began = parent.fork(), parent.clock.work
    ending, halt, run.clock.allowance = Ending(), None, began + allowance
    try:
        ending = descend(run, task if isinstance(task, Start) else random_start(run, task))
    except Halt as stop:
        halt = stop
    work, run.clock.work, run.clock.allowance = run.clock.work - began, began, np.inf
    return Report(ending, run.best, run.pending, work, run.levels.followers.statuses, run.fault, halt)


_inherited: tuple[Run, float] | None = None


def _attempt_in_child(task: Start | int) -> Report:
    assert _inherited is not None
    return _attempt(*_inherited, task)


def _reports(run: Run, tasks: list[Start | int], allowance: float) -> Iterator[Report]:
    global _inherited
    frozen = run.fork()
    processes = min(run.options.threads, len(tasks))
    # A user's follower may keep state, which a child process would lose.
    if processes < 2 or not hasattr(os, "fork") or run.custom_follower is not None:
        yield from (_attempt(frozen, allowance, task) for task in tasks)
        return
    import multiprocessing

    _inherited = frozen, allowance
    prepare_for_fork()
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # our other thread holds no lock
        pool = multiprocessing.get_context("fork").Pool(processes, _leave_signals_to_parent)
    with pool:
        results = pool.imap(_attempt_in_child, tasks)
        for _ in tasks:
            while True:
                run.clock.check()
                try:
                    yield results.next(timeout=0.1)
                    break
                except multiprocessing.TimeoutError:
                    continue


def _leave_signals_to_parent() -> None:
    import signal

    signal.set_wakeup_fd(-1)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)


def run_batch(run: Run, tasks: list[Start | int], allowance: float) -> list[Ending]:
    """Each task is a start, or the number of a random one, and is given up after `allowance` units of work."""
    endings, work = [], run.clock.work
    try:
        for report in _reports(run, tasks, allowance):
            improved = report.best is not None and run.improves(report.best.value)
            if report.best is not None:
                run.keep(report.best)
            if report.pending is not None:
                run.note(*report.pending)
            run.fault = report.fault or run.fault
            run.levels.followers.statuses |= report.statuses
            work += report.work
            if report.halt is not None:
                raise report.halt
            endings.append(report.ending)
            value = report.ending.value / run.model.scale
            note = "new best" if improved else f"ended at {value:.8g}" if np.isfinite(value) else "found no point"
            run.step("restart", None if run.best is None else run.best.z, 0.0, note)
            run.check_iterations(len(run.history))
    finally:
        run.clock.work = work
    return endings

"""Needs a continuous leader who earns the prices that a linear follower pays. It finds points, and proves nothing.

Revenue is a sawtooth in the prices, with a local optimum at every tie. Simulated annealing on true responses crosses
the teeth. At the end of each cooling, one LP finds the best prices at which the response stays optimal.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bilevel_nl._backends.continuous.lp import LinearProgram
from bilevel_nl._backends.outcome import Status
from bilevel_nl._core.tolerances import LP_TOLERANCE
from bilevel_nl._follower.quick import quick_responses
from bilevel_nl._model.algebra.sparse import Indices, Vector
from bilevel_nl._model.mpec import Lpec
from bilevel_nl._solvers.run.run import Run

# A temperature is the loss, relative to |F|, that a move may have and still be taken about one time in three.
_FIRST_TEMPERATURES = (1e-4, 1e-3, 3e-5, 3e-4)  # in turn, since the height of the teeth is not known
_LAST_TEMPERATURE = 3e-6  # below all of those, where the LP can do the rest
_COOLING_STEPS = 150  # for each price; with far fewer it is only a descent
_COOLING_WORK = 4.0  # or fewer steps, so that a large problem also reaches its LP
_PRICES_MOVED = 3  # at once, since one price alone can seldom rise without losing its customers to another
_MOVE_PER_ROOT_TEMPERATURE = 3  # of a price's range; near an optimum, the loss grows as the square of a move
_MOVE_SPREAD = 4  # each move is longer or shorter by up to this factor, at random
_WORK_PER_MOVE = 1e-4  # the fixed cost of a step
_WORK_PER_MOVE_AND_VARIABLE = 2e-8  # and that of evaluating the functions


class _PricedPoint(NamedTuple):
    z: Vector
    value: float


class PriceSearch:
    """`problem` is the KKT form, made linear by strong duality."""

    def __init__(self, run: Run, problem: Lpec) -> None:
        bilevel = run.bilevel
        follower = run.levels.followers.merged
        assert follower is not None
        self._run = run
        self._problem = problem
        self._follower = follower
        self._respond_to_costs = quick_responses(follower)
        self._branch = LinearProgram(problem, run.clock)
        self._random = np.random.default_rng(run.options.seed)
        self._x = bilevel.x[bilevel.lower[bilevel.x] < bilevel.upper[bilevel.x]]

        leader_rows = np.flatnonzero(~bilevel.is_follower_row)
        self._rows = bilevel.rows.take(leader_rows)
        self._row_lower = bilevel.row_lower[leader_rows]
        self._row_upper = bilevel.row_upper[leader_rows]
        self._slopes = self._rows.linear.take_columns(self._x).dense()
        self._moves = self._cool_for_ever()

    def advance(self, work: float) -> None:
        clock = self._run.clock
        budget_end = clock.work + work
        while self._run.best is not None and len(self._x) and clock.work < budget_end:
            next(self._moves)
            clock.check()

    def _cool_for_ever(self) -> Iterator[None]:
        while True:
            for temperature in _FIRST_TEMPERATURES:
                yield from self._cool(temperature)

    def _cool(self, first_temperature: float) -> Iterator[None]:
        """From the run's best point, by Metropolis's rule, with a pause after each move."""
        run = self._run
        bilevel = run.bilevel
        x = self._x
        assert run.best is not None
        current = best = _PricedPoint(run.best.z, run.best.value)
        size = max(abs(current.value), bilevel.objective_unit)
        ranges = np.minimum((bilevel.upper - bilevel.lower)[x], np.abs(current.z[x]).mean() + 1)
        began = run.clock.work
        steps = 0
        while (progress := max(steps / (_COOLING_STEPS * len(x)), (run.clock.work - began) / _COOLING_WORK)) < 1:
            temperature = first_temperature * (_LAST_TEMPERATURE / first_temperature) ** progress
            trial = self._move(current.z, ranges * _MOVE_PER_ROOT_TEMPERATURE * temperature**0.5)
            if trial.value < current.value - size * temperature * np.log(self._random.random()):
                current = trial
                if current.value < best.value:
                    best = current
            steps += 1
            yield

        has_new_best = best.z is not run.best.z
        self._optimise_on_branch(current.z)
        if has_new_best:
            self._optimise_on_branch(best.z)

    def _move(self, z: Vector, lengths: Vector) -> _PricedPoint:
        """A few prices changed at random, with the response to them. Its value is infinite if it is not feasible."""
        bilevel = self._run.bilevel
        random = self._random
        moved = np.unique(random.integers(len(self._x), size=_PRICES_MOVED))
        change = random.normal(size=len(moved)) * lengths[moved] * _MOVE_SPREAD ** random.uniform(-1, 1)
        self._run.clock.work += _WORK_PER_MOVE + _WORK_PER_MOVE_AND_VARIABLE * len(z)
        change = self._along_broken_rows(z, moved, change)
        columns = self._x[moved]
        trial = z.copy()
        trial[columns] = np.clip(z[columns] + change, bilevel.lower[columns], bilevel.upper[columns])

        y = self._respond_to_costs(self._follower.player.field(trial))
        if y is None:
            return _PricedPoint(trial, np.inf)
        trial[self._follower.y] = y
        values = self._rows(trial)
        rows_hold = np.all((values >= self._row_lower - LP_TOLERANCE) & (values <= self._row_upper + LP_TOLERANCE))
        return _PricedPoint(trial, bilevel.objective.value(trial) if rows_hold else np.inf)

    def _along_broken_rows(self, z: Vector, moved: Indices, change: Vector) -> Vector:
        """The nearest change that slides along any row of the leader's which this one would break."""
        slopes = self._slopes[:, moved]
        values = self._rows(z) + slopes @ change
        is_broken = (values < self._row_lower) | (values > self._row_upper)
        if not is_broken.any():
            return change
        beyond = values - np.clip(values, self._row_lower, self._row_upper)
        correction, *_ = np.linalg.lstsq(slopes[is_broken], beyond[is_broken])
        return change - correction

    def _optimise_on_branch(self, z: Vector) -> None:
        """The best prices for the response, and the best response for the leader at those, by turns."""
        run = self._run
        problem = self._problem
        best: Vector | None = None
        least = np.inf
        while (response := run.levels.followers.best_response(z)).found:
            branch = run.levels.branch_keeping_response(run.levels.lift(response))
            self._branch.set_bounds(*problem.pairs.hold(branch, problem.lower, problem.upper))
            status, z, value = self._branch.run()
            if status is not Status.SOLVED or value >= least - run.incumbent.tie(value):
                break
            best = z
            least = value
        if best is None or not run.incumbent.improves(least):
            return
        if run.verifier.offer(best, "annealing", lifted=True).passed:
            run.progress.step("anneal", best, 0.0, "new best")

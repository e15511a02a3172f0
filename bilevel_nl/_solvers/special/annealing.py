"""Simulated annealing for a leader who sets a linear follower's prices.

Revenue is a sawtooth in the prices, with a local optimum at every tie. Annealing on true responses crosses the teeth.
At the end of each cooling, one LP finds the best prices at which the response stays optimal, which is the tooth's tip.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from bilevel_nl._backends.continuous.lp import LinearProgram
from bilevel_nl._backends.outcome import Status
from bilevel_nl._follower.quick import quick_responses
from bilevel_nl._model.algebra.sparse import Vector
from bilevel_nl._model.mpec import Lpec
from bilevel_nl._solvers.run.run import Run

_STEPS = 150  # of one cooling, for each price
_WORK = 4.0  # or fewer steps, so that a cooling takes no more than this
_HEAT = (1e-4, 1e-3, 3e-5, 3e-4)  # the first temperatures in turn, relative to |F|
_COLD = 3e-6
_PRICES_MOVED = 3


class PriceSearch:
    def __init__(self, run: Run, problem: Lpec) -> None:
        bilevel, merged = run.bilevel, run.levels.followers.merged
        assert merged is not None
        self.run, self._problem, self._follower = run, problem, merged
        self._response, self._branch = quick_responses(merged), LinearProgram(problem, run.clock)
        self._random = np.random.default_rng(run.options.seed)
        self._x = bilevel.x[bilevel.lower[bilevel.x] < bilevel.upper[bilevel.x]]
        own = np.flatnonzero(~bilevel.is_follower_row)
        self._rows, self._limits = bilevel.rows.take(own), (bilevel.row_lower[own], bilevel.row_upper[own])
        self._slopes = self._rows.linear.take_columns(self._x).dense()
        self._coolings = self._cool_for_ever()

    def advance(self, work: float) -> None:
        clock = self.run.clock
        limit = clock.work + work
        while self.run.best is not None and len(self._x) and clock.work < limit:
            next(self._coolings)
            clock.check()

    def _cool_for_ever(self) -> Iterator[None]:
        run, x = self.run, self._x
        while True:
            for heat in _HEAT:
                assert run.best is not None
                z = best = run.best.z
                value = least = run.best.value
                size, began = max(abs(value), run.bilevel.objective_unit), run.clock.work
                reach = np.minimum((run.bilevel.upper - run.bilevel.lower)[x], np.abs(z[x]).mean() + 1)
                steps = 0
                while (done := max(steps / (_STEPS * len(x)), (run.clock.work - began) / _WORK)) < 1:
                    temperature, steps = heat * (_COLD / heat) ** done, steps + 1
                    trial, there = self._step(z, reach * 3 * temperature**0.5)
                    if there < value - size * temperature * np.log(self._random.random()):
                        z, value = trial, there
                        best, least = (z, value) if value < least else (best, least)
                    yield
                for point in (z, best) if best is not run.best.z else (z,):
                    self._to_the_tip(point)

    def _step(self, z: Vector, reach: Vector) -> tuple[Vector, float]:
        """A few prices changed at random, with the response to them and its F."""
        bilevel, random, x = self.run.bilevel, self._random, self._x
        moved = np.unique(random.integers(len(x), size=_PRICES_MOVED))
        trial, change = z.copy(), random.normal(size=len(moved)) * reach[moved] * 4 ** random.uniform(-1, 1)
        self.run.clock.work += 1e-4 + 2e-8 * len(z)
        values, slopes = self._rows(z), self._slopes[:, moved]
        after = values + slopes @ change
        if (broken := (after < self._limits[0]) | (after > self._limits[1])).any():  # slide along those rows instead
            change -= np.linalg.lstsq(slopes[broken], (after - np.clip(after, *self._limits))[broken])[0]
        trial[x[moved]] = np.clip(z[x[moved]] + change, bilevel.lower[x[moved]], bilevel.upper[x[moved]])
        if (y := self._response(self._follower.player.field(trial))) is None:
            return trial, np.inf
        trial[self._follower.y] = y
        values = self._rows(trial)
        holds = np.all((values >= self._limits[0] - 1e-9) & (values <= self._limits[1] + 1e-9))
        return trial, bilevel.objective.value(trial) if holds else np.inf

    def _to_the_tip(self, z: Vector) -> None:
        """The best prices for the response, and the best response for the leader at those, by turns."""
        run, pairs, value, w = self.run, self._problem.pairs, np.inf, None
        while (response := run.levels.followers.best_response(z)).found:
            tight = pairs.sides(run.levels.lift(response))[:, 0] <= 1e-9
            self._branch.set_bounds(*pairs.hold(np.c_[tight, ~tight], self._problem.lower, self._problem.upper))
            status, z, there = self._branch.run()
            if status is not Status.SOLVED or there >= value - run.incumbent.tie(there):
                break
            w, value = z, there
        if w is not None and run.incumbent.improves(value) and run.verifier.offer(w, "annealing", lifted=True).passed:
            run.progress.step("anneal", w, 0.0, "new best")

"""The leader's integer decisions, as unit steps away from doing nothing, and the budgets that limit them."""

from __future__ import annotations

import math

import numpy as np

from bilevel_nl._core.tolerances import ROUNDING
from bilevel_nl._model.algebra.sparse import Indices, Sparse, Vector
from bilevel_nl._model.bilevel import Bilevel


class Space:
    """A decision is a vector of steps, one for each integer. Each step is in the direction that uses up the budgets."""

    def __init__(self, bilevel: Bilevel) -> None:
        self._bilevel, self.columns = bilevel, bilevel.integers
        pattern = bilevel.rows.pattern
        others = pattern.row[~np.isin(pattern.column, self.columns)]
        self._rows = np.setdiff1d(np.flatnonzero(bilevel.is_row_on_x & ~bilevel.rows.curved), others)
        self._rows = np.setdiff1d(self._rows, bilevel.complements[:, 0])
        own = bilevel.rows.take(self._rows)
        slopes = own.linear.take_columns(self.columns)
        # Every finite side becomes: loads @ integers <= limit.
        limits = np.r_[bilevel.row_upper[self._rows] - own.constant, own.constant - bilevel.row_lower[self._rows]]
        finite = np.flatnonzero(np.isfinite(limits))
        loads = Sparse.stack([slopes, slopes.scale_rows(-np.ones(len(self._rows)))]).take_rows(finite)
        self.loads, limits = loads.dense(), limits[finite]

        lower, upper = bilevel.lower[self.columns], bilevel.upper[self.columns]
        downwards = (self.loads < 0).any(axis=0) & ~(self.loads > 0).any(axis=0) & np.isfinite(upper)
        self.direction, self.most = np.where(downwards, -1.0, 1.0), upper - lower
        self.origin = np.where(downwards, upper, np.where(np.isfinite(lower), lower, np.minimum(upper, 0)))
        self.bounded = bool(np.isfinite(self.most).all())
        # A row of integers holds exactly, but for the rounding of its terms.
        terms = np.abs(limits) + np.abs(np.tile(own.constant, 2)[finite])
        terms += np.abs(self.loads) @ np.maximum(np.abs(self.origin), 1)
        self._room = limits - self.loads @ self.origin + ROUNDING * terms
        self.loads = self.loads * self.direction
        self.budgets = (self.loads >= 0).all(axis=1)  # once broken, no further step mends them
        self.has_only_budgets = bool(self.budgets.all()) and len(self._rows) == bilevel.is_row_on_x.sum()

    def values(self, steps: Vector) -> Vector:
        return self.origin + self.direction * steps

    def steps(self, z: Vector) -> Vector:
        return (np.round(z[self.columns]) - self.origin) * self.direction

    def excess(self, steps: Vector) -> float:
        """By how much the decision breaks the linear rows that have only integers."""
        rounding = ROUNDING * (np.abs(self.loads) @ np.abs(steps))
        return float(np.maximum(self.loads @ steps - self._room - rounding, 0).sum())

    def within_bounds(self, steps: Vector) -> bool:
        values, bilevel = self.values(steps), self._bilevel
        return bool(np.all((bilevel.lower[self.columns] <= values) & (values <= bilevel.upper[self.columns])))

    def affordable(self, steps: Vector, among: Indices) -> tuple[Indices, bool]:
        """Those of which one more step keeps to the budgets, and whether any such step must be the last."""
        loads, room = self.loads[self.budgets][:, among], (self._room - self.loads @ steps)[self.budgets]
        fits = (loads <= room[:, None]).all(axis=0) & (steps[among] < self.most[among])
        return among[fits], bool(np.any(2 * loads[:, fits].min(axis=1, initial=np.inf) > room))

    def count(self) -> float:
        """At least the number of decisions that keep to the budgets."""
        if not self.bounded:
            return math.inf
        count, depth = len(self.columns), float(self.most.sum())
        for loads, room in zip(self.loads[self.budgets], self._room[self.budgets]):
            if np.all(loads > 0):
                depth = min(depth, max(room, 0) // loads.min())
        in_a_box = math.exp(min(np.log1p(self.most).sum(), 700))
        return in_a_box if depth > 50 else min(in_a_box, math.comb(count + int(depth), int(depth)))

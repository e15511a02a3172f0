"""The leader's integer decisions, as unit steps away from doing nothing, and the budgets that limit them."""

from __future__ import annotations

import math

import numpy as np

from bilevel_nl._core.tolerances import ROUNDING
from bilevel_nl._model.algebra.sparse import Indices, Sparse, Vector
from bilevel_nl._model.bilevel import Bilevel

_LARGEST_EXPONENT = 700  # exp of more would overflow
_DEEPEST_COUNTED = 50  # steps; beyond this the binomial count is huge anyway, and slow


class DecisionSpace:
    """A decision is a vector of steps s, one for each integer:  integers = origin + direction * s.

    Each direction is the one that uses up the budgets. The leader's linear rows that have only integers become
    loads @ s <= room.  A budget is one of those with no negative load: once it is broken, no further step mends it.
    """

    def __init__(self, bilevel: Bilevel) -> None:
        self.columns = bilevel.integers
        self._lower = bilevel.lower[self.columns]
        self._upper = bilevel.upper[self.columns]
        self.most = self._upper - self._lower  # steps of each
        self.bounded = bool(np.isfinite(self.most).all())

        rows = _rows_of_integers(bilevel)
        matrix, limits, constants = _as_upper_limits(bilevel, rows)
        only_frees_room = (matrix < 0).any(axis=0) & ~(matrix > 0).any(axis=0)
        goes_down = only_frees_room & np.isfinite(self._upper)
        lowest = np.where(np.isfinite(self._lower), self._lower, np.minimum(self._upper, 0))
        self.direction = np.where(goes_down, -1.0, 1.0)
        self.origin = np.where(goes_down, self._upper, lowest)

        # A row of integers holds exactly, but for the rounding of its terms.
        terms = np.abs(limits) + np.abs(constants)
        terms += np.abs(matrix) @ np.maximum(np.abs(self.origin), 1)
        self._room = limits - matrix @ self.origin + ROUNDING * terms
        self._loads = matrix * self.direction
        self._is_budget = (self._loads >= 0).all(axis=1)
        self.has_only_budgets = bool(self._is_budget.all()) and len(rows) == bilevel.is_row_on_x.sum()

    def values(self, steps: Vector) -> Vector:
        return self.origin + self.direction * steps

    def steps(self, z: Vector) -> Vector:
        return (np.round(z[self.columns]) - self.origin) * self.direction

    def excess(self, steps: Vector) -> float:
        """By how much the decision breaks the linear rows that have only integers."""
        rounding = ROUNDING * (np.abs(self._loads) @ np.abs(steps))
        return float(np.maximum(self._loads @ steps - self._room - rounding, 0).sum())

    def within_bounds(self, steps: Vector) -> bool:
        values = self.values(steps)
        return bool(np.all((self._lower <= values) & (values <= self._upper)))

    def affordable(self, steps: Vector, among: Indices) -> tuple[Indices, bool]:
        """Those of which one more step keeps to the budgets, and whether any such step must be the last.

        It must if some budget has no room for two of the lightest.
        """
        loads = self._loads[self._is_budget][:, among]
        room = (self._room - self._loads @ steps)[self._is_budget]
        fits = (loads <= room[:, None]).all(axis=0) & (steps[among] < self.most[among])
        lightest = loads[:, fits].min(axis=1, initial=np.inf)
        return among[fits], bool(np.any(2 * lightest > room))

    def count(self) -> float:
        """At least the number of decisions that keep to the budgets.

        That is at most the points of the box, and at most C(n + d, d) if no decision has over d steps in all.
        """
        if not self.bounded:
            return math.inf
        depth = float(self.most.sum())
        for loads, room in zip(self._loads[self._is_budget], self._room[self._is_budget]):
            if np.all(loads > 0):
                depth = min(depth, max(room, 0) // loads.min())
        in_the_box = math.exp(min(np.log1p(self.most).sum(), _LARGEST_EXPONENT))
        if depth > _DEEPEST_COUNTED:
            return in_the_box
        return min(in_the_box, math.comb(len(self.columns) + int(depth), int(depth)))


def _rows_of_integers(bilevel: Bilevel) -> Indices:
    """The leader's linear rows that have no other variable, and are not part of a pair."""
    pattern = bilevel.rows.pattern
    with_continuous = pattern.row[~np.isin(pattern.column, bilevel.integers)]
    linear = np.flatnonzero(bilevel.is_row_on_x & ~bilevel.rows.curved)
    return np.setdiff1d(linear, np.r_[with_continuous, bilevel.complements[:, 0]])


def _as_upper_limits(bilevel: Bilevel, rows: Indices) -> tuple[Vector, Vector, Vector]:
    """Each finite side as  matrix @ integers <= limit,  and the constant that was moved into that limit."""
    functions = bilevel.rows.take(rows)
    slopes = functions.linear.take_columns(bilevel.integers)
    both_sides = Sparse.stack([slopes, slopes.scale_rows(-np.ones(len(rows)))])
    limits = np.r_[bilevel.row_upper[rows] - functions.constant, functions.constant - bilevel.row_lower[rows]]
    finite = np.flatnonzero(np.isfinite(limits))
    return both_sides.take_rows(finite).dense(), limits[finite], np.tile(functions.constant, 2)[finite]

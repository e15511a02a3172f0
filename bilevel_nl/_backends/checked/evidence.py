"""Bounds, infeasibility and rays of an LP or a convex QP, by weak duality.

After Neumaier and Shcherbina (Math. Program. 99, 2004): any multipliers give a bound, once each reduced cost is
weighed by how far its variable can move. They round outwards and need finite bounds. We instead count a sum as
zero when it is within the rounding of its own terms, which decimal data call for anyway. No test that accepts
anything changes with the units of a variable or with a term in another row.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from bilevel_nl._core.tolerances import EPSILON, ROUNDING
from bilevel_nl._model.algebra.sparse import Vector
from bilevel_nl._model.mpec import Lpec

_BLUR = 1e-7  # multipliers so large that their rounding moves the bound by more than this, relatively, are charged it
_SWAMPED = 1e9  # times the largest cost
_NOISE = 1e-11  # what constants that cancelled before we saw them may have left in a scaled row


class Evidence:
    """The pairs and integers are ignored. The bounds that each method takes lie within the problem's own.

    `unit` is what counts as one where the objective is near zero.
    """

    def __init__(self, problem: Lpec, unit: float = 1.0) -> None:
        self._unit = unit
        self._matrix = problem.matrix.canonical().for_products()
        self._sizes = abs(self._matrix)
        self._transposed, self._transposed_sizes = self._matrix.T, self._sizes.T
        self.restate(problem)

    def restate(self, problem: Lpec) -> None:
        """Take another problem with the same matrix and Hessian."""
        self.problem = problem
        self.__dict__.pop("_implied", None)
        self._least = np.where(np.isfinite(problem.row_upper), -np.inf, 0)
        self._most = np.where(np.isfinite(problem.row_lower), np.inf, 0)
        self._finite_limits = [np.where(np.isfinite(side), side, 0) for side in (problem.row_lower, problem.row_upper)]

    @cached_property
    def _implied(self) -> tuple[Vector, Vector]:
        return self.problem.implied_bounds()

    def reduced_costs(self, w: Vector, y: Vector) -> tuple[Vector, Vector]:
        """Each reduced cost, zero where it is only rounding, and the size of its terms."""
        terms = self.problem.gradient_terms(w) + self._transposed_sizes @ np.abs(y)
        reduced = self.problem.gradient(w) - self._transposed @ y
        return np.where(np.abs(reduced) <= ROUNDING * terms, 0, reduced), terms

    def rates(self, y: Vector) -> Vector:
        """The reduced costs of a problem with no objective, zero where they are only rounding."""
        y = np.minimum(np.maximum(y, self._least), self._most)
        pull = self._transposed @ y
        return np.where(np.abs(pull) <= ROUNDING * (self._transposed_sizes @ np.abs(y)), 0, -pull)

    def _limits(self, y: Vector) -> Vector:
        return np.where(y > 0, *self._finite_limits)

    def bound(self, w: Vector, y: Vector, lower: Vector, upper: Vector) -> float:
        """No feasible point has a lower value. w is any point and y any multipliers of the rows."""
        value = self.problem.value(w)
        bound = value - self.gain(w, y, lower, upper, value)
        return bound if bound == bound else -np.inf

    def gain(self, w: Vector, y: Vector, lower: Vector, upper: Vector, value: float) -> float:
        """The most by which a feasible point can be better than w, whose value is given."""
        problem, y = self.problem, np.minimum(np.maximum(y, self._least), self._most)
        own, pull = problem.gradient_terms(w), self._transposed_sizes @ np.abs(y)
        reduced = problem.gradient(w) - self._transposed @ y
        real = (np.abs(reduced) > ROUNDING * (own + pull)).nonzero()[0]
        slope = reduced[real]
        gains = slope * (w[real] - np.where(slope > 0, lower[real], upper[real]))
        unit = max(self._unit, abs(value))
        if gains.sum() > 1e-12 * unit:
            low, high = (limit[real] for limit in self._implied)
            gains = np.minimum(gains, slope * (w[real] - np.where(slope > 0, low, high)))
            if problem.hessian is not None:
                curvature = self._curvature[real]
                gains = np.where(curvature > 0, np.minimum(gains, slope**2 / (2 * curvature)), gains)

        # Huge multipliers that cancel each other can hide a real cost inside their rounding.
        blur, sizes = 0.0, np.maximum(np.abs(w), 1)
        if 2 * ROUNDING * (pull @ sizes) > _BLUR * unit:
            hidden = np.maximum(np.abs(reduced) + EPSILON * pull - ROUNDING * own, 0)
            hidden[real] = 0
            blur = max(float(hidden @ np.minimum(sizes, upper - lower)) - _BLUR * unit, 0)
        total = float(gains.sum() + y @ (self._matrix @ w - self._limits(y))) + blur
        return total if total == total else np.inf

    @cached_property
    def _curvature(self) -> Vector:
        """A diagonal that the Hessian is no smaller than, by Gershgorin's theorem; zero where that shows nothing."""
        assert self.problem.hessian is not None
        hessian = self.problem.hessian.canonical()
        ones = np.ones(hessian.shape[0])
        margin = 2 * (hessian.where(hessian.row == hessian.column) @ ones) - abs(hessian) @ ones * (1 + ROUNDING)
        block = hessian.blocks()[: len(ones)]
        return np.where(np.isin(block, block[margin < -2 * ROUNDING * (abs(hessian) @ ones)]), 0, np.maximum(margin, 0))

    def is_swamped(self, w: Vector, y: Vector) -> bool:
        """On dependent rows a QP solver's multipliers can be huge and cancel. Their rounding would excuse anything."""
        if self.problem.hessian is None:
            return False
        costs = self.problem.gradient_terms(w).max(initial=0)
        return bool(0 < _SWAMPED * costs < (self._transposed_sizes @ np.abs(y)).max(initial=0))

    def is_solution(self, w: Vector, y: Vector, lower: Vector, upper: Vector, accuracy: float = ROUNDING) -> bool:
        """Whether the KKT conditions hold, each to `accuracy` times its own terms."""
        if self.is_swamped(w, y):
            return False
        problem = self.problem
        terms = problem.gradient_terms(w) + self._transposed_sizes @ np.abs(y)
        reduced = problem.gradient(w) - self._transposed @ y
        pressed = np.where(reduced > 0, lower, upper)
        if not np.all((np.abs(reduced) <= accuracy * terms) | (w == pressed)):
            return False
        return self.holds_rows(w, y, accuracy) and bool(np.all((lower <= w) & (w <= upper)))

    def holds_rows(self, w: Vector, y: Vector | float, accuracy: float) -> bool:
        """Whether every row holds, and those with a multiplier are active."""
        problem = self.problem
        values, margin = self._matrix @ w, 4 * accuracy * (self._sizes @ np.abs(w)) + _NOISE / 100
        low = np.where(y < 0, problem.row_upper, problem.row_lower)
        high = np.where(y > 0, problem.row_lower, problem.row_upper)
        return bool(np.all((low - margin <= values) & (values <= high + margin)))

    def certain(self, w: Vector, y: Vector, accuracy: float) -> Vector:
        """The multipliers of the bounds and then the rows, but zero for any that is that small beside its terms."""
        reduced, terms = self.reduced_costs(w, y)
        matrix = self.problem.matrix
        shares = np.abs(matrix.value * y[matrix.row]) > accuracy * terms[matrix.column]
        counts = np.bincount(matrix.row[shares], minlength=len(y)) > 0
        return np.r_[np.where(np.abs(reduced) > accuracy * terms, reduced, 0), np.where(counts, y, 0)]

    def refutes(self, y: Vector, lower: Vector, upper: Vector) -> bool:
        """Whether the rows, added up with these weights, clash with the bounds by more than rounding (Farkas)."""
        y = np.minimum(np.maximum(y, self._least), self._most)
        pull, terms = self._transposed @ y, self._transposed_sizes @ np.abs(y)
        real = (np.abs(pull) > ROUNDING * terms).nonzero()[0]
        limits = self._limits(y)

        def clashes(low: Vector, high: Vector) -> bool:
            farthest = np.where(pull[real] > 0, high[real], low[real])
            rounding = ROUNDING * (np.abs(y) @ np.abs(limits) + terms[real] @ np.abs(farthest))
            return bool(y @ limits - pull[real] @ farthest > rounding + _NOISE * np.abs(y).max(initial=0))

        return clashes(lower, upper) or clashes(
            np.maximum(lower, self._implied[0]), np.minimum(upper, self._implied[1])
        )

    def is_ray(self, d: Vector, lower: Vector, upper: Vector) -> bool:
        """Whether the objective falls for ever along d from any feasible point."""
        problem, size = self.problem, np.abs(d)
        rates, margin = self._matrix @ d, ROUNDING * (self._sizes @ size)
        stopped = (
            np.any((d < 0) & np.isfinite(lower) | (d > 0) & np.isfinite(upper))
            or np.any((rates < -margin) & np.isfinite(problem.row_lower))
            or np.any((rates > margin) & np.isfinite(problem.row_upper))
        )
        if (hessian := problem.hessian) is not None:
            stopped = stopped or np.any(np.abs(hessian @ d) > ROUNDING * (abs(hessian) @ size))
        return bool(not stopped and problem.cost @ d < -ROUNDING * (problem.gradient_terms(0 * d) @ size))

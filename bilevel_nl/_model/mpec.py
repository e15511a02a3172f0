"""A program with complementarity constraints between the bounds of variables, and its linearisation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bilevel_nl._model.algebra.convexity import is_semidefinite
from bilevel_nl._model.algebra.functions import Functions, Symbolic
from bilevel_nl._model.algebra.implied import implied_bounds
from bilevel_nl._model.algebra.sparse import Indices, Mask, Sparse, Vector, indices, largest

from .bilevel import excess


@dataclass(frozen=True)
class Pairs:
    """Each pair has two sides, sign * (w[column] - bound) >= 0, of which one must be zero. All are (pairs, 2)."""

    column: Indices
    sign: Vector
    bound: Vector

    @staticmethod
    def none() -> Pairs:
        return Pairs(np.zeros((0, 2), dtype=np.intp), np.zeros((0, 2)), np.zeros((0, 2)))

    def __len__(self) -> int:
        return len(self.column)

    def take(self, which: Indices | Mask) -> Pairs:
        return Pairs(self.column[which], self.sign[which], self.bound[which])

    def as_sides(self) -> list[tuple[tuple[int, float, float], tuple[int, float, float]]]:
        """The column, sign and bound of each side of each pair."""
        parts = zip(self.column.tolist(), self.sign.tolist(), self.bound.tolist())
        return [((j[0], sign[0], at[0]), (j[1], sign[1], at[1])) for j, sign, at in parts]

    def sides(self, w: Vector) -> Vector:
        return self.sign * (w[self.column] - self.bound)

    def residual(self, w: Vector) -> float:
        return largest(self.sides(w).min(axis=1))

    def smaller(self, w: Vector) -> Mask:
        """The branch nearest to w: true for the sides that it holds at zero."""
        first = np.less_equal(*self.sides(w).T)
        return np.c_[first, ~first]

    def hold(self, zero: Mask, lower: Vector, upper: Vector) -> tuple[Vector, Vector]:
        """The bounds that hold some sides at zero; they cross if two of these contradict each other."""
        lower, upper = lower.copy(), upper.copy()
        above, below = zero & (self.sign > 0), zero & (self.sign < 0)
        np.minimum.at(upper, self.column[above], self.bound[above])
        np.maximum.at(lower, self.column[below], self.bound[below])
        return lower, upper

    def products(self, w: Symbolic) -> Functions:
        count, (a, b), (at_a, at_b) = len(self), self.column.T, self.bound.T
        sign, rows = self.sign.prod(axis=1), np.arange(len(self))
        linear = Sparse.of((count, w.numel()), np.r_[rows, rows], np.r_[a, b], np.r_[-sign * at_b, -sign * at_a])
        product = Functions.products(w, a, b, Sparse.of((count, count), rows, rows, sign))
        return product + Functions.affine(w, linear.canonical(), sign * at_a * at_b)


@dataclass(frozen=True, eq=False)
class Lpec:
    """minimise offset + cost'w + w'(hessian)w / 2 subject to linear rows, bounds, pairs and integrality."""

    cost: Vector
    matrix: Sparse
    row_lower: Vector
    row_upper: Vector
    lower: Vector
    upper: Vector
    pairs: Pairs = field(default_factory=Pairs.none)
    integers: Indices = field(default_factory=lambda: indices([]))
    hessian: Sparse | None = None
    offset: float = 0.0
    cost_terms: Vector | None = None  # the size of the terms that each cost was summed from, if they may have cancelled
    unexpanded: Callable[[Vector], float] | None = None  # the objective with squares such as (w - 1e8)^2 left whole

    def gradient(self, w: Vector) -> Vector:
        return self.cost if self.hessian is None else self.cost + self.hessian @ w

    def gradient_terms(self, w: Vector) -> Vector:
        terms = np.abs(self.cost) if self.cost_terms is None else self.cost_terms
        return terms if self.hessian is None else terms + abs(self.hessian) @ np.abs(w)

    def value(self, w: Vector) -> float:
        if self.unexpanded is not None:
            return self.unexpanded(w)
        return float(self.offset + self.cost @ w + (0 if self.hessian is None else w @ (self.hessian @ w) / 2))

    def implied_bounds(self) -> tuple[Vector, Vector]:
        return implied_bounds(self.matrix, self.row_lower, self.row_upper, self.lower, self.upper)

    def opening(self, held: Mask, open_pairs: Mask) -> Lpec:
        """The problem with all but the open pairs kept on the branch that `held` names."""
        lower, upper = self.pairs.hold(held & ~open_pairs[:, None], self.lower, self.upper)
        return replace(self, lower=lower, upper=upper, pairs=self.pairs.take(open_pairs))

    def on_branch(self, held: Mask) -> Lpec:
        return self.opening(held, np.zeros(len(held), dtype=bool))

    def is_finite(self) -> bool:
        numbers = np.r_[self.cost, self.matrix.value, [] if self.hessian is None else self.hessian.value]
        return largest(numbers) < 1e15 and bool(np.all(self.row_lower <= self.row_upper))


@dataclass(frozen=True, eq=False)
class Mpec:
    objective: Functions
    rows: Functions
    row_lower: Vector
    row_upper: Vector
    lower: Vector
    upper: Vector
    pairs: Pairs
    integers: Indices

    def violation(self, w: Vector) -> float:
        """Of the rows, each relative to the size of its bound."""
        values = self.rows(w)
        scale = np.maximum(1, np.abs(np.clip(0, self.row_lower, self.row_upper)))
        return largest(excess(values, self.row_lower, self.row_upper) / scale)

    def infeasibility(self, w: Vector) -> float:
        """Of the rows and the pairs."""
        return max(self.violation(w), self.pairs.residual(w))

    @cached_property
    def as_lpec(self) -> Lpec | None:
        """The same problem in matrices, if its rows are linear and its objective is linear or convex quadratic."""
        origin = np.zeros(len(self.lower))
        if self.rows.curved.any() or self.objective.degree_in(np.arange(len(origin))) > 2:
            return None
        hessian = self.objective.hessian(origin).canonical()
        if not is_semidefinite(hessian):
            return None
        shift = self.rows.constant
        lpec = Lpec(
            self.objective.gradient(origin),
            self.rows.linear,
            self.row_lower - shift,
            self.row_upper - shift,
            self.lower,
            self.upper,
            self.pairs,
            self.integers,
            hessian if len(hessian.value) else None,
            self.objective.value(origin),
            unexpanded=self.objective.value if self.objective.rest.nnz() else None,
        )
        return lpec if lpec.is_finite() else None

    def linearised(
        self, w: Vector, columns: Indices, radius: Vector | float, unit: float = 1.0, active: float = 0.0
    ) -> Lpec:
        """The first-order model in the step d = (w' - w) / unit, for |w' - w| <= radius in the given columns.

        A row or bound that is within `active` of holding with equality counts as doing so.
        """

        def distance(limit: Vector, value: Vector) -> Vector:
            gap = limit - value
            return np.where(np.abs(gap) <= active * np.maximum(1, 1e-3 * np.abs(value)), 0.0, gap) / unit

        values = self.rows(w)
        lower, upper = distance(self.lower, w), distance(self.upper, w)
        lower[columns] = np.maximum(lower[columns], -radius / unit)
        upper[columns] = np.minimum(upper[columns], radius / unit)
        lower[self.integers] = upper[self.integers] = 0
        return Lpec(
            self.objective.gradient(w),
            self.rows.jacobian(w),
            distance(self.row_lower, values),
            distance(self.row_upper, values),
            lower,
            upper,
            Pairs(self.pairs.column, self.pairs.sign, distance(self.pairs.bound, w[self.pairs.column])),
        )

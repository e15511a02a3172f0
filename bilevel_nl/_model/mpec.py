"""A program with complementarity constraints between the bounds of variables, and its linearisation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bilevel_nl._model.algebra.definiteness import is_semidefinite
from bilevel_nl._model.algebra.functions import Functions
from bilevel_nl._model.algebra.implied import implied_bounds
from bilevel_nl._model.algebra.sparse import Indices, Mask, Sparse, Vector, indices, largest
from bilevel_nl._model.algebra.symbolic import Symbolic

from .bilevel import excess

_LARGEST_LP_COEFFICIENT = 1e15  # HiGHS refuses a matrix with an entry this large
# The tolerance on being active is absolute up to a value of one over this, and then grows with the value, as its
# rounding does. If it were fully relative, a large row with real slack would count as active.
_ACTIVE_SHARE_OF_VALUE = 1e-3


@dataclass(frozen=True)
class Pairs:
    """Each pair has two sides, sign * (w[column] - bound) >= 0, of which one must be zero.

    All three arrays have the shape (pairs, 2). So has a branch: a mask of the sides that are held at zero.
    """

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
        sides = list(zip(self.column.ravel().tolist(), self.sign.ravel().tolist(), self.bound.ravel().tolist()))
        return list(zip(sides[0::2], sides[1::2]))

    def sides(self, w: Vector) -> Vector:
        return self.sign * (w[self.column] - self.bound)

    def residual(self, w: Vector) -> float:
        """The largest magnitude of a pair's smaller side. It is zero just where all pairs hold."""
        return largest(self.sides(w).min(axis=1))

    def smaller(self, w: Vector) -> Mask:
        """The branch nearest to w: true for the sides that it holds at zero. A tie goes to the first side."""
        first, second = self.sides(w).T
        holds_first = first <= second
        return np.c_[holds_first, ~holds_first]

    def hold(self, zero: Mask, lower: Vector, upper: Vector) -> tuple[Vector, Vector]:
        """The bounds that hold some sides at zero; they cross if two of these contradict each other.

        The given bounds must already keep each side at or above zero. Then only the opposite bound need be added.
        """
        lower, upper = lower.copy(), upper.copy()
        at_lower = zero & (self.sign > 0)
        at_upper = zero & (self.sign < 0)
        np.minimum.at(upper, self.column[at_lower], self.bound[at_lower])
        np.maximum.at(lower, self.column[at_upper], self.bound[at_upper])
        return lower, upper

    def products(self, w: Symbolic) -> Functions:
        """The product of each pair's sides, s (w_i - a) (w_j - b) = s w_i w_j - s b w_i - s a w_j + s a b."""
        count = len(self)
        rows = np.arange(count)
        i, j = self.column.T
        a, b = self.bound.T
        s = self.sign.prod(axis=1)
        quadratic = Functions.products(w, i, j, Sparse.of((count, count), rows, rows, s))
        linear = Sparse.of((count, w.numel()), np.r_[rows, rows], np.r_[i, j], np.r_[-s * b, -s * a])
        return quadratic + Functions.affine(w, linear.canonical(), s * a * b)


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
        """The size of the terms that each entry of the gradient is a sum of, which is what its rounding follows."""
        terms = np.abs(self.cost) if self.cost_terms is None else self.cost_terms
        return terms if self.hessian is None else terms + abs(self.hessian) @ np.abs(w)

    def value(self, w: Vector) -> float:
        if self.unexpanded is not None:
            return self.unexpanded(w)
        quadratic = 0 if self.hessian is None else w @ (self.hessian @ w) / 2
        return float(self.offset + self.cost @ w + quadratic)

    def implied_bounds(self) -> tuple[Vector, Vector]:
        return implied_bounds(self.matrix, self.row_lower, self.row_upper, self.lower, self.upper)

    def opening(self, held: Mask, open_pairs: Mask) -> Lpec:
        """The problem with all but the open pairs kept on the branch that `held` names."""
        lower, upper = self.pairs.hold(held & ~open_pairs[:, None], self.lower, self.upper)
        return replace(self, lower=lower, upper=upper, pairs=self.pairs.take(open_pairs))

    def on_branch(self, held: Mask) -> Lpec:
        """The problem with every pair kept on that branch, so that none is left."""
        return self.opening(held, np.zeros(len(held), dtype=bool))

    def is_finite(self) -> bool:
        """Whether a library can take it: no coefficient is huge or NaN, and no row's limits cross or are NaN."""
        hessian_values = np.zeros(0) if self.hessian is None else self.hessian.value
        coefficients = np.r_[self.cost, self.matrix.value, hessian_values]
        return largest(coefficients) < _LARGEST_LP_COEFFICIENT and bool(np.all(self.row_lower <= self.row_upper))


@dataclass(frozen=True, eq=False)
class Mpec:
    """minimise objective(w) subject to rows, bounds, pairs and integrality."""

    objective: Functions
    rows: Functions
    row_lower: Vector
    row_upper: Vector
    lower: Vector
    upper: Vector
    pairs: Pairs
    integers: Indices

    def violation(self, w: Vector) -> float:
        """Of the rows, each relative to the least magnitude that its limits allow, if that is above one."""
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
        lpec = Lpec(
            cost=self.objective.gradient(origin),
            matrix=self.rows.linear,
            row_lower=self.row_lower - self.rows.constant,
            row_upper=self.row_upper - self.rows.constant,
            lower=self.lower,
            upper=self.upper,
            pairs=self.pairs,
            integers=self.integers,
            hessian=hessian if len(hessian.value) else None,
            offset=self.objective.value(origin),
            unexpanded=self.objective.value if self.objective.rest.nnz() else None,
        )
        return lpec if lpec.is_finite() else None

    def linearised(
        self, w: Vector, columns: Indices, radius: Vector | float, unit: float = 1.0, active: float = 0.0
    ) -> Lpec:
        """The first-order model in the step d = (w' - w) / unit, for |w' - w| <= radius in the given columns.

        A row or bound that is within `active` of holding with equality counts as doing so. Integers do not move.
        """

        def step_to(limit: Vector, value: Vector) -> Vector:
            gap = limit - value
            is_active = np.abs(gap) <= active * np.maximum(1, _ACTIVE_SHARE_OF_VALUE * np.abs(value))
            return np.where(is_active, 0.0, gap) / unit

        values = self.rows(w)
        lower, upper = step_to(self.lower, w), step_to(self.upper, w)
        lower[columns] = np.maximum(lower[columns], -radius / unit)
        upper[columns] = np.minimum(upper[columns], radius / unit)
        lower[self.integers] = upper[self.integers] = 0
        return Lpec(
            cost=self.objective.gradient(w),
            matrix=self.rows.jacobian(w),
            row_lower=step_to(self.row_lower, values),
            row_upper=step_to(self.row_upper, values),
            lower=lower,
            upper=upper,
            pairs=Pairs(self.pairs.column, self.pairs.sign, step_to(self.pairs.bound, w[self.pairs.column])),
        )

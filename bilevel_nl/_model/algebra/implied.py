"""Bounds that linear rows imply for their variables."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .sparse import Indices, Sparse, Vector, accumulate

IMPLIED_BOUND_MARGIN = 1e-9  # relative to a row's terms; far more than their rounding
_IMPLIED_BOUND_ROUNDS = 6  # a cycle of rows can tighten for ever; stopping early only leaves the bounds looser


class Box(NamedTuple):
    lower: Vector
    upper: Vector

    @property
    def is_empty(self) -> bool:
        return not np.all(self.lower <= self.upper)

    def take(self, columns: Indices) -> Box:
        return Box(self.lower[columns], self.upper[columns])

    def meet(self, other: Box) -> Box:
        return Box(np.maximum(self.lower, other.lower), np.minimum(self.upper, other.upper))

    def of_terms(self, matrix: Sparse) -> Box:
        """The range of each entry times its variable. No entry may be zero."""
        at_lower = matrix.value * self.lower[matrix.column]
        at_upper = matrix.value * self.upper[matrix.column]
        return Box(np.minimum(at_lower, at_upper), np.maximum(at_lower, at_upper))

    def of_rows(self, matrix: Sparse, constant: Vector | float = 0.0) -> Box:
        """The range of each entry of matrix v + constant."""
        matrix = matrix.canonical()
        least, most = (accumulate(matrix.row, ends, matrix.shape[0]) for ends in self.of_terms(matrix))
        return Box(least + constant, most + constant)


def implied_bounds(
    matrix: Sparse,
    row_lower: Vector,
    row_upper: Vector,
    lower: Vector,
    upper: Vector,
    margin: float = IMPLIED_BOUND_MARGIN,
) -> tuple[Vector, Vector]:
    """Bounds that hold at every point that meets the rows and the given bounds. They may cross if there is none.

    With a margin of zero they hold only to rounding.
    """
    matrix = matrix.canonical()
    lower, upper = lower.copy(), upper.copy()
    for _ in range(_IMPLIED_BOUND_ROUNDS):
        before = np.r_[lower, upper]
        _tighten(matrix, matrix.value, row_upper, lower, upper, margin)
        _tighten(matrix, -matrix.value, -row_lower, lower, upper, margin)
        if np.array_equal(before, np.r_[lower, upper]):
            break
    return lower, upper


def _tighten(pattern: Sparse, value: Vector, limit: Vector, lower: Vector, upper: Vector, margin: float) -> None:
    """Tighten the bounds in place, by the rows a'v <= limit whose entries have these values.

    Each term a_j v_j is at least its value at one of v_j's bounds, least_j. So for each k,

        a_k v_k <= limit - sum of least_j over j != k,

    which bounds v_k from above if a_k > 0, and from below if a_k < 0. The right side is raised by the margin times
    the magnitudes of its terms, to cover their rounding.
    """
    row, column = pattern.row, pattern.column
    count = pattern.shape[0]
    has_limit = np.isfinite(limit)
    least = value * np.where(value > 0, lower[column], upper[column])

    # An entry gets a bound only if no other term of its row is unbounded below.
    is_unbounded = np.isinf(least)
    unbounded_in_row = np.bincount(row[is_unbounded], minlength=count)
    usable = (unbounded_in_row[row] == is_unbounded.astype(np.intp)) & has_limit[row]
    least[is_unbounded] = 0

    least_of_others = accumulate(row, least, count)[row] - least
    term_sizes = accumulate(row, np.abs(least), count) + np.where(has_limit, np.abs(limit), 0)
    bound = (limit[row] - least_of_others + margin * term_sizes[row]) / value
    from_above = usable & (value > 0)
    from_below = usable & (value < 0)
    np.minimum.at(upper, column[from_above], bound[from_above])
    np.maximum.at(lower, column[from_below], bound[from_below])


def harmless_levels(matrix: Sparse, row_lower: Vector, row_upper: Vector, box: Box) -> Vector:
    """For each variable, a level to which it can be lowered from any point of the rows and the box, and keep the rows.

    Only a side a'v <= limit with a_k < 0 can break as v_k falls. With most_j the largest value of a_j v_j in the box,
    that side holds whatever the others are as long as

        a_k v_k <= limit - sum of most_j over j != k.

    So a budget asks for no level at all, and a floor on a sum asks for one at which v_k meets it alone.
    """
    levels = np.full(matrix.shape[1], -np.inf)
    count = matrix.shape[0]
    for sign, limit in ((1.0, row_upper), (-1.0, -row_lower)):
        side = matrix.scale_rows(np.full(count, sign)).canonical()
        side = side.where(np.isfinite(limit)[side.row])
        most = box.of_terms(side).upper
        is_unbounded = np.isinf(most)
        others_are_bounded = np.bincount(side.row[is_unbounded], minlength=count)[side.row] == is_unbounded
        most[is_unbounded] = 0
        most_of_others = accumulate(side.row, most, count)[side.row] - most
        margin = IMPLIED_BOUND_MARGIN * (accumulate(side.row, np.abs(most), count) + np.abs(limit))[side.row]
        level = np.where(others_are_bounded, (limit[side.row] - most_of_others - margin) / side.value, np.inf)
        np.maximum.at(levels, side.column[side.value < 0], level[side.value < 0])
    return levels

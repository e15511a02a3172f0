"""Bounds that linear rows imply for their variables."""

import numpy as np

from .sparse import Sparse, Vector, accumulate

IMPLIED_BOUND_MARGIN = 1e-9  # relative to a row's terms; far more than their rounding
_IMPLIED_BOUND_ROUNDS = 6  # a cycle of rows can tighten for ever; stopping early only leaves the bounds looser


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

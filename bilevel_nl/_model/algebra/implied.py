"""Bounds that linear rows imply for their variables."""

import numpy as np

from .sparse import Sparse, Vector, accumulate

_ROUNDS = 6
MARGIN = 1e-9  # relative to a row's terms; far more than their rounding


def implied_bounds(
    matrix: Sparse, row_lower: Vector, row_upper: Vector, lower: Vector, upper: Vector, margin: float = MARGIN
) -> tuple[Vector, Vector]:
    """Bounds that hold at every feasible point: each row limits one term by the extremes of its others."""
    matrix, lower, upper = matrix.canonical(), lower.copy(), upper.copy()
    row, column, count = matrix.row, matrix.column, matrix.shape[0]
    for _ in range(_ROUNDS):
        before = np.r_[lower, upper]
        for sign, limit in ((1.0, row_upper), (-1.0, -row_lower)):
            value = sign * matrix.value
            least = value * np.where(value > 0, lower[column], upper[column])
            endless = np.isinf(least)
            least[endless] = 0
            others = accumulate(row, least, count)[row] - least
            slack = (
                margin * (accumulate(row, np.abs(least), count) + np.where(np.isfinite(limit), np.abs(limit), 0))[row]
            )
            usable = (accumulate(row, endless * 1.0, count)[row] == endless) & np.isfinite(limit[row])
            bound = (limit[row] - others + slack) / value
            np.minimum.at(upper, column[usable & (value > 0)], bound[usable & (value > 0)])
            np.maximum.at(lower, column[usable & (value < 0)], bound[usable & (value < 0)])
        if np.array_equal(before, np.r_[lower, upper]):
            break
    return lower, upper

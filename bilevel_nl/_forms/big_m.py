"""A row's big-M made only as large as it needs to be, which leaves the same points at whole values of its binary.

A library cannot be trusted with a row that has 1e7 beside 1. Where the binary switches the row off, its coefficient
need only cover what the rest of the row can reach. The variables stay as they are, so there is no way back to keep.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._model.bilevel import Bilevel, Player
from .._model.implied import implied_bounds
from .._model.sparse import Mask, Sparse, Vector


def with_least_big_m(bilevel: Bilevel, follower: Player, spread: float) -> tuple[Sparse, Vector, Vector]:
    """The matrix and limits of the linear rows. Only rows whose coefficients span more than `spread` change."""
    by_row = bilevel.rows.linear.T.canonical()
    low, high = bilevel.row_lower - bilevel.rows.constant, bilevel.row_upper - bilevel.rows.constant
    values, starts = by_row.value.copy(), by_row.column_starts()
    wide = np.unique(by_row.column[np.abs(values) * spread < by_row.T.row_norms()[by_row.column]])
    if not len(wide):
        return by_row.T.canonical(), low, high

    # All rows limit the x that matter, but a leader's row must never narrow what the follower may choose.
    lower, upper = implied_bounds(by_row.T, low, high, bilevel.lower, bilevel.upper)
    y = follower.variables
    lower[y], upper[y] = bilevel.lower[y], bilevel.upper[y]
    lower, upper = bilevel.implied_for(follower, lower, upper)
    is_binary = np.isin(np.arange(bilevel.n), bilevel.integers) & (bilevel.upper - bilevel.lower == 1)
    lower[is_binary], upper[is_binary] = bilevel.lower[is_binary], bilevel.upper[is_binary]
    for row in wide.tolist():
        span = slice(starts[row], starts[row + 1])
        columns = by_row.row[span]
        ends = lower[columns], upper[columns]
        if np.isinf(low[row]):
            values[span], high[row] = _tightened(values[span], high[row], *ends, is_binary[columns])
        elif np.isinf(high[row]):
            mirrored, limit = _tightened(-values[span], -low[row], *ends, is_binary[columns])
            values[span], low[row] = -mirrored, -limit
    return replace(by_row, value=values).T.canonical(), low, high


def _tightened(values: Vector, limit: float, lower: Vector, upper: Vector, is_binary: Mask) -> tuple[Vector, float]:
    """Of the row values'z <= limit. With every variable at its worst end it is over by `excess`, and a binary that
    leaves that end needs to take no more than that off."""
    worst = np.where(values > 0, upper, lower)
    least, excess = np.abs(values).min(), float(values @ worst) - limit
    if not np.isfinite(excess):
        return values, limit
    enough = (np.ceil(max(excess, 0) / least) + 1) * least  # a multiple of the least, so a row of integers stays one
    new = np.where(is_binary, np.clip(values, -enough, enough), values)
    changed = new != values
    return new, limit - float(values[changed] @ worst[changed]) + float(new[changed] @ worst[changed])

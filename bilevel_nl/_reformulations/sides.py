"""A linear follower's rows at fixed values of the leader's integers, as few as they can be made.

A row with one variable of the follower's becomes a bound, and rows that are parallel in y become one range. A
switched line of a power grid takes four rows to state, and is then one bound and one row. The rewriting is exact,
and y is unchanged, so there is no way back to keep.
"""

from __future__ import annotations

import numpy as np

from bilevel_nl._core.tolerances import ROUNDING
from bilevel_nl._model.algebra.sparse import Indices, Sparse, Vector, indices
from bilevel_nl._model.bilevel import Bilevel, Player
from bilevel_nl._model.mpec import Lpec

_TOUCHING = 1e-12  # relative: limits that cross by less meet. A cent in a billion is more.


class Sides:
    """Sides are numbered over the player's variables, and then the rows of `matrix`."""

    def __init__(self, bilevel: Bilevel, player: Player, integers: Indices) -> None:
        self._count = count = len(player.variables)
        own = player.rows.linear.take_columns(player.variables)
        side, ratio, kept = _group(own.T.canonical(), count)
        self.matrix, self._side = own.take_rows(kept), side

        # In terms of its side, each row says: low <= side + slopes @ integers <= high.
        rows = player.row_indices
        ends = [(limit[rows] - player.rows.constant) / ratio for limit in (bilevel.row_lower, bilevel.row_upper)]
        self._low, self._high = np.minimum(*ends), np.maximum(*ends)
        self._slopes = player.rows.linear.take_columns(integers).scale_rows(1 / ratio).canonical()
        self._lower = np.r_[bilevel.lower[player.variables], np.full(len(kept), -np.inf)]
        self._upper = np.r_[bilevel.upper[player.variables], np.full(len(kept), np.inf)]

    def limits(self, values: Vector, change: Vector | None = None) -> tuple[Vector, Vector]:
        """With `change`, those that hold whether or not each integer changes by that much."""
        slopes = self._slopes
        least = most = slopes @ values
        if change is not None:
            moves = slopes.value * change[slopes.column]
            least = least + np.bincount(slopes.row, np.minimum(moves, 0), len(least))
            most = most + np.bincount(slopes.row, np.maximum(moves, 0), len(most))
        lower, upper = self._lower.copy(), self._upper.copy()
        np.maximum.at(lower, self._side, _difference(self._low, least))
        np.minimum.at(upper, self._side, _difference(self._high, most))
        return np.where(
            lower - upper <= _TOUCHING * np.maximum(np.abs(upper), 1), np.minimum(lower, upper), lower
        ), upper

    def program(self, cost: Vector, lower: Vector, upper: Vector) -> Lpec:
        count = self._count
        return Lpec(cost, self.matrix, lower[count:], upper[count:], lower[:count], upper[:count])

    def only_tighten(self, direction: Vector) -> bool:
        """Whether each row has at most one integer, of which a step in this direction never eases it."""
        slopes = self._slopes
        moves = slopes.value * direction[slopes.column]
        eased = np.isfinite(np.where(moves > 0, self._low[slopes.row], self._high[slopes.row]))
        return not eased.any() and len(np.unique(slopes.row)) == len(slopes.row)

    def broken_by(self, values: Vector, direction: Vector, y: Vector) -> Indices:
        """The integers of which one step makes y infeasible."""
        slopes, row = self._slopes, self._slopes.row
        shift = (slopes @ values)[row] + slopes.value * direction[slopes.column]
        side = np.r_[y, self.matrix @ y][self._side[row]]
        margin = ROUNDING * np.r_[np.abs(y), abs(self.matrix) @ np.abs(y)][self._side[row]]
        outside = (side < _difference(self._low[row], shift) - margin) | (
            side > _difference(self._high[row], shift) + margin
        )
        return np.unique(slopes.column[outside])


def _difference(limit: Vector, shift: Vector) -> Vector:
    difference = limit - shift
    return np.where(np.abs(difference) <= ROUNDING * np.abs(shift), 0, difference)


def _group(by_row: Sparse, count: int) -> tuple[Indices, Vector, Indices]:
    """Each row's side, its coefficients over the side's, and the rows that remain rows."""
    starts = by_row.column_starts().tolist()
    side, ratio = np.zeros(by_row.shape[1], dtype=np.intp), np.ones(by_row.shape[1])
    kept: list[int] = []
    first_like: dict[bytes, int] = {}
    for row in range(len(side)):
        columns, values = by_row.row[starts[row] : starts[row + 1]], by_row.value[starts[row] : starts[row + 1]]
        if len(columns) == 1:
            side[row], ratio[row] = columns[0], values[0]
            continue
        twin = first_like.setdefault(columns.tobytes() + (values / values[0]).astype(np.float32).tobytes(), row)
        ratios = values / by_row.value[starts[twin] : starts[twin + 1]]
        if twin != row and np.ptp(ratios) <= ROUNDING * abs(ratios[0]):
            side[row], ratio[row] = side[twin], ratios[0]
        else:
            side[row] = count + len(kept)
            kept.append(row)
    return side, ratio, indices(kept)

"""A linear follower's rows at fixed values of the leader's integers, as few as they can be made.

A side is one of the follower's variables, or a sum a'y that some of its rows have a multiple of. Divided by that
multiple, each row says

    low <= side + slopes @ integers <= high.

At given integers, a side lies within the tightest limits of its rows. So a row with one variable of the follower's
becomes a bound, and rows that are parallel in y become one range. A switched line of a power grid takes four rows to
state, and is then one bound and one row.

The rewriting is exact but for rounding, and y is unchanged, so there is no way back to keep.
"""

from __future__ import annotations

import numpy as np

from bilevel_nl._core.tolerances import ROUNDING
from bilevel_nl._model.algebra.sparse import Indices, Sparse, Vector, indices
from bilevel_nl._model.bilevel import Bilevel, Player
from bilevel_nl._model.mpec import Lpec

_SIDE_LIMITS_MEET = 1e-12  # relative to max(1, |limit|): limits that cross by less meet. A cent in a billion is more.


class ReducedRows:
    """Sides are numbered over the player's variables, and then the rows of `matrix`."""

    def __init__(self, bilevel: Bilevel, player: Player, integers: Indices) -> None:
        self._variable_count = len(player.variables)
        on_y = player.rows.linear.take_columns(player.variables)
        self._side_of, multiple, kept = _group_rows(on_y)
        self.matrix = on_y.take_rows(kept)

        # Of each row. A negative multiple swaps its limits.
        from_lower = (bilevel.row_lower[player.row_indices] - player.rows.constant) / multiple
        from_upper = (bilevel.row_upper[player.row_indices] - player.rows.constant) / multiple
        self._low = np.minimum(from_lower, from_upper)
        self._high = np.maximum(from_lower, from_upper)
        self._slopes = player.rows.linear.take_columns(integers).scale_rows(1 / multiple).canonical()

        # Of each side, before any row.
        self._lower = np.r_[bilevel.lower[player.variables], np.full(len(kept), -np.inf)]
        self._upper = np.r_[bilevel.upper[player.variables], np.full(len(kept), np.inf)]

    def limits(self, values: Vector, change: Vector | None = None) -> tuple[Vector, Vector]:
        """Those of the sides, at these values of the integers.

        With `change`, a y within them is feasible whether or not each integer changes by that much. For if a row's
        term in the integers stays in [least, most], then low - least <= side <= high - most satisfies the row.
        """
        slopes = self._slopes
        least = most = slopes @ values
        if change is not None:
            moves = slopes.value * change[slopes.column]
            least = least + np.bincount(slopes.row, np.minimum(moves, 0), len(least))
            most = most + np.bincount(slopes.row, np.maximum(moves, 0), len(most))
        lower, upper = self._lower.copy(), self._upper.copy()
        np.maximum.at(lower, self._side_of, _shifted(self._low, least))
        np.minimum.at(upper, self._side_of, _shifted(self._high, most))
        have_room = lower - upper <= _SIDE_LIMITS_MEET * np.maximum(np.abs(upper), 1)
        return np.where(have_room, np.minimum(lower, upper), lower), upper

    def program(self, cost: Vector, lower: Vector, upper: Vector) -> Lpec:
        """The follower's LP, for these limits of the sides."""
        count = self._variable_count
        return Lpec(cost, self.matrix, lower[count:], upper[count:], lower[:count], upper[:count])

    def only_tighten(self, direction: Vector) -> bool:
        """Whether each row has at most one integer, of which a step in this direction never eases it.

        A step that raises a row's term in the integers eases its lower limit, so it must have none; and conversely.
        """
        slopes = self._slopes
        moves = slopes.value * direction[slopes.column]
        eased_limit = np.where(moves > 0, self._low[slopes.row], self._high[slopes.row])
        if np.isfinite(eased_limit).any():
            return False
        return len(np.unique(slopes.row)) == len(slopes.row)

    def broken_by(self, values: Vector, direction: Vector, y: Vector) -> Indices:
        """The integers of which one step from `values` makes y miss a row by more than rounding."""
        slopes = self._slopes
        rows = slopes.row  # what follows has an entry for each integer of each row
        term_after_step = (slopes @ values)[rows] + slopes.value * direction[slopes.column]
        sides = self._side_of[rows]
        side_value = np.r_[y, self.matrix @ y][sides]
        margin = ROUNDING * np.r_[np.abs(y), abs(self.matrix) @ np.abs(y)][sides]
        is_below = side_value < _shifted(self._low[rows], term_after_step) - margin
        is_above = side_value > _shifted(self._high[rows], term_after_step) + margin
        return np.unique(slopes.column[is_below | is_above])


def _shifted(limit: Vector, shift: Vector) -> Vector:
    """limit - shift, with zero where they cancel to rounding, as a big-M does."""
    difference = limit - shift
    return np.where(np.abs(difference) <= ROUNDING * np.abs(shift), 0, difference)


def _group_rows(on_y: Sparse) -> tuple[Indices, Vector, Indices]:
    """Each row's side, the multiple of that side which it has, and the rows that define a side of their own."""
    row_count, variable_count = on_y.shape
    by_row = on_y.T.canonical()
    starts = by_row.column_starts().tolist()
    side_of = np.zeros(row_count, dtype=np.intp)
    multiple = np.ones(row_count)
    kept: list[int] = []
    first_with_direction: dict[bytes, int] = {}
    for row in range(row_count):
        entries = slice(starts[row], starts[row + 1])
        columns = by_row.row[entries]
        values = by_row.value[entries]
        if len(columns) == 1:
            side_of[row] = columns[0]
            multiple[row] = values[0]
            continue

        # Single precision finds an earlier row that may be parallel, and the ratios then decide.
        direction = columns.tobytes() + (values / values[0]).astype(np.float32).tobytes()
        earlier = first_with_direction.setdefault(direction, row)
        ratios = values / by_row.value[starts[earlier] : starts[earlier + 1]]
        if earlier != row and np.ptp(ratios) <= ROUNDING * abs(ratios[0]):
            side_of[row] = side_of[earlier]
            multiple[row] = ratios[0]
        else:
            side_of[row] = variable_count + len(kept)
            kept.append(row)
    return side_of, multiple, indices(kept)

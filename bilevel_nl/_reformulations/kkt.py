"""The single-level form: each follower replaced by its KKT conditions, and every pair put between two variables.

A follower with rows l <= g(x, y) <= u and bounds a <= y <= b has as its field the gradient of f in y, or the mapping
of its variational inequality. With _|_ for "one of the two is zero", it is replaced by

    field(x, y) - J(x, y)' lambda = mu_a + mu_b,    where J is the Jacobian of g in y,
    0 <= y - a  _|_  mu_a >= 0,    0 <= b - y  _|_  mu_b <= 0,

and by one of these for each row:

    an equality     g = l,         lambda free;
    a lower limit   g - s = l,     0 <= s  _|_  lambda >= 0;
    an upper limit  g - s = u,     0 >= s  _|_  lambda <= 0;
    a range         g - s = 0,     lambda = nu_l + nu_u,    0 <= s - l  _|_  nu_l >= 0,    0 <= u - s  _|_  nu_u <= 0.

A complementarity row that the user wrote is treated as the first line is. The code calls all of s, mu and nu slacks.

A best response that has multipliers meets these conditions, as all do if the follower is smooth and its rows are linear
in y. The form is then a relaxation. If the follower is also convex, a point that meets them is a best response, and the
form is exact. Where a best response has no multipliers it is neither; necessary.py is a relaxation even there.
A follower's norms count as smooth here, since polar.py gives them conditions that hold at an apex.

The way back is z = w[:n], and `multipliers`. The way in is `lift`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from bilevel_nl._io.problem import AT_LOWER, AT_UPPER, bounded_sides
from bilevel_nl._model.algebra.functions import Functions
from bilevel_nl._model.algebra.sparse import Sparse, Vector, indices
from bilevel_nl._model.algebra.symbolic import Symbolic
from bilevel_nl._model.bilevel import Bilevel, Multipliers, Player
from bilevel_nl._model.mpec import Mpec, Pairs
from bilevel_nl._model.scaling.factors import stationarity_factors

from .polar import PolarNorms

_Side = tuple[int, float, float]  # (column, sign, bound) of one side of a pair: sign * (variable - bound) >= 0

_AT_EITHER_BOUND = AT_LOWER | AT_UPPER


class _RangeRow(NamedTuple):
    """The columns of lambda and s, for a follower's row with two different limits."""

    multiplier: int
    slack: int


class _KktLayout:
    """The form's variables, limits of rows, and pairs, as they are added to the problem's own."""

    def __init__(self, bilevel: Bilevel) -> None:
        self.lower: list[float] = bilevel.lower.tolist()
        self.upper: list[float] = bilevel.upper.tolist()
        self.row_lower: list[float] = bilevel.row_lower.tolist()
        self.row_upper: list[float] = bilevel.row_upper.tolist()
        self.pairs: list[tuple[_Side, _Side]] = []
        self.slacks: list[tuple[int, int]] = []  # (row, column): the slack is subtracted from the row's body
        self.ranges: list[_RangeRow] = []

    def new_variable(self, lower: float, upper: float) -> int:
        self.lower.append(lower)
        self.upper.append(upper)
        return len(self.lower) - 1

    def new_row(self, lower: float = -np.inf, upper: float = np.inf) -> int:
        self.row_lower.append(lower)
        self.row_upper.append(upper)
        return len(self.row_lower) - 1

    def _new_slack(self, row: int, lower: float, upper: float) -> int:
        column = self.new_variable(lower, upper)
        self.slacks.append((row, column))
        return column

    def _make_equality(self, row: int, limit: float) -> None:
        self.row_lower[row] = self.row_upper[row] = limit

    def complement(self, row: int, column: int, kind: int) -> None:
        """The row is positive only with the variable at its lower bound, and negative only at its upper.

        `kind` says which of those bounds count. The row becomes body = the sum of a slack for each.
        """
        low, high = self.lower[column], self.upper[column]
        if low == high and kind == _AT_EITHER_BOUND:
            return  # the variable is at both, so the row may take any value
        self._make_equality(row, 0.0)
        if kind & AT_LOWER:
            slack = self._new_slack(row, 0, np.inf)
            self.pairs.append(((column, 1, low), (slack, 1, 0)))
        if kind & AT_UPPER:
            slack = self._new_slack(row, -np.inf, 0)
            self.pairs.append(((column, -1, high), (slack, -1, 0)))

    def add_polar_rows(self, polar: PolarNorms) -> None:
        """In the order of `PolarNorms.added_rows`."""
        for _ in polar.directions:
            self.new_row(0.0, 0.0)
        for radius in polar.radii.tolist():
            self.complement(self.new_row(), radius, AT_LOWER)

    def new_multiplier(self, row: int) -> int:
        """Give a follower's row its multiplier. That of a range is listed in `ranges`, and is yet to be paired."""
        low, high = self.row_lower[row], self.row_upper[row]
        kind = bounded_sides(low, high)
        least = 0 if kind == AT_LOWER else -np.inf
        most = 0 if kind == AT_UPPER else np.inf
        multiplier = self.new_variable(least, most)
        if low == high:
            return multiplier
        if kind == _AT_EITHER_BOUND:
            self.ranges.append(_RangeRow(multiplier, self._new_slack(row, low, high)))
            self._make_equality(row, 0.0)
            return multiplier
        # The slack is measured from the limit, so that a large limit costs the product no digits.
        limit, sign = (low, 1) if kind == AT_LOWER else (high, -1)
        slack = self._new_slack(row, least, most)
        self._make_equality(row, limit)
        self.pairs.append(((slack, sign, 0), (multiplier, sign, 0)))
        return multiplier


class KktForm:
    """`mpec` is the form. Its variables w are z = (x, y), and then multipliers and slacks.

    Its rows are, in order: the problem's own; stationarity; lambda = nu_l + nu_u for each range; the rows that make
    each price a multiple of its multiplier; and those of `polars`. Of a pair that comes from a follower, the second
    side is the multiplier.

    `multiplier_of[i]` is the column of lambda_i for each i in `follower_rows`, and -1 for any other row.
    Row `stationarity[k]` is that of variable `stationary_in[k]`, and its body is scaled by `stationarity_scale[k]`.
    `fields` has each player's field, and `polars` the norms of those that have any.
    """

    def __init__(self, bilevel: Bilevel, without_conditions: Sequence[Player] = ()) -> None:
        """`without_conditions` are followers that the `bilevel` leaves out. Their norms are in polar form too."""
        self.bilevel = bilevel
        self.follower_rows = np.flatnonzero(bilevel.is_follower_row)
        self.stationary_in = np.concatenate([indices([]), *(player.variables for player in bilevel.players)])
        self.stationarity = len(bilevel.rows) + np.arange(len(bilevel.y))
        self.multiplier_of = np.full(len(bilevel.rows), -1, dtype=np.intp)

        layout = _KktLayout(bilevel)
        for row, column, kind in bilevel.complements.tolist():
            layout.complement(row, column, kind)
        for row in self.follower_rows.tolist():
            self.multiplier_of[row] = layout.new_multiplier(row)
        for column in self.stationary_in.tolist():
            layout.complement(layout.new_row(), column, bounded_sides(layout.lower[column], layout.upper[column]))
        for range_row in layout.ranges:
            layout.complement(layout.new_row(), range_row.slack, _AT_EITHER_BOUND)
        for _ in range(len(bilevel.prices)):
            layout.new_row(0.0, 0.0)
        with_norms = [player for player in (*bilevel.players, *without_conditions) if player.norms is not None]
        self.polars = {player: PolarNorms(player, layout.new_variable) for player in with_norms}
        for polar in self.polars.values():
            layout.add_polar_rows(polar)
        self._slack_row, self._slack_column = indices(layout.slacks).reshape(-1, 2).T

        w = ca.vertcat(bilevel.rows.z, ca.SX.sym("w", len(layout.lower) - bilevel.n))
        self.fields = [
            self.polars[player].field(w) if player in self.polars else player.field.over(w)
            for player in bilevel.players
        ]
        gradients, self.stationarity_scale = self._lagrangian_gradients(w, layout)
        bodies = [self._stated_rows(w), *gradients, _range_multipliers(w, layout.ranges), self._price_rows(w)]
        bodies += [polar.added_rows(w) for polar in self.polars.values()]
        minus_slacks = Sparse.of((len(layout.row_lower), 0), self._slack_row, self._slack_column, -1.0)
        column, sign, bound = np.array(layout.pairs).reshape(-1, 2, 3).transpose(2, 0, 1)
        self.mpec = Mpec(
            bilevel.objective.over(w),
            Functions.stack(bodies) + Functions.affine(w, minus_slacks),
            row_lower=np.array(layout.row_lower),
            row_upper=np.array(layout.row_upper),
            lower=np.array(layout.lower),
            upper=np.array(layout.upper),
            pairs=Pairs(indices(column), sign, bound),
            integers=bilevel.integers,
        )

    def _stated_rows(self, w: Symbolic) -> Functions:
        """The problem's own rows, with a radius in place of each norm."""
        rows = self.bilevel.rows.over(w)
        if not self.polars:
            return rows
        positions = np.arange(len(rows))
        replaced = np.concatenate([player.row_indices for player in self.polars])
        positions[replaced] = len(rows) + np.arange(len(replaced))
        return Functions.stack([rows, *(polar.stated_rows(w) for polar in self.polars.values())]).take(positions)

    def _lagrangian_gradients(self, w: Symbolic, layout: _KktLayout) -> tuple[list[Functions], Vector]:
        """field - J' lambda for each follower, with its faint rows scaled up; and the factors of all those rows."""
        gradients = []
        all_factors = [np.zeros(0)]
        for player, field in zip(self.bilevel.players, self.fields):
            multipliers = self.multiplier_of[player.row_indices]
            if player in self.polars:
                from_rows = self.polars[player].adjoint(w, multipliers)
            else:
                from_rows = player.rows.adjoint_functions(player.variables, w, multipliers)
            gradient = field + from_rows.scaled(-1.0)
            factors = stationarity_factors(gradient, np.array(layout.lower), np.array(layout.upper))
            gradients.append(gradient if np.all(factors == 1) else gradient.scaled(factors))
            all_factors.append(factors)
        return gradients, np.concatenate(all_factors)

    def _price_rows(self, w: Symbolic) -> Functions:
        """price - factor * lambda, divided by its larger coefficient."""
        prices = self.bilevel.prices
        rows = np.arange(len(prices))
        size = np.maximum(1, np.abs(prices.factor))
        columns = np.r_[prices.column, self.multiplier_of[prices.row]]
        values = np.r_[1 / size, -prices.factor / size]
        return Functions.affine(w, Sparse.of((len(prices), 0), np.r_[rows, rows], columns, values))

    def multiplier_units(self) -> Vector:
        """A multiplier in w times its entry here is the follower's own. That of a bound is scaled with its row."""
        row_scale = np.ones(len(self.mpec.rows))
        row_scale[self.stationarity] = self.stationarity_scale
        units = np.ones(len(self.mpec.lower))
        units[self._slack_column] = 1 / row_scale[self._slack_row]
        return units

    def lift(self, z: Vector, multipliers: Multipliers | None = None) -> Vector:
        """The point w for z and the followers' multipliers. Without those, only z's prices give any."""
        mpec = self.mpec
        n = self.bilevel.n
        prices = self.bilevel.prices
        w = np.r_[z[:n], np.zeros(len(mpec.lower) - n)]
        if multipliers is None:
            w[self.multiplier_of[prices.row]] = w[prices.column] / prices.factor
        else:
            w[self.multiplier_of[self.follower_rows]] = multipliers.rows[self.follower_rows]
            w[prices.column] = prices.factor * multipliers.rows[prices.row]
        w[n:] = np.clip(w[n:], mpec.lower[n:], mpec.upper[n:])
        for polar in self.polars.values():
            polar.lift(w, multipliers)

        # Each slack takes up what its bounds allow of its row's residual. Only the sign of an infinite one is kept.
        slacks = self._slack_column
        w[slacks] = 0
        residuals = (mpec.rows(w) - mpec.row_lower)[self._slack_row]
        residuals = np.nan_to_num(residuals, posinf=1, neginf=-1)
        w[slacks] = np.clip(residuals, mpec.lower[slacks], mpec.upper[slacks])
        return w

    def multipliers(self, w: Vector, leader: Multipliers | None = None) -> Multipliers:
        """The followers' multipliers from w, and the leader's from those of the single-level form."""
        result = self.bilevel.no_multipliers()
        if leader is not None:
            result.rows[:] = leader.rows[: len(result.rows)]
            result.bounds[:] = leader.bounds[: len(result.bounds)]
        result.rows[self.follower_rows] = w[self.multiplier_of[self.follower_rows]]

        # Those of y's bounds are field - J' lambda, which a fixed variable has too, though it has no slacks.
        without_slacks = w.copy()
        without_slacks[self._slack_column] = 0
        result.bounds[self.stationary_in] = self.mpec.rows(without_slacks)[self.stationarity] / self.stationarity_scale
        return result


def _range_multipliers(w: Symbolic, ranges: list[_RangeRow]) -> Functions:
    """The multiplier of each range, as the body of a row. It complements the range's slack like any other function."""
    columns = [range_row.multiplier for range_row in ranges]
    return Functions.affine(w, Sparse.of((len(ranges), 0), range(len(ranges)), columns))

"""The single-level form: each follower replaced by its KKT conditions, and every pair put between two variables."""

from __future__ import annotations

import casadi as ca
import numpy as np

from bilevel_nl._io.problem import AT_LOWER, AT_UPPER, bounded_sides
from bilevel_nl._model.algebra.functions import Functions, Symbolic
from bilevel_nl._model.algebra.sparse import Sparse, Vector, indices
from bilevel_nl._model.bilevel import Bilevel, Multipliers
from bilevel_nl._model.mpec import Mpec, Pairs
from bilevel_nl._model.scaling.factors import stationarity_factors

_Side = tuple[int, float, float]  # column, sign, bound


class KktForm:
    """The variables w are z = (x, y), then multipliers and slacks. The rows are the problem's, then stationarity.

    Last come the rows that make each price a multiple of its multiplier.

    It is exact for a convex follower that has multipliers, and a relaxation for a nonconvex one.
    """

    def __init__(self, bilevel: Bilevel) -> None:
        self.bilevel = bilevel
        self._lower: list[float] = bilevel.lower.tolist()
        self._upper: list[float] = bilevel.upper.tolist()
        self._row_lower: list[float] = bilevel.row_lower.tolist()
        self._row_upper: list[float] = bilevel.row_upper.tolist()
        self._pairs: list[tuple[_Side, _Side]] = []
        self._slacks: list[tuple[int, int]] = []  # (row, column): the row's body is the sum of its slacks

        for row, column, kind in bilevel.complements.tolist():
            self._complement(row, column, kind)
        self.follower_rows = np.flatnonzero(bilevel.is_follower_row)
        self.multiplier_of = np.full(len(bilevel.rows), -1, dtype=np.intp)
        ranges = [column for row in self.follower_rows.tolist() if (column := self._multiplier(row)) is not None]
        self.stationarity = len(self._row_lower) + np.arange(len(bilevel.y))
        self.stationary_in = np.concatenate([indices([]), *(player.variables for player in bilevel.players)])
        for column in self.stationary_in.tolist():
            self._complement(self._new_row(), column, bounded_sides(self._lower[column], self._upper[column]))
        for _, slack in ranges:  # a range row's multiplier complements its slack like any other function
            self._complement(self._new_row(), slack, AT_LOWER | AT_UPPER)

        w = ca.vertcat(bilevel.rows.z, ca.SX.sym("w", len(self._lower) - bilevel.n))
        parts = [bilevel.rows.over(w)]
        factors = [np.zeros(0)]
        for player in bilevel.players:
            pull = player.rows.adjoint_functions(player.variables, w, self.multiplier_of[player.row_indices])
            gradient = player.field.over(w) + pull.scaled(-1.0)
            factors.append(stationarity_factors(gradient, np.array(self._lower), np.array(self._upper)))
            parts.append(gradient if np.all(factors[-1] == 1) else gradient.scaled(factors[-1]))
        self.stationarity_scale = np.concatenate(factors)
        parts.append(Functions.affine(w, Sparse.of((len(ranges), 0), range(len(ranges)), [k for k, _ in ranges])))
        parts.append(self._price_rows(w))
        self._slack_row, self._slack_column = indices(self._slacks).reshape(-1, 2).T
        slacks = Sparse.of((len(self._row_lower), 0), self._slack_row, self._slack_column, -1.0)
        column, sign, bound = np.array(self._pairs).reshape(-1, 2, 3).transpose(2, 0, 1)
        self.mpec = Mpec(
            bilevel.objective.over(w),
            Functions.stack(parts) + Functions.affine(w, slacks),
            row_lower=np.array(self._row_lower),
            row_upper=np.array(self._row_upper),
            lower=np.array(self._lower),
            upper=np.array(self._upper),
            pairs=Pairs(indices(column), sign, bound),
            integers=bilevel.integers,
        )

    def _price_rows(self, w: Symbolic) -> Functions:
        prices = self.bilevel.prices
        self._row_lower += [0.0] * len(prices)
        self._row_upper += [0.0] * len(prices)
        rows, size = np.arange(len(prices)), np.maximum(1, np.abs(prices.factor))
        columns, values = np.r_[prices.column, self.multiplier_of[prices.row]], np.r_[1 / size, -prices.factor / size]
        return Functions.affine(w, Sparse.of((len(prices), 0), np.r_[rows, rows], columns, values))

    def _new_variable(self, lower: float, upper: float) -> int:
        self._lower.append(lower)
        self._upper.append(upper)
        return len(self._lower) - 1

    def _new_row(self) -> int:
        self._row_lower.append(-np.inf)
        self._row_upper.append(np.inf)
        return len(self._row_lower) - 1

    def _new_slack(self, row: int, lower: float, upper: float) -> int:
        self._slacks.append((row, column := self._new_variable(lower, upper)))
        self._row_lower[row] = self._row_upper[row] = 0.0
        return column

    def _complement(self, row: int, column: int, kind: int) -> None:
        """The row is positive only with the variable at its lower bound, and negative only at its upper."""
        low, high = self._lower[column], self._upper[column]
        if low == high and kind == AT_LOWER | AT_UPPER:
            return
        self._row_lower[row] = self._row_upper[row] = 0.0
        if kind & AT_LOWER:
            self._pairs.append(((column, 1, low), (self._new_slack(row, 0, np.inf), 1, 0)))
        if kind & AT_UPPER:
            self._pairs.append(((column, -1, high), (self._new_slack(row, -np.inf, 0), -1, 0)))

    def _multiplier(self, row: int) -> tuple[int, int] | None:
        """Give a follower's row its multiplier. For a range, return it and the slack, which are yet to be paired."""
        low, high = self._row_lower[row], self._row_upper[row]
        kind = bounded_sides(low, high)
        self.multiplier_of[row] = multiplier = self._new_variable(
            0 if kind == AT_LOWER else -np.inf, 0 if kind == AT_UPPER else np.inf
        )
        if low == high:
            return None
        if kind == AT_LOWER | AT_UPPER:
            return multiplier, self._new_slack(row, low, high)
        # The slack is measured from the bound, so that a large bound costs the product no digits.
        limit, sign = (low, 1) if kind == AT_LOWER else (high, -1)
        slack = self._new_slack(row, self._lower[multiplier], self._upper[multiplier])
        self._row_lower[row] = self._row_upper[row] = limit
        self._pairs.append(((slack, sign, 0), (multiplier, sign, 0)))
        return None

    def multiplier_units(self) -> Vector:
        """Each variable of w times this is a multiplier of the follower; that of a bound is scaled with its row."""
        of_row, units = np.ones(len(self.mpec.rows)), np.ones(len(self.mpec.lower))
        of_row[self.stationarity] = self.stationarity_scale
        units[self._slack_column] = 1 / of_row[self._slack_row]
        return units

    def lift(self, z: Vector, multipliers: Multipliers | None = None) -> Vector:
        """The point w for z and the followers' multipliers."""
        mpec, n = self.mpec, self.bilevel.n
        w = np.r_[z[:n], np.zeros(len(mpec.lower) - n)]
        if multipliers is not None:
            w[self.multiplier_of[self.follower_rows]] = multipliers.rows[self.follower_rows]
        prices = self.bilevel.prices
        if multipliers is None:
            w[self.multiplier_of[prices.row]] = w[prices.column] / prices.factor
        else:
            w[prices.column] = prices.factor * multipliers.rows[prices.row]
        w = np.r_[w[:n], np.clip(w[n:], mpec.lower[n:], mpec.upper[n:])]
        w[self._slack_column] = 0
        body = np.nan_to_num((mpec.rows(w) - mpec.row_lower)[self._slack_row], posinf=1, neginf=-1)
        w[self._slack_column] = np.clip(body, mpec.lower[self._slack_column], mpec.upper[self._slack_column])
        return w

    def multipliers(self, w: Vector, leader: Multipliers | None = None) -> Multipliers:
        """The followers' multipliers from w, and the leader's from those of the single-level form."""
        result = self.bilevel.no_multipliers()
        if leader is not None:
            result.rows[:], result.bounds[:] = leader.rows[: len(result.rows)], leader.bounds[: len(result.bounds)]
        result.rows[self.follower_rows] = w[self.multiplier_of[self.follower_rows]]
        bare = w.copy()
        bare[self._slack_column] = 0
        result.bounds[self.stationary_in] = self.mpec.rows(bare)[self.stationarity] / self.stationarity_scale
        return result

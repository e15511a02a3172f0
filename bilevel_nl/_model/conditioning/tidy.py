"""Rows to bounds and parallel rows merged, all within one level, with the way back for multipliers.

Modellers write bounds as rows and equalities as two inequalities. Left so, the first hides a function's domain
and the second leaves an interior-point method no interior.

An item is a variable or a row of the file. Items are numbered over the n variables and then the m rows.
"""

import math
from dataclasses import dataclass

import numpy as np

from bilevel_nl._core.errors import Clash
from bilevel_nl._core.tolerances import FEASIBILITY, ROUNDING
from bilevel_nl._io.problem import ROW, VAR
from bilevel_nl._model.algebra.lattice import NEAR_WHOLE, common_step
from bilevel_nl._model.algebra.sparse import Indices, Vector, indices
from bilevel_nl._model.bilevel import Multipliers
from bilevel_nl._model.evaluators import Evaluators

_LOWER, _UPPER = 0, 1  # the first index of `Tidy.source` and `Tidy.ratio`
_NO_ROW = -1  # as a source: the limit is a variable's own bound

# Both are some dozens of roundings, which is what scaling a row and dividing it back may leave.
PARALLEL_ROUNDING = 1e-14  # relative: two rows are parallel if the ratios of their coefficients differ by no more
_LIMITS_COINCIDE = 1e-14  # relative: two merged limits that are nearer than this are one equality

_LIMITS_MAY_CROSS = 1e-9  # in the file's units, beside rounding: far less than the final check would notice
_WORTH_SNAPPING = ROUNDING / 4  # relative: a limit this near to a multiple of a step is as exact as that multiple
_SURELY_WHOLE = 1e9  # up to here a number that looks whole is so in the decimal data too, and not by rounding
_MOST_INTEGER_MARGIN = 0.25  # below a half, so that a huge bound's rounding never admits the integer beyond the nearest


@dataclass
class Tidy:
    """The limits of each item, in the file's units, and where they came from."""

    kept: Indices  # the file's rows that remain rows, in order
    lower: Vector
    upper: Vector
    source: Indices  # (2, items): the file's row that sets the lower and the upper limit, or _NO_ROW
    ratio: Vector  # (2, items): that row's coefficients over the item's

    def file_multipliers(self, multipliers: Multipliers) -> Vector:
        """By item, from those of the variables and the kept rows, in the file's units.

        A multiplier's sign tells which limit is active. It goes to the row that set that limit. That row is ratio
        times the item plus a constant, so its multiplier is the item's over the ratio.
        """
        n = len(multipliers.bounds)
        m = len(self.lower) - n
        by_item = np.r_[multipliers.bounds, np.zeros(m)]
        by_item[n + self.kept] = multipliers.rows
        items = np.arange(n + m)
        active_side = np.where(by_item < 0, _UPPER, _LOWER)
        source = self.source[active_side, items]
        value = by_item / self.ratio[active_side, items]
        from_row = source != _NO_ROW
        of_bounds = np.where(from_row[:n], 0.0, value[:n])
        of_rows = np.bincount(source[from_row], value[from_row], m)
        return np.r_[of_bounds, of_rows]


def tidy(evaluators: Evaluators, priced_rows: set[int]) -> Tidy:
    """Raises Clash if the limits alone show that there is no point. A priced row stays, since the leader uses its dual.

    A row is merged only into an item of the same owner, so each level keeps its feasible set.
    """
    tidier = _Tidier(evaluators)
    tidier.check_stated_limits()
    kept = tidier.merge_rows(priced_rows)
    tidier.snap_rows_of_integers(kept)
    tidier.round_integer_bounds()
    return Tidy(kept, tidier.lower, tidier.upper, tidier.source, tidier.ratio)


class _Tidier:
    """The arrays of a `Tidy`, while they are being tightened."""

    def __init__(self, evaluators: Evaluators) -> None:
        problem = evaluators.problem
        n, m = evaluators.n, evaluators.m
        self._problem = problem
        self._n = n
        self._owners = evaluators.partition.owners(problem)
        self._imposed = evaluators.partition.imposed_rows(problem)
        self._paired_columns = {column for column, _ in problem.complements.values()}
        self._constant = evaluators.functions.constant

        # Transposed, so that each row's entries lie together. Those from n on are products and nonlinear terms.
        self._by_row = evaluators.coefficients.take_rows(np.arange(m)).T.canonical()
        self._starts = self._by_row.column_starts().tolist()

        self.lower = np.r_[problem.lower, problem.row_lower]
        self.upper = np.r_[problem.upper, problem.row_upper]
        self.source = np.tile(np.r_[np.full(n, _NO_ROW), np.arange(m)], (2, 1))
        self.ratio = np.ones((2, n + m))
        self._rounding = (
            ROUNDING * np.r_[np.zeros(n), evaluators.constant_sizes]
        )  # how far each item's limits may be off

    def _entries(self, row: int) -> slice:
        return slice(self._starts[row], self._starts[row + 1])

    def check_stated_limits(self) -> None:
        is_empty = (self.lower > self.upper) | np.isposinf(self.lower) | np.isneginf(self.upper)
        for item in np.flatnonzero(is_empty).tolist():
            self._join_limits(item)

    # Merging

    def merge_rows(self, priced_rows: set[int]) -> Indices:
        """Returns the rows that remain. Any other is constant, a bound, without limits, or parallel to one of them."""
        by_row = self._by_row
        # Each row over its first coefficient, in single precision, so that parallel rows nearly always have one key.
        first_entries = indices(self._starts)[by_row.column]
        directions = (by_row.value / by_row.value[first_entries]).astype(np.float32)
        first_with_key: dict[tuple[int, bytes, bytes], int] = {}

        kept = []
        for row in np.flatnonzero(self._imposed).tolist():
            entries = self._entries(row)
            columns, values = by_row.row[entries], by_row.value[entries]
            if row in self._problem.complements or row in priced_rows:
                kept.append(row)
            elif not len(columns):
                self._check_constant_row(row)
            elif len(columns) == 1 and self._may_bound(row, columns[0]):
                self._merge(row, int(columns[0]), values[0], self._constant[row])
            elif np.isfinite(self.lower[self._n + row]) or np.isfinite(self.upper[self._n + row]):
                key = (self._owners.rows[row], columns.tobytes(), directions[entries].tobytes())
                first = first_with_key.setdefault(key, row)
                ratio = None if first == row else _common_ratio(values, by_row.value[self._entries(first)])
                if ratio is None:
                    kept.append(row)
                else:
                    self._merge(row, self._n + first, ratio, self._constant[row] - ratio * self._constant[first])
        return indices(kept)

    def _may_bound(self, row: int, column: int) -> bool:
        """Whether a row with this one entry may become a bound. A pair refers to its variable's bounds as stated."""
        if column >= self._n or column in self._paired_columns:
            return False
        return self._owners.variables[column] == self._owners.rows[row]

    def _check_constant_row(self, row: int) -> None:
        """Fixed variables were added up before the file was read, so the size of the terms may be unknown.

        The margin is therefore no less than the final check's.
        """
        item = self._n + row
        value = self._constant[row]
        margin = max(FEASIBILITY * max(1, abs(value)), self._rounding[item])
        if not self.lower[item] - margin <= value <= self.upper[item] + margin:
            name = self._problem.name(ROW, row)
            raise Clash(f"row {name} has no variables left and does not hold; check its data")

    def _merge(self, row: int, item: int, ratio: float, offset: float) -> None:
        """The row is ratio * item + offset, so it holds just where the item is between its (limit - offset) / ratio."""
        limits = (self._problem.row_lower[row], self._problem.row_upper[row])
        lower, upper = sorted((limit - offset) / ratio for limit in limits)
        self._rounding[item] += self._rounding[self._n + row] / abs(ratio)
        if lower >= self.lower[item]:
            self.lower[item] = lower
            self.source[_LOWER, item] = row
            self.ratio[_LOWER, item] = ratio
        if upper <= self.upper[item]:
            self.upper[item] = upper
            self.source[_UPPER, item] = row
            self.ratio[_UPPER, item] = ratio
        if self.upper[item] - self.lower[item] < _LIMITS_COINCIDE * abs(self.lower[item]):
            self._join_limits(item)

    def _join_limits(self, item: int) -> None:
        """Make one equality of limits that all but meet. If they cross by more than rounding, no point meets both."""
        lower, upper = self.lower[item], self.upper[item]
        margin = _LIMITS_MAY_CROSS + ROUNDING * abs(lower) + self._rounding[item]
        if np.isfinite(lower) and lower - upper <= margin:
            # A variable's own bound is exact, and a row's has been through a division.
            value = lower if self.source[_LOWER, item] == _NO_ROW else upper
            self.lower[item] = self.upper[item] = value
            return

        first = self._source_name(_LOWER, item)
        second = self._source_name(_UPPER, item)
        subject = f"the bounds of {first} cross" if first == second else f"{first} and {second} contradict each other"
        if item < self._n or first == second:  # the limits of two merged rows are in the units of only one
            subject += f" ({lower:g} > {upper:g})"
        raise Clash(f"{subject}; correct one of the two")

    def _source_name(self, side: int, item: int) -> str:
        row = self.source[side, item]
        if row == _NO_ROW:
            return f"variable {self._problem.name(VAR, item)}"
        return f"row {self._problem.name(ROW, row)}"

    # Integers

    def snap_rows_of_integers(self, kept: Indices) -> None:
        """A linear row of integers takes only the values constant + k * step, for whole k.

        A limit that only noise keeps from such a value becomes that value. Any other limit stays as it is.
        """
        by_row = self._by_row
        with_other_terms = by_row.column[~np.isin(by_row.row, indices(self._problem.integers))]
        excluded = np.r_[with_other_terms, indices(list(self._problem.complements))]
        for row in np.setdiff1d(kept, excluded).tolist():
            self._check_divisibility(row)
            step = common_step(by_row.value[self._entries(row)])
            if not step:
                continue
            item = self._n + row
            constant = self._constant[row]
            noise = NEAR_WHOLE * min(1, step) + self._rounding[item]
            for limits in (self.lower, self.upper):
                if not np.isfinite(limits[item]):
                    continue
                nearest = np.round((limits[item] - constant) / step) * step + constant
                if _WORTH_SNAPPING * abs(nearest) < abs(nearest - limits[item]) <= noise:
                    limits[item] = nearest

    def _check_divisibility(self, row: int) -> None:
        """Whole multiples of integers add up only to multiples of their divisor. A tree may never find that out."""
        item = self._n + row
        numbers = [self.lower[item], self._constant[row], *self._by_row.value[self._entries(row)].tolist()]
        if self.lower[item] != self.upper[item] or any(k % 1 or abs(k) > _SURELY_WHOLE for k in numbers):
            return
        limit, constant, *coefficients = map(int, numbers)
        divisor = math.gcd(*coefficients)
        if divisor and (limit - constant) % divisor and self._rounding[item] < NEAR_WHOLE:
            name = self._problem.name(ROW, row)
            raise Clash(f"row {name} has no solution in integers, since its terms are multiples of {divisor}")

    def round_integer_bounds(self) -> None:
        """Round inwards, which loses no integer. One that misses its bound only by noise is kept too."""
        integers = indices([column for column in self._problem.integers if column not in self._paired_columns])
        for side, bounds, inwards in ((_LOWER, self.lower, 1), (_UPPER, self.upper, -1)):
            # The noise is in the units of the row that set the bound: 5e7 y <= 5e7 - 0.01 rules out y = 1.
            noise = NEAR_WHOLE / np.maximum(1, np.abs(self.ratio[side, integers]))
            finite_sizes = np.abs(np.nan_to_num(bounds[integers], posinf=0, neginf=0))
            margin = np.minimum(noise + self._rounding[integers] + ROUNDING * finite_sizes, _MOST_INTEGER_MARGIN)
            bounds[integers] = inwards * np.ceil(inwards * bounds[integers] - margin)

        empty = integers[self.lower[integers] > self.upper[integers]]
        if len(empty):
            raise Clash(f"the bounds of {self._problem.name(VAR, empty[0])} hold no integer; widen them")


def _common_ratio(values: Vector, others: Vector) -> float | None:
    """The r for which values = r * others, to rounding, if there is one."""
    ratios = values / others
    return ratios[0] if np.ptp(ratios) <= PARALLEL_ROUNDING * abs(ratios[0]) else None

"""A row's big-M made only as large as it needs to be, which leaves the same points at whole values of its binary.

A library cannot be trusted with a row that has 1e7 beside 1, and every sum in that row loses seven digits. Where the
binary switches the row off, its coefficient need only cover what the rest of the row can reach. This is done before
anything else reads the row, so that the methods, the follower's responses and the final check agree on its last digits.
The variables stay as they are, and the row is slack where it is off, so there is no way back to keep.
"""

from __future__ import annotations

import copy
import math
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from bilevel_nl._core.tolerances import EPSILON
from bilevel_nl._io.problem import Body
from bilevel_nl._model.algebra.implied import implied_bounds
from bilevel_nl._model.algebra.lattice import NEAR_WHOLE
from bilevel_nl._model.algebra.sparse import Indices, Mask, Sparse, Vector, indices
from bilevel_nl._model.evaluators import Evaluators
from bilevel_nl._model.ranges import LevelRanges

from .rewriting import Rewriting

# A binary's coefficient is a big-M if it is more than this many times its row's least term. From there on, a binary
# that is off by a solver's usual tolerance of 1e-6 outweighs that term.
_BIG_M_RATIO = 1e6

_BIG_M_ROUNDING = 2 * EPSILON  # relative to M: how far a limit D + M may be from its decimal data, after a few sums
_BIG_M_UNCANCELLED = 4 * EPSILON  # relative to D: an error this small is D's own rounding, so no digits were lost
_BIG_M_COINCIDENCE = 1e-3  # about the most chance that a limit lies within its error of a short decimal by accident


class _BigMRow(NamedTuple):
    """sign * (values'v[columns] + constant) <= sign * limit"""

    columns: Indices
    values: Vector
    sign: int  # 1 for an upper limit, and -1 for a lower
    limit: float
    constant: float
    constant_size: float  # the sum of the magnitudes that were added up to the constant
    least_term: float


def tighten_big_m(evaluators: Evaluators) -> Rewriting | None:
    """`_tightened` has the argument for one row, and ranges.py that for the bounds it uses."""
    problem = evaluators.problem
    if not problem.integers:
        return None
    linear_rows = _LinearRows(evaluators)
    big_m_rows = _find_big_m_rows(evaluators, linear_rows)
    if not big_m_rows:
        return None

    ranges = LevelRanges.in_file(evaluators).box
    lower = np.where(linear_rows.is_binary, linear_rows.stated_lower, ranges.lower)
    upper = np.where(linear_rows.is_binary, linear_rows.stated_upper, ranges.upper)
    new = replace(
        problem,
        graph=copy.deepcopy(problem.graph),
        rows=list(problem.rows),
        row_lower=list(problem.row_lower),
        row_upper=list(problem.row_upper),
    )
    for index, row in big_m_rows.items():
        tightened = _tightened(row, lower[row.columns], upper[row.columns], linear_rows.is_binary[row.columns])
        if tightened is None:
            continue
        values, limit = tightened
        new.rows[index] = Body(new.graph.number(0), row.columns.tolist(), values.tolist())
        limits = new.row_upper if row.sign == 1 else new.row_lower
        limits[index] = limit
    return None if new.rows == problem.rows else Rewriting(new)


def _find_big_m_rows(evaluators: Evaluators, rows: _LinearRows) -> dict[int, _BigMRow]:
    """The linear rows that have one limit and a big-M, by their index in the file."""
    problem = evaluators.problem
    by_row = rows.matrix.T.canonical()
    row_of, column_of = by_row.column, by_row.row
    starts = by_row.column_starts()

    # A term's size is what a step of one changes, or its variable's whole range if that is less and not zero.
    widths = np.array(problem.upper) - np.array(problem.lower)
    steps = np.where(widths > 0, np.minimum(widths, 1), 1)
    term_sizes = np.abs(by_row.value) * steps[column_of]
    least_terms = np.full(len(rows.in_file), np.inf)
    np.minimum.at(least_terms, row_of, term_sizes)
    is_big_m = rows.is_binary[column_of] & (term_sizes > _BIG_M_RATIO * least_terms[row_of])
    has_one_limit = np.isinf(rows.lower) != np.isinf(rows.upper)

    big_m_rows = {}
    for k in np.unique(row_of[is_big_m & has_one_limit[row_of]]).tolist():
        index = int(rows.in_file[k])
        entries = slice(starts[k], starts[k + 1])
        sign = 1 if np.isinf(rows.lower[k]) else -1
        big_m_rows[index] = _BigMRow(
            columns=column_of[entries],
            values=by_row.value[entries],
            sign=sign,
            limit=problem.row_upper[index] if sign == 1 else problem.row_lower[index],
            constant=evaluators.expansions[index].constant,
            constant_size=evaluators.expansions[index].constant_size,
            least_term=least_terms[k],
        )
    return big_m_rows


def _tightened(row: _BigMRow, lower: Vector, upper: Vector, is_binary: Mask) -> tuple[Vector, float] | None:
    """The row's new coefficients and limit, with no constant; or None to leave it. The arrays are by its entries.

    Take the row as a'v <= b. Let w_j be the bound at which a_j v_j is largest, and K >= a'w - b a positive number.
    Each binary with |a_j| > K gets the coefficient c_j = sign(a_j) K, and b becomes b - sum (a_j - c_j) w_j.

    - With all those binaries at w, the new row is the old one.
    - With any at its other end, the left side less the right is at most a'w - b - K <= 0 within the bounds, in both.
    - The new row implies the old, also outside the other variables' bounds, since (a_j - c_j) (v_j - w_j) <= 0.

    So no point is gained, and none within the bounds is lost. The sums are exact, but for `_limit_meant`.
    """
    worst = np.where(row.sign * row.values > 0, upper, lower)
    if not np.isfinite(worst).all():
        return None
    right_side = Fraction(row.limit) - Fraction(row.constant)
    excess = row.sign * float(_exact_dot(row.values, worst) - right_side)
    enough = _sufficient_big_m(excess, row.least_term)
    values = np.where(is_binary, np.clip(row.values, -enough, enough), row.values)
    changed = values != row.values
    if not changed.any():
        return None

    # The limit on the other terms where the row is switched on, and how far the rounding of M may have moved it.
    limit_when_on = right_side - _exact_dot(row.values[changed], worst[changed])
    size_taken_off = float(np.abs(row.values * worst)[changed].sum())
    error = _BIG_M_ROUNDING * max(abs(row.limit) + row.constant_size, size_taken_off)
    meant = _limit_meant(limit_when_on, error)
    if meant is None:
        return None
    return values, float(meant + _exact_dot(values[changed], worst[changed]))


def _exact_dot(values: Vector, point: Vector) -> Fraction:
    products = (Fraction(value) * Fraction(at) for value, at in zip(values.tolist(), point.tolist()))
    return sum(products, Fraction(0))


def _sufficient_big_m(excess: float, least_term: float) -> float:
    """A K that is above the excess by at least the row's least term, so that the row is slack where it is off.

    It is a multiple of that term, so a row of integers keeps a common step.
    """
    return (math.ceil(max(excess, 0) / least_term) + 1) * least_term


def _limit_meant(limit: Fraction, error: float) -> Fraction | None:
    """The D of y <= D + M (1 - z), which the file holds only to within `error`, the rounding of M.

    The small row would no longer show that error. So D is taken as it is if it lost no digits, or as a short decimal
    within the error, or else it is None and the row keeps its M. No side is safe to err on: a follower moves out to
    a looser limit.

    `_ExactSum.plain` in shift.py is like this, but guesses more freely, since a shift must give some number for every
    row. Here a row can be left alone, so the chance of an accident is smaller, no fraction is tried, and the error
    must be small enough to leave D's digits before the decimal point.
    """
    if error <= _BIG_M_UNCANCELLED * abs(limit):
        return limit
    decimals = math.floor(math.log10(_BIG_M_COINCIDENCE / error))
    if decimals < 0:
        return None
    rounded = round(limit, decimals)
    return rounded if abs(rounded - limit) <= error else None


class _LinearRows:
    """The linear rows that are imposed as they stand, as lower <= matrix v <= upper."""

    def __init__(self, evaluators: Evaluators) -> None:
        problem = evaluators.problem
        functions = evaluators.functions
        usable = ~functions.curved[: evaluators.m] & evaluators.partition.imposed_rows(problem)
        usable[list(problem.complements)] = False
        self.in_file: Indices = np.flatnonzero(usable)
        self.matrix: Sparse = functions.linear.take_rows(self.in_file).canonical()
        self.lower = np.array(problem.row_lower)[usable] - functions.constant[self.in_file]
        self.upper = np.array(problem.row_upper)[usable] - functions.constant[self.in_file]

        owners = evaluators.partition.owners(problem)
        self._variable_owner = owners.variables
        self._row_owner = owners.rows[usable]

        # A bound that a big-M row implies may not hold once that is cut down, so it makes no variable binary.
        self._is_integer = np.isin(np.arange(evaluators.n), indices(problem.integers))
        self.stated_lower, self.stated_upper = self._stated_bounds(np.array(problem.lower), np.array(problem.upper))
        self.is_binary: Mask = self._is_integer & (self.stated_upper - self.stated_lower == 1)

    def _stated_bounds(self, lower: Vector, upper: Vector) -> tuple[Vector, Vector]:
        """The file's bounds, with each row of one variable that has that variable's owner. An integer's are whole."""
        matrix = self.matrix
        is_bound = np.bincount(matrix.row, minlength=len(self.in_file)) == 1
        owners_differ = self._row_owner[matrix.row] != self._variable_owner[matrix.column]
        is_bound[matrix.row[owners_differ]] = False
        rows = np.flatnonzero(is_bound)
        lower, upper = implied_bounds(matrix.take_rows(rows), self.lower[rows], self.upper[rows], lower, upper)
        lower[self._is_integer] = np.ceil(lower[self._is_integer] - NEAR_WHOLE)
        upper[self._is_integer] = np.floor(upper[self._is_integer] + NEAR_WHOLE)
        return lower, upper

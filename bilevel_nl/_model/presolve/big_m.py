"""A row's big-M made only as large as it needs to be, which leaves the same points at whole values of its binary.

A library cannot be trusted with a row that has 1e7 beside 1, and every sum in that row loses seven digits. Where the
binary switches the row off, its coefficient need only cover what the rest of the row can reach. This is done before
anything else reads the row, so that the methods, the follower's responses and the final check agree on its last digits.
The variables stay as they are, and the row is slack where it is off, so there is no way back to keep.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np

from bilevel_nl._core.tolerances import EPSILON
from bilevel_nl._io.expansion import Expansion
from bilevel_nl._io.problem import Body, Problem
from bilevel_nl._model.algebra.functions import Functions
from bilevel_nl._model.algebra.implied import implied_bounds
from bilevel_nl._model.algebra.lattice import NEAR_WHOLE
from bilevel_nl._model.algebra.sparse import Indices, Mask, Sparse, Vector, indices
from bilevel_nl._model.partition import Partition

_SPREAD = 1e6  # a row's terms may span this much, and be kept as they are
_CHANCE = 1e-3  # about the most with which a limit may lie within its rounding of a short decimal by accident


def with_least_big_m(
    problem: Problem, partition: Partition, functions: Functions, expansions: Sequence[Expansion]
) -> Problem:
    """The problem itself, if no row changes. `functions` and `expansions` start with its rows."""
    if not problem.integers:
        return problem
    rows = _LinearRows(problem, partition, functions)
    by_row = rows.matrix.T.canonical()
    starts = by_row.column_starts()

    # What a step of one changes, or a continuous variable's whole range if that is less.
    widths = np.array(problem.upper) - np.array(problem.lower)
    steps = np.abs(by_row.value) * np.where(widths > 0, np.minimum(widths, 1), 1)[by_row.row]
    least = np.full(len(rows.in_file), np.inf)
    np.minimum.at(least, by_row.column, steps)
    is_big = rows.is_binary[by_row.row] & (steps > _SPREAD * least[by_row.column])
    one_sided = np.isinf(rows.lower) != np.isinf(rows.upper)
    wide = np.unique(by_row.column[is_big & one_sided[by_row.column]])
    if not len(wide):
        return problem

    lower, upper = rows.ranges()
    new = replace(problem, graph=copy.deepcopy(problem.graph), rows=list(problem.rows))
    new.row_lower, new.row_upper = list(problem.row_lower), list(problem.row_upper)
    for k in wide.tolist():
        row, span = int(rows.in_file[k]), slice(starts[k], starts[k + 1])
        columns, values = by_row.row[span], by_row.value[span]
        outwards = 1 if np.isinf(rows.lower[k]) else -1
        limits = new.row_upper if outwards == 1 else new.row_lower
        worst = np.where(outwards * values > 0, upper[columns], lower[columns])
        if not np.isfinite(worst).all():
            continue
        room = Fraction(limits[row]) - Fraction(expansions[row].constant)
        enough = _enough(outwards * float(_product(values, worst) - room), least[k])
        cut = np.where(rows.is_binary[columns], np.clip(values, -enough, enough), values)

        # With each binary at its worst end, the row says what it said.
        changed = cut != values
        room -= _product(values[changed], worst[changed])
        taken_off = float(np.abs(values * worst)[changed].sum())
        error = 2 * EPSILON * max(abs(limits[row]) + expansions[row].constant_size, taken_off)
        if changed.any() and (limit := _limit_meant(room, error)) is not None:
            new.rows[row] = Body(new.graph.number(0), columns.tolist(), cut.tolist())
            limits[row] = float(limit + _product(cut[changed], worst[changed]))
    return problem if new.rows == problem.rows else new


def _product(values: Vector, point: Vector) -> Fraction:
    return sum((Fraction(value) * Fraction(at) for value, at in zip(values.tolist(), point.tolist())), Fraction(0))


def _limit_meant(limit: Fraction, error: float) -> Fraction | None:
    """The D of y <= D + M (1 - z), which the file holds only to the rounding of M. The small row would not show that.

    So it is a short decimal, or else None. No side is safe to err on: a follower moves out to a looser limit.
    """
    if error <= 4 * EPSILON * abs(limit):
        return limit
    digits = math.floor(math.log10(_CHANCE / error))
    if digits >= 0 and abs(round(limit, digits) - limit) <= error:
        return round(limit, digits)
    return None


def _enough(excess: float, least: float) -> float:
    """With every variable at its worst end the row is over by `excess`, so a binary that leaves that end need only
    take a little more than that off. It is a multiple of the least term, so a row of integers stays one."""
    return (math.ceil(max(excess, 0) / least) + 1) * least


class _LinearRows:
    """Those that are imposed as they stand, with the owner of each: 0 for the leader, and 1, 2, ... for followers."""

    def __init__(self, problem: Problem, partition: Partition, functions: Functions) -> None:
        self._problem = problem
        count = len(problem.rows)
        usable = ~functions.curved[:count]
        usable[list(problem.complements)] = False
        row_owner, self._variable_owner = np.zeros(count, dtype=np.intp), np.zeros(len(problem.lower), dtype=np.intp)
        for number, share in enumerate(partition.followers, 1):
            usable[share.mapping] = False
            row_owner[share.rows] = self._variable_owner[share.variables] = number
        self.in_file: Indices = np.flatnonzero(usable)
        self._row_owner = row_owner[usable]
        self.matrix: Sparse = functions.linear.take_rows(self.in_file).canonical()
        self.lower = np.array(problem.row_lower)[usable] - functions.constant[self.in_file]
        self.upper = np.array(problem.row_upper)[usable] - functions.constant[self.in_file]

        # A bound that a big-M row implies may not hold once that is cut down, so it makes no variable binary.
        self._stated = lower, upper = self._stated_bounds()
        self._is_integer = np.isin(np.arange(len(lower)), indices(problem.integers))
        self.is_binary: Mask = self._is_integer & (upper - lower == 1)

    def ranges(self) -> tuple[Vector, Vector]:
        """Bounds on the values that matter.

        All rows limit the x that matter, but only a follower's own rows narrow what it may choose.
        """
        stated, is_integer = self._stated, self._is_integer
        by_all = self._implied(np.ones(len(self.in_file), dtype=bool), *stated)
        lower, upper = (limit.copy() for limit in by_all)
        for number in np.unique(self._variable_owner[self._variable_owner > 0]):
            own = self._variable_owner == number
            free = np.where(own, stated[0], by_all[0]), np.where(own, stated[1], by_all[1])
            by_own = self._implied(self._row_owner == number, *free)
            lower[own], upper[own] = by_own[0][own], by_own[1][own]

        as_stated = self.is_binary | (lower > upper)
        lower[as_stated], upper[as_stated] = stated[0][as_stated], stated[1][as_stated]
        lower[is_integer], upper[is_integer] = np.floor(lower[is_integer]), np.ceil(upper[is_integer])
        return lower, upper

    def _stated_bounds(self) -> tuple[Vector, Vector]:
        """With the rows of one variable that its owner has."""
        matrix, whole = self.matrix, self._problem.integers
        is_bound = np.bincount(matrix.row, minlength=len(self.in_file)) == 1
        is_bound[matrix.row[self._row_owner[matrix.row] != self._variable_owner[matrix.column]]] = False
        lower, upper = self._implied(is_bound, np.array(self._problem.lower), np.array(self._problem.upper))
        lower[whole], upper[whole] = np.ceil(lower[whole] - NEAR_WHOLE), np.floor(upper[whole] + NEAR_WHOLE)
        return lower, upper

    def _implied(self, rows: Mask, lower: Vector, upper: Vector) -> tuple[Vector, Vector]:
        some = np.flatnonzero(rows)
        return implied_bounds(self.matrix.take_rows(some), self.lower[some], self.upper[some], lower, upper)

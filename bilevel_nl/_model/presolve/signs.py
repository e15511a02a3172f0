"""The signs of affine terms, on which it depends whether a row of squares is one cone or two."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bilevel_nl._core.tolerances import ROUNDING
from bilevel_nl._model.algebra.implied import implied_bounds
from bilevel_nl._model.algebra.sparse import Sparse, Vector
from bilevel_nl._model.cones.terms import TermReader
from bilevel_nl._model.partition import LEADER

from .items import Function, Role
from .term_sums import TermSum
from .working import WorkingProblem


class Floor(NamedTuple):
    """The weights with which the slopes of some bounds and rows add up to those of a formula."""

    bounds: dict[int, float]
    rows: dict[int, float]


class KnownSigns:
    """From the bounds, and from the linear rows that have no other variables than x and their owner's.

    A follower's own rows hold wherever it has a choice, in either form of a cone. The other such rows can bound only x
    and other followers' variables, and hold at every point that matters.

    A priced row gives no sign. The norm would imply that row, and so could take a share of its dual.
    """

    def __init__(self, problem: WorkingProblem) -> None:
        self._problem = problem

    def reader(self, function: Function) -> TermReader:
        variables = self._problem.variables
        own = {column for column in function.formula.variables if variables[column].owner == function.owner}
        return TermReader(self._problem.graph, own, *self._box)

    def _is_usable(self, row: Function) -> bool:
        if row.formula.terms or row.role is not Role.CONSTRAINT:
            return False
        return self._problem.owners_in(row.formula.linear) <= {LEADER, row.owner}

    @cached_property
    def _box(self) -> tuple[Vector, Vector]:
        problem = self._problem
        lower, upper = np.zeros((2, problem.width))
        for column, variable in problem.variables.items():
            lower[column], upper[column] = variable.lower, variable.upper
        rows = list(filter(self._is_usable, problem.functions.values()))
        entries = [(k, *entry) for k, row in enumerate(rows) for entry in row.formula.linear.items()]
        row_lower = np.array([row.lower - row.formula.constant for row in rows])
        row_upper = np.array([row.upper - row.formula.constant for row in rows])
        matrix = Sparse.from_entries((len(rows), problem.width), entries)
        implied_lower, implied_upper = implied_bounds(matrix, row_lower, row_upper, lower, upper, margin=0)
        return (implied_lower, implied_upper) if np.all(implied_lower <= implied_upper) else (lower, upper)

    def of(self, node: int, row: Function) -> int:
        """As `TermReader.sign`, for a node of this row. A product has the product of its factors' signs."""
        reader = self.reader(row)
        number, free, own = reader.factored(node)
        signs = [reader.sign(factor) or self._of_linear(factor, row.owner) for factor in (*free, *own)]
        return int(np.sign(number) * np.prod(signs))

    def _of_linear(self, node: int, owner: int) -> int:
        """From the box, or from a row that is parallel to it. An end that is only its constant's rounding is zero."""
        formula = self._problem.graph.formula_of(node)
        if formula.terms or not formula.linear:
            return 0
        columns = list(formula.linear)
        weights = np.array(list(formula.linear.values()))
        lower, upper = self._box
        ranges = [np.sort([weights * lower[columns], weights * upper[columns]], axis=0).sum(axis=1)]
        ranges += [ends for _, _, ends in self._parallel_rows(formula, owner)]

        noise = ROUNDING * abs(formula.constant)
        if any(formula.constant + low >= -noise for low, _ in ranges):
            return 1
        return -1 if any(formula.constant + high <= noise for _, high in ranges) else 0

    def _parallel_rows(self, formula: TermSum, owner: int) -> Iterator[tuple[Function, float, Vector]]:
        """Each with the formula's slopes over its own, and the range that it leaves to the formula's linear part."""
        for row in self._problem.uses(next(iter(formula.linear))):
            if row.owner == owner and self._is_usable(row) and row.formula.linear.keys() == formula.linear.keys():
                ratios = [weight / row.formula.linear[column] for column, weight in formula.linear.items()]
                if np.ptp(ratios) <= ROUNDING * abs(ratios[0]):
                    yield row, ratios[0], np.sort(ratios[0] * (np.array([row.lower, row.upper]) - row.formula.constant))

    def floor_of(self, formula: TermSum, owner: int) -> Floor:
        """What stops a linear formula at zero: its variables' bounds, or one row. It is empty if neither does."""
        if formula.terms or not formula.linear:
            return Floor({}, {})
        noise = ROUNDING * abs(formula.constant)
        if abs(self._problem.range_of(formula)[0]) <= noise:
            variables = self._problem.variables
            return Floor({j: slope for j, slope in formula.linear.items() if variables[j].owner == owner}, {})
        for row, ratio, (low, _) in self._parallel_rows(formula, owner):
            if abs(formula.constant + low) <= noise:
                return Floor({}, {row.number: ratio})
        return Floor({}, {})

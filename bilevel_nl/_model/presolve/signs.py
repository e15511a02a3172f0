"""The signs of affine terms, on which it depends whether a row of squares is one cone or two."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from bilevel_nl._core.tolerances import ROUNDING
from bilevel_nl._model.algebra.implied import implied_bounds
from bilevel_nl._model.algebra.sparse import Sparse, Vector
from bilevel_nl._model.cones.terms import TermReader
from bilevel_nl._model.partition import LEADER

from .working import Function, WorkingProblem


class KnownSigns:
    """From the bounds, and from the linear rows that have no other variables than x and their owner's.

    A follower's own rows hold wherever it has a choice, in either form of a cone. The other such rows can bound only x
    and other followers' variables, and hold at every point that matters.
    """

    def __init__(self, problem: WorkingProblem) -> None:
        self._problem = problem

    def reader(self, function: Function) -> TermReader:
        variables = self._problem.variables
        own = {column for column in function.formula.variables if variables[column].owner == function.owner}
        return TermReader(self._problem.graph, own, *self._box)

    def _is_usable(self, row: Function) -> bool:
        if row.formula.terms or not row.is_constraint:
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
        for row in self._problem.uses(columns[0]):
            if row.owner == owner and self._is_usable(row) and row.formula.linear.keys() == formula.linear.keys():
                ratios = weights / [row.formula.linear[column] for column in columns]
                if np.ptp(ratios) <= ROUNDING * abs(ratios[0]):
                    ranges.append(np.sort(ratios[0] * (np.array([row.lower, row.upper]) - row.formula.constant)))

        noise = ROUNDING * abs(formula.constant)
        if any(formula.constant + low >= -noise for low, _ in ranges):
            return 1
        return -1 if any(formula.constant + high <= noise for _, high in ranges) else 0

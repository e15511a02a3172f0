"""What each rewriting of presolve leaves behind, so that values and duals can be carried back through it.

The steps are undone last first, as in Andersen and Andersen (Math. Program. 71, 1995). A dual is the rate of change of
its owner's objective with a limit. With a dual of -1 for the objective itself, each variable v then has

    reduced cost = -sum over its owner's functions g of dual(g) dg/dv,

and undoing a step keeps this true. A row that was dropped for being slack needs no step, since its dual is zero.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass

import casadi as ca
import numpy as np

from bilevel_nl._model.algebra.functions import Functions
from bilevel_nl._model.algebra.lowering import lower_nodes

from .term_sums import TermGraph, TermSum


@dataclass
class Duals:
    """By the numbers that presolve gave its functions and variables."""

    values: list[float]
    rows: list[float]
    bounds: list[float]
    slopes: dict[tuple[int, int], float]  # by node and variable: the derivative of a term

    def slope(self, formula: TermSum, column: int) -> float:
        of_terms = (formula.terms[node] * self.slopes[node, column] for node in formula.terms_with.get(column, ()))
        return formula.linear.get(column, 0.0) + sum(of_terms)


class Step:
    def undo(self, duals: Duals) -> None:
        """Turn the duals of the problem after this step into those of the problem before it."""


@dataclass
class Removal(Step):
    """A variable v was replaced by its definition: a constant, or (b - h) / a from the row a v + h = b.

    If the row stayed, as limits on h that stand for v's bounds, its dual r is their reduced cost times -1 / a. Whatever
    the equation above then lacks goes to the row, or with no row to the reduced cost.
    """

    column: int
    definition: TermSum
    functions: dict[int, TermSum]  # those of its owner that had it
    row: int | None

    def undo(self, duals: Duals) -> None:
        others = (number for number in self.functions if number != self.row and duals.rows[number])
        lacking = -sum(duals.rows[number] * duals.slope(self.functions[number], self.column) for number in others)
        if self.row is None:
            duals.bounds[self.column] = lacking
            return
        pivot = self.functions[self.row].linear[self.column]
        duals.bounds[self.column] = -pivot * duals.rows[self.row]
        duals.rows[self.row] += lacking / pivot


@dataclass
class Addition(Step):
    """A variable was added to stand for a term. The duals of its rows are a subgradient of that, and are not needed."""

    column: int
    term: TermSum


@dataclass
class RowToLeader(Step):
    """A follower's row had none of its variables left. Its limit then changes nothing in the follower's objective."""

    row: int

    def undo(self, duals: Duals) -> None:
        duals.rows[self.row] = 0.0


@dataclass
class RowToBound(Step):
    """The row a v + c became one or both of v's bounds. A reduced cost on such a bound is a times the row's dual.

    An integer has a reduced cost between its bounds too, since it is held where it is.
    """

    row: int
    column: int
    coefficient: float
    bounds: dict[float, float]  # by the sign of the reduced costs that belong to each
    is_integer: bool

    def undo(self, duals: Duals) -> None:
        reduced_cost = duals.bounds[self.column]
        bound = self.bounds.get(np.sign(reduced_cost))
        if bound is not None and (not self.is_integer or duals.values[self.column] == bound):
            duals.rows[self.row] = reduced_cost / self.coefficient
            duals.bounds[self.column] = 0.0


@dataclass
class Forcing(Step):
    """A row held only with each variable at a bound. It gets the least dual that leaves no reduced cost a wrong sign.

    With s the sign that its dual must have, the reduced cost d_j - dual a_j is right if s dual >= s d_j / a_j.
    """

    row: int
    coefficients: dict[int, float]
    sign: int

    def undo(self, duals: Duals) -> None:
        needed = (self.sign * duals.bounds[column] / weight for column, weight in self.coefficients.items())
        dual = self.sign * max(0.0, *needed)
        duals.rows[self.row] = dual
        for column, weight in self.coefficients.items():
            duals.bounds[column] -= dual * weight


class WayBack:
    """All the steps. A list of values has a place for every variable that there has been, and is filled in place."""

    def __init__(self, graph: TermGraph, steps: list[Step]) -> None:
        self._graph = graph
        self._steps = steps
        self._removals = [step for step in reversed(steps) if isinstance(step, Removal)]
        self._additions = [step for step in steps if isinstance(step, Addition)]

    def fill_removed(self, values: list[float]) -> None:
        """From those of the variables that remain."""
        for removal in self._removals:
            values[removal.column] = removal.definition.value(values)

    def fill_added(self, values: list[float]) -> None:
        """From those of the file's variables."""
        for addition in self._additions:
            values[addition.column] = addition.term.value(values)

    def duals(self, values: list[float], rows: list[float], bounds: list[float]) -> Duals:
        """From those of the rows and variables that remain."""
        duals = Duals(values, rows, bounds, self._slopes(values))
        for step in reversed(self._steps):
            step.undo(duals)
        return duals

    def _slopes(self, values: list[float]) -> dict[tuple[int, int], float]:
        """Of every term that a variable was removed from."""
        slopes: dict[tuple[int, int], float] = defaultdict(float)
        nodes = sorted(
            {
                node
                for removal in self._removals
                for formula in removal.functions.values()
                for node in formula.terms_with.get(removal.column, ())
            }
        )
        if nodes:
            z = ca.SX.sym("z", len(values))
            jacobian = Functions.general(z, lower_nodes(self._graph, nodes, z)).jacobian(np.array(values))
            for row, column, value in zip(jacobian.row.tolist(), jacobian.column.tolist(), jacobian.value.tolist()):
                slopes[nodes[row], column] += value
        return slopes

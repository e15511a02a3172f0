"""A problem with its variables measured from another origin. The way back is to add that origin.

Constants of 1e8 then cancel, and leave their rounding behind. So they are added up exactly, and the sum is taken to
be the plainest number within the rounding of its terms: 0.1 x - 1e7 at x = 1e8 + 7 is 0.7.
"""

from __future__ import annotations

import copy
import math
from collections import defaultdict
from dataclasses import replace
from fractions import Fraction

import numpy as np

from bilevel_nl._core.tolerances import EPSILON
from bilevel_nl._io.expansion import Expansion, expand
from bilevel_nl._io.operators import MULTIPLY, SUM
from bilevel_nl._io.problem import Body, Problem
from bilevel_nl._model.algebra.sparse import Vector
from bilevel_nl._model.evaluators import nodes_depending_on

from .equalities import reconcile_equalities

_EXACT_INTEGER_LIMIT = 2**53  # a double holds every whole number below this, so such a factor was never rounded
_SHIFT_ROUNDING = 2 * EPSILON  # relative to a term: it has up to three factors, each off by up to EPSILON / 2
_SHIFT_UNCANCELLED = 4 * EPSILON  # relative to a sum: an error this small is its own rounding, so no digits were lost
_SHIFT_COINCIDENCE = 0.02  # about the most chance that a sum lies within its error of a plain number by accident


def shifted(problem: Problem, origin: Vector) -> Problem:
    """The problem in u = v - origin: each function g(v) becomes g(u + origin), multiplied out where it is polynomial.

    This is exact, but that a constant or a coefficient may move within the rounding of the terms that it is a sum of.
    """
    return _OriginShift(problem, origin).problem()


class _ExactSum:
    """`value` is the exact sum of the doubles. `error` is how far their rounding from decimals may have moved it."""

    def __init__(self) -> None:
        self.value = Fraction(0)
        self.error = 0.0

    def add(self, *factors: float) -> None:
        """Add the product of the factors."""
        term = math.prod(map(Fraction, factors), start=Fraction(1))
        self.value += term
        if not all(factor % 1 == 0 and abs(factor) < _EXACT_INTEGER_LIMIT for factor in factors):
            self.error += _SHIFT_ROUNDING * abs(float(term))

    def plain(self) -> float | None:
        """Its value if that lost no digits, or else a short decimal or a simple fraction within its error, or None.

        Decimals at a spacing of error / chance, and fractions with denominators up to sqrt(chance / (2 error)), are
        so few that one lies that near by accident with about that chance.

        `_limit_meant` in big_m.py is like this, but stricter, since it can leave a row as it is. A shift must give some
        number for every row. So this takes a larger chance, and also tries fractions and whole tens or hundreds.
        """
        if self.error <= _SHIFT_UNCANCELLED * abs(self.value):
            return float(self.value)
        decimals = math.floor(math.log10(_SHIFT_COINCIDENCE / self.error))
        largest_denominator = max(1, math.isqrt(int(_SHIFT_COINCIDENCE / 2 / self.error)))
        for candidate in (round(self.value, decimals), self.value.limit_denominator(largest_denominator)):
            if abs(candidate - self.value) <= self.error:
                return float(candidate)
        return None

    def __float__(self) -> float:
        plain = self.plain()
        return float(self.value) if plain is None else plain


def _shifted_limit(limit: float, constant: _ExactSum, outwards: int) -> float:
    """limit - constant. Where that is no plain number, it is moved by `outwards` times its error.

    That is -1 for an inequality's lower limit and 1 for its upper, so that no point is lost, or 0 for no move.
    """
    if math.isinf(limit):
        return limit
    negated = copy.copy(constant)
    negated.add(-limit)
    plain = negated.plain()
    if plain is not None:
        return -plain + 0.0  # adding zero turns -0.0 into 0.0
    return -float(negated.value) + outwards * negated.error


def _shifted_bounds(lower: float, upper: float, origin: float) -> tuple[float, float]:
    """Of one variable."""
    if not origin:
        return lower, upper
    constant = _ExactSum()
    constant.add(origin)
    return _shifted_limit(lower, constant, 0), _shifted_limit(upper, constant, 0)


class _OriginShift:
    def __init__(self, problem: Problem, origin: Vector) -> None:
        self._old = problem
        self._origin = origin.tolist()
        self._graph = copy.deepcopy(problem.graph)  # the new nodes are added to the old
        bodies = [*problem.rows, *problem.objectives]
        self._expansions = [expand(self._graph, body.node) for body in bodies]
        moved_columns = set(np.flatnonzero(origin).tolist())
        self._moved_nodes = nodes_depending_on(moved_columns, self._graph, (body.node for body in bodies))
        self._new_argument: dict[int, int] = {}  # the new node for each moved argument of a nonlinear term

    def problem(self) -> Problem:
        old = self._old
        self._rewrite_arguments()
        bounds = list(map(_shifted_bounds, old.lower, old.upper, self._origin))
        new = replace(
            old,
            graph=self._graph,
            lower=[lower for lower, _ in bounds],
            upper=[upper for _, upper in bounds],
            start={column: value - self._origin[column] for column, value in old.start.items()},
            rows=list(old.rows),
            row_lower=list(old.row_lower),
            row_upper=list(old.row_upper),
            objectives=list(old.objectives),
        )
        errors = np.zeros(len(old.rows))
        for row, body in enumerate(old.rows):
            if self._is_moved(body):
                errors[row] = self._shift_row(new, row)
        for k, body in enumerate(old.objectives):
            if self._is_moved(body):
                new.objectives[k] = self._with_constant(body, self._expansions[len(old.rows) + k])
        reconcile_equalities(new, errors)
        return new

    def _is_moved(self, body: Body) -> bool:
        return body.node in self._moved_nodes or any(self._origin[column] for column in body.columns)

    def _shift_row(self, new: Problem, row: int) -> float:
        """Rewrite one row of `new`. Returns the error in an equality's new right side, and zero for any other row."""
        if row in new.complements:  # its value is compared with zero, so it has no limit to take the constant
            new.rows[row] = self._with_constant(new.rows[row], self._expansions[row])
            return 0.0

        lower, upper = new.row_lower[row], new.row_upper[row]
        is_equality = lower == upper
        outwards = 0 if is_equality else 1
        new.rows[row], constant = self._without_constant(new.rows[row], self._expansions[row])
        new.row_lower[row] = _shifted_limit(lower, constant, -outwards)
        new.row_upper[row] = _shifted_limit(upper, constant, outwards)
        if not is_equality:
            return 0.0
        limit_error = _SHIFT_ROUNDING * abs(lower) if lower % 1 else 0.0
        return constant.error + limit_error

    def _rewrite_arguments(self) -> None:
        """Fill `_new_argument`, for the terms of the rows and objectives and for the terms inside their arguments."""
        graph = self._graph
        arguments: dict[int, Expansion] = {}
        waiting = [node for expansion in self._expansions for node, _ in expansion.terms]
        while waiting:
            _, *operands = graph.nodes[waiting.pop()]
            for operand in self._moved_nodes.intersection(operands).difference(arguments):
                arguments[operand] = expand(graph, operand)
                waiting += [node for node, _ in arguments[operand].terms]

        for position in sorted(arguments):  # inner arguments come first
            body, constant = self._without_constant(Body(position), arguments[position])
            linear = zip(body.columns, body.coefficients)
            parts = [self._times(weight, graph.variable(column)) for column, weight in linear]
            self._new_argument[position] = self._total([*parts, body.node, graph.number(float(constant))])

    def _with_constant(self, body: Body, expansion: Expansion) -> Body:
        """The shifted function."""
        body, constant = self._without_constant(body, expansion)
        return replace(body, node=self._total([body.node, self._graph.number(float(constant))]))

    def _without_constant(self, body: Body, expansion: Expansion) -> tuple[Body, _ExactSum]:
        """The shifted function, as a body and a constant to be added to it. With o the origin,

        a v_j      becomes  a u_j + a o_j
        q v_i v_j  becomes  q u_i u_j + q o_j u_i + q o_i u_j + q o_i o_j

        and any other term keeps its operator, and gets the shifted arguments.
        """
        graph = self._graph
        origin = self._origin
        constant = _ExactSum()
        linear = defaultdict[int, _ExactSum](_ExactSum)
        parts = []

        constant.add(expansion.constant)
        if expansion.constant % 1:  # it was itself added up, from terms that may have cancelled
            constant.error += _SHIFT_ROUNDING * expansion.constant_size
        for column, weight in (*zip(body.columns, body.coefficients), *expansion.linear.items()):
            linear[column].add(weight)
            constant.add(weight, origin[column])
        for first, second, weight in expansion.products:
            product = graph.apply(MULTIPLY, graph.variable(first), graph.variable(second))
            parts.append(self._times(weight, product))
            linear[first].add(weight, origin[second])
            linear[second].add(weight, origin[first])
            constant.add(weight, origin[first], origin[second])
        for node, weight in expansion.terms:
            opcode, *operands = graph.nodes[node]
            new_operands = [self._new_argument.get(operand, operand) for operand in operands]
            parts.append(self._times(weight, graph.apply(opcode, *new_operands)))

        columns = [column for column in sorted(linear) if float(linear[column])]
        return Body(self._total(parts), columns, [float(linear[column]) for column in columns]), constant

    def _times(self, weight: float, node: int) -> int:
        return node if weight == 1 else self._graph.apply(MULTIPLY, self._graph.number(weight), node)

    def _total(self, parts: list[int]) -> int:
        zero = self._graph.number(0)
        parts = [part for part in parts if part != zero]
        if not parts:
            return zero
        return parts[0] if len(parts) == 1 else self._graph.apply(SUM, *parts)

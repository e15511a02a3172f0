"""The nodes of a graph as expressions with shapes, on one box and within a follower's linear rows."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable
from functools import cached_property
from typing import NamedTuple

from bilevel_nl._core.tolerances import ROUNDING
from bilevel_nl._io.expansion import Expansion, expand
from bilevel_nl._io.operators import NEGATE, NUMBER, SUBTRACT, SUM, VARIABLE
from bilevel_nl._io.problem import Graph

from .identities import recognising_builder
from .normal_form import ONE, Builder, Expression, Part
from .shapes import AFFINE, CONSTANT, UNKNOWN_CURVATURE, Shape, shape_of


class LinearRow(NamedTuple):
    """lower <= sum of coefficient * variable <= upper, in the graph's units."""

    coefficients: dict[int, float]
    lower: float
    upper: float


class Skeleton:
    """The nodes below some roots, with nested sums taken as one."""

    def __init__(self, graph: Graph, roots: Iterable[int]) -> None:
        self.graph = graph
        self.sums: dict[int, Expansion] = {}
        self.nodes: list[int] = []  # each soon after its operands, so that one term is finished before the next
        seen = set()
        waiting = [(root, False) for root in roots]
        while waiting:
            position, has_operands = waiting.pop()
            if has_operands:
                self.nodes.append(position)
            elif position not in seen:
                seen.add(position)
                waiting.append((position, True))
                waiting += [(operand, False) for operand in self._operands(position)]

    def _operands(self, position: int) -> Iterable[int]:
        if self.graph.nodes[position][0] not in (SUM, SUBTRACT, NEGATE):
            return self.graph.operands_at(position)
        self.sums[position] = expand(self.graph, position, with_products=False)
        return [node for node, _ in self.sums[position].terms]


class Recognition:
    """Shapes in the variables y. They hold at the points of the box that meet the rows."""

    def __init__(
        self, skeleton: Skeleton, y: set[int], lower: list[float], upper: list[float], rows: Iterable[LinearRow] = ()
    ) -> None:
        self._y = y
        self._lower, self._upper = lower, upper
        self._rows = rows
        keys: dict[Hashable, int] = {}
        self._plain = Builder(keys)
        self._build = recognising_builder(keys, self._within_rows)
        self._variables: dict[int, Expression] = {}
        self._expressions: dict[int, Expression] = {}
        for position in skeleton.nodes:
            self._expressions[position] = self._of_node(skeleton, position)

    def shape_of_all(self, expansion: Expansion) -> Shape:
        """Of a sum whose terms are among the skeleton's nodes."""
        return self._sum(expansion).shape

    def _of_node(self, skeleton: Skeleton, position: int) -> Expression:
        opcode, *operands = skeleton.graph.nodes[position]
        if opcode == NUMBER:
            return self._plain.sum([(ONE, operands[0])])
        if opcode == VARIABLE:
            return self._variable(operands[0])
        if position in skeleton.sums:
            return self._sum(skeleton.sums[position])
        return self._build.apply(opcode, *(self._expressions[operand] for operand in operands))

    def _variable(self, column: int) -> Expression:
        if column not in self._variables:
            shape = shape_of(AFFINE if column in self._y else CONSTANT, self._lower[column], self._upper[column])
            self._variables[column] = self._plain.variable(column, shape)
        return self._variables[column]

    def _sum(self, expansion: Expansion) -> Expression:
        terms: list[Part] = [(ONE, expansion.constant)] if expansion.constant else []
        terms += [(self._variable(column), weight) for column, weight in expansion.linear.items()]
        for left, right, weight in expansion.products:
            terms.append((self._plain.product([(self._variable(left), 1), (self._variable(right), 1)]), weight))
        terms += [(self._expressions[node], weight) for node, weight in expansion.terms]
        return self._build.sum(terms)

    # Signs that rows give, such as that of capacity - total flow

    def _direction(self, affine: Expression) -> tuple[int, float, Expression]:
        """(key of d, c, r), such that it is c d + r. Parallel expressions have the same d, and r is free of y."""
        varying, rest = self._plain.split(affine)
        scale, direction = self._plain.normalised(varying)
        return direction.key, scale, rest

    @cached_property
    def _rows_by_direction(self) -> dict[int, list[tuple[LinearRow, float, Expression]]]:
        rows = defaultdict(list)
        for row in self._rows:
            body = self._plain.sum((self._variable(column), weight) for column, weight in row.coefficients.items())
            key, scale, rest = self._direction(body)
            rows[key].append((row, scale, rest))
        return rows

    def _within_rows(self, expression: Expression) -> Expression:
        """If it is c d + r, and a row keeps c' d + r' at a value b, then it is (c / c') (b - r') + r."""
        if expression.shape.curvature != AFFINE or not self._rows_by_direction:
            return expression
        key, scale, rest = self._direction(expression)
        for row, row_scale, row_rest in self._rows_by_direction.get(key, ()):
            ratio = scale / row_scale
            offset = self._plain.sum([(rest, 1), (row_rest, -ratio)]).shape
            least, greatest = sorted((ratio * row.lower, ratio * row.upper))
            values = Shape(UNKNOWN_CURVATURE, _added(least, offset.low), _added(greatest, offset.high))
            expression = expression.knowing(values)
        return expression


def _added(a: float, b: float) -> float:
    """Zero if they cancel but for rounding."""
    return 0.0 if abs(a + b) <= ROUNDING * abs(a) < math.inf else a + b

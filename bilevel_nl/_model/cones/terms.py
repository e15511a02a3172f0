"""The nodes of an expression graph as one follower sees them: their degrees, signs and factors."""

from __future__ import annotations

from collections.abc import Callable, Container, Iterable
from typing import Any, NamedTuple

from bilevel_nl._io.expansion import Expansion
from bilevel_nl._io.operators import DIVIDE, MULTIPLY, NEGATE, NUMBER, OPCODE, POWER, SUBTRACT, SUM, VARIABLE
from bilevel_nl._io.problem import Graph
from bilevel_nl._model.algebra.shapes import CONSTANT, Shape, of_number, of_operation
from bilevel_nl._model.algebra.sparse import Vector

SQRT = OPCODE["sqrt"]

# Degrees in the follower's own variables. The last stands for anything that is not affine.
FREE_NODE, AFFINE_NODE, CURVED_NODE = range(3)

_MOST_FACTORS = 16  # a longer product is left whole, since repeated squares double its length at each node


class Factored(NamedTuple):
    """A node as `number` times all the nodes in `free` and `own`. Only the last have the follower's variables."""

    number: float
    free: list[int]
    own: list[int]


class TermReader:
    """Signs hold within the bounds, which are in the graph's units. New nodes are added to the graph."""

    def __init__(self, graph: Graph, own: Container[int], lower: Vector, upper: Vector) -> None:
        self.graph = graph
        self.one = graph.number(1)
        self._own = own
        self._lower = lower
        self._upper = upper
        self._degrees: dict[int, int] = {}
        self._shapes: dict[int, Shape] = {}

    # What is known of a node

    def degree(self, node: int) -> int:
        self._fill(self._degrees, self._degree_from_operands, node)
        return self._degrees[node]

    def sign(self, node: int) -> int:
        """1 if it is never negative, -1 if it is never positive, and 0 if neither is known."""
        self._fill(self._shapes, self._shape_from_operands, node)
        shape = self._shapes[node]
        if shape.low >= 0:
            return 1
        return -1 if shape.high <= 0 else 0

    def _fill(self, known: dict[int, Any], rule: Callable[[int], Any], root: int) -> None:
        """Apply the rule at the root and below it, operands first."""
        waiting = [root]
        while waiting:
            node = waiting.pop()
            if node in known:
                continue
            missing = [operand for operand in self.graph.operands_at(node) if operand not in known]
            if missing:
                waiting += [node, *missing]
            else:
                known[node] = rule(node)

    def _degree_from_operands(self, node: int) -> int:
        opcode, *operands = self.graph.nodes[node]
        if opcode == NUMBER:
            return FREE_NODE
        if opcode == VARIABLE:
            return AFFINE_NODE if operands[0] in self._own else FREE_NODE
        degrees = [self._degrees[operand] for operand in operands]
        if opcode == MULTIPLY:
            return min(sum(degrees), CURVED_NODE)
        if opcode in (SUM, SUBTRACT, NEGATE) or (opcode == DIVIDE and degrees[1] == FREE_NODE):
            return max(degrees)
        return CURVED_NODE if any(degrees) else FREE_NODE

    def _shape_from_operands(self, node: int) -> Shape:
        """Only its interval is read."""
        opcode, *operands = self.graph.nodes[node]
        if opcode == NUMBER:
            return of_number(operands[0])
        if opcode == VARIABLE:
            return Shape(CONSTANT, float(self._lower[operands[0]]), float(self._upper[operands[0]]))
        return of_operation(opcode, [self._shapes[operand] for operand in operands], operands[0] == operands[-1])

    def factored(self, root: int) -> Factored:
        """A square gives its base twice, and a divisor without the follower's variables gives its reciprocal."""
        graph = self.graph
        number = 1.0
        factors = []
        waiting = [root]
        while waiting:
            node = waiting.pop()
            opcode, *operands = graph.nodes[node]
            if opcode == NUMBER:
                number *= operands[0]
            elif opcode == VARIABLE:
                factors.append(graph.variable(operands[0]))  # a renumbered graph may have two nodes for it
            elif len(factors) + len(waiting) > _MOST_FACTORS:
                factors.append(node)
            elif opcode == NEGATE:
                number = -number
                waiting += operands
            elif opcode == MULTIPLY:
                waiting += operands
            elif opcode == POWER and graph.number_at(operands[1]) == 2:
                waiting += [operands[0], operands[0]]
            elif opcode == DIVIDE and operands[0] != self.one and self.degree(operands[1]) == FREE_NODE:
                waiting += [operands[0], graph.apply(DIVIDE, self.one, operands[1])]
            else:
                factors.append(node)
        factors.sort()
        free = [factor for factor in factors if self.degree(factor) == FREE_NODE]
        return Factored(number, free, [factor for factor in factors if self.degree(factor) != FREE_NODE])

    # New nodes

    def product(self, factors: Iterable[int]) -> int:
        result = self.one
        for factor in factors:
            if factor != self.one:
                result = factor if result == self.one else self.graph.apply(MULTIPLY, result, factor)
        return result

    def times(self, number: float, node: int) -> int:
        return self.product([self.graph.number(number), node])

    def total(self, terms: Iterable[tuple[int, float]]) -> int:
        """The sum of weight * node."""
        nodes = [self.times(weight, node) for node, weight in terms if weight]
        if len(nodes) > 1:
            return self.graph.apply(SUM, *nodes)
        return nodes[0] if nodes else self.graph.number(0)

    def whole(self, expansion: Expansion) -> int:
        variable = self.graph.variable
        linear = [(variable(column), weight) for column, weight in expansion.linear.items()]
        products = [(self.product([variable(i), variable(j)]), weight) for i, j, weight in expansion.products]
        return self.total([(self.one, expansion.constant), *linear, *products, *expansion.terms])

    def norm(self, arguments: list[int]) -> int:
        two = self.graph.number(2)
        return self.graph.apply(SQRT, self.total((self.graph.apply(POWER, node, two), 1.0) for node in arguments))


def under_root(graph: Graph, node: int) -> int | None:
    """What the node is the square root of, if it is one."""
    opcode, *operands = graph.nodes[node]
    is_root = opcode == SQRT or (opcode == POWER and graph.number_at(operands[1]) == 1 / 2)
    return operands[0] if is_root else None

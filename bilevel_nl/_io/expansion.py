"""A row or objective as a constant, linear terms, products of two variables and weighted nonlinear terms."""

import heapq
from collections import defaultdict
from dataclasses import dataclass, field

from .operators import DIVIDE, MULTIPLY, NEGATE, NUMBER, POWER, SUBTRACT, SUM, VARIABLE
from .problem import Graph


@dataclass(slots=True)
class Expansion:
    constant: float = 0.0
    linear: dict[int, float] = field(default_factory=lambda: defaultdict(float))
    products: list[tuple[int, int, float]] = field(default_factory=list)
    terms: list[tuple[int, float]] = field(default_factory=list)  # (node, weight)
    constant_size: float = 0.0  # the sum of the magnitudes that were added up to the constant


def expand(graph: Graph, root: int, with_products: bool = True) -> Expansion:
    """Push weights down through sums and constant factors.

    (x - a)^2 is left whole: multiplied out, it would lose its digits near x = a.
    """
    nodes, result = graph.nodes, Expansion()
    # Users come after their operands, so taking the highest node first visits a shared node only once.
    weights, waiting = {root: 1.0}, [-root]

    def push(position: int, weight: float) -> None:
        node = nodes[position]
        if node[0] == VARIABLE:
            result.linear[node[1]] += weight
        elif position in weights:
            weights[position] += weight
        else:
            weights[position] = weight
            heapq.heappush(waiting, -position)

    while waiting:
        position = -heapq.heappop(waiting)
        weight = weights.pop(position)
        opcode, *operands = nodes[position]
        if weight == 0:
            continue
        if opcode == NUMBER:
            result.constant += weight * operands[0]
            result.constant_size += abs(weight * operands[0])
        elif opcode == VARIABLE:
            result.linear[operands[0]] += weight
        elif opcode == SUM:
            for operand in operands:
                push(operand, weight)
        elif opcode in (SUBTRACT, NEGATE):
            if opcode == SUBTRACT:
                push(operands[0], weight)
            push(operands[-1], -weight)
        elif opcode in (MULTIPLY, DIVIDE, POWER):
            a, b = nodes[operands[0]], nodes[operands[1]]
            if opcode == MULTIPLY and a[0] == NUMBER:
                push(operands[1], weight * a[1])
            elif b[0] == NUMBER and (opcode == MULTIPLY or (opcode == POWER and b[1] == 1)):
                push(operands[0], weight * b[1])
            elif opcode == DIVIDE and b[0] == NUMBER and b[1]:
                push(operands[0], weight / b[1])
            elif opcode == POWER and b == (NUMBER, 2) and a[0] == VARIABLE:
                result.products.append((a[1], a[1], weight))
            elif not (with_products and opcode == MULTIPLY and _multiply_out(graph, operands, weight, result)):
                result.terms.append((position, weight))
        else:
            result.terms.append((position, weight))
    return result


def _monomial(graph: Graph, position: int) -> tuple[int, float] | None:
    node = graph.nodes[position]
    if node[0] == VARIABLE:
        return node[1], 1.0
    if node[0] == MULTIPLY:
        variable, factor = sorted((graph.nodes[node[1]], graph.nodes[node[2]]))
        if variable[0] == VARIABLE and factor[0] == NUMBER:
            return variable[1], factor[1]
    return None


def _multiply_out(graph: Graph, factors: list[int], weight: float, result: Expansion) -> bool:
    """Add a variable times an affine function to the products, if that is what the factors are."""
    first, second = _monomial(graph, factors[0]), _monomial(graph, factors[1])
    if first and second:
        result.products.append((first[0], second[0], weight * first[1] * second[1]))
        return True
    if not (monomial := first or second):
        return False
    other = expand(graph, factors[1] if first else factors[0], with_products=False)
    if other.products or other.terms:
        return False
    column, weight = monomial[0], weight * monomial[1]
    result.linear[column] += weight * other.constant
    result.products += [(column, j, weight * coefficient) for j, coefficient in other.linear.items()]
    return True

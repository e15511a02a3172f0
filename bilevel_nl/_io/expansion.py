"""A row or objective as a constant, linear terms, products of two variables and weighted nonlinear terms."""

import heapq
from collections import defaultdict
from dataclasses import dataclass, field

from .operators import DIVIDE, MULTIPLY, NEGATE, NUMBER, POWER, SUBTRACT, SUM, VARIABLE
from .problem import Graph


@dataclass(slots=True)
class Expansion:
    """constant + sum_j linear[j] z_j + sum weight z_i z_j over the products + sum weight node(z) over the terms."""

    constant: float = 0.0
    linear: dict[int, float] = field(default_factory=lambda: defaultdict(float))
    products: list[tuple[int, int, float]] = field(default_factory=list)  # (i, j, weight)
    terms: list[tuple[int, float]] = field(default_factory=list)  # (node, weight)
    constant_size: float = 0.0  # the sum of the magnitudes that were added up to the constant


def expand(graph: Graph, root: int, with_products: bool = True) -> Expansion:
    """Push weights down through sums and constant factors.

    Throughout, the expression is the result so far plus the sum of weight * node over the waiting nodes. Each step
    replaces one of those by something equal to it. Without `with_products`, no product is multiplied out.

    (x - a)^2 is left whole: multiplied out, it would lose its digits near x = a.
    """
    nodes = graph.nodes
    result = Expansion()
    weights = {root: 1.0}
    # A node comes after its operands, so taking the highest first visits a shared node only once.
    waiting = [-root]  # a heap of the positions, negated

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
            (value,) = operands
            result.constant += weight * value
            result.constant_size += abs(weight * value)
        elif opcode == VARIABLE:
            (column,) = operands
            result.linear[column] += weight
        elif opcode == SUM:
            for operand in operands:
                push(operand, weight)
        elif opcode == SUBTRACT:
            left, right = operands
            push(left, weight)
            push(right, -weight)
        elif opcode == NEGATE:
            (operand,) = operands
            push(operand, -weight)
        elif opcode == MULTIPLY:
            left, right = operands
            if (factor := graph.number_at(left)) is not None:
                push(right, weight * factor)
            elif (factor := graph.number_at(right)) is not None:
                push(left, weight * factor)
            else:
                is_multiplied_out = with_products and _multiply_out(graph, left, right, weight, result)
                if not is_multiplied_out:
                    result.terms.append((position, weight))
        elif opcode == DIVIDE:
            numerator, denominator = operands
            if divisor := graph.number_at(denominator):
                push(numerator, weight / divisor)
            else:
                result.terms.append((position, weight))
        elif opcode == POWER:
            base, exponent = operands
            degree = graph.number_at(exponent)
            column = graph.column_at(base)
            if degree == 1:
                push(base, weight)
            elif degree == 2 and column is not None:
                result.products.append((column, column, weight))
            else:
                result.terms.append((position, weight))
        else:
            result.terms.append((position, weight))
    return result


def _monomial(graph: Graph, position: int) -> tuple[int, float] | None:
    """(j, a) if the node is z_j, a * z_j or z_j * a."""
    opcode, *operands = graph.nodes[position]
    if opcode == VARIABLE:
        return operands[0], 1.0
    if opcode == MULTIPLY:
        left, right = operands
        for number, variable in ((left, right), (right, left)):
            factor = graph.number_at(number)
            column = graph.column_at(variable)
            if factor is not None and column is not None:
                return column, factor
    return None


def _multiply_out(graph: Graph, left: int, right: int, weight: float, result: Expansion) -> bool:
    """If one factor is a monomial and the other is affine, add their weighted product to the result and return True.

    a z_i (c + sum_j b_j z_j) = a c z_i + sum_j a b_j z_i z_j.
    """
    left_monomial = _monomial(graph, left)
    right_monomial = _monomial(graph, right)
    if left_monomial and right_monomial:
        i, a = left_monomial
        j, b = right_monomial
        result.products.append((i, j, weight * a * b))
        return True
    monomial = left_monomial or right_monomial
    if monomial is None:
        return False
    other = expand(graph, right if left_monomial else left, with_products=False)
    if other.products or other.terms:
        return False
    i, a = monomial
    scale = weight * a
    result.linear[i] += scale * other.constant
    result.products += [(i, j, scale * b) for j, b in other.linear.items()]
    return True

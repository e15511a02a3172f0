"""Where a function is undefined, its owner cannot go. So a term can be a constraint, and must not vanish unnoticed."""

from collections.abc import Callable, Iterable

from bilevel_nl._io.operators import DIVIDE, OPERATORS, POWER
from bilevel_nl._io.problem import Graph
from bilevel_nl._model.algebra.shapes import Shape

from .term_sums import TermGraph

_NEEDS_A_POSITIVE = {"log", "log10"}
_HAS_ANOTHER_DOMAIN = {"asin", "acos", "acosh", "atanh", "mod", "div"}


def restricting_nodes(graph: Graph, roots: Iterable[int], shape_of: Callable[[int], Shape]) -> set[int]:
    """Those at or below the roots that may be undefined somewhere within the variables' bounds."""
    return {node for node in graph.below(roots) if graph.operands_at(node) and _restricts(graph, node, shape_of)}


def is_an_edge(graph: TermGraph, node: int) -> bool:
    """Whether a restricting node is a root of something affine, and so a linear limit that a response may lie on.

    The global solvers see such a limit in a row, and miss it inside an objective.
    """
    opcode, argument, *others = graph.nodes[node]
    is_root = OPERATORS[opcode].name == "sqrt" or (opcode == POWER and (graph.number_at(others[0]) or 0) > 0)
    return is_root and not graph.formula_of(argument).terms


def _restricts(graph: Graph, node: int, shape_of: Callable[[int], Shape]) -> bool:
    opcode, *operands = graph.nodes[node]
    name = OPERATORS[opcode].name
    if opcode == DIVIDE:
        divisor = shape_of(operands[1])
        return divisor.low <= 0 <= divisor.high
    if opcode == POWER:
        exponent = graph.number_at(operands[1])
        if exponent is None or exponent < 0:
            return shape_of(operands[0]).low <= 0
        return bool(exponent % 1) and shape_of(operands[0]).low < 0
    if name == "sqrt":
        return shape_of(operands[0]).low < 0
    if name in _NEEDS_A_POSITIVE:
        return shape_of(operands[0]).low <= 0
    return name in _HAS_ANOTHER_DOMAIN

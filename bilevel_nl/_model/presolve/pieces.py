"""The ways of writing the largest or the least of several expressions."""

from typing import NamedTuple

from bilevel_nl._io.operators import NEGATE, OPCODE, OPERATORS, PIECEWISE, SUBTRACT, SUM

from .term_sums import TermGraph

_ABS, _MAX, _MIN, _LESS, _SQRT = (OPCODE[name] for name in ("abs", "max", "min", "less", "sqrt"))


class Pieces(NamedTuple):
    nodes: list[int]
    direction: int  # 1 for the largest, and -1 for the least


def may_be_kink(graph: TermGraph, node: int) -> bool:
    opcode = graph.nodes[node][0]
    if opcode == _SQRT:
        return graph.is_square(graph.nodes[node][1])
    return opcode in (_ABS, _MAX, _MIN, _LESS, PIECEWISE)


def pieces_of(graph: TermGraph, node: int) -> Pieces | None:
    if not may_be_kink(graph, node):
        return None
    opcode, *operands = graph.nodes[node]
    if opcode in (_ABS, _SQRT):
        argument = operands[0] if opcode == _ABS else graph.operands_at(operands[0])[0]
        return Pieces([argument, graph.apply(NEGATE, argument)], 1)
    if opcode == _LESS:
        return Pieces([graph.apply(SUBTRACT, *operands), graph.number(0)], 1)
    if opcode == PIECEWISE:
        return _lines_of_piecewise(graph, operands)
    return Pieces(operands, 1 if opcode == _MAX else -1)


def _lines_of_piecewise(graph: TermGraph, operands: list[int]) -> Pieces | None:
    """With rising slopes it is the largest of its lines, and with falling ones the least."""
    *shape, argument = operands
    numbers = [value for value in map(graph.number_at, shape) if value is not None]
    slopes, breakpoints = numbers[::2], numbers[1::2]
    if len(numbers) < len(shape) or not breakpoints or breakpoints != sorted(breakpoints):
        return None
    if slopes not in (sorted(slopes), sorted(slopes, reverse=True)):
        return None
    lines = []
    for slope, on_line in zip(slopes, [breakpoints[0], *breakpoints]):
        value = OPERATORS[PIECEWISE].value(*numbers, on_line)
        lines.append(graph.apply(SUM, graph.times(slope, argument), graph.number(value - slope * on_line)))
    return Pieces(lines, 1 if slopes[0] <= slopes[-1] else -1)

"""A linear relaxation of some expressions, with a column for each node, for ranges that intervals alone cannot find.

Intervals see one row at a time, and take x^2 - 2 x for unbounded. An LP sees all rows, and the tangents of x^2.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bilevel_nl._backends.checked.program import CheckedProgram
from bilevel_nl._backends.outcome import Status
from bilevel_nl._core.clock import Clock
from bilevel_nl._model.algebra.sparse import Sparse
from bilevel_nl._model.mpec import Lpec

from .expressions import Node
from .intervals import Empty, Ranges, raised

_Row = tuple[list[tuple[int, float]], float, float]  # terms, and their limits

_TOUCHING_AT = (2.0**-5, 1.0, 2.0**2, 2.0**5, 2.0**10)
_RATIOS = (2.0**-6, 0.25, 0.5, 1.0, 2.0, 4.0, 2.0**6)
_STEEPEST = 1e6
_HUGE = 1e13  # a larger end of a range is left out
_FAR = 1e4  # and the other end is then no further out than this
_MARGIN = 1e-7  # relative: what the rounding of a checked bound's multipliers may add to it
_WORK = 0.02


def narrow_by_lp(ranges: Ranges, positions: list[int], clock: Clock) -> None:
    """Minimise and maximise each of these nodes. Every bound is checked."""
    problem = _relaxation(ranges)
    program = CheckedProgram(problem, clock, _WORK)
    for position in positions:
        for sign in (1.0, -1.0):
            program.restate(replace(problem, cost=sign * (np.arange(len(problem.cost)) == position)))
            found = program.bounded(np.inf, _MARGIN)
            if found.status is Status.INFEASIBLE:
                raise Empty
            if found.solved:
                least = found.bound - _MARGIN * max(1, abs(found.bound))
                ranges.impose(position, (least, math.inf) if sign > 0 else (-math.inf, -least))


def _moderate(low: float, high: float) -> tuple[float, float]:
    """Around rows that contradict each other, intervals only drive an end further and further out."""
    if high > _HUGE:
        low, high = min(low, _FAR), math.inf
    if low < -_HUGE:
        low, high = -math.inf, max(high, -_FAR)
    return low, high


def _relaxation(ranges: Ranges) -> Lpec:
    ranges = ranges.copy()
    ranges.of = [_moderate(*ends) for ends in ranges.of]
    squares = {node.operands[0]: k for k, node in enumerate(ranges.nodes) if node.kind == "power" and node.number == 2}
    rows: list[_Row] = []
    for position, node in enumerate(ranges.nodes):
        if node.kind == "sum":
            rows.append(([(position, -1.0), *zip(node.operands, node.weights)], -node.number, -node.number))
        elif node.kind == "product":
            rows += _around_a_product(position, node, ranges, squares)
        elif node.kind != "variable":
            rows += _tangents(position, node, ranges.of[node.operands[0]][0] >= 0)
    entries = np.array([(i, *term) for i, (terms, _, _) in enumerate(rows) for term in terms]).reshape(-1, 3)
    matrix = Sparse.of((len(rows), len(ranges.nodes)), *entries.T)
    lower, upper = np.array(ranges.of).T
    row_lower, row_upper = (np.array([row[k] for row in rows], dtype=float) for k in (1, 2))
    return Lpec(np.zeros(len(lower)), matrix, row_lower, row_upper, lower, upper)


def _tangents(position: int, node: Node, positive: bool) -> Iterator[_Row]:
    """A convex function lies above each of its tangents, and a concave one below."""
    p, even = node.number, node.kind == "abs" or (node.kind == "power" and node.number > 0 and node.number % 2 == 0)
    for at in _TOUCHING_AT:
        if node.kind == "abs":
            value, slope, convex = at, 1.0, True
        elif node.kind == "power" and (even or positive):
            value, slope, convex = raised(at, p), p * raised(at, p - 1), not 0 < p < 1
        elif node.kind == "exp":
            at, value, slope, convex = math.log(at), at, at, True
        elif node.kind == "log":
            value, slope, convex = math.log(at), 1 / at, False
        else:
            return
        if not 1 / _STEEPEST <= abs(slope) <= _STEEPEST:
            continue
        level = value - slope * at
        for sign in (1, -1) if even else (1,):
            terms = [(position, 1.0), (node.operands[0], -sign * slope)]
            yield (terms, level, math.inf) if convex else (terms, -math.inf, level)


def _around_a_product(position: int, node: Node, ranges: Ranges, squares: dict[int, int]) -> Iterator[_Row]:
    """McCormick's rows where both factors have an end, and |a b| <= (t a^2 + b^2 / t) / 2 where a square is a node."""
    a, b = node.operands
    for i, end_of_a in enumerate(ranges.of[a]):
        for j, end_of_b in enumerate(ranges.of[b]):
            if all(end == 0 or 1 / _STEEPEST <= abs(end) <= _STEEPEST for end in (end_of_a, end_of_b)):
                terms, level = [(position, 1.0), (a, -end_of_b), (b, -end_of_a)], -end_of_a * end_of_b
                yield (terms, level, math.inf) if i == j else (terms, -math.inf, level)
    if a not in squares and b not in squares:
        return
    for ratio in _RATIOS:
        terms, level = [], 0.0
        for factor, weight in ((a, ratio / 2), (b, 1 / ratio / 2)):
            if factor in squares:
                terms.append((squares[factor], -weight))
            else:
                level += weight * raised(max(map(abs, ranges.of[factor])), 2)
        if level < _HUGE:
            yield [(position, 1.0), *terms], -math.inf, level
            yield [(position, -1.0), *terms], -math.inf, level

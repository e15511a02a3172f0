"""A linear relaxation of some expressions, with a column for each node, for ranges that intervals alone cannot find.

Intervals see one row at a time, and take x^2 - 2 x for unbounded. An LP sees all rows, and the tangents of x^2.

At any point within the ranges, the nodes' values satisfy every row below. So the LP's least and greatest value of a
column bound that node, and if the LP is infeasible there is no such point. Any row may be left out, and those with
extreme numbers are. The rows' coefficients are rounded to nearest; only the margin on each result allows for that.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bilevel_nl._backends.checked.program import CheckedProgram
from bilevel_nl._backends.outcome import Status
from bilevel_nl._core.clock import Clock
from bilevel_nl._model.algebra.sparse import Sparse
from bilevel_nl._model.mpec import Lpec

from .arithmetic import Empty, Interval, magnitude, raised
from .expressions import ExpressionNode
from .intervals import Ranges

# Any positive values are valid here, and more would only make the LP larger. Powers of two keep most rows exact.
_TANGENT_POINTS = (2.0**-5, 1.0, 2.0**2, 2.0**5, 2.0**10)  # the argument there; for exp, the value
_SQUARE_RATIOS = (2.0**-6, 0.25, 0.5, 1.0, 2.0, 4.0, 2.0**6)  # the t of `_rows_from_squares`

# These keep the LP's numbers within what its solver resolves.
_STEEPEST_ENVELOPE = 1e6  # a row is left out if it has a slope above this, or a nonzero one below its reciprocal
_LARGEST_ENVELOPE_LIMIT = 1e13  # a larger end of a range, or limit of a row from squares, is left out
_FURTHEST_INNER_END = 1e4  # a range that loses one end so has its other end brought in to this

_ENVELOPE_MARGIN = 1e-7  # relative to max(1, |bound|): what the rounding of a checked bound's multipliers may add to it
_ENVELOPE_WORK = 0.02  # the budget of one solve; small, since a bound that is not found only leaves a range wider


class _EnvelopeRow(NamedTuple):
    terms: list[tuple[int, float]]  # (node, coefficient)
    lower: float = -math.inf
    upper: float = math.inf


class _TangentLine(NamedTuple):
    """It touches a function at the point (argument, value)."""

    argument: float
    value: float
    slope: float
    is_below: bool  # as it is for a convex function; for a concave one it is above


def narrow_by_lp(ranges: Ranges, positions: list[int], clock: Clock) -> None:
    """Minimise and maximise each of these nodes over the relaxation. Every bound is checked."""
    problem = _relaxation(ranges)
    program = CheckedProgram(problem, clock, _ENVELOPE_WORK)
    for position in positions:
        unit_cost = np.zeros(len(problem.cost))
        unit_cost[position] = 1.0
        for sign in (1.0, -1.0):
            program.restate(replace(problem, cost=sign * unit_cost))
            outcome = program.solve_to_gap(np.inf, _ENVELOPE_MARGIN)
            if outcome.status is Status.INFEASIBLE:
                raise Empty
            if outcome.solved:
                least = outcome.bound - _ENVELOPE_MARGIN * max(1, abs(outcome.bound))  # of sign * node
                limits = (least, math.inf) if sign > 0 else (-math.inf, -least)
                ranges.impose(position, limits)


def _relaxation(ranges: Ranges) -> Lpec:
    nodes = ranges.nodes
    bounds = [_with_moderate_ends(low, high) for low, high in ranges.of]
    square_of = {node.operands[0]: position for position, node in enumerate(nodes) if node.is_square}
    rows: list[_EnvelopeRow] = []
    for position, node in enumerate(nodes):
        if node.kind == "sum":
            terms = [(position, -1.0), *zip(node.operands, node.weights)]
            rows.append(_EnvelopeRow(terms, -node.number, -node.number))
        elif node.kind == "product":
            rows += _mccormick_rows(position, node, bounds)
            rows += _rows_from_squares(position, node, bounds, square_of)
        elif node.kind != "variable":
            rows += _tangent_rows(position, node, bounds)

    entries = [(i, column, value) for i, row in enumerate(rows) for column, value in row.terms]
    matrix = Sparse.of((len(rows), len(nodes)), *np.array(entries).reshape(-1, 3).T)
    row_lower = np.array([row.lower for row in rows], dtype=float)
    row_upper = np.array([row.upper for row in rows], dtype=float)
    lower, upper = np.array(bounds).T
    return Lpec(np.zeros(len(nodes)), matrix, row_lower, row_upper, lower, upper)


def _with_moderate_ends(low: float, high: float) -> Interval:
    """A range that holds this one. Around rows that contradict each other, intervals drive the ends far out."""
    if high > _LARGEST_ENVELOPE_LIMIT:
        low, high = min(low, _FURTHEST_INNER_END), math.inf
    if low < -_LARGEST_ENVELOPE_LIMIT:
        low, high = -math.inf, max(high, -_FURTHEST_INNER_END)
    return low, high


def _is_moderate(slope: float) -> bool:
    return 1 / _STEEPEST_ENVELOPE <= abs(slope) <= _STEEPEST_ENVELOPE


# Functions of one argument


def _tangent_rows(position: int, node: ExpressionNode, bounds: list[Interval]) -> Iterator[_EnvelopeRow]:
    """For v = g(u) with g convex, v - g'(a) u >= g(a) - g'(a) a at any a. For a concave g it is <=.

    An even function has g(-u) = g(u), so the same row holds with -u for u.
    """
    (operand,) = node.operands
    least_argument, _ = bounds[operand]
    is_even_power = node.kind == "power" and node.number > 0 and node.number % 2 == 0
    is_even = is_even_power or node.kind == "abs"
    if node.kind in ("sin", "cos"):
        return
    if node.kind == "power" and not (is_even or least_argument >= 0):
        return  # its curvature may change at zero
    signs = (1, -1) if is_even else (1,)
    for point in _TANGENT_POINTS:
        tangent = _tangent(node, point)
        if not _is_moderate(tangent.slope):
            continue
        intercept = tangent.value - tangent.slope * tangent.argument
        for sign in signs:
            terms = [(position, 1.0), (operand, -sign * tangent.slope)]
            if tangent.is_below:
                yield _EnvelopeRow(terms, lower=intercept)
            else:
                yield _EnvelopeRow(terms, upper=intercept)


def _tangent(node: ExpressionNode, point: float) -> _TangentLine:
    """For a positive point. On u >= 0, the power u^p is concave if 0 < p < 1 and otherwise convex."""
    if node.kind == "abs":
        return _TangentLine(point, value=point, slope=1.0, is_below=True)
    if node.kind == "exp":
        return _TangentLine(math.log(point), value=point, slope=point, is_below=True)
    if node.kind == "log":
        return _TangentLine(point, value=math.log(point), slope=1 / point, is_below=False)
    p = node.number
    return _TangentLine(point, value=raised(point, p), slope=p * raised(point, p - 1), is_below=not 0 < p < 1)


# Products


def _mccormick_rows(position: int, node: ExpressionNode, bounds: list[Interval]) -> Iterator[_EnvelopeRow]:
    """For v = a b, an end A of a's range and an end B of b's: (a - A)(b - B) = v - B a - A b + A B.

    That is >= 0 if both are lower ends or both upper, and otherwise <= 0.
    """
    a, b = node.operands
    for side_of_a, end_of_a in enumerate(bounds[a]):
        for side_of_b, end_of_b in enumerate(bounds[b]):
            if not all(end == 0 or _is_moderate(end) for end in (end_of_a, end_of_b)):
                continue
            terms = [(position, 1.0), (a, -end_of_b), (b, -end_of_a)]
            limit = -end_of_a * end_of_b
            if side_of_a == side_of_b:
                yield _EnvelopeRow(terms, lower=limit)
            else:
                yield _EnvelopeRow(terms, upper=limit)


def _rows_from_squares(
    position: int, node: ExpressionNode, bounds: list[Interval], square_of: dict[int, int]
) -> Iterator[_EnvelopeRow]:
    """|a b| <= (t a^2 + b^2 / t) / 2 for any t > 0, since (t |a| - |b|)^2 >= 0.

    This needs no bound on a factor whose square is a node. The square of any other is replaced by its largest value.
    """
    a, b = node.operands
    if a not in square_of and b not in square_of:
        return
    for t in _SQUARE_RATIOS:
        squares = []
        limit = 0.0
        for factor, weight in ((a, t / 2), (b, 1 / t / 2)):
            if factor in square_of:
                squares.append((square_of[factor], -weight))
            else:
                limit += weight * raised(magnitude(bounds[factor]), 2)
        if limit < _LARGEST_ENVELOPE_LIMIT:
            yield _EnvelopeRow([(position, 1.0), *squares], upper=limit)
            yield _EnvelopeRow([(position, -1.0), *squares], upper=limit)

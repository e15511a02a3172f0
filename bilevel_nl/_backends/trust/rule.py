"""The one rule for taking the word of SCIP's or HiGHS's tree, whose nodes cannot be checked.

Both take a number below their tolerance for zero, and 1e20 for infinity. SCIP also keeps the argument of a logarithm
or a negative power 1e-9 away from zero. So their word counts only if, at every point that the claim is about:

1. the coefficients of each row, and of the objective, lie within `SPREAD` of each other;
2. no finite limit, and no nonlinear subexpression or its argument, is above `LARGEST`;
3. no argument is within `NEAREST` of a pole, or on both sides of one;
4. no margin between costs, and no angle between rows on a wide variable, is below the tolerance;
5. in a nonlinear one, the objective is not what is left when much larger terms cancel.

A variable that appears only linearly needs no bound.
Each test returns why it fails, or None.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bilevel_nl._backends.checked.program import CheckedProgram
from bilevel_nl._core.clock import Clock
from bilevel_nl._model.algebra.lattice import common_step
from bilevel_nl._model.algebra.sparse import Mask, Sparse, Vector, largest
from bilevel_nl._model.mpec import Lpec

from .expressions import Node
from .intervals import Ranges, raised

SPREAD = 2e6  # a tolerance of 1e-9 then lets no more than a thousandth of the smallest term leak through
LARGEST = 1e12  # SCIP begins to round sums off at 1e15
NEAREST = 1e-8
_ZERO = 1e-9  # SCIP drops a smaller coefficient
_SMALL = 10.0
_CANCELLED = 1e5
_SAME = 1e-13  # relative: numbers this near differ only by rounding
_LEAST_MARGIN = 1e-3  # between scaled costs: far above the tolerance on reduced costs, whatever the rows divide it by
_FINEST = 1e10  # the largest cost over that margin, beyond which no scaling gives room for both
_WIDE = 1e4
_STEEP = 1e4  # the largest scaled cost, where a variable is wide
_MANY_TERMS = 30  # among more, some two are near each other by chance


class NumericalRisk(NamedTuple):
    reason: str
    columns: tuple[int, ...] = ()  # the variables whose bounds would cure it
    term: int = -1  # the node that is out of range


_NARROW_ANGLE = NumericalRisk("two rows, or two terms of one, differ by under a millionth")


def risk_in_rows(matrix: Sparse) -> NumericalRisk | None:
    matrix = matrix.canonical()
    if np.any(np.abs(matrix.value) * SPREAD < matrix.row_norms()[matrix.row]):
        return NumericalRisk("the coefficients of a row or an objective span more than a million")
    return None


def risk_in_limits(limits: Vector) -> NumericalRisk | None:
    if np.any(np.isfinite(limits) & (np.abs(limits) > LARGEST)):
        return NumericalRisk(f"a limit is above {LARGEST:g} after scaling")
    return None


def resolution(costs: Vector) -> float:
    """The smallest reduced cost that these are likely to give: a cost, a difference of two, or their common step."""
    sizes = np.unique(np.abs(costs[costs != 0]))
    gaps = np.diff(sizes)
    return float(np.r_[sizes[:1], gaps[gaps > _SAME * sizes[1:]], common_step(sizes) or np.inf].min())


def wide_columns(program: Lpec) -> Mask:
    """Those that can move so far that a margin below the tolerance may add up to much."""
    if np.all(program.upper - program.lower <= _WIDE):
        return np.zeros(len(program.cost), dtype=bool)
    lower, upper = program.implied_bounds()
    return upper - lower > _WIDE


def objective_factor(costs: Vector, wide: bool = False) -> float:
    """A power of two that brings the smallest cost near one, or further if a margin between costs needs that.

    With `wide` variables it leaves the tolerance on reduced costs near the rounding of the largest.
    """
    if not costs.any():
        return 1.0
    sizes = np.abs(costs[costs != 0])
    factor = max(1 / sizes.min(), _LEAST_MARGIN / resolution(costs), _STEEP / sizes.max() if wide else 0)
    return 2.0 ** math.ceil(math.log2(min(factor, SPREAD / sizes.max())))


def risk_in_costs(costs: Vector) -> NumericalRisk | None:
    if costs.any() and largest(costs) > _FINEST * resolution(costs):
        return NumericalRisk("the costs differ only beyond their tenth digit")
    return risk_in_rows(Sparse.from_dense(costs[None]))


def risk_in_angles(matrix: Sparse, wide: Mask) -> NumericalRisk | None:
    """Two rows that are parallel to the library may meet a billion steps away. Their difference is a coefficient."""
    matrix = matrix.take_rows(np.unique(matrix.row[wide[matrix.column]]))
    by_row = matrix.T.canonical()
    starts = by_row.column_starts()
    lengths, leading = np.diff(starts), by_row.value[starts[by_row.column]]

    # Sorted by a random projection, rows with nearly the same direction are neighbours.
    directions = replace(by_row, value=by_row.value / leading).T
    marks = np.array([directions @ weights for weights in np.random.default_rng(0).uniform(1, 2, (3, len(wide)))])
    marks = marks[:, np.argsort(marks[0])]
    between_rows = (np.abs(np.diff(marks)) / np.maximum(np.abs(marks[:, 1:]), 1)).max(axis=0)

    order = np.lexsort((np.abs(by_row.value), by_row.column))
    sizes, row = np.abs(by_row.value[order]), by_row.column[order]
    within_rows = np.where(np.diff(row) == 0, np.diff(sizes) / sizes[1:], 1)
    by_chance = np.maximum(lengths[row[1:]] / _MANY_TERMS, 1) ** 2
    apart, leeway = np.r_[between_rows, within_rows], np.r_[np.ones(len(between_rows)), by_chance]
    if np.any((apart > _SAME) & (apart * leeway * SPREAD < 1)):
        return _NARROW_ANGLE
    return None


def risk_in_added_row(program: Lpec, row: Vector, wide: Mask, clock: Clock) -> NumericalRisk | None:
    """Whether a row is nearly, but not quite, a sum of the program's own, which a tiny reduced cost shows."""
    if not wide.any():
        return None
    if (risk := risk_in_angles(Sparse.stack([program.matrix, Sparse.from_dense(row[None])]), wide)) is not None:
        return risk
    checked = CheckedProgram(replace(program, cost=row), clock)
    if not (found := checked.exact()).solved:
        return None
    reduced, terms = checked.evidence.reduced_costs(found.point, found.multipliers.rows)
    return (
        _NARROW_ANGLE if np.any(wide & (np.abs(reduced) > _SAME * terms) & (np.abs(reduced) * SPREAD < terms)) else None
    )


def risk_in_linear(program: Lpec, wide: Mask) -> NumericalRisk | None:
    """Of a program whose rows are scaled so that their largest coefficient is at least near one."""
    limits = np.r_[program.lower, program.upper, program.row_lower, program.row_upper]
    risk = risk_in_rows(program.matrix) or risk_in_costs(program.cost) or risk_in_limits(limits)
    return risk or (risk_in_angles(program.matrix, wide) if wide.any() else None)


def risk_in_sums(ranges: Ranges, positions: Iterable[int]) -> NumericalRisk | None:
    """A sum inside a term cannot be scaled, so each is judged beside a coefficient of one.

    A faint term is harmless while its operand is small, since it then hides no more than the tolerance itself.
    """
    for node in (ranges.nodes[position] for position in positions):
        for k, weight in zip(node.operands, map(abs, node.weights)):
            size = max(map(abs, ranges.of[k]))
            if weight > SPREAD or (weight * SPREAD < 1 and size > _SMALL and weight * size > _ZERO):
                return NumericalRisk(f"it has the coefficient {weight:.1e} after scaling")
        if abs(node.number) > LARGEST:
            return NumericalRisk(f"it has the constant {node.number:.1e} after scaling")
    return None


def risk_in_factors(nodes: Sequence[Node]) -> NumericalRisk | None:
    """SCIP multiplies a product out, and a constant in one factor is then a coefficient of the other."""
    for node in nodes:
        if node.kind == "product" or (node.kind == "power" and node.number == 2):
            constant = max(abs(nodes[k].number) * (nodes[k].kind == "sum") for k in node.operands)
            if constant > SPREAD:
                return NumericalRisk(f"a factor has the constant {constant:.1e} after scaling")
    return None


def risk_in_margins(ranges: Ranges, roots: Sequence[int]) -> NumericalRisk | None:
    """The rule on angles, for the sums at the top of a nonlinear problem's rows and objective."""
    wide = np.array([high - low > _WIDE for low, high in ranges.of])
    sums = [ranges.nodes[root] for root in roots]
    entries = [(row, k, weight) for row, node in enumerate(sums) for k, weight in zip(node.operands, node.weights)]
    if not any(wide[k] for _, k, _ in entries):
        return None
    return risk_in_angles(Sparse.of((len(sums), len(wide)), *np.array(entries).T), wide)


def risk_in_cancelling(seen: float, size: float) -> NumericalRisk | None:
    """SCIP sees the objective without its constant, and errs in proportion to what it has `seen`, or to one."""
    if max(1, abs(seen)) > _CANCELLED * size:
        return NumericalRisk("the objective is the small difference of large terms")
    return None


def risk_in_ranges(ranges: Ranges) -> NumericalRisk | None:
    nodes, sizes = ranges.nodes, list[float]()
    for position, node in enumerate(nodes):
        sizes.append(_size(node, ranges.of[position], sizes))
        if node.kind in ("variable", "sum", "abs"):  # a kink is linear on each side
            continue
        if _has_pole(node) and _nears_zero(ranges, node.operands[0], in_parts=node.kind == "power"):
            reason = f"the argument of {_words(node)} may be within {NEAREST:g} of zero"
            return NumericalRisk(reason, _columns(nodes, position), position)
        if large := [k for k in (*node.operands, position) if sizes[k] > LARGEST]:
            reason = f"{_words(node)} or its argument may exceed {LARGEST:g}"
            return NumericalRisk(reason, _columns(nodes, large[0]), position)
    return None


def risk_in_poles_between(ranges: Ranges) -> NumericalRisk | None:
    """SCIP's bounds on a negative power can be wrong if its argument takes both signs, though never near zero."""
    for position, node in enumerate(ranges.nodes):
        if node.kind == "power" and node.number < 0:
            low, high = ranges.of[node.operands[0]]
            if low < 0 < high:
                return NumericalRisk("the argument of a quotient may change its sign", _columns(ranges.nodes, position))
    return None


def _size(node: Node, own: tuple[float, float], sizes: list[float]) -> float:
    """SCIP multiplies products of sums out, so what counts is the size of their terms before any cancel."""
    if node.kind == "sum":
        return abs(node.number) + sum(abs(weight) * sizes[k] for k, weight in zip(node.operands, node.weights))
    if node.kind == "product":
        first, second = (sizes[k] for k in node.operands)
        return first * second if first and second else 0.0
    if node.kind == "power" and node.number == 2:
        return raised(sizes[node.operands[0]], 2)
    return max(-own[0], own[1])


def _has_pole(node: Node) -> bool:
    return node.kind == "log" or (node.kind == "power" and node.number < 0)


def _nears_zero(ranges: Ranges, position: int, in_parts: bool) -> bool:
    """With `in_parts`, also whether a factor does, since SCIP raises each factor to the power alone."""
    waiting = [position]
    while waiting:
        node, (low, high) = ranges.nodes[waiting[-1]], ranges.of[waiting.pop()]
        if low < NEAREST and high > -NEAREST:
            return True
        if in_parts and node.kind in ("product", "power"):
            waiting += node.operands
    return False


def _words(node: Node) -> str:
    if node.kind == "power" and node.number < 0:
        return "a quotient"
    return f"a {node.kind}" if node.kind in ("product", "power") else node.kind


def _columns(nodes: Sequence[Node], root: int) -> tuple[int, ...]:
    seen, waiting = {root}, [root]
    while waiting:
        fresh = set(nodes[waiting.pop()].operands) - seen
        seen |= fresh
        waiting += fresh
    return tuple(sorted(k for k in seen if nodes[k].kind == "variable"))

"""The one rule for taking the word of SCIP's or HiGHS's tree, whose nodes cannot be checked.

Both take a number below their tolerance for zero, and 1e20 for infinity. SCIP also keeps the argument of a logarithm
or a negative power 1e-9 away from zero. So their word counts only if, at every point that the claim is about:

1. the coefficients of each row, and of the objective, lie within `TRUSTED_SPREAD` of each other;
2. no finite limit, and no nonlinear subexpression or its argument, is above `TRUSTED_SIZE`;
3. no argument is within `_POLE_CLEARANCE` of a pole, or on both sides of one;
4. no margin between costs, and no angle between rows on a wide variable, is below the tolerance;
5. a nonlinear objective is not what is left when much larger terms cancel.

A variable that appears only linearly needs no bound. These are margins against the known ways in which the libraries
err, and no proof that a tree is right. Each test returns why it fails, or None.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bilevel_nl._backends.checked.program import CheckedProgram
from bilevel_nl._core.clock import Clock
from bilevel_nl._model.algebra.sparse import Mask, Sparse, Vector, largest
from bilevel_nl._model.mpec import Lpec

from .angles import has_narrow_angle
from .arithmetic import Interval, magnitude, raised
from .costs import resolution
from .expressions import ExpressionNode
from .intervals import Ranges
from .thresholds import EQUAL_BUT_FOR_ROUNDING, TRUSTED_SIZE, TRUSTED_SPREAD, WIDE_RANGE

_POLE_CLEARANCE = 1e-8  # ten times the distance that SCIP keeps from a pole
_FINEST_COST_MARGIN = 1e10  # the largest cost over the least margin; beyond this no scaling gives room for both
_MOST_CANCELLATION = 1e5  # the objective that SCIP sees over the true one; its errors grow by that factor

# A term with a faint coefficient is harmless in two cases.
_SMALL_OPERAND = 10.0  # its operand is at most this, so that the term hides little more than the tolerance itself
_NEGLIGIBLE_TERM = 1e-9  # the whole term is at most this, which SCIP takes for zero


class NumericalRisk(NamedTuple):
    reason: str
    columns: tuple[int, ...] = ()  # the variables whose bounds would cure it
    term: int = -1  # the node that is out of range; only `risk_in_ranges` names one, and -1 stands for none


_NARROW_ANGLE = NumericalRisk("two rows, or two terms of one, differ by under a millionth")


# Linear programs


def risk_in_linear(program: Lpec, wide: Mask) -> NumericalRisk | None:
    """Points 1, 2 and 4, for a program whose rows are scaled so that their largest coefficient is at least near one."""
    limits = np.r_[program.lower, program.upper, program.row_lower, program.row_upper]
    risk = risk_in_rows(program.matrix) or risk_in_costs(program.cost) or risk_in_limits(limits)
    if risk is None and wide.any():
        return risk_in_angles(program.matrix, wide)
    return risk


def risk_in_rows(matrix: Sparse) -> NumericalRisk | None:
    matrix = matrix.canonical()
    largest_in_row = matrix.row_norms()[matrix.row]
    if np.any(np.abs(matrix.value) * TRUSTED_SPREAD < largest_in_row):
        return NumericalRisk("the coefficients of a row or an objective span more than a million")
    return None


def risk_in_costs(costs: Vector) -> NumericalRisk | None:
    if costs.any() and largest(costs) > _FINEST_COST_MARGIN * resolution(costs):
        return NumericalRisk("the costs differ only beyond their tenth digit")
    return risk_in_rows(Sparse.from_dense(costs[None]))


def risk_in_limits(limits: Vector) -> NumericalRisk | None:
    if np.any(np.isfinite(limits) & (np.abs(limits) > TRUSTED_SIZE)):
        return NumericalRisk(f"a limit is above {TRUSTED_SIZE:g} after scaling")
    return None


def risk_in_angles(matrix: Sparse, wide: Mask) -> NumericalRisk | None:
    return _NARROW_ANGLE if has_narrow_angle(matrix, wide) else None


def risk_in_added_row(program: Lpec, row: Vector, wide: Mask, clock: Clock) -> NumericalRisk | None:
    """Point 4, for a row that is nearly, but not quite, a combination of the program's own.

    With that row as the cost, a reduced cost is what is left of its coefficient after one such combination.
    """
    if not wide.any():
        return None
    if has_narrow_angle(Sparse.stack([program.matrix, Sparse.from_dense(row[None])]), wide):
        return _NARROW_ANGLE
    checked = CheckedProgram(replace(program, cost=row), clock)
    outcome = checked.solve_exactly()
    if not outcome.solved:
        return None
    reduced_costs, terms = checked.evidence.reduced_costs(outcome.point, outcome.multipliers.rows)
    is_real = np.abs(reduced_costs) > EQUAL_BUT_FOR_ROUNDING * terms
    is_too_small = np.abs(reduced_costs) * TRUSTED_SPREAD < terms
    return _NARROW_ANGLE if np.any(wide & is_real & is_too_small) else None


# The constants of nonlinear programs


def risk_in_sums(ranges: Ranges, positions: Iterable[int]) -> NumericalRisk | None:
    """Points 1 and 2. A sum inside a term cannot be scaled, so each coefficient is judged beside one."""
    for position in positions:
        node = ranges.nodes[position]
        for operand, weight in zip(node.operands, map(abs, node.weights)):
            size = magnitude(ranges.of[operand])
            is_faint = weight * TRUSTED_SPREAD < 1
            matters = size > _SMALL_OPERAND and weight * size > _NEGLIGIBLE_TERM
            if weight > TRUSTED_SPREAD or (is_faint and matters):
                return NumericalRisk(f"it has the coefficient {weight:.1e} after scaling")
        if abs(node.number) > TRUSTED_SIZE:
            return NumericalRisk(f"it has the constant {node.number:.1e} after scaling")
    return None


def risk_in_factors(nodes: Sequence[ExpressionNode]) -> NumericalRisk | None:
    """Point 1. SCIP multiplies a product out, and a constant in one factor is then a coefficient of the other."""
    for node in nodes:
        if node.kind == "product" or node.is_square:
            factors = [nodes[k] for k in node.operands]
            constant = max((abs(factor.number) for factor in factors if factor.kind == "sum"), default=0.0)
            if constant > TRUSTED_SPREAD:
                return NumericalRisk(f"a factor has the constant {constant:.1e} after scaling")
    return None


def risk_in_margins(ranges: Ranges, roots: Sequence[int]) -> NumericalRisk | None:
    """Point 4, for the sums at the top of a nonlinear problem's rows and objective. Each node counts as a variable."""
    wide = np.array([high - low > WIDE_RANGE for low, high in ranges.of])
    sums = [ranges.nodes[root] for root in roots]
    entries = [(row, k, weight) for row, node in enumerate(sums) for k, weight in zip(node.operands, node.weights)]
    if not any(wide[k] for _, k, _ in entries):
        return None
    matrix = Sparse.of((len(sums), len(wide)), *np.array(entries).T)
    return risk_in_angles(matrix, wide)


def risk_in_cancelling(without_constant: float, size: float) -> NumericalRisk | None:
    """Point 5. SCIP sees the objective without its constant, and errs in proportion to that value, or to one."""
    if max(1, abs(without_constant)) > _MOST_CANCELLATION * size:
        return NumericalRisk("the objective is the small difference of large terms")
    return None


# The ranges of nonlinear terms


def risk_in_ranges(ranges: Ranges) -> NumericalRisk | None:
    """Points 2 and 3, for the first term that breaks one."""
    nodes = ranges.nodes
    sizes: list[float] = []
    for position, node in enumerate(nodes):
        sizes.append(_expanded_size(node, ranges.of[position], sizes))
        if node.kind in ("variable", "sum", "abs"):  # a kink is linear on each side
            continue
        if _nears_pole(node, ranges):
            reason = f"the argument of {_in_words(node)} may be within {_POLE_CLEARANCE:g} of zero"
            return NumericalRisk(reason, _variables_in(nodes, position), position)
        for part in (*node.operands, position):
            if sizes[part] > TRUSTED_SIZE:
                reason = f"{_in_words(node)} or its argument may exceed {TRUSTED_SIZE:g}"
                return NumericalRisk(reason, _variables_in(nodes, part), position)
    return None


def risk_in_poles_between(ranges: Ranges) -> NumericalRisk | None:
    """Point 3. SCIP's bounds on a negative power can be wrong if its argument takes both signs, though never near 0."""
    for position, node in enumerate(ranges.nodes):
        if node.is_negative_power:
            low, high = ranges.of[node.operands[0]]
            if low < 0 < high:
                reason = "the argument of a quotient may change its sign"
                return NumericalRisk(reason, _variables_in(ranges.nodes, position))
    return None


def _expanded_size(node: ExpressionNode, interval: Interval, sizes: list[float]) -> float:
    """SCIP multiplies products of sums out, so what counts is the size of their terms before any cancel.

    `interval` is the node's range, and `sizes` has this result for each earlier node.
    """
    if node.kind == "sum":
        return abs(node.number) + sum(abs(weight) * sizes[k] for k, weight in zip(node.operands, node.weights))
    if node.kind == "product":
        first, second = (sizes[k] for k in node.operands)
        return first * second if first and second else 0.0  # also where the other is infinite
    if node.is_square:
        return raised(sizes[node.operands[0]], 2)
    low, high = interval
    return max(-low, high)


def _nears_pole(node: ExpressionNode, ranges: Ranges) -> bool:
    """Whether the argument of a logarithm or a negative power may be near zero.

    For a power each factor of the argument counts too, since SCIP raises each factor to the power alone.
    """
    if node.kind != "log" and not node.is_negative_power:
        return False
    waiting = list(node.operands)
    while waiting:
        position = waiting.pop()
        low, high = ranges.of[position]
        if low < _POLE_CLEARANCE and high > -_POLE_CLEARANCE:
            return True
        argument = ranges.nodes[position]
        if node.kind == "power" and argument.kind in ("product", "power"):
            waiting += argument.operands
    return False


def _in_words(node: ExpressionNode) -> str:
    if node.is_negative_power:
        return "a quotient"
    if node.kind in ("product", "power"):
        return f"a {node.kind}"
    return node.kind


def _variables_in(nodes: Sequence[ExpressionNode], root: int) -> tuple[int, ...]:
    seen = {root}
    waiting = [root]
    while waiting:
        unseen = set(nodes[waiting.pop()].operands) - seen
        seen |= unseen
        waiting += unseen
    return tuple(sorted(k for k in seen if nodes[k].kind == "variable"))

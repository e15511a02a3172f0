"""Bounds within which a problem lies in the range that SCIP treats exactly, and which lose none of its points.

Intervals come first, and then LPs. If a term is still out of range, the points are split into cases, which must all
be empty or in range. Each step keeps every point that satisfies the limits. The budgets only decide whether a risk
remains, and never whether the ranges are valid.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence

from bilevel_nl._core.clock import Clock

from .arithmetic import Empty, Interval, hull, magnitude
from .envelope import narrow_by_lp
from .expressions import Expressions
from .intervals import Pair, Ranges
from .rule import NumericalRisk, risk_in_poles_between, risk_in_ranges, risk_in_sums

NodeLimits = tuple[int, Interval]  # a node, and the interval in which it must lie

# Budgets. Narrowing comes before every solve by SCIP, so it must cost little beside one.
_MOST_CASE_SPLITS = 40
_DEEPEST_CASE = 8  # a term that so many splits in a row leave out of range is taken to be truly so
_MOST_NODES_FOR_LPS = 2000  # with more expression nodes, only intervals are tried
_MOST_LP_TARGETS = 6  # the nodes that are minimised and maximised for one term: its operands, then its variables
_PROPAGATION_WORK = 5e-6  # for each node and round

_MODEST_FACTOR = 1e3  # a factor's range is split here, since the part beyond is often empty

# A derived bound should not be one that SCIP's tolerances have to deal with.
_DERIVED_BOUND_ROOM = 1e-3  # relative to the bound, or absolute where that is near zero
_DERIVED_BOUND_ZERO = 1e-8  # below this, relative room would be lost in the tolerance
_LARGEST_DERIVED_BOUND = 1e9  # a larger one would only put large numbers into SCIP's LP


def narrowed(
    expressions: Expressions, limits: Sequence[NodeLimits], pairs: Sequence[Pair], clock: Clock
) -> tuple[Ranges, NumericalRisk | None]:
    """Ranges that hold at every point which satisfies the limits and pairs, and any risk that remains within them.

    Every such point lies in one of the cases, so it lies in their hull, and no term is out of range at it. The hull may
    join two sides of a pole, which is tested last. Raises `Empty` if it finds that there is no such point.
    """
    ranges = Ranges(expressions, pairs)
    if risk_in_ranges(ranges) is None and risk_in_sums(ranges, range(len(ranges.nodes))) is None:
        return ranges, None
    for position, interval in limits:
        ranges.impose(position, interval)
    risk = _risk_after_narrowing(ranges, clock)
    if risk is None:
        return ranges, None
    cases = _cases_in_range(ranges, risk, pairs, clock)
    if cases is None:
        return ranges, risk
    if not cases:
        raise Empty
    ranges.of = [hull(list(of_node)) for of_node in zip(*(case.of for case in cases))]
    return ranges, risk_in_poles_between(ranges)


def _risk_after_narrowing(ranges: Ranges, clock: Clock) -> NumericalRisk | None:
    """Narrow the ranges in place, by intervals, and by LPs once for each term that is out of range."""
    tried: set[int] = set()
    while True:
        rounds = ranges.narrow()
        clock.work += _PROPAGATION_WORK * len(ranges.nodes) * rounds
        clock.check()
        risk = risk_in_ranges(ranges)
        if risk is None:
            return None
        if risk.term in tried or len(ranges.nodes) > _MOST_NODES_FOR_LPS:
            return risk
        tried.add(risk.term)
        targets = list(dict.fromkeys([*ranges.nodes[risk.term].operands, *risk.columns]))  # in order, each once
        narrow_by_lp(ranges, targets[:_MOST_LP_TARGETS], clock)


def _cases_in_range(ranges: Ranges, risk: NumericalRisk, pairs: Sequence[Pair], clock: Clock) -> list[Ranges] | None:
    """Cases that together hold every point, and each have no risk. None if a depth-first search finds no such list."""
    if len(ranges.nodes) > _MOST_NODES_FOR_LPS:
        return None
    waiting = [(ranges, risk, 0)]
    in_range = []
    for _ in range(_MOST_CASE_SPLITS):
        case, risk, depth = waiting.pop()
        if depth == _DEEPEST_CASE:
            return None
        halves = _disjunction(case, risk, pairs)
        if not halves:
            return None
        for position, interval in halves:
            with contextlib.suppress(Empty):
                half = case.copy()
                half.impose(position, interval)
                remaining_risk = _risk_after_narrowing(half, clock)
                if remaining_risk is None:
                    in_range.append(half)
                else:
                    waiting.append((half, remaining_risk, depth + 1))
        if not waiting:
            return in_range
    return None


def _disjunction(ranges: Ranges, risk: NumericalRisk, pairs: Sequence[Pair]) -> list[NodeLimits]:
    """Two limits, of which every point satisfies one; or none, if there is nothing to split.

    They are a pair's two sides at zero, or u <= t and u >= t. The order is a heuristic: first a pair that has an
    unbounded variable of the term at risk, then that term's operands, and then any pair.
    """
    undecided = [pair for pair in pairs if not _is_decided(pair, ranges)]
    for pair in undecided:
        for column, _, _ in pair:
            if column in risk.columns and math.isinf(magnitude(ranges.of[column])):
                return _sides_at_zero(pair)
    for split in (0.0, _MODEST_FACTOR, -_MODEST_FACTOR):
        for position in ranges.nodes[risk.term].operands:
            low, high = ranges.of[position]
            if low < split < high:
                return [(position, (-math.inf, split)), (position, (split, math.inf))]
    return _sides_at_zero(undecided[0]) if undecided else []


def _sides_at_zero(pair: Pair) -> list[NodeLimits]:
    return [(column, (bound, bound)) for column, _, bound in pair]


def _is_decided(pair: Pair, ranges: Ranges) -> bool:
    return any(ranges.of[column] == at_zero for column, at_zero in _sides_at_zero(pair))


def loosened(stated: Interval, derived: Interval) -> Interval:
    """The stated bounds, or the derived ones with room to spare where those are tighter and of a moderate size.

    The result holds every value that lies in both.
    """
    low, high = derived
    low = -_DERIVED_BOUND_ROOM if abs(low) < _DERIVED_BOUND_ZERO else low - _DERIVED_BOUND_ROOM * abs(low)
    high = _DERIVED_BOUND_ROOM if abs(high) < _DERIVED_BOUND_ZERO else high + _DERIVED_BOUND_ROOM * abs(high)
    lower, upper = stated
    if abs(low) < _LARGEST_DERIVED_BOUND:
        lower = max(lower, low)
    if abs(high) < _LARGEST_DERIVED_BOUND:
        upper = min(upper, high)
    return lower, upper

"""Bounds within which a problem lies in the range that SCIP treats exactly, and which lose none of its points.

Intervals come first, and then LPs. What stays in doubt is split into cases, which must all be empty or in range.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence

from bilevel_nl._core.clock import Clock

from .envelope import narrow_by_lp
from .expressions import Expressions
from .intervals import Empty, Interval, Ranges, Side, hull
from .rule import NumericalRisk, risk_in_poles_between, risk_in_ranges, risk_in_sums

Pair = tuple[Side, Side]

_LOOSENED = 1e-3  # relative: a derived bound should not be one that SCIP's tolerances have to deal with
_MOST_CASES = 40
_DEEPEST = 8
_MOST_NODES = 2000  # with more, only intervals are tried
_MOST_TARGETS = 6  # of the LPs, for one term
_MODEST = 1e3  # a factor's range is split here, since the part beyond is often empty
_WORK_PER_NODE = 5e-6  # and round


def narrowed(
    expressions: Expressions, limits: Sequence[tuple[int, Interval]], pairs: Sequence[Pair], clock: Clock
) -> tuple[Ranges, NumericalRisk | None]:
    """The ranges, and any doubt that remains. Raises `Empty` if no point satisfies the limits."""
    ranges = Ranges(expressions, pairs)
    if risk_in_ranges(ranges) is None and risk_in_sums(ranges, range(len(ranges.nodes))) is None:
        return ranges, None
    for position, interval in limits:
        ranges.impose(position, interval)
    risk = _risk_after_narrowing(ranges, clock)
    if risk is None or (cases := _cases_in_range(ranges, risk, pairs, clock)) is None:
        return ranges, risk
    if not cases:
        raise Empty
    ranges.of = [hull(list(ends)) for ends in zip(*(case.of for case in cases))]
    return ranges, risk_in_poles_between(ranges)


def _risk_after_narrowing(ranges: Ranges, clock: Clock) -> NumericalRisk | None:
    tried: set[int] = set()
    while True:
        clock.work += _WORK_PER_NODE * len(ranges.nodes) * ranges.narrow()
        clock.check()
        risk = risk_in_ranges(ranges)
        if risk is None or risk.term in tried or len(ranges.nodes) > _MOST_NODES:
            return risk
        tried.add(risk.term)
        targets = dict.fromkeys([*ranges.nodes[risk.term].operands, *risk.columns])
        narrow_by_lp(ranges, list(targets)[:_MOST_TARGETS], clock)


def _cases_in_range(ranges: Ranges, risk: NumericalRisk, pairs: Sequence[Pair], clock: Clock) -> list[Ranges] | None:
    """Those that are not empty; None if one stays in doubt."""
    waiting, settled = [(ranges, risk, 0)], []
    for _ in range(_MOST_CASES if len(ranges.nodes) <= _MOST_NODES else 0):
        case, risk, depth = waiting.pop()
        if depth == _DEEPEST or not (halves := _halves(case, risk, pairs)):
            return None
        for position, interval in halves:
            with contextlib.suppress(Empty):
                half = case.copy()
                half.impose(position, interval)
                if (left := _risk_after_narrowing(half, clock)) is None:
                    settled.append(half)
                else:
                    waiting.append((half, left, depth + 1))
        if not waiting:
            return settled
    return None


def _halves(ranges: Ranges, risk: NumericalRisk, pairs: Sequence[Pair]) -> list[tuple[int, Interval]]:
    """Two limits, of which every point satisfies one: by the term's own pairs, then its factors, then any pair."""
    undecided = [pair for pair in pairs if not any(ranges.of[j] == (at, at) for j, _, at in pair)]
    for pair in undecided:
        if any(j in risk.columns and math.isinf(max(map(abs, ranges.of[j]))) for j, _, _ in pair):
            return [(j, (at, at)) for j, _, at in pair]
    for at in (0.0, _MODEST, -_MODEST):
        for position in ranges.nodes[risk.term].operands:
            if ranges.of[position][0] < at < ranges.of[position][1]:
                return [(position, (-math.inf, at)), (position, (at, math.inf))]
    return [(j, (at, at)) for pair in undecided[:1] for j, _, at in pair]


def loosened(own: Interval, derived: Interval) -> Interval:
    """The stated bounds, or the derived ones with room to spare where those are tighter and of a moderate size."""
    low, high = derived
    low = -_LOOSENED if abs(low) < 1e-8 else low - _LOOSENED * abs(low)
    high = _LOOSENED if abs(high) < 1e-8 else high + _LOOSENED * abs(high)
    return max(own[0], low) if abs(low) < 1e9 else own[0], min(own[1], high) if abs(high) < 1e9 else own[1]

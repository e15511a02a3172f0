"""Bounds within which a problem lies in the range that SCIP treats exactly, and which lose none of its points."""

from __future__ import annotations

from collections.abc import Sequence

from .expressions import Expressions
from .intervals import Interval, Ranges, Side
from .trust import Doubt, doubt_of_ranges

_LOOSENED = 1e-3  # relative: a derived bound should not be one that SCIP's tolerances have to deal with


def narrowed(
    expressions: Expressions, limits: Sequence[tuple[int, Interval]], pairs: Sequence[tuple[Side, Side]]
) -> tuple[list[Interval], Doubt | None]:
    """Each variable's bounds, and any doubt that remains. Raises `Empty` if no point satisfies the limits."""
    stated = list(zip(expressions.lower, expressions.upper))
    ranges = Ranges(expressions, pairs)
    if doubt_of_ranges(ranges) is None:
        return stated, None
    for position, interval in limits:
        ranges.impose(position, interval)
    ranges.narrow()
    if (doubt := doubt_of_ranges(ranges)) is not None:
        return stated, doubt
    return [_loosened(own, derived) for own, derived in zip(stated, ranges.of)], None


def _loosened(own: Interval, derived: Interval) -> Interval:
    low, high = derived
    low, high = low - _LOOSENED * abs(low), high + _LOOSENED * abs(high)
    if abs(low) < 1e-8:
        low = -_LOOSENED
    if abs(high) < 1e-8:
        high = _LOOSENED
    return max(own[0], low if abs(low) < 1e9 else own[0]), min(own[1], high if abs(high) < 1e9 else own[1])

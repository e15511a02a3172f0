"""Interval arithmetic: for each operator, an interval that holds its value at all arguments where it is defined.

An interval is (low, high), and either end may be infinite. Ends are rounded to the nearest number, so a result is safe
only after `widened`. An end that has overflowed inwards, as a lower end of +inf, is mended by `Ranges.impose`.
"""

from __future__ import annotations

import math

Interval = tuple[float, float]
Branch = tuple[float, float]  # a sign that the base of a power may have, and the sign of the power there

INF = math.inf
WHOLE_LINE = (-INF, INF)

# Relative. It is 900 times the rounding of one operation. That covers a root whose exponent 1 / p is rounded, and the
# worst case of a sum of 900 terms. For a longer sum it is only a margin.
OUTWARD_ROUNDING = 1e-13
_UNDERFLOW_BELOW = 1e-290  # safely above 2e-308, where doubles begin to lose digits
_EXP_OVERFLOWS_AT = 709  # the logarithm of the largest double is 709.8


class Empty(Exception):
    """No point satisfies the limits."""


def widened(a: Interval) -> Interval:
    """With each end moved outwards by more than its rounding."""
    low, high = a
    if math.isfinite(low):
        low = low - OUTWARD_ROUNDING * abs(low)
    if math.isfinite(high):
        high = high + OUTWARD_ROUNDING * abs(high)
    return low, high


def hull(parts: list[Interval]) -> Interval:
    """The least interval that holds them all. A part whose ends cross is empty."""
    parts = [(low, high) for low, high in parts if low <= high]
    if not parts:
        raise Empty
    return min(low for low, _ in parts), max(high for _, high in parts)


def signed(a: Interval, sign: float) -> Interval:
    """sign * a, for a sign of 1 or -1."""
    if sign > 0:
        return a
    low, high = a
    return -high, -low


def magnitude(a: Interval) -> float:
    """The largest absolute value in it."""
    low, high = a
    return max(abs(low), abs(high))


def _enclosing(value: float) -> list[float]:
    """Ends that enclose a number which is not zero, though its computed `value` may have underflowed to that."""
    if abs(value) > _UNDERFLOW_BELOW:
        return [value]
    return [0.0, math.copysign(_UNDERFLOW_BELOW, value)]


# Sums


def sum_of_ends(ends: list[float], unknown: float) -> float:
    """Their sum, or `unknown` where infinities of both signs meet."""
    total = sum(ends)
    return unknown if math.isnan(total) else total


def sums_without_each(ends: list[float], unknown: float) -> list[float]:
    """For each entry, the sum of the others. Taking it from the total would lose their digits."""
    of_first = [0.0]  # entry k is the sum of the first k
    of_last = [0.0]
    for first, last in zip(ends, reversed(ends)):
        of_first.append(of_first[-1] + first)
        of_last.append(of_last[-1] + last)
    others = len(ends) - 1
    return [sum_of_ends([of_first[k], of_last[others - k]], unknown) for k in range(len(ends))]


# Products


def product(a: Interval, b: Interval) -> Interval:
    """A bilinear function is extreme at the corners. Zero times an infinite end is zero, as all values are finite."""
    corners: list[float] = []
    for p in a:
        for q in b:
            if p and q:
                corners += _enclosing(p * q)
            else:
                corners.append(0.0)
    return min(corners), max(corners)


def factor_given(result: Interval, other: Interval) -> Interval:
    """What u may be, if u v lies in `result` and v in `other`.

    If both may be zero, u may be anything. Otherwise v is not zero, and u = (u v) v^-1.
    """
    if _holds_zero(result) and _holds_zero(other):
        return WHOLE_LINE
    return product(result, power(other, -1))


def _holds_zero(a: Interval) -> bool:
    low, high = a
    return low <= 0 <= high


# Powers


def raised(base: float, exponent: float) -> float:
    """base^exponent, for a base that is not negative. A pole or an overflow gives infinity."""
    if base == 0:
        return 0.0 if exponent > 0 else INF
    try:
        return base**exponent
    except OverflowError:
        return INF


def branches_of(exponent: float) -> list[Branch]:
    """On the branch (s, t), u^p = t (s u)^p with s u >= 0. Only a whole power has a branch for negative u."""
    if exponent % 1:
        return [(1, 1)]
    if exponent % 2:
        return [(1, 1), (-1, -1)]
    return [(1, 1), (-1, 1)]


def _power_of_nonnegative_part(a: Interval, exponent: float) -> Interval:
    """There a power is monotone, and so extreme at the ends. The result's ends cross if there is no such part."""
    low, high = a
    if high < 0:
        return INF, -INF
    ends = []
    for base in (max(low, 0), high):
        if base:
            ends += _enclosing(raised(base, exponent))
        else:
            ends.append(raised(0, exponent))
    return min(ends), max(ends)


def power(a: Interval, exponent: float) -> Interval:
    """The hull of the power's values on each branch. Raises `Empty` for a root of a negative interval.

    A branch that a only touches at zero is left out, since the other branch has that point too. So the reciprocal of
    [0, 1] is [1, inf], and not the whole line.
    """
    is_zero = not any(a)
    parts = []
    for base_sign, power_sign in branches_of(exponent):
        mirrored = signed(a, base_sign)
        _, reach = mirrored
        if reach > 0 or is_zero:
            parts.append(signed(_power_of_nonnegative_part(mirrored, exponent), power_sign))
    if not parts:  # a root, whose argument is at most zero
        parts.append(_power_of_nonnegative_part(a, exponent))
    return hull(parts)


def base_given(result: Interval, a: Interval, exponent: float, branches: list[Branch]) -> Interval:
    """The hull of the u in a whose power lies in `result`. It is already widened.

    On the branch (s, t), r = t (s u)^p gives u = s (t r)^(1 / p), where t r >= 0.
    """
    least, most = a
    parts = []
    for base_sign, power_sign in branches:
        root = _power_of_nonnegative_part(signed(result, power_sign), 1 / exponent)
        low, high = widened(signed(root, base_sign))
        parts.append((max(low, least), min(high, most)))
    return hull(parts)


# Other functions


def absolute(a: Interval) -> Interval:
    low, high = a
    return max(low, -high, 0), max(-low, high)


def exponential(a: Interval) -> Interval:
    """It is increasing, and never zero."""
    low, high = (math.exp(end) if end < _EXP_OVERFLOWS_AT else INF for end in a)
    return min(_enclosing(low)), max(_enclosing(high))


def logarithm(a: Interval) -> Interval:
    """Of the positive part of a, where it is increasing."""
    low, high = (math.log(end) if end > 0 else -INF for end in a)
    return low, high

"""The range of every subexpression at the points that satisfy some limits, by interval arithmetic.

Ranges pass up from the variables and down from the limits, in rounds (Belotti, Lee, Liberti, Margot and Wachter,
Optim. Methods Softw. 24, 2009). Each result is widened by more than its rounding.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence

from .expressions import Expressions, Node

Interval = tuple[float, float]
Side = tuple[int, float, float]  # of a pair: sign * (variable - bound) >= 0

INF = math.inf
_OUTWARDS = 1e-13  # relative
_TINY = 1e-290  # a smaller number has lost digits
_PROGRESS = 0.05  # of a range's ends: a round that moves none by more is the last
_ROUNDS = 12


class Empty(Exception):
    """No point satisfies the limits."""


def _ends(value: float) -> list[float]:
    """Of a number that is not zero, though it may have underflowed to that."""
    return [value] if abs(value) > _TINY else [0.0, math.copysign(_TINY, value)]


def _product(a: Interval, b: Interval) -> Interval:
    ends = [end for p in a for q in b for end in (_ends(p * q) if p and q else [0.0])]
    return min(ends), max(ends)


def raised(base: float, exponent: float) -> float:
    """Of a base that is not negative."""
    if base == 0:
        return 0.0 if exponent > 0 else INF
    try:
        return base**exponent
    except OverflowError:
        return INF


def _exp(a: Interval) -> Interval:
    low, high = (math.exp(end) if end < 709 else INF for end in a)
    return min(_ends(low)), max(_ends(high))


def _log(value: float) -> float:
    return math.log(value) if value > 0 else -INF


def hull(parts: list[Interval]) -> Interval:
    if not (parts := [(low, high) for low, high in parts if low <= high]):
        raise Empty
    return min(low for low, _ in parts), max(high for _, high in parts)


def _signed(a: Interval, sign: float) -> Interval:
    return a if sign > 0 else (-a[1], -a[0])


def _on_positives(a: Interval, exponent: float) -> Interval:
    """The power of the part of a that is not negative; crossed if there is none."""
    if a[1] < 0:
        return INF, -INF
    ends = []
    for base in (max(a[0], 0), a[1]):
        ends += _ends(raised(base, exponent)) if base else [raised(0, exponent)]
    return min(ends), max(ends)


def _branches(exponent: float) -> list[tuple[float, float]]:
    """The signs that the base of a power may have, each with the sign of the power."""
    if exponent % 1:
        return [(1, 1)]
    return [(1, 1), (-1, -1 if exponent % 2 else 1)]


def _power(a: Interval, exponent: float) -> Interval:
    # A range that only touches zero has no negative part, and at a pole no positive one.
    branches = [(own, sign) for own, sign in _branches(exponent) if _signed(a, own)[1] > 0 or not any(a)]
    return hull([_signed(_on_positives(_signed(a, own), exponent), sign) for own, sign in branches or [(1, 1)]])


def _base(a: Interval, result: Interval, exponent: float, branches: list[tuple[float, float]]) -> Interval:
    """The part of a whose power lies in `result`."""
    parts = []
    for own, sign in branches:
        low, high = _widened(_signed(_on_positives(_signed(result, sign), 1 / exponent), own))
        parts.append((max(low, a[0]), min(high, a[1])))
    return hull(parts)


def _quotient(result: Interval, divisor: Interval) -> Interval:
    """What a factor may be, given the product and the other factor."""
    if result[0] <= 0 <= result[1] and divisor[0] <= 0 <= divisor[1]:
        return -INF, INF
    return _product(result, _power(divisor, -1))


def _widened(a: Interval) -> Interval:
    low = a[0] - _OUTWARDS * abs(a[0]) if math.isfinite(a[0]) else a[0]
    high = a[1] + _OUTWARDS * abs(a[1]) if math.isfinite(a[1]) else a[1]
    return low, high


class Ranges:
    """`of[k]` holds the value of node k at every point that satisfies what has been imposed."""

    def __init__(self, expressions: Expressions, pairs: Sequence[tuple[Side, Side]] = ()) -> None:
        self.nodes, self._pairs = expressions.nodes, pairs
        self.of: list[Interval] = list(zip(expressions.lower, expressions.upper))
        self._inner = range(len(self.of), len(self.nodes))
        self.of += [(-INF, INF)] * len(self._inner)
        self._moved = False
        self._upwards()

    def copy(self) -> Ranges:
        other = copy.copy(self)
        other.of = list(self.of)
        return other

    def impose(self, position: int, limits: Interval) -> None:
        (low, high), (old_low, old_high) = limits, self.of[position]
        # An end that has overflowed is only known to be huge.
        low, high = max(old_low, min(low, 1e300)), min(old_high, max(high, -1e300))
        if low > high:
            raise Empty
        for new, old in ((low, old_low), (high, old_high)):
            if new != old and not abs(new - old) <= _PROGRESS * min(abs(new), abs(old), old_high - old_low):
                self._moved = True
        self.of[position] = low, high

    def narrow(self) -> int:
        """Returns the number of rounds."""
        for done in range(1, _ROUNDS):
            self._moved = False
            for position in reversed(self._inner):
                self._downwards(self.nodes[position], self.of[position])
            self._keep_pairs()
            self._upwards()
            if not self._moved:
                return done
        return _ROUNDS

    def hold(self, side: Side) -> None:
        self.impose(side[0], (side[2], side[2]))

    def is_positive(self, side: Side) -> bool:
        column, sign, bound = side
        return _signed(self.of[column], sign)[0] > sign * bound

    def _keep_pairs(self) -> None:
        for pair in self._pairs:
            for side, other in (pair, pair[::-1]):
                if self.is_positive(side):
                    self.hold(other)

    def _upwards(self) -> None:
        for position in self._inner:
            self.impose(position, _widened(self._value(self.nodes[position])))

    def _terms(self, node: Node) -> list[Interval]:
        """Of a sum. Each is widened by the rounding that it brings."""
        terms = [_product((weight, weight), self.of[k]) for k, weight in zip(node.operands, node.weights)]
        return [_widened(term) for term in (*terms, (node.number, node.number))]

    def _value(self, node: Node) -> Interval:
        if node.kind == "sum":
            terms = self._terms(node)
            return _total([low for low, _ in terms], -INF), _total([high for _, high in terms], INF)
        a = self.of[node.operands[0]]
        if node.kind == "product":
            return _product(a, self.of[node.operands[1]])
        if node.kind == "power":
            return _power(a, node.number)
        if node.kind == "abs":
            return max(a[0], -a[1], 0), max(-a[0], a[1])
        if node.kind == "exp":
            return _exp(a)
        if node.kind == "log":
            return _log(a[0]), _log(a[1])
        return -1, 1

    def _downwards(self, node: Node, result: Interval) -> None:
        if node.kind == "sum":
            self._down_a_sum(node, result)
            return
        first = node.operands[0]
        if node.kind == "product":
            for own, other in (node.operands, node.operands[::-1]):
                self.impose(own, _widened(_quotient(result, self.of[other])))
        elif node.kind == "power":
            self.impose(first, _base(self.of[first], result, node.number, _branches(node.number)))
        elif node.kind == "abs":
            self.impose(first, _base(self.of[first], result, 1, _branches(2)))
        elif node.kind == "exp":
            self.impose(first, _widened((_log(result[0]) - _OUTWARDS, _log(result[1]) + _OUTWARDS)))
        elif node.kind == "log":
            self.impose(first, _widened(_exp(result)))

    def _down_a_sum(self, node: Node, result: Interval) -> None:
        """Each term lies between the sum's ends less the extremes of the others."""
        terms, result = self._terms(node), _widened(result)
        least = _without_each([low for low, _ in terms], -INF)
        most = _without_each([high for _, high in terms], INF)
        for k, weight, low, high in zip(node.operands, node.weights, least, most):
            room = _total([result[0], -high], -INF), _total([result[1], -low], INF)
            self.impose(k, _widened(_product(room, (1 / weight, 1 / weight))))


def _total(ends: list[float], unknown: float) -> float:
    """The sum, or `unknown` where infinities of both signs meet."""
    total = sum(ends)
    return unknown if total != total else total


def _without_each(ends: list[float], unknown: float) -> list[float]:
    """For each entry, the sum of the others. Taking it from the total would lose their digits."""
    before, after = [0.0], [0.0]
    for first, last in zip(ends, reversed(ends)):
        before.append(before[-1] + first)
        after.append(after[-1] + last)
    return [_total([before[k], after[len(ends) - 1 - k]], unknown) for k in range(len(ends))]

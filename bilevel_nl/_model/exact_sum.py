"""Sums of large constants that cancel, and would leave their rounding behind.

They are added up exactly, and the sum is taken to be the plainest number within the rounding of its terms:
0.1 x - 1e7 at x = 1e8 + 7 is 0.7.
"""

from __future__ import annotations

import copy
import math
from fractions import Fraction

from .._nl.expansion import Expansion
from .sparse import EPSILON

_CHANCE = 0.02  # the most with which a plain number may lie that near by accident


class ExactSum:
    """Exact, with the most by which the rounding of its terms' own digits could have moved it."""

    def __init__(self) -> None:
        self.value, self.error = Fraction(0), 0.0

    def add(self, *factors: float) -> None:
        term = math.prod(map(Fraction, factors), start=Fraction(1))
        self.value += term
        if not all(factor % 1 == 0 and abs(factor) < 2**53 for factor in factors):
            self.error += 2 * EPSILON * abs(float(term))

    def plain(self) -> float | None:
        """A short decimal or a simple fraction that it may be, if there is one."""
        if self.error <= 4 * EPSILON * abs(self.value):
            return float(self.value)
        decimal = round(self.value, math.floor(math.log10(_CHANCE / self.error)))
        fraction = self.value.limit_denominator(max(1, math.isqrt(int(_CHANCE / 2 / self.error))))
        return next((float(near) for near in (decimal, fraction) if abs(near - self.value) <= self.error), None)

    def __float__(self) -> float:
        plain = self.plain()
        return float(self.value) if plain is None else plain


def constant_of(expansion: Expansion) -> ExactSum:
    constant = ExactSum()
    constant.add(expansion.constant)
    if expansion.constant % 1:
        constant.error += 2 * EPSILON * expansion.constant_size
    return constant


def limit_less(limit: float, constant: ExactSum, outwards: int, most: float = math.inf) -> float:
    """limit - constant. Where that is uncertain, it errs to the side that keeps every point, by `most` or less."""
    if math.isinf(limit):
        return limit
    difference = copy.copy(constant)
    difference.add(-limit)
    if (plain := difference.plain()) is not None:
        return -plain + 0.0
    return -float(difference.value) + outwards * min(difference.error, most)

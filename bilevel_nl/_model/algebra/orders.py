"""Convexity and concavity of an order r, which products, powers and sums keep in ways that plain convexity does not.

Let M_r(a, b) = (t a^r + (1 - t) b^r)^(1/r) be the power mean, and M_0 the geometric one. A function g >= 0 is r-convex
if g(t u + (1 - t) v) <= M_r(g(u), g(v)), and r-concave if >= holds (Avriel, Math. Program. 2, 1972). So g is r-convex
if g^r is convex for an r > 0, if log g is convex for r = 0, or if g^r is concave for an r < 0. M_r rises with r, so an
r-convex function is convex of every higher order, and an r-concave one is concave of every lower order.

With u and v affine, and positive where that is needed, the three rules below give:

    norms                   u^2 + v^2 is 1/2-convex, so its root is 1-convex
    Cobb-Douglas terms      u^a v^b is 1/(a + b)-concave
    CES terms               u^p + v^p is 1/p-concave if 0 < p <= 1, and 1/p-convex if p < 0 or p >= 1
    log-sum-exp             exp(u) + exp(v) is 0-convex
    quadratic over linear   u^2 is 1/2-convex and 1/v is (-1)-convex, so their product is 1-convex
"""

import math
from typing import NamedTuple

# Exponents such as 0.1, 0.2 and 0.7 add up to one only in decimals, and a product of a thousand powers rounds as often.
_ORDER_ROUNDING = 1e-13


class Orders(NamedTuple):
    convex: float  # the least r for which a function is known to be r-convex; inf if there is none
    concave: float  # the greatest for which it is known to be r-concave; -inf if there is none

    @property
    def is_convex(self) -> bool:
        return self.convex <= 1 + _ORDER_ROUNDING

    @property
    def is_concave(self) -> bool:
        return self.concave >= 1 - _ORDER_ROUNDING


NO_ORDERS = Orders(math.inf, -math.inf)
OF_A_CONSTANT = Orders(-math.inf, math.inf)
OF_CONVEX = Orders(1, -math.inf)
OF_CONCAVE = Orders(math.inf, 1)


def best(a: Orders, b: Orders) -> Orders:
    """Of a function that has both."""
    return Orders(min(a.convex, b.convex), max(a.concave, b.concave))


def of_sum(terms: list[Orders]) -> Orders:
    """By Minkowski's inequality, M_r(a + c, b + d) >= M_r(a, b) + M_r(c, d) if r <= 1, and <= holds if r >= 1."""
    common = Orders(
        max((term.convex for term in terms), default=-math.inf),
        min((term.concave for term in terms), default=math.inf),
    )
    return Orders(common.convex if common.is_convex else math.inf, common.concave if common.is_concave else -math.inf)


def of_product(a: Orders, b: Orders) -> Orders:
    """By Hoelder's inequality, M_r(a, b) M_s(c, d) >= M_q(a c, b d) if r + s > 0 and 1/q = 1/r + 1/s.

    With q = 0, that also holds for r = s = 0. Since M_-r(a, b) = 1 / M_r(1/a, 1/b), <= holds if r + s < 0.
    """
    return Orders(-_concave_product(-a.convex, -b.convex), _concave_product(a.concave, b.concave))


def _concave_product(r: float, s: float) -> float:
    least, greatest = sorted((r, s))
    if least in (-math.inf, 0) or greatest == math.inf:
        return least
    if r + s <= 0:
        return -math.inf
    return r * s / (r + s)


def of_power(base: Orders, least: float, greatest: float) -> Orders:
    """Of g^p, for every p in a range. M_r(a, b)^p = M_(r/p)(a^p, b^p), and a negative p reverses an inequality."""
    if least < 0 < greatest:
        return NO_ORDERS
    if least < 0:
        return of_power(Orders(-base.concave, -base.convex), -greatest, -least)
    return Orders(
        max(_over(base.convex, least), _over(base.convex, greatest)),
        min(_over(base.concave, least), _over(base.concave, greatest)),
    )


def _over(r: float, p: float) -> float:
    """r / p, for p >= 0, or its limit as p nears 0 or inf."""
    if r == 0 or math.isinf(r):
        return r
    return r / p if p else math.copysign(math.inf, r)

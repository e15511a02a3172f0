"""The composition rules for convexity, on the nodes of an expression graph.

A node's shape says what is known of it on a box: its curvature in some variables y, for any values of the others,
and an interval for its values. Each rule is sufficient, and not necessary. The intervals serve only to tell signs,
and are not rounded outwards.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from bilevel_nl._io.operators import OPERATORS

# A curvature is a set of facts, as bits.
UNKNOWN_CURVATURE = 0
CONVEX = 1
CONCAVE = 2
_FREE_OF_Y = 4
AFFINE = CONVEX | CONCAVE
CONSTANT = AFFINE | _FREE_OF_Y  # in y; it may still move with the other variables

_LARGEST_EXP_ARGUMENT = 700  # math.exp raises an error a little above 709


class Shape(NamedTuple):
    curvature: int
    low: float = -math.inf
    high: float = math.inf


_UNKNOWN = Shape(UNKNOWN_CURVATURE)


def of_number(value: float) -> Shape:
    return Shape(CONSTANT, value, value)


def of_operation(opcode: int, operands: list[Shape], same_operands: bool) -> Shape:
    """`same_operands` says that the first and the last are one node, which makes a product a square."""
    name = OPERATORS[opcode].name
    is_constant = all(a.curvature == CONSTANT for a in operands)
    try:
        if is_constant and all(a.low == a.high for a in operands):
            return of_number(float(OPERATORS[opcode].value(*(a.low for a in operands))))
        if name == "*" and same_operands:
            shape = _power_of_magnitude(operands[0], 2)
        elif name in _SHAPE_RULES:
            shape = _SHAPE_RULES[name](*operands)
        else:
            shape = _UNKNOWN
    except (ArithmeticError, ValueError):
        shape = _UNKNOWN
    if not shape.low <= shape.high:  # also if an end is NaN
        shape = Shape(shape.curvature)
    return shape._replace(curvature=CONSTANT) if is_constant else shape


def _opposite(curvature: int) -> int:
    """Of the negative of a function."""
    if curvature == CONVEX:
        return CONCAVE
    if curvature == CONCAVE:
        return CONVEX
    return curvature


def _negative(a: Shape) -> Shape:
    return Shape(_opposite(a.curvature), -a.high, -a.low)


def _sum(*terms: Shape) -> Shape:
    """A sum has each fact that all its terms have."""
    curvature = CONSTANT
    for term in terms:
        curvature &= term.curvature
    return Shape(curvature, sum(term.low for term in terms), sum(term.high for term in terms))


def product(a: Shape, b: Shape) -> Shape:
    """Its curvature is known only if a factor is constant in y.

    Such a factor keeps an affine function affine. It keeps any curvature if it is never negative, and reverses that
    if it is never positive.
    """
    corners = [p * q if p and q else 0.0 for p in (a.low, a.high) for q in (b.low, b.high)]  # zero times inf is zero
    factor, other = (b, a) if b.curvature == CONSTANT else (a, b)
    curvature = UNKNOWN_CURVATURE
    if factor.curvature == CONSTANT:
        if other.curvature in (AFFINE, CONSTANT) or factor.low >= 0:
            curvature |= other.curvature
        if factor.high <= 0:
            curvature |= _opposite(other.curvature)
    return Shape(curvature, min(corners), max(corners))


def _compose(outer: int, inner: Shape, *, rising: bool, falling: bool) -> int:
    """The curvature of h(g), where h has the curvature `outer`, and is rising or falling over the values of g.

    It is h's if g is affine, if h rises and g has the same curvature, or if h falls and g has the opposite one.
    """
    if inner.curvature == CONSTANT:
        return CONSTANT
    if inner.curvature == AFFINE:
        return outer
    if rising and inner.curvature == outer:
        return outer
    if falling and inner.curvature == _opposite(outer):
        return outer
    return UNKNOWN_CURVATURE


def _power_of_magnitude(a: Shape, exponent: float) -> Shape:
    """|a|^exponent, for an exponent of at least one. It is convex, rises where a >= 0 and falls where a <= 0."""
    least = 0.0 if a.low <= 0 <= a.high else min(abs(a.low), abs(a.high))
    most = max(-a.low, a.high)
    return Shape(_compose(CONVEX, a, rising=a.low >= 0, falling=a.high <= 0), least**exponent, most**exponent)


def _power(a: Shape, b: Shape) -> Shape:
    """a^b. For a >= 0, a^p is concave if 0 < p < 1 and otherwise convex; it rises if p >= 0 and falls if p <= 0."""
    if b.low != b.high:
        return _exp(product(_log(a), b)) if a.low > 0 else _UNKNOWN
    p = b.low
    if p > 0 and p % 2 == 0:
        return _power_of_magnitude(a, p)
    if a.low < 0 and p == int(p):  # for a <= 0, a^p is (-a)^p, or its negative if p is odd
        mirrored = _power(_negative(a), b) if a.high <= 0 else _UNKNOWN
        return _negative(mirrored) if p % 2 else mirrored
    # A fractional power is defined for a >= 0 only. That domain is a convex set if a is concave.
    if a.low < 0 and not a.curvature & CONCAVE:
        return Shape(UNKNOWN_CURVATURE, low=0)

    def power_at(end: float) -> float:
        return max(end, 0) ** p if end > 0 or p >= 0 else math.inf

    low, high = sorted((power_at(a.low), power_at(a.high)))
    outer = CONCAVE if 0 < p < 1 else CONVEX
    return Shape(_compose(outer, a, rising=p >= 0, falling=p <= 0), low, high)


def _exp(a: Shape) -> Shape:
    low = math.exp(min(a.low, _LARGEST_EXP_ARGUMENT))
    high = math.exp(a.high) if a.high < _LARGEST_EXP_ARGUMENT else math.inf
    return Shape(_compose(CONVEX, a, rising=True, falling=False), low, high)


def _log(a: Shape) -> Shape:
    low, high = (math.log(end) if end > 0 else -math.inf for end in (a.low, a.high))
    return Shape(_compose(CONCAVE, a, rising=True, falling=False), low, high)


def _maximum(*terms: Shape) -> Shape:
    """The largest of convex functions is convex."""
    all_convex = all(term.curvature & CONVEX for term in terms)
    curvature = CONVEX if all_convex else UNKNOWN_CURVATURE
    return Shape(curvature, max(term.low for term in terms), max(term.high for term in terms))


def _piecewise(*operands: Shape) -> Shape:
    """The operands are slopes and breakpoints in turn, and then the argument. Rising slopes make it convex."""
    *pieces, argument = operands
    slopes = [slope.low for slope in pieces[::2]]
    if slopes == sorted(slopes):
        outer = CONVEX
    elif slopes == sorted(slopes, reverse=True):
        outer = CONCAVE
    else:
        outer = UNKNOWN_CURVATURE
    return Shape(_compose(outer, argument, rising=min(slopes) >= 0, falling=max(slopes) <= 0))


# By the names in OPERATORS. Nothing is known of any other operator.
_SHAPE_RULES: dict[str, Callable[..., Shape]] = {
    "sum": _sum,
    "-": lambda a, b: _sum(a, _negative(b)),
    "negate": _negative,
    "*": product,
    "/": lambda a, b: product(a, _power(b, of_number(-1))),
    "^": _power,
    "exp": _exp,
    "log": _log,
    "log10": lambda a: product(_log(a), of_number(1 / math.log(10))),
    "sqrt": lambda a: _power(a, of_number(0.5)),
    "abs": lambda a: _power_of_magnitude(a, 1),
    "cosh": lambda a: Shape(_power_of_magnitude(a, 1).curvature, low=1),  # convex, and it rises and falls as |a| does
    "max": _maximum,
    "min": lambda *terms: _negative(_maximum(*map(_negative, terms))),
    "less": lambda a, b: _maximum(_sum(a, _negative(b)), of_number(0)),
    "piecewise": _piecewise,
}

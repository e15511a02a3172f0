"""The composition rules for convexity.

An expression's shape says what is known of it on a box: its curvature in some variables y, for any values of the
others; an interval for its values; and the orders of its magnitude, which orders.py explains. All of these speak of the
points at which it is defined. A curvature or an order also says that those points are a convex set.

Each rule is sufficient, and not necessary. The intervals serve to tell signs and the ranges of exponents, and are not
rounded outwards.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from bilevel_nl._io.operators import OPERATORS, PIECEWISE

from . import orders
from .orders import NO_ORDERS, Orders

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
    orders: Orders = NO_ORDERS

    @property
    def has_convex_domain(self) -> bool:
        return self.curvature != UNKNOWN_CURVATURE or self.orders != NO_ORDERS

    @property
    def has_one_sign(self) -> bool:
        return self.low >= 0 or self.high <= 0


UNKNOWN_SHAPE = Shape(UNKNOWN_CURVATURE)


def shape_of(curvature: int, low: float = -math.inf, high: float = math.inf, known: Orders = NO_ORDERS) -> Shape:
    """With all that the curvature and the orders say of each other: order 1 is plain convexity or concavity of |g|."""
    if not low <= high:  # also if an end is NaN
        low, high = -math.inf, math.inf
    if curvature == CONSTANT:
        return Shape(CONSTANT, low, high, orders.OF_A_CONSTANT)
    if low < 0 < high:
        if curvature == AFFINE:
            known = orders.best(known, orders.OF_CONVEX)
        return Shape(curvature, low, high, known)

    of_magnitude = curvature if low >= 0 else _opposite(curvature)
    if of_magnitude & CONVEX or known.is_convex:
        of_magnitude |= CONVEX
        known = orders.best(known, orders.OF_CONVEX)
    if of_magnitude & CONCAVE or known.is_concave:
        of_magnitude |= CONCAVE
        known = orders.best(known, orders.OF_CONCAVE)
    return Shape(of_magnitude if low >= 0 else _opposite(of_magnitude), low, high, known)


def of_number(value: float) -> Shape:
    return Shape(CONSTANT, value, value, orders.OF_A_CONSTANT)


def together(a: Shape, b: Shape) -> Shape:
    """All that two shapes of one function say."""
    low, high = max(a.low, b.low), min(a.high, b.high)
    if low > high:  # by rounding
        low, high = high, low
    return shape_of(a.curvature | b.curvature, low, high, orders.best(a.orders, b.orders))


def of_operation(opcode: int, operands: list[Shape], same_operands: bool = False) -> Shape:
    """`same_operands` says that the first and the last are one node, which makes a product a square."""
    operator = OPERATORS[opcode]
    operands = [shape_of(*a) if a.orders is NO_ORDERS else a for a in operands]  # a plain `Shape` has no orders yet
    is_constant = all(a.curvature == CONSTANT for a in operands)
    shape = UNKNOWN_SHAPE
    try:
        if is_constant and all(a.low == a.high for a in operands):
            return of_number(float(operator.value(*(a.low for a in operands))))
        if operator.name == "*" and same_operands:
            shape = power(operands[0], 2)
        elif operator.name in _SHAPE_RULES:
            shape = _SHAPE_RULES[operator.name](*operands)
    except (ArithmeticError, ValueError):
        pass
    return shape_of(CONSTANT, shape.low, shape.high) if is_constant else shape


def has_a_rule(opcode: int) -> bool:
    return OPERATORS[opcode].name in _SHAPE_RULES


def _opposite(curvature: int) -> int:
    """Of the negative of a function."""
    if curvature == CONVEX:
        return CONCAVE
    if curvature == CONCAVE:
        return CONVEX
    return curvature


def _negative(a: Shape) -> Shape:
    return Shape(_opposite(a.curvature), -a.high, -a.low, a.orders)


def scaled(a: Shape, weight: float) -> Shape:
    if weight > 0:
        return Shape(a.curvature, weight * a.low, weight * a.high, a.orders)
    if weight < 0:
        return scaled(_negative(a), -weight)
    return product(of_number(weight), a)


def total(*terms: Shape) -> Shape:
    """A sum has each curvature that all its terms have. If they have one sign, their magnitudes add up."""
    curvature = CONSTANT
    for term in terms:
        curvature &= term.curvature
    have_one_sign = all(term.low >= 0 for term in terms) or all(term.high <= 0 for term in terms)
    known = orders.of_sum([term.orders for term in terms]) if have_one_sign else NO_ORDERS
    return shape_of(curvature, sum(term.low for term in terms), sum(term.high for term in terms), known)


def product(a: Shape, b: Shape) -> Shape:
    """Its curvature follows from its orders, or from a factor that is constant in y.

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
    return shape_of(curvature, min(corners), max(corners), orders.of_product(a.orders, b.orders))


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


def where_nonnegative(a: Shape) -> Shape:
    """a on the points at which a >= 0, as under a root or a logarithm. Those are a convex set if a is concave."""
    if a.low >= 0:
        return a
    return shape_of(a.curvature if a.curvature & CONCAVE else UNKNOWN_CURVATURE, 0, max(a.high, 0))


def _magnitude(a: Shape) -> Shape:
    least = 0.0 if a.low <= 0 <= a.high else min(abs(a.low), abs(a.high))
    return shape_of(CONSTANT if a.curvature == CONSTANT else UNKNOWN_CURVATURE, least, max(-a.low, a.high), a.orders)


def power(a: Shape, p: float) -> Shape:
    """a^p, for a number p. It is |a|^p, with the sign of a if p is odd. A fractional power needs a >= 0."""
    if p == 1:
        return a
    if p == 0:
        return of_number(1) if a.has_convex_domain else Shape(UNKNOWN_CURVATURE, 1, 1)
    size = _magnitude(a if p % 1 == 0 else where_nonnegative(a))
    low, high = sorted((_raised(size.low, p), _raised(size.high, p)))
    curvature = CONSTANT if a.curvature == CONSTANT else UNKNOWN_CURVATURE
    known = orders.of_power(size.orders, p, p)
    if p % 2 != 1 or a.low >= 0:
        return shape_of(curvature, low, high, known)
    if a.high <= 0:
        return shape_of(curvature, -high, -low, known)
    return shape_of(curvature, -high, high, known)


def _raised(size: float, p: float) -> float:
    try:
        return float(size**p)
    except ArithmeticError:  # a pole, or an overflow
        return math.inf


def general_power(a: Shape, b: Shape) -> Shape:
    """a^b = exp(b log a). If b varies it may be whole at times, so a must not be negative."""
    if b.low == b.high and b.curvature == CONSTANT:
        return power(a, b.low)
    if b.curvature != CONSTANT:
        return _exp(product(_log(a), b)) if a.low > 0 else UNKNOWN_SHAPE
    if a.low < 0:
        return UNKNOWN_SHAPE
    shape = _exp(product(_log(a), b))
    return together(shape, Shape(UNKNOWN_CURVATURE, orders=orders.of_power(a.orders, b.low, b.high)))


def _exp(a: Shape) -> Shape:
    """Its logarithm is a, so it has order 0 on each side on which a has a curvature."""
    low = math.exp(min(a.low, _LARGEST_EXP_ARGUMENT))
    high = math.exp(a.high) if a.high < _LARGEST_EXP_ARGUMENT else math.inf
    known = Orders(0 if a.curvature & CONVEX else math.inf, 0 if a.curvature & CONCAVE else -math.inf)
    return shape_of(CONSTANT if a.curvature == CONSTANT else UNKNOWN_CURVATURE, low, high, known)


def _log(a: Shape) -> Shape:
    """Its curvature is what order 0 means."""
    a = where_nonnegative(a)
    low, high = (math.log(end) if end > 0 else -math.inf for end in (a.low, a.high))
    curvature = a.curvature & _FREE_OF_Y
    if a.orders.convex <= 0:
        curvature |= CONVEX
    if a.orders.concave >= 0:
        curvature |= CONCAVE
    return shape_of(curvature, low, high)


def _cosh(a: Shape) -> Shape:
    """log cosh t is convex, and rises with |t|."""
    known = Orders(0, -math.inf) if a.orders.is_convex else NO_ORDERS
    return shape_of(UNKNOWN_CURVATURE, 1, math.inf, known)


def _maximum(*terms: Shape) -> Shape:
    """The largest of convex functions is convex."""
    all_convex = all(term.curvature & CONVEX for term in terms)
    curvature = CONVEX if all_convex else UNKNOWN_CURVATURE
    return shape_of(curvature, max(term.low for term in terms), max(term.high for term in terms))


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
    curvature = _compose(outer, argument, rising=min(slopes) >= 0, falling=max(slopes) <= 0)
    numbers = [piece.low for piece in pieces]
    if any(piece.low != piece.high for piece in pieces):
        return shape_of(curvature)

    # Its extremes are at breakpoints or at the ends, and towards an infinite end it follows its outer slope.
    corners = [t for t in (argument.low, *numbers[1::2], argument.high) if argument.low <= t <= argument.high]
    values = [OPERATORS[PIECEWISE].value(*numbers, t) for t in corners if math.isfinite(t)]
    values += [
        slope * end
        for slope, end in ((slopes[0], argument.low), (slopes[-1], argument.high))
        if slope and math.isinf(end)
    ]
    return shape_of(curvature, min(values), max(values))


# By the names in OPERATORS. Nothing is known of any other operator.
_SHAPE_RULES: dict[str, Callable[..., Shape]] = {
    "sum": total,
    "-": lambda a, b: total(a, _negative(b)),
    "negate": _negative,
    "*": product,
    "/": lambda a, b: product(a, power(b, -1)),
    "^": general_power,
    "sqrt": lambda a: power(a, 0.5),
    "exp": _exp,
    "log": _log,
    "log10": lambda a: scaled(_log(a), 1 / math.log(10)),
    "abs": _magnitude,
    "cosh": _cosh,
    "logistic": lambda a: power(total(of_number(1), _exp(_negative(a))), -1),
    "max": _maximum,
    "min": lambda *terms: _negative(_maximum(*map(_negative, terms))),
    "less": lambda a, b: _maximum(total(a, _negative(b)), of_number(0)),
    "piecewise": _piecewise,
}

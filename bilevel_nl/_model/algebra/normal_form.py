"""Expressions in a normal form, in which spellings of one function meet: y * y and y^2, or 2 a / b and a / (b / 2).

A sum has each term once, with a weight. A product has each base once, with an exponent, and no numerical factor.
Each expression is built with its shape on one box, since signs decide which steps are valid.

No step changes a value. One that cancels a term or a base may widen the domain, so it is taken only if what it drops
has a convex domain. The zeros of a cancelled denominator stay out, which moves no minimum that is attained.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable
from functools import reduce
from typing import NamedTuple

from bilevel_nl._core.tolerances import EPSILON
from bilevel_nl._io.operators import DIVIDE, MULTIPLY, OPCODE, POWER, SUM, VARIABLE

from . import shapes
from .shapes import CONSTANT, Shape

NONNEGATIVE = -3  # an opcode of our own: the operand, on the points where it is not negative

_CANCELLED_WEIGHT = 2 * EPSILON  # of its terms: what rounding leaves of a zero, as in 0.1 + 0.2 - 0.3
_KEY_FORMAT = ".13e"  # weights that agree to these digits are equal in the decimal data, as 0.1 / 0.3 and 1 / 3 are


class Expression(NamedTuple):
    key: int  # the same for equal expressions
    opcode: int
    parts: tuple[Part, ...]  # terms with weights, bases with exponents, or operands with ones
    shape: Shape
    depth: int

    @property
    def is_constant(self) -> bool:
        return self.shape.curvature == CONSTANT

    @property
    def number(self) -> float | None:
        """Its value, if it has only one."""
        low = self.shape.low
        return low if low == self.shape.high and self.is_constant and math.isfinite(low) else None

    @property
    def terms(self) -> tuple[Part, ...]:
        return self.parts if self.opcode == SUM else ((self, 1.0),)

    @property
    def factors(self) -> tuple[Part, ...]:
        return self.parts if self.opcode == MULTIPLY else ((self, 1.0),)

    @property
    def operands(self) -> list[Expression]:
        return [operand for operand, _ in self.parts]

    def knowing(self, shape: Shape) -> Expression:
        """With the facts of another shape of the same function."""
        return Expression(self.key, self.opcode, self.parts, shapes.together(self.shape, shape), self.depth)


Part = tuple[Expression, float]
Insight = Callable[[Expression], Expression]  # it returns the same expression, perhaps with more known of it

ONE = Expression(-1, MULTIPLY, (), shapes.of_number(1.0), 0)


def shape_of_sum(terms: Iterable[Part]) -> Shape:
    return shapes.total(*(shapes.scaled(term.shape, weight) for term, weight in terms))


def shape_of_product(factors: Iterable[Part]) -> Shape:
    powers = [shapes.power(base.shape, exponent) for base, exponent in factors]
    return reduce(shapes.product, powers) if powers else ONE.shape


class Builder:
    """Makes expressions. Those from builders with the same `keys` can be mixed.

    `narrow` sees each base whose sign matters and is not known, and `refine` sees each new expression.
    """

    def __init__(self, keys: dict[Hashable, int], narrow: Insight | None = None, refine: Insight | None = None) -> None:
        self._keys = keys
        self._narrow = narrow
        self._refine = refine

    def variable(self, name: Hashable, shape: Shape) -> Expression:
        return Expression(self._keys.setdefault((VARIABLE, name), len(self._keys)), VARIABLE, (), shape, 0)

    def _make(self, opcode: int, parts: Iterable[Part], shape: Shape) -> Expression:
        parts = tuple(parts)
        name = (opcode, *[(part.key, n if n == 1 else format(n, _KEY_FORMAT)) for part, n in parts])
        depth = 1 + max([part.depth for part, _ in parts], default=0)
        return Expression(self._keys.setdefault(name, len(self._keys)), opcode, parts, shape, depth)

    def _refined(self, expression: Expression) -> Expression:
        return expression if self._refine is None or expression.is_constant else self._refine(expression)

    def apply(self, opcode: int, *operands: Expression) -> Expression:
        """Any operator but those of a sum."""
        first, last = operands[0], operands[-1]
        if opcode == MULTIPLY:
            return self.product([(first, 1), (last, 1)])
        if opcode == DIVIDE:
            return self.product([(first, 1), (last, -1)])
        if opcode == POWER and last.number is not None:
            return self.product([(first, last.number)])
        if opcode == OPCODE["sqrt"]:
            return self.product([(first, 0.5)])
        if opcode == OPCODE["log10"]:
            return self.sum([(self.apply(OPCODE["log"], first), 1 / math.log(10))])
        shape = shapes.of_operation(opcode, [operand.shape for operand in operands])
        return self._refined(self._make(opcode, [(operand, 1.0) for operand in operands], shape))

    # Sums

    def sum(self, terms: Iterable[Part]) -> Expression:
        terms = list(terms)
        flat: list[Part] = []
        for term, weight in terms:
            for inner, inner_weight in term.terms if term.number is None else [(ONE, term.number)]:
                flat.append((inner, weight * inner_weight))
        parts = _collected(flat)
        as_written = shape_of_sum(terms)
        if len(parts) == 1 and parts[0][1] == 1:
            return parts[0][0].knowing(as_written)
        expression = self._make(SUM, parts, as_written)
        if len(parts) != len(terms) or len(flat) != len(terms):
            expression = expression.knowing(shape_of_sum(parts))
        return self._refined(expression) if len(parts) > 1 else expression

    def split(self, expression: Expression) -> tuple[Expression, Expression]:
        """Its terms with y, and its other terms."""
        varying = self.sum(part for part in expression.terms if not part[0].is_constant)
        return varying, self.sum(part for part in expression.terms if part[0].is_constant)

    def normalised(self, expression: Expression, may_negate: bool = True) -> tuple[float, Expression]:
        """(c, e), such that it is c e and the last weight in e is 1 or -1.

        If c may be negative, then e >= 0 where it has one sign, and otherwise that weight is 1.
        """
        terms = expression.terms
        scale = terms[-1][1] if terms else 0.0
        if scale == 0 or not math.isfinite(scale):
            return 1.0, expression
        if not may_negate or expression.shape.low >= 0:
            scale = abs(scale)
        elif expression.shape.high <= 0:
            scale = -abs(scale)
        if scale == 1 and len(terms) > 1:
            return 1.0, expression
        shape = shapes.scaled(expression.shape, 1 / scale)
        if len(terms) == 1 and terms[0][1] == scale:
            return scale, terms[0][0].knowing(shape)
        return scale, self._make(SUM, [(term, weight / scale) for term, weight in terms], shape)

    # Products

    def product(self, factors: Iterable[Part]) -> Expression:
        factors = [(self._with_sign(base, exponent), exponent) for base, exponent in factors]
        as_written = shape_of_product(factors)
        scale, flat = self._flattened(factors)
        if scale == 0 and as_written.has_convex_domain:
            return self.sum([])
        if not (math.isfinite(scale) and scale != 0):
            return self._make(MULTIPLY, factors, as_written)
        parts = _collected(flat)
        unscaled = shapes.scaled(as_written, 1 / scale)
        if not parts:
            expression = ONE
        elif len(parts) == 1 and parts[0][1] == 1:
            expression = parts[0][0].knowing(unscaled)
        else:
            expression = self._make(MULTIPLY, parts, unscaled)
            if len(parts) < len(flat) or not unscaled.curvature:
                expression = expression.knowing(shape_of_product(parts))
            expression = self._refined(expression)
        return expression if scale == 1 else self.sum([(expression, scale)])

    def _with_sign(self, base: Expression, exponent: float) -> Expression:
        is_even_power = exponent > 0 and exponent % 2 == 0
        if self._narrow is None or is_even_power or base.shape.has_one_sign:
            return base
        return self._narrow(base)

    def _flattened(self, factors: list[Part]) -> tuple[float, list[Part]]:
        """A number and powers with the same product. (a b)^p = a^p b^p if p is whole, or if a and b are >= 0."""
        scale = 1.0
        flat = []
        waiting = list(factors)
        while waiting:
            base, exponent = waiting.pop()
            is_whole = exponent % 1 == 0
            if base.number is not None:
                scale *= _number_raised(base.number, exponent)
                continue
            if base.opcode == SUM or base.shape.high <= 0:
                number, base = self.normalised(base, may_negate=is_whole)
                scale *= _number_raised(number, exponent)
            if base.opcode == MULTIPLY and (is_whole or _splits_under_a_root(base)):
                inner = base.parts if is_whole else [(self.nonnegative(part), p) for part, p in base.parts]
                waiting += [(part, p * exponent) for part, p in inner]
            else:
                flat.append((base if is_whole else self.nonnegative(base), exponent))
        return scale, flat

    def nonnegative(self, base: Expression) -> Expression:
        """It keeps the domain of a root, which sqrt(a)^2 would otherwise lose."""
        if base.shape.low >= 0:
            return base
        return self._make(NONNEGATIVE, [(base, 1.0)], shapes.where_nonnegative(base.shape))


def _collected(parts: list[Part]) -> list[Part]:
    """Each expression once, in the order of the keys, with its weights or exponents added up."""
    by_key: dict[int, tuple[Expression, list[float]]] = {}
    for part, number in parts:
        by_key.setdefault(part.key, (part, []))[1].append(number)
    collected = []
    for key in sorted(by_key):
        part, numbers = by_key[key]
        number = sum(numbers)
        is_zero = abs(number) <= _CANCELLED_WEIGHT * sum(map(abs, numbers)) < math.inf
        if not (is_zero and part.shape.has_convex_domain):
            collected.append((part, number))
    return collected


def _splits_under_a_root(product: Expression) -> bool:
    """Whether it is >= 0 just where all its bases are.

    One base of unknown sign may have an odd exponent, if no other factor can be zero. sqrt(a b), with a >= 0, is also
    defined where a = 0 and b < 0.
    """
    unsigned = [exponent for base, exponent in product.parts if base.shape.low < 0]
    if not unsigned:
        return True
    can_be_zero = any(base.shape.low == 0 and exponent > 0 for base, exponent in product.parts)
    return len(unsigned) == 1 and unsigned[0] % 2 == 1 and not can_be_zero


def _number_raised(number: float, exponent: float) -> float:
    try:
        return math.pow(number, exponent)
    except (ArithmeticError, ValueError):
        return math.nan

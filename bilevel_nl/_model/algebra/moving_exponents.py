"""Cobb-Douglas and CES terms whose exponents move together with other variables, as in a^x b^(1 - x).

The rules of orders.py take each exponent's range alone. Here the exponents are combined first.
"""

import math

from bilevel_nl._io.operators import POWER

from . import shapes
from .normal_form import ONE, Builder, Expression, Part
from .shapes import CONCAVE, CONVEX, UNKNOWN_CURVATURE, UNKNOWN_SHAPE, Shape, shape_of


def _as_power(plain: Builder, factor: Part) -> tuple[Shape, Expression]:
    """The base, and an exponent that is free of y."""
    expression, number = factor
    if expression.opcode == POWER:
        base, exponent = expression.operands
        if exponent.is_constant:
            return base.shape, plain.sum([(exponent, number)])
    return expression.shape, plain.sum([(ONE, number)])


def shape_of_cobb_douglas(plain: Builder, factors: list[Part]) -> Shape:
    """With concave bases >= 0 and exponents of one sign, it is a concave geometric mean to the power of their sum."""
    powers = [_as_power(plain, factor) for factor in factors]
    if not all(base.low >= 0 and base.curvature & CONCAVE for base, _ in powers):
        return UNKNOWN_SHAPE
    if not (all(p.shape.low >= 0 for _, p in powers) or all(p.shape.high <= 0 for _, p in powers)):
        return UNKNOWN_SHAPE
    degree = plain.sum((p, 1) for _, p in powers)
    return shapes.general_power(shape_of(CONCAVE, 0, math.inf), degree.shape)


def shape_of_ces(plain: Builder, total: Expression, outer: Expression) -> Shape:
    """Of (c + sum of w a^p)^q, with c, w and each a >= 0. It is m^(p q), where m = (c + sum of w a^p)^(1/p).

    By Minkowski's inequality, m is concave if p <= 1 and each a is, and convex if p >= 1 and each a is.
    """
    powers = []
    for term, weight in total.terms:
        varying = [factor for factor in term.factors if not factor[0].is_constant]
        if weight < 0 or len(varying) > 1 or any(base.shape.low < 0 for base, _ in term.factors):
            return UNKNOWN_SHAPE
        powers += [_as_power(plain, factor) for factor in varying]
    if not outer.is_constant or len({p.key for _, p in powers}) != 1 or any(base.low < 0 for base, _ in powers):
        return UNKNOWN_SHAPE

    _, p = powers[0]
    curvature = UNKNOWN_CURVATURE
    if p.shape.high <= 1 and all(base.curvature & CONCAVE for base, _ in powers):
        curvature |= CONCAVE
    if p.shape.low >= 1 and all(base.curvature & CONVEX for base, _ in powers):
        curvature |= CONVEX
    return shapes.general_power(shape_of(curvature, 0, math.inf), plain.product([(p, 1), (outer, 1)]).shape)

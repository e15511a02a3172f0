"""The perspective rule, which covers entropy, relative entropy, and terms such as t exp(y / t) and t log(1 + y / t)."""

from bilevel_nl._io.operators import MULTIPLY, OPCODE, SUM

from . import shapes
from .normal_form import NONNEGATIVE, Builder, Expression
from .shapes import AFFINE, UNKNOWN_CURVATURE, UNKNOWN_SHAPE, Shape, shape_of


def quotient(plain: Builder, numerator: Expression, denominator: Expression) -> tuple[Expression, Expression] | None:
    """(k, r), both free of y, such that numerator = k denominator + r.

    k may have a pole in the other variables. What follows from the identity holds there too, as a limit.
    """
    above, above_constant = plain.split(numerator)
    below, below_constant = plain.split(denominator)
    k = plain.product([(above, 1), (below, -1)])
    if not k.is_constant:
        return None
    return k, plain.sum([(above_constant, 1), (plain.product([(k, 1), (below_constant, 1)]), -1)])


def shape_of_perspective(build: Builder, plain: Builder, t: Expression, g: Expression) -> Shape:
    """Of t g, for an affine t >= 0. It has the curvature that g has as a function of v = (y, 1) / t.

    For if y = a y1 + (1 - a) y2, then v = b v1 + (1 - b) v2 with b = a t1 / t. So g <= b g1 + (1 - b) g2 gives
    t g <= a t1 g1 + (1 - a) t2 g2 (Boyd and Vandenberghe, Convex Optimization, 3.2.6). Where t = 0 it holds as a limit.

    With s = 1 / t, y log y is t times -log s, and y log(y / w) is t times -log(w / t).
    """
    if not (t.shape.high > 0 and (t.shape.low >= 0 or _needs_positive(plain, g, t))):
        return UNKNOWN_SHAPE
    return shape_of(_Projection(build, plain, t).of(g).shape.curvature & AFFINE)


def _needs_positive(plain: Builder, g: Expression, t: Expression) -> bool:
    """Whether g is defined only where t > 0, since a term of it has the factor log(t q) with q >= 0."""
    for term, _ in g.terms:
        for base, _ in term.factors:
            if base.opcode == OPCODE["log"] and plain.product([*base.parts, (t, -1)]).shape.low >= 0:
                return True
    return False


class _Projection:
    """Expressions in y, written in v. Each affine a is (a / t) / s, and both a / t and s = 1 / t are affine in v."""

    def __init__(self, build: Builder, plain: Builder, t: Expression) -> None:
        self._build = build
        self._plain = plain
        self._t = t
        inverse = shapes.power(shapes.where_nonnegative(t.shape), -1)
        self._s = build.variable(("inverse", t.key), shape_of(AFFINE, inverse.low, inverse.high))
        self._done: dict[int, Expression] = {}

    def of(self, expression: Expression) -> Expression:
        if expression.is_constant:
            return expression
        if expression.key not in self._done:
            self._done[expression.key] = self._rewritten(expression).knowing(_values_of(expression.shape))
        return self._done[expression.key]

    def _rewritten(self, expression: Expression) -> Expression:
        build = self._build
        if expression.shape.curvature == AFFINE:
            return build.product([(self._over_t(expression), 1), (self._s, -1)])
        parts = [(self.of(part), number) for part, number in expression.parts]
        if expression.opcode == SUM:
            return build.sum(parts)
        if expression.opcode == MULTIPLY:
            return build.product(parts)
        operands = [operand for operand, _ in parts]
        if expression.opcode == NONNEGATIVE:
            return build.nonnegative(*operands)
        return build.apply(expression.opcode, *operands)

    def _over_t(self, affine: Expression) -> Expression:
        """(k t + r) / t = k + r s. Any other is a variable of its own."""
        plain = self._plain
        values = _values_of(shapes.product(affine.shape, self._s.shape))
        if (division := quotient(plain, affine, self._t)) is None:
            return plain.variable(("ratio", affine.key, self._t.key), shape_of(AFFINE, values.low, values.high))
        k, r = division
        return plain.sum([(k, 1), (plain.product([(r, 1), (self._s, 1)]), 1)]).knowing(values)


def _values_of(shape: Shape) -> Shape:
    """What is left of a shape in other variables."""
    return Shape(UNKNOWN_CURVATURE, shape.low, shape.high)

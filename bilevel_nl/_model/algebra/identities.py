"""Identities that show a curvature where the composition rules show none.

Each writes an expression in another way, and returns the shape of that. They apply to each other's results, to a
fixed depth.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterator

from bilevel_nl._io.operators import MULTIPLY, OPCODE, POWER, SUM

from . import shapes
from .moving_exponents import shape_of_ces, shape_of_cobb_douglas
from .normal_form import Builder, Expression, Insight, Part, shape_of_product, shape_of_sum
from .perspective import quotient, shape_of_perspective
from .quadratics import is_of_second_degree, quadratic_terms, shape_of_quadratic
from .shapes import AFFINE, CONVEX, UNKNOWN_SHAPE, Shape

_LOG = OPCODE["log"]
_EXP = OPCODE["exp"]

# Limits on the effort, which is wasted on a function that is not convex.
_NESTED_IDENTITIES = 3  # enough to multiply out, take a perspective, and join the logarithms in that
_MOST_REWRITTEN_FACTORS = 3  # with y, in one product
_DEEPEST_REWRITTEN = 10  # t log(sum of w exp((a'y - b) / t)) has depth 8


def recognising_builder(keys: dict[Hashable, int], narrow: Insight) -> Builder:
    """A builder that tries the identities on all that it makes."""
    plain = Builder(keys)
    builder = plain
    for _ in range(_NESTED_IDENTITIES):
        builder = Builder(keys, narrow, _Identities(builder, plain).refined)
    return builder


class _Identities:
    """`build` makes the other spellings. `plain` makes those steps towards them whose shapes do not matter."""

    def __init__(self, build: Builder, plain: Builder) -> None:
        self._build = build
        self._plain = plain

    def refined(self, expression: Expression) -> Expression:
        if expression.opcode == SUM:
            return expression.knowing(self._of_sum(expression)) if _may_gain_by_grouping(expression) else expression
        if expression.opcode == _EXP:
            return expression.knowing(self._of_exponential(*expression.operands))
        if expression.opcode == POWER:
            return expression.knowing(shape_of_ces(self._plain, *expression.operands))
        if expression.opcode == MULTIPLY and not expression.shape.curvature:
            for shape in self._of_product(expression):
                expression = expression.knowing(shape)
                if expression.shape.curvature:
                    break
        return expression

    # Products

    def _of_product(self, product: Expression) -> Iterator[Shape]:
        constants = [part for part in product.parts if part[0].is_constant]
        varying = [part for part in product.parts if not part[0].is_constant]
        coefficient = shape_of_product(constants)
        for shape in self._of_varying_factors(varying):
            yield shapes.product(coefficient, shape)

    def _of_varying_factors(self, factors: list[Part]) -> Iterator[Shape]:
        if any(base.opcode == POWER for base, _ in factors):
            yield shape_of_cobb_douglas(self._plain, factors)
        if not 1 < len(factors) <= _MOST_REWRITTEN_FACTORS or max(b.depth for b, _ in factors) > _DEEPEST_REWRITTEN:
            return
        if len(factors) == 2 and all(base.shape.curvature == AFFINE and p == 1 for base, p in factors):
            if _share_their_variables(*(base for base, _ in factors)):
                yield shape_of_quadratic([(self._plain.product(factors), 1.0)])
            return
        choices = [(base, exponent, factors[:k] + factors[k + 1 :]) for k, (base, exponent) in enumerate(factors)]
        for base, exponent, others in choices:  # first, since it also gives orders
            if exponent == -1:
                yield self._of_ratio(self._plain.product(others), base)
        for base, exponent, others in choices:
            if exponent == 1 and base.opcode == SUM:
                yield self._multiplied_out(base, others)
            if exponent == 1 and base.shape.curvature == AFFINE:
                yield shape_of_perspective(self._build, self._plain, base, self._plain.product(others))

    def _of_ratio(self, numerator: Expression, denominator: Expression) -> Shape:
        """(k d + r) / d = k + r / d, for k and r free of y. So y / (y + c) = 1 - c / (y + c)."""
        if (division := quotient(self._plain, numerator, denominator)) is None:
            return UNKNOWN_SHAPE
        k, r = division
        return shapes.total(k.shape, shape_of_product([(r, 1), (denominator, -1)]))

    def _multiplied_out(self, total: Expression, others: list[Part]) -> Shape:
        """(a + b) c = a c + b c."""
        build = self._build
        return build.sum((build.product([(term, 1), *others]), weight) for term, weight in total.parts).shape

    def _of_exponential(self, argument: Expression) -> Shape:
        """exp(p log a + b) = a^p exp(b)."""
        logarithms, others = _logarithms_among(list(argument.terms))
        if not logarithms:
            return UNKNOWN_SHAPE
        rest = shapes.of_operation(_EXP, [shape_of_sum(others)])
        return shapes.product(self._product_under(logarithms).shape, rest)

    # Sums

    def _of_sum(self, total: Expression) -> Shape:
        """Some terms have a shape only together. Each term goes into one group, and the groups' shapes are added."""
        groups = []
        terms = list(total.parts)
        if any(is_of_second_degree(term) for term, _ in terms):
            quadratic, terms = quadratic_terms(terms)
            groups.append(shapes.together(shape_of_sum(quadratic), shape_of_quadratic(quadratic)))
        logarithms, terms = _logarithms_among(terms)
        groups.append(self._of_logarithms(logarithms))
        by_factor, terms = _by_common_factor(terms)
        groups += [self._with_factor_taken_out(factor, group) for factor, group in by_factor]
        return shapes.total(*groups, shape_of_sum(terms))

    def _of_logarithms(self, logarithms: list[Part]) -> Shape:
        """p log a + q log b = |p| log(a^(p / |p|) b^(q / |p|))."""
        shape = shape_of_sum(logarithms)
        if shape.curvature or len(logarithms) < 2:
            return shape
        scale = max(abs(weight) for _, weight in logarithms) or 1.0
        argument = self._product_under([(logarithm, weight / scale) for logarithm, weight in logarithms])
        return shapes.together(shape, shapes.scaled(shapes.of_operation(_LOG, [argument.shape]), scale))

    def _product_under(self, logarithms: list[Part]) -> Expression:
        """The exponential of a sum of logarithms, each of whose arguments is positive where the sum is defined."""
        build = self._build
        return build.product((build.nonnegative(*logarithm.operands), weight) for logarithm, weight in logarithms)

    def _with_factor_taken_out(self, factor: Expression, terms: list[Part]) -> Shape:
        """t a + t b = t (a + b), as in y log y - y log w."""
        shape = shape_of_sum(terms)
        if len(terms) == 1 or max(term.depth for term, _ in terms) > _DEEPEST_REWRITTEN:
            return shape
        plain = self._plain
        rest = plain.sum((plain.product([(term, 1), (factor, -1)]), weight) for term, weight in terms)
        return shapes.together(shape, shape_of_perspective(self._build, plain, factor, rest))


def _may_gain_by_grouping(total: Expression) -> bool:
    """A convex quadratic may also be the square of a norm, as y^2 - 2 y + 2 is."""
    shape = total.shape
    if shape.curvature != CONVEX:
        return not shape.curvature
    return shape.orders.convex > 1 / 2 and any(is_of_second_degree(term) for term, _ in total.parts)


def _share_their_variables(a: Expression, b: Expression) -> bool:
    """If not, their product is a saddle."""
    left, right = ({term.key for term, _ in factor.terms if not term.is_constant} for factor in (a, b))
    return left == right


def _logarithms_among(terms: list[Part]) -> tuple[list[Part], list[Part]]:
    """The logarithms that have y, and the other terms."""
    logarithms: list[Part] = []
    others: list[Part] = []
    for term, weight in terms:
        (logarithms if term.opcode == _LOG and not term.is_constant else others).append((term, weight))
    return logarithms, others


def _by_common_factor(terms: list[Part]) -> tuple[list[tuple[Expression, list[Part]]], list[Part]]:
    """Groups, each of the terms that share an affine factor with one of unknown curvature; and the other terms."""
    wanted = {base.key: base for term, _ in terms if not term.shape.curvature for base in _affine_factors(term)}
    groups: dict[int, list[Part]] = defaultdict(list)
    others = []
    for term, weight in terms:
        shared = [base.key for base in _affine_factors(term) if base.key in wanted]
        if shared and term.shape.curvature != AFFINE:
            groups[shared[0]].append((term, weight))
        else:
            others.append((term, weight))
    return [(wanted[key], group) for key, group in groups.items()], others


def _affine_factors(term: Expression) -> list[Expression]:
    return [base for base, exponent in term.factors if exponent == 1 and base.shape.curvature == AFFINE]

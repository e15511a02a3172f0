"""Identities that show a curvature where the composition rules show none.

Each writes an expression in another way, and returns the shape of that. They nest in one order: a product is
multiplied out, a term of that is taken as a perspective, and within that the simple ones apply.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable, Iterator
from dataclasses import dataclass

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
_MOST_REWRITTEN_FACTORS = 3  # with y, in one product
_DEEPEST_REWRITTEN = 10  # t log(sum of w exp((a'y - b) / t)) has depth 8
_FIRST_CREDIT = 100  # failed rewritings of products, which take a few milliseconds each
_CREDIT_FOR_SUCCESS = 10  # so a long sum goes on for as long as most of its terms are recognised


def recognising_builder(keys: dict[Hashable, int], narrow: Insight) -> Builder:
    """A builder that tries the identities on all that it makes."""
    plain = Builder(keys)
    simple = Builder(keys, narrow, _Identities(plain, plain).refined)
    with_perspective = Builder(keys, narrow, _Identities(plain, simple, projecting=simple).refined)
    every = _Identities(plain, simple, projecting=simple, multiplying=with_perspective, credit=_FIRST_CREDIT)
    return Builder(keys, narrow, every.refined)


@dataclass
class _Identities:
    """Each builder makes some of the other spellings. The dear identities are left out where theirs is None."""

    plain: Builder  # for steps whose shapes do not matter
    joining: Builder  # for the product under a sum of logarithms
    projecting: Builder | None = None  # for a perspective
    multiplying: Builder | None = None  # for the terms of a product that is multiplied out
    credit: float = math.inf  # no product is rewritten once failures have used it up

    def refined(self, expression: Expression) -> Expression:
        if expression.opcode == SUM:
            return expression.knowing(self._of_sum(expression)) if _may_gain_by_grouping(expression) else expression
        if expression.opcode == _EXP:
            return expression.knowing(self._of_exponential(*expression.operands))
        if expression.opcode == POWER:
            return expression.knowing(shape_of_ces(self.plain, *expression.operands))
        if expression.opcode == MULTIPLY and not expression.shape.curvature:
            return expression.knowing(self._of_product(expression))
        return expression

    def _count(self, shape: Shape) -> None:
        self.credit += _CREDIT_FOR_SUCCESS if shape.curvature else -1

    # Products

    def _of_product(self, product: Expression) -> Shape:
        coefficient = shape_of_product(part for part in product.parts if part[0].is_constant)
        varying = [part for part in product.parts if not part[0].is_constant]
        if len(varying) == 2 and all(base.shape.curvature == AFFINE and p == 1 for base, p in varying):
            if not _share_their_variables(*(base for base, _ in varying)):
                return UNKNOWN_SHAPE
            return shapes.product(coefficient, shape_of_quadratic([(self.plain.product(varying), 1.0)]))

        known = UNKNOWN_SHAPE
        if len(varying) > 1 and self.credit > 0:
            for shape in self._of_varying_factors(varying):
                known = shapes.together(known, shape)
                if known.curvature:
                    break
            self._count(known)
        return shapes.product(coefficient, known)

    def _of_varying_factors(self, factors: list[Part]) -> Iterator[Shape]:
        if any(base.opcode == POWER for base, _ in factors):
            yield shape_of_cobb_douglas(self.plain, factors)
        if len(factors) > _MOST_REWRITTEN_FACTORS or max(b.depth for b, _ in factors) > _DEEPEST_REWRITTEN:
            return
        choices = [(base, exponent, factors[:k] + factors[k + 1 :]) for k, (base, exponent) in enumerate(factors)]
        for base, exponent, others in choices:  # first, since it also gives orders
            if exponent == -1:
                yield self._of_ratio(self.plain.product(others), base)
        for base, exponent, others in choices:
            if exponent == 1 and base.opcode == SUM and self.multiplying is not None:
                yield _multiplied_out(self.multiplying, base, others)
            if exponent == 1 and base.shape.curvature == AFFINE and self.projecting is not None:
                yield shape_of_perspective(self.projecting, self.plain, base, self.plain.product(others))

    def _of_ratio(self, numerator: Expression, denominator: Expression) -> Shape:
        """(k d + r) / d = k + r / d, for k and r free of y. So y / (y + c) = 1 - c / (y + c)."""
        if (division := quotient(self.plain, numerator, denominator)) is None:
            return UNKNOWN_SHAPE
        k, r = division
        return shapes.total(k.shape, shape_of_product([(r, 1), (denominator, -1)]))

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
        build = self.joining
        return build.product((build.nonnegative(*logarithm.operands), weight) for logarithm, weight in logarithms)

    def _with_factor_taken_out(self, factor: Expression, terms: list[Part]) -> Shape:
        """t a + t b = t (a + b), as in y log y - y log w."""
        shape = shape_of_sum(terms)
        is_too_dear = self.credit <= 0 or max(term.depth for term, _ in terms) > _DEEPEST_REWRITTEN
        if self.projecting is None or len(terms) == 1 or is_too_dear:
            return shape
        plain = self.plain
        rest = plain.sum((plain.product([(term, 1), (factor, -1)]), weight) for term, weight in terms)
        perspective = shape_of_perspective(self.projecting, plain, factor, rest)
        self._count(perspective)
        return shapes.together(shape, perspective)


def _multiplied_out(build: Builder, total: Expression, others: list[Part]) -> Shape:
    """(a + b) c = a c + b c."""
    return build.sum((build.product([(term, 1), *others]), weight) for term, weight in total.parts).shape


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

"""The shape of a sum of products of two affine expressions, from the matrix that they multiply out to."""

import math
from collections import defaultdict

import numpy as np

from bilevel_nl._core.tolerances import ROUNDING

from .definiteness import are_of_like_size, is_semidefinite
from .normal_form import ONE, Expression, Part
from .orders import Orders
from .shapes import AFFINE, CONCAVE, CONVEX, UNKNOWN_CURVATURE, UNKNOWN_SHAPE, Shape, shape_of
from .sparse import Sparse, indices

_MOST_MULTIPLIED_ENTRIES = 250_000  # a dense matrix of 500 variables, which takes a fraction of a second
_SQUARED_NORM = Orders(0.5, -math.inf)  # its root is convex


def two_factors(term: Expression) -> tuple[Expression, Expression] | None:
    """Affine or constant expressions whose product is the term. The second is ONE if the term is affine itself."""
    factors = term.factors
    if all(base.shape.curvature & AFFINE == AFFINE for base, _ in factors):
        exponents = [exponent for _, exponent in factors]
        if exponents in ([2], [1, 1]):
            return factors[0][0], factors[-1][0]
    return (term, ONE) if term.shape.curvature & AFFINE == AFFINE else None


def is_of_second_degree(term: Expression) -> bool:
    return term.shape.curvature & AFFINE != AFFINE and two_factors(term) is not None


def quadratic_terms(terms: list[Part]) -> tuple[list[Part], list[Part]]:
    """Those that are at most quadratic, and the others.

    A constant is among the first only if it can complete a square, as x^2 does in y^2 - 2 x y + x^2.
    """
    atoms = [_atoms(term) for term, _ in terms]
    beside_y = {ONE.key}.union(*(keys for keys, (term, _) in zip(atoms, terms) if not term.is_constant))
    quadratic: list[Part] = []
    others: list[Part] = []
    for keys, part in zip(atoms, terms):
        (quadratic if keys and keys <= beside_y else others).append(part)
    return quadratic, others


def _atoms(term: Expression) -> set[int]:
    return {atom.key for factor in two_factors(term) or () for atom, _ in factor.terms}


def shape_of_quadratic(terms: list[Part]) -> Shape:
    """The sum is v'M v / 2, where v has the terms of the factors, each affine in y, and among them the number 1.

    It is convex if M is semidefinite in the entries of v that have y. If all of M is, the sum is |M^(1/2) v|^2 / 2,
    the square of a convex function. That gives a sign, so it must hold by a margin where rounding could hide a term.
    """
    products = [(factors, weight) for term, weight in terms if (factors := two_factors(term)) is not None]
    if sum(len(left.terms) * len(right.terms) for (left, right), _ in products) > _MOST_MULTIPLIED_ENTRIES:
        return UNKNOWN_SHAPE
    positions: dict[int, int] = defaultdict(lambda: len(positions))
    with_y = set()
    entries = []
    for (left, right), weight in products:
        with_y |= {positions[atom.key] for atom, _ in (*left.terms, *right.terms) if not atom.is_constant}
        entries += [(positions[a.key], positions[b.key], weight * p * q) for a, p in left.terms for b, q in right.terms]
    half = Sparse.from_entries((len(positions), len(positions)), entries)
    matrix = (half + half.T).canonical(ROUNDING)
    if is_semidefinite(matrix, strictly=not are_of_like_size(weight for _, _, weight in entries)):
        return shape_of(CONVEX, 0, math.inf, _SQUARED_NORM)

    columns = indices(sorted(with_y))
    in_y = matrix.take_rows(columns).take_columns(columns)
    curvature = UNKNOWN_CURVATURE
    if is_semidefinite(in_y):
        curvature |= CONVEX
    if is_semidefinite(in_y.scale_rows(np.full(len(columns), -1.0))):
        curvature |= CONCAVE
    return shape_of(curvature)

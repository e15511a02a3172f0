"""A quadratic in a follower's variables as a sum of squares, less a few products, by completing squares.

It is first written as a quadratic form in atoms: nodes that are affine in those variables or free of them, with the
number one as an atom too. Each step of Lagrange's reduction is then an identity in the atoms, whatever their values.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from bilevel_nl._core.tolerances import ROUNDING
from bilevel_nl._io.expansion import Expansion, expand
from bilevel_nl._model.algebra.definiteness import are_of_like_size
from bilevel_nl._model.algebra.sparse import Indices, Mask, Sparse, Vector, indices

from .terms import AFFINE_NODE, CURVED_NODE, FREE_NODE, SQRT, TermReader, under_root

_Form = list[tuple[int, int, float]]  # the sum of weight * atom * atom

_CANCELLED_ENTRY = 4 * ROUNDING  # of its terms; a margin, since the rounding of each pivot passes to the next
_MOST_COUPLED_ATOMS = 2000  # the reduction is dense
_MOST_MULTIPLIED_OUT = 10**6  # products; more would take seconds to list
_MOST_NESTED_FACTORS = 3  # such as x in x * (y^2 + z^2). Each level may read a shared node again.
_MOST_SUBTRACTED = 1  # a cone has one such product, and a norm none


@dataclass
class Squares:
    """The sum of a^2 over `added`, less the sum of a b over `subtracted`. All are affine for the follower."""

    added: list[int] = field(default_factory=list)
    subtracted: list[tuple[int, int]] = field(default_factory=list)


def as_squares(reader: TermReader, expansion: Expansion) -> Iterator[Squares]:
    """Each way that is found: first with the affine factors as they are written, and then with those multiplied out.

    The first keeps the digits of (y - 1e6)^2, and factors whose signs are known. The second sees that y - 1 and 1 - y
    are one factor.
    """
    form = _form_of(reader, expansion, depth=0)
    if form is None:
        return
    if (squares := _reduced(reader, form)) is not None:
        yield squares
    multiplied_out = _multiplied_out(reader, form)
    if multiplied_out is not None and (squares := _reduced(reader, multiplied_out)) is not None:
        yield squares


def norm_arguments(reader: TermReader, node: int) -> list[int] | None:
    """The entries of u, if the node is |u|."""
    radicand = under_root(reader.graph, node)
    if radicand is None or reader.degree(radicand) != CURVED_NODE:
        return None
    for squares in as_squares(reader, expand(reader.graph, radicand)):
        if not squares.subtracted and any(reader.degree(entry) != FREE_NODE for entry in squares.added):
            return squares.added
    return None


# From an expansion to a form


def _form_of(reader: TermReader, expansion: Expansion, depth: int) -> _Form | None:
    variable = reader.graph.variable
    form = [(reader.one, reader.one, expansion.constant)]
    form += [(variable(column), reader.one, weight) for column, weight in expansion.linear.items()]
    form += [(variable(i), variable(j), weight) for i, j, weight in expansion.products]
    for node, weight in expansion.terms:
        of_term = _form_of_term(reader, node, depth)
        if of_term is None:
            return None
        form += [(a, b, weight * factor) for a, b, factor in of_term]
    return form


def _form_of_term(reader: TermReader, node: int, depth: int) -> _Form | None:
    """A factor c without the follower's variables is s r^2, for a sign s. So c a b = s (r a) (r b)."""
    number, free, own = reader.factored(node)
    if reader.degree(node) <= AFFINE_NODE:
        factors = [*free, *own] or [reader.one]
        return [(reader.product(factors[:-1]), factors[-1], number)]

    form: _Form | None = None
    if [reader.degree(factor) for factor in own] == [AFFINE_NODE, AFFINE_NODE]:
        form = [(own[0], own[1], 1.0)]
    elif len(own) == 1 and own[0] != node and depth < _MOST_NESTED_FACTORS:
        form = _form_of(reader, expand(reader.graph, own[0]), depth + 1)
    sign, root = _signed_root(reader, free)
    if form is None or not sign:
        return None
    return [(reader.product([root, a]), reader.product([root, b]), sign * number * weight) for a, b, weight in form]


def _signed_root(reader: TermReader, factors: list[int]) -> tuple[int, int]:
    """The sign of their product, which is zero if it is not known, and a node whose square is its magnitude."""
    counts = Counter(factors)
    paired = [factor for factor, count in counts.items() for _ in range(count // 2)]
    unpaired = reader.product(factor for factor, count in counts.items() if count % 2)
    sign = reader.sign(unpaired)
    return sign, reader.product([*paired, reader.graph.apply(SQRT, reader.times(sign, unpaired))])


def _multiplied_out(reader: TermReader, form: _Form) -> _Form | None:
    """The same form in the summands of its atoms. None if that changes nothing, is too long, or may lose a term."""
    summands = {}
    for atom in dict.fromkeys(atom for a, b, _ in form for atom in (a, b)):
        expansion = expand(reader.graph, atom, with_products=False)
        linear = [(reader.graph.variable(column), weight) for column, weight in expansion.linear.items()]
        parts = [(reader.one, expansion.constant), *linear, *expansion.terms]
        summands[atom] = [(atom, 1.0)] if expansion.products else [part for part in parts if part[1]]
    if all(parts == [(atom, 1.0)] for atom, parts in summands.items()):
        return None
    if sum(len(summands[a]) * len(summands[b]) for a, b, _ in form) > _MOST_MULTIPLIED_OUT:
        return None
    products = [(c, d, weight * p * q) for a, b, weight in form for c, p in summands[a] for d, q in summands[b]]
    return products if are_of_like_size(weight for _, _, weight in products) else None


# From a form to squares


def _reduced(reader: TermReader, form: _Form) -> Squares | None:
    """None unless at most one product is subtracted, and what is left is free of the follower and never negative."""
    entries = Sparse.from_entries((len(reader.graph.nodes),) * 2, form)
    matrix = (entries + entries.T).canonical(ROUNDING)
    coupled = np.union1d(matrix.row[matrix.row != matrix.column], [reader.one])
    if len(coupled) > _MOST_COUPLED_ATOMS or not np.isfinite(matrix.value).all():
        return None

    reduction = _Reduction(reader, coupled, matrix.take_rows(coupled).take_columns(coupled).dense() / 2)
    alone = matrix.where(~np.isin(matrix.row, coupled))
    for atom, twice_weight in zip(alone.row.tolist(), alone.value.tolist()):
        reduction.add_square(atom, twice_weight / 2)
    return reduction.finished()


class _Reduction:
    """The quadratic is at all times `squares` plus v'Mv, where v are the atoms."""

    def __init__(self, reader: TermReader, atoms: Indices, matrix: Vector) -> None:
        self._reader = reader
        self._atoms: list[int] = atoms.tolist()
        self._matrix = matrix
        self._terms = np.abs(matrix)  # of each entry, as it is updated
        self._is_own = np.array([reader.degree(atom) != FREE_NODE for atom in self._atoms])
        self._squares = Squares()
        self._left_over: list[tuple[int, float]] = []  # terms without the follower's variables

    def add_square(self, node: int, weight: float) -> None:
        reader = self._reader
        scaled = reader.times(math.sqrt(abs(weight)), node)
        if weight > 0:
            self._squares.added.append(scaled)
        elif reader.degree(node) == FREE_NODE:
            self._left_over.append((reader.product([node, node]), weight))
        else:
            self._squares.subtracted.append((scaled, scaled))

    def finished(self) -> Squares | None:
        own = self._is_own
        while self._complete_square(own, 1) or self._complete_square(own, -1) or self._take_product():
            if len(self._squares.subtracted) > _MOST_SUBTRACTED:
                return None
        if self._matrix[own].any() or len(self._squares.subtracted) > _MOST_SUBTRACTED:
            return None

        reader = self._reader
        varies = indices(self._atoms) != reader.one
        while self._complete_square(varies, 1):
            pass
        for i, j in zip(*self._matrix.nonzero()):
            self._left_over.append((reader.product([self._atoms[i], self._atoms[j]]), self._matrix[i, j]))
        if self._left_over:
            rest = reader.total(self._left_over)
            if reader.sign(rest) <= 0:
                return None
            self._squares.added.append(reader.graph.apply(SQRT, rest))
        return self._squares

    def _complete_square(self, eligible: Mask, sign: int) -> bool:
        """With m the column of a pivot p, v'Mv = (m'v)^2 / p + v'(M - m m' / p)v.

        The pivot is the one of this sign that has lost the fewest digits. Returns whether there was any.
        """
        diagonal = sign * self._matrix.diagonal()
        candidates = np.flatnonzero(eligible & (diagonal > 0))
        if not len(candidates):
            return False
        k = candidates[np.argmax(diagonal[candidates] / self._terms.diagonal()[candidates])]
        pivot = float(self._matrix[k, k])
        column = self._matrix[k].copy()
        self.add_square(self._combination(column / pivot), pivot)
        self._subtract(column, column / pivot)
        return True

    def _take_product(self) -> bool:
        """For two atoms with no squares, columns m and n, and the entry p between them, take out 2 (m'v) (n'v) / p."""
        first, second = np.nonzero((self._matrix != 0) & np.outer(self._is_own, self._is_own))
        if not len(first):
            return False
        pivot = self._matrix[first[0], second[0]]
        m = self._matrix[first[0]].copy()
        n = self._matrix[second[0]].copy()
        size = math.sqrt(2 * abs(pivot))
        left = self._reader.times(size, self._combination(m / pivot))
        right = self._reader.times(-math.copysign(size, pivot), self._combination(n / pivot))
        self._squares.subtracted.append((left, right))
        self._subtract(m, 2 * n / pivot)
        return True

    def _combination(self, weights: Vector) -> int:
        return self._reader.total((self._atoms[k], weights[k]) for k in np.flatnonzero(weights))

    def _subtract(self, left: Vector, right: Vector) -> None:
        """Take (left'v) (right'v) from the form. An entry that cancels to rounding is zero."""
        used = np.flatnonzero((left != 0) | (right != 0))
        block = np.ix_(used, used)
        half = np.outer(left[used], right[used]) / 2
        self._terms[block] += np.abs(half) + np.abs(half.T)
        entries = self._matrix[block] - (half + half.T)
        self._matrix[block] = np.where(np.abs(entries) > _CANCELLED_ENTRY * self._terms[block], entries, 0)

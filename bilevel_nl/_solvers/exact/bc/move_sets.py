"""The bilevel-free set of an improving move (Fischetti, Ljubic, Monaci and Sinnl, Oper. Res. 65, 2017).

A move is a change d of y that lowers a linear f, and is whole in the integers. If y is a best response, y + d must
be infeasible. Only a row with (B d)_i > 0 can make it so, and every bilevel-feasible point therefore satisfies

    G_i w > b_i - (B d)_i   for some such i.

These are the set's facets. Each is rounded up to the row's next step, or else taken as a weak inequality.
The paper solves a MIP for each move. We keep a table of short moves, and learn others from responses.
"""

from __future__ import annotations

import itertools
import math

import numpy as np
import scipy.sparse

from bilevel_nl._model.algebra.sparse import Indices, Vector

from .follower_rows import entry_counts, next_above
from .form import MixedIntegerForm
from .geometry import DERIVED_BOUND_ERROR, FREE_SET_DEPTH, MOST_DENSE_FACETS, Facets, NodeBounds

# The table is scanned at each node, so its size is limited.
_MOST_VARIABLES_IN_MOVE = 3  # of those that are listed at the start; there are about (2 n)^k / k! with k variables
_MOST_LISTING_EFFORT = 4e6  # entries of B that listing the moves with k variables may touch, times k
_MOST_LISTED_FACETS = 100_000
_MOST_MOVE_FACETS = 2 * _MOST_LISTED_FACETS  # so that the listed moves leave room for learnt ones
_MOST_LEARNT_MOVES = 300

_CONTINUOUS_MOVE = 1e-10  # below SCIP's tolerance, so that its facets say only that a blocking row is active
_LEAST_MOVE_GAIN = 1e-9  # relative to the gain's terms: far above their rounding, so that a tie is never a gain
_MOVE_ROOM_ALLOWANCE = 1e-9  # relative: a move that just fits a row, or a facet just on it, is kept despite rounding


class MoveSets:
    """The table has a line for each facet of each move. Those of move k are from _starts[k] up to _starts[k + 1]."""

    def __init__(self, form: MixedIntegerForm) -> None:
        self._form = form
        G = form.follower_rows.G
        self._dense_G = G.toarray() if G.shape[0] * form.size <= MOST_DENSE_FACETS else None
        self._row_norms = np.sqrt(np.asarray(G.multiply(G).sum(axis=1)).ravel())
        self._facet_rows = np.zeros(0, dtype=np.intp)
        self._facet_limits = np.zeros(0)
        self._starts = np.zeros(1, dtype=np.intp)
        self._learnt = 0
        if form.f.is_linear:
            self._list_short_moves()

    def _list_short_moves(self) -> None:
        form = self._form
        is_free = form.is_y & (form.relaxation.lower < form.relaxation.upper)
        continuous = np.flatnonzero(is_free & ~form.is_integer)
        self._add(self._improving_unit_moves(continuous, 1) * _CONTINUOUS_MOVE, _MOST_LISTED_FACETS)

        integers = np.flatnonzero(is_free & form.is_integer)
        entries_per_column = form.follower_rows.B[:, integers].nnz / max(len(integers), 1)
        for count in range(1, _MOST_VARIABLES_IN_MOVE + 1):
            entries = math.comb(len(integers), count) * 2**count * count * entries_per_column
            if count == 1 or entries <= _MOST_LISTING_EFFORT / count:
                self._add(self._improving_unit_moves(integers, count), _MOST_LISTED_FACETS)

    def _improving_unit_moves(self, columns: Indices, count: int) -> scipy.sparse.csc_matrix:
        """As columns, the moves by +1 or -1 in each of `count` of these variables that lower f."""
        subsets = np.array(list(itertools.combinations(columns.tolist(), count)), dtype=np.intp).reshape(-1, count)
        sign_patterns = np.array(list(itertools.product((1.0, -1.0), repeat=count)))
        variables = np.repeat(subsets, len(sign_patterns), axis=0)
        signs = np.tile(sign_patterns, (len(subsets), 1))
        terms = self._form.follower_cost[variables] * signs
        improves = terms.sum(axis=1) < -_LEAST_MOVE_GAIN * np.abs(terms).sum(axis=1)
        starts = count * np.arange(improves.sum() + 1)
        shape = self._form.size, improves.sum()
        return scipy.sparse.csc_matrix((signs[improves].ravel(), variables[improves].ravel(), starts), shape)

    def _add(self, moves: scipy.sparse.csc_matrix, most_facets: int) -> None:
        """Those with the fewest facets first, while the table has room. A move is kept whole or not at all."""
        rows = self._form.follower_rows
        rises = scipy.sparse.csc_matrix((rows.B @ moves).maximum(0))  # the positive (B d)_i, a column for each move
        rises.eliminate_zeros()
        facet_counts = entry_counts(rises)
        numbers = np.arange(len(facet_counts))

        # No point has room for a move that raises a row by more than its width, so that move's set is empty.
        is_too_far = rises.data > rows.widths[rises.indices] * (1 + _MOVE_ROOM_ALLOWANCE)
        move_of_entry = np.repeat(numbers, facet_counts)
        usable = np.flatnonzero((facet_counts > 0) & ~np.isin(numbers, move_of_entry[is_too_far]))
        usable = usable[np.argsort(facet_counts[usable], kind="stable")]
        fits = np.cumsum(facet_counts[usable]) <= most_facets - len(self._facet_rows)
        kept = rises[:, usable[fits]]

        sides = kept.indices
        limits = next_above(rows.b[sides] - kept.data, rows.steps[sides], rows.terms[sides] + kept.data)
        self._starts = np.r_[self._starts, len(self._facet_rows) + kept.indptr[1:]]
        self._facet_rows = np.r_[self._facet_rows, sides]
        self._facet_limits = np.r_[self._facet_limits, limits]

    def learn(self, move: Vector) -> None:
        """`move` leads from a y to a better response at the same x, so it is an improving move at every x."""
        if self._form.f.is_linear and self._learnt < _MOST_LEARNT_MOVES and np.count_nonzero(move) > 1:
            self._learnt += 1
            self._add(scipy.sparse.csc_matrix(move[:, None]), _MOST_MOVE_FACETS)

    def around(self, w: Vector, bounds: NodeBounds) -> Facets | None:
        """A set that has w well inside: the one with the least sum of 1 / distance over its facets."""
        if not len(self._facet_rows):
            return None
        firsts = self._starts[:-1]
        gaps = self._facet_limits - (self._form.follower_rows.G @ w)[self._facet_rows]
        containing = np.flatnonzero(np.minimum.reduceat(gaps, firsts) > FREE_SET_DEPTH)
        if not len(containing):
            return None
        inverse_distances = self._row_norms[self._facet_rows] / np.maximum(gaps, FREE_SET_DEPTH)
        nearness = np.add.reduceat(inverse_distances, firsts)[containing]
        return self._facets(containing[nearness.argmin()], bounds)

    def _facets(self, move: int, bounds: NodeBounds) -> Facets:
        """Without those that the node's bounds, or the row G_i w <= b_i itself, put out of reach."""
        rows = self._form.follower_rows
        lines = slice(self._starts[move], self._starts[move + 1])
        sides = self._facet_rows[lines]
        limits = self._facet_limits[lines]
        normals = rows.G[sides].toarray() if self._dense_G is None else self._dense_G[sides]
        sizes = np.maximum(1, np.abs(limits))
        within_bounds = bounds.greatest(normals) >= limits - DERIVED_BOUND_ERROR * sizes
        within_row = limits <= rows.b[sides] + _MOVE_ROOM_ALLOWANCE * sizes
        kept = within_bounds & within_row
        return Facets(normals[kept], limits[kept], np.zeros(kept.sum()))

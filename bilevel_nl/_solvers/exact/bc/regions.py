"""Sets with no bilevel-feasible point inside (Fischetti, Ljubic, Monaci and Sinnl, Oper. Res. 65, 2017).

Each is given by its ways out: rows of which every feasible point satisfies at least one.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy.sparse

from bilevel_nl._core.tolerances import ROUNDING
from bilevel_nl._model.algebra.sparse import Indices, Mask, Vector

from .form import MixedIntegerForm, limit_from, next_above, steps_of
from .points import THINNEST

Bounds = tuple[Vector, Vector]
_MARGIN = 2.5e-6  # in the file's row, by which an answer bars a response: more than other solvers' tolerance
_LEAST_MARGIN = 1e-9  # in the scaled row: more than the final check's
_RESPONSE_ERROR = 1e-11  # relative, of a response's continuous variables
_BOUND_ERROR = 1e-9  # of a bound that SCIP has derived for a continuous variable
_DEPTH = 1e-3  # a point must lie this far inside a move's set
_MOST_ENTRIES = 100_000  # of the moves that are kept
_MOST_TRIED = 4e6
_MOST_LEARNT = 300


class Facets(NamedTuple):
    """Some row of `facets` times w reaches its limit."""

    facets: Vector
    limits: Vector
    margins: Vector  # positive where the row is strict, since x has no next value; see `Limit`


def _most(facets: Vector, bounds: Bounds) -> Vector:
    return np.maximum(facets, 0) @ bounds[1] + np.minimum(facets, 0) @ bounds[0]


def _reachable(facets: Vector, limits: Vector, bounds: Bounds) -> Mask:
    return _most(facets, bounds) >= limits - _BOUND_ERROR * np.maximum(1, np.abs(limits))


def _passes(most: Vector, limits: Vector, strict: Mask) -> Mask:
    """Whether a row whose value is at most that can reach its limit, or if `strict` exceed it."""
    noise = THINNEST * np.abs(limits)
    return np.where(strict, most > limits + noise, most >= limits - noise)


class Responses:
    """Where a response is open to the follower, its objective is no worse than at that response."""

    def __init__(self, form: MixedIntegerForm) -> None:
        self._form, self._rows = form, np.flatnonzero(np.diff(form.A.indptr))
        self._A, self._B = form.A[self._rows], form.B[self._rows]
        self._sizes = abs(self._B)
        self._parts = [(part.maximum(0), part.minimum(0)) for part in (self._A, self._B)]
        self._dense = self._A.toarray() if self._A.shape[0] * form.size <= 2e6 else None
        self._known: list[Vector] = []
        self._limits, self._values = np.zeros((0, len(self._rows))), np.zeros(0)

    def _escapes(self, response: Vector) -> Vector:
        form, rows = self._form, self._rows
        solved_for = np.where(form.is_integer, 0, _RESPONSE_ERROR / ROUNDING * np.maximum(np.abs(response), 1))
        terms = form.terms[rows] + self._sizes @ (np.abs(response) + solved_for)
        return next_above(form.b[rows] - self._B @ response, form.steps_in_x[rows], terms)

    def exits(self, response: Vector, bounds: Bounds) -> Facets:
        """The last is the row on the value."""
        form = self._form
        if form.has_continuous_limits and form.f.is_linear and not form.is_integer[form.y].all():
            return self._moving_with_x(response, bounds)
        limits, ((up, down), (own_up, own_down)) = self._escapes(response), self._parts
        by_x = up @ bounds[1] + down @ bounds[0]
        by_row = form.b[self._rows] - own_up @ bounds[0] - own_down @ bounds[1]
        strict = form.steps_in_x[self._rows] == 0
        kept = np.flatnonzero(_passes(np.minimum(by_x, by_row + _BOUND_ERROR * ~strict), limits, strict))
        facets = self._A[kept].toarray() if self._dense is None else self._dense[kept]
        return self._with_value(facets, limits[kept], strict[kept], self._rows[kept], *form.value_row(response))

    def _with_value(
        self, facets: Vector, limits: Vector, strict: Mask, sides: Indices, row: Vector, limit: float
    ) -> Facets:
        """A strict way is measured in x itself, so that its margin does not depend on the row's units or big-M."""
        form = self._form
        margins = np.zeros(len(limits))
        if strict.any():
            sizes = np.abs(facets[:, ~form.is_integer]).max(axis=1, initial=0)
            sizes = np.where(strict, np.where(sizes > 0, sizes, np.abs(facets).max(axis=1)), 1)
            facets, limits = facets / sizes[:, None], limits / sizes
            least = _LEAST_MARGIN * (form.run_units[sides] / sizes + np.abs(limits) / 10)
            usual = np.minimum(np.maximum(_MARGIN * form.file_units[sides] / sizes, least), _MARGIN)
            margins[strict] = np.maximum(usual, 2 * ROUNDING * form.terms[sides] / sizes)[strict]
        return Facets(np.vstack([facets, row]), np.r_[limits, limit], np.r_[margins, 0])

    def _moving_with_x(self, response: Vector, bounds: Bounds) -> Facets:
        """The response's continuous part follows x along its active rows, so that the set has an interior."""
        form = self._form
        free, G = np.flatnonzero(form.is_y & ~form.is_integer), form.G.toarray()
        A, slack = np.where(form.is_y, 0, G), form.b - G @ response
        terms = form.terms + np.abs(G) @ np.abs(response)
        slack[slack <= ROUNDING * terms] = 0
        active = np.flatnonzero(slack <= THINNEST * np.maximum(1, terms))
        pressing = _pressing_first(G[np.ix_(active, free)], form.value[free])
        basis: list[int] = []
        for i in active[pressing].tolist():
            if np.linalg.matrix_rank(G[[*basis, i]][:, free]) > len(basis):
                basis.append(i)
        slopes = -np.linalg.pinv(G[basis][:, free]) @ A[basis] if basis else np.zeros((len(free), form.size))
        noise = 1e3 * ROUNDING * np.abs(slopes).max(axis=0, initial=0)
        facets = A + G[:, free] @ slopes
        facets[np.abs(facets) <= 1e3 * ROUNDING * np.abs(A) + np.abs(G[:, free]).sum(axis=1, keepdims=True) * noise] = 0
        steps = steps_of(scipy.sparse.csr_matrix(facets), form.is_integer)
        limits = next_above(facets @ response + slack, steps, 1e3 * (terms + np.abs(facets) @ np.abs(response)))
        kept = np.flatnonzero(facets.any(axis=1) & _passes(_most(facets, bounds), limits, steps == 0))
        row = form.value[free] @ slopes - form.value
        row[~form.is_y & (np.abs(row) <= np.abs(form.value[free]).sum() * noise)] = 0
        limit = limit_from(row * response)
        return self._with_value(facets[kept], limits[kept], steps[kept] == 0, kept, row, limit)

    def remember(self, response: Vector) -> None:
        if self._form.f.is_linear and not self._form.has_continuous_limits:
            most = max(10, min(_MOST_LEARNT, _MOST_ENTRIES // max(len(self._rows), 1)))
            self._known = [*self._known, response][-most:]
            self._limits = np.vstack([self._limits, self._escapes(response)])[-most:]
            self._values = np.r_[self._values, self._form.value @ response][-most:]

    def around(self, w: Vector) -> Vector | None:
        """The best of the known responses whose set has w well inside."""
        if not self._known:
            return None
        inside = (self._limits - self._A @ w).min(axis=1, initial=np.inf) > _DEPTH
        values = np.where(inside, self._values, np.inf)
        return self._known[values.argmin()] if values.min() < self._form.value @ w - _DEPTH else None


def _pressing_first(rows: Vector, cost: Vector) -> Indices:
    """The active rows in the order of their multipliers."""
    from scipy.optimize import nnls

    return np.argsort(-nnls(rows.T, -cost)[0], kind="stable") if rows.size else np.arange(0)


class Moves:
    """Changes of y that a linear follower gains by. A best response has no room for any of them."""

    def __init__(self, form: MixedIntegerForm, bounds: Bounds) -> None:
        self._form, self._learnt = form, 0
        self._dense = form.G.toarray() if form.G.shape[0] * form.size <= 2e6 else None
        self._norms = np.sqrt(np.asarray(form.G.multiply(form.G).sum(axis=1)).ravel())
        self._row, self._limit, self._starts = np.zeros(0, dtype=np.intp), np.zeros(0), np.zeros(1, dtype=np.intp)
        if not form.f.is_linear:
            return
        free = form.is_y & (bounds[0] < bounds[1])
        self._add(self._combinations(np.flatnonzero(free & ~form.is_integer), 1) * 1e-10)
        whole = np.flatnonzero(free & form.is_integer)
        density = form.B[:, whole].nnz / max(len(whole), 1)
        for count in (1, 2, 3):
            if count == 1 or math.comb(len(whole), count) * 2**count * count * density <= _MOST_TRIED / count:
                self._add(self._combinations(whole, count))

    def _combinations(self, columns: Indices, count: int) -> scipy.sparse.csc_matrix:
        """A step up or down in each of that many variables."""
        chosen = np.array(list(itertools.combinations(columns.tolist(), count)), dtype=np.intp).reshape(-1, count)
        patterns = np.array(list(itertools.product((1.0, -1.0), repeat=count)))
        places, signs = np.repeat(chosen, len(patterns), axis=0), np.tile(patterns, (len(chosen), 1))
        terms = self._form.value[places] * signs
        gains = terms.sum(axis=1) < -1e-9 * np.abs(terms).sum(axis=1)
        starts = count * np.arange(gains.sum() + 1)
        return scipy.sparse.csc_matrix(
            (signs[gains].ravel(), places[gains].ravel(), starts), (self._form.size, gains.sum())
        )

    def _add(self, moves: scipy.sparse.csc_matrix, room: int = _MOST_ENTRIES) -> None:
        form = self._form
        effects = scipy.sparse.csc_matrix((form.B @ moves).maximum(0))
        effects.eliminate_zeros()
        too_wide = effects.data > form.widths[effects.indices] * (1 + 1e-9)
        counts = np.diff(effects.indptr)
        owner = np.repeat(np.arange(len(counts)), counts)
        usable = np.flatnonzero((counts > 0) & ~np.isin(np.arange(len(counts)), owner[too_wide]))
        usable = usable[np.argsort(counts[usable], kind="stable")]
        kept = effects[:, usable[np.cumsum(counts[usable]) <= room - len(self._row)]]
        terms = form.terms[kept.indices] + kept.data
        limits = next_above(form.b[kept.indices] - kept.data, form.steps[kept.indices], terms)
        self._starts = np.r_[self._starts, len(self._row) + kept.indptr[1:]]
        self._row = np.r_[self._row, kept.indices]
        self._limit = np.r_[self._limit, limits]

    def learn(self, move: Vector) -> None:
        if self._form.f.is_linear and self._learnt < _MOST_LEARNT and np.count_nonzero(move) > 1:
            self._learnt += 1
            self._add(scipy.sparse.csc_matrix(move[:, None]), 2 * _MOST_ENTRIES)

    def around(self, w: Vector, bounds: Bounds) -> Facets | None:
        """Among the moves whose set has w deepest inside, the one with the fewest ways out."""
        if not len(self._row):
            return None
        gaps = self._limit - (self._form.G @ w)[self._row]
        inside = np.flatnonzero(np.minimum.reduceat(gaps, self._starts[:-1]) > _DEPTH)
        if not len(inside):
            return None
        nearness = np.add.reduceat(self._norms[self._row] / np.maximum(gaps, _DEPTH), self._starts[:-1])[inside]
        k = inside[nearness.argmin()]
        span = slice(self._starts[k], self._starts[k + 1])
        rows, limits = self._row[span], self._limit[span]
        facets = self._form.G[rows].toarray() if self._dense is None else self._dense[rows]
        kept = _reachable(facets, limits, bounds) & (
            limits <= self._form.b[rows] + 1e-9 * np.maximum(1, np.abs(limits))
        )
        return Facets(facets[kept], limits[kept], np.zeros(kept.sum()))

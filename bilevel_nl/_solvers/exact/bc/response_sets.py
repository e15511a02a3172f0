"""The bilevel-free set of a response y' (Fischetti, Ljubic, Monaci and Sinnl, Oper. Res. 65, 2017).

Wherever y' is feasible, a best response is at least as good. So every bilevel-feasible point satisfies

    A_i x > b_i - B_i y'  for some i,   or   f(x, y) <= f(x, y').

These are the set's facets. Only the linking rows, which have an x, can give one: y' meets the others at every x.
Where A_i x moves in steps, its inequality is rounded up to the next step. Elsewhere it stays strict.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse

from bilevel_nl._core.tolerances import ROUNDING
from bilevel_nl._model.algebra.sparse import Indices, Mask, Vector

from .follower_rows import entry_counts, next_above, steps_of
from .form import MixedIntegerForm, safe_lower_limit
from .geometry import (
    DERIVED_BOUND_ERROR,
    FREE_SET_DEPTH,
    MOST_DENSE_FACETS,
    UNBROKEN_ROW,
    Facets,
    Halfspace,
    NodeBounds,
)

# By how much an answer passes a strict facet, so that the response is infeasible to whoever checks it.
_FACET_MARGIN = 2.5e-6  # in the file's row, where others allow 1e-6; but at most this in x, so less on a gentle row
_LEAST_FACET_MARGIN = 1e-9  # in the run's row: no less than the final check lets a response miss it by
_LIMIT_PER_MARGIN_UNIT = 10  # each this much of the facet's limit adds one least margin, since checks are relative

_RESPONSE_ERROR = 1e-11  # relative: allowed for in a response's continuous variables, which come from an LP or a QP
_SLOPE_ERROR_GROWTH = 1e3  # times the rounding: allowed for in slopes, which come from a pseudo-inverse

# The pool of responses is scanned at each fractional point, so it is kept small. The oldest go first.
_POOL_ENTRIES = 100_000  # responses times linking rows
_LARGEST_RESPONSE_POOL = 300
_SMALLEST_RESPONSE_POOL = 10


class ResponseSets:
    def __init__(self, form: MixedIntegerForm) -> None:
        self._form = form
        rows = form.follower_rows
        self._linking_rows = np.flatnonzero(entry_counts(rows.A))
        self._A = A = rows.A[self._linking_rows]
        self._B = B = rows.B[self._linking_rows]
        self._B_sizes = abs(B)
        self._A_positive, self._A_negative = A.maximum(0), A.minimum(0)
        self._B_positive, self._B_negative = B.maximum(0), B.minimum(0)
        self._dense_A = A.toarray() if A.shape[0] * form.size <= MOST_DENSE_FACETS else None

        self._pool: list[Vector] = []
        self._pool_limits = np.zeros((0, len(self._linking_rows)))
        self._pool_values = np.zeros(0)

    def facets(self, response: Vector, bounds: NodeBounds) -> Facets:
        """Those that a point of the node can reach, and then the value facet."""
        form = self._form
        if form.has_continuous_x_in_rows and form.f.is_linear and not form.is_integer[form.y].all():
            return self._facets_of_affine_response(response, bounds)
        limits = self._facet_limits(response)
        is_strict = form.follower_rows.steps_in_x[self._linking_rows] == 0
        kept = np.flatnonzero(_can_reach(self._greatest_in_x(bounds, is_strict), limits, is_strict))
        normals = self._A[kept].toarray() if self._dense_A is None else self._dense_A[kept]
        value_facet = form.value_function_cut(response)
        return self._assembled(normals, limits[kept], is_strict[kept], self._linking_rows[kept], value_facet)

    def _facet_limits(self, response: Vector) -> Vector:
        """For each linking row, what A_i x must reach, or exceed if it has no step, for the response to break it."""
        rows = self._form.follower_rows
        linking = self._linking_rows
        # The error of the continuous variables, stated as a term whose rounding is that large.
        error_terms = np.where(self._form.is_integer, 0, _RESPONSE_ERROR / ROUNDING * np.maximum(np.abs(response), 1))
        terms = rows.terms[linking] + self._B_sizes @ (np.abs(response) + error_terms)
        return next_above(rows.b[linking] - self._B @ response, rows.steps_in_x[linking], terms)

    def _greatest_in_x(self, bounds: NodeBounds, is_strict: Mask) -> Vector:
        """A bound on A_i x in the node: from the bounds on x, and from the row itself, as A_i x <= b_i - min B_i y."""
        by_bounds = self._A_positive @ bounds.upper + self._A_negative @ bounds.lower
        b = self._form.follower_rows.b[self._linking_rows]
        by_row = b - self._B_positive @ bounds.lower - self._B_negative @ bounds.upper
        by_row = np.where(is_strict, by_row, by_row + DERIVED_BOUND_ERROR)
        return np.minimum(by_bounds, by_row)

    def _assembled(
        self, normals: Vector, limits: Vector, is_strict: Mask, sides: Indices, value_facet: Halfspace
    ) -> Facets:
        """The facets that come from these inequalities of the follower, with their margins, and the value facet.

        A strict facet is measured in x itself, so that the cap on its margin ignores the row's units and big-M.
        """
        margins = np.zeros(len(limits))
        if is_strict.any():
            on_continuous = np.abs(normals[:, ~self._form.is_integer]).max(axis=1, initial=0)
            norms = np.where(on_continuous > 0, on_continuous, np.abs(normals).max(axis=1))
            norms = np.where(is_strict, norms, 1)
            normals = normals / norms[:, None]
            limits = limits / norms
            margins[is_strict] = self._margins(sides, limits, norms)[is_strict]
        return Facets(
            np.vstack([normals, value_facet.coefficients]), np.r_[limits, value_facet.limit], np.r_[margins, 0]
        )

    def _margins(self, sides: Indices, limits: Vector, norms: Vector) -> Vector:
        """Of facets that have been divided by their norms. Margins guide the search for points, and move no bound."""
        rows = self._form.follower_rows
        in_file = _FACET_MARGIN * rows.file_units[sides] / norms
        in_run = _LEAST_FACET_MARGIN * (rows.run_units[sides] / norms + np.abs(limits) / _LIMIT_PER_MARGIN_UNIT)
        wanted = np.minimum(np.maximum(in_file, in_run), _FACET_MARGIN)
        rounding = 2 * ROUNDING * rows.terms[sides] / norms
        return np.maximum(wanted, rounding)

    # A response that moves with x

    def _facets_of_affine_response(self, response: Vector, bounds: NodeBounds) -> Facets:
        """For a linear f. A fixed y' may break an active row at the least move of x, and its set is then too thin.

        Instead, let w' = (x', y') be the response, and let its continuous part c follow x: y_c(x) = y'_c + S (x - x').
        For any slopes S, a best response is as good as y(x) wherever that is feasible. With N = A + G_c S, and d the
        follower's cost, every bilevel-feasible point therefore satisfies

            N_i w > N_i w' + b_i - G_i w'  for some i,   or   (d_c'S - d')(w - w') >= 0.

        S is chosen to keep the active rows active. Entries of N and of d_c'S within the error of S count as zero.
        """
        form = self._form
        rows = self._form.follower_rows
        continuous = np.flatnonzero(form.is_y & ~form.is_integer)
        G = rows.G.toarray()
        A = np.where(form.is_y, 0, G)

        slack = rows.b - G @ response
        terms = rows.terms + np.abs(G) @ np.abs(response)
        slack[slack <= ROUNDING * terms] = 0
        active = np.flatnonzero(slack <= UNBROKEN_ROW * np.maximum(1, terms))
        slopes = self._slopes_along(G, A, active, continuous)
        slope_errors = _SLOPE_ERROR_GROWTH * ROUNDING * np.abs(slopes).max(axis=0, initial=0)

        normals = A + G[:, continuous] @ slopes
        errors_from_slopes = np.abs(G[:, continuous]).sum(axis=1, keepdims=True) * slope_errors
        normals[np.abs(normals) <= _SLOPE_ERROR_GROWTH * ROUNDING * np.abs(A) + errors_from_slopes] = 0
        steps = steps_of(scipy.sparse.csr_matrix(normals), form.is_integer)
        is_strict = steps == 0
        limit_terms = _SLOPE_ERROR_GROWTH * (terms + np.abs(normals) @ np.abs(response))
        limits = next_above(normals @ response + slack, steps, limit_terms)
        kept = np.flatnonzero(normals.any(axis=1) & _can_reach(bounds.greatest(normals), limits, is_strict))

        cost = form.follower_cost
        value_row = cost[continuous] @ slopes - cost
        is_noise = np.abs(value_row) <= np.abs(cost[continuous]).sum() * slope_errors
        value_row[~form.is_y & is_noise] = 0
        value_facet = Halfspace(value_row, safe_lower_limit(value_row * response))
        return self._assembled(normals[kept], limits[kept], is_strict[kept], kept, value_facet)

    def _slopes_along(self, G: Vector, A: Vector, active: Indices, continuous: Indices) -> Vector:
        """S with A_i + G_ic S = 0 on a basis of the active rows. Those with the largest multipliers enter it first."""
        order = _by_falling_multiplier(G[np.ix_(active, continuous)], self._form.follower_cost[continuous])
        basis: list[int] = []
        for i in active[order].tolist():
            if np.linalg.matrix_rank(G[[*basis, i]][:, continuous]) > len(basis):
                basis.append(i)
        if not basis:
            return np.zeros((len(continuous), self._form.size))
        return -np.linalg.pinv(G[basis][:, continuous]) @ A[basis]

    # The pool of earlier responses

    def remember(self, response: Vector) -> None:
        form = self._form
        if not form.f.is_linear or form.has_continuous_x_in_rows:
            return
        fitting = _POOL_ENTRIES // max(len(self._linking_rows), 1)
        most = max(_SMALLEST_RESPONSE_POOL, min(_LARGEST_RESPONSE_POOL, fitting))
        self._pool = [*self._pool, response][-most:]
        self._pool_limits = np.vstack([self._pool_limits, self._facet_limits(response)])[-most:]
        self._pool_values = np.r_[self._pool_values, form.follower_cost @ response][-most:]

    def best_in_pool(self, w: Vector) -> Vector | None:
        """The follower's favourite among the known responses whose set has w well inside."""
        if not self._pool:
            return None
        depths = (self._pool_limits - self._A @ w).min(axis=1, initial=np.inf)
        values = np.where(depths > FREE_SET_DEPTH, self._pool_values, np.inf)
        if values.min() < self._form.follower_cost @ w - FREE_SET_DEPTH:
            return self._pool[values.argmin()]
        return None


def _can_reach(greatest: Vector, limits: Vector, is_strict: Mask) -> Mask:
    """Whether a row whose value is at most `greatest` can reach its limit, or exceed it if it is strict."""
    noise = UNBROKEN_ROW * np.abs(limits)
    return np.where(is_strict, greatest > limits + noise, greatest >= limits - noise)


def _by_falling_multiplier(active_rows: Vector, cost: Vector) -> Indices:
    from scipy.optimize import nnls

    if not active_rows.size:
        return np.arange(0)
    multipliers, _ = nnls(active_rows.T, -cost)
    return np.argsort(-multipliers, kind="stable")

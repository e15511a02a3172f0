"""A leader's revenue, price times quantity, rewritten without the product by the follower's strong duality.

Let the follower's marginal costs be field(x, y) = c + C x + Q y, and let its rows A y have no x. In the sum of the
identities (1) and (2) of strong_duality.py, the terms lambda'A y cancel. At every feasible point of the KKT form,

    y'(c + C x + Q y) - D'w = 0,

where D'w is the dual objective. If F has the products -t y'C x, which the follower pays, then adding t times this
leaves F with no product of x and y. Each independent part of the follower has its own identity and its own weight t.
This is the usual way to make toll setting linear.

The result is exact: it has the KKT form's variables, rows and pairs, and the same value at each feasible point. So
there is no way back to keep.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bilevel_nl._model.algebra.functions import Functions
from bilevel_nl._model.algebra.sparse import Indices, Sparse, Vector, accumulate, components
from bilevel_nl._model.mpec import Lpec

from .kkt import KktForm
from .strong_duality import PRODUCT_ROUNDING, dual_objective, entries_by_place, stationarity_rows, summed_costs


def without_prices(kkt: KktForm, paid_prices: Sparse) -> Lpec | None:
    """The KKT form with a convex objective that equals F at every feasible point, and has no product of x and y.

    It takes no problem with duals or with pairs of its own. `paid_prices` is that of `Structure`.

    A fixed y_j has no identity (1). In its place stands y_j g_j(w) - v_j g_j(w) = 0, where v_j is its value.
    So with T the diagonal matrix of the weights, and v zero elsewhere, the function that is added to F is

        y'T (C x + Q y) + c'T y - D'w - v'T g(w).
    """
    bilevel = kkt.bilevel
    mpec = kkt.mpec
    if not len(paid_prices.value) or mpec.rows.curved.any():
        return None
    if any(not np.isin(player.rows.linear.column, player.variables).all() for player in bilevel.players):
        return None  # the identity would have products of x and multipliers
    size = len(mpec.lower)
    origin = np.zeros(size)
    y = kkt.stationary_in
    is_y = np.isin(np.arange(size), y)

    stationarity, c = stationarity_rows(kkt)
    field = stationarity.where(stationarity.column < bilevel.n)  # C and Q
    weight = _weights(kkt, field, paid_prices)
    added = field.scale_rows(weight)  # the added products are w'(added)w
    hessian = (mpec.objective.hessian(origin).canonical() + added + added.T).canonical(PRODUCT_ROUNDING)
    if np.any(is_y[hessian.row] != is_y[hessian.column]):
        return None

    weighted_values = weight * np.where(is_y & (mpec.lower == mpec.upper), mpec.lower, 0.0)  # T v
    added_costs = [
        accumulate(y, weight[y] * c, size),
        -dual_objective(kkt, weight),
        -(stationarity.T @ weighted_values),
    ]
    added_constant = -weighted_values[y] @ c
    cost, terms = summed_costs(np.array([mpec.objective.gradient(origin), *added_costs]))
    objective = Functions.quadratic_form(mpec.rows.z, mpec.objective.value(origin) + added_constant, cost, hessian)
    program = replace(mpec, objective=objective).as_lpec
    if program is None:
        return None
    if not mpec.objective.rest.nnz():
        return replace(program, cost_terms=terms)

    # F has squares that lose digits when multiplied out, so its value is taken as it was written.
    identity = Functions.quadratic_form(mpec.rows.z, added_constant, np.array(added_costs).sum(axis=0), added + added.T)
    return replace(program, cost_terms=terms, unexpanded=lambda w: mpec.objective.value(w) + identity.value(w))


def _weights(kkt: KktForm, field: Sparse, paid_prices: Sparse) -> Vector:
    """For each variable of the lower level and each multiplier, the weight t of its part.

    Any weights are valid if they are constant on each part. Here t cancels the part's first product of x and y, and
    the caller finds out whether it cancels the others.
    """
    part = _independent_parts(kkt)
    prices = field.where(np.isin(field.column, kkt.bilevel.x)).canonical()  # C
    in_objective = entries_by_place(paid_prices)
    priced_parts, first_prices = np.unique(part[prices.row], return_index=True)
    weight_of_part = np.zeros(len(part))
    for label, k in zip(priced_parts, first_prices):
        weight_of_part[label] = -in_objective.get((prices.row[k], prices.column[k]), 0.0) / prices.value[k]
    return weight_of_part[part]


def _independent_parts(kkt: KktForm) -> Indices:
    """A label for each variable of the form. Parts of the lower level, such as commodities, share no variable but x."""
    mpec = kkt.mpec
    size = len(mpec.lower)
    rows = np.r_[kkt.follower_rows, np.arange(len(kkt.bilevel.rows), len(mpec.rows))]  # all of the lower level
    entries = mpec.rows.linear.take_rows(rows)
    entries = entries.where(~np.isin(entries.column, kkt.bilevel.x))

    # In this graph vertex j is variable j, and vertex size + i is row i.
    edges = (
        (entries.column, size + rows[entries.row]),
        (mpec.pairs.column[:, 0], mpec.pairs.column[:, 1]),
        (kkt.stationary_in, size + kkt.stationarity),
        (kkt.multiplier_of[kkt.follower_rows], size + kkt.follower_rows),
    )
    first, second = map(np.concatenate, zip(*edges))
    return components(size + len(mpec.rows), first, second)[:size]

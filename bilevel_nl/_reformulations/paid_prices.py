"""A leader's revenue, price times quantity, rewritten without the product by the follower's strong duality.

Where the follower pays the price, its first-order conditions give y' field(x, y) = D'w on the whole KKT form, with
D made of its right-hand sides and bounds. Adding a multiple of that identity to F can cancel the products of x and y.
This is the usual way to make toll setting linear.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bilevel_nl._core.tolerances import ROUNDING
from bilevel_nl._model.algebra.functions import Functions
from bilevel_nl._model.algebra.sparse import Sparse, Vector, accumulate, components
from bilevel_nl._model.mpec import Lpec

from .kkt import KktForm

CANCELLED = 1e-13  # relative to the term: what rounding leaves of it


def without_prices(kkt: KktForm, paid_prices: Sparse) -> Lpec | None:
    """The KKT form with a convex objective that equals F at every feasible point, and has no product of x and y.

    It takes no problem with duals or with pairs of its own. `paid_prices` is that of `Structure`.
    """
    bilevel, mpec = kkt.bilevel, kkt.mpec
    size, origin = len(mpec.lower), np.zeros(len(mpec.lower))
    if not len(paid_prices.value) or mpec.rows.curved.any():
        return None
    if any(not np.isin(player.rows.linear.column, player.variables).all() for player in bilevel.players):
        return None  # the identity would have products of x and multipliers

    # Row j of `field` is the stationarity of variable j, in z alone.
    y, stationarity = kkt.stationary_in, mpec.rows.take(kkt.stationarity).scaled(1 / kkt.stationarity_scale)
    entries = stationarity.linear
    full = Sparse((size, size), y[entries.row], entries.column, entries.value)
    field = full.where(full.column < bilevel.n)
    hessian = mpec.objective.hessian(origin).canonical()
    is_y = np.isin(np.arange(size), y)
    weight = _weights(kkt, field, paid_prices)

    added = field.scale_rows(weight)
    total = (hessian + added + added.T).canonical(CANCELLED)
    if np.any(is_y[total.row] != is_y[total.column]):
        return None

    fixed = weight * np.where(is_y & (mpec.lower == mpec.upper), mpec.lower, 0.0)  # these have no multiplier
    paid = accumulate(y, weight[y] * stationarity.constant, size)
    parts = np.array([mpec.objective.gradient(origin), paid, -dual_objective(kkt, weight), -(full.T @ fixed)])
    cost, terms = parts.sum(axis=0), np.abs(parts).sum(axis=0)
    cost[np.abs(cost) <= ROUNDING * terms] = 0
    offset = -fixed[y] @ stationarity.constant
    objective = Functions.quadratic_form(mpec.rows.z, mpec.objective.value(origin) + offset, cost, total)
    if (lpec := replace(mpec, objective=objective).as_lpec) is None:
        return None
    if not mpec.objective.rest.nnz():
        return replace(lpec, cost_terms=terms)
    identity = Functions.quadratic_form(mpec.rows.z, offset, parts[1:].sum(axis=0), added + added.T)
    return replace(lpec, cost_terms=terms, unexpanded=lambda w: mpec.objective.value(w) + identity.value(w))


def _weights(kkt: KktForm, field: Sparse, paid_prices: Sparse) -> Vector:
    """For each variable of the lower level and each multiplier, the multiple of the identity that its part takes.

    Parts that share no row, such as the commodities of a network, each have an identity of their own.
    """
    mpec, size = kkt.mpec, len(kkt.mpec.lower)
    is_x = np.isin(np.arange(size), kkt.bilevel.x)
    own = np.r_[kkt.follower_rows, np.arange(len(kkt.bilevel.rows), len(mpec.rows))]
    links = mpec.rows.linear.take_rows(own)
    links = links.where(~is_x[links.column])
    first = np.r_[links.column, mpec.pairs.column[:, 0], kkt.stationary_in, kkt.multiplier_of[kkt.follower_rows]]
    second = np.r_[size + own[links.row], mpec.pairs.column[:, 1], size + kkt.stationarity, size + kkt.follower_rows]
    part = components(size + len(mpec.rows), first, second)[:size]

    # One price in each part settles its weight; the caller finds out whether the others agree.
    prices = field.where(is_x[field.column]).canonical()
    parts, first_price = np.unique(part[prices.row], return_index=True)
    earned = dict(zip(zip(paid_prices.row.tolist(), paid_prices.column.tolist()), paid_prices.value.tolist()))
    weight = np.zeros(size)
    weight[parts] = [-earned.get((prices.row[k], prices.column[k]), 0.0) / prices.value[k] for k in first_price]
    return weight[part]


def dual_objective(kkt: KktForm, weight: Vector) -> Vector:
    """D: each multiplier times the right-hand side or the bound that is active wherever it is not zero."""
    mpec, rows = kkt.mpec, kkt.follower_rows
    columns = np.r_[kkt.multiplier_of[rows], mpec.pairs.column[:, 1]]
    limits = np.r_[(mpec.row_lower - mpec.rows.constant)[rows], mpec.pairs.bound[:, 0]]
    return accumulate(columns, (weight * kkt.multiplier_units())[columns] * limits, len(weight))

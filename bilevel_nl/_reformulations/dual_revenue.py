"""A leader's revenue at the follower's own prices, dual times quantity, rewritten without the product.

Strong duality for the rivals alone, with the leader's quantities held, says that what the market pays the leader is
its dual objective less the rivals' costs (Ruiz and Conejo, IEEE Trans. Power Syst. 24, 2009). That is linear, or
concave if those costs are quadratic. It needs neither the leader's offers nor its capacities, so both may be decisions.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bilevel_nl._core.tolerances import ROUNDING
from bilevel_nl._model.algebra.functions import Functions
from bilevel_nl._model.algebra.sparse import Indices, Mask, Sparse, Vector, accumulate, components
from bilevel_nl._model.mpec import Lpec

from .kkt import KktForm
from .paid_prices import CANCELLED, dual_objective


def without_revenue(kkt: KktForm, dual_prices: Sparse) -> Lpec | None:
    """The KKT form with a convex objective that equals F at every feasible point, if there is one of this kind.

    It takes no problem with pairs of its own. `dual_prices` is that of `Structure`.
    """
    bilevel, mpec, prices = kkt.bilevel, kkt.mpec, kkt.bilevel.prices
    size, origin = len(mpec.lower), np.zeros(len(mpec.lower))
    if mpec.rows.curved.any() or mpec.objective.rest.nnz():
        return None
    target, factor = np.arange(size), np.ones(size)
    target[prices.column], factor[prices.column] = kkt.multiplier_of[prices.row], prices.factor
    written = mpec.objective.hessian(origin).canonical()
    values = written.value * factor[written.row] * factor[written.column]
    hessian = Sparse((size, size), target[written.row], target[written.column], values)
    earned = Sparse(
        (size, size), target[dual_prices.row], dual_prices.column, dual_prices.value * factor[dual_prices.row]
    )

    # w' (identity w + constant) = D'w: each y times its stationarity, and each multiplier times its row.
    y, rows = kkt.stationary_in, kkt.follower_rows
    stationarity, own = mpec.rows.take(kkt.stationarity).scaled(1 / kkt.stationarity_scale), bilevel.rows.take(rows)
    first = Sparse((size, size), y[stationarity.linear.row], stationarity.linear.column, stationarity.linear.value)
    is_slack = np.arange(size) >= bilevel.n
    is_slack[kkt.multiplier_of[rows]] = False
    second = Sparse((size, size), kkt.multiplier_of[rows][own.linear.row], own.linear.column, own.linear.value)
    weight = _weights(kkt, earned, second)
    added = (first.where(~is_slack[first.column]) + second).scale_rows(weight)
    total = (hessian + added + added.T).canonical(CANCELLED)

    fixed = mpec.lower == mpec.upper
    held = np.where(fixed, mpec.lower, 0.0)
    paid = accumulate(y, weight[y] * stationarity.constant, size)
    parts = np.array([mpec.objective.gradient(origin), paid, -dual_objective(kkt, weight), total @ held])
    cost, terms = parts.sum(axis=0), np.abs(parts).sum(axis=0)
    cost[np.abs(cost) <= ROUNDING * terms] = 0
    offset = mpec.objective.value(origin) - float(held @ (total @ held)) / 2
    curved = total.where(~fixed[total.row] & ~fixed[total.column])
    lpec = replace(mpec, objective=Functions.quadratic_form(mpec.rows.z, offset, cost, curved)).as_lpec
    return None if lpec is None else replace(lpec, cost_terms=terms)


def _rivals(kkt: KktForm, earned: Sparse, rows: Sparse) -> Mask:
    """The follower's variables but for the leader's quantities, and those that unpriced rows tie to them."""
    size, mpec = len(kkt.mpec.lower), kkt.mpec
    free = np.isin(np.arange(size), kkt.stationary_in) & (mpec.lower < mpec.upper)
    ties = rows.where(free[rows.column] & ~np.isin(rows.row, earned.row))
    part = components(size, ties.row, ties.column)
    return free & ~np.isin(part, part[earned.column])


def _weights(kkt: KktForm, earned: Sparse, rows: Sparse) -> Vector:
    """For each variable of the form, the multiple of the identity that its part of the rivals takes."""
    mpec, size, rivals = kkt.mpec, len(kkt.mpec.lower), _rivals(kkt, earned, rows)
    is_rival = rivals[kkt.stationary_in]
    lower_level = np.arange(len(kkt.bilevel.rows), len(mpec.rows) - len(kkt.bilevel.prices))
    own: Indices = np.r_[kkt.follower_rows, np.setdiff1d(lower_level, kkt.stationarity[~is_rival])]
    links = mpec.rows.linear.take_rows(own)
    links = links.where(rivals[links.column] | (links.column >= kkt.bilevel.n))
    ends = (
        (links.column, size + own[links.row]),
        (mpec.pairs.column[:, 0], mpec.pairs.column[:, 1]),
        (kkt.stationary_in[is_rival], size + kkt.stationarity[is_rival]),
        (kkt.multiplier_of[kkt.follower_rows], size + kkt.follower_rows),
    )
    part = components(size + len(mpec.rows), *map(np.concatenate, zip(*ends)))[:size]

    # One product in each part settles its weight; if the others disagree, the result is not convex.
    coefficient = dict(zip(zip(rows.row.tolist(), rows.column.tolist()), rows.value.tolist()))
    weight = np.zeros(size + len(mpec.rows))
    for multiplier, quantity, value in zip(earned.row.tolist(), earned.column.tolist(), earned.value.tolist()):
        if coefficient.get((multiplier, quantity)):
            weight[part[multiplier]] = -value / coefficient[multiplier, quantity]
    return weight[part]

"""A leader's revenue at the follower's own prices, dual times quantity, rewritten without the product.

The follower is a market. It chooses the quantities q that the leader sells, and those r of the leader's competitors,
under rows A q + B r with multipliers lambda. Take the identities of strong_duality.py: (1) for r alone, and (2) for
the rows that r is in. The terms lambda'B r cancel in their sum, so at every feasible point of the KKT form

    lambda'A q = D'w - r' field_r(z).

So the leader's revenue is the competitors' dual objective less their marginal costs times their quantities (Ruiz and
Conejo, IEEE Trans. Power Syst. 24, 2009). That is linear, or concave if their costs are quadratic. It needs neither the
leader's offers nor its capacities, so both may be decisions.

The result is exact: it has the KKT form's variables, rows and pairs, and the same value at each feasible point. So
there is no way back to keep.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bilevel_nl._model.algebra.functions import Functions
from bilevel_nl._model.algebra.sparse import Indices, Mask, Sparse, Vector, accumulate, components
from bilevel_nl._model.mpec import Lpec

from .kkt import KktForm
from .strong_duality import PRODUCT_ROUNDING, dual_objective, entries_by_place, stationarity_rows, summed_costs


def without_revenue(kkt: KktForm, dual_prices: Sparse) -> Lpec | None:
    """The KKT form with a convex objective that equals F at every feasible point, if there is one of this kind.

    It takes no problem with pairs of its own. `dual_prices` is that of `Structure`.

    With T the diagonal matrix of the weights and c the constants of g, the function that is added to F is

        w'T (G + R) w + c'T y - D'w,

    where row j of G has the slopes of g_j, and the row of R for lambda_i has those of row i.
    """
    mpec = kkt.mpec
    if mpec.rows.curved.any() or mpec.objective.rest.nnz():
        return None
    size = len(mpec.lower)
    origin = np.zeros(size)
    y = kkt.stationary_in

    written_hessian, revenue = _in_multipliers(kkt, dual_prices)
    stationarity, c = stationarity_rows(kkt)
    is_slack = np.arange(size) >= kkt.bilevel.n  # the multipliers of bounds are among these
    is_slack[kkt.multiplier_of[kkt.follower_rows]] = False
    G = stationarity.where(~is_slack[stationarity.column])
    R = _rows_by_multiplier(kkt)
    weight = _weights(kkt, revenue, R)
    added = (G + R).scale_rows(weight)
    hessian = (written_hessian + added + added.T).canonical(PRODUCT_ROUNDING)

    # A product with a fixed variable is linear. With v their values, w'H w / 2 = u'H u / 2 + v'H w - v'H v / 2,
    # where u = w - v is zero in the fixed variables.
    is_fixed = mpec.lower == mpec.upper
    v = np.where(is_fixed, mpec.lower, 0.0)
    slopes_from_fixed = hessian @ v
    costs = [
        mpec.objective.gradient(origin),
        accumulate(y, weight[y] * c, size),
        -dual_objective(kkt, weight),
        slopes_from_fixed,
    ]
    cost, terms = summed_costs(np.array(costs))
    offset = mpec.objective.value(origin) - float(v @ slopes_from_fixed) / 2
    hessian = hessian.where(~is_fixed[hessian.row] & ~is_fixed[hessian.column])
    program = replace(mpec, objective=Functions.quadratic_form(mpec.rows.z, offset, cost, hessian)).as_lpec
    return None if program is None else replace(program, cost_terms=terms)


def _in_multipliers(kkt: KktForm, dual_prices: Sparse) -> tuple[Sparse, Sparse]:
    """F's Hessian, and its products of a price and a quantity, with each price replaced by factor * multiplier."""
    prices = kkt.bilevel.prices
    size = len(kkt.mpec.lower)
    column = np.arange(size)  # variable j is factor[j] times variable column[j]
    factor = np.ones(size)
    column[prices.column] = kkt.multiplier_of[prices.row]
    factor[prices.column] = prices.factor

    hessian = kkt.mpec.objective.hessian(np.zeros(size)).canonical()
    in_hessian = hessian.value * factor[hessian.row] * factor[hessian.column]
    in_revenue = dual_prices.value * factor[dual_prices.row]
    return (
        Sparse((size, size), column[hessian.row], column[hessian.column], in_hessian),
        Sparse((size, size), column[dual_prices.row], dual_prices.column, in_revenue),
    )


def _rows_by_multiplier(kkt: KktForm) -> Sparse:
    """R: a square matrix that has each of the follower's rows at the position of its multiplier."""
    size = len(kkt.mpec.lower)
    entries = kkt.bilevel.rows.take(kkt.follower_rows).linear
    multipliers = kkt.multiplier_of[kkt.follower_rows]
    return Sparse((size, size), multipliers[entries.row], entries.column, entries.value)


def _weights(kkt: KktForm, revenue: Sparse, R: Sparse) -> Vector:
    """For each variable of the form, the weight of its identity: one number for each independent market.

    Any weights are valid if they are constant on each market. Here one product of the revenue settles each.
    If the others disagree, the result is not convex, and the caller refuses it.
    """
    market = _independent_markets(kkt, _competitors(kkt, revenue, R))
    in_rows = entries_by_place(R)
    weight_of_market = np.zeros(len(market))
    for multiplier, quantity, value in zip(revenue.row.tolist(), revenue.column.tolist(), revenue.value.tolist()):
        if coefficient := in_rows.get((multiplier, quantity)):
            weight_of_market[market[multiplier]] = -value / coefficient
    return weight_of_market[market]


def _competitors(kkt: KktForm, revenue: Sparse, R: Sparse) -> Mask:
    """r: the follower's free variables, but for the leader's quantities and those that unpriced rows tie to them."""
    mpec = kkt.mpec
    size = len(mpec.lower)
    is_free_y = np.isin(np.arange(size), kkt.stationary_in) & (mpec.lower < mpec.upper)
    is_unpriced = ~np.isin(R.row, revenue.row)
    ties = R.where(is_free_y[R.column] & is_unpriced)
    group = components(size, ties.row, ties.column)
    return is_free_y & ~np.isin(group, group[revenue.column])


def _independent_markets(kkt: KktForm, is_competitor: Mask) -> Indices:
    """A label for each variable of the form, the same for competitors and multipliers that a chain of rows joins.

    So the multipliers of one identity have one label, which is also that of its y_j or lambda_i.
    """
    bilevel = kkt.bilevel
    mpec = kkt.mpec
    size = len(mpec.lower)
    competes = is_competitor[kkt.stationary_in]
    added_rows = np.arange(len(bilevel.rows), len(mpec.rows) - len(bilevel.prices))  # stationarity, and ranges
    rows: Indices = np.r_[kkt.follower_rows, np.setdiff1d(added_rows, kkt.stationarity[~competes])]
    entries = mpec.rows.linear.take_rows(rows)
    entries = entries.where(is_competitor[entries.column] | (entries.column >= bilevel.n))

    # In this graph vertex j is variable j, and vertex size + i is row i.
    edges = (
        (entries.column, size + rows[entries.row]),
        (mpec.pairs.column[:, 0], mpec.pairs.column[:, 1]),
        (kkt.stationary_in[competes], size + kkt.stationarity[competes]),
        (kkt.multiplier_of[kkt.follower_rows], size + kkt.follower_rows),
    )
    first, second = map(np.concatenate, zip(*edges))
    return components(size + len(mpec.rows), first, second)[:size]

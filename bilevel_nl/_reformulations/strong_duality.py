"""The identities of strong duality on a KKT form with linear rows, for paid_prices.py and dual_revenue.py.

Let row i of a follower be A_i z, with multiplier lambda_i. Let g_j(w) = field_j(z) - sum_i A_ij lambda_i be the
derivative of its Lagrangian in y_j. Stationarity says that g_j is the sum of the multipliers of y_j's bounds. A
multiplier is nonzero only where its limit is reached, so at every feasible point of the form

    y_j g_j(w)     = the sum over y_j's bounds of (bound * its multiplier),                               (1)
    lambda_i A_i z = the sum over row i's limits of (limit * its multiplier).                             (2)

The left sides are quadratic and the right sides linear. With any weights, the sum of their left sides less that of
their right sides, D'w, is zero. So it may be added to F, and may cancel F's products. A fixed y_j has no multipliers,
and no identity (1).
"""

from __future__ import annotations

import numpy as np

from bilevel_nl._core.tolerances import ROUNDING
from bilevel_nl._model.algebra.sparse import Sparse, Vector, accumulate

from .kkt import KktForm

PRODUCT_ROUNDING = 1e-13  # relative to its terms: a product whose coefficient sums to less has cancelled


def stationarity_rows(kkt: KktForm) -> tuple[Sparse, Vector]:
    """The stationarity rows, unscaled: g_j(w) less the multipliers of y_j's bounds.

    Row j of the square matrix is that of variable j. The constants are in the order of `kkt.stationary_in`.
    """
    size = len(kkt.mpec.lower)
    rows = kkt.mpec.rows.take(kkt.stationarity).scaled(1 / kkt.stationarity_scale)
    entries = rows.linear
    return Sparse((size, size), kkt.stationary_in[entries.row], entries.column, entries.value), rows.constant


def dual_objective(kkt: KktForm, weight: Vector) -> Vector:
    """D: for each multiplier, its weight times the limit or bound that is reached wherever it is not zero.

    `weight` has an entry for each variable of the form, and must be equal on all the multipliers of one identity.
    """
    mpec = kkt.mpec
    rows = kkt.follower_rows
    # A row has its limit less its constant. For a range the limits are its slack's bounds, and come with its pairs.
    row_limits = (mpec.row_lower - mpec.rows.constant)[rows]
    # The second side of a pair is a multiplier, and the first has the bound. That is zero for a one-sided row.
    pair_multipliers = mpec.pairs.column[:, 1]
    pair_bounds = mpec.pairs.bound[:, 0]
    multipliers = np.r_[kkt.multiplier_of[rows], pair_multipliers]
    limits = np.r_[row_limits, pair_bounds]
    return accumulate(multipliers, (weight * kkt.multiplier_units())[multipliers] * limits, len(weight))


def summed_costs(parts: Vector) -> tuple[Vector, Vector]:
    """The sum of several cost vectors, with zero where they cancel to rounding; and the size of each sum's terms."""
    cost = parts.sum(axis=0)
    terms = np.abs(parts).sum(axis=0)
    cost[np.abs(cost) <= ROUNDING * terms] = 0
    return cost, terms


def entries_by_place(matrix: Sparse) -> dict[tuple[int, int], float]:
    """Each coefficient, by its row and column."""
    places = zip(matrix.row.tolist(), matrix.column.tolist())
    return dict(zip(places, matrix.value.tolist()))

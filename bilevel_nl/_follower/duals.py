"""Whether the prices that a point states are among a follower's valid multipliers there."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bilevel_nl._backends.checked.program import solve_exactly
from bilevel_nl._follower.conic.subgradients import ApexVectors, with_tangent_norms
from bilevel_nl._model.algebra.sparse import Indices, Sparse, Vector, largest, renumber
from bilevel_nl._model.bilevel import Multipliers
from bilevel_nl._model.mpec import Lpec

from .multipliers import PlayerConstraints, estimate_multipliers, split_multipliers
from .solver import PlayerSolver

# A row or bound may have a multiplier if it is as near to its limit as the final check holds it to be feasible.
_PRICE_ACTIVE_SLACK = 1e-6  # of one unit, which for a variable is its natural size if that is less
_PRICE_ACTIVE_UNITS = 100  # a value of more units than this has more slack in proportion: 1e-8 of itself

# What a residual of stationarity is measured against. The final check allows it FEASIBILITY, or 1e-6, of that.
_PRICE_POINT_ERROR = 0.1  # of the cost's change over the point's size, so that an error of 1e-7 in z is excused
_MOST_CANCELLED_TERMS = 1e3  # times the cost itself: terms that cancel, as they do far from the origin, count no more
_LEAST_CANCELLED_SHARE = 1e-4  # but this share of them always counts, which leaves room for their rounding

_STATIONARITY_WEIGHT = 1e3  # a residual costs this much more than a change of price, so the fit is a valid multiplier
_PRICE_FIT_ACCURACY = 1e-9  # of the LP: a thousandth of the miss that the final check allows
_MOST_APEX_CUTS = 30  # rounds of them; one is enough where stationarity leaves a dual vector no choice


class PriceFit(NamedTuple):
    multipliers: Multipliers  # of the player's own rows; the valid ones nearest to the stated prices
    miss: float  # the largest relative residual, of stationarity or of a price; infinite if one is undefined
    column: int  # the price that misses by most


def fit_prices(solver: PlayerSolver, z: Vector, most_slack: Vector | float = np.inf) -> PriceFit | None:
    """None if the leader uses none of this player's duals.

    The stated prices p are valid if some multipliers m of the player's rows and bounds satisfy

        A m = grad f,     where the columns of A are the gradients in y of those rows and bounds,
        m_i = p_i         for each row i that has a price,
        m_i >= 0 unless i is at its upper limit, and m_i <= 0 unless it is at its lower one.

    Each equation is divided by its own terms, and an LP finds the m with the least weighted sum of residuals. That m is
    clipped to its signs, and `miss` is worked out from it afresh. So a small miss is shown by a witness, and does not
    rest on the LP solver. A poor solve can only make it too large.

    A norm at its apex adds unknowns of its own (`ApexVectors`), which are likewise cut to their greatest lengths.

    `most_slack` limits the slack of each row, and then each variable, that may have a multiplier.
    """
    prices = solver.bilevel.prices
    positions = renumber(solver.player.row_indices, len(solver.bilevel.rows))[prices.row]
    is_own = positions >= 0  # it is -1 for another player's row
    if not is_own.any():
        return None
    priced_rows = positions[is_own]
    price_columns = prices.column[is_own]
    stated = z[price_columns] / prices.factor[is_own]

    apex = ApexVectors(solver, z)
    solver = with_tangent_norms(solver, z)
    count = len(solver.y)
    gradient = solver.player.field(z)
    normals = Sparse.stack([solver.row_jacobian(z), Sparse.identity(count)]).T
    multiplier_count = len(solver.player.rows) + count
    weights = _equation_weights(solver, z, normals, priced_rows, stated)
    price_equations = Sparse.identity(multiplier_count).take_rows(priced_rows)
    equations = Sparse.stack([Sparse.stack([normals.T, apex.slopes]).T, price_equations]).scale_rows(weights)
    target = np.r_[gradient, stated] * weights
    penalties = np.r_[np.full(count, _STATIONARITY_WEIGHT), np.ones(len(priced_rows))]

    least, most = _multiplier_bounds(solver, z, most_slack)
    no_limit = np.full(apex.count, np.inf)
    fit = _fitting_program(equations, target, penalties, (np.r_[least, -no_limit], np.r_[most, no_limit]))
    unknowns = _least_residual(solver, fit, apex, multiplier_count + apex.count)
    misses = np.nan_to_num(np.abs(equations @ unknowns - target), nan=np.inf)
    worst_price = int(price_columns[misses[count:].argmax()])
    return PriceFit(split_multipliers(solver, unknowns[:multiplier_count]), float(misses.max()), worst_price)


def _multiplier_bounds(solver: PlayerSolver, z: Vector, most_slack: Vector | float) -> tuple[Vector, Vector]:
    constraints = PlayerConstraints.at(solver, z)
    units = np.r_[np.ones(len(solver.player.rows)), solver.bilevel.sizes(0 * z)[solver.y]]
    active_slack = _PRICE_ACTIVE_SLACK * np.maximum(np.abs(constraints.values) / _PRICE_ACTIVE_UNITS, units)
    return constraints.multiplier_bounds(np.minimum(active_slack, most_slack))


def _fitting_program(equations: Sparse, target: Vector, penalties: Vector, bounds: tuple[Vector, Vector]) -> Lpec:
    """To minimise penalties'|E m - target| within the bounds on m, as an LP in (m, shortfall, surplus)."""
    least, most = bounds
    size = len(target)
    shortfall = Sparse.identity(size)
    surplus = Sparse.identity(size).scale_rows(-np.ones(size))
    return Lpec(
        cost=np.r_[np.zeros(len(least)), penalties, penalties],
        matrix=Sparse.stack([equations.T, shortfall, surplus]).T,
        row_lower=target,
        row_upper=target,
        lower=np.r_[least, np.zeros(2 * size)],
        upper=np.r_[most, np.full(2 * size, np.inf)],
    )


def _least_residual(solver: PlayerSolver, fit: Lpec, apex: ApexVectors, count: int) -> Vector:
    """The first `count` variables of its solution. Tangent planes keep the vectors at an apex within their balls."""
    for _ in range(_MOST_APEX_CUTS):
        solution = solve_exactly(fit, solver.clock, accuracy=_PRICE_FIT_ACCURACY).point
        unknowns = np.clip(solution, fit.lower, fit.upper)[:count]
        shortened = apex.shortened(unknowns)
        if largest(shortened - unknowns) <= _PRICE_FIT_ACCURACY * largest(unknowns):
            break
        cuts, limits = apex.cuts(unknowns)
        fit = replace(
            fit,
            matrix=Sparse.stack([fit.matrix, cuts]),
            row_lower=np.r_[fit.row_lower, np.full(len(limits), -np.inf)],
            row_upper=np.r_[fit.row_upper, limits],
        )
    return shortened


def _equation_weights(solver: PlayerSolver, z: Vector, normals: Sparse, priced_rows: Indices, stated: Vector) -> Vector:
    """What makes each residual relative: those of stationarity, and then those of the prices.

    The terms of stationarity in y_j are its cost's, and |A_j|'|m| for an estimate of m. An error in a price is weighed
    by the most that it does to any of those equations. So a price of zero is as accurate as the smallest cost that it
    is set against.
    """
    estimate = estimate_multipliers(solver, z)
    multiplier_sizes = np.abs(np.r_[estimate.rows, estimate.bounds[solver.y]])
    multiplier_sizes[priced_rows] = np.maximum(multiplier_sizes[priced_rows], np.abs(stated))

    costs = _cost_terms(solver, z)
    row_normals = normals.take_columns(np.arange(len(solver.player.rows)))
    stand_ins = _stand_ins_for_costs(row_normals, costs, solver.objective_unit)
    terms = np.where(costs > 0, costs, stand_ins) + abs(normals) @ multiplier_sizes

    price_effects = abs(normals.take_columns(priced_rows).scale_rows(1 / terms)).T.row_norms()
    return np.r_[1 / terms, np.where(price_effects > 0, price_effects, 1.0)]


def _cost_terms(solver: PlayerSolver, z: Vector) -> Vector:
    """The size of the terms of each marginal cost, with an allowance for the error in z."""
    field = solver.player.field
    sensitivity = abs(field.jacobian(z)) @ solver.bilevel.sizes(z)
    terms = field.term_sizes(z) + _PRICE_POINT_ERROR * sensitivity
    after_cancelling = np.maximum(np.abs(field(z)), solver.objective_unit)
    return np.clip(_MOST_CANCELLED_TERMS * after_cancelling, _LEAST_CANCELLED_SHARE * terms, terms)


def _stand_ins_for_costs(row_normals: Sparse, costs: Vector, unit: float) -> Vector:
    """What stands for the cost of a variable that has none, such as a flow or an angle.

    Its stationarity has multipliers alone, which may all be zero but for rounding. So each of them is taken to be as
    large as the smallest that would offset a real cost, and at most `unit`.
    """
    entries = abs(row_normals.canonical())
    with_cost = entries.where(costs[entries.row] > 0)
    smallest_multiplier = float((costs[with_cost.row] / with_cost.value).min(initial=unit))
    sizes = entries @ np.full(entries.shape[1], smallest_multiplier)
    return np.where(sizes > 0, sizes, unit)

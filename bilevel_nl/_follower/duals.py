"""Whether the prices that a point states are among a follower's valid multipliers there."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bilevel_nl._backends.checked.program import solve_exactly
from bilevel_nl._model.algebra.sparse import Sparse, Vector, renumber
from bilevel_nl._model.bilevel import Multipliers
from bilevel_nl._model.mpec import Lpec

from .solver import PlayerSolver

_ACTIVE = 1e-6
_ERROR = 0.1  # of the tolerance on stationarity: the error in the point that may explain a residual
_MOST_CANCELLED = 1e3
_LEAST_SHARE = 1e-4
_STIFFNESS = 1e3  # a residual costs this much more than a change of price, so that the fit is a valid multiplier


class PriceFit(NamedTuple):
    multipliers: Multipliers  # of the player's own rows; the valid ones nearest to the stated prices
    miss: float  # relative; infinite if the follower has no multipliers
    column: int  # the price that misses by most


def _least_that_matter(pull: Sparse, costs: Vector, unit: float) -> Vector:
    """What stands for the cost of a variable that has none, such as a flow or an angle.

    Its stationarity has multipliers alone, which may all be zero but for rounding. So each of them is taken to be as
    large as the smallest that would offset a real cost, and at most `unit`.
    """
    pull = abs(pull.canonical())
    costly = pull.where(costs[pull.row] > 0)
    smallest = float((costs[costly.row] / costly.value).min(initial=unit))
    sizes = pull @ np.full(pull.shape[1], smallest)
    return np.where(sizes > 0, sizes, unit)


def fit_prices(solver: PlayerSolver, z: Vector, most_slack: Vector | float = np.inf) -> PriceFit | None:
    """None if the leader uses none of this player's duals. Each residual is weighed by its own terms.

    `most_slack` is that of each row, and then each variable, that may have a multiplier.
    """
    player, prices = solver.player, solver.bilevel.prices
    place = renumber(player.row_indices, len(solver.bilevel.rows))[prices.row]
    if not (own := place >= 0).any():
        return None
    place, columns, m, count = place[own], prices.column[own], len(player.rows), len(solver.y)
    stated, field = z[columns] / prices.factor[own], player.field(z)
    pull = Sparse.stack([player.rows.jacobian(z).take_columns(solver.y), Sparse.identity(count)]).T
    plain = solver.estimate_multipliers(z)
    sizes = np.abs(np.r_[plain.rows, plain.bounds[solver.y]])
    sizes[place] = np.maximum(sizes[place], np.abs(stated))
    costs = player.field.term_sizes(z) + _ERROR * (abs(player.field.jacobian(z)) @ solver.bilevel.sizes(z))
    unit = min(1.0, abs(player.scale))
    # Far from the origin, large terms cancel. They excuse little more than their rounding.
    costs = np.clip(_MOST_CANCELLED * np.maximum(np.abs(field), unit), _LEAST_SHARE * costs, costs)
    least = _least_that_matter(pull.take_columns(np.arange(m)), costs, unit)
    terms = np.where(costs > 0, costs, least) + abs(pull) @ sizes
    # A price of zero is as accurate as the smallest cost that it is set against.
    reach = abs(pull.take_columns(place).scale_rows(1 / terms)).T.row_norms()
    weights = np.r_[1 / terms, np.where(reach > 0, reach, 1.0)]

    values = np.r_[player.rows(z), z[solver.y]]
    lower, upper = (np.r_[on_rows, on_y[solver.y]] for on_rows, on_y in zip(solver.row_bounds, solver.bounds))
    near = _ACTIVE * np.maximum(np.abs(values) / 100, np.r_[np.ones(m), solver.bilevel.sizes(0 * z)[solver.y]])
    near = np.minimum(near, most_slack)
    equations = Sparse.stack([pull, Sparse.identity(m + count).take_rows(place)]).scale_rows(weights)
    target, size = np.r_[field, stated] * weights, len(weights)
    cost = np.r_[np.full(count, _STIFFNESS), np.ones(len(place))]
    fit = Lpec(
        np.r_[np.zeros(m + count), cost, cost],
        Sparse.stack([equations.T, Sparse.identity(size), Sparse.identity(size).scale_rows(-np.ones(size))]).T,
        target,
        target,
        np.r_[np.where(upper - values <= near, -np.inf, 0), np.zeros(2 * size)],
        np.r_[np.where(values - lower <= near, np.inf, 0), np.full(2 * size, np.inf)],
    )
    found = np.clip(solve_exactly(fit, solver.clock, accuracy=1e-9).point, fit.lower, fit.upper)[: m + count]
    missed = np.nan_to_num(np.abs(equations @ found - target), nan=np.inf)
    on_bounds = np.zeros(solver.bilevel.n)
    on_bounds[solver.y] = found[m:]
    return PriceFit(Multipliers(found[:m], on_bounds), float(missed.max()), int(columns[missed[count:].argmax()]))

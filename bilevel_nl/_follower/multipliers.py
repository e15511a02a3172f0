"""A follower's multipliers at a given point, fitted in least squares, and their places in the whole problem."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bilevel_nl._backends.continuous.qp import solve_convex
from bilevel_nl._model.algebra.sparse import Sparse, Vector
from bilevel_nl._model.bilevel import Bilevel, Multipliers, Player
from bilevel_nl._model.mpec import Lpec

from .solver import PlayerSolver

# Of max(1, its value): a row or bound this near to a limit is active, since an interior-point solve stops short of it.
_FIT_ACTIVE_SLACK = 1e-6


class PlayerConstraints(NamedTuple):
    """The values at a point, and the limits, of a player's rows and then of its variables."""

    values: Vector
    lower: Vector
    upper: Vector

    @staticmethod
    def at(solver: PlayerSolver, z: Vector) -> PlayerConstraints:
        row_lower, row_upper = solver.row_bounds
        lower, upper = solver.y_bounds
        values = np.r_[solver.player.rows(z), z[solver.y]]
        return PlayerConstraints(values, np.r_[row_lower, lower], np.r_[row_upper, upper])

    def multiplier_bounds(self, active_slack: Vector) -> tuple[Vector, Vector]:
        """Complementarity: a multiplier may be negative only at an upper limit, and positive only at a lower one."""
        least = np.where(self.upper - self.values <= active_slack, -np.inf, 0)
        most = np.where(self.values - self.lower <= active_slack, np.inf, 0)
        return least, most


def split_multipliers(solver: PlayerSolver, stacked: Vector) -> Multipliers:
    """From a vector with those of the player's rows and then of its variables."""
    row_count = len(solver.player.rows)
    on_bounds = np.zeros(solver.bilevel.n)
    on_bounds[solver.y] = stacked[row_count:]
    return Multipliers(stacked[:row_count], on_bounds)


def fit_multipliers(solver: PlayerSolver, z: Vector) -> Multipliers | None:
    """The multipliers of the active rows and bounds that best meet stationarity. None if the fit fails.

    They solve min |r|^2 / 2 subject to J'(row multipliers) + (bound multipliers) + r = grad f, with their signs.
    """
    count = len(solver.y)
    constraints = PlayerConstraints.at(solver, z)
    least, most = constraints.multiplier_bounds(_FIT_ACTIVE_SLACK * np.maximum(1, np.abs(constraints.values)))
    stationarity = Sparse.stack([solver.row_jacobian(z), Sparse.identity(count), Sparse.identity(count)]).T
    gradient = solver.player.field(z)
    multiplier_count = len(constraints.values)
    size = multiplier_count + count
    residual_columns = multiplier_count + np.arange(count)
    fit = Lpec(
        cost=np.zeros(size),
        matrix=stationarity,
        row_lower=gradient,
        row_upper=gradient,
        lower=np.r_[least, np.full(count, -np.inf)],
        upper=np.r_[most, np.full(count, np.inf)],
        hessian=Sparse.of((size, size), residual_columns, residual_columns),
    )
    outcome = solve_convex(fit, solver.clock)
    if outcome.value == np.inf:  # a solve that only stopped short is still a fit
        return None
    return split_multipliers(solver, outcome.point[:multiplier_count])


def estimate_multipliers(solver: PlayerSolver, z: Vector) -> Multipliers:
    """For a start, where zeros will do if the fit fails."""
    if (fitted := fit_multipliers(solver, z)) is not None:
        return fitted
    return Multipliers(np.zeros(len(solver.player.rows)), np.zeros(solver.bilevel.n))


def gather_multipliers(bilevel: Bilevel, players: list[Player], by_player: list[Multipliers]) -> Multipliers:
    """Those of all rows and variables, from those of these players' own. The rest are zero."""
    gathered = bilevel.no_multipliers()
    for player, multipliers in zip(players, by_player):
        gathered.rows[player.row_indices] = multipliers.rows
        gathered.bounds[player.variables] = multipliers.bounds[player.variables]
    return gathered

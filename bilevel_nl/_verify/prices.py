"""The final check of the duals that a point states."""

from __future__ import annotations

import numpy as np

from bilevel_nl._backends.checked.program import solve_exactly
from bilevel_nl._core.tolerances import FEASIBILITY, ROUNDING
from bilevel_nl._follower.duals import PriceFit, fit_prices
from bilevel_nl._follower.solver import PlayerSolver
from bilevel_nl._io.problem import VAR
from bilevel_nl._model.algebra.sparse import Vector
from bilevel_nl._model.bilevel import Multipliers
from bilevel_nl._model.model import Model
from bilevel_nl._model.mpec import Lpec

from .verdict import Verdict

_NEXT_TO = 1e-5  # of each variable's size


def check_prices(model: Model, players: list[PlayerSolver], z: Vector) -> Verdict | None:
    """None if the stated duals belong to valid multipliers."""
    fits = [(solver, fit) for solver in players if (fit := _fit(model, solver, z)) is not None]
    if all(fit.miss <= FEASIBILITY for _, fit in fits):
        return None
    multipliers, worst = model.bilevel.no_multipliers(), max((fit for _, fit in fits), key=lambda fit: fit.miss)
    for solver, fit in fits:
        multipliers.rows[solver.player.row_indices] = fit.multipliers.rows
    fault = f"{model.problem.name(VAR, worst.column)} is not a dual of its row"
    return Verdict(fault, repriced=model.bilevel.prices.stated(z, multipliers))


def _fit(model: Model, solver: PlayerSolver, z: Vector) -> PriceFit | None:
    """A limit of a million counts as reached from 0.005 away, but not if the other rows keep every point from it."""
    if (fit := fit_prices(solver, z)) is None:
        return None
    player, y = solver.player, solver.y
    values, multipliers = np.r_[player.rows(z), z[y]], np.r_[fit.multipliers.rows, fit.multipliers.bounds[y]]
    lower, upper = (np.r_[on_rows, on_y[y]] for on_rows, on_y in zip(solver.row_bounds, solver.bounds))
    slack = np.where(multipliers > 0, values - lower, np.where(multipliers < 0, upper - values, 0))
    file_units = np.r_[model.row_scale[player.row_indices], 1 / model.units[y]]
    most_slack = FEASIBILITY * file_units + ROUNDING * np.r_[player.rows.term_sizes(z), np.abs(z[y])]
    if np.all(slack <= most_slack) or _can_all_bind(solver, z, fit.multipliers):
        return fit
    return fit_prices(solver, z, most_slack)


def _can_all_bind(solver: PlayerSolver, z: Vector, own: Multipliers) -> bool:
    """Whether a point next to z keeps the rows of both levels, and is on every limit that has a multiplier."""
    bilevel = solver.bilevel
    on_rows = np.zeros(len(bilevel.rows))
    on_rows[solver.player.row_indices] = own.rows
    row_lower, row_upper = _binding(bilevel.row_lower, bilevel.row_upper, on_rows)
    lower, upper = bilevel.holding_integers(z) or solver.bounds
    lower, upper = _binding(lower, upper, own.bounds)
    reach, jacobian = _NEXT_TO * bilevel.sizes(z), bilevel.rows.jacobian(z)
    has_slope = np.isfinite(jacobian.value)
    reach[jacobian.column[~has_slope]] = 0  # as under a root at zero, where no tangent says what a step would do
    jacobian = jacobian.where(has_slope)
    lower, upper = np.maximum(lower, z - reach), np.minimum(upper, z + reach)
    if np.any(lower > upper):
        return False
    rest = np.where(bilevel.rows.curved, bilevel.rows(z) - jacobian @ z, bilevel.rows.constant)
    face = Lpec(0 * z, jacobian, row_lower - rest, row_upper - rest, lower, upper)
    return solve_exactly(face, solver.clock).solved


def _binding(lower: Vector, upper: Vector, multipliers: Vector) -> tuple[Vector, Vector]:
    return np.where(multipliers < 0, upper, lower), np.where(multipliers > 0, lower, upper)

"""The final check of the duals that a point states."""

from __future__ import annotations

import numpy as np

from bilevel_nl._backends.checked.program import solve_exactly
from bilevel_nl._core.tolerances import FEASIBILITY, ROUNDING
from bilevel_nl._follower.duals import PriceFit, fit_prices
from bilevel_nl._follower.solver import PlayerSolver
from bilevel_nl._io.problem import VAR
from bilevel_nl._model.algebra.faces import face_limits
from bilevel_nl._model.algebra.sparse import Vector
from bilevel_nl._model.bilevel import Multipliers
from bilevel_nl._model.model import Model
from bilevel_nl._model.mpec import Lpec

from .verdict import Verdict

_REACH_OF_A_LIMIT = (
    1e-5  # of each variable's size: ten times a solver's error, so a point this near may be the true one
)


def check_prices(model: Model, players: list[PlayerSolver], z: Vector) -> Verdict | None:
    """None if the stated duals belong to valid multipliers. Else the fault, with the nearest duals that do."""
    fits = []
    for solver in (player.priced for player in players):
        if (fit := _fit(model, solver, z)) is not None:
            fits.append((solver, fit))
    if all(fit.miss <= FEASIBILITY for _, fit in fits):
        return None
    multipliers = model.bilevel.no_multipliers()
    for solver, fit in fits:
        multipliers.rows[solver.player.row_indices] = fit.multipliers.rows
    worst = max((fit for _, fit in fits), key=lambda fit: fit.miss)
    fault = f"{model.problem.name(VAR, worst.column)} is not a dual of its row"
    return Verdict(fault, repriced=model.bilevel.prices.stated(z, multipliers))


def _fit(model: Model, solver: PlayerSolver, z: Vector) -> PriceFit | None:
    """The multipliers nearest to the stated duals, among those that are complementary to the slacks.

    The first fit takes a limit of a million as reached from 0.005 away. That stands if the slacks are small in the
    file's units too, or if a point next to z is on all those limits. Otherwise only small slacks may have multipliers.
    """
    fit = fit_prices(solver, z)
    if fit is None:
        return None
    player = solver.player
    y = solver.y
    file_units = np.r_[model.row_scale[player.row_indices], 1 / model.units[y]]
    terms = np.r_[player.rows.term_sizes(z), np.abs(z[y])]
    most_slack = FEASIBILITY * file_units + ROUNDING * terms
    if np.all(_slacks_with_multipliers(solver, z, fit.multipliers) <= most_slack):
        return fit
    if _can_all_bind(solver, z, fit.multipliers):
        return fit
    return fit_prices(solver, z, most_slack)


def _slacks_with_multipliers(solver: PlayerSolver, z: Vector, multipliers: Multipliers) -> Vector:
    """For each row and then each variable, the distance to the limit that has a multiplier; zero if neither has."""
    y = solver.y
    row_lower, row_upper = solver.row_bounds
    lower, upper = solver.bounds
    values = np.r_[solver.player.rows(z), z[y]]
    signs = np.r_[multipliers.rows, multipliers.bounds[y]]
    above_lower = np.where(signs > 0, values - np.r_[row_lower, lower[y]], 0)
    below_upper = np.where(signs < 0, np.r_[row_upper, upper[y]] - values, 0)
    return above_lower + below_upper


def _can_all_bind(solver: PlayerSolver, z: Vector, multipliers: Multipliers) -> bool:
    """Whether a point next to z keeps the rows of both levels, and is on every limit that has a multiplier.

    It is an LP on the rows' tangents at z, with the integers held.
    """
    bilevel = solver.bilevel
    on_rows = np.zeros(len(bilevel.rows))
    on_rows[solver.player.row_indices] = multipliers.rows
    row_lower, row_upper = face_limits(bilevel.row_lower, bilevel.row_upper, on_rows)
    lower, upper = bilevel.holding_integers(z) or solver.bounds
    lower, upper = face_limits(lower, upper, multipliers.bounds)

    jacobian = bilevel.rows.jacobian(z)
    has_slope = np.isfinite(jacobian.value)
    reach = _REACH_OF_A_LIMIT * bilevel.sizes(z)
    reach[jacobian.column[~has_slope]] = 0  # as under a root at zero, where no tangent says what a step would do
    jacobian = jacobian.where(has_slope)
    lower = np.maximum(lower, z - reach)
    upper = np.minimum(upper, z + reach)
    if np.any(lower > upper):
        return False

    intercepts = np.where(bilevel.rows.curved, bilevel.rows(z) - jacobian @ z, bilevel.rows.constant)
    face = Lpec(0 * z, jacobian, row_lower - intercepts, row_upper - intercepts, lower, upper)
    return solve_exactly(face, solver.clock).solved

"""Step 2 of Andreani et al.: the restoration phase."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bilevel_nl._backends.continuous.nlp_settings import Settings
from bilevel_nl._core.options import Options
from bilevel_nl._follower.followers import Response
from bilevel_nl._follower.solodov_svaiter import project_to_equilibrium
from bilevel_nl._model.algebra.sparse import Vector

from .system import RESTORED_INFEASIBILITY, System

# The paper's, with the values of its section 5.
R = 0.99  # r of assumption A5: restoration must reach |C(z)| <= r |C(s)|
_QUOTIENT_GROWTH = 10  # allowed from one restoration to the next; this stands in for the bound beta of A6

# Ours.
_FORCING_FACTOR = 1e-3  # the follower's tolerance is this times |C(s)|^2, so it tightens faster than |C(s)| falls
_EXACT_RESTORATION_TOLERANCE = 1e-10  # the tightest: a hundredth of RESTORED_INFEASIBILITY, as |C| sums many rows
_RESTORATION_PROJECTIONS = 40  # iterations of Solodov and Svaiter's method; one that needs more converges too slowly


@dataclass(frozen=True)
class Restored:
    z: Vector
    quotient: float  # ||z - s|| / |C(s)|, which assumption A6 bounds; zero if s was feasible
    feasible: bool  # whether z satisfies C(z) = 0 and the leader's rows


def restore(system: System, s: Vector, last_quotient: float, options: Options) -> Restored | None:
    """Solve the follower's own problem (12) at the x of s, only as accurately as |C(s)| calls for.

    If that is not enough it is solved exactly, and failing that x is moved too. The paper would stop instead.
    """
    levels = system.levels
    infeasibility = system.infeasibility(s)
    point = s[: levels.bilevel.n]

    for tolerance in _tolerances(infeasibility, options):
        power_of_ten = 10 ** np.floor(np.log10(tolerance))  # so that few different sub-solvers are built
        settings = Settings(options.ir_restoration_solver, power_of_ten, options.ir_restoration_maxiter)
        response = _solve_follower(system, point, settings)
        if not response.found:
            continue
        restored = _restored(system, s, infeasibility, response)
        is_more_feasible = system.infeasibility(restored.z) <= max(R * infeasibility, RESTORED_INFEASIBILITY)
        is_near = restored.quotient <= _QUOTIENT_GROWTH * last_quotient
        is_exact = tolerance <= _EXACT_RESTORATION_TOLERANCE  # it cannot be improved on, whatever its quotient
        if is_more_feasible and (is_near or is_exact):
            return restored

    at_another_x = levels.feasible_response(point, response)
    if at_another_x is None:
        return None
    return _restored(system, s, infeasibility, at_another_x)


def _tolerances(infeasibility: float, options: Options) -> list[float]:
    """For the follower's solver, in the order in which they are tried."""
    inexact = min(options.ir_restoration_tol, _FORCING_FACTOR * infeasibility**2)
    if inexact <= _EXACT_RESTORATION_TOLERANCE:
        return [_EXACT_RESTORATION_TOLERANCE]
    return [inexact, _EXACT_RESTORATION_TOLERANCE]


def _solve_follower(system: System, z: Vector, settings: Settings) -> Response:
    """A variational inequality is solved as in the paper's section 5: by projections, with fitted multipliers."""
    followers = system.levels.followers
    if system.restores_by_projection:
        player = followers.players[0]
        equilibrium, converged = project_to_equilibrium(player, z, settings.tolerance, _RESTORATION_PROJECTIONS)
        if converged:
            return followers.with_multipliers(equilibrium)
        # The mapping's conditioning decides this, and will be no better at the next x.
        system.restores_by_projection = False
    return followers.best_response(z, settings)


def _restored(system: System, s: Vector, infeasibility_of_s: float, response: Response) -> Restored:
    levels = system.levels
    z = system.with_slacks(levels.lift(response))
    quotient = 0.0
    if infeasibility_of_s > RESTORED_INFEASIBILITY:
        quotient = float(np.linalg.norm(z - s)) / infeasibility_of_s
    feasible = system.infeasibility(z) <= RESTORED_INFEASIBILITY and levels.is_feasible(response)
    return Restored(z, quotient, feasible)

"""Step 2: the restoration phase."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bilevel_nl._backends.continuous.nlp import Settings
from bilevel_nl._core.options import Options
from bilevel_nl._follower.followers import Response
from bilevel_nl._follower.projection import project_to_equilibrium
from bilevel_nl._model.algebra.sparse import Vector

from .system import FEASIBLE, System

R = 0.99  # restoration must shrink the infeasibility by this factor
_EXACT = 1e-10
_PROJECTIONS = 40  # iterations of Solodov and Svaiter's method in one restoration


@dataclass(frozen=True)
class Restored:
    z: Vector
    quotient: float  # ||z - s|| / |C(s)|
    feasible: bool


def restore(system: System, s: Vector, last_quotient: float, options: Options) -> Restored | None:
    """Step 2: solve the follower as an optimisation problem, only as well as the infeasibility of s calls for."""
    levels, before = system.levels, system.infeasibility(s)
    point = s[: levels.bilevel.n]

    def restored(response: Response) -> Restored:
        z = system.complete(levels.lift(response))
        quotient = float(np.linalg.norm(z - s)) / before if before > FEASIBLE else 0.0
        return Restored(z, quotient, system.infeasibility(z) <= FEASIBLE and levels.is_feasible(response))

    loose = max(min(options.ir_restoration_tol, 1e-3 * before**2), _EXACT)
    for tolerance in dict.fromkeys((loose, _EXACT)):
        settings = Settings(
            options.ir_restoration_solver, 10 ** np.floor(np.log10(tolerance)), options.ir_restoration_maxiter
        )
        response = _response(system, point, settings)
        if response.found:
            found = restored(response)
            reduced = system.infeasibility(found.z) <= max(R * before, FEASIBLE)
            # An exact response cannot be improved on, so only an inexact one is held to the quotient.
            if reduced and (tolerance <= _EXACT or found.quotient <= 10 * last_quotient):
                return found
    moved = levels.feasible_response(point, response)
    return None if moved is None else restored(moved)


def _response(system: System, z: Vector, settings: Settings) -> Response:
    followers = system.levels.followers
    if system.projects:
        near, converged = project_to_equilibrium(followers.players[0], z, settings.tolerance, _PROJECTIONS)
        if converged:
            return followers.with_multipliers(near)
        system.projects = False  # the mapping's conditioning decides this, and will be no better at the next x
    return followers.best_response(z, settings)

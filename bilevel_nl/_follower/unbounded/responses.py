"""Whether a response is only the place where a solver gave up, on a slope whose infimum is not attained."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bilevel_nl._backends.outcome import Outcome, Status
from bilevel_nl._core.tolerances import RESPONSE_FEASIBILITY
from bilevel_nl._follower.solver import PlayerSolver
from bilevel_nl._model.algebra.sparse import Indices, Vector

from .slopes import unbounded_ray

_IPOPT_SHORT_OF_BOUND = 1e-4  # Ipopt stops about 1e-5 short of a bound whose multiplier is zero


def unless_unattained(solver: PlayerSolver, response: Outcome) -> Outcome:
    """The same object, unless f falls for ever along a ray from it.

    It is then UNBOUNDED, or is replaced by a response that attains what the slope tends to.
    """
    if solver.penalised_value(response) == np.inf:
        return response
    if (ray := _ray_from(solver, response)) is None:
        return response
    nearer = _response_with_held(solver, response.point, solver.y[ray != 0])
    if _attains_value_of(solver, nearer, response):
        return nearer
    return replace(response, status=Status.UNBOUNDED, bound=-np.inf)


def without_unattained(solver: PlayerSolver, ranked: list[Outcome]) -> list[Outcome]:
    """The same for a search's responses, which come best first.

    Far out, exp(-y) is zero to us and beats every true minimum. Those that tie with it are then the responses.
    """
    best = ranked[0]
    replacement = unless_unattained(solver, best)
    if replacement is best:
        return ranked
    attaining = [response for response in ranked if _attains_value_of(solver, response, best)]
    return attaining or [replacement]


def _ray_from(solver: PlayerSolver, response: Outcome) -> Vector | None:
    return unbounded_ray(solver, response.point, response.multipliers.rows)


def _attains_value_of(solver: PlayerSolver, candidate: Outcome, unattained: Outcome) -> bool:
    """Whether it is a local solution that is as good, and is on no such slope itself."""
    if not candidate.solved:
        return False
    is_as_good = solver.penalised_value(candidate) <= solver.penalised_value(unattained) + RESPONSE_FEASIBILITY
    return is_as_good and _ray_from(solver, candidate) is None


def _response_with_held(solver: PlayerSolver, z: Vector, columns: Indices) -> Outcome:
    """With these variables held as near to one as they can be. y^2 / u falls for ever in u, but not where y is zero."""
    lower, upper = (limits.copy() for limits in solver.bounds)
    lower[columns] = upper[columns] = np.clip(1, lower[columns], upper[columns])
    response = solver.descend_within(z, (lower, upper))
    y = solver.y
    point = response.point.copy()
    for bound in (lower[y], upper[y]):
        point[y] = np.where(np.abs(point[y] - bound) <= _IPOPT_SHORT_OF_BOUND, bound, point[y])
    return replace(response, point=point, value=solver.objective.value(point))

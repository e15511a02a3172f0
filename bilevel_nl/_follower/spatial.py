"""A nonconvex follower's best response, proved by spatial branch-and-bound."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bilevel_nl._backends.outcome import Outcome
from bilevel_nl._backends.trees.spatial import Found, GlobalProgram
from bilevel_nl._backends.trust.expressions import Unsuited
from bilevel_nl._model.algebra.sparse import Vector, indices

from .solver import IN_BASIN, PlayerSolver

_VARIABLES_PER_WORK = 40  # with more, the first node alone would take the work
_TOLERANCE = 1e-9


class SpatialBound(NamedTuple):
    bound: float
    response: Outcome | None  # the best that it came across, if that may be below the cutoff
    why: str  # what kept the bound from the cutoff


def prove(solver: PlayerSolver, z: Vector, cutoff: float) -> SpatialBound:
    player, bilevel = solver.player, solver.bilevel
    assert player.objective is not None
    if len(solver.y) > _VARIABLES_PER_WORK * solver.proof_work:
        return SpatialBound(-np.inf, None, "it is not known to be convex, and is too large to prove")
    lower, upper = bilevel.implied_for(player, *bilevel.holding(z, solver.y))
    try:
        program = GlobalProgram(player.rows.z, lower, upper, indices([]), solver.clock)
        program.add_rows(player.rows.expression, *solver.row_bounds)
        found = program.minimise(player.objective.expression, cutoff, 0.0, solver.proof_work, _TOLERANCE)
    except Unsuited as reason:
        return SpatialBound(-np.inf, None, f"it is not known to be convex, and {reason}")
    bound, why = found.bound, _why(found)
    if found.risk is not None:
        bound = -np.inf
    if found.point is None:
        return SpatialBound(bound, None, why)
    point = np.clip(found.point, lower, upper)
    responses = [solver.descend(point, IN_BASIN)]
    if solver.violation(point) == 0:
        responses.append(solver.as_outcome(point))
    return SpatialBound(bound, min(responses, key=solver.worth), why)


def _why(found: Found) -> str:
    if found.failure:
        return f"SCIP failed ({found.failure})"
    if found.risk is not None:
        return f"it is not known to be convex, and SCIP is not exact where {found.risk.reason}"
    if found.point is not None:
        return "SCIP's tolerance leaves a gap"
    return "SCIP found no bound" if found.finished else f"SCIP found no proof in {found.nodes} nodes"

"""A bound on a nonconvex follower's value, by spatial branch-and-bound in SCIP."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bilevel_nl._backends.library_trust.expressions import UnsuitedToScip
from bilevel_nl._backends.outcome import Outcome
from bilevel_nl._backends.trees.spatial import GlobalProgram, GlobalResult
from bilevel_nl._model.algebra.sparse import Vector, indices

from .solver import IN_BASIN, PlayerSolver

_PROVABLE_VARIABLES_PER_WORK = 40  # with more, the first node alone would take the work
_FOLLOWER_PROOF_TOLERANCE = 1e-9  # SCIP's, on rows: a tenth of the least gain that the final check allows a follower


class SpatialBound(NamedTuple):
    bound: float
    response: Outcome | None  # the best that it came across, if that may be below the cutoff
    why: str  # what kept the bound from the cutoff


def spatial_bound(solver: PlayerSolver, z: Vector, cutoff: float) -> SpatialBound:
    """A bound below which no response at z's x lies. SCIP need only show that none is below the cutoff.

    The program is the follower's own, with x held by its bounds. The bounds on y are tightened only by what its linear
    rows imply, so no response is lost. SCIP's tree cannot be checked, so its bound is dropped wherever the rule of
    trust sees a risk in it. A point from SCIP may miss the rows by its tolerance, and so is only a start for a descent,
    unless it is exactly feasible.
    """
    player = solver.player
    bilevel = solver.bilevel
    need = "it has no bound from tangents" if solver.structure.is_convex_at(z) else "it is not known to be convex"
    if len(solver.y) > _PROVABLE_VARIABLES_PER_WORK * solver.proof_work:
        return SpatialBound(-np.inf, None, f"{need}, and is too large to prove")
    lower, upper = bilevel.implied_for(player, *bilevel.holding(z, solver.y))
    no_integers = indices([])
    no_gap = 0.0
    try:
        program = GlobalProgram(player.rows.z, lower, upper, no_integers, solver.clock)
        program.add_rows(player.rows.expression, *solver.row_bounds)
        objective = solver.objective.expression
        result = program.minimise(objective, cutoff, no_gap, solver.proof_work, _FOLLOWER_PROOF_TOLERANCE)
    except UnsuitedToScip as reason:
        return SpatialBound(-np.inf, None, f"{need}, and {reason}")

    bound = result.bound if result.risk is None else -np.inf
    why = _why_unproved(result, need)
    if result.point is None:
        return SpatialBound(bound, None, why)
    return SpatialBound(bound, _response_near(solver, np.clip(result.point, lower, upper)), why)


def _response_near(solver: PlayerSolver, point: Vector) -> Outcome:
    responses = [solver.descend(point, IN_BASIN)]
    if solver.violation(point) == 0:
        responses.append(solver.as_outcome(point))
    return min(responses, key=solver.penalised_value)


def _why_unproved(result: GlobalResult, need: str) -> str:
    """The reason to give if the bound turns out to be too low. `need` says why SCIP was asked."""
    if result.failure:
        return f"SCIP failed ({result.failure})"
    if result.risk is not None:
        return f"{need}, and SCIP is not exact where {result.risk.reason}"
    if result.point is not None:
        return "SCIP's tolerance leaves a gap"
    if result.finished:
        return "SCIP found no bound"
    return f"SCIP found no proof in {result.nodes} nodes"

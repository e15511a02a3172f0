"""The exact response of a convex follower with norms."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bilevel_nl._backends.continuous.nlp_settings import Settings
from bilevel_nl._backends.outcome import Outcome, Status
from bilevel_nl._core.tolerances import LAST_DIGITS, RESPONSE_FEASIBILITY, ROUNDING
from bilevel_nl._follower.solver import PlayerSolver
from bilevel_nl._model.algebra.sparse import Vector, largest

from .faint_parts import faint_parts
from .newton import newton_iterates
from .point import ConicPoint
from .tangent import Tangents

# Newton's method needs only the right branch, and a tighter solve is harder at an apex. The second is tried if the
# first leads to no exact response.
_INTERIOR_SOLVES = (
    Settings(tolerance=1e-8, iterations=200, barrier=0.1),
    Settings(tolerance=1e-11, iterations=300),
)


class ConicResponse(NamedTuple):
    outcome: Outcome  # SOLVED only if exact. A FAILED one still has the best point and bound that were reached.
    tangents: Tangents  # at its point


def conic_response(solver: PlayerSolver, z: Vector) -> ConicResponse:
    """With z's y as the start."""
    z = z[: solver.bilevel.n]
    for settings in _INTERIOR_SOLVES:
        status, point = solver.interior_program.solve(z, solver.bounds, solver.row_bounds, settings)
        if status in (Status.INFEASIBLE, Status.UNBOUNDED):
            return ConicResponse(solver.as_outcome(point.z, status), Tangents(solver, point))
        response = with_faint_parts(by_newton(solver, point))
        if response.outcome.solved:
            break
    return response


def with_faint_parts(response: ConicResponse) -> ConicResponse:
    """Each is solved again on its own scale, and the whole then from there. It is exact only if all of them are."""
    solver, norms = response.tangents.solver, response.tangents.norms
    z, multipliers, _, directions = (np.copy(vector) for vector in response.tangents.point)
    slopes = response.tangents.entry_slopes
    are_exact = []
    for part, factor in faint_parts(solver, z):
        columns, rows = part.player.whereabouts
        is_own = np.isin(norms.norm_of, norms.norm_of[slopes.row[np.isin(solver.y[slopes.column], columns[part.y])]])
        outcome, tangents = conic_response(part, z[columns])
        part.player.put(outcome.point, z)
        multipliers[rows] = outcome.multipliers.rows / factor
        if is_own.sum() == len(tangents.entries):  # they are read alike; a wrong start could only cost the proof
            directions[is_own] = tangents.point.directions
        are_exact.append(outcome.solved)
    if not are_exact:
        return response
    whole = by_newton(solver, ConicPoint(z, multipliers, norms.lengths(norms.arguments(z)), directions))
    return whole if all(are_exact) else whole._replace(outcome=replace(whole.outcome, status=Status.FAILED))


def by_newton(solver: PlayerSolver, start: ConicPoint) -> ConicResponse:
    """Every iterate gives a valid bound, so the highest is kept, with the best point."""
    best = _judged(Tangents(solver, start))
    bound = best.outcome.bound
    for tangents, miss in newton_iterates(solver, start):
        response = _judged(tangents)
        outcome = response.outcome
        bound = max(bound, outcome.bound)
        if _is_exact(solver, tangents, miss, outcome):
            return response._replace(outcome=replace(outcome, status=Status.SOLVED))
        if solver.penalised_value(outcome) <= solver.penalised_value(best.outcome):
            best = response
    return best._replace(outcome=replace(best.outcome, bound=bound))


def _judged(tangents: Tangents) -> ConicResponse:
    """The point within its bounds and its directions within their balls, as a response not known to be exact."""
    solver = tangents.solver
    point = tangents.point
    z = point.z.copy()
    z[solver.y] = np.clip(z[solver.y], *solver.y_bounds)
    tangents = Tangents(solver, point._replace(z=z, directions=tangents.norms.in_unit_balls(point.directions)))
    value = solver.objective.value(z)
    # A function that is not quadratic may be known to be convex only where the rows hold.
    is_convex_here = tangents.norms.are_all_that_is_curved or solver.violation(z) <= RESPONSE_FEASIBILITY
    bound = tangents.bound() if is_convex_here else -np.inf
    return ConicResponse(Outcome(Status.FAILED, z, value, tangents.all_multipliers(), bound=bound), tangents)


def _is_exact(solver: PlayerSolver, tangents: Tangents, miss: float, outcome: Outcome) -> bool:
    """Whether the conditions hold to rounding, and the bound meets the value."""
    z = outcome.point
    size = max(1, largest(z[solver.y]), largest(tangents.entries), largest(tangents.reduced_cost_terms))
    gap = solver.penalised_value(outcome) - outcome.bound
    return miss <= ROUNDING * size and gap <= LAST_DIGITS * max(size, solver.objective.term_sizes(z)[0])

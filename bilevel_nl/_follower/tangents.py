"""A bound for a convex follower whose response is at a kink, from tangent planes on several sides of it.

At the apex of a p-norm no single tangent is level, but a weighted mean of some is. Kelley's cutting-plane method finds
them (J. SIAM 8, 1960). They are taken so near the point that the curvature between them costs less than any tolerance.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bilevel_nl._backends.checked.evidence import Evidence
from bilevel_nl._backends.checked.program import solve_exactly
from bilevel_nl._backends.outcome import Outcome, Status
from bilevel_nl._core.tolerances import ROUNDING
from bilevel_nl._model.algebra.sparse import Mask, Sparse, Vector, largest
from bilevel_nl._model.mpec import Lpec

from .solver import PlayerSolver

_TANGENT_DISTANCE = 1e-5  # of each variable's size: beyond a solver's error, and its square is below the allowed gain
_NARROWING_DISTANCES = (1.0, 1e-1, 1e-2, 1e-3, 1e-4, _TANGENT_DISTANCE)  # each is well within the next one's box
_STAGE_GAP = 0.1  # of the distance squared, about what curvature hides between two tangents
_TANGENT_BOX = 100.0  # in such distances; it keeps the first LPs bounded, and plays no part in the bound
_SHORT_OF_THE_BOX = 0.9  # so that a tangent is not taken on a bound, where it may be vertical
_MOST_TANGENT_VARIABLES = 50  # the LPs are dense
_TANGENTS_PER_VARIABLE = 8  # one each is the least that can surround a point; this only limits the cost


class _CuttingPlanes:
    """The LP min t, in variables d and t with y = y0 + step d and f = f(y0) + distance t."""

    def __init__(self, solver: PlayerSolver, centre: Vector, distance: float) -> None:
        self._solver = solver
        self._centre = centre
        self._distance = distance
        self._step = distance * solver.bilevel.sizes(centre)[solver.y]
        self.value = solver.objective.value(centre)
        self._rows: list[tuple[Vector, Vector, Vector]] = []  # blocks of the matrix, each with its limits
        self._add_rows(centre, ~solver.player.rows.curved)

    def point(self, d: Vector) -> Vector:
        point = self._centre.copy()
        point[self._solver.y] = np.clip(point[self._solver.y] + self._step * d, *self._solver.y_bounds)
        return point

    def add(self, point: Vector) -> bool:
        """The tangents of f and of the curved rows. False if f has none there."""
        solver = self._solver
        gradient = solver.player.field(point)
        changes = gradient * (self._centre - point)[solver.y]
        at_centre = solver.objective.value(point) + changes.sum() - ROUNDING * np.abs(changes).sum()  # rounded down
        if not np.isfinite(at_centre):
            return False
        row = np.r_[-gradient * self._step / self._distance, 1]
        self._rows.append((row[None], np.array([(at_centre - self.value) / self._distance]), np.array([np.inf])))
        self._add_rows(point, solver.player.rows.curved)
        return True

    def _add_rows(self, point: Vector, chosen: Mask) -> None:
        solver = self._solver
        jacobian = solver.row_jacobian(point).dense()
        at_centre = solver.player.rows(point) + jacobian @ (self._centre - point)[solver.y]
        kept = chosen & np.isfinite(at_centre)
        matrix = np.c_[jacobian * self._step / self._distance, np.zeros(len(kept))]
        lower, upper = ((limit - at_centre) / self._distance for limit in solver.row_bounds)
        self._rows.append((matrix[kept], lower[kept], upper[kept]))

    def program(self) -> Lpec:
        matrix, row_lower, row_upper = (np.concatenate(blocks) for blocks in zip(*self._rows))
        lower, upper = ((limit - self._centre[self._solver.y]) / self._step for limit in self._solver.y_bounds)
        cost = np.r_[0 * self._step, 1]
        return Lpec(cost, Sparse.from_dense(matrix), row_lower, row_upper, np.r_[lower, -np.inf], np.r_[upper, np.inf])


def response_by_tangents(solver: PlayerSolver, start: Outcome, gap: float) -> Outcome:
    """From a feasible start, by tangents ever nearer together. It is SOLVED if its bound is within the gap."""
    response = start
    for distance in _NARROWING_DISTANCES:
        response = with_bound_by_tangents(solver, response, max(gap, distance**2 * _STAGE_GAP), distance)
    is_solved = response.value - response.bound <= gap
    return replace(response, status=Status.SOLVED if is_solved else Status.FAILED)


def with_bound_by_tangents(
    solver: PlayerSolver, response: Outcome, gap: float, distance: float = _TANGENT_DISTANCE
) -> Outcome:
    """The response, which must be feasible, or a better one near it; with a bound, which is sought to within the gap.

    The follower must be convex at this x. Then each tangent of f lies below f, and each tangent of a row contains the
    row's set, if it is taken within the bounds and the linear rows. So the LP is a relaxation, and `Evidence` bounds it
    by weak duality, over all that the follower's own bounds allow.
    """
    count = len(solver.y)
    if count > _MOST_TANGENT_VARIABLES:
        return response
    tangents = _CuttingPlanes(solver, response.point, distance)
    has_tangent = tangents.add(response.point)
    for _ in range(_TANGENTS_PER_VARIABLE * (count + 1)):
        program = tangents.program()
        box = np.r_[np.full(count, _TANGENT_BOX), np.inf if has_tangent else 0]
        boxed = replace(program, lower=np.maximum(program.lower, -box), upper=np.minimum(program.upper, box))
        if not has_tangent:  # any other point of the set will do for the first
            boxed = replace(boxed, cost=np.linspace(1, 2, count + 1))
        solution = solve_exactly(boxed, solver.clock)
        if not solution.solved:
            break
        least_t = Evidence(program).bound(solution.point, solution.multipliers.rows, program.lower, program.upper)
        bound = max(response.bound, tangents.value + distance * least_t)

        d = solution.point[:count]
        candidate = solver.as_outcome(tangents.point(d))
        if solver.violation(candidate.point) <= solver.violation(response.point) and candidate.value < response.value:
            response = candidate
        response = replace(response, bound=bound)
        if response.value - bound <= gap:
            break
        if not tangents.add(tangents.point(_SHORT_OF_THE_BOX * d / max(1, largest(d)))):
            break
        has_tangent = True
    return response

"""The best response that is worst for the leader.

The best responses of an LP or a convex QP form a polyhedron: whatever has a multiplier stays active, and the gradient
stays the same (Mangasarian, Oper. Res. Lett. 7, 1988). So the worst of a linear function over them is one LP.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bilevel_nl._backends.checked.program import CheckedProgram
from bilevel_nl._backends.outcome import Outcome, Status
from bilevel_nl._core.tolerances import FEASIBILITY, LAST_DIGITS, POINT_ACCURACY
from bilevel_nl._follower.curvature import certain_hessian
from bilevel_nl._follower.exact_response import exact_response, local_model
from bilevel_nl._follower.kinds.table import follower_at
from bilevel_nl._follower.solver import PlayerSolver
from bilevel_nl._model.algebra.definiteness import is_semidefinite
from bilevel_nl._model.algebra.faces import face_limits
from bilevel_nl._model.algebra.functions import Functions
from bilevel_nl._model.algebra.sparse import Indices, Sparse, Vector, indices, largest
from bilevel_nl._model.mpec import Lpec

_VERTEX_ASCENTS = 5  # from each direction, for a function that no one solve maximises
_WIDTH_OF_A_POINT = 4 * LAST_DIGITS  # relative: what the errors of two exact solves can give to a single point


@dataclass(frozen=True)
class Worst:
    z: Vector
    value: float  # F, scaled; infinite if it grows without limit
    exact: bool  # if not, another best response may be worse still
    only: bool = False  # whether z is known to be the one best response
    # A coupling row that some best response breaks, and whether at its upper limit.
    broken: tuple[int, bool] | None = None


def worst_response(solver: PlayerSolver, z: Vector, tie: float, work: float = np.inf) -> Worst | None:
    """z holds a best response. None where no cheap solve tells.

    A multiplier below `tie`, relative to the terms of its variable's stationarity, counts as zero.
    """
    the_only_one = Worst(z, solver.bilevel.objective.value(z), exact=True, only=True)
    if solver.player.objective is None or not solver.structure.is_convex_at(z):
        return None
    if not solver.structure.is_at_most_quadratic:
        # To go through many followers takes a solve for each, which a search with a budget cannot afford.
        may_tie = _variables_that_may_tie(solver, z, by_piece=work == np.inf and solver.structure.is_convex)
        if may_tie is None:
            return None
        if not len(may_tie):
            return the_only_one
        solver = solver.part(np.flatnonzero(np.isin(solver.y, may_tie)))
        if not solver.structure.is_at_most_quadratic:
            return None

    no_multipliers = np.zeros(len(solver.player.rows))
    hessian = certain_hessian(solver, z, no_multipliers)
    program = replace(local_model(solver, z, no_multipliers), hessian=hessian if len(hessian.value) else None)
    if program.hessian is not None and is_semidefinite(program.hessian, strictly=True):
        return the_only_one
    response = exact_response(solver, z)
    if not response.solved:
        return None
    responses = _BestResponses(solver, _solution_set(solver, program, response, tie), z, work)
    if responses.is_one_point():
        return the_only_one
    return _with_coupling_rows(solver, responses, z, responses.highest(solver.bilevel.objective))


def _variables_that_may_tie(solver: PlayerSolver, z: Vector, by_piece: bool) -> Indices | None:
    """Those of the pieces that are LPs or QPs; None unless every other piece is proved to have one best response.

    The set of best responses is the product of the pieces' sets. So all the other variables stay as they are in z.
    """
    if solver.structure.is_at_most_quadratic:
        return solver.y
    if follower_at(solver, z).is_only_response():
        return indices([])
    found = []
    for piece in solver.smaller() if by_piece else []:
        columns = piece.player.whereabouts.columns
        if (own := _variables_that_may_tie(piece, z[columns], by_piece)) is None:
            return None
        found.append(columns[own])
    return np.concatenate(found) if found else None


def _with_coupling_rows(solver: PlayerSolver, responses: _BestResponses, z: Vector, worst: Worst) -> Worst:
    """A side holds at every best response if its greatest value over them is within its limit."""
    bilevel = solver.bilevel
    values = bilevel.rows(z)
    for row in np.flatnonzero(bilevel.is_coupling_row).tolist():
        for sign, limit in ((1.0, bilevel.row_upper[row]), (-1.0, -bilevel.row_lower[row])):
            if not (np.isfinite(limit) and responses.has_work):
                continue
            highest = responses.highest(bilevel.rows.take(indices([row])).scaled(sign))
            accepted = max(limit, sign * values[row])  # z itself may miss it by what the final check allows
            if highest.value > accepted + FEASIBILITY + LAST_DIGITS * abs(limit):
                return replace(worst, broken=(row, sign > 0))
            worst = replace(worst, exact=worst.exact and highest.exact)
    return replace(worst, exact=worst.exact and responses.has_work)


def _solution_set(solver: PlayerSolver, program: Lpec, response: Outcome, tie: float) -> Lpec:
    """All solutions of the convex program  min c'y + y'Hy / 2,  given one of them, y*, with its multipliers.

    They are the feasible y at which each limit with a multiplier is active, and H y = H y*. To take a small
    multiplier for zero only adds points, which makes the worst response worse and never better.
    """
    solution = response.point[solver.y]
    on_rows = response.multipliers.rows
    on_bounds = response.multipliers.bounds[solver.y]
    terms = program.gradient_terms(solution) + abs(program.matrix).T @ np.abs(on_rows)
    per_term = 1 / np.where(terms > 0, terms, np.inf)
    row_shares = np.abs(on_rows) * abs(program.matrix).scale_columns(per_term).row_norms()
    on_rows = np.where(row_shares > tie, on_rows, 0)
    on_bounds = np.where(np.abs(on_bounds) > tie * terms, on_bounds, 0)

    lower, upper = face_limits(program.lower, program.upper, on_bounds)
    row_lower, row_upper = face_limits(program.row_lower, program.row_upper, on_rows)
    matrix = program.matrix
    if program.hessian is not None:
        hessian = program.hessian.take_rows(np.unique(program.hessian.row))
        hessian = hessian.scale_rows(1 / hessian.row_norms())
        at_solution = hessian @ solution
        matrix = Sparse.stack([matrix, hessian])
        row_lower = np.r_[row_lower, at_solution]
        row_upper = np.r_[row_upper, at_solution]
    return Lpec(0 * lower, matrix, row_lower, row_upper, lower, upper)


class _BestResponses:
    """Searches over the polyhedron of best responses at z's x, which share one budget of work."""

    def __init__(self, solver: PlayerSolver, polyhedron: Lpec, z: Vector, work: float) -> None:
        self._y = solver.y
        self._clock = solver.clock
        self._polyhedron = polyhedron
        self._z = z
        self._sizes = solver.bilevel.sizes(z)[solver.y]
        self._budget_end = solver.clock.work + work
        self._program = CheckedProgram(polyhedron, solver.clock, work)
        self._random_direction = np.random.default_rng(0).normal(size=len(solver.y)) / self._sizes

    @property
    def has_work(self) -> bool:
        return self._clock.work < self._budget_end

    def is_one_point(self) -> bool:
        """A polyhedron with two points has a width in almost every direction, so a random one is tried."""
        ends = []
        for sign in (1, -1):
            end = self._furthest(sign * self._random_direction)
            if not (end.solved and self._distance(end.point, self._z[self._y]) <= POINT_ACCURACY):
                return False
            ends.append(end.point)
        return self._distance(*ends) <= _WIDTH_OF_A_POINT

    def highest(self, function: Functions) -> Worst:
        """Exact if the function is linear or concave quadratic in y. Otherwise by ascents from vertex to vertex."""
        y = self._y
        z = self._z
        at_z = Worst(z, function.value(z), exact=False)
        gradient = function.gradient(z)[y]
        degree = function.degree_in(y)
        if degree == 1:
            return self._from_exact_maximum(function, self._furthest(gradient), at_z)
        if degree == 2:
            negated = function.hessian(z).take_rows(y).take_columns(y).scale_rows(-np.ones(len(y)))
            if is_semidefinite(negated):
                convex = replace(self._polyhedron, cost=-gradient - negated @ z[y], hessian=negated)
                program = CheckedProgram(convex, self._clock, self._budget_end - self._clock.work)
                return self._from_exact_maximum(function, program.solve_exactly(LAST_DIGITS), at_z)
        highest = at_z
        for direction in (gradient, self._random_direction, -self._random_direction):
            highest = self._ascend(function, direction, highest)
        return highest

    def _from_exact_maximum(self, function: Functions, maximum: Outcome, at_z: Worst) -> Worst:
        if maximum.status is Status.UNBOUNDED:
            return Worst(self._z, np.inf, exact=True)
        if not maximum.solved:
            return at_z
        point = self._with(maximum.point)
        value = function.value(point)
        if value > at_z.value:
            return Worst(point, value, exact=True)
        return replace(at_z, exact=True)

    def _ascend(self, function: Functions, direction: Vector, highest: Worst) -> Worst:
        """Frank and Wolfe's method with full steps, which ends at a vertex that may be only a local maximum."""
        for _ in range(_VERTEX_ASCENTS):
            if not (self.has_work and np.isfinite(direction).all()):
                break
            vertex = self._furthest(direction)
            if not vertex.solved:
                break
            point = self._with(vertex.point)
            value = function.value(point)
            if value > highest.value:
                highest = Worst(point, value, exact=False)
            gradient = function.gradient(point)[self._y]
            if np.array_equal(gradient, direction):
                break
            direction = gradient
        return highest

    def _furthest(self, direction: Vector) -> Outcome:
        length = largest(direction) or 1
        self._program.restate(replace(self._polyhedron, cost=-direction / length))
        return self._program.solve_exactly(LAST_DIGITS)

    def _with(self, y: Vector) -> Vector:
        z = self._z.copy()
        z[self._y] = y
        return z

    def _distance(self, y: Vector, other: Vector) -> float:
        return largest((y - other) / self._sizes)

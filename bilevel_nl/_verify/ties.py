"""The best response that is worst for the leader.

The best responses of an LP or a convex QP form a polyhedron: whatever has a multiplier stays active, and the gradient
stays the same (Mangasarian, Oper. Res. Lett. 7, 1988). So the worst of a linear function over them is one LP.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bilevel_nl._backends.checked.program import CheckedProgram
from bilevel_nl._backends.outcome import Outcome, Status
from bilevel_nl._core.tolerances import FEASIBILITY
from bilevel_nl._follower.exact import exact_response, local_model
from bilevel_nl._follower.kinds import follower_at
from bilevel_nl._follower.solver import PlayerSolver
from bilevel_nl._model.algebra.convexity import is_semidefinite
from bilevel_nl._model.algebra.functions import Functions
from bilevel_nl._model.algebra.sparse import Sparse, Vector, indices, largest
from bilevel_nl._model.mpec import Lpec

_ASCENTS = 5
_SAME = 1e-7  # a point this near to the one best response, relative to each variable's size, stands for it
_WIDTH = 1e-12  # relative: the width that rounding gives to a single point


@dataclass(frozen=True)
class Worst:
    z: Vector
    value: float  # F, scaled; infinite if it grows without limit
    exact: bool  # if not, another best response may be worse still
    only: bool = False  # whether z is known to be the one best response
    broken: tuple[int, bool] | None = (
        None  # a leader's row that some best response breaks, and whether at its upper limit
    )


def worst_response(solver: PlayerSolver, z: Vector, tie: float, work: float = np.inf) -> Worst | None:
    """z holds a best response. None where no cheap solve tells."""
    bilevel, player = solver.bilevel, solver.player
    here = Worst(z, bilevel.objective.value(z), exact=True, only=True)
    if player.objective is None or not solver.structure.is_convex_at(z):
        return None
    if not solver.structure.is_at_most_quadratic:
        return here if follower_at(solver, z).is_only_response() else None
    face = _best_responses(solver, z, tie)
    if not isinstance(face, Lpec):
        return here if face else None
    search = _Search(solver, face, z, work)
    if search.is_one_point():
        return here
    worst, values = search.highest(bilevel.objective), bilevel.rows(z)
    for row in np.flatnonzero(bilevel.is_coupling_row).tolist():
        for sign, limit in ((1.0, bilevel.row_upper[row]), (-1.0, -bilevel.row_lower[row])):
            if np.isfinite(limit) and search.has_work:
                most = search.highest(bilevel.rows.take(indices([row])).scaled(sign))
                if most.value > max(limit, sign * values[row]) + FEASIBILITY + _WIDTH * abs(limit):
                    return replace(worst, broken=(row, sign > 0))
                worst = replace(worst, exact=worst.exact and most.exact)
    return replace(worst, exact=worst.exact and search.has_work)


def _best_responses(solver: PlayerSolver, z: Vector, tie: float) -> Lpec | bool | None:
    """The polyhedron, in the player's variables; or true if the objective is strictly convex."""
    model, y = local_model(solver, z, np.zeros(len(solver.player.rows))), solver.y
    if model.hessian is not None and is_semidefinite(model.hessian, strictly=True):
        return True
    if not (response := exact_response(solver, z)).solved:
        return None
    on_rows, on_bounds = response.multipliers.rows, response.multipliers.bounds[y]
    terms = model.gradient_terms(response.point[y]) + abs(model.matrix).T @ np.abs(on_rows)
    share = np.abs(on_rows) * abs(model.matrix).scale_columns(1 / np.where(terms > 0, terms, np.inf)).row_norms()

    def hold(lower: Vector, upper: Vector, sign: Vector) -> tuple[Vector, Vector]:
        return np.where(sign < 0, upper, lower), np.where(sign > 0, lower, upper)

    lower, upper = hold(model.lower, model.upper, on_bounds * (np.abs(on_bounds) > tie * terms))
    row_lower, row_upper = hold(model.row_lower, model.row_upper, on_rows * (share > tie))
    matrix = model.matrix
    if model.hessian is not None:
        curved = model.hessian.take_rows(np.unique(model.hessian.row))
        curved = curved.scale_rows(1 / curved.row_norms())
        level, matrix = curved @ response.point[y], Sparse.stack([matrix, curved])
        row_lower, row_upper = np.r_[row_lower, level], np.r_[row_upper, level]
    return Lpec(0 * lower, matrix, row_lower, row_upper, lower, upper)


class _Search:
    def __init__(self, solver: PlayerSolver, face: Lpec, z: Vector, work: float) -> None:
        self._y, self._clock, self._face, self._z = solver.y, solver.clock, face, z
        self._sizes, self._limit = solver.bilevel.sizes(z)[solver.y], solver.clock.work + work
        self._program = CheckedProgram(face, solver.clock, work)
        self._direction = np.random.default_rng(0).normal(size=len(solver.y)) / self._sizes

    @property
    def has_work(self) -> bool:
        return self._clock.work < self._limit

    def _furthest(self, direction: Vector) -> Outcome:
        self._program.restate(replace(self._face, cost=-direction / (largest(direction) or 1)))
        return self._program.exact(1e-12)

    def _at(self, y: Vector) -> Vector:
        z = self._z.copy()
        z[self._y] = y
        return z

    def is_one_point(self) -> bool:
        """Any more would have a width in almost every direction."""
        ends = []
        for sign in (1, -1):
            end = self._furthest(sign * self._direction)
            if not (end.solved and largest((end.point - self._z[self._y]) / self._sizes) <= _SAME):
                return False
            ends.append(end.point)
        return largest((ends[0] - ends[1]) / self._sizes) <= 4 * _WIDTH

    def highest(self, function: Functions) -> Worst:
        """Exact if the function is linear or concave quadratic in y. Otherwise by ascents from vertex to vertex."""
        y, z, degree = self._y, self._z, function.degree_in(self._y)
        best, slope = Worst(z, function.value(z), exact=False), function.gradient(z)[y]
        bend = function.hessian(z).take_rows(y).take_columns(y).scale_rows(-np.ones(len(y))) if degree == 2 else None
        if degree == 1 or (bend is not None and is_semidefinite(bend)):
            if bend is None:
                found = self._furthest(slope)
            else:
                concave = replace(self._face, cost=-slope - bend @ z[y], hessian=bend)
                found = CheckedProgram(concave, self._clock, self._limit - self._clock.work).exact(1e-12)
            if found.status is Status.UNBOUNDED:
                return Worst(z, np.inf, exact=True)
            there = Worst(self._at(found.point), function.value(self._at(found.point)), exact=True)
            return best if not found.solved else there if there.value > best.value else replace(best, exact=True)
        for direction in (slope, self._direction, -self._direction):
            for _ in range(_ASCENTS):
                if not (self.has_work and np.isfinite(direction).all() and (found := self._furthest(direction)).solved):
                    break
                point = self._at(found.point)
                best = max(best, Worst(point, function.value(point), exact=False), key=lambda worst: worst.value)
                if np.array_equal(direction, direction := function.gradient(point)[y]):
                    break
        return best

"""A player's Lagrangian around a point at which a solver has stopped, and the lines through that point."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from bilevel_nl._core.tolerances import ROUNDING
from bilevel_nl._follower.solver import PlayerSolver
from bilevel_nl._model.algebra.sparse import Indices, Sparse, Vector, largest
from bilevel_nl._model.bilevel import excess

REAL_SLOPE_SHARE = 1e-3  # of its terms: a slope or a multiplier this large is no error of a solver's
SLOPE_BOUND_DISTANCE = 1e-6  # a variable that is pushed against a bound this near is on it, for an interior-point solve
MOST_VALLEY_VARIABLES = 200  # in a dense Hessian, whose eigenvectors cost the cube of this
_CANCELLING_DISTANCE = 1e9  # further out, the two terms in the slope of y / (1 + y) may cancel to their rounding
_VALLEY_CURVATURE = 1e-6  # of the largest curvature, or of one: a direction with less is flat


def flat_curvature(eigenvalues: Vector) -> float:
    """The eigenvalue up to which a direction counts as flat."""
    return _VALLEY_CURVATURE * max(1, largest(eigenvalues))


class PlayerLagrangian:
    """f - multipliers'rows, around z. A ray is a direction in the player's variables; a step is a multiple of it."""

    def __init__(self, solver: PlayerSolver, z: Vector, multipliers: Vector) -> None:
        self.solver = solver
        self.z = z
        self.y = z[solver.y]
        self.lower, self.upper = solver.y_bounds
        self._given_multipliers = multipliers

    @cached_property
    def multipliers(self) -> Vector:
        """Zero for one that offsets no real cost, such as an interior-point method leaves on a slack row."""
        given = self._given_multipliers
        costs = np.abs(self.solver.player.field(self.z))
        terms = abs(self.solver.row_jacobian(self.z)).scale_rows(np.abs(given))
        cost_beside = costs[terms.column]
        is_real_cost = cost_beside > REAL_SLOPE_SHARE * costs.max()
        offsets_the_cost = terms.value > REAL_SLOPE_SHARE * cost_beside
        real_rows = terms.row[is_real_cost & offsets_the_cost]
        return np.where(np.isin(np.arange(len(given)), real_rows), given, 0)

    # Derivatives

    def gradient(self, point: Vector) -> tuple[Vector, Vector]:
        """With the size of its terms. Both are zero where an overflow hides them, as far out on 1 / (1 + exp(y)).

        They are also zero very far out, if a move by the variable's own size would change f by less than its rounding.
        """
        field = self.solver.player.field
        normals = self.solver.row_jacobian(point).T
        gradient = field(point) - normals @ self.multipliers
        terms = field.term_sizes(point) + abs(normals) @ np.abs(self.multipliers)
        is_hidden = np.isnan(gradient)
        sizes = np.abs(point[self.solver.y])
        if (is_far := sizes > _CANCELLING_DISTANCE).any():
            is_hidden |= is_far & (terms * sizes < ROUNDING * self.solver.objective.term_sizes(point)[0])
        return np.where(is_hidden, 0, gradient), np.where(is_hidden, 0, terms)

    def curvature(self, point: Vector) -> Sparse:
        """The derivative of that gradient in all of the model's variables."""
        return self.solver.player.curvature(point, self.multipliers)

    def dense_hessian(self, positions: Indices) -> Vector:
        """At z, in these of the player's variables."""
        return self.curvature(self.z).take_rows(positions).take_columns(self.solver.y[positions]).dense()

    # Lines through z

    def at(self, ray: Vector, step: float) -> Vector:
        """A step back may leave the bounds, since it only serves to see the slope there."""
        y = self.y + step * ray
        if step > 0:  # rounding must not take it past the bound that it has reached
            y = np.clip(y, self.lower, self.upper)
        point = self.z.copy()
        point[self.solver.y] = y
        return point

    def step_to_bound(self, ray: Vector) -> float:
        room = np.where(ray > 0, self.upper, self.lower) - self.y
        moves = ray != 0
        return float((room[moves] / ray[moves]).min(initial=np.inf))

    def is_no_worse_at(self, ray: Vector, step: float) -> bool:
        """Than z, in the player's rows and its objective. Slopes alone miss a jump, or a row that goes slack."""
        point = self.at(ray, step)
        rows = self.solver.player.rows
        row_bounds = self.solver.row_bounds
        added_violation = excess(rows(point), *row_bounds) - excess(rows(self.z), *row_bounds)
        row_terms = np.nan_to_num(rows.term_sizes(point), posinf=0)
        if not np.all(added_violation <= ROUNDING * np.maximum(1, row_terms)):
            return False
        objective = self.solver.objective
        rise = objective.value(point) - objective.value(self.z)
        return rise <= ROUNDING * max(1, largest(objective.term_sizes(point)))

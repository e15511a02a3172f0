"""The LP of tangent planes of a convex follower with norms, and the bound that it gives."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from bilevel_nl._backends.checked.evidence import Evidence
from bilevel_nl._follower.solver import PlayerSolver
from bilevel_nl._model.algebra.sparse import Sparse, Vector
from bilevel_nl._model.bilevel import Multipliers
from bilevel_nl._model.mpec import Lpec

from .point import ConicPoint


class Tangents:
    """At a point. Each norm |u| is replaced by d'u, for the point's direction d. All derivatives are in y."""

    def __init__(self, solver: PlayerSolver, point: ConicPoint) -> None:
        norms = solver.player.norms
        assert norms is not None
        z, y = point.z, solver.y
        self.solver = solver
        self.norms = norms
        self.point = point
        self.weights = norms.weights(z)
        self.pulls = norms.pulls(z, point.multipliers)
        self.entries = norms.arguments(z)
        self.entry_slopes = norms.arguments.jacobian(z).take_columns(y)
        self.smooth_slopes = norms.rows.jacobian(z).take_columns(y)

        # Of each term w d'u, summed into the rows and the objective.
        factors = self.weights[norms.norm_of] * point.directions
        self._term_values = norms.by_norm @ (factors * self.entries)
        slopes = self.entry_slopes.scale_rows(factors)
        self.row_slopes = self.smooth_slopes + norms.summed_into_rows(slopes)
        is_in_objective = ~norms.is_in_row[norms.norm_of]
        self.costs = norms.objective.gradient(z)[y] + slopes.T @ is_in_objective.astype(float)
        self.reduced_costs = self.costs - self.row_slopes.T @ point.multipliers

    @cached_property
    def curvature(self) -> Sparse:
        """The rows of `hessian`, in all variables."""
        z = self.point.z
        whole = self.norms.objective.hessian(z) + self.norms.rows.hessian(z, -self.point.multipliers)
        return whole.take_rows(self.solver.y)

    @cached_property
    def hessian(self) -> Sparse:
        """Of the Lagrangian without its norms."""
        return self.curvature.take_columns(self.solver.y)

    @cached_property
    def _first_order_terms(self) -> Vector:
        """An entry of a direction has the rounding of its whole length, one."""
        z, y = self.point.z, self.solver.y
        gradient_terms = abs(self.norms.objective.jacobian(z)).T @ np.ones(1)
        of_norms = abs(self.entry_slopes).T @ np.abs(self.pulls)[self.norms.norm_of]
        return gradient_terms[y] + of_norms

    @cached_property
    def cost_terms(self) -> Vector:
        """The size of the terms of each cost."""
        return self._first_order_terms + abs(self.curvature) @ np.abs(self.point.z)

    @cached_property
    def slope_terms(self) -> Vector:
        """Those of each reduced cost, but for the terms that cancel within the gradient of a square."""
        return self._first_order_terms + abs(self.row_slopes).T @ np.abs(self.point.multipliers)

    @cached_property
    def reduced_cost_terms(self) -> Vector:
        return self.cost_terms + abs(self.row_slopes).T @ np.abs(self.point.multipliers)

    def program(self) -> Lpec:
        solver = self.solver
        z = self.point.z
        constants = self.norms.rows(z) + self.norms.by_row @ self._term_values - self.row_slopes @ z[solver.y]
        row_lower, row_upper = solver.row_bounds
        limits = row_lower - constants, row_upper - constants
        return Lpec(self.costs, self.row_slopes, *limits, *solver.y_bounds, cost_terms=self.cost_terms)

    def bound(self) -> float:
        """No response has a lower value, if the follower is convex and no direction is longer than one.

        Then |u| >= d'u for every u, by Cauchy and Schwarz, at the apex as anywhere else. Each weight has the sign that
        makes its term convex, and the rest of each function is convex. So the follower's set lies within the rows of
        `program`, and with y0 the point's y,

            f(y) >= (f(y0), with d'u for each |u|) + costs'(y - y0).

        `Evidence.gain` bounds the last term on those rows, for any multipliers. Nothing here needs Slater's condition.
        """
        z, y = self.point.z, self.solver.y
        value = self.norms.objective.value(z) + self._term_values[~self.norms.is_in_row].sum()
        program = self.program()
        evidence = Evidence(program, self.solver.objective_unit)
        bound = value - evidence.gain(z[y], self.point.multipliers, program.lower, program.upper, value)
        return float(np.nan_to_num(bound, nan=-np.inf, neginf=-np.inf))

    def all_multipliers(self) -> Multipliers:
        """The point's, and those of the bounds that it is on."""
        z, y = self.point.z, self.solver.y
        lower, upper = self.solver.y_bounds
        is_held = z[y] == np.where(self.reduced_costs > 0, lower, upper)
        on_bounds = np.zeros(len(z))
        on_bounds[y] = np.where(is_held, self.reduced_costs, 0)
        return Multipliers(self.point.multipliers, on_bounds)

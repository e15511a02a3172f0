"""Followers that are convex at this x. Weak duality gives their bounds."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bilevel_nl._backends.continuous.nlp_settings import Settings
from bilevel_nl._backends.outcome import Outcome, Status
from bilevel_nl._core.tolerances import RESPONSE_FEASIBILITY, ROUNDING
from bilevel_nl._follower.curvature import certain_hessian
from bilevel_nl._follower.exact_response import exact_response, is_exact
from bilevel_nl._follower.residuals import would_move
from bilevel_nl._follower.solver import EXACT_RESPONSE, relative_distance
from bilevel_nl._model.algebra.definiteness import is_semidefinite
from bilevel_nl._model.algebra.sparse import Vector, largest
from bilevel_nl._model.bilevel import Multipliers

from .base import Finding, Follower

# How near z must be to the exact response, relative to each variable's size.
_SAME_MULTIPLIERS_DISTANCE = 1e-8  # to take its multipliers; a refined point is this near
_SAME_RESPONSE_DISTANCE = 1e-11  # to count as that response in a proof: little more than two exact solves differ by

_TANGENT_GAP = 0.5  # of the allowed gain: what is asked of a bound by tangents, so that it leaves room


class ConvexFollower(Follower):
    """Convex, but perhaps with kinks, so that its responses are searched for. A subgradient may still give a bound."""

    def applies(self) -> bool:
        return self.solver.structure.is_convex_at(self.z)

    def finding(self, enough: float, thorough: bool) -> Finding:
        """With the bound of `exact_response`, or of several tangents. Failing both, it is treated as not convex."""
        from bilevel_nl._follower.tangents import with_bound_by_tangents

        solver = self.solver
        response = exact_response(solver, self.z)
        least = response.value if response.solved else solver.penalised_value(response)
        if response.status is Status.UNBOUNDED or least == np.inf:
            search_may_do_better = response.status is Status.FAILED and not solver.structure.is_linear
            return super().finding(enough, thorough) if search_may_do_better else Finding(response, np.inf)

        if thorough and not _is_decisive(response, least, enough):
            response = with_bound_by_tangents(solver, self._better_of_z_and(response), _TANGENT_GAP * (least - enough))
            least = solver.penalised_value(response)
        if not _is_decisive(response, least, enough):
            return super().finding(enough, thorough)

        # At a minimum as flat as that of y^8, Newton's method may run out of steps next to the response.
        value, terms = self.value_and_terms()
        is_worth_comparing = response.solved or least <= value + ROUNDING * terms
        moved = would_move(solver, self.z, response) if is_worth_comparing and self.provable else None
        would_pass = moved is None and least >= enough
        if would_pass and (on_a_slope := self._finding_on_a_slope(response, least)) is not None:
            return on_a_slope
        return Finding(response, least, response.bound, moved)

    def _better_of_z_and(self, response: Outcome) -> Outcome:
        """Near a kink Ipopt may end at a worse point than its start."""
        at_z = replace(self.solver.as_outcome(self.z[: self.solver.bilevel.n]), bound=response.bound)
        return min(response, at_z, key=self.solver.penalised_value)

    def multipliers(self) -> Multipliers | None:
        """Those of an exact solve, since a fit in least squares would lose the tiny multipliers of a flat follower."""
        if not self.solver.structure.is_at_most_quadratic:
            response = exact_response(self.solver, self.z)
            if response.solved and relative_distance(response.point, self.z) <= _SAME_MULTIPLIERS_DISTANCE:
                return response.multipliers
        return super().multipliers()


def _is_decisive(response: Outcome, least: float, enough: float) -> bool:
    return response.solved or response.bound >= enough or least < enough


class SmoothConvexFollower(ConvexFollower):
    """An LP, a convex QP, or a convex program with a smooth objective. Any local solution is a best response."""

    def applies(self) -> bool:
        return self.solver.objective.smooth and super().applies()

    @property
    def provable(self) -> bool:
        return self.solver.has_smooth_conditions

    def responses(self, settings: Settings) -> list[Outcome]:
        response = self._one_solve(settings)
        if response.status in (Status.SOLVED, Status.UNBOUNDED) or self.solver.structure.is_linear:
            return [response]
        return super().responses(settings)

    def _one_solve(self, settings: Settings) -> Outcome:
        solver = self.solver
        if settings is not EXACT_RESPONSE:
            return solver.descend(self.z, settings)
        response = exact_response(solver, self.z)
        if response.status is Status.FAILED and solver.penalised_value(response) < np.inf:
            return self._without_a_kkt_point(response)
        return response

    def _without_a_kkt_point(self, response: Outcome) -> Outcome:
        """It may lack multipliers, where Ipopt still converges, or a gradient, as at the apex of a p-norm."""
        from bilevel_nl._follower.tangents import response_by_tangents

        solver = self.solver
        descent = solver.descend(self.z)
        if descent.solved:
            return descent
        start = self._better_of_z_and(response)
        by_tangents = response_by_tangents(solver, start, _TANGENT_GAP * replace(self, z=start.point).allowed_gain())
        return by_tangents if by_tangents.solved else descent

    def is_rough_solution(self, response: Outcome, settings: Settings) -> bool:
        return response.solved and settings.tolerance > RESPONSE_FEASIBILITY

    def ties_with(self, best: Outcome) -> bool:
        """A convex problem has the same multipliers at every solution."""
        solver = self.solver
        if not solver.violation(self.z) <= RESPONSE_FEASIBILITY:
            return False
        return solver.objective.value(self.z) <= best.value and would_move(solver, self.z, best) is None

    def preferred_nearby(self) -> Vector | None:
        response = exact_response(self.solver, self.z)
        if not response.solved:
            return super().preferred_nearby()
        return self._point_if_preferred(response)

    def is_only_response(self) -> bool:
        """By a second-order sufficient condition at the exact response, which z must equal.

        Every best response minimises the same convex Lagrangian within the bounds, and so keeps each variable that has
        a nonzero multiplier on its bound. If the Hessian of the Lagrangian is positive definite in the other variables,
        z is its only minimum.
        """
        solver = self.solver
        z = self.z
        response = exact_response(solver, z)
        if not response.solved or not is_exact(solver, response):
            return False
        if largest((response.point - z) / solver.bilevel.sizes(z)) > _SAME_RESPONSE_DISTANCE:
            return False
        free = np.flatnonzero(response.multipliers.bounds[solver.y] == 0)
        hessian = certain_hessian(solver, z, response.multipliers.rows)
        return is_semidefinite(hessian.take_rows(free).take_columns(free), strictly=True)

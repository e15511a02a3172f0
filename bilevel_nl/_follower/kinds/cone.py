"""Convex followers with norms or second-order cones. Dual vectors in the cones give their bounds, at an apex too."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from bilevel_nl._backends.continuous.nlp_settings import Settings
from bilevel_nl._backends.outcome import Outcome, Status
from bilevel_nl._core.tolerances import FEASIBILITY, LAST_DIGITS, ROUNDING
from bilevel_nl._follower.conic.moves import is_near_a_response, would_move_to
from bilevel_nl._follower.conic.response import ConicResponse, by_newton, conic_response
from bilevel_nl._follower.conic.uniqueness import is_on_an_asymptote, is_unique
from bilevel_nl._follower.solver import relative_distance
from bilevel_nl._model.algebra.sparse import Vector, accumulate, largest
from bilevel_nl._model.bilevel import Multipliers, excess

from .base import Finding, most_moved
from .convex import ConvexFollower

_SAME_CONIC_RESPONSE = 1e-8  # of each variable's size: a point that is nearer to the response is not refined
# Of a norm's term in the Lagrangian, over the value. Far out, the slope of sqrt(y^2 + 1) - y is lost in rounding, and
# a point there would be proved though no response is best.
_FARTHEST_ALONG_A_CONE = 1e6
_MOST_PULL_OF_A_CONE = 1e4  # over the costs. With no interior it is one over the root of a miss, so 3e4 or more.


class ConeFollower(ConvexFollower):
    """Where its own solve decides nothing, as when it has no multipliers, it is treated as any convex follower is."""

    def applies(self) -> bool:
        norms = self.solver.player.norms
        return norms is not None and norms.objective.smooth and norms.rows.smooth and super().applies()

    @cached_property
    def _response(self) -> ConicResponse:
        return conic_response(self.solver, self.z)

    @cached_property
    def _nearest_response(self) -> ConicResponse:
        """Where several tie, the one next to z."""
        response = self._response
        if not response.outcome.solved or relative_distance(response.outcome.point, self.z) <= _SAME_CONIC_RESPONSE:
            return response
        nearest = by_newton(self.solver, response.tangents.point._replace(z=self.z))
        return nearest if nearest.outcome.solved and is_near_a_response(nearest.tangents) else response

    def responses(self, settings: Settings) -> list[Outcome]:
        response = self._response.outcome
        if response.status is not Status.FAILED or self.solver.penalised_value(response) < np.inf:
            return [response]
        return super().responses(settings)

    def ties_with(self, best: Outcome) -> bool:
        solver = self.solver
        is_as_good = solver.objective.value(self.z) <= best.value + LAST_DIGITS * abs(best.value)
        return is_as_good and solver.violation(self.z) <= LAST_DIGITS

    @property
    def provable(self) -> bool:
        return self._response.outcome.solved

    def finding(self, enough: float, thorough: bool) -> Finding:
        """With the bound of `Tangents.bound`.

        z must also keep its rows as norms. Near an apex, a row of squares that is missed by 1e-6 leaves a norm of 1e-3.
        Without a Slater point, a row that is missed by 1e-9 lets y move by the root of that. So it must hold exactly.
        """
        finding = self._finding_by_cones(enough, thorough)
        if finding.bound == -np.inf or self._has_an_interior() or self._keeps_its_rows():
            return finding
        return finding._replace(bound=-np.inf, why="its cones may have no interior, and the point is just outside them")

    def _has_an_interior(self) -> bool:
        """As far as its response shows. Where no multipliers exist, a solve ends with huge ones, or fails."""
        outcome, tangents = self._response
        return outcome.solved and largest(tangents.pulls) <= _MOST_PULL_OF_A_CONE * max(1, largest(tangents.costs))

    def _keeps_its_rows(self) -> bool:
        """To the rounding of their terms, and with the model's own limits, since the solver's may be widened."""
        bilevel, player = self.solver.bilevel, self.solver.player
        rows = player.rows
        limits = bilevel.row_lower[player.row_indices], bilevel.row_upper[player.row_indices]
        terms = abs(self._response.tangents.row_slopes) @ np.abs(self.z[self.solver.y]) + rows.term_sizes(self.z)
        return bool(np.all(excess(rows(self.z), *limits) <= ROUNDING * terms))

    def _finding_by_cones(self, enough: float, thorough: bool) -> Finding:
        solver = self.solver
        response = self._response.outcome
        least = response.value if response.solved else solver.penalised_value(response)
        if response.status in (Status.UNBOUNDED, Status.INFEASIBLE):
            return Finding(response, np.inf)
        if enough <= least < np.inf and self._is_far_along_a_cone():
            return Finding(response, least, why="its reply is so far out that a better one may always lie beyond")
        if least == np.inf or not (response.bound >= enough or least < enough):
            return super().finding(enough, thorough)
        if least < enough:
            return Finding(response, least, response.bound)
        if solver.violation(self.z) > FEASIBILITY * max(1, *solver.player.rows.term_sizes(self.z), 0):
            return Finding(response, least, moved=most_moved(self.z, response.point))
        nearest = self._nearest_response.tangents
        can_judge_moves = is_near_a_response(nearest)
        moved = would_move_to(nearest, self.z) if can_judge_moves else None
        may_be_on_a_slope = moved is None and not (response.solved and nearest.norms.are_all_that_is_curved)
        if may_be_on_a_slope and (on_a_slope := self._finding_on_a_slope(response, least)) is not None:
            return on_a_slope
        if not can_judge_moves:
            return Finding(response, least, why="its reply was not found exactly, so a small cost may be hidden")
        return Finding(response, least, response.bound, moved)

    def _is_far_along_a_cone(self) -> bool:
        """The terms of f must be large too, since a pull is also huge where there is no Slater point."""
        tangents = self._response.tangents
        terms = tangents.pulls * tangents.norms.lengths(tangents.norms.arguments(self.z))
        value, terms_of_value = self.value_and_terms()
        if min(largest(terms), terms_of_value) > _FARTHEST_ALONG_A_CONE * max(1, abs(value)):
            return True
        return self._is_far_in_a_part() or is_on_an_asymptote(self._nearest_response.tangents)

    def _is_far_in_a_part(self) -> bool:
        """The same in each independent part, since the value of the others may hide it.

        A part's value is taken as that of its norms, and of the rest of f to first order.
        """
        part_of = self.solver.structure.part_of
        if not part_of.any():
            return False
        tangents = self._response.tangents
        norms, slopes = tangents.norms, tangents.entry_slopes
        part_of_norm = np.zeros(len(norms), dtype=np.intp)
        part_of_norm[norms.norm_of[slopes.row]] = part_of[slopes.column]
        lengths = norms.lengths(norms.arguments(self.z))
        of_rest = (norms.objective.gradient(self.z) * self.z)[self.solver.y]
        terms = np.r_[of_rest, np.where(norms.is_in_row, 0, tangents.weights * lengths)]
        part_of_term = np.r_[part_of, part_of_norm]

        count = len(part_of)
        pulled = accumulate(part_of_norm, tangents.pulls * lengths, count)
        sizes = accumulate(part_of_term, np.abs(terms), count)
        values = accumulate(part_of_term, terms, count)
        return bool(np.any(np.minimum(pulled, sizes) > _FARTHEST_ALONG_A_CONE * np.maximum(1, np.abs(values))))

    def is_only_response(self) -> bool:
        outcome, tangents = self._response
        is_that_response = outcome.solved and relative_distance(outcome.point, self.z) <= _SAME_CONIC_RESPONSE
        return is_that_response and is_unique(tangents)

    def preferred_nearby(self) -> Vector | None:
        """Also if z is lower, which it can be only by missing a row."""
        response = self._nearest_response.outcome
        return response.point if response.solved else None

    def multipliers(self) -> Multipliers | None:
        """A convex problem has the same multipliers at every solution."""
        response = self._response.outcome
        return response.multipliers if response.solved else super().multipliers()

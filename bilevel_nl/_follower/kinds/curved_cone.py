"""Convex followers in which norms share a part with other curved terms, such as a utility that is all but flat."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from bilevel_nl._backends.checked.evidence import Evidence
from bilevel_nl._backends.outcome import Outcome, Status
from bilevel_nl._core.tolerances import LAST_DIGITS
from bilevel_nl._follower.conic.response import ConicResponse, by_newton, conic_response
from bilevel_nl._follower.unbounded.underflow import underflowed_descent
from bilevel_nl._model.algebra.sparse import Vector

from .base import Finding
from .cone import ConeFollower


class CurvedConeFollower(ConeFollower):
    """The solve for cones has one scale, on which the slope of exp(-y) is lost at y = 30.

    So the variables that are in no norm are solved and judged again with the others held, as a smooth follower's are.
    A best response is also best in those alone.
    """

    def applies(self) -> bool:
        norms = self.solver.player.norms
        return norms is not None and super().applies() and not norms.are_all_that_is_curved

    @cached_property
    def _response(self) -> ConicResponse:
        response = conic_response(self.solver, self.z)
        outcome, tangents = response
        is_a_response = (
            outcome.status in (Status.SOLVED, Status.FAILED) and self.solver.penalised_value(outcome) < np.inf
        )
        if not is_a_response or (outside := self._finding_outside_norms(outcome.point)) is None:
            return response
        if outcome.solved and outside.response.status is Status.UNBOUNDED:
            return response._replace(outcome=replace(outcome, status=Status.UNBOUNDED, bound=-np.inf))
        if outside.moved is None:
            return response
        return by_newton(self.solver, tangents.point._replace(z=outside.response.point))

    @cached_property
    def provable(self) -> bool:
        """Whether each KKT condition of the response holds to the last digits of its own terms, with no underflow."""
        solver = self.solver
        outcome, tangents = self._response
        if not outcome.solved or underflowed_descent(solver, outcome.point).any():
            return False
        y = outcome.point[solver.y]
        # Next to zero, the terms of a slope vanish with it. The last digits are then those of the variable's size.
        terms = tangents.cost_terms + abs(tangents.hessian) @ solver.bilevel.sizes(outcome.point)[solver.y]
        program = replace(tangents.program(), cost_terms=terms)
        return Evidence(program).is_solution(y, outcome.multipliers.rows, *solver.y_bounds, LAST_DIGITS)

    def finding(self, enough: float, thorough: bool) -> Finding:
        """That of any cone follower, with less claimed."""
        finding = super().finding(enough, thorough)
        if finding.moved is not None or not enough <= finding.least < np.inf:
            return finding
        if (moved := self._moved_outside_norms()) is not None:
            return finding._replace(moved=moved)
        if self.provable or finding.bound == -np.inf:
            return finding
        return finding._replace(bound=-np.inf, why="a term beside its norms is too flat for its reply to be exact")

    def ties_with(self, best: Outcome) -> bool:
        return super().ties_with(best) and self._moved_outside_norms() is None

    def _moved_outside_norms(self) -> int | None:
        outside = self._finding_outside_norms(self.z)
        return None if outside is None else outside.moved

    def _finding_outside_norms(self, z: Vector) -> Finding | None:
        """With the variables of its norms held at z. None if it has no others."""
        solver = self.solver
        assert solver.player.norms is not None
        positions = np.flatnonzero(~np.isin(solver.y, solver.player.norms.arguments.pattern.column))
        if not len(positions):
            return None
        part = self.kind_at(solver.part(positions), z)
        value, _ = part.value_and_terms()
        return part.finding(value - part.allowed_gain(), thorough=False)

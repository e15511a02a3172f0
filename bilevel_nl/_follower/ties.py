"""The optimistic choice among a follower's best responses. It is a heuristic: no proof needs it to find the best."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from bilevel_nl._backends.continuous.smooth import SmoothProgram
from bilevel_nl._backends.outcome import Outcome
from bilevel_nl._core.clock import Clock
from bilevel_nl._core.tolerances import RESPONSE_FEASIBILITY, RESPONSE_TIE
from bilevel_nl._follower.kinds.base import Follower
from bilevel_nl._model.algebra.sparse import Vector
from bilevel_nl._model.bilevel import Bilevel

from .multipliers import gather_multipliers
from .solver import PlayerSolver

_TIE_BREAK_VIOLATION = 1e-7  # a smaller miss of the rows counts as none, so that F decides; a tenth of FEASIBILITY


class OptimisticChoice:
    def __init__(self, bilevel: Bilevel, clock: Clock) -> None:
        self._bilevel = bilevel
        self._clock = clock

    def among(self, follower: Follower, responses: list[Outcome]) -> Outcome:
        """The leader's favourite of these responses, which come best first, and of any others that tie with them."""
        solver = follower.solver
        best, *others = responses
        least = solver.penalised_value(best)
        tie_level = least + RESPONSE_TIE * max(1, abs(least))
        tied = [best]
        tied += [other for other in others if other.solved and solver.penalised_value(other) <= tie_level]
        if solver.structure.is_linear and best.solved:
            if (on_face := self._best_on_optimal_face(solver, best)) is not None:
                tied.append(replace(best, point=on_face))
        elif follower.ties_with(best):
            tied.append(replace(best, point=follower.z))
        return min(tied, key=self._rank)

    def _rank(self, response: Outcome) -> tuple[float, float]:
        """By feasibility first, and then by F."""
        value = self._bilevel.objective.value(response.point)
        violation = max(self._bilevel.violation(response.point), _TIE_BREAK_VIOLATION)
        return violation, np.inf if math.isnan(value) else value

    def _best_on_optimal_face(self, solver: PlayerSolver, optimum: Outcome) -> Vector | None:
        """A local minimum of F on a linear follower's optimal face, within the coupling rows.

        By complementary slackness, that face is the set of feasible points at which each row and bound with a nonzero
        multiplier is active. None if it is a single vertex, or the solve fails.
        """
        bilevel = self._bilevel
        multipliers = gather_multipliers(bilevel, [solver.player], [optimum.multipliers])
        # Costs and coefficients that move with x are only as exact as x is, and may just miss a tie.
        moves_with_x = not solver.structure.has_constant_costs or solver.player.rows.curved.any()
        negligible = RESPONSE_FEASIBILITY if moves_with_x else 0.0
        nonzero_count = np.count_nonzero(np.abs(np.r_[multipliers.rows, multipliers.bounds]) > negligible)
        if nonzero_count >= len(bilevel.y):  # they are a whole basis
            return None

        bounds = _held_active(bilevel.lower, bilevel.upper, multipliers.bounds, negligible)
        row_lower, row_upper = _held_active(bilevel.row_lower, bilevel.row_upper, multipliers.rows, negligible)
        row_lower[bilevel.is_row_on_x] = -np.inf  # no choice of y can mend these
        row_upper[bilevel.is_row_on_x] = np.inf
        best = self._leader_over_y.solve(optimum.point, bounds, (row_lower, row_upper))
        return best.point if best.solved else None

    @cached_property
    def _leader_over_y(self) -> SmoothProgram:
        return SmoothProgram(self._bilevel.objective, self._bilevel.rows, self._clock, self._bilevel.y)


def _held_active(lower: Vector, upper: Vector, multipliers: Vector, negligible: float) -> tuple[Vector, Vector]:
    """The limits closed up on the upper one where the multiplier is negative, and on the lower where it is positive."""
    return np.where(multipliers < -negligible, upper, lower), np.where(multipliers > negligible, lower, upper)

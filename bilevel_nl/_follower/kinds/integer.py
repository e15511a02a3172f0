"""A follower with integer variables."""

from __future__ import annotations

import numpy as np

from bilevel_nl._backends.continuous.nlp_settings import Settings
from bilevel_nl._backends.outcome import Outcome
from bilevel_nl._model.algebra.sparse import Vector
from bilevel_nl._model.bilevel import Multipliers

from .base import Finding, Follower


class IntegerFollower(Follower):
    """A MILP or a convex MIQP. Its bound is that of a branch-and-bound tree, and it has no multipliers."""

    def applies(self) -> bool:
        return bool(len(self.solver.player.integers))

    @property
    def provable(self) -> bool:
        return True

    def responses(self, settings: Settings) -> list[Outcome]:
        from bilevel_nl._follower.integer_response import integer_response

        return [integer_response(self.solver, self.z)]

    def finding(self, enough: float, thorough: bool) -> Finding:
        from bilevel_nl._follower.integer_response import integer_response, would_change

        response = integer_response(self.solver, self.z, confirmed=True)
        if not response.solved:
            return Finding(response, np.inf)
        moved = would_change(self.solver, self.z, response) if response.value >= enough else None
        return Finding(response, response.value, response.bound, moved, library=response.library)

    def preferred_nearby(self) -> Vector | None:
        """Only its continuous variables move."""
        from bilevel_nl._follower.integer_response import continuous_response

        if len(self.solver.player.integers) == len(self.solver.y):
            return None
        response = continuous_response(self.solver, self.z)
        return self._point_if_preferred(response) if response.solved else None

    def multipliers(self) -> Multipliers | None:
        return None

"""The data of value-function cuts, each from a response that the follower prefers. The rows are in _reformulations."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bilevel_nl._backends.outcome import Outcome
from bilevel_nl._follower.solver import IN_BASIN, PlayerSolver
from bilevel_nl._model.algebra.sparse import Vector, largest

SAME_RESPONSE = 1e-4  # two responses this near are one: Ipopt stops about 1e-5 short of a flat minimum
_IDLE_MULTIPLIER = 1e-7  # Ipopt leaves less than this on a row that is not active
_BINDING_CUT = 1e-7  # in f: a cut with no more slack than a solver leaves is holding the point back
_LOOSER_CUT = 1e-8  # in f: a renewed cut must allow this much more, or it is the old one but for a solver's error
_BASIN_WIDTH = 0.2  # of y's size: a local solve that goes further has left the response that it was following


@dataclass(frozen=True)
class ValueCut:
    """f(x, y) <= f(x, y') - m'(g(x, y') - g(x', y')), for a response y' to x' with multipliers m.

    The right side is the follower's value function near x', to first order. So the cut guides a descent and proves
    nothing, unless no row with a multiplier moves with x.
    """

    solver: PlayerSolver
    response: Outcome

    def parameters(self) -> Vector:
        """The values of the variables that `with_cuts` adds for this cut: y', m and m'g(x', y')."""
        player = self.solver.player
        point = self.response.point
        multipliers = self._multipliers()
        return np.r_[point[player.variables], multipliers, multipliers @ player.rows(point)]

    def renewed(self, z: Vector) -> tuple[ValueCut, bool]:
        """The cut with its response followed to z's x, and whether the old one held z back further than it does."""
        solver = self.solver
        player = solver.player
        assert player.objective is not None
        multipliers = self._multipliers()
        start = z.copy()
        start[solver.y] = self.response.point[solver.y]
        change_in_rows = player.rows(start) - player.rows(self.response.point)
        old_limit = player.objective.value(start) - multipliers @ change_in_rows

        followed = solver.descend(start, IN_BASIN)
        if not followed.solved:
            return self, False
        has_reached_z = largest(followed.point - z) <= SAME_RESPONSE
        has_left_basin = largest(followed.point - start) > _BASIN_WIDTH * max(1, largest(start[solver.y]))
        if (has_reached_z or has_left_basin) and solver.violation(start) <= 0 and not multipliers.any():
            return self, False  # the old response is still feasible, so its cut is still valid

        was_binding = abs(old_limit - player.objective.value(z)) <= _BINDING_CUT
        is_looser = followed.value > old_limit + _LOOSER_CUT
        return ValueCut(solver, followed), bool(was_binding and is_looser)

    def _multipliers(self) -> Vector:
        """Of the rows that move with the others' variables."""
        player = self.solver.player
        pattern = player.rows.pattern
        is_others = ~np.isin(pattern.column, player.variables)
        is_moving = np.isin(np.arange(len(player.rows)), pattern.row[is_others])
        multipliers = self.response.multipliers.rows
        return np.where(is_moving & (np.abs(multipliers) > _IDLE_MULTIPLIER), multipliers, 0.0)

"""Responses that the follower prefers, which give the data of value-function cuts (_forms/cuts.py)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bilevel_nl._backends.outcome import Outcome
from bilevel_nl._follower.solver import IN_BASIN, PlayerSolver
from bilevel_nl._model.algebra.sparse import Vector, largest
from bilevel_nl._model.bilevel import Bilevel


@dataclass(frozen=True)
class Rival:
    player: int
    response: Outcome

    def _multipliers(self, bilevel: Bilevel) -> Vector:
        """Of the rows that move with the others' variables."""
        player = bilevel.players[self.player]
        pattern = player.rows.pattern
        moving = np.isin(np.arange(len(player.rows)), pattern.row[~np.isin(pattern.column, player.variables)])
        multipliers = self.response.multipliers.rows
        return np.where(moving & (np.abs(multipliers) > 1e-7), multipliers, 0.0)

    def parameters(self, bilevel: Bilevel) -> Vector:
        """The values of the variables that `with_cuts` adds for this cut."""
        player, multipliers = bilevel.players[self.player], self._multipliers(bilevel)
        return np.r_[self.response.point[player.variables], multipliers, multipliers @ player.rows(self.response.point)]

    def renewed(self, bilevel: Bilevel, solver: PlayerSolver, z: Vector) -> tuple[Rival, bool]:
        """The rival followed to z's x, and whether its old cut held z back further than the new one does."""
        player, multipliers, at = solver.player, self._multipliers(bilevel), z.copy()
        assert player.objective is not None
        at[solver.y] = self.response.point[solver.y]
        level = player.objective.value(at) - multipliers @ (player.rows(at) - player.rows(self.response.point))
        now = solver.descend(at, IN_BASIN)
        binding = bool(abs(level - player.objective.value(z)) <= 1e-7)
        gone = largest(now.point - z) <= 1e-4 or largest(now.point - at) > 0.2 * max(1, largest(at[solver.y]))
        if not now.solved or (gone and solver.violation(at) <= 0 and not multipliers.any()):
            return self, False  # it has slid into another basin, and the old cut is still valid
        return Rival(self.player, now), binding and bool(now.value > level + 1e-8)

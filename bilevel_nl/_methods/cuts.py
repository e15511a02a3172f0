"""Value-function cuts: the follower must do at least as well as with a rival reply y'.

A cut is f(x, y) <= f(x, y'), which is valid wherever y' is feasible. Where the follower's rows involve x, y' may
stop being feasible as x moves. The right side is then the Lagrangian at y' and its multipliers, which by the
envelope theorem follows the rival's value to first order, and the cut is renewed at each new x.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from .._engines.outcome import Outcome
from .._follower.player import IN_BASIN, PlayerSolver
from .._model.bilevel import Bilevel, Player
from .._model.functions import Functions, pick
from .._model.mpec import Mpec
from .._model.sparse import Vector, largest

_ROOM = 1e-10  # a cut whose rival is the follower's own y would otherwise leave no interior


@dataclass(frozen=True)
class Rival:
    player: int
    reply: Outcome

    def _multipliers(self, bilevel: Bilevel) -> Vector:
        """Of the rows that move with the others' variables."""
        player = bilevel.players[self.player]
        pattern = player.rows.pattern
        moving = np.isin(np.arange(len(player.rows)), pattern.row[~np.isin(pattern.column, player.variables)])
        multipliers = self.reply.multipliers.rows
        return np.where(moving & (np.abs(multipliers) > 1e-7), multipliers, 0.0)

    def parameters(self, bilevel: Bilevel) -> Vector:
        """The values of the variables that `with_cuts` adds for this cut."""
        player, multipliers = bilevel.players[self.player], self._multipliers(bilevel)
        return np.r_[self.reply.point[player.variables], multipliers, multipliers @ player.rows(self.reply.point)]

    def renewed(self, bilevel: Bilevel, solver: PlayerSolver, z: Vector) -> tuple[Rival, bool]:
        """The rival followed to z's x, and whether its old cut held z back further than the new one does."""
        player, multipliers, at = solver.player, self._multipliers(bilevel), z.copy()
        assert player.objective is not None
        at[solver.y] = self.reply.point[solver.y]
        level = player.objective.value(at) - multipliers @ (player.rows(at) - player.rows(self.reply.point))
        now = solver.descend(at, IN_BASIN)
        binding = bool(abs(level - player.objective.value(z)) <= 1e-7)
        gone = largest(now.point - z) <= 1e-4 or largest(now.point - at) > 0.2 * max(1, largest(at[solver.y]))
        if not now.solved or (gone and solver.violation(at) <= 0 and not multipliers.any()):
            return self, False  # it has slid into another basin, and the old cut is still valid
        return Rival(self.player, now), binding and bool(now.value > level + 1e-8)


def with_cuts(mpec: Mpec, players: Sequence[Player], bilevel: Bilevel) -> Mpec:
    """One more row for each player listed. Its data are more variables, which the caller fixes."""
    if not players:
        return mpec
    symbols, cuts = [mpec.rows.z], []
    for player in players:
        assert player.objective is not None
        y, f = pick(bilevel.rows.z, player.variables), player.objective.expression
        rival, multipliers, level = ca.SX.sym("y", y.numel()), ca.SX.sym("m", len(player.rows)), ca.SX.sym("level")
        lagrangian = f - ca.dot(multipliers, player.rows.expression) + level
        cuts.append(f - ca.substitute(lagrangian, y, rival))
        symbols += [rival, multipliers, level]
    w = ca.vertcat(*symbols)
    zeros = np.zeros(w.numel() - len(mpec.lower))
    return replace(
        mpec,
        objective=mpec.objective.over(w),
        rows=Functions.stack([mpec.rows.over(w), Functions.general(w, ca.vertcat(*cuts))]),
        row_lower=np.r_[mpec.row_lower, np.full(len(cuts), -np.inf)],
        row_upper=np.r_[mpec.row_upper, np.full(len(cuts), _ROOM)],
        lower=np.r_[mpec.lower, zeros],
        upper=np.r_[mpec.upper, zeros],
    )

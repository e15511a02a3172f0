"""Value-function cuts: the follower must do at least as well as with a rival response y'.

A cut is f(x, y) <= f(x, y'), which is valid wherever y' is feasible. Where the follower's rows involve x, y' may
stop being feasible as x moves. The right side is then the Lagrangian at y' and its multipliers, which by the
envelope theorem follows the rival's value to first order, and the cut is renewed at each new x.
The way back is to drop the added variables.
"""

from collections.abc import Sequence
from dataclasses import replace

import casadi as ca
import numpy as np

from bilevel_nl._model.algebra.functions import Functions, pick
from bilevel_nl._model.bilevel import Bilevel, Player
from bilevel_nl._model.mpec import Mpec

_ROOM = 1e-10  # a cut whose rival is the follower's own y would otherwise leave no interior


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

"""Value-function cuts: the follower must do at least as well as with a known response y'.

A cut is f(x, y) <= f(x, y'), which every best response meets wherever y' is feasible. Where the follower's rows g
involve x, y' may stop being feasible as x moves. With y' found at x', and m the multipliers of those rows, the cut is

    f(x, y) <= f(x, y') - m'g(x, y') + level,    where level = m'g(x', y').

By the envelope theorem, the right side follows the value of that local optimum to first order in x - x'. Such a cut
is neither exact nor a relaxation. It guides a local search, which renews it at each new x, and gives no bound.

y', m and level are added as variables, which the caller fixes, so that one form serves for all their values.
The way back is to drop them.
"""

from collections.abc import Sequence
from dataclasses import replace

import casadi as ca
import numpy as np

from bilevel_nl._model.algebra.functions import Functions
from bilevel_nl._model.algebra.symbolic import pick
from bilevel_nl._model.bilevel import Bilevel, Player
from bilevel_nl._model.mpec import Mpec

_VALUE_CUT_ROOM = 1e-10  # in f: a cut whose y' is the follower's only best response would otherwise leave no interior


def with_cuts(mpec: Mpec, players: Sequence[Player], bilevel: Bilevel) -> Mpec:
    """One more row for each player listed, and the variables y', m and level of each, in that order."""
    if not players:
        return mpec
    symbols = [mpec.rows.z]
    cuts = []
    for player in players:
        assert player.objective is not None
        y = pick(bilevel.rows.z, player.variables)
        f = player.objective.expression
        known_response = ca.SX.sym("y", y.numel())
        multipliers = ca.SX.sym("m", len(player.rows))
        level = ca.SX.sym("level")
        lagrangian = f - ca.dot(multipliers, player.rows.expression) + level
        cuts.append(f - ca.substitute(lagrangian, y, known_response))
        symbols += [known_response, multipliers, level]
    w = ca.vertcat(*symbols)
    zeros = np.zeros(w.numel() - len(mpec.lower))
    return replace(
        mpec,
        objective=mpec.objective.over(w),
        rows=Functions.stack([mpec.rows.over(w), Functions.general(w, ca.vertcat(*cuts))]),
        row_lower=np.r_[mpec.row_lower, np.full(len(cuts), -np.inf)],
        row_upper=np.r_[mpec.row_upper, np.full(len(cuts), _VALUE_CUT_ROOM)],
        lower=np.r_[mpec.lower, zeros],
        upper=np.r_[mpec.upper, zeros],
    )

"""A relaxation for lower bounds: the rows of both levels, with only such conditions as every best response meets.

KKT conditions are necessary if a smooth follower's rows are linear in y. Otherwise it may lack multipliers, and Fritz
John's conditions take their place. A follower that is not smooth adds none. The first variables are z.
"""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from bilevel_nl._model.algebra.functions import Functions, pick
from bilevel_nl._model.algebra.sparse import Mask, indices
from bilevel_nl._model.bilevel import Bilevel, Player
from bilevel_nl._model.mpec import Mpec
from bilevel_nl._model.structure.follower import FollowerStructure

from .kkt import KktForm


def necessary_form(bilevel: Bilevel, smooth: list[FollowerStructure]) -> Mpec:
    kkt = KktForm(replace(bilevel, players=[follower.player for follower in smooth]))
    mpec = kkt.mpec
    curved = [follower.player for follower in smooth if not follower.is_polyhedral]
    if not curved:
        return mpec
    weights = ca.SX.sym("weight", len(curved))  # of each such follower's objective
    w, added, sums = ca.vertcat(mpec.rows.z, weights), ca.SX(len(mpec.rows), 1), []
    for k, player in enumerate(curved):
        places = np.flatnonzero(np.isin(kkt.stationary_in, player.variables))
        scaled = player.field.scaled(kkt.stationarity_scale[places]).expression
        added[kkt.stationarity[places].tolist()] = (weights[k] - 1) * scaled
        columns = kkt.multiplier_of[player.row_indices[_curved_in_y(player)]]
        sign = np.isinf(mpec.upper[columns]) * 1.0 - np.isinf(mpec.lower[columns])
        own = pick(w, columns)
        sums.append(weights[k] + ca.dot(ca.DM(sign), own) + ca.dot(ca.DM(1.0 * (sign == 0)), own**2))
    ones = np.ones(len(curved))
    return replace(
        mpec,
        objective=mpec.objective.over(w),
        rows=Functions.stack(
            [mpec.rows.over(w) + Functions.general(w, added), Functions.general(w, ca.vertcat(*sums))]
        ),
        row_lower=np.r_[mpec.row_lower, ones],
        row_upper=np.r_[mpec.row_upper, ones],
        lower=np.r_[mpec.lower, 0 * ones],
        upper=np.r_[mpec.upper, ones],
    )


def _curved_in_y(player: Player) -> Mask:
    rows = player.rows
    return np.array(
        [rows.curved[i] and rows.take(indices([i])).degree_in(player.variables) > 1 for i in range(len(rows))]
    )

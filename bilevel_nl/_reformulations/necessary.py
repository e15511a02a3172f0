"""A relaxation for lower bounds: the rows of both levels, with only such conditions as every best response meets.

KKT conditions are necessary if a smooth follower's rows are linear in y. Otherwise it may lack multipliers, and Fritz
John's conditions take their place. With the pairs of kkt.py, and a weight in [0, 1] on the objective, they are

    weight * field - J' lambda = mu_a + mu_b,
    weight + the sum over the curved rows of n(lambda_i) = 1,

where n is the absolute value for a row with one limit, and the square for any other, whose multiplier has no sign.

The linear rows and the bounds form a polyhedron. So a best response has multipliers that meet the first line, with the
weight and those of the curved rows not all zero. Multiplying them all by t > 0 keeps that line and the pairs, and
takes the sum in the second line from 0 to infinity, so some t meets it. The multipliers are then not the follower's
duals, so this does not suit a problem that uses those.

All this holds with the subgradients of polar.py too, so no response at an apex is lost, with Slater's condition or
without. Any other follower that is not smooth adds no conditions. The way back is z = w[:n], whose y need not be a best
response.
"""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from bilevel_nl._model.algebra.functions import Functions
from bilevel_nl._model.algebra.sparse import Mask, indices
from bilevel_nl._model.algebra.symbolic import Symbolic, pick
from bilevel_nl._model.bilevel import Bilevel, Player
from bilevel_nl._model.mpec import Mpec
from bilevel_nl._model.structure.follower import FollowerStructure

from .kkt import KktForm


def necessary_form(bilevel: Bilevel, smooth: list[FollowerStructure]) -> Mpec:
    """The KKT form of the `smooth` followers, with one more variable and row for each that has curved rows."""
    kkt = KktForm(replace(bilevel, players=[follower.player for follower in smooth]))
    mpec = kkt.mpec
    curved = [follower.player for follower in smooth if not follower.is_polyhedral]
    if not curved:
        return mpec

    weights = ca.SX.sym("weight", len(curved))
    w = ca.vertcat(mpec.rows.z, weights)
    corrections = ca.SX(len(mpec.rows), 1)  # (weight - 1) * field turns a row of stationarity into Fritz John's
    normalisations = []
    for k, player in enumerate(curved):
        places = np.flatnonzero(np.isin(kkt.stationary_in, player.variables))
        field = kkt.fields[kkt.bilevel.players.index(player)].scaled(kkt.stationarity_scale[places]).expression
        corrections[kkt.stationarity[places].tolist()] = (weights[k] - 1) * field
        normalisations.append(_normalisation(kkt, player, weights[k], w))

    objective = mpec.objective.over(w)
    corrected_rows = mpec.rows.over(w) + Functions.general(w, corrections)
    ones = np.ones(len(curved))
    return replace(
        mpec,
        objective=objective,
        rows=Functions.stack([corrected_rows, Functions.general(w, ca.vertcat(*normalisations))]),
        row_lower=np.r_[mpec.row_lower, ones],
        row_upper=np.r_[mpec.row_upper, ones],
        lower=np.r_[mpec.lower, np.zeros(len(curved))],
        upper=np.r_[mpec.upper, ones],
    )


def _normalisation(kkt: KktForm, player: Player, weight: Symbolic, w: Symbolic) -> Symbolic:
    """weight + the sum of n(lambda_i), over this follower's curved rows."""
    columns = kkt.multiplier_of[player.row_indices[_is_curved_in_y(player)]]
    may_be_positive = np.isinf(kkt.mpec.upper[columns])
    may_be_negative = np.isinf(kkt.mpec.lower[columns])
    sign = may_be_positive.astype(float) - may_be_negative.astype(float)  # zero where it may be either
    has_no_sign = (sign == 0).astype(float)
    multipliers = pick(w, columns)
    return weight + ca.dot(ca.DM(sign), multipliers) + ca.dot(ca.DM(has_no_sign), multipliers**2)


def _is_curved_in_y(player: Player) -> Mask:
    """For each of its rows. One such as x * y is curved, but not in y."""
    rows = player.rows
    is_curved = np.zeros(len(rows), dtype=bool)
    for i in np.flatnonzero(rows.curved).tolist():
        is_curved[i] = rows.take(indices([i])).degree_in(player.variables) > 1
    return is_curved

"""Many independent followers judged by one solve, each by its own allowance."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bilevel_nl._backends.outcome import Outcome
from bilevel_nl._core.tolerances import FEASIBILITY, ROUNDING
from bilevel_nl._follower.kinds.base import allowed_gains
from bilevel_nl._follower.kinds.table import follower_at
from bilevel_nl._follower.solver import PlayerSolver
from bilevel_nl._model.algebra.sparse import Vector


class JointGains(NamedTuple):
    """For each member, in its scaled objective: least <= what it gains by moving <= most."""

    least: Vector
    most: Vector
    allowed: Vector
    response: Outcome
    moved: int | None  # a variable that its owner would move, however little that gains
    library: str


def allowed_in_file(scale: Vector | float, size_in_file: Vector | float, terms: Vector | float) -> Vector:
    """The gain that the file's own units allow, in the scaled objective."""
    return FEASIBILITY * np.abs(scale) * np.maximum(1, size_in_file) + ROUNDING * terms


def joint_gains(solver: PlayerSolver, z: Vector, sizes_in_file: Vector) -> JointGains | None:
    """None unless one solve gives an exact response r of them all, with a bound b on the sum f of their objectives.

    Let phi_k be the least value of member k. The phi_k add up to at least b, and r is feasible, so phi_j <= f_j(r).
    Hence

        phi_k >= b - (sum of f_j(r) over j != k) = f_k(r) - (f(r) - b).

    The whole gap f(r) - b counts against each member, and so does the rounding of all their terms and rows.
    Only z's own y_k enters the gain of member k, so no other's slack or allowance can hide it.
    """
    follower = follower_at(solver, z)
    if not follower.provable:
        return None
    player = solver.player
    objectives = player.objectives
    assert objectives is not None
    values = objectives(z)
    terms = objectives.term_sizes(z)
    scales = np.array([member.scale for member in player.members])
    allowed = np.minimum(allowed_gains(np.abs(values), terms), allowed_in_file(scales, sizes_in_file, terms))

    finding = follower.finding(float(np.sum(values - allowed)), thorough=False)
    response = finding.response
    if not (response.solved and finding.least < np.inf):
        return None
    r = response.point
    row_terms = np.abs(response.multipliers.rows) @ player.rows.term_sizes(r)
    rounding = ROUNDING * (objectives.term_sizes(r).sum() + row_terms)
    gap = max(solver.penalised_value(response) - finding.bound, 0) + rounding
    least = values - objectives(r)
    return JointGains(least, least + gap, allowed, response, finding.moved, finding.library)

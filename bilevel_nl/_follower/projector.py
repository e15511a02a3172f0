"""The Euclidean projection on a follower's feasible set."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from bilevel_nl._backends.continuous.nlp_settings import Settings
from bilevel_nl._backends.continuous.smooth import SmoothProgram
from bilevel_nl._backends.outcome import Outcome
from bilevel_nl._core.clock import Clock
from bilevel_nl._model.algebra.functions import Functions
from bilevel_nl._model.algebra.sparse import Vector
from bilevel_nl._model.algebra.symbolic import pick
from bilevel_nl._model.bilevel import Bilevel, Multipliers, Player


class HalfSpace(NamedTuple):
    """normal'y <= level."""

    normal: Vector
    level: float


class Projector:
    """min |y - target|^2 / 2 within the player's rows and bounds, and one half-space as a last row.

    The program is built once. Its variables are (z, target, normal), of which only y is free.
    """

    def __init__(self, bilevel: Bilevel, player: Player, clock: Clock) -> None:
        self._bilevel = bilevel
        count = len(player.variables)
        y = pick(player.rows.z, player.variables)
        target = ca.SX.sym("target", count)
        normal = ca.SX.sym("normal", count)
        w = ca.vertcat(player.rows.z, target, normal)
        rows = Functions.stack([player.rows.over(w), Functions.general(w, ca.dot(normal, y))])
        distance = Functions.general(w, ca.sumsqr(y - target) / 2)
        self._program = SmoothProgram(distance, rows, clock, player.variables)

    def solve(
        self, z: Vector, target: Vector, cut: HalfSpace | None, row_bounds: tuple[Vector, Vector], settings: Settings
    ) -> Outcome:
        """At z's x. The outcome has the model's variables and the player's rows alone."""
        n = self._bilevel.n
        if cut is None:
            cut = HalfSpace(np.zeros(len(target)), np.inf)
        row_lower, row_upper = row_bounds
        with_cut = np.r_[row_lower, -np.inf], np.r_[row_upper, cut.level]
        start = np.r_[z[:n], target, cut.normal]
        outcome = self._program.solve(start, (self._bilevel.lower, self._bilevel.upper), with_cut, settings)
        multipliers = Multipliers(outcome.multipliers.rows[:-1], outcome.multipliers.bounds[:n])
        return replace(outcome, point=outcome.point[:n], multipliers=multipliers)

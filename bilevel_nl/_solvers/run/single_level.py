"""A single-level form with its local solvers: with value-function cuts, and for a nearest feasible point."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import casadi as ca
import numpy as np

from bilevel_nl._backends.complementarity.homotopy import MpecSolver
from bilevel_nl._core.clock import Clock
from bilevel_nl._model.algebra.functions import Functions
from bilevel_nl._model.algebra.sparse import Vector
from bilevel_nl._model.bilevel import Bilevel, Multipliers, Player
from bilevel_nl._reformulations.kkt import KktForm
from bilevel_nl._reformulations.value_function_cuts import with_cuts

_WEIGHT_OF_Y = 1e-3  # in the distance to a point: the follower will choose y anyway, so it is x that should stay
_PROJECTION_NUDGES = (0.0, 0.5)  # of the start: at the point itself a broken row may have no slope
_PROJECTION_FIRST_PRODUCT = 0.1  # the homotopy's first bound on the pairs; tighter than usual, to stay near the point

_MOST_KEPT_SOLVERS = 16  # more than a lone follower needs; among many, the same ones seldom need cuts twice


class SingleLevelForm:
    """`bilevel` is the problem with its followers, even if `kkt` is the high-point relaxation, which has none."""

    def __init__(self, kkt: KktForm, bilevel: Bilevel, clock: Clock, tolerance: float) -> None:
        self.kkt = kkt
        self._bilevel = bilevel
        self._clock = clock
        self._tolerance = tolerance
        self._solvers: dict[tuple[Player, ...], MpecSolver] = {}

    def solver(self, cuts: tuple[Player, ...] = ()) -> MpecSolver:
        """`cuts` has the player of each cut."""
        if cuts not in self._solvers:
            if len(self._solvers) >= _MOST_KEPT_SOLVERS:
                del self._solvers[next(key for key in self._solvers if key)]
            mpec = with_cuts(self.kkt.mpec, cuts, self._bilevel)
            self._solvers[cuts] = MpecSolver(mpec, self._clock, self._tolerance)
        return self._solvers[cuts]

    def nearest(self, w: Vector) -> Vector | None:
        """The z of a feasible point of this form near w."""
        point = self.nearest_lifted(w)
        return None if point is None else point[: self._bilevel.n]

    def nearest_lifted(self, w: Vector) -> Vector | None:
        solver = self._projector
        target = w[: self._bilevel.n]
        bounds = solver.mpec.lower, solver.mpec.upper
        for nudge in _PROJECTION_NUDGES:
            outcome = solver.relax(np.r_[w + nudge, target], bounds, first=_PROJECTION_FIRST_PRODUCT)
            if outcome.solved:
                return outcome.point[: len(w)]
        return None

    def nearest_on_branch(self, w: Vector) -> Vector | None:
        solver = self._projector
        start = np.r_[w, w[: self._bilevel.n]]
        no_multipliers = Multipliers(np.zeros(len(solver.mpec.rows)), np.zeros(len(start)))
        outcome = solver.finish(start, (solver.mpec.lower, solver.mpec.upper), no_multipliers)
        return outcome.point[: len(w)] if outcome.solved else None

    @cached_property
    def _projector(self) -> MpecSolver:
        """It minimises the distance of z from a target, which follows w as variables that are held."""
        mpec = self.kkt.mpec
        bilevel = self._bilevel
        target = ca.SX.sym("target", bilevel.n)
        variables = ca.vertcat(mpec.rows.z, target)
        weight = np.ones(bilevel.n)
        weight[bilevel.y] = _WEIGHT_OF_Y
        distance = ca.dot(ca.DM(weight), (bilevel.rows.z - target) ** 2)
        no_limit = np.full(bilevel.n, np.inf)
        projection = replace(
            mpec,
            objective=Functions.general(variables, distance),
            rows=mpec.rows.over(variables),
            lower=np.r_[mpec.lower, -no_limit],
            upper=np.r_[mpec.upper, no_limit],
        )
        return MpecSolver(projection, self._clock, free=np.arange(len(mpec.lower)))

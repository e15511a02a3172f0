"""A two-level problem with the solvers that the methods need for it, each built when first used."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import casadi as ca
import numpy as np

from .._clock import Clock
from .._engines.mip import solve_mip
from .._engines.smooth import SmoothProgram
from .._follower.reply import Followers, Reply
from .._forms.cuts import with_cuts
from .._forms.kkt import KktForm
from .._forms.prices import without_prices
from .._forms.products import without_products
from .._forms.revenue import without_revenue
from .._model.bilevel import Bilevel, Multipliers, Prices, excess
from .._model.functions import Functions
from .._model.mpec import Lpec
from .._model.sparse import Indices, Vector
from .._options import Options
from .._pairs.homotopy import MpecSolver

_FEASIBLE = 1e-8
_MOST_PUSHED = 5
_FURTHEST_PUSH = 1e9
_HALVINGS = 70
_PROOF_WORK = {"local": 1.0, "auto": 1.0, "global": 10.0}  # for a nonconvex follower's reply


class Form:
    """A single-level form, and its solvers with and without cuts."""

    def __init__(self, kkt: KktForm, levels: Levels) -> None:
        self.kkt, self._levels = kkt, levels
        self._solvers: dict[tuple[int, ...], MpecSolver] = {}

    def solver(self, cuts: tuple[int, ...] = ()) -> MpecSolver:
        """`cuts` names the player of each cut."""
        if cuts not in self._solvers:
            mpec = with_cuts(self.kkt.mpec, [self._levels.bilevel.players[k] for k in cuts], self._levels.bilevel)
            self._solvers[cuts] = MpecSolver(mpec, self._levels.clock, self._levels.tolerance)
        return self._solvers[cuts]

    @cached_property
    def _projector(self) -> MpecSolver:
        mpec, bilevel = self.kkt.mpec, self._levels.bilevel
        target = ca.SX.sym("target", bilevel.n)
        w, unbounded = ca.vertcat(mpec.rows.z, target), np.full(bilevel.n, np.inf)
        weight = np.ones(bilevel.n)
        weight[bilevel.y] = 1e-3  # the follower will choose y anyway
        distance = Functions.general(w, ca.dot(ca.DM(weight), (bilevel.rows.z - target) ** 2))
        bounds = {"lower": np.r_[mpec.lower, -unbounded], "upper": np.r_[mpec.upper, unbounded]}
        nearest = replace(mpec, objective=distance, rows=mpec.rows.over(w), **bounds)
        return MpecSolver(nearest, self._levels.clock, free=np.arange(len(mpec.lower)))

    def nearest(self, w: Vector) -> Vector | None:
        """The z of a feasible point of this form near w."""
        return None if (point := self.nearest_lifted(w)) is None else point[: self._levels.bilevel.n]

    def nearest_lifted(self, w: Vector) -> Vector | None:
        solver, n = self._projector, self._levels.bilevel.n
        for nudge in (0.0, 0.5):  # at w itself a broken row may have no slope
            outcome = solver.relax(np.r_[w + nudge, w[:n]], (solver.mpec.lower, solver.mpec.upper), first=0.1)
            if outcome.solved:
                return outcome.point[: len(w)]
        return None

    def nearest_on_branch(self, w: Vector) -> Vector | None:
        solver, start = self._projector, np.r_[w, w[: self._levels.bilevel.n]]
        none = Multipliers(np.zeros(len(solver.mpec.rows)), np.zeros(len(start)))
        outcome = solver.finish(start, (solver.mpec.lower, solver.mpec.upper), none)
        return outcome.point[: len(w)] if outcome.solved else None


class Levels:
    def __init__(
        self, bilevel: Bilevel, clock: Clock, options: Options, custom: Callable[[Vector], Vector] | None = None
    ) -> None:
        self.bilevel, self.clock = bilevel, clock
        self.tolerance = float(np.clip(1e-3 * options.tol, 1e-12, 1e-8))
        self.followers = Followers(bilevel, clock, options.seed, custom, _PROOF_WORK[options.search])

    @cached_property
    def conditions(self) -> Form:
        """With the followers' KKT conditions."""
        return Form(KktForm(self.bilevel), self)

    @cached_property
    def joint(self) -> Form:
        """With the followers' rows alone: the high-point relaxation."""
        return Form(KktForm(replace(self.bilevel, players=[], prices=Prices.none())), self)

    @property
    def kkt(self) -> KktForm:
        return self.conditions.kkt

    @cached_property
    def convex_form(self) -> Lpec | None:
        """The KKT form in matrices, if it is convex but for its pairs, or if strong duality makes it so."""
        mpec = self.kkt.mpec
        return (
            mpec.as_lpec
            or without_prices(self.kkt)
            or without_revenue(self.kkt)
            or (without_products(mpec) if len(self.bilevel.complements) or len(self.bilevel.prices) else None)
        )

    def allowed_start(self) -> Vector:
        """The user's start with whole integers, or, if that breaks a linear row on x alone, a point that does not."""
        bilevel, z = self.bilevel, self.bilevel.start.copy()
        z[bilevel.integers] = np.round(z[bilevel.integers])
        rows = np.flatnonzero(bilevel.is_row_on_x & ~bilevel.rows.curved)
        own, lower, upper = bilevel.rows.take(rows), bilevel.row_lower[rows], bilevel.row_upper[rows]
        if not excess(own(z), lower, upper).any():
            return z
        limits = lower - own.constant, upper - own.constant, *bilevel.holding(z, bilevel.x)
        program = Lpec(0 * z, own.linear, *limits, integers=bilevel.integers)
        points = solve_mip(program, self.clock).points
        return points[-1] if points else z

    def completed(self, reply: Reply) -> Reply:
        """With the leader's best values of the continuous variables that no follower sees, such as its own slacks."""
        bilevel = self.bilevel
        seen = [part.pattern.column for player in bilevel.players for part in (player.field, player.rows)]
        free = np.setdiff1d(bilevel.x, np.concatenate([bilevel.integers, bilevel.prices.column, *seen]))
        if not len(free):
            return reply
        own = np.unique(bilevel.rows.pattern.take_columns(free).row)
        program = SmoothProgram(bilevel.objective, bilevel.rows.take(own), self.clock, free)
        best = program.solve(reply.z, (bilevel.lower, bilevel.upper), (bilevel.row_lower[own], bilevel.row_upper[own]))
        return replace(reply, z=self._pushed(best.point if best.solved else reply.z, free[:_MOST_PUSHED]))

    def _pushed(self, z: Vector, columns: Indices) -> Vector:
        """Each in turn moved downhill until a row stops it. Bisection needs no scale, where Ipopt stalls on exp(90)."""
        bilevel, z = self.bilevel, z.copy()
        for j in columns.tolist():
            trial, inside, before = z.copy(), z[j], bilevel.objective.value(z)
            way = -np.sign(bilevel.objective.gradient(z)[j])
            outside = np.clip(z[j] + way * _FURTHEST_PUSH, bilevel.lower[j], bilevel.upper[j])
            for _ in range(_HALVINGS):
                trial[j] = (inside + outside) / 2
                inside, outside = (trial[j], outside) if bilevel.violation(trial) == 0 else (inside, trial[j])
            trial[j] = inside
            if bilevel.objective.value(trial) < before and abs(inside - z[j]) < _FURTHEST_PUSH / 2:
                z = trial
        return z

    def lift(self, reply: Reply) -> Vector:
        return self.kkt.lift(reply.z, reply.multipliers)

    def high_point(self) -> Vector | None:
        solver = self.joint.solver()
        outcome = solver.relax(self.joint.kkt.lift(self.bilevel.start), (solver.mpec.lower, solver.mpec.upper))
        return outcome.point[: self.bilevel.n] if outcome.solved else None

    def is_feasible(self, reply: Reply) -> bool:
        limits = np.abs(np.clip(0, self.bilevel.row_lower, self.bilevel.row_upper))
        within = self.bilevel.violation(reply.z) <= _FEASIBLE * max(1, 1e-3 * limits.max(initial=0))
        within = (
            within and not excess(reply.z, self.bilevel.lower, self.bilevel.upper)[self.bilevel.prices.column].any()
        )
        return reply.found and within and bool(np.isfinite(self.bilevel.objective.value(reply.z)))

    def feasible_reply(self, z: Vector, reply: Reply | None = None) -> Reply | None:
        """The reply at z's x, or, if it has none or breaks a leader row, at a nearby x where all is well."""
        reply = reply or self.followers.reply(z)
        if self.is_feasible(reply):
            return reply
        for form in (self.joint, self.conditions):
            moved = form.nearest(form.kkt.lift(reply.z, reply.multipliers))
            if moved is None:
                continue
            # Solving again could end at another equilibrium, and one that the leader's rows do not allow.
            settled = form is self.conditions and self.bilevel.is_equilibrium and all(self.bilevel.convex_players)
            there = self.followers.with_multipliers(moved) if settled else self.followers.reply(moved)
            if self.is_feasible(there):
                return there
        return None

"""A two-level problem with the solvers that the methods need for it, each built when first used."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import casadi as ca
import numpy as np

from bilevel_nl._backends.complementarity.homotopy import MpecSolver
from bilevel_nl._backends.continuous.smooth import SmoothProgram
from bilevel_nl._backends.trees.mip import solve_mip
from bilevel_nl._core.clock import Clock
from bilevel_nl._core.options import Options
from bilevel_nl._follower.followers import Followers, Response
from bilevel_nl._model.algebra.functions import Functions
from bilevel_nl._model.algebra.sparse import Indices, Vector
from bilevel_nl._model.bilevel import Multipliers, excess
from bilevel_nl._model.mpec import Lpec
from bilevel_nl._model.structure.problem import Structure
from bilevel_nl._reformulations.forms import Forms
from bilevel_nl._reformulations.kkt import KktForm
from bilevel_nl._reformulations.value_function_cuts import with_cuts

_FEASIBLE = 1e-8
_MOST_PUSHED = 5
_FURTHEST_PUSH = 1e9
_HALVINGS = 70
_PROOF_WORK = {"local": 1.0, "auto": 1.0, "global": 10.0}  # for a nonconvex follower's response


class SingleLevelForm:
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
        self, structure: Structure, clock: Clock, options: Options, custom: Callable[[Vector], Vector] | None = None
    ) -> None:
        self.structure = structure
        self.bilevel = structure.bilevel
        self.forms = Forms(structure)
        self.clock = clock
        self.tolerance = float(np.clip(1e-3 * options.tol, 1e-12, 1e-8))
        self.followers = Followers(structure, clock, options.seed, custom, _PROOF_WORK[options.search])

    @cached_property
    def conditions(self) -> SingleLevelForm:
        """With the followers' KKT conditions."""
        return SingleLevelForm(self.forms.kkt, self)

    @cached_property
    def high_point(self) -> SingleLevelForm:
        """With the followers' rows alone: the high-point relaxation."""
        return SingleLevelForm(self.forms.high_point, self)

    @property
    def kkt(self) -> KktForm:
        return self.forms.kkt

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

    def completed(self, response: Response) -> Response:
        """With the leader's best values of the continuous variables that no follower sees, such as its own slacks."""
        bilevel = self.bilevel
        seen = [part.pattern.column for player in bilevel.players for part in (player.field, player.rows)]
        free = np.setdiff1d(bilevel.x, np.concatenate([bilevel.integers, bilevel.prices.column, *seen]))
        if not len(free):
            return response
        own = np.unique(bilevel.rows.pattern.take_columns(free).row)
        program = SmoothProgram(bilevel.objective, bilevel.rows.take(own), self.clock, free)
        best = program.solve(
            response.z, (bilevel.lower, bilevel.upper), (bilevel.row_lower[own], bilevel.row_upper[own])
        )
        return replace(response, z=self._pushed(best.point if best.solved else response.z, free[:_MOST_PUSHED]))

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

    def lift(self, response: Response) -> Vector:
        return self.kkt.lift(response.z, response.multipliers)

    def high_point_solution(self) -> Vector | None:
        solver = self.high_point.solver()
        outcome = solver.relax(self.high_point.kkt.lift(self.bilevel.start), (solver.mpec.lower, solver.mpec.upper))
        return outcome.point[: self.bilevel.n] if outcome.solved else None

    def is_feasible(self, response: Response) -> bool:
        limits = np.abs(np.clip(0, self.bilevel.row_lower, self.bilevel.row_upper))
        within = self.bilevel.violation(response.z) <= _FEASIBLE * max(1, 1e-3 * limits.max(initial=0))
        within = (
            within and not excess(response.z, self.bilevel.lower, self.bilevel.upper)[self.bilevel.prices.column].any()
        )
        return response.found and within and bool(np.isfinite(self.bilevel.objective.value(response.z)))

    def feasible_response(self, z: Vector, response: Response | None = None) -> Response | None:
        """The response at z's x, or, if it has none or breaks a leader row, at a nearby x where all is well."""
        response = response or self.followers.best_response(z)
        if self.is_feasible(response):
            return response
        for form in (self.high_point, self.conditions):
            moved = form.nearest(form.kkt.lift(response.z, response.multipliers))
            if moved is None:
                continue
            # Solving again could end at another equilibrium, and one that the leader's rows do not allow.
            settled = form is self.conditions and self.structure.is_equilibrium and self.structure.has_convex_followers
            there = self.followers.with_multipliers(moved) if settled else self.followers.best_response(moved)
            if self.is_feasible(there):
                return there
        return None

"""The two phases of inexact restoration, on the system C(s) = 0 with s in a box."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from .._engines.convex import solve_convex
from .._engines.nlp import Settings
from .._engines.smooth import SmoothProgram
from .._follower.projection import project_to_equilibrium
from .._follower.reply import Reply
from .._model.functions import Functions, pick
from .._model.mpec import Lpec
from .._model.sparse import Mask, Sparse, Vector
from .._options import Options
from .levels import Levels

R = 0.99  # restoration must shrink the infeasibility by this factor
TAU_1, TAU_2 = 1e-4, 1e-4
FEASIBLE = 1e-8
_EXACT = 1e-10
_PROJECTIONS = 40  # iterations of Solodov and Svaiter's method in one restoration


class System:
    """C(s): the followers' KKT conditions with their products, and the leader's rows with slacks."""

    def __init__(self, levels: Levels) -> None:
        self.levels, self.mpec = levels, (mpec := levels.kkt.mpec)
        self._slacked = slacked = np.flatnonzero(mpec.row_lower < mpec.row_upper)
        self.lower, self.upper = np.r_[mpec.lower, mpec.row_lower[slacked]], np.r_[mpec.upper, mpec.row_upper[slacked]]
        s = ca.vertcat(mpec.rows.z, ca.SX.sym("slack", len(slacked)))
        slacks = Sparse.of((len(mpec.rows), 0), slacked, len(mpec.lower) + np.arange(len(slacked)), -1.0)
        targets = np.where(mpec.row_lower < mpec.row_upper, 0, mpec.row_lower)
        self.F = mpec.objective.over(s)
        self.C = Functions.stack([mpec.rows.over(s) + Functions.affine(s, slacks, -targets), mpec.pairs.products(s)])
        lone_mapping = [player.objective for player in levels.bilevel.players] == [None]
        self.projects = lone_mapping and levels.followers.custom is None  # whether restoration tries projections

    def complete(self, w: Vector) -> Vector:
        return np.clip(np.r_[w, np.nan_to_num(self.mpec.rows(w)[self._slacked])], self.lower, self.upper)

    def infeasibility(self, s: Vector) -> float:
        return float(np.nan_to_num(np.linalg.norm(self.C(s)), nan=np.inf, posinf=np.inf))

    def lagrangian(self, s: Vector, multipliers: Vector) -> float:
        return self.F.value(s) + float(self.C(s) @ multipliers)


@dataclass(frozen=True)
class Restored:
    z: Vector
    quotient: float  # ||z - s|| / |C(s)|
    feasible: bool


def restore(system: System, s: Vector, last_quotient: float, options: Options) -> Restored | None:
    """Step 2: solve the follower as an optimisation problem, only as well as the infeasibility of s calls for."""
    levels, before = system.levels, system.infeasibility(s)
    point = s[: levels.bilevel.n]

    def restored(reply: Reply) -> Restored:
        z = system.complete(levels.lift(reply))
        quotient = float(np.linalg.norm(z - s)) / before if before > FEASIBLE else 0.0
        return Restored(z, quotient, system.infeasibility(z) <= FEASIBLE and levels.is_feasible(reply))

    loose = max(min(options.ir_restoration_tol, 1e-3 * before**2), _EXACT)
    for tolerance in dict.fromkeys((loose, _EXACT)):
        settings = Settings(
            options.ir_restoration_solver, 10 ** np.floor(np.log10(tolerance)), options.ir_restoration_maxiter
        )
        reply = _reply(system, point, settings)
        if reply.found:
            found = restored(reply)
            reduced = system.infeasibility(found.z) <= max(R * before, FEASIBLE)
            # An exact reply cannot be improved on, so only an inexact one is held to the quotient.
            if reduced and (tolerance <= _EXACT or found.quotient <= 10 * last_quotient):
                return found
    moved = levels.feasible_reply(point, reply)
    return None if moved is None else restored(moved)


def _reply(system: System, z: Vector, settings: Settings) -> Reply:
    followers = system.levels.followers
    if system.projects:
        near, converged = project_to_equilibrium(followers.players[0], z, settings.tolerance, _PROJECTIONS)
        if converged:
            return followers.with_multipliers(near)
        system.projects = False  # the mapping's conditioning decides this, and will be no better at the next x
    return followers.reply(z, settings)


class TangentStep:
    """Steps 3 to 5: the set pi = {s in the box : C'(z)(s - z) = 0}, and the Lagrangian on it."""

    def __init__(self, system: System, options: Options) -> None:
        self.system, C = system, system.C
        self._settings = Settings(
            options.ir_optimization_solver, options.ir_optimization_tol, options.ir_optimization_maxiter, push=1e-4
        )
        # The entries of C'(z) and the weights of C's terms are held variables, so one program serves every z,
        # and CasADi never differentiates a linear part or a Jacobian.
        entries, s = C.jacobian(np.zeros(C.n)), np.arange(C.n)  # their places are the same at every z
        count = len(entries.value)
        slopes, linear = ca.SX.sym("slope", count), ca.SX.sym("linear", C.n)
        quadratic, multipliers = ca.SX.sym("quadratic", len(C.left)), ca.SX.sym("lambda", len(C))
        symbols = ca.vertcat(C.z, slopes, linear, quadratic, multipliers)
        sums = Sparse.of((len(C), count), entries.row, np.arange(count))
        rows = Functions.products(symbols, C.n + np.arange(count), entries.column, sums)
        objective = system.F.over(symbols)
        if options.ir_formulation == "lagrangian":
            objective += Functions.products(symbols, C.n + count + s, s, Sparse.of((1, C.n), 0 * s, s))
            products = pick(C.z, C.left) * pick(C.z, C.right)
            objective += Functions.general(
                symbols, ca.dot(quadratic, products) + ca.dot(multipliers, ca.densify(C.rest))
            )
        self._program = SmoothProgram(objective, rows, system.levels.clock, s)

    def centre_on(self, z: Vector, multipliers: Vector) -> None:
        system, pairs = self.system, self.system.mpec.pairs
        self.z, self.multipliers, self._jacobian = z, multipliers, system.C.jacobian(z)
        # With one side at zero, a product's tangent holds that side there; with both, it says nothing. Stating
        # this by bounds spares the sub-solver rows that are zero or that leave it no interior.
        sides = pairs.sides(z)
        zero = sides <= FEASIBLE
        self._lower, self._upper = pairs.hold(zero & (sides[:, ::-1] > 1e-5), system.lower, system.upper)
        self._lower, self._upper = np.minimum(self._lower, z), np.maximum(self._upper, z)
        pinned = self._upper - self._lower <= FEASIBLE
        self._lower[pinned] = self._upper[pinned] = z[pinned]
        self._room = np.r_[np.zeros(len(system.mpec.rows)), np.where(zero.any(axis=1), np.inf, 0)]
        self._direction: Vector | None = None
        if (biactive := zero[:, 0] & zero[:, 1]).any():
            self._choose_branch(biactive)

    def _choose_branch(self, biactive: Mask) -> None:
        """A step that raised both sides of a pair would only be undone by restoration, so hold one of them."""
        pairs, box, choices = self.system.mpec.pairs, (self._lower, self._upper), []
        for held in (
            pairs.smaller(self.z + np.nan_to_num(self.direction)),
            np.array([True, False]),
            np.array([False, True]),
        ):
            lower, upper = pairs.hold(held & biactive[:, None], *box)
            self._lower, self._upper, self._direction = np.minimum(lower, self.z), np.maximum(upper, self.z), None
            choices.append((self._lower, self._upper, self.direction))
        self._lower, self._upper, self._direction = max(
            choices, key=lambda choice: np.nan_to_num(choice[2] @ choice[2])
        )

    @property
    def direction(self) -> Vector:
        """d_tan, the projection of the Lagrangian's negative gradient; NaN where it cannot be computed."""
        if self._direction is None:
            gradient = self.system.F.gradient(self.z) + self._jacobian.T @ self.multipliers
            box = self._lower - self.z, self._upper - self.z
            problem = Lpec(
                gradient, self._jacobian, -self._room, self._room, *box, hessian=Sparse.identity(len(self.z))
            )
            outcome = solve_convex(problem, self.system.levels.clock)
            self._direction = outcome.point if outcome.solved else np.full(len(self.z), np.nan)
        return self._direction

    def minimise(self, radius: float) -> tuple[Vector, Vector]:
        """A point that meets (15) to (17), and trial multipliers."""
        z, level = self.z, self._jacobian @ self.z
        box = np.maximum(self._lower, z - radius), np.minimum(self._upper, z + radius)
        C, weights = self.system.C, self.multipliers
        start = np.r_[z, self._jacobian.value, C.linear.T @ weights, C.quadratic.T @ weights, weights]
        outcome = self._program.solve(start, box, (level - self._room, level + self._room), self._settings)
        v, now = outcome.point[: len(z)], self._lagrangian(z)
        trial = self.multipliers - outcome.multipliers.rows
        if outcome.solved and self._lagrangian(v) <= now - min(TAU_1 * radius, TAU_2):
            return v, trial
        cauchy = self._cauchy_point(radius)
        if outcome.solved and self._lagrangian(v) <= self._lagrangian(cauchy):
            return v, trial
        return cauchy, self.multipliers

    def _lagrangian(self, s: Vector) -> float:
        return self.system.lagrangian(s, self.multipliers)

    def _cauchy_point(self, radius: float) -> Vector:
        d = np.nan_to_num(self.direction)
        t, now = min(1.0, radius / (np.linalg.norm(d) or 1)), self._lagrangian(self.z)
        for _ in range(30):
            if self._lagrangian(self.z + t * d) <= now - 0.1 * t * (d @ d):
                return self.z + t * d
            t /= 2
        return self.z

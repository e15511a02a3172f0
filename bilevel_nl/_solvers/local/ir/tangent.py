"""Steps 3 to 5: the optimisation phase, in the tangent set at the restored point."""

from __future__ import annotations

import numpy as np

from bilevel_nl._backends.continuous.qp import solve_convex
from bilevel_nl._core.options import Options
from bilevel_nl._model.algebra.sparse import Mask, Sparse, Vector
from bilevel_nl._model.mpec import Lpec

from .subproblem import Subproblem
from .system import FEASIBLE, System

TAU_1, TAU_2 = 1e-4, 1e-4


class TangentStep:
    """The set pi = {s in the box : C'(z)(s - z) = 0} of (13), and the Lagrangian on it."""

    def __init__(self, system: System, options: Options) -> None:
        self.system, self._subproblem = system, Subproblem(system, options)

    def centre_on(self, z: Vector, multipliers: Vector) -> None:
        """Step 3: set up pi."""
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
        """Step 3: d_tan, the projection of the Lagrangian's negative gradient; NaN where it cannot be computed."""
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
        """Step 4: a point that meets (15) to (17). Step 5: trial multipliers, from the subproblem's."""
        z = self.z
        box = np.maximum(self._lower, z - radius), np.minimum(self._upper, z + radius)
        outcome = self._subproblem.solve(z, self._jacobian, self.multipliers, box, self._room)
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
        """z + t d_tan, with t at most t_break, for the first term of (15)."""
        d = np.nan_to_num(self.direction)
        t, now = min(1.0, radius / (np.linalg.norm(d) or 1)), self._lagrangian(self.z)
        for _ in range(30):
            if self._lagrangian(self.z + t * d) <= now - 0.1 * t * (d @ d):
                return self.z + t * d
            t /= 2
        return self.z

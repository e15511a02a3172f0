"""Steps 3 to 5 of Andreani et al.: the minimisation phase, in the tangent set at the restored point z."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bilevel_nl._backends.continuous.qp import solve_convex
from bilevel_nl._core.options import Options
from bilevel_nl._model.algebra.sparse import Mask, Sparse, Vector
from bilevel_nl._model.mpec import Lpec

from .subproblem import Subproblem
from .system import RESTORED_INFEASIBILITY, System

# tau_1 and tau_2 of (15), which the paper leaves open. A point that lowers L by min(tau_1 delta, tau_2) need not be
# compared with the Cauchy point, so small values save computing that.
TAU_1 = 1e-4
TAU_2 = 1e-4

# The line search along d_tan. Ours: (15) allows any t in (0, t_break].
_CAUCHY_DECREASE = 0.1  # Armijo's test: L must fall by this times t |d_tan|^2
_CAUCHY_HALVINGS = 30  # t is then a billionth of t_break, and z itself is as good

# Ours: the paper assumes strict complementarity (A9), and exact zeros.
_TANGENT_ZERO = RESTORED_INFEASIBILITY  # of a pair's side, or of a variable's range: z is no more accurate
_CLEARLY_POSITIVE_SIDE = 1e-5  # a smaller side may be a zero that an interior-point method has not reached


class _BranchChoice(NamedTuple):
    lower: Vector
    upper: Vector
    direction: Vector  # d_tan within those bounds

    def squared_length(self) -> float:
        return float(np.nan_to_num(self.direction @ self.direction))


class TangentStep:
    """The set pi = {s in the box : C'(z)(s - z) = 0} of (13), and the Lagrangian on it."""

    def __init__(self, system: System, options: Options) -> None:
        self.system = system
        self._subproblem = Subproblem(system, options)

    # Step 3

    def centre_on(self, z: Vector, multipliers: Vector) -> None:
        """Set up pi.

        The tangent of a product a b = 0 is b da + a db = 0. Where a = 0 < b it holds a at zero, and where a = b = 0
        it says nothing. So the row of a product with a zero side is dropped, and a bound holds that side if the
        other is clearly positive. That spares the sub-solver rows that are zero, or that leave it no interior.
        """
        system = self.system
        self.z = z
        self.multipliers = multipliers
        self._jacobian = system.C.jacobian(z)

        sides = system.mpec.pairs.sides(z)
        is_zero = sides <= _TANGENT_ZERO
        other_side_is_positive = sides[:, ::-1] > _CLEARLY_POSITIVE_SIDE
        self._lower, self._upper = self._holding(is_zero & other_side_is_positive, system.lower, system.upper)
        is_fixed = self._upper - self._lower <= _TANGENT_ZERO
        self._lower[is_fixed] = z[is_fixed]
        self._upper[is_fixed] = z[is_fixed]

        # How far each linearised row of C may move: not at all, unless it is dropped.
        room_of_products = np.where(is_zero.any(axis=1), np.inf, 0)
        self._room = np.r_[np.zeros(len(system.mpec.rows)), room_of_products]

        self._direction: Vector | None = None
        is_biactive = is_zero[:, 0] & is_zero[:, 1]
        if is_biactive.any():
            self._choose_branch(is_biactive)

    def _holding(self, sides: Mask, lower: Vector, upper: Vector) -> tuple[Vector, Vector]:
        """The bounds that hold these sides at zero, widened so that they contain z."""
        lower, upper = self.system.mpec.pairs.hold(sides, lower, upper)
        return np.minimum(lower, self.z), np.maximum(upper, self.z)

    def _choose_branch(self, is_biactive: Mask) -> None:
        """A step that raised both sides of a pair would only be undone by restoration, so hold one of them.

        Three branches are tried, and the one with the longest d_tan is kept.
        """
        with_both_sides_free = self.z + np.nan_to_num(self.direction)
        nearest_branch = self.system.mpec.pairs.smaller(with_both_sides_free)
        first_sides = np.array([True, False])
        second_sides = np.array([False, True])
        choices = []
        for held in (nearest_branch, first_sides, second_sides):
            lower, upper = self._holding(held & is_biactive[:, None], self._lower, self._upper)
            choices.append(_BranchChoice(lower, upper, self._projected_gradient(lower, upper)))
        self._lower, self._upper, self._direction = max(choices, key=_BranchChoice.squared_length)

    @property
    def direction(self) -> Vector:
        """d_tan, or NaN where it cannot be computed. It takes a QP, which is solved only if it is asked for."""
        if self._direction is None:
            self._direction = self._projected_gradient(self._lower, self._upper)
        return self._direction

    def _projected_gradient(self, lower: Vector, upper: Vector) -> Vector:
        """P[z - eta g] - z, for the Lagrangian's gradient g and eta = 1: the d that minimises g'd + d'd / 2 on pi."""
        z = self.z
        gradient = self.system.F.gradient(z) + self._jacobian.T @ self.multipliers
        identity = Sparse.identity(len(z))
        projection = Lpec(gradient, self._jacobian, -self._room, self._room, lower - z, upper - z, hessian=identity)
        outcome = solve_convex(projection, self.system.levels.clock)
        return outcome.point if outcome.solved else np.full(len(z), np.nan)

    # Steps 4 and 5

    def minimise(self, radius: float) -> tuple[Vector, Vector]:
        """A point v of pi that meets (15) to (17), and trial multipliers.

        The box gives (16) and (17). Condition (15) is
            L(v) <= max(L(z + t d_tan), L(z) - tau_1 delta, L(z) - tau_2).
        The subproblem's solution is taken if it meets that, and otherwise z + t d_tan itself.
        """
        z = self.z
        box = np.maximum(self._lower, z - radius), np.minimum(self._upper, z + radius)
        outcome = self._subproblem.solve(z, self._jacobian, self.multipliers, box, self._room)
        v = outcome.point[: len(z)]
        trial_multipliers = self.multipliers - outcome.multipliers.rows  # the sub-solver's have the opposite sign

        low_enough = self._lagrangian(z) - min(TAU_1 * radius, TAU_2)
        if outcome.solved and self._lagrangian(v) <= low_enough:
            return v, trial_multipliers
        cauchy_point = self._cauchy_point(radius)
        if outcome.solved and self._lagrangian(v) <= self._lagrangian(cauchy_point):
            return v, trial_multipliers
        return cauchy_point, self.multipliers

    def _cauchy_point(self, radius: float) -> Vector:
        """z + t d_tan, by halving t from t_break = min(1, delta / |d_tan|). It is z if L does not fall."""
        z = self.z
        d = np.nan_to_num(self.direction)
        length = np.linalg.norm(d) or 1  # any t will do for d = 0
        t = min(1.0, radius / length)
        lagrangian_at_z = self._lagrangian(z)
        for _ in range(_CAUCHY_HALVINGS):
            if self._lagrangian(z + t * d) <= lagrangian_at_z - _CAUCHY_DECREASE * t * (d @ d):
                return z + t * d
            t /= 2
        return z

    def _lagrangian(self, s: Vector) -> float:
        return self.system.lagrangian(s, self.multipliers)

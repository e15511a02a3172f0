"""The tests that end inexact restoration. None of them makes a claim: that is left to the final check."""

from __future__ import annotations

import numpy as np

from bilevel_nl._backends.continuous.nlp_settings import DIVERGED
from bilevel_nl._core.errors import Code, Halt
from bilevel_nl._model.algebra.sparse import Vector, largest
from bilevel_nl._solvers.run.run import Run

from .system import RESTORED_INFEASIBILITY, System
from .tangent import TangentStep

# All are ours.
# Iterations without a better point. The merit function does not see a jump in a nonconvex follower's response, and can
# cycle on one. This outlasts the twelve iterations that start from theta = 1.
IR_STALL_ITERATIONS = 15
_PROGRESS_INFEASIBILITY = 1e-4  # |C(z)| up to which a lower F counts as progress; the paper calls such a z restored
_TOL_OVER_INFEASIBILITY = 10  # at a stop |C(z)| is this far below `tol`, so that its error cannot explain the stop


def halt_if_diverged(z: Vector) -> None:
    if largest(z) > DIVERGED:
        raise Halt(Code.FAILURE, "the iterates diverge, so the problem may be unbounded; use method=auto")


class Stopping:
    """Both tests remember earlier iterations, so each must be called once in every iteration."""

    def __init__(self, run: Run, system: System) -> None:
        self._run = run
        self._system = system
        self._last_z: Vector | None = None
        self._best_value = np.inf
        self._best_iteration = 0

    def passed_test(self, tangent: TangentStep) -> str | None:
        """The convergence test that the restored point passes, in words, if any."""
        system = self._system
        tol = self._run.options.tol
        z = tangent.z
        last_z = self._last_z
        self._last_z = z

        if self._run.options.ir_stop == "agp":  # (14) of Andreani et al.
            test = "the approximate gradient projection is zero"
            error = largest(tangent.direction)
        elif last_z is None:
            return None
        else:  # section 3.2 of Pilotta and Torres: either the points or their values agree
            test = "two iterates agree"
            change_in_value = abs(system.F.value(z) - system.F.value(last_z))
            error = min(largest(z - last_z), change_in_value / tol**0.5)  # ours: F must agree to tol^1.5

        allowed_infeasibility = max(tol / _TOL_OVER_INFEASIBILITY, RESTORED_INFEASIBILITY)
        if error <= tol and system.infeasibility(z) <= allowed_infeasibility:
            return test
        return None

    def has_stalled(self, k: int, z: Vector) -> bool:
        value = self._system.F.value(z)
        is_better = value < self._best_value - self._run.incumbent.tie(value)
        if is_better and self._system.infeasibility(z) <= _PROGRESS_INFEASIBILITY:
            self._best_value = value
            self._best_iteration = k
        return k - self._best_iteration > IR_STALL_ITERATIONS

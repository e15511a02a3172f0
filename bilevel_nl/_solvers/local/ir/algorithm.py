"""Inexact restoration: Algorithm 3.1 of Andreani, Castro, Chela, Friedlander and Santos (Comput. Optim. Appl. 43,
2009), with the objective formulation and the cheap stopping test of Pilotta and Torres (Appl. Math. 3, 2012).

Departures. Restoration also moves x when the follower's response breaks a leader row. A quotient that grows tenfold
makes restoration solve the follower exactly, where the paper would stop. Where both sides of a pair are zero, the
tangent step keeps one of them so; the paper assumes that this does not happen. The tangent set depends on the
follower's multipliers, so before a stop the linear MPEC looks for others that descend. The answer is an exact response.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from bilevel_nl._backends.continuous.nlp import DIVERGED
from bilevel_nl._core.errors import Code, Halt
from bilevel_nl._model.algebra.sparse import Vector, largest
from bilevel_nl._solvers.run.fit import two_levels
from bilevel_nl._solvers.run.levels import Levels
from bilevel_nl._solvers.run.run import Run
from bilevel_nl._verify.stationarity import certify

from . import complementarity
from .restoration import restore
from .system import FEASIBLE, System
from .tangent import TangentStep

THETA_START = 0.5
M = 1e6  # the bound on the multipliers
DELTA_MIN = 0.1  # no iteration starts with a smaller radius
_ITERATIONS = 200
_STALLED = 15  # the merit function does not see a jump in a nonconvex follower's response, and can cycle on one
_COLLAPSED = 1e-10


def omega(k: int) -> float:
    """A summable sequence, by which the penalty parameter may rise again. A small one leaves the steps short."""
    return 16 / (k + 1) ** 1.1


def largest_theta(previous: float, optimality: float, feasibility: float) -> float:
    """Step 6: the largest theta, up to `previous`, at which the predicted reduction is half of `feasibility`."""
    if previous * optimality + (1 - previous) * feasibility >= feasibility / 2:
        return previous
    return feasibility / (2 * (feasibility - optimality))


@dataclass
class State:
    s: Vector
    multipliers: Vector
    theta: float
    radius: float


def solve(run: Run) -> None:
    levels, options = two_levels(run, "ir"), run.options
    if complementarity.applies(run, levels):
        complementarity.solve(run, levels)
        return
    system, n = System(levels), levels.bilevel.n
    tangent, stopping = TangentStep(system, options), Stopping(run, system)
    start = system.complete(levels.kkt.lift(levels.bilevel.start))
    state = State(start, np.zeros(len(system.C)), THETA_START, options.ir_radius)
    theta_min, quotient, z = THETA_START, np.inf, start
    for k in itertools.count():
        restored = restore(system, state.s, quotient, options)  # Step 2
        if restored is None:
            run.progress.remark = "restoration failed"
            break
        z, quotient = restored.z, restored.quotient
        if restored.feasible:
            run.verifier.note(z[:n], "ir")
        run.progress.check_iterations(k, _ITERATIONS)
        note = f"theta {state.theta:.2g}, radius {state.radius:.2g}, quotient {quotient:.3g}"
        run.progress.step("ir", z, system.infeasibility(state.s), note)

        tangent.centre_on(z, state.multipliers)  # Step 3
        converged = stopping.converged(tangent)  # the test (14)
        if stopping.stalled(k, z):
            run.progress.remark = f"no progress in {_STALLED} iterations"
            break
        if converged:
            if (elsewhere := with_other_multipliers(system, z)) is None:
                run.progress.remark = converged
                break
            state.s = elsewhere
            continue

        theta_min = min(theta_min, state.theta)  # Step 1, which only Step 6 depends on
        state.theta = min(1.0, theta_min + omega(k))
        if not advance(state, system, tangent, options.ir_formulation == "lagrangian"):  # Steps 4 to 7
            run.progress.remark = "the trust region collapsed"
            break
    _conclude(run, levels, z[:n])


def _conclude(run: Run, levels: Levels, z: Vector) -> None:
    """The exact response at the last x, or an earlier iterate if that was better."""
    best_seen = run.verifier.pending
    if (response := levels.feasible_response(z)) is not None:
        run.verifier.conclude(response.z, "ir")
    if best_seen is not None and run.incumbent.improves(run.bilevel.objective.value(best_seen[0]) + 1e-6):
        run.verifier.conclude(*best_seen)


class Stopping:
    """The tests that end the loop. Each is called once in every iteration."""

    def __init__(self, run: Run, system: System) -> None:
        self._run, self._system = run, system
        self._last: Vector | None = None
        self._least, self._improved = np.inf, 0

    def converged(self, tangent: TangentStep) -> str | None:
        """The test that the restored point passes, if any."""
        system, options, z = self._system, self._run.options, tangent.z
        last, self._last = self._last, z
        if options.ir_stop == "agp":
            test, size = "the approximate gradient projection is zero", largest(tangent.direction)
        elif last is None:
            return None
        else:
            change = abs(system.F.value(z) - system.F.value(last)) / options.tol**0.5
            test, size = "two iterates agree", min(largest(z - last), change)
        return test if size <= options.tol and system.infeasibility(z) <= max(options.tol / 10, FEASIBLE) else None

    def stalled(self, k: int, z: Vector) -> bool:
        system = self._system
        if largest(z[: system.levels.bilevel.n]) > DIVERGED:
            raise Halt(Code.FAILURE, "the iterates diverge, so the problem may be unbounded; use method=auto")
        value = system.F.value(z)
        if value < self._least - self._run.incumbent.tie(value) and system.infeasibility(z) <= 1e-4:
            self._least, self._improved = value, k
        return k - self._improved > _STALLED


def with_other_multipliers(system: System, z: Vector) -> Vector | None:
    """A short step that descends, where z is stationary only for the multipliers that restoration happened on."""
    kkt, mpec = system.levels.kkt, system.mpec
    better = certify(kkt, mpec, z[: len(mpec.lower)], system.levels.clock).better if len(mpec.pairs) else None
    return None if better is None else system.complete(better)


def advance(state: State, system: System, tangent: TangentStep, with_multipliers: bool) -> bool:
    """Steps 4 to 7: shrink the radius until the merit function falls by enough. False if it never does."""
    s, z, multipliers = state.s, tangent.z, state.multipliers
    infeasibility, now = system.infeasibility(s), system.lagrangian(s, multipliers)
    feasibility = infeasibility - system.infeasibility(z)
    if not (np.isfinite(now + feasibility) and feasibility > FEASIBLE):  # nothing was restored: compare with z
        infeasibility, now, feasibility = system.infeasibility(z), system.lagrangian(z, multipliers), 0.0
        if infeasibility > FEASIBLE and largest(tangent.direction) <= FEASIBLE:
            state.s = z
            return largest(z - s) > _COLLAPSED
    first = radius = max(state.radius, DELTA_MIN)
    while radius >= _COLLAPSED:
        v, trial = tangent.minimise(radius)  # Steps 4 and 5
        trial = trial * (M / max(float(np.linalg.norm(trial)), M)) if with_multipliers else multipliers
        optimality = now - system.lagrangian(v, multipliers) - float(system.C(z) @ (trial - multipliers))
        if feasibility > 0:  # Step 6
            state.theta = largest_theta(state.theta, optimality, feasibility)
        theta = state.theta
        predicted = theta * optimality + (1 - theta) * feasibility
        actual = theta * (now - system.lagrangian(v, trial)) + (1 - theta) * (infeasibility - system.infeasibility(v))
        if predicted > 0 and actual >= 0.1 * predicted:  # Step 7
            state.s, state.multipliers = v, trial
            state.radius = 2 * radius if radius == first and largest(v - z) > 0.9 * radius else radius
            return True
        radius = float(np.clip(largest(v - z) / 2, 0.1 * radius, 0.5 * radius))
    return False

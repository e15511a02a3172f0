"""Inexact restoration: Algorithm 3.1 of Andreani, Castro, Chela, Friedlander and Santos (Comput. Optim. Appl. 43,
2009), with the objective formulation and the cheap stopping test of Pilotta and Torres (Appl. Math. 3, 2012).

Steps and equations have the first paper's numbers. So do its letters: s is the iterate, with the follower's
multipliers, z the restored point, v the trial point, and lambda the multipliers of C(s) = 0.

Departures:
- Restoration also moves x when the follower's response breaks a leader's row.
- A quotient that grows tenfold makes restoration solve the follower exactly, where the paper would stop.
- Where both sides of a pair are zero, the tangent step keeps one so. The paper assumes that this does not happen.
- The tangent set depends on the follower's multipliers, so before a stop the linear MPEC looks for others that descend.
- The answer is an exact response.
"""

from __future__ import annotations

import itertools

import numpy as np

from bilevel_nl._model.algebra.sparse import Vector
from bilevel_nl._solvers.run.fit import two_levels
from bilevel_nl._solvers.run.levels import Levels
from bilevel_nl._solvers.run.run import Run
from bilevel_nl._verify.stationarity import certify

from . import complementarity
from .acceptance import IrState, advance
from .restoration import restore
from .stopping import IR_STALL_ITERATIONS, Stopping, halt_if_diverged
from .system import System
from .tangent import TangentStep

THETA_START = 0.5  # the paper's theta_{-1}, with the value of its section 5

# The paper asks only that omega_k be summable. Ours is at least one for twelve iterations and then falls slowly, since
# a small one leaves the steps short for good after a start far from feasibility.
_OMEGA_START = 16
_OMEGA_DECAY = 1.1  # any power above one is summable

# Ours.
_IR_ITERATIONS = 200  # unless `maxiter` is given; the paper's problems take up to 11
_EARLIER_ITERATE_MARGIN = 1e-6  # of F: an inexact iterate may owe a smaller advantage to its infeasibility


def omega(k: int) -> float:
    """By how much theta may rise again in iteration k."""
    return _OMEGA_START / (k + 1) ** _OMEGA_DECAY


def solve(run: Run) -> None:
    levels = two_levels(run, "ir")
    if complementarity.applies(run, levels):
        complementarity.solve(run, levels)
        return
    z = _iterate(run, System(levels))
    _conclude(run, levels, z[: levels.bilevel.n])


def _iterate(run: Run, system: System) -> Vector:
    """Algorithm 3.1. Returns the last restored point, or the start if there is none."""
    options = run.options
    progress = run.progress
    levels = system.levels
    n = levels.bilevel.n
    with_multipliers = options.ir_formulation == "lagrangian"
    tangent = TangentStep(system, options)
    stopping = Stopping(run, system)

    z = system.with_slacks(levels.kkt.lift(levels.bilevel.start))
    state = IrState(s=z, multipliers=np.zeros(len(system.C)), theta=THETA_START, radius=options.ir_radius)
    theta_min = THETA_START
    quotient = np.inf
    for k in itertools.count():
        # Step 2: restoration.
        restored = restore(system, state.s, quotient, options)
        if restored is None:
            progress.remark = "restoration failed"
            break
        z = restored.z
        quotient = restored.quotient
        if restored.feasible:
            run.verifier.note(z[:n], "ir")
        progress.check_iterations(k, _IR_ITERATIONS)
        note = f"theta {state.theta:.2g}, radius {state.radius:.2g}, quotient {quotient:.3g}"
        progress.step("ir", z, system.infeasibility(state.s), note)

        # Step 3: the tangent set, and the stopping test (14).
        tangent.centre_on(z, state.multipliers)
        passed_test = stopping.passed_test(tangent)
        halt_if_diverged(z[:n])
        if stopping.has_stalled(k, z):
            progress.remark = f"no progress in {IR_STALL_ITERATIONS} iterations"
            break
        if passed_test is not None:
            better = _descent_with_other_multipliers(system, z)
            if better is None:
                progress.remark = passed_test
                break
            state.s = better
            continue

        # Step 1: the penalty parameter, by (10) and (11). Nothing needs it before Step 6.
        theta_min = min(theta_min, state.theta)
        state.theta = min(1.0, theta_min + omega(k))

        # Steps 4 to 7.
        if not advance(state, system, tangent, with_multipliers):
            progress.remark = "the trust region collapsed"
            break
    return z


def _descent_with_other_multipliers(system: System, z: Vector) -> Vector | None:
    """A better point nearby, if z is stationary only for the follower's multipliers that restoration gave it."""
    mpec = system.mpec
    if not len(mpec.pairs):
        return None
    w = z[: len(mpec.lower)]
    better = certify(system.levels.kkt, mpec, w, system.levels.clock).better
    return None if better is None else system.with_slacks(better)


def _conclude(run: Run, levels: Levels, z: Vector) -> None:
    """Offer the exact response at the last x, and then the best earlier iterate if that was clearly better."""
    earlier = run.verifier.pending  # read first, since concluding clears it
    response = levels.feasible_response(z)
    if response is not None:
        run.verifier.conclude(response.z, "ir")
    if earlier is None:
        return
    point, method = earlier
    if run.incumbent.improves(run.bilevel.objective.value(point) + _EARLIER_ITERATE_MARGIN):
        run.verifier.conclude(point, method)

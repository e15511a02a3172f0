"""The inner loop of Andreani et al., Steps 4 to 7: shrink the trust region until a trial point is accepted.

A point is judged by the merit function (22): theta L(s, lambda) + (1 - theta) |C(s)|.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bilevel_nl._model.algebra.sparse import Vector, largest

from .system import RESTORED_INFEASIBILITY, System
from .tangent import TangentStep

_ARED_OVER_PRED = 0.1  # the paper's, in (20)

# The paper's parameters, whose values it leaves open.
M = 1e6  # Step 5 bounds |lambda| by this; large, so that it binds only on multipliers that diverge
DELTA_MIN = 0.1  # Step 3: no iteration starts with a smaller radius; a tenth of a scaled variable's size

# After a rejection the radius is half the step's length, kept between these multiples of the old radius.
_DELTA_SHRINK_LOWER = 0.1  # the paper's, in Step 7
_DELTA_SHRINK_UPPER = 0.5  # ours: the paper allows up to 0.9, which would take many more subproblems

# Ours.
_DELTA_REACHED = 0.9  # a first trial that goes this share of the radius was cut short by it, so the radius doubles
_DELTA_COLLAPSED = 1e-10  # a shorter step is below the accuracy of the sub-solvers
_ZERO_D_TAN = 1e-8  # a shorter d_tan may be only the error of the QP that gives it


@dataclass
class IrState:
    """What one iteration hands to the next: s^k, lambda^k, theta and delta."""

    s: Vector
    multipliers: Vector
    theta: float
    radius: float


def advance(state: IrState, system: System, tangent: TangentStep, with_multipliers: bool) -> bool:
    """Move the state to the next iterate. False if the trust region collapses first."""
    s = state.s
    z = tangent.z
    multipliers = state.multipliers
    infeasibility = system.infeasibility(s)
    lagrangian = system.lagrangian(s, multipliers)
    feasibility_gain = infeasibility - system.infeasibility(z)

    was_restored = np.isfinite(lagrangian + feasibility_gain) and feasibility_gain > RESTORED_INFEASIBILITY
    if not was_restored:
        # Ours: (19) would hold for every theta, or only for zero. So theta stays, and v is compared with z.
        infeasibility = system.infeasibility(z)
        lagrangian = system.lagrangian(z, multipliers)
        feasibility_gain = 0.0
        if infeasibility > RESTORED_INFEASIBILITY and largest(tangent.direction) <= _ZERO_D_TAN:
            state.s = z  # d_tan = 0, so Step 4 gives v = z, and only a further restoration can help
            return largest(z - s) > _DELTA_COLLAPSED

    first_radius = max(state.radius, DELTA_MIN)
    radius = first_radius
    while radius >= _DELTA_COLLAPSED:
        # Steps 4 and 5: the trial point and its multipliers.
        v, estimates = tangent.minimise(radius)
        trial_multipliers = _within_bound(estimates) if with_multipliers else multipliers

        # Step 6: the predicted reduction (18).
        multiplier_term = float(system.C(z) @ (trial_multipliers - multipliers))
        optimality_gain = lagrangian - system.lagrangian(v, multipliers) - multiplier_term
        if was_restored:
            state.theta = largest_theta(state.theta, optimality_gain, feasibility_gain)
        predicted = _merit_reduction(state.theta, optimality_gain, feasibility_gain)

        # Step 7: the actual reduction, and the test (20).
        fall_in_lagrangian = lagrangian - system.lagrangian(v, trial_multipliers)
        fall_in_infeasibility = infeasibility - system.infeasibility(v)
        actual = _merit_reduction(state.theta, fall_in_lagrangian, fall_in_infeasibility)
        length = largest(v - z)
        if predicted > 0 and actual >= _ARED_OVER_PRED * predicted:
            state.s = v
            state.multipliers = trial_multipliers
            was_cut_short = radius == first_radius and length > _DELTA_REACHED * radius
            state.radius = 2 * radius if was_cut_short else radius
            return True
        radius = float(np.clip(length / 2, _DELTA_SHRINK_LOWER * radius, _DELTA_SHRINK_UPPER * radius))
    return False


def largest_theta(previous: float, optimality: float, feasibility: float) -> float:
    """Step 6: the largest theta, up to `previous`, that meets (19). The gain in feasibility must be positive.

    (19) is theta optimality + (1 - theta) feasibility >= feasibility / 2. It is linear in theta and holds at zero.
    So if it fails at `previous`, the answer is the theta at which it is an equation.
    """
    if _merit_reduction(previous, optimality, feasibility) >= feasibility / 2:
        return previous
    return feasibility / (2 * (feasibility - optimality))


def _merit_reduction(theta: float, optimality: float, feasibility: float) -> float:
    return theta * optimality + (1 - theta) * feasibility


def _within_bound(multipliers: Vector) -> Vector:
    """Step 5: scaled down, if need be, to a Euclidean norm of M."""
    norm = float(np.linalg.norm(multipliers))
    return multipliers * (M / max(norm, M))

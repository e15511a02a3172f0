"""Long slopes, on which a follower moves though it gains less than any tolerance.

If one has no end, the infimum is not attained. The slope of 1 / y keeps its sign. That of exp(-y) underflows, and that
of exp(-u - v) + (u - v)^2 is soon lost in the rounding of the square. But an analytic function that is level on a ray
is level on its whole line. So one that falls anywhere on the line, and never rises along the ray, falls for ever.

Slopes are only sampled, so this is a heuristic. It can reject a point or suggest another, and never proves one optimal.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from bilevel_nl._backends.library_trust.instructions import outline
from bilevel_nl._core.tolerances import POINT_ACCURACY, ROUNDING
from bilevel_nl._follower.solver import PlayerSolver
from bilevel_nl._model.algebra.sparse import Mask, Vector

from .directions import VALLEY_COMPONENT_ZERO, coordinate_rays, open_rays, valley_rays
from .lagrangian import MOST_VALLEY_VARIABLES, REAL_SLOPE_SHARE, SLOPE_BOUND_DISTANCE, PlayerLagrangian, flat_curvature
from .underflow import SLOPE_UNDERFLOW

FLAT_NEIGHBOURHOOD = 1e-3  # of a variable's size: how far a solver may stop from a flat minimum
NONCONVEX_INACCURACY = 10  # times a point's usual inaccuracy, where no exact solve has confirmed it

# The steps at which a slope is sampled. A ray has the point's size, so a step of -1 goes back to about the origin.
# Those behind close in on it, since the slope of exp(-y) may show only there. Those ahead go out to 1e19.
_STEPS_BEHIND = -np.r_[1e3, 10, 2, 1, 1 - 0.5 ** np.arange(16, 0, -1)]
_STEPS_AHEAD = np.r_[0, 10.0 ** np.r_[-3:3, 4:22:3]]
# Further out, rounding takes a point off a slanted ray, and may cancel a slope such as that of y / (1 + y).
_LAST_ACCURATE_STEP = 1e6

# A slope that ends at a limit.
_MOST_ENDING_SLOPES = 20  # single variables that are tried, the largest first, which limits the cost
_ENDING_SLOPE_SAMPLES = 30  # in geometric progression: one or more for each factor of ten
_SHORT_OF_THE_END = 1 - 1e-6  # of the last step, where a kink would give the slope of what lies beyond

_REAL_SLOPE_WITHOUT_MULTIPLIERS = 1e-10  # of its terms; with no solver's error in it, it need only beat rounding
_NEWTON_STEPS_TO_MINIMUM = 10  # how far a flat minimum may be, since on y^n one step goes 1 / (n - 1) of the way

# The search for the place where a slope becomes zero.
_FADE_BISECTIONS = 200  # a backstop: from 1e19, the next test ends the search in about half as many
_FADE_RESOLUTION = 1e-6  # relative; a slope that drops to zero within this has met a kink


class _Slope(NamedTuple):
    """The Lagrangian's directional derivative at one point of a ray."""

    value: float
    terms: float  # the sum of their sizes
    noise: float  # what rounding may have added


def unbounded_ray(solver: PlayerSolver, z: Vector, multipliers: Vector) -> Vector | None:
    """A ray from z in the player's variables, which seems to stay in its set, and along which f falls for ever."""
    if solver.structure.is_at_most_quadratic:  # it attains any finite infimum (the Frank-Wolfe theorem)
        return None
    lagrangian = PlayerLagrangian(solver, z, multipliers)
    is_boxed = np.isfinite(lagrangian.upper - lagrangian.lower).all()
    if is_boxed or not np.isfinite(z).all():
        return None
    for ray in open_rays(lagrangian):
        is_slanted = np.count_nonzero(ray) != 1
        steps = _STEPS_AHEAD[_STEPS_AHEAD <= _LAST_ACCURATE_STEP] if is_slanted else _STEPS_AHEAD
        if _falls_along(lagrangian, ray, steps):
            return ray
    return None


def end_of_a_slope(solver: PlayerSolver, z: Vector, least_step: float) -> Vector | None:
    """z moved along a line to where a bound or a row stops it, if f falls all the way, even by less than its rounding.

    The move is at least `least_step` of the size of its variables.
    """
    lagrangian = PlayerLagrangian(solver, z, np.zeros(len(solver.player.rows)))
    single_variables = coordinate_rays(lagrangian, least_step)[:_MOST_ENDING_SLOPES]
    for ray in itertools.chain(single_variables, valley_rays(lagrangian, least_step)):
        first = _slope(lagrangian, ray, least_step)
        if first.value > first.noise:
            continue
        if lagrangian.step_to_bound(ray) < least_step or not lagrangian.is_no_worse_at(ray, least_step):
            continue
        last_step = _last_step(lagrangian, ray, least_step)
        if not last_step < np.inf:
            continue
        steps = np.r_[0, np.geomspace(least_step, last_step, _ENDING_SLOPE_SAMPLES) * _SHORT_OF_THE_END]
        if _falls_along(lagrangian, ray, steps):
            return lagrangian.at(ray, last_step)
    return None


def _last_step(lagrangian: PlayerLagrangian, ray: Vector, least_step: float) -> float:
    """The longest at which the point is no worse than z: to a bound, or else by bisection."""
    to_bound = lagrangian.step_to_bound(ray)
    inside = least_step
    outside = min(to_bound, _STEPS_AHEAD[-1])
    if lagrangian.is_no_worse_at(ray, outside):
        return to_bound
    while outside - inside > ROUNDING * outside:
        middle = (inside + outside) / 2
        if lagrangian.is_no_worse_at(ray, middle):
            inside = middle
        else:
            outside = middle
    return inside


# The test of one ray


def _slope(lagrangian: PlayerLagrangian, ray: Vector, step: float) -> _Slope:
    point = lagrangian.at(ray, step)
    moves = ray != 0
    gradient, gradient_terms = lagrangian.gradient(point)
    terms = float(gradient_terms[moves] @ np.abs(ray[moves]))
    rounded_terms = terms
    if moves.sum() > 1:  # the point is on the ray only to its last digits
        sensitivity = abs(lagrangian.curvature(point)) @ np.abs(point)
        rounded_terms += float(sensitivity[moves] @ np.abs(ray[moves]))
    if step > _LAST_ACCURATE_STEP:
        rounded_terms += float(lagrangian.solver.objective.term_sizes(point)[0]) / step
    return _Slope(float(gradient[moves] @ ray[moves]), terms, ROUNDING * rounded_terms)


def _falls_along(lagrangian: PlayerLagrangian, ray: Vector, steps: Vector) -> bool:
    """Whether it rises at none of these steps, and falls somewhere on the line with no plateau from there on."""
    last_step = steps[-1]
    if last_step > lagrangian.step_to_bound(ray) * (1 + ROUNDING):
        return False
    if not all(_does_not_rise(lagrangian, ray, step) for step in steps):
        return False
    falling_step = _last_real_fall(lagrangian, ray, np.r_[_STEPS_BEHIND, steps])
    if falling_step is None:
        return False
    if falling_step == last_step:
        return True
    return _is_analytic(lagrangian) or _fades(lagrangian, ray, falling_step, last_step)


def _does_not_rise(lagrangian: PlayerLagrangian, ray: Vector, step: float) -> bool:
    slope = _slope(lagrangian, ray, step)
    return slope.value <= slope.noise < np.inf and lagrangian.is_no_worse_at(ray, step)


def _last_real_fall(lagrangian: PlayerLagrangian, ray: Vector, steps: Vector) -> float | None:
    """The last of these steps at which the slope is more negative than any error could make it."""
    real_share = REAL_SLOPE_SHARE if lagrangian.multipliers.any() else _REAL_SLOPE_WITHOUT_MULTIPLIERS
    errors = _errors_off_the_ray(lagrangian, ray)
    for step in steps[::-1]:
        slope = _slope(lagrangian, ray, step)
        is_negative = slope.value < -max(real_share * slope.terms, slope.noise)
        if is_negative and -slope.value > _slope_from_errors(lagrangian, ray, step, errors):
            return step
    return None


def _is_analytic(lagrangian: PlayerLagrangian) -> bool:
    """Of f and the rows with multipliers. A root may hide a kink, as in sqrt(y^2)."""
    solver = lagrangian.solver
    active_rows = solver.player.rows.take(np.flatnonzero(lagrangian.multipliers))
    return all(part.smooth and not outline(part.z, part.rest).has_roots for part in (solver.objective, active_rows))


def _fades(lagrangian: PlayerLagrangian, ray: Vector, falling: float, level: float) -> bool:
    """Whether the slope underflows between two steps, and meets no plateau as that of max(0, 1 - y) does."""
    for _ in range(_FADE_BISECTIONS):
        middle = (falling + level) / 2
        slope = _slope(lagrangian, ray, middle).value
        if not slope < 0:
            level = middle
        elif slope > -SLOPE_UNDERFLOW:
            return True
        else:
            falling = middle
        if np.allclose(lagrangian.at(ray, falling), lagrangian.at(ray, level), rtol=_FADE_RESOLUTION, atol=0):
            break
    return False


# What the inaccuracy of the point could explain


def _slope_from_errors(lagrangian: PlayerLagrangian, ray: Vector, step: float, errors: Vector) -> float:
    """The slope that errors in the other variables could give. That of y^2 / u in u is gone at y = 0."""
    rates = lagrangian.curvature(lagrangian.at(ray, step)).T @ ray
    is_uncertain = errors > 0
    return float(np.abs(rates[is_uncertain]) @ errors[is_uncertain])


def _errors_off_the_ray(lagrangian: PlayerLagrangian, ray: Vector) -> Vector:
    """How far each of the model's variables may be from its true value; zero for those that the ray moves.

    For the player's own, that is a few Newton steps, but within FLAT_NEIGHBOURHOOD of their size.
    """
    solver = lagrangian.solver
    errors = solver.bilevel.inaccuracy(lagrangian.z) * NONCONVEX_INACCURACY
    least = errors[solver.y]
    most = least * FLAT_NEIGHBOURHOOD / (POINT_ACCURACY * NONCONVEX_INACCURACY)
    is_off_the_ray = ray == 0
    to_minimum = _NEWTON_STEPS_TO_MINIMUM * _newton_step_lengths(lagrangian, is_off_the_ray)
    errors[solver.y] = np.where(is_off_the_ray, np.clip(to_minimum, least, most), 0)
    return errors


def _newton_step_lengths(lagrangian: PlayerLagrangian, may_move: Mask) -> Vector:
    """How far a Newton step in these variables would take each; infinite where that is not worked out.

    Only a bound stops a variable that has a part in a flat direction.
    """
    solver = lagrangian.solver
    z = lagrangian.z
    lengths = np.full(len(solver.y), np.inf)
    if lagrangian.multipliers.any() or may_move.sum() > MOST_VALLEY_VARIABLES:
        return lengths
    gradient, _ = lagrangian.gradient(z)
    lower, upper = solver.bilevel.implied_for(solver.player, *solver.bilevel.holding(z, solver.y))
    room_downhill = np.where(gradient > 0, (z - lower)[solver.y], (upper - z)[solver.y])
    free = np.flatnonzero(may_move & (room_downhill > SLOPE_BOUND_DISTANCE))
    hessian = lagrangian.dense_hessian(free)
    if len(free) and np.isfinite(hessian).all():
        eigenvalues, eigenvectors = np.linalg.eigh(hessian)
        is_curved = eigenvalues > flat_curvature(eigenvalues)
        curved_basis = eigenvectors[:, is_curved]
        step = curved_basis @ (curved_basis.T @ gradient[free] / eigenvalues[is_curved])
        is_in_a_flat_direction = np.abs(eigenvectors[:, ~is_curved]).max(axis=1, initial=0) > VALLEY_COMPONENT_ZERO
        lengths[free] = np.where(is_in_a_flat_direction, np.inf, np.abs(step))
    return np.minimum(lengths, room_downhill)

"""A convex follower's response to the last digits, with a bound on what any response could achieve.

A library stops where the gradient is small beside its largest term, which on a flat utility can be far from the
response. Newton's method has no such scale. It goes on until each KKT condition holds to the rounding of its own terms.

Every bound here comes from `_with_bound`, and is valid only for a follower that is convex at this x.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from bilevel_nl._backends.checked.evidence import Evidence
from bilevel_nl._backends.checked.program import solve_exactly
from bilevel_nl._backends.continuous.qp import suits_active_set
from bilevel_nl._backends.outcome import Outcome, Status
from bilevel_nl._follower.unbounded.responses import unless_unattained
from bilevel_nl._follower.unbounded.underflow import underflowed_descent
from bilevel_nl._model.algebra.sparse import Vector
from bilevel_nl._model.bilevel import Multipliers
from bilevel_nl._model.mpec import Lpec

from .line_search import line_search, longest_step
from .solver import PlayerSolver

_RESPONSE_NEWTON_STEPS = 60  # far more than quadratic convergence needs, since at a flat minimum it is only linear
_NEWTON_STEPS_AT_A_KINK = 4  # it seldom converges there, but the first steps may still give a bound

# A response at the edge of f's domain.
_BESIDE_AN_EDGE = 1e-9  # of a variable's size: far within any point's accuracy, and Ipopt leaves about 1e-12
_EDGE_LOSS = 1e-10  # of max(1, |f|): what holding such variables may cost, at most a tenth of what a follower may gain

# A cost that x sets is uncertain by this many times its rounding, or 7e-10 of itself. Within that of a tie, it does not
# make the follower unbounded.
_MOVING_COST_ERROR = 1e5

# A step along a slope that has underflowed, to the limit that stops it.
_LEAST_UNDERFLOW_STEP = 1e-9  # a shorter one means that a row is in the way already
_UNDERFLOW_OVERSHOOT = 1 + 1e-15  # a few last digits more, so that clipping leaves the point exactly on a bound


def exact_response(solver: PlayerSolver, z: Vector) -> Outcome:
    """SOLVED only if exact, but for variables that `_beside_the_edge` holds a hair off their bounds.

    A FAILED outcome still has the best point and bound that were reached.
    """
    z = z[: solver.bilevel.n]
    if solver.structure.is_at_most_quadratic:
        return _quadratic_response(solver, z)
    return _nonlinear_response(solver, z)


def is_exact(solver: PlayerSolver, response: Outcome) -> bool:
    """Whether a SOLVED response holds nothing beside an edge, where 1e-12 may stand for 1e-90 under a log in F."""
    if solver.structure.is_at_most_quadratic:
        return True
    z = response.point
    multipliers = response.multipliers.rows
    tangent = _tangent_model(solver, local_model(solver, z, multipliers), z)
    return Evidence(tangent).is_solution(z[solver.y], multipliers, tangent.lower, tangent.upper)


def local_model(solver: PlayerSolver, z: Vector, multipliers: Vector) -> Lpec:
    """The QP of Newton's method at z, in the player's variables themselves and not in a step.

    With y0 the y of z, H the Hessian of the Lagrangian and J the Jacobian of the rows g, all in y at z, it is

        min (grad f - H y0)'y + y'H y / 2   subject to   row_lower <= (g(z) - J y0) + J y <= row_upper.

    For an LP or a QP, that is the player's own problem but for a constant in f.
    """
    player = solver.player
    y = z[solver.y]
    without_y = _with_y_zero(solver, z)
    curvature = player.curvature(z, multipliers)  # in all variables
    hessian = curvature.take_columns(solver.y)
    jacobian = solver.row_jacobian(z)
    # Linear rows give their constants directly, with no cancellation.
    constants = player.rows(without_y) if solver.structure.is_polyhedral else player.rows(z) - jacobian @ y
    row_lower, row_upper = solver.row_bounds
    lower, upper = solver.y_bounds
    return Lpec(
        cost=player.field(z) - hessian @ y,
        matrix=jacobian,
        row_lower=row_lower - constants,
        row_upper=row_upper - constants,
        lower=lower,
        upper=upper,
        hessian=hessian if len(hessian.value) else None,
        cost_terms=player.field.term_sizes(z) + abs(curvature) @ np.abs(without_y),
    )


def _with_y_zero(solver: PlayerSolver, z: Vector) -> Vector:
    point = z.copy()
    point[solver.y] = 0
    return point


def _with_bound(solver: PlayerSolver, model: Lpec, z: Vector, multipliers: Vector, status: Status) -> Outcome:
    """z as a response, with the multipliers of its bounds and a bound on the value of every response.

    `model` must be a relaxation that is tight at z: its set contains the player's, and its objective m has

        f(y) - f(y0) >= m(y) - m(y0)   for every feasible y, where y0 is the y of z.

    By weak duality, for any multipliers, `Evidence.gain` is at least m(y0) - m(y) throughout the model's set.
    So f(y) >= f(y0) - gain. Neither y0 nor the multipliers need be optimal, or even feasible.
    """
    y = z[solver.y]
    value = solver.objective.value(z)
    evidence = Evidence(model, solver.objective_unit)

    reduced_costs, _ = evidence.reduced_costs(y, multipliers)
    is_on_a_bound = (y == model.lower) | (y == model.upper)
    bound_multipliers = np.zeros(len(z))
    bound_multipliers[solver.y] = np.where(is_on_a_bound, reduced_costs, 0)

    bound = value - evidence.gain(y, multipliers, model.lower, model.upper, value)
    if math.isnan(bound):
        bound = -np.inf
    return Outcome(status, z, value, Multipliers(multipliers, bound_multipliers), bound=bound)


# An LP or a QP


def _quadratic_response(solver: PlayerSolver, z: Vector) -> Outcome:
    """The local model is the problem itself, and one checked solve settles it."""
    player = solver.player
    origin = _with_y_zero(solver, z)
    model = local_model(solver, origin, np.zeros(len(player.rows)))
    solution = solve_exactly(model, solver.clock, guess=_guess_if_large(solver, model, z))
    if solution.status is Status.UNBOUNDED:
        terms_in_x = abs(player.field.jacobian(origin)) @ np.abs(origin)
        model = replace(model, cost_terms=model.gradient_terms(origin[solver.y]) + _MOVING_COST_ERROR * terms_in_x)
        solution = solve_exactly(model, solver.clock)

    point = z.copy()
    point[solver.y] = solution.point
    if solution.status in (Status.INFEASIBLE, Status.UNBOUNDED) or solution.value == np.inf:
        return Outcome(solution.status, point, np.inf, Multipliers(0 * solution.multipliers.rows, 0 * z))
    return _with_bound(solver, model, point, solution.multipliers.rows, solution.status)


def _guess_if_large(solver: PlayerSolver, model: Lpec, z: Vector) -> Outcome | None:
    """z's y, to be tried first on a QP that is too large for the dense active-set solver."""
    row_count, variable_count = model.matrix.shape
    if model.hessian is None or suits_active_set(variable_count, row_count):
        return None
    return Outcome(Status.FAILED, z[solver.y], np.inf, Multipliers(np.zeros(len(solver.player.rows)), 0 * z))


# Any other convex problem


def _nonlinear_response(solver: PlayerSolver, z: Vector) -> Outcome:
    """Ipopt and then Newton's method. Either may stop on a slope whose infimum is not attained."""
    first = solver.descend(z)
    if not np.isfinite(first.point).all():
        return first
    response = _by_newton(solver, first)
    if response.status is Status.FAILED and solver.has_smooth_conditions:
        response = _beside_the_edge(solver, first, response)
    stopped_at = response if response.solved else first
    replacement = unless_unattained(solver, stopped_at)
    if replacement is stopped_at:
        return response
    return _by_newton(solver, replacement) if replacement.solved else replacement


def _beside_the_edge(solver: PlayerSolver, first: Outcome, failed: Outcome) -> Outcome:
    """A response where f has no derivative on a bound, as y log y, u^2 / y and (u v)^0.5 have none at zero.

    Ipopt stops a hair inside such a bound, where the tangent plane is a good one. Those variables are held there, and
    Newton's method solves for the others. The bound on f is still for the true set, so it loses each held variable's
    reduced cost times its distance. If that is negligible the response counts as SOLVED.
    """
    y = first.point[solver.y]
    lower, upper = solver.y_bounds
    distance = np.minimum(y - lower, upper - y)
    is_held = (distance > 0) & (distance <= _BESIDE_AN_EDGE * solver.bilevel.sizes(first.point)[solver.y])
    if not is_held.any():
        return failed
    response = _by_newton(solver, first, box=(np.where(is_held, y, lower), np.where(is_held, y, upper)))
    if response.solved and response.value - response.bound <= _EDGE_LOSS * max(1, abs(response.value)):
        return response
    return replace(failed, bound=max(failed.bound, response.bound))


def _tangent_model(solver: PlayerSolver, model: Lpec, z: Vector) -> Lpec:
    """The LP of the tangent planes at z, from the local model there.

    A convex f has f(y) - f(y0) >= grad f(y0)'(y - y0), and a convex set lies within its rows' tangent planes. So this
    is a relaxation, as `_with_bound` needs. Newton's QP is not one, since its curvature may exceed f's further out.
    """
    return replace(model, cost=solver.player.field(z), hessian=None, cost_terms=model.gradient_terms(z[solver.y]))


def _by_newton(solver: PlayerSolver, first: Outcome, box: tuple[Vector, Vector] | None = None) -> Outcome:
    """Newton's method on the KKT conditions, from where Ipopt stopped. `box` confines its steps, but not the bound.

    A point is SOLVED if it solves its own tangent LP, whose KKT conditions there are the player's.
    Each iterate within the linear rows gives a valid bound, so the highest is kept, with the best point.
    """
    if not first.solved and not solver.structure.is_polyhedral:
        return first
    z = first.point
    multipliers = first.multipliers.rows
    best = replace(first, status=Status.FAILED if first.solved else first.status)
    for _ in range(_RESPONSE_NEWTON_STEPS if solver.has_smooth_conditions else _NEWTON_STEPS_AT_A_KINK):
        y = z[solver.y]
        model = local_model(solver, z, multipliers)
        tangent = _tangent_model(solver, model, z)
        if box is not None:
            model = replace(model, lower=box[0], upper=box[1])
        if not np.isfinite(np.r_[tangent.cost, tangent.gradient_terms(y), model.matrix.value]).all():
            break

        if Evidence(tangent).is_solution(y, multipliers, model.lower, model.upper):
            response = _with_bound(solver, tangent, z, multipliers, Status.SOLVED)
            downhill = underflowed_descent(solver, z)
            if not downhill.any():
                return response
            moved = _past_an_underflow(solver, model, z, downhill)
            if isinstance(moved, Status):
                return replace(response, status=moved, bound=-np.inf)
            z = moved
            continue

        iterate = _with_bound(solver, tangent, z, multipliers, Status.FAILED)
        if solver.structure.is_polyhedral and solver.penalised_value(iterate) == np.inf:
            iterate = replace(iterate, bound=-np.inf)  # f may be convex only within the rows, as 1 / (c - u - v) is
        better = iterate if solver.penalised_value(iterate) <= solver.penalised_value(best) else best
        best = replace(better, bound=max(iterate.bound, best.bound))

        if (step := _newton_target(solver, model, iterate)) is None:
            break
        target, multipliers = step
        next_z = line_search(solver, model, z, target, multipliers)
        if next_z is None:
            return replace(iterate, status=Status.UNBOUNDED, bound=-np.inf)
        if np.array_equal(next_z, z) and np.array_equal(multipliers, iterate.multipliers.rows):
            break
        z = next_z
    return best


def _newton_target(solver: PlayerSolver, model: Lpec, iterate: Outcome) -> tuple[Vector, Vector] | None:
    """The y to head for and the next multipliers: the QP's solution, or a step along its ray. None if it fails."""
    y = iterate.point[solver.y]
    multipliers = iterate.multipliers.rows
    guess = Outcome(Status.FAILED, y, iterate.value, Multipliers(multipliers, 0 * y))
    solution = solve_exactly(model, solver.clock, guess=guess)
    if solution.solved:
        multipliers = solution.multipliers.rows
    if solution.ray is not None:
        return y + solution.ray, multipliers
    return (solution.point, multipliers) if solution.solved else None


def _past_an_underflow(solver: PlayerSolver, model: Lpec, z: Vector, downhill: Vector) -> Vector | Status:
    """z moved downhill to the first limit, since its slope is zero only by underflow; or why it cannot be."""
    y = z[solver.y]
    step = longest_step(model, y, downhill)
    if step == np.inf:
        return Status.UNBOUNDED
    if not solver.structure.is_polyhedral or step <= _LEAST_UNDERFLOW_STEP:
        return Status.FAILED
    moved = z.copy()
    moved[solver.y] = np.clip(y + step * _UNDERFLOW_OVERSHOOT * downhill, model.lower, model.upper)
    return moved

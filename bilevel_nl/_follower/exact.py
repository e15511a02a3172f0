"""A convex follower's response to the last digits, with a bound on what any response could achieve.

A library stops where the gradient is small beside its largest term, which on a flat utility can be far from the
response. Newton's method has no such scale. It goes on until each KKT condition holds to the rounding of its own terms.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bilevel_nl._backends.checked.evidence import Evidence
from bilevel_nl._backends.checked.program import solve_exactly
from bilevel_nl._backends.continuous.qp import suits_active_set
from bilevel_nl._backends.outcome import Outcome, Status
from bilevel_nl._core.tolerances import INFINITE
from bilevel_nl._model.algebra.sparse import Vector, largest
from bilevel_nl._model.bilevel import Multipliers
from bilevel_nl._model.mpec import Lpec

from .solver import PlayerSolver

_NEWTON_STEPS = 60
_STEPS_AT_A_KINK = 4
_UNDERFLOW = 1e-280
_PRICE_ERROR = 1e5  # times rounding: a price this near to a tie does not make the follower unbounded


def exact_response(solver: PlayerSolver, z: Vector) -> Outcome:
    """SOLVED only if exact. A FAILED outcome still has the best point and bound that were reached."""
    player, z = solver.player, z[: solver.bilevel.n]
    if not solver.structure.is_at_most_quadratic:
        first = solver.descend(z)
        if not np.isfinite(first.point).all():
            return first
        response = _by_newton(solver, first)
        stop = response if response.solved else first
        if (other := solver.unless_endless(stop)) is stop:
            return response
        return _by_newton(solver, other) if other.solved else other
    origin = z.copy()
    origin[solver.y] = 0
    model = local_model(solver, origin, np.zeros(len(player.rows)))
    large = model.hessian is not None and not suits_active_set(*model.matrix.shape[::-1])
    guess = (
        Outcome(Status.FAILED, z[solver.y], np.inf, Multipliers(np.zeros(len(player.rows)), 0 * z)) if large else None
    )
    found = solve_exactly(model, solver.clock, guess=guess)
    if found.status is Status.UNBOUNDED:
        terms = model.gradient_terms(origin[solver.y]) + _PRICE_ERROR * (
            abs(player.field.jacobian(origin)) @ np.abs(origin)
        )
        found = solve_exactly(model := replace(model, cost_terms=terms), solver.clock)
    origin[solver.y] = found.point
    if found.status in (Status.INFEASIBLE, Status.UNBOUNDED) or found.value == np.inf:
        return Outcome(found.status, origin, np.inf, Multipliers(0 * found.multipliers.rows, 0 * z))
    return _judged(solver, model, origin, found.multipliers.rows, found.status)


def local_model(solver: PlayerSolver, z: Vector, multipliers: Vector) -> Lpec:
    """The QP of Newton's method at z, in the player's variables themselves and not in a step."""
    player, y = solver.player, z[solver.y]
    slopes, jacobian = player.curvature(z, multipliers), player.rows.jacobian(z).take_columns(solver.y)
    hessian, others = slopes.take_columns(solver.y), z.copy()
    others[solver.y] = 0
    rest = player.rows(others) if solver.structure.is_polyhedral else player.rows(z) - jacobian @ y
    return Lpec(
        player.field(z) - hessian @ y,
        jacobian,
        solver.row_bounds[0] - rest,
        solver.row_bounds[1] - rest,
        solver.bounds[0][solver.y],
        solver.bounds[1][solver.y],
        hessian=hessian if len(hessian.value) else None,
        cost_terms=player.field.term_sizes(z) + abs(slopes) @ np.abs(others),
    )


def _tangent(solver: PlayerSolver, model: Lpec, z: Vector) -> Lpec:
    """The tangent planes at z, which a convex problem lies above."""
    return replace(model, cost=solver.player.field(z), hessian=None, cost_terms=model.gradient_terms(z[solver.y]))


def _judged(solver: PlayerSolver, model: Lpec, z: Vector, multipliers: Vector, status: Status) -> Outcome:
    """`model` is the player's problem, or lies below it and touches it at z."""
    player, y = solver.player, z[solver.y]
    assert player.objective is not None
    evidence, value = Evidence(model, min(1.0, abs(player.scale))), player.objective.value(z)
    on_bounds = np.zeros(len(z))
    on_bounds[solver.y] = np.where(
        (y == model.lower) | (y == model.upper), evidence.reduced_costs(y, multipliers)[0], 0
    )
    bound = value - evidence.gain(y, multipliers, model.lower, model.upper, value)
    return Outcome(status, z, value, Multipliers(multipliers, on_bounds), bound=bound if bound == bound else -np.inf)


def _by_newton(solver: PlayerSolver, first: Outcome) -> Outcome:
    player, own = solver.player, solver.y
    z, multipliers = first.point, first.multipliers.rows
    if not first.solved and not solver.structure.is_polyhedral:
        return first
    best = replace(first, status=Status.FAILED if first.solved else first.status)
    for _ in range(_NEWTON_STEPS if player.field.smooth and player.rows.smooth else _STEPS_AT_A_KINK):
        model = local_model(solver, z, multipliers)
        tangent = _tangent(solver, model, z)
        if not np.isfinite(np.r_[tangent.cost, tangent.gradient_terms(z[own]), model.matrix.value]).all():
            break
        if Evidence(tangent).is_solution(z[own], multipliers, model.lower, model.upper):
            found, pull = _judged(solver, tangent, z, multipliers, Status.SOLVED), lost_slopes(solver, z)
            if not pull.any():
                return found
            if (
                (most := _longest_step(model, z[own], pull)) == np.inf
                or not solver.structure.is_polyhedral
                or most <= 1e-9
            ):
                return replace(found, status=Status.UNBOUNDED if most == np.inf else Status.FAILED, bound=-np.inf)
            z = z.copy()
            z[own] = np.clip(z[own] + most * (1 + 1e-15) * pull, model.lower, model.upper)
            continue
        here = _judged(solver, tangent, z, multipliers, Status.FAILED)
        best = replace(here if solver.worth(here) <= solver.worth(best) else best, bound=max(here.bound, best.bound))

        guess = Outcome(Status.FAILED, z[own], here.value, Multipliers(multipliers, 0 * z[own]))
        step = solve_exactly(model, solver.clock, guess=guess)
        if step.solved:
            multipliers = step.multipliers.rows
        elif step.ray is None:
            break
        moved = _line_search(solver, model, z, step.point if step.ray is None else z[own] + step.ray, multipliers)
        if moved is None:
            return replace(here, status=Status.UNBOUNDED, bound=-np.inf)
        if np.array_equal(moved, z) and np.array_equal(multipliers, here.multipliers.rows):
            break
        z = moved
    return best


def lost_slopes(solver: PlayerSolver, z: Vector) -> Vector:
    """Which way each variable would go whose slope is zero only because exp(-y) has run out of digits."""
    field, y, (lower, upper) = solver.player.field, solver.y, solver.bounds
    pull = np.zeros(len(y))
    for k in np.flatnonzero(field.curved & (field.term_sizes(z) < _UNDERFLOW))[:20].tolist():
        point, live, dead = z.copy(), np.clip(0, lower[y[k]], upper[y[k]]), z[y[k]]
        for _ in range(80):
            point[y[k]] = (live + dead) / 2
            live, dead = (point[y[k]], dead) if abs(field(point)[k]) >= _UNDERFLOW else (live, point[y[k]])
        point[y[k]] = live
        # A power such as (y - 3)^8 also gets this small, but only within rounding of its minimum.
        if _UNDERFLOW <= abs(slope := field(point)[k]) < 10 * _UNDERFLOW and abs(z[y[k]] - live) > 1e-6 * max(
            1, abs(live)
        ):
            pull[k] = -np.sign(slope)
    return np.where(np.where(pull > 0, z[y] < upper[y], z[y] > lower[y]), pull, 0)


def _line_search(solver: PlayerSolver, model: Lpec, z: Vector, target: Vector, multipliers: Vector) -> Vector | None:
    """To where the Lagrangian stops falling on the way to the target or past it; None if it never does.

    Only slopes are compared, since the values of a flat function differ by less than their rounding.
    """
    player, y = solver.player, z[solver.y]
    d = np.where(np.abs(target - y) > 1e-13 * np.abs(y), target - y, 0)

    def at(t: float) -> Vector:
        point = z.copy()
        moved = target if t == 1 else np.clip(y + t * d, model.lower, model.upper)
        point[solver.y] = np.where(
            (np.abs(moved) <= 1e-13 * np.abs(y)) & (t > 1), np.clip(0, model.lower, model.upper), moved
        )
        return point

    def slope(t: float) -> float:
        point = at(t)
        rate = float((player.field(point) - player.rows.jacobian(point).take_columns(solver.y).T @ multipliers) @ d)
        assert player.objective is not None
        return rate if np.isfinite(rate + player.objective.value(point)) else np.inf

    solver.clock.work += 1e-3
    first, last = slope(0), slope(1)
    if last < np.inf and (first >= 0 or abs(last) <= -0.1 * first):
        return at(1)
    if last > 0:
        return at(_root(slope, 0, 1))
    most = max(1.0, _longest_step(model, y, d)) if solver.structure.is_polyhedral else 1.0
    short = 1.0
    while short < most:
        long = min(4 * short, most)
        if (rate := slope(long)) >= 0:
            t = _root(slope, short, long)
            if rate > 0 or slope(t * (1 - 1e-3)) < -_UNDERFLOW:
                return at(t)
            return None if most == np.inf else at(most)  # exp(-y) has only run out of digits
        if most == np.inf and largest(long * d) >= INFINITE * max(1, 1e-10 * largest(y)):
            return None
        short = long
    return at(short)


def _longest_step(model: Lpec, y: Vector, d: Vector) -> float:
    rates = model.matrix @ d
    rates = np.r_[d, np.where(np.abs(rates) > 1e-9 * (abs(model.matrix) @ np.abs(d)), rates, 0)]
    ahead = np.where(rates > 0, np.r_[model.upper, model.row_upper], np.r_[model.lower, model.row_lower])
    return float(((ahead - np.r_[y, model.matrix @ y])[rates != 0] / rates[rates != 0]).min(initial=np.inf))


def _root(slope: Callable[[float], float], low: float, high: float) -> float:
    """By bisection, from below. Near the edge of a domain a rough one is enough for Newton's method to go on."""
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (middle, high) if slope(middle) < 0 else (low, middle)
    return low

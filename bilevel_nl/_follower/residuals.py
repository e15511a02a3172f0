"""Whether a follower would move from a point, judged variable by variable.

A gain that is small beside the whole objective can still be real: a cost of 1e-6 beside one of 1000, or a flat
utility beside a steep one. So the gain in each independent part of the follower is set against what the point's
own inaccuracy could explain there. Neither changes with any units, nor with terms that the move leaves alone.

These tests come on top of a bound on the whole gain. They can reject a point that the bound passes, and prove nothing.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bilevel_nl._backends.checked.program import solve_exactly
from bilevel_nl._backends.outcome import Outcome, Status
from bilevel_nl._core.tolerances import FEASIBILITY, ROUNDING
from bilevel_nl._follower.unbounded.slopes import FLAT_NEIGHBOURHOOD, NONCONVEX_INACCURACY
from bilevel_nl._follower.unbounded.underflow import underflowed_descent
from bilevel_nl._model.algebra.sparse import Indices, Sparse, Vector, accumulate
from bilevel_nl._model.bilevel import Multipliers

from .exact_response import local_model
from .solver import PlayerSolver

_GAIN_ROUNDING = 4 * ROUNDING  # of a gain's terms; a margin, since several rounded sums go into it
_NEIGHBOURHOOD_SAMPLES = 16  # they need only show the order of size of f's variation
# Of the mapping, added to its change over the point's size. A constant mapping then asks for a step of a thousand times
# a variable's size, so that the projection is bounded, and yet goes about as far as an LP would.
_LEAST_PROJECTION_STIFFNESS = 1e-3


class _LocalParts(NamedTuple):
    """A label for each of a player's variables and rows, the same for those that a derivative at z joins."""

    of_variable: Indices
    of_row: Indices
    label_count: int


def would_move(solver: PlayerSolver, z: Vector, response: Outcome) -> int | None:
    """A variable that the player would move on its way to this exact response, or None if z is as good.

    Let d be the move, m the response's multipliers, L = f - m'g the Lagrangian, and s the slacks at z of the rows that
    have multipliers. Those rows are active at the response, so -m'J d = |m|'s if they are linear, and

        gain = -grad f(z)'d = -grad L(z)'d + |m|'s.

    In this form, a large cost that a multiplier offsets has cancelled. If z is a best response but for an error e, the
    gain is about d'(Hessian of L) e. The player moves if, in some part, the gain is more than the size of that and its
    rounding. Moves and slacks within FEASIBILITY of their sizes count as zero.
    """
    y = solver.y
    sizes = solver.bilevel.sizes(z)
    move = (response.point - z)[y]
    move[np.abs(move) <= FEASIBILITY * sizes[y]] = 0
    if not move.any():
        return None
    if solver.player.objective is not None:
        follows_an_underflow = underflowed_descent(solver, z) * move > 0
        if follows_an_underflow.any():
            return int(y[follows_an_underflow.argmax()])

    multipliers = response.multipliers.rows
    curvature = solver.player.curvature(z, multipliers)
    jacobian = solver.player.rows.jacobian(z)
    parts = _local_parts(y, jacobian, curvature)
    gain = _gain_by_part(solver, z, move, multipliers, jacobian, parts)
    explained = _explained_by_part(solver, z, move, multipliers, jacobian, curvature, parts)
    part_gains = gain > np.nan_to_num(explained, posinf=0)  # an allowance that is not finite excuses nothing
    distance = np.where(part_gains[parts.of_variable], np.abs(move) / sizes[y], 0)
    return int(y[distance.argmax()]) if distance.any() else None


def _local_parts(y: Indices, jacobian: Sparse, curvature: Sparse) -> _LocalParts:
    links = Sparse.stack([jacobian.take_columns(y), curvature.take_columns(y) + Sparse.identity(len(y))])
    labels = links.blocks()  # of its columns, and then of its rows, which begin with the player's
    row_count, _ = jacobian.shape
    return _LocalParts(labels[: len(y)], labels[len(y) : len(y) + row_count], len(labels))


def _gain_by_part(
    solver: PlayerSolver, z: Vector, move: Vector, multipliers: Vector, jacobian: Sparse, parts: _LocalParts
) -> Vector:
    """-grad L(z)'d + |m|'s."""
    row_lower, row_upper = solver.row_bounds
    active_limit = np.where(multipliers > 0, row_lower, row_upper)
    slack = np.where(multipliers != 0, np.abs(solver.player.rows(z) - active_limit), 0)
    slack[slack <= FEASIBILITY * (abs(jacobian) @ solver.bilevel.sizes(z))] = 0

    downhill = jacobian.take_columns(solver.y).T @ multipliers - solver.player.field(z)
    by_variable = np.where(move != 0, downhill * move, 0)  # one that stays may have an infinite slope
    gain = accumulate(parts.of_variable, by_variable, parts.label_count)
    gain += accumulate(parts.of_row, np.abs(multipliers) * slack, parts.label_count)
    return gain


def _explained_by_part(
    solver: PlayerSolver,
    z: Vector,
    move: Vector,
    multipliers: Vector,
    jacobian: Sparse,
    curvature: Sparse,
    parts: _LocalParts,
) -> Vector:
    """|d'(Hessian of L)| e, with e the inaccuracy of x and y alike, and the rounding of grad L(z)'d."""
    move_times_curvature = Sparse(
        (parts.label_count, solver.bilevel.n),
        parts.of_variable[curvature.row],
        curvature.column,
        curvature.value * move[curvature.row],
    )
    by_inaccuracy = abs(move_times_curvature.canonical()) @ solver.bilevel.inaccuracy(z)

    multiplier_terms = abs(jacobian.take_columns(solver.y)).T @ np.abs(multipliers)
    terms = solver.player.field.term_sizes(z) + abs(curvature) @ np.abs(z) + multiplier_terms
    by_rounding = accumulate(parts.of_variable, _GAIN_ROUNDING * terms * np.abs(move), parts.label_count)
    return by_inaccuracy + by_rounding


def would_jump(solver: PlayerSolver, z: Vector, response: Outcome) -> int | None:
    """The same for any response that a search has found, if it lies well away from z.

    Such a response has no exact multipliers. So its gain f(z) - f(response) is set against the sum of three estimates:
    all that f varies by in the neighbourhood of z, the rounding of the two values, and the effect of an error in x.
    """
    objective = solver.objective
    distance = np.abs(response.point - z)[solver.y] / solver.bilevel.sizes(z)[solver.y]
    if not distance.max() > FLAT_NEIGHBOURHOOD:
        return None
    explained = _variation_nearby(solver, z)
    explained += _GAIN_ROUNDING * float(objective.term_sizes(z)[0] + objective.term_sizes(response.point)[0])
    explained += _explained_by_x(solver, z, response)
    gain = objective.value(z) - solver.penalised_value(response)
    return int(solver.y[distance.argmax()]) if gain > explained else None


def _variation_nearby(solver: PlayerSolver, z: Vector) -> float:
    """The most that f changes by at some seeded points next to z."""
    bilevel = solver.bilevel
    y = solver.y
    steps = np.random.default_rng(0).uniform(-1, 1, (_NEIGHBOURHOOD_SAMPLES, len(y)))
    points = np.tile(z, (_NEIGHBOURHOOD_SAMPLES, 1))
    points[:, y] += FLAT_NEIGHBOURHOOD * bilevel.sizes(z)[y] * steps
    return solver.largest_change(z, np.clip(points, bilevel.lower, bilevel.upper))


def _explained_by_x(solver: PlayerSolver, z: Vector, response: Outcome) -> float:
    """The gain's rate of change in x, times x's inaccuracy. It changes through f, and through the response's rows."""
    error = NONCONVEX_INACCURACY * solver.bilevel.inaccuracy(z)
    error[solver.y] = 0
    through_rows = abs(solver.player.rows.jacobian(response.point)).T @ np.abs(response.multipliers.rows)
    rates = np.abs(solver.objective.gradient(z) - solver.objective.gradient(response.point)) + through_rows
    is_uncertain = error > 0  # the others may have infinite rates
    return float(rates[is_uncertain] @ error[is_uncertain])


def scaled_projection(solver: PlayerSolver, z: Vector, multipliers: Vector) -> Outcome:
    """For a variational inequality with the mapping F: a step against F, in which each variable has its own length.

    The step d solves min F(z)'d + d'D d / 2 within the bounds and the rows' tangent planes, for a diagonal D >= 0.
    The rows are widened to hold at z, so d = 0 is feasible. It is optimal just if F(z)'d >= 0 for every feasible d,
    whatever D is. A convex set lies within its tangent planes, so z then solves the inequality.
    This D makes the step the same in any units.
    """
    y = solver.y
    sizes = solver.bilevel.sizes(z)
    mapping = solver.player.field(z)
    change_over_sizes = abs(solver.player.curvature(z, multipliers)) @ sizes
    stiffness = (change_over_sizes + _LEAST_PROJECTION_STIFFNESS * np.abs(mapping)) / sizes[y]
    diagonal = Sparse.identity(len(y)).scale_rows(stiffness).canonical()

    model = local_model(solver, z, multipliers)
    row_values = model.matrix @ z[y]
    model = replace(
        model,
        cost=mapping - diagonal @ z[y],
        hessian=diagonal if len(diagonal.value) else None,
        row_lower=np.minimum(model.row_lower, row_values),
        row_upper=np.maximum(model.row_upper, row_values),
    )
    guess = Outcome(Status.FAILED, z[y], 0.0, Multipliers(multipliers, 0 * mapping))
    solution = solve_exactly(model, solver.clock, guess=guess)
    point = z.copy()
    point[y] = solution.point
    return replace(solution, point=point)

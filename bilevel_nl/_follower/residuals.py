"""Whether a follower would move from a point, judged variable by variable.

A gain that is small beside the whole objective can still be real: a cost of 1e-6 beside one of 1000, or a flat
utility beside a steep one. So the gain in each independent part of the follower is set against what the point's
own inaccuracy could explain there. Neither changes with any units, nor with terms that the move leaves alone.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bilevel_nl._backends.checked.program import solve_exactly
from bilevel_nl._backends.outcome import Outcome, Status
from bilevel_nl._core.tolerances import FEASIBILITY, ROUNDING
from bilevel_nl._model.algebra.sparse import Sparse, Vector, accumulate
from bilevel_nl._model.bilevel import Multipliers

from .exact import local_model, lost_slopes
from .slopes import LOOSER, NEIGHBOURHOOD
from .solver import PlayerSolver

_NEIGHBOURS = 16


def would_move(solver: PlayerSolver, z: Vector, response: Outcome) -> int | None:
    """A variable that the player would move on its way to this exact response, or None if z is as good."""
    player, bilevel, y = solver.player, solver.bilevel, solver.y
    sizes, multipliers = bilevel.sizes(z), response.multipliers.rows
    d = (response.point - z)[y]
    d[np.abs(d) <= FEASIBILITY * sizes[y]] = 0
    if not d.any():
        return None
    if player.objective is not None and (lost := lost_slopes(solver, z) * d > 0).any():
        return int(y[lost.argmax()])
    slopes, jacobian = player.curvature(z, multipliers), player.rows.jacobian(z)
    own = jacobian.take_columns(y)
    links = Sparse.stack([own, slopes.take_columns(y) + Sparse.identity(len(y))])
    part = links.blocks()
    of_variable, of_row, count = part[: len(y)], part[len(y) : len(y) + len(multipliers)], len(part)

    pressed = np.where(multipliers > 0, solver.row_bounds[0], solver.row_bounds[1])
    slack = np.where(multipliers != 0, np.abs(player.rows(z) - pressed), 0)
    slack[slack <= FEASIBILITY * (abs(jacobian) @ sizes)] = 0
    gain = accumulate(of_variable, np.where(d != 0, (own.T @ multipliers - player.field(z)) * d, 0), count)
    gain += accumulate(of_row, np.abs(multipliers) * slack, count)

    error = bilevel.inaccuracy(z)
    along = Sparse((count, bilevel.n), of_variable[slopes.row], slopes.column, slopes.value * d[slopes.row])
    terms = player.field.term_sizes(z) + abs(slopes) @ np.abs(z) + abs(own).T @ np.abs(multipliers)
    explained = abs(along.canonical()) @ error + accumulate(of_variable, 4 * ROUNDING * terms * np.abs(d), count)
    distance = np.where((gain > np.nan_to_num(explained, posinf=0))[of_variable], np.abs(d) / sizes[y], 0)
    return int(y[distance.argmax()]) if distance.any() else None


def would_jump(solver: PlayerSolver, z: Vector, response: Outcome) -> int | None:
    """The same for any response that a search has found, if it lies well away from z.

    Such a response has no exact multipliers. Its gain is set against all that f varies by in the neighbourhood of z.
    """
    player, bilevel, y = solver.player, solver.bilevel, solver.y
    assert player.objective is not None
    f, sizes = player.objective, bilevel.sizes(z)
    distance = np.abs(response.point - z)[y] / sizes[y]
    if not distance.max() > NEIGHBOURHOOD:
        return None
    around = np.tile(z, (_NEIGHBOURS, 1))
    around[:, y] += NEIGHBOURHOOD * sizes[y] * np.random.default_rng(0).uniform(-1, 1, (_NEIGHBOURS, len(y)))
    changes = np.abs(f.at_many(np.clip(around, bilevel.lower, bilevel.upper))[:, 0] - f.value(z))
    explained = float(changes[np.isfinite(changes)].max(initial=0))
    explained += 4 * ROUNDING * float(f.term_sizes(z)[0] + f.term_sizes(response.point)[0])

    error = LOOSER * bilevel.inaccuracy(z)
    error[y] = 0
    pull = abs(player.rows.jacobian(response.point)).T @ np.abs(response.multipliers.rows)
    by_x = np.abs(f.gradient(z) - f.gradient(response.point)) + pull
    explained += float(by_x[error > 0] @ error[error > 0])
    return int(y[distance.argmax()]) if f.value(z) - solver.worth(response) > explained else None


def scaled_projection(solver: PlayerSolver, z: Vector, multipliers: Vector) -> Outcome:
    """For a variational inequality: a step against the mapping, in which each variable has its own length.

    The step is zero only at a solution, whatever the lengths. These make it the same in any units.
    """
    y, sizes, field = solver.y, solver.bilevel.sizes(z), solver.player.field(z)
    model = local_model(solver, z, multipliers)
    stiffness = (abs(solver.player.curvature(z, multipliers)) @ sizes + 1e-3 * np.abs(field)) / sizes[y]
    hessian = Sparse.identity(len(y)).scale_rows(stiffness).canonical()
    values = model.matrix @ z[y]
    model = replace(
        model,
        cost=field - hessian @ z[y],
        hessian=hessian if len(hessian.value) else None,
        row_lower=np.minimum(model.row_lower, values),
        row_upper=np.maximum(model.row_upper, values),
    )
    guess = Outcome(Status.FAILED, z[y], 0.0, Multipliers(multipliers, 0 * field))
    step, point = solve_exactly(model, solver.clock, guess=guess), z.copy()
    point[y] = step.point
    return replace(step, point=point)

"""The curvature of a follower that is certainly there, on which a proof of a unique best response may rest."""

import numpy as np

from bilevel_nl._core.tolerances import ROUNDING
from bilevel_nl._model.algebra.kinks import has_kink_at
from bilevel_nl._model.algebra.sparse import Sparse, Vector, indices

from .solver import PlayerSolver

_X_ROUNDING_STEP = 4 * ROUNDING  # relative to each x: enough that its uneven parts still exceed a term's rounding


def certain_hessian(solver: PlayerSolver, z: Vector, multipliers: Vector) -> Sparse:
    """The Hessian in y of a convex follower's Lagrangian, without two things that only look like curvature.

    One is a row with a kink at z: the Hessian of max(y, 0)^2 comes out positive at zero, though it is flat below.
    Such a row adds a convex term to the Lagrangian, so to leave it out can only understate the curvature.

    The other is an entry that is only rounding, as 0.1 x - 0.3 is at x = 3. It shows by changing as much as its own
    size when x changes in its last digits.
    """
    player = solver.player
    of_smooth_rows = multipliers.copy()
    if not player.rows.smooth:
        for row in np.flatnonzero(multipliers).tolist():
            if has_kink_at(player.rows.take(indices([row])), z, solver.y):
                of_smooth_rows[row] = 0
    hessian = player.curvature(z, of_smooth_rows).take_columns(solver.y)
    if not (player.field.curved.any() or player.rows.curved.any()):  # it is the same at every x
        return hessian

    # Uneven steps, so that they do not cancel in a difference of two x.
    steps = _X_ROUNDING_STEP * np.random.default_rng(0).uniform(0.25, 1, len(z))
    steps[solver.y] = 0
    nearby = player.curvature(z * (1 + steps), of_smooth_rows).take_columns(solver.y)
    change = (hessian + nearby.scale_rows(-np.ones(len(solver.y)))).canonical()
    change_at = dict(zip(zip(change.row.tolist(), change.column.tolist()), np.abs(change.value).tolist()))
    changes = np.array([change_at.get(place, 0.0) for place in zip(hessian.row.tolist(), hessian.column.tolist())])
    is_rounding = np.abs(hessian.value) <= changes
    return hessian.where(~is_rounding)

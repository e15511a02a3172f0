"""The curvature of a follower that is certainly there, on which a proof of a unique best response may rest."""

import casadi as ca
import numpy as np

from bilevel_nl._model.algebra.inspection import Inspection
from bilevel_nl._model.algebra.sparse import Indices, Sparse, Vector, indices
from bilevel_nl._model.algebra.symbolic import pick

from .solver import PlayerSolver

# Only a scaled diagonal entry below this is inspected, since that is slow. Even the root of a rounding error is less.
_SUSPECT_CURVATURE = 1e-6
_STEP_OFF_A_FLAT_POINT = 1e-9  # of each y's size: far above rounding, and too short to reach a kink that z is not on


def certain_hessian(solver: PlayerSolver, z: Vector, multipliers: Vector) -> Sparse:
    """The Hessian in y of a convex follower's Lagrangian, without two things that only look like curvature.

    One is a row whose Hessian jumps at z: that of max(y, 0)^2 comes out positive at zero, though it is flat below.
    Such a row adds a convex term to the Lagrangian, so to leave it out can only understate the curvature.

    The other is a diagonal entry that is only rounding, as that of (0.1 x - 0.3) y^2 is at x = 3. A semidefinite
    matrix with a zero on its diagonal has zeros in all of that row and column, so those go with it.
    """
    player = solver.player
    multipliers = _without_jumping_rows(solver, z, multipliers)
    hessian = player.curvature(z, multipliers).take_columns(solver.y)
    if not (player.field.curved.any() or player.rows.curved.any()):  # its entries are the model's own numbers
        return hessian
    is_suspect = (hessian.row == hessian.column) & (np.abs(hessian.value) < _SUSPECT_CURVATURE)
    flat = _flat_but_for_rounding(solver, z, multipliers, hessian.row[is_suspect])
    return hessian.where(~np.isin(hessian.row, flat) & ~np.isin(hessian.column, flat))


def _without_jumping_rows(solver: PlayerSolver, z: Vector, multipliers: Vector) -> Vector:
    """A kink that leaves the Hessian continuous, as that of y^2 + |y|, only adds to a convex row's curvature."""
    rows = solver.player.rows
    if rows.smooth:
        return multipliers
    kept = multipliers.copy()
    for row in np.flatnonzero(multipliers).tolist():
        hessian, _ = ca.hessian(rows.take(indices([row])).expression, pick(rows.z, solver.y))
        if Inspection(hessian.nz[:], rows.z, z).has_switch_in(solver.y):
            kept[row] = 0
    return kept


def _flat_but_for_rounding(solver: PlayerSolver, z: Vector, multipliers: Vector, positions: Indices) -> Indices:
    """Those of these positions in y at which the Lagrangian's second derivative is zero in the decimal data.

    It must be so on both sides of y too. That of (y - x)^4 is zero only at y = x, where nothing ties.
    """
    if not len(positions):
        return positions
    player = solver.player
    y = pick(player.rows.z, solver.y[positions])
    gradient = pick(player.field.expression, positions)
    if multipliers.any():
        gradient -= ca.gradient(ca.dot(ca.DM(multipliers.tolist()), player.rows.expression), y)
    diagonal = ca.diag(ca.jacobian(gradient, y))
    is_flat = np.array(Inspection(diagonal, player.rows.z, z).values) == 0
    if not is_flat.any():
        return positions[is_flat]

    # Uneven, so that the steps do not cancel in a difference of two variables.
    step = np.zeros(len(z))
    step[solver.y] = _STEP_OFF_A_FLAT_POINT * np.random.default_rng(0).uniform(0.5, 1, len(solver.y))
    step *= np.maximum(np.abs(z), 1)
    for nearby in (z + step, z - step):
        is_curved = np.array(Inspection(diagonal, player.rows.z, nearby).values) > 0  # not so outside a domain
        is_flat &= ~is_curved
    return positions[is_flat]

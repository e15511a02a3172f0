"""The curvature of a follower that is certainly there, on which a proof of a unique best response may rest."""

import casadi as ca
import numpy as np

from bilevel_nl._model.algebra.inspection import Inspection
from bilevel_nl._model.algebra.sparse import Indices, Sparse, Vector, indices
from bilevel_nl._model.algebra.symbolic import pick

from .solver import PlayerSolver

# Only a scaled diagonal entry below this is inspected, since that is slow. Even the root of a rounding error is less.
_SUSPECT_CURVATURE = 1e-6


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
    """Those of these positions in y at which the Lagrangian's second derivative is zero in the decimal data."""
    if not len(positions):
        return positions
    player = solver.player
    y = pick(player.rows.z, solver.y[positions])
    gradient = pick(player.field.expression, positions)
    if multipliers.any():
        gradient -= ca.gradient(ca.dot(ca.DM(multipliers.tolist()), player.rows.expression), y)
    diagonal = ca.diag(ca.jacobian(gradient, y))
    return positions[np.array(Inspection(diagonal, player.rows.z, z).values) == 0]

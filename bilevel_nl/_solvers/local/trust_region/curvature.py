"""A convex second-order term for the leader's model, which neither trust-region paper has.

The Lagrangian's Hessian is seldom convex in all variables, but near a solution it is on the present branch, and that
is what Newton's rate needs. So it is made convex on the branch's tangent space, and apart from that on the rest.
"""

import numpy as np

from bilevel_nl._model.algebra.convexity import is_semidefinite
from bilevel_nl._model.algebra.sparse import Sparse, Vector
from bilevel_nl._model.mpec import Mpec

_MOST_DENSE = 600  # variables; with more, only F's own Hessian is used, and only if it is convex
_ACTIVE = 1e-7


def curvature(mpec: Mpec, w: Vector) -> Sparse | None:
    if len(w) > _MOST_DENSE:
        own = mpec.objective.hessian(w).canonical()
        return own if len(own.value) and is_semidefinite(own) else None
    slopes, values = np.vstack([mpec.rows.jacobian(w).dense(), np.eye(len(w))]), np.r_[mpec.rows(w), w]
    lower, upper = np.r_[mpec.row_lower, mpec.lower], np.r_[mpec.row_upper, mpec.upper]
    if not np.isfinite(np.r_[slopes.ravel(), mpec.objective.gradient(w)]).all():
        return None
    active, multipliers = np.minimum(values - lower, upper - values) <= _ACTIVE, np.zeros(len(values))
    active |= lower == upper
    multipliers[active] = np.linalg.lstsq(slopes[active].T, mpec.objective.gradient(w))[0]
    hessian = (mpec.objective.hessian(w) + mpec.rows.hessian(w, -multipliers[: len(mpec.rows)])).dense()
    if not (np.isfinite(hessian).all() and hessian.any()):
        return None

    normals = slopes[active]
    _, sizes, directions = np.linalg.svd(normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300))
    rank = int(np.count_nonzero(sizes > 1e-9))
    convex = _convex_part(hessian, np.eye(len(w)))
    if np.abs(convex - hessian).max() > 1e-12 * np.abs(hessian).max():
        convex = _convex_part(hessian, directions[rank:]) + _convex_part(hessian, directions[:rank])
    convex = np.where(np.abs(convex) > 1e-14 * np.abs(hessian).max(), (convex + convex.T) / 2, 0)
    return Sparse.from_dense(convex) if convex.any() else None


def _convex_part(hessian: Vector, basis: Vector) -> Vector:
    """On the space that the rows of `basis` span."""
    values, vectors = np.linalg.eigh(basis @ hessian @ basis.T)
    return (basis.T @ vectors * np.maximum(values, 0)) @ vectors.T @ basis

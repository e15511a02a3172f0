"""A convex second-order term for the leader's model, which neither trust-region paper has.

The Lagrangian's Hessian is seldom convex in all variables, but near a solution it is on the present branch, and that
is what Newton's rate needs. So it is made convex on the branch's tangent space, and apart from that on the rest.
"""

import numpy as np

from bilevel_nl._model.algebra.definiteness import is_semidefinite
from bilevel_nl._model.algebra.sparse import Sparse, Vector
from bilevel_nl._model.mpec import Mpec

_MOST_CONVEXIFIED_VARIABLES = 600  # the work is dense and cubic; with more, only F's Hessian is used, if it is convex
_CURVATURE_ACTIVE = 1e-7  # a row or bound this near its limit is active: well above the error of a response
_CURVATURE_RANK = 1e-9  # a smaller singular value of the unit normals means that they are dependent
_LEAST_NORMAL_LENGTH = 1e-300  # so that a row with no slope is not divided by zero

# Relative to the Hessian's largest entry.
_ALREADY_CONVEX = 1e-12  # a change by convexifying that the rounding of the eigenvectors explains
_CURVATURE_FILL = 1e-14  # a smaller entry is rounding, and would only make the model dense


def curvature(mpec: Mpec, w: Vector) -> Sparse | None:
    """A positive semidefinite Hessian for the model at w. None if it is zero or cannot be computed."""
    if len(w) > _MOST_CONVEXIFIED_VARIABLES:
        of_objective = mpec.objective.hessian(w).canonical()
        is_usable = len(of_objective.value) > 0 and is_semidefinite(of_objective)
        return of_objective if is_usable else None

    # The rows, and after them the bounds.
    normals = np.vstack([mpec.rows.jacobian(w).dense(), np.eye(len(w))])
    values = np.r_[mpec.rows(w), w]
    lower = np.r_[mpec.row_lower, mpec.lower]
    upper = np.r_[mpec.row_upper, mpec.upper]
    gradient = mpec.objective.gradient(w)
    if not (np.isfinite(normals).all() and np.isfinite(gradient).all()):
        return None
    slacks = np.minimum(values - lower, upper - values)
    is_active = (slacks <= _CURVATURE_ACTIVE) | (lower == upper)

    # The Lagrangian's Hessian, with least-squares multipliers.
    multipliers = np.zeros(len(values))
    multipliers[is_active], *_ = np.linalg.lstsq(normals[is_active].T, gradient)
    row_multipliers = multipliers[: len(mpec.rows)]
    hessian = (mpec.objective.hessian(w) + mpec.rows.hessian(w, -row_multipliers)).dense()
    if not (np.isfinite(hessian).all() and hessian.any()):
        return None

    convex = _convexified(hessian, normals[is_active])
    return Sparse.from_dense(convex) if convex.any() else None


def _convexified(hessian: Vector, active_normals: Vector) -> Vector:
    tangent_basis, normal_basis = _tangent_and_normal_bases(active_normals)
    size = np.abs(hessian).max()
    convex = _convex_part(hessian, np.eye(len(hessian)))
    if np.abs(convex - hessian).max() > _ALREADY_CONVEX * size:
        convex = _convex_part(hessian, tangent_basis) + _convex_part(hessian, normal_basis)
    symmetric = (convex + convex.T) / 2
    return np.where(np.abs(convex) > _CURVATURE_FILL * size, symmetric, 0)


def _tangent_and_normal_bases(normals: Vector) -> tuple[Vector, Vector]:
    """Orthonormal rows that span the null space of the normals, and others that span the normals."""
    lengths = np.linalg.norm(normals, axis=1, keepdims=True)
    _, singular_values, directions = np.linalg.svd(normals / np.maximum(lengths, _LEAST_NORMAL_LENGTH))
    rank = int(np.count_nonzero(singular_values > _CURVATURE_RANK))
    return directions[rank:], directions[:rank]


def _convex_part(hessian: Vector, basis: Vector) -> Vector:
    """The Hessian on the space that the rows of `basis` span, with its negative eigenvalues raised to zero."""
    eigenvalues, eigenvectors = np.linalg.eigh(basis @ hessian @ basis.T)
    return (basis.T @ eigenvectors * np.maximum(eigenvalues, 0)) @ eigenvectors.T @ basis

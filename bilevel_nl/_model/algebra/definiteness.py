"""Whether a sparse symmetric matrix is positive semidefinite, whatever the units of its variables."""

from collections.abc import Iterable

import numpy as np

from bilevel_nl._core.tolerances import EPSILON, ROUNDING

from .sparse import Sparse

_DEFINITE_EIGENVALUE = 1e-8  # the least, with a unit diagonal, that counts as positive: half the digits of a double
_DENSE_EIGENVALUE_ROWS = 1000  # they take cubic time, so a larger matrix is worth importing SciPy to factorise
_MOST_WEIGHT_SPREAD = 1e6  # the rounding of the largest weight then leaves the smallest half of its digits


def are_of_like_size(weights: Iterable[float]) -> bool:
    """Of a quadratic that is multiplied out. If not, its rounding may hide a remainder, as in (y - 1e7)^2 - 1."""
    sizes = [abs(weight) for weight in weights if weight]
    return max(sizes, default=0) <= _MOST_WEIGHT_SPREAD * min(sizes, default=0)


def is_semidefinite(matrix: Sparse, strictly: bool = False) -> bool:
    """Whether a symmetric matrix A is positive semidefinite to rounding, or positive definite if `strictly`.

    With D the diagonal of A, the test is that no eigenvalue of D^(-1/2) A D^(-1/2) is below a margin. That matrix has
    eigenvalues of the same signs as A's, and does not depend on the units. Unless `strictly`, empty rows are left out.
    """
    matrix = matrix.canonical()
    if not np.isfinite(matrix.value).all():
        return False
    diagonal = matrix.where(matrix.row == matrix.column) @ np.ones(matrix.shape[0])
    used = np.arange(len(diagonal)) if strictly else np.unique(matrix.row)
    if np.any(diagonal[used] <= 0):  # in a semidefinite matrix, a row with a zero on the diagonal is empty
        return False
    rounding_of_zero = max(ROUNDING, EPSILON * len(used))
    margin = _DEFINITE_EIGENVALUE if strictly else -rounding_of_zero

    # By Gershgorin's theorem on D^(-1) A, which has the same eigenvalues, none is below every 2 - sum_j |a_ij| / a_ii.
    row_sums = np.bincount(matrix.row, np.abs(matrix.value), len(diagonal))
    if np.all(row_sums <= (2 - margin) * diagonal):
        return True

    inverse_root = 1 / np.sqrt(diagonal[used])
    balanced = matrix.take_rows(used).take_columns(used).scale_rows(inverse_root).T.scale_rows(inverse_root)
    if len(used) <= _DENSE_EIGENVALUE_ROWS:
        return bool(np.linalg.eigvalsh(balanced.dense())[0] >= margin)
    return _has_positive_pivots(balanced + Sparse.identity(len(used)).scale_rows(np.full(len(used), -margin)))


def _has_positive_pivots(matrix: Sparse) -> bool:
    """If rows and columns are exchanged alike, the pivots have the signs of the eigenvalues (Sylvester's law)."""
    from scipy.sparse.linalg import splu

    try:
        factors = splu(matrix.to_scipy(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:  # it is singular
        return False
    return bool(np.array_equal(factors.perm_r, factors.perm_c) and np.all(factors.U.diagonal() > 0))

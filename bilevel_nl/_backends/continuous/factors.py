"""The factors of a square matrix, for Newton's method and the reduced model. They charge their work to the clock."""

from __future__ import annotations

from typing import Any

import numpy as np

from bilevel_nl._core.clock import Clock
from bilevel_nl._model.algebra.sparse import Sparse, Vector

_MOST_INVERTED_ORDER = 150  # up to this order, a dense inverse takes less time than importing SciPy

# A shift of the diagonal lets rows that repeat each other be factorised.
_DIAGONAL_SHIFT = 1e-12  # relative to each row's norm: well above rounding, and too small to slow Newton's method
_LEAST_SHIFTED_NORM = 1e-3  # so that a row of zeros is shifted too

# Where the diagonal leads, as in a discretised equation, a symmetric ordering halves the fill.
_LEADING_DIAGONAL = 0.1  # it leads if each of its entries is this share of the largest in its column
_DIAGONAL_PIVOT_THRESHOLD = 0.01  # a tenth of that, so that elimination seldom leaves the diagonal and its ordering

# Work, in about seconds.
_BACKSOLVE_WORK = 1e-5  # for each right-hand side: the overhead of the call
_BACKSOLVE_WORK_PER_ENTRY = 2e-9  # and for each entry of sparse factors
_FACTORISATION_WORK = 3e-4  # the overhead of building the matrix
_BACKSOLVES_PER_FACTORISATION = 40  # the elimination itself is charged as this many solves


class Factors:
    """Raises LinAlgError if the matrix is singular or not finite."""

    def __init__(self, matrix: Sparse, clock: Clock) -> None:
        order = matrix.shape[0]
        shifts = _DIAGONAL_SHIFT * np.maximum(matrix.row_norms(), _LEAST_SHIFTED_NORM)
        matrix = matrix + Sparse.identity(order).scale_rows(shifts)
        if not np.isfinite(matrix.value).all():
            raise np.linalg.LinAlgError

        self._clock = clock
        self._inverse = None
        self._lu = None
        if order <= _MOST_INVERTED_ORDER:
            self._inverse = np.linalg.inv(matrix.dense())
            self._work_of_a_solve = _BACKSOLVE_WORK
        else:
            self._lu = _sparse_lu(matrix)
            self._work_of_a_solve = _BACKSOLVE_WORK + _BACKSOLVE_WORK_PER_ENTRY * self._lu.nnz
        clock.work += _FACTORISATION_WORK + _BACKSOLVES_PER_FACTORISATION * self._work_of_a_solve
        clock.check()

    def solve(self, right: Vector, transposed: bool = False) -> Vector:
        """`right` is a vector, or a matrix with a right-hand side in each column."""
        right_hand_sides = right.size // max(len(right), 1)
        self._clock.work += self._work_of_a_solve * right_hand_sides
        if self._lu is not None:
            return self._lu.solve(right, "T" if transposed else "N")
        assert self._inverse is not None
        inverse = self._inverse.T if transposed else self._inverse
        return inverse @ right


def _sparse_lu(matrix: Sparse) -> Any:
    from scipy.sparse.linalg import splu

    columns = matrix.where(matrix.value != 0).to_scipy()
    largest_in_column = abs(columns).max(axis=0).toarray().ravel()
    diagonal_leads = np.all(np.abs(columns.diagonal()) >= _LEADING_DIAGONAL * largest_in_column)
    try:
        if diagonal_leads:
            symmetric = {"SymmetricMode": True}
            return splu(columns, "MMD_AT_PLUS_A", diag_pivot_thresh=_DIAGONAL_PIVOT_THRESHOLD, options=symmetric)
        return splu(columns)
    except RuntimeError:
        raise np.linalg.LinAlgError from None

"""Dependent linear equalities, made to agree again after a shift of the origin.

They agreed to the rounding of their large terms. Once those are gone, the same misfit would look like infeasibility.
"""

import numpy as np

from bilevel_nl._io.expansion import expand
from bilevel_nl._io.problem import Problem
from bilevel_nl._model.algebra.sparse import LEAST_NORM, Sparse, Vector

_EQUALITY_ENTRIES = 1e6  # the most in the matrix or its left singular vectors, which are dense

# A few hundred roundings, which is what a singular value decomposition may leave of a zero.
_ZERO_SINGULAR_VALUE = 1e-13  # relative to the largest; also a weight of zero in a singular vector, of length one
_EQUALITIES_AGREE = 1e-13  # relative to its terms: the misfit of a combination of right sides that needs no repair

_LEAST_ERROR_SHARE = 1e-4  # of the largest error: what even an exact row may move by, so that no weight is zero
_MOST_ERRORS_MOVED = 2  # a row that must move by more than this many times its error truly disagrees


def reconcile_equalities(problem: Problem, errors: Vector) -> None:
    """Move the right sides b of the linear equalities A v = b, in place, by about their rounding errors at most.

    With W the rows that span the left null space of A, there is a solution only if W b = 0. The change d is the least
    in the norm of d / errors for which W (b + d) = 0. Nothing is changed if it is too large to be rounding.
    """
    if not errors.any():
        return
    rows, matrix, constants = _linear_equalities(problem)
    if len(rows) < 2 or len(rows) * max(matrix.shape) > _EQUALITY_ENTRIES:
        return
    right_sides = np.array(problem.row_lower)[rows] - constants
    dependences = _left_null_space(matrix.dense())
    misfits = dependences @ right_sides
    if np.all(np.abs(misfits) <= _EQUALITIES_AGREE * (np.abs(dependences) @ np.abs(right_sides))):
        return

    allowed = np.maximum(errors[rows], _LEAST_ERROR_SHARE * errors.max())
    in_errors, *_ = np.linalg.lstsq(dependences * allowed, misfits, rcond=None)
    changes = -allowed * in_errors
    if np.all(np.abs(changes) <= _MOST_ERRORS_MOVED * allowed):
        for row, change in zip(rows, changes.tolist()):
            problem.row_lower[row] += change
            problem.row_upper[row] = problem.row_lower[row]


def _linear_equalities(problem: Problem) -> tuple[list[int], Sparse, list[float]]:
    """Their indices in the file, their coefficients, and the constants in their bodies."""
    rows: list[int] = []
    entries: list[tuple[int, int, float]] = []
    constants: list[float] = []
    for row, (body, low, high) in enumerate(zip(problem.rows, problem.row_lower, problem.row_upper)):
        if low != high or row in problem.complements:
            continue
        expansion = expand(problem.graph, body.node)
        if expansion.terms or expansion.products:
            continue
        terms = (*zip(body.columns, body.coefficients), *expansion.linear.items())
        entries += [(len(rows), column, weight) for column, weight in terms]
        rows.append(row)
        constants.append(expansion.constant)
    return rows, Sparse.from_entries((len(rows), len(problem.lower)), entries), constants


def _left_null_space(matrix: Vector) -> Vector:
    """Each row of the result weighs the matrix's rows so that they add up to zero."""
    height, width = matrix.shape
    row_norms = np.maximum(np.abs(matrix).max(axis=1), LEAST_NORM)
    balanced = matrix / row_norms[:, None]
    balanced = balanced / np.maximum(np.abs(balanced).max(axis=0), LEAST_NORM)
    left_vectors, singular_values, _ = np.linalg.svd(balanced, full_matrices=height > width)
    rank = np.count_nonzero(singular_values > _ZERO_SINGULAR_VALUE * singular_values[0])
    weights = left_vectors[:, rank:].T
    return np.where(np.abs(weights) > _ZERO_SINGULAR_VALUE, weights, 0) / row_norms

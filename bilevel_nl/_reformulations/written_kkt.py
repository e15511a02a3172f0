"""A bilinear objective made linear by the pairs of KKT conditions that the user wrote out.

A firm's revenue, price times dispatch, equals a linear function wherever a market's KKT conditions hold (Ruiz and
Conejo, IEEE Trans. Power Syst. 24, 2009). We need not know which rows are the market's.

The product p_k(w) of each pair's sides is zero at a feasible point. So for any multiples a, F equals

    G(w) = F(w) + sum_k a_k p_k(w)

there. Every feasible point also meets the equalities, and so is w0 + N u for some u. Least squares looks for an a with
N' (the Hessian of G) N = 0. If there is one, G is affine on that space, and at every feasible point

    F(w) = G(w0) + (the gradient of G at w0)'(w - w0).

The result is exact, to the tolerance with which the curvature cancels. The variables, rows and pairs stay as they are,
so there is no way back to keep.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bilevel_nl._model.algebra.functions import Functions
from bilevel_nl._model.algebra.sparse import Sparse, Vector, largest
from bilevel_nl._model.mpec import Lpec, Mpec

_MOST_ELIMINATION_ENTRIES = 2e7  # the number of variables squared: the elimination is dense, and this is 160 MB
_ELIMINATION_ROUNDING = 1e-11  # relative to the terms of one entry: what the elimination's rounding leaves of it
_ELIMINATION_PIVOT_RATIO = 4  # a pivot may be this much smaller than its row's largest entry, to keep the rows sparse

# The least squares. These only decide whether multiples are found, since the caller tests them.
_MULTIPLES_REGULARISATION = 1e-12  # beside a unit diagonal: the products may be dependent, and the matrix singular
_MULTIPLES_REFINEMENTS = 4  # solves on the residual, which take out the error of that regularisation
_NEGLIGIBLE_MULTIPLE = 1e-9  # of the largest: a smaller one is rounding, and would leave a term that nothing cancels


def without_products(mpec: Mpec) -> Lpec | None:
    """The same problem with a linear objective, if its rows are linear and F is bilinear and of this kind."""
    size = len(mpec.lower)
    if not len(mpec.pairs) or size * size > _MOST_ELIMINATION_ENTRIES:
        return None
    if mpec.rows.curved.any() or mpec.objective.rest.nnz():
        return None
    hessian = mpec.objective.hessian(np.zeros(size)).canonical()
    has_squares = np.any(hessian.row == hessian.column)
    if has_squares:
        return None

    w0, null_space = _solutions(*_equalities(mpec))
    multiples = _cancelling_multiples(mpec, hessian, null_space)
    if multiples is None:
        return None

    products = mpec.pairs.products(mpec.rows.z)
    slopes = products.jacobian(w0)
    cost = mpec.objective.gradient(w0) + slopes.T @ multiples
    terms = abs(mpec.objective.jacobian(w0)).T @ np.ones(1) + abs(slopes).T @ np.abs(multiples)
    cost[np.abs(cost) <= _ELIMINATION_ROUNDING * terms] = 0
    offset = mpec.objective.value(w0) + float(multiples @ products(w0) - cost @ w0)
    linear = Functions.quadratic_form(mpec.rows.z, offset, cost, Sparse.of((size, size)))
    program = replace(mpec, objective=linear).as_lpec
    return None if program is None else replace(program, cost_terms=terms)


def _equalities(mpec: Mpec) -> tuple[Vector, Vector]:
    """The dense matrix and the right sides of the fixed variables and the equality rows."""
    fixed = np.flatnonzero(mpec.lower == mpec.upper)
    rows = np.flatnonzero(mpec.row_lower == mpec.row_upper)
    matrix = Sparse.stack([Sparse.identity(len(mpec.lower)).take_rows(fixed), mpec.rows.linear.take_rows(rows)])
    right_sides = np.r_[mpec.lower[fixed], (mpec.row_lower - mpec.rows.constant)[rows]]
    return matrix.dense(), right_sides


def _solutions(matrix: Vector, right_sides: Vector) -> tuple[Vector, Vector]:
    """w0 and N, by Gauss and Jordan. A row that vanishes is skipped: it is implied, or no point is feasible."""
    _, size = matrix.shape
    table = np.c_[matrix, right_sides]
    column_counts = np.count_nonzero(matrix, axis=0)
    sparsest_first = np.argsort(np.count_nonzero(matrix, axis=1), kind="stable")
    pivot_rows = []
    pivot_columns = []
    for row in sparsest_first.tolist():
        sizes = np.abs(table[row, :size])
        if not sizes.any():
            continue
        is_large_enough = sizes >= sizes.max() / _ELIMINATION_PIVOT_RATIO
        column = int(np.where(is_large_enough, column_counts, np.inf).argmin())
        _eliminate(table, row, column)
        pivot_rows.append(row)
        pivot_columns.append(column)

    free = np.delete(np.arange(size), pivot_columns)
    w0 = np.zeros(size)
    w0[pivot_columns] = table[pivot_rows, size]
    null_space = np.zeros((size, len(free)))
    null_space[pivot_columns] = -table[np.ix_(pivot_rows, free)]
    null_space[free, np.arange(len(free))] = 1
    return w0, null_space


def _eliminate(table: Vector, row: int, column: int) -> None:
    """Pivot in place. An entry that cancels to rounding becomes zero, so that it is never a pivot."""
    table[row] /= table[row, column]
    other_rows = np.flatnonzero(table[:, column])
    other_rows = other_rows[other_rows != row]
    columns = np.flatnonzero(table[row])
    block = np.ix_(other_rows, columns)
    change = np.outer(table[other_rows, column], table[row, columns])
    after = table[block] - change
    table[block] = np.where(np.abs(after) > _ELIMINATION_ROUNDING * np.abs(change), after, 0)


def _cancelling_multiples(mpec: Mpec, hessian: Sparse, null_space: Vector) -> Vector | None:
    """An a for which each entry of N' (the Hessian of G) N is zero, to the rounding of its own terms; or None.

    In u, the Hessian of p_k is first_k second_k' + second_k first_k', where those are the gradients of its sides.
    """
    first_columns, second_columns = mpec.pairs.column.T
    sign = mpec.pairs.sign.prod(axis=1)  # of both sides together
    first = sign[:, None] * null_space[first_columns]
    second = null_space[second_columns]
    left = null_space[hessian.row]
    right = hessian.value[:, None] * null_space[hessian.column]
    curvature = left.T @ right  # N' (the Hessian of F) N

    multiples = _least_squares_multiples(first, second, curvature)
    weighted_second = multiples[:, None] * second
    added = first.T @ weighted_second
    added_terms = np.abs(first).T @ np.abs(weighted_second)
    terms = added_terms + added_terms.T + np.abs(left).T @ np.abs(right)
    cancels = np.all(np.abs(curvature + added + added.T) <= _ELIMINATION_ROUNDING * terms)
    return multiples if cancels else None


def _least_squares_multiples(first: Vector, second: Vector, curvature: Vector) -> Vector:
    """The a that gives R = curvature + sum_k a_k (first_k second_k' + second_k first_k') the least Frobenius norm.

    The normal equations are first_k' R second_k = 0 for each k, and `gram` is their matrix.
    """
    across = first @ second.T
    gram = (first @ first.T) * (second @ second.T) + across * across.T
    diagonal = np.diag(gram)
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    inverse = np.linalg.inv(scale[:, None] * gram * scale + _MULTIPLES_REGULARISATION * np.eye(len(gram)))
    multiples = np.zeros(len(gram))
    for _ in range(_MULTIPLES_REFINEMENTS):
        added = first.T @ (multiples[:, None] * second)
        R = curvature + added + added.T
        residuals = ((first @ R) * second).sum(axis=1)
        multiples -= scale * (inverse @ (scale * residuals))
    return np.where(np.abs(multiples) > _NEGLIGIBLE_MULTIPLE * largest(multiples), multiples, 0)

"""A bilinear objective made linear by the pairs of KKT conditions that the user wrote out.

A firm's revenue, price times dispatch, equals a linear function wherever a market's KKT conditions hold (Ruiz and
Conejo, IEEE Trans. Power Syst. 24, 2009). We need not know which rows are the market's. Each pair's product is
zero, so any multiple of it may be added to F; least squares finds the multiples that leave F without curvature on
the space of the equalities, if there are any. The variables stay as they are, so there is no way back to keep.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bilevel_nl._model.algebra.functions import Functions
from bilevel_nl._model.algebra.sparse import Sparse, Vector, largest
from bilevel_nl._model.mpec import Lpec, Mpec

_MOST_ENTRIES = 2e7  # the elimination is dense
_CANCELLED = 1e-11  # relative to the terms of one entry: what the elimination's rounding leaves of it


def without_products(mpec: Mpec) -> Lpec | None:
    size, origin = len(mpec.lower), np.zeros(len(mpec.lower))
    equalities = np.flatnonzero(mpec.row_lower == mpec.row_upper)
    if not len(mpec.pairs) or mpec.rows.curved.any() or mpec.objective.rest.nnz() or size * size > _MOST_ENTRIES:
        return None
    hessian = mpec.objective.hessian(origin).canonical()
    if np.any(hessian.row == hessian.column):
        return None
    fixed = np.flatnonzero(mpec.lower == mpec.upper)
    matrix = Sparse.stack([Sparse.identity(size).take_rows(fixed), mpec.rows.linear.take_rows(equalities)])
    point, basis = _solutions(
        matrix.dense(), np.r_[mpec.lower[fixed], (mpec.row_lower - mpec.rows.constant)[equalities]]
    )

    products, sign = mpec.pairs.products(mpec.rows.z), mpec.pairs.sign.prod(axis=1)
    first, second = sign[:, None] * basis[mpec.pairs.column[:, 0]], basis[mpec.pairs.column[:, 1]]
    curvature = basis[hessian.row].T @ (hessian.value[:, None] * basis[hessian.column])
    multiples = _multiples(first, second, curvature)
    added = first.T @ (multiples[:, None] * second)
    terms = np.abs(first).T @ np.abs(multiples[:, None] * second)
    terms = terms + terms.T + np.abs(basis[hessian.row]).T @ np.abs(hessian.value[:, None] * basis[hessian.column])
    if not np.all(np.abs(curvature + added + added.T) <= _CANCELLED * terms):
        return None

    slopes = products.jacobian(point)
    cost = mpec.objective.gradient(point) + slopes.T @ multiples
    terms = abs(mpec.objective.jacobian(point)).T @ np.ones(1) + abs(slopes).T @ np.abs(multiples)
    cost[np.abs(cost) <= _CANCELLED * terms] = 0
    offset = mpec.objective.value(point) + float(multiples @ products(point) - cost @ point)
    linear = Functions.quadratic_form(mpec.rows.z, offset, cost, Sparse.of((size, size)))
    lpec = replace(mpec, objective=linear).as_lpec
    return None if lpec is None else replace(lpec, cost_terms=terms)


def _solutions(matrix: Vector, right: Vector) -> tuple[Vector, Vector]:
    """One solution of the equations, and a basis of their null space, by Gauss and Jordan with sparse pivots."""
    table, size = np.c_[matrix, right], matrix.shape[1]
    counts, rows, pivots = np.count_nonzero(matrix, axis=0), [], []
    for row in np.argsort(np.count_nonzero(matrix, axis=1), kind="stable").tolist():
        if not (sizes := np.abs(table[row, :size])).any():
            continue
        pivot = int(np.where(sizes >= sizes.max() / 4, counts, np.inf).argmin())
        table[row] /= table[row, pivot]
        others, used = np.flatnonzero(table[:, pivot]), np.flatnonzero(table[row])
        place = np.ix_(others[others != row], used)
        change = np.outer(table[others[others != row], pivot], table[row, used])
        after = table[place] - change
        table[place] = np.where(np.abs(after) > _CANCELLED * np.abs(change), after, 0)
        rows.append(row)
        pivots.append(pivot)
    free = np.delete(np.arange(size), pivots)
    point, basis = np.zeros(size), np.zeros((size, len(free)))
    point[pivots], basis[pivots], basis[free, np.arange(len(free))] = table[rows, size], -table[np.ix_(rows, free)], 1
    return point, basis


def _multiples(first: Vector, second: Vector, curvature: Vector) -> Vector:
    """The a that makes curvature + sum of a_k (first_k second_k' + second_k first_k') least."""
    across = first @ second.T
    gram = (first @ first.T) * (second @ second.T) + across * across.T
    scale = 1 / np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))
    inverse = np.linalg.inv(scale[:, None] * gram * scale + 1e-12 * np.eye(len(gram)))
    multiples = np.zeros(len(gram))
    for _ in range(4):
        added = first.T @ (multiples[:, None] * second)
        multiples -= scale * (inverse @ (scale * ((first @ (curvature + added + added.T)) * second).sum(axis=1)))
    return np.where(np.abs(multiples) > 1e-9 * largest(multiples), multiples, 0)

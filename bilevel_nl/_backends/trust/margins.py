"""Rows moved so that no point of a MILP misses one by a hair.

HiGHS takes such a point for feasible in one step and infeasible in the next, and may then drop better points with it:
about one time in 500, on knapsacks that are 1e-11 to 1e-7 short of a sum. Each change here keeps every point.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bilevel_nl._model.algebra.lattice import common_step, whole_steps
from bilevel_nl._model.algebra.sparse import Vector, accumulate
from bilevel_nl._model.mpec import Lpec

_CLEAR = 3e-7  # of a row's largest coefficient: a margin that the library sees


def _counts(problem: Lpec) -> tuple[Vector, Vector]:
    """The numbers of integer and of continuous variables in each row."""
    matrix = problem.matrix
    whole = np.isin(matrix.column, problem.integers).astype(np.float64)
    return accumulate(matrix.row, whole, matrix.shape[0]), accumulate(matrix.row, 1 - whole, matrix.shape[0])


def with_clear_rows_of_integers(problem: Lpec) -> Lpec:
    """Each limit is rounded to a value that its row can take. If those lie too close together, it is loosened."""
    integers, continuous = _counts(problem)
    by_row, norms = problem.matrix.T.canonical(), problem.matrix.row_norms()
    starts, lower, upper = by_row.column_starts(), problem.row_lower.copy(), problem.row_upper.copy()
    rows = np.flatnonzero((integers > 1) & (continuous == 0))
    steps = np.array([common_step(by_row.value[starts[row] : starts[row + 1]]) for row in rows.tolist()])
    coarse = steps > 2 * _CLEAR * norms[rows]
    rounded, steps, loosened = rows[coarse], steps[coarse], rows[~coarse]
    for limits, outwards in ((lower, -1), (upper, 1)):
        terms = np.abs(limits[rounded]) + norms[rounded]
        limits[rounded] = outwards * steps * whole_steps(outwards * limits[rounded], steps, terms)
        limits[loosened] += outwards * _CLEAR * norms[loosened]
    return replace(problem, row_lower=lower, row_upper=upper)


def with_loosened_mixed_rows(problem: Lpec) -> Lpec | None:
    """For a second opinion, since this does lower the optimum a little. None if no row has several integers."""
    integers, continuous = _counts(problem)
    slack = np.where((integers > 1) & (continuous > 0), _CLEAR * problem.matrix.row_norms(), 0)
    if not slack.any():
        return None
    return replace(problem, row_lower=problem.row_lower - slack, row_upper=problem.row_upper + slack)

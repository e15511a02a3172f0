"""The limits of a MILP's rows, moved so that no integer point misses one by about the tolerance.

HiGHS takes such a point for feasible in one step and infeasible in the next, and may then drop better points with it:
about one time in 500, on knapsacks that are 1e-11 to 1e-7 short of a sum. Each change here keeps every feasible point,
so a lower bound on the changed problem holds for the original.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bilevel_nl._model.algebra.lattice import common_step, whole_steps
from bilevel_nl._model.algebra.sparse import Vector, accumulate
from bilevel_nl._model.mpec import Lpec

_CLEAR_MARGIN = (
    3e-7  # of a row's largest coefficient: above the misses that mislead HiGHS, below the final check's 1e-6
)


def _variables_per_row(problem: Lpec) -> tuple[Vector, Vector]:
    """The numbers of integer and of continuous variables in each row."""
    matrix = problem.matrix
    row_count, _ = matrix.shape
    is_integer = np.isin(matrix.column, problem.integers).astype(np.float64)
    return accumulate(matrix.row, is_integer, row_count), accumulate(matrix.row, 1 - is_integer, row_count)


def with_clear_rows_of_integers(problem: Lpec) -> Lpec:
    """The problem with new limits on each row that has several integers and nothing else.

    If the coefficients a are whole multiples of a step s, so is a'w. Then a'w <= b is the same as
    a'w <= s floor(b / s), which a point either meets or misses by at least s. A lower limit is treated alike.
    Where there is no such step, or it is too small to see, the limits are loosened: a relaxation, in which a point that
    was on a limit or nearly so is clearly inside.
    """
    integers, continuous = _variables_per_row(problem)
    rows = np.flatnonzero((integers > 1) & (continuous == 0))
    norms = problem.matrix.row_norms()
    by_row = problem.matrix.T.canonical()
    starts = by_row.column_starts()
    steps = np.array([common_step(by_row.value[starts[row] : starts[row + 1]]) for row in rows.tolist()])

    has_clear_step = steps > 2 * _CLEAR_MARGIN * norms[rows]
    rounded = rows[has_clear_step]
    loosened = rows[~has_clear_step]
    steps = steps[has_clear_step]
    lower, upper = problem.row_lower.copy(), problem.row_upper.copy()
    for limits, outwards in ((lower, -1), (upper, 1)):
        terms = np.abs(limits[rounded]) + norms[rounded]  # the floor allows for rounding in proportion to these
        limits[rounded] = outwards * steps * whole_steps(outwards * limits[rounded], steps, terms)
        limits[loosened] += outwards * _CLEAR_MARGIN * norms[loosened]
    return replace(problem, row_lower=lower, row_upper=upper)


def with_loosened_mixed_rows(problem: Lpec) -> Lpec | None:
    """A relaxation that loosens each row with several integers and a continuous variable. None if there is no such row.

    The continuous variables use the room, so this does lower the optimum a little. It serves only as a second opinion.
    """
    integers, continuous = _variables_per_row(problem)
    is_mixed = (integers > 1) & (continuous > 0)
    slack = np.where(is_mixed, _CLEAR_MARGIN * problem.matrix.row_norms(), 0)
    if not slack.any():
        return None
    return replace(problem, row_lower=problem.row_lower - slack, row_upper=problem.row_upper + slack)

"""Rows that are nearly parallel, on variables that can move far.

Two rows that a library takes for parallel may meet a billion steps away. Their difference is in effect a coefficient,
and must lie within the same spread as any other. The search for such rows is a heuristic.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bilevel_nl._model.algebra.sparse import Mask, Sparse, Vector
from bilevel_nl._model.mpec import Lpec

from .thresholds import EQUAL_BUT_FOR_ROUNDING, TRUSTED_SPREAD, WIDE_RANGE

_ROW_PROJECTIONS = 3  # two different rows may be near in one random projection by chance, but hardly in all
_MANY_ROW_TERMS = 30  # among more, some two are near each other by chance


def wide_columns(program: Lpec) -> Mask:
    """The variables that can move so far that a margin below the tolerance may add up to much."""
    if np.all(program.upper - program.lower <= WIDE_RANGE):
        return np.zeros(len(program.cost), dtype=bool)
    lower, upper = program.implied_bounds()
    return upper - lower > WIDE_RANGE


def has_narrow_angle(matrix: Sparse, wide: Mask) -> bool:
    """Whether two rows with a wide variable, or two coefficients of one such row, are nearly but not quite equal."""
    rows = np.unique(matrix.row[wide[matrix.column]])
    by_row = matrix.take_rows(rows).T.canonical()  # its columns are the rows
    between_rows = _differences_between_rows(by_row, len(wide))
    within_rows, allowance = _differences_within_rows(by_row)
    return _any_is_narrow(between_rows, 1.0) or _any_is_narrow(within_rows, allowance)


def _any_is_narrow(differences: Vector, allowance: Vector | float) -> bool:
    is_real = differences > EQUAL_BUT_FOR_ROUNDING
    is_too_small = differences * allowance * TRUSTED_SPREAD < 1
    return bool(np.any(is_real & is_too_small))


def _differences_between_rows(by_row: Sparse, variable_count: int) -> Vector:
    """The relative differences in direction between neighbours, when the rows are sorted by a random projection.

    Rows with nearly the same direction are then neighbours, so that not all pairs need be compared.
    """
    first_coefficient = by_row.value[by_row.column_starts()[by_row.column]]  # of each entry's row
    directions = replace(by_row, value=by_row.value / first_coefficient).T
    random_weights = np.random.default_rng(0).uniform(1, 2, (_ROW_PROJECTIONS, variable_count))
    projections = np.array([directions @ weights for weights in random_weights])
    projections = projections[:, np.argsort(projections[0])]
    differences = np.abs(np.diff(projections)) / np.maximum(np.abs(projections[:, 1:]), 1)
    return differences.max(axis=0)


def _differences_within_rows(by_row: Sparse) -> tuple[Vector, Vector]:
    """The relative difference between each coefficient and the next larger in its row, and an allowance for chance.

    The least difference among n random numbers falls as 1 / n^2, so the allowance of a long row grows as n^2.
    """
    order = np.lexsort((np.abs(by_row.value), by_row.column))
    sizes = np.abs(by_row.value[order])
    row = by_row.column[order]
    in_same_row = np.diff(row) == 0
    differences = np.where(in_same_row, np.diff(sizes) / sizes[1:], 1)
    lengths = np.diff(by_row.column_starts())
    allowance = np.maximum(lengths[row[1:]] / _MANY_ROW_TERMS, 1) ** 2
    return differences, allowance

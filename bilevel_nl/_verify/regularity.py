"""Whether derivatives and one vector of multipliers tell all there is to know near a point."""

import numpy as np

from bilevel_nl._core.tolerances import FEASIBILITY
from bilevel_nl._model.algebra.functions import Functions
from bilevel_nl._model.algebra.sparse import Sparse, Vector, largest
from bilevel_nl._model.bilevel import Bilevel
from bilevel_nl._model.mpec import Mpec

_KINK_DISTANCE = 1e-6  # about the error of a local solver's point, so a kink this near may be at the solution
_KINK_CHANGE = 1e-3  # of the largest slope: far more than a smooth function changes over that distance
_RANK_TOLERANCE = 1e-6  # a singular value of the scaled gradients that the point's own error could explain
_MOST_RANK_ENTRIES = 250_000  # the test of rank is dense


def is_near_a_kink(mpec: Mpec, w: Vector) -> bool:
    """At a kink or a jump the derivatives do not describe every direction."""
    return any(_changes_abruptly(functions, w) for functions in (mpec.objective, mpec.rows) if not functions.smooth)


def _changes_abruptly(functions: Functions, w: Vector) -> bool:
    # Uneven lengths and signs, so that the step runs along no kink such as that of |u - v|.
    lengths = np.random.default_rng(0).uniform(0.5, 1, len(w))
    signs = np.resize([1, -1, -1], len(w))
    step = _KINK_DISTANCE * lengths * signs
    values = functions(w)
    slopes = functions.jacobian(w).value
    for near in (w + step, w - step):
        changes = np.r_[functions.jacobian(near).value - slopes, functions(near) - values]
        if largest(changes) > _KINK_CHANGE * max(1, largest(slopes)):
            return True
    return False


def has_unique_multipliers(bilevel: Bilevel, w: Vector) -> bool:
    """Whether the gradients of each follower's active rows and bounds are independent (LICQ).

    That is so if the active rows are independent in the variables that are on no bound.
    """
    z = w[: bilevel.n]
    is_inside = np.minimum(z - bilevel.lower, bilevel.upper - z) > FEASIBILITY
    for player in bilevel.players:
        values = player.rows(z)
        rows = player.row_indices
        slack = np.minimum(values - bilevel.row_lower[rows], bilevel.row_upper[rows] - values)
        active = np.flatnonzero(slack <= FEASIBILITY)
        if not len(active):
            continue
        free = player.variables[is_inside[player.variables]]
        if not has_full_row_rank(player.rows.jacobian(z).take_rows(active).take_columns(free)):
            return False
    return True


def has_full_row_rank(matrix: Sparse) -> bool:
    """False also where a block of the matrix is too large to test. Its singular values are those of its blocks."""
    m, n = matrix.shape
    if not np.isfinite(matrix.value).all() or m > n or len(np.unique(matrix.row)) < m:
        return False
    block_of_entry = matrix.blocks()[matrix.column]
    order = np.argsort(block_of_entry, kind="stable")
    for entries in np.split(order, np.flatnonzero(np.diff(block_of_entry[order])) + 1):
        rows, row = np.unique(matrix.row[entries], return_inverse=True)
        columns, column = np.unique(matrix.column[entries], return_inverse=True)
        if len(rows) * len(columns) > _MOST_RANK_ENTRIES:
            return False
        block = Sparse.of((len(rows), len(columns)), row, column, matrix.value[entries])
        if np.linalg.matrix_rank(block.dense(), _RANK_TOLERANCE) < len(rows):
            return False
    return True

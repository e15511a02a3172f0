"""Whether a convex follower with norms has only one best response."""

import numpy as np

from bilevel_nl._core.tolerances import NEAR_TIE
from bilevel_nl._model.algebra.sparse import LEAST_NORM, Mask, Vector

from .tangent import Tangents

_MOST_UNIQUENESS_ENTRIES = 4_000_000  # the test of rank is dense
_UNIQUENESS_RANK_TOLERANCE = 1e-6  # a singular value, of rows of length one, that is too near to a tie


def is_unique(tangents: Tangents) -> bool:
    """At an exact response. False means not known.

    Another best response meets the KKT conditions with the same multipliers and directions, so every inequality behind
    `Tangents.bound` is tight there. With s the step to it, and U the slopes of a norm's argument:

        s_j = 0 for each bound that has a multiplier, and J_i s = 0 for each row that has one;
        d'u = |u| for each norm with a pull, so that U s = 0 if |d| < 1, and U s is a multiple of d if |d| = 1;
        H s = 0, if the objective's other terms are quadratic with the Hessian H.

    There is no other if only s = 0 meets these. To take a small multiplier for zero only leaves out equations.
    """
    solver, norms = tangents.solver, tangents.norms
    count = len(solver.y)
    if count * (2 * count + len(norms.rows) + len(norms.norm_of)) > _MOST_UNIQUENESS_ENTRIES:
        return False
    least_effect = NEAR_TIE * np.maximum(tangents.reduced_cost_terms, solver.objective_unit)

    def with_an_effect(slopes: Vector, multipliers: Vector) -> Mask:
        return np.count_nonzero(np.abs(slopes * multipliers[:, None]) > least_effect, axis=1) > 0

    row_slopes = tangents.row_slopes.dense()
    is_equality = np.equal(*solver.row_bounds) & ~norms.rows.curved
    is_held = (np.abs(tangents.reduced_costs) > least_effect) | np.equal(*solver.y_bounds)
    equations = [
        row_slopes[is_equality | with_an_effect(row_slopes, tangents.point.multipliers)],
        np.eye(count)[is_held],
    ]
    equations = [_with_unit_rows(block) for block in equations]

    entry_slopes = tangents.entry_slopes.dense()
    is_pulled = with_an_effect(entry_slopes, tangents.pulls[norms.norm_of])
    for k in np.unique(norms.norm_of[is_pulled]):
        slopes = entry_slopes[norms.norm_of == k]
        direction = tangents.point.directions[norms.norm_of == k]
        is_inside = direction @ direction < 1 - NEAR_TIE
        across = slopes if is_inside else slopes - np.outer(direction, direction @ slopes)
        equations.append(across / np.abs(slopes).max())

    if not norms.objective.gradient_functions(solver.y).curved.any():
        hessian = norms.objective.hessian(tangents.point.z).take_rows(solver.y).take_columns(solver.y)
        equations.append(_with_unit_rows(hessian.canonical().dense()))
    matrix = np.vstack(equations)
    return len(matrix) >= count and np.linalg.matrix_rank(matrix, _UNIQUENESS_RANK_TOLERANCE) == count


def _with_unit_rows(matrix: Vector) -> Vector:
    return matrix / np.maximum(np.linalg.norm(matrix, axis=1, keepdims=True), LEAST_NORM)

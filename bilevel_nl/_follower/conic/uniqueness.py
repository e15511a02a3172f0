"""Whether a convex follower with norms has only one best response, or perhaps none."""

import numpy as np

from bilevel_nl._core.tolerances import LAST_DIGITS, NEAR_TIE
from bilevel_nl._model.algebra.sparse import LEAST_NORM, Mask, Vector, largest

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
    if not _is_small(tangents):
        return False
    matrix = _tie_equations(tangents, NEAR_TIE)
    count = len(tangents.solver.y)
    return len(matrix) >= count and np.linalg.matrix_rank(matrix, _UNIQUENESS_RANK_TOLERANCE) == count


def is_on_an_asymptote(tangents: Tangents) -> bool:
    """Whether the point lies far out on a ray without end, along which the follower nearly ties but does not.

    So it is with sqrt(y^2 + 1) - y, where no response is best. Far out, the point is itself the direction of that ray.
    False proves nothing.
    """
    solver, norms = tangents.solver, tangents.norms
    program = tangents.program()
    lower, upper = program.implied_bounds()
    hessian = tangents.hessian.canonical()
    is_endless = np.isinf(lower) | np.isinf(upper)
    if norms.are_all_that_is_curved:  # a variable that is alone in its square cannot go far
        is_endless &= np.bincount(hessian.row, minlength=len(lower)) != 1
    is_pulled = (tangents.pulls != 0) & (tangents.point.radii > 0)
    slopes = tangents.entry_slopes.scale_rows(is_pulled[norms.norm_of].astype(float))
    if not (abs(slopes) @ is_endless.astype(float)).any() or not _is_small(tangents):
        return False

    matrix = _tie_equations(tangents, LAST_DIGITS)[:, is_endless]
    _, singular_values, vectors = np.linalg.svd(matrix, full_matrices=False)
    across = vectors[singular_values > _UNIQUENESS_RANK_TOLERANCE]
    far = tangents.point.z[solver.y][is_endless]
    ray = np.zeros(len(lower))
    ray[is_endless] = far - across.T @ (across @ far)
    noise = _UNIQUENESS_RANK_TOLERANCE * largest(ray)
    if largest(ray) <= _UNIQUENESS_RANK_TOLERANCE * largest(far) or largest(slopes @ ray) <= noise:
        return False
    rates = np.r_[ray, _with_unit_rows(tangents.row_slopes.dense()) @ ray]
    ends = np.where(rates > 0, np.r_[upper, program.row_upper], np.r_[lower, program.row_lower])
    has_an_end = np.any(np.isfinite(ends) & (np.abs(rates) > noise))
    return not has_an_end and largest(matrix @ ray[is_endless]) > LAST_DIGITS * largest(ray)


def _is_small(tangents: Tangents) -> bool:
    count, norms = len(tangents.solver.y), tangents.norms
    return count * (2 * count + len(norms.rows) + len(norms.norm_of)) <= _MOST_UNIQUENESS_ENTRIES


def _tie_equations(tangents: Tangents, tie: float) -> Vector:
    """Those of `is_unique`. A multiplier counts if its effect is more than `tie` times the terms of a reduced cost."""
    solver, norms = tangents.solver, tangents.norms
    count = len(solver.y)
    least_effect = tie * np.maximum(tangents.reduced_cost_terms, solver.objective_unit)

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
    return np.vstack(equations)


def _with_unit_rows(matrix: Vector) -> Vector:
    return matrix / np.maximum(np.linalg.norm(matrix, axis=1, keepdims=True), LEAST_NORM)

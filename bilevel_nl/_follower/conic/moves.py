"""Whether a follower with norms would move from a point, judged in each independent part, as in residuals.py."""

import numpy as np

from bilevel_nl._core.tolerances import FEASIBILITY, LAST_DIGITS, POINT_ACCURACY, ROUNDING
from bilevel_nl._model.algebra.sparse import Mask, Sparse, Vector, accumulate

from .point import ConicPoint
from .tangent import Tangents


def is_near_a_response(tangents: Tangents) -> bool:
    """Whether each KKT condition holds to the accuracy of a point, in its own terms, so that `would_move_to` applies.

    Ipopt's barrier fails this where it outweighs a small cost.
    """
    solver, norms = tangents.solver, tangents.norms
    z, multipliers, _, directions = tangents.point
    y = solver.y
    sizes = solver.bilevel.sizes(z)[y]
    rounding = LAST_DIGITS * (abs(tangents.curvature) @ solver.bilevel.sizes(z))
    is_stationary = np.abs(tangents.reduced_costs) <= POINT_ACCURACY * tangents.slope_terms + rounding
    is_held = np.abs(z[y] - np.where(tangents.reduced_costs > 0, *solver.y_bounds)) <= FEASIBILITY * sizes
    polar_misses = norms.lengths(tangents.entries) - norms.by_norm @ (directions * tangents.entries)
    is_aligned = polar_misses <= FEASIBILITY * norms.lengths(abs(tangents.entry_slopes) @ sizes)
    is_complementary = (multipliers == 0) | ~_is_slack(tangents, z)
    return bool(
        (is_stationary | is_held).all() and (is_aligned | (tangents.pulls == 0)).all() and is_complementary.all()
    )


def _is_slack(response: Tangents, z: Vector) -> Mask:
    """For each row, whether z is away from the limit that the response's multiplier selects."""
    solver = response.solver
    sizes = solver.bilevel.sizes(z)[solver.y]
    slack = np.abs(solver.player.rows(z) - np.where(response.point.multipliers > 0, *solver.row_bounds))
    return slack > FEASIBILITY * (abs(response.row_slopes) @ sizes + response.norms.rows.term_sizes(z))


def would_move_to(response: Tangents, z: Vector) -> int | None:
    """A variable that it would move on its way to this exact response, or None if z is as good.

    If z is a best response too, it is stationary with the response's multipliers, and rows that are slack at z have
    none. The follower moves if, in some part, the slope along the move is more than an error in z could explain.
    """
    solver, norms = response.solver, response.norms
    y = solver.y
    sizes = solver.bilevel.sizes(z)
    move = (response.point.z - z)[y]
    move[np.abs(move) <= FEASIBILITY * sizes[y]] = 0
    if not move.any():
        return None

    # An argument's direction is as uncertain as its error over its length. Where that is all, the response's stands.
    entries = norms.arguments(z)
    lengths = norms.lengths(entries)
    errors = norms.lengths(abs(norms.arguments.jacobian(z)) @ (POINT_ACCURACY * sizes))
    is_apex = lengths <= errors
    directions = np.where(is_apex[norms.norm_of], response.point.directions, norms.directions(entries))
    direction_errors = np.where(is_apex, 0, errors / np.where(is_apex, 1, lengths))

    multipliers = np.where(_is_slack(response, z), 0, response.point.multipliers)
    here = Tangents(solver, ConicPoint(z, multipliers, lengths, directions))
    allowed = POINT_ACCURACY * (here.slope_terms + response.slope_terms)
    allowed += ROUNDING * (here.reduced_cost_terms + response.reduced_cost_terms)
    allowed += abs(here.entry_slopes).T @ (np.abs(here.pulls) * direction_errors)[norms.norm_of]

    slopes = here.entry_slopes
    by_norm = Sparse((len(norms), len(y)), norms.norm_of[slopes.row], slopes.column, slopes.value)
    part_of = Sparse.stack([here.row_slopes, by_norm, here.hessian + Sparse.identity(len(y))]).blocks()[: len(y)]
    gains = accumulate(part_of, -here.reduced_costs * move - allowed * np.abs(move), len(y))
    # An error e in z changes the slope by move'H e. That is nothing along a valley, however steep its sides are.
    curvature = here.curvature.scale_rows(move)
    by_part = Sparse((len(y), curvature.shape[1]), part_of[curvature.row], curvature.column, curvature.value)
    part_gains = gains > abs(by_part.canonical()) @ (2 * POINT_ACCURACY * sizes[: curvature.shape[1]])
    distance = np.where(part_gains[part_of], np.abs(move) / sizes[y], 0)
    return int(y[distance.argmax()]) if distance.any() else None

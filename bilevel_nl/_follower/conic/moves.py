"""Whether a follower with norms would move from a point, judged in each independent part, as in residuals.py."""

import numpy as np

from bilevel_nl._core.tolerances import FEASIBILITY, POINT_ACCURACY
from bilevel_nl._model.algebra.sparse import Sparse, Vector, accumulate

from .point import ConicPoint
from .tangent import Tangents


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

    multipliers = response.point.multipliers
    slack = np.abs(solver.player.rows(z) - np.where(multipliers > 0, *solver.row_bounds))
    is_slack = slack > FEASIBILITY * (abs(response.row_slopes) @ sizes[y] + norms.rows.term_sizes(z))
    here = Tangents(solver, ConicPoint(z, np.where(is_slack, 0, multipliers), lengths, directions))
    allowed = POINT_ACCURACY * (here.reduced_cost_terms + response.reduced_cost_terms)
    allowed += abs(here.entry_slopes).T @ (np.abs(here.pulls) * direction_errors)[norms.norm_of]

    slopes = here.entry_slopes
    by_norm = Sparse((len(norms), len(y)), norms.norm_of[slopes.row], slopes.column, slopes.value)
    part_of = Sparse.stack([here.row_slopes, by_norm, here.hessian + Sparse.identity(len(y))]).blocks()[: len(y)]
    part_gains = accumulate(part_of, -here.reduced_costs * move - allowed * np.abs(move), len(y)) > 0
    distance = np.where(part_gains[part_of], np.abs(move) / sizes[y], 0)
    return int(y[distance.argmax()]) if distance.any() else None

"""Slopes that are zero only because they have underflowed, as that of exp(-y) has at y = 800."""

from __future__ import annotations

import numpy as np

from bilevel_nl._follower.solver import PlayerSolver
from bilevel_nl._model.algebra.sparse import Vector

SLOPE_UNDERFLOW = 1e-280  # a smaller slope counts as underflowed; this leaves room above 1e-308 for a small factor

_MOST_UNDERFLOWS_TESTED = 20  # variables, since each costs a bisection
_UNDERFLOW_BISECTIONS = 80  # they narrow a range of 1e20 to 1e-4, over which exp(-y) hardly changes
_FADED_SLOPE_RATIO = 10  # a slope that fades comes within this factor of SLOPE_UNDERFLOW; one that jumps to 0 does not
# Of max(1, |y|). The slope of a power such as (y - 3)^8 also gets that small, but only within rounding of its minimum.
_LEAST_UNDERFLOW_DISTANCE = 1e-6


def underflowed_descent(solver: PlayerSolver, z: Vector) -> Vector:
    """For each variable, the sign of the way down if its slope has underflowed and its bounds allow; else zero."""
    field = solver.player.field
    has_no_slope = field.curved & (field.term_sizes(z) < SLOPE_UNDERFLOW)
    downhill = np.zeros(len(solver.y))
    for position in np.flatnonzero(has_no_slope)[:_MOST_UNDERFLOWS_TESTED].tolist():
        downhill[position] = _way_down(solver, z, position)
    lower, upper = solver.y_bounds
    y = z[solver.y]
    has_room = np.where(downhill > 0, y < upper, y > lower)
    return np.where(has_room, downhill, 0)


def _way_down(solver: PlayerSolver, z: Vector, position: int) -> float:
    """By bisection between the origin and z, for the last value of this variable at which it still has a slope."""
    column = solver.y[position]
    lower, upper = solver.bounds

    def slope_at(value: float) -> float:
        point = z.copy()
        point[column] = value
        return solver.player.field(point)[position]

    sloping = np.clip(0, lower[column], upper[column])
    level = z[column]
    for _ in range(_UNDERFLOW_BISECTIONS):
        middle = (sloping + level) / 2
        if abs(slope_at(middle)) >= SLOPE_UNDERFLOW:
            sloping = middle
        else:
            level = middle

    last_slope = slope_at(sloping)
    has_faded = SLOPE_UNDERFLOW <= abs(last_slope) < _FADED_SLOPE_RATIO * SLOPE_UNDERFLOW
    is_well_before_z = abs(z[column] - sloping) > _LEAST_UNDERFLOW_DISTANCE * max(1, abs(sloping))
    return -np.sign(last_slope) if has_faded and is_well_before_z else 0.0

"""The face of a polyhedron that a vector of multipliers picks out."""

import numpy as np

from .sparse import Vector


def face_limits(lower: Vector, upper: Vector, multipliers: Vector) -> tuple[Vector, Vector]:
    """The limits, with each that has a multiplier made an equality. A positive one belongs to the lower limit.

    By complementary slackness, the solutions of an LP are the feasible points within the limits that any one
    optimal vector of multipliers gives.
    """
    return np.where(multipliers < 0, upper, lower), np.where(multipliers > 0, lower, upper)

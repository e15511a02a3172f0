"""The edges of a follower's set, where its objective may fall without limit: log y at zero, and -log y far out.

The fall may begin at 1e-60 or at 1e60, where no descent and no sample would go.
"""

from __future__ import annotations

import numpy as np

from .._model.functions import Functions
from .._model.sparse import ROUNDING, Mask, Vector

_APPROACH = np.array([1e-4, 1e-8, 1e-12])  # of the way from the pole to a feasible point
FAR_OUT = np.array([1e20, 1e40, 1e60])  # the first is infinite to us, and the last still has a fifth power
_MOST_TRIED = 20
_STEEP = 10  # each step must fall this much more than the last, where the value at the pole does not give its sign


def near_a_pole(objective: Functions, inside: Vector, candidates: Vector) -> Vector | None:
    """Each row of `candidates` is feasible, and so is `inside`."""
    values = objective.at_many(candidates)[:, 0]
    for k in np.flatnonzero(~np.isfinite(values))[:_MOST_TRIED]:
        points = candidates[k] + _APPROACH[:, None] * (inside - candidates[k])
        far, near, nearest = objective.at_many(points)[:, 0]
        if not np.isfinite([far, near, nearest]).all():  # an overflow, or a region where it is undefined
            continue
        if values[k] == -np.inf and nearest <= near + ROUNDING * abs(near):
            return points[-1]
        if nearest - near < _STEEP * min(near - far, -1):
            return points[-1]
    return None


def falls_for_ever(values: Vector) -> Mask:
    """Each row has the values at the distances `FAR_OUT` in one direction. A fall as slow as a logarithm's counts."""
    first, second = np.diff(values, axis=1).T
    steady = (first < -ROUNDING * np.abs(values[:, 0])) & (second <= 0.9 * first)
    return np.isfinite(values).all(axis=1) & steady

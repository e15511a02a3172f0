"""A point of a follower's set at which its objective falls without limit, as log y does at zero.

The fall may begin at 1e-60, where no descent and no sample would go.
"""

from __future__ import annotations

import numpy as np

from .._model.functions import Functions
from .._model.sparse import ROUNDING, Vector

_APPROACH = np.array([1e-4, 1e-8, 1e-12])  # of the way from the pole to a feasible point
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

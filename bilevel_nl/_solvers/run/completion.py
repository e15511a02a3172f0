"""The leader's best values of the continuous variables that no follower sees, such as its own slacks."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bilevel_nl._backends.continuous.smooth import SmoothProgram
from bilevel_nl._core.clock import Clock
from bilevel_nl._follower.followers import Response
from bilevel_nl._model.algebra.sparse import Indices, Vector
from bilevel_nl._model.bilevel import Bilevel

_MOST_PUSHED = 5  # variables; each takes a bisection, and an epigraph seldom has more
_FURTHEST_PUSH = 1e9  # a variable that goes half as far is taken to be stopped by no row
_PUSH_BISECTIONS = 70  # they narrow that range to 1e-12


def completed(bilevel: Bilevel, response: Response, clock: Clock) -> Response:
    """It stays a best response, since no function of a follower has those variables."""
    free = _unseen_variables(bilevel)
    if not len(free):
        return response
    rows = np.unique(bilevel.rows.pattern.take_columns(free).row)
    program = SmoothProgram(bilevel.objective, bilevel.rows.take(rows), clock, free)
    row_bounds = bilevel.row_lower[rows], bilevel.row_upper[rows]
    best = program.solve(response.z, (bilevel.lower, bilevel.upper), row_bounds)
    z = best.point if best.solved else response.z
    for column in free[:_MOST_PUSHED].tolist():
        z = _pushed(bilevel, z, column)
    return replace(response, z=z.copy())


def _unseen_variables(bilevel: Bilevel) -> Indices:
    seen = [part.pattern.column for player in bilevel.players for part in (player.field, player.rows)]
    return np.setdiff1d(bilevel.x, np.concatenate([bilevel.integers, bilevel.prices.column, *seen]))


def _pushed(bilevel: Bilevel, z: Vector, j: int) -> Vector:
    """Variable j moved downhill until a row stops it. Bisection needs no scale, where Ipopt stalls on exp(90)."""
    downhill = -np.sign(bilevel.objective.gradient(z)[j])
    inside = z[j]
    outside = np.clip(z[j] + downhill * _FURTHEST_PUSH, bilevel.lower[j], bilevel.upper[j])
    trial = z.copy()
    for _ in range(_PUSH_BISECTIONS):
        trial[j] = (inside + outside) / 2
        if bilevel.violation(trial) == 0:
            inside = trial[j]
        else:
            outside = trial[j]
    trial[j] = inside
    is_better = bilevel.objective.value(trial) < bilevel.objective.value(z)
    is_stopped = abs(inside - z[j]) < _FURTHEST_PUSH / 2
    return trial if is_better and is_stopped else z

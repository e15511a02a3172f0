"""The two ends of a step away from a tie. The x at which one response stays optimal form a branch of the KKT form."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bilevel_nl._backends.checked.program import solve_exactly
from bilevel_nl._core.tolerances import LAST_DIGITS
from bilevel_nl._model.algebra.sparse import Sparse, Vector
from bilevel_nl._model.mpec import Lpec
from bilevel_nl._solvers.run.levels import Levels

_ENOUGH_MULTIPLIER = 1e-3  # no more of each counts, so that one multiplier is not bought with another


def untied(levels: Levels, w: Vector) -> Vector | None:
    """A point of w's branch at which as many multipliers as possible are positive, so that the fewest responses tie.

    It is the LP:  maximise sum t  subject to the branch, and  t <= multiplier,  0 <= t <= enough  for each active side.
    """
    mpec = levels.kkt.mpec
    if mpec.rows.curved.any():
        return None
    active = mpec.pairs.take(levels.branch_keeping_response(w)[:, 0])
    size = len(w)
    count = len(active)
    each = np.arange(count)
    shape = count, size + count
    multipliers = Sparse.of(shape, each, active.column[:, 1], active.sign[:, 1])
    margins = multipliers + Sparse.of(shape, each, size + each, -1.0)
    rows = replace(mpec.rows.linear, shape=(len(mpec.rows), size + count))

    # z stays within its own size of w, so that the step back towards the tie is short.
    n = levels.bilevel.n
    z = w[:n]
    reach = np.maximum(1, np.abs(z))
    lower, upper = _bounds_of_branch(levels, w)
    lower[:n] = np.clip(lower[:n], z - reach, z + reach)
    upper[:n] = np.clip(upper[:n], z - reach, z + reach)

    program = Lpec(
        cost=np.r_[np.zeros(size), -np.ones(count)],
        matrix=Sparse.stack([rows, margins]),
        row_lower=np.r_[mpec.row_lower - mpec.rows.constant, np.zeros(count)],
        row_upper=np.r_[mpec.row_upper - mpec.rows.constant, np.full(count, np.inf)],
        lower=np.r_[lower, np.zeros(count)],
        upper=np.r_[upper, np.full(count, _ENOUGH_MULTIPLIER)],
    )
    outcome = solve_exactly(program, levels.clock, accuracy=LAST_DIGITS)
    return outcome.point[:size] if outcome.solved else None


def optimum_of_branch(levels: Levels, z: Vector) -> Vector | None:
    """The point that is best for the leader among those with the same active set as z. It is usually at a tie."""
    response = levels.followers.at_verified_point(z)
    if response.multipliers is None:
        return None
    w = levels.lift(response)
    lower, upper = _bounds_of_branch(levels, w)
    convex = levels.forms.convex
    if convex is not None:
        outcome = solve_exactly(replace(convex, lower=lower, upper=upper), levels.clock, accuracy=LAST_DIGITS)
    else:
        outcome = levels.conditions.solver().branch(w, (lower, upper))
    return outcome.point if outcome.solved else None


def _bounds_of_branch(levels: Levels, w: Vector) -> tuple[Vector, Vector]:
    mpec = levels.kkt.mpec
    lower, upper = mpec.pairs.hold(levels.branch_keeping_response(w), mpec.lower, mpec.upper)
    lower[mpec.integers] = upper[mpec.integers] = np.round(w[mpec.integers])
    return lower, upper

"""The two ends of a step away from a tie. The x at which one response stays optimal form a branch of the KKT form."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bilevel_nl._backends.checked.program import solve_exactly
from bilevel_nl._core.tolerances import LAST_DIGITS
from bilevel_nl._model.algebra.sparse import Mask, Sparse, Vector
from bilevel_nl._model.mpec import Lpec
from bilevel_nl._solvers.run.levels import Levels

_TIGHT = 1e-9


def _keeping_the_response(levels: Levels, w: Vector) -> Mask:
    """The branch that keeps active all that is active at w."""
    tight = levels.kkt.mpec.pairs.sides(w)[:, 0] <= _TIGHT
    return np.c_[tight, ~tight]


def _bounds(levels: Levels, w: Vector) -> tuple[Vector, Vector]:
    mpec = levels.kkt.mpec
    lower, upper = mpec.pairs.hold(_keeping_the_response(levels, w), mpec.lower, mpec.upper)
    lower[mpec.integers] = upper[mpec.integers] = np.round(w[mpec.integers])
    return lower, upper


def untied(levels: Levels, w: Vector) -> Vector | None:
    """A point of w's branch at which as many multipliers as possible are positive, so that the fewest responses tie."""
    mpec = levels.kkt.mpec
    if mpec.rows.curved.any():
        return None
    pairs, size = mpec.pairs.take(_keeping_the_response(levels, w)[:, 0]), len(w)
    count, reach = len(pairs), np.maximum(1, np.abs(w))
    # Each margin is small beside the box, so that one multiplier is not bought with another.
    margins = Sparse.of((count, size + count), np.arange(count), pairs.column[:, 1], pairs.sign[:, 1])
    margins += Sparse.of(margins.shape, np.arange(count), size + np.arange(count), -1.0)
    lower, upper = _bounds(levels, w)
    lower[: levels.bilevel.n], upper[: levels.bilevel.n] = (
        np.clip(limit, w - reach, w + reach)[: levels.bilevel.n] for limit in (lower, upper)
    )
    program = Lpec(
        np.r_[np.zeros(size), -np.ones(count)],
        Sparse.stack([replace(mpec.rows.linear, shape=(len(mpec.rows), size + count)), margins]),
        np.r_[mpec.row_lower - mpec.rows.constant, np.zeros(count)],
        np.r_[mpec.row_upper - mpec.rows.constant, np.full(count, np.inf)],
        np.r_[lower, np.zeros(count)],
        np.r_[upper, np.full(count, 1e-3)],
    )
    found = solve_exactly(program, levels.clock, accuracy=LAST_DIGITS)
    return found.point[:size] if found.solved else None


def tip_of_branch(levels: Levels, z: Vector) -> Vector | None:
    """The point that is best for the leader among those with the same active set as z."""
    if (response := levels.followers.at_answer(z)).multipliers is None:
        return None
    w = levels.lift(response)
    lower, upper = _bounds(levels, w)
    if (convex := levels.forms.convex) is not None:
        found = solve_exactly(replace(convex, lower=lower, upper=upper), levels.clock, accuracy=LAST_DIGITS)
    else:
        found = levels.conditions.solver().branch(w, (lower, upper))
    return found.point if found.solved else None

"""Branches that promise an incumbent, from penalising the duality gap in the primal and the dual by turns.

This is the method of Kleinert and Schmidt (INFORMS J. Comput. 33, 2021), started at a node's solution.
"""

from __future__ import annotations

import numpy as np

from bilevel_nl._backends.continuous.lp import LinearProgram
from bilevel_nl._backends.outcome import Status
from bilevel_nl._model.algebra.sparse import Mask, Vector, accumulate
from bilevel_nl._model.mpec import Lpec

from .multipliers import MultiplierBlock
from .relaxation import Relaxation

_ZERO = 1e-9
_TURNS_WITH_MULTIPLIERS = 8
_TURNS_BETWEEN_SIDES = 40


def with_multipliers(
    problem: Lpec, dual: MultiplierBlock, primal: Relaxation, w: Vector, room: float
) -> tuple[Mask, Vector, Vector] | None:
    """The sides to hold at zero, a point, and multipliers for it. `room` is how far w's value is below the cutoff."""
    pairs, side = problem.pairs, dual.side
    each, weight = np.arange(len(pairs)), 0.2
    for turn in range(_TURNS_WITH_MULTIPLIERS):
        slack = np.maximum(pairs.sides(w)[each, 1 - side], 0)
        status, multipliers, positive = dual.cheapest(slack, np.zeros(len(pairs), dtype=bool))
        if status is not Status.SOLVED:
            return None
        multiplier = np.where(positive, pairs.sides(multipliers)[each, side], 0)
        if (gap := float(multiplier @ slack)) <= _ZERO or problem.hessian is not None or len(problem.integers):
            break
        if turn == 0 and np.isfinite(room):
            weight *= room / gap
        pull = accumulate(pairs.column[each, 1 - side], multiplier * pairs.sign[each, 1 - side], len(w))
        if (moved := _pulled(problem, primal, weight * pull)) is None:
            return None
        w, weight = moved, 2 * weight
    tight = np.zeros((len(pairs), 2), dtype=bool)
    tight[each, 1 - side] = positive
    return tight, w, multipliers


def sides_are_apart(problem: Lpec) -> bool:
    """Whether it is an LP in which no chain of rows joins a pair's first side to any pair's second, as in pricing."""
    if problem.hessian is not None or len(problem.integers):
        return False
    first, second = problem.matrix.blocks()[problem.pairs.column].T
    return not np.isin(first, second).any()


def between_sides(problem: Lpec, whole: Relaxation, w: Vector, room: float, first: int) -> Mask | None:
    """The sides to hold at zero, where both blocks have a cost. The block of side `first` moves first."""
    pairs, pull = problem.pairs, np.zeros((2, len(w)))
    sides = np.maximum(pairs.sides(w), 0)
    weight = 0.05 * room / float(sides.prod(axis=1).sum())
    for turn in range(_TURNS_BETWEEN_SIDES):
        side = (first + turn) % 2
        pull[side] = accumulate(pairs.column[:, side], weight * sides[:, 1 - side] * pairs.sign[:, side], len(w))
        if (moved := _pulled(problem, whole, pull.sum(axis=0))) is None:
            return None
        sides, weight = np.maximum(pairs.sides(moved), 0), 1.4 * weight
        if sides.min(axis=1).max() <= _ZERO:
            break
    return np.c_[sides[:, 0] <= _ZERO, sides[:, 0] > _ZERO]


def _pulled(problem: Lpec, relaxation: Relaxation, pull: Vector) -> Vector | None:
    assert isinstance(relaxation.program, LinearProgram)
    relaxation.program.set_cost((problem.cost + pull)[relaxation.columns])
    status, w, _ = relaxation.guess(problem.lower, problem.upper)
    return w if status is Status.SOLVED else None

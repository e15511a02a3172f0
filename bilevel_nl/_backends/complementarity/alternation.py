"""Branches that promise an incumbent, from penalising the duality gap in the primal and the dual by turns.

This is the method of Kleinert and Schmidt (INFORMS J. Comput. 33, 2021), started at a node's solution. The duality
gap is the sum of the pairs' products, which is linear in one side of each while the other is held. It is a heuristic.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bilevel_nl._backends.continuous.lp import LinearProgram
from bilevel_nl._backends.outcome import Status
from bilevel_nl._model.algebra.sparse import Mask, Vector, accumulate
from bilevel_nl._model.mpec import Lpec

from .multipliers import MultiplierBlock
from .relaxation import Relaxation

_ALTERNATION_ZERO = 1e-9  # a side or a duality gap this small is zero, to the LP solver's tolerance

# The first weight makes the penalty this share of the distance to the cutoff, and each turn multiplies it. A heavy
# weight closes the gap on the nearest branch, however poor; a light one needs many turns, each with an LP or two.
_DUAL_PENALTY_SHARE = 0.2
_DUAL_PENALTY_GROWTH = 2
_TURNS_WITH_MULTIPLIERS = 8
# The same, where both sides have a cost.
_SIDE_PENALTY_SHARE = 0.05
_SIDE_PENALTY_GROWTH = 1.4  # about a doubling once both have moved
_TURNS_BETWEEN_SIDES = 40


class AlternationEnd(NamedTuple):
    held: Mask  # the sides to hold at zero
    point: Vector
    multipliers: Vector  # they suit any point of that branch


def with_multipliers(
    problem: Lpec, dual: MultiplierBlock, primal: Relaxation, w: Vector, room: float
) -> AlternationEnd | None:
    """Where one side of each pair is a multiplier with no cost. `room` is how far w's value is below the cutoff."""
    pairs = problem.pairs
    slack_column = pairs.column[dual.slack_sides]
    slack_sign = pairs.sign[dual.slack_sides]
    none_barred = np.zeros(len(pairs), dtype=bool)
    weight = _DUAL_PENALTY_SHARE
    for turn in range(_TURNS_WITH_MULTIPLIERS):
        slacks = np.maximum(pairs.sides(w)[dual.slack_sides], 0)
        status, multipliers, is_positive = dual.cheapest(slacks, none_barred)
        if status is not Status.SOLVED:
            return None
        paired_multipliers = np.where(is_positive, pairs.sides(multipliers)[dual.multiplier_sides], 0)
        duality_gap = float(paired_multipliers @ slacks)
        if duality_gap <= _ALTERNATION_ZERO or not _is_linear_and_continuous(problem):
            break

        if turn == 0 and np.isfinite(room):
            weight *= room / duality_gap
        gap_gradient = accumulate(slack_column, paired_multipliers * slack_sign, len(w))
        moved = _minimiser_with_penalty(problem, primal, weight * gap_gradient)
        if moved is None:
            return None
        w = moved
        weight *= _DUAL_PENALTY_GROWTH
    held = np.zeros((len(pairs), 2), dtype=bool)
    held[dual.slack_sides] = is_positive
    return AlternationEnd(held, w, multipliers)


def sides_are_apart(problem: Lpec) -> bool:
    """Whether it is an LP in which no chain of rows joins a pair's first side to any pair's second, as in pricing."""
    if not _is_linear_and_continuous(problem):
        return False
    first_blocks, second_blocks = problem.matrix.blocks()[problem.pairs.column].T
    return not np.isin(first_blocks, second_blocks).any()


def between_sides(problem: Lpec, relaxation: Relaxation, w: Vector, room: float, first_side: int) -> Mask | None:
    """The sides to hold at zero, where the sides are apart and both have a cost. `first_side` moves first."""
    pairs = problem.pairs
    sides = np.maximum(pairs.sides(w), 0)
    duality_gap = float(sides.prod(axis=1).sum())
    weight = _SIDE_PENALTY_SHARE * room / duality_gap
    penalty_on = np.zeros((2, len(w)))  # each side keeps its penalty, and so its place, while the other moves
    for turn in range(_TURNS_BETWEEN_SIDES):
        moving = (first_side + turn) % 2
        slopes = weight * sides[:, 1 - moving] * pairs.sign[:, moving]
        penalty_on[moving] = accumulate(pairs.column[:, moving], slopes, len(w))
        moved = _minimiser_with_penalty(problem, relaxation, penalty_on.sum(axis=0))
        if moved is None:
            return None
        sides = np.maximum(pairs.sides(moved), 0)
        weight *= _SIDE_PENALTY_GROWTH
        if sides.min(axis=1).max() <= _ALTERNATION_ZERO:
            break
    first = sides[:, 0]
    return np.c_[first <= _ALTERNATION_ZERO, first > _ALTERNATION_ZERO]


def _is_linear_and_continuous(problem: Lpec) -> bool:
    return problem.hessian is None and not len(problem.integers)


def _minimiser_with_penalty(problem: Lpec, relaxation: Relaxation, penalty: Vector) -> Vector | None:
    """Within the problem's own bounds. This leaves the relaxation's costs changed."""
    assert isinstance(relaxation.program, LinearProgram)
    relaxation.program.set_cost((problem.cost + penalty)[relaxation.columns])
    status, w, _ = relaxation.solve_unchecked(problem.lower, problem.upper)
    return w if status is Status.SOLVED else None

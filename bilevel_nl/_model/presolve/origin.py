"""A point near the feasible ones, for variables that lie far from zero and vary little, as a date or a map grid does.

Every tolerance is relative to a variable's size. Measured from this origin, that size is how much it can vary.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bilevel_nl._io.expansion import Expansion, expand
from bilevel_nl._io.operators import MULTIPLY, NUMBER, POWER
from bilevel_nl._io.problem import ROW, VAR, Problem
from bilevel_nl._model.algebra.functions import Functions
from bilevel_nl._model.algebra.implied import implied_bounds
from bilevel_nl._model.algebra.sparse import Indices, Mask, Sparse, Vector, indices

_FAR = 1e2  # from zero; nearer than this, a variable loses too few digits to matter
_NARROW = 1e-2  # of its distance from zero: the range of a far variable
_VERY_FAR = 1e4  # for a variable whose range is not known
_VERY_NARROW = 1e-4  # the same, for stated bounds at any distance
_CANCELLED = 1e-4  # of its terms: what is left of a sum whose variables are all in place
_FIXED = 1e-12  # of its distance from zero: a range that is only rounding
_MOST_ENTRIES = 1e6  # the least-squares fit is dense


class _Sums(NamedTuple):
    matrix: Sparse
    levels: Vector  # at which each is zero, or at its limit
    attracts: Mask  # whether it holds the points near that level, as an equality or a square does, and no cap


def far_origin(problem: Problem, functions: Functions, expansions: Sequence[Expansion]) -> Vector:
    """Zero for most variables. `functions` starts with the problem's rows."""
    lower, upper = np.array(problem.lower), np.array(problem.upper)
    linear = np.flatnonzero(~functions.curved[: len(problem.rows)])
    linear = np.setdiff1d(linear, indices([*problem.complements, *problem.suffix(ROW, "pair")]))
    matrix = functions.linear.take_rows(linear)
    row_lower = np.array(problem.row_lower)[linear] - functions.constant[linear]
    row_upper = np.array(problem.row_upper)[linear] - functions.constant[linear]
    movable = lower < upper
    movable[list(problem.suffix(VAR, "multiplier"))] = False  # a dual has no origin to choose

    def implied_by(rows: Mask) -> tuple[Vector, Vector]:
        some = np.flatnonzero(rows)
        return implied_bounds(matrix.take_rows(some), row_lower[some], row_upper[some], lower, upper, margin=0.0)

    low, high = implied_by(np.bincount(matrix.row, minlength=len(linear)) == 1)
    nearest = np.clip(0, low, high)
    far = movable & (low < high) & (high - low <= _VERY_NARROW * np.abs(nearest))
    numbers = np.abs(np.r_[lower, upper, row_lower, row_upper, _constants(problem)])
    if not far.any() and numbers[np.isfinite(numbers)].max(initial=0) < _FAR:
        return np.zeros(len(lower))

    # An equality alone places nothing: it fixes the flow on a network's only way out, whose origin should stay.
    low, high = implied_by(row_lower < row_upper)
    if (far | movable & _is_far(low, high)).any():
        low, high = implied_by(np.ones(len(linear), dtype=bool))
    nearest = np.clip(0, low, high)
    far |= movable & _is_far(low, high)
    on_a_bound = (nearest == lower) | (nearest == upper)
    origin = np.where(far & np.isfinite(nearest), np.where(on_a_bound, nearest, _rounded(nearest, high - low)), 0)

    free = movable & np.isinf(low) & np.isinf(high)
    if free.any():
        equalities = row_lower == row_upper
        rows = [_Sums(matrix, limit, equalities) for limit in (row_lower, row_upper)]
        inner, entangled = _inner_sums(problem, expansions)
        curved = np.setdiff1d(np.arange(len(problem.rows)), linear)
        free[np.r_[entangled, functions.left, functions.right, functions.linear.take_rows(curved).column]] = False
        wide = (origin == 0) & ~free & (np.maximum(-low, high) >= _FAR)
        origin += _fitted([*rows, inner], origin, free, wide)
    origin[problem.integers] = np.round(origin[problem.integers])
    return origin


def _constants(problem: Problem) -> list[float]:
    return [node[1] for node in problem.graph.nodes if node[0] == NUMBER]


def _is_far(low: Vector, high: Vector) -> Mask:
    distance, width = np.abs(np.clip(0, low, high)), high - low
    return np.where(np.isinf(width), distance >= _VERY_FAR, (distance >= _FAR) & (np.abs(width) <= _NARROW * distance))


def _rounded(values: Vector, width: Vector) -> Vector:
    """To few digits, but for which they stay within a small part of the width."""
    known = np.isfinite(width) & (width > _FIXED * np.abs(values))
    within = np.where(known, width / 10, np.minimum(1, _VERY_NARROW * np.abs(values)))
    digits = -np.floor(np.log10(np.where(within > 0, within, 1)))
    return np.array([round(value, int(k)) for value, k in zip(values.tolist(), digits.tolist())])


def _inner_sums(problem: Problem, expansions: Sequence[Expansion]) -> tuple[_Sums, Indices]:
    """The affine arguments of the nonlinear terms, and the variables that are added to other terms inside one."""
    graph, entries, entangled = problem.graph, list[tuple[int, int, float]](), list[int]()
    levels, squared = list[float](), list[bool]()
    waiting = [node for expansion in expansions for node, _ in expansion.terms]
    seen = set(waiting)
    while waiting:
        opcode, *operands = graph.nodes[waiting.pop()]
        is_square = opcode == POWER and graph.nodes[operands[1]] == (NUMBER, 2)
        is_square |= opcode == MULTIPLY and operands[0] == operands[1]
        for inner in (expand(graph, operand) for operand in set(operands)):
            waiting += (fresh := {node for node, _ in inner.terms} - seen)
            seen |= fresh
            if inner.terms or inner.products:
                entangled += [*inner.linear, *(column for product in inner.products for column in product[:2])]
            elif inner.linear:
                entries += [(len(levels), column, weight) for column, weight in inner.linear.items()]
                levels.append(-inner.constant)
                squared.append(is_square)
    matrix = Sparse.of((len(levels), len(problem.lower)), *np.array(entries).reshape(-1, 3).T)
    return _Sums(matrix, np.array(levels), np.array(squared, dtype=bool)), indices(entangled)


def _fitted(parts: list[_Sums], origin: Vector, free: Mask, wide: Mask) -> Vector:
    """A far place for variables that have no bounds, where the sums that attract them vanish.

    Every other sum that a variable is in must all but vanish there too, or else it would lose digits. A sum with
    a `wide` variable, which has no place and a large range, says nothing of where its others are.
    """
    sums = Sparse.stack([part.matrix for part in parts])
    levels = np.concatenate([part.levels for part in parts]) - sums @ origin
    attracts = np.concatenate([part.attracts for part in parts])
    attracts[sums.row[wide[sums.column]]] = False
    places, columns = np.zeros(len(free)), np.flatnonzero(free)
    rows = np.intersect1d(sums.take_columns(columns).row, np.flatnonzero(np.isfinite(levels)))
    if not 0 < np.count_nonzero(attracts[rows]) * len(columns) <= _MOST_ENTRIES:
        return places
    own = sums.take_rows(rows).take_columns(columns).canonical()
    norms = np.maximum(own.row_norms(), 1e-300)
    own, levels, pulling = own.scale_rows(1 / norms), levels[rows] / norms, np.flatnonzero(attracts[rows])
    solution, _, rank, _ = np.linalg.lstsq(own.take_rows(pulling).dense(), levels[pulling], rcond=None)
    if rank < len(np.unique(own.take_rows(pulling).column)):  # x + y = 1e8 places neither
        return places
    fit: Vector = np.where(np.abs(solution) < _VERY_FAR, 0.0, solution)
    while fit.any():
        left = np.abs(own @ fit - levels)[own.row]
        misfits = own.column[(fit[own.column] != 0) & (left > _CANCELLED * np.abs(own.value * fit[own.column]))]
        if not len(misfits):
            break
        fit[misfits] = 0
    places[columns] = np.round(fit)
    return places

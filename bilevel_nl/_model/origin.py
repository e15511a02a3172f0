"""A point near the feasible ones, for variables that lie far from zero and vary little, as a date or a map grid does.

Every tolerance is relative to a variable's size. Measured from this origin, that size is how much it can vary.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._nl.expansion import Expansion, expand
from .._nl.operators import NUMBER
from .._nl.problem import ROW, VAR, Problem
from .functions import Functions
from .implied import implied_bounds
from .sparse import Mask, Sparse, Vector, indices

_FAR = 1e2  # from zero; nearer than this, a variable loses too few digits to matter
_NARROW = 1e-2  # of its distance from zero: the range of a far variable
_VERY_FAR = 1e4  # for a variable whose range is not known
_VERY_NARROW = 1e-4  # the same, for stated bounds at any distance
_CANCELLED = 1e-4  # of its terms: what is left of a sum whose variables are all in place
_FIXED = 1e-12  # of its distance from zero: a range that is only rounding
_MOST_ENTRIES = 1e6  # the least-squares fit is dense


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
        sides = [(matrix, row_lower), (matrix, row_upper), _inner_sums(problem, expansions)]
        sums = Sparse.stack([part for part, _ in sides])
        origin += _fitted(sums, np.concatenate([levels for _, levels in sides]) - sums @ origin, free)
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


def _inner_sums(problem: Problem, expansions: Sequence[Expansion]) -> tuple[Sparse, Vector]:
    """The affine arguments of the nonlinear terms, as (x - 5) in (x - 5)^2, and the value at which each is zero."""
    graph, entries, levels = problem.graph, list[tuple[int, int, float]](), list[float]()
    waiting = [node for expansion in expansions for node, _ in expansion.terms]
    seen: set[int] = set()
    while waiting:
        for operand in set(graph.nodes[waiting.pop()][1:]) - seen:
            seen.add(operand)
            inner = expand(graph, operand)
            waiting += [node for node, _ in inner.terms]
            if inner.linear and not (inner.terms or inner.products):
                entries += [(len(levels), column, weight) for column, weight in inner.linear.items()]
                levels.append(-inner.constant)
    shape = len(levels), len(problem.lower)
    return Sparse.of(shape, *np.array(entries).reshape(-1, 3).T), np.array(levels)


def _fitted(sums: Sparse, levels: Vector, free: Mask) -> Vector:
    """A far place for variables that have no bounds, if every sum that they are in then all but vanishes."""
    origin, columns = np.zeros(len(free)), np.flatnonzero(free)
    rows = np.intersect1d(sums.take_columns(columns).row, np.flatnonzero(np.isfinite(levels)))
    if not 0 < len(rows) * len(columns) <= _MOST_ENTRIES:
        return origin
    own = sums.take_rows(rows).take_columns(columns).canonical()
    norms = np.maximum(own.row_norms(), 1e-300)
    own, levels = own.scale_rows(1 / norms), levels[rows] / norms
    fit = np.linalg.lstsq(own.dense(), levels, rcond=None)[0].astype(float)
    fit[np.abs(fit) < _VERY_FAR] = 0
    left = np.abs(own @ fit - levels)
    misfits = own.column[left[own.row] > _CANCELLED * np.abs(own.value * fit[own.column])]
    fit[misfits] = 0
    origin[columns] = np.round(fit)
    return origin

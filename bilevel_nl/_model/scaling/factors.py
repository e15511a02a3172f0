"""Factors for rows, objectives and penalised variables. All are powers of two, so scaling changes no digit."""

import numpy as np

from bilevel_nl._model.algebra.functions import Functions
from bilevel_nl._model.algebra.sparse import Indices, Mask, Vector, accumulate, largest

# A function whose largest coefficient is in its range stays as written.
ROW_NORMS = (0.25, 128.0)
LEADER_NORMS = (1.0, 128.0)
FOLLOWER_NORMS = (1.0, 16.0)

_POWER = 2.0**7
_FAINT = 2.0**-8
_TINY_LIMIT, _HUGE_LIMIT = 1e-5, 1e12  # of a row, relative to its coefficients
_PENALTY = 2.0**12  # a cost this many times all the others is a penalty
_TAMED = 2.0**3  # and is brought to this many times them


def power_of_two(norm: Vector, least: float, most: float) -> Vector:
    """The factors that bring the norms into a range."""
    norm = np.where((norm > 0) & np.isfinite(norm), norm, least)
    return np.exp2(np.round(np.log2(np.clip(norm, least, most) / norm)))


def variation(functions: Functions, lower: Vector, upper: Vector, moved: Indices | None = None) -> Vector:
    """How much the nonlinear terms of each function change over a step of about one; NaN where that is unknown.

    Far out, an exponential is next to nothing or enormous. It is measured nearer to zero, where halving the
    variables changes it by no more than it would a power.
    """
    found = np.zeros(len(functions))
    if not functions.rest.nnz():
        return found
    terms = Functions.general(functions.z, functions.rest)
    found[terms.curved], before = np.nan, _change(terms, lower, upper, moved, 1.0)
    for halvings in range(1, 12):
        now = _change(terms, lower, upper, moved, 2.0**-halvings)
        steady = np.isnan(found) & (before > now / _POWER) & (now > before / _POWER)
        found[steady], before = before[steady], now
        if not np.isnan(found).any():
            break
    return found


def _change(terms: Functions, lower: Vector, upper: Vector, moved: Indices | None, size: float) -> Vector:
    centre, changes = np.where(upper > 0, size, -size), []
    low = np.clip(np.minimum(centre - size / 2, upper - size), lower, upper)
    for here, there in np.random.default_rng(0).uniform(low, np.minimum(low + size, upper), (5, 2, len(lower))):
        if moved is not None:
            there = np.where(np.isin(np.arange(len(here)), moved), there, here)
        changes.append(np.abs(terms(there) - terms(here)))
    return 2 * np.sort(np.nan_to_num(changes, nan=0, posinf=0), axis=0)[-2]


def polynomial_norms(functions: Functions) -> Vector:
    return np.maximum(functions.linear.row_norms(), functions.quadratic.row_norms())


def beside_extreme_limits(norms: Vector, functions: Functions, lower: Vector, upper: Vector) -> Vector:
    """The norms of the first functions, which are rows. exp(-y) <= 1e-12 is as small as its limit wherever it binds."""
    m = len(norms)
    constant, only_rest = functions.constant[:m], (functions.curved & (polynomial_norms(functions) == 0))[:m]
    limits = np.fmax(*(np.where(np.isfinite(limit), np.abs(limit - constant), np.nan) for limit in (lower, upper)))
    tiny = (limits > _FAINT * np.abs(constant)) & (limits < _TINY_LIMIT * norms)
    return np.where(only_rest & (tiny | (limits > _HUGE_LIMIT * norms)), limits, norms)


def stationarity_factors(rows: Functions, lower: Vector, upper: Vector) -> Vector:
    """A variable that matters little to its follower has a row so small that any solver would take it for met."""
    norms = np.maximum(polynomial_norms(rows), np.abs(rows.constant))
    if np.any(norms < _FAINT):
        norms = np.maximum(norms, variation(rows, lower, upper))
    return np.where(norms < _FAINT, np.minimum(power_of_two(norms, 1.0, np.inf), 2.0**40), 1.0)


def penalty_units(objective: Functions, free: Mask, lower: Vector, upper: Vector) -> Vector:
    """Smaller units for the variables whose costs press them to zero and dwarf every other term of a minimised sum.

    The solvers' tolerances follow the largest cost. In these units the penalty no longer sets them.
    """
    n, weights = objective.n, objective.quadratic
    left, right = objective.left[weights.column], objective.right[weights.column]
    cost = objective.linear.T @ np.ones(1)
    square = accumulate(left, weights.value * (left == right), n)
    pressed = free & (square >= 0) & np.where(cost == 0, square > 0, np.where(cost > 0, lower, upper) == 0)
    pressed &= (lower <= 0) & (upper >= 0)
    pressed[left[left != right]] = pressed[right[left != right]] = False
    pressed[Functions.general(objective.z, objective.rest).pattern.column] = False

    size = np.maximum(np.abs(cost), np.abs(square))
    others = np.r_[size[~pressed], weights.value[left != right], variation(objective, lower, upper)]
    ladder = np.r_[np.sort(size[pressed])[::-1], 0]
    below = np.maximum(ladder[1:], largest(others))
    units = np.ones(n)
    if len(gaps := np.flatnonzero((below > 0) & (ladder[:-1] >= _PENALTY * below))):
        penalised, level = pressed & (size >= ladder[gaps[-1]]), _TAMED * below[gaps[-1]]
        excess = np.maximum(np.abs(cost[penalised]) / level, np.sqrt(square[penalised] / level))
        units[penalised] = np.exp2(-np.round(np.log2(excess)))
    return units

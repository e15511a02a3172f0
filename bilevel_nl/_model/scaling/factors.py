"""Measures of a function's size, and the factors that follow from them. All factors are powers of two."""

from collections import defaultdict

import numpy as np

from bilevel_nl._model.algebra.functions import Functions
from bilevel_nl._model.algebra.sparse import Indices, Sparse, Vector, accumulate

# The variation of nonlinear terms.
_VARIATION_PAIRS = 5  # of points in each box; the second largest change is used, so one near a pole is ignored
_VARIATION_HALVINGS = 11  # of the box at most, which brings the argument of exp(2000 z) down to one
_POLYNOMIAL_GROWTH = 2.0**7  # a term that halving the box changes by less than this behaves as a low power does

# A nonlinear row is sized by its limit, and not by its coefficients, where the two are this far apart.
_TINY_LIMIT = 1e-5  # relative to the coefficients: below this, a tolerance of 1e-6 is over a tenth of the limit
_HUGE_LIMIT = 1e12  # above this, the limit's own rounding is far more than that tolerance
_UNCANCELLED_LIMIT = 2.0**-8  # of the row's constant: a smaller limit - constant is cancellation, and no size

_FAINT_STATIONARITY = 2.0**-8  # a stationarity row with a smaller norm is brought to one; others stay as they are
_MOST_STATIONARITY_FACTOR = 2.0**40  # about 1e12; a row that needs more may be only rounding

_PENALTY_RATIO = 2.0**12  # a cost this many times all the others is a penalty; less may be an ordinary spread of costs
_SCALED_PENALTY_RATIO = 2.0**3  # it is brought to this many times them, so that it is still the largest


def power_of_two(norm: Vector, least: float, most: float) -> Vector:
    """The factors that bring the norms into a range, to the nearest power of two. It is one for a norm of zero."""
    norm = np.where((norm > 0) & np.isfinite(norm), norm, least)
    return np.exp2(np.round(np.log2(np.clip(norm, least, most) / norm)))


def polynomial_norms(functions: Functions) -> Vector:
    """The largest linear or quadratic coefficient of each function."""
    return np.maximum(functions.linear.row_norms(), functions.quadratic.row_norms())


def variation(functions: Functions, lower: Vector, upper: Vector, moved: Indices | None = None) -> Vector:
    """How much the nonlinear terms of each function change over a step of about one; NaN where that is unknown.

    Far out, an exponential is next to nothing or enormous. It is measured nearer to zero, where halving the
    variables changes it by no more than it would a power. The step is in the `moved` variables, or else in all.
    """
    variations = np.zeros(len(functions))
    if not functions.rest.nnz():
        return variations
    terms = Functions.general(functions.z, functions.rest)
    variations[terms.curved] = np.nan
    change = _sampled_change(terms, lower, upper, moved, 1.0)
    for halvings in range(1, _VARIATION_HALVINGS + 1):
        in_half_box = _sampled_change(terms, lower, upper, moved, 2.0**-halvings)
        is_like_a_power = (change > in_half_box / _POLYNOMIAL_GROWTH) & (in_half_box > change / _POLYNOMIAL_GROWTH)
        settled = np.isnan(variations) & is_like_a_power
        variations[settled] = change[settled]
        if not np.isnan(variations).any():
            break
        change = in_half_box
    return variations


def _sampled_change(terms: Functions, lower: Vector, upper: Vector, moved: Indices | None, size: float) -> Vector:
    """An estimate of each function's range over a box whose width and distance from zero are about `size`."""
    centre = np.where(upper > 0, size, -size)
    box_lower = np.clip(np.minimum(centre - size / 2, upper - size), lower, upper)
    box_upper = np.minimum(box_lower + size, upper)
    changes = []
    for start, end in np.random.default_rng(0).uniform(box_lower, box_upper, (_VARIATION_PAIRS, 2, len(lower))):
        if moved is not None:
            end = np.where(np.isin(np.arange(len(start)), moved), end, start)
        changes.append(np.abs(terms(end) - terms(start)))
    second_largest = np.sort(np.nan_to_num(changes, nan=0, posinf=0), axis=0)[-2]
    return 2 * second_largest  # two random points span only a part of the box


def beside_extreme_limits(norms: Vector, functions: Functions, lower: Vector, upper: Vector) -> Vector:
    """The norms of the first functions, which are rows. exp(-y) <= 1e-12 is as small as its limit wherever it binds."""
    m = len(norms)
    constant = functions.constant[:m]
    has_only_nonlinear_terms = (functions.curved & (polynomial_norms(functions) == 0))[:m]
    limits = limit_sizes(lower, upper, constant)
    is_tiny = (limits > _UNCANCELLED_LIMIT * np.abs(constant)) & (limits < _TINY_LIMIT * norms)
    is_huge = limits > _HUGE_LIMIT * norms
    return np.where(has_only_nonlinear_terms & (is_tiny | is_huge), limits, norms)


def limit_sizes(lower: Vector, upper: Vector, constant: Vector) -> Vector:
    """For each row, the larger magnitude of a finite limit less the row's constant; NaN if it has no limit."""
    from_lower = np.where(np.isfinite(lower), np.abs(lower - constant), np.nan)
    from_upper = np.where(np.isfinite(upper), np.abs(upper - constant), np.nan)
    return np.fmax(from_lower, from_upper)


def stationarity_factors(rows: Functions, lower: Vector, upper: Vector) -> Vector:
    """A variable that matters little to its follower has a row so small that any solver would take it for met."""
    norms = np.maximum(polynomial_norms(rows), np.abs(rows.constant))
    if np.any(norms < _FAINT_STATIONARITY):
        norms = np.maximum(norms, variation(rows, lower, upper))
    factors = np.minimum(power_of_two(norms, 1.0, np.inf), _MOST_STATIONARITY_FACTOR)
    return np.where(norms < _FAINT_STATIONARITY, factors, 1.0)


def penalty_units(objectives: Functions, judge: Indices, lower: Vector, upper: Vector) -> Vector:
    """Smaller units for the variables whose costs press them to zero and dwarf every other term of a minimised sum.

    The solvers' tolerances follow the largest cost. In these units the penalty no longer sets them.
    `judge` has, for each variable, the one of the objectives that may penalise it, or -1.
    """
    n = objectives.n
    function_of = objectives.quadratic.row
    left, right, weights = objectives.product_terms
    is_square = left == right
    costs = objectives.linear.canonical()
    squares = Sparse(costs.shape, function_of, left, weights).where(is_square).canonical()
    cost, square = (_by_judge(matrix, judge) for matrix in (costs, squares))

    # A variable is pressed to zero if its only terms are cost * v + square * v^2, and its bounds make those least at 0.
    bound_pushed_to = np.where(cost > 0, lower, upper)
    is_least_at_zero = (square >= 0) & np.where(cost == 0, square > 0, bound_pushed_to == 0)
    pressed = (judge >= 0) & is_least_at_zero & (lower <= 0) & (upper >= 0)
    products = Sparse(costs.shape, np.tile(function_of, 2), np.r_[left, right], np.tile(weights, 2))
    products = products.where(np.tile(~is_square, 2))
    joint_terms = products + Functions.general(objectives.z, objectives.rest).pattern
    pressed[joint_terms.column[judge[joint_terms.column] == joint_terms.row]] = False

    own_terms = costs + squares
    is_pressing = pressed[own_terms.column] & (judge[own_terms.column] == own_terms.row)
    largest_other = (own_terms.where(~is_pressing) + products).row_norms()
    largest_other = np.maximum(largest_other, np.nan_to_num(variation(objectives, lower, upper), nan=np.inf))
    may_have_a_gap = own_terms.where(is_pressing).row_norms() >= _PENALTY_RATIO * largest_other

    size = np.maximum(np.abs(cost), np.abs(square))
    candidates = defaultdict(list)
    for column in np.flatnonzero(pressed & may_have_a_gap[judge]).tolist():
        candidates[judge[column]].append(column)
    units = np.ones(n)
    for function, listed in candidates.items():
        # Go down the sizes of the pressed variables. All above the last wide gap are penalties.
        columns = np.array(listed)
        descending = np.r_[np.sort(size[columns])[::-1], 0]
        next_below = np.maximum(descending[1:], largest_other[function])
        gaps = np.flatnonzero((next_below > 0) & (descending[:-1] >= _PENALTY_RATIO * next_below))
        if len(gaps):
            penalised = columns[size[columns] >= descending[gaps[-1]]]
            target = _SCALED_PENALTY_RATIO * next_below[gaps[-1]]
            excess = np.maximum(np.abs(cost[penalised]) / target, np.sqrt(square[penalised] / target))
            units[penalised] = np.exp2(-np.round(np.log2(excess)))
    return units


def _by_judge(matrix: Sparse, judge: Indices) -> Vector:
    """For each column j, its entry in row judge[j]."""
    own = matrix.where(judge[matrix.column] == matrix.row)
    return accumulate(own.column, own.value, len(judge))

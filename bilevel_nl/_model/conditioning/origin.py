"""A point near the feasible ones, for variables that lie far from zero and vary little, as a date or a map grid does.

Every tolerance is relative to a variable's size. Measured from this origin, that size is how much it can vary.
The choice is a heuristic: any origin gives an equivalent problem, so long as an integer's is whole.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bilevel_nl._io.expansion import expand
from bilevel_nl._io.operators import MULTIPLY, NUMBER, POWER
from bilevel_nl._io.problem import ROW, VAR, Graph, Problem
from bilevel_nl._model.algebra.implied import implied_bounds
from bilevel_nl._model.algebra.sparse import LEAST_NORM, Indices, Mask, Sparse, Vector, indices
from bilevel_nl._model.evaluators import Evaluators

from .rewriting import Rewriting

# Which variables are far. Looser values would rewrite ordinary models, and add rounding to their constants.
_FAR_FROM_ZERO = 1e2  # nearer to zero than this, a variable loses too few digits to matter
_FAR_RANGE = 1e-2  # relative to its distance from zero: the widest range of a far variable
_FAR_WITHOUT_RANGE = 1e4  # the distance that makes a variable far if its range is not known
_NARROW_AT_ANY_DISTANCE = 1e-4  # relative to its distance: a stated range that makes a variable far, however near

# The origin is rounded to few digits, so that the constants that it enters stay short decimals.
_ORIGIN_STEPS_IN_RANGE = 10  # the last digit kept is worth at most one such step of the variable's range
_ORIGIN_STEP_WITHOUT_RANGE = 1e-4  # or, with no range, at most this much of its value, and at most one
_RANGE_OF_ROUNDING = 1e-12  # relative to its value: a range this narrow is only rounding, and counts as none

# The fit for variables that have no bounds.
_FIT_RESIDUAL = 1e-4  # relative to a variable's term: what may be left of a sum whose variables are all in place
_FIT_ENTRIES = 1e6  # the most in its matrix, which is dense


def move_origin(evaluators: Evaluators) -> Rewriting | None:
    """The step of conditioning."""
    from .shift import shifted

    origin = _far_origin(evaluators)
    if not origin.any():
        return None
    return Rewriting(shifted(evaluators.problem, origin), offset=origin)


class _PlacingRows:
    """The rows that say where variables lie, as lower <= matrix v <= upper: linear, and in no pair or mapping."""

    def __init__(self, evaluators: Evaluators) -> None:
        problem = evaluators.problem
        functions = evaluators.functions
        linear = np.flatnonzero(~functions.curved[: evaluators.m])
        self.in_file = np.setdiff1d(linear, indices([*problem.complements, *problem.suffix(ROW, "pair")]))
        self.matrix = functions.linear.take_rows(self.in_file)
        self.lower = np.array(problem.row_lower)[self.in_file] - functions.constant[self.in_file]
        self.upper = np.array(problem.row_upper)[self.in_file] - functions.constant[self.in_file]

    def implied(self, which: Mask, lower: Vector, upper: Vector) -> tuple[Vector, Vector]:
        """With no margin, since nothing is proved from these bounds."""
        rows = np.flatnonzero(which)
        return implied_bounds(self.matrix.take_rows(rows), self.lower[rows], self.upper[rows], lower, upper, margin=0.0)


def _far_origin(evaluators: Evaluators) -> Vector:
    """Zero for most variables. A far one gets about the point of its range that is nearest to zero."""
    problem = evaluators.problem
    rows = _PlacingRows(evaluators)
    lower, upper = np.array(problem.lower), np.array(problem.upper)
    movable = lower < upper
    movable[list(problem.suffix(VAR, "multiplier"))] = False  # a dual has no origin to choose

    has_one_variable = np.bincount(rows.matrix.row, minlength=len(rows.in_file)) == 1
    low, high = rows.implied(has_one_variable, lower, upper)
    is_narrow = (low < high) & (high - low <= _NARROW_AT_ANY_DISTANCE * np.abs(np.clip(0, low, high)))
    far = movable & is_narrow
    if not far.any() and _largest_number(problem, rows) < _FAR_FROM_ZERO:
        return np.zeros(evaluators.n)

    # Equalities count only once something else is far. Alone, one may just fix the flow on a network's only way out,
    # whose origin should stay.
    low, high = rows.implied(rows.lower < rows.upper, lower, upper)
    if far.any() or (movable & _is_far(low, high)).any():
        low, high = rows.implied(np.ones(len(rows.in_file), dtype=bool), lower, upper)
    far |= movable & _is_far(low, high)

    nearest = np.clip(0, low, high)
    on_a_bound = (nearest == lower) | (nearest == upper)
    places = np.where(on_a_bound, nearest, _rounded(nearest, high - low))
    origin = np.where(far & np.isfinite(nearest), places, 0)

    ends = np.where(np.isinf(low), high, low)
    has_far_end = movable & ~far & (np.isinf(low) != np.isinf(high)) & (np.abs(ends) >= _FAR_WITHOUT_RANGE)
    if has_far_end.any():
        origin += _ends_where_products_cancel(evaluators, np.where(has_far_end, np.round(ends), 0))

    free = movable & np.isinf(low) & np.isinf(high)
    if free.any():
        origin += _places_of_free(evaluators, rows, origin, free, reach=np.maximum(-low, high))
    origin[problem.integers] = np.round(origin[problem.integers])
    return origin


def _largest_number(problem: Problem, rows: _PlacingRows) -> float:
    """The largest finite magnitude among the bounds, these rows' limits, and the numbers in the graph."""
    in_graph = [node[1] for node in problem.graph.nodes if node[0] == NUMBER]
    sizes = np.abs(np.r_[problem.lower, problem.upper, rows.lower, rows.upper, in_graph])
    return sizes[np.isfinite(sizes)].max(initial=0)


def _is_far(low: Vector, high: Vector) -> Mask:
    distance = np.abs(np.clip(0, low, high))
    width = high - low
    is_far_and_narrow = (distance >= _FAR_FROM_ZERO) & (np.abs(width) <= _FAR_RANGE * distance)
    return np.where(np.isinf(width), distance >= _FAR_WITHOUT_RANGE, is_far_and_narrow)


def _rounded(values: Vector, width: Vector) -> Vector:
    """To as few digits as move each by only a small part of its range's width."""
    has_range = np.isfinite(width) & (width > _RANGE_OF_ROUNDING * np.abs(values))
    step_without_range = np.minimum(1, _ORIGIN_STEP_WITHOUT_RANGE * np.abs(values))
    step = np.where(has_range, width / _ORIGIN_STEPS_IN_RANGE, step_without_range)
    decimals = -np.floor(np.log10(np.where(step > 0, step, 1)))
    return np.array([round(value, int(count)) for value, count in zip(values.tolist(), decimals.tolist())])


def _ends_where_products_cancel(evaluators: Evaluators, ends: Vector) -> Vector:
    """Of these ends of half-lines, those at which each of a variable's products all but cancels a linear term.

    It was then written from there, as t in (t - 1e8) y with t <= 1e8 + 3. A bound alone may just be generous.
    """
    functions = evaluators.functions
    linear = functions.linear
    slope_of = dict(zip(zip(linear.row.tolist(), linear.column.tolist()), linear.value.tolist()))
    cancels: dict[int, bool] = {}
    for function, left, right, weight in zip(functions.quadratic.row, *functions.product_terms):
        for column, partner in ((left, right), (right, left)):
            if ends[column]:
                gained = weight * ends[column] * (2 if left == right else 1)
                is_cancelled = abs(gained + slope_of.get((function, partner), 0)) <= _FIT_RESIDUAL * abs(gained)
                cancels[column] = cancels.get(column, True) and is_cancelled
    placed = [column for column, all_cancel in cancels.items() if all_cancel]
    return np.where(np.isin(np.arange(len(ends)), placed), ends, 0)


# Free variables have no range, so they are placed by the sums that they are in: (y - x - 2)^2 puts y near a far x.


class _AffineSums(NamedTuple):
    """Each is a row of the matrix times the variables, less its target."""

    matrix: Sparse
    targets: Vector
    attracts: Mask  # whether it draws solutions towards zero, as an equality or a square does and an inequality not


def _places_of_free(evaluators: Evaluators, rows: _PlacingRows, origin: Vector, free: Mask, reach: Vector) -> Vector:
    """The origin of the free variables, given that of the others. `reach` is the largest magnitude of each variable."""
    functions = evaluators.functions
    arguments, in_nonlinear_sums = _affine_arguments(evaluators)

    # A variable is not moved if it is in a product, or in a sum that the fit cannot see.
    other_rows = np.setdiff1d(np.arange(evaluators.m), rows.in_file)
    placeable = free.copy()
    placeable[in_nonlinear_sums] = False
    placeable[functions.left] = False
    placeable[functions.right] = False
    placeable[functions.linear.take_rows(other_rows).column] = False

    is_equality = rows.lower == rows.upper
    matrix = Sparse.stack([rows.matrix, rows.matrix, arguments.matrix])
    targets = np.concatenate([rows.lower, rows.upper, arguments.targets]) - matrix @ origin
    attracts = np.concatenate([is_equality, is_equality, arguments.attracts])

    # A variable with a large range and no place of its own lets its sums say nothing of where the others are.
    is_adrift = (origin == 0) & ~placeable & (reach >= _FAR_FROM_ZERO)
    attracts[matrix.row[is_adrift[matrix.column]]] = False

    places = np.zeros(evaluators.n)
    columns = np.flatnonzero(placeable)
    places[columns] = _fitted(_AffineSums(matrix, targets, attracts), columns)
    return places


def _affine_arguments(evaluators: Evaluators) -> tuple[_AffineSums, Indices]:
    """The affine arguments of the nonlinear terms; and the variables of the polynomial parts of the other arguments."""
    graph = evaluators.problem.graph
    entries: list[tuple[int, int, float]] = []
    targets: list[float] = []
    is_squared: list[bool] = []
    in_nonlinear_sums: list[int] = []

    waiting = [node for expansion in evaluators.expansions for node, _ in expansion.terms]
    seen = set(waiting)
    while waiting:
        opcode, *operands = graph.nodes[waiting.pop()]
        is_square = _is_square(graph, opcode, operands)
        for operand in set(operands):
            argument = expand(graph, operand)
            unseen = {node for node, _ in argument.terms} - seen
            waiting += unseen
            seen |= unseen
            if argument.terms or argument.products:
                in_nonlinear_sums += argument.linear.keys()
                in_nonlinear_sums += [column for left, right, _ in argument.products for column in (left, right)]
            elif argument.linear:
                entries += [(len(targets), column, weight) for column, weight in argument.linear.items()]
                targets.append(-argument.constant)
                is_squared.append(is_square)

    matrix = Sparse.from_entries((len(targets), evaluators.n), entries)
    return _AffineSums(matrix, np.array(targets), np.array(is_squared, dtype=bool)), indices(in_nonlinear_sums)


def _is_square(graph: Graph, opcode: int, operands: list[int]) -> bool:
    if opcode == POWER:
        return graph.nodes[operands[1]] == (NUMBER, 2)
    return opcode == MULTIPLY and operands[0] == operands[1]


def _fitted(sums: _AffineSums, columns: Indices) -> Vector:
    """Whole values of these variables at which the attracting sums are least, in the sense of least squares.

    A variable stays at zero unless its value is far, and every sum that it is in all but vanishes there, attracting
    or not. Otherwise that sum would gain a large constant, and lose digits.
    """
    unmoved = np.zeros(len(columns))
    rows = np.intersect1d(sums.matrix.take_columns(columns).row, np.flatnonzero(np.isfinite(sums.targets)))
    attracting = np.flatnonzero(sums.attracts[rows])
    if not 0 < len(attracting) * len(columns) <= _FIT_ENTRIES:
        return unmoved

    matrix = sums.matrix.take_rows(rows).take_columns(columns).canonical()
    norms = np.maximum(matrix.row_norms(), LEAST_NORM)
    matrix = matrix.scale_rows(1 / norms)
    targets = sums.targets[rows] / norms
    attracting_matrix = matrix.take_rows(attracting)
    solution, _, rank, _ = np.linalg.lstsq(attracting_matrix.dense(), targets[attracting], rcond=None)
    if rank < len(np.unique(attracting_matrix.column)):  # x + y = 1e8 places neither
        return unmoved

    fit: Vector = np.where(np.abs(solution) < _FAR_WITHOUT_RANGE, 0.0, solution)
    while fit.any():
        residuals = np.abs(matrix @ fit - targets)
        is_moved = fit[matrix.column] != 0
        term_sizes = np.abs(matrix.value * fit[matrix.column])
        misfits = matrix.column[is_moved & (residuals[matrix.row] > _FIT_RESIDUAL * term_sizes)]
        if not len(misfits):
            break
        fit[misfits] = 0
    return np.round(fit)

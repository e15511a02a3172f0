"""Rows to bounds, parallel rows merged, and scaling, all within one level, with the way back for multipliers.

Modellers write bounds as rows and equalities as two inequalities. Left so, the first hides a function's domain
and the second leaves an interior-point method no interior.
"""

from dataclasses import dataclass

import numpy as np

from .._errors import Code, Halt
from .._nl.problem import ROW, VAR, Problem
from .bilevel import Multipliers
from .sparse import Indices, Mask, Sparse, Vector, indices

_ROW_NORMS = (0.25, 128.0)  # a row whose largest coefficient is in this range stays as written
_TOUCHING = 1e-9  # bounds that cross by less than this meet


def power_of_two(norm: Vector, least: float, most: float) -> Vector:
    """The factors, exact in floating point, that bring the norms into a range."""
    norm = np.where((norm > 0) & np.isfinite(norm), norm, least)
    return np.exp2(np.round(np.log2(np.clip(norm, least, most) / norm)))


@dataclass
class Tidy:
    """Sides are numbered over the variables and then the file's rows."""

    kept: Indices  # the file's rows that remain rows
    scale: Vector  # for each of the file's rows
    lower: Vector
    upper: Vector
    source: Indices  # (2, sides): the file's row that sets the lower and the upper limit, or -1
    ratio: Vector  # (2, sides): that row's coefficients over the side's

    def file_multipliers(self, multipliers: Multipliers) -> Vector:
        n = len(multipliers.bounds)
        stacked = np.r_[multipliers.bounds, np.zeros(len(self.scale))]
        stacked[n + self.kept] = multipliers.rows * self.scale[self.kept]
        side, sides = (stacked < 0).astype(np.intp), np.arange(len(stacked))
        source, value = self.source[side, sides], stacked / self.ratio[side, sides]
        return np.bincount(source[source >= 0], value[source >= 0], len(self.scale)).astype(float)


def tidy(problem: Problem, coefficients: Sparse, constant: Vector, owner: Indices, imposed: Mask) -> Tidy:
    """`coefficients` has a column for each variable and then for each nonlinear term; `owner` is by side."""
    n, m = len(problem.lower), len(problem.rows)
    lower, upper = np.r_[problem.lower, problem.row_lower], np.r_[problem.upper, problem.row_upper]
    source = np.tile(np.r_[np.full(n, -1), np.arange(m)], (2, 1))
    result = Tidy(
        indices([]), power_of_two(coefficients.row_norms(), *_ROW_NORMS), lower, upper, source, np.ones((2, n + m))
    )
    for side in np.flatnonzero((lower > upper) | np.isposinf(lower) | np.isneginf(upper)).tolist():
        _reconcile(problem, result, side)

    by_row = coefficients.T.canonical()
    starts = by_row.column_starts().tolist()
    leading = by_row.value[np.array(starts)[by_row.column]] if m else np.zeros(0)
    direction = (by_row.value / leading).astype(np.float32)
    paired = {column for column, _ in problem.complements.values()}
    first_like: dict[tuple[int, bytes, bytes], int] = {}
    kept = []
    for row in np.flatnonzero(imposed).tolist():
        side, span = n + row, slice(starts[row], starts[row + 1])
        columns, values = by_row.row[span], by_row.value[span]
        if row in problem.complements:
            kept.append(row)
        elif not len(columns):
            if not lower[side] - _TOUCHING <= constant[row] <= upper[side] + _TOUCHING:
                name = problem.name(ROW, row)
                raise Halt(Code.INFEASIBLE, f"row {name} has no variables left and does not hold; check its data")
        elif len(columns) == 1 and columns[0] < n and columns[0] not in paired and owner[columns[0]] == owner[side]:
            _merge(problem, result, row, int(columns[0]), values[0], constant[row])
        elif np.isfinite(lower[side]) or np.isfinite(upper[side]):
            twin = first_like.setdefault((owner[side], columns.tobytes(), direction[span].tobytes()), row)
            ratios = values / by_row.value[starts[twin] : starts[twin + 1]]
            if twin != row and np.ptp(ratios) <= 1e-14 * abs(ratios[0]):
                _merge(problem, result, row, n + twin, ratios[0], constant[row] - ratios[0] * constant[twin])
            else:
                kept.append(row)
    result.kept = indices(kept)
    integers = indices([column for column in problem.integers if column not in paired])
    lower[integers], upper[integers] = np.ceil(lower[integers] - _TOUCHING), np.floor(upper[integers] + _TOUCHING)
    for column in integers[lower[integers] > upper[integers]]:
        raise Halt(Code.INFEASIBLE, f"the bounds of {problem.name(VAR, column)} hold no integer; widen them")
    return result


def _merge(problem: Problem, result: Tidy, row: int, side: int, ratio: float, offset: float) -> None:
    """The row is ratio * side + offset."""
    low, high = sorted((limit - offset) / ratio for limit in (problem.row_lower[row], problem.row_upper[row]))
    if low >= result.lower[side]:
        result.lower[side], result.source[0, side], result.ratio[0, side] = low, row, ratio
    if high <= result.upper[side]:
        result.upper[side], result.source[1, side], result.ratio[1, side] = high, row, ratio
    if result.upper[side] - result.lower[side] < 1e-14 * abs(result.lower[side]):
        _reconcile(problem, result, side)


def _reconcile(problem: Problem, result: Tidy, side: int) -> None:
    low, high, n = result.lower[side], result.upper[side], len(problem.lower)
    if np.isfinite(low) and low - high <= _TOUCHING * max(1, abs(low)):
        result.lower[side] = high
        return
    first, second = (
        f"row {problem.name(ROW, row)}" if row >= 0 else f"variable {problem.name(VAR, side)}"
        for row in result.source[:, side]
    )
    subject = f"the bounds of {first} cross" if first == second else f"{first} and {second} contradict each other"
    limits = f" ({low:g} > {high:g})" if side < n or first == second else ""
    raise Halt(Code.INFEASIBLE, f"{subject}{limits}; correct one of the two")

"""Rows to bounds and parallel rows merged, all within one level, with the way back for multipliers.

Modellers write bounds as rows and equalities as two inequalities. Left so, the first hides a function's domain
and the second leaves an interior-point method no interior.
"""

from dataclasses import dataclass

import numpy as np

from bilevel_nl._core.errors import Clash
from bilevel_nl._core.tolerances import FEASIBILITY, ROUNDING
from bilevel_nl._io.problem import ROW, VAR, Problem
from bilevel_nl._model.algebra.lattice import NEAR_WHOLE, common_step
from bilevel_nl._model.algebra.sparse import Indices, Mask, Sparse, Vector, indices
from bilevel_nl._model.bilevel import Multipliers

_TOUCHING = 1e-9  # limits that cross by less than this, or by the rounding of their terms, meet


@dataclass
class Tidy:
    """Sides are numbered over the variables and then the file's rows."""

    kept: Indices  # the file's rows that remain rows
    lower: Vector
    upper: Vector
    source: Indices  # (2, sides): the file's row that sets the lower and the upper limit, or -1
    ratio: Vector  # (2, sides): that row's coefficients over the side's
    rounding: Vector  # by side: how far rounding may have moved its limits

    def file_multipliers(self, multipliers: Multipliers) -> Vector:
        """By side, from those of the variables and the kept rows, in the file's units."""
        n = len(multipliers.bounds)
        m = len(self.lower) - n
        stacked = np.r_[multipliers.bounds, np.zeros(m)]
        stacked[n + self.kept] = multipliers.rows
        side, sides = (stacked < 0).astype(np.intp), np.arange(len(stacked))
        source, value = self.source[side, sides], stacked / self.ratio[side, sides]
        own = np.where(source[:n] < 0, value[:n], 0.0)
        return np.r_[own, np.bincount(source[source >= 0], value[source >= 0], m)]


def tidy(
    problem: Problem,
    coefficients: Sparse,
    constant: Vector,
    constant_size: Vector,
    owner: Indices,
    imposed: Mask,
    priced: set[int],
) -> Tidy:
    """`coefficients` has a column for each variable and then for each nonlinear term; `owner` is by side.

    A `priced` row stays as it is, since the leader uses its dual.
    """
    n, m = len(problem.lower), len(problem.rows)
    lower, upper = np.r_[problem.lower, problem.row_lower], np.r_[problem.upper, problem.row_upper]
    source = np.tile(np.r_[np.full(n, -1), np.arange(m)], (2, 1))
    rounding = ROUNDING * np.r_[np.zeros(n), constant_size]
    result = Tidy(indices([]), lower, upper, source, np.ones((2, n + m)), rounding)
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
        if row in problem.complements or row in priced:
            kept.append(row)
        elif not len(columns):
            # Fixed variables have been added up by now, so the terms are unknown: leave it to the final check.
            margin = max(FEASIBILITY * max(1, abs(constant[row])), rounding[side])
            if not lower[side] - margin <= constant[row] <= upper[side] + margin:
                name = problem.name(ROW, row)
                raise Clash(f"row {name} has no variables left and does not hold; check its data")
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
    _snap_rows_of_integers(problem, result, by_row, constant)
    integers = indices([column for column in problem.integers if column not in paired])
    for limit, ratio, sign in ((lower, result.ratio[0], 1), (upper, result.ratio[1], -1)):
        touching = NEAR_WHOLE / np.maximum(1, np.abs(ratio[integers]))  # 5e7 y <= 5e7 - 0.01 rules out y = 1
        margin = touching + rounding[integers] + ROUNDING * np.abs(np.nan_to_num(limit[integers], posinf=0, neginf=0))
        limit[integers] = sign * np.ceil(sign * limit[integers] - np.minimum(margin, 0.25))
    for column in integers[lower[integers] > upper[integers]]:
        raise Clash(f"the bounds of {problem.name(VAR, column)} hold no integer; widen them")
    return result


def _snap_rows_of_integers(problem: Problem, result: Tidy, by_row: Sparse, constant: Vector) -> None:
    """A limit that only noise keeps from a value that its row can take becomes that value. All else is exact."""
    n, starts = len(problem.lower), by_row.column_starts()
    mixed = by_row.column[~np.isin(by_row.row, indices(problem.integers))]
    for row in np.setdiff1d(result.kept, np.r_[mixed, indices(list(problem.complements))]).tolist():
        if not (step := common_step(by_row.value[starts[row] : starts[row + 1]])):
            continue
        for limits in (side for side in (result.lower, result.upper) if np.isfinite(side[n + row])):
            nearest = np.round((limits[n + row] - constant[row]) / step) * step + constant[row]
            noise = NEAR_WHOLE * min(1, step) + result.rounding[n + row]
            if ROUNDING / 4 * abs(nearest) < abs(nearest - limits[n + row]) <= noise:
                limits[n + row] = nearest


def _merge(problem: Problem, result: Tidy, row: int, side: int, ratio: float, offset: float) -> None:
    """The row is ratio * side + offset."""
    low, high = sorted((limit - offset) / ratio for limit in (problem.row_lower[row], problem.row_upper[row]))
    result.rounding[side] += result.rounding[len(problem.lower) + row] / abs(ratio)
    if low >= result.lower[side]:
        result.lower[side], result.source[0, side], result.ratio[0, side] = low, row, ratio
    if high <= result.upper[side]:
        result.upper[side], result.source[1, side], result.ratio[1, side] = high, row, ratio
    if result.upper[side] - result.lower[side] < 1e-14 * abs(result.lower[side]):
        _reconcile(problem, result, side)


def _reconcile(problem: Problem, result: Tidy, side: int) -> None:
    low, high, n = result.lower[side], result.upper[side], len(problem.lower)
    if np.isfinite(low) and low - high <= _TOUCHING + ROUNDING * abs(low) + result.rounding[side]:
        # A variable's own bound is exact, and a row's has been through a division.
        result.lower[side] = result.upper[side] = low if result.source[0, side] < 0 else high
        return
    first, second = (
        f"row {problem.name(ROW, row)}" if row >= 0 else f"variable {problem.name(VAR, side)}"
        for row in result.source[:, side]
    )
    subject = f"the bounds of {first} cross" if first == second else f"{first} and {second} contradict each other"
    limits = f" ({low:g} > {high:g})" if side < n or first == second else ""
    raise Clash(f"{subject}{limits}; correct one of the two")

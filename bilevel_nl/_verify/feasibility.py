"""A model's rows, bounds, pairs and integers at a point, after the steps of conditioning but unmerged and unscaled.

Everything must hold to `FEASIBILITY`, in a measure that no change of units loosens. Three kinds of row are then held
more tightly, since a miss within that tolerance could still change the answer.
"""

import numpy as np

from bilevel_nl._core.tolerances import EPSILON, FEASIBILITY, ROUNDING
from bilevel_nl._io.problem import AT_LOWER, AT_UPPER, ROW, VAR
from bilevel_nl._model.algebra.lattice import NEAR_WHOLE
from bilevel_nl._model.algebra.sparse import Mask, Vector, indices
from bilevel_nl._model.bilevel import excess
from bilevel_nl._model.model import Model

from .verdict import Verdict

_EVALUATION_ERROR = 4 * EPSILON  # of a row's terms: what adding them up in floating point may leave
_MISS_OF_A_LARGE_LIMIT = 1e-8  # of that limit: the most that a solver leaves, since it works on scaled rows
_FARTHEST_FROM_A_ROW = 1e-3  # of the variables' sizes. On y^2 <= 0 a solver stops that far short.


def check_feasibility(model: Model, z: Vector) -> Verdict:
    problem = model.problem
    rows = _RowsAt(model, z)
    tests = (
        ("the bounds of", VAR, _bound_misses(model, z)),
        ("row", ROW, rows.relative_misses()),
        ("complementarity in", ROW, rows.complementarity_misses()),
        ("the integrality of", VAR, _fractional_parts(model, z)),
    )
    violation = 0.0
    for what, kind, misses in tests:
        misses = np.nan_to_num(misses, nan=np.inf, posinf=np.inf)
        violation = max(violation, float(misses.max(initial=0)))
        if violation > FEASIBILITY:
            name = problem.name(kind, int(misses.argmax()))
            if violation == np.inf:
                return Verdict(f"{name} is undefined", violation)
            return Verdict(f"it misses {what} {name} by {violation:.1e}", violation)

    leader, followers = model.objectives(z)
    if not all(value is None or np.isfinite(value) for value in (leader, *followers)):
        return Verdict("an objective is undefined", np.inf)

    broken = rows.broken_by_integers() | rows.broken_beside_a_large_limit() | rows.broken_though_flat()
    if broken.any():
        first = int(broken.argmax())
        return Verdict(f"it misses row {problem.name(ROW, first)} by {rows.misses[first]:.1e}", violation)
    return Verdict(violation=violation)


def _variable_units(model: Model) -> Vector:
    """A variable in small units is held to a tolerance that is as much smaller."""
    return np.minimum(1, model.units)


def _bound_misses(model: Model, z: Vector) -> Vector:
    point = z * model.units
    outside = excess(point, np.array(model.problem.lower), np.array(model.problem.upper))
    return np.maximum(outside - ROUNDING * np.abs(point), 0) / _variable_units(model)


def _fractional_parts(model: Model, z: Vector) -> Vector:
    integers = model.problem.integers
    fractions = np.zeros(model.n)
    fractions[integers] = np.abs(z - np.round(z))[integers]
    return fractions


class _RowsAt:
    """The file's rows at z, in the file's units."""

    def __init__(self, model: Model, z: Vector) -> None:
        self._model = model
        self._z = z
        m = model.m
        self._values = model.functions(z)[:m]
        terms = model.functions.term_sizes(z)[:m]
        self._evaluation_error = _EVALUATION_ERROR * terms
        # A row with small coefficients is held to a tolerance that is as much smaller.
        self._units = np.where(model.norms[:m] > 0, np.minimum(1, model.norms[:m]), 1)

        self._nearest_allowed = np.clip(self._values, model.problem.row_lower, model.problem.row_upper)
        self.misses = np.where(model.imposed, np.abs(self._values - self._nearest_allowed), 0)
        data_error = ROUNDING * (terms + np.abs(self._nearest_allowed) + model.constant_sizes)
        self._certain_misses = np.maximum(self.misses - data_error, 0)  # they are there in the decimal data too

    def relative_misses(self) -> Vector:
        """Each over the larger of the row's unit and its limit."""
        beyond_error = np.maximum(self.misses - self._evaluation_error, 0)
        return beyond_error / np.maximum(self._units, np.abs(self._nearest_allowed))

    def complementarity_misses(self) -> Vector:
        """The natural residual |mid(v - u, g, v - l)| of each row g that complements a variable l <= v <= u.

        It is zero exactly where g = 0, or g > 0 with v = l, or g < 0 with v = u.
        """
        model = self._model
        problem = model.problem
        row, column, kind = indices([(i, *pair) for i, pair in problem.complements.items()]).reshape(-1, 3).T
        lower = np.where(kind & AT_LOWER, np.array(problem.lower)[column], -np.inf)
        upper = np.where(kind & AT_UPPER, np.array(problem.upper)[column], np.inf)
        v = (self._z * model.units)[column]
        unit = _variable_units(model)[column]
        beyond_error = self._values - np.clip(self._values, -self._evaluation_error, self._evaluation_error)
        g = beyond_error[row] / self._units[row]
        misses = np.zeros(model.m)
        misses[row] = np.abs(np.clip(g, (v - upper) / unit, (v - lower) / unit))
        return misses

    def broken_by_integers(self) -> Mask:
        """A row of integers holds exactly, as a budget does to the cent: no solver's error is left in it."""
        return self._model.is_row_of_integers & (self._certain_misses > NEAR_WHOLE * self._units)

    def broken_beside_a_large_limit(self) -> Mask:
        """A miss that passed only because its limit is large must also be harmless."""
        is_large = self._certain_misses > FEASIBILITY * self._units
        if not is_large.any():
            return is_large
        return is_large & ~self._is_harmless()

    def broken_though_flat(self) -> Mask:
        """exp(-y) <= exp(-x) is missed by little anywhere. So miss / slope, the way to the row, must be short too."""
        model = self._model
        is_missed = model.functions.curved[: model.m] & (self._certain_misses > 0)
        if not is_missed.any():
            return is_missed
        sizes = np.maximum(np.abs(self._z), 1)
        slopes = (abs(model.functions.jacobian(self._z).canonical()) @ sizes)[: model.m]
        return is_missed & (slopes > 0) & (self._certain_misses > _FARTHEST_FROM_A_ROW * slopes)

    def _is_harmless(self) -> Mask:
        """Which misses are a solver's, and could be mended by a step too short to change F.

        The step s is that of the steepest continuous variable that has room for it. The others may have to follow,
        so every one is taken to move as far. F then changes by about  s sum|F'| + s^2 sum|F''| / 2  at most.
        """
        model = self._model
        bilevel = model.bilevel
        z = self._z
        needed = np.sign(self._nearest_allowed - self._values) * self._certain_misses

        slopes = model.functions.jacobian(z).take_rows(np.arange(model.m)).canonical()
        way = slopes.value * needed[slopes.row]
        room_above = np.where(way > 0, (bilevel.upper - z)[slopes.column], 0)
        room_below = np.where(way < 0, (z - bilevel.lower)[slopes.column], 0)
        can_mend = np.abs(slopes.value) * (room_above + room_below) >= np.abs(needed[slopes.row])
        is_continuous = ~np.isin(slopes.column, bilevel.integers)
        step = np.abs(needed) / slopes.where(can_mend & is_continuous).row_norms()

        objective = bilevel.objective
        first_order = step * np.abs(objective.gradient(z)).sum()
        second_order = step**2 * np.abs(objective.hessian(z).value).sum() / 2
        allowed = FEASIBILITY * max(abs(model.scale), abs(objective.value(z)))
        is_a_solvers_miss = np.abs(needed) <= _MISS_OF_A_LARGE_LIMIT * np.abs(self._nearest_allowed)
        return is_a_solvers_miss & (first_order + second_order <= allowed)

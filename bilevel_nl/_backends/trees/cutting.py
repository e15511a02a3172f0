"""What branch-and-cut needs of SCIP: a program with quadratic terms, a node's bounds, cuts, and children."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from pyscipopt import SCIP_LPSOLSTAT, SCIP_RESULT, quicksum

from bilevel_nl._core.clock import Clock
from bilevel_nl._core.tolerances import INFINITE
from bilevel_nl._model.algebra.sparse import Sparse, Vector, largest
from bilevel_nl._model.mpec import Lpec

from .intersection import IntersectionCuts
from .scip import Scip

# What a callback tells SCIP that it has done at a node.
NOTHING = SCIP_RESULT.DIDNOTFIND
CUT = SCIP_RESULT.SEPARATED
EMPTY = SCIP_RESULT.CUTOFF
BRANCHED = SCIP_RESULT.BRANCHED

# Both apply to a cut whose largest coefficient is one.
_LEAST_CUT_COEFFICIENT = 1e-6  # a smaller one would be outside the spread that the rule of trust allows a row
_LEAST_CUT_VIOLATION = 1e-5  # relative to max(1, |limit|): far above SCIP's tolerance, so that the LP's point must move

_WIDE_DUAL_TOLERANCE = 1e-9  # on reduced costs where a variable is wide: as fine as the rule of trust assumes
_CUTTING_SETTINGS = {
    "estimation/restarts/restartpolicy": "n",  # a restart would hide the columns that our cuts are in
    "misc/scaleobj": False,  # so that a node's bound is in our units
    "constraints/nonlinear/varboundrelax": "a",  # the usual way allows no rounding in a variable that has been fixed
}


class Inequality(NamedTuple):
    """coefficients'w >= limit"""

    coefficients: Vector
    limit: float


class CuttingTree(Scip):
    def __init__(self, program: Lpec, clock: Clock, tolerance: float, wide: bool) -> None:
        """`wide` says that a variable can move far, so that a small reduced cost matters."""
        super().__init__(clock, tolerance)
        self.model.setParams(_CUTTING_SETTINGS)
        if wide:
            self.model.setParam("numerics/dualfeastol", _WIDE_DUAL_TOLERANCE)
        self.variables = self._add_variables(program)
        for pair in program.pairs.as_sides():
            self.add_pair(self.variables, pair)
        self._add_rows(program)
        self._intersection_cuts = IntersectionCuts(self.model)
        self._cut_count = 0

    def _add_variables(self, program: Lpec) -> list[Any]:
        integers = set(program.integers.tolist())
        columns = zip(program.lower.tolist(), program.upper.tolist(), program.cost.tolist())
        return [self.add_variable(low, high, j in integers, cost) for j, (low, high, cost) in enumerate(columns)]

    def _add_rows(self, program: Lpec) -> None:
        by_row = program.matrix.T.canonical()
        starts = by_row.column_starts().tolist()
        columns = by_row.row.tolist()
        values = by_row.value.tolist()
        for i, (low, high) in enumerate(zip(program.row_lower.tolist(), program.row_upper.tolist())):
            body = quicksum(values[k] * self.variables[columns[k]] for k in range(starts[i], starts[i + 1]))
            self.add_row(body, low, high)

    def add_epigraph(self, column: int, linear: Vector, hessian: Sparse) -> None:
        """w[column] >= linear'w + w'(hessian)w / 2"""
        w = self.variables
        entries = zip(hessian.row.tolist(), hessian.column.tolist(), hessian.value.tolist())
        products = quicksum(value / 2 * w[i] * w[j] for i, j, value in entries)
        self.model.addCons(products + self._linear(linear) - w[column] <= 0)

    def _linear(self, coefficients: Vector) -> Any:
        return quicksum(float(coefficients[j]) * self.variables[j] for j in np.flatnonzero(coefficients).tolist())

    # During the search

    def begin(self) -> None:
        """SCIP searches a copy of the problem, and a node's bounds and cuts are on the variables of that copy."""
        self.variables = [self.model.getTransformedVar(variable) for variable in self.variables]

    def lock(self, count: int, kind: int) -> None:
        """Lock every variable in both directions, since our handler may object to any change."""
        for variable in self.variables:
            self.model.addVarLocksType(self.model.getTransformedVar(variable), kind, count, count)

    @property
    def has_basis(self) -> bool:
        return bool(self.model.getLPSolstat() == SCIP_LPSOLSTAT.OPTIMAL and self.model.isLPSolBasic())

    def point(self) -> Vector:
        """The solution of the node's LP."""
        return np.array([variable.getLPSol() for variable in self.variables])

    def bounds(self) -> tuple[Vector, Vector]:
        """The node's bounds. A missing one is `INFINITE`, and not infinity."""
        lower = np.array([variable.getLbLocal() for variable in self.variables])
        upper = np.array([variable.getUbLocal() for variable in self.variables])
        return lower, upper

    def intersection_cut(self, facets: Vector, gaps: Vector) -> Inequality | None:
        """Balas's cut from the present basis, given that one of the facets must rise by its gap."""
        cut = self._intersection_cuts.cut(self.variables, facets, gaps)
        return None if cut is None else Inequality(*cut)

    def add_cut(self, cut: Inequality, point: Vector, bounds: tuple[Vector, Vector], local: bool = True) -> Any:
        """Returns CUT; or EMPTY if no point of the node satisfies it; or NOTHING if `point` hardly violates it.

        A `local` cut holds within this node, whose `bounds` these are. Any other holds in the whole tree.
        """
        size = largest(cut.coefficients)
        if not size:  # it says 0 >= limit
            return EMPTY if cut.limit > _LEAST_CUT_VIOLATION else NOTHING
        cut = Inequality(cut.coefficients / size, cut.limit / size)
        if local:
            cut = _without_small_terms(cut, *bounds)
        violation = cut.limit - cut.coefficients @ point
        if violation < _LEAST_CUT_VIOLATION * max(1, abs(cut.limit)):
            return NOTHING
        return self._add_to_lp(cut, local)

    def _add_to_lp(self, cut: Inequality, local: bool) -> Any:
        model = self.model
        self._cut_count += 1
        row = model.createEmptyRowUnspec(f"bilevel{self._cut_count}", cut.limit, None, local=local, removable=True)
        columns = np.flatnonzero(cut.coefficients)
        model.cacheRowExtensions(row)
        for j, value in zip(columns.tolist(), cut.coefficients[columns].tolist()):
            model.addVarToRow(row, self.variables[j], value)
        model.flushRowExtensions(row)
        is_infeasible = model.addCut(row, forcecut=True)
        if not local:
            model.addPoolCut(row)
        model.releaseRow(row)
        return EMPTY if is_infeasible else CUT

    def add_child(self, rows: Sequence[Inequality]) -> int:
        """A child of this node in which these rows hold. Returns its number."""
        priority = 0
        child = self.model.createChild(priority, self.model.getLocalEstimate())
        for row in rows:
            self.model.addConsNode(child, self._linear(row.coefficients) >= row.limit, local=True)
        return int(child.getNumber())


def _without_small_terms(cut: Inequality, lower: Vector, upper: Vector) -> Inequality:
    """A weaker cut, valid within these bounds: each small term a_j w_j is replaced by its greatest value there."""
    best_bound = np.where(cut.coefficients > 0, upper, lower)
    is_dropped = (np.abs(cut.coefficients) < _LEAST_CUT_COEFFICIENT) & (np.abs(best_bound) < INFINITE)
    greatest = float(cut.coefficients[is_dropped] @ best_bound[is_dropped])
    return Inequality(np.where(is_dropped, 0.0, cut.coefficients), cut.limit - greatest)

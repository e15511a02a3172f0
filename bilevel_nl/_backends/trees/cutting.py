"""What branch-and-cut needs of SCIP: a program with quadratic terms, a node's bounds, cuts, and children."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from pyscipopt import SCIP_LPSOLSTAT, SCIP_RESULT, quicksum

from bilevel_nl._core.clock import Clock
from bilevel_nl._model.algebra.sparse import Indices, Sparse, Vector, indices, largest
from bilevel_nl._model.mpec import Lpec

from .scip import ENDLESS, Scip

NOTHING, CUT = SCIP_RESULT.DIDNOTFIND, SCIP_RESULT.SEPARATED
EMPTY, BRANCHED = SCIP_RESULT.CUTOFF, SCIP_RESULT.BRANCHED

_LEAST_SHARE = 1e-6  # of a cut's largest coefficient; smaller ones are taken out by their bounds
_LEAST_DEPTH = 1e-5
_AT_A_LIMIT = 1e-6
_SETTINGS = {
    "estimation/restarts/restartpolicy": "n",  # a restart would hide the columns that our cuts are in
    "misc/scaleobj": False,  # so that a node's bound is in our units
    "constraints/nonlinear/varboundrelax": "a",  # the usual way allows no rounding in a variable that has been fixed
}


class Inequality(NamedTuple):
    """coefficients'w >= limit"""

    coefficients: Vector
    limit: float


def _rests_at(value: float, limit: float) -> bool:
    """A basis may name a limit that the point is not at, as when a free column has just been given bounds."""
    return abs(value - limit) <= _AT_A_LIMIT * max(1, abs(limit))


class CuttingTree(Scip):
    def __init__(self, program: Lpec, clock: Clock, tolerance: float, wide: bool) -> None:
        """`wide` says that a variable can move far, so that a small reduced cost matters."""
        super().__init__(clock, tolerance)
        model = self.model
        model.setParams(_SETTINGS)
        if wide:
            model.setParam("numerics/dualfeastol", 1e-9)
        self._size, whole = len(program.cost), set(program.integers.tolist())
        columns = zip(program.lower.tolist(), program.upper.tolist(), program.cost.tolist())
        self.variables = [self.add_variable(low, high, j in whole, cost) for j, (low, high, cost) in enumerate(columns)]
        for pair in program.pairs.as_sides():
            self.add_pair(self.variables, pair)
        by_row = program.matrix.T.canonical()
        starts, used, values = by_row.column_starts().tolist(), by_row.row.tolist(), by_row.value.tolist()
        for i, sides in enumerate(zip(program.row_lower.tolist(), program.row_upper.tolist())):
            self.add_row(quicksum(values[k] * self.variables[used[k]] for k in range(starts[i], starts[i + 1])), *sides)
        self._known_rows: dict[tuple[Any, ...], tuple[Indices, Vector]] = {}
        self._place: dict[int, int] = {}
        self._cuts = 0

    def add_epigraph(self, column: int, linear: Vector, hessian: Sparse) -> None:
        """w[column] >= linear'w + w'(hessian)w / 2"""
        w, entries = self.variables, zip(hessian.row.tolist(), hessian.column.tolist(), hessian.value.tolist())
        products = quicksum(value / 2 * w[i] * w[j] for i, j, value in entries)
        self.model.addCons(products + self._sum(linear) - w[column] <= 0)

    def _sum(self, coefficients: Vector) -> Any:
        return quicksum(float(coefficients[j]) * self.variables[j] for j in np.flatnonzero(coefficients).tolist())

    # During the search

    def begin(self) -> None:
        self.variables = [self.model.getTransformedVar(variable) for variable in self.variables]

    def lock(self, count: int, kind: int) -> None:
        """In both directions, since our handler may object to any change."""
        for variable in self.variables:
            self.model.addVarLocksType(self.model.getTransformedVar(variable), kind, count, count)

    @property
    def has_basis(self) -> bool:
        return bool(self.model.getLPSolstat() == SCIP_LPSOLSTAT.OPTIMAL and self.model.isLPSolBasic())

    def point(self) -> Vector:
        return np.array([variable.getLPSol() for variable in self.variables])

    def bounds(self) -> tuple[Vector, Vector]:
        return np.array([v.getLbLocal() for v in self.variables]), np.array([v.getUbLocal() for v in self.variables])

    def add_cut(self, cut: Inequality, point: Vector, bounds: tuple[Vector, Vector], local: bool = True) -> Any:
        """CUT, or EMPTY if it leaves the node so, or NOTHING if it is too shallow to be of use."""
        if not (size := largest(cut.coefficients)):
            return EMPTY if cut.limit > _LEAST_DEPTH else NOTHING
        values, limit = cut.coefficients / size, cut.limit / size
        farthest = np.where(values > 0, bounds[1], bounds[0])
        small = (np.abs(values) < _LEAST_SHARE) & (np.abs(farthest) < ENDLESS) & local
        limit -= float(values[small] @ farthest[small])
        values[small] = 0
        if limit - values @ point < _LEAST_DEPTH * max(1, abs(limit)):
            return NOTHING
        model, self._cuts = self.model, self._cuts + 1
        row = model.createEmptyRowUnspec(f"bilevel{self._cuts}", limit, None, local=local, removable=True)
        model.cacheRowExtensions(row)
        for j, value in zip(np.flatnonzero(values).tolist(), values[values != 0].tolist()):
            model.addVarToRow(row, self.variables[j], value)
        model.flushRowExtensions(row)
        empty = model.addCut(row, forcecut=True)
        if not local:
            model.addPoolCut(row)
        model.releaseRow(row)
        return EMPTY if empty else CUT

    def add_child(self, rows: Sequence[Inequality]) -> int:
        child = self.model.createChild(0, self.model.getLocalEstimate())
        for row in rows:
            self.model.addConsNode(child, self._sum(row.coefficients) >= row.limit, local=True)
        return int(child.getNumber())

    def intersection_cut(self, facets: Vector, gaps: Vector) -> Inequality | None:
        """Balas's cut from the present basis, given that one of the facets must rise by its gap."""
        model = self.model
        columns, rows = model.getLPColsData(), model.getLPRowsData()
        if len(self._place) != len(columns):
            own = {variable.getIndex(): j for j, variable in enumerate(self.variables)}
            self._place = {k: own.get(column.getVar().getIndex(), -1) for k, column in enumerate(columns)}
            self._positions = np.array(list(self._place.values()))
        place = self._positions
        if len(place) != self._size or place.min() < 0:
            return None
        facets = facets[:, place] / gaps[:, None]
        basis = indices(model.getLPBasisInd())
        used = np.flatnonzero((basis >= 0) & (np.abs(facets).sum(axis=0) > 0)[np.maximum(basis, 0)])
        weights = facets[:, basis[used]]
        tableau = np.array([model.getLPBInvARow(r) for r in used.tolist()]).reshape(len(used), len(columns))
        inverse = np.array([model.getLPBInvRow(r) for r in used.tolist()]).reshape(len(used), len(rows))
        on_columns, on_rows = facets - weights @ tableau, weights @ inverse
        on_columns[:, basis[basis >= 0]] = on_rows[:, -1 - basis[basis < 0]] = 0

        cut, limit = np.zeros(len(columns)), 1.0
        rising, falling = on_columns.max(axis=0).tolist(), on_columns.min(axis=0).tolist()
        for k in np.flatnonzero((np.abs(on_columns) > 1e-13).any(axis=0)).tolist():
            column = columns[k]
            if (low := column.getLb()) < (high := column.getUb()):
                cut[k], at = (rising[k], low) if column.getBasisStatus() == "lower" else (falling[k], high)
                if not _rests_at(column.getPrimsol(), at):
                    return None
                limit += cut[k] * at
        for i in np.flatnonzero((np.abs(on_rows) > 1e-13).any(axis=0)).tolist():
            row = rows[i]
            if (low := row.getLhs()) < (high := row.getRhs()):
                weight, at = (
                    (on_rows[:, i].max(), low) if row.getBasisStatus() == "lower" else (on_rows[:, i].min(), high)
                )
                if not _rests_at(model.getRowLPActivity(row), at):
                    return None
                positions, values = self._entries(row, low, high)
                cut[positions] += weight * values
                limit += weight * (at - row.getConstant())
        own_order = np.zeros(self._size)
        own_order[place] = cut
        return Inequality(own_order, limit - 1e-9 * max(1, abs(limit)))

    def _entries(self, row: Any, low: float, high: float) -> tuple[Indices, Vector]:
        if (key := (hash(row), row.name, low, high, row.getNorm())) not in self._known_rows:
            if len(self._known_rows) > 3000:
                self._known_rows.clear()
            positions = np.array([column.getLPPos() for column in row.getCols()], dtype=np.intp)
            self._known_rows[key] = positions, np.array(row.getVals())
        return self._known_rows[key]

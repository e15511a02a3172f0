"""Balas's intersection cut, from the optimal basis of the LP at a node of SCIP's tree.

Let w* be the LP's vertex. It lies inside a convex set that has no point to be kept in its interior. So each such point
w is on or beyond one of the set's facets: a_i'(w - w*) >= 1 for some i, with each facet divided by its distance.

Let v_j be a nonbasic column, or the activity of a nonbasic row, which rests at its limit v*_j. The tableau gives

    a_i'(w - w*) = sum_j r_ij (v_j - v*_j).

Put c_j = max_i r_ij where v*_j is a lower limit, so that v_j - v*_j >= 0, and c_j = min_i r_ij where it is an upper
one. Then c_j (v_j - v*_j) >= r_ij (v_j - v*_j) for every i, and so each such point in the node satisfies

    sum_j c_j (v_j - v*_j) >= 1,

which w* does not. A v_j with equal limits cannot move, and needs no term. The cut uses the node's bounds, so it is
local. It rests on SCIP's tableau, which is not checked; a small margin allows for its rounding.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from bilevel_nl._model.algebra.sparse import Indices, Vector, indices

_TABLEAU_ZERO = 1e-13  # a smaller r_ij is taken for the rounding of a zero
_RESTING_DISTANCE = 1e-6  # relative to max(1, |limit|): above SCIP's tolerance, so a value further off is not at it
_INTERSECTION_MARGIN = 1e-9  # relative to max(1, |limit|): the cut is weakened by this, far above a sum's rounding
_MOST_REMEMBERED_ROWS = 3000  # cuts come and go, so the cache of the LP's rows is emptied at this size


class IntersectionCuts:
    """For one SCIP model. It remembers the LP's columns and rows, which are slow to read through PySCIPOpt."""

    def __init__(self, model: Any) -> None:
        self._model = model
        self._variable_of_column = indices([])  # -1 for a column that SCIP has added
        self._known_rows: dict[tuple[Any, ...], tuple[Indices, Vector]] = {}

    def cut(self, variables: list[Any], facets: Vector, gaps: Vector) -> tuple[Vector, float] | None:
        """The coefficients and lower limit of a cut, given that facets[i] @ (w - w*) >= gaps[i] > 0 for some i.

        None if the LP's columns are not just these variables, or if the basis does not describe the vertex.
        """
        columns = self._model.getLPColsData()
        rows = self._model.getLPRowsData()
        order = self._variables_of(columns, variables)
        if len(order) != len(variables) or order.min() < 0:
            return None
        on_columns, on_rows = self._rates(facets[:, order] / gaps[:, None], len(rows))

        # The cut is gathered as coefficients'w >= 1 + sum_j c_j v*_j, in the LP's order of columns.
        coefficients = np.zeros(len(columns))
        limit = 1.0
        largest_rate, least_rate = on_columns.max(axis=0).tolist(), on_columns.min(axis=0).tolist()
        for j in _with_a_rate(on_columns):
            column = columns[j]
            low, high = column.getLb(), column.getUb()
            if not low < high:
                continue
            if column.getBasisStatus() == "lower":
                coefficients[j] = largest_rate[j]
                resting_at = low
            else:
                coefficients[j] = least_rate[j]
                resting_at = high
            if not _rests_at(column.getPrimsol(), resting_at):
                return None
            limit += coefficients[j] * resting_at
        for j in _with_a_rate(on_rows):
            row = rows[j]
            low, high = row.getLhs(), row.getRhs()
            if not low < high:
                continue
            if row.getBasisStatus() == "lower":
                rate = on_rows[:, j].max()
                resting_at = low
            else:
                rate = on_rows[:, j].min()
                resting_at = high
            if not _rests_at(self._model.getRowLPActivity(row), resting_at):
                return None
            positions, values = self._entries(row, low, high)
            coefficients[positions] += rate * values
            limit += rate * (resting_at - row.getConstant())

        in_our_order = np.zeros(len(variables))
        in_our_order[order] = coefficients
        return in_our_order, limit - _INTERSECTION_MARGIN * max(1, abs(limit))

    def _variables_of(self, columns: list[Any], variables: list[Any]) -> Indices:
        if len(self._variable_of_column) != len(columns):
            position_of = {variable.getIndex(): j for j, variable in enumerate(variables)}
            self._variable_of_column = indices([position_of.get(column.getVar().getIndex(), -1) for column in columns])
        return self._variable_of_column

    def _rates(self, facets: Vector, row_count: int) -> tuple[Vector, Vector]:
        """The r_ij of the columns and of the rows, with zeros for the basic ones.

        With B the basis and a_B a facet's entries on it, they are a - a_B B^-1 A and a_B B^-1. Only those lines of the
        tableau are read whose basic column is in some facet.
        """
        model = self._model
        _, column_count = facets.shape
        basis = indices(model.getLPBasisInd())  # j >= 0 stands for column j, and -1 - i for row i
        is_column = basis >= 0
        is_in_a_facet = np.abs(facets).sum(axis=0) > 0
        lines = np.flatnonzero(is_column & is_in_a_facet[np.maximum(basis, 0)])
        on_basis = facets[:, basis[lines]]
        tableau = np.array([model.getLPBInvARow(line) for line in lines.tolist()]).reshape(len(lines), column_count)
        inverse = np.array([model.getLPBInvRow(line) for line in lines.tolist()]).reshape(len(lines), row_count)
        on_columns = facets - on_basis @ tableau
        on_rows = on_basis @ inverse
        on_columns[:, basis[is_column]] = 0
        on_rows[:, -1 - basis[~is_column]] = 0
        return on_columns, on_rows

    def _entries(self, row: Any, low: float, high: float) -> tuple[Indices, Vector]:
        """A row's columns and coefficients."""
        key = (hash(row), row.name, low, high, row.getNorm())  # the hash is an address, which a later row may reuse
        if key not in self._known_rows:
            if len(self._known_rows) > _MOST_REMEMBERED_ROWS:
                self._known_rows.clear()
            positions = indices([column.getLPPos() for column in row.getCols()])
            self._known_rows[key] = positions, np.array(row.getVals())
        return self._known_rows[key]


def _with_a_rate(rates: Vector) -> list[int]:
    """The j for which some r_ij is not zero."""
    return np.flatnonzero((np.abs(rates) > _TABLEAU_ZERO).any(axis=0)).tolist()


def _rests_at(value: float, limit: float) -> bool:
    """A basis may name a limit that the point is not at, as when a free column has just been given bounds."""
    return abs(value - limit) <= _RESTING_DISTANCE * max(1, abs(limit))

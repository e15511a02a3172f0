"""The children of a node, and the limits that it has from its ancestors. A branching that fails returns None."""

from __future__ import annotations

from typing import Any

import numpy as np

from bilevel_nl._backends.trees.cutting import BRANCHED, CuttingTree, Inequality
from bilevel_nl._backends.trees.scip import ENDLESS
from bilevel_nl._model.algebra.sparse import Vector

from .form import MixedIntegerForm
from .points import Limit
from .regions import Bounds, Facets

_DEEPEST = 300  # branchings on rows; a quadratic follower's responses may otherwise creep along for ever


class Branching:
    def __init__(self, scip: CuttingTree, form: MixedIntegerForm) -> None:
        self._scip, self._form = scip, form
        self._everywhere: dict[bytes, Limit] = {}
        self._at_node: dict[int, list[Limit]] = {}

    def keep_everywhere(self, limit: Limit) -> None:
        self._everywhere[np.r_[limit.coefficients, limit.limit].tobytes()] = limit

    def limits_here(self) -> list[Limit]:
        return [*self._everywhere.values(), *(limit for limits in self._on_path() for limit in limits)]

    def _on_path(self) -> list[list[Limit]]:
        node, found = self._scip.model.getCurrentNode(), []
        while node is not None and self._at_node:
            if node.getNumber() in self._at_node:
                found.append(self._at_node[node.getNumber()])
            node = node.getParent()
        return found

    def on_linking(self, w: Vector, bounds: Bounds, widest: float = ENDLESS / 2) -> Any:
        """On an integer that the follower sees, if one with a narrower range is left."""
        form, widths = self._form, bounds[1] - bounds[0]
        return self._on_one_of(
            [j for j in form.linking.tolist() if form.is_integer[j] and 0 < widths[j] < widest], w, bounds
        )

    def on_any_integer(self, w: Vector, bounds: Bounds) -> Any:
        integers = self._form.relaxation.integers
        open_ones = integers[bounds[0][integers] < bounds[1][integers]]
        return self.on_linking(w, bounds) or self._on_one_of(open_ones.tolist(), w, bounds)

    def _on_one_of(self, columns: list[int], w: Vector, bounds: Bounds) -> Any:
        if not columns:
            return None
        j = max(columns, key=lambda j: (abs(w[j] - bounds[0][j]) > 0.5, abs(self._form.relaxation.cost[j])))
        self._scip.model.branchVarVal(self._scip.variables[j], float(np.round(w[j])))
        return BRANCHED

    def on_exits(self, exits: Facets, w: Vector | None) -> Any:
        """A child for each way out, in which the earlier ways are shut (Xu and Wang, Comput. Oper. Res. 41, 2014)."""
        if len(self._on_path()) > _DEEPEST:
            return None
        ways = [Limit(*way) for way in zip(*exits)]
        shut = [Limit(-way.coefficients, -way.limit) for way in ways]
        return self.on_rows([[way, *shut[:k]] for k, way in enumerate(ways)], w)

    def on_rows(self, children: list[list[Limit]], w: Vector | None) -> Any:
        """Unless the first limit of one of them would let it have w again.

        SCIP is given a strict limit as a weak one, so that no point is lost, however near to it. A child may then
        have w on that limit, and closing.py looks beyond it.
        """
        tolerance = 2 * self._scip.model.feastol()
        for way, *_ in children:
            leeway = way.margin / 2 if way.margin else -tolerance * max(1, abs(way.limit))
            if w is not None and way.coefficients @ w >= way.limit + leeway:
                return None
        for limits in children:
            number = self._scip.add_child([Inequality(row.coefficients, row.limit) for row in limits])
            if w is None or limits[0].margin or not self._form.is_pure:
                self._at_node[number] = limits
        return BRANCHED

"""The children of a node, and the half-spaces that it has from its ancestors. A branching that fails returns None."""

from __future__ import annotations

import numpy as np

from bilevel_nl._backends.trees.cutting import BRANCHED, CuttingTree, Inequality
from bilevel_nl._core.tolerances import INFINITE
from bilevel_nl._model.algebra.sparse import Vector

from .form import MixedIntegerForm
from .geometry import Action, Facets, Halfspace, NodeBounds

# Recorded ones on a path from the root. A quadratic follower's responses may otherwise creep along for ever.
_MOST_FACET_BRANCHINGS = 300
_ANY_FINITE_WIDTH = INFINITE / 2  # a variable that lacks a bound has a wider range than this in SCIP


class Branching:
    def __init__(self, scip: CuttingTree, form: MixedIntegerForm) -> None:
        self._scip = scip
        self._form = form
        self._everywhere: dict[bytes, Halfspace] = {}
        self._at_node: dict[int, list[Halfspace]] = {}

    # What holds at a node, beyond the relaxation

    def keep_everywhere(self, cut: Halfspace) -> None:
        self._everywhere[np.r_[cut.coefficients, cut.limit].tobytes()] = cut

    def halfspaces_here(self) -> list[Halfspace]:
        """The recorded ones that hold at the current node. SCIP may have more, so these give a relaxation of it."""
        halfspaces = list(self._everywhere.values())
        for of_ancestor in self._recorded_on_path():
            halfspaces += of_ancestor
        return halfspaces

    def _recorded_on_path(self) -> list[list[Halfspace]]:
        recorded = []
        node = self._scip.model.getCurrentNode()
        while node is not None and self._at_node:
            if node.getNumber() in self._at_node:
                recorded.append(self._at_node[node.getNumber()])
            node = node.getParent()
        return recorded

    # On a variable

    def on_linking(self, w: Vector, bounds: NodeBounds, widest: float = _ANY_FINITE_WIDTH) -> Action | None:
        """On a linking integer that is not yet fixed, and whose range is narrower than `widest`."""
        form = self._form
        widths = bounds.upper - bounds.lower
        candidates = [j for j in form.linking.tolist() if form.is_integer[j] and 0 < widths[j] < widest]
        return self._on_one_of(candidates, w, bounds)

    def on_any_integer(self, w: Vector, bounds: NodeBounds) -> Action | None:
        integers = self._form.relaxation.integers
        unfixed = integers[bounds.lower[integers] < bounds.upper[integers]]
        return self.on_linking(w, bounds) or self._on_one_of(unfixed.tolist(), w, bounds)

    def _on_one_of(self, columns: list[int], w: Vector, bounds: NodeBounds) -> Action | None:
        """Split an integer's range at its value in w. The children share out its whole values, and lose none."""
        if not columns:
            return None

        def priority(j: int) -> tuple[bool, float]:
            is_above_lower_bound = abs(w[j] - bounds.lower[j]) > 0.5
            return is_above_lower_bound, abs(self._form.relaxation.cost[j])

        j = max(columns, key=priority)
        self._scip.model.branchVarVal(self._scip.variables[j], float(np.round(w[j])))
        return BRANCHED

    # On rows

    def on_facets(self, facets: Facets, w: Vector | None) -> Action | None:
        """A child for each facet of a bilevel-free set (Xu and Wang, Comput. Oper. Res. 41, 2014).

        Child k has a_k'w >= limit_k, and a_i'w <= limit_i for each i < k. A bilevel-feasible point satisfies some
        facet, and it lies in the child of the first one that it satisfies.
        """
        if len(self._recorded_on_path()) > _MOST_FACET_BRANCHINGS:
            return None
        outside = facets.halfspaces()
        inside = [Halfspace(-facet.coefficients, -facet.limit) for facet in outside]
        return self._add_children([[facet, *inside[:k]] for k, facet in enumerate(outside)], w)

    def on_valid_row(self, row: Halfspace, w: Vector) -> Action | None:
        """One child, with a row that all bilevel-feasible points satisfy, but that is too shallow to be a cut."""
        return self._add_children([[row]], w)

    def _add_children(self, children: list[list[Halfspace]], w: Vector | None) -> Action | None:
        """The first row of each child must leave w out, if w is given, or the search would make no progress.

        SCIP is given a strict inequality as a weak one, so that no point is lost, however near to it. A child may
        then have its solution on that limit, and fathoming.py looks beyond it.
        """
        if w is not None and any(self._admits(first, w) for first, *_ in children):
            return None
        for rows in children:
            number = self._scip.add_child([Inequality(row.coefficients, row.limit) for row in rows])
            # A node of a pure integer problem gets no exact solve, so there a weak row is recorded only for a ray.
            if w is None or rows[0].margin or not self._form.is_pure_integer:
                self._at_node[number] = rows
        return BRANCHED

    def _admits(self, row: Halfspace, w: Vector) -> bool:
        """Whether w passes a strict row by half of its margin, or misses a weak one by up to twice SCIP's tolerance."""
        if row.margin:
            return bool(row.coefficients @ w >= row.limit + row.margin / 2)
        tolerance = 2 * self._scip.model.feastol()
        return bool(row.coefficients @ w >= row.limit - tolerance * max(1, abs(row.limit)))

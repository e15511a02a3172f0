"""The cuts, as they go to SCIP. Each returns None if there is none that is deep enough to move the node's solution."""

from __future__ import annotations

import numpy as np

from bilevel_nl._backends.trees.cutting import EMPTY, NOTHING, CuttingTree, Inequality
from bilevel_nl._model.algebra.sparse import Vector

from .branching import Branching
from .form import MixedIntegerForm
from .geometry import Action, Facets, Halfspace, NodeLp
from .interdiction import Interdiction

# Relative to a facet's largest coefficient. An intersection cut divides by the gap, which magnifies the LP's errors.
_LEAST_FACET_GAP = 1e-5


class BilevelCuts:
    def __init__(self, scip: CuttingTree, form: MixedIntegerForm, branching: Branching) -> None:
        self._scip = scip
        self._form = form
        self._branching = branching

    def intersection(self, facets: Facets | None, node: NodeLp) -> Action | None:
        """The intersection cut of a bilevel-free set that has the node's solution w* inside.

        Every point of the node is w* + sum_j s_j r_j with s >= 0, where the r_j are the rays of the LP's basis. A
        bilevel-feasible one reaches some facet k, so sum_j s_j a_k'r_j >= gap_k = limit_k - a_k'w* > 0. Whichever
        k that is,

            sum_j s_j max_k (a_k'r_j / gap_k) >= 1,

        which w* violates. A lone facet is itself the cut, and with none the node has no bilevel-feasible point.
        The basis and the facets depend on the node, so the cut holds only in its subtree.
        """
        if facets is None:
            return None
        if not facets.size:
            return EMPTY
        gaps = facets.limits - facets.normals @ node.w
        if np.any(gaps <= _LEAST_FACET_GAP * np.abs(facets.normals).max(axis=1)):
            return None
        if facets.size == 1:
            return self._add(Inequality(facets.normals[0], facets.limits[0]), node, local=True)
        if not self._scip.has_basis:
            return None
        cut = self._scip.intersection_cut(facets.normals, gaps)
        return None if cut is None else self._add(cut, node, local=True)

    def interdiction(self, interdiction: Interdiction, start: Vector, node: NodeLp) -> Action | None:
        """The cut of a packing that extends `start`. It holds in the whole tree; see `Interdiction.cut`."""
        form = self._form
        packing = interdiction.filled_greedily(start, node.w, form.is_integer[form.y])
        cut = interdiction.cut(packing, form.follower_cost)
        return self._add(Inequality(cut.coefficients, cut.limit), node, local=False)

    def everywhere(self, cut: Halfspace, node: NodeLp) -> Action | None:
        """A cut that every bilevel-feasible point satisfies. Exact solves keep it, even if SCIP has no use for it."""
        self._branching.keep_everywhere(cut)
        return self._add(Inequality(cut.coefficients, cut.limit), node, local=False)

    def _add(self, cut: Inequality, node: NodeLp, local: bool) -> Action | None:
        action = self._scip.add_cut(cut, node.w, node.bounds, local=local)
        return None if action == NOTHING else action

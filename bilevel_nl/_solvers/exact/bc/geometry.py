"""A node's bounds and LP solution, half-spaces, and the facets of a bilevel-free set."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bilevel_nl._model.algebra.sparse import Indices, Vector

# What a step did to the node: SCIP's code for "cut", "branched" or "empty", each of which is true. A step that could
# do nothing returns None, so `first() or second()` tries one and then the other.
Action = Any

# Relative to a row's limit: a row that is missed by less still holds, as it does for the follower's own solver.
UNBROKEN_ROW = 1e-12
DERIVED_BOUND_ERROR = 1e-9  # allowed for in a bound that SCIP has derived for a continuous variable
FREE_SET_DEPTH = 1e-3  # a stored set is tried only on a point this far inside, or its cut would be shallow
MOST_DENSE_FACETS = 2e6  # entries (16 MB) of a dense copy of the follower's rows, from which facets are taken faster


class NodeBounds(NamedTuple):
    """SCIP writes 1e20 for a missing bound, so a product with one is finite."""

    lower: Vector
    upper: Vector

    def are_fixed(self, columns: Indices) -> bool:
        return np.array_equal(self.lower[columns], self.upper[columns])

    def greatest(self, rows: Vector) -> Vector:
        """The greatest value of each row within the bounds."""
        return np.maximum(rows, 0) @ self.upper + np.minimum(rows, 0) @ self.lower


class NodeLp(NamedTuple):
    """The solution of a node's relaxation, and the node's bounds."""

    w: Vector
    bounds: NodeBounds


class Halfspace(NamedTuple):
    """coefficients'w >= limit. With a margin the inequality is strict, and a point should pass it by that much."""

    coefficients: Vector
    limit: float
    margin: float = 0.0


def is_on_strict_limit(w: Vector, halfspaces: Sequence[Halfspace]) -> bool:
    """Whether w passes one of the strict inequalities by less than its margin."""
    return any(side.margin and side.coefficients @ w < side.limit + side.margin for side in halfspaces)


class Facets(NamedTuple):
    """A bilevel-free set, which is one with no bilevel-feasible point of the node inside.

    Its facets face outwards: each such point has normals[k]'w >= limits[k] for at least one k. Facets that no point
    of the node can reach are left out.
    """

    normals: Vector
    limits: Vector
    margins: Vector  # positive where the inequality is strict, as in `Halfspace`

    @property
    def size(self) -> int:
        return len(self.limits)

    @property
    def value_facet(self) -> Halfspace:
        """Of the set of a response y', the facet f(x, y) <= f(x, y'). It comes last."""
        return Halfspace(self.normals[-1], self.limits[-1])

    def halfspaces(self) -> list[Halfspace]:
        return [Halfspace(*facet) for facet in zip(self.normals, self.limits, self.margins)]

"""The nodes of the complementarity branch-and-bound, and the ways to split one.

Each way is valid because every feasible point of the parent is in some child. So a child may also start with its
parent's bound. Children are listed in the order in which to explore them. Pseudo-costs affect only speed.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from bilevel_nl._model.algebra.sparse import Indices, Mask, Vector
from bilevel_nl._model.mpec import Lpec

from .multipliers import MultiplierBlock

# Both sums of a pseudo-cost start here. It then starts at one, and the first real observation outweighs that.
_PSEUDO_COST_PRIOR = 1e-3
# Added to a child's share of the distance to the cutoff. It keeps prices finite, and within a factor that an LP bears.
_LEAST_CHILD_PROGRESS = 0.02

# The memory of an open node
_NODE_BYTES = 400  # Python's overhead for its objects
_NODE_BYTES_PER_PAIR = 0.25  # two bits
_NODE_BYTES_PER_INTEGER = 16  # two doubles


class HeldSide(NamedTuple):
    """The branching that made a node, from which its pseudo-cost is learnt."""

    pair: int
    side: int
    distance: float  # the side's value at the parent's solution


class PairNode(NamedTuple):
    """Kept small, since many are open at once. Nodes are ordered by bound, and the newest is first among equals."""

    bound: float  # no feasible point of the node has a lower value
    serial: int  # counts down
    packed_held: bytes  # the bits of `NodeRegion.held`
    integer_bounds: Vector | None  # a row of lower and a row of upper bounds, once an integer has been branched on
    origin: HeldSide | None


class NodeRegion(NamedTuple):
    """What a node allows, unpacked for solving it."""

    held: Mask  # of shape (pairs, 2): the sides that are held at zero
    lower: Vector
    upper: Vector


def bytes_per_node(problem: Lpec) -> float:
    return _NODE_BYTES + _NODE_BYTES_PER_PAIR * len(problem.pairs) + _NODE_BYTES_PER_INTEGER * len(problem.integers)


class Brancher:
    """Makes nodes, and learns for each side its pseudo-cost: how far the bound rises per unit that the side falls."""

    def __init__(self, problem: Lpec) -> None:
        self._problem = problem
        self._serials = itertools.count(0, -1)
        self._total_rise = np.full((len(problem.pairs), 2), _PSEUDO_COST_PRIOR)
        self._total_distance = np.full((len(problem.pairs), 2), _PSEUDO_COST_PRIOR)

    def root(self) -> PairNode:
        none_held = np.zeros((len(self._problem.pairs), 2), dtype=bool)
        return self._node(-np.inf, none_held, None)

    def region(self, node: PairNode) -> NodeRegion:
        problem = self._problem
        bits = np.unpackbits(np.frombuffer(node.packed_held, np.uint8), count=2 * len(problem.pairs))
        held = bits.view(bool).reshape(-1, 2)
        lower, upper = problem.pairs.hold(held, problem.lower, problem.upper)
        if node.integer_bounds is not None:
            integers = problem.integers
            integer_lower, integer_upper = node.integer_bounds
            lower[integers] = np.maximum(lower[integers], integer_lower)
            upper[integers] = np.minimum(upper[integers], integer_upper)
        return NodeRegion(held, lower, upper)

    def _node(
        self, bound: float, held: Mask, integer_bounds: Vector | None, origin: HeldSide | None = None
    ) -> PairNode:
        return PairNode(bound, next(self._serials), np.packbits(held).tobytes(), integer_bounds, origin)

    def _child_holding(self, parent: PairNode, held: Mask, pair: int, side: int, distance: float) -> PairNode:
        """With this side at zero as well as those of `held`."""
        held = held.copy()
        held[pair, side] = True
        origin = HeldSide(pair, side, distance) if distance else None
        return self._node(parent.bound, held, parent.integer_bounds, origin)

    # Pseudo-costs

    def learn(self, origin: HeldSide, rise: float) -> None:
        """Note how far a child's bound rose above its parent's."""
        if np.isfinite(rise):
            self._total_rise[origin.pair, origin.side] += max(rise, 0)
            self._total_distance[origin.pair, origin.side] += origin.distance

    def expected_rises(self, dual: MultiplierBlock, slacks: Vector) -> Vector:
        """Of the bound, for each pair, if its slack were held at zero."""
        pseudo_costs = self._total_rise / self._total_distance
        return slacks * pseudo_costs[dual.slack_sides]

    # Splits

    def on_integer(self, node: PairNode, region: NodeRegion, k: int, value: float) -> list[PairNode]:
        """The k-th integer is at most floor(value) or at least ceil(value). The nearer comes first."""
        integers = self._problem.integers
        lower, upper = region.lower[integers], region.upper[integers]
        lowered_upper = upper.copy()
        lowered_upper[k] = np.floor(value)
        raised_lower = lower.copy()
        raised_lower[k] = np.ceil(value)
        down = np.array([lower, lowered_upper])
        up = np.array([raised_lower, upper])
        order = (down, up) if value % 1 < 0.5 else (up, down)
        return [self._node(node.bound, region.held, bounds) for bounds in order]

    def on_violated_pair(self, node: PairNode, held: Mask, sides: Vector, is_violated: Mask) -> list[PairNode]:
        """One side of a pair is zero, or the other is.

        The pair is that with the largest product of the two expected rises. The smaller rise comes first.
        """
        rises = sides * self._total_rise / self._total_distance
        scores = np.where(is_violated, rises.prod(axis=1), -np.inf)
        pair = int(scores.argmax())
        order = np.argsort(rises[pair]).tolist()
        return [self._child_holding(node, held, pair, side, sides[pair, side]) for side in order]

    def on_undecided_pair(self, node: PairNode, held: Mask) -> list[PairNode] | None:
        """The same for the first pair with neither side held, which needs no solution. None if there is none."""
        undecided = np.flatnonzero(~held.any(axis=1))
        if not len(undecided):
            return None
        pair = int(undecided[0])
        return [self._child_holding(node, held, pair, side, distance=0) for side in (0, 1)]

    def on_blocking_set(
        self, node: PairNode, held: Mask, dual: MultiplierBlock, blocking: Indices, slacks: Vector, rises: Vector
    ) -> list[PairNode]:
        """The k-th child holds the k-th slack of the set at zero, and also the multipliers of those before it.

        Every feasible point of the node has a positive multiplier in the set. If the first is the k-th, then the k-th
        slack is zero, and the point is in the k-th child. So an empty set shows that the node is infeasible.

        The set is taken from the largest expected rise to the smallest, and explored in the opposite order.
        """
        held = held.copy()
        children = []
        for pair in blocking[np.argsort(-rises[blocking], kind="stable")].tolist():
            multiplier_side = int(dual.side[pair])
            children.append(self._child_holding(node, held, pair, 1 - multiplier_side, slacks[pair]))
            held[pair, multiplier_side] = True
        return children[::-1]


def branching_prices(rises: Vector, room: float, is_slack: Mask, is_barred: Mask) -> Vector:
    """The price of having each pair in a blocking set, for `MultiplierBlock.blocking_set`.

    A child that raises the bound by little of the `room` below the cutoff will grow a large subtree, and so has a high
    price. With a distant cutoff or none, the measure is half the largest rise instead.
    """
    half_largest_rise = rises.max() / 2 or 1
    progress = rises / min(room, half_largest_rise)
    prices = np.where(is_slack, 1 / (progress + _LEAST_CHILD_PROGRESS), np.inf)
    return np.where(is_barred, 0, prices)

"""A linear follower recognised as shortest paths on networks with tolls, for tolls.py.

Each independent part of the follower must be

    minimise (cost + slope * t)'y   subject to   N y = supply,  y >= 0,

where N is a node-arc incidence matrix, t = x - lower has the tolls above their least values, each arc has at most one
toll, and neither cost nor slope is negative. The flow must come from one node, or go to one, and no capacity may be
below its total. Then the demand between each two ends is fixed, and a best response is any that sends it along
shortest paths, plus cycles of length zero. So the part is exactly one commodity for each origin and destination.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np

from bilevel_nl._core.tolerances import ROUNDING
from bilevel_nl._model.algebra.sparse import Indices, Mask, Sparse, Vector, accumulate, renumber
from bilevel_nl._model.bilevel import Bilevel, Player

_MOST_NETWORK_NODES = 1500  # distances between all of them are held at once, and take cubic time
_NO_TOLL = -1


@dataclass(frozen=True)
class Arcs:
    """On each arc, a unit of flow costs the follower cost + slope * t[toll], and adds loss + rate * t[toll] to F."""

    tail: Indices
    head: Indices
    toll: Indices  # a position among the leader's variables, or `_NO_TOLL`
    cost: Vector
    slope: Vector  # positive wherever there is a toll
    loss: Vector
    rate: Vector

    def __len__(self) -> int:
        return len(self.tail)

    @property
    def is_tolled(self) -> Mask:
        return self.toll != _NO_TOLL

    def where(self, keep: Mask) -> Arcs:
        return Arcs(*(getattr(self, field.name)[keep] for field in fields(self)))


class Commodity(NamedTuple):
    """One unit of flow. The size of the demand is in its arcs' `loss` and `rate`."""

    origin: int
    destination: int
    arcs: Arcs


class _ArcCosts(NamedTuple):
    """Those of `Arcs`, for each of the follower's variables, in the file's units of flow."""

    toll: Indices
    cost: Vector
    slope: Vector
    loss: Vector
    rate: Vector


def commodities_of(bilevel: Bilevel, player: Player, lower: Vector) -> list[Commodity] | None:
    """None unless the follower has this form. `lower` has the least value of each of the leader's variables."""
    balances = _flow_balances(bilevel, player)
    if balances is None:
        return None
    incidence, supply = balances
    costs = _arc_costs(bilevel, player, lower)
    if costs is None:
        return None
    y = player.variables
    capacity = bilevel.upper[y] * bilevel.units[y]

    part = incidence.blocks()
    part_of_arc, part_of_node = part[: len(y)], part[len(y) :]
    commodities = []
    for label in np.unique(part_of_node).tolist():
        arcs = np.flatnonzero(part_of_arc == label)
        nodes = np.flatnonzero(part_of_node == label)
        net_supply = _with_implied_node(supply[nodes])
        sources = np.flatnonzero(net_supply > 0)
        sinks = np.flatnonzero(net_supply < 0)
        if min(len(sources), len(sinks)) != 1 or len(nodes) > _MOST_NETWORK_NODES:
            return None
        if np.any(capacity[arcs] < net_supply[sources].sum()):
            return None
        tail, head = _ends_of_arcs(incidence, arcs, nodes)
        per_unit = Arcs(
            tail, head, costs.toll[arcs], costs.cost[arcs], costs.slope[arcs], costs.loss[arcs], costs.rate[arcs]
        )
        for origin in sources.tolist():
            for destination in sinks.tolist():
                demand = min(net_supply[origin], -net_supply[destination])  # one of the two is the total
                weighted = replace(per_unit, loss=demand * per_unit.loss, rate=demand * per_unit.rate)
                commodities.append(Commodity(origin, destination, weighted))
    return commodities


def _flow_balances(bilevel: Bilevel, player: Player) -> tuple[Sparse, Vector] | None:
    """N and the supply, if the follower's rows and lower bounds are those of a flow. An arc's tail has the +1."""
    y = player.variables
    rows = player.row_indices
    matrix = player.rows.linear.take_columns(y).scale_columns(1 / bilevel.units[y]).canonical()
    involves_x = len(matrix.value) < len(player.rows.linear.value)
    if involves_x or np.any(bilevel.row_lower[rows] != bilevel.row_upper[rows]):
        return None
    norms = matrix.row_norms()
    incidence = matrix.scale_rows(1 / norms)
    supply = (bilevel.row_lower[rows] - player.rows.constant) / norms

    # These counts reach that of all entries only if each is +1 or -1, and no arc has two of either.
    arcs_with_tail = len(np.unique(incidence.column[incidence.value == 1]))
    arcs_with_head = len(np.unique(incidence.column[incidence.value == -1]))
    if arcs_with_tail + arcs_with_head < len(incidence.value):
        return None
    is_each_variable_an_arc = len(np.unique(incidence.column)) == len(y)
    if not is_each_variable_an_arc or np.any(bilevel.lower[y] != 0):
        return None
    return incidence, supply


def _arc_costs(bilevel: Bilevel, player: Player, lower: Vector) -> _ArcCosts | None:
    """None unless each arc has at most one toll, which is also the only variable that F multiplies its flow by."""
    x = bilevel.x
    y = player.variables
    units = bilevel.units[y]
    untolled = np.zeros(bilevel.n)  # the point with t = 0 and no flow
    untolled[x] = lower
    paid = player.field.linear.take_columns(x).scale_rows(1 / units).canonical()
    earned = bilevel.objective.hessian(untolled).take_rows(y).take_columns(x).scale_rows(1 / units).canonical()
    cost = player.field(untolled) / units
    loss = bilevel.objective.gradient(untolled)[y] / units

    toll = np.full(len(y), _NO_TOLL)
    toll[paid.row] = paid.column
    has_arc_with_two_tolls = len(np.unique(paid.row)) < len(paid.row)
    if has_arc_with_two_tolls or np.any(toll[earned.row] != earned.column):
        return None
    if np.any(paid.value < 0) or np.any(cost < 0):
        return None
    slope = accumulate(paid.row, paid.value, len(y))
    rate = accumulate(earned.row, earned.value, len(y))

    # A cycle of length zero could carry any flow, so the leader must not gain from an arc while it is free.
    gains_while_free = (loss < 0) | ((rate < 0) & (slope == 0))
    if np.any((cost == 0) & gains_while_free):
        return None
    return _ArcCosts(toll, cost, slope, loss, rate)


def _with_implied_node(supply: Vector) -> Vector:
    """A model may leave out one node's row, which the others imply. That node comes last, and takes what is left."""
    net_supply = np.r_[supply, -supply.sum()]
    if not abs(net_supply[-1]) > ROUNDING * np.abs(net_supply).sum():
        net_supply[-1] = 0
    return net_supply


def _ends_of_arcs(incidence: Sparse, arcs: Indices, nodes: Indices) -> tuple[Indices, Indices]:
    """The tail and the head of each, as positions in `nodes`. An end that has no row is the implied node."""
    row_count, arc_count = incidence.shape
    position = renumber(nodes, row_count)

    def end_with(sign: int) -> Indices:
        entries = incidence.where(incidence.value == sign)
        end = np.full(arc_count, len(nodes))
        end[entries.column] = position[entries.row]
        return end[arcs]

    return end_with(1), end_with(-1)

"""A linear follower recognised as shortest paths on networks with tolls, for tolls.py.

Each independent part of the follower must be

    minimise (cost + slope * t)'y   subject to   N y = supply,  y >= 0,

where N is a node-arc incidence matrix, t = x - lower has the tolls above their least values, each arc has at most one
toll, and neither cost nor slope is negative. The flow must come from one node, or go to one, and no capacity on its way
may be below its total. Then the demand between each two ends is fixed, and a best response is any that sends it along
shortest paths, plus cycles of length zero. So the part is exactly one commodity for each origin and destination.

The rows may have any factors and signs, and one node's may be left out. A row may also be an inequality: its slack is
then one more arc, to or from that node, which costs nobody anything. A flow is counted from its lower bound. An arc in
no row is a loop, and like a part with no demand it needs no commodity.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np

from bilevel_nl._core.tolerances import ROUNDING
from bilevel_nl._model.algebra.sparse import Indices, Mask, Sparse, Vector, accumulate, components, renumber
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
    """Those of `Arcs`, for each of the follower's variables and slacks, in the file's units of flow."""

    toll: Indices
    cost: Vector
    slope: Vector
    loss: Vector
    rate: Vector


class _Balances(NamedTuple):
    """incidence flow = supply. The arcs are the follower's variables and then the slacks. A tail has the +1."""

    incidence: Sparse
    supply: Vector
    capacity: Vector


def commodities_of(bilevel: Bilevel, player: Player, lower: Vector) -> list[Commodity] | None:
    """None unless the follower has this form. `lower` has the least value of each of the leader's variables."""
    balances = _flow_balances(bilevel, player)
    if balances is None:
        return None
    incidence, supply, capacity = balances
    costs = _arc_costs(bilevel, player, lower, len(capacity))
    if costs is None:
        return None

    part = incidence.blocks()
    part_of_arc, part_of_node = part[: len(capacity)], part[len(capacity) :]
    commodities = []
    for label in np.unique(part_of_node).tolist():
        arcs = np.flatnonzero(part_of_arc == label)
        nodes = np.flatnonzero(part_of_node == label)
        net_supply = _with_implied_node(supply[nodes])
        sources = np.flatnonzero(net_supply > 0)
        sinks = np.flatnonzero(net_supply < 0)
        if not net_supply.any():
            continue
        if min(len(sources), len(sinks)) != 1 or len(nodes) > _MOST_NETWORK_NODES:
            return None
        tail, head = _ends_of_arcs(incidence, arcs, nodes)
        leads_back = head == sources[0] if len(sources) == 1 else tail == sinks[0]  # and so is on no path
        if len(sources) == len(sinks) == 1:
            leads_back |= tail == sinks[0]
        if np.any(capacity[arcs[~leads_back]] < (1 - ROUNDING) * net_supply[sources].sum()):
            return None
        per_unit = Arcs(
            tail, head, costs.toll[arcs], costs.cost[arcs], costs.slope[arcs], costs.loss[arcs], costs.rate[arcs]
        )
        for origin in sources.tolist():
            for destination in sinks.tolist():
                demand = min(net_supply[origin], -net_supply[destination])  # one of the two is the total
                weighted = replace(per_unit, loss=demand * per_unit.loss, rate=demand * per_unit.rate)
                commodities.append(Commodity(origin, destination, weighted))
    return commodities


def _flow_balances(bilevel: Bilevel, player: Player) -> _Balances | None:
    """None unless the follower's rows and lower bounds are those of a flow."""
    y = player.variables
    rows = player.row_indices
    matrix = player.rows.linear.take_columns(y).scale_columns(1 / bilevel.units[y]).canonical()
    involves_x = len(matrix.value) < len(player.rows.linear.value)
    if involves_x or not np.isfinite(bilevel.lower[y]).all():
        return None
    factors = _factors_of_balances(matrix)
    if factors is None:
        return None
    incidence = replace(matrix, value=matrix.value / factors[matrix.row])
    least = bilevel.lower[y] * bilevel.units[y]
    at_least = player.rows.constant + matrix @ least
    first = (bilevel.row_lower[rows] - at_least) / factors
    second = (bilevel.row_upper[rows] - at_least) / factors

    # The supply is the limit that is nearer to zero. A slack then takes the flow that the other limit spares.
    is_first = np.abs(first) <= np.abs(second)
    supply = np.where(is_first, first, second)
    spared = supply - np.where(is_first, second, first)
    loose = np.flatnonzero(spared)
    slacks = Sparse.of((len(rows), len(y) + len(loose)), loose, len(y) + np.arange(len(loose)), np.sign(spared[loose]))
    capacity = np.r_[bilevel.upper[y] * bilevel.units[y] - least, np.abs(spared[loose])]
    return _Balances(incidence + slacks, supply, capacity)


def _factors_of_balances(matrix: Sparse) -> Vector | None:
    """A divisor for each row that leaves each column of this canonical matrix with at most a +1 and a -1."""
    count = matrix.shape[0]
    norms = matrix.row_norms()
    ends = np.diff(matrix.column_starts())
    if np.any(np.abs(matrix.value) != norms[matrix.row]) or not np.all(norms > 0) or np.any(ends > 2):
        return None

    # Vertex i is row i as it stands, and vertex count + i is that row negated. An edge joins those that go together.
    one = np.flatnonzero(np.diff(matrix.column) == 0)  # an arc's first entry, of two
    other = one + 1
    have_one_sign = (matrix.value[one] > 0) == (matrix.value[other] > 0)
    here = matrix.row[one]
    there = matrix.row[other] + np.where(have_one_sign, count, 0)
    label = components(2 * count, np.r_[here, here + count], np.r_[there, (there + count) % (2 * count)])
    as_it_stands, negated = label[:count], label[count:]
    if np.any(as_it_stands == negated):
        return None
    return np.where(as_it_stands < negated, norms, -norms)


def _arc_costs(bilevel: Bilevel, player: Player, lower: Vector, arc_count: int) -> _ArcCosts | None:
    """None unless each arc has at most one toll, which is also the only variable that F multiplies its flow by."""
    x = bilevel.x
    y = player.variables
    units = bilevel.units[y]
    untolled = np.zeros(bilevel.n)  # the point with t = 0 and no flow
    untolled[x] = lower
    paid = player.field.linear.take_columns(x).scale_rows(1 / units).canonical()
    earned = bilevel.objective.hessian(untolled).take_rows(y).take_columns(x).scale_rows(1 / units).canonical()
    of_slacks = np.zeros(arc_count - len(y))
    cost = np.r_[player.field(untolled) / units, of_slacks]
    loss = np.r_[bilevel.objective.gradient(untolled)[y] / units, of_slacks]

    toll = np.full(arc_count, _NO_TOLL)
    toll[paid.row] = paid.column
    has_arc_with_two_tolls = len(np.unique(paid.row)) < len(paid.row)
    if has_arc_with_two_tolls or np.any(toll[earned.row] != earned.column):
        return None
    if np.any(paid.value < 0) or np.any(cost < 0):
        return None
    slope = accumulate(paid.row, paid.value, arc_count)
    rate = accumulate(earned.row, earned.value, arc_count)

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

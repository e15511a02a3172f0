"""Tolls on a network as a MILP, in which every constant is derived and none is guessed.

The form is that of Labbe, Marcotte and Savard (Management Sci. 44, 1998). With t = x - lower, each commodity of
networks.py adds loss'flow + rate'paid to the leader's own costs, and these rows:

    N flow = +1 at its origin and -1 at its destination,                         primal feasibility
    potential[head] - potential[tail] <= cost + slope * t,  on each arc,         dual feasibility
    cost'flow + slope'paid = potential[destination] - potential[origin],         strong duality
    paid = t * flow,  with a flow of 0 or 1, on each tolled arc.

The first three hold just where the flow is on shortest paths. Of those, the best for the leader is a single path, so a
flow of 0 or 1 loses nothing, and makes the last row linear given bounds on t. Those bounds are from shortest paths,
after Dewez, Labbe, Marcotte and Savard (Oper. Res. Lett. 36, 2008). Beyond the papers, a commodity keeps only the arcs
that it could use at some tolls.

The MILP is exact: it has the problem's optimal value. Its first columns are the leader's variables. That is all of the
way back, since y is the follower's response to them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bilevel_nl._model.algebra.implied import Box, harmless_levels
from bilevel_nl._model.algebra.sparse import Indices, Vector, accumulate, indices
from bilevel_nl._model.bilevel import Bilevel, Player
from bilevel_nl._model.mpec import Lpec

from .builder import MilpBuilder
from .networks import Commodity, commodities_of

# Both are relative to a commodity's distance at the highest tolls, and err on the side that is valid.
_PATH_LENGTH_ROUNDING = 1e-12  # an arc is kept if it misses a shortest path by less, which may be a tie in the data
_LEAST_TOLL_ROOM = 1e-3  # a smaller bound on a payment would be a tiny coefficient, or mere rounding


class _BoundedCommodity(NamedTuple):
    commodity: Commodity  # on the arcs that it could use
    most_paid: Vector  # for each arc, a bound on t wherever the commodity uses it; zero if it has no toll


def toll_program(bilevel: Bilevel, player: Player, leader: Lpec) -> Lpec | None:
    """`player` stands for all followers, and `leader` has the leader's variables with their rows and linear costs.

    Those costs are F's with every flow at its lower bound. The rest of F must be linear in y at each x. None if the
    follower is no network, or if some toll has no bound.
    """
    # Implied bounds carry a margin of 1e-9, which would put numbers that small into the MILP. So they are rounded out.
    implied_lower, implied_upper = leader.implied_bounds()
    lower = np.where(np.isfinite(leader.lower), leader.lower, np.floor(implied_lower))
    upper = np.minimum(leader.upper, np.ceil(implied_upper))
    if not np.isfinite(lower).all() or np.any(upper < lower):
        return None
    commodities = commodities_of(bilevel, player, lower)
    if commodities is None:
        return None

    toll_range = upper - lower
    bounded_commodities = []
    for commodity in commodities:
        bounded = _on_usable_arcs(commodity, toll_range)
        if bounded is None:
            return None
        bounded_commodities.append(bounded)
    highest = _highest_useful_tolls(leader, bounded_commodities, Box(lower, upper))
    if not np.isfinite(highest).all():
        return None

    builder = MilpBuilder(leader, lower, np.minimum(leader.upper, lower + highest))
    for bounded in bounded_commodities:
        _add_commodity(builder, bounded, lower, highest)
    return builder.program()


# Bounds


def _distances(commodity: Commodity, lengths: Vector) -> Vector:
    """Between all pairs of nodes, by Floyd and Warshall."""
    arcs = commodity.arcs
    count = 1 + max(commodity.origin, commodity.destination, arcs.tail.max(), arcs.head.max())
    distance = np.where(np.eye(count, dtype=bool), 0, np.inf)
    np.minimum.at(distance, (arcs.tail, arcs.head), lengths)
    for k in range(count):
        np.minimum(distance, distance[:, k, None] + distance[k], out=distance)
    return distance


def _on_usable_arcs(commodity: Commodity, toll_range: Vector) -> _BoundedCommodity | None:
    """The commodity on the arcs that can be on its shortest path, and the most that it would pay on each.

    Let L and U be the distances at the lowest and at the highest tolls, so that L <= distance <= U at any tolls.
    Every piece of a shortest path is shortest. So if the arc (i, j) is on one from o to d, its length is at most

        U(i, j),    U(o, j) - L(o, i),    U(i, d) - L(j, d),    and    U(o, d) - L(o, i) - L(j, d).

    The least of these, less the arc's cost, is the room for slope * t. An arc with negative room is never on a shortest
    path, so dropping it changes neither those paths nor their length.
    """
    o, d, arcs = commodity
    i, j = arcs.tail, arcs.head
    arc_range = np.where(arcs.is_tolled, toll_range[arcs.toll], 0)
    L = _distances(commodity, arcs.cost)
    U = _distances(commodity, arcs.cost + arcs.slope * arc_range)
    if U[o, d] == np.inf:
        return None  # there is no way round the tolls, so the revenue may have no limit

    longest = [U[i, j], U[o, j] - L[o, i], U[i, d] - L[j, d], U[o, d] - L[o, i] - L[j, d]]
    room = np.fmin.reduce(longest) - arcs.cost  # fmin passes over inf - inf
    is_on_a_path = np.isfinite(L[o, i] + L[j, d])
    is_usable = is_on_a_path & (room >= -_PATH_LENGTH_ROUNDING * U[o, d])

    room = np.maximum(room, _LEAST_TOLL_ROOM * U[o, d])
    toll_that_fills_room = room / np.where(arcs.is_tolled, arcs.slope, 1)
    most_paid = np.where(arcs.is_tolled, np.minimum(toll_that_fills_room, arc_range), 0)
    return _BoundedCommodity(Commodity(o, d, arcs.where(is_usable)), most_paid[is_usable])


def _highest_useful_tolls(leader: Lpec, commodities: list[_BoundedCommodity], box: Box) -> Vector:
    """An upper bound on each t that some optimal solution meets.

    Above the most that any commodity would pay, a toll's arcs are on no shortest path. Lowering it to that level keeps
    every distance, so the same flows are still a best response. That does not harm the leader if the toll's own cost is
    not negative, and it stays where the leader's rows hold whatever the other tolls are. Any other keeps its range.
    """
    toll_range = box.upper - box.lower
    prohibitive = np.zeros(len(toll_range))
    for commodity, most_paid in commodities:
        is_tolled = commodity.arcs.is_tolled
        np.maximum.at(prohibitive, commodity.arcs.toll[is_tolled], most_paid[is_tolled])
    keeps_rows = np.ceil(harmless_levels(leader.matrix, leader.row_lower, leader.row_upper, box))
    enough = np.maximum(prohibitive, keeps_rows - box.lower)
    enough[leader.integers] = np.ceil(enough[leader.integers]) + 1
    return np.where(leader.cost >= 0, np.minimum(enough, toll_range), toll_range)


# Rows


def _add_commodity(builder: MilpBuilder, bounded: _BoundedCommodity, lower: Vector, highest: Vector) -> None:
    """Its flows, payments and potentials, with the rows at the top of this file."""
    commodity, most_paid = bounded
    arcs = commodity.arcs
    tolled = np.flatnonzero(arcs.is_tolled)
    x = arcs.toll[tolled]  # the column of each tolled arc's toll

    # Only the nodes of the usable arcs remain, and lengths are in units of the longest arc.
    all_ends = np.r_[commodity.origin, commodity.destination, arcs.tail, arcs.head]
    nodes, renumbered = np.unique(all_ends, return_inverse=True)
    origin, destination = renumbered[:2]
    tail, head = renumbered[2:].reshape(2, -1)
    unit = float((arcs.cost + arcs.slope * most_paid).max()) or 1.0
    cost = arcs.cost / unit
    slope = arcs.slope[tolled] / unit

    # The distances from the origin are optimal potentials, and none exceeds the length of all arcs together.
    total_length = cost.sum() + slope @ highest[x]
    most_potential = np.where(np.arange(len(nodes)) == origin, 0, total_length)
    most_paid = np.minimum(most_paid[tolled], highest[x])
    flow = builder.add_columns(arcs.loss, 0, 1, integer=arcs.is_tolled)
    paid = builder.add_columns(arcs.rate[tolled], 0, most_paid)
    potential = builder.add_columns(np.zeros(len(nodes)), 0, most_potential)

    # Primal feasibility
    supply = accumulate(indices([origin, destination]), np.array([1.0, -1.0]), len(nodes))
    builder.add_rows(supply, supply, (tail, flow, 1), (head, flow, -1))

    # Dual feasibility: potential[head] - potential[tail] - slope * x <= cost - slope * lower
    each = np.arange(len(arcs))
    limit = cost - accumulate(tolled, slope * lower[x], len(arcs))
    builder.add_rows(-np.inf, limit, (each, potential[head], 1), (each, potential[tail], -1), (tolled, x, -slope))

    # Strong duality, in one row. The origin's potential is zero.
    columns = np.r_[flow, paid, potential[destination]]
    builder.add_rows(0, np.zeros(1), (np.zeros_like(columns), columns, np.r_[cost, slope, -1]))

    _add_payments(builder, paid, flow[tolled], x, most_paid, lower[x], highest[x])


def _add_payments(
    builder: MilpBuilder, paid: Indices, flow: Indices, x: Indices, most_paid: Vector, lower: Vector, highest: Vector
) -> None:
    """paid = t * flow on each tolled arc, where t = x - lower lies in [0, highest], and paid >= 0:

        paid <= most_paid * flow,    paid <= t,    t - paid <= highest * (1 - flow).

    With no flow these say paid = 0. With a flow of one they say paid = t <= most_paid.
    """
    each = np.arange(len(paid))
    builder.add_rows(-np.inf, np.zeros(len(paid)), (each, paid, 1), (each, flow, -most_paid))
    builder.add_rows(-np.inf, -lower, (each, paid, 1), (each, x, -1))
    builder.add_rows(-np.inf, highest + lower, (each, x, 1), (each, paid, -1), (each, flow, highest))

"""Tolls on a network as a MILP, in which every constant is derived and none is guessed.

The form is that of Labbe, Marcotte and Savard (Management Sci. 44, 1998): each commodity's flows, its node
potentials, and strong duality between them. A toll times a flow of zero or one is linear, given a bound on the toll.
Those bounds are from shortest paths, after Dewez, Labbe, Marcotte and Savard (Oper. Res. Lett. 36, 2008). Beyond
the papers, a commodity keeps only the arcs that it could use at some tolls.

The MILP's first columns are the leader's variables. That is all of the way back: y is the follower's response to them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bilevel_nl._core.tolerances import ROUNDING
from bilevel_nl._model.algebra.sparse import Indices, Vector, accumulate, indices, renumber
from bilevel_nl._model.bilevel import Bilevel, Player
from bilevel_nl._model.mpec import Lpec

from .builder import Builder

_MOST_NODES = 1500  # distances between all of them are held at once


@dataclass(frozen=True)
class _Commodity:
    """One unit of flow. An arc costs it cost + slope * t, and the leader loss + rate * t, where t = x[toll] - lower."""

    origin: int
    end: int
    tail: Indices
    head: Indices
    cost: Vector
    toll: Indices  # a position among the leader's variables, or -1
    slope: Vector
    loss: Vector
    rate: Vector


def toll_program(bilevel: Bilevel, player: Player, own: Lpec) -> Lpec | None:
    """`player` stands for all followers, and `own` has the leader's variables with their rows and linear costs."""
    lower, upper = own.implied_bounds()
    # Implied bounds carry a margin of 1e-9, which would put numbers that small into the MILP.
    lower, upper = np.where(np.isfinite(own.lower), own.lower, np.floor(lower)), np.minimum(own.upper, np.ceil(upper))
    if not np.isfinite(lower).all() or (commodities := _commodities(bilevel, player, lower)) is None:
        return None
    limited = [_usable_arcs(commodity, upper - lower) for commodity in commodities]
    if any(found is None for found in limited):
        return None
    worth, usable = np.zeros(len(lower)), [found for found in limited if found is not None]
    for commodity, most in usable:
        np.maximum.at(worth, commodity.toll[commodity.toll >= 0], most[commodity.toll >= 0])
    worth[own.integers] = np.ceil(worth[own.integers]) + 1
    # No one pays more than `worth`, so a toll that nothing else would raise need go no higher.
    idle = (own.cost >= 0) & ~np.isin(np.arange(len(lower)), own.matrix.column)
    top = np.where(idle, np.minimum(worth, upper - lower), upper - lower)
    if not np.isfinite(top).all():
        return None

    builder = Builder(own, lower, np.minimum(own.upper, lower + top))
    for commodity, most in usable:
        _add_commodity(builder, commodity, most, lower, top)
    return builder.program()


def _commodities(bilevel: Bilevel, player: Player, lower: Vector) -> list[_Commodity] | None:
    """None unless each independent part of the follower sends flow from one node, or to one, with no capacities."""
    y, x, rows = player.variables, bilevel.x, player.row_indices
    matrix = player.rows.linear.take_columns(y).scale_columns(1 / bilevel.units[y]).canonical()
    if len(matrix.value) < len(player.rows.linear.value) or np.any(bilevel.row_lower[rows] != bilevel.row_upper[rows]):
        return None
    norms = matrix.row_norms()
    matrix, supply = matrix.scale_rows(1 / norms), (bilevel.row_lower[rows] - player.rows.constant) / norms
    leaves, enters = matrix.where(matrix.value == 1), matrix.where(matrix.value == -1)
    if len(np.unique(leaves.column)) + len(np.unique(enters.column)) < len(matrix.value) or np.any(
        bilevel.lower[y] != 0
    ):
        return None

    start = np.zeros(bilevel.n)
    start[x] = lower
    prices = player.field.linear.take_columns(x).scale_rows(1 / bilevel.units[y]).canonical()
    earned = bilevel.objective.hessian(start).take_rows(y).take_columns(x).scale_rows(1 / bilevel.units[y]).canonical()
    toll = np.full(len(y), -1)
    toll[prices.row] = prices.column
    cost, loss = player.field(start) / bilevel.units[y], bilevel.objective.gradient(start)[y] / bilevel.units[y]
    if (
        len(np.unique(prices.row)) < len(prices.row)
        or np.any(prices.value < 0)
        or np.any(toll[earned.row] != earned.column)
    ):
        return None
    slope, rate = (accumulate(part.row, part.value, len(y)) for part in (prices, earned))
    capacity = bilevel.upper[y] * bilevel.units[y]
    if np.any(cost < 0) or np.any((cost == 0) & ((loss < 0) | (rate < 0) & (slope == 0))):
        return None  # a free cycle could carry any flow

    part, found = matrix.blocks(), []
    for label in np.unique(part[len(y) :]).tolist():
        arcs, nodes = np.flatnonzero(part[: len(y)] == label), np.flatnonzero(part[len(y) :] == label)
        # A node whose row is left out is the last.
        ends, place = np.full((2, len(y)), len(nodes)), renumber(nodes, len(rows))
        for side, entries in zip(ends, (leaves, enters)):
            side[entries.column] = place[entries.row]
        sent = np.r_[supply[nodes], -supply[nodes].sum()]
        sent[-1] *= abs(sent[-1]) > ROUNDING * np.abs(sent).sum()
        sources, sinks = np.flatnonzero(sent > 0), np.flatnonzero(sent < 0)
        if (
            min(len(sources), len(sinks)) != 1
            or len(nodes) > _MOST_NODES
            or np.any(capacity[arcs] < sent[sources].sum())
        ):
            return None
        for origin, end in ((o, d) for o in sources.tolist() for d in sinks.tolist()):
            amount = min(sent[origin], -sent[end])
            data = (cost[arcs], toll[arcs], slope[arcs], amount * loss[arcs], amount * rate[arcs])
            found.append(_Commodity(origin, end, ends[0, arcs], ends[1, arcs], *data))
    return found if len(np.unique(matrix.column)) == len(y) else None


def _distances(commodity: _Commodity, lengths: Vector) -> Vector:
    """Between all pairs of nodes, by Floyd and Warshall."""
    count = 1 + max(commodity.origin, commodity.end, commodity.tail.max(), commodity.head.max())
    distance = np.where(np.eye(count, dtype=bool), 0, np.inf)
    np.minimum.at(distance, (commodity.tail, commodity.head), lengths)
    for k in range(count):
        np.minimum(distance, distance[:, k, None] + distance[k], out=distance)
    return distance


def _usable_arcs(it: _Commodity, ranges: Vector) -> tuple[_Commodity, Vector] | None:
    """The commodity on the arcs that can be on its shortest path, and the most that it would pay on each."""
    tolled, o, d, i, j = it.toll >= 0, it.origin, it.end, it.tail, it.head
    cheap, dear = _distances(it, it.cost), _distances(it, it.cost + it.slope * np.where(tolled, ranges[it.toll], 0))
    if dear[o, d] == np.inf:
        return None  # there is no way round the tolls, so the revenue may have no limit
    # A path through the arc must beat each way of avoiding it, even with the highest tolls on that way.
    ways = [dear[i, j], dear[o, j] - cheap[o, i], dear[i, d] - cheap[j, d], dear[o, d] - cheap[o, i] - cheap[j, d]]
    room = np.fmin.reduce(ways) - it.cost
    kept = (room >= -1e-12 * dear[o, d]) & np.isfinite(cheap[o, i] + cheap[j, d])
    room = np.maximum(room, 1e-3 * dear[o, d])  # a larger bound is as valid, and a tiny one would be rounding
    most = np.where(tolled, np.minimum(room / np.where(tolled, it.slope, 1), ranges[it.toll]), 0)
    arrays = (it.tail, it.head, it.cost, it.toll, it.slope, it.loss, it.rate)
    return _Commodity(o, d, *(array[kept] for array in arrays)), most[kept]


def _add_commodity(builder: Builder, it: _Commodity, most: Vector, lower: Vector, top: Vector) -> None:
    tolled, unit = np.flatnonzero(it.toll >= 0), float((it.cost + it.slope * most).max()) or 1.0
    nodes, ends = np.unique(np.r_[it.origin, it.end, it.tail, it.head], return_inverse=True)
    (origin, end), (tail, head) = ends[:2], ends[2:].reshape(2, -1)
    cost, slope, x, each = it.cost / unit, it.slope[tolled] / unit, it.toll[tolled], np.arange(len(tail))
    most, longest = np.minimum(most[tolled], top[x]), cost.sum() + slope @ top[x]

    flow = builder.columns(it.loss, 0, 1, integer=it.toll >= 0)
    paid = builder.columns(it.rate[tolled], 0, most)
    potential = builder.columns(np.zeros(len(nodes)), 0, np.where(np.arange(len(nodes)) == origin, 0, longest))
    sent = accumulate(indices([origin, end]), np.array([1.0, -1.0]), len(nodes))
    builder.rows(sent, sent, (tail, flow, 1), (head, flow, -1))
    allowed = cost - accumulate(tolled, slope * lower[x], len(cost))
    builder.rows(-np.inf, allowed, (each, potential[head], 1), (each, potential[tail], -1), (tolled, x, -slope))
    builder.rows(
        0, np.zeros(1), (0 * each, flow, cost), (0 * tolled, paid, slope), (indices([0]), potential[[end]], -1)
    )

    each = np.arange(len(tolled))
    builder.rows(-np.inf, 0 * most, (each, paid, 1), (each, flow[tolled], -most))
    builder.rows(-np.inf, -lower[x], (each, paid, 1), (each, x, -1))
    builder.rows(-np.inf, top[x] + lower[x], (each, x, 1), (each, paid, -1), (each, flow[tolled], top[x]))

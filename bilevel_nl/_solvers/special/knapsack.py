"""Knapsack interdiction by Weninger and Fukasawa's combinatorial branch-and-bound (Math. Program., 2024).

If the two take turns item by item, the follower must choose before it has seen the leader's later choices. That game
is one dynamic program, and bounds the true one from below. Weights are rounded, each in the safe direction, so that
its table fits. All the arithmetic is on whole numbers, so the proof needs no check.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bilevel_nl._core.tolerances import EPSILON
from bilevel_nl._model.algebra.lattice import common_step, whole_steps
from bilevel_nl._model.algebra.sparse import Indices, Vector
from bilevel_nl._solvers.exact.bc.form import MixedIntegerForm
from bilevel_nl._solvers.exact.bc.interdiction import Interdiction
from bilevel_nl._solvers.run.run import Run
from bilevel_nl._verify.gate import Bound, Source

_Whole = NDArray[np.int32]
_TABLES = (2e6, 1.2e8)  # entries; the large one is built only if the small one does not soon settle it
_SOON = 0.3  # work
_MOST_CAPACITY = 1_000_000


@dataclass(frozen=True)
class Knapsack:
    """The items are in the order of their profit for each unit of weight."""

    x: Indices
    y: Indices
    price: list[int]
    weight: list[int]
    profit: list[int]
    budget: int
    capacity: int
    worth: float  # of a unit of profit, to the tree's F


def knapsack_of(form: MixedIntegerForm, game: Interdiction) -> Knapsack | None:
    program, x = form.relaxation, game.guard
    own = np.flatnonzero(~form.bilevel.is_follower_row)
    binary = form.is_integer[game.y].all() and np.all(game.most == 1)
    if (
        game.zero_sum_weight is None
        or not binary
        or len(game.capacities) != 1
        or len(own) != 1
        or np.any(game.profit < 0)
    ):
        return None
    if (
        not np.array_equal(np.sort(x), form.bilevel.x)
        or program.cost[x].any()
        or np.any(program.lower[x] == program.upper[x])
    ):
        return None
    prices, low, high = (
        program.matrix.take_rows(own).dense()[0, x],
        program.row_lower[own[0]],
        program.row_upper[own[0]],
    )
    prices, low, high = (prices, low, high) if np.all(prices >= 0) else (-prices, -high, -low)
    if np.any(prices < 0) or low > 0 or not 0 <= high < np.inf:
        return None
    # Any prices are whole numbers of a step as small as their rounding, and the table is coarse in any case.
    rounding = EPSILON * max(high, prices.max()) / len(prices)
    steps = [common_step(prices) or rounding, common_step(game.weights[0]), common_step(game.profit)]
    if not all(steps):
        return None
    price, weight, profit = (
        [round(value / step) for value in values.tolist()]
        for values, step in zip((prices, game.weights[0], game.profit), steps)
    )
    limits = np.array([high, game.capacities[0]])
    fitting = whole_steps(limits, np.array(steps[:2]), limits).tolist()
    budget, capacity = int(min(fitting[0], sum(price))), int(min(fitting[1], sum(weight)))
    if capacity > _MOST_CAPACITY or sum(profit) >= 2**31 or len(x) * capacity > 5e7:
        return None
    order = np.lexsort((-np.array(profit), -np.array(profit) / np.maximum(weight, 1e-9)))
    price_list, weight_list, profit_list = ([values[k] for k in order.tolist()] for values in (price, weight, profit))
    return Knapsack(
        x[order], game.y[order], price_list, weight_list, profit_list, budget, capacity, game.zero_sum_weight * steps[2]
    )


def _with_item(best: _Whole, weight: int, profit: int) -> _Whole:
    """Along the last axis, the most profit within each capacity once the item may be packed."""
    more = best.copy()
    if weight < (size := best.shape[-1]):
        np.maximum(best[..., weight:], best[..., : size - weight] + profit, out=more[..., weight:])
    return more


class KnapsackSearch:
    def __init__(self, run: Run, form: MixedIntegerForm, game: Knapsack) -> None:
        self._run, self._form, self._game = run, form, game
        self._least, self.nodes = sum(game.profit) + 1, 0

    def solve(self, work: float) -> None:
        run, limit = self._run, self._run.clock.work + work
        for entries in _TABLES:
            self._build_table(entries)
            self._raise_bound(int(self._table[0][-1, -1]))
            exact = self._steps == (1, 1) or entries == _TABLES[-1]
            if self._explore(limit if exact else run.clock.work + _SOON):
                self._raise_bound(self._least)
                return
            if exact:
                return

    def _raise_bound(self, profit: int) -> None:
        """The dynamic program has also given the best point its response, so no library's word is needed for that."""
        source = Source("knapsack interdiction", solves_follower=True)
        self._run.gate.add(Bound(self._form.from_tree(self._game.worth * profit), source))

    def _build_table(self, entries: float) -> None:
        game, clock = self._game, self._run.clock
        cells = max(entries / (len(game.price) + 1), 4)
        rows = min(game.budget + 1, max(cells**0.5, cells / (game.capacity + 1)))
        self._steps = coarse, rough = (
            -(-(game.budget + 1) // max(int(rows), 1)),
            int(-(-(game.capacity + 1) // (cells / rows))),
        )
        self._table = [np.zeros((game.budget // coarse + 1, game.capacity // rough + 1), dtype=np.int32)]
        for price, weight, profit in zip(game.price[::-1], game.weight[::-1], game.profit[::-1]):
            later, cost = self._table[-1], price // coarse
            self._table.append(now := _with_item(later, -(-weight // rough), profit))
            if cost < len(later):
                np.minimum(now[cost:], later[: len(later) - cost], out=now[cost:])
            clock.work += 4e-9 * now.size
            clock.check()
        self._table.reverse()

    def _explore(self, limit: float) -> bool:
        """Depth first, the better child first. True if the search has ended."""
        game, run, (coarse, rough) = self._game, self._run, self._steps
        waiting = [(0, 0, game.budget, 0, np.zeros(game.capacity + 1, dtype=np.int32))]
        while waiting and run.clock.work < limit:
            bound, i, budget, chosen, packed = waiting.pop()
            if bound >= self._least:
                continue
            if i == len(game.price):
                self._least = int(packed[-1])
                self._offer(chosen)
                continue
            run.progress.check_iterations(self.nodes)
            run.clock.check()
            self.nodes, run.clock.work = self.nodes + 1, run.clock.work + 2e-5 + 1e-9 * game.capacity
            children = [(budget, chosen, _with_item(packed, game.weight[i], game.profit[i]))]
            children += [(budget - game.price[i], chosen | 1 << i, packed)] * (game.price[i] <= budget)
            bounded = [
                (int((best[::-rough] + self._table[i + 1][left // coarse]).max()), i + 1, left, mask, best)
                for left, mask, best in children
            ]
            waiting += sorted(bounded, key=lambda node: -node[0])
        return not waiting

    def _offer(self, chosen: int) -> None:
        game, run = self._game, self._run
        z: Vector = np.zeros(self._form.n)
        z[game.x] = [chosen >> i & 1 for i in range(len(game.x))]
        items, stages = np.flatnonzero(z[game.x] == 0).tolist(), [np.zeros(game.capacity + 1, dtype=np.int32)]
        for i in items:
            stages.append(_with_item(stages[-1], game.weight[i], game.profit[i]))
        room = game.capacity
        for k, i in reversed(list(enumerate(items))):
            if stages[k + 1][room] > stages[k][room]:
                z[game.y[i]], room = 1, room - game.weight[i]
        if run.verifier.offer(z, "bc", strictly=True).passed:
            run.progress.step("bc", z, 0.0, f"incumbent at node {self.nodes}")

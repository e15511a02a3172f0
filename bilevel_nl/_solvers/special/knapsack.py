"""Knapsack interdiction, and nothing else: a zero-sum problem in binaries, with one knapsack row at each level.

    min over x  max over y  profit'y   subject to   cost'x <= budget,   weight'y <= capacity,   y <= 1 - x

The method is Weninger and Fukasawa's combinatorial branch-and-bound (Math. Program., 2024), which needs no LP. It
decides x item by item, and bounds each node by a dynamic program. All the arithmetic is on whole numbers, so the proof
needs no check.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bilevel_nl._core.clock import Clock
from bilevel_nl._core.tolerances import EPSILON
from bilevel_nl._model.algebra.lattice import common_step, whole_steps
from bilevel_nl._model.algebra.sparse import Indices, Vector
from bilevel_nl._solvers.exact.bc.form import MixedIntegerForm
from bilevel_nl._solvers.exact.bc.interdiction import Interdiction
from bilevel_nl._solvers.run.run import Run
from bilevel_nl._verify.gate import Bound, Source

_Profits = NDArray[np.int32]  # along its last axis, the most profit within each capacity from 0 up

# Beyond these sizes the problem is left to branch-and-cut.
_MOST_KNAPSACK_CAPACITY = 1_000_000  # every node works on an array of that length
_MOST_KNAPSACK_CELLS = 5e7  # items times capacity: a path of the tree holds that many profits, in 200 MB
_PROFIT_OVERFLOW = 2**31  # profits are held in 32 bits

_LEAST_ITEM_WEIGHT = 1e-9  # stands in for a weight of zero, as a divisor, so that such an item comes first

# The table of bounds. The large one is built only if the small one does not soon settle the problem.
_SMALL_TABLE = 2e6  # entries
_LARGE_TABLE = 1.2e8  # 480 MB
_WORK_ON_SMALL_TABLE = 0.3  # of the order of what building the large one costs
_LEAST_TABLE_LAYER = 4  # entries for each item: two budgets by two capacities

# Work, in units of about a second.
_WORK_PER_TABLE_ENTRY = 4e-9
_WORK_PER_KNAPSACK_NODE = 2e-5
_NODE_WORK_PER_CAPACITY = 1e-9


@dataclass(frozen=True)
class Knapsack:
    """The problem in whole numbers. The items are in falling order of their profit for each unit of weight."""

    x: Indices
    y: Indices
    cost: list[int]  # to the leader, of interdicting each item
    weight: list[int]
    profit: list[int]
    budget: int
    capacity: int
    profit_unit: float  # what one unit of profit adds to F, as the form scales it


def knapsack_of(form: MixedIntegerForm, interdiction: Interdiction) -> Knapsack | None:
    """The problem as a knapsack interdiction, if it is one and is not too large."""
    if not _has_knapsack_follower(form, interdiction) or not _leader_only_interdicts(form, interdiction):
        return None
    budget_row = _budget_row(form, interdiction.interdictor)
    if budget_row is None:
        return None
    costs, budget = budget_row
    return _in_whole_numbers(interdiction, costs, budget)


def _has_knapsack_follower(form: MixedIntegerForm, interdiction: Interdiction) -> bool:
    is_binary = form.is_integer[interdiction.y].all() and np.all(interdiction.upper == 1)
    return bool(is_binary and len(interdiction.capacities) == 1 and not np.any(interdiction.profit < 0))


def _leader_only_interdicts(form: MixedIntegerForm, interdiction: Interdiction) -> bool:
    """Whether it has one free binary for each item and no other variable, and cares only for the follower's profit."""
    x = interdiction.interdictor
    program = form.relaxation
    if not interdiction.is_zero_sum or not np.array_equal(np.sort(x), form.bilevel.x):
        return False
    return not (program.cost[x].any() or np.any(program.lower[x] == program.upper[x]))


def _budget_row(form: MixedIntegerForm, x: Indices) -> tuple[Vector, float] | None:
    """The costs and the budget, if the leader has one row, which says cost'x <= budget with nothing negative."""
    program = form.relaxation
    leader_rows = np.flatnonzero(~form.bilevel.is_follower_row)
    if len(leader_rows) != 1:
        return None
    (row,) = leader_rows
    costs = program.matrix.take_rows(leader_rows).dense()[0, x]
    low, high = program.row_lower[row], program.row_upper[row]
    if not np.all(costs >= 0):
        costs = -costs
        low, high = -high, -low
    if np.any(costs < 0) or low > 0 or not 0 <= high < np.inf:
        return None
    return costs, high


def _in_whole_numbers(interdiction: Interdiction, costs: Vector, budget: float) -> Knapsack | None:
    """Each row is divided by the common step of its coefficients, and its limit is rounded down.

    That is exact, except that costs with no common step each move by less than the rounding of their row.
    """
    assert interdiction.zero_sum_weight is not None
    (weights,) = interdiction.weights
    (capacity,) = interdiction.capacities
    # Any costs are whole numbers of a step as small as their rounding, and the table is coarse in any case.
    cost_rounding = EPSILON * max(budget, costs.max()) / len(costs)
    cost_step = common_step(costs) or cost_rounding
    weight_step = common_step(weights)
    profit_step = common_step(interdiction.profit)
    if not (cost_step and weight_step and profit_step):
        return None
    cost = _in_steps(costs, cost_step)
    weight = _in_steps(weights, weight_step)
    profit = _in_steps(interdiction.profit, profit_step)

    limits = np.array([budget, capacity])
    budget_steps, capacity_steps = whole_steps(limits, np.array([cost_step, weight_step]), limits).tolist()
    whole_budget = int(min(budget_steps, sum(cost)))
    whole_capacity = int(min(capacity_steps, sum(weight)))
    is_too_large = whole_capacity > _MOST_KNAPSACK_CAPACITY or len(cost) * whole_capacity > _MOST_KNAPSACK_CELLS
    if is_too_large or sum(profit) >= _PROFIT_OVERFLOW:
        return None

    efficiency = np.array(profit) / np.maximum(weight, _LEAST_ITEM_WEIGHT)
    order = np.lexsort((-np.array(profit), -efficiency)).tolist()
    return Knapsack(
        x=interdiction.interdictor[order],
        y=interdiction.y[order],
        cost=[cost[k] for k in order],
        weight=[weight[k] for k in order],
        profit=[profit[k] for k in order],
        budget=whole_budget,
        capacity=whole_capacity,
        profit_unit=interdiction.zero_sum_weight * profit_step,
    )


def _in_steps(values: Vector, step: float) -> list[int]:
    return [round(value / step) for value in values.tolist()]


def _divided_up(numerator: int, denominator: float) -> int:
    return int(-(-numerator // denominator))


def _with_item(best: _Profits, weight: int, profit: int) -> _Profits:
    """The most profit within each capacity c once one more item may be packed: max(best[c], best[c - w] + p)."""
    more = best.copy()
    size = best.shape[-1]
    if weight < size:
        np.maximum(best[..., weight:], best[..., : size - weight] + profit, out=more[..., weight:])
    return more


class _BoundTable:
    """Lower bounds on what the follower gains from items i and later, with a budget b and a capacity c left.

    Let the two take turns item by item, so that the follower must choose before it sees the leader's later choices:

        T_i(b, c) = min( T_{i+1}(b - cost_i, c),  max( T_{i+1}(b, c),  T_{i+1}(b, c - weight_i) + profit_i ) ),

    without the terms whose budget or capacity is negative. The true follower could choose in that way too, so it
    gains at least T against any x.

    To make the table fit, b and c are counted in coarser units. Costs are rounded down, so that every x within the
    budget stays within it. Weights are rounded up and capacities down, so that every packing in the table is a true
    one. Both can only lower T.
    """

    def __init__(self, knapsack: Knapsack, entries: float, clock: Clock) -> None:
        budgets, capacities = knapsack.budget + 1, knapsack.capacity + 1
        layer_entries = max(entries / (len(knapsack.cost) + 1), _LEAST_TABLE_LAYER)
        # A layer is square, unless one side needs less than that.
        layer_rows = min(budgets, max(layer_entries**0.5, layer_entries / capacities))
        self.cost_unit = _divided_up(budgets, max(int(layer_rows), 1))
        self.weight_unit = _divided_up(capacities, layer_entries / layer_rows)

        shape = knapsack.budget // self.cost_unit + 1, knapsack.capacity // self.weight_unit + 1
        self.layers = [np.zeros(shape, dtype=np.int32)]  # layers[i] is T_i, once they are reversed
        for i in reversed(range(len(knapsack.cost))):
            later = self.layers[-1]
            layer = _with_item(later, _divided_up(knapsack.weight[i], self.weight_unit), knapsack.profit[i])
            cost = knapsack.cost[i] // self.cost_unit
            if cost < len(later):
                np.minimum(layer[cost:], later[: len(later) - cost], out=layer[cost:])
            self.layers.append(layer)
            clock.work += _WORK_PER_TABLE_ENTRY * layer.size
            clock.check()
        self.layers.reverse()

    @property
    def is_unrounded(self) -> bool:
        return self.cost_unit == 1 and self.weight_unit == 1

    @property
    def root_bound(self) -> int:
        return int(self.layers[0][-1, -1])

    def bound(self, item: int, budget: int, packed: _Profits) -> int:
        """Of a node that has decided the items before this one. `packed` is what the follower gains from those.

        The follower may set any capacity c aside for the later items, so it gains at least

            max over c of  packed[capacity - c] + T_item(budget, c).
        """
        from_later_items = self.layers[item][budget // self.cost_unit]
        return int((packed[:: -self.weight_unit] + from_later_items).max())


class KnapsackSearch:
    def __init__(self, run: Run, form: MixedIntegerForm, knapsack: Knapsack) -> None:
        self._run = run
        self._form = form
        self._knapsack = knapsack
        self._least_profit = sum(knapsack.profit) + 1  # that any x so far leaves the follower
        self.nodes = 0

    def solve(self, work: float) -> None:
        work_limit = self._run.clock.work + work
        if not self._search_with(_SMALL_TABLE, work_limit):
            self._search_with(_LARGE_TABLE, work_limit)

    def _search_with(self, entries: float, work_limit: float) -> bool:
        """Returns false if the search was cut short in favour of a larger table."""
        clock = self._run.clock
        table = _BoundTable(self._knapsack, entries, clock)
        self._hand_over_bound(table.root_bound)
        is_last = table.is_unrounded or entries == _LARGE_TABLE
        if self._explore(table, work_limit if is_last else clock.work + _WORK_ON_SMALL_TABLE):
            self._hand_over_bound(self._least_profit)
            return True
        return is_last

    def _hand_over_bound(self, profit: int) -> None:
        """The dynamic program has also given the best point its response, so no library's word is needed for that."""
        source = Source("knapsack interdiction", solves_follower=True)
        self._run.gate.add(Bound(self._form.from_tree(self._knapsack.profit_unit * profit), source))

    def _explore(self, table: _BoundTable, work_limit: float) -> bool:
        """Depth first, the child with the lower bound first. Returns whether no node is left open.

        A node is pruned only if its bound reaches the least profit so far, and at a leaf the bound is the follower's
        true profit. So once no node is open, that least profit is the optimum.
        """
        knapsack = self._knapsack
        clock = self._run.clock
        progress = self._run.progress
        # A node is (bound, next item, budget left, a bit for each interdicted item, profits from the earlier items).
        stack = [(0, 0, knapsack.budget, 0, np.zeros(knapsack.capacity + 1, dtype=np.int32))]
        while stack and clock.work < work_limit:
            bound, i, budget, interdicted, packed = stack.pop()
            if bound >= self._least_profit:
                continue
            if i == len(knapsack.cost):
                self._least_profit = int(packed[-1])
                self._offer(interdicted)
                continue
            progress.check_iterations(self.nodes)
            clock.check()
            self.nodes += 1
            clock.work = clock.work + _WORK_PER_KNAPSACK_NODE + _NODE_WORK_PER_CAPACITY * knapsack.capacity

            with_item = _with_item(packed, knapsack.weight[i], knapsack.profit[i])
            bound_if_left = table.bound(i + 1, budget, with_item)
            left = bound_if_left, i + 1, budget, interdicted, with_item
            remaining = budget - knapsack.cost[i]
            if remaining < 0:
                stack.append(left)
                continue
            bound_if_taken = table.bound(i + 1, remaining, packed)
            taken = bound_if_taken, i + 1, remaining, interdicted | (1 << i), packed
            stack += (left, taken) if bound_if_taken <= bound_if_left else (taken, left)
        return not stack

    def _offer(self, interdicted: int) -> None:
        knapsack = self._knapsack
        run = self._run
        z: Vector = np.zeros(self._form.n)
        z[knapsack.x] = [(interdicted >> i) & 1 for i in range(len(knapsack.x))]
        available = np.flatnonzero(z[knapsack.x] == 0).tolist()
        z[knapsack.y[_best_packing(knapsack, available)]] = 1
        if run.verifier.offer(z, "bc", strictly=True).passed:
            run.progress.step("bc", z, 0.0, f"incumbent at node {self.nodes}")


def _best_packing(knapsack: Knapsack, available: list[int]) -> list[int]:
    """The items of the follower's best response, traced back through its dynamic program."""
    stages = [np.zeros(knapsack.capacity + 1, dtype=np.int32)]
    for i in available:
        stages.append(_with_item(stages[-1], knapsack.weight[i], knapsack.profit[i]))
    packing = []
    room = knapsack.capacity
    for k, i in reversed(list(enumerate(available))):
        if stages[k + 1][room] > stages[k][room]:
            packing.append(i)
            room -= knapsack.weight[i]
    return packing

"""Many responses of a linear follower whose costs alone move with x. They are unchecked, and ties fall either way."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bilevel_nl._backends.continuous.lp import LinearProgram
from bilevel_nl._backends.outcome import Status
from bilevel_nl._core.clock import Clock
from bilevel_nl._model.algebra.sparse import Indices, Vector
from bilevel_nl._model.mpec import Lpec

from .exact_response import local_model
from .solver import PlayerSolver

QuickResponse = Callable[[Vector], Vector | None]  # from costs to y

_MOST_SORTING_PADDING = 4  # cells of the table for each variable; with rows of more unequal lengths, most are padding

# Work for one response by sorting, in about seconds.
_SORTING_WORK = 3e-5
_SORTING_WORK_PER_VARIABLE = 3e-8


def quick_responses(solver: PlayerSolver) -> QuickResponse:
    program = local_model(solver, np.zeros(solver.bilevel.n), np.zeros(len(solver.player.rows)))
    if _suits_sorting(program):
        return _by_sorting(program, solver.clock)
    return _by_simplex(program, solver.clock)


def _by_simplex(program: Lpec, clock: Clock) -> QuickResponse:
    """Each solve starts from the last one's basis."""
    simplex = LinearProgram(program, clock)

    def response(cost: Vector) -> Vector | None:
        simplex.set_cost(cost)
        status, y, _ = simplex.run()
        return y if status is Status.SOLVED else None

    return response


def _suits_sorting(program: Lpec) -> bool:
    """Whether each variable is bounded and in exactly one row, and the rows are of like length."""
    matrix = program.matrix.canonical()
    has_one_row_each = len(matrix.value) == len(program.cost) == len(np.unique(matrix.column))
    if not has_one_row_each or not np.isfinite(program.upper - program.lower).all():
        return False
    row_lengths = np.bincount(matrix.row)
    return bool(len(row_lengths) * row_lengths.max() <= _MOST_SORTING_PADDING * len(matrix.value))


def _by_sorting(program: Lpec, clock: Clock) -> QuickResponse:
    """Each row is a continuous knapsack, as for a consumer who spreads a load over the day. All are solved at once.

    A variable with the weight a starts from the bound at which a y is least, and can add |a| (upper - lower) to its
    row, at the cost c / a for each unit. The best total is the capacity of all whose cost is negative, clipped to the
    row's limits. It is filled from the cheapest variable up.
    """
    entries = program.matrix.canonical()
    row_count, size = program.matrix.shape
    weight = entries.value  # one for each column, in order
    empty = np.where(weight > 0, program.lower, program.upper)
    least_total = program.row_lower - entries @ empty
    most_total = program.row_upper - entries @ empty
    table = _columns_by_row(entries.row, row_count, size)
    row_starts = table.shape[1] * np.arange(row_count)[:, None]  # in the flattened table
    capacity = np.r_[np.abs(weight) * (program.upper - program.lower), 0]  # the padding column has none

    def response(cost: Vector) -> Vector:
        unit_cost = np.append(cost / weight, np.inf)
        cheapest_first = table.ravel()[unit_cost[table].argsort(axis=1) + row_starts]
        capacities = capacity[cheapest_first]
        is_profitable = unit_cost[cheapest_first] < 0
        total = np.clip((capacities * is_profitable).sum(axis=1), least_total, most_total)
        left_by_cheaper = total[:, None] - capacities.cumsum(axis=1) + capacities
        filled = np.empty(size + 1)
        filled[cheapest_first] = np.minimum(np.maximum(left_by_cheaper, 0), capacities)
        clock.work += _SORTING_WORK + _SORTING_WORK_PER_VARIABLE * size
        return empty + filled[:size] / weight

    return response


def _columns_by_row(row_of: Indices, row_count: int, size: int) -> Indices:
    """A table with each row's columns. Short rows are padded with `size`, which stands for one more column."""
    columns = np.argsort(row_of, kind="stable")
    rows = row_of[columns]
    place_in_row = np.arange(size) - np.searchsorted(rows, rows)
    table = np.full((row_count, np.bincount(row_of).max()), size)
    table[rows, place_in_row] = columns
    return table

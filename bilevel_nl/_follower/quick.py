"""Many responses of a linear follower whose costs alone move with x. They are unchecked, and ties fall either way."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bilevel_nl._backends.continuous.lp import LinearProgram
from bilevel_nl._backends.outcome import Status
from bilevel_nl._model.algebra.sparse import Vector
from bilevel_nl._model.mpec import Lpec

from .exact import local_model
from .solver import PlayerSolver

QuickResponse = Callable[[Vector], Vector | None]  # from costs to y


def quick_responses(solver: PlayerSolver) -> QuickResponse:
    program = local_model(solver, np.zeros(solver.bilevel.n), np.zeros(len(solver.player.rows)))
    matrix = program.matrix.canonical()
    one_row_each = len(matrix.value) == len(program.cost) == len(np.unique(matrix.column))
    if one_row_each and np.isfinite(program.upper - program.lower).all():
        widths = np.bincount(matrix.row)
        if len(widths) * widths.max() <= 4 * len(matrix.value):
            return _by_sorting(program, solver)
    simplex = LinearProgram(program, solver.clock)

    def response(cost: Vector) -> Vector | None:
        simplex.set_cost(cost)
        status, y, _ = simplex.run()
        return y if status is Status.SOLVED else None

    return response


def _by_sorting(program: Lpec, solver: PlayerSolver) -> QuickResponse:
    """Each part has one row, as a consumer who spreads a load over the day, and fills its cheapest variables first."""
    entries, (count, size) = program.matrix.canonical(), program.matrix.shape
    weight, row = entries.value, entries.row  # one for each column, in order
    empty = np.where(weight > 0, program.lower, program.upper)
    least, most = (limit - entries @ empty for limit in (program.row_lower, program.row_upper))
    order = np.argsort(row, kind="stable")
    table = np.full((count, np.bincount(row).max()), size)  # of each part's columns, padded with one of no room
    table[row[order], np.arange(size) - np.searchsorted(row[order], row[order])] = order
    room, offsets = (
        np.r_[np.abs(weight) * (program.upper - program.lower), 0],
        table.shape[1] * np.arange(count)[:, None],
    )

    def response(cost: Vector) -> Vector:
        ratio = np.append(cost / weight, np.inf)
        columns = table.ravel()[ratio[table].argsort(axis=1) + offsets]
        rooms = room[columns]
        wanted = np.clip((rooms * (ratio[columns] < 0)).sum(axis=1), least, most)
        filled = np.empty(size + 1)
        filled[columns] = np.minimum(np.maximum(wanted[:, None] - rooms.cumsum(axis=1) + rooms, 0), rooms)
        solver.clock.work += 3e-5 + 3e-8 * size
        return empty + filled[:size] / weight

    return response

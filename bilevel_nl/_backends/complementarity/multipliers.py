"""The multipliers of a linear follower, as an LP apart from x and y.

They share no row with x and y and cost the leader nothing. At a node of the tree they answer one question: which
few slacks are such that one of them must be zero? The blocking rows of any direction in which the follower gains
are such a set (Hansen, Jaumard and Savard, SIAM J. Sci. Stat. Comput. 13, 1992). We look for the direction whose
set is cheapest to branch on, by an L1 relaxation. Its dual is solved here:

    maximise t  subject to  B'u = t b,  0 <= u <= price,  with no upper limit where the slack is zero already.

The limits that bind are the set. If t has no limit, the follower is optimal as things stand.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

import numpy as np

from bilevel_nl._backends.checked.program import CheckedProgram
from bilevel_nl._backends.continuous.lp import LinearProgram
from bilevel_nl._backends.outcome import Status
from bilevel_nl._core.clock import Clock
from bilevel_nl._model.algebra.sparse import Indices, Mask, Sparse, Vector, accumulate, largest, renumber
from bilevel_nl._model.mpec import Lpec


def find_multipliers(problem: Lpec, clock: Clock) -> MultiplierBlock | None:
    """None unless each pair has one side in a block of the matrix that has no cost and is a shifted cone."""
    matrix, pairs = problem.matrix.canonical(), problem.pairs
    if not len(pairs) or (columns := _colour(problem, matrix)) is None:
        return None
    rows = np.zeros(matrix.shape[0], dtype=bool)
    rows[matrix.row[columns[matrix.column]]] = True
    side = columns[pairs.column[:, 1]].astype(np.intp)
    column, sign, bound = (part[np.arange(len(pairs)), side] for part in (pairs.column, pairs.sign, pairs.bound))
    lower, upper = (
        np.r_[problem.lower[columns], problem.row_lower[rows]],
        np.r_[problem.upper[columns], problem.row_upper[rows]],
    )
    conic = np.all((lower == upper) | np.isinf(lower) | np.isinf(upper))
    at_own_bound = np.array_equal(bound, np.where(sign > 0, problem.lower[column], problem.upper[column]))
    if not (conic and at_own_bound and len(np.unique(column)) == len(column)):
        return None
    return MultiplierBlock(problem, matrix, columns, rows, side, clock)


def _colour(problem: Lpec, matrix: Sparse) -> Mask | None:
    """Two colours for the independent blocks, different across every pair; true is for blocks without cost."""
    block = matrix.blocks()[: len(problem.cost)]
    curved = problem.integers[:0] if problem.hessian is None else problem.hessian.row
    costly = set(block[np.r_[np.flatnonzero(problem.cost), problem.integers, curved].astype(int)].tolist())
    partners = defaultdict(set)
    for a, b in block[problem.pairs.column].tolist():
        partners[a].add(b)
        partners[b].add(a)
    colour = dict.fromkeys(costly, False)
    for seed in [*sorted(costly), *block[problem.pairs.column[:, 0]].tolist()]:
        if seed in colour and seed not in costly:
            continue
        colour[seed], waiting = False, [seed]
        while waiting:
            here = waiting.pop()
            for other in partners[here]:
                if other not in colour:
                    colour[other] = not colour[here]
                    waiting.append(other)
                elif colour[other] == colour[here]:
                    return None
    return np.isin(block, [label for label, flag in colour.items() if flag])


def _corner(lower: Vector, upper: Vector) -> tuple[Vector, Vector, Vector]:
    """The finite bound of each, and the bounds measured from it."""
    origin = np.where(np.isfinite(lower), lower, np.where(np.isfinite(upper), upper, 0))
    return origin, lower - origin, upper - origin


class MultiplierBlock:
    """Arguments and results are by pair. `side` says which side of each pair is the multiplier."""

    def __init__(self, problem: Lpec, matrix: Sparse, columns: Mask, rows: Mask, side: Indices, clock: Clock) -> None:
        self.columns, self.rows, self.side = columns, rows, side
        kept, each = np.flatnonzero(columns), np.arange(len(side))
        self._column = renumber(kept, len(columns))[problem.pairs.column[each, side]]
        self._sign = problem.pairs.sign[each, side]
        block = matrix.take_rows(np.flatnonzero(rows)).take_columns(kept)
        self._origin, lower, upper = _corner(problem.lower[kept], problem.upper[kept])
        level, row_lower, row_upper = _corner(problem.row_lower[rows], problem.row_upper[rows])
        b, (m, n) = level - block @ self._origin, block.shape
        self._unit = largest(b) or 1.0
        self._norm = np.sqrt(accumulate(block.column, block.value**2, n))[self._column]
        self._norm[self._norm == 0] = 1
        cone = block + Sparse.of((m, n + 1), np.arange(m), np.full(m, n), -b / self._unit)
        self._lower, self._upper = np.r_[lower, 0], np.r_[upper, np.inf]
        program = Lpec(np.r_[np.zeros(n), -1.0], cone, row_lower, row_upper, self._lower, self._upper)
        self._pricing, self._plain = (
            CheckedProgram(program, clock),
            LinearProgram(replace(program, cost=0 * program.cost), clock),
        )

    def _bounds(self, limit: Vector) -> tuple[Vector, Vector]:
        lower, upper = self._lower.copy(), self._upper.copy()
        lower[self._column] = np.maximum(lower[self._column], -limit)
        upper[self._column] = np.minimum(upper[self._column], limit)
        return lower, upper

    def blocking(self, price: Vector, exact: bool) -> tuple[Status, Indices]:
        """Pairs of which one needs a positive multiplier. A price of zero bars a multiplier, and inf frees it.

        The set is read from the direction of gain, and not from HiGHS's reduced costs. It is returned only if that
        direction truly gains, and no free multiplier blocks it.
        """
        lower, upper = self._bounds(price / self._norm)
        self._pricing.set_bounds(lower, upper)
        if not exact:
            simplex = self._pricing.engine
            assert isinstance(simplex, LinearProgram)
            if (status := simplex.run_to(np.inf)[0]) is not Status.SOLVED:
                return status, self._column[:0]
            if (blocking := self._blocked_by(simplex.refined(simplex.last_point()[1]), price)) is not None:
                return status, blocking
        outcome = self._pricing.exact(slack=0.0)
        if not outcome.solved:
            return outcome.status, self._column[:0]
        blocking = self._blocked_by(outcome.multipliers.rows, price)
        return (Status.FAILED, self._column[:0]) if blocking is None else (Status.SOLVED, blocking)

    def _blocked_by(self, direction: Vector, price: Vector) -> Indices | None:
        rates = self._pricing.evidence.rates(direction)
        pushed = (rates < 0) & (self._upper > 0) | (rates > 0) & (self._lower < 0)  # these could cancel the gain
        binds = pushed[self._column] & (price > 0)
        pushed[self._column] = False
        gains = rates[-1] > 0
        return np.flatnonzero(binds) if gains and not pushed.any() and np.all(price[binds] < np.inf) else None

    def cheapest(self, cost: Vector, barred: Mask) -> tuple[Status, Vector, Mask]:
        """Multipliers of least cost: at the problem's full length, and which of them are positive."""
        lower, upper = self._bounds(np.where(barred, 0, np.inf))
        lower[-1] = upper[-1] = 1
        self._plain.set_bounds(lower, upper)
        self._plain.set_cost(accumulate(self._column, cost * self._sign / (largest(cost) or 1), len(lower)))
        status, u, _ = self._plain.run()
        point = np.zeros(len(self.columns))
        point[self.columns] = self._origin + self._unit * u[:-1]
        return status, point, u[self._column] * self._sign > 1e-12

"""The multipliers of a linear follower, as an LP apart from x and y.

They share no row with x and y and cost the leader nothing. At a node of the tree they answer one question: which
few slacks are such that one of them must be zero? The blocking rows of any direction in which the follower gains
are such a set (Hansen, Jaumard and Savard, SIAM J. Sci. Stat. Comput. 13, 1992). We look for the direction whose
set is cheapest to branch on, by an L1 relaxation. Its dual, the pricing LP, is solved here:

    maximise t  subject to  Bu = t b,  0 <= u <= price,  with no upper limit where the slack is zero already.

The limits that bind are the set. If t has no limit, the follower is optimal as things stand.

More generally, each row of Bu - t b is zero or has a given sign, and each u_j is zero, free or has a given sign. So
the (u, t) with t >= 0 form a cone, whose points with t = 1 are the follower's multipliers, shifted and scaled.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

import numpy as np

from bilevel_nl._backends.checked.program import CheckedProgram
from bilevel_nl._backends.continuous.lp import LinearProgram
from bilevel_nl._backends.outcome import Status
from bilevel_nl._core.clock import Clock
from bilevel_nl._model.algebra.sparse import Indices, Mask, Sparse, Vector, accumulate, indices, largest, renumber
from bilevel_nl._model.mpec import Lpec

# Of the largest entry of b: a smaller multiplier is the LP solver's noise. Only a heuristic relies on it.
_LEAST_POSITIVE_MULTIPLIER = 1e-12

_T_COLUMN = -1  # t comes after u


def find_multipliers(problem: Lpec, clock: Clock) -> MultiplierBlock | None:
    """None unless each pair has one side in a block of the matrix that has no cost and is a shifted cone."""
    matrix = problem.matrix.canonical()
    if not len(problem.pairs):
        return None
    columns = _multiplier_columns(problem, matrix)
    if columns is None:
        return None
    rows = np.zeros(matrix.shape[0], dtype=bool)
    rows[matrix.row[columns[matrix.column]]] = True
    side = columns[problem.pairs.column[:, 1]].astype(np.intp)  # 1 where the multiplier is the pair's second side
    if not (_is_shifted_cone(problem, columns, rows) and _are_plain_multipliers(problem, side)):
        return None
    return MultiplierBlock(problem, matrix, columns, rows, side, clock)


def _multiplier_columns(problem: Lpec, matrix: Sparse) -> Mask | None:
    """Columns that share no row with the rest, are continuous, cost nothing, and hold just one side of each pair.

    The matrix's independent blocks are the vertices of a graph, and the pairs are its edges. This is a two-colouring
    of it, in which every block with a cost or an integer is primal. None if the search meets a conflict.
    """
    block_of = matrix.blocks()[: len(problem.cost)]
    in_hessian = indices([]) if problem.hessian is None else problem.hessian.row
    primal_columns = np.r_[np.flatnonzero(problem.cost), problem.integers, in_hessian].astype(int)
    primal_blocks = set(block_of[primal_columns].tolist())
    neighbours = defaultdict(set)
    for first, second in block_of[problem.pairs.column].tolist():
        neighbours[first].add(second)
        neighbours[second].add(first)

    is_dual = dict.fromkeys(primal_blocks, False)
    first_sides = block_of[problem.pairs.column[:, 0]].tolist()
    for root in [*sorted(primal_blocks), *first_sides]:
        if root in is_dual and root not in primal_blocks:  # an earlier search has been through it
            continue
        is_dual[root] = False
        waiting = [root]
        while waiting:
            block = waiting.pop()
            for neighbour in neighbours[block]:
                if neighbour not in is_dual:
                    is_dual[neighbour] = not is_dual[block]
                    waiting.append(neighbour)
                elif is_dual[neighbour] == is_dual[block]:
                    return None
    return np.isin(block_of, [block for block, dual in is_dual.items() if dual])


def _is_shifted_cone(problem: Lpec, columns: Mask, rows: Mask) -> bool:
    """Whether none of these columns and rows has two different finite limits."""
    lower = np.r_[problem.lower[columns], problem.row_lower[rows]]
    upper = np.r_[problem.upper[columns], problem.row_upper[rows]]
    return bool(np.all((lower == upper) | np.isinf(lower) | np.isinf(upper)))


def _are_plain_multipliers(problem: Lpec, side: Indices) -> bool:
    """Whether each of these sides has a column to itself, and is zero at that column's bound."""
    pairs = problem.pairs
    chosen = (np.arange(len(pairs)), side)
    column = pairs.column[chosen]
    column_bound = np.where(pairs.sign[chosen] > 0, problem.lower[column], problem.upper[column])
    return np.array_equal(pairs.bound[chosen], column_bound) and len(np.unique(column)) == len(column)


def _apex(lower: Vector, upper: Vector) -> Vector:
    """The finite limit of each, or zero for one that has none."""
    upper_or_zero = np.where(np.isfinite(upper), upper, 0)
    return np.where(np.isfinite(lower), lower, upper_or_zero)


class MultiplierBlock:
    """Arguments and results are by pair. `side` says which side of each pair is the multiplier; the other is its slack.

    The problem's multipliers are apex + unit * u, at t = 1. A pair's multiplier is zero just where its u_j is.
    """

    def __init__(self, problem: Lpec, matrix: Sparse, columns: Mask, rows: Mask, side: Indices, clock: Clock) -> None:
        self.columns, self.rows = columns, rows
        self.side = side
        self.multiplier_sides = (np.arange(len(side)), side)  # these two index any array of shape (pairs, 2)
        self.slack_sides = (np.arange(len(side)), 1 - side)
        kept = np.flatnonzero(columns)
        self._pair_column = renumber(kept, len(columns))[problem.pairs.column[self.multiplier_sides]]
        self._pair_sign = problem.pairs.sign[self.multiplier_sides]

        B = matrix.take_rows(np.flatnonzero(rows)).take_columns(kept)
        m, n = B.shape
        self._column_norm = np.sqrt(accumulate(B.column, B.value**2, n))[self._pair_column]
        self._column_norm[self._column_norm == 0] = 1

        # Measured from the apex, every limit is zero or infinite.
        lower, upper = problem.lower[kept], problem.upper[kept]
        row_lower, row_upper = problem.row_lower[rows], problem.row_upper[rows]
        self._apex = _apex(lower, upper)
        row_apex = _apex(row_lower, row_upper)
        b = row_apex - B @ self._apex
        self._unit = largest(b) or 1.0
        self._lower = np.r_[lower - self._apex, 0]
        self._upper = np.r_[upper - self._apex, np.inf]
        self._is_unpaired = ~np.isin(np.arange(n + 1), self._pair_column)
        cone = Lpec(
            cost=np.r_[np.zeros(n), -1.0],
            matrix=B + Sparse.of((m, n + 1), np.arange(m), np.full(m, n), -b / self._unit),
            row_lower=row_lower - row_apex,
            row_upper=row_upper - row_apex,
            lower=self._lower,
            upper=self._upper,
        )
        self._pricing_lp = CheckedProgram(cone, clock)
        self._multiplier_lp = LinearProgram(replace(cone, cost=0 * cone.cost), clock)

    def _bounds_within(self, limit: Vector) -> tuple[Vector, Vector]:
        """Those of the cone, and |u_j| <= limit for each pair."""
        paired = self._pair_column
        lower, upper = self._lower.copy(), self._upper.copy()
        lower[paired] = np.maximum(lower[paired], -limit)
        upper[paired] = np.minimum(upper[paired], limit)
        return lower, upper

    def blocking_set(self, price: Vector, exact: bool) -> Indices | None:
        """Pairs of which one needs a positive multiplier. A price of zero bars a multiplier, and inf frees it.

        An empty set means that no multipliers exist without the barred ones. None means that no set was found: as a
        rule because the free multipliers suffice. The prices affect only which set is found, and not its validity.
        """
        self._pricing_lp.set_bounds(*self._bounds_within(price / self._column_norm))
        if not exact:
            simplex = self._pricing_lp.engine
            assert isinstance(simplex, LinearProgram)
            status, _ = simplex.run_to(np.inf)
            if status is not Status.SOLVED:
                return None
            _, direction = simplex.last_point()
            blocking = self._pairs_that_block(simplex.refined(direction), price)
            if blocking is not None:
                return blocking
        outcome = self._pricing_lp.solve_exactly(slack=0.0)
        return self._pairs_that_block(outcome.multipliers.rows, price) if outcome.solved else None

    def _pairs_that_block(self, direction: Vector, price: Vector) -> Indices | None:
        """The blocking set that a direction d proves, worked out from d and not from HiGHS's reduced costs.

        d weighs the rows, with signs that make d'(Bu - t b) >= 0 on the cone. With r = -B'd and g = b'd, at t = 1

            g + sum_j r_j u_j <= 0.

        So if the follower's gain g is positive, every such u has r_j u_j < 0 for some j, which the sign of u_j must
        allow. If each such j belongs to a pair, those pairs are a blocking set, less any whose u_j is barred. The set
        is refused if it has a free multiplier, whose slack is zero already, so that branching would change nothing.
        """
        rates = self._pricing_lp.evidence.rates(direction)  # r and then g
        follower_gains = rates[_T_COLUMN] > 0
        blocks_by_rising = (rates < 0) & (self._upper > 0)
        blocks_by_falling = (rates > 0) & (self._lower < 0)
        can_block = blocks_by_rising | blocks_by_falling
        in_set = can_block[self._pair_column] & (price > 0)
        unpaired_can_block = (can_block & self._is_unpaired).any()
        if not follower_gains or unpaired_can_block:
            return None
        return np.flatnonzero(in_set) if np.all(price[in_set] < np.inf) else None

    def cheapest(self, cost: Vector, barred: Mask) -> tuple[Status, Vector, Mask]:
        """Multipliers of least cost, unchecked: at the problem's full length, and which of them are positive."""
        lower, upper = self._bounds_within(np.where(barred, 0, np.inf))
        lower[_T_COLUMN] = upper[_T_COLUMN] = 1
        scaled_cost = cost * self._pair_sign / (largest(cost) or 1)
        self._multiplier_lp.set_bounds(lower, upper)
        self._multiplier_lp.set_cost(accumulate(self._pair_column, scaled_cost, len(lower)))
        status, solution, _ = self._multiplier_lp.run()
        u = solution[:_T_COLUMN]
        point = np.zeros(len(self.columns))
        point[self.columns] = self._apex + self._unit * u
        is_positive = u[self._pair_column] * self._pair_sign > _LEAST_POSITIVE_MULTIPLIER
        return status, point, is_positive

"""What a follower can always do instead of paying a price, and the bounds that follow from that.

Its rows must be linear, and its marginal costs affine. Everything here holds at each point of the ranges in
_model/ranges.py. With g the marginal costs, and y and y' two of its choices,

    f(y) - f(y') = sum_k g_k (y_k - y'_k),                                                                   (1)

where g is taken halfway between them, and so lies in its own range. Nothing needs f to be convex. HiGHS only proposes
a y' or a direction: each is tested on the rows before it is used.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from bilevel_nl._backends.continuous.lp import LinearProgram
from bilevel_nl._backends.outcome import Status
from bilevel_nl._backends.trees.mip import solve_mip
from bilevel_nl._core.clock import Clock
from bilevel_nl._core.tolerances import ROUNDING
from bilevel_nl._model.algebra.implied import Box, implied_bounds
from bilevel_nl._model.algebra.sparse import Indices, Mask, Sparse, Vector
from bilevel_nl._model.bilevel import excess
from bilevel_nl._model.mpec import Lpec
from bilevel_nl._model.structure.follower import FollowerStructure

_FREE_ROUTE_GAP = 0.5  # any route gives valid bounds, and a cheaper one only tighter ones
_FREE_ROUTE_MARGIN = 1e-9  # relative to the terms of a cost; far more than their rounding


def has_affine_costs(follower: FollowerStructure) -> bool:
    """Whether its rows are linear in all variables together, and its marginal costs are affine, with no jump."""
    player = follower.player
    if player.rows.curved.any() or player.field.curved.any():
        return False
    return player.objective is None or follower.is_at_most_quadratic


class Alternatives:
    """Those of one independent part of a follower. `part` has the positions of its variables among the follower's.

    `push` is -1 or +1 for each of them that a price drives to its lower or its upper bound, which is then its *refuge*.
    It is zero for the others. Arguments and results are by the part's variables.
    """

    def __init__(self, follower: FollowerStructure, part: Indices, push: Vector, ranges: Box, clock: Clock) -> None:
        bilevel = follower.bilevel
        player = follower.player
        self._clock = clock
        self._push = push
        self._has_objective = player.objective is not None
        self.y = y = player.variables[part]
        self._is_integer = np.isin(y, bilevel.integers)
        self._bounds = Box(bilevel.lower[y], bilevel.upper[y])
        self._ranges = ranges.take(y)
        self._costs = ranges.of_rows(player.field.linear.take_rows(part), player.field.constant[part])

        rows = np.unique(player.rows.linear.take_columns(y).row)
        entries = player.rows.linear.take_rows(rows)
        self._matrix = entries.take_columns(y).canonical()
        self._limits = Box(bilevel.row_lower, bilevel.row_upper).take(player.row_indices[rows])
        self._of_others = ranges.of_rows(entries.where(~np.isin(entries.column, y)), player.rows.constant[rows])

    def prohibitive_cost(self, k: int) -> float:
        """An M such that y_k is at its refuge in every best response, if each unit away from that costs over M.

        A choice with y_k elsewhere is then beaten by one with y_k there, and no other further from its own refuge.
        """
        by_detour = self._cost_of_detour(k)
        if by_detour < np.inf or not self._is_integer[k]:
            return by_detour
        return float(self._most_saved_by_others[k])  # an integer is a whole unit away

    def of_best_responses(self) -> Box:
        """Ranges that hold every choice that is no worse than the free route y'.

        By (1), such a y has g_k (y_k - y'_k) <= S_k, the most that the others can save. If g_k is always positive,
        then y_k <= y'_k + S_k / (the least g_k). If it is always negative, the same gives a lower bound.
        """
        route = self._free_route
        if route is None:
            return self._ranges
        saved = self._most_saved_by_others
        lower, upper = self._ranges.lower.copy(), self._ranges.upper.copy()
        is_dear = self._costs.lower > 0
        is_paid = self._costs.upper < 0
        upper[is_dear] = np.minimum(upper[is_dear], route[is_dear] + saved[is_dear] / self._costs.lower[is_dear])
        lower[is_paid] = np.maximum(lower[is_paid], route[is_paid] + saved[is_paid] / self._costs.upper[is_paid])
        return Box(*implied_bounds(self._matrix, *self._widest_limits, lower, upper))

    @property
    def _widest_limits(self) -> Box:
        """Those that the part's own terms meet at each of its choices, whatever the other variables are."""
        return Box(self._limits.lower - self._of_others.upper, self._limits.upper - self._of_others.lower)

    # A detour: a direction in which every choice can move, until one variable reaches its refuge

    def _cost_of_detour(self, k: int) -> float:
        """The most that the others cost along the cheapest direction d with d_k = push_k. Infinite if there is none.

        Along d no row nears a limit, and no other variable a bound. So from any choice the follower can go on until
        y_k is at its refuge, and by (1) it gains if each unit of y_k costs more than this sum of g_j d_j.
        """
        count = len(self.y)
        program = self._detours
        lower, upper = program.problem.lower.copy(), program.problem.upper.copy()
        if not self._is_integer[k]:  # a step of any length must keep the integers whole
            upper[np.tile(self._is_integer, 2)] = 0
        own = k if self._push[k] > 0 else count + k
        lower[own] = upper[own] = 1
        program.set_bounds(lower, upper)
        status, moves, _ = program.run()
        if status is not Status.SOLVED:
            return np.inf
        moves = np.clip(moves, lower, upper)
        of_integers = np.tile(self._is_integer, 2)
        moves[of_integers] = np.round(moves[of_integers])
        if not _keeps_rows(program.problem, moves):
            return np.inf
        terms = program.problem.cost * moves
        return float(terms.sum() + _FREE_ROUTE_MARGIN * np.abs(terms).sum())

    @cached_property
    def _detours(self) -> LinearProgram:
        """Its variables are each one's rise, and then each one's fall. Those with a refuge are held until asked for.

        An upper bound is no obstacle if the rows and the lower bounds imply it, since a detour keeps those.
        """
        lower, upper = self._bounds
        no_bound = np.full(len(self.y), np.inf)
        _, implied_upper = implied_bounds(self._matrix, *self._widest_limits, lower, no_bound, margin=0.0)
        is_open = np.r_[implied_upper <= upper, np.isinf(lower)]
        cost = np.r_[self._costs.upper, -self._costs.lower]
        can_move: Mask = is_open & np.isfinite(cost) & np.tile(self._push == 0, 2)
        negated = self._matrix.scale_columns(-np.ones(len(self.y)))
        program = Lpec(
            cost=np.where(can_move, cost, 0.0),
            matrix=Sparse.stack([self._matrix.T, negated.T]).T,
            row_lower=np.where(np.isfinite(self._limits.lower), 0.0, -np.inf),
            row_upper=np.where(np.isfinite(self._limits.upper), 0.0, np.inf),
            lower=np.zeros(len(cost)),
            upper=np.where(can_move, np.inf, 0.0),
        )
        return LinearProgram(program, self._clock)

    # The free route: one choice that is open to it whatever the others do, with every variable at its refuge

    @cached_property
    def _free_route(self) -> Vector | None:
        limits = self._limits
        row_lower = np.subtract(limits.lower, self._of_others.lower, where=limits.lower > -np.inf, out=limits.lower + 0)
        row_upper = np.subtract(limits.upper, self._of_others.upper, where=limits.upper < np.inf, out=limits.upper + 0)
        has_room = np.all((row_lower <= row_upper) & (row_lower < np.inf) & (row_upper > -np.inf))
        if not (self._has_objective and has_room):
            return None
        lower = np.where(self._push > 0, self._bounds.upper, self._bounds.lower)
        upper = np.where(self._push < 0, self._bounds.lower, self._bounds.upper)
        cost = np.where(np.isfinite(self._costs.upper) & (self._push == 0), self._costs.upper, 0.0)
        integers = np.flatnonzero(self._is_integer)
        program = Lpec(cost, self._matrix, row_lower, row_upper, lower, upper, integers=integers)
        points = solve_mip(program, self._clock, _FREE_ROUTE_GAP).points
        if not points:
            return None
        route = np.clip(points[-1], lower, upper)
        route[integers] = np.round(route[integers])
        return route if _keeps_rows(program, route) else None

    @cached_property
    def _most_saved_by_others(self) -> Vector:
        """S_k: the largest sum of -g_j (y_j - y'_j) over j != k, and at least zero. Infinite with no free route y'."""
        route = self._free_route
        if route is None:
            return np.full(len(self.y), np.inf)
        saved = np.zeros(len(route))
        for cost in self._costs:
            for end in self._ranges:
                step = end - route
                matters = (cost != 0) & (step != 0)  # zero times an infinite end is zero
                saved[matters] = np.maximum(saved[matters], -cost[matters] * step[matters])
        is_unbounded = np.isinf(saved)
        saved[is_unbounded] = 0
        of_others = (1 + _FREE_ROUTE_MARGIN) * saved.sum() - saved
        return np.where(is_unbounded.sum() == is_unbounded, of_others, np.inf)


def _keeps_rows(program: Lpec, w: Vector) -> bool:
    missed = excess(program.matrix @ w, program.row_lower, program.row_upper)
    return bool(np.all(missed <= ROUNDING * (abs(program.matrix) @ np.abs(w))))

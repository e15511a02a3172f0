"""Bounds that the followers' optimality gives, for a method that needs them where the user stated none, or a huge one.

A follower's variable is bounded at every best response, if going further would cost more than a free route.

A price x_j is capped at a level X at which nobody pays it. Let Q be the followers' variables whose marginal cost has
x_j. For x_j >= X, free_routes.py shows that a choice with any of Q off its refuge is beaten by one with all of Q there.
Among the latter x_j changes no difference in f. So the best responses are the same set at every x_j >= X, in a game
too. Lowering x_j to X therefore loses the leader nothing, however ties are broken, if also:

1. x_j is in no follower's row, no curved row and no pair, and no variable stands for a dual;
2. the leader's linear rows hold at X, whatever the other variables are (`harmless_levels`);
3. F does not fall as x_j rises beyond X, with Q at its refuge.

A subsidy is the same with -x_j. So the bounds keep the least value of F, and a feasible point if there is one. They do
not keep every feasible point, and so they go only into the programs that bound F, never into the problem itself.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from bilevel_nl._core.clock import Clock
from bilevel_nl._model.algebra.implied import Box, harmless_levels
from bilevel_nl._model.algebra.sparse import Indices, Mask, Sparse, Vector, accumulate, indices
from bilevel_nl._model.ranges import FAR_BOUND, LevelRanges
from bilevel_nl._model.structure.follower import FollowerStructure
from bilevel_nl._model.structure.problem import Structure

from .free_routes import Alternatives, has_affine_costs

# Of a derived bound, or of one if that is more. It keeps the bound clear of a tie by far more than any tolerance.
_ROOM_BEYOND_A_TIE = 1 / 16
_LARGEST_DERIVED = 1e9  # a larger bound helps no relaxation, and could put a problem beyond what SCIP treats exactly
_DERIVATION_WORK = 2.0  # a part or a quantity that is not reached by then gives no bound
_WORK_PER_PART = 1e-3  # of picking out its rows
_ROUNDS_OF_CAPS = 3  # a row such as x_1 <= x_2 lets x_2 be capped only once x_1 is


class DerivedBounds:
    """Each is worked out when it is first read. All have the stated bounds wherever nothing better is known."""

    def __init__(self, structure: Structure, clock: Clock) -> None:
        self._structure = structure
        self._bilevel = bilevel = structure.bilevel
        self._clock = clock
        self._stated = Box(bilevel.lower, bilevel.upper)
        self._far = FAR_BOUND * bilevel.sizes(np.zeros(bilevel.n))  # a bound from here on is as good as none

    @cached_property
    def _ranges(self) -> Box:
        return LevelRanges.of(self._bilevel).box

    @cached_property
    def _followers(self) -> list[FollowerStructure]:
        return [follower for follower in self._structure.followers if has_affine_costs(follower)]

    def _parts(self, push: Vector, wanted: Mask) -> Iterator[Alternatives]:
        """The followers' independent parts that have a wanted variable. Both arguments are by all variables."""
        budget_end = self._clock.work + _DERIVATION_WORK
        for follower in self._followers:
            y = follower.player.variables
            for label in np.unique(follower.part_of[wanted[y]]).tolist():
                if self._clock.work > budget_end:
                    return
                self._clock.work += _WORK_PER_PART
                part = np.flatnonzero(follower.part_of == label)
                yield Alternatives(follower, part, push[y[part]], self._ranges, self._clock)

    @cached_property
    def _marginal_costs(self) -> tuple[Sparse, Vector]:
        """That of y_i is row i of the matrix times z, plus entry i of the vector."""
        n = self._bilevel.n
        players = [follower.player for follower in self._followers]
        y = np.concatenate([player.variables for player in players])
        entries = Sparse.stack([player.field.linear for player in players])
        constant = accumulate(y, np.concatenate([player.field.constant for player in players]), n)
        return Sparse((n, n), y[entries.row], entries.column, entries.value).canonical(), constant

    @cached_property
    def _slopes(self) -> Sparse:
        """Entry (i, j) is the rate at which the marginal cost of y_i rises with x_j."""
        matrix, _ = self._marginal_costs
        return matrix.where(np.isin(matrix.column, self._bilevel.x))

    @cached_property
    def on_all(self) -> Box:
        """Those on the responses and those on the prices together."""
        return self.on_responses.meet(self.on_prices)

    @property
    def for_huge_bounds(self) -> Box:
        """Those on the responses, for a method that needs no bounds and suffers only from a follower's huge ones."""
        is_huge = np.isfinite(self._stated) & (np.abs(self._stated) >= self._far)
        return self.on_responses if is_huge[:, self._bilevel.y].any() else self._stated

    # The followers' variables

    @cached_property
    def on_responses(self) -> Box:
        """Every feasible point is within these, and strictly within each that is not a stated one."""
        if not self._followers:
            return self._stated
        lower, upper = self._stated
        is_open = np.maximum(-self._ranges.lower, self._ranges.upper) >= self._far

        # The free route keeps clear of each variable whose price may be huge.
        least_x = np.where(self._ranges.lower <= -self._far, -np.inf, self._ranges.lower)
        most_x = np.where(self._ranges.upper >= self._far, np.inf, self._ranges.upper)
        least_cost, most_cost = Box(least_x, most_x).of_rows(self._slopes)
        push = np.zeros(self._bilevel.n)
        push[np.isinf(least_cost) & np.isfinite(upper)] = 1
        push[np.isinf(most_cost) & np.isfinite(lower)] = -1

        least, most = lower.copy(), upper.copy()
        for part in self._parts(push, is_open):
            found = part.of_best_responses()
            if not found.is_empty:
                least[part.y], most[part.y] = found
        return Box(-self._in_place_of(-lower, -least), self._in_place_of(upper, most))

    def _in_place_of(self, stated: Vector, derived: Vector) -> Vector:
        """The derived upper bounds with room, where the stated ones are infinite or huge."""
        derived = self._with_room(derived)
        return np.where((stated >= self._far) & (derived < np.minimum(stated, _LARGEST_DERIVED)), derived, stated)

    def _with_room(self, upper: Vector) -> Vector:
        return upper + _ROOM_BEYOND_A_TIE * self._bilevel.sizes(upper)

    # The prices

    @cached_property
    def on_prices(self) -> Box:
        """Each feasible point outside these has one within them that is no worse."""
        if self._structure.uses_duals or not self._followers or not len(self._prices):
            return self._stated
        ranges = self._ranges
        for sign in (1.0, -1.0):
            ranges = self._with_caps(ranges, sign)
        lower = np.where(ranges.lower > self._ranges.lower, ranges.lower, self._stated.lower)
        upper = np.where(ranges.upper < self._ranges.upper, ranges.upper, self._stated.upper)
        return Box(lower, upper)

    @cached_property
    def _prices(self) -> Indices:
        """The x that move some marginal cost, and meet condition 1. No follower of another kind may see them."""
        bilevel = self._bilevel
        is_rigid = bilevel.is_follower_row | bilevel.rows.curved
        is_rigid[bilevel.complements[:, 0]] = True
        pattern = bilevel.rows.pattern
        barred = [pattern.column[is_rigid[pattern.row]], bilevel.complements[:, 1]]
        barred += [follower.linking for follower in self._structure.followers if not has_affine_costs(follower)]
        return indices(np.setdiff1d(self._slopes.column, np.concatenate(barred)))

    def _with_caps(self, ranges: Box, sign: float) -> Box:
        """The ranges, with a cap on sign * x_j for each price that has one. Each cap is valid after all the others."""
        bilevel = self._bilevel
        signed = ranges if sign > 0 else Box(-ranges.upper, -ranges.lower)  # of sign * z
        lower, upper = signed.lower, signed.upper.copy()
        slopes, push = self._driving_to_a_refuge(self._prices[(upper >= self._far)[self._prices]], sign)
        if not len(slopes.value):
            return ranges
        unpaid = self._levels_unpaid(slopes, push, sign)

        linear = np.flatnonzero(~bilevel.rows.curved & ~bilevel.is_follower_row)
        matrix = bilevel.rows.linear.take_rows(linear).scale_rows(np.full(len(linear), sign))
        row_lower = (bilevel.row_lower - bilevel.rows.constant)[linear]
        row_upper = (bilevel.row_upper - bilevel.rows.constant)[linear]
        for _ in range(_ROUNDS_OF_CAPS):
            keeps_rows = harmless_levels(matrix, row_lower, row_upper, Box(lower, upper))
            caps = self._with_room(np.maximum.reduce([unpaid, keeps_rows, lower]))
            caps[bilevel.integers] = np.ceil(caps[bilevel.integers])
            upper = np.where(caps < _LARGEST_DERIVED, np.minimum(upper, caps), upper)
        return Box(lower, upper) if sign > 0 else Box(-upper, -lower)

    def _driving_to_a_refuge(self, prices: Indices, sign: float) -> tuple[Sparse, Vector]:
        """The slopes of those prices that drive each of their Q to a bound, and the same one as any other price does.

        With them comes the `push` on each variable.
        """
        slopes = self._slopes.where(np.isin(self._slopes.column, prices))
        falls = sign * slopes.value > 0
        refuges = np.where(falls, self._stated.lower[slopes.row], self._stated.upper[slopes.row])
        is_torn = np.isin(slopes.row, np.intersect1d(slopes.row[falls], slopes.row[~falls]))
        slopes = slopes.where(~np.isin(slopes.column, slopes.column[np.isinf(refuges) | is_torn]))
        push = np.zeros(self._bilevel.n)
        push[slopes.row] = -np.sign(sign * slopes.value)
        return slopes, push

    def _levels_unpaid(self, slopes: Sparse, push: Vector, sign: float) -> Vector:
        """For each price, a level of sign * x_j above which its Q is at its refuge and F does not fall; or infinity.

        A unit of y_i away from its refuge costs  -push_i g_i = |slope| sign x_j + the rest,  which must be prohibitive.
        """
        bilevel = self._bilevel
        prohibitive = np.full(bilevel.n, np.inf)
        budget_end = self._clock.work + _DERIVATION_WORK
        for part in self._parts(push, push != 0):
            for k in np.flatnonzero(push[part.y]).tolist():
                if self._clock.work > budget_end:
                    break
                prohibitive[part.y[k]] = part.prohibitive_cost(k)

        matrix, constant = self._marginal_costs
        away = matrix.scale_rows(-push)
        levels = np.full(bilevel.n, np.inf)
        for j in np.setdiff1d(slopes.column, slopes.column[np.isinf(prohibitive[slopes.row])]).tolist():
            own = slopes.where(slopes.column == j)
            Q = own.row
            rest = self._ranges.of_rows(away.where(away.column != j).take_rows(Q), -push[Q] * constant[Q])
            level = float(np.max((prohibitive[Q] - rest.lower) / np.abs(own.value)))
            if level < np.inf:
                levels[j] = max(level, self._level_of_no_gain(j, sign, Q, push))
        return levels

    def _level_of_no_gain(self, j: int, sign: float, Q: Indices, push: Vector) -> float:
        """From which sign * x_j on F does not fall, with Q at its refuge. Infinite unless its slope is affine.

        In u = sign * x_j, that slope is a u + the rest. It must not be negative with the rest at its least.
        """
        objective = self._bilevel.objective
        slope = objective.gradient_functions(indices([j])).scaled(sign)
        if slope.curved[0] or objective.degree_in(indices([j])) > 2:
            return np.inf
        lower, upper = self._ranges.lower.copy(), self._ranges.upper.copy()
        lower[Q] = upper[Q] = np.where(push[Q] < 0, self._stated.lower[Q], self._stated.upper[Q])
        is_own = slope.linear.column == j
        a = sign * float(slope.linear.value[is_own].sum())
        least = float(Box(lower, upper).of_rows(slope.linear.where(~is_own), slope.constant).lower[0])
        if a > 0:
            return -least / a
        return -np.inf if a == 0 and least >= 0 else np.inf

"""An integer follower's response, from its MIP and never from the relaxation.

A library lets an integer of 1 - 1e-10 pass for one, which beside a large coefficient buys room that the follower does
not have. So every response is rounded, its continuous part is solved again exactly, and its rows must then hold.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bilevel_nl._backends.checked.program import solve_exactly
from bilevel_nl._backends.complementarity.tree import ComplementarityTree
from bilevel_nl._backends.library_trust.margins import with_loosened_mixed_rows
from bilevel_nl._backends.outcome import Outcome, Status, unsolved
from bilevel_nl._backends.trees.mip import MipResult, risk_in_mip, solve_mip
from bilevel_nl._core.tolerances import LAST_DIGITS, ROUNDING
from bilevel_nl._model.algebra.sparse import Vector, renumber
from bilevel_nl._model.bilevel import Multipliers, excess
from bilevel_nl._model.mpec import Lpec

from .exact_response import exact_response, local_model
from .residuals import would_move
from .solver import PlayerSolver

_INTEGER_RESPONSE_GAP = 1e-12  # relative, of our own tree: far below any gain that the final check allows
_HIGHS_BOUND_AGREEMENT = 1e-10  # of f's terms: HiGHS's bound counts only if an exact response is this near to it


def integer_response(solver: PlayerSolver, z: Vector, confirmed: bool = False) -> Outcome:
    """It has a bound, and the multipliers of its continuous part. An unbounded one may have a ray in y.

    A claim needs the bound `confirmed`. A cut does not, since any feasible response gives a valid one.
    """
    if solver.structure.pieces and (response := _by_pieces(solver, z, confirmed)) is not None:
        return response
    problem = _FollowerMip(solver, z)
    if (response := problem.by_highs(confirmed)) is not None:
        return response
    if (response := problem.if_unbounded()) is not None:
        return response
    return problem.by_checked_tree()


def _by_pieces(solver: PlayerSolver, z: Vector, confirmed: bool) -> Outcome | None:
    """One small tree for each piece, where a tree of them all would have the product of their nodes.

    The pieces share no row and no term. So if one has no feasible response the whole has none, and the whole's value is
    above its least by the sum of theirs. None if a piece is unbounded or fails, which leaves that to the whole.
    """
    point = z[: solver.bilevel.n].copy()
    multipliers = Multipliers(np.zeros(len(solver.player.rows)), 0 * point)
    gap = 0.0
    library = ""
    for piece in solver.pieces:
        own_z = z[piece.player.whereabouts.columns]
        has_integers = len(piece.player.integers) > 0
        response = integer_response(piece, own_z, confirmed) if has_integers else exact_response(piece, own_z)
        if has_integers and response.status is Status.INFEASIBLE:
            return Outcome(Status.INFEASIBLE, point, np.inf, multipliers)
        if not response.solved:
            return None
        piece.player.put(response.point, point)
        piece.player.put_multipliers(response.multipliers, multipliers)
        gap += response.value - response.bound
        library = library or response.library
    value = solver.objective.value(point)
    return Outcome(Status.SOLVED, point, value, multipliers, bound=value - gap, library=library)


def continuous_response(solver: PlayerSolver, z: Vector) -> Outcome:
    """The best response that keeps z's integers."""
    problem = _FollowerMip(solver, z)
    return problem.as_response(problem.with_integers_of(z[solver.y]))


class _FollowerMip:
    """The follower's MILP or convex MIQP at z's x, in its own variables."""

    def __init__(self, solver: PlayerSolver, z: Vector) -> None:
        player = solver.player
        origin = z[: solver.bilevel.n].copy()
        origin[solver.y] = 0
        self._solver = solver
        self._origin = origin

        program = local_model(solver, origin, np.zeros(len(player.rows)))
        is_real_cost = np.abs(program.cost) > ROUNDING * program.gradient_terms(origin[solver.y])
        self._program = replace(
            program,
            cost=np.where(is_real_cost, program.cost, 0),
            integers=renumber(solver.y, len(origin))[player.integers],
            offset=solver.objective.value(origin),
        )

        # How uncertain each row's limit is. The leader's integers are exact, and its other variables come from a solve.
        continuous_x = origin.copy()
        continuous_x[solver.bilevel.integers] = 0
        continuous_terms = abs(player.rows.linear) @ np.abs(continuous_x)
        self._row_noise = ROUNDING * player.rows.term_sizes(origin) + LAST_DIGITS * continuous_terms

    def as_response(self, outcome: Outcome, bound: float = -np.inf, library: str = "") -> Outcome:
        """From y to all of the model's variables."""
        z = self._origin.copy()
        multipliers = Multipliers(outcome.multipliers.rows, 0 * z)
        if not outcome.solved:
            return Outcome(outcome.status, z, np.inf, multipliers, outcome.ray)
        z[self._solver.y] = _without_negative_zeros(outcome.point)
        return Outcome(Status.SOLVED, z, self._solver.objective.value(z), multipliers, bound=bound, library=library)

    def with_integers_of(self, y: Vector) -> Outcome:
        """The exact response among those with y's integers, rounded.

        A row with no free variable left must hold to its noise and its rounding. The other rows go to a checked LP or
        QP, with the fixed terms moved into their limits, since the size of those terms would excuse a miss.
        It is INFEASIBLE only if it is so with the rows widened by that much.
        """
        program = self._program
        lower, upper = program.lower.copy(), program.upper.copy()
        lower[program.integers] = upper[program.integers] = _without_negative_zeros(np.round(y[program.integers]))
        is_free = lower < upper
        fixed = np.where(lower == upper, lower, 0)
        fixed_terms = program.matrix @ fixed
        free_matrix = program.matrix.where(is_free[program.matrix.column])
        is_settled = np.bincount(free_matrix.row, minlength=len(fixed_terms)) == 0
        noise = self._row_noise + ROUNDING * (abs(program.matrix) @ np.abs(fixed))

        is_missed = excess(fixed_terms, program.row_lower, program.row_upper) > noise
        if np.any(is_settled & is_missed):
            return unsolved(program, Status.INFEASIBLE)
        if not is_free.any():
            value = program.value(fixed)
            return Outcome(Status.SOLVED, fixed, value, Multipliers(0 * fixed_terms, 0 * fixed), bound=value)

        continuous_part = replace(
            program,
            matrix=free_matrix,
            row_lower=np.where(is_settled, -np.inf, program.row_lower - fixed_terms),
            row_upper=np.where(is_settled, np.inf, program.row_upper - fixed_terms),
            lower=lower,
            upper=upper,
        )
        outcome = solve_exactly(continuous_part, self._solver.clock)
        if outcome.status is Status.INFEASIBLE:
            return solve_exactly(_with_rows_widened(continuous_part, noise), self._solver.clock, LAST_DIGITS)
        return outcome

    def by_highs(self, confirmed: bool) -> Outcome | None:
        """None unless the problem is within the rule of trust, and HiGHS's answer stands when it is rounded.

        HiGHS gets the rows widened by their noise. That is a relaxation, so its bound, or its finding that there is no
        point, holds for the true rows. The response is its integers with an exact continuous part. That is feasible,
        and so is optimal if its value agrees with the bound. The bound rests on HiGHS's tree, and is marked so.
        """
        if self._program.hessian is not None or risk_in_mip(self._program) is not None:
            return None
        relaxation = _with_rows_widened(self._program, self._row_noise)
        result = solve_mip(relaxation, self._solver.clock)
        if result.status not in (Status.SOLVED, Status.INFEASIBLE):
            return None
        if confirmed and self._is_disputed(result):
            return None
        if result.status is Status.INFEASIBLE:
            if (unbounded := self.if_unbounded()) is not None:
                return unbounded
            return self.as_response(unsolved(relaxation, Status.INFEASIBLE))
        exact = self.with_integers_of(result.points[-1])
        if not exact.solved or abs(exact.value - result.bound) > self._bound_tolerance(exact.point):
            return None
        return self.as_response(exact, result.bound, "HiGHS")

    def _bound_tolerance(self, y: Vector) -> float:
        """By which the library's bound may differ from the exact value at y."""
        terms = float(np.abs(self._program.cost) @ np.abs(y))
        return _HIGHS_BOUND_AGREEMENT * terms + ROUNDING * abs(self._program.offset)

    def _is_disputed(self, first: MipResult) -> bool:
        """Whether a second solve, with looser rows, suggests that the first has lost a point that only just fits.

        It does if its integers beat the first bound, or just miss the true rows, or if it finds no point and has
        another status. This guards against HiGHS's tolerances, and is no proof.
        """
        if (loosened := with_loosened_mixed_rows(self._program)) is None:
            return False
        second = solve_mip(loosened, self._solver.clock)
        if second.status is not Status.SOLVED:
            return second.status is not first.status
        exact = self.with_integers_of(second.points[-1])
        return not exact.solved or exact.value < first.bound - self._bound_tolerance(exact.point)

    def if_unbounded(self) -> Outcome | None:
        """An UNBOUNDED response if the continuous relaxation is unbounded.

        With rational data, a multiple of its ray is integer. So the integer program is unbounded too if it has any
        point. If it has none, there is no best response either.
        """
        program = self._program
        if np.isfinite(program.upper - program.lower).all():
            return None
        relaxed = solve_exactly(program, self._solver.clock, LAST_DIGITS)
        return self.as_response(relaxed) if relaxed.status is Status.UNBOUNDED else None

    def by_checked_tree(self) -> Outcome:
        """Our own branch-and-bound. It is slower, but every node is checked, so it takes any spread of numbers."""
        best = unsolved(self._program, Status.FAILED)

        def incumbent_value_after(y: Vector) -> float:
            nonlocal best
            exact = self.with_integers_of(y)
            if exact.solved and exact.value < best.value:
                best = exact
            return best.value

        def bound_with_integers_of(y: Vector) -> float:
            exact = self.with_integers_of(y)
            return np.inf if exact.status is Status.INFEASIBLE else exact.bound

        tree = ComplementarityTree(
            self._program,
            self._solver.clock,
            gap=_INTEGER_RESPONSE_GAP,
            unit=self._solver.objective_unit,
            on_incumbent=incumbent_value_after,
            with_integers=bound_with_integers_of,
        ).search()
        if tree.unbounded:
            return self.as_response(unsolved(self._program, Status.UNBOUNDED))
        if not best.solved and tree.proved:
            return self.as_response(unsolved(self._program, Status.INFEASIBLE))
        return self.as_response(best, tree.bound)


def _with_rows_widened(program: Lpec, margin: Vector) -> Lpec:
    return replace(program, row_lower=program.row_lower - margin, row_upper=program.row_upper + margin)


def _without_negative_zeros(values: Vector) -> Vector:
    return values + 0.0


def would_change(solver: PlayerSolver, z: Vector, response: Outcome) -> int | None:
    """A variable that the player would move on its way to this best response, or None if z is as good.

    As with a continuous follower, a gain counts however small it is beside f, unless z's inaccuracy explains it.
    The move has two steps: to the best response with z's integers, and from there to other integers.
    Like `would_move`, this can only reject a point.
    """
    held = continuous_response(solver, z)
    if not held.solved:
        return None
    if (moved := would_move(solver, z, held)) is not None:
        return moved
    integers = solver.player.integers
    changed = integers[response.point[integers] != held.point[integers]]
    if changed.size and _has_unexplained_gain(solver, z, held, response):
        return int(changed[0])
    return None


def _has_unexplained_gain(solver: PlayerSolver, z: Vector, held: Outcome, best: Outcome) -> bool:
    """Whether f(held) - f(best) is more than errors could make it. Each is exact for its own integers.

    f is at most quadratic, so with d = best - held in y,

        gain = -(grad f(held) + grad f(best))'d / 2

    exactly, and without the terms that do not change. By the envelope theorem, the gain's rate of change in x is the
    difference of the two Lagrangians' gradients. That times x's inaccuracy is excused, and so are the errors of the two
    solves and the rounding of their rows.
    """
    field = solver.player.field
    matrix = solver.player.rows.linear
    move = (best.point - held.point)[solver.y]
    gain = -float((field(held.point) + field(best.point)) @ move) / 2

    rates = solver.objective.gradient(held.point) - solver.objective.gradient(best.point)
    rates -= matrix.T @ (held.multipliers.rows - best.multipliers.rows)
    error_in_x = solver.bilevel.inaccuracy(z)
    error_in_x[solver.y] = 0
    by_error_in_x = np.abs(rates) @ error_in_x

    cost_terms = field.term_sizes(held.point) + field.term_sizes(best.point)
    by_solves = LAST_DIGITS * (cost_terms @ np.abs(move))

    multiplier_terms = abs(matrix).T @ (np.abs(held.multipliers.rows) + np.abs(best.multipliers.rows))
    by_rounding = ROUNDING * (multiplier_terms @ np.abs(z))
    return gain > float(by_error_in_x + by_solves + by_rounding)

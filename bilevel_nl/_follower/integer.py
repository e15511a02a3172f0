"""An integer follower's response, from its MIP and never from the relaxation.

A library lets an integer of 1 - 1e-10 pass for one, which beside a large coefficient buys room that the follower does
not have. So every response is rounded, its continuous part is solved again exactly, and its rows must then hold.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bilevel_nl._backends.checked.program import solve_exactly
from bilevel_nl._backends.complementarity.tree import ComplementarityTree
from bilevel_nl._backends.continuous.lp import unsolved
from bilevel_nl._backends.outcome import Outcome, Status
from bilevel_nl._backends.trees.mip import MipResult, risk_in_mip, solve_mip
from bilevel_nl._backends.trust.margins import with_loosened_mixed_rows
from bilevel_nl._core.tolerances import ROUNDING
from bilevel_nl._model.algebra.sparse import Vector, renumber
from bilevel_nl._model.bilevel import Multipliers, excess

from .exact import local_model
from .residuals import would_move
from .solver import PlayerSolver

_GAP = 1e-12
_LIBRARY = 1e-10  # of the objective's terms
_ACCURACY = 1e-12  # of an exact solve, and so of the leader's continuous variables


class _Problem:
    """The follower's MILP or convex MIQP at z's x, in its own variables."""

    def __init__(self, solver: PlayerSolver, z: Vector) -> None:
        player, bilevel = solver.player, solver.bilevel
        assert player.objective is not None
        self._solver, self._objective = solver, player.objective
        self._z = z = z[: bilevel.n].copy()
        z[solver.y] = 0
        program = local_model(solver, z, np.zeros(len(player.rows)))
        cost = np.where(np.abs(program.cost) > ROUNDING * program.gradient_terms(z[solver.y]), program.cost, 0)
        integers = renumber(solver.y, len(z))[player.integers]
        self.program = replace(program, cost=cost, integers=integers, offset=player.objective.value(z))

        continuous = z.copy()
        continuous[bilevel.integers] = 0
        self._noise = ROUNDING * player.rows.term_sizes(z) + _ACCURACY * (abs(player.rows.linear) @ np.abs(continuous))

    def with_integers_of(self, y: Vector) -> Outcome:
        """The exact response among those with these integers."""
        program, whole = self.program, self.program.integers
        lower, upper = program.lower.copy(), program.upper.copy()
        lower[whole] = upper[whole] = np.round(y[whole]) + 0.0
        fixed = np.where(lower == upper, lower, 0)
        values, free = program.matrix @ fixed, program.matrix.where((lower < upper)[program.matrix.column])
        settled = np.bincount(free.row, minlength=len(values)) == 0
        noise = self._noise + ROUNDING * (abs(program.matrix) @ np.abs(fixed))
        if np.any(settled & (excess(values, program.row_lower, program.row_upper) > noise)):
            return unsolved(program, Status.INFEASIBLE)
        if not (lower < upper).any():
            value = program.value(fixed)
            return Outcome(Status.SOLVED, fixed, value, Multipliers(0 * values, 0 * fixed), bound=value)
        # Without the integers' terms, whose size would excuse a miss.
        row_lower = np.where(settled, -np.inf, program.row_lower - values)
        row_upper = np.where(settled, np.inf, program.row_upper - values)
        rest = replace(program, matrix=free, row_lower=row_lower, row_upper=row_upper, lower=lower, upper=upper)
        found = solve_exactly(rest, self._solver.clock)
        if found.status is Status.INFEASIBLE:
            widened = replace(rest, row_lower=row_lower - noise, row_upper=row_upper + noise)
            found = solve_exactly(widened, self._solver.clock, _ACCURACY)
        return found

    def as_response(self, found: Outcome, bound: float = -np.inf, library: str = "") -> Outcome:
        z = self._z.copy()
        multipliers = Multipliers(found.multipliers.rows, 0 * z)
        if not found.solved:
            return Outcome(found.status, z, np.inf, multipliers, found.ray)
        z[self._solver.y] = found.point + 0.0
        return Outcome(Status.SOLVED, z, self._objective.value(z), multipliers, bound=bound, library=library)

    def by_highs(self, confirmed: bool) -> Outcome | None:
        """None unless its answer is within the rule of trust, and stands when it is rounded."""
        program = self.program
        if program.hessian is not None or risk_in_mip(program) is not None:
            return None
        program = replace(program, row_lower=program.row_lower - self._noise, row_upper=program.row_upper + self._noise)
        found = solve_mip(program, self._solver.clock)
        if found.status not in (Status.SOLVED, Status.INFEASIBLE) or (confirmed and self._is_disputed(found)):
            return None
        if found.status is Status.INFEASIBLE:
            return self.if_endless() or self.as_response(unsolved(program, Status.INFEASIBLE))
        exact = self.with_integers_of(found.points[-1])
        if not exact.solved or abs(exact.value - found.bound) > self._slack(exact.point):
            return None
        return self.as_response(exact, found.bound, "HiGHS")

    def _slack(self, y: Vector) -> float:
        """By which the library's bound may differ from an exact value."""
        return _LIBRARY * float(np.abs(self.program.cost) @ np.abs(y)) + ROUNDING * abs(self.program.offset)

    def _is_disputed(self, found: MipResult) -> bool:
        """Whether looser rows give integers that are better than its bound, or that miss the true rows by a hair."""
        if (looser := with_loosened_mixed_rows(self.program)) is None:
            return False
        second = solve_mip(looser, self._solver.clock)
        if second.status is not Status.SOLVED:
            return second.status is not found.status
        exact = self.with_integers_of(second.points[-1])
        return not exact.solved or exact.value < found.bound - self._slack(exact.point)

    def if_endless(self) -> Outcome | None:
        """With rational data, a ray of the relaxation is one of the integer program, if that has any point."""
        program = self.program
        if np.isfinite(program.upper - program.lower).all():
            return None
        relaxed = solve_exactly(program, self._solver.clock, _ACCURACY)
        return self.as_response(relaxed) if relaxed.status is Status.UNBOUNDED else None

    def by_our_tree(self) -> Outcome:
        """Slower, but every node is checked, so it takes any spread of numbers."""
        best = unsolved(self.program, Status.FAILED)

        def accept(y: Vector) -> float:
            nonlocal best
            found = self.with_integers_of(y)
            if found.solved and found.value < best.value:
                best = found
            return best.value

        def least_value(y: Vector) -> float:
            found = self.with_integers_of(y)
            return np.inf if found.status is Status.INFEASIBLE else found.bound

        unit, clock = min(1.0, abs(self._solver.player.scale)), self._solver.clock
        tree = ComplementarityTree(
            self.program, clock, gap=_GAP, unit=unit, on_incumbent=accept, with_integers=least_value
        ).search()
        if tree.unbounded:
            return self.as_response(unsolved(self.program, Status.UNBOUNDED))
        if not best.solved and tree.proved:
            return self.as_response(unsolved(self.program, Status.INFEASIBLE))
        return self.as_response(best, tree.bound)


def integer_response(solver: PlayerSolver, z: Vector, confirmed: bool = False) -> Outcome:
    """It has a bound, and the multipliers of its continuous part. An unbounded one may have a ray in y.

    A claim needs the bound `confirmed`. A cut does not, since any feasible response gives a valid one.
    """
    problem = _Problem(solver, z)
    return problem.by_highs(confirmed) or problem.if_endless() or problem.by_our_tree()


def continuous_response(solver: PlayerSolver, z: Vector) -> Outcome:
    """The best response that keeps z's integers."""
    problem = _Problem(solver, z)
    return problem.as_response(problem.with_integers_of(z[solver.y]))


def would_change(solver: PlayerSolver, z: Vector, response: Outcome) -> int | None:
    """A variable that the player would move on its way to this best response, or None if z is as good.

    As with a continuous follower, a gain counts however small it is beside f, unless z's inaccuracy explains it.
    """
    player, held = solver.player, continuous_response(solver, z)
    assert player.objective is not None
    if not held.solved:
        return None
    if (moved := would_move(solver, z, held)) is not None:
        return moved
    d = (response.point - held.point)[solver.y]
    if not (changed := player.integers[response.point[player.integers] != held.point[player.integers]]).size:
        return None

    # f is quadratic, so the mean of its two gradients gives the gain without the terms that do not change.
    gain = -float((player.field(held.point) + player.field(response.point)) @ d) / 2
    terms = player.field.term_sizes(held.point) + player.field.term_sizes(response.point)
    slopes = player.objective.gradient(held.point) - player.objective.gradient(response.point)
    slopes -= player.rows.linear.T @ (held.multipliers.rows - response.multipliers.rows)
    pull = abs(player.rows.linear).T @ (np.abs(held.multipliers.rows) + np.abs(response.multipliers.rows))
    error = solver.bilevel.inaccuracy(z)
    error[solver.y] = 0
    explained = float(np.abs(slopes) @ error + _ACCURACY * (terms @ np.abs(d)) + ROUNDING * (pull @ np.abs(z)))
    return int(changed[0]) if gain > explained else None

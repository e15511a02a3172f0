"""LPs and convex QPs whose answers are checked by weak duality, and solved again more carefully if that fails.

The solvers only propose points, multipliers and rays. Every claim is worked out from those by `Evidence`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from bilevel_nl._backends.continuous.lp import LinearProgram
from bilevel_nl._backends.continuous.qp import QuadraticProgram, convex_program
from bilevel_nl._backends.outcome import Outcome, Status, unsolved
from bilevel_nl._core.clock import Clock
from bilevel_nl._core.tolerances import ROUNDING
from bilevel_nl._model.algebra.sparse import Vector
from bilevel_nl._model.bilevel import Multipliers
from bilevel_nl._model.mpec import Lpec

from .evidence import Evidence
from .pivoting import solve_by_pivoting
from .polish import polished

_PIVOTING_WORK = 3.0  # for one solve. It factorises at every pivot, so from a poor start it could take the whole run
# By which pivoting may miss a scaled row: more than Evidence allows for noise, so that what is left can be refuted.
_PIVOTING_SLACK = 1e-10

# Given a point and multipliers of the rows, the outcome that they establish, or None if they fall short.
_Acceptance = Callable[[Vector, Vector], Outcome | None]


class CheckedProgram:
    """An LP or a convex QP, whose outcomes mean:

    SOLVED      no feasible point has a value below `bound`, by `Evidence.gain`;
    INFEASIBLE  no point is feasible, by a Farkas ray, and `bound` is infinite; or `bound` reaches the cutoff;
    UNBOUNDED   `ray` passed `Evidence.is_ray`;
    FAILED      nothing, and `bound` is -inf.
    """

    def __init__(self, problem: Lpec, clock: Clock, work: float = np.inf, unit: float = 1.0) -> None:
        self.problem = problem
        self.clock = clock
        self._work = work
        self._unit = unit
        self.engine = convex_program(problem, clock, work)
        self.evidence = Evidence(problem, unit)

    def set_bounds(self, lower: Vector, upper: Vector) -> None:
        self.engine.set_bounds(lower, upper)

    def restate(self, problem: Lpec) -> None:
        """Take another LP with the same matrix."""
        assert isinstance(self.engine, LinearProgram)
        self.engine.restate(problem)
        self.evidence.restate(problem)
        self.problem = problem

    @property
    def _with_current_bounds(self) -> Lpec:
        return replace(self.problem, lower=self.engine.lower, upper=self.engine.upper)

    def feasible_point(self, accuracy: float) -> Vector | None:
        """The library's solution, if each row holds there to `accuracy` times its terms. It may not be optimal."""
        self.engine.set_cutoff(np.inf)
        status, w, _ = self.engine.run()
        if status is not Status.SOLVED:
            return None
        w = np.minimum(np.maximum(w, self.engine.lower), self.engine.upper)
        return w if self.evidence.satisfies_rows(w, 0.0, accuracy) else None

    # A solve to within a gap

    def solve_to_gap(self, cutoff: float, gap: float) -> Outcome:
        """A point whose bound is within the relative gap, or INFEASIBLE with a bound if none is below the cutoff.

        Only the bound is checked: the point is the library's. If pivoting has to take over, the gap may be wider.
        """
        engine = self.engine
        accept = partial(self._if_bounded, cutoff=cutoff, gap=gap)
        if isinstance(engine, LinearProgram):
            status, reached_cutoff = engine.run_to(cutoff)
            if reached_cutoff:
                if outcome := accept(*engine.last_point(), is_optimal=False):
                    return outcome
                status, _ = engine.run_to(np.inf)  # the checked bound fell short of HiGHS's, so finish the solve
            if status is Status.SOLVED and (outcome := accept(*engine.last_point())):
                return outcome
            first = unsolved(self.problem, status)
        else:
            first = engine.solve()
            if first.solved and (outcome := accept(first.point, first.multipliers.rows)):
                return outcome
        return self._second_try(first, accept, _PIVOTING_SLACK)

    def _if_bounded(self, w: Vector, y: Vector, cutoff: float, gap: float, is_optimal: bool = True) -> Outcome | None:
        """The outcome, if the bound from w and y reaches the cutoff, or is within the gap of the value at w.

        The bound holds for any w and y. The second case needs a feasible w, so the solver must have called it optimal.
        """
        if self.evidence.is_swamped(w, y):
            return None
        value = self.problem.value(w)
        bound = value - self.evidence.gain(w, y, self.engine.lower, self.engine.upper, value)
        multipliers = Multipliers(rows=y, bounds=np.empty(0))  # those of the bounds are not worked out
        if bound >= cutoff:
            return Outcome(Status.INFEASIBLE, w, np.inf, multipliers, bound=bound)
        if is_optimal and abs(value - bound) <= gap * max(self._unit, abs(value)):
            return Outcome(Status.SOLVED, w, value, multipliers, bound=bound)
        return None

    # A solve to the last digits

    def solve_exactly(
        self, accuracy: float = ROUNDING, slack: float = _PIVOTING_SLACK, guess: Outcome | None = None
    ) -> Outcome:
        """A point at which each KKT condition holds to `accuracy` times its own terms. A guess may save the solve.

        If pivoting has to take over, its own error bounds apply instead, and a row may be missed by `slack` more.
        """
        accept = partial(self._if_exact, accuracy=accuracy)
        if guess is not None and (outcome := self._polish(guess, accept)):
            return outcome
        self.engine.set_cutoff(np.inf)
        first = self.engine.solve()
        if first.solved and (outcome := accept(first.point, first.multipliers.rows)):
            return outcome
        return self._second_try(first, accept, slack)

    def _if_exact(self, w: Vector, y: Vector, accuracy: float) -> Outcome | None:
        if self.evidence.is_solution(w, y, self.engine.lower, self.engine.upper, accuracy):
            return self._solution(w, y)
        return None

    def _solution(self, w: Vector, y: Vector) -> Outcome:
        reduced, _ = self.evidence.reduced_costs(w, y)
        bound = self.evidence.bound(w, y, self.engine.lower, self.engine.upper)
        return Outcome(Status.SOLVED, w, self.problem.value(w), Multipliers(y, reduced), bound=bound)

    # When the library's first answer has established nothing

    def _second_try(self, first: Outcome, accept: _Acceptance, slack: float) -> Outcome:
        """From the cheapest remedy to the dearest: the library's Farkas ray, its solution refined, and pivoting."""
        engine = self.engine
        simplex = engine.rows_alone if isinstance(engine, QuadraticProgram) else engine
        if first.status is Status.INFEASIBLE and (outcome := self._if_refuted(simplex.dual_ray())):
            return outcome
        if first.solved and (outcome := self._refine(first, accept)):
            return outcome
        if isinstance(engine, QuadraticProgram):  # any feasible vertex will do as a start
            simplex.set_bounds(engine.lower, engine.upper)
            simplex.run()
        elif simplex.out_of_work:
            return first
        return self._by_pivoting(first, simplex, slack)

    def _if_refuted(self, farkas_ray: Vector) -> Outcome | None:
        if self.evidence.is_farkas_ray(farkas_ray, self.engine.lower, self.engine.upper):
            return replace(unsolved(self.problem, Status.INFEASIBLE), bound=np.inf)
        return None

    def _refine(self, solution: Outcome, accept: _Acceptance) -> Outcome | None:
        """Work out the library's solution more accurately, on its basis or its active set."""
        engine = self.engine
        if isinstance(engine, QuadraticProgram):
            return self._polish(solution, accept)
        w, y = engine.last_point()
        return accept(np.clip(w, engine.lower, engine.upper), engine.refined(y))

    def _polish(self, guess: Outcome, accept: _Acceptance) -> Outcome | None:
        for w, y in polished(self._with_current_bounds, guess.point, guess.multipliers.rows, self.clock):
            if outcome := accept(w, y):
                return outcome
        return None

    def _by_pivoting(self, first: Outcome, simplex: LinearProgram, slack: float) -> Outcome:
        """From the simplex solver's basis. On failure, the library's solution is returned if it gave one, as FAILED."""
        work = min(self._work, _PIVOTING_WORK)
        pivoted = solve_by_pivoting(self._with_current_bounds, self.clock, simplex.basis(), work, slack)
        if pivoted.solved:
            return self._solution(pivoted.point, pivoted.multipliers.rows)
        if pivoted.status is Status.INFEASIBLE and (outcome := self._if_refuted(pivoted.multipliers.rows)):
            return outcome
        ray = pivoted.ray if pivoted.status is Status.UNBOUNDED else None
        if ray is not None and self.evidence.is_ray(ray, self.engine.lower, self.engine.upper):
            return pivoted
        first_has_point = first.solved and first.value < np.inf
        return replace(first if first_has_point else pivoted, status=Status.FAILED)


def solve_exactly(problem: Lpec, clock: Clock, accuracy: float = ROUNDING, guess: Outcome | None = None) -> Outcome:
    """Solve an LP or a convex QP once, as `CheckedProgram.solve_exactly` does."""
    if not problem.is_finite():
        return unsolved(problem, Status.FAILED)
    if np.any(problem.lower > problem.upper):
        return unsolved(problem, Status.INFEASIBLE)
    return CheckedProgram(problem, clock).solve_exactly(accuracy, guess=guess)

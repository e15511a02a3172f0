"""LPs and convex QPs whose answers are checked by weak duality, and solved again more carefully if that fails."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bilevel_nl._backends.continuous.lp import LinearProgram, unsolved
from bilevel_nl._backends.continuous.qp import QuadraticProgram, convex_program
from bilevel_nl._backends.outcome import Outcome, Status
from bilevel_nl._core.clock import Clock
from bilevel_nl._core.tolerances import ROUNDING
from bilevel_nl._model.algebra.sparse import Vector
from bilevel_nl._model.bilevel import Multipliers
from bilevel_nl._model.mpec import Lpec

from .evidence import Evidence
from .pivoting import solve_by_pivoting
from .polish import polished

_PIVOTING_WORK = 3.0
_SLACK = 1e-10  # of a scaled row: more than Evidence allows for noise, so that what is left can be refuted


class CheckedProgram:
    """Its INFEASIBLE has a ray of multipliers behind it, its UNBOUNDED a ray, and its SOLVED has a `bound`."""

    def __init__(self, problem: Lpec, clock: Clock, work: float = np.inf, unit: float = 1.0) -> None:
        self.problem, self.clock, self._work, self._unit = problem, clock, work, unit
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

    def feasible_point(self, accuracy: float) -> Vector | None:
        """The library's solution, if each row holds there to `accuracy` times its terms. It may not be optimal."""
        self.engine.set_cutoff(np.inf)
        status, w, _ = self.engine.run()
        w = np.minimum(np.maximum(w, self.engine.lower), self.engine.upper)
        return w if status is Status.SOLVED and self.evidence.holds_rows(w, 0.0, accuracy) else None

    def bounded(self, cutoff: float, gap: float) -> Outcome:
        """A point whose bound is within the relative gap, or INFEASIBLE with a bound if none is below the cutoff."""
        engine = self.engine

        def with_bound(w: Vector, y: Vector) -> Outcome | None:
            if self.evidence.is_swamped(w, y):
                return None
            value = self.problem.value(w)
            bound = value - self.evidence.gain(w, y, engine.lower, engine.upper, value)
            if bound >= cutoff:
                return Outcome(Status.INFEASIBLE, w, np.inf, Multipliers(y, w), bound=bound)
            if solved and abs(value - bound) <= gap * max(self._unit, abs(value)):
                return Outcome(Status.SOLVED, w, value, Multipliers(y, w), bound=bound)
            return None

        if isinstance(engine, LinearProgram):
            status, cut_off = engine.run_to(cutoff)
            solved = status is Status.SOLVED
            if (solved or cut_off) and (outcome := with_bound(*engine.last_point())):
                return outcome
            if cut_off:
                status, _ = engine.run_to(np.inf)
                if (solved := status is Status.SOLVED) and (outcome := with_bound(*engine.last_point())):
                    return outcome
            first = unsolved(self.problem, status)
        else:
            first = engine.solve()
            if (solved := first.solved) and (outcome := with_bound(first.point, first.multipliers.rows)):
                return outcome
        return self._second_try(first, with_bound if solved else lambda w, y: None, _SLACK)

    def exact(self, accuracy: float = ROUNDING, slack: float = _SLACK, guess: Outcome | None = None) -> Outcome:
        """A point at which each KKT condition holds to `accuracy` times its own terms. A guess saves the library."""

        def if_exact(w: Vector, y: Vector) -> Outcome | None:
            passes = self.evidence.is_solution(w, y, self.engine.lower, self.engine.upper, accuracy)
            return self._solution(w, y) if passes else None

        for w, y in polished(self._now, guess.point, guess.multipliers.rows, self.clock) if guess else ():
            if outcome := if_exact(w, y):
                return outcome
        if isinstance(self.engine, LinearProgram):
            self.engine.set_cutoff(np.inf)
        first = self.engine.solve()
        return (first.solved and if_exact(first.point, first.multipliers.rows)) or self._second_try(
            first, if_exact, slack
        )

    @property
    def _now(self) -> Lpec:
        return replace(self.problem, lower=self.engine.lower, upper=self.engine.upper)

    def _solution(self, w: Vector, y: Vector) -> Outcome:
        multipliers = Multipliers(y, self.evidence.reduced_costs(w, y)[0])
        bound = self.evidence.bound(w, y, self.engine.lower, self.engine.upper)
        return Outcome(Status.SOLVED, w, self.problem.value(w), multipliers, bound=bound)

    def _second_try(self, first: Outcome, accept: Callable[[Vector, Vector], Outcome | None], slack: float) -> Outcome:
        engine, lower, upper = self.engine, self.engine.lower, self.engine.upper
        simplex = engine.rows_alone if isinstance(engine, QuadraticProgram) else engine
        infeasible = replace(unsolved(self.problem, Status.INFEASIBLE), bound=np.inf)
        if first.status is Status.INFEASIBLE and self.evidence.refutes(simplex.dual_ray(), lower, upper):
            return infeasible
        if simplex is engine and first.solved:
            w, y = simplex.last_point()
            if outcome := accept(np.clip(w, lower, upper), simplex.refined(y)):
                return outcome
        if simplex is not engine:
            for w, y in polished(self._now, first.point, first.multipliers.rows, self.clock) if first.solved else ():
                if outcome := accept(w, y):
                    return outcome
            simplex.set_bounds(lower, upper)
            simplex.run()
        elif simplex.out_of_work:
            return first

        careful = solve_by_pivoting(self._now, self.clock, simplex.vertex(), min(self._work, _PIVOTING_WORK), slack)
        if careful.solved:
            return self._solution(careful.point, careful.multipliers.rows)
        if careful.status is Status.INFEASIBLE and self.evidence.refutes(careful.multipliers.rows, lower, upper):
            return infeasible
        if (
            careful.ray is not None
            and careful.status is Status.UNBOUNDED
            and self.evidence.is_ray(careful.ray, lower, upper)
        ):
            return careful
        return replace(first if first.solved and first.value < np.inf else careful, status=Status.FAILED)


def solve_exactly(problem: Lpec, clock: Clock, accuracy: float = ROUNDING, guess: Outcome | None = None) -> Outcome:
    if not problem.is_finite():
        return unsolved(problem, Status.FAILED)
    if np.any(problem.lower > problem.upper):
        return unsolved(problem, Status.INFEASIBLE)
    return CheckedProgram(problem, clock).exact(accuracy, guess=guess)

"""The relaxation at a node of the complementarity branch-and-bound: the program without its pairs."""

from dataclasses import replace

import numpy as np

from bilevel_nl._backends.checked.program import CheckedProgram
from bilevel_nl._backends.outcome import Outcome, Status, unsolved
from bilevel_nl._core.clock import Clock
from bilevel_nl._model.algebra.sparse import Indices, Mask, Vector
from bilevel_nl._model.mpec import Lpec


class Relaxation:
    """The LP or QP on some of the columns and rows. Points and bounds are given and returned at full length.

    The columns left out must be absent from the objective and from the rows kept. Any feasible point of the whole
    problem then gives one here with the same value, so a bound here is a bound there.
    """

    def __init__(self, problem: Lpec, clock: Clock, columns: Mask, rows: Mask, work: float, unit: float) -> None:
        self.columns = np.flatnonzero(columns)
        self._full_length = len(columns)
        part = self._restricted(problem, np.flatnonzero(rows))
        self._checked = CheckedProgram(part, clock, work, unit)
        self.program = self._checked.engine
        self._infeasible = replace(unsolved(part, Status.INFEASIBLE), bound=np.inf)

    def _restricted(self, problem: Lpec, rows: Indices) -> Lpec:
        columns = self.columns
        hessian = None if problem.hessian is None else problem.hessian.take_rows(columns).take_columns(columns)
        has_hessian = hessian is not None and len(hessian.value) > 0
        full_objective = problem.unexpanded
        return Lpec(
            cost=problem.cost[columns],
            matrix=problem.matrix.canonical().take_rows(rows).take_columns(columns),
            row_lower=problem.row_lower[rows],
            row_upper=problem.row_upper[rows],
            lower=problem.lower[columns],
            upper=problem.upper[columns],
            hessian=hessian if has_hessian else None,
            offset=problem.offset,
            cost_terms=None if problem.cost_terms is None else problem.cost_terms[columns],
            unexpanded=None if full_objective is None else lambda w: full_objective(self._padded(w)),
        )

    def _padded(self, part: Vector) -> Vector:
        """At full length, with zeros for the columns left out."""
        point = np.zeros(self._full_length)
        point[self.columns] = part
        return point

    def _set_bounds(self, lower: Vector, upper: Vector) -> bool:
        """False if they cross."""
        lower, upper = lower[self.columns], upper[self.columns]
        if (lower > upper).any():
            return False
        self.program.set_bounds(lower, upper)
        return True

    def solve_unchecked(self, lower: Vector, upper: Vector, cutoff: float = np.inf) -> tuple[Status, Vector, float]:
        """The library's status, point and value, for a heuristic."""
        if not self._set_bounds(lower, upper):
            return Status.INFEASIBLE, np.zeros(self._full_length), np.inf
        self.program.set_cutoff(cutoff)
        status, point, value = self.program.run()
        return status, self._padded(point), value

    def solve(self, lower: Vector, upper: Vector, cutoff: float, gap: float, exact: bool) -> Outcome:
        """With a bound that holds on the problem's own numbers. If INFEASIBLE, only that bound is of use."""
        if not self._set_bounds(lower, upper):
            return self._infeasible
        outcome = self._checked.solve_exactly() if exact else self._checked.solve_to_gap(cutoff, gap)
        if outcome.status is Status.INFEASIBLE:
            return outcome
        ray = None if outcome.ray is None else self._padded(outcome.ray)
        return replace(outcome, point=self._padded(outcome.point), ray=ray)

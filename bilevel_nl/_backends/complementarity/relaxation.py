"""The relaxation at a node of the complementarity branch-and-bound: the program without its pairs."""

from dataclasses import replace

import numpy as np

from bilevel_nl._backends.checked.program import CheckedProgram
from bilevel_nl._backends.continuous.lp import unsolved
from bilevel_nl._backends.outcome import Outcome, Status
from bilevel_nl._core.clock import Clock
from bilevel_nl._model.algebra.sparse import Mask, Vector
from bilevel_nl._model.mpec import Lpec


class Relaxation:
    """On some of the columns and rows. Points and bounds are given and returned at full length."""

    def __init__(self, problem: Lpec, clock: Clock, columns: Mask, kept_rows: Mask, work: float, unit: float) -> None:
        self.columns = kept = np.flatnonzero(columns)
        rows = np.flatnonzero(kept_rows)
        hessian = None if problem.hessian is None else problem.hessian.take_rows(kept).take_columns(kept)
        self._size, whole = len(columns), problem.unexpanded
        part = Lpec(
            problem.cost[kept],
            problem.matrix.canonical().take_rows(rows).take_columns(kept),
            problem.row_lower[rows],
            problem.row_upper[rows],
            problem.lower[kept],
            problem.upper[kept],
            hessian=hessian if hessian is not None and len(hessian.value) else None,
            offset=problem.offset,
            cost_terms=None if problem.cost_terms is None else problem.cost_terms[kept],
            unexpanded=None if whole is None else lambda w: whole(self._padded(w)),
        )
        self._checked = CheckedProgram(part, clock, work, unit)
        self.program = self._checked.engine
        self._crossed = replace(unsolved(part, Status.INFEASIBLE), bound=np.inf)

    def _padded(self, part: Vector) -> Vector:
        point = np.zeros(self._size)
        point[self.columns] = part
        return point

    def _set_bounds(self, lower: Vector, upper: Vector) -> bool:
        """False if they cross."""
        lower, upper = lower[self.columns], upper[self.columns]
        if (lower > upper).any():
            return False
        self.program.set_bounds(lower, upper)
        return True

    def guess(self, lower: Vector, upper: Vector, cutoff: float = np.inf) -> tuple[Status, Vector, float]:
        """The library's answer, unchecked, for a heuristic."""
        if not self._set_bounds(lower, upper):
            return Status.INFEASIBLE, np.zeros(self._size), np.inf
        self.program.set_cutoff(cutoff)
        status, point, value = self.program.run()
        return status, self._padded(point), value

    def solve(self, lower: Vector, upper: Vector, cutoff: float, gap: float, exact: bool) -> Outcome:
        """With a bound that holds on the problem's own numbers."""
        if not self._set_bounds(lower, upper):
            return self._crossed
        outcome = self._checked.exact() if exact else self._checked.bounded(cutoff, gap)
        if outcome.status is Status.INFEASIBLE:
            return outcome
        return replace(
            outcome, point=self._padded(outcome.point), ray=None if outcome.ray is None else self._padded(outcome.ray)
        )

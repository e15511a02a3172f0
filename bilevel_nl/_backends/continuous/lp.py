"""Linear programs on HiGHS."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import highspy
import numpy as np
from highspy import HighsModelStatus as Highs

from bilevel_nl._backends.checked.pivoting import Vertex
from bilevel_nl._backends.outcome import Outcome, Status
from bilevel_nl._core.clock import Clock
from bilevel_nl._core.tolerances import LP_TOLERANCE
from bilevel_nl._model.algebra.sparse import Vector, largest
from bilevel_nl._model.bilevel import Multipliers
from bilevel_nl._model.mpec import Lpec

_WATCHED_ENTRIES = 20_000  # a smaller problem is solved before an interrupt would be missed
_PRESOLVED_COLUMNS = 500
_DUAL_SIMPLEX, _PRIMAL_SIMPLEX = 1, 4

_OPTIONS = {
    "output_flag": False,
    "parallel": "off",
    "primal_feasibility_tolerance": LP_TOLERANCE,
    "dual_feasibility_tolerance": LP_TOLERANCE,
    "small_matrix_value": 1e-12,
}

# Any other status, from kIterationLimit to kSolveError, is a plain failure.
_STATUS = {
    Highs.kOptimal: Status.SOLVED,
    Highs.kModelEmpty: Status.SOLVED,
    Highs.kInfeasible: Status.INFEASIBLE,
    Highs.kObjectiveBound: Status.INFEASIBLE,  # nothing below the cutoff
    Highs.kUnbounded: Status.UNBOUNDED,
}


def load(highs: Any, problem: Lpec, options: dict[str, Any], integral: bool, factor: float = 1.0) -> bool:
    """Hand HiGHS the problem, with its objective times `factor`. False if it refuses."""
    for option, value in (_OPTIONS | options).items():
        highs.setOptionValue(option, value)
    matrix, (m, n) = problem.matrix.canonical(), (len(problem.row_lower), len(problem.cost))
    integrality = np.zeros(n, dtype=np.int32)
    integrality[problem.integers] = integral
    return highspy.HighsStatus.kError != highs.passModel(
        *(
            n,
            m,
            len(matrix.value),
            int(highspy.MatrixFormat.kColwise),
            1,
            factor * problem.offset,
            factor * problem.cost,
        ),
        *(problem.lower, problem.upper, problem.row_lower, problem.row_upper),
        *(matrix.column_starts()[:-1].astype(np.int32), matrix.row.astype(np.int32), matrix.value, integrality),
    )


class LinearProgram:
    """An `Lpec` without its pairs and its Hessian. It keeps its basis, so a solve after a small change is warm."""

    def __init__(self, problem: Lpec, clock: Clock, work: float = np.inf) -> None:
        self.problem, self.clock, self._rationed = problem, clock, work < np.inf
        self.lower, self.upper = problem.lower.copy(), problem.upper.copy()
        self._cutoff, self._cost = np.inf, problem.cost
        self._highs = highs = highspy.Highs()
        matrix, n, m = problem.matrix.canonical(), len(problem.cost), len(problem.row_lower)
        self._all = np.arange(n, dtype=np.int32)
        self._work_per_pivot = 1e-5 + 8e-8 * (n + m) + 3e-9 * len(matrix.value)
        self._work_per_solve = 2e-4 + 6e-8 * len(matrix.value) + 3e-7 * n
        options = {
            "presolve": "on" if n > _PRESOLVED_COLUMNS else "off",  # HiGHS skips it once it has a basis
            "simplex_iteration_limit": int(min(10_000 + 20 * (n + m), 100 + work / self._work_per_pivot)),
        }
        self._loaded = load(highs, problem, options, integral=False)
        if len(matrix.value) + n > _WATCHED_ENTRIES:
            highs.cbSimplexInterrupt.subscribe(lambda call: call.interrupt(clock.expired()))

    def set_bounds(self, lower: Vector, upper: Vector) -> None:
        changed = ((lower != self.lower) | (upper != self.upper)).nonzero()[0]
        if len(changed):
            self._highs.changeColsBounds(len(changed), self._all[changed], lower[changed], upper[changed])
            self.lower, self.upper = lower, upper

    def set_cost(self, cost: Vector) -> None:
        self._highs.changeColsCost(len(cost), self._all, cost)
        self._cost = cost

    def restate(self, problem: Lpec) -> None:
        """Take another problem with the same matrix, and keep the basis."""
        self.set_bounds(problem.lower, problem.upper)
        lower, upper = problem.row_lower, problem.row_upper
        changed = ((lower != self.problem.row_lower) | (upper != self.problem.row_upper)).nonzero()[0]
        if len(changed):
            self._highs.changeRowsBounds(len(changed), changed.astype(np.int32), lower[changed], upper[changed])
        if problem.cost is not self._cost and not np.array_equal(problem.cost, self._cost):
            self.set_cost(problem.cost)
        if problem.offset != self.problem.offset:
            self._highs.changeObjectiveOffset(problem.offset)
        self.problem = problem

    def set_cutoff(self, value: float) -> None:
        """Let the dual simplex method stop, as if infeasible, once the optimum is known to be above this."""
        if value != self._cutoff:
            self._highs.setOptionValue("objective_bound", value)
            self._cutoff = value

    @property
    def out_of_work(self) -> bool:
        return self._rationed and self._highs.getModelStatus() == Highs.kIterationLimit

    def run(self) -> tuple[Status, Vector, float]:
        """The status, and if solved the point and its value."""
        if (status := self.run_to(self._cutoff)[0]) is not Status.SOLVED:
            return status, np.clip(0.0, self.lower, self.upper), np.inf
        return status, np.array(self._highs.getSolution().col_value), self._highs.getObjectiveValue()

    def run_to(self, cutoff: float) -> tuple[Status, bool]:
        """The status, and whether it is the cutoff that stopped the solve."""
        self.set_cutoff(cutoff)
        highs, status = self._highs, self._run() if self._loaded else Status.FAILED
        if status is Status.FAILED and self._loaded and not self.out_of_work:  # a stale basis is the usual cause
            highs.clearSolver()
            highs.setOptionValue("presolve", "off")
            highs.setOptionValue("simplex_strategy", _PRIMAL_SIMPLEX)
            status = self._run()
            highs.setOptionValue("simplex_strategy", _DUAL_SIMPLEX)
        return status, status is Status.INFEASIBLE and highs.getModelStatus() == Highs.kObjectiveBound

    def last_point(self) -> tuple[Vector, Vector]:
        """Where the last solve stopped, and the multipliers of the rows there."""
        solution = self._highs.getSolution()
        return np.array(solution.col_value), np.array(solution.row_dual)

    def refined(self, y: Vector) -> Vector:
        """The last multipliers after a step of iterative refinement, which many updates of the basis call for."""
        status, basic = self._highs.getBasicVariables() if len(y) else (None, y)
        if status != highspy.HighsStatus.kOk:
            return y
        residual = np.where(basic >= 0, (self._cost - self._transposed @ y)[np.maximum(basic, 0)], 0)
        if not 0 < (size := largest(residual)) < np.inf:
            return y
        status, correction = self._highs.getBasisTransposeSolve(residual / size)
        if status != highspy.HighsStatus.kOk:
            return y
        better = y + size * correction
        better[-1 - basic[basic < 0]] = 0
        return np.where(np.abs(better) > 1e-15 * largest(better), better, 0)

    @cached_property
    def _transposed(self) -> Any:
        return self.problem.matrix.T.for_products()

    def dual_ray(self) -> Vector:
        """HiGHS's reason for calling the problem infeasible, or zeros."""
        _, exists, ray = self._highs.getDualRay()
        return ray if exists else np.zeros(len(self.problem.row_lower))

    def vertex(self) -> Vertex | None:
        """The last basis, if there is one."""
        basis, problem = self._highs.getBasis(), self.problem
        status = np.array([int(side) for side in (*basis.col_status, *basis.row_status)])
        held = status != int(highspy.HighsBasisStatus.kBasic)
        if not (self._loaded and basis.valid and held.sum() == len(problem.cost)):
            return None
        lower, upper = np.r_[self.lower, problem.row_lower], np.r_[self.upper, problem.row_upper]
        values = np.where(status == int(highspy.HighsBasisStatus.kUpper), upper, lower)
        return Vertex(held, np.where(np.isfinite(values), values, 0))

    def _run(self) -> Status:
        self._highs.run()
        status = self._highs.getModelStatus()
        if status == Highs.kMemoryLimit:
            raise MemoryError
        valid, pivots = self._highs.getInfoValue("simplex_iteration_count")
        pivots = pivots if valid == highspy.HighsStatus.kOk else 0  # else it is uninitialised memory
        self.clock.work += self._work_per_solve + self._work_per_pivot * max(pivots, 0)
        self.clock.check()
        return _STATUS.get(status, Status.FAILED)

    def solve(self) -> Outcome:
        status, point, value = self.run()
        if status is not Status.SOLVED:
            return unsolved(self.problem, status)
        solution = self._highs.getSolution()
        multipliers = Multipliers(np.array(solution.row_dual), np.array(solution.col_dual))
        return Outcome(status, np.clip(point, self.lower, self.upper), value, multipliers)


def unsolved(problem: Lpec, status: Status) -> Outcome:
    nothing = Multipliers(np.zeros(len(problem.row_lower)), np.zeros(len(problem.cost)))
    return Outcome(status, np.clip(0.0, problem.lower, problem.upper), np.inf, nothing)

"""Linear programs on HiGHS."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import highspy
import numpy as np
from highspy import HighsModelStatus as Highs

from bilevel_nl._backends.outcome import Outcome, SimplexBasis, Status, unsolved
from bilevel_nl._core.clock import Clock
from bilevel_nl._core.tolerances import LP_TOLERANCE
from bilevel_nl._model.algebra.sparse import Vector, largest
from bilevel_nl._model.bilevel import Multipliers
from bilevel_nl._model.mpec import Lpec

_INTERRUPTIBLE_LP_ENTRIES = 20_000  # a smaller LP is solved before an interrupt would be missed
_PRESOLVED_LP_COLUMNS = 500  # on a smaller LP presolve has little to save
_REFINED_MULTIPLIER_NOISE = 1e-15  # of the largest multiplier: the few last places that refinement leaves in a zero

# The work of a solve
_LP_SOLVE_WORK = 2e-4
_LP_SOLVE_WORK_PER_ENTRY = 6e-8
_LP_SOLVE_WORK_PER_COLUMN = 3e-7
# and of each pivot in it
_LP_PIVOT_WORK = 1e-5
_LP_PIVOT_WORK_PER_LINE = 8e-8  # for each row and each column
_LP_PIVOT_WORK_PER_ENTRY = 3e-9

# The limit on pivots. The simplex method usually needs a few for each row or column, so this stops only a stall.
_LP_PIVOT_LIMIT = 10_000
_LP_PIVOT_LIMIT_PER_LINE = 20
_LP_FREE_PIVOTS = 100  # beyond what a limit on work pays for, so that a warm solve can finish on any budget

# HiGHS's codes
_HIGHS_MINIMISE = 1
_HIGHS_DUAL_SIMPLEX = 1
_HIGHS_PRIMAL_SIMPLEX = 4

_HIGHS_BASE_OPTIONS = {
    "output_flag": False,
    "parallel": "off",
    "primal_feasibility_tolerance": LP_TOLERANCE,
    "dual_feasibility_tolerance": LP_TOLERANCE,
    "small_matrix_value": 1e-12,  # it drops smaller entries; this is the least that it allows
}

# Any other status, from kIterationLimit to kSolveError, is a plain failure.
_STATUS = {
    Highs.kOptimal: Status.SOLVED,
    Highs.kModelEmpty: Status.SOLVED,
    Highs.kInfeasible: Status.INFEASIBLE,
    Highs.kObjectiveBound: Status.INFEASIBLE,  # nothing below the cutoff
    Highs.kUnbounded: Status.UNBOUNDED,
}


def load_into_highs(highs: Any, problem: Lpec, options: dict[str, Any], integral: bool, factor: float = 1.0) -> bool:
    """Hand HiGHS the problem, with its objective times `factor`. False if it refuses."""
    for option, value in (_HIGHS_BASE_OPTIONS | options).items():
        highs.setOptionValue(option, value)
    matrix = problem.matrix.canonical()
    n, m = len(problem.cost), len(problem.row_lower)
    integrality = np.zeros(n, dtype=np.int32)
    integrality[problem.integers] = integral
    status = highs.passModel(
        n,
        m,
        len(matrix.value),
        int(highspy.MatrixFormat.kColwise),
        _HIGHS_MINIMISE,
        factor * problem.offset,
        factor * problem.cost,
        problem.lower,
        problem.upper,
        problem.row_lower,
        problem.row_upper,
        matrix.column_starts()[:-1].astype(np.int32),
        matrix.row.astype(np.int32),
        matrix.value,
        integrality,
    )
    return status != highspy.HighsStatus.kError


class LinearProgram:
    """An `Lpec` without its pairs and its Hessian. It keeps its basis, so a solve after a small change is warm.

    A solve fails once it has taken about `work`.
    """

    def __init__(self, problem: Lpec, clock: Clock, work: float = np.inf) -> None:
        self.problem = problem
        self.clock = clock
        self.lower, self.upper = problem.lower.copy(), problem.upper.copy()
        self._has_work_limit = work < np.inf
        self._cutoff = np.inf
        self._cost = problem.cost

        n, m = len(problem.cost), len(problem.row_lower)
        entries = len(problem.matrix.canonical().value)
        self._all_columns = np.arange(n, dtype=np.int32)
        self._work_per_pivot = _LP_PIVOT_WORK + _LP_PIVOT_WORK_PER_LINE * (n + m) + _LP_PIVOT_WORK_PER_ENTRY * entries
        self._work_per_solve = _LP_SOLVE_WORK + _LP_SOLVE_WORK_PER_ENTRY * entries + _LP_SOLVE_WORK_PER_COLUMN * n
        limit_by_size = _LP_PIVOT_LIMIT + _LP_PIVOT_LIMIT_PER_LINE * (n + m)
        limit_by_work = _LP_FREE_PIVOTS + work / self._work_per_pivot
        options = {
            "presolve": "on" if n > _PRESOLVED_LP_COLUMNS else "off",  # HiGHS skips it once it has a basis
            "simplex_iteration_limit": int(min(limit_by_size, limit_by_work)),
        }
        self._highs = highspy.Highs()
        self._loaded = load_into_highs(self._highs, problem, options, integral=False)
        if entries + n > _INTERRUPTIBLE_LP_ENTRIES:
            self._highs.cbSimplexInterrupt.subscribe(lambda call: call.interrupt(clock.expired()))

    # Changes, which keep the basis

    def set_bounds(self, lower: Vector, upper: Vector) -> None:
        changed = ((lower != self.lower) | (upper != self.upper)).nonzero()[0]
        if len(changed):
            self._highs.changeColsBounds(len(changed), self._all_columns[changed], lower[changed], upper[changed])
            self.lower, self.upper = lower, upper

    def set_cost(self, cost: Vector) -> None:
        self._highs.changeColsCost(len(cost), self._all_columns, cost)
        self._cost = cost

    def restate(self, problem: Lpec) -> None:
        """Take another problem with the same matrix."""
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

    # Solves

    def solve(self) -> Outcome:
        status, point, value = self.run()
        if status is not Status.SOLVED:
            return unsolved(self.problem, status)
        solution = self._highs.getSolution()
        multipliers = Multipliers(np.array(solution.row_dual), np.array(solution.col_dual))
        return Outcome(status, np.clip(point, self.lower, self.upper), value, multipliers)

    def run(self) -> tuple[Status, Vector, float]:
        """The status, and if solved the point and its value."""
        status, _ = self.run_to(self._cutoff)
        if status is not Status.SOLVED:
            return status, np.clip(0.0, self.lower, self.upper), np.inf
        return status, np.array(self._highs.getSolution().col_value), self._highs.getObjectiveValue()

    def run_to(self, cutoff: float) -> tuple[Status, bool]:
        """The status, and whether it is the cutoff that stopped the solve."""
        self.set_cutoff(cutoff)
        if not self._loaded:
            return Status.FAILED, False
        status = self._run_highs()
        if status is Status.FAILED and not self.out_of_work:
            status = self._run_afresh()
        reached_cutoff = status is Status.INFEASIBLE and self._highs.getModelStatus() == Highs.kObjectiveBound
        return status, reached_cutoff

    def _run_afresh(self) -> Status:
        """With no basis, since a stale one is the usual cause of a failure, and by the other simplex method."""
        highs = self._highs
        highs.clearSolver()
        highs.setOptionValue("presolve", "off")
        highs.setOptionValue("simplex_strategy", _HIGHS_PRIMAL_SIMPLEX)
        status = self._run_highs()
        highs.setOptionValue("simplex_strategy", _HIGHS_DUAL_SIMPLEX)
        return status

    def _run_highs(self) -> Status:
        self._highs.run()
        status = self._highs.getModelStatus()
        if status == Highs.kMemoryLimit:
            raise MemoryError
        info_status, pivots = self._highs.getInfoValue("simplex_iteration_count")
        if info_status != highspy.HighsStatus.kOk:  # the count is then uninitialised memory
            pivots = 0
        self.clock.work += self._work_per_solve + self._work_per_pivot * max(pivots, 0)
        self.clock.check()
        return _STATUS.get(status, Status.FAILED)

    # What the last solve left

    @property
    def out_of_work(self) -> bool:
        return self._has_work_limit and self._highs.getModelStatus() == Highs.kIterationLimit

    def last_point(self) -> tuple[Vector, Vector]:
        """Where it stopped, and the multipliers of the rows there."""
        solution = self._highs.getSolution()
        return np.array(solution.col_value), np.array(solution.row_dual)

    def refined(self, y: Vector) -> Vector:
        """Its multipliers after a step of iterative refinement, which many updates of the basis call for.

        With B the basis and c its costs, they should solve B'y = c. The step is inv(B') (c - B'y).
        """
        if not len(y):
            return y
        status, basic = self._highs.getBasicVariables()  # column j is given as j, and row i as -1 - i
        if status != highspy.HighsStatus.kOk:
            return y
        reduced = self._cost - self._transposed @ y
        residual = np.where(basic >= 0, reduced[np.maximum(basic, 0)], 0)
        size = largest(residual)
        if not 0 < size < np.inf:
            return y
        status, correction = self._highs.getBasisTransposeSolve(residual / size)  # it would drop tiny entries
        if status != highspy.HighsStatus.kOk:
            return y
        refined = y + size * correction
        basic_rows = -1 - basic[basic < 0]
        refined[basic_rows] = 0
        return np.where(np.abs(refined) > _REFINED_MULTIPLIER_NOISE * largest(refined), refined, 0)

    @cached_property
    def _transposed(self) -> Any:
        return self.problem.matrix.T.for_products()

    def dual_ray(self) -> Vector:
        """HiGHS's Farkas ray, its reason for calling the problem infeasible, or zeros."""
        _, exists, ray = self._highs.getDualRay()
        return ray if exists else np.zeros(len(self.problem.row_lower))

    def basis(self) -> SimplexBasis | None:
        """Its basis, if it has one."""
        problem = self.problem
        basis = self._highs.getBasis()
        statuses = np.array([int(status) for status in (*basis.col_status, *basis.row_status)])
        nonbasic = statuses != int(highspy.HighsBasisStatus.kBasic)
        if not (self._loaded and basis.valid and nonbasic.sum() == len(problem.cost)):
            return None
        lower = np.r_[self.lower, problem.row_lower]
        upper = np.r_[self.upper, problem.row_upper]
        values = np.where(statuses == int(highspy.HighsBasisStatus.kUpper), upper, lower)
        return SimplexBasis(nonbasic, np.where(np.isfinite(values), values, 0))

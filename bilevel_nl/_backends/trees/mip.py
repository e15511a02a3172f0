"""The one entry to HiGHS's branch-and-cut. Its bound comes with any risk that library_trust/rule.py sees in it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import highspy
import numpy as np
from highspy import HighsModelStatus as Highs

from bilevel_nl._backends.continuous.lp import load_into_highs
from bilevel_nl._backends.library_trust.angles import wide_columns
from bilevel_nl._backends.library_trust.costs import objective_factor
from bilevel_nl._backends.library_trust.margins import with_clear_rows_of_integers
from bilevel_nl._backends.library_trust.rule import NumericalRisk, risk_in_linear
from bilevel_nl._backends.library_trust.thresholds import TRUSTED_SPREAD
from bilevel_nl._backends.outcome import Status
from bilevel_nl._core.clock import Clock
from bilevel_nl._core.tolerances import LP_TOLERANCE
from bilevel_nl._model.algebra.sparse import Vector
from bilevel_nl._model.mpec import Lpec
from bilevel_nl._model.scaling.factors import power_of_two

_MIP_OPTIONS = {"mip_feasibility_tolerance": LP_TOLERANCE, "mip_abs_gap": 0.0}
# These are switched off for a short search, which they would outlast.
_SLOW_HEURISTICS = ("feasibility_jump", "rins", "rens", "root_reduced_cost")

# The work charged, in rough seconds. An entry is a nonzero of the matrix.
# A long search is charged as it runs, by its nodes.
_MIP_NODE_WORK = 1e-3
_MIP_NODE_WORK_PER_ENTRY = 2e-6
# A short one is charged afterwards, for starting and by its pivots.
_MIP_START_WORK = 2e-3
_MIP_START_WORK_PER_ENTRY = 1e-6
_MIP_PIVOT_WORK = 2e-5
_MIP_PIVOT_WORK_PER_ENTRY = 1e-8

_STATUS_OF_ENDING = {
    Highs.kOptimal: Status.SOLVED,
    Highs.kInfeasible: Status.INFEASIBLE,
    Highs.kUnbounded: Status.UNBOUNDED,
    Highs.kUnboundedOrInfeasible: Status.UNBOUNDED,
}
_ENDINGS_WITH_A_BOUND = (Highs.kOptimal, Highs.kTimeLimit, Highs.kInterrupt)


class MipResult(NamedTuple):
    status: Status  # UNBOUNDED may also mean infeasible, and FAILED may mean a limit
    points: list[Vector]  # each at least as good as the one before
    bound: float
    nodes: int
    risk: NumericalRisk | None  # why the status and the bound do not count


class LongSearch(NamedTuple):
    """What makes a search a long one: it has a budget, reports its progress, and keeps each improving point."""

    work: float
    reserve: float  # it stops this many seconds before the time limit
    report: Callable[[float, float], None]  # is given the best value and the bound


def risk_in_mip(problem: Lpec) -> NumericalRisk | None:
    """The risk in advance, so that a caller who needs a bound can spare the solve."""
    return risk_in_linear(_with_scaled_rows(problem), wide_columns(problem))


def solve_mip(problem: Lpec, clock: Clock, gap: float = 0.0, watched: LongSearch | None = None) -> MipResult:
    """`gap` is relative to the objective without its constant.

    HiGHS is given rows that keep every feasible point, and the objective factor * cost'w with factor > 0. So if b is
    its bound, offset + b / factor bounds the problem.
    """
    assert problem.hessian is None
    problem = with_clear_rows_of_integers(_with_scaled_rows(problem))
    wide = wide_columns(problem)
    factor = objective_factor(problem.cost, bool(wide.any()))
    options = _options(clock, gap, watched)
    risk = risk_in_linear(problem, wide)
    points: list[Vector] = []
    failure = MipResult(Status.FAILED, points, -np.inf, 0, risk)

    highs = highspy.Highs()
    if not load_into_highs(highs, replace(problem, offset=0.0), options, integral=True, factor=factor):
        return failure
    if watched is None:
        highs.cbMipInterrupt.subscribe(lambda event: event.interrupt(clock.expired()))
    else:
        highs.cbMipInterrupt.subscribe(_watcher(problem, factor, clock, watched))
        highs.cbMipImprovingSolution.subscribe(lambda event: points.append(np.array(event.data_out.mip_solution)))
    highs.run()

    ending = highs.getModelStatus()
    info = highs.getInfo()
    if ending == Highs.kMemoryLimit:
        raise MemoryError
    if watched is None:
        clock.work += _work_of_short_search(problem, info)
        clock.check()
    if info.primal_solution_status == int(highspy.SolutionStatus.kSolutionStatusFeasible):
        points.append(np.array(highs.getSolution().col_value))
    status = _STATUS_OF_ENDING.get(ending, Status.FAILED)
    if status is Status.SOLVED and not points:  # HiGHS has found its own solution to miss a row
        return failure

    if status is Status.INFEASIBLE:
        bound = np.inf
    elif ending in _ENDINGS_WITH_A_BOUND and len(problem.integers):  # with no integers there was no tree
        bound = problem.offset + info.mip_dual_bound / factor
    else:
        bound = -np.inf
    return MipResult(status, points, bound, max(info.mip_node_count, 0), risk)


def _with_scaled_rows(problem: Lpec) -> Lpec:
    """Powers of two bring the largest coefficient of each row to between about one and `TRUSTED_SPREAD`."""
    scale = power_of_two(problem.matrix.row_norms(), 1.0, TRUSTED_SPREAD)
    matrix = problem.matrix.scale_rows(scale).canonical()
    return replace(problem, matrix=matrix, row_lower=problem.row_lower * scale, row_upper=problem.row_upper * scale)


def _options(clock: Clock, gap: float, watched: LongSearch | None) -> dict[str, Any]:
    reserve = 0 if watched is None else watched.reserve
    options: dict[str, Any] = _MIP_OPTIONS | {"mip_rel_gap": gap}
    options["time_limit"] = max(clock.remaining() - reserve, 0.0)
    if watched is None:
        options |= {f"mip_heuristic_run_{name}": False for name in _SLOW_HEURISTICS}
    return options


def _watcher(problem: Lpec, factor: float, clock: Clock, watched: LongSearch) -> Callable[[Any], None]:
    """The callback of a long search. It charges the work, reports, and stops HiGHS at the end of the budget."""
    work_before = clock.work
    work_per_node = _MIP_NODE_WORK + _MIP_NODE_WORK_PER_ENTRY * len(problem.matrix.value)

    def poll(event: Any) -> None:
        figures = event.data_out
        clock.work = work_before + work_per_node * max(figures.mip_node_count, 0)
        best_value = problem.offset + figures.mip_primal_bound / factor
        bound = problem.offset + figures.mip_dual_bound / factor
        watched.report(best_value, bound)
        event.interrupt(clock.expired() or clock.work > work_before + watched.work)

    return poll


def _work_of_short_search(problem: Lpec, info: Any) -> float:
    entries = len(problem.matrix.value)
    pivots = max(info.simplex_iteration_count, 0) if info.valid else 0
    work_per_pivot = _MIP_PIVOT_WORK + _MIP_PIVOT_WORK_PER_ENTRY * entries
    return _MIP_START_WORK + _MIP_START_WORK_PER_ENTRY * entries + pivots * work_per_pivot

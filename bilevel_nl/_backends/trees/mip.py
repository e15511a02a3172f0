"""The one entry to HiGHS's branch-and-cut. Its bound comes with whatever doubt the rule of trust.py has of it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import highspy
import numpy as np
from highspy import HighsModelStatus as Highs

from bilevel_nl._backends.continuous.lp import load
from bilevel_nl._backends.outcome import Status
from bilevel_nl._backends.trust.margins import with_clear_rows_of_integers
from bilevel_nl._backends.trust.rule import SPREAD, NumericalRisk, objective_factor, risk_in_linear, wide_columns
from bilevel_nl._core.clock import Clock
from bilevel_nl._model.algebra.sparse import Vector
from bilevel_nl._model.mpec import Lpec
from bilevel_nl._model.scaling.factors import power_of_two

_OPTIONS = {"mip_feasibility_tolerance": 1e-9, "mip_abs_gap": 0.0}
_HEURISTICS = ("feasibility_jump", "rins", "rens", "root_reduced_cost")  # on a small problem they outlast the search
_STATUS = {
    Highs.kOptimal: Status.SOLVED,
    Highs.kInfeasible: Status.INFEASIBLE,
    Highs.kUnbounded: Status.UNBOUNDED,
    Highs.kUnboundedOrInfeasible: Status.UNBOUNDED,
}
_WITH_A_BOUND = (Highs.kOptimal, Highs.kTimeLimit, Highs.kInterrupt)


class MipResult(NamedTuple):
    status: Status  # UNBOUNDED may also mean infeasible, and FAILED may mean a limit
    points: list[Vector]  # each better than the last
    bound: float
    nodes: int
    risk: NumericalRisk | None  # why the status and the bound do not count


class Watched(NamedTuple):
    """For a long search."""

    work: float
    reserve: float  # it stops this many seconds before the time limit
    report: Callable[[float, float], None]  # is given the best value and the bound


def _scaled(problem: Lpec) -> Lpec:
    scale = power_of_two(problem.matrix.row_norms(), 1.0, SPREAD)
    matrix = problem.matrix.scale_rows(scale).canonical()
    return replace(problem, matrix=matrix, row_lower=problem.row_lower * scale, row_upper=problem.row_upper * scale)


def risk_in_mip(problem: Lpec) -> NumericalRisk | None:
    """So that a caller who needs a bound can spare the solve."""
    return risk_in_linear(_scaled(problem), wide_columns(problem))


def solve_mip(problem: Lpec, clock: Clock, gap: float = 0.0, watched: Watched | None = None) -> MipResult:
    """`gap` is relative to the objective without its constant."""
    assert problem.hessian is None
    problem, offset, began = with_clear_rows_of_integers(_scaled(problem)), problem.offset, clock.work
    wide = wide_columns(problem)
    factor = objective_factor(problem.cost, bool(wide.any()))
    options: dict[str, Any] = _OPTIONS | {"mip_rel_gap": gap}
    options["time_limit"] = max(clock.remaining() - (watched.reserve if watched else 0), 0.0)
    if watched is None:
        options |= {f"mip_heuristic_run_{name}": False for name in _HEURISTICS}
    highs, points, risk = highspy.Highs(), list[Vector](), risk_in_linear(problem, wide)
    if not load(highs, replace(problem, offset=0.0), options, integral=True, factor=factor):
        return MipResult(Status.FAILED, points, -np.inf, 0, risk)
    entries = len(problem.matrix.value)

    def poll(call: Any) -> None:
        if watched is not None:
            figures = call.data_out
            clock.work = began + (1e-3 + 2e-6 * entries) * max(figures.mip_node_count, 0)
            watched.report(offset + figures.mip_primal_bound / factor, offset + figures.mip_dual_bound / factor)
        call.interrupt(clock.expired() or (watched is not None and clock.work > began + watched.work))

    highs.cbMipInterrupt.subscribe(poll)
    if watched is not None:
        highs.cbMipImprovingSolution.subscribe(lambda call: points.append(np.array(call.data_out.mip_solution)))
    highs.run()
    ending, info = highs.getModelStatus(), highs.getInfo()
    if ending == Highs.kMemoryLimit:
        raise MemoryError
    if watched is None:
        pivots = max(info.simplex_iteration_count, 0) if info.valid else 0
        clock.work += 2e-3 + 1e-6 * entries + pivots * (2e-5 + 1e-8 * entries)
        clock.check()
    if info.primal_solution_status == int(highspy.SolutionStatus.kSolutionStatusFeasible):
        points.append(np.array(highs.getSolution().col_value))
    status = _STATUS.get(ending, Status.FAILED)
    if status is Status.SOLVED and not points:  # it has found its own solution to miss a row
        return MipResult(Status.FAILED, points, -np.inf, 0, risk)
    bound = np.inf if status is Status.INFEASIBLE else -np.inf
    if ending in _WITH_A_BOUND and len(problem.integers):
        bound = offset + info.mip_dual_bound / factor
    return MipResult(status, points, bound, max(info.mip_node_count, 0), risk)

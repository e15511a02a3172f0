"""The solver object of Pyomo's newer interface, `pyomo.contrib.solver`."""

from __future__ import annotations

import datetime
import io
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import NoOptimalSolutionError, NoSolutionError

from bilevel_nl._core.errors import Code
from bilevel_nl._io.problem import ROW, VAR
from bilevel_nl._result import Result

from .running import VERSION, solve_model
from .translation import Translation

_CONDITION = {
    Code.GLOBAL: TerminationCondition.convergenceCriteriaSatisfied,
    Code.LOCAL: TerminationCondition.convergenceCriteriaSatisfied,
    Code.FEASIBLE: TerminationCondition.minStepLength,
    Code.INFEASIBLE: TerminationCondition.provenInfeasible,
    Code.LOCALLY_INFEASIBLE: TerminationCondition.locallyInfeasible,
    Code.UNBOUNDED: TerminationCondition.unbounded,
    Code.DIVERGING: TerminationCondition.unbounded,
    Code.TIME_LIMIT: TerminationCondition.maxTimeLimit,
    Code.TIME_LIMIT_NO_POINT: TerminationCondition.maxTimeLimit,
    Code.ITERATION_LIMIT: TerminationCondition.iterationLimit,
    Code.ITERATION_LIMIT_NO_POINT: TerminationCondition.iterationLimit,
    Code.INTERRUPTED: TerminationCondition.interrupted,
    Code.INTERRUPTED_NO_POINT: TerminationCondition.interrupted,
}


@SolverFactory.register("bilevel_nl", legacy_name="bilevel_nl_v2", doc="Bilevel programs and MPECs")
class ContribSolver(SolverBase):
    def available(self) -> Any:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return VERSION

    def solve(self, model: Any, **keywords: Any) -> Any:
        config = self.config(value=keywords, preserve_implicit=True)
        results, log = Results(), io.StringIO()
        results.timing_info.start_timestamp = datetime.datetime.now(datetime.UTC)
        given = {"timelimit": config.time_limit, "threads": config.threads or None}
        settings = {name: value for name, value in given.items() if value is not None} | config.solver_options.value()
        result, translation = solve_model(model, settings, [*config.tee, log], shown=bool(config.tee))

        results.termination_condition = _CONDITION.get(Code(result.code), TerminationCondition.error)
        found = SolutionStatus.feasible if result.values else SolutionStatus.noSolution
        results.solution_status = SolutionStatus.optimal if result.code < 100 else found
        results.incumbent_objective, results.objective_bound = result.leader_objective, result.bound
        results.solver_name, results.solver_version, results.solver_config = "bilevel_nl", VERSION, config
        results.solver_log, results.timing_info.wall_time = log.getvalue(), result.seconds
        results.extra_info.code, results.extra_info.message = result.code, result.message
        results.solution_loader = loader = _Loader(result, translation)
        if config.raise_exception_on_nonoptimal_result and result.code >= 100:
            raise NoOptimalSolutionError
        if config.load_solutions:
            loader.load_solution()
        return results


class _Loader:
    """Pyomo's solution loader, whose base class differs from release to release."""

    def __init__(self, result: Result, translation: Translation) -> None:
        self._result, self._translation = result, translation

    def _chosen(self, numbers: list[tuple[Any, float]], items: Any) -> Any:
        if not self._result.values:
            raise NoSolutionError
        found = ComponentMap(numbers)
        return found if items is None else ComponentMap((item, found[item]) for item in items if item in found)

    def get_number_of_solutions(self) -> int:
        return int(bool(self._result.values))

    def get_vars(self, vars_to_load: Any = None) -> Any:
        return self._chosen(self._translation.values(self._result), vars_to_load)

    get_primals = get_vars

    def get_duals(self, cons_to_load: Any = None) -> Any:
        return dict(self._chosen(self._translation.own(ROW, self._result.multipliers), cons_to_load))

    def get_reduced_costs(self, vars_to_load: Any = None) -> Any:
        return self._chosen(self._translation.own(VAR, self._result.reduced_costs), vars_to_load)

    def load_vars(self, vars_to_load: Any = None) -> None:
        for variable, value in self.get_vars(vars_to_load).items():
            variable.set_value(value, skip_validation=True)

    def load_import_suffixes(self) -> None:
        self._translation.load_suffixes(self._result)

    def load_solution(self) -> None:
        self.load_vars()
        self.load_import_suffixes()

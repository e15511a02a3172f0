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
        results = Results()
        results.timing_info.start_timestamp = datetime.datetime.now(datetime.UTC)
        log = io.StringIO()
        result, translation = solve_model(model, _settings(config), [*config.tee, log], shown=bool(config.tee))

        _describe_outcome(results, result)
        results.solver_name = "bilevel_nl"
        results.solver_version = VERSION
        results.solver_config = config
        results.solver_log = log.getvalue()
        loader = _SolutionLoader(result, translation)
        results.solution_loader = loader
        if config.raise_exception_on_nonoptimal_result and result.code >= Code.FEASIBLE:
            raise NoOptimalSolutionError
        if config.load_solutions:
            loader.load_solution()
        return results


def _settings(config: Any) -> dict[str, object]:
    """Our own options overrule Pyomo's general ones."""
    settings: dict[str, object] = {}
    if config.time_limit is not None:
        settings["timelimit"] = config.time_limit
    if config.threads:
        settings["threads"] = config.threads
    return settings | config.solver_options.value()


def _describe_outcome(results: Any, result: Result) -> None:
    results.termination_condition = _CONDITION.get(Code(result.code), TerminationCondition.error)
    if result.code < Code.FEASIBLE:
        results.solution_status = SolutionStatus.optimal
    elif result.values:
        results.solution_status = SolutionStatus.feasible
    else:
        results.solution_status = SolutionStatus.noSolution
    results.incumbent_objective = result.leader_objective
    results.objective_bound = result.bound
    results.timing_info.wall_time = result.seconds
    results.extra_info.code = result.code
    results.extra_info.message = result.message


class _SolutionLoader:
    """Pyomo's solution loader, whose base class differs from release to release."""

    def __init__(self, result: Result, translation: Translation) -> None:
        self._result = result
        self._translation = translation

    def _select(self, numbers: list[tuple[Any, float]], wanted: Any) -> Any:
        """The numbers of the wanted variables or rows, or of all if that is None."""
        if not self._result.values:
            raise NoSolutionError
        by_item = ComponentMap(numbers)
        if wanted is None:
            return by_item
        return ComponentMap((item, by_item[item]) for item in wanted if item in by_item)

    def get_number_of_solutions(self) -> int:
        return 1 if self._result.values else 0

    def get_vars(self, vars_to_load: Any = None) -> Any:
        return self._select(self._translation.values(self._result), vars_to_load)

    get_primals = get_vars

    def get_duals(self, cons_to_load: Any = None) -> Any:
        return dict(self._select(self._translation.duals(self._result), cons_to_load))

    def get_reduced_costs(self, vars_to_load: Any = None) -> Any:
        return self._select(self._translation.reduced_costs(self._result), vars_to_load)

    def load_vars(self, vars_to_load: Any = None) -> None:
        for variable, value in self.get_vars(vars_to_load).items():
            variable.set_value(value, skip_validation=True)

    def load_import_suffixes(self) -> None:
        self._translation.load_suffixes(self._result)

    def load_solution(self) -> None:
        self.load_vars()
        self.load_import_suffixes()

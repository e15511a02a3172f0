"""The solver object that `SolverFactory("bilevel_nl")` returns. It runs in the calling process."""

from __future__ import annotations

import contextlib
import math
import sys
from pathlib import Path
from typing import Any, TextIO

from pyomo.common.collections import Bunch
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.environ import SolverFactory, maximize, minimize
from pyomo.opt import Solution, SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from bilevel_nl._core.errors import Code
from bilevel_nl._core.options import make_options, parse_settings
from bilevel_nl._errors import InputError
from bilevel_nl._io.files import write_error
from bilevel_nl._io.problem import OBJECTIVE, ROW, VAR
from bilevel_nl._result import Result

from .running import VERSION, environment_settings, solve_model
from .translation import Translation

_CONDITION_BY_STATUS = {
    "optimal": TerminationCondition.optimal,
    "local": TerminationCondition.optimal,
    "feasible": TerminationCondition.feasible,
    "infeasible": TerminationCondition.infeasible,
    "unbounded": TerminationCondition.unbounded,
    "failure": TerminationCondition.error,
    "limit": TerminationCondition.userInterrupt,
}
_CONDITION_BY_CODE: dict[int, Any] = {  # where the code says more than the status
    Code.TIME_LIMIT: TerminationCondition.maxTimeLimit,
    Code.TIME_LIMIT_NO_POINT: TerminationCondition.maxTimeLimit,
    Code.ITERATION_LIMIT: TerminationCondition.maxIterations,
    Code.ITERATION_LIMIT_NO_POINT: TerminationCondition.maxIterations,
}
# Arguments of Pyomo's file-based solvers that mean nothing here, since no file is written.
_IGNORED_ARGUMENTS = {
    "symbolic_solver_labels", "keepfiles", "report_timing", "file_determinism", "io_options", "suffixes", "warmstart",
    "solnfile", "solver_io", "executable", "skip_trivial_constraints", "output_fixed_variable_bounds",
    "export_nonlinear_variables", "export_defined_variables", "linear_presolve", "scale_model", "select",
    "default_variable_value", "use_signal_handling", "show_section_timing", "include_all_variable_bounds",
}  # fmt: skip


@SolverFactory.register("bilevel_nl", doc="Bilevel programs and MPECs")
class Solver(contextlib.AbstractContextManager["Solver"]):
    name = "bilevel_nl"

    def __init__(self, options: dict[str, object] | None = None, **_: object) -> None:
        self.options = Bunch(**(options or {}))

    def __exit__(self, *_: object) -> None:
        pass

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def warm_start_capable(self) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        return VERSION

    def set_options(self, text: str) -> None:
        self.options.update(dict(parse_settings(text)))

    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        timelimit: float | None = None,
        options: dict[str, object] | None = None,
        options_string: str = "",
        load_solutions: bool = True,
        logfile: str | Path | None = None,
        solver_options: dict[str, object] | None = None,
        **others: object,
    ) -> Any:
        if unknown := sorted(others.keys() - _IGNORED_ARGUMENTS):
            name = unknown[0]
            raise InputError(f"solve has no argument {name}; give solver options as options={{{name!r}: ...}}")

        # Each source of options overrules those before it.
        settings = environment_settings()
        settings |= {**self.options}
        settings |= dict(parse_settings(options_string))
        settings |= {**(solver_options or {})}
        settings |= {**(options or {})}
        if timelimit is not None:
            settings["timelimit"] = timelimit

        shown = bool(tee or make_options(settings).outlev)
        with contextlib.ExitStack() as files:
            logs: list[TextIO] = [sys.stdout] if shown else []
            if logfile is not None:
                logs.append(files.enter_context(_open_log(logfile)))
            result, translation = solve_model(model, settings, logs, shown)

        results = SolverResults()
        _describe_problem(results.problem, result, translation)
        _describe_outcome(results.solver, result)
        if result.values:
            solution, symbols = _solution(result, translation)
            if load_solutions:
                translation.load(result)
                _remember(model, solution, symbols)
            else:
                results.solution.insert(solution)
                results._smap = symbols
        return results


def _open_log(path: str | Path) -> TextIO:
    try:
        return open(path, "w", encoding="utf-8")
    except OSError as error:
        raise write_error(Path(path), error) from None


def _describe_problem(problem: Any, result: Result, translation: Translation) -> None:
    problem.name = translation.model.name
    problem.number_of_variables = len(translation.items[VAR])
    problem.number_of_constraints = len(translation.items[ROW])
    problem.number_of_objectives = len(translation.items[OBJECTIVE])
    objective = translation.objective
    if objective is not None and objective.sense == maximize:
        problem.sense = maximize
        lower, upper = result.leader_objective, result.bound
    else:
        problem.sense = minimize
        lower, upper = result.bound, result.leader_objective
    problem.lower_bound = -math.inf if lower is None else lower
    problem.upper_bound = math.inf if upper is None else upper


def _describe_outcome(solver: Any, result: Result) -> None:
    solver.name = "bilevel_nl"
    solver.message = result.message
    solver.id = result.code
    solver.time = result.seconds
    if result.code < Code.FEASIBLE:
        solver.status = SolverStatus.ok
    elif result.code < Code.FAILURE:
        solver.status = SolverStatus.warning
    else:
        solver.status = SolverStatus.error
    solver.termination_condition = _CONDITION_BY_CODE.get(result.code) or _CONDITION_BY_STATUS[result.status]


def _solution(result: Result, translation: Translation) -> tuple[Any, Any]:
    """Pyomo's record of the point, by names, and the map from those names to the model's components."""
    solution = Solution()
    symbols = SymbolMap()
    solution.status = SolutionStatus.optimal if result.code < Code.FEASIBLE else SolutionStatus.feasible

    def record(table: Any, field: str, numbers: list[tuple[Any, float]]) -> None:
        for item, number in numbers:
            name = item.name
            if name not in table:
                symbols.addSymbol(item, name)
                table[name] = {}
            table[name][field] = number

    record(solution.variable, "Value", translation.values(result))
    if translation.wants("rc"):
        record(solution.variable, "Rc", translation.reduced_costs(result))
    record(solution.constraint, "Dual", translation.duals(result))
    if result.leader_objective is not None:
        record(solution.objective, "Value", [(translation.objective, result.leader_objective)])
    return solution, symbols


def _remember(model: Any, solution: Any, symbols: Any) -> None:
    """For `model.solutions.store_to(results)`. A block has no such store."""
    if hasattr(model, "solutions"):
        model.solutions.clear()
        model.solutions.add_symbol_map(symbols)
        solution._cuid = False
        model.solutions.add_solution(solution, id(symbols))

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

from bilevel_nl._core.errors import Code, InputError
from bilevel_nl._core.options import make_options, parse_settings
from bilevel_nl._io.files import write_error
from bilevel_nl._io.problem import OBJECTIVE, ROW, VAR
from bilevel_nl._result import Result

from .running import VERSION, environment_settings, solve_model
from .translation import Translation

_CONDITION = {
    "optimal": TerminationCondition.optimal,
    "local": TerminationCondition.optimal,
    "feasible": TerminationCondition.feasible,
    "infeasible": TerminationCondition.infeasible,
    "unbounded": TerminationCondition.unbounded,
    "failure": TerminationCondition.error,
    Code.TIME_LIMIT: TerminationCondition.maxTimeLimit,
    Code.TIME_LIMIT_NO_POINT: TerminationCondition.maxTimeLimit,
    Code.ITERATION_LIMIT: TerminationCondition.maxIterations,
    Code.ITERATION_LIMIT_NO_POINT: TerminationCondition.maxIterations,
    "limit": TerminationCondition.userInterrupt,
}
# Arguments of Pyomo's file-based solvers that mean nothing here, since no file is written.
_IGNORED = {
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
        if unknown := sorted(others.keys() - _IGNORED):
            raise InputError(
                f"solve has no argument {unknown[0]}; give solver options as options={{{unknown[0]!r}: ...}}"
            )
        settings = environment_settings() | {**self.options, **dict(parse_settings(options_string))}
        settings |= {**(solver_options or {}), **(options or {})}
        settings |= {"timelimit": timelimit} if timelimit is not None else {}
        shown = bool(tee or make_options(settings).outlev)
        with contextlib.ExitStack() as files:
            logs: list[TextIO] = [sys.stdout] if shown else []
            if logfile is not None:
                try:
                    logs.append(files.enter_context(open(logfile, "w", encoding="utf-8")))
                except OSError as error:
                    raise write_error(Path(logfile), error) from None
            result, translation = solve_model(model, settings, logs, shown)
        results = _results(result, translation)
        if result.values:
            solution, symbols = _solution(result, translation)
            if load_solutions:
                translation.load(result)
                _remember(model, solution, symbols)
            else:
                results.solution.insert(solution)
                results._smap = symbols
        return results


def _results(result: Result, translation: Translation) -> Any:
    results = SolverResults()
    problem, solver = results.problem, results.solver
    problem.name = translation.model.name
    problem.number_of_variables, problem.number_of_constraints, problem.number_of_objectives = (
        len(translation.items[kind]) for kind in (VAR, ROW, OBJECTIVE)
    )
    objective = translation.objective
    maximises = objective is not None and objective.sense == maximize
    problem.sense = maximize if maximises else minimize
    worst = -math.inf if maximises else math.inf
    reached = worst if result.leader_objective is None else result.leader_objective
    bound = -worst if result.bound is None else result.bound
    problem.lower_bound, problem.upper_bound = (reached, bound) if maximises else (bound, reached)
    solver.name, solver.message, solver.id, solver.time = "bilevel_nl", result.message, result.code, result.seconds
    solver.status = (
        SolverStatus.ok if result.code < 100 else SolverStatus.warning if result.code < 500 else SolverStatus.error
    )
    solver.termination_condition = _CONDITION.get(result.code) or _CONDITION[result.status]
    return results


def _solution(result: Result, translation: Translation) -> tuple[Any, Any]:
    solution, symbols = Solution(), SymbolMap()
    solution.status = SolutionStatus.optimal if result.code < 100 else SolutionStatus.feasible
    objectives: list[Any] = [(translation.objective, result.leader_objective)] * (result.leader_objective is not None)
    for table, field, numbers in (
        (solution.variable, "Value", translation.values(result)),
        (solution.variable, "Rc", translation.own(VAR, result.reduced_costs) if translation.wants("rc") else ()),
        (solution.constraint, "Dual", translation.own(ROW, result.multipliers)),
        (solution.objective, "Value", objectives),
    ):
        for item, number in numbers:
            if (name := item.name) not in table:
                symbols.addSymbol(item, name)
                table[name] = {}
            table[name][field] = number
    return solution, symbols


def _remember(model: Any, solution: Any, symbols: Any) -> None:
    """For `model.solutions.store_to(results)`. A block has no such store."""
    if hasattr(model, "solutions"):
        model.solutions.clear()
        model.solutions.add_symbol_map(symbols)
        solution._cuid = False
        model.solutions.add_solution(solution, id(symbols))

"""Nonlinear programs on Ipopt or on CasADi's SQP method."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from bilevel_nl._backends.outcome import Outcome, Status
from bilevel_nl._core.clock import Clock
from bilevel_nl._core.tolerances import INFINITE
from bilevel_nl._model.algebra.functions import Functions
from bilevel_nl._model.algebra.sparse import Indices, Vector, largest
from bilevel_nl._model.algebra.symbolic import pick
from bilevel_nl._model.bilevel import Multipliers, excess

from .nlp_settings import COLD, DIVERGED, Settings, ipopt_options, sqp_options

_OVERFLOWING_START = 1e100  # from a start with such a value, Ipopt can loop inside one step, where no limit stops it
_FIXED_POINT_VIOLATION = 1e-8  # allowed in a row if every variable is fixed: what Ipopt would find acceptable

# If a finite limit comes this near to DIVERGED, a large iterate may only be near its limit.
_NEARLY_DIVERGED_LIMIT = DIVERGED / 1e3
_DIVERGED_PAST_ALL_LIMITS = 10 * INFINITE  # beyond every finite limit

# The work of an iteration
_NLP_ITERATION_WORK = 5e-4
_NLP_WORK_PER_LINE = 3e-6  # for each free variable and each row
_NLP_WORK_PER_ENTRY = 1.5e-7  # of the Jacobian, and of half the Hessian
_NLP_WORK_PER_OPERATION = 4e-9  # in evaluating the functions and their derivatives
_NLP_SETUP_ITERATIONS = 3  # starting a solve is charged as this many

# The two solvers share these names. Any other, from Maximum_Iterations_Exceeded to Internal_Error, is a failure.
_STATUS = {
    "Solve_Succeeded": Status.SOLVED,
    "Solved_To_Acceptable_Level": Status.SOLVED,
    "Feasible_Point_Found": Status.SOLVED,
    "Infeasible_Problem_Detected": Status.INFEASIBLE,
    "Diverging_Iterates": Status.UNBOUNDED,
}


class _IterationCallback(ca.Callback):
    """Counts a solver's iterations, and stops it at their limit, at the time limit or at an interrupt."""

    def __init__(self, clock: Clock) -> None:
        ca.Callback.__init__(self)
        self._clock = clock
        self.iterations = 0
        self.iteration_limit = np.inf
        self.construct("alarm", {})

    def get_n_in(self) -> int:
        return ca.nlpsol_n_out()

    def get_sparsity_in(self, _: int) -> Any:
        return ca.Sparsity(0, 0)

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, _: Any, results: Any) -> int:
        """Called at each iteration. A nonzero in its one result stops the solver."""
        self.iterations += 1
        must_stop = self._clock.expired() or self.iterations > self.iteration_limit
        results[0].cast("d")[0] = float(must_stop)
        return 0


class _NlpExpressions(NamedTuple):
    """An NLP in CasADi's symbols, with derivatives in all the variables."""

    f: Any
    g: Any
    duals: Any  # the symbols that weigh g in the Hessian
    gradient: Any
    jacobian: Any
    hessian: Any  # of the Lagrangian


def _expressions(objective: Functions, rows: Functions, extra: Functions | None, penalty: Any) -> _NlpExpressions:
    """With the `extra` functions as more rows, or in the objective if there is a symbol for their `penalty`."""
    f = objective.expression
    g = rows.expression
    duals = rows.weights
    gradient = objective.jacobian_expression
    jacobian = rows.jacobian_expression
    hessian = objective.hessian_expression + rows.hessian_expression
    if extra is not None and penalty is not None:
        f = f + penalty * ca.sum1(extra.expression)
        gradient = gradient + penalty * ca.sum1(extra.jacobian_expression)
        extra_weights = ca.repmat(penalty * objective.weights, len(extra))
        hessian = hessian + ca.substitute(extra.hessian_expression, extra.weights, extra_weights)
    elif extra is not None:
        g = ca.vertcat(g, extra.expression)
        duals = ca.vertcat(duals, extra.weights)
        jacobian = ca.vertcat(jacobian, extra.jacobian_expression)
        hessian = hessian + extra.hessian_expression
    return _NlpExpressions(f, g, duals, gradient, jacobian, hessian)


class Nlp:
    """minimise objective(z) over z[free] subject to bounds on z and on rows(z); the other variables are held.

    `extra` functions are more rows, or, if `penalised`, their sum times a weight is added to the objective. They
    are kept apart so that the derivatives of `rows` are built once for all the programs that share them.
    """

    def __init__(
        self,
        objective: Functions,
        rows: Functions,
        clock: Clock,
        free: Indices | None = None,
        extra: Functions | None = None,
        penalised: bool = False,
    ) -> None:
        self.objective, self.rows = objective, rows
        self.clock = clock
        self._free = np.arange(rows.n) if free is None else free
        self._held = np.delete(np.arange(rows.n), self._free)

        penalty = ca.SX.sym("penalty")
        tilt = ca.SX.sym("tilt", len(self._free))
        x = pick(rows.z, self._free)
        p = ca.vertcat(pick(rows.z, self._held), penalty, tilt)
        f, g, duals, gradient, jacobian, hessian = _expressions(objective, rows, extra, penalty if penalised else None)
        if free is not None:
            columns = free.tolist()
            gradient = gradient[:, columns]
            jacobian = jacobian[:, columns]
            hessian = hessian[columns, columns]
        f = f + ca.dot(tilt, x)
        gradient = gradient + tilt.T

        self._oracle = ca.Function("nlp", [x, p], [f, g], ["x", "p"], ["f", "g"])
        self._derivatives = {
            "nlp_f": ca.Function("nlp_f", [x, p], [f]),
            "nlp_g": ca.Function("nlp_g", [x, p], [g]),
            "nlp_grad_f": ca.Function("nlp_grad_f", [x, p], [f, ca.densify(gradient.T)]),
            "nlp_jac_g": ca.Function("nlp_jac_g", [x, p], [g, jacobian]),
            "nlp_hess_l": ca.Function("nlp_hess_l", [x, p, objective.weights, duals], [ca.triu(hessian)]),
        }
        self._work_per_iteration = _iteration_work(
            lines=len(self._free) + g.numel(),
            entries=jacobian.nnz() + hessian.nnz() / 2,
            operations=sum(function.n_instructions() for function in self._derivatives.values()),
        )
        self._alarm = _IterationCallback(clock)
        self._solvers: dict[Settings, Any] = {}

    def solve(
        self,
        start: Vector,
        bounds: tuple[Vector, Vector],
        row_bounds: tuple[Vector, Vector],
        settings: Settings = COLD,
        multipliers: Multipliers | None = None,
        weight: float = 0.0,
        tilt: Vector | None = None,
    ) -> Outcome:
        """`tilt` adds a linear term to what is minimised. The outcome's value has neither it nor the penalty."""
        self.clock.check()
        free = self._free
        point = start[: self.rows.n].copy()
        lower, upper = (bound[free] for bound in bounds)
        row_lower, row_upper = row_bounds
        zeros = Multipliers(np.zeros(len(row_lower)), np.zeros(len(point)))
        if np.any(lower > upper):
            return Outcome(Status.INFEASIBLE, point, np.inf, zeros)
        if not (np.all(lower <= upper) and np.isfinite(point).all()):  # NaN in a bound or in the start
            return Outcome(Status.FAILED, point, np.inf, zeros)
        point[free] = np.clip(point[free], lower, upper)
        if np.array_equal(lower, upper):
            status = Status.SOLVED if self._satisfies_rows(point, row_lower, row_upper) else Status.INFEASIBLE
            return Outcome(status, point, self.objective.value(point), zeros)
        if _largest_finite(np.r_[self.rows(point), self.objective.value(point)]) > _OVERFLOWING_START:
            return Outcome(Status.FAILED, point, np.inf, zeros)

        if _largest_finite(np.r_[lower, upper, row_lower, row_upper]) >= _NEARLY_DIVERGED_LIMIT:
            settings = replace(settings, diverged=_DIVERGED_PAST_ALL_LIMITS)
        guess = zeros if multipliers is None else multipliers
        free_tilt = np.zeros(len(free)) if tilt is None else tilt[free]
        parameters = np.r_[point[self._held], weight, free_tilt]
        # CasADi's multipliers have the opposite signs to ours.
        arguments = (point[free], parameters, lower, upper, row_lower, row_upper, -guess.bounds[free], -guess.rows)
        answer = self._call_solver(settings, arguments)
        if answer is None:
            return Outcome(Status.FAILED, point, np.inf, zeros)

        status, x, free_duals, row_duals = answer
        point[free] = np.clip(x, lower, upper)
        value = self.objective.value(point)
        if not (np.isfinite(value) and np.isfinite(point).all()):
            status = Status.FAILED
        bound_duals = np.zeros(len(point))
        bound_duals[free] = free_duals
        return Outcome(status, point, value, Multipliers(-row_duals, -bound_duals))

    def _satisfies_rows(self, point: Vector, row_lower: Vector, row_upper: Vector) -> bool:
        """Any extra rows are left out."""
        count = len(self.rows)
        violations = excess(self.rows(point), row_lower[:count], row_upper[:count])
        return largest(violations) <= _FIXED_POINT_VIOLATION

    def _call_solver(
        self, settings: Settings, arguments: tuple[Vector, ...]
    ) -> tuple[Status, Vector, Vector, Vector] | None:
        """The status, the free variables, and CasADi's multipliers of their bounds and the rows. None if it raises."""
        solver = self._solver(settings)
        clock = self.clock
        alarm = self._alarm
        alarm.iterations = 0  # CasADi's own count is uninitialised memory when Ipopt fails at its first point
        work_left = clock.allowance - clock.work if settings.stops_at_allowance else np.inf
        alarm.iteration_limit = work_left / self._work_per_iteration
        try:
            x, _, _, bound_duals, row_duals, _ = solver.call([ca.DM(vector.tolist()) for vector in arguments])
        except RuntimeError as error:
            if "bad_alloc" in str(error):
                raise MemoryError from None
            clock.check()
            return None
        statistics = solver.stats()
        clock.work += self._work_per_iteration * (alarm.iterations + _NLP_SETUP_ITERATIONS)
        clock.check()
        if statistics["return_status"] == "Insufficient_Memory":
            raise MemoryError
        status = _STATUS.get(statistics["return_status"], Status.FAILED)
        return status, np.array(x.nonzeros()), np.array(bound_duals.nonzeros()), np.array(row_duals.nonzeros())

    def _solver(self, settings: Settings) -> Any:
        """Built once for each choice of settings."""
        if settings not in self._solvers:
            options: dict[str, Any] = {
                "print_time": False,
                "show_eval_warnings": False,
                "calc_lam_p": False,
                "no_nlp_grad": True,
                "inputs_check": False,
                "error_on_fail": False,
                "iteration_callback": self._alarm,
            }
            if settings.solver == "ipopt":
                plugin = "ipopt"
                options |= {"ipopt": ipopt_options(settings), "cache": self._derivatives}
            else:
                plugin = "sqpmethod"
                options |= sqp_options(settings)
            self._solvers[settings] = ca.nlpsol("solver", plugin, self._oracle, options)
        return self._solvers[settings]


def _iteration_work(lines: int, entries: float, operations: int) -> float:
    before_evaluations = _NLP_ITERATION_WORK + _NLP_WORK_PER_LINE * lines + _NLP_WORK_PER_ENTRY * entries
    return before_evaluations + _NLP_WORK_PER_OPERATION * operations


def _largest_finite(values: Vector) -> float:
    return largest(values[np.isfinite(values)])

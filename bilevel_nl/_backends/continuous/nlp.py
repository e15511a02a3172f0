"""Nonlinear programs on Ipopt or on CasADi's SQP method."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from bilevel_nl._backends.outcome import Outcome, Status
from bilevel_nl._core.clock import Clock
from bilevel_nl._core.tolerances import INFINITE
from bilevel_nl._model.algebra.functions import Functions, pick
from bilevel_nl._model.algebra.sparse import Indices, Vector, largest
from bilevel_nl._model.bilevel import Multipliers, excess

DIVERGED = 1e12  # a feasible iterate this large means an unbounded problem
_OVERFLOWING = 1e100  # from a start with such a value, Ipopt can loop inside one step, where no limit stops it

# The two solvers share these names. Any other, from Maximum_Iterations_Exceeded to Internal_Error, is a failure.
_STATUS = {
    "Solve_Succeeded": Status.SOLVED,
    "Solved_To_Acceptable_Level": Status.SOLVED,
    "Feasible_Point_Found": Status.SOLVED,
    "Infeasible_Problem_Detected": Status.INFEASIBLE,
    "Diverging_Iterates": Status.UNBOUNDED,
}


@dataclass(frozen=True)
class Settings:
    solver: str = "ipopt"
    tolerance: float = 1e-9
    iterations: int = 500
    push: float = 1e-2  # how far inside its bounds the start is moved
    barrier: float | None = None  # the first barrier parameter; None lets Ipopt adapt it at each step
    warm: bool = False  # whether the multipliers given are used
    rationed: bool = False  # whether it gives up at the clock's allowance
    diverged: float = DIVERGED


COLD = Settings()


class _Alarm(ca.Callback):
    """Stops a solver at the time limit or at an interrupt, and counts its iterations."""

    def __init__(self, clock: Clock) -> None:
        ca.Callback.__init__(self)
        self._clock, self.calls, self.most = clock, 0, np.inf
        self.construct("alarm", {})

    def get_n_in(self) -> int:
        return ca.nlpsol_n_out()

    def get_sparsity_in(self, _: int) -> Any:
        return ca.Sparsity(0, 0)

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, _: Any, results: Any) -> int:
        self.calls += 1
        results[0].cast("d")[0] = float(self._clock.expired() or self.calls > self.most)
        return 0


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
        self.objective, self.rows, self.clock = objective, rows, clock
        self._free = np.arange(rows.n) if free is None else free
        self._held = np.delete(np.arange(rows.n), self._free)
        weight, tilt = ca.SX.sym("penalty"), ca.SX.sym("tilt", len(self._free))
        x, p = pick(rows.z, self._free), ca.vertcat(pick(rows.z, self._held), weight, tilt)
        f, g, duals = objective.expression, rows.expression, rows.weights
        gradient, jacobian = objective.jacobian_expression, rows.jacobian_expression
        hessian = objective.hessian_expression + rows.hessian_expression
        if extra is not None and penalised:
            f = f + weight * ca.sum1(extra.expression)
            gradient = gradient + weight * ca.sum1(extra.jacobian_expression)
            each = ca.repmat(weight * objective.weights, len(extra))
            hessian = hessian + ca.substitute(extra.hessian_expression, extra.weights, each)
        elif extra is not None:
            g, duals = ca.vertcat(g, extra.expression), ca.vertcat(duals, extra.weights)
            jacobian, hessian = ca.vertcat(jacobian, extra.jacobian_expression), hessian + extra.hessian_expression
        if free is not None:
            columns = free.tolist()
            gradient, jacobian, hessian = gradient[:, columns], jacobian[:, columns], hessian[columns, columns]
        f, gradient = f + ca.dot(tilt, x), gradient + tilt.T
        self._oracle = ca.Function("nlp", [x, p], [f, g], ["x", "p"], ["f", "g"])
        self._derivatives = {
            "nlp_f": ca.Function("nlp_f", [x, p], [f]),
            "nlp_g": ca.Function("nlp_g", [x, p], [g]),
            "nlp_grad_f": ca.Function("nlp_grad_f", [x, p], [f, ca.densify(gradient.T)]),
            "nlp_jac_g": ca.Function("nlp_jac_g", [x, p], [g, jacobian]),
            "nlp_hess_l": ca.Function("nlp_hess_l", [x, p, objective.weights, duals], [ca.triu(hessian)]),
        }
        operations = sum(function.n_instructions() for function in self._derivatives.values())
        entries, order = jacobian.nnz() + hessian.nnz() / 2, len(self._free) + g.numel()
        self._work_per_iteration = 5e-4 + 3e-6 * order + 1.5e-7 * entries + 4e-9 * operations
        self._alarm = _Alarm(clock)
        self._solvers: dict[Settings, Any] = {}

    def _solver(self, settings: Settings) -> Any:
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
                plugin, options = "ipopt", options | {"ipopt": _ipopt_options(settings), "cache": self._derivatives}
            else:
                plugin, options = "sqpmethod", options | _sqp_options(settings)
            self._solvers[settings] = ca.nlpsol("solver", plugin, self._oracle, options)
        return self._solvers[settings]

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
        free, point = self._free, start[: self.rows.n].copy()
        lower, upper = bounds[0][free], bounds[1][free]
        found = Multipliers(np.zeros(len(row_bounds[0])), np.zeros(len(point)))
        if not (np.all(lower <= upper) and np.isfinite(point).all()):
            return Outcome(Status.INFEASIBLE if np.any(lower > upper) else Status.FAILED, point, np.inf, found)
        point[free] = np.clip(point[free], lower, upper)
        if np.array_equal(lower, upper):
            feasible = largest(excess(self.rows(point), *(limit[: len(self.rows)] for limit in row_bounds))) <= 1e-8
            return Outcome(Status.SOLVED if feasible else Status.INFEASIBLE, point, self.objective.value(point), found)
        at_start = np.r_[self.rows(point), self.objective.value(point)]
        if largest(at_start[np.isfinite(at_start)]) > _OVERFLOWING:
            return Outcome(Status.FAILED, point, np.inf, found)

        given = found if multipliers is None else multipliers
        held = np.r_[point[self._held], weight, np.zeros(len(free)) if tilt is None else tilt[free]]
        arguments = (point[free], held, lower, upper, *row_bounds, -given.bounds[free], -given.rows)
        limits = np.r_[lower, upper, row_bounds[0], row_bounds[1]]
        if largest(limits[np.isfinite(limits)]) >= DIVERGED / 1e3:  # then a large iterate may only be near its limit
            settings = replace(settings, diverged=10 * INFINITE)
        solver, self._alarm.calls = self._solver(settings), 0
        self._alarm.most = (
            (self.clock.allowance - self.clock.work) / self._work_per_iteration if settings.rationed else np.inf
        )
        try:
            x, _, _, bound_duals, row_duals, _ = solver.call([ca.DM(a.tolist()) for a in arguments])
        except RuntimeError as error:
            if "bad_alloc" in str(error):
                raise MemoryError from None
            self.clock.check()
            return Outcome(Status.FAILED, point, np.inf, found)
        statistics = solver.stats()
        # CasADi's own count is uninitialised memory when Ipopt fails at its first point.
        iterations = self._alarm.calls
        self.clock.work += self._work_per_iteration * (iterations + 3)
        self.clock.check()
        if statistics["return_status"] == "Insufficient_Memory":
            raise MemoryError
        point[free], found.bounds[free], found.rows[:] = x.nonzeros(), bound_duals.nonzeros(), row_duals.nonzeros()
        point[free] = np.clip(point[free], lower, upper)
        value = self.objective.value(point)
        status = _STATUS.get(statistics["return_status"], Status.FAILED)
        if not (np.isfinite(value) and np.isfinite(point).all()):
            status = Status.FAILED
        return Outcome(status, point, value, Multipliers(-found.rows, -found.bounds))


def _ipopt_options(settings: Settings) -> dict[str, Any]:
    options: dict[str, Any] = {
        "print_level": 0,
        "sb": "yes",
        "option_file_name": "",  # an ipopt.opt in the user's folder is not meant for us
        "tol": settings.tolerance,
        "constr_viol_tol": max(settings.tolerance, 1e-9),
        "acceptable_tol": max(100 * settings.tolerance, 1e-7 if settings.tolerance > 1e-14 else 0),
        "acceptable_constr_viol_tol": max(10 * settings.tolerance, 1e-8),
        "acceptable_iter": 8,
        "max_iter": settings.iterations,
        "bound_relax_factor": 0.0,
        "diverging_iterates_tol": settings.diverged,
        "bound_push": settings.push,
        "bound_frac": settings.push,
        "mu_min": min(1e-11, settings.tolerance / 100),
        "min_refinement_steps": 0,
        "mumps_pivot_order": 0,
        "mumps_mem_percent": 100,
    }
    options |= {"mu_strategy": "adaptive"} if settings.barrier is None else {"mu_init": settings.barrier}
    if settings.warm:
        options["warm_start_init_point"] = "yes"
        for name in ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push"):
            options[f"warm_start_{name}"] = settings.push
    return options


def _sqp_options(settings: Settings) -> dict[str, Any]:
    """Uno's SQP is in the wheel too, but it aborted the process on degenerate tangent problems."""
    return {
        "qpsol": "daqp",
        "qpsol_options": {"error_on_fail": False, "daqp": {"primal_tol": 1e-10, "eps_prox": 1e-4, "eta_prox": 1e-12}},
        "convexify_strategy": "regularize",
        "tol_pr": settings.tolerance,
        "tol_du": max(settings.tolerance, 1e-8),
        "max_iter": settings.iterations,
        "max_iter_ls": 30,
        **dict.fromkeys(("print_header", "print_iteration", "print_status"), False),
    }

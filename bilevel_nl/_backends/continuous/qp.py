"""Convex quadratic programs, and one way in for these and linear ones.

A small QP goes to DAQP, an active-set solver in CasADi's wheel, and a large or stubborn one to Ipopt. HiGHS's own
QP solver is not used: on degenerate problems it can corrupt the heap (HiGHS issue 1875, still seen in 1.16).
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from bilevel_nl._backends.outcome import Outcome, Status
from bilevel_nl._core.clock import Clock
from bilevel_nl._model.algebra.functions import Functions
from bilevel_nl._model.algebra.sparse import Vector, largest
from bilevel_nl._model.bilevel import Multipliers, excess
from bilevel_nl._model.mpec import Lpec

from .lp import LinearProgram, unsolved
from .nlp import Nlp, Settings

_DENSE_ENTRIES = 400_000  # DAQP is dense; past this many entries Ipopt is faster
_DAQP = {"primal_tol": 1e-9, "eps_prox": 1e-4, "eta_prox": 1e-12, "iter_limit": 3000}


def suits_active_set(variables: int, rows: int) -> bool:
    return variables * (variables + rows) <= _DENSE_ENTRIES


class QuadraticProgram:
    """An `Lpec` with a Hessian, without its pairs."""

    def __init__(self, problem: Lpec, clock: Clock) -> None:
        assert problem.hessian is not None
        self.problem, self.hessian, self.clock = problem, problem.hessian, clock
        self.lower, self.upper = problem.lower, problem.upper

    def set_bounds(self, lower: Vector, upper: Vector) -> None:
        self.lower, self.upper = lower, upper

    def set_cutoff(self, value: float) -> None:
        """Neither solver can use one."""

    def run(self) -> tuple[Status, Vector, float]:
        outcome = self.solve()
        return outcome.status, outcome.point, outcome.value

    def solve(self) -> Outcome:
        problem = self.problem
        if suits_active_set(*problem.matrix.shape[::-1]):
            outcome = self._by_active_set()
            if outcome.solved:
                return outcome
        # Only the simplex method is trusted to say that there is no point.
        self.rows_alone.set_bounds(self.lower, self.upper)
        ask_first = len(problem.matrix.value) <= _DENSE_ENTRIES / 20
        if ask_first and self.rows_alone.run()[0] is Status.INFEASIBLE:
            return unsolved(problem, Status.INFEASIBLE)
        bounds, row_bounds = (self.lower, self.upper), (problem.row_lower, problem.row_upper)
        outcome = self._interior.solve(np.zeros(len(problem.cost)), bounds, row_bounds, Settings(tolerance=1e-10))
        if outcome.status is Status.INFEASIBLE and (ask_first or self.rows_alone.run()[0] is not Status.INFEASIBLE):
            return unsolved(problem, Status.FAILED)
        return outcome

    @cached_property
    def rows_alone(self) -> LinearProgram:
        return LinearProgram(replace(self.problem, cost=0 * self.problem.cost), self.clock)

    @cached_property
    def _active_set(self) -> tuple[Any, dict[str, Any]]:
        problem = self.problem
        data = {"h": self.hessian.to_casadi(), "a": problem.matrix.to_casadi()}
        patterns = {name: matrix.sparsity() for name, matrix in data.items()}
        solver = ca.conic("qp", "daqp", patterns, {"daqp": _DAQP, "error_on_fail": False, "inputs_check": False})
        vectors = {"g": problem.cost, "lba": problem.row_lower, "uba": problem.row_upper}
        return solver, data | {name: ca.DM(vector.tolist()) for name, vector in vectors.items()}

    def _by_active_set(self) -> Outcome:
        (solver, data), (m, n) = self._active_set, self.problem.matrix.shape
        found = solver.call(data | {"lbx": ca.DM(self.lower.tolist()), "ubx": ca.DM(self.upper.tolist())})
        self.clock.work += 8e-4 + 1.5e-9 * n * n * (n + m)
        self.clock.check()
        point = np.clip(found["x"].nonzeros(), self.lower, self.upper)
        multipliers = Multipliers(*(-np.array(found[name].nonzeros()) for name in ("lam_a", "lam_x")))
        if not self._is_optimal(point, multipliers):
            return unsolved(self.problem, Status.FAILED)
        return Outcome(Status.SOLVED, point, self.problem.value(point), multipliers)

    def _is_optimal(self, w: Vector, multipliers: Multipliers) -> bool:
        """The KKT conditions decide, whatever the solver's status."""
        problem, rows = self.problem, multipliers.rows
        gradient, values = problem.cost + self.hessian @ w, problem.matrix @ w
        size, limits = max(1.0, largest(gradient)), (problem.row_lower, problem.row_upper)
        errors = (
            10 * excess(values, *limits) / np.maximum(1, np.abs(values)),
            np.clip((gradient - problem.matrix.T @ rows) / size, w - self.upper, w - self.lower),
            np.clip(rows / size, values - limits[1], values - limits[0]) / np.maximum(1, np.abs(values)),
        )
        return max(map(largest, errors)) <= 1e-8

    @cached_property
    def _interior(self) -> Nlp:
        problem, z = self.problem, ca.SX.sym("z", len(self.problem.cost))
        objective = Functions.quadratic_form(z, problem.offset, problem.cost, self.hessian)
        return Nlp(objective, Functions.affine(z, problem.matrix), self.clock)


def convex_program(problem: Lpec, clock: Clock, work: float = np.inf) -> LinearProgram | QuadraticProgram:
    """A linear program fails once a solve has taken `work`."""
    return LinearProgram(problem, clock, work=work) if problem.hessian is None else QuadraticProgram(problem, clock)


def solve_convex(problem: Lpec, clock: Clock, work: float = np.inf) -> Outcome:
    """Solve an LP or a convex QP once."""
    if not problem.is_finite():
        return unsolved(problem, Status.FAILED)
    if np.any(problem.lower > problem.upper):
        return unsolved(problem, Status.INFEASIBLE)
    return convex_program(problem, clock, work).solve()

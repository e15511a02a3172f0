"""Convex quadratic programs, and one way in for these and linear ones.

A small QP goes to DAQP, an active-set solver in CasADi's wheel. A large one, or one that DAQP fails on, goes to Ipopt.
HiGHS's own QP solver is not used: on degenerate problems it can corrupt the heap, as version 1.16 still does.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from bilevel_nl._backends.outcome import Outcome, Status, unsolved
from bilevel_nl._core.clock import Clock
from bilevel_nl._model.algebra.functions import Functions
from bilevel_nl._model.algebra.sparse import Vector, largest
from bilevel_nl._model.bilevel import Multipliers, excess
from bilevel_nl._model.mpec import Lpec

from .lp import LinearProgram
from .nlp import Nlp
from .nlp_settings import Settings

_DAQP_ENTRIES = 400_000  # DAQP is dense; past this many entries in the Hessian and the rows, Ipopt is faster
_CHEAP_FEASIBILITY_ENTRIES = 20_000  # up to this many in the rows, an LP on them costs little beside a solve by Ipopt

_DAQP_OPTIONS = {
    "primal_tol": 1e-9,  # as for an LP
    "eps_prox": 1e-4,  # the weight of a proximal term, which lets the Hessian be singular
    "eta_prox": 1e-12,  # the proximal iterations end at a step this small
    "iter_limit": 3000,  # nothing can interrupt it, so a cycle must end soon
}

# The work of a solve by DAQP
_DAQP_WORK = 8e-4
_DAQP_WORK_PER_OPERATION = 1.5e-9  # of which dense factorisations take about n^2 (n + m)

# DAQP's answer is used if its relative KKT error is at most this: a hundredth of what the final check allows.
_DAQP_KKT_ERROR = 1e-8
_DAQP_VIOLATION_WEIGHT = 10  # on the rows' part of that error, which holds them to its own primal tolerance

# Tighter than the default, since an interior point only approaches the active set, which polishing must then guess.
_INTERIOR_QP_SETTINGS = Settings(tolerance=1e-10)


def suits_active_set(variables: int, rows: int) -> bool:
    return variables * (variables + rows) <= _DAQP_ENTRIES


class QuadraticProgram:
    """An `Lpec` with a Hessian, without its pairs."""

    def __init__(self, problem: Lpec, clock: Clock) -> None:
        assert problem.hessian is not None
        self.problem = problem
        self.hessian = problem.hessian
        self.clock = clock
        self.lower, self.upper = problem.lower, problem.upper

    def set_bounds(self, lower: Vector, upper: Vector) -> None:
        self.lower, self.upper = lower, upper

    def set_cutoff(self, value: float) -> None:
        """Neither solver can use one."""

    def run(self) -> tuple[Status, Vector, float]:
        outcome = self.solve()
        return outcome.status, outcome.point, outcome.value

    def solve(self) -> Outcome:
        m, n = self.problem.matrix.shape
        if suits_active_set(n, m):
            outcome = self._by_active_set()
            if outcome.solved:
                return outcome
        return self._by_interior_point()

    @cached_property
    def rows_alone(self) -> LinearProgram:
        """The LP with the same feasible set and no costs."""
        return LinearProgram(replace(self.problem, cost=0 * self.problem.cost), self.clock)

    # DAQP

    @cached_property
    def _daqp(self) -> tuple[Any, dict[str, Any]]:
        """The solver, and those of its arguments that never change."""
        problem = self.problem
        hessian = self.hessian.to_casadi()
        if not hessian.sparsity().is_symmetric():  # rounding has left an entry zero on one side, which CasADi refuses
            hessian = (hessian + hessian.T) / 2
        matrices = {"h": hessian, "a": problem.matrix.to_casadi()}
        patterns = {name: matrix.sparsity() for name, matrix in matrices.items()}
        options = {"daqp": _DAQP_OPTIONS, "error_on_fail": False, "inputs_check": False}
        solver = ca.conic("qp", "daqp", patterns, options)
        vectors = {"g": problem.cost, "lba": problem.row_lower, "uba": problem.row_upper}
        return solver, matrices | {name: ca.DM(vector.tolist()) for name, vector in vectors.items()}

    def _by_active_set(self) -> Outcome:
        solver, arguments = self._daqp
        m, n = self.problem.matrix.shape
        answer = solver.call(arguments | {"lbx": ca.DM(self.lower.tolist()), "ubx": ca.DM(self.upper.tolist())})
        self.clock.work += _DAQP_WORK + _DAQP_WORK_PER_OPERATION * n * n * (n + m)
        self.clock.check()
        point = np.clip(answer["x"].nonzeros(), self.lower, self.upper)
        # CasADi's multipliers have the opposite signs to ours.
        multipliers = Multipliers(-np.array(answer["lam_a"].nonzeros()), -np.array(answer["lam_x"].nonzeros()))
        if not self._is_optimal(point, multipliers.rows):
            return unsolved(self.problem, Status.FAILED)
        return Outcome(Status.SOLVED, point, self.problem.value(point), multipliers)

    def _is_optimal(self, w: Vector, y: Vector) -> bool:
        """Whether the KKT conditions nearly hold, whatever the solver's status. This screens, and proves nothing.

        A value v in [l, u] and its multiplier r are complementary just where clip(r, v - u, v - l) = 0.
        """
        problem = self.problem
        gradient = problem.cost + self.hessian @ w
        reduced = gradient - problem.matrix.T @ y
        gradient_size = max(1.0, largest(gradient))
        values = problem.matrix @ w
        row_sizes = np.maximum(1, np.abs(values))

        violations = _DAQP_VIOLATION_WEIGHT * excess(values, problem.row_lower, problem.row_upper) / row_sizes
        on_bounds = np.clip(reduced / gradient_size, w - self.upper, w - self.lower)
        on_rows = np.clip(y / gradient_size, values - problem.row_upper, values - problem.row_lower) / row_sizes
        return max(largest(violations), largest(on_bounds), largest(on_rows)) <= _DAQP_KKT_ERROR

    # Ipopt

    @cached_property
    def _nlp(self) -> Nlp:
        problem = self.problem
        z = ca.SX.sym("z", len(problem.cost))
        objective = Functions.quadratic_form(z, problem.offset, problem.cost, self.hessian)
        return Nlp(objective, Functions.affine(z, problem.matrix), self.clock)

    def _by_interior_point(self) -> Outcome:
        """Only the simplex method is trusted to say that no point is feasible. Where it is cheap, it is asked first."""
        problem = self.problem
        self.rows_alone.set_bounds(self.lower, self.upper)
        simplex_first = len(problem.matrix.value) <= _CHEAP_FEASIBILITY_ENTRIES
        if simplex_first and self._simplex_finds_infeasible():
            return unsolved(problem, Status.INFEASIBLE)
        bounds = (self.lower, self.upper)
        row_bounds = (problem.row_lower, problem.row_upper)
        outcome = self._nlp.solve(np.zeros(len(problem.cost)), bounds, row_bounds, _INTERIOR_QP_SETTINGS)
        if outcome.status is not Status.INFEASIBLE:
            return outcome
        is_confirmed = not simplex_first and self._simplex_finds_infeasible()
        return outcome if is_confirmed else unsolved(problem, Status.FAILED)

    def _simplex_finds_infeasible(self) -> bool:
        status, _, _ = self.rows_alone.run()
        return status is Status.INFEASIBLE


def convex_program(problem: Lpec, clock: Clock, work: float = np.inf) -> LinearProgram | QuadraticProgram:
    """A linear program fails once a solve has taken `work`."""
    if problem.hessian is None:
        return LinearProgram(problem, clock, work=work)
    return QuadraticProgram(problem, clock)


def solve_convex(problem: Lpec, clock: Clock, work: float = np.inf) -> Outcome:
    """Solve an LP or a convex QP once."""
    if not problem.is_finite():
        return unsolved(problem, Status.FAILED)
    if np.any(problem.lower > problem.upper):
        return unsolved(problem, Status.INFEASIBLE)
    return convex_program(problem, clock, work).solve()

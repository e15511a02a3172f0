"""A smooth program in some of the variables, sent to the solver that suits its degree."""

from functools import cached_property

import numpy as np

from bilevel_nl._backends.outcome import Outcome, Status
from bilevel_nl._core.clock import Clock
from bilevel_nl._model.algebra.definiteness import is_semidefinite
from bilevel_nl._model.algebra.functions import Functions
from bilevel_nl._model.algebra.sparse import Indices, Vector
from bilevel_nl._model.bilevel import Multipliers
from bilevel_nl._model.mpec import Lpec

from .nlp import Nlp
from .nlp_settings import COLD, Settings
from .qp import solve_convex, suits_active_set


class SmoothProgram:
    """Solved as an LP or a small convex QP where it is one in the free variables, and otherwise as an NLP."""

    def __init__(self, objective: Functions, rows: Functions, clock: Clock, free: Indices | None = None) -> None:
        self.objective, self.rows = objective, rows
        self.clock = clock
        self._free = free  # None for all

    @cached_property
    def nlp(self) -> Nlp:
        return Nlp(self.objective, self.rows, self.clock, self._free)

    @cached_property
    def _free_columns(self) -> Indices:
        return np.arange(self.rows.n) if self._free is None else self._free

    @cached_property
    def _has_nonlinear_rows(self) -> bool:
        if self._free is None:
            return bool(self.rows.curved.any())
        return self.rows.degree_in(self._free) > 1

    @cached_property
    def _is_lp_or_small_qp(self) -> bool:
        if self._has_nonlinear_rows:
            return False
        is_small = suits_active_set(len(self._free_columns), len(self.rows))
        highest_degree = 2 if is_small else 1
        return self.objective.degree_in(self._free_columns) <= highest_degree

    def solve(
        self,
        start: Vector,
        bounds: tuple[Vector, Vector],
        row_bounds: tuple[Vector, Vector],
        settings: Settings = COLD,
        multipliers: Multipliers | None = None,
    ) -> Outcome:
        if self._is_lp_or_small_qp:
            outcome = self._solve_as_lp_or_qp(start, bounds, row_bounds)
            if outcome.status is not Status.FAILED:
                return outcome
        return self.nlp.solve(start, bounds, row_bounds, settings, multipliers)

    def _solve_as_lp_or_qp(
        self, start: Vector, bounds: tuple[Vector, Vector], row_bounds: tuple[Vector, Vector]
    ) -> Outcome:
        """At these degrees the Taylor expansion about z[free] = 0 is exact. It fails if that is not convex."""
        free = self._free_columns
        point = start[: self.rows.n].copy()
        point[free] = 0
        bound_multipliers = np.zeros(len(point))
        hessian = self.objective.hessian(point).take_rows(free).take_columns(free).canonical()
        if not is_semidefinite(hessian):
            return Outcome(Status.FAILED, point, np.inf, Multipliers(np.zeros(len(self.rows)), bound_multipliers))

        lower, upper = bounds
        row_lower, row_upper = row_bounds
        row_constants = self.rows(point)
        program = Lpec(
            cost=self.objective.gradient(point)[free],
            matrix=self.rows.jacobian(point).take_columns(free),
            row_lower=row_lower - row_constants,
            row_upper=row_upper - row_constants,
            lower=lower[free],
            upper=upper[free],
            hessian=hessian if len(hessian.value) else None,
        )
        outcome = solve_convex(program, self.clock)
        point[free] = outcome.point
        bound_multipliers[free] = outcome.multipliers.bounds
        value = self.objective.value(point) if outcome.solved else np.inf
        return Outcome(outcome.status, point, value, Multipliers(outcome.multipliers.rows, bound_multipliers))

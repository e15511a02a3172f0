"""A smooth program in some of the variables, sent to the engine that suits its degree."""

from functools import cached_property

import numpy as np

from bilevel_nl._backends.outcome import Outcome, Status
from bilevel_nl._core.clock import Clock
from bilevel_nl._model.algebra.convexity import is_semidefinite
from bilevel_nl._model.algebra.functions import Functions
from bilevel_nl._model.algebra.sparse import Indices, Vector
from bilevel_nl._model.bilevel import Multipliers
from bilevel_nl._model.mpec import Lpec

from .nlp import COLD, Nlp, Settings
from .qp import solve_convex, suits_active_set


class SmoothProgram:
    """An exact solver where it is an LP or a small convex QP in the free variables, and an NLP solver otherwise."""

    def __init__(self, objective: Functions, rows: Functions, clock: Clock, free: Indices | None = None) -> None:
        self.objective, self.rows, self.clock, self._free = objective, rows, clock, free

    @cached_property
    def nlp(self) -> Nlp:
        return Nlp(self.objective, self.rows, self.clock, self._free)

    @cached_property
    def _columns(self) -> Indices:
        return np.arange(self.rows.n) if self._free is None else self._free

    @cached_property
    def _is_simple(self) -> bool:
        if self.rows.curved.any() if self._free is None else self.rows.degree_in(self._free) > 1:
            return False
        return self.objective.degree_in(self._columns) <= (
            2 if suits_active_set(len(self._columns), len(self.rows)) else 1
        )

    def solve(
        self,
        start: Vector,
        bounds: tuple[Vector, Vector],
        row_bounds: tuple[Vector, Vector],
        settings: Settings = COLD,
        multipliers: Multipliers | None = None,
    ) -> Outcome:
        if self._is_simple and (outcome := self._as_matrices(start, bounds, row_bounds)).status is not Status.FAILED:
            return outcome
        return self.nlp.solve(start, bounds, row_bounds, settings, multipliers)

    def _as_matrices(self, start: Vector, bounds: tuple[Vector, Vector], row_bounds: tuple[Vector, Vector]) -> Outcome:
        free, point = self._columns, start[: self.rows.n].copy()
        on_bounds = np.zeros(len(point))
        point[free] = 0
        hessian = self.objective.hessian(point).take_rows(free).take_columns(free).canonical()
        if not is_semidefinite(hessian):
            return Outcome(Status.FAILED, point, np.inf, Multipliers(np.zeros(len(self.rows)), on_bounds))
        values = self.rows(point)
        program = Lpec(
            self.objective.gradient(point)[free],
            self.rows.jacobian(point).take_columns(free),
            row_lower=row_bounds[0] - values,
            row_upper=row_bounds[1] - values,
            lower=bounds[0][free],
            upper=bounds[1][free],
            hessian=hessian if len(hessian.value) else None,
        )
        outcome = solve_convex(program, self.clock)
        point[free], on_bounds[free] = outcome.point, outcome.multipliers.bounds
        value = self.objective.value(point) if outcome.solved else np.inf
        return Outcome(outcome.status, point, value, Multipliers(outcome.multipliers.rows, on_bounds))

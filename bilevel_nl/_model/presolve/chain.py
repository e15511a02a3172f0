"""The rewritings of presolve, in order, and the model that they leave. To add one, write it and list it in REWRITINGS.

A rewriting changes a `WorkingProblem` through that class's methods, counts what it did, and appends a `Step` for
whatever the way back needs. It must keep the leader's optimum, and every follower's best responses.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from bilevel_nl._core.clock import Clock
from bilevel_nl._core.errors import Halt
from bilevel_nl._core.tolerances import FEASIBILITY
from bilevel_nl._model.algebra.sparse import Indices, Vector, indices
from bilevel_nl._model.bilevel import Multipliers
from bilevel_nl._model.model import Model

from .cones import write_cones_as_norms
from .definitions import substitute_defined, substitute_following
from .export import export, rows_of
from .fixing import free_epigraphs, remove_fixed, settle_rows
from .hinges import merge_kinks
from .kinks import lift_kinks, variables_in_kinks
from .way_back import WayBack
from .working import Rules, WorkingProblem

# Cones come first, so that no variable is removed from inside one: its dual would need the right subgradient.
REWRITINGS: tuple[Callable[[WorkingProblem], None], ...] = (
    write_cones_as_norms,
    merge_kinks,
    lift_kinks,
    settle_rows,
    substitute_defined,
    remove_fixed,
    free_epigraphs,
)

_MOST_PRESOLVE_ROUNDS = 12  # each reads the whole problem. Names are not nested so deep, and a recurrence should stay
_SHARE_WORTH_REMOVING = 0.25  # of the variables: enough that a local solver's steps become clearly cheaper


def presolved(model: Model, rules: Rules | None, clock: Clock | None = None) -> Model:
    """The model itself, if there is nothing to rewrite, or if there are no rules since presolve is off."""
    if rules is None:
        return model
    clock = clock or Clock()
    working = WorkingProblem(model, rules)
    if rules.pessimistic and model.structure.has_follower:
        substitute_following(working, clock)
    if not rules.meaning_only:
        # No variable is removed from inside a kink that may yet be lifted: its dual would need the right subgradient.
        _rewrite(working, clock, postponed=variables_in_kinks)
    if working.postponed:
        _rewrite(working, clock, postponed=lambda _: set())
    if not _is_worth_building(model, working):
        return model
    try:
        return Presolved(model, working)
    except Halt:  # substitution has made a number infinite, or nested a term too deeply
        return model


def _rewrite(working: WorkingProblem, clock: Clock, postponed: Callable[[WorkingProblem], set[int]]) -> None:
    """Until nothing changes. A variable that was refused may have kept another waiting, so that counts as a change."""
    for _ in range(_MOST_PRESOLVE_ROUNDS):
        done = working.counts.total() + working.refusals
        working.postponed = postponed(working)
        for rewriting in REWRITINGS:
            clock.check()
            rewriting(working)
        if working.counts.total() + working.refusals == done:
            return


def _is_worth_building(model: Model, working: WorkingProblem) -> bool:
    """With a follower, the least detail can decide which method applies.

    Without one, the same solvers apply unless a kink, an integer, a variable of the objective or the last nonlinear row
    has gone. A few other variables fewer do not repay building the problem a second time.
    """
    if not working.counts.total():
        return False
    if model.structure.has_follower or working.counts["kink"]:
        return True
    if not model.structure.has_linear_rows and not any(row.formula.terms for row in rows_of(working)):
        return True
    removed = np.setdiff1d(np.arange(model.n), list(working.variables))
    telling = np.r_[model.bilevel.integers, model.bilevel.objective.pattern.column]
    return bool(np.isin(removed, telling).any()) or len(removed) >= _SHARE_WORTH_REMOVING * model.n


def rules_of(model: Model) -> Rules | None:
    """Those with which `presolved` gives the same model again, from its original."""
    return model.rules if isinstance(model, Presolved) else None


class Presolved(Model):
    """A model of what presolve has left. Its `written` problem is in the terms of the original's `problem`."""

    def __init__(self, original: Model, working: WorkingProblem) -> None:
        self._original = original
        self._way_back = WayBack(working.graph, working.steps)
        self._columns = indices(list(working.variables))
        self._rows = indices([row.number for row in rows_of(working)])
        self._width = working.width
        self._height = working.height
        self._nominal_bounds = working.nominal_bounds
        self.is_relaxed = bool(working.nominal_bounds)
        self.rules = working.rules
        self.counts = +working.counts
        self.has_removed_linking = working.has_removed_linking

        problem = export(working, original)
        if len(self.added):
            starts = self._with_added(original.start * original.units)[self._columns[self.added]]
            problem.start |= dict(zip(self.added.tolist(), np.nan_to_num(starts, posinf=0, neginf=0).tolist()))
        super().__init__(problem, original.objno)
        self.warnings = original.warnings

    @property
    def original(self) -> Model:
        return self._original

    @cached_property
    def added(self) -> Indices:
        return np.flatnonzero(self._columns >= self._original.n)

    def restore(self, z: Vector) -> Vector:
        original = self._original
        restored = np.array(self._with_removed(z)[: original.n]) / original.units
        # A variable that is outside its bounds by more than the final check allows is left there, to be refused.
        clipped = np.clip(restored, original.bilevel.lower, original.bilevel.upper)
        is_near = np.abs(restored - clipped) <= FEASIBILITY * original.bilevel.sizes(clipped)
        return np.where(is_near, clipped, restored)

    def reduce(self, z: Vector) -> Vector:
        original = self._original
        return self.from_file(self._with_added(z * original.units)[self._columns])

    def passes_nominal_bound(self, z: Vector) -> bool:
        """Whether F is beyond a bound that was dropped, on its good side. That bound was then not idle after all."""
        values = self._with_removed(z)
        return any(not lower <= values[column] <= upper for column, (lower, upper) in self._nominal_bounds.items())

    def original_duals(self, z: Vector, multipliers: Multipliers) -> Vector:
        original = self._original
        remaining = self.duals(multipliers)
        bounds = np.zeros(self._width)
        bounds[self._columns] = remaining[: self.n]
        rows = np.zeros(self._height)
        rows[original.m : original.m + len(original.problem.objectives)] = -1
        rows[self._rows] = remaining[self.n :]
        duals = self._way_back.duals(self._with_removed(z), rows.tolist(), bounds.tolist())
        return original.untidied(np.array(duals.bounds[: original.n] + duals.rows[: original.m]))

    def _with_removed(self, z: Vector) -> list[float]:
        remaining = np.zeros(self._width)
        remaining[self._columns] = self.in_file(z)
        values: list[float] = remaining.tolist()
        self._way_back.fill_removed(values)
        return values

    def _with_added(self, of_original: Vector) -> Vector:
        values = of_original.tolist() + [0.0] * (self._width - len(of_original))
        self._way_back.fill_added(values)
        return np.array(values)

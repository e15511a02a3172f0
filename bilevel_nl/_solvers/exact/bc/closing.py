"""A node whose solution no cut moves: it is near a best response or a strict limit, or is owed to SCIP's tolerance.

A node is dropped only if an exact solve shows that it has no point. Otherwise it is split, or its bound is kept.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from bilevel_nl._backends.trees.cutting import EMPTY
from bilevel_nl._model.algebra.sparse import Vector
from bilevel_nl._solvers.run.run import Run
from bilevel_nl._verify.feasibility import check_feasibility

from .answers import Answers
from .branching import Branching
from .form import MixedIntegerForm
from .points import Limit, least_value, most_clearance, polished, touches
from .regions import Bounds

_MOST_FINE_SPLITS = 3000  # of nodes that only SCIP's tolerance keeps open
_MOST_TIE_SPLITS = 100  # the same, of nodes whose value is only approached
_WITHIN = 0.9  # of a gap: near enough to close it, with room for rounding


class Closing:
    """Values are F as the tree has it."""

    def __init__(
        self, run: Run, form: MixedIntegerForm, answers: Answers, branching: Branching, may_branch: bool
    ) -> None:
        self._run, self._form, self._answers, self._branching = run, form, answers, branching
        self._may_branch = may_branch  # on a response's ways out
        self._splits = 0
        self.closed = np.inf  # the least bound of the nodes that have been closed
        self.approached = np.inf  # the same, of those whose best value no point attains

    def settle(self, point: Vector, value: float, bounds: Bounds) -> Any:
        """`point` is the node's solution, rounded, and `value` is its bound."""
        form, clock, limits = self._form, self._run.clock, self._branching.limits_here()
        on_a_limit = touches(point, limits)
        if on_a_limit and most_clearance(form, bounds, limits, clock) == 0:
            return EMPTY
        if on_a_limit and most_clearance(form, (point, point), limits, clock) == 0:
            return self._split_or_close(point, value, bounds, lambda: np.inf)
        if self._answers.values_only or form.is_pure:
            return self._settle_integers(point, value, bounds)

        # The response's row on the value holds near this point. It holds in the whole node if there is no other facet.
        nearby = limits
        if not on_a_limit and (response := self._answers.response(point)) is not None:
            exits = self._answers.responses.exits(response, bounds)
            nearby = [*limits, Limit(exits.facets[-1], exits.limits[-1])]
            if len(exits.limits) == 1:
                limits = nearby
        exact = polished(form, point, nearby, clock)
        if exact.solved and (result := self._from_exact_solution(exact.point, point, nearby, value, bounds)):
            return result
        if not exact.solved and not form.has_continuous_limits:
            self._answers.offer(point)
        return self._split_or_close(point, value, bounds, lambda: least_value(form, point, limits, clock))

    def _settle_integers(self, point: Vector, value: float, bounds: Bounds) -> Any:
        """Once the integers are fixed, the final check decides the node."""
        run, candidate = self._run, point
        if self._answers.values_only:
            if (response := self._answers.response(point)) is None:
                return self._split_or_close(point, value, bounds, lambda: -np.inf)
            candidate = response
        passed, z = self._answers.offer(candidate), candidate[: self._form.n]

        def exact_value() -> float:
            if not passed and (run.verifier.prefers_another(z) or not check_feasibility(run.model, z).passed):
                return np.inf
            return self._form.F.varying(z)

        decided = self._form.is_integer[run.bilevel.x].all()
        return self._split_or_close(point, value, bounds, exact_value if decided else lambda: -np.inf)

    def _from_exact_solution(
        self, exact: Vector, point: Vector, limits: list[Limit], value: float, bounds: Bounds
    ) -> Any:
        """On a strict limit the node's solution may be no point, and only those beside it are."""
        form, answers, candidate = self._form, self._answers, exact
        if not answers.offer(exact) and touches(exact, limits):
            if (inside := self._step_clear(exact, limits)) is None:
                return None
            if answers.offer(inside):
                return self._close_approached(exact, point, value, bounds)
            candidate = inside
        if self._is_high_enough(value) or not self._may_branch:
            return None
        if (response := answers.response(candidate)) is None or answers.is_best(candidate, response):
            return None
        answers.offer_response(response)
        if not form.f.is_linear:
            candidate = candidate.copy()
            candidate[form.n] = form.f.varying(candidate)
        return self._branching.on_exits(answers.responses.exits(response, bounds), candidate)

    def _step_clear(self, exact: Vector, limits: list[Limit]) -> Vector | None:
        """As far past the strict limits as tol allows, and at least their margins if there is room for that."""
        form, clock = self._form, self._run.clock
        if not (clearance := most_clearance(form, (exact, exact), limits, clock)):
            return None
        if not (far := polished(form, exact, limits, clock, clearance)).solved:
            clearance = min(clearance / 2, 1.0)
            if not (far := polished(form, exact, limits, clock, clearance)).solved:
                return None
        loss = form.F.varying(far.point) - form.F.varying(exact)
        allowed = _WITHIN * self._run.options.tol * self._size(exact)
        if loss <= allowed or clearance <= 1:
            return far.point
        share = max(allowed / loss, 1 / clearance)  # the loss is convex in the clearance
        nearer = polished(form, exact, limits, clock, share * clearance)
        return nearer.point if nearer.solved else exact + share * (far.point - exact)

    def _close_approached(self, exact: Vector, point: Vector, value: float, bounds: Bounds) -> Any:
        """None if SCIP's bound is short of the value that is approached."""
        approached = self._form.F.varying(exact)
        if value < approached - self._run.incumbent.proof_gap * self._size(exact):
            return None
        # Other integers may attain what these only approach.
        if not self._is_high_enough(value) and (result := self._split(point, bounds, _MOST_TIE_SPLITS)):
            return result
        self.approached = min(self.approached, value, approached)
        return EMPTY

    def _split_or_close(self, point: Vector, value: float, bounds: Bounds, exact_value: Callable[[], float]) -> Any:
        """If SCIP's tolerance leaves a gap, split until the integers are fixed, when `exact_value` is a bound."""
        if not self._is_high_enough(value):
            integers = self._form.relaxation.integers
            if np.array_equal(bounds[0][integers], bounds[1][integers]):
                value = max(value, exact_value())
            elif result := self._split(point, bounds, _MOST_FINE_SPLITS):
                return result
        self.closed = min(self.closed, value)
        return EMPTY

    def _split(self, point: Vector, bounds: Bounds, most: int) -> Any:
        if self._splits >= most:
            return None
        self._splits += 1
        return self._branching.on_any_integer(point, bounds)

    def _size(self, w: Vector) -> float:
        return self._form.F.factor * self._run.incumbent.size(self._run.bilevel.objective.value(w))

    def _is_high_enough(self, value: float) -> bool:
        """Whether closing a node at this bound leaves the gap closed."""
        if (best := self._run.best) is None:
            return False
        return value >= self._form.to_tree(best.value - _WITHIN * self._run.incumbent.allowed_gap(best.value))

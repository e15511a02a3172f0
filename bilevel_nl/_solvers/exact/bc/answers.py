"""What the search asks of the run: the follower's responses, and the final check of its points."""

from __future__ import annotations

import numpy as np

from bilevel_nl._backends.outcome import Outcome, Status
from bilevel_nl._backends.trees.cutting import CuttingTree
from bilevel_nl._backends.trees.scip import Stop
from bilevel_nl._follower.integer import integer_response
from bilevel_nl._model.algebra.sparse import Vector, largest
from bilevel_nl._solvers.run.run import Run
from bilevel_nl._verify.gate import Bound, Source

from .form import MixedIntegerForm
from .points import Limit
from .regions import Responses

_MOST_REMEMBERED = 2e7  # numbers
_FARTHEST = 1e13  # a larger value is SCIP's infinity on a ray, where a row's rounding would hide whole units


class Answers:
    """With `values_only`, the tree has the follower's value in place of its variables."""

    def __init__(self, run: Run, form: MixedIntegerForm, scip: CuttingTree, remember: bool, values_only: bool) -> None:
        self._run, self._form, self._scip, self._remember = run, form, scip, remember
        self.values_only = values_only
        self.responses = Responses(form)
        self.cutoff = np.inf  # as the tree has F
        self.work = 0.0  # that responses have taken
        self._solved: dict[bytes, Vector | Limit | None] = {}

    def lower_cutoff(self) -> None:
        if (best := self._run.best) is None:
            return
        value = self._form.to_tree(best.value - self._run.incumbent.allowed_gap(best.value) / 2)
        if value < self.cutoff:
            self.cutoff = value
            self._scip.model.setObjlimit(value)

    def offer(self, w: Vector) -> bool:
        """Whether it passed, or is no better than the best point."""
        run, z = self._run, w[: self._form.n]
        if largest(z) > _FARTHEST:
            return False
        before = np.inf if run.best is None else run.best.value
        if not run.bilevel.objective.value(z) < before:
            return True
        passed = run.verifier.offer(z, "bc", strictly=True).passed
        if run.best is not None and run.best.value < before:
            self.lower_cutoff()
            run.progress.step("bc", run.best.z, 0.0, f"incumbent at node {self._scip.model.getNNodes()}")
        return passed

    def offer_response(self, response: Vector) -> None:
        if self._run.bilevel.violation(response) <= 1e-9:
            self.offer(response)

    def response(self, w: Vector) -> Vector | None:
        """w, which is rounded, with the follower's response as its y."""
        form, key = self._form, w[self._form.linking].tobytes()
        if new := key not in self._solved:
            if len(self._solved) * (form.n + 30) > _MOST_REMEMBERED:
                self._solved.clear()
            found = self._solve(w)
            self._solved[key] = found.point[form.y] if found.solved else self._against_its_ray(found)
        if not isinstance(y := self._solved[key], np.ndarray):
            return None
        response = w.copy()
        response[form.y] = y
        if new and self._remember:
            self.responses.remember(response)
        if not form.has_continuous_limits:  # or else SCIP's tolerance may have put x on the wrong side of one
            self.offer_response(response)
        return response

    def ray_limit(self, w: Vector) -> Limit | None:
        """If the follower gained for ever at w's x, the row that rules out every x at which it does so in that way."""
        limit = self._solved.get(w[self._form.linking].tobytes())
        return limit if isinstance(limit, Limit) else None

    def _solve(self, w: Vector) -> Outcome:
        clock, followers = self._run.clock, self._run.levels.followers
        assert followers.merged is not None
        began = clock.work
        found = integer_response(followers.merged, w)
        self.work += clock.work - began
        followers.statuses.add(found.status)
        return found

    def _against_its_ray(self, found: Outcome) -> Limit | None:
        if found.status is not Status.UNBOUNDED or found.ray is None:
            return None
        limit = Limit(*self._form.ray_row(found.ray))
        if not limit.coefficients.any() and limit.limit > 0:
            self._run.gate.add(Bound(np.inf, Source("the follower's ray"), reason="the follower has no optimum"))
            raise Stop
        return limit

    def is_best(self, w: Vector, response: Vector) -> bool:
        """To within SCIP's tolerance, below which no cut would move it."""
        least = self._form.f.varying(response)
        now = self._form.value @ w if self.values_only else self._form.f.varying(w)
        return bool(now <= least + 1e-9 * max(1, abs(least)))

"""The follower's best responses, as the tree asks for them. Each value of the linking variables is solved once."""

from __future__ import annotations

import numpy as np

from bilevel_nl._backends.outcome import Outcome, Status
from bilevel_nl._backends.trees.scip import Stop
from bilevel_nl._follower.integer_response import integer_response
from bilevel_nl._model.algebra.sparse import Vector
from bilevel_nl._solvers.run.run import Run
from bilevel_nl._verify.gate import Bound, Source

from .form import MixedIntegerForm
from .geometry import Halfspace
from .interdiction import Interdiction
from .response_sets import ResponseSets
from .upper_bound import UpperBound

_MOST_CACHED_NUMBERS = 2e7  # about 160 MB of responses, after which the cache starts again
_CACHE_ENTRY_OVERHEAD = 30  # in numbers: what Python keeps beside each array and its key
_BEST_VALUE_TOLERANCE = 1e-9  # relative to max(1, |f|): SCIP's finest tolerance, below which no cut would move a point


class ResponseOracle:
    def __init__(
        self, run: Run, form: MixedIntegerForm, upper_bound: UpperBound, interdiction: Interdiction | None
    ) -> None:
        self._run = run
        self._form = form
        self._upper_bound = upper_bound
        self._keeps_pool = interdiction is None
        # Whether the tree has the follower's value in place of its variables; see `project_out_y`.
        self.y_is_projected_out = interdiction is not None and interdiction.is_zero_sum
        self.sets = ResponseSets(form)
        self.work = 0.0  # that responses have taken
        # A best response; or the ray cut of an unbounded follower; or None if there is neither.
        self._cache: dict[bytes, Vector | Halfspace | None] = {}

    def response(self, point: Vector) -> Vector | None:
        """The rounded point with a best response as its y, which is also offered as an incumbent."""
        form = self._form
        key = self._key(point)
        is_new = key not in self._cache
        if is_new:
            if len(self._cache) * (form.n + _CACHE_ENTRY_OVERHEAD) > _MOST_CACHED_NUMBERS:
                self._cache.clear()
            outcome = self._solve(point)
            self._cache[key] = outcome.point[form.y] if outcome.solved else self._ray_cut_from(outcome)
        y = self._cache[key]
        if not isinstance(y, np.ndarray):
            return None

        response = point.copy()
        response[form.y] = y
        if is_new and self._keeps_pool:
            self.sets.remember(response)
        if not form.has_continuous_x_in_rows:  # or else SCIP's tolerance may have put x on the wrong side of a row
            self._upper_bound.offer_response(response)
        return response

    def ray_cut(self, point: Vector) -> Halfspace | None:
        """If `response` has found the follower unbounded at this x, the cut from its ray."""
        cached = self._cache.get(self._key(point))
        return cached if isinstance(cached, Halfspace) else None

    def is_best(self, point: Vector, response: Vector) -> bool:
        """Whether the point's y is as good for the follower as the best response at its x."""
        form = self._form
        least = form.f.varying(response)
        value = form.follower_cost @ point if self.y_is_projected_out else form.f.varying(point)
        return bool(value <= least + _BEST_VALUE_TOLERANCE * max(1, abs(least)))

    def _key(self, point: Vector) -> bytes:
        return point[self._form.linking].tobytes()

    def _solve(self, point: Vector) -> Outcome:
        clock = self._run.clock
        followers = self._run.levels.followers
        assert followers.merged is not None
        began = clock.work
        outcome = integer_response(followers.merged, point)
        self.work += clock.work - began
        followers.note(outcome.status, point)
        return outcome

    def _ray_cut_from(self, outcome: Outcome) -> Halfspace | None:
        """A cut that reads 0 >= a positive number rules out every x. That proves infeasibility, and ends the tree."""
        if outcome.status is not Status.UNBOUNDED or outcome.ray is None:
            return None
        cut = self._form.ray_cut(outcome.ray)
        if not cut.coefficients.any() and cut.limit > 0:
            self._run.gate.add(Bound(np.inf, Source("the follower's ray"), reason="the follower has no optimum"))
            raise Stop
        return cut

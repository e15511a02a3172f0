"""What one decision is worth to the leader, for any follower."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bilevel_nl._backends.outcome import Status
from bilevel_nl._follower.kinds import follower_at
from bilevel_nl._model.algebra.sparse import Indices, Vector
from bilevel_nl._solvers.run.run import Run
from bilevel_nl._verify.feasibility import check_feasibility

from .space import Space


class Evaluation(NamedTuple):
    bound: float  # F is no lower with these integers; infinite if they are proved infeasible
    point: Vector | None = None  # the best point found with them, if it is below the cutoff
    response: Vector | None = None  # y at a best response, if that is known
    empty: bool = False  # whether the follower is proved to have no feasible response


class DecisionEvaluator:
    """By one response of the followers, with the leader's continuous variables held at the best point."""

    shrinks = False  # whether each step only takes responses from the follower, and helps the leader in no other way

    def __init__(self, run: Run, space: Space) -> None:
        self.run, self.space = run, space
        bilevel = run.bilevel
        movable = np.setdiff1d(bilevel.x, bilevel.integers)
        self.complete = bool(np.all(bilevel.lower[movable] == bilevel.upper[movable]))  # whether x is only integers

    def evaluate(self, steps: Vector, cutoff: float) -> Evaluation:
        run, followers = self.run, self.run.levels.followers
        z = (run.bilevel.start if run.best is None else run.best.z).copy()
        z[self.space.columns] = self.space.values(steps)
        response = followers.best_response(z)
        run.clock.work += 1e-3
        decided = self.complete and followers.merged is not None
        if not response.found:
            empty = decided and response.status is Status.INFEASIBLE and followers.merged.has_no_point(z)  # type: ignore[union-attr]
            return Evaluation(np.inf if empty else -np.inf)
        feasible = check_feasibility(run.model, response.z).passed
        value = run.bilevel.objective.value(response.z) if feasible else np.inf
        only = decided and followers.merged is not None and follower_at(followers.merged, response.z).is_only_response()
        return Evaluation(value if only else -np.inf, response.z if value < cutoff else None)

    def bound_for_any(self, steps: Vector, group: Indices) -> float:
        """A bound that holds with any further step from the group."""
        return -np.inf

    def cut_off(self, steps: Vector, response: Vector, among: Indices) -> Indices:
        """Those of which a step makes the response infeasible. Needed only if it `shrinks`."""
        return among

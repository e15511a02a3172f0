"""What one decision is worth to the leader, for any follower.

A decision is a vector of steps, and a step moves one integer by one: see space.py. A group is a set of such integers.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bilevel_nl._backends.outcome import Status
from bilevel_nl._follower.kinds.table import follower_at
from bilevel_nl._model.algebra.sparse import Indices, Vector
from bilevel_nl._solvers.run.run import Run
from bilevel_nl._verify.feasibility import check_feasibility

from .space import DecisionSpace

_WORK_PER_NONLINEAR_DECISION = 1e-3  # beside the solver's own, so that a search of cheap responses still ends


class Evaluation(NamedTuple):
    bound: float  # F is no lower with these integers; infinite if they are proved infeasible
    point: Vector | None = None  # the best point found with them, if it is below the cutoff
    response: Vector | None = None  # y at a best response, if that is known
    empty: bool = False  # whether the follower is proved to have no feasible response


class DecisionEvaluator:
    """By one response of the followers, with the leader's continuous variables held at the best point."""

    # Whether each step only shrinks the follower's feasible set, and helps the leader in no other way.
    is_interdiction = False

    def __init__(self, run: Run, space: DecisionSpace) -> None:
        self._run = run
        self._space = space
        bilevel = run.bilevel
        continuous = np.setdiff1d(bilevel.x, bilevel.integers)
        # Whether an evaluation speaks for every x with these integers.
        self.covers_all_x = bool(np.all(bilevel.lower[continuous] == bilevel.upper[continuous]))

    def evaluate(self, steps: Vector, cutoff: float) -> Evaluation:
        """F at the response is a bound only if the integers are all of x, and that is the one best response."""
        run = self._run
        followers = run.levels.followers
        z = (run.bilevel.start if run.best is None else run.best.z).copy()
        z[self._space.columns] = self._space.values(steps)
        response = followers.best_response(z)
        run.clock.work += _WORK_PER_NONLINEAR_DECISION

        prover = followers.merged if self.covers_all_x else None
        if not response.found:
            is_empty = prover is not None and response.status is Status.INFEASIBLE and prover.is_proved_infeasible(z)
            return Evaluation(np.inf if is_empty else -np.inf)
        is_feasible = check_feasibility(run.model, response.z).passed
        value = run.bilevel.objective.value(response.z) if is_feasible else np.inf
        is_only_one = prover is not None and follower_at(prover, response.z).is_only_response()
        bound = value if is_only_one else -np.inf
        return Evaluation(bound, response.z if value < cutoff else None)

    def bound_for_any(self, steps: Vector, group: Indices) -> float:
        """A bound that holds with any one further step from the group."""
        return -np.inf

    def cutting_off(self, steps: Vector, response: Vector, among: Indices) -> Indices:
        """The integers in `among` whose next step makes the response infeasible. Needed only for interdiction."""
        return among

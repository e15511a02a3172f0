"""A decision's worth where both levels are LPs once the integers are fixed. Each starts from its last basis."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from bilevel_nl._backends.checked.program import CheckedProgram
from bilevel_nl._backends.outcome import Outcome, Status
from bilevel_nl._core.tolerances import LAST_DIGITS
from bilevel_nl._model.algebra.faces import face_limits
from bilevel_nl._model.algebra.sparse import Indices, Sparse, Vector, accumulate, renumber
from bilevel_nl._model.mpec import Lpec
from bilevel_nl._model.structure.problem import Structure
from bilevel_nl._reformulations.sides import ReducedRows
from bilevel_nl._solvers.run.run import Run

from .evaluation import DecisionEvaluator, Evaluation
from .space import DecisionSpace

_WORK_PER_LINEAR_DECISION = 1e-4  # for restating the LPs, beside the solver's own
_UNCERTAIN_MULTIPLIER = 10 * LAST_DIGITS  # of its variables' terms: one this small may be only the solve's error
_GAPS_PER_LEADER_LP = 4  # its bound may be loose by one such part of the gap, so that the gap can still close


def is_linear_at_each_decision(structure: Structure) -> bool:
    """Also requires that only the integers reach the followers."""
    bilevel = structure.bilevel
    if not structure.has_independent_followers or structure.has_complementarity:
        return False
    if not (structure.has_linear_rows and structure.has_linear_followers):
        return False
    if not all(np.isin(follower.linking, bilevel.integers).all() for follower in structure.followers):
        return False
    continuous = np.delete(np.arange(bilevel.n), bilevel.integers)
    return bilevel.objective.degree_in(continuous) == 1


class LinearEvaluator(DecisionEvaluator):
    """The follower's LP, and then the leader's on the face of its solutions."""

    def __init__(self, run: Run, space: DecisionSpace) -> None:
        super().__init__(run, space)
        bilevel = run.bilevel
        follower = run.structure.merged
        assert follower is not None
        player = follower.player
        self.covers_all_x = True  # the leader's LP chooses the rest of x
        self._y = player.variables
        self._continuous_x = np.setdiff1d(bilevel.x, bilevel.integers)
        self._continuous = np.r_[self._y, self._continuous_x]
        self._sides = ReducedRows(bilevel, player, space.columns)
        with_continuous = np.unique(bilevel.rows.linear.take_columns(self._continuous).row)
        self._leader_rows = np.setdiff1d(with_continuous, player.row_indices)
        self._leader_functions = bilevel.rows.take(self._leader_rows)
        self._costs_at = player.field
        self._has_constant_costs = follower.has_constant_costs

        # Where the leader has only integers and wants just what each follower does not, any feasible y bounds F.
        self._is_zero_sum = run.structure.is_zero_sum and not len(self._continuous_x)
        origin = self._point(0 * space.origin)
        gradient = bilevel.objective.gradient(origin)
        # -F then ranks responses as each f does, and in the units that the bound needs.
        self._cost = -gradient[self._y] if self._is_zero_sum else self._costs_at(origin)
        self._follower = CheckedProgram(self._sides.program(self._cost, *self._sides.limits(space.origin)), run.clock)
        self._step_costs = gradient[space.columns] * space.direction
        self.is_interdiction = self._steps_only_take_responses_away()

    def _steps_only_take_responses_away(self) -> bool:
        """If so, more steps that leave a best response feasible cannot lower F.

        The follower's value stays, so its best responses become a subset, and the steps themselves cost no less than
        nothing. Each condition below is needed for that.
        """
        space = self._space
        if not self._has_constant_costs or self._run.bilevel.objective.curved[0]:
            return False
        if not space.has_only_budgets or not np.all(space.most <= 1):
            return False
        if not np.all(self._step_costs >= 0):
            return False
        if np.isin(self._leader_functions.linear.column, space.columns).any():
            return False
        return bool(self._sides.only_tighten(space.direction))

    def _point(self, steps: Vector) -> Vector:
        z = np.zeros(self._run.bilevel.n)
        z[self._space.columns] = self._space.values(steps)
        return z

    def evaluate(self, steps: Vector, cutoff: float) -> Evaluation:
        objective = self._run.bilevel.objective
        z = self._point(steps)
        lower, upper = self._sides.limits(z[self._space.columns])
        self._run.clock.work += _WORK_PER_LINEAR_DECISION
        if np.any(lower > upper):
            return Evaluation(np.inf, empty=True)
        cost = self._cost if self._has_constant_costs else self._costs_at(z)
        self._follower.restate(self._sides.program(cost, lower, upper))

        # A zero-sum follower maximises F, so F(x, y) <= F(x, best response) for any feasible y.
        if self._is_zero_sum and (y := self._follower.feasible_point(LAST_DIGITS)) is not None:
            z[self._y] = y
            bound = objective.value(z)
            if bound >= cutoff:
                return Evaluation(bound, response=y)

        response = self._follower.solve_exactly(LAST_DIGITS)
        if response.status is Status.FAILED:
            return Evaluation(-np.inf)
        if not response.solved:  # with no best response, the decision is infeasible
            return Evaluation(np.inf, empty=response.status is Status.INFEASIBLE)
        if self._is_zero_sum:  # every best response has the same F
            z[self._y] = response.point
            return Evaluation(objective.value(z), z, response.point)

        best = self._leaders_choice(z, *self._optimal_face(response, lower, upper), cutoff)
        if not best.solved:
            return Evaluation(best.bound, None, response.point)
        z[self._continuous] = best.point
        return Evaluation(best.bound, z, response.point)

    def _optimal_face(self, response: Outcome, lower: Vector, upper: Vector) -> tuple[Vector, Vector]:
        """A multiplier that may be an error holds no side. That can only widen the face, so the bound stays valid."""
        evidence = self._follower.evidence
        multipliers = evidence.significant_multipliers(response.point, response.multipliers.rows, _UNCERTAIN_MULTIPLIER)
        return face_limits(lower, upper, multipliers)

    def _leaders_choice(self, z: Vector, lower: Vector, upper: Vector, cutoff: float) -> Outcome:
        """The least F on a face, whose limits are those of y and then those of the follower's rows."""
        bilevel = self._run.bilevel
        count = len(self._y)
        from_integers = self._leader_functions(z)
        program = replace(
            self._leader.problem,
            cost=bilevel.objective.gradient(z)[self._continuous],
            offset=bilevel.objective.value(z),
            lower=np.r_[lower[:count], bilevel.lower[self._continuous_x]],
            upper=np.r_[upper[:count], bilevel.upper[self._continuous_x]],
            row_lower=np.r_[lower[count:], bilevel.row_lower[self._leader_rows] - from_integers],
            row_upper=np.r_[upper[count:], bilevel.row_upper[self._leader_rows] - from_integers],
        )
        self._leader.restate(program)
        return self._leader.solve_to_gap(cutoff, self._run.incumbent.proof_gap / _GAPS_PER_LEADER_LP)

    @cached_property
    def _leader(self) -> CheckedProgram:
        """Only its matrix is set here."""
        matrix = Sparse.stack([self._sides.matrix, self._leader_functions.linear.take_columns(self._continuous)])
        for_rows = np.zeros(matrix.shape[0])
        for_columns = np.zeros(len(self._continuous))
        blank = Lpec(for_columns, matrix, for_rows, for_rows, for_columns, for_columns)
        return CheckedProgram(blank, self._run.clock, unit=self._run.bilevel.objective_unit)

    def bound_for_any(self, steps: Vector, group: Indices) -> float:
        """From one y that stays feasible whichever of these steps is taken.

        In a zero-sum problem, step j then gives at least  F(x, y) + its own cost.
        """
        if not self._is_zero_sum:
            return -np.inf
        z = self._point(steps)
        change = accumulate(group, self._space.direction[group], len(steps))
        lower, upper = self._sides.limits(z[self._space.columns], change)
        if np.any(lower > upper):
            return -np.inf
        self._follower.restate(self._sides.program(self._cost, lower, upper))
        y = self._follower.feasible_point(LAST_DIGITS)
        if y is None:
            return -np.inf
        z[self._y] = y
        return self._run.bilevel.objective.value(z) + float(self._step_costs[group].min())

    def cutting_off(self, steps: Vector, response: Vector, among: Indices) -> Indices:
        breaking = self._sides.broken_by(self._space.values(steps), self._space.direction, response)
        return among[renumber(breaking, len(steps))[among] >= 0]

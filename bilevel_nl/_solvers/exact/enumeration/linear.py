"""A decision's worth where both levels are LPs once the integers are fixed. Each starts from its last basis."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from bilevel_nl._backends.checked.program import CheckedProgram
from bilevel_nl._backends.outcome import Outcome, Status
from bilevel_nl._model.algebra.sparse import Indices, Sparse, Vector, accumulate, renumber
from bilevel_nl._model.mpec import Lpec
from bilevel_nl._model.structure.problem import Structure
from bilevel_nl._reformulations.sides import Sides
from bilevel_nl._solvers.run.run import Run

from .evaluation import DecisionEvaluator, Evaluation
from .space import Space

_ACCURACY = 1e-12  # of the follower's KKT conditions, each relative to its own terms


def is_linear_at_each_decision(structure: Structure) -> bool:
    """Also requires that only the integers reach the followers."""
    bilevel = structure.bilevel
    if not structure.has_independent_followers or structure.has_complementarity:
        return False
    if not (structure.has_linear_rows and structure.has_linear_followers):
        return False
    if not all(np.isin(follower.linking, bilevel.integers).all() for follower in structure.followers):
        return False
    return bilevel.objective.degree_in(np.delete(np.arange(bilevel.n), bilevel.integers)) == 1


class LinearEvaluator(DecisionEvaluator):
    """The follower's LP, and then the leader's on the face of its solutions."""

    def __init__(self, run: Run, space: Space) -> None:
        super().__init__(run, space)
        bilevel, merged = run.bilevel, run.levels.followers.merged
        assert merged is not None
        self._y, self._field = merged.y, merged.player.field
        self._free = np.r_[self._y, np.setdiff1d(bilevel.x, bilevel.integers)]
        self._sides = Sides(bilevel, merged.player, space.columns)
        involved = np.unique(bilevel.rows.linear.take_columns(self._free).row)
        self._coupling = np.setdiff1d(involved, merged.player.row_indices)
        self._coupling_rows = bilevel.rows.take(self._coupling)
        self._priced = bool(len(self._field.pattern.row))
        self.complete = True

        origin = self._point(0 * space.origin)
        # Where the leader has only integers and wants just what each follower does not, any feasible y bounds F.
        self._zero_sum = run.structure.is_zero_sum and len(self._free) == len(self._y)
        self._cost = -bilevel.objective.gradient(origin)[self._y] if self._zero_sum else self._field(origin)
        self._follower = CheckedProgram(self._sides.program(self._cost, *self._sides.limits(space.origin)), run.clock)
        steady = not self._priced and not bilevel.objective.curved[0]
        self._step_costs = bilevel.objective.gradient(origin)[space.columns] * space.direction
        self.shrinks = bool(
            steady
            and space.has_only_budgets
            and np.all(space.most <= 1)
            and np.all(self._step_costs >= 0)
            and not np.isin(self._coupling_rows.linear.column, space.columns).any()
            and self._sides.only_tighten(space.direction)
        )

    def _point(self, steps: Vector) -> Vector:
        z = np.zeros(self.run.bilevel.n)
        z[self.space.columns] = self.space.values(steps)
        return z

    def evaluate(self, steps: Vector, cutoff: float) -> Evaluation:
        z, objective = self._point(steps), self.run.bilevel.objective
        lower, upper = self._sides.limits(z[self.space.columns])
        self.run.clock.work += 1e-4
        if np.any(lower > upper):
            return Evaluation(np.inf, empty=True)
        self._follower.restate(self._sides.program(self._field(z) if self._priced else self._cost, lower, upper))
        if self._zero_sum and (y := self._follower.feasible_point(_ACCURACY)) is not None:
            z[self._y] = y
            if (bound := objective.value(z)) >= cutoff:
                return Evaluation(bound, response=y)
        response = self._follower.exact(_ACCURACY)
        if not response.solved:
            return Evaluation(
                -np.inf if response.status is Status.FAILED else np.inf, empty=response.status is Status.INFEASIBLE
            )
        if self._zero_sum:
            z[self._y] = response.point
            return Evaluation(objective.value(z), z, response.point)
        best = self._leaders_choice(z, self._face(response, lower, upper), cutoff)
        if best.solved:
            z[self._free] = best.point
        return Evaluation(best.bound, z if best.solved else None, response.point)

    def _face(self, response: Outcome, lower: Vector, upper: Vector) -> tuple[Vector, Vector]:
        """The limits that hold every side with a multiplier. One that may be an error holds none."""
        multipliers = self._follower.evidence.certain(response.point, response.multipliers.rows, 10 * _ACCURACY)
        return np.where(multipliers < 0, upper, lower), np.where(multipliers > 0, lower, upper)

    def _leaders_choice(self, z: Vector, face: tuple[Vector, Vector], cutoff: float) -> Outcome:
        bilevel, count, rest = self.run.bilevel, len(self._y), self._free[len(self._y) :]
        shift = self._coupling_rows(z)
        program = replace(
            self._leader.problem,
            cost=bilevel.objective.gradient(z)[self._free],
            offset=bilevel.objective.value(z),
            lower=np.r_[face[0][:count], bilevel.lower[rest]],
            upper=np.r_[face[1][:count], bilevel.upper[rest]],
            row_lower=np.r_[face[0][count:], bilevel.row_lower[self._coupling] - shift],
            row_upper=np.r_[face[1][count:], bilevel.row_upper[self._coupling] - shift],
        )
        self._leader.restate(program)
        return self._leader.bounded(cutoff, self.run.incumbent.proof_gap / 4)

    @cached_property
    def _leader(self) -> CheckedProgram:
        matrix = Sparse.stack([self._sides.matrix, self._coupling_rows.linear.take_columns(self._free)])
        rows, columns = np.zeros(matrix.shape[0]), np.zeros(len(self._free))
        empty = Lpec(columns, matrix, rows, rows, columns, columns)
        return CheckedProgram(empty, self.run.clock, unit=self.run.bilevel.objective_unit)

    def bound_for_any(self, steps: Vector, group: Indices) -> float:
        """From one response that stays feasible whichever of these steps is taken."""
        if not self._zero_sum:
            return -np.inf
        z, change = self._point(steps), accumulate(group, self.space.direction[group], len(steps))
        lower, upper = self._sides.limits(z[self.space.columns], change)
        if np.any(lower > upper):
            return -np.inf
        self._follower.restate(self._sides.program(self._cost, lower, upper))
        if (y := self._follower.feasible_point(_ACCURACY)) is None:
            return -np.inf
        z[self._y] = y
        return self.run.bilevel.objective.value(z) + float(self._step_costs[group].min())

    def cut_off(self, steps: Vector, response: Vector, among: Indices) -> Indices:
        broken = self._sides.broken_by(self.space.values(steps), self.space.direction, response)
        return among[renumber(broken, len(steps))[among] >= 0]

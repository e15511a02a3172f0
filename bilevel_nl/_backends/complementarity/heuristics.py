"""Primal heuristics for the complementarity branch-and-bound: choose one whole branch, and solve its LP or QP."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from bilevel_nl._backends.outcome import Status
from bilevel_nl._model.algebra.sparse import Mask, Vector
from bilevel_nl._model.mpec import Lpec

from . import alternation
from .multipliers import MultiplierBlock
from .relaxation import Relaxation

_NODES_BETWEEN_HEURISTICS = 30  # each costs at least a node's work, and neighbouring nodes suggest the same branch
# The k-th alternation between sides waits for k^2 times this many nodes, since each costs as much as dozens of them.
_ALTERNATION_SPACING = _NODES_BETWEEN_HEURISTICS / 4
_ROUNDED_INTEGER_SLACK = 1e-9  # by which an integer may lie outside a branch's bounds: the LP solver's tolerance


class BranchHeuristics:
    """Each returns an unchecked point with a value below the cutoff, or None. `nodes` is the tree's count so far."""

    def __init__(self, problem: Lpec, relaxation: Relaxation, new_relaxation: Callable[[], Relaxation]) -> None:
        self._problem = problem
        self._relaxation = relaxation  # the tree's own, whose basis is warm
        self._new_relaxation = new_relaxation
        self._next_due = 0
        self._alternations = 0

    def are_due(self, nodes: int) -> bool:
        return nodes >= self._next_due

    def nearest_branch(self, w: Vector, lower: Vector, upper: Vector, cutoff: float, nodes: int) -> Vector | None:
        """The branch that holds the smaller side of each pair at w, within a node's bounds."""
        return self._solve_branch(self._problem.pairs.smaller(w), w, lower, upper, cutoff, nodes)

    def alternate_with_multipliers(
        self, dual: MultiplierBlock, w: Vector, bound: float, cutoff: float, nodes: int
    ) -> Vector | None:
        """From the solution w of a node with this bound."""
        problem = self._problem
        end = alternation.with_multipliers(problem, dual, self._penalised_relaxation, w, cutoff - bound)
        if end is None:
            return None
        return self._solve_branch(end.held, end.point, problem.lower, problem.upper, cutoff, nodes, end.multipliers)

    def alternate_between_sides(self, w: Vector, bound: float, cutoff: float, nodes: int) -> Vector | None:
        """From the solution w of a node with this bound. The two sides take turns to move first."""
        problem = self._problem
        is_due = nodes >= self._alternations**2 * _ALTERNATION_SPACING
        has_room = -np.inf < bound < cutoff
        if not (is_due and has_room and self._sides_are_apart):
            return None
        self._alternations += 1
        room = cutoff - bound if cutoff < np.inf else max(1, abs(bound))
        held = alternation.between_sides(problem, self._penalised_relaxation, w, room, self._alternations % 2)
        if held is None:
            return None
        return self._solve_branch(held, w, problem.lower, problem.upper, cutoff, nodes)

    @cached_property
    def _penalised_relaxation(self) -> Relaxation:
        """A second one, since the alternations change its costs."""
        return self._new_relaxation()

    @cached_property
    def _sides_are_apart(self) -> bool:
        return alternation.sides_are_apart(self._problem)

    def _solve_branch(
        self,
        held: Mask,
        w: Vector,
        lower: Vector,
        upper: Vector,
        cutoff: float,
        nodes: int,
        multipliers: Vector | float = 0.0,
    ) -> Vector | None:
        """With the integers of w rounded. `multipliers` fill the columns that the relaxation leaves out."""
        self._next_due = nodes + _NODES_BETWEEN_HEURISTICS
        lower, upper = self._problem.pairs.hold(held, lower, upper)
        integers = self._problem.integers
        values = w[integers]
        above_lower = lower[integers] <= values + _ROUNDED_INTEGER_SLACK
        below_upper = values - _ROUNDED_INTEGER_SLACK <= upper[integers]
        if not np.all(above_lower & below_upper):
            return None
        lower[integers] = upper[integers] = np.round(values)
        status, point, value = self._relaxation.solve_unchecked(lower, upper, cutoff)
        if status is Status.SOLVED and value < cutoff:
            return point + multipliers
        return None

"""Local search over the decisions, and implicit enumeration of them all.

Every decision is evaluated, or is covered by one of two short cuts, so the least of the bounds is a bound on F.

1. In interdiction, a decision that leaves the present response feasible can do no better. So some further step must
   cut that response off (Israeli and Wood's covering, Networks 40, 2002).
2. In a zero-sum problem, one response that survives a whole group of last steps bounds them all.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bilevel_nl._model.algebra.sparse import Indices, Vector
from bilevel_nl._solvers.run.run import Run
from bilevel_nl._verify.gate import Bound, Source

from .evaluation import DecisionEvaluator, Evaluation
from .linear import LinearEvaluator, is_linear_at_each_decision
from .space import DecisionSpace

_MOST_LOCALLY_SEARCHED = 3000  # integers; the table of unit steps is dense
_WORK_PER_RANK = 3e-5  # of testing a neighbour against the budgets, so that a search among infeasible ones ends
_RANK_DIGITS = 11  # of F; neighbours that differ only by rounding then tie, and the search cannot cycle among them
_DEEPEST_ENUMERATION = 10_000  # steps in all; each level of the search is held in memory
_SPARED_BY_COVERING = 1e3  # interdiction may have this many times the decisions, since covering passes most by
_FIRST_GROUP = 2  # the least for which a bound saves a solve
_GROUP_GROWTH = 4  # a group that was settled grows by one, and one more for each of this many members


class _Rank(NamedTuple):
    """Of a decision in local search; less is better."""

    excess: float  # over the leader's rows
    value: float


_WORST_RANK = _Rank(np.inf, np.inf)


class Decisions:
    def __init__(self, run: Run) -> None:
        self._run = run
        self._space = DecisionSpace(run.bilevel)
        kind = LinearEvaluator if is_linear_at_each_decision(run.structure) else DecisionEvaluator
        self.evaluator = kind(run, self._space)
        self.tried = 0  # solves of the follower
        self._least_bound = np.inf  # of the decisions that enumeration has passed
        self._values: dict[bytes, float] = {}  # that local search has found
        self._value_alone = np.zeros(len(self._space.columns))  # F after each first step
        self._group_size = _FIRST_GROUP
        self._enumeration = self._visit_all()

    @property
    def _cutoff(self) -> float:
        best = self._run.best
        if best is None:
            return np.inf
        return best.value - self._run.incumbent.allowed_gap(best.value)

    def _evaluate(self, steps: Vector, cutoff: float) -> Evaluation:
        run = self._run
        evaluation = self.evaluator.evaluate(steps, cutoff)
        self.tried += 1
        point = evaluation.point
        if point is None or run.bilevel.objective.value(point) >= self._cutoff:
            return evaluation
        if run.verifier.offer(point, "enumeration", strictly=True).passed:
            run.progress.step("integer", point, 0.0, f"new best at decision {self.tried}")
            run.progress.check_iterations()
        return evaluation

    # Local search

    def improve(self, work: float, swaps: bool = True) -> None:
        """The best single step while one helps; then, with `swaps`, the first exchange of two that does."""
        run = self._run
        budget_end = run.clock.work + work
        here: Vector | None = self._space.steps(run.bilevel.start if run.best is None else run.best.z)
        count = len(self._space.columns)
        units = np.eye(count) if count <= _MOST_LOCALLY_SEARCHED else np.zeros((0, count))
        while here is not None and run.clock.work < budget_end:
            better = self._best_single_step(here, units, budget_end)
            if better is None and swaps:
                better = self._first_exchange(here, units, budget_end)
            here = better

    def _best_single_step(self, here: Vector, units: Vector, budget_end: float) -> Vector | None:
        clock = self._run.clock
        neighbours = [here + step for step in (*units, *-units)]
        ranks = [self._rank(steps) if clock.work < budget_end else _WORST_RANK for steps in neighbours]
        if not here.any():
            self._value_alone[: len(units)] = [rank.value for rank in ranks[: len(units)]]
        if neighbours and min(ranks) < self._rank(here):
            return neighbours[ranks.index(min(ranks))]
        return None

    def _first_exchange(self, here: Vector, units: Vector, budget_end: float) -> Vector | None:
        best_first = np.argsort(self._value_alone[: len(units)], kind="stable")
        for dropped, added in itertools.product(np.flatnonzero(here), best_first):
            if self._run.clock.work >= budget_end:
                break
            steps = here - units[dropped] + units[added]
            if self._rank(steps) < self._rank(here):
                return steps
        return None

    def _rank(self, steps: Vector) -> _Rank:
        run = self._run
        run.clock.work += _WORK_PER_RANK
        run.clock.check()
        if not self._space.within_bounds(steps):
            return _WORST_RANK
        if excess := self._space.excess(steps):
            return _Rank(excess, np.inf)
        key = (steps + 0.0).tobytes()  # adding zero turns -0 into 0
        if key not in self._values:
            point = self._evaluate(steps, np.inf).point
            value = np.inf if point is None else run.bilevel.objective.value(point)
            self._values[key] = float(f"{value:.{_RANK_DIGITS}g}")
        return _Rank(0.0, self._values[key])

    # Enumeration

    def can_enumerate(self, most: float) -> bool:
        """Whether there are at most that many decisions, or else a rule that spares most of them."""
        space = self._space
        if not (space.bounded and self.evaluator.covers_all_x):
            return False
        count = space.count()
        if count <= most and space.most.sum() <= _DEEPEST_ENUMERATION:
            return True
        return self.evaluator.is_interdiction and count <= _SPARED_BY_COVERING * most

    def enumerate(self, work: float) -> bool:
        """Goes on from where it last stopped. Returns whether every decision has now been passed."""
        run = self._run
        budget_end = run.clock.work + work
        for _ in self._enumeration:
            if run.clock.work >= budget_end:
                return False
        reason = "no integers satisfy the rows with the follower optimal"
        run.gate.add(Bound(self._least_bound, Source("enumeration"), reason=reason))
        run.progress.remark = f"enumeration solved the follower {self.tried} times"
        return True

    def _visit_all(self) -> Iterator[None]:
        """Depth first, with a pause after each decision. A node is a decision and the steps that may be added to it."""
        best_first = np.argsort(self._value_alone, kind="stable")
        root = 0 * self._space.origin, best_first
        stack: list[Iterator[tuple[Vector, Indices]]] = [iter([root])]
        while stack:
            node = next(stack[-1], None)
            if node is None:
                stack.pop()
                continue
            steps, among = node
            evaluation = Evaluation(np.inf) if self._space.excess(steps) else self._evaluate(steps, self._cutoff)
            self._least_bound = min(self._least_bound, evaluation.bound)
            yield
            stays_empty = self.evaluator.is_interdiction and evaluation.empty
            if len(among) and not stays_empty:
                stack.append(self._children(steps, among, evaluation))

    def _children(self, steps: Vector, among: Indices, evaluation: Evaluation) -> Iterator[tuple[Vector, Indices]]:
        """A child never takes its elder siblings' steps, so each decision is met once."""
        among, are_last = self._space.affordable(steps, among)
        needed = among
        if self.evaluator.is_interdiction and evaluation.response is not None:
            needed = self.evaluator.cutting_off(steps, evaluation.response, among)
        if are_last:
            among = among[:0]
        for j in self._unsettled(steps, needed) if are_last else needed.tolist():
            child = steps.copy()
            child[j] += 1
            yield child, among
            among = among[among != j]

    def _unsettled(self, steps: Vector, last_steps: Indices) -> Iterator[int]:
        """Those that no bound on a group settles. Groups grow while their bounds are good enough, and shrink if not."""
        while len(last_steps):
            group = last_steps[: self._group_size]
            if len(group) == 1:
                self._group_size = _FIRST_GROUP
                yield int(group[0])
            elif not self._settle(steps, group):
                self._group_size = len(group) // 2
                continue
            last_steps = last_steps[len(group) :]

    def _settle(self, steps: Vector, group: Indices) -> bool:
        bound = self.evaluator.bound_for_any(steps, group)
        if bound > -np.inf:
            self.tried += 1
        if not bound >= self._cutoff > -np.inf:
            return False
        self._least_bound = min(self._least_bound, bound)
        grown = len(group) + 1 + len(group) // _GROUP_GROWTH
        self._group_size = max(self._group_size, grown)
        return True

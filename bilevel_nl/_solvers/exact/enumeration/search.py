"""Local search over the decisions, and implicit enumeration of them all.

Enumeration takes two short cuts. Where steps only take responses away, a decision that leaves the present response
feasible can do no better, so some step must cut it off (Israeli and Wood's covering, Networks 40, 2002). And where
the leader wants the opposite of the follower, one response that survives a whole group of steps settles them all.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from bilevel_nl._model.algebra.sparse import Indices, Vector
from bilevel_nl._solvers.run.run import Run
from bilevel_nl._verify.gate import Bound, Source

from .evaluation import DecisionEvaluator, Evaluation
from .linear import LinearEvaluator, is_linear_at_each_decision
from .space import Space


class Decisions:
    def __init__(self, run: Run) -> None:
        self.run, self.space = run, Space(run.bilevel)
        linear = is_linear_at_each_decision(run.structure)
        self.evaluator = (LinearEvaluator if linear else DecisionEvaluator)(run, self.space)
        self.tried = 0
        self._least = np.inf  # of the bounds of the decisions that enumeration has passed
        self._seen: dict[bytes, tuple[float, float]] = {}
        self._alone = np.zeros(len(self.space.columns))  # F after each first step; enumeration starts with the best
        self._group = 2
        self._walk = self._visit(0 * self.space.origin, None)

    @property
    def _cutoff(self) -> float:
        run = self.run
        if run.best is None:
            return np.inf
        return run.best.value - run.incumbent.allowed_gap(run.best.value)

    def _evaluate(self, steps: Vector, cutoff: float) -> Evaluation:
        run, found = self.run, self.evaluator.evaluate(steps, cutoff)
        self.tried += 1
        if found.point is None or run.bilevel.objective.value(found.point) >= self._cutoff:
            return found
        if run.verifier.offer(found.point, "enumeration", strictly=True).passed:
            run.progress.step("integer", found.point, 0.0, f"new best at decision {self.tried}")
            run.progress.check_iterations()
        return found

    # Local search

    def improve(self, work: float, swaps: bool = True) -> None:
        """The best single step while one helps; then, with `swaps`, the first exchange of two that does."""
        run, limit = self.run, self.run.clock.work + work
        here = self.space.steps(run.bilevel.start if run.best is None else run.best.z)
        unit = np.eye(len(here)) if len(here) <= 3000 else np.zeros((0, len(here)))
        while run.clock.work < limit:
            singles = [here + step for step in (*unit, *-unit)]
            ranks = [self._rank(steps) if run.clock.work < limit else (np.inf, np.inf) for steps in singles]
            if not here.any():
                self._alone[: len(unit)] = [rank[1] for rank in ranks[: len(unit)]]
            if singles and min(ranks) < self._rank(here):
                here = singles[ranks.index(min(ranks))]
                continue
            pairs = (
                itertools.product(np.flatnonzero(here), np.argsort(self._alone[: len(unit)], kind="stable"))
                if swaps
                else ()
            )
            exchanges = (here - unit[i] + unit[j] for i, j in pairs if run.clock.work < limit)
            better = next((steps for steps in exchanges if self._rank(steps) < self._rank(here)), None)
            if better is None:
                return
            here = better

    def _rank(self, steps: Vector) -> tuple[float, float]:
        """How far it is from keeping the leader's rows, and then F."""
        self.run.clock.work += 3e-5
        self.run.clock.check()
        if not self.space.within_bounds(steps):
            return np.inf, np.inf
        if excess := self.space.excess(steps):
            return excess, np.inf
        if (key := (steps + 0.0).tobytes()) not in self._seen:
            point = self._evaluate(steps, np.inf).point
            self._seen[key] = 0.0, np.inf if point is None else float(f"{self.run.bilevel.objective.value(point):.11g}")
        return self._seen[key]

    # Enumeration

    def can_enumerate(self, most: float) -> bool:
        """Whether there are at most that many decisions, or else a rule that spares most of them."""
        depth = self.space.most.sum()
        if not (self.space.bounded and self.evaluator.complete):
            return False
        return (self.space.count() <= most and depth <= 10_000) or (
            self.evaluator.shrinks and self.space.count() <= 1e3 * most
        )

    def enumerate(self, work: float) -> bool:
        """Goes on from where it last stopped. Returns whether every decision has now been passed."""
        run, limit = self.run, self.run.clock.work + work
        for _ in self._walk:
            if run.clock.work >= limit:
                return False
        reason = "no integers satisfy the rows with the follower optimal"
        run.gate.add(Bound(self._least, Source("enumeration"), reason=reason))
        run.progress.remark = f"enumeration solved the follower {self.tried} times"
        return True

    def _visit(self, start: Vector, among: Indices | None) -> Iterator[None]:
        """Every decision that adds steps from `among` to this one. A child never takes its elder siblings' steps."""
        space, evaluator = self.space, self.evaluator
        waiting = [iter([(start, np.argsort(self._alone, kind="stable") if among is None else among)])]
        while waiting:
            if (node := next(waiting[-1], None)) is None:
                waiting.pop()
                continue
            steps, among = node
            found = Evaluation(np.inf) if space.excess(steps) else self._evaluate(steps, self._cutoff)
            self._least = min(self._least, found.bound)
            yield
            if len(among) and not (evaluator.shrinks and found.empty):
                waiting.append(self._children(steps, among, found))

    def _children(self, steps: Vector, among: Indices, found: Evaluation) -> Iterator[tuple[Vector, Indices]]:
        among, last = self.space.affordable(steps, among)
        needed = among
        if self.evaluator.shrinks and found.response is not None:
            needed = self.evaluator.cut_off(steps, found.response, among)
        for j in self._unsettled(steps, needed) if last else needed.tolist():
            child = steps.copy()
            child[j] += 1
            yield child, among[:0] if last else among
            among = among[among != j]

    def _unsettled(self, steps: Vector, last_steps: Indices) -> Iterator[int]:
        """Those that no bound on a group settles. Groups grow while their bounds are good enough, and shrink if not."""
        while len(last_steps):
            group = last_steps[: self._group]
            if len(group) == 1:
                self._group = 2
                yield int(group[0])
            elif (bound := self.evaluator.bound_for_any(steps, group)) >= self._cutoff > -np.inf:
                self._least, self._group = min(self._least, bound), max(self._group, len(group) + 1 + len(group) // 4)
                self.tried += 1
            else:
                self._group = len(group) // 2
                self.tried += bound > -np.inf
                continue
            last_steps = last_steps[len(group) :]

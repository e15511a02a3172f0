"""The search of `auto`: a descent from the start, then branch changes and restarts while they find something new."""

from __future__ import annotations

import itertools
from functools import cached_property

import numpy as np

from bilevel_nl._backends.outcome import Status
from bilevel_nl._core.errors import Code, Halt
from bilevel_nl._follower.followers import Response
from bilevel_nl._model.algebra.sparse import Vector
from bilevel_nl._solvers.run.run import Run

from . import budgets
from .descent import DescentResult, Start, descend
from .integers import branch_on_integers
from .moves import change_branch, poll
from .recipes import FIRST_DESCENTS, FIRST_DESCENTS_WITH_MANY_PAIRS, MANY_PAIRS
from .restarts import run_batch
from .survey import corners, follower_is_endless, survey


class Multistart:
    """Its first descent and the rest are separate calls, so that a proof can be tried between them."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self.endings: list[DescentResult] = []
        self.cost = 0.0  # of the first descent
        self._numbers = itertools.count()
        self._polished = np.inf  # the value of the last point at which branch changes were tried

    @cached_property
    def _planned(self) -> list[Start]:
        """The starts yet to be tried. The first are at the user's point, and differ in how soon they pick a branch."""
        run = self.run
        if len(run.bilevel.integers):
            return []
        w = run.levels.kkt.lift(_defined_start(run))
        if not len(run.levels.kkt.mpec.pairs):
            return [Start(w, "relax")]
        many = len(run.levels.kkt.mpec.pairs) > MANY_PAIRS
        starts = [Start(w, *homotopy) for homotopy in (FIRST_DESCENTS_WITH_MANY_PAIRS if many else FIRST_DESCENTS)]
        return starts if run.structure.has_convex_followers else starts[:1]

    def first_descent(self, persist: bool = True) -> None:
        run, began = self.run, self.run.clock.work
        if self.endings and self._found_a_point():
            return
        if len(run.bilevel.integers) and persist:
            self.endings += branch_on_integers(run, np.inf if run.options.search == "global" else budgets.INTEGERS)
        if (
            run.levels.followers.custom is not None
            and (response := run.levels.followers.best_response(run.bilevel.start)).found
        ):
            self._start_next_at(response)
        while self._planned:
            self.endings.append(descend(run, self._planned.pop(0)))
            self._planned[:0] = self.endings[-1].leads[: max(0, 4 - len(self.endings))]
            if self._found_a_point() or not persist or self._infeasible_twice():
                break
        self.cost = (run.clock.work - began) / max(len(self.endings), 1)

    def descend_from(self, start: Start) -> None:
        """A descent whose start cost the work so far. If it finds a point, it stands for the first descent."""
        ending = descend(self.run, start)
        if ending.value < np.inf:
            self.endings.append(ending)
            self.cost = self.run.clock.work

    def descend_near(self, z: Vector) -> None:
        """From a point that is feasible, or nearly."""
        levels = self.run.levels
        w = levels.lift(levels.followers.with_multipliers(z))
        start = Start(w, "branch", feasible=True, bounds=levels.bilevel.holding_integers(z))
        self.endings += run_batch(self.run, [start], max(budgets.STRAGGLER * self.cost, budgets.SEARCH))

    def _found_a_point(self) -> bool:
        """A first response does not count, unless a descent has ended no better."""
        best = self.run.best
        return best is not None and (best.method != "reply" or any(ending.value < np.inf for ending in self.endings))

    def _start_next_at(self, response: Response) -> None:
        run = self.run
        self._planned.insert(
            0, Start(run.levels.lift(response), "branch", bounds=run.bilevel.holding_integers(response.z))
        )

    def _infeasible_twice(self) -> bool:
        return sum(ending.status is Status.INFEASIBLE for ending in self.endings) >= 2

    def complete(self, is_last: bool) -> None:
        """If no other stage follows, search=global goes on to its limit, and a search with no point says why."""
        run, search = self.run, self.run.options.search
        self.first_descent()
        if run.best is not None and not run.structure.has_objective:
            return
        if run.best is None and search != "global" and (tried := follower_is_endless(run)):
            if is_last:
                raise Halt(Code.FAILURE, f"the follower has no best reply at any of the {tried} x tried")
            return
        if run.bilevel.players and (run.best is None or (search != "local" and not self._has_multipliers())):
            self._without_multipliers()
        if search != "local" or run.best is None:
            for start in itertools.chain(survey(run), corners(run)):
                self.endings += run_batch(run, [start], max(budgets.STRAGGLER * self.cost, budgets.SEARCH / 4))
            self._improve(is_last and search == "global")
        elif self.cost < budgets.WIDE_STEP:
            change_branch(run, budgets.WIDE_STEP)
        run.verifier.conclude_pending()
        if run.best is not None and run.bilevel.players and self.cost < budgets.SEARCH:
            run.verifier.certify_best()
            if run.best.stationarity is None:
                poll(run, budgets.SEARCH)
        if is_last:
            self.give_up_if_empty()

    def give_up_if_empty(self) -> None:
        if self.run.best is None and any(ending.status is Status.INFEASIBLE for ending in self.endings):
            raise Halt(Code.LOCALLY_INFEASIBLE, f"none of {len(self.endings)} descents found a feasible point")

    def _has_multipliers(self) -> bool:
        """Linear rows guarantee multipliers at every response."""
        return self.run.structure.has_polyhedral_followers

    def _without_multipliers(self) -> None:
        """KKT conditions miss a solution at which the follower has no multipliers; cuts alone can reach it."""
        run = self.run
        if all(player.objective is not None for player in run.bilevel.players):
            z = run.bilevel.start if run.best is None else run.best.z
            if run.best is not None or not len(run.bilevel.integers):
                start = Start(
                    run.levels.high_point.kkt.lift(z), "relax", cuts_only=True, bounds=run.bilevel.holding_integers(z)
                )
                self.endings += run_batch(run, [start], max(budgets.STRAGGLER * self.cost, budgets.SEARCH))
                self._planned += self.endings[-1].leads
        if run.best is None and (response := run.levels.feasible_response(run.bilevel.start)) is not None:
            run.verifier.conclude(response.z, "relax")
            self._start_next_at(response)

    def _improve(self, endless: bool) -> None:
        """Branch changes and restarts, until they find nothing new or the work is spent."""
        run, began = self.run, self.run.clock.work
        stale = 0
        patience: float = budgets.PATIENCE
        if endless:
            patience = np.inf if np.isfinite(run.clock.limit) else budgets.GLOBAL_PATIENCE
        while stale < patience and not (
            run.best is not None and (run.options.search == "local" or not run.structure.has_objective)
        ):
            budget = np.inf if endless else self._budget()
            if self.cost < budget:
                self._change_branch(min(budget, budgets.LONG_SEARCH) / 3)
            if (room := (began + budget - run.clock.work) / max(self.cost, 1e-3)) < 1:
                break
            for new in self._batch(int(min(room, budgets.BATCH)), budget):
                stale = 0 if new else stale + 1

    def restart(self, work: float) -> None:
        """About that much more of the search, and at least one descent."""
        limit = self.run.clock.work + work
        while self.run.clock.work < limit:
            self._change_branch(work)
            self._batch(int(np.clip(work / max(self.cost, 1e-3), 1, budgets.BATCH)), np.inf)

    def _change_branch(self, work: float) -> None:
        run = self.run
        if run.best is not None and run.best.value < self._polished - run.incumbent.tie(run.best.value):
            change_branch(run, work)
            self._polished = run.best.value

    def _batch(self, count: int, budget: float) -> list[bool]:
        """Which of the descents found a new local optimum."""
        run, news = self.run, []
        tasks = [self._planned.pop(0) if self._planned else next(self._numbers) for _ in range(count)]
        least = budgets.SEARCH / 4 if run.best else budgets.SEARCH
        for ending in run_batch(run, tasks, max(min(budgets.STRAGGLER * self.cost, budget), least)):
            news.append(self._is_new(ending.value))
            self.endings.append(ending)
            self._planned += ending.leads if news[-1] else []
        return news

    def _is_new(self, value: float) -> bool:
        return value < np.inf and all(
            abs(value - other.value) > 100 * self.run.incumbent.tie(value) for other in self.endings
        )

    def _budget(self) -> float:
        if self.run.best is None:
            return budgets.for_rescue(self.cost, self._infeasible_twice())
        values = sorted(ending.value for ending in self.endings if ending.value < np.inf)
        distinct = 1 + sum(b - a > 100 * self.run.incumbent.tie(a) for a, b in itertools.pairwise(values))
        return budgets.for_improvement(self.cost, rugged=distinct >= 3)


def _defined_start(run: Run) -> Vector:
    """The user's start, or a point near it if a function is undefined there."""
    bilevel = run.bilevel
    room = np.minimum(1e-2 * np.maximum(1, np.abs(bilevel.start)), 1e-2 * (bilevel.upper - bilevel.lower))
    inside = np.clip(bilevel.start, bilevel.lower + room, bilevel.upper - room)  # where Ipopt will move it
    random = np.random.default_rng(run.options.seed)
    for k, size in enumerate((0, *np.repeat(10.0 ** np.arange(-2, 5), 6))):
        step = np.ones(bilevel.n) if k % 6 == 1 else random.uniform(-(k % 2), 1, bilevel.n)
        z = np.clip(inside + size * step, bilevel.lower + room, bilevel.upper - room)
        mpec, w = run.levels.kkt.mpec, run.levels.kkt.lift(z)
        numbers = mpec.rows(w), mpec.objective(w), mpec.objective.gradient(w), mpec.rows.jacobian(w).value
        if all(np.isfinite(part).all() for part in numbers):
            return z if k else bilevel.start
    return bilevel.start

"""The multistart search: a descent from the start, then branch changes and restarts while they find something new."""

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
from .descent import descend
from .integers import branch_on_integers
from .moves import change_branch, compass_search
from .recipes import first_starts
from .restarts import run_batch
from .start import GENTLE_RELAXATION, ON_BRANCH, DescentResult, Start
from .survey import corners, count_x_with_no_best_response, survey

_LEADS_BEFORE_A_POINT = 4  # the first descents follow leads only until there have been this many, so as to vary
_TIES_BETWEEN_OPTIMA = 100  # values this many ties apart are distinct optima, and not one found with less accuracy
_LEAST_DESCENT_WORK = 1e-3  # stands for that of a first descent that took none, or was not run


class Multistart:
    """Its first descent and the rest are separate calls, so that a proof can be tried between them."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._results: list[DescentResult] = []
        self._restart_numbers = itertools.count()
        self._value_at_last_changes = np.inf  # of the best point, when branch changes were last tried
        self.work_of_a_descent = 0.0  # as the first ones showed it

    @cached_property
    def _planned(self) -> list[Start]:
        """The starts yet to be tried, before any random one."""
        return first_starts(self._run)

    # The first descent

    def first_descent(self, persist: bool = True) -> None:
        """With `persist`, it goes on to other homotopies until it has a point."""
        run = self._run
        began = run.clock.work
        if self._results and self._found_a_point():
            return
        if run.structure.has_integers and persist:
            work = np.inf if run.options.search == "global" else budgets.BRANCHING_ON_INTEGERS
            self._results += branch_on_integers(run, work)
        if run.levels.followers.custom is not None:
            response = run.levels.followers.best_response(run.bilevel.start)
            if response.found:
                self._start_next_at(response)
        while self._planned:
            result = descend(run, self._planned.pop(0))
            self._results.append(result)
            room = max(0, _LEADS_BEFORE_A_POINT - len(self._results))
            self._planned[:0] = result.leads[:room]
            if self._found_a_point() or not persist or self._was_infeasible_twice():
                break
        self.work_of_a_descent = (run.clock.work - began) / max(len(self._results), 1)

    def descend_from(self, w: Vector) -> None:
        """On the branch of a start that cost the work so far. If it finds a point, it stands for the first descent."""
        result = descend(self._run, Start(w, ON_BRANCH))
        if result.found_a_point:
            self._results.append(result)
            self.work_of_a_descent = self._run.clock.work

    def descend_near(self, z: Vector) -> None:
        """From a point that is feasible, or nearly."""
        levels = self._run.levels
        start = Start.at_response(levels, levels.followers.with_multipliers(z))
        self._descend_within(start, budgets.SEARCH)

    def _descend_within(self, start: Start, least_work: float) -> DescentResult:
        allowance = max(budgets.STRAGGLER * self.work_of_a_descent, least_work)
        self._results += run_batch(self._run, [start], allowance)
        return self._results[-1]

    def _start_next_at(self, response: Response) -> None:
        self._planned.insert(0, Start.at_response(self._run.levels, response, feasible=False))

    def _found_a_point(self) -> bool:
        """A first response does not count, unless a descent has ended no better."""
        best = self._run.best
        if best is None:
            return False
        return best.method != "reply" or any(result.found_a_point for result in self._results)

    def _was_infeasible_twice(self) -> bool:
        return sum(result.status is Status.INFEASIBLE for result in self._results) >= 2

    # The whole search

    def complete(self, is_last: bool) -> None:
        """If no other stage follows, search=global goes on to its limit, and a search with no point says why."""
        run = self._run
        is_local = run.options.search == "local"
        is_global = run.options.search == "global"
        self.first_descent()
        if run.best is not None and not run.structure.has_objective:
            return
        if run.best is None and not is_global and (tried := count_x_with_no_best_response(run)):
            if is_last:
                raise Halt(Code.FAILURE, f"the follower has no best reply at any of the {tried} x tried")
            return

        may_lack_multipliers = not run.structure.has_polyhedral_followers
        if run.structure.has_follower and (run.best is None or (may_lack_multipliers and not is_local)):
            self._descend_without_multipliers()

        if run.best is None or not is_local:
            for start in itertools.chain(survey(run), corners(run)):
                self._descend_within(start, budgets.SHORT_RESTART)
            self._improve(is_unlimited=is_last and is_global)
        elif self.work_of_a_descent < budgets.LOCAL_BRANCH_CHANGES:
            change_branch(run, budgets.LOCAL_BRANCH_CHANGES)

        run.verifier.conclude_pending()
        self._poll_if_not_stationary()
        if is_last:
            self.give_up_if_empty()

    def give_up_if_empty(self) -> None:
        if self._run.best is None and any(result.status is Status.INFEASIBLE for result in self._results):
            raise Halt(Code.LOCALLY_INFEASIBLE, f"none of {len(self._results)} descents found a feasible point")

    def _descend_without_multipliers(self) -> None:
        """KKT conditions miss a solution at which the follower has no multipliers; cuts alone can reach it."""
        run = self._run
        integers_are_settled = run.best is not None or not run.structure.has_integers
        cuts_are_dear = any(follower.has_long_norms for follower in run.structure.followers)
        if integers_are_settled and not (run.structure.has_variational_follower or cuts_are_dear):
            z = run.bilevel.start if run.best is None else run.best.z
            w = run.levels.high_point.kkt.lift(z)
            start = Start(w, GENTLE_RELAXATION, cuts_only=True, bounds=run.bilevel.holding_integers(z))
            leads = self._descend_within(start, budgets.SEARCH).leads
            self._planned += leads
        if run.best is None and (response := run.levels.feasible_response(run.bilevel.start)) is not None:
            run.verifier.conclude(response.z, "relax")
            self._start_next_at(response)

    def _poll_if_not_stationary(self) -> None:
        """At a kink, or where the follower lacks multipliers, descents stall short of the optimum."""
        run = self._run
        if run.best is None or not run.structure.has_follower or self.work_of_a_descent >= budgets.SEARCH:
            return
        run.verifier.certify_best()
        if run.best.stationarity is None:
            compass_search(run, budgets.SEARCH)

    # Restarts

    def restart(self, work: float) -> None:
        """About that much more of the search, and at least one descent."""
        budget_end = self._run.clock.work + work
        while self._run.clock.work < budget_end:
            self._change_branch(work)
            count = np.clip(self._descents_in(work), 1, budgets.RESTARTS_PER_BATCH)
            self._batch(int(count), np.inf)

    def _improve(self, is_unlimited: bool) -> None:
        """Branch changes and restarts, until they find nothing new or the work is spent."""
        clock = self._run.clock
        began = clock.work
        patience: float = budgets.STALE_RESTARTS
        if is_unlimited:
            patience = np.inf if np.isfinite(clock.limit) else budgets.STALE_GLOBAL_RESTARTS
        stale = 0
        while stale < patience and not self._has_all_it_needs():
            budget = np.inf if is_unlimited else self._budget()
            if self.work_of_a_descent < budget:
                self._change_branch(min(budget, budgets.LONG_SEARCH) / budgets.BRANCH_CHANGES_PER_SEARCH)
            room = self._descents_in(began + budget - clock.work)
            if room < 1:
                break
            for is_new in self._batch(int(min(room, budgets.RESTARTS_PER_BATCH)), budget):
                stale = 0 if is_new else stale + 1

    def _has_all_it_needs(self) -> bool:
        run = self._run
        any_point_will_do = run.options.search == "local" or not run.structure.has_objective
        return any_point_will_do and run.best is not None

    def _descents_in(self, work: float) -> float:
        return work / max(self.work_of_a_descent, _LEAST_DESCENT_WORK)

    def _change_branch(self, work: float) -> None:
        """Once for each new best point."""
        run = self._run
        if run.best is not None and run.best.value < self._value_at_last_changes - run.incumbent.tie(run.best.value):
            change_branch(run, work)
            self._value_at_last_changes = run.best.value

    def _batch(self, count: int, budget: float) -> list[bool]:
        """Which of the descents found a new local optimum."""
        run = self._run
        starts = [self._planned.pop(0) if self._planned else next(self._restart_numbers) for _ in range(count)]
        least = budgets.SEARCH if run.best is None else budgets.SHORT_RESTART
        allowance = max(min(budgets.STRAGGLER * self.work_of_a_descent, budget), least)
        are_new = []
        for result in run_batch(run, starts, allowance):
            is_new = self._is_new(result)
            are_new.append(is_new)
            self._results.append(result)
            if is_new:
                self._planned += result.leads
        return are_new

    def _is_new(self, result: DescentResult) -> bool:
        return result.found_a_point and all(self._are_distinct(result.value, other.value) for other in self._results)

    def _are_distinct(self, value: float, other: float) -> bool:
        return abs(value - other) > _TIES_BETWEEN_OPTIMA * self._run.incumbent.tie(value)

    def _budget(self) -> float:
        if self._run.best is None:
            return budgets.for_rescue(self.work_of_a_descent, self._was_infeasible_twice())
        values = sorted(result.value for result in self._results if result.found_a_point)
        gaps = sum(self._are_distinct(lower, higher) for lower, higher in itertools.pairwise(values))
        return budgets.for_improvement(self.work_of_a_descent, distinct_optima=gaps + 1)

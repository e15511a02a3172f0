"""What the rows of auto's table do. No stage asks whether it should run: the table has decided that."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

from bilevel_nl._core.errors import Code, Halt
from bilevel_nl._model.bilevel import Bilevel
from bilevel_nl._model.mpec import Lpec
from bilevel_nl._solvers.exact.bb import BranchAndBound
from bilevel_nl._solvers.exact.mlb import MlbSearch
from bilevel_nl._solvers.local.multistart.moves import follow_certificate
from bilevel_nl._solvers.local.multistart.search import Multistart
from bilevel_nl._solvers.run.completion import completed
from bilevel_nl._solvers.run.run import Run
from bilevel_nl._solvers.special.annealing import PriceSearch
from bilevel_nl._solvers.special.milp import solve_milp

# These budgets are the same for every problem; budgets.py has those that are not. All are work, about seconds.
TURN = 0.5  # of the proof, and then of the restarts, while a gap remains
_ANNEALING_TURN = 1.5  # longer, since on prices the tree's bound seldom moves
_DECISION_SEARCH = 3.0  # local search over integers, which only gives enumeration or the tree an incumbent
_SPATIAL_TRIAL = 1.5  # a look at a global proof of a small nonlinear problem, which would save the restarts
_SPATIAL_GROWTH = 3  # from one turn to the next, so that the trees that are thrown away cost half of the last
_RESTARTS_PER_SPATIAL = 0.25  # of each turn: the restarts have had their own budget before

# A turn starts only if it is likely to end before the time limit, with room to check its point.
_TURN_ALLOWANCE = 1.5  # times the longest turn so far
_TIME_RESERVE = 0.02  # of the time limit


class Stages:
    """They share one multistart search and one tree of each kind, which go on from where they last stopped."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self._multistart = Multistart(run)
        self._tree: BranchAndBound | None = None

    @property
    def work_of_a_descent(self) -> float:
        return self._multistart.work_of_a_descent

    @property
    def tree_has_begun(self) -> bool:
        return self._tree is not None

    # Points

    def first_response(self) -> None:
        run = self.run
        levels = run.levels
        response = levels.followers.best_response(levels.allowed_start())
        if response.found and not levels.is_feasible(response):
            response = completed(run.bilevel, response, run.clock)
        if levels.is_feasible(response) and run.verifier.offer(response.z, "reply").passed:
            run.progress.step("reply", response.z, 0.0, "a first point")

    def descend_from_central_path(self, lower_level: Bilevel | None) -> None:
        from bilevel_nl._solvers.local.ir.warm_start import start_from_central_path

        assert lower_level is not None
        run = self.run
        w = start_from_central_path(run, lower_level)
        if w is None:
            return
        if run.best is None or run.structure.has_objective:  # or else nothing could be better
            self._multistart.descend_from(w)

    def first_descent(self) -> None:
        self._multistart.first_descent(persist=False)

    def vertex_method(self) -> None:
        from bilevel_nl._solvers.local.vertex import walk

        try:
            walk.solve(self.run)
        except Halt as halt:
            if halt.code not in (Code.METHOD_DOES_NOT_FIT, Code.FAILURE):  # later rows may still succeed
                raise

    def multistart(self, is_last: bool) -> None:
        self._multistart.complete(is_last)

    def restart(self) -> None:
        self._multistart.restart(TURN)

    def anneal(self) -> None:
        self._annealing.advance(_ANNEALING_TURN)

    def follow_descent_directions(self) -> None:
        follow_certificate(self.run, self._convex_form)

    def report_failed_descents(self) -> None:
        self._multistart.give_up_if_empty()

    # Proofs

    def integer_follower(self) -> None:
        from bilevel_nl._solvers.plans import integer_follower  # it imports SCIP

        integer_follower.solve(self.run)

    def single_milp(self, program: Lpec | None, work: float) -> None:
        assert program is not None
        solve_milp(self.run, program, work)

    def search_decisions(self, most_enumerated: int, work: float) -> None:
        from bilevel_nl._solvers.exact.enumeration.search import Decisions

        decisions = Decisions(self.run)
        are_few = decisions.can_enumerate(most_enumerated)
        decisions.improve(_DECISION_SEARCH, swaps=not are_few)
        if are_few:
            decisions.enumerate(work)

    def branch_and_bound(self, work: float) -> None:
        self._begun_tree().advance(work)

    def close_gap(self, work: float, to_the_time_limit: bool, search: Callable[[], None] | None = None) -> None:
        """Branch-and-bound by turns with a search, for that much work, and then for what is left of a time limit."""
        run = self.run
        clock = run.clock
        budget_end = clock.work + work
        tree = self._begun_tree()
        longest_turn = 0.0
        while not tree.exhausted:
            if clock.work >= budget_end:
                if not to_the_time_limit:
                    return
                if clock.remaining() < _TURN_ALLOWANCE * longest_turn + _TIME_RESERVE * clock.limit:
                    run.progress.remark += "; the time limit ended the search"
                    return
            began = clock.elapsed()
            if tree.advance(TURN):
                return
            if search is not None:
                search()
            longest_turn = max(longest_turn, clock.elapsed() - began)

    def descend_and_try_spatial_tree(self, per_round: float, keep_remark: bool) -> None:
        """A trial that fails is worth a remark only to a user who asked for a proof."""
        self.first_descent()
        is_settled = self._spatial_tree.advance(_SPATIAL_TRIAL, per_round)
        if not (is_settled or keep_remark):
            self.run.progress.remark = ""

    def close_spatial_gap(self, longest_turn: float) -> None:
        """By turns with restarts. Each turn starts a new tree, so the turns grow."""
        tree = self._spatial_tree
        work = TURN
        while not tree.stalled and work <= longest_turn:
            if tree.advance(work):
                return
            self._multistart.restart(_RESTARTS_PER_SPATIAL * work)
            work *= _SPATIAL_GROWTH
        self.multistart(is_last=True)

    def _begun_tree(self) -> BranchAndBound:
        if self._tree is None:
            self._tree = BranchAndBound(self.run)
        return self._tree

    @cached_property
    def _spatial_tree(self) -> MlbSearch:
        return MlbSearch(self.run, self._multistart.descend_near)

    @cached_property
    def _annealing(self) -> PriceSearch:
        return PriceSearch(self.run, self._convex_form)

    @property
    def _convex_form(self) -> Lpec:
        program = self.run.levels.forms.convex
        assert program is not None
        return program

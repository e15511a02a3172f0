"""What each row of auto's table does. Every stage returns whether the run is finished."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._decisions.search import Decisions
from .._errors import Code, Halt
from .._forms.kkt import KktForm
from .._forms.normal_map import NormalMap
from .._methods import bc, mlb, vertex
from .._methods.bb import Proof
from .._methods.ir import central
from .._methods.relax import watcher
from .._pairs.newton import Newton
from .._run.gate import Bound, Source
from .._run.run import Run
from . import effort
from .descent import Start
from .milp import solve_milp
from .moves import follow_certificate
from .prices import PriceSearch
from .search import Search
from .structure import Structure


def _unless_it_fails(method: Callable[[Run], None], run: Run) -> None:
    try:
        method(run)
    except Halt as halt:
        if halt.code not in (Code.METHOD_DOES_NOT_FIT, Code.FAILURE):
            raise


class Stages:
    """They share a search and a proof, each of which goes on from where it last stopped."""

    def __init__(self, run: Run, structure: Structure) -> None:
        self.run, self.it = run, structure
        self._search = Search(run)
        self._decisions: Decisions | None = None
        self._tree_begun = False

    @cached_property
    def _proof(self) -> Proof:
        self._tree_begun = True
        return Proof(self.run)

    @cached_property
    def _prices(self) -> PriceSearch:
        assert self.it.convex_form is not None
        return PriceSearch(self.run, self.it.convex_form)

    def nothing_to_improve(self) -> bool:
        """With no objective, every verified point is as good as any other."""
        run = self.run
        if run.best is not None and not run.bilevel.has_objective:
            run.gate.add(Bound(run.best.value, Source("a constant objective")))
            return True
        return run.gate.settled

    def branch_and_cut(self) -> bool:
        bc.solve(self.run)
        return True

    def first_reply(self) -> bool:
        run, levels = self.run, self.run.levels
        z = levels.allowed_start()
        reply = None if levels.followers.merged is None else levels.followers.reply(z)
        if reply is not None and reply.found and not levels.is_feasible(reply):
            reply = levels.completed(reply)
        if reply is not None and levels.is_feasible(reply) and run.referee.offer(reply.z, "reply").passed:
            run.progress.step("reply", reply.z, 0.0, "a first point")
        return False

    def along_the_central_path(self) -> bool:
        """The end of ir's central path, or the solution of a square system, is the start of a descent."""
        run, lower_level = self.run, self.it.lower_level
        assert lower_level is not None
        kkt = run.levels.kkt if lower_level is run.bilevel else KktForm(lower_level)
        newton, start, end = Newton(NormalMap(kkt), run.clock), kkt.lift(lower_level.start), None
        if not len(newton.form.x):
            p = newton.exact(newton.form.unknowns(start))
            end = None if p is None else newton.form.point(p, 0.0)
        elif central.suits(kkt):
            end = central.CentralPath(newton, watcher(run, kkt.mpec, "ir")).end(start, effort.SETTLED)
        if end is not None and kkt.mpec.infeasibility(end) <= 1e-3:
            w = end if lower_level is run.bilevel else run.levels.kkt.lift(end)
            if kkt.mpec.infeasibility(end) <= 1e-9:
                run.referee.offer(w, "ir", lifted=True)
            if not self.nothing_to_improve():
                self._search.descend_from(Start(w, "branch"))
        return False

    def first_descent(self) -> bool:
        self._search.first_descent(persist=False)
        return False

    def walk(self) -> bool:
        _unless_it_fails(vertex.solve, self.run)
        return False

    def walk_only(self) -> bool:
        self.walk()
        return self.run.best is not None and self.run.best.method == "vertex"

    def try_tree(self) -> bool:
        return self._proof.advance(effort.for_trial(self.it))

    def milp(self) -> bool:
        assert self.it.milp is not None
        return solve_milp(self.run, self.it.milp, math.inf if self._has_limit else effort.for_proof(self.it))

    def decisions(self) -> bool:
        self._decisions = decisions = Decisions(self.run)
        few = decisions.can_enumerate(effort.LINEAR_DECISIONS if self.it.linear_nodes else effort.DECISIONS)
        decisions.improve(effort.LOCAL_SEARCH, swaps=not few)
        if few:
            decisions.enumerate(math.inf if self._has_limit else effort.for_proof(self.it))
        return False

    def descend_then_try_tree(self) -> bool:
        run = self.run
        self._search.first_descent(persist=False)
        worth_trying = run.best is None or not (self.it.local or self._search.cost > effort.DEAR_DESCENT)
        return worth_trying and self._proof.advance(effort.for_trial(self.it))

    @cached_property
    def _spatial(self) -> mlb.Proof:
        return mlb.Proof(self.run, self._search.descend_near)

    def descend_then_try_spatial(self) -> bool:
        self._search.first_descent(persist=False)
        if self._spatial.advance(effort.SPATIAL_TRIAL, effort.SPATIAL_ROUND):
            return True
        if self.it.search != "global":
            self.run.progress.remark = ""
        return False

    def close_spatial_gap(self) -> bool:
        """Each turn starts a new tree, so the turns grow."""
        work, proof = effort.TURN, self._spatial
        while not proof.stalled and (self._has_limit or work <= effort.SPATIAL_MOST):
            if proof.advance(work):
                return True
            self._search.restart(work / 4)
            work *= 3
        self._search.complete()
        return True

    def descents(self) -> bool:
        # On a linear problem with a point, the tree's own incumbents are better than a homotopy's.
        if self.run.best is None or not (self.it.walkable or (self.it.linear_nodes and self.it.integers)):
            last = self.it.convex_form is None and not (self.it.spatial and self.it.search == "global")
            self._search.complete(last_chance=last, endless=last)
        return False

    def rescue(self) -> bool:
        if self.run.best is None:
            self._search.complete()
        return True

    @property
    def _has_limit(self) -> bool:
        return math.isfinite(self.run.clock.limit) and not self.it.local

    def close_gap(self) -> bool:
        """For auto's own budget, and then for what is left of a time limit."""
        run, clock = self.run, self.run.clock
        budget = clock.work + effort.for_proof(self.it) - effort.for_trial(self.it)
        if self._tree_begun or self.it.search == "global":
            turn = 0.0
            while not self._proof.exhausted and (clock.work < budget or self._has_limit):
                if clock.work >= budget and clock.remaining() < 1.5 * turn + 0.02 * clock.limit:
                    run.progress.remark += "; the time limit ended the search"
                    break
                began = clock.elapsed()
                if self._proof.advance(effort.TURN):
                    return True
                self._take_a_turn_at_search()
                turn = max(turn, clock.elapsed() - began)
        if self.it.linear_pricing:
            assert self.it.convex_form is not None
            follow_certificate(run, self.it.convex_form)
        else:
            self._search.give_up_if_empty()
        return False

    def _take_a_turn_at_search(self) -> None:
        if self.it.linear_pricing:
            if self.run.levels.followers.merged is not None:
                self._prices.advance(effort.ANNEALING)
        elif not (self.it.walkable or self.it.integers or self.it.local) and np.isfinite(self.run.clock.limit):
            self._search.restart(effort.TURN)

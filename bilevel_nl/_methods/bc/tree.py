"""The search on SCIP. Its relaxation lets the leader choose y; our handler cuts off or branches on what is no reply.

SCIP is never given a solution. Points go through the final check, and their value comes back as its cutoff.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import pyscipopt
from pyscipopt import SCIP_EVENTTYPE, SCIP_LPSOLSTAT, SCIP_RESULT

from ..._checks.feasibility import check_feasibility
from ..._engines.cutting import CuttingTree, Row
from ..._engines.outcome import Outcome, Status
from ..._engines.scip import ENDLESS, Ending, Stop
from ..._follower.integer import integer_reply
from ..._model.mpec import Lpec
from ..._model.sparse import Vector, largest
from ..._run.gate import Approach, Bound, Source
from ..._run.run import Run
from .form import Form
from .interdiction import Interdiction
from .points import Limit, least_value, most_clearance, polished, touches
from .regions import Bounds, Exits, Moves, Replies

_ROUNDS_AT_ROOT, _ROUNDS = 40, 3  # of cuts at fractional points
_INTEGRAL_ROUNDS = 10
_REPLY_SHARE = 0.25  # of the work, for replies that no node needs
_FEW_LINKING = 15
_MOST_UNBOUNDED = 200  # nodes whose relaxation is unbounded
_MOST_WITHOUT_BOUND = 1000  # nodes; SCIP may split an unbounded factor for ever, and never ask us
_MOST_FINE_SPLITS = 3000  # of nodes that only SCIP's tolerance keeps open
_MOST_TIE_SPLITS = 100  # the same, of nodes whose value is only approached
_MOST_LIMITS = 300  # at one node; a quadratic follower's replies may otherwise creep along for ever
_WITHIN = 0.9  # of tol: near enough to a value that is only approached, yet as far from the limit as that allows
_LINE_EVERY = 1.0  # work
_NOTHING, _CUT, _EMPTY = SCIP_RESULT.DIDNOTFIND, SCIP_RESULT.SEPARATED, SCIP_RESULT.CUTOFF
_SOURCE = Source("branch-and-cut", "SCIP")


class Tree:
    """`doubt` says why SCIP's word on the points below a cutoff does not count. Without it no bound is handed over."""

    def __init__(
        self, run: Run, form: Form, program: Lpec, game: Interdiction | None, doubt: Callable[[float], str] | None
    ) -> None:
        form = copy.copy(form)
        form.relaxation = program
        self.run, self.form, self._game, self._doubt = run, form, game, doubt
        self._values_only = game is not None and game.stake is not None
        tight = form.has_continuous_limits or not (form.f.is_linear and form.F.is_linear)
        self._scip = scip = CuttingTree(program, run.clock, 1e-9 if tight else 1e-7)
        if not form.f.is_linear:
            scip.add_epigraph(form.n, form.f.linear, form.f.hessian)
        if not form.F.is_linear:
            scip.add_epigraph(form.size - 1, form.F.linear, form.F.hessian)
        for j in form.linking.tolist() if len(form.linking) <= _FEW_LINKING else ():
            scip.model.chgVarBranchPriority(scip.variables[j], 1)
        self._replies = Replies(form)
        self._moves = None if game is not None else Moves(form, (program.lower, program.upper))
        self._solved: dict[bytes, Vector | Limit | None] = {}
        self._suggested: list[Vector] = []
        self._everywhere: dict[bytes, Limit] = {}
        self._at_node: dict[int, list[Limit]] = {}
        self._node, self._rounds, self._integral_rounds, self._pivots = -1, 0, 0, 0
        self._unbounded_nodes = self._fine_splits = 0
        self._began = self._last_line = run.clock.work
        self._reply_work, self._limit = 0.0, np.inf
        self._cutoff = np.inf
        self._closed = np.inf  # the least bound of the nodes that we have closed
        self._approached = np.inf  # the same, of those whose best value no point attains
        self.bound, self.nodes, self.runs_away = -np.inf, 0, False

    def search(self, work: float) -> bool:
        """Returns whether every node has been passed."""
        model, clock = self._scip.model, self.run.clock
        self._limit = clock.work + work
        self._work_per_pivot = 1e-5 + 2e-8 * len(self.form.relaxation.matrix.value) ** 0.9
        model.includeConshdlr(
            _Handler(self), "follower", "the follower is optimal", sepapriority=100, enfopriority=-3_000_000,
            chckpriority=-3_000_000, sepafreq=1, needscons=False,
        )  # fmt: skip
        if not (self.form.f.is_linear and self.form.F.is_linear):
            model.includeConshdlr(
                _EarlyHandler(self), "early", "the same, before products are branched on", enfopriority=60,
                chckpriority=-3_000_000, needscons=False,
            )  # fmt: skip
        self._lower_cutoff()
        ending = self._scip.solve(SCIP_EVENTTYPE.NODEFOCUSED, self._between_nodes)
        self.nodes = model.getNNodes()
        self.runs_away |= ending is Ending.UNBOUNDED
        if ending is Ending.FINISHED:
            self._hand_over(np.inf)
        else:
            clock.check()
        return ending is Ending.FINISHED

    def guarded(self, step: Callable[[], Any], otherwise: Any) -> dict[str, Any]:
        return {"result": self._scip.guarded(step, otherwise)}

    def begin(self) -> None:
        self._scip.begin()

    def lock(self, up: int, kind: int) -> None:
        model = self._scip.model
        for variable in self._scip.variables:
            model.addVarLocksType(model.getTransformedVar(variable), kind, up, up)

    # The incumbent and the bound

    def _lower_cutoff(self) -> None:
        if (best := self.run.best) is None:
            return
        value = self.form.to_tree(best.value - self.run.incumbent.allowed_gap(best.value) / 2)
        if value < self._cutoff:
            self._cutoff = value
            self._scip.model.setObjlimit(value)

    @property
    def approaches(self) -> bool:
        """Whether a value that no point attains is better than the best point's."""
        return self._approached < self._cutoff

    def _hand_over(self, open_nodes: float) -> None:
        least = min(open_nodes, self._closed, self._approached, self._cutoff)
        self.bound = self.form.from_tree(least)
        if self._doubt is None or open_nodes <= -ENDLESS or ENDLESS <= open_nodes < np.inf:
            return
        approach = Approach.OPEN_ROW if self.approaches and least == self._approached else None
        reason = "no point satisfies the rows with the follower optimal"
        self.run.gate.add(Bound(self.bound, _SOURCE, self._doubt(self._cutoff), approach, reason))

    def _offer(self, w: Vector) -> bool:
        """Whether it passed, or is no better than the best point."""
        run, z = self.run, w[: self.form.n]
        if not (before := np.inf if run.best is None else run.best.value) > run.bilevel.objective.value(z):
            return True
        passed = run.referee.offer(z, "bc", strictly=True).passed
        if run.best is not None and run.best.value < before:
            self._lower_cutoff()
            run.progress.step("bc", run.best.z, 0.0, f"incumbent at node {self._scip.model.getNNodes()}")
        return passed

    def _between_nodes(self) -> None:
        run, model = self.run, self._scip.model
        pivots = model.getNLPIterations()
        run.clock.work += 2e-4 + self._work_per_pivot * (pivots - self._pivots)
        self._pivots = pivots
        self._hand_over(model.getDualbound())
        if model.getNNodes() > _MOST_WITHOUT_BOUND and model.getDualbound() <= -ENDLESS:
            self._run_away()
        if run.clock.work >= self._last_line + _LINE_EVERY:
            self._last_line, best = run.clock.work, None if run.best is None else run.best.z
            run.progress.step("bc", best, 0.0, f"{model.getNNodes()} nodes, {run.gate.standing()}")
        run.clock.check()
        run.progress.check_iterations(model.getNNodes() - 1)
        if run.clock.work > self._limit:
            raise Stop

    def suggest(self, solution: Any) -> None:
        model = self._scip.model
        if solution is not None and (self.run.best is None or model.getSolObjVal(solution) < self._cutoff):
            self._suggested = [np.array([model.getSolVal(solution, variable) for variable in self._scip.variables])]

    # Replies

    def _rounded(self, w: Vector) -> Vector:
        program = self.form.relaxation
        w = np.clip(w, program.lower, program.upper)
        w[program.integers] = np.round(w[program.integers])
        return w + 0.0

    @property
    def _can_spare_a_reply(self) -> bool:
        share = 2 * _REPLY_SHARE if self.run.best is None else _REPLY_SHARE
        return self._reply_work <= share * (self.run.clock.work - self._began)

    def _reply(self, w: Vector) -> Vector | None:
        """w, which is rounded, with the follower's reply as its y. A new one is offered."""
        run, form = self.run, self.form
        if new := (key := w[form.linking].tobytes()) not in self._solved:
            assert run.levels.followers.merged is not None
            began, found = run.clock.work, integer_reply(run.levels.followers.merged, w)
            self._reply_work += run.clock.work - began
            run.levels.followers.statuses.add(found.status)
            if len(self._solved) * (form.n + 30) > 2e7:
                self._solved.clear()
            self._solved[key] = found.point[form.y] if found.solved else self._against_its_ray(found)
        if not isinstance(y := self._solved[key], np.ndarray):
            return None
        reply = w.copy()
        reply[form.y] = y
        if new and self._game is None:
            self._replies.remember(reply)
        if not form.has_continuous_limits and run.bilevel.violation(reply) <= 1e-9:
            self._offer(reply)
        return reply

    def _against_its_ray(self, found: Outcome) -> Limit | None:
        """The row that rules out every x at which the follower gains for ever in that way."""
        if found.status is not Status.UNBOUNDED or found.ray is None:
            return None
        limit = Limit(*self.form.ray_row(found.ray))
        if not limit.coefficients.any() and limit.limit > 0:
            self.run.gate.add(Bound(np.inf, Source("the follower's ray"), reason="the follower has no optimum"))
            raise Stop
        self._keep_everywhere(limit)
        return limit

    def _keep_everywhere(self, limit: Limit) -> None:
        self._everywhere[np.r_[limit.coefficients, limit.limit].tobytes()] = limit

    def _is_best(self, w: Vector, reply: Vector) -> bool:
        """To within SCIP's tolerance, below which no cut would move it."""
        least = self.form.f.varying(reply)
        now = self.form.value @ w if self._values_only else self.form.f.varying(w)
        return bool(now <= least + 1e-9 * max(1, abs(least)))

    # Cuts

    def _enter(self) -> tuple[Vector, Bounds]:
        scip, run = self._scip, self.run
        if (number := scip.model.getCurrentNode().getNumber()) != self._node:
            self._node, self._rounds, self._integral_rounds = number, 0, 0
        run.clock.work += 3e-4 + 1e-6 * self.form.size
        run.clock.check()
        while self._suggested and self._can_spare_a_reply:
            if largest(suggested := self._suggested.pop()) < 1e12:
                self._reply(self._rounded(suggested))
        return scip.point(), scip.bounds()

    def _cut(self, exits: Exits | None, w: Vector, bounds: Bounds) -> Any:
        if exits is None:
            return _NOTHING
        if not len(exits.limits):
            return _EMPTY
        gaps = exits.limits - exits.facets @ w
        if np.any(gaps <= 1e-5 * np.abs(exits.facets).max(axis=1)):
            return _NOTHING
        if not (alone := len(gaps) == 1) and not self._has_basis:
            return _NOTHING
        cut = Row(exits.facets[0], exits.limits[0]) if alone else self._scip.intersection_cut(exits.facets, gaps)
        return _NOTHING if cut is None else _outcome(self._scip.add_cut(cut, w, bounds))

    def _interdiction_cut(self, start: Vector, w: Vector, bounds: Bounds) -> Any:
        assert self._game is not None
        cut = self._game.cut(self._game.greedy(w, start, self.form.is_integer[self.form.y]), self.form.value)
        return _outcome(self._scip.add_cut(cut, w, bounds, local=False))

    def separate(self) -> Any:
        """At a fractional point."""
        form, (w, bounds) = self.form, self._enter()
        self._rounds += 1
        most = _ROUNDS if self._scip.model.getDepth() else _ROUNDS_AT_ROOT
        if self._rounds > most or not form.f.is_linear or not self._has_basis:
            return _NOTHING
        if self._game is not None:
            return self._interdiction_cut(np.zeros(len(form.y)), w, bounds)
        assert self._moves is not None
        settled = np.array_equal(bounds[0][form.linking], bounds[1][form.linking])
        if not settled and (result := self._cut(self._moves.around(w, bounds), w, bounds)) != _NOTHING:
            return result
        reply, rounded = None if settled else self._replies.around(w), self._rounded(w)
        integral = largest((rounded - w)[form.linking]) <= 1e-7 and not form.has_continuous_limits
        if reply is None and integral and (settled or self._can_spare_a_reply):
            reply = self._reply(rounded)
        return _NOTHING if reply is None else self._cut(self._replies.exits(reply, bounds), w, bounds)

    @property
    def _has_basis(self) -> bool:
        model = self._scip.model
        return bool(model.getLPSolstat() == SCIP_LPSOLSTAT.OPTIMAL and model.isLPSolBasic())

    def enforce(self) -> Any:
        """At a point whose integers are whole."""
        w, bounds = self._enter()
        self._integral_rounds += 1
        moves = self._moves if self._may_cut and not self._can_spare_a_reply else None
        if moves is not None and (result := self._cut(moves.around(w, bounds), w, bounds)) != _NOTHING:
            return result
        point = self._rounded(w)
        if self._scip.model.getLPSolstat() != SCIP_LPSOLSTAT.UNBOUNDEDRAY:
            return self._move_on(point, w, bounds) or self._settle(point, float(self.form.relaxation.cost @ w), bounds)
        self._unbounded_nodes += 1
        if largest(point[self.form.linking]) > 1e9 or self._unbounded_nodes > _MOST_UNBOUNDED:
            return self._run_away()
        return self._move_on(point, w, bounds, endless=True) or self._run_away()

    def enforce_early(self) -> Any:
        """SCIP would refine its products to the last digits at a point that is no reply, so this comes before that."""
        w, bounds = self._enter()
        point = self._rounded(w)
        if not self._has_basis or largest(point - w) > 1e-9 or self._integral_rounds > _INTEGRAL_ROUNDS:
            return SCIP_RESULT.FEASIBLE
        self._integral_rounds += 1
        return self._move_on(point, w, bounds) or SCIP_RESULT.FEASIBLE

    @property
    def _may_cut(self) -> bool:
        return self._has_basis and self._integral_rounds <= _INTEGRAL_ROUNDS

    def _move_on(self, point: Vector, w: Vector, bounds: Bounds, endless: bool = False) -> Any:
        """A cut or children that leave w out, since it holds no best reply. None if there are none.

        `point` is w rounded, and `endless` says that the relaxation is unbounded along a ray from it.
        """
        form = self.form
        if not endless and touches(point, self._limits_here()):
            return None
        if (reply := self._reply(point)) is None:
            return self._without_reply(point, w, bounds)
        if self._scip.model.getLPSolstat() == SCIP_LPSOLSTAT.OBJLIMIT:  # the reply has lowered the cutoff
            return _EMPTY
        if self._game is not None and (result := self._interdiction_cut(reply[form.y], w, bounds)) != _NOTHING:
            return result
        if self._is_best(point, reply):
            return self._along_the_ray(reply, bounds) if endless else None
        if self._game is not None:
            return self._add_children([[Limit(*self._game.cut(reply[form.y], form.value))]], w)

        exits, least = self._replies.exits(reply, bounds), form.f.varying(reply)
        if self._moves is not None and not endless and form.value @ point > least + 1e-6 * max(1, abs(least)):
            self._moves.learn(reply - point)
        if not len(form.in_rows):
            self._keep_everywhere(Limit(exits.facets[-1], exits.limits[-1]))
            added = self._scip.add_cut(Row(exits.facets[-1], exits.limits[-1]), w, bounds, local=False)
            if added is not None:
                return _outcome(added)
        elif self._may_cut and not form.has_continuous_limits and (result := self._cut(exits, w, bounds)) != _NOTHING:
            return result
        by_variable = len(exits.limits) > 1 and not (form.has_continuous_limits or endless)
        return (by_variable and self._split(w, bounds)) or self._branch_on(exits, w)

    def _without_reply(self, point: Vector, w: Vector, bounds: Bounds) -> Any:
        """The follower has no best reply at this x, which says nothing of any other."""
        limit = self._solved.get(point[self.form.linking].tobytes())
        if not isinstance(limit, Limit):
            return None
        added = self._scip.add_cut(Row(limit.coefficients, limit.limit), w, bounds, local=False)
        return self._add_children([[limit]], w) if added is None else _outcome(added)

    def _along_the_ray(self, reply: Vector, bounds: Bounds) -> Any:
        """The relaxation's ray starts at a best reply. That reply's row on the value may still end it."""
        exits = self._replies.exits(reply, bounds)
        row, limit = exits.facets[-1], exits.limits[-1]
        known = any(limit <= own.limit and np.array_equal(row, own.coefficients) for own in self._limits_here())
        return None if known or self._game is not None else self._branch_on(exits, None)

    def without_lp(self) -> Any:
        """SCIP could not solve the node's LP."""
        bounds = self._scip.bounds()
        lowest = self._scip.model.getCurrentNode().getLowerbound()
        point = np.clip(0, *bounds)
        return self._split(point, bounds) or self._settle(point, lowest if lowest > -ENDLESS else -np.inf, bounds)

    # Branching

    def _run_away(self) -> Any:
        self.runs_away = True
        raise Stop

    def _split(self, w: Vector, bounds: Bounds) -> Any:
        """On an integer that the follower sees, if one with finite bounds is left."""
        form = self.form
        open_ones = [
            j for j in form.linking.tolist() if form.is_integer[j] and 0 < bounds[1][j] - bounds[0][j] < ENDLESS / 2
        ]
        return self._split_among(open_ones, w, bounds)

    def _split_among(self, columns: list[int], w: Vector, bounds: Bounds) -> Any:
        if not columns:
            return None
        j = max(columns, key=lambda j: (abs(w[j] - bounds[0][j]) > 0.5, abs(self.form.relaxation.cost[j])))
        self._scip.model.branchVarVal(self._scip.variables[j], float(np.round(w[j])))
        return SCIP_RESULT.BRANCHED

    def _limits_here(self) -> list[Limit]:
        node, limits = self._scip.model.getCurrentNode(), list(self._everywhere.values())
        while node is not None and self._at_node:
            limits += self._at_node.get(node.getNumber(), [])
            node = node.getParent()
        return limits

    def _branch_on(self, exits: Exits, w: Vector | None) -> Any:
        """A child for each way out, in which the earlier ways are shut (Xu and Wang, Comput. Oper. Res. 41, 2014)."""
        ways = [Limit(*way) for way in zip(*exits)]
        shut = [Limit(-way.coefficients, -way.limit) for way in ways]
        if len(self._limits_here()) - len(self._everywhere) > _MOST_LIMITS:
            return None
        return self._add_children([[way, *shut[:k]] for k, way in enumerate(ways)], w)

    def _add_children(self, children: list[list[Limit]], w: Vector | None) -> Any:
        """None if one of them would have w again.

        SCIP is given a strict limit as a weak one, so that no point is lost, however near to it. A child may then
        have w on that limit, and `_settle` looks beyond it.
        """
        tolerance = 2 * self._scip.model.feastol()
        for way, *_ in children:
            reached = way.limit + (way.margin / 2 if way.margin else -tolerance * max(1, abs(way.limit)))
            if w is not None and way.coefficients @ w >= reached:
                return None
        for limits in children:
            number = self._scip.add_child([Row(row.coefficients, row.limit) for row in limits])
            if w is None or limits[0].margin or not self.form.is_integer[: self.form.n].all():
                self._at_node[number] = limits
        return SCIP_RESULT.BRANCHED

    # Closing

    def _close(self, bound: float) -> Any:
        self._closed = min(self._closed, bound)
        return _EMPTY

    def _reaches_cutoff(self, value: float) -> bool:
        """Whether closing a node at this bound leaves the gap closed."""
        best = self.run.best
        return best is not None and value >= self.form.to_tree(
            best.value - 0.9 * self.run.incumbent.allowed_gap(best.value)
        )

    def _settle(self, point: Vector, value: float, bounds: Bounds) -> Any:
        """No cut moves the node's solution. It is near a best reply or a strict limit, or owed to a tolerance."""
        form, limits = self.form, self._limits_here()
        on_a_limit = touches(point, limits)
        if on_a_limit and most_clearance(form, bounds, limits, self.run.clock) == 0:
            return _EMPTY
        if self._values_only or (form.is_integer[: form.n].all() and not on_a_limit):
            return self._settle_integers(point, value, bounds)
        if on_a_limit and most_clearance(form, (point, point), limits, self.run.clock) == 0:
            return self._split_finely(point, bounds, value, lambda: np.inf)

        binding = limits
        if not on_a_limit and (reply := self._reply(point)) is not None:
            exits = self._replies.exits(reply, bounds)
            binding = [*limits, Limit(exits.facets[-1], exits.limits[-1])]
            limits = binding if len(exits.limits) == 1 else limits
        tip = polished(form, point, binding, self.run.clock)
        if tip.solved and (result := self._from_the_tip(tip.point, point, binding, value, bounds)):
            return result
        if not tip.solved and not form.has_continuous_limits:
            self._offer(point)
        return self._split_finely(point, bounds, value, lambda: least_value(form, point, limits, self.run.clock))

    def _settle_integers(self, point: Vector, value: float, bounds: Bounds) -> Any:
        """The integers decide F."""
        reply = self._reply(point)
        candidate = reply if self._values_only and reply is not None else point
        passed = self._offer(candidate)

        def exact_value() -> float:
            z = candidate[: self.form.n]
            if self._values_only and reply is None:
                return -np.inf
            if not passed and (self.run.referee.prefers_another(z) or not check_feasibility(self.run.model, z).passed):
                return np.inf
            return self.form.F.varying(z)

        return self._split_finely(point, bounds, value, exact_value)

    def _from_the_tip(self, tip: Vector, point: Vector, limits: list[Limit], value: float, bounds: Bounds) -> Any:
        """The tip is the node's exact solution. On a strict limit it may be no point, and only those beside it are."""
        form, candidate = self.form, tip
        if not self._offer(tip) and touches(tip, limits):
            if (inside := self._step_clear(tip, limits)) is None:
                return None
            if self._offer(candidate := inside):
                if value < form.F.varying(tip) - self._allowed(tip, self.run.incumbent.proof_gap):
                    return None
                # Other integers may attain what these only approach.
                if not self._reaches_cutoff(value) and (result := self._split_any(point, bounds, _MOST_TIE_SPLITS)):
                    return result
                self._approached = min(self._approached, value, form.F.varying(tip))
                return _EMPTY
        if self._reaches_cutoff(value) or self._game is not None:
            return None
        if (reply := self._reply(candidate)) is None or self._is_best(candidate, reply):
            return None
        if self.run.bilevel.violation(reply) <= 1e-9:
            self._offer(reply)
        at = candidate.copy()
        at[form.n : form.n + (not form.f.is_linear)] = form.f.varying(candidate)
        return self._branch_on(self._replies.exits(reply, bounds), at)

    def _allowed(self, w: Vector, share: float) -> float:
        """That share of F's size at w, as the tree has it."""
        return self.form.F.factor * share * self.run.incumbent.size(self.run.bilevel.objective.value(w))

    def _step_clear(self, tip: Vector, limits: list[Limit]) -> Vector | None:
        """As far past the strict limits as tol allows, and at least their margins if there is room for that."""
        form, clock = self.form, self.run.clock
        if not (clearance := most_clearance(form, (tip, tip), limits, clock)):
            return None
        if not (far := polished(form, tip, limits, clock, clearance)).solved:
            clearance = min(clearance / 2, 1.0)
            if not (far := polished(form, tip, limits, clock, clearance)).solved:
                return None
        loss, allowed = (
            form.F.varying(far.point) - form.F.varying(tip),
            self._allowed(tip, _WITHIN * self.run.options.tol),
        )
        share = min(max(allowed / loss, 1 / clearance), 1.0) if loss > allowed else 1.0
        nearer = polished(form, tip, limits, clock, share * clearance) if share < 1 else far
        return nearer.point if nearer.solved else tip + share * (far.point - tip)

    def _split_finely(self, point: Vector, bounds: Bounds, value: float, exact_value: Callable[[], float]) -> Any:
        """If SCIP's tolerance leaves a gap, split until the integers are fixed, when the node's value is exact."""
        if self._reaches_cutoff(value):
            return self._close(value)
        integers = self.form.relaxation.integers
        if np.array_equal(bounds[0][integers], bounds[1][integers]):
            return self._close(max(value, exact_value()))
        return self._split_any(point, bounds, _MOST_FINE_SPLITS) or self._close(value)

    def _split_any(self, point: Vector, bounds: Bounds, most: int) -> Any:
        """On any integer, unless there have been that many such splits."""
        integers = self.form.relaxation.integers
        open_ones = integers[bounds[0][integers] < bounds[1][integers]].tolist()
        if not open_ones or self._fine_splits >= most:
            return None
        self._fine_splits += 1
        return self._split(point, bounds) or self._split_among(open_ones, point, bounds)


def _outcome(empty: bool | None) -> Any:
    return _NOTHING if empty is None else _EMPTY if empty else _CUT


class _Handler(pyscipopt.Conshdlr):
    def __init__(self, tree: Tree) -> None:
        self._tree = tree

    def consinitsol(self, constraints: Any) -> None:
        self._tree.guarded(self._tree.begin, None)

    def conslock(self, constraint: Any, kind: int, up: int, down: int) -> None:
        self._tree.lock(up + down, kind)

    def conssepalp(self, *_: Any) -> dict[str, Any]:
        return self._tree.guarded(self._tree.separate, _NOTHING)

    def consenfolp(self, constraints: Any, useful: int, infeasible: bool) -> dict[str, Any]:
        return {"result": SCIP_RESULT.INFEASIBLE} if infeasible else self._tree.guarded(self._tree.enforce, _EMPTY)

    def consenfops(self, *_: Any) -> dict[str, Any]:
        return self._tree.guarded(self._tree.without_lp, _EMPTY)

    def conscheck(self, constraints: Any, solution: Any, *_: Any) -> dict[str, Any]:
        self._tree.guarded(lambda: self._tree.suggest(solution), None)
        return {"result": SCIP_RESULT.INFEASIBLE}


class _EarlyHandler(pyscipopt.Conshdlr):
    def __init__(self, tree: Tree) -> None:
        self._tree = tree

    def conslock(self, *_: Any) -> None:
        """The other handler has locked every variable."""

    def consenfolp(self, *_: Any) -> dict[str, Any]:
        return self._tree.guarded(self._tree.enforce_early, _EMPTY)

    def consenfops(self, *_: Any) -> dict[str, Any]:
        return {"result": SCIP_RESULT.FEASIBLE}

    def conscheck(self, *_: Any) -> dict[str, Any]:
        return {"result": SCIP_RESULT.FEASIBLE}

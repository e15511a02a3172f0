"""The search on SCIP. Its relaxation lets the leader choose y; we cut off or branch on what is no response.

SCIP is never given a solution. Points go through the final check, and their value comes back as its cutoff.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
from pyscipopt import SCIP_EVENTTYPE, SCIP_LPSOLSTAT, SCIP_RESULT

from bilevel_nl._backends.trees.cutting import EMPTY, NOTHING, CuttingTree, Inequality
from bilevel_nl._backends.trees.scip import ENDLESS, ScipStatus, Stop
from bilevel_nl._model.algebra.sparse import Vector, largest
from bilevel_nl._model.mpec import Lpec
from bilevel_nl._solvers.run.run import Run
from bilevel_nl._verify.gate import Approach, Bound, Source

from .answers import Answers
from .branching import Branching
from .closing import Closing
from .form import MixedIntegerForm
from .handlers import Steps, include_handlers
from .interdiction import Interdiction
from .points import Limit, touches
from .regions import Bounds, Facets, Moves

_ROUNDS_AT_ROOT, _ROUNDS = 40, 1  # of cuts at fractional points
_INTEGRAL_ROUNDS = 10
_RESPONSE_SHARE = 0.125  # of the work, for responses that no node needs
_FEW_LINKING = 15
_NARROW = 2000  # an x with a wider range is not split value by value, if the response's rows can be branched on
_MOST_UNBOUNDED = 400  # visits to nodes whose relaxation is unbounded
_MOST_WITHOUT_BOUND = 1000  # nodes; SCIP may split an unbounded factor for ever, and never ask us
_LINE_EVERY = 1.0  # work
SOURCE = Source("branch-and-cut", "SCIP")


class BranchAndCut:
    """`risk` says why SCIP's word on the points below a cutoff does not count. Without it no bound is handed over."""

    def __init__(
        self,
        run: Run,
        form: MixedIntegerForm,
        program: Lpec,
        game: Interdiction | None,
        risk: Callable[[float], str] | None,
    ) -> None:
        form = copy.copy(form)
        form.relaxation = program
        self.run, self.form, self._game, self._risk = run, form, game, risk
        self._is_quadratic = not (form.f.is_linear and form.F.is_linear)
        tight = form.has_continuous_limits or self._is_quadratic
        self._scip = scip = CuttingTree(program, run.clock, 1e-9 if tight else 1e-7, bool(form.wide.any()))
        if not form.f.is_linear:
            scip.add_epigraph(form.n, form.f.linear, form.f.hessian)
        if not form.F.is_linear:
            scip.add_epigraph(form.size - 1, form.F.linear, form.F.hessian)
        for j in form.linking.tolist() if len(form.linking) <= _FEW_LINKING else ():
            scip.model.chgVarBranchPriority(scip.variables[j], 1)
        values_only = game is not None and game.zero_sum_weight is not None
        self._answers = Answers(run, form, scip, remember=game is None, values_only=values_only)
        self._branching = Branching(scip, form)
        self._closing = Closing(run, form, self._answers, self._branching, may_branch=game is None)
        self._moves = None if game is not None else Moves(form, (program.lower, program.upper))
        self._suggested: list[Vector] = []
        self._node = -1
        self._rounds = self._integral_rounds = self._pivots = self._unbounded_visits = 0
        self._began = self._last_line = run.clock.work
        self._limit = np.inf
        self.bound = -np.inf
        self.nodes = 0
        self.runs_away = False

    def search(self, work: float) -> bool:
        """Returns whether every node has been passed."""
        clock = self.run.clock
        self._limit = clock.work + work
        self._work_per_pivot = 1e-5 + 2e-8 * len(self.form.relaxation.matrix.value) ** 0.9
        early = self._enforce_early if self._is_quadratic else None
        include_handlers(self._scip, Steps(self._separate, self._enforce, self._without_lp, self._suggest, early))
        self._answers.lower_cutoff()
        ending = self._scip.solve(SCIP_EVENTTYPE.NODEFOCUSED, self._between_nodes)
        self.nodes = self._scip.model.getNNodes()
        self.runs_away |= ending is ScipStatus.UNBOUNDED
        if ending is ScipStatus.FINISHED:
            self._hand_over(np.inf)
        else:
            clock.check()
        return ending is ScipStatus.FINISHED

    # The bound

    @property
    def approaches(self) -> bool:
        """Whether a value that no point attains is better than the best point's."""
        return self._closing.approached < self._answers.cutoff

    def _hand_over(self, open_nodes: float) -> None:
        """Every point lies in an open node or a closed one, or is no better than the cutoff."""
        closing, cutoff = self._closing, self._answers.cutoff
        least = min(open_nodes, closing.closed, closing.approached, cutoff)
        self.bound = self.form.from_tree(least)
        if self._risk is not None:
            approach = Approach.OPEN_ROW if self.approaches and least == closing.approached else None
            reason = "no point satisfies the rows with the follower optimal"
            self.run.gate.add(Bound(self.bound, SOURCE, self._risk(cutoff), approach, reason))

    def _between_nodes(self) -> None:
        run, model = self.run, self._scip.model
        pivots = model.getNLPIterations()
        run.clock.work += 2e-4 + self._work_per_pivot * (pivots - self._pivots)
        self._pivots = pivots
        if abs(bound := model.getDualbound()) < ENDLESS:
            self._hand_over(bound)
        elif bound < 0 and model.getNNodes() > _MOST_WITHOUT_BOUND:
            self._run_away()
        if run.clock.work >= self._last_line + _LINE_EVERY:
            self._last_line, best = run.clock.work, None if run.best is None else run.best.z
            run.progress.step("bc", best, 0.0, f"{model.getNNodes()} nodes, {run.gate.standing()}")
        run.clock.check()
        run.progress.check_iterations(model.getNNodes() - 1)
        if run.clock.work > self._limit:
            raise Stop

    def _run_away(self) -> NoReturn:
        self.runs_away = True
        raise Stop

    # At each visit to a node

    def _suggest(self, solution: Any) -> None:
        model = self._scip.model
        if solution is not None and (self.run.best is None or model.getSolObjVal(solution) < self._answers.cutoff):
            self._suggested = [np.array([model.getSolVal(solution, variable) for variable in self._scip.variables])]

    def _rounded(self, w: Vector) -> Vector:
        program = self.form.relaxation
        w = np.clip(w, program.lower, program.upper)
        w[program.integers] = np.round(w[program.integers])
        return w + 0.0

    @property
    def _can_spare_a_response(self) -> bool:
        share = 4 * _RESPONSE_SHARE if self.run.best is None else _RESPONSE_SHARE
        return self._answers.work <= share * (self.run.clock.work - self._began)

    def _enter(self) -> tuple[Vector, Bounds]:
        scip, run = self._scip, self.run
        if (number := scip.model.getCurrentNode().getNumber()) != self._node:
            self._node, self._rounds, self._integral_rounds = number, 0, 0
        run.clock.work += 3e-4 + 1e-6 * self.form.size
        run.clock.check()
        while self._suggested and self._can_spare_a_response:
            if largest(suggested := self._suggested.pop()) < 1e12:
                self._answers.response(self._rounded(suggested))
        return scip.point(), scip.bounds()

    # Cuts

    def _cut(self, exits: Facets | None, w: Vector, bounds: Bounds) -> Any:
        if exits is None:
            return NOTHING
        if not len(exits.limits):
            return EMPTY
        gaps = exits.limits - exits.facets @ w
        if np.any(gaps <= 1e-5 * np.abs(exits.facets).max(axis=1)):
            return NOTHING
        if not (alone := len(gaps) == 1) and not self._scip.has_basis:
            return NOTHING
        cut = Inequality(exits.facets[0], exits.limits[0]) if alone else self._scip.intersection_cut(exits.facets, gaps)
        return NOTHING if cut is None else self._scip.add_cut(cut, w, bounds)

    def _interdiction_cut(self, start: Vector, w: Vector, bounds: Bounds) -> Any:
        assert self._game is not None
        cut = self._game.cut(self._game.greedy(w, start, self.form.is_integer[self.form.y]), self.form.value)
        return self._scip.add_cut(cut, w, bounds, local=False)

    def _cut_everywhere(self, limit: Limit, w: Vector, bounds: Bounds) -> Any:
        self._branching.keep_everywhere(limit)
        return self._scip.add_cut(Inequality(limit.coefficients, limit.limit), w, bounds, local=False)

    def _separate(self) -> Any:
        """At a fractional point."""
        form, responses, (w, bounds) = self.form, self._answers.responses, self._enter()
        self._rounds += 1
        most = _ROUNDS if self._scip.model.getDepth() else _ROUNDS_AT_ROOT
        if self._rounds > most or not form.f.is_linear or not self._scip.has_basis:
            return NOTHING
        if self._game is not None:
            return self._interdiction_cut(np.zeros(len(form.y)), w, bounds)
        assert self._moves is not None
        settled = np.array_equal(bounds[0][form.linking], bounds[1][form.linking])
        if not settled and (result := self._cut(self._moves.around(w, bounds), w, bounds)) != NOTHING:
            return result
        response, rounded = responses.around(w), self._rounded(w)
        integral = largest((rounded - w)[form.linking]) <= 1e-7 and not form.has_continuous_limits
        if response is None and integral and (settled or self._can_spare_a_response):
            response = self._answers.response(rounded)
        return NOTHING if response is None else self._cut(responses.exits(response, bounds), w, bounds)

    # At a point whose integers are whole

    @property
    def _may_cut(self) -> bool:
        return self._scip.has_basis and self._integral_rounds <= _INTEGRAL_ROUNDS

    def _is_endless(self) -> bool:
        """Whether the relaxation is unbounded. SCIP may add cuts to such a node for ever, so there is a limit."""
        endless = bool(self._scip.model.getLPSolstat() == SCIP_LPSOLSTAT.UNBOUNDEDRAY)
        self._unbounded_visits += endless
        if self._unbounded_visits > _MOST_UNBOUNDED:
            self._run_away()
        return endless

    def _enforce(self) -> Any:
        w, bounds = self._enter()
        self._integral_rounds += 1
        moves = self._moves if self._may_cut and not self._can_spare_a_response else None
        if moves is not None and (result := self._cut(moves.around(w, bounds), w, bounds)) != NOTHING:
            return result
        point, value = self._rounded(w), float(self.form.relaxation.cost @ w)
        if not self._is_endless():
            return self._move_on(point, w, bounds) or self._closing.settle(point, value, bounds)
        if largest(point[self.form.linking]) > 1e9:
            self._run_away()
        return self._move_on(point, w, bounds, endless=True) or self._run_away()

    def _enforce_early(self) -> Any:
        """SCIP would refine its products to the last digits at a point that is no response, so this comes first."""
        w, bounds = self._enter()
        point = self._rounded(w)
        if self._is_endless():
            return SCIP_RESULT.FEASIBLE
        if not self._may_cut or largest(point - w) > 1e-9:
            return SCIP_RESULT.FEASIBLE
        self._integral_rounds += 1
        return self._move_on(point, w, bounds) or SCIP_RESULT.FEASIBLE

    def _without_lp(self) -> Any:
        """SCIP could not solve the node's LP."""
        bounds, lowest = self._scip.bounds(), self._scip.model.getCurrentNode().getLowerbound()
        point, value = np.clip(0, *bounds), lowest if lowest > -ENDLESS else -np.inf
        return self._branching.on_linking(point, bounds) or self._closing.settle(point, value, bounds)

    def _move_on(self, point: Vector, w: Vector, bounds: Bounds, endless: bool = False) -> Any:
        """A cut or children that leave w out, since it holds no best response. None if there are none.

        `point` is w rounded, and `endless` says that the relaxation is unbounded along a ray from it.
        """
        form, answers = self.form, self._answers
        if not endless and touches(point, self._branching.limits_here()):
            return None
        if (response := answers.response(point)) is None:
            return self._without_response(point, w, bounds)
        if self._scip.model.getLPSolstat() == SCIP_LPSOLSTAT.OBJLIMIT:  # the response has lowered the cutoff
            return EMPTY
        if self._game is not None and (result := self._interdiction_cut(response[form.y], w, bounds)) != NOTHING:
            return result
        if answers.is_best(point, response):
            return self._along_the_ray(response, bounds) if endless else None
        if self._game is not None:
            return self._branching.on_rows([[Limit(*self._game.cut(response[form.y], form.value))]], w)
        return self._against_the_response(response, point, w, bounds, endless)

    def _against_the_response(self, response: Vector, point: Vector, w: Vector, bounds: Bounds, endless: bool) -> Any:
        form, exits = self.form, self._answers.responses.exits(response, bounds)
        least = form.f.varying(response)
        if self._moves is not None and not endless and form.value @ point > least + 1e-6 * max(1, abs(least)):
            self._moves.learn(response - point)
        result = NOTHING
        if not len(form.in_rows):
            result = self._cut_everywhere(Limit(exits.facets[-1], exits.limits[-1]), w, bounds)
        elif self._may_cut and not form.has_continuous_limits:
            result = self._cut(exits, w, bounds)
        if result != NOTHING:
            return result
        by_variable = len(exits.limits) > 1 and not (form.has_continuous_limits or endless)
        if by_variable and (result := self._branching.on_linking(w, bounds, _NARROW)):
            return result
        return self._branching.on_exits(exits, w) or (by_variable and self._branching.on_linking(w, bounds)) or None

    def _without_response(self, point: Vector, w: Vector, bounds: Bounds) -> Any:
        """The follower has no best response at this x. That rules out no other x, unless its ray gains there too."""
        if (limit := self._answers.ray_limit(point)) is None:
            return None
        result = self._cut_everywhere(limit, w, bounds)
        return self._branching.on_rows([[limit]], w) if result == NOTHING else result

    def _along_the_ray(self, response: Vector, bounds: Bounds) -> Any:
        """The relaxation's ray starts at a best response. That response's row on the value may still end it."""
        exits = self._answers.responses.exits(response, bounds)
        row, limit = exits.facets[-1], exits.limits[-1]
        known = any(
            limit <= own.limit and np.array_equal(row, own.coefficients) for own in self._branching.limits_here()
        )
        return None if known or self._game is not None else self._branching.on_exits(exits, None)

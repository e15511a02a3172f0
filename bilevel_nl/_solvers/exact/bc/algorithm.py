"""What is done at each node, after Fischetti, Ljubic, Monaci and Sinnl (Oper. Res. 65, 2017).

SCIP runs branch-and-bound on the high-point relaxation, in which the leader also chooses y. At a node's solution
(x*, y*) whose integers are whole, `enforce` does this:

    1. Solve the follower at x*, for a best response y'. Offer (x*, y') as an incumbent.
    2. If f(x*, y*) > f(x*, y'), the solution is inside the bilevel-free set of y'. Add that set's intersection cut,
       or failing that branch, on a linking variable or on the set's facets.
    3. Otherwise the solution is bilevel-feasible to SCIP's tolerance. Fathom the node.

`separate` adds cuts at fractional solutions too. An interdiction problem has its own cuts in both.
"""

from __future__ import annotations

from typing import Any, NoReturn

import numpy as np
from pyscipopt import SCIP_LPSOLSTAT

from bilevel_nl._backends.trees.cutting import EMPTY, CuttingTree
from bilevel_nl._backends.trees.scip import Stop
from bilevel_nl._core.tolerances import INFINITE
from bilevel_nl._model.algebra.sparse import Vector, largest
from bilevel_nl._solvers.run.run import Run

from .branching import Branching
from .cuts import BilevelCuts
from .fathoming import Fathoming
from .form import MixedIntegerForm
from .geometry import Action, Facets, NodeBounds, NodeLp, is_on_strict_limit
from .interdiction import Interdiction
from .move_sets import MoveSets
from .oracle import ResponseOracle
from .upper_bound import UpperBound

# Rounds of cuts at one node. Later cuts gain less and less, while each makes the LP larger and worse conditioned.
_FRACTIONAL_ROUNDS_AT_ROOT = 40  # these cuts serve the whole tree
_FRACTIONAL_ROUNDS = 1
_INTEGRAL_ROUNDS = 10  # after these it branches

# Each response is a MIP. Those that no node needs are solved only while responses have had this share of the work.
_RESPONSE_SHARE = 0.125
_RESPONSE_SHARE_BEFORE_INCUMBENT = 0.5  # a response is the likeliest source of a first point

# The work of one call from SCIP, mostly in reading the node's solution and bounds.
_WORK_PER_VISIT = 3e-4
_WORK_PER_VISITED_COLUMN = 1e-6

_WHOLE_LINKING = 1e-7  # linking variables this near to whole numbers are whole to SCIP, and so worth a response
_WHOLE_POINT = 1e-9  # the same for all integers, at the finer tolerance that SCIP has with a quadratic objective
_LEAST_LEARNT_GAIN = 1e-6  # relative to max(1, |f|): a smaller gain may be a tie within the LP's tolerance
_NARROW_LINKING_RANGE = 2000  # an x with a wider range is not split value by value, if facets can be branched on

# Where the relaxation is unbounded
_MOST_UNBOUNDED_VISITS = 400  # SCIP may add cuts to such a node for ever
_FARTHEST_LINKING = 1e9  # further out on a ray, a row's rounding passes SCIP's tolerance
_FARTHEST_SUGGESTION = 1e12  # a heuristic's solution beyond this is far out on a ray, and not worth a response


class NodeAlgorithm:
    """SCIP calls its public methods, through scip_setup.py."""

    def __init__(self, run: Run, form: MixedIntegerForm, scip: CuttingTree, interdiction: Interdiction | None) -> None:
        self._run = run
        self._form = form
        self._scip = scip
        self._interdiction = interdiction

        self.upper_bound = UpperBound(run, form, scip)
        self._oracle = ResponseOracle(run, form, self.upper_bound, interdiction)
        self._branching = Branching(scip, form)
        self._cuts = BilevelCuts(scip, form, self._branching)
        self.fathoming = Fathoming(
            run, form, self._oracle, self.upper_bound, self._branching, may_branch_on_facets=interdiction is None
        )
        self._moves = MoveSets(form) if interdiction is None else None

        self._work_at_start = run.clock.work
        self._suggestion: Vector | None = None
        self._node_number: int | None = None
        self._fractional_rounds = 0  # at that node
        self._integral_rounds = 0
        self._unbounded_visits = 0
        self.is_unbounded = False  # whether the search was given up, since the relaxation stays unbounded

    # At a solution whose integers are whole

    def enforce(self) -> Action:
        node = self._visit()
        self._integral_rounds += 1
        if self._may_cut and not self._can_spare_a_response:
            action = self._cut_by_move(node)  # it needs no MIP
            if action:
                return action
        point = self._form.rounded(node.w)
        if self._count_if_unbounded():
            return self._enforce_on_ray(point, node)
        value = float(self._form.relaxation.cost @ node.w)
        return self._exclude(point, node) or self.fathoming.fathom(point, value, node.bounds)

    def enforce_early(self) -> Action | None:
        """SCIP would refine its products to the last digits where y is no best response, so this comes first."""
        node = self._visit()
        point = self._form.rounded(node.w)
        if self._count_if_unbounded():
            return None
        if not self._may_cut or largest(point - node.w) > _WHOLE_POINT:
            return None
        self._integral_rounds += 1
        return self._exclude(point, node)

    def enforce_without_lp(self) -> Action:
        """SCIP could not solve the node's LP. The bound that the node has inherited still holds."""
        bounds = NodeBounds(*self._scip.bounds())
        inherited = self._scip.model.getCurrentNode().getLowerbound()
        value = inherited if inherited > -INFINITE else -np.inf
        point = np.clip(0, bounds.lower, bounds.upper)
        return self._branching.on_linking(point, bounds) or self.fathoming.fathom(point, value, bounds)

    def _exclude(self, point: Vector, node: NodeLp, on_ray: bool = False) -> Action | None:
        """Steps 1 and 2: a cut or children that leave the node's solution out, if it holds no best response.

        `point` is that solution rounded. `on_ray` says that the relaxation is unbounded along a ray from it.
        """
        if not on_ray and is_on_strict_limit(point, self._branching.halfspaces_here()):
            return None  # the response would be the one that the limit is there to bar
        response = self._oracle.response(point)
        if response is None:
            return self._exclude_by_followers_ray(point, node)
        if self._scip.model.getLPSolstat() == SCIP_LPSOLSTAT.OBJLIMIT:
            return EMPTY  # the response has brought the cutoff below the node's bound
        if self._interdiction is not None:
            return self._exclude_by_interdiction(self._interdiction, response, point, node)
        if not self._oracle.is_best(point, response):
            return self._exclude_by_response(response, point, node, on_ray)
        return self._branch_along_ray(response, node.bounds) if on_ray else None

    def _exclude_by_response(self, response: Vector, point: Vector, node: NodeLp, on_ray: bool) -> Action | None:
        """Step 2. Every bilevel-feasible point of the node is on or beyond a facet; see response_sets.py."""
        facets = self._oracle.sets.facets(response, node.bounds)
        if not on_ray:
            self._learn_move(point, response)
        return self._cut_by_response(facets, node) or self._branch_by_response(facets, node, on_ray)

    def _cut_by_response(self, facets: Facets, node: NodeLp) -> Action | None:
        form = self._form
        if not len(form.linking_in_rows):
            # The response is feasible at every x, so its value-function cut holds in the whole tree.
            return self._cuts.everywhere(facets.value_facet, node)
        if self._may_cut and not form.has_continuous_x_in_rows:
            return self._cuts.intersection(facets, node)
        return None

    def _branch_by_response(self, facets: Facets, node: NodeLp, on_ray: bool) -> Action | None:
        """Once the linking variables are fixed only the value facet is left, so those with a narrow range go first."""
        branching = self._branching
        if facets.size == 1 or self._form.has_continuous_x_in_rows or on_ray:
            return branching.on_facets(facets, node.w)
        return (
            branching.on_linking(node.w, node.bounds, _NARROW_LINKING_RANGE)
            or branching.on_facets(facets, node.w)
            or branching.on_linking(node.w, node.bounds)
        )

    def _exclude_by_interdiction(
        self, interdiction: Interdiction, response: Vector, point: Vector, node: NodeLp
    ) -> Action | None:
        """A best response is a packing, and its interdiction cut at x* says that y is as good as it."""
        form = self._form
        packing = response[form.y]
        if action := self._cuts.interdiction(interdiction, packing, node):
            return action
        if self._oracle.is_best(point, response):
            return None
        return self._branching.on_valid_row(interdiction.cut(packing, form.follower_cost), node.w)

    def _exclude_by_followers_ray(self, point: Vector, node: NodeLp) -> Action | None:
        """The follower has no best response at x*. That rules out another x only if its ray gains there too."""
        cut = self._oracle.ray_cut(point)
        if cut is None:
            return None
        return self._cuts.everywhere(cut, node) or self._branching.on_valid_row(cut, node.w)

    # At a fractional solution

    def separate(self) -> Action | None:
        node = self._visit()
        self._fractional_rounds += 1
        most_rounds = _FRACTIONAL_ROUNDS if self._scip.model.getDepth() else _FRACTIONAL_ROUNDS_AT_ROOT
        form = self._form
        if self._fractional_rounds > most_rounds or not form.f.is_linear or not self._scip.has_basis:
            return None
        if self._interdiction is not None:
            return self._cuts.interdiction(self._interdiction, np.zeros(len(form.y)), node)
        if node.bounds.are_fixed(form.linking):  # one response then gives the follower's value in the whole subtree
            return self._separate_by_response(node, is_worth_solving=True)
        return self._cut_by_move(node) or self._separate_by_response(node, self._can_spare_a_response)

    def _separate_by_response(self, node: NodeLp, is_worth_solving: bool) -> Action | None:
        """The intersection cut of a response from the pool, or else of a new one if the linking variables are whole."""
        form = self._form
        sets = self._oracle.sets
        response = sets.best_in_pool(node.w)
        if response is None and is_worth_solving and not form.has_continuous_x_in_rows:
            point = form.rounded(node.w)
            if largest((point - node.w)[form.linking]) <= _WHOLE_LINKING:
                response = self._oracle.response(point)
        if response is None:
            return None
        return self._cuts.intersection(sets.facets(response, node.bounds), node)

    # Improving moves

    def _cut_by_move(self, node: NodeLp) -> Action | None:
        if self._moves is None:
            return None
        return self._cuts.intersection(self._moves.around(node.w, node.bounds), node)

    def _learn_move(self, point: Vector, response: Vector) -> None:
        form = self._form
        least = form.f.varying(response)
        gains_clearly = form.follower_cost @ point > least + _LEAST_LEARNT_GAIN * max(1, abs(least))
        if self._moves is not None and gains_clearly:
            self._moves.learn(response - point)

    # Where the relaxation is unbounded. Such a node has no bound to be closed at.

    def _count_if_unbounded(self) -> bool:
        """Returns whether the node's relaxation is."""
        if self._scip.model.getLPSolstat() != SCIP_LPSOLSTAT.UNBOUNDEDRAY:
            return False
        self._unbounded_visits += 1
        if self._unbounded_visits > _MOST_UNBOUNDED_VISITS:
            self.give_up_as_unbounded()
        return True

    def _enforce_on_ray(self, point: Vector, node: NodeLp) -> Action:
        if largest(point[self._form.linking]) > _FARTHEST_LINKING:
            self.give_up_as_unbounded()
        action = self._exclude(point, node, on_ray=True)
        if not action:
            self.give_up_as_unbounded()
        return action

    def _branch_along_ray(self, response: Vector, bounds: NodeBounds) -> Action | None:
        """The ray starts at a best response. That response's value facet may still end it, unless the node has it."""
        facets = self._oracle.sets.facets(response, bounds)
        value_facet = facets.value_facet
        for known in self._branching.halfspaces_here():
            if value_facet.limit <= known.limit and np.array_equal(value_facet.coefficients, known.coefficients):
                return None
        return self._branching.on_facets(facets, None)

    def give_up_as_unbounded(self) -> NoReturn:
        self.is_unbounded = True
        raise Stop

    # At each call from SCIP

    def suggest(self, solution: Any) -> None:
        """Keep a promising solution of SCIP's heuristics, whose x is worth a response at the next visit."""
        if solution is None:
            return
        model = self._scip.model
        if self._run.best is None or model.getSolObjVal(solution) < self.upper_bound.cutoff:
            self._suggestion = np.array([model.getSolVal(solution, variable) for variable in self._scip.variables])

    def _visit(self) -> NodeLp:
        scip = self._scip
        clock = self._run.clock
        number = scip.model.getCurrentNode().getNumber()
        if number != self._node_number:
            self._node_number = number
            self._fractional_rounds = 0
            self._integral_rounds = 0
        clock.work += _WORK_PER_VISIT + _WORK_PER_VISITED_COLUMN * self._form.size
        clock.check()
        if self._suggestion is not None and self._can_spare_a_response:
            suggestion = self._suggestion
            self._suggestion = None
            if largest(suggestion) < _FARTHEST_SUGGESTION:
                self._oracle.response(self._form.rounded(suggestion))
        return NodeLp(scip.point(), NodeBounds(*scip.bounds()))

    @property
    def _may_cut(self) -> bool:
        return self._scip.has_basis and self._integral_rounds <= _INTEGRAL_ROUNDS

    @property
    def _can_spare_a_response(self) -> bool:
        share = _RESPONSE_SHARE_BEFORE_INCUMBENT if self._run.best is None else _RESPONSE_SHARE
        return self._oracle.work <= share * (self._run.clock.work - self._work_at_start)

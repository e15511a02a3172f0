"""A node whose solution no cut moves: it is near a best response or a strict limit, or is owed to SCIP's tolerance.

Such a node ends in one of three ways, and none loses a bilevel-feasible point from the tree's bound:

    dropped     an exact solve shows that it has no point
    split       its children cover it
    closed      a lower bound on it goes into `closed` or `approached`, and the tree never claims more than those

All values here are F as the tree has it.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bilevel_nl._backends.trees.cutting import EMPTY
from bilevel_nl._model.algebra.sparse import Vector
from bilevel_nl._solvers.run.run import Run
from bilevel_nl._verify.feasibility import check_feasibility

from .branching import Branching
from .exact_node import least_value, most_clearance, polished
from .form import MixedIntegerForm
from .geometry import Action, Halfspace, NodeBounds, is_on_strict_limit
from .oracle import ResponseOracle
from .upper_bound import UpperBound

# Splits in one tree, which could otherwise go through every value of the integers. Later nodes are closed as they are.
_MOST_TOLERANCE_SPLITS = 3000  # of nodes that only SCIP's tolerance keeps open
_MOST_UNATTAINED_SPLITS = 100  # of nodes whose infimum is not attained, where a point near it is already in hand
_USABLE_GAP_SHARE = 0.9  # of a gap: near enough to close it, with room for rounding


class Fathoming:
    def __init__(
        self,
        run: Run,
        form: MixedIntegerForm,
        oracle: ResponseOracle,
        upper_bound: UpperBound,
        branching: Branching,
        may_branch_on_facets: bool,
    ) -> None:
        self._run = run
        self._form = form
        self._oracle = oracle
        self._upper_bound = upper_bound
        self._branching = branching
        self._may_branch_on_facets = may_branch_on_facets
        self._splits = 0
        self.closed = np.inf  # the least bound of the nodes that have been closed
        self.approached = np.inf  # the same, of those whose infimum is not attained

    def fathom(self, point: Vector, value: float, bounds: NodeBounds) -> Action:
        """`point` is the node's solution, rounded, and `value` is its lower bound.

        SCIP has the node's strict inequalities as weak ones. If no point of the node satisfies them strictly, it is
        dropped. If none with the present integers does, the bound for those integers is infinite.
        """
        form = self._form
        clock = self._run.clock
        halfspaces = self._branching.halfspaces_here()
        if is_on_strict_limit(point, halfspaces):
            if most_clearance(form, bounds, halfspaces, clock) == 0:
                return EMPTY
            if most_clearance(form, NodeBounds(point, point), halfspaces, clock) == 0:
                return self._split_or_close(point, value, bounds, lambda: np.inf)
        if self._oracle.y_is_projected_out or form.is_pure_integer:
            return self._fathom_by_final_check(point, value, bounds)
        return self._fathom_by_exact_solve(point, value, bounds, halfspaces)

    def _fathom_by_final_check(self, point: Vector, value: float, bounds: NodeBounds) -> Action:
        """For a node that has one candidate z once its integers are fixed, provided that all of x is integer.

        In a pure integer problem z is the point. The bound is F(z), or infinite if z is shown not to be feasible.
        With y projected out, z is x with the oracle's response, which is not confirmed. A better response refutes
        only that y. The problem is then zero-sum, so that can only raise F, and F(z) is still a bound.
        """
        run = self._run
        form = self._form
        candidate = self._oracle.response(point) if self._oracle.y_is_projected_out else point
        if candidate is None:
            return self._split_or_close(point, value, bounds, lambda: -np.inf)
        passed = self._upper_bound.offer(candidate)
        z = candidate[: form.n]

        def exact_bound() -> float:
            if not form.is_integer[run.bilevel.x].all():
                return -np.inf
            if passed:
                return form.F.varying(z)
            if run.verifier.prefers_another(z):
                return form.F.varying(z) if self._oracle.y_is_projected_out else np.inf
            return form.F.varying(z) if check_feasibility(run.model, z).passed else np.inf

        return self._split_or_close(point, value, bounds, exact_bound)

    def _fathom_by_exact_solve(
        self, point: Vector, value: float, bounds: NodeBounds, halfspaces: list[Halfspace]
    ) -> Action:
        """For a node with continuous variables, which are solved for again with the integers held.

        The value facet of the response at the point guides the search for a candidate. It enters the bound only if
        the response's set has no other facet in the node, since it then holds at all the node's feasible points.
        """
        form = self._form
        clock = self._run.clock
        for_candidate = halfspaces
        for_bound = halfspaces
        response = None if is_on_strict_limit(point, halfspaces) else self._oracle.response(point)
        if response is not None:
            facets = self._oracle.sets.facets(response, bounds)
            for_candidate = [*halfspaces, facets.value_facet]
            if facets.size == 1:
                for_bound = for_candidate

        exact = polished(form, point, for_candidate, clock)
        if exact.solved:
            if action := self._from_exact_solution(exact.point, for_candidate, point, value, bounds):
                return action
        elif not form.has_continuous_x_in_rows:
            self._upper_bound.offer(point)
        return self._split_or_close(point, value, bounds, lambda: least_value(form, point, for_bound, clock))

    def _from_exact_solution(
        self, exact: Vector, halfspaces: list[Halfspace], point: Vector, value: float, bounds: NodeBounds
    ) -> Action | None:
        """Offer it. On a strict limit it may be infeasible while points beside it are feasible, so try one of those."""
        candidate = exact
        passed = self._upper_bound.offer(exact)
        if not passed and is_on_strict_limit(exact, halfspaces):
            clear = self._step_clear(exact, halfspaces)
            if clear is None:
                return None
            if self._upper_bound.offer(clear):
                return self._close_unattained(exact, point, value, bounds)
            candidate = clear
        if self._closes_the_gap(value) or not self._may_branch_on_facets:
            return None
        return self._branch_against(candidate, bounds)

    def _branch_against(self, candidate: Vector, bounds: NodeBounds) -> Action | None:
        """If the follower would move from the candidate, branch on the bilevel-free set of its response."""
        form = self._form
        oracle = self._oracle
        response = oracle.response(candidate)
        if response is None or oracle.is_best(candidate, response):
            return None
        self._upper_bound.offer_response(response)
        if not form.f.is_linear:  # the exact solve had only a tangent for t
            candidate = candidate.copy()
            candidate[form.f_column] = form.f.varying(candidate)
        return self._branching.on_facets(oracle.sets.facets(response, bounds), candidate)

    # An infimum that is not attained

    def _step_clear(self, exact: Vector, halfspaces: list[Halfspace]) -> Vector | None:
        """A point as far past the strict limits as tol allows, and at least their margins if there is room for that."""
        form = self._form
        clock = self._run.clock
        clearance = most_clearance(form, NodeBounds(exact, exact), halfspaces, clock)
        if not clearance:
            return None
        far = polished(form, exact, halfspaces, clock, clearance)
        if not far.solved:
            clearance = min(clearance / 2, 1.0)
            far = polished(form, exact, halfspaces, clock, clearance)
        if not far.solved:
            return None

        loss = form.F.varying(far.point) - form.F.varying(exact)
        allowed = _USABLE_GAP_SHARE * self._run.options.tol * self._objective_size(exact)
        if loss <= allowed or clearance <= 1:
            return far.point
        share = max(allowed / loss, 1 / clearance)  # the loss is convex in the clearance
        nearer = polished(form, exact, halfspaces, clock, share * clearance)
        if nearer.solved:
            return nearer.point
        return exact + share * (far.point - exact)

    def _close_unattained(self, exact: Vector, point: Vector, value: float, bounds: NodeBounds) -> Action | None:
        """Close a node whose infimum F(exact) is only approached. None if its bound is short of that value.

        What is recorded is at most `value`, so it bounds the node whether or not `exact` is its best point.
        """
        infimum = self._form.F.varying(exact)
        if value < infimum - self._run.incumbent.proof_gap * self._objective_size(exact):
            return None
        if not self._closes_the_gap(value):
            # Other integers may attain what these only approach.
            action = self._split(point, bounds, _MOST_UNATTAINED_SPLITS)
            if action:
                return action
        self.approached = min(self.approached, value, infimum)
        return EMPTY

    # The last resort

    def _split_or_close(
        self, point: Vector, value: float, bounds: NodeBounds, exact_bound: Callable[[], float]
    ) -> Action:
        """Close the node at its bound. If that would leave a gap, first split it until its integers are fixed.

        `exact_bound` bounds F at the node's feasible points that have the point's integers. So it is used only once
        the node has no other integers.
        """
        if not self._closes_the_gap(value):
            if bounds.are_fixed(self._form.relaxation.integers):
                value = max(value, exact_bound())
            elif action := self._split(point, bounds, _MOST_TOLERANCE_SPLITS):
                return action
        self.closed = min(self.closed, value)
        return EMPTY

    def _split(self, point: Vector, bounds: NodeBounds, most_splits: int) -> Action | None:
        if self._splits >= most_splits:
            return None
        self._splits += 1
        return self._branching.on_any_integer(point, bounds)

    def _objective_size(self, w: Vector) -> float:
        """What differences in F near w are relative to."""
        return self._form.F.factor * self._run.incumbent.size(self._run.bilevel.objective.value(w))

    def _closes_the_gap(self, value: float) -> bool:
        """Whether a bound of this value is high enough to prove the incumbent optimal."""
        if (best := self._run.best) is None:
            return False
        allowed = _USABLE_GAP_SHARE * self._run.incumbent.allowed_gap(best.value)
        return value >= self._form.to_tree(best.value - allowed)

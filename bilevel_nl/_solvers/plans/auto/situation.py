"""The conditions of auto's table: the problem's structure, the options and the run so far, put as questions."""

from __future__ import annotations

import math
from functools import cached_property

from bilevel_nl._model.bilevel import Bilevel
from bilevel_nl._model.mpec import Lpec
from bilevel_nl._reformulations.recovery import recover_levels
from bilevel_nl._solvers.exact import bb
from bilevel_nl._solvers.local.vertex import walk
from bilevel_nl._solvers.run.run import Run
from bilevel_nl._solvers.special.milp import milp_of

from .stages import Stages

_LARGE_PROBLEM = 100  # variables; with more, a first descent is a wait that the user notices
_PAIRS_FOR_NEWTON = 2000  # with more, a homotopy's factorisations take seconds
_PAIRS_FOR_CHEAP_TREE = 30  # with no more, a proof is quicker than a descent
_DEAR_DESCENT = 1.0  # work; where a descent takes more, a tree of QPs could not pass its first few nodes
# The most variables of the KKT form for spatial branch-and-bound, by `search`. Unasked, it must end in a moment.
_SPATIAL_VARIABLES = {"local": 0, "auto": 40, "global": 3000}


class Situation:
    def __init__(self, run: Run, stages: Stages) -> None:
        self._run = run
        self._stages = stages
        self.structure = run.structure
        self.forms = run.levels.forms

    # The options

    @property
    def is_local(self) -> bool:
        return self._run.options.search == "local"

    @property
    def is_global(self) -> bool:
        return self._run.options.search == "global"

    @property
    def uses_all_its_time(self) -> bool:
        """Whether the user has set a time limit, and so would have it spent on a gap that remains."""
        return math.isfinite(self._run.clock.limit) and not self.is_local

    # The run so far. Only these change from one row to the next.

    @property
    def has_point(self) -> bool:
        return self._run.best is not None

    @property
    def best_method(self) -> str | None:
        best = self._run.best
        return None if best is None else best.method

    @property
    def descents_are_dear(self) -> bool:
        return self._stages.work_of_a_descent > _DEAR_DESCENT

    @property
    def gains_from_descents(self) -> bool:
        """With prices, or on a linear problem with a point, the tree finds better points than a homotopy does."""
        if self.is_linear_pricing:
            return False
        if not self.has_point:
            return True
        is_mixed_integer_linear = self.has_linear_nodes and self.structure.has_integers
        return not (self.suits_vertex_method or is_mixed_integer_linear)

    @property
    def tree_goes_on(self) -> bool:
        """Whether branch-and-bound gets more than a trial. One that was not worth a trial gets more only on request."""
        return self.has_tree and (self._stages.tree_has_begun or self.is_global)

    # A first point

    @property
    def is_large(self) -> bool:
        return self._run.bilevel.n > _LARGE_PROBLEM

    @cached_property
    def newton_lower_level(self) -> Bilevel | None:
        """The problem with a lower level for Newton's method, if it has a very large one or is a square system."""
        structure = self.structure
        if self._is_obstacle_problem:
            return structure.bilevel
        if structure.has_follower or structure.has_integers:
            return None
        has_many_pairs = len(structure.bilevel.complements) > _PAIRS_FOR_NEWTON
        if not (has_many_pairs or (self.is_large and structure.is_square)):
            return None
        recovered = recover_levels(self._run.model, needs_leader=False)
        return None if isinstance(recovered, str) else recovered

    @property
    def _is_obstacle_problem(self) -> bool:
        """Whether it is a discretised obstacle or contact problem, or like one: very large, bounds alone, and no LP."""
        structure = self.structure
        if len(structure.bilevel.y) <= _PAIRS_FOR_NEWTON:
            return False
        if len(structure.bilevel.rows) or structure.has_integers or structure.has_complementarity:
            return False
        return all(follower.is_convex and not follower.is_linear for follower in structure.followers)

    @property
    def may_hide_kkt_conditions(self) -> bool:
        """Whether it has one level, and only a search for KKT conditions among its rows could make it convex."""
        structure = self.structure
        if structure.has_follower or structure.has_integers:
            return False
        return structure.has_linear_rows and not self.forms.kkt_is_convex

    # Branch-and-bound on the pairs

    @cached_property
    def has_tree(self) -> bool:
        return bb.unmet_assumption(self._run) is None

    @property
    def has_linear_nodes(self) -> bool:
        return self.has_tree and self._tree_program.hessian is None

    @property
    def has_cheap_tree(self) -> bool:
        if not self.has_tree:
            return False
        if self.structure.has_integers or self.is_linear_pricing:
            return True  # even for search=local, since descents do poorly on these
        if self.is_local:
            return False
        return self.has_linear_nodes or len(self._tree_program.pairs) <= _PAIRS_FOR_CHEAP_TREE

    @property
    def has_dear_tree(self) -> bool:
        return self.has_tree and not self.has_cheap_tree

    @property
    def _tree_program(self) -> Lpec:
        assert self.forms.convex is not None
        return self.forms.convex

    @property
    def has_long_proof(self) -> bool:
        """Whether the rows after the multistart search may go on with a tree."""
        return self.has_tree or (self.suits_spatial_tree and self.is_global)

    @property
    def suits_restarts_beside_tree(self) -> bool:
        """Whether there is time for them, and they find what the tree does not."""
        if self.is_linear_pricing or self.suits_vertex_method or self.structure.has_integers:
            return False
        return self.uses_all_its_time

    # Other solvers

    @cached_property
    def suits_vertex_method(self) -> bool:
        return not self.structure.has_integers and walk.unmet_assumption(self._run) is None

    @cached_property
    def single_milp(self) -> Lpec | None:
        return milp_of(self._run) if self.has_linear_nodes else None

    @property
    def has_integer_decisions(self) -> bool:
        """Whether the leader has integers, and a follower's best response gives F at each choice of them."""
        structure = self.structure
        return structure.has_integers and structure.has_follower and not structure.uses_duals

    @property
    def is_linear_pricing(self) -> bool:
        """Whether a continuous leader earns prices that its follower pays, and strong duality has made LPs of that."""
        structure = self.structure
        if structure.has_integers or structure.has_complementarity or structure.uses_duals:
            return False
        return self.has_linear_nodes and not self.forms.kkt_is_convex

    @property
    def suits_annealing(self) -> bool:
        return self.is_linear_pricing and self.structure.merged is not None

    @property
    def suits_spatial_tree(self) -> bool:
        """Whether only spatial branch-and-bound could prove it, and it is small enough to try."""
        most = _SPATIAL_VARIABLES[self._run.options.search]
        if self._run.bilevel.n > most:  # which spares building the KKT form
            return False
        kkt = self.forms.kkt
        of_norms = sum(2 * len(polar.radii) + len(polar.directions) for polar in kkt.polars.values())  # y settles these
        if len(kkt.mpec.lower) - of_norms > most:
            return False
        return self.structure.has_objective and not self.has_tree

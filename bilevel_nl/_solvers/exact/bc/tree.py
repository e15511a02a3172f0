"""One branch-and-cut tree: its budget of work, and the bound that it hands to the gate."""

from __future__ import annotations

import copy
from collections.abc import Callable

import numpy as np
from pyscipopt import SCIP_EVENTTYPE

from bilevel_nl._backends.trees.scip import ScipStatus, Stop
from bilevel_nl._core.tolerances import INFINITE
from bilevel_nl._model.mpec import Lpec
from bilevel_nl._solvers.run.run import Run
from bilevel_nl._verify.gate import Approach, Bound, Source

from .algorithm import NodeAlgorithm
from .form import MixedIntegerForm
from .interdiction import Interdiction
from .scip_setup import include_handlers, relaxation_on_scip

SOURCE = Source("branch-and-cut", "SCIP")

# SCIP's own work, in units of about a second. A pivot costs more in an LP with more entries, but not in proportion.
_WORK_PER_SCIP_NODE = 2e-4
_WORK_PER_SCIP_PIVOT = 1e-5
_PIVOT_WORK_PER_ENTRY = 2e-8
_PIVOT_WORK_EXPONENT = 0.9

_MOST_NODES_WITHOUT_BOUND = 1000  # SCIP may split an unbounded factor for ever, and never call us
_WORK_PER_TREE_LINE = 1.0  # between lines of the log


class BranchAndCut:
    """`program` is the form's relaxation, perhaps with tighter bounds.

    `risk` says why SCIP's word on the points below a cutoff does not count. A tree without it only looks for points,
    and hands over no bound.
    """

    def __init__(
        self,
        run: Run,
        form: MixedIntegerForm,
        program: Lpec,
        interdiction: Interdiction | None,
        risk: Callable[[float], str] | None,
    ) -> None:
        self._run = run
        self._form = copy.copy(form)
        self._form.relaxation = program
        self._risk = risk
        self._scip = relaxation_on_scip(self._form, run.clock)
        self._algorithm = NodeAlgorithm(run, self._form, self._scip, interdiction)

        entries = len(program.matrix.value)
        self._work_per_pivot = _WORK_PER_SCIP_PIVOT + _PIVOT_WORK_PER_ENTRY * entries**_PIVOT_WORK_EXPONENT
        self._pivots = 0
        self._work_limit = np.inf
        self._work_at_last_line = run.clock.work

        self.bound = -np.inf  # on F as the run has it
        self.nodes = 0
        self.is_unbounded = False  # whether the search ended because the relaxation is

    def search(self, work: float) -> bool:
        """Returns whether no node is left open."""
        clock = self._run.clock
        self._work_limit = clock.work + work
        include_handlers(self._scip, self._algorithm, has_products=not self._form.is_linear)
        self._algorithm.upper_bound.lower_cutoff()
        ending = self._scip.solve(SCIP_EVENTTYPE.NODEFOCUSED, self._between_nodes)
        self.nodes = self._scip.model.getNNodes()
        self.is_unbounded = self._algorithm.is_unbounded or ending is ScipStatus.UNBOUNDED
        if ending is not ScipStatus.FINISHED:
            clock.check()
            return False
        self._hand_over_bound(np.inf)
        return True

    @property
    def has_unattained_infimum(self) -> bool:
        """Whether a value that is only approached is better than the incumbent's."""
        return self._algorithm.fathoming.approached < self._algorithm.upper_bound.cutoff

    def _hand_over_bound(self, of_open_nodes: float) -> None:
        """Give the gate the tree's present bound.

        Cuts and branchings lose no bilevel-feasible point. So each lies in an open node, or in one that we have
        closed, or in one that SCIP has pruned by the cutoff, and

            F >= min(the bound of the open nodes, the bounds of the closed nodes, the cutoff).

        If all of these are infinite, there is no feasible point.
        """
        fathoming = self._algorithm.fathoming
        cutoff = self._algorithm.upper_bound.cutoff
        least = min(of_open_nodes, fathoming.closed, fathoming.approached, cutoff)
        self.bound = self._form.from_tree(least)
        if self._risk is None:
            return
        is_only_approached = self.has_unattained_infimum and least == fathoming.approached
        approach = Approach.OPEN_ROW if is_only_approached else None
        reason = "no point satisfies the rows with the follower optimal"
        self._run.gate.add(Bound(self.bound, SOURCE, self._risk(cutoff), approach, reason))

    def _between_nodes(self) -> None:
        run = self._run
        model = self._scip.model
        pivots = model.getNLPIterations()
        run.clock.work += _WORK_PER_SCIP_NODE + self._work_per_pivot * (pivots - self._pivots)
        self._pivots = pivots

        bound = model.getDualbound()
        if abs(bound) < INFINITE:
            self._hand_over_bound(bound)
        elif bound < 0 and model.getNNodes() > _MOST_NODES_WITHOUT_BOUND:
            self._algorithm.give_up_as_unbounded()

        if run.clock.work >= self._work_at_last_line + _WORK_PER_TREE_LINE:
            self._log_line()
        run.clock.check()
        run.progress.check_iterations(model.getNNodes() - 1)
        if run.clock.work > self._work_limit:
            raise Stop

    def _log_line(self) -> None:
        run = self._run
        self._work_at_last_line = run.clock.work
        incumbent = None if run.best is None else run.best.z
        run.progress.step("bc", incumbent, 0.0, f"{self._scip.model.getNNodes()} nodes, {run.gate.standing()}")

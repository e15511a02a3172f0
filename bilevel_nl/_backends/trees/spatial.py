"""Nonconvex programs on SCIP's spatial branch-and-bound.

It is asked for a point below a cutoff, and any point that it finds is only a start for our own solvers. Its bound comes
with any risk that library_trust/rule.py sees in it.

SCIP is given only the points whose objective is at most the cutoff, within bounds derived for those. If b bounds the
objective there, min(b, cutoff) bounds it everywhere.
"""

from __future__ import annotations

import itertools
import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from bilevel_nl._backends.library_trust.arithmetic import Empty, Interval
from bilevel_nl._backends.library_trust.expressions import Expressions, UnsuitedToScip
from bilevel_nl._backends.library_trust.intervals import Pair, Ranges
from bilevel_nl._backends.library_trust.narrowing import NodeLimits, loosened, narrowed
from bilevel_nl._backends.library_trust.rule import (
    NumericalRisk,
    risk_in_cancelling,
    risk_in_factors,
    risk_in_limits,
    risk_in_margins,
    risk_in_sums,
)
from bilevel_nl._backends.library_trust.thresholds import TRUSTED_SIZE
from bilevel_nl._core.clock import Clock
from bilevel_nl._core.tolerances import INFINITE
from bilevel_nl._model.algebra.sparse import Indices, Vector
from bilevel_nl._model.algebra.symbolic import Symbolic
from bilevel_nl._model.mpec import Pairs

if TYPE_CHECKING:  # PySCIPOpt is imported only when a tree is needed
    from .scip import Scip

# The objective's floor lies this far below the cutoff, relative to max(1, |cutoff|). A nearer one would be reached by
# sound relaxations, and then give no bound; a further one would put large numbers into the LP.
_FLOOR_DEPTH = 1e6

# The work charged, in rough seconds. An operation is one of CasADi's instructions.
_SPATIAL_START_WORK = 0.02
_SPATIAL_NODE_WORK = 3e-4
_SPATIAL_NODE_WORK_PER_OPERATION = 2e-6
_LARGEST_NODE_LIMIT = 1e15  # stands for no limit, and fits SCIP's integers

# Cuts that change nothing can keep one node going for ever. So LP solves and pivots are limited too: so many for each
# node that the budget allows, and some more for the root.
_LP_SOLVES_PER_NODE = 20
_LP_SOLVES_AT_ROOT = 200
_LP_PIVOTS_PER_NODE = 100
_LP_PIVOTS_AT_ROOT = 1000

_SPATIAL_SETTINGS = {
    "constraints/nonlinear/tightenlpfeastol": False,
    "constraints/components/propfreq": -1,  # a frequency of -1 means never
    "expr/pow/expandmaxexponent": 1,  # multiplied out, the square in a narrow well is lost in its terms' rounding
    # The defaults of these leave propagation no room for rounding, and about one tree in 1,000 loses its optimum.
    "constraints/nonlinear/varboundrelax": "b",
    "constraints/nonlinear/conssiderelaxamount": 1e-8,
    "conflict/enable": False,
    "propagating/obbt/freq": -1,
    # A slope below epsilon is taken out of a cut by its bounds. The LP must see any other: a wide range adds it up.
    "numerics/epsilon": 1e-10,
    "numerics/dualfeastol": 1e-10,
}


class GlobalResult(NamedTuple):
    point: Vector | None  # below the cutoff, to SCIP's tolerance
    bound: float  # on the objective; never above the cutoff
    nodes: int
    finished: bool  # whether more work would change nothing
    risk: NumericalRisk | None = None  # why the bound does not count
    failure: str = ""  # SCIP's error, if it had one


class _SpatialTask(NamedTuple):
    """One solve. The objective is a node with no constant, and the cutoff is in its terms."""

    objective: int
    cutoff: float
    gap: float
    work: float
    tolerance: float


class GlobalProgram:
    """SCIP's model is built anew for each solve, since the ranges depend on the cutoff."""

    def __init__(self, z: Symbolic, lower: Vector, upper: Vector, integers: Indices, clock: Clock) -> None:
        self._expressions = Expressions(z, lower, upper)
        self._clock = clock
        self._integers = set(integers.tolist())
        self._rows: list[NodeLimits] = []
        self._pairs: list[Pair] = []
        self._disjunctions: list[list[int]] = []  # in each, some node is at most zero
        self._only_in_cuts: set[int] = set()  # the nodes that came with `add_disjunction`

    def add_rows(self, expressions: Symbolic, lower: Vector, upper: Vector) -> None:
        roots = self._expressions.add(expressions)
        for root, low, high in zip(roots, lower.tolist(), upper.tolist()):
            self._add_row(root, (low, high))

    def _add_row(self, root: int, limits: Interval) -> None:
        """A row with no variables is left out, which relaxes the problem. The final check judges it."""
        if self._expressions.nodes[root].operands:
            self._rows.append((root, limits))

    def add_pairs(self, pairs: Pairs) -> None:
        self._pairs += pairs.as_sides()

    def add_disjunction(self, expressions: Symbolic) -> None:
        """A disjunctive cut: at least one of the expressions is not positive."""
        first_new = len(self._expressions.nodes)
        roots = self._expressions.add(expressions)
        self._only_in_cuts.update(range(first_new, len(self._expressions.nodes)))
        if len(roots) > 1:
            self._disjunctions.append(roots)
        else:
            self._add_row(roots[0], (-math.inf, 0.0))

    def minimise(
        self, objective: Symbolic, cutoff: float, gap: float, work: float, tolerance: float, unit: float = 1.0
    ) -> GlobalResult:
        """It stops within the absolute `gap` of the optimum. A value below `unit` is judged as if it were that."""
        (with_constant,) = self._expressions.add(objective)
        root, constant = self._expressions.without_constant(with_constant)
        task = _SpatialTask(root, cutoff - constant, gap, work, tolerance)
        result = self._narrow_and_solve(task)
        bound = cutoff if result.bound >= task.cutoff else result.bound + constant  # the cutoff itself, unrounded
        risk = result.risk or risk_in_cancelling(result.bound, max(unit, abs(bound)))
        return result._replace(bound=bound, risk=risk)

    def _narrow_and_solve(self, task: _SpatialTask) -> GlobalResult:
        from .scip import ScipError, calling_scip

        limits = [*self._rows, (task.objective, (-math.inf, task.cutoff))]
        try:
            ranges, risk = narrowed(self._expressions, limits, self._pairs, self._clock)
        except Empty:
            return GlobalResult(None, task.cutoff, nodes=0, finished=True)
        outside_cuts = set(range(len(ranges.nodes))) - self._only_in_cuts
        if (refusal := risk_in_sums(ranges, outside_cuts)) is not None:
            raise UnsuitedToScip(refusal.reason)
        risk = risk or self._risk_in_constants(ranges, task.objective)

        # SCIP can drop a node whose LP is unbounded, and under a floor none is. A search only for points needs none.
        floor = -math.inf if risk else _floor_below(task.cutoff)
        try:
            with calling_scip():
                return self._solve(task, ranges, floor)._replace(risk=risk)
        except ScipError as error:
            return GlobalResult(None, -np.inf, nodes=0, finished=True, failure=str(error))

    def _risk_in_constants(self, ranges: Ranges, objective: int) -> NumericalRisk | None:
        limits = np.array([*self._bounds(ranges), *(row_limits for _, row_limits in self._rows)])
        stated_rows = [root for root, _ in self._rows if root not in self._only_in_cuts]
        return (
            risk_in_sums(ranges, self._only_in_cuts)
            or risk_in_limits(limits)
            or risk_in_factors(ranges.nodes)
            or risk_in_margins(ranges, [objective, *stated_rows])
        )

    def _bounds(self, ranges: Ranges) -> list[Interval]:
        """Those of the variables, as SCIP gets them."""
        stated_bounds = zip(self._expressions.lower, self._expressions.upper)
        return [loosened(stated, derived) for stated, derived in zip(stated_bounds, ranges.of)]

    def _solve(self, task: _SpatialTask, ranges: Ranges, floor: float) -> GlobalResult:
        from pyscipopt import SCIP_EVENTTYPE

        from .scip import Scip, ScipStatus

        clock = self._clock
        scip = Scip(clock, task.tolerance)
        variables = self._load(scip, ranges, task.objective, floor)
        work_per_node = _SPATIAL_NODE_WORK + _SPATIAL_NODE_WORK_PER_OPERATION * self._expressions.operations
        node_limit = int(min(max(task.work / work_per_node, 1), _LARGEST_NODE_LIMIT))
        model = scip.model
        model.setParams(_SPATIAL_SETTINGS | {"limits/absgap": task.gap, "limits/totalnodes": node_limit})
        if task.cutoff < INFINITE:
            model.setObjlimit(task.cutoff)

        solve_limit = _LP_SOLVES_PER_NODE * node_limit + _LP_SOLVES_AT_ROOT
        pivot_limit = _LP_PIVOTS_PER_NODE * node_limit + _LP_PIVOTS_AT_ROOT
        solves = itertools.count()

        def watch() -> None:
            if clock.expired() or next(solves) > solve_limit or model.getNLPIterations() > pivot_limit:
                model.interruptSolve()

        status = scip.solve(SCIP_EVENTTYPE.LPSOLVED, watch)
        nodes = model.getNTotalNodes()
        clock.work += _SPATIAL_START_WORK + work_per_node * nodes
        point = _best_point(model, variables, task.cutoff)
        bound = -np.inf if status is ScipStatus.UNBOUNDED else _bound_without_floor(model.getDualbound(), floor)
        return GlobalResult(point, min(bound, task.cutoff), nodes, finished=status is not ScipStatus.STOPPED)

    def _load(self, scip: Scip, ranges: Ranges, objective: int, floor: float) -> list[Any]:
        """Hand SCIP the problem: minimise t, with t >= objective and t >= floor.

        Returns its variables, with the value in place of each fixed one.
        """
        from .terms import Terms

        variables = []
        for j, (low, high) in enumerate(self._bounds(ranges)):
            if self._expressions.lower[j] == self._expressions.upper[j]:
                variables.append(float(low))
            else:
                variables.append(scip.add_variable(low, high, j in self._integers))
        terms = Terms(scip, ranges, variables).of
        for root, (low, high) in self._rows:
            scip.add_row(terms[root], low, high)
        for pair in self._pairs:
            scip.add_pair(variables, pair)
        for roots in self._disjunctions:
            _add_disjunction(scip, [terms[root] for root in roots])
        t = scip.add_variable(floor, math.inf, cost=1.0)
        scip.add_row(terms[objective] - t, -math.inf, 0)
        return variables


def _add_disjunction(scip: Scip, terms: list[Any]) -> None:
    """Some term is at most zero, with no big-M: term_k <= excess_k, chosen_k excess_k = 0, and some chosen_k is one."""
    choices = [scip.add_variable(0, 1, integer=True) for _ in terms]
    for term, chosen in zip(terms, choices):
        excess = scip.add_variable(0, math.inf)
        scip.add_row(term - excess, -math.inf, 0)
        scip.model.addConsSOS1([chosen, excess])
    scip.add_row(sum(choices), 1, math.inf)


def _best_point(model: Any, variables: list[Any], cutoff: float) -> Vector | None:
    if not model.getNSols():
        return None
    best = model.getBestSol()
    if not model.getSolObjVal(best) < cutoff:
        return None
    return np.array([v if isinstance(v, float) else model.getSolVal(best, v) for v in variables])


def _floor_below(cutoff: float) -> float:
    if cutoff < math.inf:
        return cutoff - _FLOOR_DEPTH * max(1, abs(cutoff))
    return -_FLOOR_DEPTH


def _bound_without_floor(bound: float, floor: float) -> float:
    """SCIP's bound is on max(objective, floor), so it bounds the objective only if it is above the floor.

    The floor is far below zero, and half of it is a wide margin.
    """
    if bound < max(-TRUSTED_SIZE, floor / 2):
        return -np.inf
    if bound >= INFINITE:
        return np.inf
    return bound

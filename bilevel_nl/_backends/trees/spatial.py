"""Nonconvex programs on SCIP's spatial branch-and-bound.

It is asked for a point below a cutoff, and any point that it finds is only a start for our own solvers. Its bound comes
with whatever doubt the rule of trust.py has of it.
"""

from __future__ import annotations

import itertools
import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from bilevel_nl._backends.trust.expressions import Expressions, Unsuited
from bilevel_nl._backends.trust.intervals import Empty, Interval, Ranges, Side
from bilevel_nl._backends.trust.narrowing import loosened, narrowed
from bilevel_nl._backends.trust.rule import (
    LARGEST,
    NumericalRisk,
    risk_in_cancelling,
    risk_in_factors,
    risk_in_limits,
    risk_in_margins,
    risk_in_sums,
)
from bilevel_nl._core.clock import Clock
from bilevel_nl._model.algebra.functions import Symbolic
from bilevel_nl._model.algebra.sparse import Indices, Vector
from bilevel_nl._model.mpec import Pairs

if TYPE_CHECKING:
    from .scip import Scip

_DEEPEST = 1e6  # below the cutoff, and relative to it: the furthest that one solve looks
_SETTINGS = {
    "constraints/nonlinear/tightenlpfeastol": False,
    "constraints/components/propfreq": -1,
    "expr/pow/expandmaxexponent": 1,  # multiplied out, the square in a narrow well is lost in its terms' rounding
    # As they are, these leave propagation no room for rounding, and about one tree in 1,000 loses its optimum.
    "constraints/nonlinear/varboundrelax": "b",
    "constraints/nonlinear/conssiderelaxamount": 1e-8,
    "conflict/enable": False,
    "propagating/obbt/freq": -1,
    # A slope below epsilon is taken out of a cut by its bounds. The LP must see any other: a wide range adds it up.
    "numerics/epsilon": 1e-10,
    "numerics/dualfeastol": 1e-10,
}


class Found(NamedTuple):
    point: Vector | None  # below the cutoff, to SCIP's tolerance
    bound: float
    nodes: int
    finished: bool  # whether more work would change nothing
    risk: NumericalRisk | None = None  # why the bound does not count
    failure: str = ""  # SCIP's error, if it had one


class GlobalProgram:
    """Built anew for each solve, since the ranges and SCIP's presolve depend on the cutoff."""

    def __init__(self, z: Symbolic, lower: Vector, upper: Vector, integers: Indices, clock: Clock) -> None:
        self._expressions, self._clock = Expressions(z, lower, upper), clock
        self._integers = set(integers.tolist())
        self._rows: list[tuple[int, Interval]] = []
        self._pairs: list[tuple[Side, Side]] = []
        self._alternatives: list[list[int]] = []
        self._in_cuts: set[int] = set()  # the nodes that only cuts have

    def add_rows(self, expressions: Symbolic, lower: Vector, upper: Vector) -> None:
        for root, limits in zip(self._expressions.add(expressions), zip(lower.tolist(), upper.tolist())):
            if self._expressions.nodes[root].operands:  # the final check judges a row with no variables
                self._rows.append((root, limits))

    def add_pairs(self, pairs: Pairs) -> None:
        self._pairs += pairs.as_sides()

    def add_alternatives(self, expressions: Symbolic) -> None:
        """At least one of them is not positive."""
        known = len(self._expressions.nodes)
        roots = self._expressions.add(expressions)
        self._in_cuts.update(range(known, len(self._expressions.nodes)))
        if len(roots) > 1:
            self._alternatives.append(roots)
        elif self._expressions.nodes[roots[0]].operands:
            self._rows.append((roots[0], (-math.inf, 0.0)))

    def minimise(
        self, objective: Symbolic, cutoff: float, gap: float, work: float, tolerance: float, unit: float = 1.0
    ) -> Found:
        """It stops within the absolute `gap` of the optimum. A value below `unit` is judged as if it were that."""
        expressions = self._expressions
        root, constant = expressions.without_constant(expressions.add(objective)[0])
        found = self._minimise(root, cutoff - constant, gap, work, tolerance)
        bound = cutoff if found.bound >= cutoff - constant else found.bound + constant
        return found._replace(bound=bound, risk=found.risk or risk_in_cancelling(found.bound, max(unit, abs(bound))))

    def _minimise(self, root: int, cutoff: float, gap: float, work: float, tolerance: float) -> Found:
        from .scip import ScipError, calling_scip

        expressions = self._expressions
        try:
            ranges, risk = narrowed(expressions, [*self._rows, (root, (-math.inf, cutoff))], self._pairs, self._clock)
        except Empty:
            return Found(None, cutoff, 0, True)
        if (of_model := risk_in_sums(ranges, set(range(len(ranges.nodes))) - self._in_cuts)) is not None:
            raise Unsuited(of_model.reason)
        limits = np.array([*self._bounds(ranges), *(limits for _, limits in self._rows)])
        risk = risk or risk_in_sums(ranges, self._in_cuts) or risk_in_limits(limits)
        stated = [root, *(row for row, _ in self._rows if row not in self._in_cuts)]
        risk = risk or risk_in_factors(ranges.nodes) or risk_in_margins(ranges, stated)
        # SCIP can drop a node whose LP is unbounded, and under a floor none is. A search only for points needs none.
        floor = -math.inf if risk else _floor_below(cutoff)
        try:
            with calling_scip():
                return self._solve(ranges, root, floor, cutoff, gap, work, tolerance)._replace(risk=risk)
        except ScipError as error:
            return Found(None, -np.inf, 0, True, failure=str(error))

    def _bounds(self, ranges: Ranges) -> list[Interval]:
        stated = zip(self._expressions.lower, self._expressions.upper)
        return [loosened(own, derived) for own, derived in zip(stated, ranges.of)]

    def _solve(
        self, ranges: Ranges, root: int, floor: float, cutoff: float, gap: float, work: float, tolerance: float
    ) -> Found:
        from pyscipopt import SCIP_EVENTTYPE

        from .scip import ENDLESS, Scip, ScipStatus

        clock, scip = self._clock, Scip(self._clock, tolerance)
        model, variables = scip.model, self._state(scip, ranges, root, floor)
        per_node = 3e-4 + 2e-6 * self._expressions.operations
        nodes = int(min(max(work / per_node, 1), 1e15))
        model.setParams(_SETTINGS | {"limits/absgap": gap, "limits/totalnodes": nodes})
        if cutoff < ENDLESS:
            model.setObjlimit(cutoff)
        solves = itertools.count()

        def watch() -> None:
            # Cuts that change nothing can keep one node going for ever.
            if clock.expired() or next(solves) > 20 * nodes + 200 or model.getNLPIterations() > 100 * nodes + 1000:
                model.interruptSolve()

        ending = scip.solve(SCIP_EVENTTYPE.LPSOLVED, watch)
        clock.work += 0.02 + per_node * model.getNTotalNodes()
        point = None
        if model.getNSols() and model.getSolObjVal(best := model.getBestSol()) < cutoff:
            point = np.array([v if isinstance(v, float) else model.getSolVal(best, v) for v in variables])
        bound = model.getDualbound()
        if ending is ScipStatus.UNBOUNDED or bound < max(-LARGEST, floor / 2):
            bound = -np.inf
        elif bound >= ENDLESS:
            bound = np.inf
        return Found(point, min(bound, cutoff), model.getNTotalNodes(), ending is not ScipStatus.STOPPED)

    def _state(self, scip: Scip, ranges: Ranges, objective: int, floor: float) -> list[Any]:
        """Hand SCIP the problem. Returns its variables, with the value in place of each fixed one."""
        from .terms import Terms

        variables = []
        for j, (low, high) in enumerate(self._bounds(ranges)):
            fixed = self._expressions.lower[j] == self._expressions.upper[j]
            variables.append(float(low) if fixed else scip.add_variable(low, high, j in self._integers))
        terms = Terms(scip, ranges, variables).of
        for root, (low, high) in self._rows:
            scip.add_row(terms[root], low, high)
        for pair in self._pairs:
            scip.add_pair(variables, pair)
        for roots in self._alternatives:
            chosen = [scip.add_variable(0, 1, integer=True) for _ in roots]
            for root, switch in zip(roots, chosen):
                excess = scip.add_variable(0, math.inf)
                scip.add_row(terms[root] - excess, -math.inf, 0)
                scip.model.addConsSOS1([switch, excess])
            scip.add_row(sum(chosen), 1, math.inf)
        value = scip.add_variable(floor, math.inf, cost=1.0)
        scip.add_row(terms[objective] - value, -math.inf, 0)
        return variables


def _floor_below(cutoff: float) -> float:
    return cutoff - _DEEPEST * max(1, abs(cutoff)) if cutoff < math.inf else -_DEEPEST

"""Integer leader variables in a nonlinear problem: branching, with local solves for bounds, so it proves nothing."""

import heapq
import itertools
from typing import NamedTuple

import numpy as np

from bilevel_nl._backends.outcome import Outcome, Status
from bilevel_nl._core.tolerances import FEASIBILITY
from bilevel_nl._model.algebra.sparse import Vector
from bilevel_nl._solvers.run.run import Run

from .descent import descend
from .start import TIGHT_RELAXATION, DescentResult, Start


class _IntegerNode(NamedTuple):
    """The heap orders nodes by the first three."""

    priority: int  # minus its depth while there is no incumbent, which makes the search dive; else zero
    estimate: float  # its parent's local solution, which is no true bound
    serial: int  # it falls, so that the newest comes first
    lower: Vector
    upper: Vector
    start: Vector


def branch_on_integers(run: Run, work: float) -> list[DescentResult]:
    """Returns how the nodes that were not split ended."""
    kkt = run.levels.kkt
    integers = run.bilevel.integers
    budget_end = run.clock.work + work
    serials = itertools.count(0, -1)
    nodes = [_IntegerNode(0, -np.inf, next(serials), kkt.mpec.lower, kkt.mpec.upper, kkt.lift(run.bilevel.start))]
    results = []
    while nodes and run.clock.work < budget_end:
        node = heapq.heappop(nodes)
        if node.estimate > -np.inf and not run.incumbent.improves(node.estimate):
            continue
        outcome = _solve_relaxed(run, node)
        run.progress.step("integer", outcome.point, kkt.mpec.violation(outcome.point), f"{len(nodes)} open")
        run.progress.check_iterations()
        if outcome.status is Status.INFEASIBLE:
            results.append(DescentResult(Status.INFEASIBLE))
            continue
        if outcome.solved:
            node = node._replace(start=outcome.point, estimate=outcome.value)

        values = np.clip(node.start[integers], node.lower[integers], node.upper[integers])
        fractions = np.abs(values - np.round(values))
        if fractions.max() <= FEASIBILITY or run.best is None:
            results.append(_descend_with_integers_at(run, node, np.round(values)))

        widths = node.upper[integers] - node.lower[integers]
        position = int(fractions.argmax() if fractions.max() > FEASIBILITY else widths.argmax())
        priority = node.priority - 1 if run.best is None else 0
        for child in _children(node, integers[position], values[position]):
            heapq.heappush(nodes, child._replace(priority=priority, serial=next(serials)))
    return results


def _solve_relaxed(run: Run, node: _IntegerNode) -> Outcome:
    """From the parent's solution, or failing that from the user's start."""
    solver = run.levels.conditions.solver()
    bounds = node.lower, node.upper
    outcome = solver.relax(node.start, bounds)
    if outcome.solved:
        return outcome
    n = run.bilevel.n
    start = np.clip(run.bilevel.start, node.lower[:n], node.upper[:n])
    return solver.penalise(run.levels.kkt.lift(start), bounds)


def _descend_with_integers_at(run: Run, node: _IntegerNode, values: Vector) -> DescentResult:
    bilevel = run.bilevel
    lower, upper = node.lower[: bilevel.n].copy(), node.upper[: bilevel.n].copy()
    lower[bilevel.integers] = upper[bilevel.integers] = values
    return descend(run, Start(node.start, TIGHT_RELAXATION, bounds=(lower, upper)))


def _children(node: _IntegerNode, j: int, value: float) -> list[_IntegerNode]:
    """Above the value of variable j, and at or below it. None if j is already fixed."""
    if node.lower[j] == node.upper[j]:
        return []
    split = min(np.floor(value + FEASIBILITY), node.upper[j] - 1)
    raised = node.lower.copy()
    raised[j] = split + 1
    lowered = node.upper.copy()
    lowered[j] = split
    return [node._replace(lower=raised), node._replace(upper=lowered)]

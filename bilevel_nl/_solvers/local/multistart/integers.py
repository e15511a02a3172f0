"""Integer leader variables in a nonlinear problem: branching, with local solves for bounds, so it proves nothing."""

import heapq
import itertools

import numpy as np

from bilevel_nl._backends.outcome import Status
from bilevel_nl._solvers.run.run import Run

from .descent import DescentResult, Start, descend


def branch_on_integers(run: Run, work: float) -> list[DescentResult]:
    """Returns how the nodes that were not split ended."""
    bilevel, kkt, solver = run.bilevel, run.levels.kkt, run.levels.conditions.solver()
    integers, n, limit = bilevel.integers, bilevel.n, run.clock.work + work
    serial = itertools.count(0, -1)
    nodes = [(0, -np.inf, next(serial), kkt.mpec.lower, kkt.mpec.upper, kkt.lift(bilevel.start))]
    endings = []
    while nodes and run.clock.work < limit:
        depth, bound, _, lower, upper, w = heapq.heappop(nodes)
        if bound > -np.inf and not run.incumbent.improves(bound):
            continue
        outcome = solver.relax(w, (lower, upper))
        if not outcome.solved:
            outcome = solver.penalise(kkt.lift(np.clip(bilevel.start, lower[:n], upper[:n])), (lower, upper))
        run.progress.step("integer", outcome.point, kkt.mpec.violation(outcome.point), f"{len(nodes)} open")
        run.progress.check_iterations()
        if outcome.status is Status.INFEASIBLE:
            endings.append(DescentResult(Status.INFEASIBLE))
            continue
        if outcome.solved:
            w, bound = outcome.point, outcome.value
        at = np.clip(w[integers], lower[integers], upper[integers])
        distance = np.abs(at - np.round(at))
        if distance.max() <= 1e-6 or run.best is None:
            fixed = lower[:n].copy(), upper[:n].copy()
            fixed[0][integers] = fixed[1][integers] = np.round(at)
            endings.append(descend(run, Start(w, "relax", 1e-2, bounds=fixed)))
        k = int(distance.argmax() if distance.max() > 1e-6 else np.argmax(upper[integers] - lower[integers]))
        j = integers[k]
        if lower[j] == upper[j]:
            continue
        below, above, split = upper.copy(), lower.copy(), min(np.floor(at[k] + 1e-6), upper[j] - 1)
        below[j], above[j] = split, split + 1
        depth = depth - 1 if run.best is None else 0  # dive until there is an incumbent
        for child in ((above, upper), (lower, below)):
            heapq.heappush(nodes, (depth, bound, next(serial), *child, w))
    return endings

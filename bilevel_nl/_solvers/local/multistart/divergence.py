"""Whether a descent that runs away has found an unbounded problem. That is code 301, which is no proof."""

from __future__ import annotations

import numpy as np

from bilevel_nl._backends.complementarity.homotopy import Bounds, MpecSolver
from bilevel_nl._backends.outcome import Outcome
from bilevel_nl._core.errors import Code, Halt
from bilevel_nl._model.algebra.sparse import Vector
from bilevel_nl._solvers.run.run import Run
from bilevel_nl._verify.final import check

_DIVERGENCE_BOXES = (1e3, 1e6)  # times the size of the start; further out, the final check has no digits left
_AT_THE_BOX = 0.99  # of its width: a solution further in is held by something else
_DIVERGENT_GAIN = 10  # times |F| in the first box; an F that only tends to a limit, or falls as log x, gains less


def halt_if_diverging(run: Run, solver: MpecSolver, bounds: Bounds, w: Vector) -> None:
    """Only after verified points at two distances, the farther one far better."""
    if run.gate.bound is not None:
        return
    values = []
    for distance in _DIVERGENCE_BOXES:
        outcome = _solve_in_a_box(run, solver, bounds, w, distance)
        if not outcome.solved:
            return
        w = outcome.point
        if not check(run.model, run.levels.followers.players, w[: run.bilevel.n]).passed:
            return
        values.append(outcome.value)
    near, far = values
    if far < near - _DIVERGENT_GAIN * max(1, abs(near)):
        run.verifier.offer(w, "relax")
        run.verifier.note_unbounded_direction(w)
        reason = f"verified points reach F = {far / run.model.scale:.3g} and keep improving; bound the variables"
        raise Halt(Code.DIVERGING, reason)


def _solve_in_a_box(run: Run, solver: MpecSolver, bounds: Bounds, w: Vector, distance: float) -> Outcome:
    """On w's branch if that reaches the box, and else by a homotopy, which may find a branch that does."""
    n = run.bilevel.n
    reach = distance * np.maximum(1, np.abs(run.bilevel.start))
    lower, upper = (limit.copy() for limit in bounds)
    lower[:n] = np.where(np.isinf(lower[:n]), np.minimum(upper[:n], 0) - reach, lower[:n])
    upper[:n] = np.where(np.isinf(upper[:n]), np.maximum(lower[:n], 0) + reach, upper[:n])
    outcome = solver.branch(w, (lower, upper))
    if outcome.solved and np.any(np.abs(outcome.point[:n]) >= _AT_THE_BOX * reach):
        return outcome
    return solver.relax(w, (lower, upper))

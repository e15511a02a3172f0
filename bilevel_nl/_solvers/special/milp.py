"""Problems whose structure gives one MILP with no pairs: tolls on a network, and min-max on the follower's costs."""

from __future__ import annotations

import contextlib
from dataclasses import replace

import numpy as np

from bilevel_nl._backends.checked.program import solve_exactly
from bilevel_nl._backends.trees.mip import Watched, risk_in_mip, solve_mip
from bilevel_nl._core.errors import Halt
from bilevel_nl._core.tolerances import LAST_DIGITS
from bilevel_nl._model.algebra.sparse import Vector, renumber
from bilevel_nl._model.mpec import Lpec
from bilevel_nl._reformulations.min_max import without_responses
from bilevel_nl._reformulations.tolls import toll_program
from bilevel_nl._solvers.run.run import Run
from bilevel_nl._verify.gate import Bound, Source

_RESERVE = 0.05  # of the time limit, to check the MILP's point; and at least half a second


def milp_of(run: Run) -> Lpec | None:
    """Its first columns are the leader's variables. None also where its numbers are too far apart to trust HiGHS."""
    bilevel, levels = run.bilevel, run.levels
    merged, priced = levels.followers.merged, levels.forms.convex
    if merged is None or not merged.structure.is_linear or priced is None or priced.hessian is not None:
        return None
    if bilevel.is_coupling_row.any() or len(bilevel.complements) or not len(merged.player.field.pattern.row):
        return None
    program = without_responses(levels.kkt, priced)
    if program is None and not bilevel.objective.rest.nnz() and not merged.player.field.curved.any():
        x, rows, origin = bilevel.x, np.flatnonzero(bilevel.is_row_on_x), np.zeros(bilevel.n)
        own, objective = bilevel.rows.take(rows), bilevel.objective
        leader = Lpec(
            objective.gradient(origin)[x],
            own.linear.take_columns(x),
            bilevel.row_lower[rows] - own.constant,
            bilevel.row_upper[rows] - own.constant,
            bilevel.lower[x],
            bilevel.upper[x],
            integers=renumber(x, bilevel.n)[bilevel.integers],
            offset=objective.value(origin),
        )
        program = toll_program(bilevel, merged.player, leader)
    return program if program is not None and len(program.integers) and risk_in_mip(program) is None else None


def solve_milp(run: Run, program: Lpec, work: float) -> bool:
    """Returns whether that settled the problem."""
    clock = run.clock
    reserve = max(0.5, _RESERVE * clock.limit) if np.isfinite(clock.limit) else 0.0
    found = solve_mip(program, clock, _relative_gap(run, program), Watched(work, reserve, run.progress.watch))
    with clock.grace(clock.expired()), contextlib.suppress(Halt):
        any(_offer(run, program, point) for point in found.points[::-1])
    if run.best is None:  # the tree that follows can check that there is no point
        return False
    risk = found.risk.reason if found.risk else ""
    run.gate.add(Bound(found.bound, Source("one MILP", "HiGHS"), risk))
    run.progress.remark_on("one MILP on HiGHS", found.nodes, run.gate.settled)
    run.progress.step("milp", run.best.z, 0.0, run.progress.remark)
    return run.gate.settled


def _relative_gap(run: Run, program: Lpec) -> float:
    """HiGHS's is relative to F without its constant, which may be much larger than F."""
    return 0.0 if program.offset else run.incumbent.proof_gap / 4


def _offer(run: Run, program: Lpec, point: Vector) -> bool:
    """A toll must tie exactly, so the MILP's integers are held and the rest is solved to the last digits."""
    bilevel, lower, upper = run.bilevel, program.lower.copy(), program.upper.copy()
    lower[program.integers] = upper[program.integers] = np.round(point[program.integers])
    exact = solve_exactly(replace(program, lower=lower, upper=upper), run.clock, accuracy=LAST_DIGITS)
    z = bilevel.start.copy()
    z[bilevel.x] = (exact.point if exact.solved else point)[: len(bilevel.x)]
    response = run.levels.followers.best_response(z)
    return response.found and run.verifier.offer(run.levels.lift(response), "milp", lifted=True, strictly=True).passed

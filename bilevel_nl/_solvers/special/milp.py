"""Needs a linear follower whose costs alone move with x: tolls on a network, or min-max on those costs.

Each is one MILP with no pairs, which HiGHS solves.
"""

from __future__ import annotations

import contextlib
from dataclasses import replace

import numpy as np

from bilevel_nl._backends.checked.program import solve_exactly
from bilevel_nl._backends.trees.mip import LongSearch, risk_in_mip, solve_mip
from bilevel_nl._core.errors import Halt
from bilevel_nl._core.tolerances import LAST_DIGITS
from bilevel_nl._model.algebra.sparse import Vector, renumber
from bilevel_nl._model.bilevel import Bilevel, Player
from bilevel_nl._model.mpec import Lpec
from bilevel_nl._model.structure.follower import FollowerKind
from bilevel_nl._reformulations.narrowed import lpec_within
from bilevel_nl._solvers.run.run import Run
from bilevel_nl._verify.gate import Bound, Source

# HiGHS hands over its point only at the end, so it must stop in time for the final check.
_MILP_RESERVE = 0.05  # of the time limit
_LEAST_MILP_RESERVE = 0.5  # seconds
_GAPS_PER_MILP = 4  # HiGHS gets one such part of the gap, which leaves room for making its point exact


def milp_of(run: Run) -> Lpec | None:
    """Its first columns are the leader's variables. None also where its numbers are too far apart to trust HiGHS."""
    from bilevel_nl._reformulations.min_max import dual_milp

    structure = run.structure
    follower = structure.merged
    if follower is None or follower.kind is not FollowerKind.LINEAR or follower.has_constant_costs:
        return None
    if structure.has_coupling_rows or structure.has_complementarity or structure.uses_duals:
        return None
    convex = run.levels.forms.convex
    if convex is None or convex.hessian is not None:
        return None
    priced = lpec_within(convex, run.levels.derived_bounds.for_huge_bounds)
    program = dual_milp(run.levels.kkt, priced) or _with_tolls(run.bilevel, follower.player)
    if program is None or not len(program.integers) or risk_in_mip(program) is not None:
        return None
    return program


def _with_tolls(bilevel: Bilevel, player: Player) -> Lpec | None:
    from bilevel_nl._reformulations.tolls import toll_program

    if bilevel.objective.rest.nnz() or player.field.curved.any():
        return None
    x = bilevel.x
    on_x = np.flatnonzero(bilevel.is_row_on_x)
    rows = bilevel.rows.take(on_x)
    origin = np.zeros(bilevel.n)  # with the least flows, whose tolls the leader is sure of
    origin[bilevel.y] = np.nan_to_num(bilevel.lower[bilevel.y], neginf=0)
    leader = Lpec(
        cost=bilevel.objective.gradient(origin)[x],
        matrix=rows.linear.take_columns(x),
        row_lower=bilevel.row_lower[on_x] - rows.constant,
        row_upper=bilevel.row_upper[on_x] - rows.constant,
        lower=bilevel.lower[x],
        upper=bilevel.upper[x],
        integers=renumber(x, bilevel.n)[bilevel.integers],
        offset=bilevel.objective.value(origin),
    )
    return toll_program(bilevel, player, leader)


def solve_milp(run: Run, program: Lpec, work: float) -> bool:
    """Returns whether that settled the problem. The MILP is exact or a relaxation, so its bound is one on F."""
    clock = run.clock
    reserve = max(_LEAST_MILP_RESERVE, _MILP_RESERVE * clock.limit) if np.isfinite(clock.limit) else 0.0
    result = solve_mip(program, clock, _relative_gap(run, program), LongSearch(work, reserve, run.progress.watch))
    with clock.grace(clock.expired()), contextlib.suppress(Halt):
        for point in reversed(result.points):  # the best is the last
            if _offer(run, program, point):
                break
    if run.best is None:  # the tree that follows can check that there is no point
        return False
    risk = result.risk.reason if result.risk else ""
    run.gate.add(Bound(result.bound, Source("one MILP", "HiGHS"), risk))
    run.progress.remark_on("one MILP on HiGHS", result.nodes, run.gate.settled)
    run.progress.step("milp", run.best.z, 0.0, run.progress.remark)
    return run.gate.settled


def _relative_gap(run: Run, program: Lpec) -> float:
    """HiGHS's is relative to F without its constant, which may be much larger than F."""
    return 0.0 if program.offset else run.incumbent.proof_gap / _GAPS_PER_MILP


def _offer(run: Run, program: Lpec, point: Vector) -> bool:
    """A toll must tie exactly, so the MILP's integers are held and the rest is solved to the last digits."""
    lower, upper = program.lower.copy(), program.upper.copy()
    lower[program.integers] = upper[program.integers] = np.round(point[program.integers])
    exact = solve_exactly(replace(program, lower=lower, upper=upper), run.clock, accuracy=LAST_DIGITS)
    if exact.solved:
        point = exact.point
    x = run.bilevel.x
    z = run.bilevel.start.copy()
    z[x] = point[: len(x)]
    response = run.levels.followers.best_response(z)
    if not response.found:
        return False
    return run.verifier.offer(run.levels.lift(response), "milp", lifted=True, strictly=True).passed

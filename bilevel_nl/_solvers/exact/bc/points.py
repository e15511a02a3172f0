"""A node's problem with its integers held, solved exactly: for a point that can pass the final check, or a bound."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bilevel_nl._backends.checked.program import solve_exactly
from bilevel_nl._backends.outcome import Outcome, Status
from bilevel_nl._core.clock import Clock
from bilevel_nl._model.algebra.convexity import is_semidefinite
from bilevel_nl._model.algebra.sparse import Sparse, Vector
from bilevel_nl._model.mpec import Lpec

from .form import MixedIntegerForm

MOST_CLEARANCE = 120.0  # margins
THINNEST = 1e-12  # relative: a row that is missed by less still holds, as it does for the follower's own solver
_ACCURACY = 1e-12


class Limit(NamedTuple):
    """coefficients'w >= limit. With a margin the inequality is strict, and a point should pass it by that much."""

    coefficients: Vector
    limit: float
    margin: float = 0.0


def touches(w: Vector, limits: Sequence[Limit]) -> bool:
    """Whether it is within the margin of a strict limit."""
    return any(row.margin and row.coefficients @ w < row.limit + row.margin for row in limits)


def _with_limits(
    form: MixedIntegerForm, bounds: tuple[Vector, Vector], limits: Sequence[Limit], clearance: float = 0.0
) -> Lpec:
    """The relaxation, with only the integers' bounds taken from `bounds`."""
    program, whole = form.relaxation, form.relaxation.integers
    lower, upper = program.lower.copy(), program.upper.copy()
    lower[whole], upper[whole] = bounds[0][whole], bounds[1][whole]
    added = Sparse.from_dense(np.array([row.coefficients for row in limits]).reshape(-1, form.size))
    return Lpec(
        program.cost,
        Sparse.stack([program.matrix, added]),
        np.r_[program.row_lower, [row.limit + clearance * row.margin for row in limits]],
        np.r_[program.row_upper, np.full(len(limits), np.inf)],
        lower,
        upper,
    )


def _with_objective(form: MixedIntegerForm, program: Lpec, w: Vector) -> tuple[Lpec, bool]:
    """F in the variables that are free, or its tangent at w if it is not convex in them. Also whether it is F."""
    free, n = program.lower < program.upper, form.n
    bend = replace(form.F.hessian.where(free[form.F.hessian.row] & free[form.F.hessian.column]), shape=(form.size,) * 2)
    if not (convex := is_semidefinite(bend)):
        bend = Sparse.of(bend.shape)
    cost = np.r_[form.F.linear + form.F.hessian @ w[:n], np.zeros(form.size - n)] - bend @ w
    offset = form.F.varying(w) - float(cost @ w + w @ (bend @ w) / 2)
    return replace(program, cost=cost, hessian=bend if len(bend.value) else None, offset=offset), convex


def polished(
    form: MixedIntegerForm, w: Vector, limits: Sequence[Limit], clock: Clock, clearance: float = 0.0
) -> Outcome:
    """The best point with w's integers and on its branch. Strict limits are passed by that many margins."""
    n, pairs = form.n, form.relaxation.pairs
    if not form.f.is_linear:  # its tangent, which is exact for products with integers
        slope = form.f.linear + form.f.hessian @ w[:n]
        row = form.value - np.r_[slope, np.zeros(form.size - n)]
        limits = [*limits, Limit(row, form.f.varying(w) - float(slope @ w[:n]))]
    program = _with_limits(form, (w, w), limits, clearance)
    lower, upper = pairs.hold(pairs.smaller(w), program.lower, program.upper)
    return solve_exactly(_with_objective(form, replace(program, lower=lower, upper=upper), w)[0], clock)


def least_value(form: MixedIntegerForm, w: Vector, limits: Sequence[Limit], clock: Clock) -> float:
    """A checked bound on F, without its constant, at the points that have w's integers."""
    program, convex = _with_objective(form, _with_limits(form, (w, w), limits), w)
    found = solve_exactly(program, clock, _ACCURACY)
    if found.status is Status.INFEASIBLE:
        return np.inf
    return found.bound if found.solved and convex else -np.inf


def most_clearance(
    form: MixedIntegerForm, bounds: tuple[Vector, Vector], limits: Sequence[Limit], clock: Clock
) -> float | None:
    """By how many margins a point can pass every strict limit, with the integers relaxed within the bounds.

    Zero if it is checked that none can pass them at all, and None if the LP fails.
    """
    program, margins = _with_limits(form, bounds, limits), np.array([row.margin for row in limits])
    rows, widest = len(form.relaxation.row_lower) + np.flatnonzero(margins), margins.max(initial=0) or 1.0
    shape = program.matrix.shape[0], form.size + 1
    program = replace(
        program,
        cost=np.r_[np.zeros(form.size), -1.0],
        matrix=program.matrix + Sparse.of(shape, rows, np.full(len(rows), form.size), -margins[margins > 0] / widest),
        lower=np.r_[program.lower, 0.0],
        upper=np.r_[program.upper, MOST_CLEARANCE * widest],
    )
    found = solve_exactly(program, clock, _ACCURACY)
    if found.status is Status.INFEASIBLE:
        return 0.0
    if not found.solved:
        return None
    size = max((abs(row.limit) for row in limits if row.margin), default=0.0)
    return 0.0 if -found.bound <= THINNEST * max(1.0, size) else float(found.point[-1] / widest) or None

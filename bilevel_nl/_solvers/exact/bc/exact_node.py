"""A node's problem on our own checked solver: for a point that can pass the final check, or for a bound."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bilevel_nl._backends.checked.program import solve_exactly
from bilevel_nl._backends.outcome import Outcome, Status
from bilevel_nl._core.clock import Clock
from bilevel_nl._core.tolerances import LAST_DIGITS
from bilevel_nl._model.algebra.definiteness import is_semidefinite
from bilevel_nl._model.algebra.sparse import Sparse, Vector
from bilevel_nl._model.mpec import Lpec

from .form import MixedIntegerForm
from .geometry import UNBROKEN_ROW, Halfspace, NodeBounds

# In margins. It keeps the LP bounded, and at 3e-4 in the file's row a point is clear by any solver's tolerance.
_MOST_CLEARANCE = 120.0


def polished(
    form: MixedIntegerForm, w: Vector, halfspaces: Sequence[Halfspace], clock: Clock, clearance: float = 0.0
) -> Outcome:
    """The best point with w's integers and on its branch, which passes strict limits by `clearance` margins.

    It is only a candidate: the tangents that stand in for quadratic functions make its value no bound.
    """
    if not form.f.is_linear:
        halfspaces = [*halfspaces, _tangent_to_epigraph(form, w)]
    program = _node_program(form, NodeBounds(w, w), halfspaces, clearance)
    pairs = form.relaxation.pairs
    lower, upper = pairs.hold(pairs.smaller(w), program.lower, program.upper)
    program, _ = _with_objective(form, replace(program, lower=lower, upper=upper), w)
    return solve_exactly(program, clock)


def least_value(form: MixedIntegerForm, w: Vector, halfspaces: Sequence[Halfspace], clock: Clock) -> float:
    """A checked lower bound on F, without its constant, at the points of the half-spaces with w's integers.

    The program keeps only linear rows and weak inequalities, so it is a relaxation. Its bound counts if its objective
    is F itself. Its infeasibility counts in any case.
    """
    program, is_exact = _with_objective(form, _node_program(form, NodeBounds(w, w), halfspaces), w)
    outcome = solve_exactly(program, clock, LAST_DIGITS)
    if outcome.status is Status.INFEASIBLE:
        return np.inf
    return outcome.bound if outcome.solved and is_exact else -np.inf


def most_clearance(
    form: MixedIntegerForm, bounds: NodeBounds, halfspaces: Sequence[Halfspace], clock: Clock
) -> float | None:
    """By how many margins a point can pass every strict limit, with the integers relaxed within the bounds.

    That is the LP  max c  subject to the node's rows, with a_k'w >= limit_k + c margin_k for each strict one.
    A point that satisfies them all strictly has c > 0. So the result is zero only if it is checked that the LP is
    infeasible, or that its bound is too small to break a row. It is None if the LP tells nothing.
    """
    margins = np.array([side.margin for side in halfspaces])
    widest = margins.max(initial=0) or 1.0
    program = _node_program(form, bounds, halfspaces)

    # The last column is c times the widest margin, so that it is in the units of the rows.
    strict_rows = len(form.relaxation.row_lower) + np.flatnonzero(margins)
    shape = program.matrix.shape[0], form.size + 1
    last_column = Sparse.of(shape, strict_rows, np.full(len(strict_rows), form.size), -margins[margins > 0] / widest)
    program = replace(
        program,
        cost=np.r_[np.zeros(form.size), -1.0],
        matrix=program.matrix + last_column,
        lower=np.r_[program.lower, 0.0],
        upper=np.r_[program.upper, _MOST_CLEARANCE * widest],
    )
    outcome = solve_exactly(program, clock, LAST_DIGITS)
    if outcome.status is Status.INFEASIBLE:
        return 0.0
    if not outcome.solved:
        return None
    largest_limit = max((abs(side.limit) for side in halfspaces if side.margin), default=0.0)
    if -outcome.bound <= UNBROKEN_ROW * max(1.0, largest_limit):
        return 0.0
    clearance = float(outcome.point[-1] / widest)
    return None if clearance == 0 else clearance  # a zero that the bound does not bear out proves nothing


def _node_program(
    form: MixedIntegerForm, bounds: NodeBounds, halfspaces: Sequence[Halfspace], clearance: float = 0.0
) -> Lpec:
    """The relaxation's linear rows and the half-spaces. Only the integers take the node's bounds, which are exact."""
    program = form.relaxation
    integers = program.integers
    lower, upper = program.lower.copy(), program.upper.copy()
    lower[integers] = bounds.lower[integers]
    upper[integers] = bounds.upper[integers]
    added = Sparse.from_dense(np.array([side.coefficients for side in halfspaces]).reshape(-1, form.size))
    return Lpec(
        program.cost,
        Sparse.stack([program.matrix, added]),
        np.r_[program.row_lower, [side.limit + clearance * side.margin for side in halfspaces]],
        np.r_[program.row_upper, np.full(len(halfspaces), np.inf)],
        lower,
        upper,
    )


def _tangent_to_epigraph(form: MixedIntegerForm, w: Vector) -> Halfspace:
    """t >= f(z') + gradient'(z - z') at w's z'. It is exact for products with integers, since those are held."""
    z = w[: form.n]
    gradient = form.f.gradient(z)
    return Halfspace(form.follower_cost - form.padded(gradient), form.f.varying(w) - float(gradient @ z))


def _with_objective(form: MixedIntegerForm, program: Lpec, w: Vector) -> tuple[Lpec, bool]:
    """The program with F as its objective, and true; or with F's tangent at w, and false, if F is not convex in it.

    The variables that the program fixes have w's values. So with H the Hessian in the free ones, every point v of
    the program has F(v) = F(w) + gradient'(v - w) + (v - w)'H (v - w) / 2.
    """
    is_free = program.lower < program.upper
    hessian = form.F.hessian
    hessian = replace(hessian.where(is_free[hessian.row] & is_free[hessian.column]), shape=(form.size, form.size))
    is_convex = is_semidefinite(hessian)
    if not is_convex:
        hessian = Sparse.of(hessian.shape)
    cost = form.padded(form.F.gradient(w[: form.n])) - hessian @ w
    offset = form.F.varying(w) - float(cost @ w + w @ (hessian @ w) / 2)
    return replace(program, cost=cost, hessian=hessian if len(hessian.value) else None, offset=offset), is_convex

"""Two tightenings of the high-point relaxation, which use the follower's optimality before the tree starts."""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np

from bilevel_nl._backends.library_trust.rule import risk_in_added_row, risk_in_rows
from bilevel_nl._follower.integer_response import integer_response
from bilevel_nl._follower.solver import PlayerSolver
from bilevel_nl._model.algebra.sparse import Mask, Sparse, Vector
from bilevel_nl._model.mpec import Lpec

from .follower_rows import entry_counts
from .form import MixedIntegerForm


def with_dominated_fixed(form: MixedIntegerForm) -> Lpec:
    """The relaxation, with each y_j fixed that the follower's cost and rows both push one way.

    Let f be linear with cost d_j > 0, and let B_ij >= 0 in every inequality but the lower bound of y_j. Lowering y_j
    to that bound then keeps y feasible at any x and lowers f, so every best response has y_j there. The case of
    d_j < 0 and the upper bound is the same.
    """
    program = form.relaxation
    lower, upper = program.lower.copy(), program.upper.copy()
    if form.f.is_linear:
        rise_is_blocked, fall_is_blocked = _blocked_by_rows(form)
        at_lower = (form.follower_cost > 0) & ~fall_is_blocked & np.isfinite(lower)
        at_upper = (form.follower_cost < 0) & ~rise_is_blocked & np.isfinite(upper)
        upper[at_lower] = lower[at_lower]
        lower[at_upper] = upper[at_upper]
    return replace(program, lower=lower, upper=upper)


def _blocked_by_rows(form: MixedIntegerForm) -> tuple[Mask, Mask]:
    """The variables whose rise, and those whose fall, may break an inequality other than their own bound."""
    G, b = form.follower_rows.G, form.follower_rows.b
    counts = entry_counts(G)
    columns = np.arange(form.size)

    shared = G[counts > 1].tocoo()
    rise_is_blocked = np.isin(columns, shared.col[shared.data > 0])
    fall_is_blocked = np.isin(columns, shared.col[shared.data < 0])

    single = G[counts == 1].tocoo()
    limits = b[counts == 1][single.row] / single.data
    bounds = np.where(single.data > 0, form.relaxation.upper[single.col], form.relaxation.lower[single.col])
    in_other_row = single.col[limits != bounds]
    rise_is_blocked[in_other_row] = True
    fall_is_blocked[in_other_row] = True
    return rise_is_blocked, fall_is_blocked


def limit_the_followers_value(form: MixedIntegerForm, follower: PlayerSolver) -> None:
    """Add f(x, y) <= f(x, y') to the relaxation, if some y has no bound and a response y' is feasible at every x.

    The follower can always choose y', so no best response is worse. The row may bound a y that no other does.
    """
    program = form.relaxation
    bilevel = form.bilevel
    implied_lower, implied_upper = (bound[: form.n] for bound in program.implied_bounds())
    if np.isfinite(implied_upper[form.y] - implied_lower[form.y]).all():
        return
    lower = np.where(np.isfinite(bilevel.lower), bilevel.lower, implied_lower)
    upper = np.where(np.isfinite(bilevel.upper), bilevel.upper, implied_upper)
    response = _response_feasible_throughout(form, follower, lower, upper)
    if response is None:
        return
    cut = form.value_function_cut(form.padded(response))
    added = Sparse.from_dense(cut.coefficients[None])
    if risk_in_rows(added) or risk_in_added_row(program, -cut.coefficients, form.is_wide, follower.clock):
        return
    form.relaxation = replace(
        program,
        matrix=Sparse.stack([program.matrix, added]),
        row_lower=np.r_[program.row_lower, cut.limit],
        row_upper=np.r_[program.row_upper, np.inf],
    )


def _response_feasible_throughout(
    form: MixedIntegerForm, follower: PlayerSolver, lower: Vector, upper: Vector
) -> Vector | None:
    """A response that is feasible at every x within the bounds, if there is one.

    As x leaves the start, the body of row i changes by between least[i] and most[i]. So a response that keeps it
    within [low - least, high - most] at the start keeps it within [low, high] at every x.
    """
    start = np.clip(form.bilevel.start, lower, upper)
    slopes = follower.player.rows.linear.canonical()
    slopes = slopes.where(~form.is_y[slopes.column])
    to_lower = slopes.value * (lower - start)[slopes.column]
    to_upper = slopes.value * (upper - start)[slopes.column]
    least = np.bincount(slopes.row, np.minimum(to_lower, to_upper), slopes.shape[0])
    most = np.bincount(slopes.row, np.maximum(to_lower, to_upper), slopes.shape[0])

    low, high = follower.row_bounds
    low = np.where(np.isfinite(low), low - least, low)
    high = np.where(np.isfinite(high), high - most, high)
    if np.any((low > high) | (low == np.inf) | (high == -np.inf)):
        return None
    tightened = copy.copy(follower)
    tightened.row_bounds = low, high
    outcome = integer_response(tightened, start)
    return outcome.point if outcome.solved else None

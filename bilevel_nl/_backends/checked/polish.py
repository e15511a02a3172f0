"""A QP's solution to the last digits, from one that is near it: guess the active set, and solve that face.

Constraints that come out wrong change over all at once, as in the primal-dual active-set method (Hintermuller, Ito and
Kunisch, SIAM J. Optim. 13, 2002). That is quick at any size but need not converge, so the result is only a candidate.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bilevel_nl._core.clock import Clock
from bilevel_nl._core.tolerances import ROUNDING
from bilevel_nl._model.algebra.sparse import Mask, Sparse, Vector, largest
from bilevel_nl._model.mpec import Lpec

from .face import FaceSystem

_POLISH_ROUNDS = 8  # from a near solution a few suffice; if not, the method is likely to be cycling
# On the equilibrated diagonal, so that a face may have many solutions or multipliers. It is far above rounding, to keep
# the factors stable, and far below one, so that refinement soon removes its effect.
_POLISH_SHIFT = 1e-10
_POLISH_NOISE = 1e-14  # of the largest equilibrated entry of a face's solution: one this small may be a true zero
_LEAST_TERMS = 1e-300  # stands in for terms that are zero, as a divisor

# The first guess of the active set. Each is relative to the constraint's or the multiplier's terms.
_GUESSED_ACTIVE_DISTANCE = 1e-4  # a constraint further than this from its limit is inactive, whatever its multiplier
_GUESSED_ACTIVE_MULTIPLIER = 1e-8  # a smaller multiplier is within the libraries' tolerance of zero


class _ConstraintState(NamedTuple):
    """At one point, with an entry for each variable's bounds and then each row."""

    values: Vector
    value_terms: Vector
    multipliers: Vector
    multiplier_terms: Vector


def polished(problem: Lpec, w: Vector, y: Vector, clock: Clock) -> Iterator[tuple[Vector, Vector]]:
    """Points and multipliers of rows, each on a better guess of the face."""
    n = len(w)
    matrix = problem.matrix.canonical()
    lower: Vector = np.r_[problem.lower, problem.row_lower]
    upper: Vector = np.r_[problem.upper, problem.row_upper]
    is_inequality_row = (lower < upper)[n:]

    at_lower, at_upper = _first_active_set(_state_at(problem, matrix, w, y), lower, upper, n)
    for _ in range(_POLISH_ROUNDS):
        held = at_lower | at_upper
        limits = np.where(at_lower, lower, upper)
        try:
            solutions = _face_solutions(problem, matrix, held, limits, w, y, clock)
        except np.linalg.LinAlgError:
            return
        for w, y in solutions:
            has_wrong_sign = is_inequality_row & np.where(at_lower[n:], y < 0, y > 0)
            yield np.clip(w, problem.lower, problem.upper), np.where(has_wrong_sign, 0, y)

        previous = np.r_[at_lower, at_upper]
        at_lower, at_upper = _next_active_set(_state_at(problem, matrix, w, y), at_lower, at_upper, lower, upper)
        if np.array_equal(previous, np.r_[at_lower, at_upper]):
            return


def _state_at(problem: Lpec, matrix: Sparse, w: Vector, y: Vector) -> _ConstraintState:
    """Each value and multiplier comes with its terms, the size beside which it is small or large.

    A row's multiplier y_i is no sum, so its size is taken as  min_j (terms of reduced cost j) / |A_ij|.
    """
    constraints = Sparse.stack([Sparse.identity(len(w)), matrix])
    reduced = problem.gradient(w) - matrix.T @ y
    reduced_terms = problem.gradient_terms(w) + abs(matrix).T @ np.abs(y)
    largest_share = abs(matrix).scale_columns(1 / np.maximum(reduced_terms, _LEAST_TERMS)).row_norms()
    y_terms = 1 / np.maximum(largest_share, _LEAST_TERMS)
    return _ConstraintState(
        values=constraints @ w,
        value_terms=abs(constraints) @ np.abs(w),
        multipliers=np.r_[reduced, y],
        multiplier_terms=np.r_[reduced_terms, y_terms],
    )


def _first_active_set(state: _ConstraintState, lower: Vector, upper: Vector, n: int) -> tuple[Mask, Mask]:
    """Those at their lower and at their upper limits: on or past it, or with slack < multiplier.

    Slack and multiplier are each relative to their terms. An equality counts as at its lower limit.
    """
    largest_cost_terms = max(largest(state.multiplier_terms[:n]), _LEAST_TERMS)
    multipliers = state.multipliers / np.clip(state.multiplier_terms, _LEAST_TERMS, largest_cost_terms)
    sizes = np.maximum(state.value_terms, 1)
    near_lower = np.minimum(multipliers, _GUESSED_ACTIVE_DISTANCE) > (state.values - lower) / sizes
    near_upper = np.minimum(-multipliers, _GUESSED_ACTIVE_DISTANCE) > (upper - state.values) / sizes

    # No constraint may be at both limits, so a multiplier's sign decides first, and a violation only after it.
    at_lower = near_lower & (multipliers > _GUESSED_ACTIVE_MULTIPLIER)
    at_lower |= lower == upper
    at_upper = near_upper & (multipliers < -_GUESSED_ACTIVE_MULTIPLIER) & ~at_lower
    at_lower |= (state.values <= lower) & ~at_upper
    at_upper |= (state.values >= upper) & ~at_lower
    return at_lower, at_upper


def _next_active_set(
    state: _ConstraintState, at_lower: Mask, at_upper: Mask, lower: Vector, upper: Vector
) -> tuple[Mask, Mask]:
    """An active constraint stays if its multiplier has the right sign. An inactive one enters if it is violated."""
    held = at_lower | at_upper
    stays_at_lower = at_lower & (state.multipliers >= -ROUNDING * state.multiplier_terms)
    stays_at_upper = at_upper & (state.multipliers <= ROUNDING * state.multiplier_terms)
    is_below = state.values < lower - ROUNDING * state.value_terms
    is_above = state.values > upper + ROUNDING * state.value_terms
    at_lower = np.where(held, stays_at_lower, is_below) | (lower == upper)
    at_upper = np.where(held, stays_at_upper, is_above)
    return at_lower, at_upper


def _face_solutions(
    problem: Lpec, matrix: Sparse, held: Mask, limits: Vector, w: Vector, y: Vector, clock: Clock
) -> list[tuple[Vector, Vector]]:
    """The minimiser and its multipliers, near w and y, with the held constraints at their limits.

    If some entries look like noise, a copy with those at zero comes first.
    """
    n = len(w)
    free = np.flatnonzero(~held[:n])
    active = np.flatnonzero(held[n:])
    fixed_part = np.where(held[:n], limits[:n], 0)
    row_residuals = limits[n:] - matrix @ fixed_part
    right = np.r_[-problem.gradient(fixed_part)[free], row_residuals[active]]
    system = FaceSystem(problem.hessian, matrix, free, active, clock, _POLISH_SHIFT)
    solution = system.solve(right, start=np.r_[w[free], -y[active]])

    def unpacked(entries: Vector) -> tuple[Vector, Vector]:
        point = fixed_part.copy()
        point[free] = entries[: len(free)]
        multipliers = np.zeros(len(y))
        multipliers[active] = -entries[len(free) :]
        return point, multipliers

    is_noise = np.abs(solution) <= _POLISH_NOISE * system.scale * largest(solution / system.scale)
    if solution[is_noise].any():
        return [unpacked(np.where(is_noise, 0, solution)), unpacked(solution)]
    return [unpacked(solution)]

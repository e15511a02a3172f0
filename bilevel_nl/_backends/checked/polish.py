"""A QP's solution to the last digits, from one that is near it: guess the active set, and solve that face.

Sides that come out wrong change over all at once, as in the primal-dual active-set method (Hintermuller, Ito and
Kunisch, SIAM J. Optim. 13, 2002). That is quick at any size but need not converge, so the result is only a candidate.
"""

from collections.abc import Iterator

import numpy as np

from bilevel_nl._core.clock import Clock
from bilevel_nl._core.tolerances import ROUNDING
from bilevel_nl._model.algebra.sparse import Sparse, Vector, largest
from bilevel_nl._model.mpec import Lpec

from .face import FaceSystem

_ROUNDS = 8
_NEAR = 1e-4  # a side further than this from its bound is free, whatever its multiplier
_SHIFT = 1e-10  # lets a face have many solutions, or many multipliers


def polished(problem: Lpec, w: Vector, y: Vector, clock: Clock) -> Iterator[tuple[Vector, Vector]]:
    """Points and multipliers of rows, each on a better guess of the face."""
    matrix, n = problem.matrix.canonical(), len(w)
    sides = Sparse.stack([Sparse.identity(n), matrix])
    lower, upper = np.r_[problem.lower, problem.row_lower], np.r_[problem.upper, problem.row_upper]

    def state(w: Vector, y: Vector) -> tuple[Vector, Vector, Vector, Vector]:
        """Each side's value and multiplier, with the size of the terms of each."""
        terms = problem.gradient_terms(w) + abs(matrix).T @ np.abs(y)
        shares = abs(matrix).scale_columns(1 / np.maximum(terms, 1e-300)).row_norms()
        multipliers = np.r_[problem.gradient(w) - matrix.T @ y, y]
        return sides @ w, abs(sides) @ np.abs(w), multipliers, np.r_[terms, 1 / np.maximum(shares, 1e-300)]

    values, sizes, multipliers, terms = state(w, y)
    pressure, sizes = multipliers / np.clip(terms, 1e-300, max(largest(terms[:n]), 1e-300)), np.maximum(sizes, 1)
    at_lower = (np.minimum(pressure, _NEAR) > (values - lower) / sizes) & (pressure > 1e-8) | (lower == upper)
    at_upper = (np.minimum(-pressure, _NEAR) > (upper - values) / sizes) & (pressure < -1e-8) & ~at_lower
    at_lower |= (values <= lower) & ~at_upper
    at_upper |= (values >= upper) & ~at_lower
    for _ in range(_ROUNDS):
        held, target = at_lower | at_upper, np.where(at_lower, lower, upper)
        free, active = np.flatnonzero(~held[:n]), np.flatnonzero(held[n:])
        fixed = np.where(held[:n], target[:n], 0)
        right = np.r_[-problem.gradient(fixed)[free], (target[n:] - matrix @ fixed)[active]]
        try:
            system = FaceSystem(problem.hessian, matrix, free, active, clock, _SHIFT)
            solution = system.solve(right, np.r_[w[free], -y[active]])
        except np.linalg.LinAlgError:
            return
        noise = np.abs(solution) <= 1e-14 * system.scale * largest(solution / system.scale)
        for candidate in (np.where(noise, 0, solution), solution) if solution[noise].any() else (solution,):
            w, y = fixed.copy(), np.zeros(len(y))
            w[free], y[active] = candidate[: len(free)], -candidate[len(free) :]
            wrong = (lower < upper)[n:] & np.where(at_lower[n:], y < 0, y > 0)
            yield np.clip(w, problem.lower, problem.upper), np.where(wrong, 0, y)

        values, sizes, multipliers, terms = state(w, y)
        before = np.r_[at_lower, at_upper]
        at_lower = np.where(held, at_lower & (multipliers >= -ROUNDING * terms), values < lower - ROUNDING * sizes)
        at_upper = np.where(held, at_upper & (multipliers <= ROUNDING * terms), values > upper + ROUNDING * sizes)
        at_lower |= lower == upper
        if np.array_equal(before, np.r_[at_lower, at_upper]):
            return

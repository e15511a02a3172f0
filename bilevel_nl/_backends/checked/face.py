"""The linear system of a face of a QP, solved to the last digits and with an error for each entry."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bilevel_nl._core.clock import Clock
from bilevel_nl._model.algebra.sparse import Indices, Sparse, Vector, largest

_DENSE = 400  # below this order, an inverse takes less time than importing SciPy


class FaceSystem:
    """[H A'; A 0] on the free columns and the active rows. Raises LinAlgError if it is singular.

    With `shift` it is regularised instead, and refinement then converges to the solution nearest to the start.
    """

    def __init__(
        self, hessian: Sparse | None, matrix: Sparse, free: Indices, active: Indices, clock: Clock, shift: float = 0.0
    ) -> None:
        block, order = matrix.take_rows(active).take_columns(free), len(free) + len(active)
        below = Sparse((order, order), len(free) + block.row, block.column, block.value)
        system = below + below.T
        if hessian is not None:
            system += hessian.take_rows(free).take_columns(free)
        self._system, self._sizes, self._steps = system, abs(system), 12 if shift else 3
        self.scale = np.ones(order)
        for _ in range(4):  # Ruiz's equilibration
            norms = system.scale_rows(self.scale).scale_columns(self.scale).row_norms()
            self.scale /= np.sqrt(np.where(norms > 0, norms, 1))
        signs = np.r_[np.full(len(free), shift), np.full(len(active), -shift)]
        scaled = system.scale_rows(self.scale).scale_columns(self.scale) + Sparse.identity(order).scale_rows(signs)
        clock.work += 3e-4 + (2e-10 * order**3 if order <= _DENSE else 1e-6 * len(scaled.value))
        clock.check()
        self._inverse = np.linalg.inv(scaled.dense()) if order <= _DENSE else None
        self._apply = self._inverse.__matmul__ if self._inverse is not None else _sparse_solver(scaled)

    def solve(self, right: Vector, start: Vector | None = None) -> Vector:
        """Refinement in working precision makes each equation hold to the rounding of its own terms (Skeel, 1980)."""
        solution = np.zeros(len(right)) if start is None else start
        for _ in range(self._steps):
            residual = right - self._system @ solution
            if np.all(np.abs(residual) <= 2e-16 * (self._sizes @ np.abs(solution))):
                break
            solution = solution + self.scale * self._apply(self.scale * residual)
        if not np.isfinite(solution).all():
            raise np.linalg.LinAlgError
        return solution

    def spread(self, solution: Vector, right_terms: Vector) -> Vector:
        """How far each entry moves if every term of the system changes by its own size."""
        terms = self.scale * (self._sizes @ np.abs(solution) + right_terms)
        if self._inverse is not None:
            moved = np.abs(self._inverse) @ terms
        else:
            weights = np.random.default_rng(0).normal(size=(3, len(terms)))
            moved = sum(np.abs(self._apply(terms * weight)) for weight in weights)
        return self.scale * (moved + 1e-14 * largest(terms))  # the inverse has a rounding error of its own


def _sparse_solver(matrix: Sparse) -> Callable[[Vector], Vector]:
    from scipy.sparse.linalg import splu

    try:
        return splu(matrix.to_scipy()).solve
    except RuntimeError:
        raise np.linalg.LinAlgError from None

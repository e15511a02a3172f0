"""The linear system of a face of a QP, solved to the last digits and with an error for each entry."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bilevel_nl._core.clock import Clock
from bilevel_nl._model.algebra.sparse import Indices, Sparse, Vector, largest

_DENSE_FACE_ORDER = 400  # up to this order, an inverse takes less time than importing SciPy
_RUIZ_PASSES = 4  # each takes about the square root of a row's imbalance, and rough balance is enough

# Iterative refinement. The first step is the plain solve.
_FACE_REFINEMENTS = 3
_SHIFTED_FACE_REFINEMENTS = 12  # more, since they must also undo the shift
_FACE_RESIDUAL = 2e-16  # of an equation's terms: one unit in the last place, which no further step can improve

_SENSITIVITY_PROBES = 3  # random right-hand sides that stand in for a sparse inverse; one alone may cancel by chance
_INVERSE_ROUNDING = 1e-14  # of the largest term: the inverse's own error, which also reaches its entries that are zero

# The work of a factorisation: rough times in seconds, for the call and then by the size of the system.
_FACE_WORK = 3e-4
_DENSE_FACE_WORK = 2e-10  # times the cube of the order
_SPARSE_FACE_WORK = 1e-6  # for each entry


class FaceSystem:
    """K = [H A'; A 0] on the free columns and the active rows. Raises LinAlgError if it is singular.

    With `shift` it is regularised instead, and refinement then converges to the solution nearest to the start.
    """

    def __init__(
        self, hessian: Sparse | None, matrix: Sparse, free: Indices, active: Indices, clock: Clock, shift: float = 0.0
    ) -> None:
        system = _kkt_matrix(hessian, matrix, free, active)
        self._system = system
        self._abs_system = abs(system)
        self._refinements = _SHIFTED_FACE_REFINEMENTS if shift else _FACE_REFINEMENTS
        self.scale = _equilibrating_scale(system)

        order = len(free) + len(active)
        shifts = np.r_[np.full(len(free), shift), np.full(len(active), -shift)]
        scaled = system.scale_rows(self.scale).scale_columns(self.scale) + Sparse.identity(order).scale_rows(shifts)
        is_dense = order <= _DENSE_FACE_ORDER
        work = _DENSE_FACE_WORK * order**3 if is_dense else _SPARSE_FACE_WORK * len(scaled.value)
        clock.work += _FACE_WORK + work
        clock.check()
        self._inverse = np.linalg.inv(scaled.dense()) if is_dense else None
        self._solve_scaled = _sparse_solver(scaled) if self._inverse is None else self._inverse.__matmul__

    def solve(self, right: Vector, start: Vector | None = None) -> Vector:
        """Refinement in working precision makes each equation hold to the rounding of its own terms (Skeel, 1980)."""
        solution = np.zeros(len(right)) if start is None else start
        for _ in range(self._refinements):
            residual = right - self._system @ solution
            terms = self._abs_system @ np.abs(solution)
            if np.all(np.abs(residual) <= _FACE_RESIDUAL * terms):
                break
            solution = solution + self.scale * self._solve_scaled(self.scale * residual)
        if not np.isfinite(solution).all():
            raise np.linalg.LinAlgError
        return solution

    def sensitivity(self, solution: Vector, right_terms: Vector) -> Vector:
        """|inv(K)| (|K| |solution| + right_terms), which is only estimated if K is sparse.

        To first order, a relative error of e in every term of the system moves each entry by at most e times this.
        """
        terms = self.scale * (self._abs_system @ np.abs(solution) + right_terms)
        if self._inverse is not None:
            moves = np.abs(self._inverse) @ terms
        else:
            probes = np.random.default_rng(0).normal(size=(_SENSITIVITY_PROBES, len(terms)))
            moves = sum(np.abs(self._solve_scaled(terms * probe)) for probe in probes)
        return self.scale * (moves + _INVERSE_ROUNDING * largest(terms))


def _kkt_matrix(hessian: Sparse | None, matrix: Sparse, free: Indices, active: Indices) -> Sparse:
    order = len(free) + len(active)
    block = matrix.take_rows(active).take_columns(free)
    lower_left = Sparse((order, order), len(free) + block.row, block.column, block.value)
    system = lower_left + lower_left.T
    if hessian is not None:
        system += hessian.take_rows(free).take_columns(free)
    return system


def _equilibrating_scale(system: Sparse) -> Vector:
    """An s for which the largest entry in each row of diag(s) K diag(s) is near one, by Ruiz's method."""
    scale = np.ones(system.shape[0])
    for _ in range(_RUIZ_PASSES):
        norms = system.scale_rows(scale).scale_columns(scale).row_norms()
        scale /= np.sqrt(np.where(norms > 0, norms, 1))
    return scale


def _sparse_solver(matrix: Sparse) -> Callable[[Vector], Vector]:
    from scipy.sparse.linalg import splu

    try:
        return splu(matrix.to_scipy()).solve
    except RuntimeError:
        raise np.linalg.LinAlgError from None

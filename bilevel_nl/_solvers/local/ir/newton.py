"""The lower level at a given x, by Newton's method on its normal map: smoothed, or semismooth at mu = 0.

Following mu down is the non-interior path-following of Chen and Harker and of Kanzow (SIAM J. Matrix Anal. Appl. 17,
1996). It needs no feasible start, and many pairs can change sides in one step.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from bilevel_nl._core.clock import Clock
from bilevel_nl._model.algebra.sparse import Sparse, Vector, largest
from bilevel_nl._reformulations.normal_map import NormalMap

_DENSE = 150  # below this order, an inverse takes less time than importing SciPy
_SHIFT = 1e-12  # on the diagonal, for rows that repeat each other
_EXACT = 1e-11
_NEARLY = 1e-9
_RUNAWAY = 1e6


class Factors:
    """Of the Jacobian in t. Raises LinAlgError if it is singular."""

    def __init__(self, matrix: Sparse, clock: Clock) -> None:
        order = matrix.shape[0]
        matrix += Sparse.identity(order).scale_rows(_SHIFT * np.maximum(matrix.row_norms(), 1e-3))
        if not np.isfinite(matrix.value).all():
            raise np.linalg.LinAlgError
        self._inverse, self._lu, self._clock = None, None, clock
        if order <= _DENSE:
            self._inverse, self._work = np.linalg.inv(matrix.dense()), 1e-5
        else:
            self._lu = _sparse_lu(matrix)
            self._work = 1e-5 + 2e-9 * self._lu.nnz
        clock.work += 3e-4 + 40 * self._work
        clock.check()

    def solve(self, right: Vector, transposed: bool = False) -> Vector:
        self._clock.work += self._work * (right.size // max(len(right), 1))
        if self._lu is not None:
            return self._lu.solve(right, "T" if transposed else "N")
        assert self._inverse is not None
        return (self._inverse.T if transposed else self._inverse) @ right


def _sparse_lu(matrix: Sparse) -> Any:
    from scipy.sparse.linalg import splu

    matrix = matrix.where(matrix.value != 0)
    columns = matrix.to_scipy()
    # Where the diagonal leads, as in a discretised equation, a symmetric ordering halves the fill.
    dominant = np.all(np.abs(columns.diagonal()) >= 0.1 * abs(columns).max(axis=0).toarray().ravel())
    try:
        if dominant:
            return splu(columns, "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options={"SymmetricMode": True})
        return splu(columns)
    except RuntimeError:
        raise np.linalg.LinAlgError from None


class Newton:
    """It keeps its last factors, and uses them again for as long as they cut the residual well."""

    def __init__(self, form: NormalMap, clock: Clock) -> None:
        self.form, self.clock = form, clock
        self._rows, self._targets = form.mpec.rows.take(form.rows), form.mpec.row_lower[form.rows]
        self._leaders = len(form.x)
        self.factors: Factors | None = None

    def residual(self, p: Vector, mu: float) -> Vector:
        self.clock.work += 5e-5 + 5e-8 * len(p)
        return self._rows(self.form.point(p, mu)) - self._targets

    def jacobian(self, p: Vector, mu: float) -> Sparse:
        return self.form.columns(self._rows.jacobian(self.form.point(p, mu)), self.form.rates(p, mu)[0])

    def factorise(self, jacobian: Sparse) -> Factors:
        self.factors = Factors(jacobian.take_columns(np.arange(self._leaders, jacobian.shape[1])), self.clock)
        return self.factors

    def solve(self, p: Vector, mu: float, tolerance: float = _EXACT, steps: int = 25) -> Vector | None:
        """From p, with its x held. None if that fails."""
        residual, fresh, reach = self.residual(p, mu), False, _RUNAWAY * max(1, largest(p))
        for _ in range(3 * steps):
            if largest(p) > reach:  # only the shift gives it a solution
                break
            if (size := largest(residual)) <= max(tolerance, 1e-14 * largest(p)):
                return p
            if self.factors is None:
                if (steps := steps - 1) < 0 or size == np.inf:
                    return None
                try:
                    self.factorise(self.jacobian(p, mu))
                except np.linalg.LinAlgError:
                    return None
                fresh = True
            assert self.factors is not None
            step, norm = np.r_[np.zeros(self._leaders), -self.factors.solve(residual)], np.linalg.norm(residual)
            for length in 0.4 ** np.arange(20 if fresh else 1):
                after = self.residual(trial := p + length * step, mu)
                if (ratio := np.linalg.norm(after) / norm) <= 1 - 1e-4 * length:
                    p, residual = trial, after
                    break
            else:
                if fresh:
                    self.factors = None
                    return p if size <= 100 * tolerance else None
            self.factors, fresh = self.factors if ratio < 0.2 else None, False
        return None

    def follow(self, p: Vector, first: float = 1.0, last: float = 0.0) -> Vector | None:
        """Down the central path from `first` to `last`, in strides that shorten when one fails."""
        self.factors, mu, stride = None, first, 0.01
        point = self.solve(p, mu, _tolerance(mu, last), 40)
        while point is not None and mu > last:
            lower = max(last, mu * stride if mu * stride > 1e-15 else 0.0)
            self.factors = None
            if (moved := self.solve(point, lower, _tolerance(lower, last), 10)) is not None:
                point, mu, stride = moved, lower, max(stride**1.5, 1e-4)
            elif lower == 0 or (stride := stride**0.4) > 0.7:
                return self._by_least_squares(point, mu) if mu <= _NEARLY and last == 0 else None
        return point

    def _by_least_squares(self, p: Vector, mu: float) -> Vector | None:
        """Levenberg and Marquardt's steps, which converge where solutions are not isolated, as with friction."""
        count, size = len(p) - self._leaders, np.inf
        for level in (*np.repeat(mu * 0.1 ** np.arange(1, 7), 4), 0.0, 0.0, 0.0):
            if (size := float(np.linalg.norm(residual := self.residual(p, level)))) <= _EXACT:
                continue
            slopes = self.jacobian(p, level).take_columns(np.arange(self._leaders, len(p)))
            below = Sparse((2 * count, 2 * count), count + slopes.row, slopes.column, slopes.value)
            damping = Sparse.identity(2 * count).scale_rows(np.repeat([size, -size], count))
            try:
                step = Factors(below + below.T + damping, self.clock).solve(np.r_[0 * residual, -residual])[:count]
            except np.linalg.LinAlgError:
                return None
            trials = (p + length * np.r_[np.zeros(self._leaders), step] for length in 0.5 ** np.arange(15))
            p = next((trial for trial in trials if np.linalg.norm(self.residual(trial, level)) < size), p)
        return p if size <= 100 * _EXACT else None

    def exact(self, p: Vector, briefly: bool = False) -> Vector | None:
        """A warm start often needs no smoothing."""
        self.factors = None
        point = self.solve(p, 0.0, steps=6)
        for first in () if briefly else (1e-4, 1.0):
            point = self.follow(p, first) if point is None else point
        return point


def _tolerance(mu: float, last: float) -> float:
    return max(_EXACT, (1e-4 if mu == last else 0.1) * mu**0.5)

"""The tangent step in x alone. On the tangent set t follows from x, through the factors that restoration has made."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from bilevel_nl._backends.continuous.qp import solve_convex
from bilevel_nl._model.algebra.sparse import Sparse, Vector, largest
from bilevel_nl._model.mpec import Lpec

from .newton import Newton

MOST_DENSE = 400  # leader's variables; with more there is no matrix, and so no room for leader's rows
_CG_STEPS = 60


class Step(NamedTuple):
    p: Vector  # the change in x, and that in t along the tangent
    change: float  # of the model of F
    violation: float  # of the leader's linearised rows
    multipliers: Vector  # of those rows


class ReducedModel:
    """A quadratic model of the Lagrangian at a restored point p. Raises LinAlgError if t does not follow from x."""

    def __init__(self, newton: Newton, p: Vector, mu: float, multipliers: Vector) -> None:
        form, mpec, count = newton.form, newton.form.mpec, len(newton.form.x)
        self._clock, self._count = newton.clock, count
        w, (rates, bends) = form.point(p, mu), form.rates(p, mu)
        slopes, gradient = mpec.rows.jacobian(w), mpec.objective.gradient(w)
        jacobian = form.columns(slopes, rates)
        own = jacobian.take_rows(form.rows)
        self._factors, self._in_x = newton.factorise(own), own.take_columns(np.arange(count))
        self._rows, self.values = jacobian.take_rows(form.leader_rows), mpec.rows(w)[form.leader_rows]
        self._limits = mpec.row_lower[form.leader_rows], mpec.row_upper[form.leader_rows]
        self._room = mpec.lower[form.x] - p[:count], mpec.upper[form.x] - p[:count]
        self._gradient = self._reduce(form.pull_back(gradient, rates))

        weights = np.zeros(len(mpec.rows))
        weights[form.leader_rows] = multipliers
        weights[form.rows] = self._factors.solve(form.pull_back(gradient - slopes.T @ weights, rates)[count:], True)
        hessian = mpec.objective.hessian(w) + mpec.rows.hessian(w, -weights)
        of_smoothing = Sparse.identity(len(p)).scale_rows(form.pull_back(gradient - slopes.T @ weights, bends))
        self._hessian = form.columns(form.columns(hessian, rates).T, rates) + of_smoothing
        self._clock.work += 1e-3 + 1e-7 * (len(slopes.value) + len(hessian.value))
        if not np.isfinite(np.r_[self._gradient, self._hessian.value, self._rows.value]).all():
            raise np.linalg.LinAlgError

    def _extend(self, d: Vector) -> Vector:
        return np.r_[d, -self._factors.solve(self._in_x @ d)]

    def _reduce(self, vector: Vector) -> Vector:
        return vector[: self._count] - self._in_x.T @ self._factors.solve(vector[self._count :], True)

    def step(self, radius: Vector, penalty: float, shift: Vector | float = 0.0) -> Step | None:
        """`shift` is added to the leader's rows, to correct a step for their curvature."""
        lower, upper = np.maximum(self._room[0], -radius), np.minimum(self._room[1], radius)
        if self._count > MOST_DENSE:
            return self._by_conjugate_gradients(lower, upper)
        (basis, hessian, rows), n, values = self._dense, self._count, self.values + shift
        # Each side that the box can reach is a row: slopes @ d + violation >= needed.
        slopes, needed = np.vstack([rows, -rows]), np.r_[self._limits[0] - values, values - self._limits[1]]
        near = np.flatnonzero(needed > np.minimum(slopes * lower, slopes * upper).sum(axis=1))
        size = largest(radius)  # the unit of the step, so that the solver's tolerances stay small beside it
        matrix, curvature = np.c_[slopes[near], np.ones(len(near))], np.pad(size * hessian, (0, 1))
        unit = max(largest(self._gradient), largest(curvature), 1e-9)
        curvature = curvature / unit + np.diag(np.r_[np.full(n, 1e-6), 1e-6 * max(1, penalty / unit)])
        program = Lpec(
            np.r_[self._gradient, penalty] / unit,
            Sparse.from_dense(matrix),
            needed[near] / size,
            np.full(len(near), np.inf),
            np.r_[lower / size, 0],
            np.r_[upper / size, np.inf],
            hessian=Sparse.from_dense(curvature),
        )
        if not (found := solve_convex(program, self._clock)).solved:
            return None
        d, signed = size * found.point[:n], np.zeros(len(needed))
        signed[near] = unit * found.multipliers.rows
        change = float(self._gradient @ d + d @ hessian @ d / 2)
        return Step(basis @ d, change, size * found.point[n], signed[: len(values)] - signed[len(values) :])

    def linear_rows(self, step: Step) -> Vector:
        return self.values + self._rows @ step.p

    @cached_property
    def _dense(self) -> tuple[Vector, Vector, Vector]:
        """A basis of the tangent set, with the Hessian, made convex, and the leader's rows on it."""
        basis = np.vstack([np.eye(self._count), -self._factors.solve(self._in_x.dense())])
        hessian, rows = (_times(matrix, basis) for matrix in (self._hessian, self._rows))
        values, vectors = np.linalg.eigh(basis.T @ hessian)
        return basis, (vectors * np.maximum(values, 0)) @ vectors.T, rows

    def _by_conjugate_gradients(self, lower: Vector, upper: Vector) -> Step:
        """Steihaug's method on the variables that are not pressed to a bound, and then a projection into the box."""
        gradient = self._gradient
        free = np.where(gradient > 0, lower < 0, upper > 0)

        def curved(d: Vector) -> Vector:
            self._clock.check()
            return self._reduce(self._hessian @ self._extend(d))

        d, residual, reach = 0 * gradient, -gradient * free, largest(np.r_[lower, upper])
        direction, first = residual, float(residual @ residual)
        for _ in range(_CG_STEPS):
            if (before := float(residual @ residual)) <= 1e-3 * first:
                break
            image = curved(direction) * free
            if (curvature := float(direction @ image)) <= 0:
                d = d if d.any() else direction * reach / largest(direction)
                break
            d, residual = d + before / curvature * direction, residual - before / curvature * image
            direction = residual + float(residual @ residual) / before * direction
        for _ in range(8):
            inside = np.clip(d, lower, upper)
            if (change := float(gradient @ inside + inside @ curved(inside) / 2)) < 0:
                break
            d = d / 3
        return Step(self._extend(inside), change, 0.0, np.zeros(0))


def _times(matrix: Sparse, dense: Vector) -> Vector:
    return (matrix.dense() if len(dense) <= 300 else matrix.to_scipy()) @ dense

"""The tangent step in x alone. On the tangent set t follows from x, through the factors that restoration has made.

Let G(x, t) = 0 be the lower level's equations. The tangent set is spanned by the columns of Z = [I; -inv(G_t) G_x].
With g the gradient of F and H the Hessian of the Lagrangian, both in p = (x, t), the model of a step d in x is

    (Z'g)'d + d'(Z'HZ)d / 2 + penalty * (the largest violation of the leader's linearised rows).
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from bilevel_nl._backends.continuous.qp import solve_convex
from bilevel_nl._model.algebra.sparse import Sparse, Vector, largest
from bilevel_nl._model.mpec import Lpec

from .newton import Newton

# Z takes a solve and a dense column for each x. With more x than this it is not formed, so there is no QP, and no
# room for leader's rows.
MOST_DENSE_X = 400
_MOST_DENSE_PRODUCT_ORDER = 300  # up to this order, a dense product with Z takes less time than importing SciPy

# The QP is scaled so that its step and its objective are of order one.
_REDUCED_QP_REGULARISATION = 1e-6  # on the diagonal, so that it is strictly convex; more would shorten its steps
_LEAST_REDUCED_QP_UNIT = 1e-9  # of the objective, so that a flat model is not divided by zero

# Conjugate gradients. The step need not be accurate, since the next model corrects it.
_REDUCED_CG_STEPS = 60  # each takes two solves with the factors
_REDUCED_CG_FALL = 1e-3  # of the squared residual, at which they stop
_CLIPPED_STEP_SHRINK = 3  # a step that no longer descends once it is clipped into the box is divided by this
_CLIPPED_STEP_TRIES = 8  # the last is under a thousandth of the first

# The work of building a model, apart from its factors, in about seconds.
_REDUCED_MODEL_WORK = 1e-3
_REDUCED_MODEL_WORK_PER_ENTRY = 1e-7  # of the Jacobian and the Hessian


class ReducedStep(NamedTuple):
    p: Vector  # the change in x, and that in t along the tangent
    change: float  # of the model of F
    violation: float  # of the leader's linearised rows
    multipliers: Vector  # of those rows


class _DenseReduction(NamedTuple):
    basis: Vector  # Z
    hessian: Vector  # Z'HZ, with its negative eigenvalues raised to zero
    row_slopes: Vector  # of the leader's rows, in x


class ReducedModel:
    """The model at a restored point p. Raises LinAlgError if t does not follow from x, or a derivative is not finite.

    `multipliers` are those of the leader's rows.
    """

    def __init__(self, newton: Newton, p: Vector, mu: float, multipliers: Vector) -> None:
        form = newton.form
        mpec = form.mpec
        x_count = len(form.x)
        self._clock = newton.clock
        self._x_count = x_count
        self._step_lower = mpec.lower[form.x] - p[:x_count]
        self._step_upper = mpec.upper[form.x] - p[:x_count]

        # First derivatives, carried from the KKT form's w to p by the chain rule.
        w = form.point(p, mu)
        dw_dp, d2w_dp2 = form.rates(p, mu)
        jacobian_in_w = mpec.rows.jacobian(w)
        gradient_in_w = mpec.objective.gradient(w)
        jacobian = form.columns(jacobian_in_w, dw_dp)
        lower_level_jacobian = jacobian.take_rows(form.rows)
        self._G_t = newton.factorise(lower_level_jacobian)
        self._G_x = lower_level_jacobian.take_columns(np.arange(x_count))
        self._gradient = self._reduce(form.pull_back(gradient_in_w, dw_dp))

        # The leader's rows.
        self._row_jacobian = jacobian.take_rows(form.leader_rows)
        self._row_values = mpec.rows(w)[form.leader_rows]
        self._row_lower = mpec.row_lower[form.leader_rows]
        self._row_upper = mpec.row_upper[form.leader_rows]

        # The multipliers of G are those that make the Lagrangian F - weights'rows stationary in t.
        weights = np.zeros(len(mpec.rows))
        weights[form.leader_rows] = multipliers
        gradient_without_G = form.pull_back(gradient_in_w - jacobian_in_w.T @ weights, dw_dp)
        weights[form.rows] = self._G_t.solve(gradient_without_G[x_count:], transposed=True)

        # Its Hessian in p has a second, diagonal term, since smoothing makes w a curved function of p.
        hessian_in_w = mpec.objective.hessian(w) + mpec.rows.hessian(w, -weights)
        smoothing_diagonal = form.pull_back(gradient_in_w - jacobian_in_w.T @ weights, d2w_dp2)
        smoothing_term = Sparse.identity(len(p)).scale_rows(smoothing_diagonal)
        self._hessian = form.columns(form.columns(hessian_in_w, dw_dp).T, dw_dp) + smoothing_term

        entries = len(jacobian_in_w.value) + len(hessian_in_w.value)
        self._clock.work += _REDUCED_MODEL_WORK + _REDUCED_MODEL_WORK_PER_ENTRY * entries
        if not np.isfinite(np.r_[self._gradient, self._hessian.value, self._row_jacobian.value]).all():
            raise np.linalg.LinAlgError

    def step(self, radius: Vector, penalty: float, shift: Vector | float = 0.0) -> ReducedStep | None:
        """Minimise the model for |d| <= radius. `shift` is added to the leader's rows, to allow for their curvature."""
        lower = np.maximum(self._step_lower, -radius)
        upper = np.minimum(self._step_upper, radius)
        if self._x_count > MOST_DENSE_X:
            return self._by_conjugate_gradients(lower, upper)
        return self._by_quadratic_program(lower, upper, largest(radius), penalty, self._row_values + shift)

    def predicted_rows(self, step: ReducedStep) -> Vector:
        """The leader's linearised rows after the step."""
        return self._row_values + self._row_jacobian @ step.p

    def _extend(self, d: Vector) -> Vector:
        """Z d."""
        return np.r_[d, -self._G_t.solve(self._G_x @ d)]

    def _reduce(self, vector: Vector) -> Vector:
        """Z' vector."""
        in_x = vector[: self._x_count]
        in_t = vector[self._x_count :]
        return in_x - self._G_x.T @ self._G_t.solve(in_t, transposed=True)

    # With few x: a dense QP

    @cached_property
    def _dense(self) -> _DenseReduction:
        basis = np.vstack([np.eye(self._x_count), -self._G_t.solve(self._G_x.dense())])
        eigenvalues, eigenvectors = np.linalg.eigh(basis.T @ _times(self._hessian, basis))
        convex_hessian = (eigenvectors * np.maximum(eigenvalues, 0)) @ eigenvectors.T
        return _DenseReduction(basis, convex_hessian, _times(self._row_jacobian, basis))

    def _by_quadratic_program(
        self, lower: Vector, upper: Vector, step_unit: float, penalty: float, row_values: Vector
    ) -> ReducedStep | None:
        """Its variables are d and the violation, in `step_unit`, to keep the solver's tolerances small beside d."""
        basis, hessian, row_slopes = self._dense
        n = self._x_count

        # Each row has a lower and an upper side, slopes @ d + violation >= needed. Only those that can bind are kept.
        slopes = np.vstack([row_slopes, -row_slopes])
        needed = np.r_[self._row_lower - row_values, row_values - self._row_upper]
        least_in_box = np.minimum(slopes * lower, slopes * upper).sum(axis=1)
        kept = np.flatnonzero(needed > least_in_box)

        curvature = np.pad(step_unit * hessian, (0, 1))  # the violation has none
        cost_unit = max(largest(self._gradient), largest(curvature), _LEAST_REDUCED_QP_UNIT)
        violation_regularisation = _REDUCED_QP_REGULARISATION * max(1, penalty / cost_unit)
        regularisation = np.diag(np.r_[np.full(n, _REDUCED_QP_REGULARISATION), violation_regularisation])
        program = Lpec(
            cost=np.r_[self._gradient, penalty] / cost_unit,
            matrix=Sparse.from_dense(np.c_[slopes[kept], np.ones(len(kept))]),
            row_lower=needed[kept] / step_unit,
            row_upper=np.full(len(kept), np.inf),
            lower=np.r_[lower / step_unit, 0],
            upper=np.r_[upper / step_unit, np.inf],
            hessian=Sparse.from_dense(curvature / cost_unit + regularisation),
        )
        outcome = solve_convex(program, self._clock)
        if not outcome.solved:
            return None

        d = step_unit * outcome.point[:n]
        violation = step_unit * outcome.point[n]
        change = float(self._gradient @ d + d @ hessian @ d / 2)
        side_multipliers = np.zeros(len(needed))
        side_multipliers[kept] = cost_unit * outcome.multipliers.rows
        of_lower_sides, of_upper_sides = np.split(side_multipliers, 2)
        return ReducedStep(basis @ d, change, violation, of_lower_sides - of_upper_sides)

    # With many x and no leader's rows: no matrix

    def _hessian_times(self, d: Vector) -> Vector:
        """Z'HZ d."""
        self._clock.check()
        return self._reduce(self._hessian @ self._extend(d))

    def _by_conjugate_gradients(self, lower: Vector, upper: Vector) -> ReducedStep:
        """A truncated Newton step, clipped into the box, and shortened until the model falls."""
        d = self._truncated_newton_step(lower, upper)
        for _ in range(_CLIPPED_STEP_TRIES):
            clipped = np.clip(d, lower, upper)
            change = float(self._gradient @ clipped + clipped @ self._hessian_times(clipped) / 2)
            if change < 0:
                break
            d = d / _CLIPPED_STEP_SHRINK
        return ReducedStep(self._extend(clipped), change, violation=0.0, multipliers=np.zeros(0))

    def _truncated_newton_step(self, lower: Vector, upper: Vector) -> Vector:
        """Conjugate gradients on the variables that the gradient does not press against a bound.

        Like Steihaug's, they end at a direction of negative curvature. Unlike his, they may leave the trust region.
        """
        gradient = self._gradient
        is_free = np.where(gradient > 0, lower < 0, upper > 0)
        d = 0 * gradient
        residual = -gradient * is_free
        direction = residual
        first_square = float(residual @ residual)
        for _ in range(_REDUCED_CG_STEPS):
            square = float(residual @ residual)
            if square <= _REDUCED_CG_FALL * first_square:
                break
            image = self._hessian_times(direction) * is_free
            curvature = float(direction @ image)
            if curvature <= 0:
                if not d.any():  # steepest descent, as far as the box reaches
                    d = direction * largest(np.r_[lower, upper]) / largest(direction)
                break
            alpha = square / curvature
            d = d + alpha * direction
            residual = residual - alpha * image
            beta = float(residual @ residual) / square
            direction = residual + beta * direction
        return d


def _times(matrix: Sparse, basis: Vector) -> Vector:
    if len(basis) <= _MOST_DENSE_PRODUCT_ORDER:
        return matrix.dense() @ basis
    return matrix.to_scipy() @ basis

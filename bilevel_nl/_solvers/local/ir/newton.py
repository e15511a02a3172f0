"""The lower level at a given x, by Newton's method on its normal map: smoothed, or semismooth at mu = 0.

Following mu down is the non-interior path-following of Chen and Harker and of Kanzow (SIAM J. Matrix Anal. Appl. 17,
1996). It needs no feasible start, and many pairs can change sides in one step. The constants are ours.

A point is p = (x, t), as in `NormalMap`. Only t moves here.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bilevel_nl._backends.continuous.factors import Factors
from bilevel_nl._core.clock import Clock
from bilevel_nl._model.algebra.sparse import Sparse, Vector, largest
from bilevel_nl._reformulations.normal_map import NormalMap

# Newton's method at one mu.
NEWTON_TOLERANCE = 1e-11  # of the largest residual, in an exact solve
_NEWTON_ROUNDING = 1e-14  # relative to p: rounding may leave such a residual, whatever the tolerance
_NEWTON_STALL_ALLOWANCE = 100  # times the tolerance, where no step helps; an exact solve is then still within 1e-9
_NEWTON_DIVERGENCE = 1e6  # a p that grows this much solves only the equations with a shifted diagonal
_NEWTON_STEPS_PER_FACTORISATION = 3  # on average; the others reuse old factors
_FACTOR_REUSE_RATIO = 0.2  # factors are kept while each step cuts the residual to this share, as a solve is cheap

# Its line search.
_NEWTON_DECREASE = 1e-4  # Armijo's usual constant, on the residual's norm
_NEWTON_BACKTRACK = 0.4  # from one length to the next
_NEWTON_LENGTHS = 20  # the last is 3e-8 of the full step

# The factorisations that a solve may take. The better its start, the sooner it is given up.
_COLD_START_FACTORISATIONS = 40  # at the first mu of a path, where a failure is final
_STRIDE_FACTORISATIONS = 10  # at each later mu, where a shorter stride is cheaper than more steps
_WARM_START_FACTORISATIONS = 6  # with no smoothing, which converges quickly or not at all

# Following the path. A stride is the factor by which mu falls, so a small one is long.
SMOOTHEST_MU = 1.0  # at which the kinks are rounded over the whole size of a scaled variable
_WARM_START_MU = 1e-4  # which rounds them over a hundredth of that, and so keeps most of a good start
_FIRST_MU_STRIDE = 0.01  # a pair with both sides zero has them at sqrt(mu), so they fall tenfold
_LONGEST_MU_STRIDE = 1e-4  # they then fall a hundredfold
_SHORTEST_MU_STRIDE = 0.7  # a path that needs shorter ones is taken to have ended
_MU_STRIDE_LENGTHENING = 1.5  # the power to which a stride is raised after a success
_MU_STRIDE_SHORTENING = 0.4  # and after a failure
_NEGLIGIBLE_MU = 1e-15  # lost to rounding beside terms of order one, so zero comes next
# Tolerances on the way, relative to sqrt(mu), which is how far smoothing itself moves the solution.
_PASSING_MU_ACCURACY = 0.1  # the point is only a start for the next mu
_FINAL_MU_ACCURACY = 1e-4  # the point is returned

# Levenberg and Marquardt's steps, where the path ends early.
_MARQUARDT_MU = 1e-9  # they converge only locally, so the path must have come this far
_MARQUARDT_MU_FALL = 0.1  # from one level of mu to the next
_MARQUARDT_LEVELS = 6  # which lead from there to a negligible mu
_MARQUARDT_STEPS_PER_LEVEL = 4  # a few are enough, as they converge quadratically
_MARQUARDT_STEPS_AT_ZERO = 3  # likewise
_MARQUARDT_LENGTHS = 15  # of the line search, each half the last

# The work of one residual, in about seconds.
_NORMAL_MAP_WORK = 5e-5
_NORMAL_MAP_WORK_PER_UNKNOWN = 5e-8


class _DampedStep(NamedTuple):
    p: Vector
    residual: Vector
    ratio: float  # of the residual's norm after the step to that before


class Newton:
    """It keeps its last factors, and uses them again for as long as they cut the residual well."""

    def __init__(self, form: NormalMap, clock: Clock) -> None:
        self.form = form
        self.clock = clock
        self._equations = form.mpec.rows.take(form.rows)
        self._right_sides = form.mpec.row_lower[form.rows]
        self._x_count = len(form.x)
        self._factors: Factors | None = None

    def factorise(self, jacobian: Sparse) -> Factors:
        """The columns for t of the equations' Jacobian in p. Raises LinAlgError if they are singular."""
        self._factors = Factors(self._columns_of_t(jacobian), self.clock)
        return self._factors

    def _residual(self, p: Vector, mu: float) -> Vector:
        self.clock.work += _NORMAL_MAP_WORK + _NORMAL_MAP_WORK_PER_UNKNOWN * len(p)
        return self._equations(self.form.point(p, mu)) - self._right_sides

    def _jacobian(self, p: Vector, mu: float) -> Sparse:
        in_w = self._equations.jacobian(self.form.point(p, mu))
        first_derivatives, _ = self.form.rates(p, mu)
        return self.form.columns(in_w, first_derivatives)

    def _columns_of_t(self, jacobian: Sparse) -> Sparse:
        return jacobian.take_columns(np.arange(self._x_count, jacobian.shape[1]))

    def _with_x_held(self, step_in_t: Vector) -> Vector:
        return np.r_[np.zeros(self._x_count), step_in_t]

    # At one mu

    def solve(self, p: Vector, mu: float, tolerance: float, factorisations: int) -> Vector | None:
        """Damped Newton steps from p, with at most so many new factorisations. None if they fail."""
        residual = self._residual(p, mu)
        diverged = _NEWTON_DIVERGENCE * max(1, largest(p))
        factorisations_left = factorisations
        for _ in range(_NEWTON_STEPS_PER_FACTORISATION * factorisations):
            if largest(p) > diverged:
                return None
            error = largest(residual)
            if error <= max(tolerance, _NEWTON_ROUNDING * largest(p)):
                return p

            has_new_factors = self._factors is None
            if has_new_factors:
                if factorisations_left == 0 or error == np.inf:
                    return None
                factorisations_left -= 1
                try:
                    self.factorise(self._jacobian(p, mu))
                except np.linalg.LinAlgError:
                    return None

            # Old factors may give no direction of descent, so only their full step is tried.
            step = self._damped_step(p, mu, residual, lengths=_NEWTON_LENGTHS if has_new_factors else 1)
            if step is None or not step.ratio < _FACTOR_REUSE_RATIO:
                self._factors = None
            if step is not None:
                p = step.p
                residual = step.residual
            elif has_new_factors:
                return p if error <= _NEWTON_STALL_ALLOWANCE * tolerance else None
        return None

    def _damped_step(self, p: Vector, mu: float, residual: Vector, lengths: int) -> _DampedStep | None:
        """The longest of so many lengths that lowers the residual's norm by enough, if any does."""
        assert self._factors is not None
        direction = self._with_x_held(-self._factors.solve(residual))
        norm = np.linalg.norm(residual)
        for length in _NEWTON_BACKTRACK ** np.arange(lengths):
            trial = p + length * direction
            trial_residual = self._residual(trial, mu)
            ratio = np.linalg.norm(trial_residual) / norm
            if ratio <= 1 - _NEWTON_DECREASE * length:
                return _DampedStep(trial, trial_residual, float(ratio))
        return None

    # Down to a given mu

    def exact(self, p: Vector, briefly: bool = False) -> Vector | None:
        """The solution at mu = 0. A warm start often needs no smoothing, and `briefly` tries none."""
        self._factors = None
        solution = self.solve(p, 0.0, NEWTON_TOLERANCE, _WARM_START_FACTORISATIONS)
        if solution is not None or briefly:
            return solution
        solution = self.follow(p, _WARM_START_MU)
        if solution is not None:
            return solution
        return self.follow(p, SMOOTHEST_MU)

    def follow(self, p: Vector, first: float, last: float = 0.0) -> Vector | None:
        """Down the central path from mu = `first` to `last`, in strides that shorten when one fails."""
        mu = first
        self._factors = None
        point = self.solve(p, mu, _path_tolerance(mu, last), _COLD_START_FACTORISATIONS)
        if point is None:
            return None

        stride = _FIRST_MU_STRIDE
        while mu > last:
            next_mu = mu * stride if mu * stride > _NEGLIGIBLE_MU else 0.0
            next_mu = max(last, next_mu)
            self._factors = None
            next_point = self.solve(point, next_mu, _path_tolerance(next_mu, last), _STRIDE_FACTORISATIONS)
            if next_point is not None:
                point = next_point
                mu = next_mu
                stride = max(stride**_MU_STRIDE_LENGTHENING, _LONGEST_MU_STRIDE)
                continue
            stride = stride**_MU_STRIDE_SHORTENING
            if next_mu == 0 or stride > _SHORTEST_MU_STRIDE:
                is_near_the_end = last == 0 and mu <= _MARQUARDT_MU
                return self._by_least_squares(point, mu) if is_near_the_end else None
        return point

    def _by_least_squares(self, p: Vector, mu: float) -> Vector | None:
        """Levenberg and Marquardt's steps, which converge where solutions are not isolated, as with friction."""
        levels = mu * _MARQUARDT_MU_FALL ** np.arange(1, _MARQUARDT_LEVELS + 1)
        schedule = [*np.repeat(levels, _MARQUARDT_STEPS_PER_LEVEL)] + [0.0] * _MARQUARDT_STEPS_AT_ZERO
        norm = np.inf
        for level in schedule:
            residual = self._residual(p, level)
            norm = float(np.linalg.norm(residual))
            if norm <= NEWTON_TOLERANCE:
                continue
            jacobian = self._columns_of_t(self._jacobian(p, level))
            try:
                direction = self._with_x_held(self._marquardt_step(jacobian, residual, norm))
            except np.linalg.LinAlgError:
                return None
            for length in 0.5 ** np.arange(_MARQUARDT_LENGTHS):
                trial = p + length * direction
                if np.linalg.norm(self._residual(trial, level)) < norm:
                    p = trial
                    break
        return p if norm <= _NEWTON_STALL_ALLOWANCE * NEWTON_TOLERANCE else None

    def _marquardt_step(self, J: Sparse, r: Vector, norm: float) -> Vector:
        """The d with (J'J + norm^2 I) d = -J'r. Forming J'J would square the condition, so it comes from

        [ norm I      J'   ] [d]   [ 0]
        [   J      -norm I ] [e] = [-r].
        """
        count = J.shape[1]
        lower_left = Sparse((2 * count, 2 * count), count + J.row, J.column, J.value)
        diagonal = Sparse.identity(2 * count).scale_rows(np.repeat([norm, -norm], count))
        factors = Factors(lower_left + lower_left.T + diagonal, self.clock)
        return factors.solve(np.r_[0 * r, -r])[:count]


def _path_tolerance(mu: float, last: float) -> float:
    accuracy = _FINAL_MU_ACCURACY if mu == last else _PASSING_MU_ACCURACY
    return max(NEWTON_TOLERANCE, accuracy * mu**0.5)

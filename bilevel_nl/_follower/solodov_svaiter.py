"""Solodov and Svaiter's projection method for a variational inequality (SIAM J. Control Optim. 37, 1999).

It converges for a continuous monotone mapping. Their step size is adapted as in the paper's Algorithm 2.2.
"""

from collections.abc import Callable

import numpy as np

from bilevel_nl._model.algebra.sparse import Vector, largest

from .projector import HalfSpace
from .solver import PlayerSolver

_PROJECTION_SIGMA = 0.3  # the paper's sigma, in (0, 1): how much the line search asks for
_PROJECTION_GAMMA = 0.5  # its gamma, in (0, 1): by which the line search shortens a step
_PROJECTION_THETA = 4.0  # its theta, above 1: by which a step may grow from one iteration to the next
_LEAST_PROJECTION_STEP = 1e-12  # ends a line search that would not, as where the mapping jumps or is undefined


def project_to_equilibrium(solver: PlayerSolver, z: Vector, tolerance: float, iterations: int) -> tuple[Vector, bool]:
    """The last point, and whether its natural residual y - P(y - mu F(y)) is within `tolerance` times mu."""

    def mapping(y: Vector) -> Vector:
        point = z.copy()
        point[solver.y] = y
        return solver.player.field(point)

    iterate = solver.project(z, z[solver.y])
    eta = 1.0
    for _ in range(iterations):
        if not iterate.solved:
            break
        z = iterate.point
        y = z[solver.y]
        mu = min(_PROJECTION_THETA * eta, 1.0)
        projected_step = solver.project(z, y - mu * mapping(y))
        if not projected_step.solved:
            return z, False
        residual = y - projected_step.point[solver.y]
        if largest(residual) <= tolerance * mu:
            return z, True
        eta = _step_size(mapping, y, residual, mu)
        iterate = solver.project(z, y, _separating_cut(mapping, y - eta * residual))
    return z, False


def _step_size(mapping: Callable[[Vector], Vector], y: Vector, residual: Vector, mu: float) -> float:
    """The first eta among mu, gamma mu, ... with F(y - eta r)'r >= sigma / mu |r|^2, where r is the residual."""
    required = _PROJECTION_SIGMA / mu * (residual @ residual)
    eta = mu
    while eta > _LEAST_PROJECTION_STEP:
        if mapping(y - eta * residual) @ residual >= required:
            break
        eta *= _PROJECTION_GAMMA
    return eta


def _separating_cut(mapping: Callable[[Vector], Vector], point: Vector) -> HalfSpace:
    """F(p)'(y - p) <= 0, for a feasible point p. The line search has chosen p so that the iterate violates it.

    Every solution y* satisfies it: F(y*)'(p - y*) >= 0, and so F(p)'(p - y*) >= 0 if F is monotone.
    """
    normal = mapping(point)
    length = np.linalg.norm(normal)
    if length != 0:
        normal /= length
    return HalfSpace(normal, float(normal @ point))

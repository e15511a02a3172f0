"""Solodov and Svaiter's projection method for a variational inequality (SIAM J. Control Optim. 37, 1999).

It converges for a continuous monotone mapping. Their step size is adapted as in the paper's Algorithm 2.2.
"""

import numpy as np

from bilevel_nl._model.algebra.sparse import Vector, largest

from .solver import PlayerSolver

_SIGMA, _GAMMA, _THETA = 0.3, 0.5, 4.0


def project_to_equilibrium(solver: PlayerSolver, z: Vector, tolerance: float, iterations: int) -> tuple[Vector, bool]:
    """The last point, and whether its natural residual is within the tolerance."""
    own, mapping = solver.y, solver.player.field

    def field(y: Vector) -> Vector:
        at = z.copy()
        at[own] = y
        return mapping(at)

    outcome, eta = solver.project(z, z[own]), 1.0
    for _ in range(iterations):
        if not outcome.solved:
            break
        z, y = outcome.point, outcome.point[own]
        mu = min(_THETA * eta, 1.0)
        ahead = solver.project(z, y - mu * field(y))
        residual = y - ahead.point[own]
        if not ahead.solved or largest(residual) <= tolerance * mu:
            return z, ahead.solved
        eta = mu
        while not field(y - eta * residual) @ residual >= _SIGMA / mu * (residual @ residual) and eta > 1e-12:
            eta *= _GAMMA
        # The half-space through this point separates y from every solution.
        between = y - eta * residual
        normal = field(between)
        normal /= np.linalg.norm(normal) or 1
        outcome = solver.project(z, y, (normal, float(normal @ between)))
    return z, False

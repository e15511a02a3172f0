"""Sparse least squares, for callers that check the answer or need only a guess."""

import numpy as np

from .sparse import Sparse, Vector

_LEAST_SQUARES_STEPS = 100  # of conjugate gradients; one is enough where the columns are orthonormal
_LEAST_SQUARES_RESIDUAL = 1e-28  # of the first, both squared: all that is left then is rounding


def least_squares(matrix: Sparse, target: Vector) -> Vector:
    """The shortest v that minimises |matrix v - target|, by conjugate gradients on the normal equations."""
    solution = np.zeros(matrix.shape[1])
    residual = matrix.T @ target
    step = residual
    least_size = _LEAST_SQUARES_RESIDUAL * (residual @ residual)
    for _ in range(_LEAST_SQUARES_STEPS):
        size = residual @ residual
        if not size > least_size:
            break
        image = matrix @ step
        length = size / (image @ image)
        solution = solution + length * step
        residual = residual - length * (matrix.T @ image)
        step = residual + (residual @ residual) / size * step
    return solution

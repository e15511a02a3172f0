"""Weighted linear equations in the logarithms of sizes, and their approximate solution in the L1 norm.

Every logarithm here is to the base two.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bilevel_nl._model.algebra.sparse import Indices, Sparse, Vector, accumulate, largest

# If the logarithm of every variable's size is between these, the model stays as written. Small sizes are the less
# certain: in a discretised equation the terms cancel, and are far larger than the right-hand side says.
_LEAST_USUAL_LOG_SIZE = -17
_MOST_USUAL_LOG_SIZE = 8
# If no number's logarithm is larger than this in magnitude, the ratio of any two is a usual size, and no fit is made.
_USUAL_LOG_NUMBER = _MOST_USUAL_LOG_SIZE / 2

# The result is rounded to a power of two, so all of these are rough. Tighter ones would cost time for little.
_REWEIGHTING_PASSES = 8
_REWEIGHTING_SETTLED = 0.25  # the passes stop once no logarithm changes by this much
_CLEARLY_USUAL = 3  # or once every variable's is this far inside the usual range
_SIZE_FIT_ITERATIONS = 40  # of conjugate gradients, in each pass
_SIZE_FIT_RESIDUAL = 1e-3  # at which they stop: the change of any one logarithm that would solve its normal equation

_SIZE_FIT_RIDGE = 1e-9  # keeps the normal equations definite where an unknown is in no equation; far below any weight

# Up to this size a dense solve takes few operations, and saves the overhead of the iterations.
_DENSE_FIT_UNKNOWNS = 120
_DENSE_FIT_EQUATIONS = 20 * _DENSE_FIT_UNKNOWNS


class LogSize(NamedTuple):
    """The logarithm of a size: a multiple of each of some unknowns, plus a constant."""

    multiples: dict[int, float]
    constant: float


def is_well_scaled(logarithms: Vector, margin: float = 0) -> bool:
    return bool(np.all((logarithms >= _LEAST_USUAL_LOG_SIZE + margin) & (logarithms <= _MOST_USUAL_LOG_SIZE - margin)))


class SizeEquations:
    """matrix u + constant = 0, each with a weight.

    The unknowns u are the logarithms of the sizes of each variable, then each function, then each sum inside a term.
    """

    def __init__(self, variables: int, functions: int) -> None:
        self._variables = variables
        self._unknowns = variables + functions
        # Equations that came many at once, block by block.
        self._matrices: list[Sparse] = []
        self._constants: list[Vector] = []
        self._weights: list[Vector] = []
        # And those that came one by one.
        self._singles: list[LogSize] = []
        self._single_weights: list[float] = []

    def new_unknown(self) -> int:
        self._unknowns += 1
        return self._unknowns - 1

    def add_products(self, numbers: Vector, weight: Vector | float, *factors: tuple[Indices, float]) -> None:
        """Each number, times its unknown's size in each factor to that factor's power, is about one.

        A number that is zero or not finite gives no equation.
        """
        usable = np.isfinite(numbers) & (numbers != 0)
        count = int(usable.sum())
        matrix = Sparse.of((count, 0))  # it gets its width when the blocks are stacked
        for unknowns, power in factors:
            matrix += Sparse.of((count, 0), np.arange(count), unknowns[usable], power)
        self._matrices.append(matrix)
        self._constants.append(np.log2(np.abs(numbers[usable])))
        self._weights.append((weight * np.ones(len(numbers)))[usable])

    def equate(self, size: LogSize | None, unknown: int | None, weight: float) -> None:
        """The size is that of the unknown, or about one if there is none. A size of None gives no equation."""
        if size is None:
            return
        if unknown is not None:
            size = LogSize({**size.multiples, unknown: -1.0}, size.constant)
        self._singles.append(size)
        self._single_weights.append(weight)

    def solve(self, held: Indices) -> Vector:
        """The variables' logarithms, with those in `held` at zero.

        Least squares in which each weight is divided by its last residual tends to the least sum of magnitudes.
        A residual below one counts as one, so that no weight grows.
        """
        entries = [
            (equation, unknown, multiple)
            for equation, size in enumerate(self._singles)
            for unknown, multiple in size.multiples.items()
        ]
        matrix = Sparse.stack([*self._matrices, Sparse.from_entries((len(self._singles), self._unknowns), entries)])
        matrix = matrix.where(~np.isin(matrix.column, held))
        constant = np.concatenate([*self._constants, [size.constant for size in self._singles]])
        weight = np.concatenate([*self._weights, self._single_weights])
        if largest(constant) <= _USUAL_LOG_NUMBER:
            return np.zeros(self._variables)

        logarithms = np.zeros(self._unknowns)
        reweighted = weight
        for _ in range(_REWEIGHTING_PASSES):
            previous = logarithms
            logarithms = _least_squares(matrix, constant, reweighted, previous)
            if largest(logarithms - previous) < _REWEIGHTING_SETTLED:
                break
            if is_well_scaled(logarithms[: self._variables], _CLEARLY_USUAL):
                break
            reweighted = weight / np.maximum(np.abs(matrix @ logarithms + constant), 1)
        return logarithms[: self._variables]


def _least_squares(matrix: Sparse, constant: Vector, weight: Vector, start: Vector) -> Vector:
    """Solve the normal equations A'WA u = -A'W constant, to a fraction of a power of two."""
    n = len(start)
    weighted_transpose = matrix.T.scale_columns(weight)
    if n <= _DENSE_FIT_UNKNOWNS and matrix.shape[0] <= _DENSE_FIT_EQUATIONS:
        dense = weighted_transpose.dense()
        normal = dense @ matrix.dense() + _SIZE_FIT_RIDGE * np.eye(n)
        return np.linalg.solve(normal, -dense @ constant).astype(float)

    # Conjugate gradients, preconditioned by the diagonal.
    diagonal = accumulate(matrix.column, weight[matrix.row] * matrix.value**2, n) + _SIZE_FIT_RIDGE
    point = start.copy()
    residual = -(weighted_transpose @ (matrix @ start + constant))
    direction = np.zeros(n)
    previous_product = 1.0
    for _ in range(_SIZE_FIT_ITERATIONS):
        preconditioned = residual / diagonal
        if largest(preconditioned) < _SIZE_FIT_RESIDUAL:
            break
        product = float(residual @ preconditioned)
        direction = preconditioned + product / previous_product * direction
        image = weighted_transpose @ (matrix @ direction) + _SIZE_FIT_RIDGE * direction
        step = product / float(direction @ image)
        point = point + step * direction
        residual = residual - step * image
        previous_product = product
    return point

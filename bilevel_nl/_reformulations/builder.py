"""A MILP put together a block of columns or rows at a time, after those of a first program. tolls.py uses it."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from bilevel_nl._model.algebra.sparse import Indices, Mask, Sparse, Vector
from bilevel_nl._model.mpec import Lpec


class MilpBuilder:
    def __init__(self, first: Lpec, lower: Vector, upper: Vector) -> None:
        """`lower` and `upper` replace the bounds of the first program."""
        self._offset = first.offset
        self._column_count = len(first.cost)
        self._column_blocks = [(first.cost, lower, upper)]
        self._row_blocks = [(first.matrix, first.row_lower, first.row_upper)]
        self._integers = [first.integers]

    def add_columns(
        self, cost: Vector, lower: Vector | float, upper: Vector | float, integer: Mask | None = None
    ) -> Indices:
        """Returns their positions. A single number as a bound is that of each."""
        columns = self._column_count + np.arange(len(cost))
        self._column_count += len(cost)
        zeros = np.zeros(len(cost))
        self._column_blocks.append((cost, zeros + lower, zeros + upper))
        if integer is not None:
            self._integers.append(columns[integer])
        return columns

    def add_rows(self, lower: Vector | float, upper: Vector, *terms: tuple[Indices, Indices, ArrayLike]) -> None:
        """Each term is (rows, columns, coefficients), with the rows counted within this block."""
        matrix = Sparse.of((len(upper), self._column_count))
        for rows, columns, coefficients in terms:
            matrix += Sparse.of(matrix.shape, rows, columns, coefficients)
        self._row_blocks.append((matrix, np.zeros(len(upper)) + lower, upper))

    def program(self) -> Lpec:
        cost, lower, upper = map(np.concatenate, zip(*self._column_blocks))
        matrices, row_lowers, row_uppers = zip(*self._row_blocks)
        full_width = Sparse.of((0, self._column_count))
        return Lpec(
            cost,
            Sparse.stack([*matrices, full_width]).canonical(),
            np.concatenate(row_lowers),
            np.concatenate(row_uppers),
            lower,
            upper,
            integers=np.concatenate(self._integers),
            offset=self._offset,
        )

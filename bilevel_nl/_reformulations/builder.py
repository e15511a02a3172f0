"""A MILP put together a block of columns or rows at a time, after those of a first program."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from bilevel_nl._model.algebra.sparse import Indices, Mask, Sparse, Vector
from bilevel_nl._model.mpec import Lpec


class Builder:
    def __init__(self, first: Lpec, lower: Vector, upper: Vector) -> None:
        self._offset, self._count = first.offset, len(first.cost)
        self._columns = [(first.cost, lower, upper)]
        self._rows = [(first.matrix, first.row_lower, first.row_upper)]
        self._integers = [first.integers]

    def columns(
        self, cost: Vector, lower: Vector | float, upper: Vector | float, integer: Mask | None = None
    ) -> Indices:
        new, zeros = self._count + np.arange(len(cost)), np.zeros(len(cost))
        self._count += len(cost)
        self._columns.append((cost, zeros + lower, zeros + upper))
        if integer is not None:
            self._integers.append(new[integer])
        return new

    def rows(self, lower: Vector | float, upper: Vector, *terms: tuple[Indices, Indices, ArrayLike]) -> None:
        """Each term gives rows, counted within this block, with their columns and coefficients."""
        matrix = Sparse.of((len(upper), self._count))
        for term in terms:
            matrix += Sparse.of(matrix.shape, *term)
        self._rows.append((matrix, np.zeros(len(upper)) + lower, upper))

    def program(self) -> Lpec:
        cost, lower, upper = map(np.concatenate, zip(*self._columns))
        blocks, row_lower, row_upper = zip(*self._rows)
        matrix = Sparse.stack([*blocks, Sparse.of((0, self._count))]).canonical()
        limits = np.concatenate(row_lower), np.concatenate(row_upper), lower, upper
        return Lpec(cost, matrix, *limits, integers=np.concatenate(self._integers), offset=self._offset)

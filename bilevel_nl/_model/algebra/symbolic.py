"""CasADi's symbolic matrices: picking entries, building sparse ones, and evaluating them quickly."""

from typing import Any

import casadi as ca
import numpy as np

from .sparse import Indices, Sparse, Vector, indices

Symbolic = Any  # a casadi.SX


def pick(vector: Symbolic, positions: Indices) -> Symbolic:
    """Entries of a dense column, as a column even if there are none or the source has one entry."""
    return ca.vec(vector.nz[positions.tolist()]) if len(positions) else ca.SX(0, 1)


def symbolic_matrix(
    shape: tuple[int, int], row: Indices, column: Indices, factor: Vector, source: Symbolic, positions: Indices
) -> Symbolic:
    """The matrix with factor[k] * source[positions[k]] at (row[k], column[k]), for each k; repeats add up."""
    height = shape[0]
    pattern = Sparse.of(shape, row, column).canonical()
    nonzero_of = np.searchsorted(pattern.column * height + pattern.row, column * height + row)
    source_to_nonzeros = Sparse((len(pattern.row), source.numel()), nonzero_of, positions, factor)
    nonzeros = ca.densify(ca.mtimes(source_to_nonzeros.to_casadi(), source))
    return ca.SX(pattern.to_casadi().sparsity(), nonzeros)


class CompiledMatrix:
    """A symbolic matrix compiled for repeated evaluation, without CasADi's cost of converting arguments."""

    def __init__(self, inputs: list[Symbolic], output: Symbolic) -> None:
        self._buffer, self._run = ca.Function("evaluate", inputs, [output]).buffer()
        self._arguments = [np.zeros(symbols.numel()) for symbols in inputs]
        self._result = np.zeros(output.nnz())
        for k, argument in enumerate(self._arguments):
            self._buffer.set_arg(k, argument.data)
        self._buffer.set_res(0, self._result.data)
        self._shape = output.shape
        self._row, self._column = map(indices, output.sparsity().get_triplet())

    def __call__(self, *arguments: Vector) -> Sparse:
        """An argument may be longer than its symbols, and then only its start is read."""
        for slot, argument in zip(self._arguments, arguments):
            slot[:] = argument[: len(slot)]
        self._run()
        return Sparse(self._shape, self._row, self._column, self._result.copy())

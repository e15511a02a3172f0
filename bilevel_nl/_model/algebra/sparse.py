"""A sparse matrix as triplets.

Importing scipy.sparse takes longer than most problems take to solve, and the solver only ever slices,
stacks and multiplies by vectors, so these few operations are done on plain arrays.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike, NDArray

Vector = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]

LEAST_NORM = 1e-300  # stands in for a norm of zero, so that an empty row or column can be divided by it

# The cost of a sparse product with a vector, counted in entries of a dense one. Both are rough, and only speed and
# the last bits depend on them.
_SPARSE_COST_OF_A_CALL = 4000
_SPARSE_COST_OF_AN_ENTRY = 10


def indices(values: ArrayLike) -> Indices:
    return np.asarray(values, dtype=np.intp)


def renumber(kept: Indices, size: int) -> Indices:
    """The new position of each old one, or -1 if it is not kept."""
    position = np.full(size, -1, dtype=np.intp)
    position[kept] = np.arange(len(kept))
    return position


def accumulate(positions: Indices, values: Vector, size: int) -> Vector:
    """A vector with the sum of the values at each position."""
    return np.bincount(positions, values, size).astype(float, copy=False)


def largest(values: ArrayLike) -> float:
    """The largest magnitude, zero for none, infinite if any is NaN."""
    size = float(np.max(np.abs(values), initial=0.0))
    return np.inf if math.isnan(size) else size


@dataclass(frozen=True)
class Sparse:
    """Entry k is value[k] at (row[k], column[k]). They come in any order, and those at the same place add up."""

    shape: tuple[int, int]
    row: Indices
    column: Indices
    value: Vector

    @staticmethod
    def of(shape: tuple[int, int], row: ArrayLike = (), column: ArrayLike = (), value: ArrayLike = 1.0) -> Sparse:
        """One value may stand for all. With only a shape, this is the zero matrix."""
        row = indices(row)
        return Sparse(shape, row, indices(column), np.broadcast_to(np.asarray(value, dtype=float), row.shape))

    @staticmethod
    def from_entries(shape: tuple[int, int], entries: Sequence[tuple[int, int, float]]) -> Sparse:
        """From a list of (row, column, value), which may be empty."""
        row, column, value = np.array(entries).reshape(-1, 3).T
        return Sparse.of(shape, row, column, value)

    @staticmethod
    def from_dense(matrix: Vector) -> Sparse:
        row, column = matrix.nonzero()
        return Sparse((matrix.shape[0], matrix.shape[1]), row, column, matrix[row, column])

    @staticmethod
    def identity(size: int) -> Sparse:
        return Sparse.of((size, size), np.arange(size), np.arange(size))

    @staticmethod
    def stack(blocks: Sequence[Sparse]) -> Sparse:
        """One below the other; narrow blocks are padded on the right."""
        offsets = np.cumsum([0, *(block.shape[0] for block in blocks)])
        return Sparse(
            (int(offsets[-1]), max(block.shape[1] for block in blocks)),
            np.concatenate([block.row + offset for block, offset in zip(blocks, offsets)]),
            np.concatenate([block.column for block in blocks]),
            np.concatenate([block.value for block in blocks]),
        )

    @property
    def T(self) -> Sparse:
        return Sparse(self.shape[::-1], self.column, self.row, self.value)

    def __matmul__(self, vector: Vector) -> Vector:
        return accumulate(self.row, self.value * vector[self.column], self.shape[0])

    def __add__(self, other: Sparse) -> Sparse:
        return Sparse(
            (max(self.shape[0], other.shape[0]), max(self.shape[1], other.shape[1])),
            np.concatenate([self.row, other.row]),
            np.concatenate([self.column, other.column]),
            np.concatenate([self.value, other.value]),
        )

    def where(self, keep: Mask) -> Sparse:
        """With only some of its entries."""
        return Sparse(self.shape, self.row[keep], self.column[keep], self.value[keep])

    def take_rows(self, rows: Indices) -> Sparse:
        """In the given order. No row may be named twice."""
        row = renumber(rows, self.shape[0])[self.row]
        return Sparse((len(rows), self.shape[1]), row, self.column, self.value).where(row >= 0)

    def take_columns(self, columns: Indices) -> Sparse:
        return self.T.take_rows(columns).T

    def scale_rows(self, factors: Vector) -> Sparse:
        return Sparse(self.shape, self.row, self.column, self.value * factors[self.row])

    def scale_columns(self, factors: Vector) -> Sparse:
        return Sparse(self.shape, self.row, self.column, self.value * factors[self.column])

    def __abs__(self) -> Sparse:
        return Sparse(self.shape, self.row, self.column, np.abs(self.value))

    def row_norms(self) -> Vector:
        """The largest magnitude of an entry in each row. Repeats are not added up first."""
        norms = np.zeros(self.shape[0])
        np.maximum.at(norms, self.row, np.abs(self.value))
        return norms

    def canonical(self, rounding: float = 0.0) -> Sparse:
        """Sorted by column and then row, with no repeats, and no sums within `rounding` times their terms of zero."""
        height = max(self.shape[0], 1)
        places, place_of = np.unique(self.column * height + self.row, return_inverse=True)
        value = accumulate(place_of, self.value, len(places))
        kept = value != 0
        if rounding:
            kept = np.abs(value) > rounding * accumulate(place_of, np.abs(self.value), len(places))
            kept |= ~np.isfinite(value)
        return Sparse(self.shape, places % height, places // height, value).where(kept)

    def blocks(self) -> Indices:
        """A label for each column and then each row, the same for those that a chain of entries joins."""
        m, n = self.shape
        return components(n + m, self.column, n + self.row)

    def column_starts(self) -> Indices:
        """Of a canonical matrix: column j has the entries from starts[j] up to starts[j + 1]."""
        return np.searchsorted(self.column, np.arange(self.shape[1] + 1))

    def dense(self) -> Vector:
        matrix = np.zeros(self.shape)
        np.add.at(matrix, (self.row, self.column), self.value)
        return matrix

    def for_products(self) -> Any:
        """Itself, or a dense copy where that multiplies vectors faster."""
        dense_cost = self.shape[0] * self.shape[1]
        sparse_cost = _SPARSE_COST_OF_A_CALL + _SPARSE_COST_OF_AN_ENTRY * len(self.value)
        return self.dense() if dense_cost <= sparse_cost else self

    def to_casadi(self) -> Any:
        matrix = self.canonical()
        pattern = ca.Sparsity(*self.shape, matrix.column_starts().tolist(), matrix.row.tolist())
        return ca.DM(pattern, ca.DM(matrix.value.tolist())) if len(matrix.value) else ca.DM(pattern)

    def to_scipy(self) -> Any:
        from scipy.sparse import csc_array

        return csc_array((self.value, (self.row, self.column)), shape=self.shape)


def components(size: int, first: Indices, second: Indices) -> Indices:
    """Label the connected components of the graph with the given edges by their smallest vertex."""
    label = np.arange(size)
    while np.any(label[first] != label[second]):
        # Along each edge, hang the tree with the larger root under the smaller root. Then flatten the trees.
        first_root, second_root = label[first], label[second]
        np.minimum.at(label, np.maximum(first_root, second_root), np.minimum(first_root, second_root))
        while np.any(label != label[label]):
            label = label[label]
    return label

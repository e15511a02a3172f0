"""A follower's functions, each as a part without norms plus weighted norms."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bilevel_nl._model.algebra.functions import Functions
from bilevel_nl._model.algebra.sparse import Indices, Mask, Sparse, Vector, accumulate, indices

IN_OBJECTIVE = -1  # in place of a row


@dataclass(frozen=True, eq=False)
class Norms:
    """The objective, and each of the follower's rows, is its part here plus the sum of w_k |u_k| over its norms k.

    Each vector u_k is affine in the follower's variables, and each weight w_k is free of them. Within the bounds, w_k
    has the sign that makes its term convex: never negative in the objective or in a row with only an upper limit, and
    never positive in a row with only a lower one. The norm is at its apex where u_k = 0.
    A variational inequality has norms only in its rows, and an objective of zero here.
    """

    y: Indices
    objective: Functions
    rows: Functions
    arguments: Functions  # the entries of every u_k
    norm_of: Indices  # the k of each entry
    weights: Functions
    row_of: Indices  # for each norm, the position of its row among the follower's, or IN_OBJECTIVE

    @staticmethod
    def none(rows: Functions) -> Norms:
        """Of a follower that has none. Its objective is left out."""
        nothing = rows.take(indices([]))
        return Norms(indices([]), nothing, rows, nothing, indices([]), nothing, indices([]))

    def __len__(self) -> int:
        return len(self.row_of)

    @cached_property
    def is_in_row(self) -> Mask:
        return self.row_of != IN_OBJECTIVE

    @cached_property
    def are_all_that_is_curved(self) -> bool:
        """Whether the rest has linear rows, and an objective that is at most quadratic, in the follower's variables."""
        return self.rows.degree_in(self.y) == 1 and self.objective.degree_in(self.y) <= 2

    @cached_property
    def by_row(self) -> Sparse:
        """A one at (i, k) for each norm k of row i."""
        in_rows = np.flatnonzero(self.is_in_row)
        return Sparse.of((len(self.rows), len(self)), self.row_of[in_rows], in_rows)

    @cached_property
    def by_norm(self) -> Sparse:
        """A one at (k, j) for each entry j of norm k."""
        return Sparse.of((len(self), len(self.norm_of)), self.norm_of, np.arange(len(self.norm_of)))

    def summed_into_rows(self, by_entry: Sparse) -> Sparse:
        """From a matrix with a row for each entry, one with each of the follower's rows: the sum over its entries."""
        rows = self.row_of[self.norm_of[by_entry.row]]
        summed = Sparse((len(self.rows), by_entry.shape[1]), rows, by_entry.column, by_entry.value)
        return summed.where(rows != IN_OBJECTIVE)

    def lengths(self, entries: Vector) -> Vector:
        """The norm of each of the vectors that have these entries."""
        return np.sqrt(accumulate(self.norm_of, entries**2, len(self)))

    def in_unit_balls(self, entries: Vector) -> Vector:
        """Each vector, shortened to a length of one if it is longer."""
        return entries / np.maximum(self.lengths(entries), 1)[self.norm_of]

    def directions(self, entries: Vector) -> Vector:
        """Each vector over its length, or zero if it has none."""
        lengths = self.lengths(entries)
        return entries / np.where(lengths > 0, lengths, 1)[self.norm_of]

    def pulls(self, z: Vector, multipliers: Vector) -> Vector:
        """The weight of each norm in the Lagrangian f - multipliers'rows. With valid signs, none is negative."""
        return self.weights(z) * np.where(self.is_in_row, -(self.by_row.T @ multipliers), 1)

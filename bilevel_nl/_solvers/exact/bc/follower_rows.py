"""The follower's feasible set as one system of inequalities, and the steps in which its rows of integers move."""

from __future__ import annotations

import itertools

import numpy as np
import scipy.sparse

from bilevel_nl._follower.solver import PlayerSolver
from bilevel_nl._model.algebra.lattice import common_step, whole_steps
from bilevel_nl._model.algebra.sparse import Indices, Mask, Sparse, Vector
from bilevel_nl._model.model import Model
from bilevel_nl._model.mpec import Lpec


class FollowerInequalities:
    """G w <= b, with one inequality for each finite side of the follower's rows and bounds.

    G = A + B, where A has the columns of x and B those of y. Both are as wide as w.
    """

    def __init__(self, model: Model, follower: PlayerSolver, program: Lpec, row_scale: Vector) -> None:
        """`program` has the run's rows, each multiplied by its `row_scale`."""
        rows = follower.player.row_indices
        y = follower.y
        size = len(program.cost)

        bodies = Sparse.stack([program.matrix.take_rows(rows), Sparse.identity(size).take_rows(y)])
        lower = np.r_[program.row_lower[rows], program.lower[y]]
        upper = np.r_[program.row_upper[rows], program.upper[y]]
        both_ways = Sparse.stack([bodies, bodies.scale_rows(-np.ones(len(lower)))])
        limits = np.r_[upper, -lower]
        is_finite = np.isfinite(limits)
        self.G = scipy.sparse.csr_matrix(both_ways.to_scipy())[is_finite]
        self.b = limits[is_finite]

        is_y = np.isin(np.arange(size), y)
        self.A = _only_columns(self.G, ~is_y)
        self.B = _only_columns(self.G, is_y)

        # G_i w is a multiple of steps[i], and A_i x of steps_in_x[i]. Zero stands for no step.
        is_integer = np.isin(np.arange(size), program.integers)
        self.steps = steps_of(self.G, is_integer)
        self.steps_in_x = steps_of(self.A, is_integer)

        def for_each_side(values: Vector) -> Vector:
            return np.tile(values, 2)[is_finite]

        self.widths = for_each_side(upper - lower)  # the distance to the other side of the same row
        # One unit of the run's row, and one of the file's, in the units of b.
        self.run_units = for_each_side(np.r_[row_scale[rows], np.ones(len(y))])
        self.file_units = for_each_side(np.r_[(row_scale * model.row_scale)[rows], 1 / model.units[y]])
        # The size of what b was added up from, to which its rounding is relative.
        constants = np.abs(model.bilevel.rows.constant) * row_scale
        self.terms = np.abs(self.b) + for_each_side(np.r_[constants[rows], np.zeros(len(y))])


def _only_columns(matrix: scipy.sparse.csr_matrix, kept: Mask) -> scipy.sparse.csr_matrix:
    part = matrix @ scipy.sparse.diags(kept.astype(float))
    part.eliminate_zeros()
    return part


def entry_counts(matrix: scipy.sparse.csr_matrix | scipy.sparse.csc_matrix) -> Indices:
    """Of each row of a matrix that is stored by rows, or of each column of one that is stored by columns."""
    return np.diff(matrix.indptr)


def steps_of(matrix: scipy.sparse.csr_matrix, is_integer: Mask) -> Vector:
    """The greatest common divisor of each row's coefficients; zero if it has none, or has a continuous variable."""
    steps = np.zeros(matrix.shape[0])
    for i, (start, end) in enumerate(itertools.pairwise(matrix.indptr.tolist())):
        if start < end and is_integer[matrix.indices[start:end]].all():
            steps[i] = common_step(matrix.data[start:end])
    return steps


def next_above(limits: Vector, steps: Vector, terms: Vector) -> Vector:
    """The least multiple of each step that exceeds its limit; the limit itself where there is no step.

    If a'w is a multiple of s, then a'w > limit implies a'w >= (floor(limit / s) + 1) s. A limit that is short of a
    multiple by no more than the rounding of its `terms` counts as that multiple.
    """
    has_step = steps > 0
    divisors = np.where(has_step, steps, 1)
    next_multiples = (whole_steps(limits, divisors, terms) + 1) * divisors
    return np.where(has_step, next_multiples, limits)

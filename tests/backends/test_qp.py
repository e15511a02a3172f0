"""Convex QPs on the libraries."""

import numpy as np
import pytest

from bilevel_nl._backends.continuous.qp import solve_convex
from bilevel_nl._core.clock import Clock
from bilevel_nl._model.algebra.sparse import Sparse
from bilevel_nl._model.mpec import Lpec


def test_a_hessian_that_is_symmetric_only_to_rounding():
    hessian = Sparse.from_dense(np.array([[1, 1e-17], [0, 1]]))
    row, box = Sparse.from_dense(np.ones((1, 2))), np.full(2, 9.0)
    outcome = solve_convex(
        Lpec(np.zeros(2), row, np.array([2.0]), np.array([9.0]), -box, box, hessian=hessian), Clock()
    )
    assert outcome.point == pytest.approx([1, 1])

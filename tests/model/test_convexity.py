"""The tests of convexity, on which the word "proved" rests."""

import numpy as np
import pytest
from support import run_of

from bilevel_nl._model.algebra.definiteness import is_semidefinite
from bilevel_nl._model.algebra.sparse import Sparse


@pytest.mark.parametrize(
    ("objective", "convex"),
    [
        ("exp(y - x) + y^4 - log(v) + abs(y - 1) + x^3", True),
        ("x * y^2 + v^3 + 1 / v - sqrt(v) + max(y, v)^1", True),
        ("(y - v)^2 + y^2 + y * v + v^2 + sin(x) * y", True),
        ("y * (y / (2 * x) + 1)", True),
        ("(x - 2) * y^2", False),
        ("y^3", False),
        ("y^2 + 3 * y * v + v^2", False),
        ("log(v) + y^2", False),
        ("exp(-y^2)", False),
        ("(y^2 - 1)^2", False),
        ("-abs(y)", False),
        ("floor(y) + v", False),
        ("1 / y", False),
    ],
)
def test_convexity_at_a_given_x(write, objective, convex):
    model = (
        "var x >= 1, <= 3; var y >= -1, <= 1 suffix level 2; var v >= 0.1, <= 2 suffix level 2; "
        f"minimize F: x + y + v; minimize f: {objective} suffix level 2;"
    )
    (follower,) = run_of(write(model)).structure.followers
    assert follower.is_convex_at(np.ones(3)) == convex


@pytest.mark.parametrize(
    ("row", "convex"), [("y^2 <= x", True), ("y^2 >= x", False), ("y^2 = x", False), ("x^2 * y = 1", True)]
)
def test_convexity_of_rows(write, row, convex):
    model = f"var x; var y suffix level 2; minimize F: x; minimize f: y suffix level 2; s.t. g: {row} suffix level 2;"
    assert run_of(write(model)).structure.has_convex_followers == convex


@pytest.mark.parametrize("size", [30, 1500])
@pytest.mark.parametrize(("shift", "expected"), [(0, True), (-1e-3, False)])
def test_semidefiniteness_without_diagonal_dominance(size, shift, expected):
    second_difference = np.diff(np.eye(size), 2, axis=0)
    matrix = second_difference.T @ second_difference + shift * np.eye(size)
    assert is_semidefinite(Sparse.from_dense(matrix)) == expected

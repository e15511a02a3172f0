"""Branch-and-bound against enumeration, and on hard data."""

import numpy as np
import pytest
from generators.random_linear import Linear, draw, enumerate_optimum, spell
from hypothesis import given
from hypothesis import strategies as st
from support import agrees, run_of, seeds

from bilevel_nl._backends.complementarity import tree as complementarity
from bilevel_nl._backends.complementarity.tree import ComplementarityTree


@given(seeds, st.booleans())
def test_bb_agrees_with_enumeration(solve, seed, integer):
    problem = draw(seed, integer=integer)
    agrees(solve(spell(problem)[0], method="bb"), enumerate_optimum(problem))


def test_the_random_problems_cover_every_outcome():
    optima = [enumerate_optimum(draw(seed)) for seed in range(60)]
    assert min(optima.count(np.inf), optima.count(-np.inf), np.isfinite(optima).sum()) >= 2


@pytest.mark.parametrize(
    ("model", "optimum"),
    [
        # The optimum needs a multiplier of 1e7, and lies 1e9 from the origin.
        (
            "var x >= 0, <= 5; var y >= 0 suffix level 2; minimize F: -x - y; "
            "minimize f: 1e6 * y suffix level 2; s.t. g: y / 10 >= x - 1 suffix level 2;",
            -45,
        ),
        (
            "var x >= 0, <= 1e9; var y >= -1e9, <= 1e9 suffix level 2; minimize F: x - 2 * y; "
            "minimize f: y suffix level 2; s.t. g: y >= x - 3 suffix level 2;",
            -1e9 + 6,
        ),
        # One cost of the follower's is a millionth of the other, and still decides.
        (
            "var x >= 0, <= 1; var y {1..2} >= 0, <= 1e9 suffix level 2; minimize F: x - y[2]; "
            "minimize f: 1e6 * y[1] + y[2] suffix level 2; "
            "s.t. g: y[1] + y[2] >= 3 * x suffix level 2;",
            -2,
        ),
        # Only the relaxation is unbounded.
        (
            "var x >= 0, <= 2; var y suffix level 2; minimize F: -y; minimize f: y suffix level 2; "
            "s.t. g: y >= x suffix level 2;",
            -2,
        ),
        (
            "var x; var y >= 0; var z; minimize F: (x - 1)^2 - z; s.t. c: z <= y; "
            "s.t. p: 0 <= y complements y + x - 3 >= 0;",
            -2.25,
        ),
        ("var x; var y suffix level 2; minimize F: (x - y)^2 - x; minimize f: (y - x)^2 suffix level 2;", -np.inf),
        (
            "var x integer >= 0, <= 5; var y suffix level 2; minimize F: (y - 2.3)^2; "
            "minimize f: (y - x)^2 suffix level 2;",
            0.09,
        ),
    ],
)
def test_large_numbers_and_unbounded_relaxations(solve, model, optimum):
    agrees(solve(model), optimum)


def dense_problem():
    """Fourteen variables on each level, all in [0, 8], and 22 dense rows of the follower's."""
    random = np.random.default_rng(5)
    x, y = np.split(np.eye(28), 2)
    box_limits = np.r_[np.full(14, 8), np.zeros(14)]
    follower_rows = np.vstack([random.integers(-9, 10, (22, 28)), y, -y])
    follower_limits = np.r_[random.integers(10, 60, 22), box_limits]
    leader_cost = random.integers(-9, 10, 28)
    follower_cost = random.integers(-9, 10, 14)
    leader_rows = np.vstack([x, -x])
    problem = Linear(14, leader_cost, follower_cost, follower_rows, follower_limits, leader_rows, box_limits, False)
    return spell(problem)[0]


def test_a_limit_gives_the_incumbent_the_bound_and_no_proof(solve):
    proof = solve(dense_problem(), method="bb")
    early = solve(dense_problem(), method="bb", maxiter=3)
    assert (proof.code, early.code) == (0, 401)
    assert early.bound < proof.leader_objective <= early.leader_objective
    assert "gap" in early.message


def test_with_no_room_for_open_nodes_the_search_goes_depth_first(write, monkeypatch):
    run = run_of(write(dense_problem()))
    problem = run.levels.kkt.mpec.as_lpec
    roomy = ComplementarityTree(problem, run.clock).search()
    monkeypatch.setattr(complementarity, "_OPEN_NODE_BYTES", 0)
    cramped = ComplementarityTree(problem, run.clock).search()
    assert roomy.nodes > complementarity._DIVE_NODES
    assert (cramped.proved, cramped._heap, cramped.value) == (True, [], pytest.approx(roomy.value))


@pytest.mark.parametrize(
    ("part", "reason"),
    [
        ("minimize F: x * y; minimize f: y", "leader's objective"),
        ("minimize F: x; minimize f: -y^2", "follower that is linear"),
    ],
)
def test_bb_says_what_it_cannot_prove(solve, part, reason):
    result = solve(f"var x >= 0, <= 1; var y >= 0, <= 1 suffix level 2; {part} suffix level 2;", method="bb")
    assert (result.code, reason in result.message) == (530, True)

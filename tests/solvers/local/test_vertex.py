"""The vertex method against enumeration, and on degenerate data."""

import numpy as np
import pytest
from generators.random_linear import draw, enumerate_optimum, spell
from hypothesis import given
from support import agrees, run_of, seeds

from bilevel_nl._solvers.local.vertex.phase_two import Walk
from bilevel_nl._solvers.local.vertex.working_set import WorkingSet


@given(seeds)
def test_vertex_ends_at_a_local_minimum(solve, seed):
    problem = draw(seed, coupling=False)
    result = solve(spell(problem)[0], method="vertex")
    optimum = enumerate_optimum(problem)
    if not result.solved:
        agrees(result, optimum)
        return
    assert result.code == 1 or (result.code, result.leader_objective) == (0, pytest.approx(optimum))
    # It is the global optimum in a small box around itself.
    z = np.array([result.values.get(f"z{j}", 0) for j in range(len(problem.d))])
    identity = np.eye(len(z))
    problem.G = np.vstack([problem.G, identity, -identity])
    problem.e = np.r_[problem.e, z + 1e-3, -z + 1e-3]
    assert enumerate_optimum(problem) == pytest.approx(result.leader_objective, abs=1e-7)


def test_vertex_stops_in_phase_one_if_the_follower_agrees_with_the_leader(solve):
    model = """var x >= 0, <= 4; var y >= 0, <= 9, suffix level 2; minimize F: {} * y - 3 * x;
        minimize f: y suffix level 2; s.t. g: y >= x suffix level 2;"""
    agreed, opposed = (solve(model.format(sign), method="vertex") for sign in (1, -1))
    assert (agreed.code, agreed.leader_objective, agreed.bound, len(agreed.history)) == (0, -8, -8, 1)
    assert (opposed.leader_objective, opposed.bound) == (-16, -21)


def test_vertex_crosses_a_ridge_by_exchanging_a_row(write):
    # y = max(x1, x2). The walk meets the ridge x1 = x2 from one side, and must go on down the other, not along it.
    run = run_of(
        write("""var x {i in 1..2} >= 0, <= 4, := 0.8 * i - 0.6; var y suffix level 2; minimize F: -5 * x[1] - x[2];
        minimize f: y suffix level 2; s.t. g {i in 1..2}: y >= x[i] suffix level 2;""")
    )
    Walk(run, run.levels.followers.best_response(run.bilevel.start)).phase_two()
    path = np.array([list(step.leader.values()) for step in run.progress.history])
    assert path == pytest.approx(np.array([[0.2, 1], [49 / 45, 49 / 45], [4, 169 / 75], [4, 4]]))


def test_vertex_leaves_a_degenerate_vertex_where_no_edge_of_its_working_set_descends(write):
    run = run_of(
        write("""var x >= 0, <= 4, := 0; var y {1..2} >= 0, suffix level 2; minimize F: x - y[1] - y[2];
        minimize f: y[1] + y[2] suffix level 2; s.t. g {i in 1..2}: y[i] >= x suffix level 2;""")
    )
    assert Walk(run, run.levels.followers.best_response(run.bilevel.start)).phase_two() == pytest.approx([4, 4, 4])


def test_vertex_says_when_a_leader_row_puts_a_problem_out_of_reach(solve):
    model = (
        "var x >= 0; var y suffix level 2; minimize F: x; s.t. floor: y >= 1; "
        "minimize f: y suffix level 2; s.t. g: y >= x suffix level 2;"
    )
    result = solve(model, method="vertex")
    assert (result.code, "leader row floor" in result.message) == (530, True)
    assert solve(model, search="local").values == pytest.approx({"x": 1, "y": 1})


def test_the_working_set_stays_exact_through_many_updates():
    random = np.random.default_rng(0)
    C = random.integers(-2, 3, (12, 6)).astype(float)
    C[11] = C[0] - 2 * C[1]
    rows = WorkingSet(C)
    for j in random.integers(12, size=500).tolist():
        if j in rows.J:
            rows.drop(j)
        else:
            rows.add(j)
        held = C[rows.J]
        weights = random.normal(size=len(rows.J))
        vector = random.normal(size=6)
        assert not rows.J or np.linalg.matrix_rank(held) == len(rows.J)
        assert rows.combination(weights @ held) == pytest.approx(weights, abs=1e-9)
        assert rows.project(vector) == pytest.approx(vector - np.linalg.pinv(held) @ held @ vector, abs=1e-9)


def test_a_row_that_blocks_but_cannot_join_the_working_set_ends_the_walk(write):
    run = run_of(
        write("""var x {1..16} >= -1, <= 1; var y >= 0 suffix level 2; minimize F: y - sum {i in 1..16} (-1)^i * x[i];
        a: sum {i in 1..16} x[i] <= 0; b: sum {i in 1..16} (1 + 3.6e-9 * (-1)^i) * x[i] <= 0;
        minimize f: y suffix level 2;""")
    )
    end = Walk(run, run.levels.followers.best_response(run.bilevel.start)).phase_two()
    assert run.verifier.offer(end, "vertex").passed

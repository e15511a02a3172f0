"""Each kind of follower is recognised, and proved where it can be."""

import numpy as np
import pytest
from support import L2, MODELS, run_of

import bilevel_nl
from bilevel_nl._core.tolerances import TRUE_TIE
from bilevel_nl._follower.kinds.table import follower_at
from bilevel_nl._verify.ties import worst_response


@pytest.mark.parametrize("shape", ["sqrt({})", "{}^0.3"])
def test_a_closed_site_makes_a_derivative_infinite(solve, shape):
    terms = " + ".join(f"{i} * {shape.format(f'y[{i}]')}" for i in (1, 2, 3))
    result = solve(f"""var open {{1..3}} binary; var y {{1..3}} >= 0 {L2};
        maximize F: {terms} - 2.9 * sum {{i in 1..3}} open[i]; maximize f: {terms} {L2};
        s.t. link {{i in 1..3}}: y[i] <= 9 * open[i] {L2}; s.t. all: sum {{i in 1..3}} y[i] <= 9 {L2};""")
    assert (result.code, result.verified.follower) == (0, "proved"), result.message
    assert [result.values[f"y[{i}]"] for i in (1, 2, 3)] == pytest.approx([0, 0, 9])
    assert result.multipliers == {}  # there are none


def test_a_follower_in_independent_parts_is_searched_part_by_part(solve):
    result = solve(
        f"""var x >= 0, <= 1; var y {{1..9}} >= -1, <= 1 {L2}; minimize F: x + sum {{i in 1..9}} (y[i] - 1)^2;
        minimize f: sum {{i in 1..9}} (-y[i]^2 + (-1)^i * (0.1 + x) * y[i]) {L2};""",
        search="local",
    )
    assert [result.values[f"y[{i}]"] for i in range(1, 10)] == pytest.approx([1, -1] * 4 + [1])
    assert result.verified.follower == "proved"


def test_rows_show_a_follower_to_be_convex():
    assert bilevel_nl.solve(MODELS / "network_design.mod", search="local").verified.follower == "proved"


def test_a_follower_whose_set_is_one_point(solve):
    # At the optimum, rounding leaves this set empty or a sliver.
    result = solve("""var x >= 0, <= 3; var y {1..2} >= 0 suffix level 2;
        minimize F: (x - 3)^2 + y[1]; minimize f: 1e4 * (y[1]^2 - x * y[1] - y[2]) suffix level 2;
        s.t. a: 3 * y[1] + 7 * y[2] + 0.3 * x <= 0.7 suffix level 2;""")
    assert (result.code, result.values["x"]) == (0, pytest.approx(7 / 3))


@pytest.mark.parametrize(
    ("term", "is_only_one"),
    [
        ("max(y, 0)^2 + max(-1 - y, 0)^2", False),
        ("min(y, 0)^2 + min(1 - y, 0)^2", False),
        ("y^2 + abs(x)", True),
        ("max(y + 1, 0)^2 - 2 * y - 1", True),
    ],
)
def test_a_kink_at_the_response_shows_no_uniqueness(write, term, is_only_one):
    run = run_of(write(f"var x; var t {L2}; var y {L2}; minimize F: x; maximize f: t {L2}; c: t^2 + {term} <= 1 {L2};"))
    z = run.model.from_file(np.array([0.0, 1.0, 0.0]))
    assert follower_at(run.levels.followers.merged, z).is_only_response() == is_only_one


def test_enumeration_sees_a_tie_behind_a_kink(solve):
    # The best responses are t = 1 with any y in [-1, 0].
    result = solve(f"""var x binary; var t {L2}; var y {L2}; minimize F: x - y^2; maximize f: t {L2};
        c: t^2 + max(y, 0)^2 + max(-1 - y, 0)^2 <= 1 {L2};""")
    assert result.leader_objective == pytest.approx(-1, abs=1e-5)


def test_a_kink_leaves_a_strictly_convex_follower_one_response(solve):
    result = solve(
        f"""var x >= 0, <= 2; var y {{1..2}} >= 0 {L2}; minimize F: (x - 1)^2 + y[1] + y[2];
        minimize f: (y[1] + 1)^2 + (y[2] - 3 - x)^2 {L2}; c: abs(y[1]) + abs(y[2]) <= 1 {L2};""",
        ties="pessimistic",
    )
    assert (result.code, result.leader_objective) == (0, pytest.approx(1))


def test_a_curvature_that_is_only_rounding_hides_no_tie(solve):
    """At x = 3 every y ties, though 0.1 * 3 - 0.3 is not zero in floating point."""
    head = f"var x integer >= 3, <= 4; var y >= 0, <= 2 {L2}; minimize f: (0.1 * x - 0.3) * y^2 {L2};"
    assert solve(head + "minimize F: x - 3 * y^2 + 4 * y;").leader_objective == pytest.approx(-1)
    assert solve(head + "minimize F: x + y;", ties="pessimistic").leader_objective == pytest.approx(4)


@pytest.mark.parametrize(
    ("f", "is_only_one"),
    [
        ("sqrt(0.1 * x - 0.3) * (y^2 + t^2)", False),
        ("0.1 * x * y^2 - 0.3 * y^2 + t^2", False),
        ("(y - t)^2 + 1e8 * sqrt(x - 3) * y^2", False),
        ("(1e-8 + sqrt(x - 3)) * y^2 + t^2", True),
    ],
)
def test_a_small_curvature_counts_unless_it_is_rounding(write, f, is_only_one):
    model = f"var x >= 3, <= 4; var t >= -1, <= 1 {L2}; var y >= -1, <= 1 {L2}; minimize F: x; minimize f: {f} {L2};"
    run = run_of(write(model))
    z = run.model.from_file(np.array([3.0, 0.0, 0.0]))
    assert worst_response(run.levels.followers.merged, z, TRUE_TIE).only == is_only_one


def test_a_row_with_a_kink_keeps_its_other_curvature(solve):
    result = solve(
        f"""var x binary; var t {L2}; var y {L2}; minimize F: x + t + y; maximize f: t {L2};
        c: t^2 + y^2 + abs(y) <= 1 + x {L2};""",
        ties="pessimistic",
    )
    assert (result.code, result.leader_objective) == (0, pytest.approx(1))


def test_a_quartic_that_is_flat_only_at_its_minimum_has_one_response():
    result = bilevel_nl.solve(MODELS / "andreani_bipa1.mod", method="ir")
    assert result.worst_objective == result.leader_objective

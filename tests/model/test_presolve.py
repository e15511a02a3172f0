"""A far origin, or a huge big-M, changes no answer. Each is derived in its test."""

import numpy as np
import pytest
from support import L2, run_of


def bard(shift, bounds):
    """Bard's example 1 of 1988, whose optimum is F = 17 at (1, 0), with the origin moved."""
    x, y = f"(x - {shift!r})", f"(y - {shift!r})"
    declared = {
        "stated": f"var x >= {shift!r}, <= {shift + 10!r}; var y >= {shift!r} {L2};",
        "in rows": f"var x; var y {L2}; low: 0.3 * {x} >= 0; high: {x} <= 10; positive: 7 * {y} >= 0 {L2};",
    }
    return f"""{declared[bounds]} minimize F: ({x} - 5)^2 + (2 * {y} + 1)^2;
        minimize f: ({y} - 1)^2 - 1.5 * {x} * {y} {L2}; a: 0.3 * {x} - 0.1 * {y} >= 0.3 {L2};
        b: {x} - 0.5 * {y} <= 4 {L2}; c: {x} / 3 + {y} / 3 <= 7 / 3 {L2};"""


@pytest.mark.parametrize("bounds", ["stated", "in rows"])
@pytest.mark.parametrize("shift", [1e3, -1e6, 1e8, 123456789.25, 1e10])
def test_a_far_origin(solve, shift, bounds):
    result, near = solve(bard(shift, bounds)), solve(bard(0.0, bounds))
    assert (result.code, result.leader_objective) == (0, pytest.approx(17))
    assert [result.values[name] - shift for name in "xy"] == pytest.approx([1, 0], abs=1e-5)
    assert result.follower_objective == pytest.approx(near.follower_objective)
    assert result.history[-1].leader["x"] == pytest.approx(shift + 1, abs=1e-5)


def test_a_far_origin_with_a_free_variable_and_the_users_follower(solve):
    model = f"""var x >= 1e8, <= 1e8 + 4, := 1e8 + 1; var y {L2};
        minimize F: (x - 1e8 - 1)^2 + (y - 1e8 - 5)^2; minimize f: (y - x - 2)^2 {L2};"""
    for result in (solve(model), solve(model, method="ir", follower=lambda values: {"y": values["x"] + 2})):
        assert (result.leader_objective, result.values["y"] - 1e8) == pytest.approx((2, 4), abs=1e-5)


@pytest.mark.parametrize("big_m", [1e2, 1e4, 1e7, 1e9])
@pytest.mark.parametrize("unit", [1, 1e3])
def test_a_threshold_behind_any_big_m(solve, big_m, unit):
    result = solve(f"""var x >= 0, <= {9 * unit}; var y binary {L2}; minimize F: x / {unit} + 20 * y;
        maximize f: y {L2}; open: x / {unit} <= 7 + {big_m} * (1 - y) {L2};""")
    assert (result.code, "not attained" in result.message) == (0, True)
    assert result.bound <= 7 + 1e-7 < result.leader_objective <= 7 + 7e-5


@pytest.mark.parametrize("big_m", [1e6, 1e8, 1.07e9, 1e10])
@pytest.mark.parametrize("off", ["(1 - z)", "(2 - z - w)"])
@pytest.mark.parametrize(("floor", "most"), [(0, 10), (0.1, 30)])
def test_a_big_m_leaves_no_rounding_in_a_response(solve, big_m, off, floor, most):
    """Up to x = 19.9 the follower switches the row on, so y = x + floor."""
    result = solve(f"""var x >= 0.3, <= {most}; var z binary {L2}; var w binary {L2}; var y >= 0 {L2};
        minimize F: y + 100 * (1 - z); minimize f: y - 20 * z {L2}; both: z <= w {L2};
        on: y >= x + {floor} - {big_m} * {off} {L2};""")
    assert (result.code, result.leader_objective) == (0, pytest.approx(0.3 + floor))


@pytest.mark.parametrize("big_m", [1e8, 1e9, 1e10, 1e11, 1e15])
@pytest.mark.parametrize("need", [7.654321, 12.3456789, 3.04])
def test_a_limit_behind_a_big_m_is_met_to_its_last_digit(solve, big_m, need):
    result = solve(f"""var b binary; var y >= 0, <= 50 {L2}; maximize F: 10 * b; minimize f: y {L2};
        least: y >= {need} {L2}; most: y <= {need} + {big_m} * (1 - b);""")
    assert (result.solved, result.leader_objective) == (True, 10)


@pytest.mark.parametrize("big_m", [1e7, 1e8])
@pytest.mark.parametrize("limit", [1 / 3, 0.123456789, 200 / 7])
def test_a_followers_limit_behind_a_big_m_is_not_loosened(solve, big_m, limit):
    """The follower goes to its limit, which is also the most that the leader allows."""
    result = solve(f"""var z binary; var y >= 0, <= 100 {L2}; minimize F: y; cap: y <= {limit};
        maximize f: y {L2}; most: y <= {limit} + {big_m} * (1 - z) {L2};""")
    assert (result.solved, result.leader_objective) == (True, pytest.approx(limit))


def test_large_coefficients_that_cancel_lose_no_cent(solve):
    """At z = u = 1 there are three cents left."""
    result = solve(f"""var z binary; var u integer >= 1, <= 2; var k integer >= 0, <= 9 {L2};
        minimize F: k - 200 * z + 100 * u; maximize f: k {L2};
        fund: 0.01 * k + 10000000.07 * z <= 10000000.1 * u {L2};""")
    assert (result.solved, result.leader_objective) == (True, -97)


def test_a_variable_that_a_row_fixes_makes_no_m_big(write):
    model = run_of(write("var b binary; var d; minimize F: b; pin: d = 2.5; r: d <= 3 + 100 * b;")).model
    assert model.problem.rows == model.written.rows


def test_a_problem_that_no_step_changes_is_not_built_again(write):
    model = run_of(write("var b binary; var d >= 0, <= 9; minimize F: b - d; r: d <= 3 + 100 * b;")).model
    assert model.problem is model.written
    assert not model.origin.any()


def test_each_step_rewrites_what_the_last_one_left(write):
    """The big-M needs to cover only the 7 by which d can exceed its limit, and d is then measured from 1e8."""
    text = "var b binary; var d >= 1e8, <= 1e8 + 10; minimize F: b - d; r: d <= 1e8 + 3 + 1e9 * b;"
    model = run_of(write(text)).model
    (row,) = model.problem.rows
    assert sorted(row.coefficients) == [-8, 1]
    assert model.problem.row_upper == [3]
    assert sorted(model.origin) == [0, 1e8]


def test_the_cheaper_of_two_rows_behind_a_huge_m(solve):
    """y = min(x, 10 - x)."""
    result = solve(f"""var x >= 0, <= 10; var z binary {L2}; var y >= 0 {L2}; maximize F: y; minimize f: y {L2};
        first: y >= x - 1e12 * (1 - z) {L2}; second: y >= 10 - x - 1e12 * z {L2};""")
    assert (result.code, result.leader_objective) == (0, pytest.approx(5))


def test_a_big_m_is_not_tightened_by_the_leaders_row(solve):
    """The follower takes q = 1e6 if it may, which the leader's row forbids. So x = 0, though x = 1 pays."""
    result = solve(f"""var x binary; var q >= 0 {L2}; var n binary {L2}; maximize F: x + q; small: q <= 5;
        maximize f: q - n {L2}; open: q <= 1e7 * x {L2}; most: q <= 1e6 + n / 2 {L2};""")
    assert (result.solved, result.leader_objective) == (True, 0)


@pytest.mark.parametrize(
    ("leader", "best"),
    [
        ("minimize F: x + y; disc: x^2 + y^2 <= 2; loose: x + y <= 1e8;", -2),
        ("minimize F: x^2 + y^2 - 0.7 * (x + y); loose: x + y <= 1e10;", -0.245),
        ("minimize F: x^2 - 0.7 * y + max(0, x - 1e8);", -0.1225),
        ("minimize F: (x - 1)^2 + log(1e7 + y) - log(1e7);", 1e-7),
    ],
)
def test_a_large_idle_number_does_not_move_the_origin(solve, leader, best):
    result = solve(f"var x; var y {L2}; minimize f: (y - x)^2 {L2}; {leader}")
    assert (result.solved, result.leader_objective) == (True, pytest.approx(best, abs=1e-8))


@pytest.mark.parametrize("seed", range(4))
def test_dependent_equalities_agree_after_a_shift(solve, seed):
    a, b, u, v = (np.random.default_rng(seed).uniform(1, 9, 4) * [1, 1, 1e7, 1e7]).tolist()
    rows = [(a, b), (b, -1.0), (a + b, b - 1)]
    text = "".join(f"r{k}: {p!r} * x + {q!r} * w = {p * u + q * v!r};" for k, (p, q) in enumerate(rows))
    result = solve(f"""var x >= {u - 3!r}, <= {u + 4!r}; var w >= {v - 2!r}, <= {v + 5!r}; var y >= 1 {L2}; {text}
        minimize F: y + x - {u!r}; minimize f: y {L2};""")
    assert (result.code, result.leader_objective) == (0, pytest.approx(1, abs=1e-6))


def test_independent_equalities_stay_as_they_are_after_a_shift(solve):
    """n = 100002 needs x = 40000, y = 2 and w = 50 exactly. The next n needs x >= 60000."""
    result = solve(f"""var x >= 0, <= 40000; var n integer >= 100000, <= 100003;
        var y integer >= 0, <= 3 {L2}; var w >= 50, <= 56 {L2};
        minimize F: 100000 - n; minimize f: y - 2 * w {L2};
        first: 0.7 * (x / 10000 - 3 * (n - 100000) + y) = 0 {L2};
        second: x / 10000 - 5 * (n - 100000) - 2 * (w - 50) = -6 {L2};""")
    assert (result.code, result.leader_objective) == (0, pytest.approx(-2))


def test_a_big_m_is_cut_down_for_a_follower_with_prices(solve):
    result = solve(f"""var p >= 0, <= 20; var joins binary {L2}; var q >= 0, <= 100 {L2}; maximize F: (p - 2) * q;
        maximize f: (10 - p) * q - 300 * joins {L2}; link: q <= 1e9 * joins {L2};""")
    assert (result.code, result.leader_objective) == (0, pytest.approx(500))


@pytest.mark.parametrize(("limit", "code"), [(1, 200), (4, 0)])
def test_an_equality_of_unbounded_integers_that_parity_decides(solve, limit, code):
    result = solve(f"""var x integer >= 0, <= 10; var a integer >= 0 {L2}; var b integer >= 0 {L2};
        minimize F: x; minimize f: a + b {L2}; c: 2 * a - 2 * b - 2 * x = {limit} {L2};""")
    assert result.code == code, result.message

"""The ranges that the rows imply, within each level."""

import numpy as np
import pytest
from support import L2, agrees, run_of

import bilevel_nl
from bilevel_nl._model.ranges import LevelRanges


def ranges(path):
    model = run_of(path).model
    lower, upper = map(model.in_file, LevelRanges.of(model.bilevel).box)
    return {model.variable_names(np.array([j])): (lower[j], upper[j]) for j in range(len(lower))}


def test_every_row_bounds_the_leader_and_only_its_own_a_follower(write):
    found = ranges(
        write(f"""var x >= 0; var u >= 0; var y >= 0 {L2}; var v >= 0 {L2}; minimize F: x * u * y;
        maximize f: y * v {L2}; s.t. budget: x + u + y <= 5; s.t. own: y + v <= 2 * x {L2};
        s.t. also: u + v <= 3 {L2};""")
    )
    assert [found[name][1] for name in "xuyv"] == pytest.approx([5, 3, 10, 3])


def test_one_followers_row_does_not_narrow_anothers_choice(write):
    first, second = f"{L2} suffix follower 1", f"{L2} suffix follower 2"
    found = ranges(
        write(f"""var a >= 0 {first}; var b >= 0 {second}; maximize f: a * b {first}; maximize g: a * b {second};
        s.t. ra: a + b <= 2 {first}; s.t. rb: b <= 9 + a {second};""")
    )
    assert [found[name][1] for name in "ab"] == pytest.approx([2, 11])


@pytest.mark.parametrize(
    ("row", "expected"),
    [
        ("(x - 1)^2 + y * y <= 4 + u", (-2, 4)),
        ("9 - x^2 - y^2 >= 0", (-3, 3)),
        ("x^2 + x * y + y^2 <= 3", (-2, 2)),
        ("x^2 + y^2 = 4", (-2, 2)),
        ("x^2 + y^2 >= 4", (-np.inf, np.inf)),
        ("x^2 - y^2 <= 4", (-np.inf, np.inf)),
        ("(x - y)^2 <= 4", (-np.inf, np.inf)),
        ("x^2 + y <= 4", (-np.inf, np.inf)),
        ("x^2 + y^2 - floor(y^2) <= 4 + y^3", (-np.inf, np.inf)),
    ],
)
def test_an_ellipsoid_bounds_its_variables_if_they_are_its_owners(write, row, expected):
    text = f"""var u >= 0, <= 5; var x {L2}; var y {L2}; minimize F: u * x; minimize f: x * y {L2};
        s.t. r: {row} suffix level"""
    assert ranges(write(f"{text} 2;"))["x"] == pytest.approx(expected, abs=1e-6)
    assert ranges(write(f"{text} 1;"))["x"] == (-np.inf, np.inf)


def bounds(path):
    model = run_of(path).model
    lower, upper = model.in_file(model.bilevel.lower), model.in_file(model.bilevel.upper)
    return {model.variable_names(np.array([j])): (lower[j], upper[j]) for j in range(len(lower))}


def test_knapsack_interdiction_in_general_integers_gets_the_checked_proof(write):
    """Items 4 and 5 are too dear to block, and 5 too heavy to take. Blocking 3 leaves 10, from items 2 and 4."""
    result = bilevel_nl.solve(
        write(f"""set I := 1..5; var x {{I}} integer >= 0; var y {{I}} integer >= 0 {L2};
        minimize F: sum {{i in I}} (i + 2) * y[i]; maximize f: sum {{i in I}} (i + 2) * y[i] {L2};
        s.t. room: sum {{i in I}} (if i < 5 then i + 1 else 10) * y[i] <= 9 {L2};
        s.t. blocked {{i in I}}: x[i] + y[i] <= 1 {L2}; s.t. budget: sum {{i in I}} i * x[i] <= 3;""")
    )
    agrees(result, 10)
    assert result.verified.proof == "checked"


def test_a_leaders_row_bounds_no_integer_of_the_follower(write):
    """The follower takes y = 2 x + 1, so the leader's row holds x at 1. If it bound the follower, x would be 9."""
    path = write(f"""var x integer >= 0, <= 9; var y integer >= 0 {L2}; maximize F: x; maximize f: y {L2};
        s.t. own: y <= 2 * x + 1 {L2}; s.t. rule: y + x / 100 <= 4.5;""")
    assert bounds(path)["y"] == (0, 19)
    agrees(bilevel_nl.solve(path), 1)


def test_two_rows_together_show_a_binary(write):
    path = write(f"""var x integer >= 0; var y {L2}; minimize F: y + x; maximize f: y {L2};
        s.t. up: y <= 3 * (1 - x) {L2}; s.t. down: -y <= 3 * (1 - x) {L2};""")
    assert bounds(path)["x"] == (0, 1)


def test_rows_that_cannot_hold_leave_the_bounds_as_stated(write):
    path = write("var x integer >= 0, <= 9; var u >= 0; minimize F: x; s.t. r: x + u <= -1;")
    assert bounds(path)["x"] == (0, 9)


@pytest.mark.parametrize(("level", "upper"), [(2, np.inf), (1, 1e9)])
def test_a_huge_bound_goes_only_if_its_owners_rows_imply_it(write, level, upper):
    path = write(f"""var x >= 0, <= 2; var y >= 0, <= 1e9 {L2}; var v >= 0 {L2}; minimize F: x * y;
        maximize f: y * v {L2}; s.t. r: y + v <= 1 + x suffix level {level};""")
    assert bounds(path)["y"] == (0, upper)


def test_a_large_bound_on_which_a_range_rests_stays(write):
    """y <= 1e4 is huge beside y <= x / 1e8, which is small only while x <= 1e8."""
    path = write("var x >= 0, <= 1e8; var y >= 0, <= 1e4; maximize F: y; s.t. r: 1e8 * y <= x;")
    assert bounds(path)["x"] == (0, 1e8)
    agrees(bilevel_nl.solve(path), 1)

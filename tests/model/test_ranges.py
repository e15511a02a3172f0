"""The ranges that the rows imply, within each level."""

import numpy as np
import pytest
from support import L2, run_of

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

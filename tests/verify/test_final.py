"""The final check."""

import numpy as np
import pytest
from support import run_of

from bilevel_nl._verify.final import check

SCALES = [1e-6, 1e-3, 1, 1e3, 1e6]


@pytest.fixture
def verdict(write):
    def at(model, *z):
        run = run_of(write(model))
        return check(run.model, run.levels.followers.players, np.array(z, dtype=float))

    return at


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize(
    ("objective", "right", "wrong"),
    [
        ("K * (y - x)^2", 1, 1.001),
        ("(sqrt(K) * (y - x))^2", 1, 1.01),
        ("K * (y - x)^2 + 1e9 * x^2 + 1e12", 1, 1.001),
        ("K * y", -2, -1.9999),
        ("K * cosh(y - x)", 1, 0.999),
        ("K * ((y^2 - 1)^2 + 0.0001 * x * y^2 * (y + 1)^2)", -1, 1),
    ],
)
def test_a_point_that_is_slightly_wrong_fails_at_any_scale(verdict, scale, objective, right, wrong):
    model = (
        f"param K := {scale}; var x; var y >= -2, <= 2 suffix level 2; minimize F: x; "
        f"minimize f: {objective} suffix level 2;"
    )
    assert verdict(model, 1, right).passed
    assert "gains" in verdict(model, 1, wrong).fault


@pytest.mark.parametrize("scale", SCALES)
def test_a_variational_inequality(verdict, scale):
    model = f"""var x; var y >= 0 suffix level 2 suffix pair 1; minimize F: x;
        s.t. m: {scale} * x <= {scale} * y suffix level 2 suffix pair 1;"""
    assert [verdict(model, *z).passed for z in ((2, 2), (-1, 0), (2, 2.001), (-1, 0.0001))] == [
        True,
        True,
        False,
        False,
    ]


def test_each_player_of_a_game_is_checked(verdict):
    model = """var x; var y {i in 1..2} suffix level 2 suffix follower i; minimize F: x;
        minimize f {i in 1..2}: (y[i] - x - y[3 - i] / 2)^2 suffix level 2 suffix follower i;"""
    assert verdict(model, 1, 2, 2).passed
    assert "follower 2 gains" in verdict(model, 1, 1.5, 1).fault


@pytest.mark.parametrize(
    ("z", "fault"),
    [
        ((1, 0, 2), ""),
        ((1, 0, 2 - 1e-5), "the integrality of n"),
        ((1, 1e-5, 2), "complementarity in pair"),
        ((1.001, 0, 2), "row small"),
        ((1, 0, 4), "the bounds of n"),
        ((0, 0, 2), "an objective is undefined"),
    ],
)
def test_rows_bounds_pairs_and_integers(verdict, z, fault):
    model = """var x; var y; var n integer <= 3; minimize F: log(x) + n;
        s.t. small: 1e-5 * (x - y * n) <= 1e-5; s.t. pair: 0 <= x complements y >= 0;"""
    found = verdict(model, *z)
    assert fault in found.fault
    assert found.passed == (not fault)


def test_a_follower_that_falls_for_ever_towards_the_edge_of_its_domain(verdict):
    model = "var x; var y >= 0 suffix level 2; minimize F: x; minimize f: y - x * log(y) suffix level 2;"
    assert verdict(model, 2, 2).passed
    assert "no best reply" in verdict(model, -30, 1e-200).fault

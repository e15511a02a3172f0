"""BIPA and BlTrust."""

import itertools
import math
import re

import pytest
from support import MODELS, SHIPPED, files_of, run_of

import bilevel_nl
from bilevel_nl._solvers.local.trust_region import bltrust
from bilevel_nl._solvers.local.trust_region.model import TrustModel
from bilevel_nl._solvers.local.trust_region.start import starting_point


def radii_and_ratios(result):
    steps = []
    for step in result.history:
        match = re.match(r"radius (\S+), (?:rho|r) ([^,]+)", step.note)
        if match:
            radius, ratio = match.groups()
            steps.append((float(radius), float(ratio)))
    return steps


def bipa_factor(rho):
    if rho < 0.01:
        return 0.6
    return 1.4 if rho >= 0.9 else 1


def bltrust_factor(r):
    if r < 1 / 3:
        return 0.5
    return 2 if r >= 2 / 3 else 1


@pytest.mark.parametrize(("method", "factor"), [("bipa", bipa_factor), ("bltrust", bltrust_factor)])
def test_the_radius_follows_the_papers_rule(method, factor):
    result = bilevel_nl.solve(MODELS / "colson_outrata94p1.mod", method=method, bipa_radius=0.8, bltrust_radius=0.25)
    steps = radii_and_ratios(result)[:9]
    assert len({factor(ratio) for _, ratio in steps}) >= 2
    for (radius, ratio), (following, _) in itertools.pairwise(steps):
        assert following == pytest.approx(radius * factor(ratio), rel=0.08)  # the log has two digits


def test_bipa_shrinks_its_radius_after_a_failure_and_stops_on_a_short_step(solve):
    model = "var x >= {}, := 1; var y suffix level 2; minimize F: (y - 0.5)^2; minimize f: (y - x)^2 suffix level 2;"
    radii = [radius for radius, _ in radii_and_ratios(solve(model.format(-99), method="bipa"))]
    assert radii[:3] == pytest.approx([10, 6, 3.6])
    assert "the step in x is below tol" in solve(model.format(0.999), method="bipa", tol=0.01).message


@pytest.mark.parametrize("method", ["bipa", "bltrust"])
def test_the_quadratic_model_converges_fast_off_a_vertex(solve, method):
    # F is linear, so all the curvature is that of the follower's row.
    model = """var x := 0.2; var y suffix level 2; minimize F: y - 1.7 * x;
        minimize f: y suffix level 2; s.t. g: y >= cosh(x) suffix level 2;"""
    quadratic = solve(model, method=method, **{f"{method}_model": "quadratic"})
    assert (quadratic.code, quadratic.values["x"]) == (1, pytest.approx(math.asinh(1.7), abs=1e-6))
    assert len(quadratic.history) <= 8


def test_the_big_m_form_refuses_the_quadratic_model():
    with pytest.raises(bilevel_nl.InputError, match="needs the linear model"):
        bilevel_nl.solve(MODELS / "toll.mod", method="bipa", bipa_bigm=100, bipa_model="quadratic")


def test_the_model_is_exact_to_first_order_on_a_curved_row(write):
    run = run_of(
        write("""var x := 1; var y {1..2} suffix level 2; minimize F: y[1];
        minimize f: -x * y[1] - y[2] suffix level 2; s.t. disc: y[1]^2 + y[2]^2 <= 1 suffix level 2;""")
    )
    start = starting_point(run.levels)
    trial = TrustModel(run.levels).try_step(start, 1e-3)
    assert trial.ratio(run.bilevel.objective.value(start.z)) == pytest.approx(1, abs=1e-2)


def test_the_big_m_form_agrees_until_m_is_too_small():
    def value(big_m):
        return bilevel_nl.solve(MODELS / "andreani_linear06.mod", method="bipa", bipa_bigm=big_m).leader_objective

    assert value(0) == value(100) == pytest.approx(-49)
    run = run_of(MODELS / "andreani_linear06.mod")
    start = starting_point(run.levels)
    small, large = (TrustModel(run.levels, big_m).try_step(start, 10.0).predicted for big_m in (0.01, 100))
    assert small < large


@pytest.mark.parametrize("method", ["bipa", "bltrust"])
def test_a_model_that_cannot_be_solved_is_not_said_to_predict_no_reduction(solve, method):
    model = (
        """var x >= 0, <= 4, := 0; var y suffix level 2; minimize F: {} + y; minimize f: (y - x)^2 suffix level 2;"""
    )
    assert "could not be solved" in solve(model.format("-sqrt(x)"), method=method).message
    assert "predicts no reduction" in solve(model.format("x"), method=method).message


def test_y_is_boxed_where_the_model_is_unbounded_in_it(write):
    # At x = 0 this follower is indifferent, and lets y go anywhere.
    run = run_of(write("var x := 0; var y := 1 suffix level 2; minimize F: y; minimize f: x * y suffix level 2;"))
    trial = TrustModel(run.levels).try_step(run.levels.followers.with_multipliers(run.bilevel.start), 0.5)
    assert trial.predicted == pytest.approx(0.5)


def test_bipa_starts_at_the_high_point_if_no_start_is_given(solve):
    model = (
        "var x >= 0, <= 9 {}; var y suffix level 2; minimize F: (x - 7)^2 + y; "
        "minimize f: (y - 1)^2 suffix level 2; s.t. g: y + x >= 0 suffix level 2;"
    )
    assert solve(model.format(""), method="bipa", maxiter=0).values["x"] == pytest.approx(7.5)
    assert solve(model.format(":= 2"), method="bipa", maxiter=0).values["x"] == 2


def test_bipa_takes_about_the_papers_iterations_in_all():
    rows = [row for row in SHIPPED if row["paper method"] == "bipa"]
    ours = sum(len(bilevel_nl.solve(*files_of(r), method="bipa").history) for r in rows)
    assert ours <= 1.5 * sum(int(row["paper iterations"]) for row in rows)


def test_the_line_search_gets_past_a_point_that_is_not_stationary(solve, monkeypatch):
    # A narrow bump lies just right of the start, which is no stationary point. Short steps land on the bump and
    # the radius halves until the run ends before it; a doubled radius steps over.
    model = """var x >= 0, <= 2, := 0; var y >= 0 suffix level 2;
        minimize F: -y + exp(-((y - 0.1) / 0.03)^2); minimize f: (y - x)^2 suffix level 2;"""
    result = solve(model, method="bltrust", bltrust_radius=0.1)
    assert "line search moved" in result.history[0].note
    assert (result.code, result.values["x"]) == (1, 2)
    monkeypatch.setattr(bltrust, "line_search_radii", lambda radius: [])
    assert solve(model, method="bltrust", bltrust_radius=0.1).values["x"] < 0.1


def test_the_line_search_doubles_up_to_one():
    assert bltrust.line_search_radii(0.2) == [0.4, 0.8, 1.6]
    assert bltrust.line_search_radii(1) == []


@pytest.mark.parametrize("method", ["bipa", "bltrust"])
def test_curved_leader_rows_on_y(solve, method):
    model = """var x := 0; var y suffix level 2; maximize F: x; s.t. disc: x^2 + y^2 <= 5;
        minimize f: (y - 2 * x)^2 suffix level 2;"""
    assert solve(model, method=method).values == pytest.approx({"x": 1, "y": 2}, abs=1e-6)


@pytest.mark.parametrize("method", ["ir", "bipa", "bltrust"])
def test_an_mpecs_lower_level_is_recovered(solve, method):
    model = """var x >= 0, <= 8, := 1.5; var y >= 0; var l; var s;
        minimize F: (x - 1)^2 + (y - 2)^2;
        s.t. stationary: 2 * (y - 5) + l = 0; s.t. slack: s = 2 * x + 1 - y; s.t. pair: 0 <= l complements s >= 0;"""
    result = solve(model, method=method)
    assert result.solved
    assert (result.values["x"], result.values["y"]) == pytest.approx((0.6, 2.2), abs=1e-3)


@pytest.mark.parametrize(
    ("rows", "reason"),
    [
        ("s.t. c: x + y >= 1;", "neither a follower"),
        ("s.t. c: 0 <= y complements x + 1 >= 0; s.t. e: x = y;", "leaves no leader"),
    ],
)
def test_where_there_is_no_lower_level_it_says_why(solve, rows, reason):
    result = solve(f"var x; var y >= 0; minimize F: x^2 + y; {rows}", method="bipa")
    assert result.code == 530
    assert reason in result.message

"""Proofs for nonlinear and nonconvex problems, against fine grids."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from support import MODELS, run_of, seeds

import bilevel_nl

GLOBAL = {"search": "global", "gap": 1e-4, "timelimit": 60}
few = settings(max_examples=max(6, settings().max_examples // 6))


def well(centre, width, term=""):
    return f"""var x >= 0, <= 1; var y >= -3, <= 3 suffix level 2; minimize F: (x - 0.5)^2 + y;
        minimize f: 0.1 * (y - x)^2 - 2 * exp(-((y - {centre}) / {width})^2) {term} suffix level 2;"""


@few
@given(seeds)
def test_the_final_check_finds_a_narrow_well(write, seed):
    centre = np.random.default_rng(seed).uniform(1.5, 2.9)
    run = run_of(write(well(centre, 1e-4)))
    verdict = run.verifier.offer(np.array([0.5, 0.5]) / run.model.units, "test")
    assert verdict.gain == pytest.approx(2 - 0.1 * (centre - 0.5) ** 2, rel=1e-3)
    _, response = verdict.better
    assert run.verifier.offer(response.point, "test").passed


@few
@given(seeds)
def test_concave_followers_agree_with_their_corners(solve, seed):
    random = np.random.default_rng(seed)
    root = random.integers(-3, 4, (4, 4))
    cost = random.integers(5, 30, 4)
    slope = random.integers(-9, 10, 4)
    Q = -root.T @ root - np.eye(4)
    d = random.integers(-5, 6, 4)
    unit = 10.0 ** random.integers(-3, 5)
    f = " + ".join(f"({Q[i, j]}) * y[{i}] * y[{j}]" for i in range(4) for j in range(4))
    f += "".join(f" + ({cost[i]} + ({slope[i]}) * x / {unit}) * y[{i}]" for i in range(4))
    F = f"x / {unit} + " + " + ".join(f"({d[i]}) * y[{i}]" for i in range(4))
    text = f"var x >= 0, <= {2 * unit}; var y {{0..3}} >= 0, <= 1 suffix level 2;"
    result = solve(f"{text} minimize F: {F}; minimize f: {unit} * ({f}) suffix level 2;", **GLOBAL)
    corners = np.array(list(itertools.product((0, 1), repeat=4)))
    x = np.linspace(0, 2, 20_001)
    values = ((corners @ Q) * corners).sum(axis=1) + corners @ cost + np.outer(x, corners @ slope)
    best = np.where(values <= values.min(axis=1, keepdims=True) + 1e-12, x[:, None] + corners @ d, np.inf).min()
    assert (result.code, result.verified.follower) == (0, "proved")
    assert result.bound <= best + 1e-9
    assert result.leader_objective == pytest.approx(best, abs=1e-4 * (2 + abs(best)))


@few
@given(seeds)
def test_rows_that_move_with_x_agree_with_a_grid(solve, seed):
    a, b, c = np.random.default_rng(seed).uniform(-1, 1, 3).round(2)
    result = solve(
        f"""var x >= 0, <= 1; var y >= -1.5, <= 1.5 suffix level 2; minimize F: (x - {a})^2 + {b} * y;
        minimize f: y^4 - 2 * y^2 + (x + {c}) * y suffix level 2; r: y >= 2 * x - 1.5 suffix level 2;""",
        method="mlb",
        gap=5e-3,
        timelimit=20,
    )
    x = np.linspace(0, 1, 801)[:, None]
    share = np.linspace(0, 1, 3001)
    y = (2 * x - 1.5) * (1 - share) + 1.5 * share
    responses = np.take_along_axis(y, (y**4 - 2 * y**2 + (x + c) * y).argmin(axis=1)[:, None], axis=1)
    best = ((x - a) ** 2 + b * responses).min()
    assert result.bound <= best + 1e-3
    assert (result.solved, result.leader_objective) == (True, pytest.approx(best, abs=1e-2))


@pytest.mark.parametrize("options", [GLOBAL, {"method": "mlb", "gap": 1e-4}])
def test_a_follower_with_no_multiplier_at_the_optimum(solve, options):
    """The KKT conditions alone would prove 31.25."""
    result = bilevel_nl.solve(MODELS / "colson_dempe92.mod", **options)
    assert result.bound <= 28.25 + 1e-6
    assert result.code != 0 or result.leader_objective == pytest.approx(28.25, rel=1e-4)


@pytest.mark.parametrize(("unit", "penalty"), [(1, 0), (1e6, 0), (1e-4, 0), (1, 1e6), (1e3, 1e9)])
def test_units_and_idle_penalties(solve, unit, penalty):
    result = solve(
        f"""var u >= {-2 * unit}, <= {2 * unit}, := {unit}; var x = u / {unit}; var short >= 0; var y suffix level 2;
        minimize F: 0.01 * (y^4 - 2 * y^2 + 0.5 * x) + {penalty} * short; s.t. r: x + short >= -1.5;
        minimize f: (y - x)^2 suffix level 2;""",
        method="mlb",
        gap=1e-5,
    )
    x = np.linspace(-1.5, 2, 400_001)
    best = 0.01 * (x**4 - 2 * x**2 + 0.5 * x).min()
    expected_codes = (530,) if penalty > 1e6 else (0, 530)
    assert result.code in expected_codes
    assert result.code == 530 or result.leader_objective == pytest.approx(best, abs=1e-5)


def test_an_mpec_with_an_integer_and_a_nonconvex_objective(solve):
    result = solve("""var k integer >= 0, <= 5; var y; minimize F: sin(3 * y) - k * y / 10;
        p: y >= 0 complements y >= k - 1.3;""")
    best = min(np.sin(3 * y) - k * y / 10 for k in range(6) for y in [max(0, k - 1.3)])
    assert (result.code, result.leader_objective) == (0, pytest.approx(best))


def test_the_message_states_a_looser_gap():
    result = bilevel_nl.solve(MODELS / "colson_bipa5.mod", **GLOBAL)
    assert (result.code, "proved to a gap of 0.0001" in result.message) == (0, True)
    assert 0 <= result.leader_objective - result.bound <= 1e-4 * result.leader_objective


def test_a_function_that_scip_lacks_is_named(solve):
    text = well(2, 0.5, "+ 0.01 * atan(y)")
    result = solve(text)
    assert (result.code, result.verified.follower, "SCIP has no atan" in result.message) == (1, "searched", True)
    assert "SCIP has no atan" in solve(text, method="mlb").message

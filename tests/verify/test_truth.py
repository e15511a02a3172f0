"""Each claim is true in any units and beside any penalty. scripts/stress.py runs the seeded tests at length."""

import math
import subprocess
import sys

import numpy as np
import pytest
from generators import spreads
from generators.random_linear import draw, enumerate_optimum
from generators.rational import Exact, optimum, whole
from hypothesis import given, settings
from hypothesis import strategies as st
from support import L2, run_of, seeds

from bilevel_nl._backends.checked import program as checked
from bilevel_nl._backends.outcome import Status
from bilevel_nl._verify.final import check
from bilevel_nl._verify.stationarity import certify

COPY = f"var y >= 0 {L2}; minimize f: y {L2}; s.t. copy: y >= x {L2};"  # the response is y = x


@given(seeds, st.sampled_from(spreads.KINDS), st.sampled_from(spreads.TWISTS))
def test_against_exact_enumeration(solve, seed, kind, twist):
    text, best = spreads.twisted(seed, kind, twist)
    result = solve(text)
    assert spreads.fault(result, best) == ""
    assert result.code in (0, 200, 300), result.message


@settings(max_examples=settings().max_examples // 4)
@given(seeds, st.sampled_from(spreads.UTILITIES), st.sampled_from(spreads.TWISTS))
def test_consumers_against_closed_forms(solve, seed, utility, twist):
    text, response, best = spreads.consumer(seed, utility, twist)
    result = solve(text, search="local")
    assert spreads.consumer_fault(result, response, best) == ""
    assert result.verified.follower == "proved"


@pytest.mark.parametrize("seed", range(12))
def test_the_two_oracles_agree(seed):
    p = draw(seed)
    n, lower = len(p.d), np.r_[np.zeros(p.nx), p.b]
    exact = Exact(p.nx, *map(whole, (p.d, np.zeros((n, n)), p.G, p.e, lower, np.zeros((n, n)), p.C, p.c)))
    assert float(optimum(exact)) == pytest.approx(enumerate_optimum(p))


PROVED = {
    "a penalty that hides a cost": (
        f"var x >= 0, <= 1e5; var s >= 0; var r >= 0; {COPY} minimize F: r^2 + 1e9 * s - y / 1e3; s.t. c: r + s >= 2;",
        -96,
    ),
    "a penalty that is needed": (
        f"var x >= 0, <= 3; var s >= 0; {COPY} minimize F: y / 100 + 1e8 * s; s.t. c: y + s >= 4;",
        1e8 + 0.03,
    ),
    "a huge term that is zero at every reply": (f"var x >= 0, <= 7; {COPY} minimize F: 1e9 * (y - x) - y / 4;", -1.75),
    "a huge square that is zero at every reply": (
        f"var x >= 0, <= 7; {COPY} minimize F: 1e9 * (y - x)^2 - y / 4;",
        -1.75,
    ),
    "a big-M on a binary": (
        f"var b binary; var x >= 0, <= 5; {COPY} minimize F: 4 * b - y; s.t. open: x <= 1e10 * b;",
        -1,
    ),
    "a big-M that is not worth paying": (
        f"var b binary; var x >= 0, <= 5; {COPY} minimize F: 6 * b - y; s.t. open: x <= 1e10 * b;",
        0,
    ),
    "a ray that ends far away": (f"var x >= 0; var v >= 0; {COPY} minimize F: -y; s.t. a: 1e-15 * y + v <= 1;", -1e15),
    "a chain that multiplies": (
        f"var x >= 0, <= 1; var v {{0..14}}; {COPY} s.t. first: v[0] = y; s.t. next {{i in 1..14}}: v[i] = 10 * v[i-1];"
        "minimize F: 0.5 * x - 1e-14 * v[14];",
        -0.5,
    ),
    "a tie broken in the twelfth digit": (
        f"var x >= 0, <= 50; var y {{1..2}} >= 0 {L2}; minimize F: x / 10 - y[2];"
        f"minimize f: y[1] + (1 + 1e-12) * y[2] {L2}; s.t. d: y[1] + y[2] >= x {L2};",
        0,
    ),
    "a tie that a toll at its bound just misses": (
        f"var t >= 0, <= 1; var y {{1..2}} >= 0 {L2}; minimize F: -t * y[2] - y[2];"
        f"minimize f: 1000 * y[1] + (1000.000001 + t) * y[2] {L2}; s.t. d: y[1] + y[2] = 5 {L2};",
        0,
    ),
    "a faint part beside a strong one": (
        f"var x >= 0, <= 2; var y {{1..2}} {L2}; minimize F: (x - 1)^2 + (y[2] - 3)^2;"
        f"minimize f: (y[1] - x)^2 + 1e-13 * (y[2] - x)^2 {L2};",
        2,
    ),
    "a Hilbert matrix": (
        f"var x >= 0, <= 1; var y {{1..7}} {L2}; minimize F: y[7] - 2 * x;"
        f"minimize f: sum {{i in 1..7, j in 1..7}} (y[i] / 2 - x) * y[j] / (i + j - 1) {L2};",
        -1,
    ),
    "constants that cancel": (
        f"var x >= 0, <= 1; var v >= 0; {COPY} minimize F: -y; s.t. c: 0.1 * (v + 3) + 0.3 * (x - 1) <= 0;",
        0,
    ),
    "a set that is one point only in decimals": (
        f"var x >= 0, <= 1e7; var v >= 0, <= 1e7; {COPY} minimize F: y; s.t. c: 0.1 * x + 0.7 * v >= 8e6;",
        1e7,
    ),
    "fixed terms that cancel": (
        f"var x >= 1, <= 2; var u {{1..3}}; {COPY} minimize F: y; s.t. c: u[1] + u[2] - u[3] = 0;"
        "fix u[1] := 100000000000.1; fix u[2] := 200000000000.2; fix u[3] := 300000000000.3;",
        1,
    ),
    "an integer bound from a division": (f"var x integer; {COPY} minimize F: y; s.t. c: 0.07 * x >= 2800000;", 4e7),
    "a large constant inside a square": (f"var x integer >= 0; {COPY} minimize F: (y - 987654321.25)^2;", 0.0625),
    "a large constant beside a price": (
        f"var t >= 0, <= 9; var v; var y {{1..2}} >= 0 {L2}; minimize F: (v - 1e9)^2 - t * y[1] + 0.5;"
        f"minimize f: (1 + t) * y[1] + 3 * y[2] {L2}; s.t. d: y[1] + y[2] = 4 {L2};",
        -7.5,
    ),
    "a pair in tiny units": (
        "var a >= 0, <= 1e-8; var b >= 0, <= 1e-8; minimize F: -1e8 * a - 2e8 * b; s.t. p: 0 <= a complements b >= 0;",
        -2,
    ),
    "a pair with a bound of 1e20": (
        "var x >= 0, <= 1; var v; minimize F: v - x; s.t. p: v - 3 * x + 1 complements 0 <= v <= 1e20;",
        -1 / 3,
    ),
    "an equilibrium in mixed units": (
        f"var x >= 0, <= 1; var y {{i in 1..2}} >= 0 {L2} suffix pair i; minimize F: y[1] / 1e7 + 1e4 * y[2] - 2 * x;"
        f"s.t. a: y[1] / 1e7 >= x {L2} suffix pair 1; s.t. b: 1e4 * y[2] + y[1] / 1e7 >= 1.5 {L2} suffix pair 2;",
        -0.5,
    ),
}


@pytest.mark.parametrize("name", PROVED)
def test_the_optimum_is_proved(solve, name):
    model, best = PROVED[name]
    result = solve(model, timelimit=20)
    assert result.code == 0, result.message
    assert result.leader_objective == pytest.approx(best, rel=1e-7, abs=1e-6)
    assert result.bound <= best + 1e-7 * max(1, abs(best))


@pytest.mark.parametrize("method", ["auto", "vertex"])
@pytest.mark.parametrize(
    ("model", "code"),
    [
        (f"var x >= 0, <= 1e30; {COPY} minimize F: -y; s.t. c: x + y <= 1e20;", 300),
        (f"var x >= 0; var s >= 0; var v >= 0; {COPY} minimize F: v + 1e10 * s - y / 1e4; s.t. c: v + s >= 1;", 300),
        (f"var x >= 0, <= 1e-8; var v >= 0, <= 1e-8; {COPY} minimize F: y; s.t. c: x + v >= 2.1e-8;", 200),
        (
            f"var x >= 0; var y >= 0 {L2}; var s >= 0 {L2}; minimize F: x + y; minimize f: 1e9 * s - y / 1e3 {L2};",
            200,
        ),
    ],
)
def test_rays_and_clashes(solve, model, code, method):
    assert solve(model, method=method).code == code


def test_a_ray_keeps_its_integers_whole(solve):
    model = f"var x integer >= 0; var n integer; {COPY} minimize F: -y; s.t. c: 3 * x = 7 * n;"
    assert solve(model).code == 300


@pytest.mark.parametrize("gain", ["log(y)", "sqrt(y)", "-1 / y", "-exp(-y)", "1e-9 * y - 1 / y"])
def test_a_follower_with_no_best_response(solve, gain):
    model = f"var x >= 1, <= 2; var y >= 1 {L2}; minimize F: x + 1 / y; maximize f: x * ({gain}) {L2};"
    result = solve(model, search="local", timelimit=60)
    assert (result.values, "no best reply" in result.message) == ({}, True), result.message


@pytest.mark.parametrize(
    ("follower", "response"),
    [
        (f"var y >= 1, <= 1e15 {L2}; maximize f: x * log(y) {L2};", 1e15),
        (f"var y >= 1 {L2}; maximize f: x * log(y) - y / 1e14 {L2};", 1e14),
        (f"var y >= 1, <= 600 {L2}; minimize f: exp(-x * y) {L2};", 600),
        (f"var y >= 1, <= 2000 {L2}; minimize f: exp(-x * y) {L2};", 2000),
        (f"var y >= 0 {L2}; maximize f: log(y) - 1e12 * x * y {L2};", 1e-12),
        (f"var y {L2}; minimize f: (y - 3 * x)^8 {L2};", 3),
    ],
)
def test_a_response_that_is_far_or_flat(solve, follower, response):
    result = solve(f"var x >= 1, <= 2; {follower} minimize F: x + y / {response} / 1000;", search="local")
    assert result.values == pytest.approx({"x": 1, "y": response}, rel=1e-6, abs=0), result.message
    assert result.verified.follower == "proved"


@pytest.mark.parametrize(
    ("follower", "right", "wrong"),
    [
        ("-y[1]^-4 - y[2]^-4", (5e4, 5e4), (4.9e4, 5.1e4)),
        ("-exp(-y[1] / 2000) - exp(-y[2] / 2000)", (5e4, 5e4), (4.9e4, 5.1e4)),
        ("-1e6 * (y[1] - 7)^2 - 1e-9 * (y[2] - 30)^2", (7, 30), (7, 29.9)),
        ("y[1] + (1 + 1e-11) * y[2]", (1, 1e5 - 1), (2, 1e5 - 2)),
        ("-1e9 * (y[1] - y[2])^2 - 1e-3 * y[1]", (1, 1), (3, 3)),
        ("-(y[1] - y[2])^2 + 1e-12 * y[1]^2", (5e4, 5e4), (1, 1)),
    ],
)
def test_the_check_sees_a_faint_gain(write, follower, right, wrong):
    run = run_of(
        write(f"""var x >= 1, <= 1; var y {{1..2}} >= 1 {L2}; minimize F: x;
        maximize f: {follower} {L2}; s.t. budget: y[1] + y[2] <= 1e5 * x {L2};""")
    )
    verdicts = [check(run.model, run.levels.followers.players, np.r_[1, y] / run.model.units) for y in (right, wrong)]
    assert [verdict.passed for verdict in verdicts] == [True, False]


@pytest.mark.parametrize("unit", [1e-6, 1, 1e7])
@pytest.mark.parametrize("idle", ["0", "1e10 * s", "1e10 * s^2", "1e9 * (y - x) / U", "1e8 * ((y - x) / U)^2", "1e12"])
def test_no_unit_and_no_idle_term_makes_a_slope_stationary(write, unit, idle):
    run = run_of(
        write(f"""param U := {unit}; var x >= 0, <= 9 * U; var s >= 0; {COPY}
        minimize F: cosh(y / U / 10 - 0.5) + s + {idle}; s.t. soft: x / U - s <= 8;""")
    )
    kinds = []
    for x in (4, 5):
        response = run.levels.followers.best_response(np.array([x * unit, 0, x * unit]) / run.model.units)
        kinds.append(certify(run.levels.kkt, run.levels.kkt.mpec, run.levels.lift(response), run.clock).kind)
    assert kinds == [None, "strong"]


def test_a_loose_tol_does_not_loosen_a_proof(solve):
    model = f"var x >= 0, <= 3; var b binary; {COPY} minimize F: 1000 + (y - 1.5)^2 - b / 100; s.t. c: x >= 1.55 * b;"
    assert solve(model, tol=0.1).leader_objective == pytest.approx(999.9925, abs=1e-3)


def test_results_are_in_the_files_units(solve):
    seen = []

    def follower(values):
        seen.append(values["x"])
        return {"y": values["x"]}

    model = f"var x >= 1e8, <= 9e8; {COPY} minimize F: cosh(y / 1e8 - 2); s.t. floor: 2 * x >= 6e8;"
    result = solve(model, method="bltrust", follower=follower)
    assert result.values == pytest.approx({"x": 3e8, "y": 3e8})
    assert result.history[-1].leader == pytest.approx({"x": 3e8})
    assert result.multipliers == pytest.approx({"copy": 1, "floor": math.sinh(1) / 2e8})
    assert min(seen) >= 1e8


@pytest.mark.parametrize(
    ("rows", "best"),
    [
        ("minimize F: y; s.t. a: v + y <= 1; s.t. b: v + (1 + 2^-30) * y >= 1 + 2^-10;", 2**20),
        ("minimize F: -y; s.t. a: v <= y + 1; s.t. b: v >= (1 + 2^-34) * y;", -(2**34)),
    ],
)
def test_an_optimum_that_the_last_digits_decide_gets_a_true_bound_and_the_names(solve, rows, best):
    result = solve(f"var x >= 0; var v; {COPY} {rows}", timelimit=20)
    assert result.leader_objective == pytest.approx(best, rel=1e-4)
    assert result.bound <= best
    assert result.code == 0 or "rows a and b are nearly parallel" in result.message


def test_without_the_careful_solver_it_claims_less_and_names_the_coefficients(solve, monkeypatch):
    model = f"var x >= 0; var v >= 0, <= 1; {COPY} minimize F: 1e3 * v * v - 1e-9 * y; s.t. c: v + x >= 1;"
    assert solve(model, method="bb").code == 300
    monkeypatch.setattr(checked, "solve_by_pivoting", lambda problem, *_: checked.unsolved(problem, Status.FAILED))
    result = solve(model, method="bb")
    assert result.code not in (0, 200, 300)
    assert "unproved: objective F has 1e+03 on v beside 1e-09 on y" in result.message


def test_the_shared_cases(shared):
    done = subprocess.run(
        [sys.executable, shared / "judge/cases.py", shared / "cases/truth"], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout

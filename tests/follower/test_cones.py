"""Followers with norms and second-order cones, on models whose answers are derived here."""

import math

import numpy as np
import pytest
from support import L2, problem_of, run_of

from bilevel_nl._core.clock import Clock
from bilevel_nl._follower.conic.point import ConicPoint
from bilevel_nl._follower.conic.tangent import Tangents
from bilevel_nl._follower.followers import Followers
from bilevel_nl._model.model import Model
from bilevel_nl._model.presolve.chain import presolved
from bilevel_nl._model.presolve.working import Rules
from bilevel_nl._verify.apex import has_settled_directions
from bilevel_nl._verify.final import check


def shrinkage(cone, t=">= 0,", leader="x + 2 * t", x=">= 1, <= 20", more=""):
    """The follower pulls (p, q) from (5, 12) towards zero by x. Its length is t = max(0, 13 - x)."""
    return f"""var x {x}; var p {L2}; var q {L2}; var t {t} {L2}; {more}
        minimize F: {leader}; minimize f: ((p - 5)^2 + (q - 12)^2) / 2 + x * t {L2}; cone: {cone} {L2};"""


def follower_of(path):
    (follower,) = presolved(Model(problem_of(path)), Rules()).structure.followers
    return follower


@pytest.mark.parametrize(
    "cone",
    [
        "(4 * p * p + (2 * q)^2)^0.5 / 2 - t <= 0",
        "3 * t * t >= 3 * (p^2 + q^2)",
        "(p + q)^2 + (p - q) * (p - q) <= 2 * t^2",
        "(p^2 + q^2) / x^2 <= (t / x)^2",
        "x * p^2 + x * q^2 <= x * t^2",
        "sqrt((p - 1)^2 + 2 * p - 1 + q^2) <= t",
        "p^2 <= (t - q) * (t + q) suffix level 2; a: t - q >= 0 suffix level 2; b: -2 * t - 2 * q <= 0",
        "t = sqrt(p^2 + q^2)",
    ],
)
def test_each_spelling_is_proved_at_the_apex(solve, cone):
    result = solve(shrinkage(cone, t="" if " = " in cone else ">= 0,"), search="local")
    assert result.code in (0, 1), result.message
    assert result.leader_objective == pytest.approx(13, abs=1e-6)
    assert (result.verified.follower, result.verified.proof) in [("proved", None), ("proved", "checked")]


def test_an_optimum_at_the_apex_is_proved_global(solve):
    result = solve(shrinkage("p^2 + q^2 <= t^2"))
    assert (result.code, result.leader_objective) == (0, pytest.approx(13, abs=1e-6))


@pytest.mark.parametrize(
    ("cone", "t"),
    [
        ("p^2 + q^2 <= t^2", ">= -1,"),
        ("p^2 + q^2 >= t^2", ">= 0,"),
        ("p^2 - q^2 <= t^2", ">= 0,"),
        ("p^2 <= q * t", ">= 0,"),
        ("p^2 + q^2 <= t^2 + 1", ">= 0,"),
        ("p^2 + q^2 <= t^2 + x", ">= 0,"),
        ("(x - 2) * p^2 + q^2 <= t^2", ">= 0,"),
        ("sqrt(p^2 + 3 * p * q + q^2) <= t", ">= 0,"),
        ("(x - 2) * sqrt(p^2 + q^2) <= t", ">= 0,"),
        ("p^2 + q^2 <= t^2 suffix level 2; of_leader: t >= 0; idle: p <= 99", ""),
    ],
)
def test_what_is_not_one_cone_is_not_convex(write, cone, t):
    assert not follower_of(write(shrinkage(cone, t))).is_convex


@pytest.mark.parametrize(
    ("cone", "dual"),
    [
        ("sqrt(p^2 + q^2) - t <= 0", -3),
        ("p^2 + q^2 - t^2 <= 0", -3 / 20),
        ("5 * t^2 - 5 * p^2 - 5 * q^2 >= 0", 3 / 100),
        ("sqrt(4 * p^2 + 4 * q^2) - 2 * sqrt(t^2) <= 0", -3 / 2),
    ],
)
def test_a_dual_is_that_of_the_row_as_written(solve, cone, dual):
    """At x = 3, t = 10. Stationarity in t gives the dual as 3 over the row's slope in t."""
    result = solve(shrinkage(cone, leader="(x - 3)^2"), search="local")
    assert result.multipliers["cone"] == pytest.approx(dual, rel=1e-5)


def test_a_priced_row_of_squares_keeps_its_dual(solve):
    """Its dual is -x / (2 (13 - x)), which is -1/2 at x = 6.5."""
    cone = "p^2 + q^2 - t^2 <= 0 suffix multiplier 1"
    text = shrinkage(cone, leader="(price + 0.5)^2", x=">= 1, <= 10", more="var price suffix multiplier 1;")
    assert solve(text, search="local").values["x"] == pytest.approx(6.5, abs=1e-4)


def test_a_price_may_rest_on_any_dual_vector_at_the_apex(solve):
    """At x = 0 the follower stays at zero, and every price up to 2, its cost of a first unit, is valid."""
    result = solve(
        f"""var x >= 0, <= 1; var price suffix multiplier 1; var p {L2}; var q {L2}; maximize F: price - 9 * x;
        minimize f: 2 * sqrt(p^2 + q^2) + p^2 + q^2 {L2}; need: 0.6 * p + 0.8 * q >= x {L2} suffix multiplier 1;"""
    )
    assert (result.code, result.leader_objective) == (0, pytest.approx(2, abs=1e-6))


@pytest.mark.parametrize("unit", [1, 1e5])
def test_a_rotated_cone(solve, unit):
    """The follower has s t = 9, so s = 3 / sqrt(x) and t = 3 sqrt(x). Then t + 9 s is least at x = 9, in any units."""
    result = solve(
        f"""var x >= 1, <= 20; var y >= 2, {L2}; var s >= 0, {L2}; var t >= 0, {L2};
        minimize F: t * {unit} + 9 * s / {unit}; minimize f: t * {unit} + x * s / {unit} {L2};
        cone: 2 * s * t >= 2 * y^2 + 10 {L2};"""
    )
    assert (result.code, result.leader_objective) == (0, pytest.approx(18, abs=1e-6))


def test_a_group_lasso_with_long_groups(solve):
    """Group g has a target of length 2 g, and shrinks to max(0, 2 g - x). F is least at x = 4.5, with two at zero."""
    result = solve(
        f"""set G := 1..3; set K := 1..64; var x >= 0.1, <= 9; var y {{G, K}} {L2};
        minimize F: (x - 4)^2 + sum {{g in G, k in K}} y[g, k] / 8;
        minimize f: sum {{g in G, k in K}} (y[g, k] - g / 4)^2 / 2
            + x * sum {{g in G}} sqrt(sum {{k in K}} y[g, k]^2) {L2};""",
        search="local",
    )
    assert (result.code, result.verified.follower) == (1, "proved")
    assert result.leader_objective == pytest.approx(1.75, abs=1e-6)


def test_the_bound_keeps_a_response_that_has_no_multipliers(solve):
    """At x = 2 the follower's set is the one point (2, 0), so Slater's condition fails, and that x is best."""
    result = solve(
        f"""var x >= 0, <= 5; var p {L2}; var q {L2}; minimize F: -x; minimize f: q {L2};
        disc: sqrt(p^2 + q^2) <= 2 {L2}; wall: p >= x {L2};"""
    )
    assert result.leader_objective == pytest.approx(-2, abs=1e-6)
    assert result.bound <= -2 + 1e-6


def point_of(run, values):
    return run.model.from_file(np.array(values, dtype=float))


def test_any_dual_vectors_give_a_valid_bound(write):
    """At x = 3 the follower's least value is 3^2 / 2 + 3 * 10."""
    text = shrinkage("sqrt(p^2 + q^2) <= t", t=">= 0, <= 30,").replace("var p", "var p >= -30, <= 30,")
    run = run_of(write(text.replace("var q", "var q >= -30, <= 30,")))
    (solver,) = run.levels.followers.players
    random = np.random.default_rng(1)
    bounds = []
    for noise in np.geomspace(1e-6, 1, 30):
        z = point_of(run, np.array([3, 50 / 13, 120 / 13, 10]) + noise * np.r_[0, random.normal(size=3)])
        direction = solver.player.norms.in_unit_balls(np.array([5, 12]) / 13 + noise * random.normal(size=2))
        multiplier = -3 * solver.player.scale / run.model.row_scale + noise * random.normal()
        bounds.append(Tangents(solver, ConicPoint(z, multiplier, np.zeros(1), direction)).bound() / solver.player.scale)
    assert 34.5 - 1e-3 < max(bounds) <= 34.5 + 1e-12


def test_the_apex_is_refused_where_the_follower_would_leave_it(write):
    run = run_of(write(shrinkage("sqrt(p^2 + q^2) <= t")))
    players = run.levels.followers.players
    assert not check(run.model, players, point_of(run, [12.99, 0, 0, 0])).passed
    at_apex = check(run.model, players, point_of(run, [13.01, 0, 0, 0]))
    assert (at_apex.passed, at_apex.proved, at_apex.library) == (True, True, "")


def test_no_certificate_rests_on_the_direction_of_an_idle_norm(write):
    """The row is slack and y = (x, 0) is zero. With d = 0 the form holds y there, though x may move."""
    run = run_of(
        write(
            f"""var x >= -1, <= 1; var p {L2}; var q {L2}; minimize F: p; minimize f: (p - x)^2 + q^2 {L2};
            disc: sqrt(p^2 + q^2) <= 2 {L2};"""
        )
    )
    kkt = run.levels.kkt
    assert not has_settled_directions(kkt, kkt.lift(np.zeros(3)))


def test_a_tie_between_two_towns_goes_to_the_leader(solve):
    """At x = 1 every point between the towns is best, and at any other x the first town alone."""
    result = solve(
        f"""var x >= 1, <= 2; var p >= -9, <= 9, {L2}; var q >= -9, <= 9, {L2}; minimize F: x - p;
        minimize f: x * sqrt(p^2 + q^2) + sqrt((p - 3)^2 + (q - 4)^2) {L2};"""
    )
    assert (result.code, result.leader_objective) == (0, pytest.approx(-2, abs=1e-6))
    assert result.worst_objective is None


def test_a_pessimistic_leader_can_rely_on_a_unique_response(solve):
    result = solve(shrinkage("p^2 + q^2 <= t^2", leader="(x - 3)^2 + t"), ties="pessimistic")
    assert result.leader_objective == pytest.approx(9.75, abs=1e-6)


def test_a_value_that_is_only_approached_is_not_proved(solve):
    result = solve(
        f"""var x >= 1, <= 2; var p {L2}; var t {L2}; minimize F: x; minimize f: t - p {L2};
        cone: sqrt(p^2 + x) <= t {L2};""",
        search="local",
    )
    assert result.verified is None or result.verified.follower != "proved"


def test_a_norm_that_is_multiplied_out_has_its_apex_off_the_origin(solve):
    """The follower goes to (1.1, 0.7) once x reaches its distance from there to its target, which is 5."""
    result = solve(
        f"""var x >= 1, <= 9; var p {L2}; var q {L2}; minimize F: x + 9 * p;
        minimize f: ((p - 4.1)^2 + (q - 4.7)^2) / 2 + x * sqrt(p^2 - 2.2 * p + q^2 - 1.4 * q + 1.7) {L2};""",
        search="local",
    )
    assert (result.verified.follower, result.leader_objective) == ("proved", pytest.approx(14.9, abs=1e-6))


@pytest.mark.parametrize(("leader", "optimum"), [("(x - 3)^2 + t", 9.75), ("x + 2 * t", 13)])
def test_a_variational_inequality_on_a_cone_of_squares(solve, leader, optimum):
    """Its mapping is the gradient of the follower in `shrinkage`."""
    result = solve(
        f"""var x >= 1, <= 20; var p {L2}, suffix pair 1; var q {L2}, suffix pair 2; var t >= 0, {L2}, suffix pair 3;
        minimize F: {leader}; cone: p^2 + q^2 <= t^2 {L2};
        a: p >= 5 {L2} suffix pair 1; b: q >= 12 {L2} suffix pair 2; c: x >= 0 {L2} suffix pair 3;""",
        search="local",
    )
    assert (result.verified.follower, result.leader_objective) == ("proved", pytest.approx(optimum, abs=1e-6))


def test_independent_followers_with_cones(solve):
    """Follower k has a target of length k sqrt(2), and the leader pays to shrink each to the apex."""
    result = solve(
        f"""set K := 1..4; var x {{K}} >= 0.5, <= 9; var y {{k in K, 1..2}} {L2}, suffix follower k;
        var t {{k in K}} >= 0, {L2}, suffix follower k; minimize F: sum {{k in K}} (x[k] + 2 * t[k]);
        minimize f {{k in K}}: sum {{i in 1..2}} (y[k, i] - k)^2 / 2 + x[k] * t[k] {L2}, suffix follower k;
        cone {{k in K}}: y[k, 1]^2 + y[k, 2]^2 <= t[k]^2 {L2}, suffix follower k;""",
        search="local",
    )
    assert result.verified.follower == "proved"
    assert result.leader_objective == pytest.approx(10 * math.sqrt(2), abs=1e-6)


@pytest.mark.parametrize("left", ["(p - 3e6)^2 - 0.09", "(p - 3e6) * (p - 3000000.6)", "(p - 3e6 * x)^2 - 0.09 * x^2"])
def test_a_hyperbola_far_from_the_origin_is_no_cone(write, left):
    assert not follower_of(write(shrinkage(f"{left} <= t^2"))).is_convex


def test_a_double_well_far_from_the_origin_is_not_convex(write):
    text = f"var x >= 0, <= 1; var p {L2}; minimize F: x + p; minimize f: ((p - 3e7)^2 - 4)^2 {L2};"
    assert not follower_of(write(text)).is_convex


@pytest.mark.parametrize("row", ["t >= 0", "t - s >= 0"])
def test_a_priced_row_gives_no_sign(write, row):
    """At the apex the row alone bears t's cost, and a norm could take any share of that."""
    text = shrinkage("p^2 + q^2 <= t^2", t="", more=f"var s >= 0, {L2}; var price suffix multiplier 1;")
    assert follower_of(write(f"{text} floor: {row} {L2};".replace(" suffix multiplier 1", ""))).is_convex
    assert not follower_of(write(f"{text} floor: {row} {L2} suffix multiplier 1;")).is_convex


@pytest.mark.parametrize(("sense", "sign"), [("minimize", 1), ("maximize", -1)])
def test_at_the_apex_the_dual_goes_to_what_gave_the_sign(solve, sense, sign):
    """The follower is at the apex of both cones for nothing, so raising either floor costs it just 3 a unit."""
    result = solve(
        f"""var x >= 1, <= 2; var p {L2}; var q {L2}; var t >= 0, {L2}; var s {L2}; minimize F: x;
        {sense} f: {sign} * (3 * t + 3 * (s - x) + p^2 + q^2) {L2};
        one: p^2 <= 4 * t^2 {L2}; two: q^2 <= (s - x)^2 {L2}; floor: 2 * x - 2 * s <= 0 {L2};""",
        search="local",
    )
    assert result.reduced_costs["t"] == pytest.approx(3 * sign, abs=1e-5)
    assert result.multipliers["floor"] == pytest.approx(-1.5 * sign, abs=1e-5)


def test_small_units_are_not_the_apex(solve):
    """t = 3e-9, so the dual is t's cost over the row's slope, -2 t."""
    result = solve(
        f"""var x >= 3e-9, <= 9e-9; var p >= -1e-8, <= 1e-8, {L2}; var t >= 0, <= 1e-8, {L2};
        minimize F: 1e9 * x; minimize f: 6e9 * t {L2}; cone: p^2 - t^2 <= 0 {L2}; need: p >= x {L2};"""
    )
    assert result.multipliers["cone"] == pytest.approx(-1e18, rel=1e-5)


def verdict_on(path, values):
    """Of the presolved model, at a point of the file."""
    model = presolved(Model(problem_of(path)), Rules())
    z = model.reduce(model.original.from_file(np.array(values, dtype=float)))
    return check(model, Followers(model.structure, Clock(), 0).players, z)


def faint_norm(cost, target):
    """The leader wants a long (p, q), and the follower the shortest, which is (2, 0)."""
    return f"""var x >= 0, <= 1; var p >= 2, <= 5, {L2}; var q >= -4, <= 4, {L2}; var r {L2};
        var t <= 9, {L2}; minimize F: x - t; minimize f: {cost} * t + 500 * (r - {target})^2 {L2};
        cone: sqrt(p^2 + q^2) <= t {L2};"""


def test_a_shared_norm_with_a_tiny_cost(solve):
    result = solve(
        f"""var x >= 0, <= 1; var p >= 2, <= 5, {L2}; var q >= -4, <= 4, {L2}; var r {L2};
        minimize F: x - sqrt(p^2 + q^2); minimize f: 1e-7 * sqrt(p^2 + q^2) + 500 * (r - x)^2 {L2};""",
        search="local",
    )
    assert (result.verified.follower, result.leader_objective) == ("proved", pytest.approx(-2, abs=1e-6))


@pytest.mark.parametrize("cost", [1e-7, 1e-13])
def test_a_norm_with_a_tiny_cost_still_moves_its_follower(write, cost):
    path = write(faint_norm(cost, "x"))
    assert not verdict_on(path, [0, 2.4, 0.7, 0, 2.5]).passed
    at_response = verdict_on(path, [0, 2, 0, 0, 2])
    assert (at_response.passed, at_response.proved) == (True, True)


@pytest.mark.parametrize("cost", [1e-7, 1e-13])
def test_a_tiny_cost_that_is_coupled_to_a_large_one_hides_no_move(write, cost):
    verdict = verdict_on(write(faint_norm(cost, "p")), [0, 5, 0, 5, 5])
    assert not (verdict.passed and verdict.proved)


@pytest.mark.parametrize("q", [3e-5, 2e-6])
def test_a_point_just_outside_a_cone_with_no_interior_is_not_proved(write, q):
    """The rows force q = 0. At q = 3e-5 the cone is missed by less than 1e-9."""
    path = write(
        f"""var x >= 0, <= 1; var p >= 0, <= 3, {L2}; var q >= -1, <= 1, {L2}; var t >= 0, {L2};
        minimize F: x - q; minimize f: (p - 2 - x)^2 - q {L2}; cone: p^2 + q^2 <= t^2 {L2}; cap: t <= p {L2};"""
    )
    verdict = verdict_on(path, [0, 2, q, 2])
    assert not (verdict.passed and verdict.proved)


def test_a_huge_multiplier_is_no_far_reply(solve):
    """At x = 0 the rows leave only s = p = 0."""
    result = solve(
        f"""var x >= 0, <= 1; var p {L2}; var s >= 0, {L2}; var t >= 0, <= 4, {L2}; minimize F: 500 * x + p^2;
        minimize f: (t - 2)^2 - p {L2}; cone: p^2 <= s * t {L2}; cap: s <= x {L2};""",
        search="local",
    )
    assert result.leader_objective == pytest.approx(0, abs=1e-6)
    assert "far out" not in result.message


@pytest.mark.parametrize(("floor", "is_proved"), [(1e-4, False), (0, True)])
def test_an_asymptote_is_told_from_a_ray_of_ties(solve, floor, is_proved):
    """f is positive and tends to zero as p grows, unless q may be zero. Then every p >= 0 is best."""
    result = solve(
        f"""var x >= 0, <= 1; var p {L2}; var q >= {floor}, {L2}; minimize F: x + {int(is_proved)} * (p - 3)^2;
        minimize f: sqrt(p^2 + q^2) - p {L2};""",
        search="local",
    )
    assert (result.verified is not None and result.verified.follower == "proved") == is_proved

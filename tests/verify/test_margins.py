"""Margins mean the same in any units and at any origin. Each answer is derived in its test."""

import numpy as np
import pytest
from support import L2, run_of

import bilevel_nl
from bilevel_nl._model.algebra.lattice import common_step
from bilevel_nl._verify.final import check


def test_a_large_limit_excuses_only_a_miss_that_changes_nothing(write):
    def passes(objective, miss):
        run = run_of(write(f"var x >= 0; var y >= 0; minimize F: {objective}; r: x + y <= 1e8;"))
        return run.verifier.offer(run.model.from_file(np.array([5e7 + miss, 5e7])), "test").passed

    assert passes("-x - y", 0.1)
    assert not passes("-x - y", 3)
    assert not passes("(x - 5e7 - 0.1)^2 + (y - 5e7)^2", 0.1)


@pytest.mark.parametrize("items", ["binary", ">= 0, <= 1"])
@pytest.mark.parametrize("extra", ["", "+ x[1] / 1000"])
@pytest.mark.parametrize(("short", "best"), [(0, 3), (0.01, 5)])
@pytest.mark.parametrize("prices", [(61234.57, 58990.13, 70000.01), (6123457.19, 5899013.33, 7000001.07)])
def test_a_budget_holds_to_the_cent(solve, items, extra, short, best, prices):
    """It guards the two best items, or a cent short of that, the best alone."""
    budget = f"{prices[0] + prices[1] - short:.2f}"
    result = solve(f"""var x {{1..3}} binary; var y {{1..3}} {items} {L2};
        minimize F: 7 * y[1] + 5 * y[2] + 3 * y[3] {extra}; maximize f: 7 * y[1] + 5 * y[2] + 3 * y[3] {L2};
        budget: {" + ".join(f"{price} * x[{k}]" for k, price in enumerate(prices, 1))} <= {budget};
        bag: y[1] + y[2] + y[3] <= 1 {L2}; guarded {{k in 1..3}}: x[k] + y[k] <= 1 {L2};""")
    assert (result.code, result.leader_objective) == (0, pytest.approx(best + 0.001 * bool(extra)))


def test_common_steps():
    assert common_step(np.array([87929.80, 84577.62, -0.03])) == pytest.approx(0.01)
    assert common_step(np.array([1 / 3, 0.5, 0])) == pytest.approx(1 / 6)
    assert common_step(np.array([1, np.pi, np.e, 2**0.5])) == 0


def test_noise_in_a_limit_is_not_a_shortfall(solve):
    model = (
        "var a integer >= 0; var b integer >= 0; maximize F: a + b; r: 0.1 * a + 0.2 * b <= (1e6 + 0.3) - 1e6 - GAP;"
    )
    assert solve(model.replace("GAP", "1e-10")).leader_objective == 3
    assert solve(model.replace("GAP", "1e-7")).leader_objective == 2


@pytest.mark.parametrize("cap", ["200000000.01", "200000003", "3e8"])
def test_a_response_that_is_barred_by_little(solve, cap):
    result = solve(f"""var x >= 0, <= {cap}; var y binary {L2}; minimize F: y; maximize f: y {L2};
        fund: x + 7e7 * y <= 2.7e8 {L2};""")
    assert (result.code, result.leader_objective, result.values["x"] > 2e8) == (0, 0, True)


def test_a_response_that_cannot_be_barred(solve):
    result = solve(f"""var x >= 0, <= 3; var s >= 0; var y binary {L2}; minimize F: y + s; maximize f: y {L2};
        own: x <= 2 * s; other: x + s <= 3; room: x + 4 * y <= 6 {L2};""")
    assert (result.code, result.leader_objective) == (0, 1)


def test_a_small_gain_beside_a_large_one_moves_an_integer_follower(write):
    run = run_of(
        write(f"var x binary; var y {{1..2}} binary {L2}; minimize F: x; maximize f: 1e10 * y[1] + y[2] {L2};")
    )
    assert run.verifier.offer(np.array([0.0, 1, 1]), "test").passed
    assert not run.verifier.offer(np.array([0.0, 1, 0]), "test").passed


def test_the_continuous_part_of_a_mixed_response_is_exact(solve):
    """A member takes q = (12 - p) / 4, and joins while that is worth the fee. (p - 1) q is greatest at p = 6 or 7."""
    result = solve(f"""var p integer >= 0, <= 12; var join binary {L2}; var q >= 0 {L2}; maximize F: (p - 1) * q - 7.5;
        maximize f: (12 - p) * q - 2 * q^2 - 2 * join {L2}; member: q <= 50 * join {L2};""")
    assert (result.code, result.leader_objective) == (0, pytest.approx(0, abs=1e-12))


def test_no_best_response_rules_out_only_its_own_x(solve):
    result = solve(f"""var p >= 0, <= 9; var n {{1..2}} integer >= 0 {L2}; minimize F: p + n[1] + n[2];
        maximize f: (2 - p) * n[1] + (9 - 2 * p) * n[2] {L2};""")
    assert (result.solved, result.leader_objective) == (True, pytest.approx(4.5))


def test_an_unbounded_relaxation_of_a_bounded_problem(solve):
    result = solve(f"""var x integer >= 0, <= 5e6; var a integer >= 0 {L2}; var b integer >= 0 {L2};
        maximize F: a + 2 * b; minimize f: a + 3 * b {L2}; c: a + b >= x {L2};""")
    assert (result.code, result.leader_objective) == (0, 5e6)


def test_a_jump_joins_variables(solve):
    result = solve(f"""var x >= 0, <= 1; var y {{1..2}} >= 0, <= 2 {L2}; minimize F: x + y[1] + y[2];
        minimize f: y[1] + y[2] - 9 * floor((y[1] + y[2]) / 3) {L2};""")
    assert (result.solved, result.leader_objective) == (True, pytest.approx(3, abs=1e-5))


def test_a_term_joins_followers(solve):
    """v is a constant to the first follower, and the second takes v = 1 whatever the first would like."""
    result = solve(f"""var x >= 0, <= 1; var u >= 0, <= 1 {L2} suffix follower 1;
        var v >= 0, <= 1 {L2} suffix follower 2; minimize F: x + v;
        minimize f1: (u + 9 * v) * (1 + x) {L2} suffix follower 1;
        maximize f2: v {L2} suffix follower 2;""")
    assert (result.solved, result.leader_objective) == (True, pytest.approx(1))


def test_pessimism_keeps_every_parallel_row(write):
    path = write(f"""var x >= 0, <= 9; var y {{1..2}} >= 0 {L2}; maximize F: x; idle: -y[2] <= 1; safe: 2 * y[2] <= 5;
        minimize f: y[1] + y[2] {L2}; need: y[1] + y[2] >= x {L2};""")
    assert "breaks safe" in bilevel_nl.solve(path).message
    assert bilevel_nl.solve(path, ties="pessimistic").leader_objective == pytest.approx(2.5)


@pytest.mark.parametrize(("price", "passes"), [(0, True), (-1e-17, True), (3e-13, True), (-1e-3, False)])
def test_a_price_of_zero_is_judged_beside_the_real_costs(write, price, passes):
    run = run_of(
        write(f"""var price suffix multiplier 1; var idle >= 0, <= 9 {L2}; var used >= 0 {L2}; minimize F: price;
        minimize f: 2 * used {L2}; room: idle + used <= 4 {L2} suffix multiplier 1;""")
    )
    assert check(run.model, run.levels.followers.players, np.array([price, 4.0, 0.0])).passed == passes


@pytest.mark.parametrize(
    ("row", "best"),
    [
        ("exp(-y) <= exp(-45)", 45),
        ("exp(y) >= exp(70)", 70),
        ("(100 - y)^12 <= 1e-12", 99.9),
        ("exp(99 - y) <= exp(60)", 39),
    ],
)
def test_a_tiny_or_huge_limit_holds_as_any_other(solve, row, best):
    result = solve(f"var x >= 0, <= 100; var y {L2}; minimize F: x; minimize f: (y - x)^2 {L2}; r: {row};")
    assert (result.solved, result.leader_objective) == (True, pytest.approx(best, rel=1e-7))


def test_a_wide_integer_bars_a_response(solve):
    result = solve(f"""var x integer >= 0, <= 300000004; var y binary {L2}; minimize F: y; maximize f: y {L2};
        fund: x + 1e8 * y <= 4e8 {L2};""")
    assert (result.code, result.leader_objective) == (0, 0)


def test_a_price_with_no_cap_on_whole_units(solve):
    result = solve(f"var p >= 0; var n integer >= 0, <= 3 {L2}; maximize F: (p - 2) * n; minimize f: (p - 9) * n {L2};")
    assert (result.solved, result.leader_objective) == (True, pytest.approx(21))


def test_a_narrow_tie_far_from_zero_counts(solve):
    model = f"""var x >= 0, <= 1e8; var y {L2}; var w {L2}; minimize F: y - x - x / 1e8; minimize f: (w - 1)^2 {L2};
        above: y >= x {L2}; below: y <= x + 3 {L2};"""
    assert solve(model, ties="pessimistic").leader_objective == pytest.approx(2)


def test_a_large_term_hides_no_other_wells_gain(solve):
    """The right well is deeper by 0.016, beside a cost of 1e7."""
    result = solve(f"""var x >= 1, <= 2; var t >= 1000 {L2}; var y >= -2, <= 2 {L2}; minimize F: x + y;
        minimize f: 1e4 * t - y^2 - 0.004 * y {L2};""")
    assert (result.solved, result.leader_objective) == (True, pytest.approx(3))


@pytest.mark.parametrize("price", ["1000000", "100000000", "1000000000"])
def test_a_cent_of_margin_on_a_large_price(solve, price):
    """y = x is sold at a cent above its cost, a thousand times. So is the follower's own."""
    both = f"var x integer >= 0; var y integer >= 0 {L2}; most: y <= 1000 {L2}; enough: y <= x {L2};"
    result = solve(f"{both} maximize F: {price}.01 * y - {price} * x; maximize f: y {L2};")
    assert result.code > 0 or result.leader_objective == pytest.approx(10, abs=1e-3)
    assert result.bound is None or result.bound >= 10 - 1e-3
    result = solve(f"""var x binary; var w integer >= 0 {L2}; var y integer >= 0, <= 1000 {L2}; minimize F: x + y;
        enough: y <= w {L2}; maximize f: {price}.01 * y - {price} * w {L2};""")
    assert result.leader_objective == 1000


def test_rows_that_meet_far_away_are_not_infeasible(solve):
    result = solve(f"""var x integer >= 0; var u integer >= 0; var y binary {L2}; minimize F: y; minimize f: y {L2};
        a: 1000000000.01 * x - 1e9 * u >= 1e9; b: u >= x;""")
    assert result.code != 200


def test_no_point_at_infinity(solve):
    result = solve(f"var x integer >= 0; var y binary {L2}; maximize F: x + y; maximize f: y {L2};")
    assert (result.code, result.values["x"] < 1e13) == (301, True)


def test_a_far_optimum_is_not_divergence(solve):
    result = solve(f"""var x integer >= 0; var y integer >= 0 {L2}; maximize F: x; few: y <= 1;
        maximize f: y {L2}; r: 30000 * y <= x {L2};""")
    assert (result.solved, result.leader_objective) == (True, 59999)


def test_a_cut_starts_from_the_point_and_not_from_a_stale_basis(solve):
    """SCIP's first basis names a bound of v, which is at zero between its bounds."""
    result = solve(f"""
        var t >= 0; var x integer, >= 0, <= 2;
        var y integer, >= 0, <= 3 {L2}; var v >= -2, <= 2 {L2}; var go binary {L2};
        minimize F: 20 * go + t - 2 * x + 3 * y;
        minimize f: -go + y - 2 * v {L2};
        need: -t - 3 * x - v <= -6 {L2};
        bar: 10 * go - 2 * t <= 9 {L2};
        cap: 2 * t - 3 * x + 3 * v <= 1 {L2};
    """)
    assert (result.code, result.leader_objective) == (0, pytest.approx(-4))


@pytest.mark.parametrize(
    ("follower", "best"),
    [
        ("maximize f: exp(-x) * (2 * y - 10 * sqrt(y))", 100),
        ("minimize f: exp(-x) * ((y - 2)^2 + 1) * (y - 8)^2", 8),
        ("maximize f: 1 / (1 + exp(x / 5 - y))", 100),
        ("minimize f: exp(-y^2 / 2)", 100),
        ("minimize f: exp(-x * y / 10)", 100),
    ],
)
def test_a_nonconvex_follower_moves_for_a_tiny_gain(solve, follower, best):
    model = f"var x >= 25, <= 30; var y >= 0, <= 100 {L2}; minimize F: y + (30 - x) / 100; {follower} {L2};"
    result = solve(model, maxiter=12)
    assert result.leader_objective == pytest.approx(best, abs=0.06)
    assert result.bound is None or result.bound <= best + 1e-6


@pytest.mark.parametrize(
    "follower",
    ["exp(-u - v) + (u - v)^2 {L2}", "exp(-u^2) {L2}; same: u = v {L2}", "1 / (1 + exp(u + v)) + (u - v)^2 {L2}"],
)
def test_a_follower_goes_to_the_end_of_a_gentle_valley(solve, follower):
    variables = f"var x >= 0, <= 1; var u >= 0, <= 40 {L2}; var v >= 0, <= 40 {L2};"
    result = solve(f"{variables} minimize F: u + v + x; minimize f: {follower.format(L2=L2)};", maxiter=12)
    assert result.leader_objective == pytest.approx(80.5, abs=0.51)


def test_a_capacity_that_is_never_reached_has_no_price(solve):
    result = solve(f"""var x >= 1, <= 9999999.95; var p suffix multiplier 1; var a >= 0 {L2}; var b >= 0 {L2};
        maximize F: p + sqrt(x) / 1000; minimize f: 10 * a + 50 * b {L2};
        demand: a + b = x {L2} suffix multiplier 1; capacity: a <= 1e7 {L2};""")
    assert (result.solved, result.values["p"]) == (True, pytest.approx(10))


def test_a_root_at_zero_excuses_no_price(solve):
    result = solve(f"""var x >= 0, <= 4; var p >= 0, <= 100 suffix multiplier 1; var a >= 0, <= 1e6 {L2};
        var b >= 0 {L2}; maximize F: p - x; minimize f: 10 * a + 40 * b {L2};
        demand: a + b = 999999.995 - sqrt(x) {L2} suffix multiplier 1;""")
    assert (result.solved, result.values["p"]) == (True, pytest.approx(10))


@pytest.mark.parametrize(
    "follower",
    [
        "(w - x / 2000)^2 + w * exp(-u) {L2}",
        "w + w / (1 + exp(u)) {L2}; least: w >= x / 2000 {L2}",
        "(1 + abs(w - 0.5)) / (1 + exp(u)) + (w - 0.5)^2 {L2}",
    ],
)
def test_a_small_factor_or_a_kink_elsewhere_hides_no_slope(solve, follower):
    variables = f"var x >= 1, <= 1.5; var w >= 1e-4, <= 1 {L2}; var u >= 0, <= 60 {L2};"
    result = solve(f"{variables} minimize F: u; minimize f: {follower.format(L2=L2)};")
    assert result.leader_objective == pytest.approx(60)


@pytest.mark.parametrize(
    "follower", ["maximize f: max(0, u - 5) - (w - x)^2", "minimize f: (1 + u) * ((v - w)^2 + (v + w - 2 * x)^6)"]
)
def test_a_level_line_is_a_tie(solve, follower):
    variables = f"var x >= 1, <= 2; var u >= 0, <= 5 {L2}; var v {L2}; var w {L2};"
    result = solve(f"{variables} minimize F: (u - 2)^2 + x; {follower} {L2};")
    assert result.leader_objective == pytest.approx(1)


def test_a_game_with_no_equilibrium_blames_no_rows(solve):
    result = solve(f"""var x >= 1, <= 2; var a >= 0 {L2} suffix follower 1; var b >= 0 {L2} suffix follower 2;
        minimize F: x; minimize f: (a - b - x)^2 {L2} suffix follower 1;
        minimize g: (b - a - x)^2 {L2} suffix follower 2;""")
    assert (result.code, "Check its rows" in result.message) == (200, False)


def test_a_narrow_angle_in_a_nonlinear_problem_is_not_lost(solve):
    """b = 1 needs u = 2e9."""
    result = solve("""var x >= 0, <= 1; var u >= 0, <= 1e10; var v >= 0; var b binary; minimize F: sin(7 * x) - b;
        below: v <= u; above: 1.0000000005 * v - u >= b;""")
    assert result.bound is None or result.bound <= -2 + 1e-6

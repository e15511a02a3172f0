"""What presolve removes, what it must leave, and the way back. Each answer is derived by hand."""

import pytest
from support import L2, problem_of

from bilevel_nl._model.model import Model
from bilevel_nl._model.presolve import chain
from bilevel_nl._model.presolve.working import Rules

# Two routes carry 10. The tolled one takes 6 at most, and is used up to a toll of 5 - 1. So F = 24.
ROUTES = f"""var toll >= 0, <= 20; var tolled >= 0, <= 6 {L2}; var free >= 0 {L2};
    demand: tolled + free = 10 {L2};"""
REVENUE = "maximize F: toll * tolled;"
COST = f"minimize f: (1 + toll) * tolled + 5 * free {L2};"


@pytest.fixture
def left(write):
    """The names of the variables that presolve leaves."""

    def names(text, **rules):
        model = chain.presolved(Model(problem_of(write(text))), Rules(**rules))
        return set(model.problem.names[0])

    return names


@pytest.mark.parametrize(
    "objectives",
    [
        f"var v; maximize F: v; d: v = toll * tolled; {COST}",
        f"var v >= 0; maximize F: v; d: toll * tolled >= v; {COST}",
        f"var v >= -1e6, <= 1e6; maximize F: v; d: 2 * v - 2 * toll * tolled = 0; {COST}",
        f"var v >= 0, <= 90; maximize F: v; d: v = toll * tolled; {COST}",
        f"var v; maximize F: v; a: v <= toll * tolled; b: v >= toll * tolled; {COST}",
        f"{REVENUE} var w >= 0, <= 1e6 {L2}; minimize f: w {L2}; d: w = (1 + toll) * tolled + 5 * free {L2};",
        f"{REVENUE} var w {L2}; minimize f: w {L2}; d: w >= (1 + toll) * tolled + 5 * free {L2};",
        f"var p >= 1; d: p = 1 + toll; maximize F: (p - 1) * tolled; minimize f: p * tolled + 5 * free {L2};",
        f"var c; d: c = tolled; maximize F: toll * c; {COST}",
        f"{REVENUE} var c {L2}; d: c = toll {L2}; minimize f: (1 + c) * tolled + 5 * free {L2};",
        f"var on binary; var one >= 1, <= 1; off: on <= 0; maximize F: one * toll * tolled + 9 * on; {COST}",
    ],
)
def test_every_spelling_is_proved(solve, left, objectives):
    result = solve(ROUTES + objectives)
    assert (result.code, result.leader_objective) == (0, pytest.approx(24)), result.message
    assert result.follower_objective == pytest.approx(50)
    assert result.multipliers["demand"] == pytest.approx(5)
    assert len(left(ROUTES + objectives)) == 3


def test_presolve_can_be_turned_off_and_says_what_it_did(solve, capsys):
    text = f"{ROUTES} {COST} var v; maximize F: v; d: v = toll * tolled;"
    solve(text, outlev=1)
    assert "Presolve: removed 1 defined variable; 3 variables and 1 row left." in capsys.readouterr().out
    assert solve(text, outlev=1, presolve=0).leader_objective == pytest.approx(24, abs=1e-5)
    assert "Presolve" not in capsys.readouterr().out


def test_a_bound_on_the_objective_that_binds_is_kept(solve):
    result = solve(f"{ROUTES} {COST} var v <= 20000; maximize F: v; d: v = 1000 * toll * tolled;")
    assert result.solved, result.message
    assert result.leader_objective == pytest.approx(20000)


def test_a_follower_stops_at_a_bound_on_its_objective(solve):
    # It would take y = 30000, but is content with any y that makes w = -20000.
    result = solve(f"""var x >= 0, <= 1; var y >= 0, <= 30000 {L2}; var w >= -20000 {L2};
        maximize F: y + x; minimize f: w {L2}; d: w = x - y {L2};""")
    assert (result.code, result.leader_objective) == (0, pytest.approx(20002))


def test_a_follower_takes_the_leaders_copy_of_its_choice_as_given(solve, left):
    # With c given, y = 1 + c / 2, so y = 2. If the follower could move c with y, it would go to its bound.
    text = f"""var c; var y >= 0, <= 9 {L2}; same: c = y;
        minimize F: c; minimize f: y^2 - 2 * y - c * y {L2};"""
    assert solve(text).leader_objective == pytest.approx(2)
    assert left(text) == {"c", "y"}


def test_a_player_takes_a_rivals_total_as_given(solve):
    # The second sees a total that includes its own output, and cannot move it: b = 12 - total, with a = 2.
    result = solve(f"""var x >= 2, <= 3; var a {L2}; var total {L2}; var b {L2} suffix follower 2;
        minimize F: x; minimize f1: (a - x)^2 {L2}; d: total = a + b {L2};
        minimize f2: b^2 / 2 - (12 - total) * b {L2} suffix follower 2;""")
    assert result.values["b"] == pytest.approx(5, abs=1e-6)


def test_a_leaders_row_does_not_fix_a_followers_variable(solve):
    result = solve(f"""var x >= 0, <= 5; var y >= 0 {L2}; var z >= 0 {L2}; none: y + z <= 0;
        minimize F: x; minimize f: (y + x - 3)^2 + z {L2};""")
    assert (result.code, result.leader_objective) == (0, pytest.approx(3))


def test_a_definition_keeps_its_domain(solve):
    # Nothing else has v, but its row keeps the follower at y >= 1.
    result = solve(f"""var x >= 0, <= 1; var y >= -5, <= 5, := 2 {L2}; var v {L2}; d: v = sqrt(y - 1) {L2};
        maximize F: x + y; minimize f: (y - 2 * x)^2 {L2};""")
    assert result.leader_objective == pytest.approx(3, abs=1e-5)


def test_an_integer_total_of_continuous_parts_stays(solve):
    result = solve("""var a >= 0, <= 1.2; var b >= 0, <= 1.3; var n integer; d: n = a + b; maximize F: n;""")
    assert result.leader_objective == 2


def test_constants_that_cancel_prove_nothing_false(solve):
    # In doubles, a - b is 0.1 + 1.5e-9.
    result = solve(f"""var a >= 10000000.1, <= 10000000.1; var b >= 1e7, <= 1e7; var x >= 0, <= 1;
        var y {{1..2}} >= 0 {L2}; tight: 1000 * (y[1] + y[2] + b - a) <= -100 {L2};
        minimize F: x + y[1]; minimize f: (y[1] - x)^2 + (y[2] - x)^2 {L2};""")
    assert result.code != 200, result.message


def test_duals_come_back_through_each_rewriting(solve):
    # The follower buys 4 at a cost of 2 each, and then 3 at 5. One more of `cheap` saves 3; the reserve would cost 9.
    result = solve(f"""var x >= 7, <= 8; var y {{1..2}} >= 0 {L2}; var s >= 0 {L2}; var r >= 0 {L2}; var w {L2};
        var k >= 0 {L2};
        minimize F: x; minimize f: 2 * w {L2};
        cost: w = y[1] + 2.5 * y[2] + 4.5 * r + k {L2}; cheap: y[1] + 2 * s = 4 {L2};
        need: y[1] + y[2] + r + k >= x {L2}; closed: r + k <= 0 {L2};""")
    assert result.multipliers == pytest.approx({"cost": 2, "cheap": -3, "need": 5, "closed": -3})
    assert result.reduced_costs == pytest.approx({"x": 1, "y[1]": 0, "y[2]": 0, "s": 6, "r": 7, "w": 0, "k": 0})
    assert result.values == pytest.approx({"x": 7, "y[1]": 4, "y[2]": 3, "s": 0, "r": 0, "w": 11.5, "k": 0})


def test_the_leaders_duals_include_the_followers_response(solve):
    # y = a x + b, so F = 3 (a x + b) + x at x = 1, a = 2, b = 4.
    result = solve(f"""var x >= 1, <= 2; var a >= 2, <= 2; var b; var y {L2}; set_b: b = 4;
        minimize F: 3 * y + x; minimize f: (y - a * x - b)^2 {L2};""")
    assert result.reduced_costs == pytest.approx({"x": 7, "a": 3, "b": 0, "y": 0}, abs=1e-6)
    assert result.multipliers == pytest.approx({"set_b": 3}, abs=1e-6)


def test_a_priced_row_may_have_a_slack(solve):
    result = solve(f"""var x >= 0, <= 3; var price suffix multiplier 1; var y {{1..2}} >= 0, <= 2 {L2}; var s >= 0 {L2};
        maximize F: price - x / 10; minimize f: y[1] + 3 * y[2] {L2};
        need: y[1] + y[2] - s = x {L2} suffix multiplier 1;""")
    assert (result.code, result.leader_objective) == (0, pytest.approx(2.8))


def test_a_pessimistic_leaders_objective_variable_follows_the_response(solve):
    # The follower is indifferent, so y = x is the worst: F = x^2 - x, least at a half.
    result = solve(
        f"""var x >= 0, <= 1; var y >= 0 {L2}; var v; d: v = x^2 - 2 * x + y;
        minimize F: v; minimize f: 0 * y {L2}; room: y <= x {L2};""",
        ties="pessimistic",
    )
    assert result.leader_objective == pytest.approx(-0.25, abs=1e-6)


def test_callbacks_and_a_users_follower_see_the_files_variables(solve):
    seen = []

    def respond(values):
        assert values["twice"] == pytest.approx(2 * values["x"])
        return {"y": values["twice"], "gap": 0.0}

    result = solve(
        f"""var x >= 0, <= 5; var twice; d: twice = 2 * x; var y {L2}; var gap {L2}; e: gap = y - twice {L2};
        minimize F: (y - 4)^2; minimize f: gap^2 {L2};""",
        method="ir",
        follower=respond,
        callback=lambda step: seen.append(step.leader),
    )
    assert result.values == pytest.approx({"x": 2, "twice": 4, "y": 4, "gap": 0}, abs=1e-4)
    assert seen[-1] == pytest.approx({"x": 2, "twice": 4}, abs=1e-3)


@pytest.mark.parametrize("victim", ["cap", "f", "F"])
def test_a_wrong_rewriting_does_not_reach_the_answer(solve, monkeypatch, victim):
    def wrong(problem):
        function = next(function for function in problem.functions.values() if function.name == victim)
        if not problem.counts:
            problem.counts["row"] += 1
            problem.rewrite(function, function.formula.without(1))

    monkeypatch.setattr(chain, "REWRITINGS", (wrong,))
    result = solve(f"""var x >= 0, <= 4; var y >= 0, <= 9 {L2}; cap: x + y <= 5;
        maximize F: x + y; minimize f: y^2 / 2 - x * y - y {L2};""")
    assert (result.code, result.leader_objective) == (0, pytest.approx(5))
    assert result.values == pytest.approx({"x": 2, "y": 3})


@pytest.mark.parametrize(
    ("objectives", "best"),
    [
        (f"var v <= 5e9; maximize F: v; d: v = x + y; minimize f: y + 2 * z {L2};", 5e9),
        (f"maximize F: x; var w <= 2e8 {L2}; minimize f: w {L2}; d: w = x + y + 2 * z {L2};", 1e8),
    ],
)
def test_a_far_bound_on_an_objective_stops_a_ray(solve, objectives, best):
    result = solve(f"var x >= 0; var y >= 0 {L2}; var z >= 0 {L2}; need: y + z >= x {L2}; {objectives}")
    assert (result.code, result.leader_objective) == (0, pytest.approx(best)), result.message


@pytest.mark.parametrize("zero", ["(a^2 - 0.01)", "(a^2 - 0.01 + 0 * y)", "sin(10 * a * 3.141592653589793)"])
def test_rounding_inside_a_term_is_no_coefficient(solve, zero):
    result = solve(f"""var a >= 0.1, <= 0.1; var x >= 0, <= 4; var y {L2}; r: x * {zero} <= 0;
        maximize F: y; minimize f: (y - x)^2 {L2};""")
    assert (result.code, result.leader_objective) == (0, pytest.approx(4))


def test_a_restored_value_is_not_pushed_into_its_bounds(solve):
    result = solve(f"""var k >= 0, <= 0; var x >= 1, <= 4; var y {L2}; r: 1e-7 * x = k;
        minimize F: y; minimize f: (y - x)^2 {L2};""")
    assert result.code == 200, result.message


def test_a_weight_of_zero_does_not_widen_a_followers_domain(left):
    assert "k" in left(f"""var k >= 0, <= 0; var x >= -3, <= 1; var y >= -5, <= 1 {L2};
        minimize F: x - 2 * y; minimize f: (y - x)^2 + k * y^1.5 {L2};""")


@pytest.mark.parametrize(
    ("rows", "code"),
    [
        ("var a >= 0; minimize F: a; d: a = y;", 0),
        ("var a; var b; minimize F: a + 3 * b; d: a + b = y; e: a - b <= 4;", 200),
        ("var b; var a; minimize F: a + 3 * b; d: a + b = y; e: a - b <= 4;", 200),
        (f"var a >= 0, <= 2; minimize F: a; d: a = y; idle: y + a <= 99 {L2};", 200),
    ],
)
def test_which_variable_follows_a_pessimistic_leaders_ties(solve, rows, code):
    # Any y from 1 to 2 is a best reply, so no decision can equal it.
    follower = f"var y >= 1, <= 2 {L2}; var z >= 0 {L2}; minimize f: y + z {L2}; c: y + z >= 2 {L2};"
    assert solve(follower + rows, ties="pessimistic").code == code


def test_a_start_on_a_defined_variable_is_passed_on(solve):
    # From zero, a descent would end in the other well, near v = -2.7.
    text = f"""var a; var y {L2}; var v := 2.9; d: v = a + y - 1;
        minimize F: (v^2 - 9)^2 / 10 + (v - 3)^2 / 6; minimize f: (y - a)^2 {L2};"""
    assert solve(text, search="local").values["v"] == pytest.approx(3, abs=1e-4)


def test_a_long_total_that_many_rows_use_stays(left):
    assert "total" in left(f"""var x {{1..9}} >= 0, <= 1; var y {{1..9}} {L2}; var total;
        d: total = sum {{i in 1..9}} y[i]; r {{i in 1..9}}: total + x[i] <= i;
        maximize F: sum {{i in 1..9}} x[i]; minimize f: sum {{i in 1..9}} (y[i] - x[i])^2 {L2};""")


def test_a_cap_on_a_followers_cost_that_binds(solve):
    # Its cost is 26 + 6 toll, so the cap holds the toll at 2.
    cost = f"var w <= 38 {L2}; minimize f: w {L2}; d: w = (1 + toll) * tolled + 5 * free {L2};"
    result = solve(ROUTES + REVENUE + cost)
    assert (result.solved, result.leader_objective) == (True, pytest.approx(12)), result.message


def test_bounds_that_pieces_or_a_factor_imply_are_dropped(write):
    text = f"""var p >= 1, <= 9; var y >= 0, <= 5 {L2}; var u >= 0 {L2}; var bill >= 0 {L2}; var z >= 0, <= 2 {L2};
        a: u <= 4 * y {L2}; b: u <= 4 + 2 * y {L2}; d: bill = p * (2 + y - z) {L2}; e: z <= y {L2};
        maximize F: bill; maximize f: u - bill {L2};"""
    problem = chain.presolved(Model(problem_of(write(text))), Rules()).problem
    assert dict(zip(problem.names[0], problem.lower)) == {"p": 1, "y": 0, "u": float("-inf"), "z": 0}
    assert problem.names[1] == ["a", "b", "e"]


@pytest.mark.parametrize(
    ("leader", "best"),
    [
        # Against y = 1 the decision t must be 2, and then y = 0 is the worst.
        ("var t; var v; minimize F: 1.5 * t - 3 * y; e: t >= v; d: v = 2 * y;", 3),
        ("var s {0..20}; minimize F: s[20]; a: s[0] = y; b {i in 1..20}: s[i] = s[i - 1] + y;", 21),
    ],
)
def test_what_follows_a_tie_is_settled_before_anything_else(solve, leader, best):
    result = solve(f"var y >= 0, <= 1 {L2}; minimize f: 0 * y {L2}; {leader}", ties="pessimistic")
    assert (result.code, result.leader_objective) == (0, pytest.approx(best)), result.message

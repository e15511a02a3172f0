"""abs, min, max and piecewise-linear terms. Each answer is derived by hand."""

from random import Random

import pytest
from hypothesis import given
from support import L2, problem_of, seeds

from bilevel_nl._model.model import Model
from bilevel_nl._model.presolve.hinges import merge_kinks
from bilevel_nl._model.presolve.working import Rules, WorkingProblem

# The buyer values its first two units at 4 each, and the next three at 2. So the price is 4 and F = 2 (4 - 1).
VALUES = [
    "min(4 * y, 4 + 2 * y)",
    "-max(-4 * y, -4 - 2 * y)",
    "<<2; 4, 2>> y",
    "4 * y - 2 * (y less 2)",
    "3 * y + 2 - abs(y - 2)",
    "3 * y + 2 - sqrt((y - 2)^2)",
    "(if y <= 2 then 4 * y else 4 + 2 * y)",
    "4 * min(y, 2) + 2 * max(y - 2, 0)",
    "(if y > 2 then (if y <= 4 then 4 + 2 * y else 8 + y) else 4 * y)",
    "min(4 * y, 100, min(4 + 2 * y, 50 - y)) ",
]


@pytest.mark.parametrize("value", VALUES)
def test_a_block_tariff_is_proved(solve, value):
    result = solve(f"""var p >= 0, <= 9; var y >= 0, <= 5 {L2};
        maximize F: (p - 1) * y; maximize f: {value} - p * y {L2};""")
    assert (result.code, result.leader_objective) == (0, pytest.approx(6)), result.message
    assert result.follower_objective == pytest.approx(0, abs=1e-8)
    assert result.values == pytest.approx({"p": 4, "y": 2})


def test_the_leader_weighs_a_followers_norm(solve):
    # y shrinks (3, -1) by x. The second part is zero from x = 1 on, where F = (x - 2)^2 + x is least at 1.5.
    result = solve(f"""var x >= 0, <= 4; var y {{1..2}} {L2};
        minimize F: (y[1] - 1)^2 + y[2]^2 + x;
        minimize f: ((y[1] - 3)^2 + (y[2] + 1)^2) / 2 + x * (abs(y[1]) + abs(y[2])) {L2};""")
    assert result.leader_objective == pytest.approx(1.75, abs=1e-6), result.message
    assert result.verified.follower == "proved"


def test_the_leaders_own_kinks(solve):
    # y = min(x, 2), so F = |y - 3| + max(x - 1, 0) / 2 is least at x = 2.
    result = solve(f"""var x >= 0, <= 5; var y <= 2 {L2}; near: abs(x - y) <= 1;
        minimize F: abs(y - 3) + max(x - 1, 0) / 2; minimize f: (y - x)^2 {L2};""")
    assert (result.code, result.leader_objective) == (0, pytest.approx(1.5)), result.message


def test_a_leader_who_opposes_a_kinked_follower(solve):
    # The follower's least cost is the distance from x to 1.
    cost = "abs(y - x) + abs(y - 1)"
    result = solve(f"var x >= -1, <= 4; var y {L2}; maximize F: {cost}; minimize f: {cost} {L2};")
    assert (result.code, result.leader_objective) == (0, pytest.approx(3)), result.message


def test_a_kink_that_its_owner_wants_large_is_not_relaxed(solve):
    # The follower goes to the far end from x, so y = 4 up to x = 2.
    result = solve(f"""var x >= 0, <= 4; var y >= 0, <= 4 {L2};
        maximize F: x + y; maximize f: abs(y - x) {L2};""")
    assert result.leader_objective == pytest.approx(6, abs=1e-4), result.message


def test_a_weight_of_either_sign_is_not_relaxed(solve):
    # Below zero the follower goes to its far bound. So x = -1 and y = 2.
    result = solve(f"""var x >= -1, <= 1; var y >= -1, <= 2 {L2};
        minimize F: (x + 1)^2 + 0.1 * y; minimize f: x * abs(y) {L2};""")
    assert result.leader_objective == pytest.approx(0.2, abs=1e-6), result.message


def test_a_pessimistic_leader_fears_the_worst_sum_and_not_each_worst_term(solve):
    # Any y in [0, 1] is a best reply. The two terms always add up to one, though each can be one.
    result = solve(
        f"""var x >= 0, <= 1; var y >= 0, <= 1 {L2};
        minimize F: x + abs(y) + abs(1 - y); minimize f: 0 * y {L2};""",
        ties="pessimistic",
    )
    assert result.leader_objective == pytest.approx(1), result.message


def test_a_row_with_a_kink_has_its_dual(solve):
    # y = (2, 1) fills the room of 3, and one more of it is worth 1.
    result = solve(f"""var x >= 3, <= 4; var y {{1..2}} >= -2, <= 2 {L2};
        minimize F: x; maximize f: 3 * y[1] + y[2] {L2}; room: abs(y[1]) + abs(y[2]) <= x {L2};""")
    assert result.multipliers["room"] == pytest.approx(1)
    assert result.reduced_costs["y[1]"] == pytest.approx(2)


def test_an_integer_follower_with_kinks(solve):
    # y is the whole number nearest to x / 2, and the leader's at a tie: x = 3 gives y = 2.
    result = solve(f"""var x integer >= 0, <= 7; var y integer >= 0, <= 4 {L2};
        minimize F: x + 5 * abs(y - 2); minimize f: abs(2 * y - x) {L2};""")
    assert (result.code, result.leader_objective) == (0, pytest.approx(3)), result.message


def test_a_binary_leader_with_a_kink_over_a_curved_follower(solve):
    # y = log(1 + x1 + 2 x2), and log 3 is the nearest to 1.
    result = solve(f"""var x {{1..2}} binary; var y >= -5, <= 5 {L2};
        minimize F: abs(y - 1); minimize f: exp(y) - (1 + x[1] + 2 * x[2]) * y {L2};""")
    assert (result.code, result.leader_objective) == (0, pytest.approx(0.0986122887, abs=1e-6)), result.message


def test_a_kink_that_comes_again_after_its_variable_has_gone(solve):
    result = solve("var x; var cost; r: abs(x) <= 3; d: cost = abs(x) - 2 * x; minimize F: cost;")
    assert (result.code, result.leader_objective) == (0, pytest.approx(-3))


def test_a_variable_inside_a_named_kink_has_its_reduced_cost(solve):
    # x = p, so F = p / 2.
    result = solve("var x >= 0, <= 9; var p >= 3, <= 3; var v; d: v = abs(x - p) + x / 2; minimize F: v;")
    assert result.reduced_costs["p"] == pytest.approx(0.5)


def test_a_kink_under_many_shared_terms(solve):
    # There are 2^30 paths down to it.
    steps = "".join(f"var s{k + 1} = s{k} + exp(s{k} - 9);" for k in range(30))
    result = solve(f"var x >= -1, <= 1, := 0.5; var s0 = abs(x); {steps} minimize F: s30;", search="local")
    assert result.values["x"] == pytest.approx(0, abs=1e-6)


@given(seeds)
def test_merged_kinks_are_the_same_function(write, seed):
    random = Random(seed)

    def term(depth):
        line = f"({random.randint(-3, 3)} * t + {random.randint(-4, 4)})"
        if not depth:
            return line
        a, b, at = term(depth - 1), term(random.randrange(depth)), random.randint(-2, 2)
        spellings = [f"abs({a})", f"min({a}, {b})", f"max({a}, {b}, {line})", f"({a} - {b})", f"({a} less {b})"]
        spellings += [f"({a} + (if t {random.choice('<>')} {at} then {random.randint(-2, 2)} * (t - {at}) else 0))"] * 2
        return random.choice([*spellings, f"(if t <= {at} then {a} else {b})"])

    text = f"var x; var y; var t = x - 2 * y; minimize F: x * y + {term(2)} + {term(1)} + {term(1)};"
    working = WorkingProblem(Model(problem_of(write(text))), Rules())
    (objective,) = working.functions.values()
    before = objective.formula
    merge_kinks(working)
    for k in range(-20, 21):
        point = [k / 3, 0.5]
        assert objective.formula.value(point) == pytest.approx(before.value(point), abs=1e-9)


def test_the_leader_is_paid_a_kink_that_its_price_weighs(solve):
    # The buyer takes 3 if p - 1 < 4 - 1, and else 1. So p = 4, where it pays 3 for each of 2 more.
    result = solve(f"""var p >= 2, <= 9; var y >= 0, <= 3 {L2};
        maximize F: (p - 1) * max(y - 1, 0); minimize f: (p - 1) * max(y - 1, 0) - 3 * y {L2};""")
    assert (result.code, result.leader_objective) == (0, pytest.approx(6)), result.message


def test_a_followers_limit_is_the_least_of_two_decisions(solve):
    result = solve(f"""var a >= 0; var b >= 0; var y {L2}; budget: a + 2 * b <= 6;
        maximize F: y; maximize f: y {L2}; limit: y <= min(a, b) {L2};""")
    assert (result.code, result.leader_objective) == (0, pytest.approx(2)), result.message
    assert result.multipliers["limit"] == pytest.approx(1)


def test_a_small_jump_far_from_zero_is_no_kink(solve):
    result = solve("""var y >= 0, <= 2e9;
        minimize F: if y < 1.7e9 then 0 else 1000 * (y - 1.7e9) - 0.25;""")
    assert result.code != 0 or result.leader_objective == pytest.approx(-0.25)
    assert result.bound is None or result.bound <= -0.25

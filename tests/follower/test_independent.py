"""Followers that do not affect each other: each gets what a lone follower gets, at a cost that is its own."""

import numpy as np
import pytest
from support import L2, run_of

from bilevel_nl._follower.kinds import base, cone
from bilevel_nl._verify.final import check

OWN = f"{L2} suffix follower i"
SPELLINGS = pytest.mark.parametrize("summed", [False, True], ids=["suffix", "summed"])


def many(count, cost, summed=False, y=">= -2, <= 2", leader="x", x=">= 0, <= 1"):
    """Follower i chooses y[i]. `cost` may choose among kinds by i."""
    objective = f"f: sum {{i in I}} ({cost}) {L2}" if summed else f"f {{i in I}}: {cost} {OWN}"
    return f"""set I := 1..{count}; var x {x}; var y {{i in I}} {y} {L2 if summed else OWN};
        minimize F: {leader}; minimize {objective};"""


def verdict_at(run, *values):
    return check(run.model, run.levels.followers.players, run.model.from_file(np.array(values, dtype=float)))


@SPELLINGS
@pytest.mark.parametrize(
    ("large", "small", "wrong"),
    [
        ("1e6 * (y[i] - x)^2 + 1e7 * (y[i] - 1)^2 * x", "1e-6 * (y[i] - x)^2", 0.99),
        ("1e6 * cosh(y[i] - x)", "1e-5 * cosh(y[i] - x)", 0.99),
        ("1e6 * cosh(y[i] - x)", "1e-5 * ((y[i]^2 - 1)^2 - 0.01 * y[i] * (3 - y[i]^2))", -1),
        ("1e6 * abs(y[i] - x)", "1e-3 * abs(y[i] - x)", 0.99),
    ],
)
def test_a_small_follower_does_not_hide_behind_large_ones(write, summed, large, small, wrong):
    run = run_of(write(many(4, f"if i = 3 then {small} else {large}", summed)))
    assert verdict_at(run, 1, 1, 1, 1, 1).passed
    fault = verdict_at(run, 1, 1, 1, wrong, 1).fault
    assert fault.startswith("the follower gains" if summed else "follower 3 gains")


@SPELLINGS
def test_only_the_nonconvex_follower_is_searched_and_in_its_own_variables(write, monkeypatch, summed):
    widths = []
    search = base.search_responses
    monkeypatch.setattr(
        base, "search_responses", lambda solver, z, *rest: widths.append(len(z)) or search(solver, z, *rest)
    )
    run = run_of(write(many(60, "if i = 37 then (y[i]^2 - x)^2 else cosh(y[i] - x)", summed)))
    verdict = verdict_at(run, *np.ones(61))
    assert (verdict.passed, verdict.proved, widths) == (True, True, [2])


def test_a_factor_outside_the_sum_leaves_each_part_its_own_terms(write):
    run = run_of(
        write(f"""var x >= 0, <= 1; var y {{1..40}} >= -2, <= 2 {L2}; minimize F: x;
            minimize f: exp(x) * (sum {{i in 1..40}} (y[i]^2 - 1)^2) / (1 + x) {L2};""")
    )
    assert [piece.bilevel.n for piece in run.structure.merged.pieces] == [2] * 40


def test_all_followers_that_would_move_do_so_at_once(write):
    run = run_of(write(many(3, "(y[i]^2 - 1)^2 - 0.01 * y[i] * (3 - y[i]^2)")))
    numbers, response = verdict_at(run, 0, -1, 1, -1).better
    assert sorted(numbers) == [0, 2]
    assert run.model.in_file(response.point)[1:] == pytest.approx([1, 1, 1], abs=1e-6)


@pytest.mark.parametrize("cost", ["-y[i]", "exp(-y[i])", "1 / (1 + y[i])", "-log(1 + y[i])"])
def test_the_one_follower_with_no_best_response_is_found(write, cost):
    run = run_of(write(many(4, f"if i = 3 then {cost} else 1e3 * cosh(y[i] - x)", y=">= 0")))
    for far in (50, 1e9):
        assert verdict_at(run, 1, 1, 1, far, 1).fault.startswith("follower 3")


# y[i] = min(i x, 1), so F = 4 x - 6 x up to x = 1/3, and then 4 x - 3 x - 1.
LINEAR = f"""var x >= 0, <= 1; var y {{i in 1..3}} >= 0, <= 1 {OWN}; minimize F: 4 * x - sum {{i in 1..3}} y[i];
    maximize f {{i in 1..3}}: 1000^(i - 2) * y[i] {OWN}; s.t. cap {{i in 1..3}}: y[i] <= i * x {OWN};"""


@pytest.mark.parametrize("method", ["auto", "bb", "vertex", "mlb", "relax", "ir", "bltrust"])
def test_every_method_takes_them_and_none_speaks_of_an_equilibrium(solve, capsys, method):
    result = solve(LINEAR, method=method, outlev=1)
    assert result.leader_objective == pytest.approx(-2 / 3, abs=1e-6)
    assert result.follower_objectives == pytest.approx((1e-3 / 3, 2 / 3, 1e3), rel=1e-5)
    assert "equilibrium" not in capsys.readouterr().out


def test_each_dual_is_in_its_own_followers_units(solve):
    duals = solve(LINEAR).multipliers
    assert [duals["cap[1]"], duals["cap[2]"]] == pytest.approx([1e-3, 1])


@SPELLINGS
def test_nonconvex_followers_are_proved(solve, summed):
    """Each jumps from y = 1 to y = -1 at x = i / 4, and the leader gains 2 from that for each."""
    model = many(2, "(x - i / 4) * y[i] - y[i]^2", summed, y=">= -1, <= 1", leader="x + y[1] + y[2]")
    result = solve(model, search="global")
    assert (result.code, result.leader_objective) == (0, pytest.approx(-1.5, abs=1e-5))


@SPELLINGS
def test_ties(solve, summed):
    """Follower i is indifferent at x = i. At x = 2 the leader gets 3 with goodwill and 1 without, but 3 just below."""
    model = many(3, "(x - i) * y[i]", summed, y=">= 0, <= 1", leader="-x * (y[1] + y[2] + 0.5 * y[3])", x=">= 1, <= 2")
    optimistic = solve(model)
    assert (optimistic.leader_objective, optimistic.worst_objective) == pytest.approx((-3, -1))
    assert solve(model, ties="pessimistic").leader_objective == pytest.approx(-3, abs=1e-3)


def test_a_price_is_checked_beside_a_follower_with_a_kink(write):
    run = run_of(
        write(f"""var x >= 0, <= 1; var p suffix multiplier 1; var y {{i in 1..2}} {OWN}; minimize F: p;
            minimize f {{i in 1..2}}: (if i = 1 then y[i]^2 else abs(y[i] - x) + y[i] / 2) {OWN};
            s.t. demand: y[1] - x >= 1 {L2} suffix follower 1 suffix multiplier 1;""")
    )
    names = [run.model.problem.key(0, j) for j in range(4)]
    for price, passes in ((4, True), (3, False)):
        point = {"x": 1, "p": price, "y[1]": 2, "y[2]": 1}
        assert verdict_at(run, *map(point.get, names)).passed == passes


@SPELLINGS
def test_a_leader_may_oppose_each_follower_by_its_own_weight(write, summed):
    assert run_of(write(many(3, "y[i]", summed, leader="x - sum {i in I} i * y[i]"))).structure.is_zero_sum
    assert not run_of(write(many(3, "y[i]", summed, leader="x - sum {i in I} (i - 1.5) * y[i]"))).structure.is_zero_sum


def test_a_refusal_names_the_follower_at_fault(solve):
    result = solve(many(3, "if i = 2 then -(y[i] - x)^2 else (y[i] - x)^2"), ties="pessimistic")
    assert result.code == 510
    assert "follower 2, which is not known to be convex in y[2]" in result.message


@SPELLINGS
def test_an_integer_follower_among_quadratic_ones(solve, summed):
    """Each y[i] = x, and n is the whole number nearest to x / 3. So F is 0, 3, -1, 2, 5 and 1 at x = 0 to 5."""
    own = L2 if summed else OWN
    last = L2 if summed else f"{L2} suffix follower 4"
    objectives = f"minimize f {{i in I}}: (y[i] - x)^2 {own}; minimize g: (3 * n - x)^2 {last};"
    if summed:
        objectives = f"minimize f: sum {{i in I}} (y[i] - x)^2 + (3 * n - x)^2 {L2};"
    result = solve(f"""set I := 1..3; var x integer >= 0, <= 5; var y {{i in I}} >= 0, <= 9 {own};
        var n integer >= 0, <= 9 {last}; minimize F: sum {{i in I}} y[i] - 7 * n; {objectives}""")
    assert (result.code, result.leader_objective) == (0, pytest.approx(-1))


def test_the_message_sums_up_many_objectives(solve):
    result = solve(many(9, "(y[i] - x)^2 + i"))
    assert "F = 0, f1 = 1, f2 = 2, f3 = 3, and 6 more from 4 to 9;" in result.message
    assert "each follower is optimal (proved)" in result.message
    assert result.follower_objectives == pytest.approx(range(1, 10))


def test_a_term_belongs_to_its_owner_though_it_mentions_anothers_variable(write):
    """Follower 3 is nonconvex, so the other two make a piece. Counted twice, exp would move y[1] from zero."""
    run = run_of(
        write(f"""var x >= 0, <= 1; var y {{i in 1..3}} >= -2, <= 2 {OWN}; minimize F: x;
            minimize f {{i in 1..3}}: (if i = 1 then exp(y[1] + (y[2] - y[2])) - y[1]
                else if i = 2 then y[2]^2 else -y[3]^2) {OWN};""")
    )
    assert not run.structure.is_equilibrium
    assert run.levels.followers.best_response(np.zeros(4)).z[1] == pytest.approx(0, abs=1e-9)


NORM = "sqrt((a - x)^2 + b^2) + a / 2"  # least at its apex, a = x and b = 0
BALL = "s.t. ball: sqrt((a - x - 1)^2 + b^2) <= 1"  # in which a is least at the same point


def beside_a_cone(cost, bounds, spelling):
    """Variables u and v have this cost: in another follower, in another part of the cone's own, or in its very part."""
    first, second = f"{L2} suffix follower 1", f"{L2} suffix follower {1 if 'part' in spelling else 2}"
    objectives = {
        "follower": f"minimize g: {NORM} {first}; minimize f: {cost} {second};",
        "row": f"minimize g: a {first}; {BALL} {first}; minimize f: {cost} {second};",
        "part": f"minimize f: {NORM} + {cost} {first};",
        "same part": f"minimize f: {NORM} + {cost} {first}; s.t. idle: a - u <= 500 {first};",
        "part of a member": f"""minimize f: {NORM} + {cost} {first};
            var c {L2} suffix follower 2; minimize g: sqrt(c^2 + 1 + x) {L2} suffix follower 2;""",
    }
    return f"""var x >= 0, <= 1; var a {first}; var b {first}; var u {bounds} {second}; var v {bounds} {second};
        minimize F: x + u; {objectives[spelling]}"""


def verdict_by_name(run, **values):
    """Variables that are not named are zero."""
    return verdict_at(run, *(values.get(run.model.problem.key(0, j), 0) for j in range(run.model.n)))


BESIDE_A_CONE = pytest.mark.parametrize("spelling", ["follower", "row", "part", "same part", "part of a member"])


@BESIDE_A_CONE
def test_a_flat_cost_does_not_hide_beside_a_cone(write, spelling):
    """The cost falls all the way to the upper bounds."""
    run = run_of(write(beside_a_cone("exp(-u * x) + exp(-v)", ">= 0, <= 70", spelling)))
    best = verdict_by_name(run, x=1, a=1, u=70, v=70)
    assert (best.passed, best.proved) == (True, True)
    assert verdict_by_name(run, x=1, a=1, u=69, v=70).fault.endswith("gains by moving u")


@BESIDE_A_CONE
def test_a_cost_with_no_least_value_does_not_hide_beside_a_cone(write, spelling):
    """It falls for ever along u = v."""
    run = run_of(write(beside_a_cone("exp(-u - v) + x * (u - v)^2", "", spelling)))
    assert not any(verdict_by_name(run, x=1, a=1, u=far, v=far).passed for far in (10, 14, 25))


def test_followers_with_norms_are_solved_together_and_so_are_those_without(write):
    run = run_of(write(many(40, "if i mod 2 = 0 then sqrt((y[i] - x)^2 + 1) else cosh(y[i] - x)")))
    assert [len(piece.player.members) for piece in run.structure.merged.pieces] == [20, 20]
    assert not any(piece.pieces for piece in run.structure.merged.pieces)


def test_a_point_is_compared_with_a_response_that_is_too_flat_to_be_exact(write):
    run = run_of(write(many(1, "(y[i] - x)^8")))
    assert verdict_at(run, 0, 0).proved
    assert verdict_at(run, 0, -0.03).fault.endswith("gains by moving y[1]")


@pytest.mark.parametrize("presolve", [0, 1])
def test_the_message_names_the_unbounded_follower(solve, presolve):
    result = solve(many(12, "if i = 7 then -(1 + x) * y[i] else (y[i] - x)^2", y=">= 0"), presolve=presolve)
    assert "it was follower 7. Check its sense, bound y[7]." in result.message


def test_the_message_names_the_infeasible_follower(solve):
    rows = f"""var w {{i in I}} {OWN}; s.t. low {{i in I}}: y[i] + w[i] >= x {OWN};
        s.t. high {{i in I}}: 2 * y[i] + w[i] <= (if i = 2 then -3 else 3) {OWN};"""
    result = solve(many(3, "y[i]") + rows, presolve=0)
    assert "it was follower 2. Check its rows (low[2], high[2])" in result.message


def test_a_refusal_of_integers_names_the_continuous_follower_that_causes_it(solve):
    integer = f"var n integer >= 0, <= 4 {L2} suffix follower 3; minimize g: (n - 3 * x)^2 {L2} suffix follower 3;"
    result = solve(many(2, "if i = 2 then cosh(y[i] - x) else (y[i] - x)^2") + integer)
    assert result.code == 510
    assert "that of follower 2 (y[2]) is not; replace it" in result.message


def beside_a_tie(cost):
    """Follower 2 may split one unit between u and v as it likes."""
    first, second = f"{L2} suffix follower 1", f"{L2} suffix follower 2"
    return f"""var x >= 0, <= 1; var a {first}; var b {first}; minimize g: {cost} {first};
        var u >= 0 {second}; var v >= 0 {second}; minimize f: u + v {second}; s.t. unit: u + v >= 1 {second};
        minimize F: (a - 0.25)^2 + 3 * u + 2 * v;"""


@pytest.mark.parametrize("cost", [NORM, "cosh(a - x) + b^2"])
def test_a_pessimist_holds_the_follower_with_one_reply_and_fears_the_other(solve, cost):
    """The first takes a = x, and the second at worst u = 1."""
    result = solve(beside_a_tie(cost), ties="pessimistic")
    assert result.leader_objective == pytest.approx(3, abs=1e-6)


def test_a_pessimist_does_not_hold_a_curved_follower_with_many_replies(solve):
    assert solve(beside_a_tie("cosh(a + b - x)"), ties="pessimistic").code == 510


def test_a_far_reply_does_not_hide_behind_the_value_of_other_parts(write, monkeypatch):
    """sqrt(y^2 + 1) - y falls for ever. The dense test for that is left out, as it is with a thousand parts."""
    monkeypatch.setattr(cone, "is_on_an_asymptote", lambda _: False)
    run = run_of(write(many(200, "sqrt(y[i]^2 + x) - (if i = 2 then y[i])", summed=True, y="")))
    verdict = verdict_by_name(run, **{"x": 1, "y[2]": 3e7})
    assert "so far out" in verdict.why


def test_a_curved_term_beside_a_norm_is_proved_next_to_zero(solve):
    """The follower takes u = a = x - 3^-0.5, where the slope of its norm is -1/2."""
    result = solve(
        f"""var x >= 0, <= 1; var a {L2}; var u {L2}; minimize F: a^2;
        minimize f: sqrt((a - x)^2 + 1) + a / 2 + cosh(u - a) {L2};""",
        search="local",
    )
    assert result.leader_objective == pytest.approx(0, abs=1e-12)
    assert "the follower is optimal (proved)" in result.message

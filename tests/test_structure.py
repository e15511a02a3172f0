"""The methods that auto finds from a model's structure, against brute force."""

import itertools
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from random_linear import draw, enumerate_optimum, spell
from scipy.optimize import linprog
from support import MODELS, run_of, seeds

import bilevel_nl
from bilevel_nl._auto import effort
from bilevel_nl._auto.milp import milp_of, solve_milp
from bilevel_nl._auto.prices import PriceSearch
from bilevel_nl._decisions.search import Decisions
from bilevel_nl._errors import Clash, Code
from bilevel_nl._follower.quick import quick_replies
from bilevel_nl._run import progress
from bilevel_nl._run.gate import Bound, Source

L2 = "suffix level 2"


def total(coefficients, name):
    return " + ".join(f"({a}) * {name}{j}" for j, a in enumerate(coefficients)) or "0"


def by_enumeration(path):
    """F, or infinity if it is proved infeasible, with no tree to help."""
    run = run_of(path)
    decisions = Decisions(run)
    decisions.enumerate(np.inf)
    if run.gate.claim.code == Code.INFEASIBLE:
        return np.inf, decisions
    assert run.gate.proved
    return run.best.value / run.model.scale, decisions


@given(seeds, seeds)
def test_enumeration_on_general_integers(write, seed, spelling):
    problem = draw(seed, integer=True, bounded=True)
    text, back = spell(problem, spelling)
    try:
        found = by_enumeration(write(text))[0]
    except Clash:  # the bounds alone clash
        found = np.inf
    assert (found if found == np.inf else back(found)) == pytest.approx(enumerate_optimum(problem), abs=1e-6)


@given(seeds, st.sampled_from(["close", "keep", "switch"]), st.booleans())
def test_enumeration_on_interdiction(write, seed, kind, opposed):
    """Closing only takes replies away. Switching also eases a row, as opening a power line does."""
    random, n = np.random.default_rng(seed), 7
    rows, limits = random.integers(-1, 4, (3, n)), random.integers(3, 12, 3)
    gain, caps, weights = random.integers(1, 6, n), random.integers(1, 4, n), random.integers(1, 3, n)
    loss, eased = gain if opposed else random.integers(-4, 5, n), random.integers(0, 3, n) * (kind == "switch")
    cut = [f"(1 - x{j})" if kind == "keep" else f"x{j}" for j in range(n)]
    lines = [
        f"var x{j} binary; var y{j} >= 0 {L2}; s.t. u{j}: y{j} <= {caps[j]} * (1 - {cut[j]}) {L2};" for j in range(n)
    ]
    relief = " + ".join(f"{e} * {c}" for e, c in zip(eased, cut))
    lines += [f"s.t. r{i}: {total(rows[i], 'y')} + 0.5 * y0 <= {limits[i]} + {relief} {L2};" for i in range(3)]
    lines += [f"s.t. budget: {' + '.join(f'{w} * {c}' for w, c in zip(weights, cut))} <= 3;"]
    lines += [f"minimize F: {total(loss, 'y')}; maximize f: {total(gain, 'y')} {L2};"]

    best, rows = np.inf, rows + 0.5 * np.eye(n)[0]
    for x in map(np.array, itertools.product((0, 1), repeat=n)):
        if weights @ x <= 3:
            box, room = np.c_[0 * x, caps * (1 - x)], limits + eased @ x
            most = linprog(-gain, rows, room, bounds=box).fun
            best = min(best, linprog(loss, np.vstack([rows, -gain]), np.r_[room, most + 1e-10], bounds=box).fun)
    found, decisions = by_enumeration(write("\n".join(lines)))
    assert found == pytest.approx(best, abs=1e-6)
    assert decisions.evaluator.shrinks == (not eased.any())


def test_interdiction_spares_most_decisions():
    found, decisions = by_enumeration(MODELS / "interdiction.mod")
    assert (found, decisions.tried < 106) == (pytest.approx(3), True)  # 106 is all of them


def test_local_search_exchanges_a_greedy_choice(write):
    # Greed takes the first two items, but the second and third are better together.
    run = run_of(
        write(f"""var x {{1..3}} binary; var y {{1..3}} >= 0 {L2}; s.t. b: x[1] + x[2] + x[3] <= 2;
        maximize F: 5 * y[1] + 4 * y[2] + 6 * y[3] * x[2]; minimize f: sum {{j in 1..3}} (y[j] - x[j])^2 {L2};""")
    )
    Decisions(run).improve(1.0)
    assert run.best.value / run.model.scale == pytest.approx(10)


@pytest.mark.parametrize("shape", ["sqrt({})", "{}^0.3"])
def test_a_closed_site_makes_a_derivative_infinite(solve, shape):
    terms = " + ".join(f"{i} * {shape.format(f'y[{i}]')}" for i in (1, 2, 3))
    result = solve(f"""var open {{1..3}} binary; var y {{1..3}} >= 0 {L2};
        maximize F: {terms} - 2.9 * sum {{i in 1..3}} open[i]; maximize f: {terms} {L2};
        s.t. link {{i in 1..3}}: y[i] <= 9 * open[i] {L2}; s.t. all: sum {{i in 1..3}} y[i] <= 9 {L2};""")
    assert (result.code, result.verified.follower) == (0, "proved"), result.message
    assert [result.values[f"y[{i}]"] for i in (1, 2, 3)] == pytest.approx([0, 0, 9])
    assert result.multipliers == {}  # there are none


def toll_network(seed, limited):
    random, nodes = np.random.default_rng(seed), 6
    ring = [(i, (i + 1) % nodes) for i in range(nodes)]
    others = [arc for arc in itertools.permutations(range(nodes), 2) if arc not in ring]
    arcs = ring + [others[k] for k in random.choice(len(others), 7, replace=False)]
    cost, tolled = np.r_[random.integers(3, 12, nodes), random.integers(1, 6, 7)], range(nodes, nodes + 4)
    lines = [f"var t{a} >= {random.integers(2)} {f', <= {random.integers(3, 20)}' * limited};" for a in tolled]
    revenue, costs = [], []
    for k in range(3):
        origin, *ends = random.choice(nodes, 2 + (k == 0), replace=False)
        demand = dict(zip(ends, random.integers(1, 9, 2)))
        lines += [f"var y{k}_{a} >= 0 {L2};" for a in range(len(arcs))]
        for node in range(k == 1, nodes):  # one commodity leaves a row out
            flow = total([(i == node) - (j == node) for i, j in arcs], f"y{k}_")
            lines.append(
                f"s.t. b{k}_{node}: {flow} = {sum(demand.values()) * (node == origin) - demand.get(node, 0)} {L2};"
            )
        revenue += [f"t{a} * y{k}_{a}" for a in tolled]
        costs.append(total(cost, f"y{k}_"))
    lines += [f"s.t. cap: t{nodes} + t{nodes + 1} <= 9;"] * limited
    lines += [f"maximize F: {' + '.join(revenue)} - y0_0; minimize f: {' + '.join(revenue + costs)} {L2};"]
    return "\n".join(lines)


@settings(max_examples=settings().max_examples // 3)
@given(seeds, st.booleans())
def test_the_toll_milp_agrees_with_branching_on_pairs(write, seed, limited):
    path = write(toll_network(seed, limited))
    run, tree = run_of(path), bilevel_nl.solve(path, method="bb")
    if (program := milp_of(run)) is None:  # no commodity could use a toll arc
        assert all(abs(tree.values[f"y{k}_{a}"]) < 1e-9 for k in range(3) for a in range(6, 10))
        return
    assert solve_milp(run, program, np.inf)
    assert (tree.code, tree.leader_objective) == (0, pytest.approx(run.best.value / run.model.scale, abs=1e-6))


DELAYS = f"""var x {{1..4}} binary; var y {{1..5}} >= 0 {L2}; s.t. budget: sum {{a in 1..4}} x[a] <= 2;
    var t = sum {{a in 1..4}} (a + 3 * x[a]) * y[a] + 9 * y[5]; maximize F: t; minimize f: t {L2};
    s.t. one: sum {{a in 1..5}} y[a] = 1 {L2};"""


def test_a_min_max_problem_is_one_milp_unless_its_numbers_are_far_apart(write):
    run = run_of(write(DELAYS))
    assert solve_milp(run, milp_of(run), np.inf)
    assert run.best.value / run.model.scale == pytest.approx(3)
    path = write(DELAYS.replace("(a + 3 * x[a])", "(a + 1e9^(a - 3) * x[a])"))
    assert milp_of(run_of(path)) is None
    assert bilevel_nl.solve(path).code == 0


@given(seeds)
def test_replies_by_sorting_are_those_of_the_simplex_method(write, seed):
    random = np.random.default_rng(seed)
    weights, cost = random.choice([-2, -1, 1, 3], (2, 3)), random.normal(size=6)
    lines = [f"var y{j} >= -1, <= {j % 3 + 1} {L2};" for j in range(6)]
    lines += [f"var x; minimize F: x; minimize f: x * ({total(np.ones(6), 'y')}) {L2};"]
    rows = np.block([[weights[0], np.zeros(3)], [np.zeros(3), weights[1]]])
    lines += [f"s.t. a: {total(rows[0], 'y')} = 0 {L2}; s.t. b: -1 <= {total(rows[1], 'y')} <= 0.5 {L2};"]
    run = run_of(write("\n".join(lines)))
    y = quick_replies(run.levels.followers.merged)(cost)
    box = [(-1, j % 3 + 1) for j in range(6)]
    assert cost @ y == pytest.approx(linprog(cost, [rows[1], -rows[1]], [0.5, 1], rows[:1], [0], box).fun)
    assert rows[0] @ y == pytest.approx(0)


def test_annealing_alone_reaches_the_proved_tariff():
    run = run_of(MODELS / "tariff.mod")
    run.referee.offer(run.levels.followers.reply(run.bilevel.start).z, "reply")
    PriceSearch(run, run.levels.convex_form).advance(1.0)
    assert run.best.value / run.model.scale == pytest.approx(bilevel_nl.solve(MODELS / "tariff.mod").leader_objective)


BIDDING = """var offer >= 0, <= 50; var price; var q {i in 1..3}; var empty {1..3}; var full {1..3};
    param size {i in 1..3} := 2 + i; maximize profit: (price - 5) * q[1] + {};
    s.t. clear: 2 * sum {i in 1..3} q[i] = 12;
    s.t. stationary {i in 1..3}: (if i = 1 then offer else 10 * i) - price + full[i] - empty[i] = 0;
    s.t. low {i in 1..3}: 0 <= empty[i] complements q[i] >= 0;
    s.t. high {i in 1..3}: 0 <= full[i] complements size[i] - q[i] >= 0;"""


def test_hand_written_kkt_conditions_make_a_revenue_linear(solve):
    # The firm can sell 3 at the second unit's price of 20, or 2 at the third's of 30.
    result = solve(BIDDING.replace("{}", "0"), method="bb")
    assert (result.code, result.leader_objective) == (0, pytest.approx(50))
    assert solve(BIDDING.replace("{}", "1e-9 * offer * q[2]"), method="bb").code == 530


def test_a_follower_in_independent_parts_is_searched_part_by_part(solve):
    result = solve(
        f"""var x >= 0, <= 1; var y {{1..9}} >= -1, <= 1 {L2}; minimize F: x + sum {{i in 1..9}} (y[i] - 1)^2;
        minimize f: sum {{i in 1..9}} (-y[i]^2 + (-1)^i * (0.1 + x) * y[i]) {L2};""",
        search="local",
    )
    assert [result.values[f"y[{i}]"] for i in range(1, 10)] == pytest.approx([1, -1] * 4 + [1])
    assert result.verified.follower == "proved"


def test_rows_show_a_follower_to_be_convex():
    assert bilevel_nl.solve(MODELS / "network_design.mod", search="local").verified.follower == "proved"


def test_a_problem_with_no_objective_ends_at_its_first_point(solve):
    result = solve("var y {1..2} >= 0; s.t. p {i in 1..2}: 0 <= y[i] complements y[i]^3 + y[3 - i] / 2 - i >= 0;")
    assert result.code == 0
    assert "restart" not in {step.method for step in result.history}


def test_a_large_problem_has_a_point_before_any_search(solve):
    model = f"""var x >= 0, <= 9, := 2; var y {{1..200}} >= 0 {L2}; minimize F: sum {{i in 1..200}} cosh(y[i] - 1);
        minimize f: sum {{i in 1..200}} (y[i] - x)^2 {L2};"""
    result = solve(model, callback=lambda step: True)
    assert (result.code, result.values["y[7]"], result.history[0].note) == (402, pytest.approx(2), "a first point")


HARD = """var x {1..22} >= 0; var y {1..22} >= 0; minimize F: sum {i in 1..22} ((x[i] - 1)^2 + (y[i] - 1)^2);
    s.t. p {i in 1..22}: 0 <= x[i] complements y[i] >= 0;"""


def test_a_time_limit_is_used_while_a_gap_remains(solve, monkeypatch, capsys):
    for name in ("SEARCH", "QUADRATIC_PROOF", "TURN"):
        monkeypatch.setattr(effort, name, 0.05)
    monkeypatch.setattr(progress, "_SILENCE", 0.2)
    brief, long = solve(HARD), solve(HARD, timelimit=4, outlev=1)
    assert (brief.code, "time limit" in brief.message) == (1, False)
    assert "time limit" in long.message
    assert brief.bound < long.bound < long.leader_objective == pytest.approx(22)
    assert re.search(r"\d s: F = 22, bound [\d.]+, gap [\d.]+%", capsys.readouterr().out)


def test_a_gap_reads_sensibly():
    run = run_of(MODELS / "interdiction.mod")
    run.gate.add(Bound(-1e6, Source("a test")))
    assert run.gate.standing() == "bound -1000000"
    Decisions(run).improve(1.0)
    assert run.gate.standing().endswith("gap over 100%")
    run.gate.add(Bound(-0.0, Source("a test")))
    assert run.gate.standing() == "bound 0, gap 100.00%"


def test_the_shared_cases(shared):
    for name, value in (("one_cut_interdiction", 183), ("sqrt_closed_site", 7)):
        result = bilevel_nl.solve(shared / f"cases/binary/{name}.mod")
        assert (result.code, result.leader_objective) == (0, pytest.approx(value))


@pytest.mark.parametrize(("name", "value"), [("toll10", 27911), ("path10", 42), ("bid14", 84.925404)])
def test_applications_are_proved(shared, name, value):
    result = bilevel_nl.solve(shared / f"problems/applications/{name}.nl.gz")
    assert (result.code, result.leader_objective) == (0, pytest.approx(value))


def test_a_square_lcp_is_solved_by_newtons_method(solve):
    result = solve("""param n := 30; var v {1..n, 1..n};
        s.t. rest {i in 1..n, j in 1..n}: 0 <= v[i,j] <= 0.04 complements 4 * v[i,j] - 1 / (n + 1)^2
            - (if i > 1 then v[i-1,j]) - (if i < n then v[i+1,j]) - (if j > 1 then v[i,j-1]) - (if j < n then v[i,j+1]);
        """)
    assert (result.code, result.method, result.values["v[15,15]"]) == (0, "ir", pytest.approx(0.04))


def test_the_first_reply_is_completed_with_the_leaders_own_slacks(solve):
    result = solve(
        f"""var x >= 1, <= 2; var loss {{1..60}} >= 0; var y {{1..60}} {L2}; minimize F: sum {{i in 1..60}} loss[i];
        s.t. miss {{i in 1..60}}: loss[i] >= 5 - y[i]; minimize f: sum {{i in 1..60}} (y[i] - x)^2 {L2};"""
    )
    assert (result.history[0].method, result.history[0].objective) == ("reply", pytest.approx(240))
    assert result.leader_objective == pytest.approx(180)

"""Tolls and min-max problems as one MILP."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import L2, run_of, seeds, total

import bilevel_nl
from bilevel_nl._solvers.special.milp import milp_of, solve_milp


def balance(flow, supply):
    return f"{flow} = {supply}"


def toll_network(seed, limited, row=balance):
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
            supply = sum(demand.values()) * (node == origin) - demand.get(node, 0)
            lines.append(f"s.t. b{k}_{node}: {row(flow, supply)} {L2};")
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


def milp_value(path):
    run = run_of(path)
    program = milp_of(run)
    assert program is not None
    assert solve_milp(run, program, np.inf)
    return run.best.value / run.model.scale


@pytest.mark.parametrize("relation", ["=", "<=", ">="])
def test_a_network_is_seen_with_any_factors_and_with_inequalities(write, relation):
    factors = itertools.cycle([1, -1, 49, -0.1, -3])

    def row(flow, supply):
        factor = next(factors)
        flipped = relation.translate(str.maketrans("<>", "><")) if factor < 0 else relation
        return f"{factor} * ({flow}) {flipped} {factor * supply}"

    path = write(toll_network(1, False, row))
    tree = bilevel_nl.solve(path, method="bb")
    assert (tree.code, tree.leader_objective) == (0, pytest.approx(milp_value(path), abs=1e-6))


@pytest.mark.parametrize("row", ["t6 + t7 + t8 <= 1e8", "t6 + t7 >= 300", "t6 - t7 >= 2", "t6 + t7 + t9 = 90"])
def test_a_toll_in_a_leaders_row_is_still_capped(write, row):
    path = write(toll_network(1, False) + f"s.t. rule: {row};" + "s.t. other: t7 <= 50;" * ("-" in row))
    tree = bilevel_nl.solve(path, method="bb")
    assert (tree.code, tree.leader_objective) == (0, pytest.approx(milp_value(path), abs=1e-6))


def test_a_least_flow_a_loop_and_an_idle_commodity_leave_the_toll_milp(write):
    """One of five units must take the road. A toll of 7 earns 35 from all, and the highest 30 from that one."""
    text = f"""var t >= 0, <= 30; var road >= 1 {L2}; var ferry >= 0 {L2}; var spare {{1..3}} >= 0 {L2};
        maximize F: t * (road + spare[1]); minimize f: (1 + t) * road + 8 * ferry + t * spare[1] + spare[2] {L2};
        s.t. go: road + ferry = 5 {L2}; s.t. idle: spare[2] = spare[3] {L2};"""
    assert milp_value(write(text)) == pytest.approx(35)
    assert milp_value(write(text.replace("<= 30", "<= 40"))) == pytest.approx(40)


def test_a_balance_may_have_two_limits_and_an_arc_back_a_capacity(write):
    path = write(f"""var t >= 0; var road >= 0 {L2}; var ferry >= 0 {L2}; var back >= 0, <= 1 {L2};
        maximize F: t * road; minimize f: (1 + t) * road + 8 * ferry + back {L2};
        s.t. go: 5 <= road + ferry - back <= 1e3 {L2};""")
    assert milp_value(path) == pytest.approx(35)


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


def test_huge_capacities_on_a_network_with_cycles_leave_the_min_max_milp(write):
    """From 1 to 4 by 2 or by 3, which a lane joins both ways. Every route costs 4 at least, and one delay adds 3."""
    path = write(f"""set A := {{(1, 2), (1, 3), (2, 3), (3, 2), (2, 4), (3, 4)}};
        var x {{A}} binary; var y {{A}} >= 0, <= 1e9 {L2}; s.t. budget: sum {{(i, j) in A}} x[i, j] <= 2;
        var t = sum {{(i, j) in A}} (2 + 3 * x[i, j]) * y[i, j]; maximize F: t; minimize f: t {L2};
        s.t. node {{n in 1..3}}: sum {{(n, j) in A}} y[n, j] - sum {{(i, n) in A}} y[i, n] = if n = 1 then 1 {L2};""")
    assert milp_value(path) == pytest.approx(7)

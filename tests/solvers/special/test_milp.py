"""Tolls and min-max problems as one MILP."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import L2, run_of, seeds, total

import bilevel_nl
from bilevel_nl._solvers.special.milp import milp_of, solve_milp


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

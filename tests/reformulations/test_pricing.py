"""Revenues that the follower pays, which strong duality makes linear or concave."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog
from support import MODELS, run_of, seeds

import bilevel_nl
from bilevel_nl._backends.complementarity.tree import ComplementarityTree


def random_customers(seed):
    """Two customers, who each pay one price on some of three goods. Rows and bounds are of every kind."""
    random = np.random.default_rng(seed)
    customers = []
    for _ in range(2):
        lower = random.integers(-2, 2, 3)
        upper = lower + random.integers(0, 4, 3)
        rows = random.integers(-2, 3, (2, 3))
        rows[~rows.any(axis=1), 0] = 1  # no row is empty
        level = rows @ (lower + upper) / 2
        below = random.choice([0, 1, np.inf], 2)
        above = random.choice([0, 2], 2)
        cost = random.integers(-6, 3, 3)
        priced = np.r_[1, random.integers(0, 3, 2)]  # how many times each good pays the price
        weight = random.integers(1, 4)  # of this customer's payments in F
        customers.append((lower, upper, rows, level - below, level + above, cost, priced, weight))
    return customers


def as_ampl(customers, curvature=0):
    def total(coefficients, k):
        return " + ".join(f"({a}) * y{k}{j}" for j, a in enumerate(coefficients))

    lines = ["var price >= -1, <= 7;"]
    revenue = []
    costs = []
    for k, (lower, upper, rows, low, high, cost, priced, weight) in enumerate(customers):
        lines += [f"var y{k}{j} >= {lower[j]}, <= {upper[j]}, suffix level 2;" for j in range(3)]
        for i, row in enumerate(rows):
            floor = f"{low[i] + 1} <= " if np.isfinite(low[i]) else ""
            lines.append(f"s.t. r{k}{i}: {floor}1 + {total(row, k)} <= {high[i] + 1} suffix level 2;")
        revenue.append(f"{weight} * price * ({total(priced, k)}) - y{k}2")
        costs.append(f"{total(cost, k)} + price * ({total(priced, k)}) + {curvature} * (y{k}0 - y{k}1)^2")
    lines += [f"maximize F: 3 + {' + '.join(revenue)};", f"maximize f: -5 * ({' + '.join(costs)}) suffix level 2;"]
    return "\n".join(lines)


def revenue_at(customers, price):
    """By two LPs for each customer: its least cost, and then the leader's best among the responses at that cost."""
    total = 3.0
    for lower, upper, rows, low, high, cost, priced, weight in customers:
        limits = np.r_[high, -low]
        matrix = np.vstack([rows, -rows])[np.isfinite(limits)]
        limits = limits[np.isfinite(limits)]
        paid = cost + price * priced
        box = np.c_[lower, upper]
        least = linprog(paid, matrix, limits, bounds=box).fun
        earned = weight * price * priced - [0, 0, 1]
        total -= linprog(-earned, np.vstack([matrix, paid]), np.r_[limits, least + 1e-11], bounds=box).fun
    return total


@given(seeds, st.sampled_from([0, 1]))
def test_the_rewritten_objective_is_f_at_every_response(write, seed, curvature):
    run = run_of(write(as_ampl(random_customers(seed), curvature)))
    levels = run.levels
    z = run.bilevel.start.copy()
    for price in (-1, 0.7, 2, 6.5):
        z[run.bilevel.x] = price
        response = levels.followers.best_response(z)
        rewritten = levels.forms.convex.value(levels.lift(response))
        assert rewritten == pytest.approx(run.bilevel.objective.value(response.z), abs=1e-6)


@given(seeds)
def test_no_price_beats_the_proved_one(solve, seed):
    customers = random_customers(seed)
    result = solve(as_ampl(customers))
    assert result.code == 0, result.message
    assert result.leader_objective == pytest.approx(revenue_at(customers, result.values["price"]), abs=1e-5)
    assert result.leader_objective >= max(revenue_at(customers, price) for price in np.arange(-1, 7.1, 0.5)) - 1e-6


@pytest.mark.parametrize(
    ("revenue", "row"),
    [("t * y[1]", "y[1] + y[2] >= 4 - t / 2"), ("t * y[1] + 2 * t * y[2]", "y[1] + y[2] >= 4")],
    ids=["the price moves a row", "the leader earns what the follower does not pay"],
)
def test_bb_refuses_where_the_identity_does_not_help(solve, revenue, row):
    model = f"""var t >= 0, <= 5; var y {{1..2}} >= 0, suffix level 2; maximize F: {revenue};
        minimize f: (1 + t) * y[1] + 3 * y[2] suffix level 2; s.t. demand: {row} suffix level 2;"""
    assert solve(model, method="bb").code == 530
    assert solve(model).code in (0, 1)


def test_a_toll_with_no_way_round_is_unbounded(solve):
    result = solve("""var t >= 0; var y {1..2} >= 0, <= 3, suffix level 2; maximize F: t * y[1];
        minimize f: t * y[1] + 3 * y[2] suffix level 2; s.t. demand: y[1] + y[2] = 4 suffix level 2;""")
    assert result.code == 300


@pytest.mark.parametrize(("name", "value"), [("toll", 49), ("colson_toll2", -9), ("colson_toll3", -24)])
def test_the_shipped_toll_models_are_proved(name, value):
    result = bilevel_nl.solve(MODELS / f"{name}.mod")
    assert (result.code, result.leader_objective) == (0, pytest.approx(value))


def test_alternating_penalties_find_a_good_toll_at_the_root(write):
    # Customer k buys at any price up to k, so the best price is 5 or 6 and earns 30.
    run = run_of(
        write("""var t >= 0; var buy {1..10} >= 0, suffix level 2; var leave {1..10} >= 0, suffix level 2;
        maximize F: sum {k in 1..10} t * buy[k];
        minimize f: sum {k in 1..10} (t * buy[k] + k * leave[k]) suffix level 2;
        s.t. choice {k in 1..10}: buy[k] + leave[k] = 1 suffix level 2;""")
    )
    tree = ComplementarityTree(run.levels.forms.convex, run.clock).search(nodes=1)
    assert tree.value / run.model.scale >= 24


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

"""Caps on prices and bounds on responses, from what the follower can always do instead."""

import itertools
from collections import defaultdict

import numpy as np
import pytest
from hypothesis import given, settings
from scipy.optimize import linprog
from support import L2, agrees, run_of, seeds, total

import bilevel_nl


def derived(path):
    """The derived bounds by name, in the file's units."""
    run = run_of(path)
    with np.errstate(all="ignore"):
        lower, upper = map(run.model.in_file, run.levels.derived_bounds.on_all)
    return {run.model.variable_names(np.array([j])): (lower[j], upper[j]) for j in range(len(lower))}


ROADS = f"""var t >= 0; var u >= 0, <= 4; var road >= 0 {L2}; var ferry >= 0 {L2};
    maximize F: t * road; minimize f: (1 + t) * road + (5 + u) * ferry {L2}; s.t. go: road + ferry = 3 {L2};"""


@pytest.mark.parametrize(
    ("old", "new", "least"),
    [
        ("", "", 8),  # the ferry costs 9 at most
        ("t >= 0", "t >= 0, <= 1e7", 8),
        ("t >= 0", "t", 8),
        ("t >= 0", "t integer >= 0", 8),
        ("ferry >= 0", "ferry >= 0, <= 3", 8),  # the row implies that bound
        ("= 3", ">= 3", 8),
        ("= 3", "= 3 + u", 8),
        ("* ferry", "* ferry + ferry^2", 14),
        ("F: t * road", "F: t * road - t", 8),
        ("F: t * road", "F: t * road - (t - 50)^2", 50),
        ("maximize", "s.t. budget: t + u <= 1e6; maximize", 8),
        ("maximize", "s.t. floor: t + u + road >= 70; maximize", 70),
        ("maximize", "var s >= 0, <= 30; s.t. order: s <= t; maximize", 30),
    ],
)
def test_a_toll_is_capped_just_above_where_it_stops_mattering(write, old, new, least):
    _, cap = derived(write(ROADS.replace(old, new)))["t"]
    assert least < cap <= 1.2 * least


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("ferry >= 0", "ferry >= 0, <= 2"),
        ("ferry >= 0", "ferry integer >= 0"),  # the road's last half a unit has no way round
        ("road >= 0", "road"),
        ("u >= 0, <= 4", "u >= 0"),
        ("F: t * road", "F: t * road + t / 1e3"),
        ("F: t * road", "F: t * (road + ferry)"),
        ("F: t * road", "F: t * road + floor(t)"),
        ("F: t * road", "F: t * road + sin(t)"),
        ("* ferry", "* ferry + 1e3 * floor(ferry)"),
        ("= 3", "= 3 + t / 1e6"),
        ("maximize", f"s.t. full: ferry <= u {L2}; maximize"),
        ("maximize", "s.t. curve: t * u >= 100; maximize"),
        ("maximize", "var s >= 0; s.t. order: s <= t; maximize"),
        ("maximize", "var s; s.t. pair: s >= 0 complements t >= 100; maximize"),
        (f"= 3 {L2};", f"= 3 {L2} suffix multiplier 1; var p suffix multiplier 1;"),
        ("maximize", f"var v {L2} suffix follower 2; minimize g: exp(v) - t * v {L2} suffix follower 2; maximize"),
    ],
)
def test_no_cap_where_a_higher_toll_may_matter(write, old, new):
    text = ROADS.replace(old, new)
    if "follower 2" in new:
        text = text.replace(f"{L2};", f"{L2} suffix follower 1;")
    assert derived(write(text))["t"][1] == np.inf


def test_a_leaders_row_opens_no_free_route(write):
    """It keeps the ferry under 2, which is then no less of an obstacle to the follower than before."""
    path = write(ROADS.replace("ferry >= 0", "ferry >= 0, <= 2") + "s.t. quiet: ferry <= 1;")
    assert derived(path)["t"][1] == np.inf


def test_a_subsidy_is_capped_where_the_follower_takes_all_it_can(write):
    path = write(f"""var s >= 0; var y >= 0, <= 2 {L2}; minimize F: s * y - 20 * y; minimize f: (7 - s) * y {L2};""")
    assert 7 < derived(path)["s"][1] < 8


def test_with_no_free_route_the_revenue_is_not_called_bounded(write):
    path = write(ROADS.replace("road >= 0", "road integer >= 0").replace("ferry >= 0", "ferry integer >= 0, <= 2"))
    result = bilevel_nl.solve(path)
    assert result.code != 0
    assert result.bound is None


CYCLE = f"""set A := {{(1, 2), (1, 3), (2, 3), (3, 2), (2, 4), (3, 4)}}; var t {{2..3}} >= 0; var y {{A}} binary {L2};
    maximize F: t[2] * y[1, 2] + t[3] * y[2, 4];
    minimize f: t[2] * y[1, 2] + t[3] * y[2, 4] + sum {{(i, j) in A}} (if i = 3 or j = 3 then 6 else 1) * y[i, j] {L2};
    s.t. node {{n in 1..3}}: sum {{(n, j) in A}} y[n, j] - sum {{(i, n) in A}} y[i, n] = if n = 1 then 1 {L2};"""


def test_binary_routes_with_no_cap_are_proved(write):
    """The free route costs 12, and the tolled one 2."""
    agrees(bilevel_nl.solve(write(CYCLE)), 10)


def test_a_cap_has_no_reduced_cost_and_ties_may_be_pessimistic(write):
    """Every unit on the road harms the leader, so any toll above 4 is best: a cap at the tie would be wrong."""
    text = ROADS.replace("maximize F: t * road", "minimize F: road + road^2 + u^2")
    for ties in ("optimistic", "pessimistic"):
        result = bilevel_nl.solve(write(text.replace("+ road^2", "") if ties == "pessimistic" else text), ties=ties)
        agrees(result, 0)
        assert result.reduced_costs.get("t", 0) == pytest.approx(0, abs=1e-7)


def priced_lp(random):
    """min (c + C x)'y over A y <= b and bounds. The leader has F = (d + D x)'y + e'x, and one row g'x <= h."""
    A = random.integers(-2, 3, (2, 5)) * (random.random((2, 5)) < 0.6)
    upper = np.where(random.random(5) < 0.3, 3, np.inf)
    C = random.choice([0, 1, 2, -1], (5, 2), p=[0.75, 0.1, 0.1, 0.05])
    D = -C * random.integers(0, 3, (5, 2)) + random.choice([0, 1, -1], (5, 2), p=[0.9, 0.05, 0.05])
    c, d, e = random.integers(0, 9, 5), random.integers(-3, 4, 5), random.choice([0, 0, 0, 1, -1], 2)
    b, g, h = random.integers(-4, 3, 2), random.integers(-1, 2, 2), random.integers(-9, 9)
    g[0] = 1 if h >= 0 else -1
    paid = [" + ".join(f"({total(M[k], 'x')}) * y{k}" for k in range(5)) for M in (C, D)]
    lines = [f"var y{k} >= 0 {', <= 3' * int(upper[k] == 3)} {L2};" for k in range(5)]
    lines += [f"s.t. r{i}: {total(A[i], 'y')} <= {b[i]} {L2};" for i in range(2) if A[i].any()]
    lines += [f"s.t. rule: {total(g, 'x')} <= {1e5 if h >= 0 else h};"]
    lines += [f"minimize F: {total(d, 'y')} + {total(e, 'x')} + {paid[1]};"]
    lines += [f"minimize f: {total(c, 'y')} + {paid[0]} {L2};"]
    b = np.where(A.any(axis=1), b, 0)
    bounds = [(0, high) for high in upper]

    def at(x):
        """F at the best and the worst tie, and the most of each y in any. None if x is not feasible."""
        cost = c + C @ x
        least = linprog(cost, A, b, bounds=bounds)
        if least.status or g @ x > (1e5 if h >= 0 else h):
            return None
        ties = {"A_ub": np.r_[A, cost[None]], "b_ub": np.r_[b, least.fun + 1e-9], "bounds": bounds}
        ends = [linprog(sign * (d + D @ x), **ties) for sign in (1, -1)]
        values = [np.inf * -sign if end.status else sign * end.fun + e @ x for end, sign in zip(ends, (1, -1))]
        return np.array(values), np.max([least.x, *(end.x for end in ends if not end.status)], axis=0)

    return "var x0 >= 0; var x1 >= 0;" + "\n".join(lines), at


@settings(max_examples=settings().max_examples // 2)
@given(seeds)
def test_derived_bounds_lose_nothing_on_random_lps(write, seed):
    random = np.random.default_rng(seed)
    text, at = priced_lp(random)
    points = [(x, found) for x in random.choice([0.0, 2, 7, 40, 900], (4, 2)) if (found := at(x))]
    if not points:
        return
    bounds = defaultdict(lambda: (0, np.inf), derived(write(text)))  # a variable in no function is dropped
    for x, (values, y) in points:
        assert all(y[k] <= bounds[f"y{k}"][1] + 1e-7 for k in range(5))
        capped = at(np.minimum(x, [bounds["x0"][1], bounds["x1"][1]]))
        assert capped is not None
        assert np.all(capped[0] <= values + 1e-4)


@settings(max_examples=settings().max_examples // 5)
@given(seeds)
def test_uncapped_whole_prices_of_a_binary_follower_agree_with_enumeration(write, seed):
    """It takes two or more of five items, within a weight. Only the first three have a price, and none pays 40."""
    random = np.random.default_rng(seed)
    cost, weight, share = random.integers(-4, 9, 5), random.integers(1, 5, 5), random.integers(1, 4, 3)
    room, floor = weight[3:].sum() + random.integers(3), random.integers(0, 12)
    path = write(f"""var x0 integer >= 0; var x1 integer >= 0; {"".join(f"var y{k} binary {L2};" for k in range(5))}
        maximize F: {share[0]} * x0 * y0 + {share[1]} * x0 * y1 + {share[2]} * x1 * y2 - x1 / 8;
        minimize f: x0 * (y0 + y1) + x1 * y2 + {total(cost, "y")} {L2}; s.t. floor: x0 + x1 >= {floor};
        s.t. some: {total([1] * 5, "y")} >= 2 {L2}; s.t. load: {total(weight, "y")} <= {room} {L2};""")
    Y = np.array([y for y in itertools.product((0, 1), repeat=5) if sum(y) >= 2 and weight @ y <= room])
    X = np.array([(a, a, b) for a, b in itertools.product(range(41), repeat=2) if a + b >= floor])
    f = X @ Y[:, :3].T + Y @ cost
    F = (X * share) @ Y[:, :3].T - X[:, 2:] / 8
    agrees(bilevel_nl.solve(path), F[f == f.min(axis=1, keepdims=True)].max())


def test_a_derived_bound_that_is_huge_costs_no_proof(solve):
    # b = (x + 1) / 2 and a = 4 - b, so F = 3.5 - 1.5 x - x^4.
    result = solve(f"""var x >= 0, <= 2; var a >= 0 {L2}; var b >= -1e6, <= 1e6 {L2}; need: a + b >= 4 {L2};
        maximize F: a - x^4 - x; minimize f: a + b^2 - x * b {L2};""")
    assert (result.code, result.leader_objective) == (0, pytest.approx(3.5))

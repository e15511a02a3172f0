"""Integer followers, against enumeration."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from scipy.optimize import linprog
from support import MODELS, MOORE_BARD, run_of, seeds

import bilevel_nl
from bilevel_nl._solvers.exact.bc import oracle


def dot(coefficients, name):
    return " + ".join(f"({float(c)!r}) * {name}[{k}]" for k, c in enumerate(coefficients, 1))


def grid(most, count):
    return np.array(list(itertools.product(range(most + 1), repeat=count)), dtype=float)


def agrees(result, best, unit=1.0):
    """Whether the result proves the enumerated optimum, which is infinite if there is no feasible point."""
    if best == np.inf:
        return result.code == 200
    return (result.code, result.leader_objective / unit, result.multipliers) == (0, pytest.approx(best, abs=1e-6), {})


@pytest.mark.parametrize("objective", ["linear", "prices", "quadratic"])
@given(seeds)
def test_pure_integer_problems(solve, objective, seed):
    random = np.random.default_rng(seed)
    A = random.integers(-4, 5, (4, 2))
    B = random.integers(-4, 7, (4, 3))
    b = random.integers(0, 16, 4)
    c = random.integers(-5, 6, 2)
    d = random.integers(-5, 6, 3)
    f = random.integers(-4, 5, 3)
    Q = random.integers(-2, 3, (3, 2))
    if objective == "linear":
        Q[:] = 0
    curvature = 1 if objective == "quadratic" else 0
    equality = seed % 5 == 0
    coupled = seed % 3 == 0
    sense = 1 if seed % 2 else -1
    units = 10.0 ** random.integers(-4, 6, 6) * random.choice([1, 0.3], 6)
    rows = "".join(
        f"r{i}: {dot(A[i] * units[i], 'x')} + {dot(B[i] * units[i], 'y')} {'=' if equality and not i else '<='}"
        f" {float(b[i] * units[i])!r} suffix level {1 if coupled and i == 3 else 2};"
        for i in range(4)
    )
    follower_objective = f"{dot(f, 'y')} + {curvature} * (y[1] - y[2] - x[1])^2 + " + " + ".join(
        f"y[{k + 1}] * ({dot(Q[k], 'x')})" for k in range(3)
    )
    result = solve(f"""var x {{1..2}} integer >= 0, <= 4; var y {{1..3}} integer >= 0, <= 3 suffix level 2; {rows}
        minimize F: {units[4]} * ({dot(c, "x")} + {dot(d, "y")});
        {"minimize" if sense > 0 else "maximize"} f: {sense * units[5]} * ({follower_objective}) suffix level 2;""")
    best = np.inf
    Y = grid(3, 3)
    for x in grid(4, 2):
        slack = b - A @ x - Y @ B.T
        follower_rows = 3 if coupled else 4
        allowed = (slack[:, :follower_rows] >= 0).all(axis=1)
        if equality:
            allowed &= slack[:, 0] == 0
        values = np.where(allowed, Y @ (f + Q @ x) + curvature * (Y[:, 0] - Y[:, 1] - x[0]) ** 2, np.inf)
        responses = allowed & (values == values.min()) & (slack[:, 3] >= 0)
        best = min(best, (c @ x + Y[responses] @ d).min(initial=np.inf))
    assert agrees(result, best, units[4])


class Mixed:
    """Two integer and two continuous variables in the follower."""

    def __init__(self, seed):
        random = np.random.default_rng(seed)
        self.A = random.integers(-4, 5, (3, 1))
        self.B = random.integers(-3, 7, (3, 4))
        self.b = random.integers(2, 16, 3)
        self.c = random.integers(-5, 6, 1)
        self.d = random.integers(-5, 6, 4)
        self.f = random.integers(-4, 5, 4)
        self.unit = 10.0 ** random.integers(-3, 5)

    def text(self, kind):
        def terms(row):
            return f"{dot(row[:2], 'y')} + {dot(row[2:] / self.unit, 'v')}"

        rows = "".join(
            f"r{i}: {dot(self.A[i], 'x')} + {terms(self.B[i])} <= {self.b[i]} suffix level 2;" for i in range(3)
        )
        return f"""var x {{1..1}} {kind} >= 0, <= 5; var y {{1..2}} integer >= 0, <= 2 suffix level 2;
            var v {{1..2}} >= 0, <= {3 * self.unit} suffix level 2; {rows}
            minimize F: {dot(self.c, "x")} + {terms(self.d)}; minimize f: {terms(self.f)} suffix level 2;"""

    def value(self, x):
        """F at x, with the best response that the leader likes most."""
        candidates = []  # of (f, F)
        for y in grid(2, 2):
            room = self.b - self.A[:, 0] * x - self.B[:, :2] @ y
            lp = linprog(self.f[2:] + 1e-5 * self.d[2:], self.B[:, 2:], room, bounds=(0, 3))
            if lp.success:
                response = np.r_[y, lp.x]
                candidates.append((round(self.f @ response, 9), self.c[0] * x + self.d @ response))
        _, F = min(candidates, default=(0, np.inf))
        return F


@given(seeds)
def test_mixed_followers(solve, seed):
    problem = Mixed(seed)
    assert agrees(solve(problem.text("integer")), min(map(problem.value, range(6))))


@given(seeds)
def test_a_continuous_leader_in_the_followers_rows(solve, seed):
    problem = Mixed(seed)
    result = solve(problem.text(""))
    best = min(map(problem.value, np.linspace(0, 5, 6) * 0.987))
    if result.code == 200:
        assert best == np.inf
        return
    assert result.code == 0 or "not attained" in result.message
    assert result.bound <= best + 1e-6
    assert result.leader_objective == pytest.approx(problem.value(result.values.get("x[1]", 0)), abs=1e-5)
    assert result.leader_objective == pytest.approx(result.bound, abs=1e-4, rel=1e-5)


@given(seeds)
def test_interdiction(solve, seed):
    """One row is a knapsack; more rows, costs on x or aims that are not zero-sum take branch-and-cut."""
    random = np.random.default_rng(seed)
    rows = 2 if seed % 3 == 1 else 1
    n = 6
    scale = random.choice([1, 997])
    weights = random.integers(1, 20 * scale, (rows, n))
    profit = random.integers(1, 30, n)
    price = random.integers(1, 9 * scale, n)
    cost = random.integers(0, 6, n)
    if seed % 3 != 2:
        cost[:] = 0
    loss = random.integers(-9, 30, n) if seed % 4 == 0 else profit
    capacity = weights.sum(axis=1) // 2
    budget = price.sum() // 3
    text = "".join(f"k{i}: {dot(weights[i], 'y')} <= {capacity[i]} suffix level 2;" for i in range(rows))
    result = solve(f"""var x {{1..{n}}} binary; var y {{1..{n}}} binary suffix level 2; {text}
        taken {{j in 1..{n}}}: y[j] <= 1 - x[j] suffix level 2; budget: {dot(price, "x")} <= {budget};
        minimize F: {dot(cost, "x")} + {dot(loss, "y")}; maximize f: {dot(profit / 10, "y")} suffix level 2;""")
    best = np.inf
    corners = grid(1, n)
    packs = corners[(corners @ weights.T <= capacity).all(axis=1)]
    for x in corners[corners @ price <= budget]:
        left = packs[packs @ x == 0]
        best = min(best, cost @ x + (left[left @ profit == (left @ profit).max()] @ loss).min())
    assert agrees(result, best)


@given(seeds)
def test_continuous_prices_for_a_buyer_of_whole_bundles(solve, seed):
    random = np.random.default_rng(seed)
    worth = random.integers(3, 30, 3)
    result = solve(f"""var p >= 0, <= 40; var y {{1..3}} binary suffix level 2;
        maximize F: p * sum {{k in 1..3}} y[k];
        maximize f: {dot(worth, "y")} - p * sum {{k in 1..3}} y[k] suffix level 2;
        most: sum {{k in 1..3}} y[k] <= 2 suffix level 2;""")
    assert agrees(result, max(price * min(2, (worth >= price).sum()) for price in worth))


def test_the_final_check_solves_the_mip(write):
    run = run_of(write(MOORE_BARD))
    assert run.verifier.offer(np.array([2.0, 2.0]), "test").passed  # the relaxation would respond with 1.1
    assert "gains" in run.verifier.offer(np.array([2.0, 4.0]), "test").fault


def test_an_optimum_that_is_only_approached(solve):
    result = solve("""var x >= 0, <= 9; var y integer >= 0, <= 1 suffix level 2;
        minimize F: x + 100 * y; maximize f: y suffix level 2; room: x + 2 * y <= 7 suffix level 2;""")
    assert (result.code, result.bound, "not attained" in result.message) == (0, pytest.approx(5), True)
    assert 5 + 2e-6 < result.values["x"] < 5 + 5e-6


def test_a_penalty_beside_small_costs_is_not_left_to_the_libraries(solve):
    result = solve("""var x integer >= 0, <= 3; var y {1..2} integer >= 0, <= 3 suffix level 2;
        var short >= 0 suffix level 2; minimize F: x - 2 * y[2];
        minimize f: 1e-3 * y[1] + 2e-3 * y[2] + 1e7 * short suffix level 2;
        need: y[1] + y[2] + short >= 2 + x suffix level 2;""")
    assert (result.solved, result.leader_objective, result.verified.follower) == (True, -1, "proved")


@pytest.mark.parametrize(
    ("model", "code", "value"),
    [
        ("var x integer >= 0, <= 4; maximize F: y; minimize f: y TWO r: y >= x / 2 TWO", 0, 2),
        ("var x integer >= 0; maximize F: y; minimize f: y TWO r: y >= x / 2 TWO", 301, None),
        ("var x binary; minimize F: x + y; maximize f: y TWO r: y >= x TWO", 200, None),
        ("var x binary; minimize F: x; minimize f: y TWO r: 2 * y = 4 * x + 1 TWO", 200, None),
        ("var x binary; minimize F: x; minimize f: exp(y) TWO r: y >= x TWO", 510, None),
        ("var x binary; minimize F: x; minimize f: y TWO r: y^2 >= x TWO", 510, None),
    ],
)
def test_other_endings(solve, model, code, value):
    result = solve("var y integer >= 0 suffix level 2;" + model.replace("TWO", "suffix level 2;"), timelimit=60)
    assert result.code == code
    assert value is None or result.leader_objective == value


def test_independent_followers(solve):
    result = solve("""var x integer >= 0, <= 7; var y {k in 1..2} integer >= 0 suffix level 2 suffix follower k;
        maximize F: 3 * y[1] + 4 * y[2] - 2 * x; maximize f {k in 1..2}: y[k] suffix level 2 suffix follower k;
        r {k in 1..2}: (k + 1) * y[k] <= x suffix level 2 suffix follower k;""")
    assert (result.code, result.leader_objective) == (0, 5)


def test_named_methods_and_limits(solve):
    assert solve(MOORE_BARD, method="bc").leader_objective == -22
    for method in ("bb", "ir", "bipa", "bltrust", "vertex", "relax"):
        assert solve(MOORE_BARD, method=method).code == 530
    assert bilevel_nl.solve(MODELS / "toll.mod", method="bc").code == 530
    assert solve(MOORE_BARD, ties="pessimistic").code == 510
    assert (solve(MOORE_BARD, timelimit=0).code, solve(MOORE_BARD, maxiter=0).code) == (470, 471)
    stopped = bilevel_nl.solve(MODELS / "facilities.mod", callback=lambda step: step.objective is not None)
    assert (stopped.code, stopped.verified.follower) == (402, "proved")


def test_a_response_that_is_not_the_best_rules_out_no_attack(solve, monkeypatch):
    """With no attack the follower packs 8, which is the optimum. Any attack gives 9 or more."""
    best_response = oracle.integer_response

    def poor_with_no_attack(solver, z):
        response = best_response(solver, z)
        if not z[solver.bilevel.x].any():
            response.point[solver.y] = [1, 0, 0]
        return response

    monkeypatch.setattr(oracle, "integer_response", poor_with_no_attack)
    result = solve("""var x {1..3} binary; var y {1..3} binary suffix level 2; var p = 6 * y[1] + 4 * y[2] + 4 * y[3];
        minimize F: p + 3 * sum {i in 1..3} x[i]; maximize f: p suffix level 2; budget: sum {i in 1..3} x[i] <= 1;
        room: 4 * y[1] + 3 * y[2] + 3 * y[3] <= 6 suffix level 2; off {i in 1..3}: y[i] <= 1 - x[i] suffix level 2;""")
    assert result.bound <= 8

"""The leader's use of the follower's duals."""

import itertools
import subprocess
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from support import MODELS, as_nl, run_of, seeds

import bilevel_nl
from bilevel_nl.pyomo import declare_follower, dual_of

MARKET = """var offer >= 0, <= 100; var price suffix multiplier 1;
    var own >= 0, <= 60 suffix level 2; var cheap >= 0, <= 50 suffix level 2; var dear >= 0, <= {spare} suffix level 2;
    maximize profit: (price - 10) * own;
    minimize cost: offer * own + 20 * cheap + 45 * dear suffix level 2;
    demand: own + cheap + dear = 100 suffix level 2 suffix multiplier 1;"""
AMPLE = MARKET.format(spare=100)


def best_bid(cost, size, costs, sizes, demand):
    """By the merit order. The firm sells all that it can below a competitor's cost, at a price up to that."""
    order = np.argsort(costs)
    below = np.r_[0, np.cumsum(sizes[order])]
    profits = [0.0]
    for price, before, through in zip(costs[order], below, below[1:]):
        sold = min(size, demand - before)
        if sold >= 0 and demand - sold <= through:
            profits.append((price - cost) * sold)
    return max(profits)


@given(seeds)
def test_bidding_and_withholding_agree_with_the_merit_order(solve, seed):
    random = np.random.default_rng(seed)
    costs = random.choice(np.arange(5.0, 90), 4, replace=False)  # of the competitors
    sizes = random.integers(10, 50, 4).astype(float)
    cost = random.integers(0, 40)  # of the firm
    size = random.integers(10, 60)
    demand = random.integers(5, sizes.sum())
    money, power = 10.0 ** random.integers(-2, 4, 2)
    sense, sign = ("minimize", 1) if seed % 2 else ("maximize", -1)
    withholds = seed % 3 == 0
    competitors = "".join(f"var q{k} >= 0, <= {sizes[k] * power} suffix level 2;" for k in range(4))
    paid = " + ".join(f"{costs[k] * money} * q{k}" for k in range(4))
    result = solve(f"""var x >= 0, <= {size * power if withholds else 100 * money}; var price suffix multiplier 3;
        var own >= 0, <= {size * power} suffix level 2; {competitors}
        maximize profit: ({sign} * 4 * price - {cost * money}) * own;
        {sense} f: {sign} * ({0 if withholds else "x"} * own + {paid}) suffix level 2;
        cap: own <= {"x" if withholds else size * power} suffix level 2;
        need: 4 * (own + q0 + q1 + q2 + q3) = {4 * demand * power} suffix level 2 suffix multiplier 3;""")
    expected = best_bid(cost, size, costs, sizes, demand) * money * power
    assert (result.code, result.leader_objective) == (0, pytest.approx(expected, rel=1e-7, abs=1e-7))
    assert result.multipliers["need"] == pytest.approx(result.values["price"])


def test_competitors_with_quadratic_costs_are_proved(solve):
    result = solve("""var x >= 0; var price suffix multiplier 1; var q {1..2} >= 0 suffix level 2;
        maximize profit: (price - 2) * x; minimize cost: q[1]^2 + q[2]^2 suffix level 2;
        need: x + q[1] + q[2] = 10 suffix level 2 suffix multiplier 1;""")
    assert (result.code, result.leader_objective) == (0, pytest.approx(16))


@pytest.mark.parametrize(
    ("follower", "x", "dual"),
    [
        ("maximize f: x * log(y) suffix level 2; r: 1000 * y <= 2000 TAG", 4, 0.002),
        ("minimize f: (y - x)^2 suffix level 2; r: y <= 3 TAG twin: 2 * y <= 8 suffix level 2;", 5, -4),
        ("minimize f: (y - x)^2 suffix level 2; r: 2 <= y <= 3 TAG", 1.5, 1),
        ("minimize f: -x * y suffix level 2; r: y^2 <= 4 TAG", 6, -1.5),
        ("m: y - x >= 0 suffix level 2 suffix pair 1; r: y <= 3 TAG let y.pair := 1;", 5, -2),
        (
            """var v suffix level 2 suffix follower 2; minimize f: (y - x - v)^2 suffix level 2; r: y <= 3 TAG
            minimize g: (v - y)^2 suffix level 2 suffix follower 2;""",
            2,
            -4,
        ),
    ],
)
def test_every_kind_of_follower_and_row(solve, follower, x, dual):
    result = solve(f"""var x >= 1, <= 9; var p suffix multiplier 1; var y >= 0.1 suffix level 2;
        minimize F: (x - 3)^2; target: p = {dual}; {follower.replace("TAG", "suffix level 2 suffix multiplier 1;")}""")
    assert result.code <= 1
    assert (result.values["x"], result.multipliers["r"]) == pytest.approx((x, dual), rel=1e-5)


def test_an_integer_leader(solve):
    result = solve(AMPLE + "var k integer; step: offer = 7 * k;")
    assert (result.code, result.leader_objective) == (0, pytest.approx(1600))


def test_the_final_check_takes_only_valid_duals(write):
    run = run_of(write(AMPLE))
    for (offer, own, cheap), price in itertools.product([(30, 50, 50), (5, 60, 40)], (20, 30, 30.001, 44)):
        z = np.array([offer, price, own, cheap, 0]) / run.model.units
        run.verifier.offer(z, "test")
        valid = price == (30 if offer == 30 else 20)
        assert run.verifier._check(z).passed == valid
    assert run.best.z[1] * run.model.units[1] == pytest.approx(30)


def test_a_price_with_no_limit_is_named_with_its_cure(solve):
    result = solve(MARKET.format(spare=100).replace("= 100 suffix level 2 suffix m", "= 210 suffix level 2 suffix m"))
    assert result.code == 300
    assert "the price price can grow without limit" in result.message
    assert "shortage variable" in result.message


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        ("let demand.multiplier := 0;", "price has multiplier 1, but no active row"),
        ("let price.multiplier := 0;", "demand has multiplier 1, but no variable"),
        ("let offer.multiplier := 1;", "offer, price both have"),
        ("let price.level := 2;", "a dual has no level"),
        ("let demand.level := 1;", "demand, which is not a row that binds"),
        ("let cost.multiplier := 2;", "objective cost has the suffix"),
        ("s.t. more: own <= price suffix level 2;", "price is a dual, and appears in more"),
    ],
)
def test_misplaced_tags(solve, edit, words):
    result = solve(AMPLE + edit)
    assert result.code == 520
    assert words in result.message


@pytest.mark.parametrize(
    "tags", ["let toll.multiplier := 2.5;", "let toll.multiplier := 1; let trucks.multiplier := 1;"]
)
def test_a_models_own_suffix_of_that_name(write, tmp_path, tags):
    text = (MODELS / "toll.mod").read_text() + "suffix multiplier;" + tags
    (tmp_path / "own.mod").write_text(text)
    for path in (tmp_path / "own.mod", as_nl(tmp_path / "own.mod", tmp_path)):
        assert bilevel_nl.solve(path).leader_objective == pytest.approx(49)


def test_from_a_nl_file_and_by_named_methods(write, tmp_path):
    path = as_nl(write(AMPLE), tmp_path)
    assert bilevel_nl.solve(path, method="bb").leader_objective == pytest.approx(1750)
    assert bilevel_nl.solve(path, method="relax").solved
    assert {bilevel_nl.solve(path, method=method).code for method in ("ir", "bipa", "bltrust", "vertex")} == {530}


def test_dual_of():
    m = pyo.ConcreteModel()
    m.multiplier = pyo.Param(initialize=2)  # the name is the user's to take
    m.x = pyo.Var(bounds=(0, 5))
    m.y = pyo.Var([1, 2])
    m.f = pyo.Objective(expr=(m.y[1] - m.x) ** 2 + (m.y[2] - 2) ** 2)
    m.cap = pyo.Constraint([1, 2], rule=lambda m, i: m.y[i] <= 1)
    declare_follower(m.f, m.y, m.cap)
    duals = dual_of(m.cap)
    m.F = pyo.Objective(expr=m.multiplier * (duals[1] + 3) ** 2)
    assert dual_of(m.cap[1]) is duals[1]
    for solver in ("bilevel_nl", "asl:bilevel_nl"):
        m.x.value = 4
        pyo.SolverFactory(solver).solve(m)
        assert (m.x.value, duals[1].value, duals[2].value) == pytest.approx((2.5, -3, -2))
    m.cap[1].deactivate()
    assert "dual_of(cap[1]) has multiplier" in bilevel_nl.solve(m).message
    with pytest.raises(bilevel_nl.InputError, match="takes a Pyomo Constraint"):
        dual_of(m.x)


def test_the_pyomo_template_agrees_with_the_ampl_one():
    printed = subprocess.check_output([sys.executable, MODELS / "bidding.py"], text=True)
    assert f"proved\nF = {bilevel_nl.solve(MODELS / 'bidding.mod').leader_objective:.10g}," in printed

"""The rule for trusting a library's tree, and the intervals on which it rests."""

import math

import casadi as ca
import numpy as np
import pytest
from hypothesis import given
from support import L2, seeds

from bilevel_nl._backends.continuous.nlp import Nlp
from bilevel_nl._backends.library_trust.arithmetic import Empty
from bilevel_nl._backends.library_trust.expressions import Expressions
from bilevel_nl._backends.library_trust.narrowing import narrowed
from bilevel_nl._backends.library_trust.rule import risk_in_factors
from bilevel_nl._core.clock import Clock
from bilevel_nl._model.algebra.functions import Functions

INF = math.inf
Z = ca.SX.sym("z", 3)
x, y, u = ca.vertsplit(Z)
UNARY = [ca.exp, ca.log, ca.sqrt, ca.fabs, ca.sin, lambda a: a**2, lambda a: a**3, lambda a: 1 / a, lambda a: a**-1.5]
BINARY = [ca.plus, ca.minus, ca.times, ca.rdivide, ca.fmax, ca.fmin]
VALUE = {"exp": np.exp, "log": np.log, "sin": np.sin, "abs": abs, "product": lambda a, b: a * b}


def random_expression(random, depth):
    if depth == 0:
        slope = float(random.integers(1, 5) * random.choice([-1, 1]))
        return slope * Z[random.integers(3)] + float(random.integers(3))
    if random.random() < 0.5:
        operator = UNARY[random.integers(len(UNARY))]
        return operator(random_expression(random, depth - 1))
    operator = BINARY[random.integers(len(BINARY))]
    return operator(random_expression(random, depth - 1), random_expression(random, random.integers(depth)))


def values_at(expressions, point):
    """The value of every node."""
    values = list(point)
    for node in expressions.nodes[3:]:
        operands = [values[k] for k in node.operands]
        if node.kind == "sum":
            values.append(node.number + np.dot(node.weights, operands))
        elif node.kind == "power":
            values.append(operands[0] ** node.number)
        else:
            values.append(VALUE[node.kind](*operands))
    return np.array(values)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@given(seeds)
def test_narrowing_loses_no_point(seed):
    random = np.random.default_rng(seed)
    for _ in range(5):
        functions = ca.vertcat(*(random_expression(random, random.integers(1, 4)) for _ in range(3)))
        point = random.normal(size=3) * 10.0 ** random.integers(-2, 3, 3)
        stated = np.array(ca.Function("f", [Z], [functions])(point)).ravel()
        if not np.isfinite(stated).all():
            continue
        lower = point - random.choice([0.5, 10, INF], 3)
        upper = point + random.choice([0.5, 10, INF], 3)
        expressions = Expressions(Z, lower, upper)
        roots = expressions.add(functions)
        values = values_at(expressions, point)
        if not np.all(np.abs(values) < 1e7):
            continue
        assert values[roots] == pytest.approx(stated, rel=1e-7, abs=1e-9)
        room = (1e-6 + np.abs(stated)[:, None]) * random.choice([1e-6, 0.1, INF], (3, 2))
        limits = [(root, (value - down, value + up)) for root, value, (down, up) in zip(roots, stated, room)]
        ranges, _ = narrowed(expressions, limits, [], Clock())
        low, high = np.array(ranges.of).T
        slack = 1e-10 * np.abs(values)
        assert np.all((low - slack <= values) & (values <= high + slack))


def reason_for_risk(rows, lower, upper, pairs=()):
    """What remains after narrowing, for rows that are at most zero; or None."""
    expressions = Expressions(Z, np.array(lower, dtype=float), np.array(upper, dtype=float))
    limits = [(root, (-INF, 0)) for root in expressions.add(ca.vertcat(*rows))]
    _, risk = narrowed(expressions, limits, pairs, Clock())
    return None if risk is None else risk.reason


FREE = ([-INF] * 3, [INF] * 3)
POSITIVE = ([0] * 3, [INF] * 3)


@pytest.mark.parametrize(
    ("rows", "bounds", "words"),
    [
        ([ca.exp(y) - u], ([0] * 3, [INF, 20, INF]), None),
        ([ca.exp(y) - u], ([0] * 3, [INF, 100, INF]), "exp or its argument may exceed"),
        ([ca.exp(y) - 5], POSITIVE, None),
        ([ca.log(y) - u], ([0] * 3, [1] * 3), "log may be within"),
        ([-ca.log(y) - u], ([0] * 3, [1] * 3), None),
        ([u - ca.log(1 + y)], POSITIVE, "log or its argument may exceed"),
        ([x**2 - 2 * x + y**2 - x * y - 9], FREE, None),
        ([x**2 - 3 * x * y + y**2 - 9], FREE, "may exceed"),
        ([x * y - u, 4 * x - 3 * y, 2 * y - x - 5], POSITIVE, None),
        ([1 / (x * y) - u], ([1e-10, 1e9, 0], [1e-9, 1e10, INF]), "within"),
        ([x + y - 3 * u], FREE, None),
    ],
)
def test_the_rule(rows, bounds, words):
    reason = reason_for_risk(rows, *bounds)
    if words is None:
        assert reason is None
    else:
        assert words in reason


def test_a_multiplier_is_bounded_by_cases():
    """u y = x, where u is positive only with y at 2."""
    rows = [u * y - x, x - u * y]
    bounds = ([0, 0, 0], [5, 2, INF])
    assert reason_for_risk(rows, *bounds) is not None
    assert reason_for_risk(rows, *bounds, pairs=[((2, 1, 0), (1, -1, 2))]) is None


def test_limits_that_no_point_meets():
    with pytest.raises(Empty):
        reason_for_risk([x**2 + ca.exp(y) + 1], *FREE)


@pytest.mark.parametrize(
    ("leader", "best"),
    [
        ("var x >= 0, <= 80; minimize F: 5 * sqrt(x) - log(2 + exp(y));", 5 * 80**0.5 - 80),
        ("var x >= 0, <= 40; minimize F: log(exp(-y) + exp(-3 * y)) + 3 * x - 0.06 * x^2;", -16),
        ("var x >= 0, <= 200; minimize F: x / 100 - 3 * exp(y - 200);", -1),
        ("var x >= 0, <= 90; maximize F: u - 3 * sqrt(x); r: exp(u) <= 1 + exp(y);", 90 - 3 * 90**0.5),
    ],
)
def test_an_optimum_outside_scips_range(solve, leader, best):
    result = solve(f"var u >= 0; var y {L2}; {leader} minimize f: (y - x)^2 {L2};")
    assert (result.solved, result.leader_objective) == (True, pytest.approx(best, rel=1e-6))
    assert result.bound is None or result.bound == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize(
    "objective",
    [
        "(sin(0.1 * y - 2) * x)**3 + 0.2 * x * y / (0.1 + (0.3 - y)**2)",
        "(cos(2 * y + 0.3) * y)**5 + 0.3 * (0.1 * x - 2)**2",
        "(sin(0.3 * x - 1) * (x + 0.3))**3 + 0.2 * x * y / (0.1 + x**2)",
    ],
)
def test_an_odd_power_whose_base_changes_sign(solve, objective):
    """A tangent on one side cuts into the other. The least value is that of a fine grid on the follower's responses."""
    grid = np.linspace(-1, 1, 20001)
    least = eval(objective, {"sin": np.sin, "cos": np.cos, "x": grid, "y": np.minimum(1 - 0.8 * grid, 1)}).min()
    variables = f"var x >= -1, <= 1; var y >= -1, <= 1 {L2};"
    result = solve(f"{variables} minimize F: {objective}; minimize f: (y - 1 + 0.8 * x)^2 {L2};")
    assert (result.code, result.leader_objective) == (0, pytest.approx(least, abs=1e-6))


def test_the_message_names_the_bounds_to_narrow(solve):
    model = f"var x >= 0, <= 80; var y {L2}; minimize F: 5 * sqrt(x) - log(2 + exp(y)); minimize f: (y - x)^2 {L2};"
    message = solve(model).message
    assert "No proof: SCIP is not exact where exp" in message
    assert "narrow the bounds of y" in message
    assert solve(model.replace("80", "20")).code == 0


def test_an_underflow_empties_no_range(solve):
    result = solve("""var x >= 400, <= 900; var w >= -1, <= 2, := -1; minimize F: exp(-x)^2 - w^2;""", method="mlb")
    assert (result.code, result.leader_objective) == (0, pytest.approx(-4))


def test_a_squared_root_keeps_its_domain(solve):
    result = solve("var x >= -3, <= 5, := 4; minimize F: x; r: sqrt(x - 1)^2 <= 2;")
    assert result.leader_objective == pytest.approx(1, abs=1e-5)


def test_an_unbounded_node_is_not_dropped(solve):
    """At t = 0 the equality and y's bound are both active, and the price has no upper limit."""
    result = solve(f"""
        var t <= 2; var y >= 0, <= 1 {L2}; var v >= 0 {L2}; var price >= -10 suffix multiplier 1;
        maximize F: -3 * t * y + 3 * price + 3 * t - 2 * y - v;
        minimize f: -3 * t * y - y + 2 * v {L2};
        demand: y + v >= 3 {L2};
        link: -2 * t + 3 * y = 0 {L2} suffix multiplier 1;
    """)
    assert result.code in (300, 301)
    assert result.bound is None


def test_an_objective_whose_large_terms_cancel(solve):
    result = solve(f"""
        var t; var y >= 0, <= 1 {L2}; var s >= 1e8;
        maximize F: -3 * (t - 1e8) * y - (s - 1e8) * (s - 1e8) - 994 * s + t + 2 * y + 99299999991;
        maximize f: 3 * (t - 1e8) * y + 3 * y {L2};
        cap: 3 * t - y <= 300000010 {L2};
        need: s - 3 * y >= 99999994;
    """)
    assert result.leader_objective == pytest.approx(-5, abs=1e-5)
    assert result.bound is None or result.bound >= -5 - 1e-6


def test_a_large_constant_in_a_factor_is_a_coefficient():
    def risk(constant):
        expressions = Expressions(Z, np.zeros(3), np.ones(3))
        expressions.add((x - constant) * ca.exp(y))
        return risk_in_factors(expressions.nodes)

    assert risk(1e3) is None
    assert "1.0e+08" in risk(1e8).reason


def test_ipopt_is_not_started_where_its_sums_overflow():
    """There it can loop within one step, past any time limit."""
    clock = Clock(10)
    row = Functions.general(Z, ca.exp(y) - ca.exp(378 - x))
    program = Nlp(Functions.general(Z, x + u**2), row, clock)
    upper = np.full(3, 378.0)
    limits = np.array([-INF]), np.zeros(1)
    assert not program.solve(np.zeros(3), (np.zeros(3), upper), limits).solved
    assert clock.work == 0
    assert program.solve(np.array([370.0, 0, 0]), (np.array([360.0, 0, 0]), upper), limits).solved

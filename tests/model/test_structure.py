"""The facts of a problem's structure, each on a model small enough to see them."""

import pytest
from support import L2, problem_of

from bilevel_nl._model.model import Model
from bilevel_nl._model.structure.follower import FollowerKind

X = "var x {1..3} >= 0, <= 1;"
Y = f"var y {{1..3}} >= 0, <= 1 {L2};"
ANY_F = "minimize F: sum {j in 1..3} (x[j] + y[j]);"


@pytest.fixture
def model(write):
    return lambda text: Model(problem_of(write(text)))


def names(model, columns):
    return [model.variable_names(columns[k : k + 1]) for k in range(len(columns))]


def products(model, matrix):
    """By name, with the coefficients of the file."""
    coefficients = matrix.value / (model.scale * model.units[matrix.row] * model.units[matrix.column])
    return dict(zip(zip(names(model, matrix.row), names(model, matrix.column)), coefficients))


@pytest.mark.parametrize(
    ("follower", "kind"),
    [
        (f"minimize f: exp(x[1]) * y[1] {L2}; r: x[2] * y[1] + y[2] >= 0.5 {L2};", FollowerKind.LINEAR),
        (f"minimize f: (y[1] - x[1])^2 {L2};", FollowerKind.QUADRATIC),
        (f"minimize f: exp(y[1]) - x[1] * y[1] {L2};", FollowerKind.CONVEX),
        (f"minimize f: y[1] {L2}; r: y[1]^2 + y[2]^2 <= x[1] {L2};", FollowerKind.CONVEX),
        (f"maximize f: (y[1] - x[1])^2 {L2};", FollowerKind.NONCONVEX),
        (f"minimize f: (x[1] - 0.5) * y[1]^2 {L2};", FollowerKind.NONCONVEX),
        (f"var b binary {L2}; minimize f: y[1] + b {L2};", FollowerKind.INTEGER),
    ],
)
def test_the_kind_of_a_follower(model, follower, kind):
    (found,) = model(X + Y + ANY_F + follower).structure.followers
    assert found.kind is kind


def test_a_follower_may_be_convex_at_some_x_only(model):
    built = model(X + Y + ANY_F + f"minimize f: (x[1] - 0.5) * y[1]^2 {L2};")
    (follower,) = built.structure.followers
    assert (follower.is_convex_at(built.bilevel.upper), follower.is_convex_at(built.bilevel.lower)) == (True, False)


@pytest.mark.parametrize(
    ("follower", "parts"),
    [
        (f"minimize f: sum {{j in 1..3}} (y[j] - x[1])^2 {L2};", 3),
        (f"minimize f: y[1] * y[2] + y[3] {L2};", 2),
        (f"minimize f: y[1] * y[2] + y[3] {L2}; r: y[2] + y[3] <= 1 {L2};", 1),
        (f"minimize f: y[3] + (if y[1] > y[2] then 1) {L2};", 2),
    ],
)
def test_independent_parts(model, follower, parts):
    (found,) = model(X + Y + ANY_F + follower).structure.followers
    assert len(set(found.part_of)) == parts


def test_linking_variables(model):
    # x[3] is only in a term without y, and in a row of the leader's.
    built = model(
        X + Y + ANY_F + f"minimize f: x[1] * y[1] + x[3]^2 {L2}; r: y[1] + y[2] >= x[2] {L2}; c: y[1] <= x[3];"
    )
    (follower,) = built.structure.followers
    assert names(built, follower.linking_in_objective) == ["x[1]"]
    assert names(built, follower.linking_in_rows) == ["x[2]"]
    assert names(built, follower.linking) == ["x[1]", "x[2]"]


@pytest.mark.parametrize(
    ("leader", "is_zero_sum"),
    [
        ("minimize F: x[1] + 0.7 * (0.1 * y[1] + 0.3 * y[2]);", True),
        ("maximize F: -0.1 * y[1] - 0.3 * y[2];", True),
        ("maximize F: 0.1 * y[1] + 0.3 * y[2];", False),
        ("minimize F: 0.1 * y[1] + 0.3000000001 * y[2];", False),
        ("minimize F: 0.1 * y[1] + 0.3 * y[2] + 1e-15 * y[3];", False),
        ("minimize F: 0.1 * y[1] + 0.3 * y[2]; c: y[1] <= x[2];", False),
        ("minimize F: x[1];", False),
    ],
)
def test_whether_the_leader_opposes_the_follower(model, leader, is_zero_sum):
    follower = f"maximize f: 0.1 * y[1] + 0.3 * y[2] {L2}; r: y[1] + y[2] + y[3] <= 2 - x[1] {L2};"
    assert model(X + Y + leader + follower).structure.is_zero_sum == is_zero_sum


@pytest.mark.parametrize(
    "cost", ["(100.1 - 100) * y[1]", "0.1 * y[1] + (y[1] + x[1])^2 - y[1]^2 - 2 * x[1] * y[1] - x[1]^2"]
)
def test_costs_that_agree_only_once_terms_cancel_are_zero_sum_but_not_exactly(model, cost):
    built = model(X + Y + f"minimize F: {cost} + 3 * y[2]; maximize f: 0.1 * y[1] + 3 * y[2] {L2};")
    (follower,) = built.structure.followers
    assert follower.zero_sum.weight * abs(follower.player.scale / built.scale) == pytest.approx(1)
    assert not follower.zero_sum.is_exact


def test_a_jump_links(model):
    built = model(X + Y + ANY_F + f"minimize f: (if y[1] >= x[2] then 0 else 1) {L2};")
    assert names(built, built.structure.followers[0].linking) == ["x[2]"]


def test_a_product_is_a_price_only_if_the_follower_pays_it(model):
    leader = "maximize F: 3 * x[1] * y[1] + x[2] * y[2] + x[1] * x[2] + y[1] * y[3];"
    built = model(X + Y + leader + f"minimize f: x[1] * y[1] + x[3] * y[2] + y[1] * y[3] {L2};")
    assert products(built, built.structure.paid_prices) == {("y[1]", "x[1]"): 3}
    assert products(built, built.structure.dual_prices) == {}


def test_a_product_with_a_dual(model):
    built = model(f"""{X} {Y} var p suffix multiplier 1; maximize F: 2 * p * y[1] + x[1] * y[2];
        minimize f: x[1] * y[1] + y[2] {L2}; demand: y[1] + y[2] = 1 {L2}, suffix multiplier 1;""")
    assert products(built, built.structure.dual_prices) == {("p", "y[1]"): 2}
    assert products(built, built.structure.paid_prices) == {}


@pytest.mark.parametrize(
    ("second", "independent"),
    [
        ("(v - x)^2 + u", True),
        ("-(v - x)^2", True),
        ("exp(x) * (v^2 + u * x + log(1 + u)) / (2 + x)", True),
        ("(v - u)^2", False),
        ("exp(u) * (v^2 + x)", False),
        ("exp(x) * (v^2 + u * v)", False),
    ],
)
def test_several_followers_count_as_one_if_they_are_independent(model, second, independent):
    structure = model(f"""var x >= 0, <= 1; minimize F: x;
        var u >= 0, <= 1 {L2}, suffix follower 1; minimize f: (u - x)^2 {L2}, suffix follower 1;
        var v >= 0, <= 1 {L2}, suffix follower 2; minimize g: {second} {L2}, suffix follower 2;""").structure
    assert (structure.merged is not None, structure.is_equilibrium) == (independent, not independent)

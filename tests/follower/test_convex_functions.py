"""Followers with norms, Cobb-Douglas and CES terms, entropy and ratios are proved by convexity, also at an edge."""

import numpy as np
import pytest
from support import L2, run_of

from bilevel_nl._follower.exact_response import exact_response
from bilevel_nl._follower.kinds.table import follower_at
from bilevel_nl._io.problem import VAR
from bilevel_nl._verify.feasibility import check_feasibility
from bilevel_nl._verify.final import check

GOODS = "a >= 0; b >= 0"


def model(x, variables, leader, follower, *rows):
    own = [*(f"var {variable}" for variable in variables.split("; ")), follower]
    own += [f"g{k}: {row}" for k, row in enumerate(rows)]
    return f"var x {x}; {f' {L2}; '.join(own)} {L2}; minimize F: {leader};"


# Each comment gives the reply. F is a sum of terms that are all least at one x, so that its minimum is zero.
MODELS = {
    # a = 0.6 x
    "cobb_douglas": model(">= 1, <= 9", GOODS, "(a - 3)^2 + (x - 5)^2", "maximize f: a^0.6 * b^0.4", "a + b <= x"),
    "no_budget": model(">= 0, <= 9", GOODS, "x + a", "maximize f: a^0.6 * b^0.3", "a + b <= x"),
    # Nothing is made, since a unit costs 2 sqrt(x).
    "no_profit": model(">= 1, <= 3", GOODS, "(x - 2)^2 + a + b", "maximize f: sqrt(a * b) - x * a - b"),
    # a = 4 / sqrt(x)
    "in_a_row": model(">= 1, <= 9", GOODS, "(a - 2)^2 + (x - 4)^2", "minimize f: x * a + b", "sqrt(a * b) >= 4"),
    # a = 6 / (x + x^2), and with complements 6 / (x + sqrt(x))
    "ces": model(">= 1, <= 9", GOODS, "(a - 1)^2 + (x - 2)^2", "maximize f: (a^0.5 + b^0.5)^2", "x * a + b <= 6"),
    "complements": model(">= 1, <= 9", GOODS, "(a - 1)^2 + (x - 4)^2", "maximize f: 1 / (1/a + 1/b)", "x * a + b <= 6"),
    # u = log(x / (1 - x))
    "softplus": model(">= 0.1, <= 0.9", "u", "(u - log(3))^2 + (x - 0.75)^2", "minimize f: log(1 + exp(u)) - x * u"),
    # a = 1 / (1 + exp(x))
    "entropy": model(
        ">= -3, <= 3", GOODS, "(a - 0.25)^2 + (x - log(3))^2", "minimize f: x*a + a*log(a) + b*log(b)", "a + b = 1"
    ),
    "tiny_share": model(">= 0, <= 200", GOODS, "200 - x + a", "minimize f: x*a + a*log(a) + b*log(b)", "a + b = 1"),
    # a = b = x
    "divergence": model(">= 1, <= 5", GOODS, "(a - 2)^2 + (x - 2)^2", "minimize f: a * log(a / b) - a + b + (b - x)^2"),
    # t = u = x
    "over_linear": model(">= 0, <= 5", "u; t >= 0", "x + t", "minimize f: u^2 / t + t", "u >= x"),
    # a + b = x - sqrt(x). Only the row keeps the denominator positive.
    "queue": model(
        ">= 2, <= 9",
        GOODS,
        "(a - 1)^2 + (x - 4)^2",
        "minimize f: (a + b) / (x - a - b) - a - b + (a - b)^2",
        "a + b <= 0.99 * x",
    ),
    # a = max(2 sqrt(x) - x, 0)
    "contest": model(">= 0.1, <= 9", "a >= 0", "(a - 1)^2 + (x - 1)^2", "maximize f: 4 * a / (a + x) - a"),
    # u = v = x / 2
    "p_norm": model(">= 1, <= 5", "u; v", "(u - 1)^2 + (x - 2)^2", "minimize f: (u^4 + v^4)^0.25", "u + v >= x"),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_follower_is_convex_and_proved(write, solve, name):
    assert run_of(write(MODELS[name])).structure.has_convex_followers
    result = solve(MODELS[name])
    assert (result.code in (0, 1), result.verified.follower) == (True, "proved"), result.message
    assert result.leader_objective == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("row", "convex"),
    [
        ("2 * a + 2 * b <= 2 * x", True),
        ("x - a - b >= 0.1", True),
        ("a + b <= x + 0.1", False),
        ("a + 0.9 * b <= x", False),
    ],
)
def test_a_row_gives_a_denominator_its_sign(write, row, convex):
    text = model(">= 2, <= 9", GOODS, "x + a", "minimize f: 1 / (x - a - b) - a", row)
    assert run_of(write(text)).structure.has_convex_followers == convex


@np.errstate(all="ignore")
def test_a_free_variable_beside_an_apex_leaves_a_bound(write):
    """With t at its best, f is 4 |u| + (u - 1)^2 + (v - u - x)^2. So it is least at u = t = 0 and v = x."""
    text = model(">= 1, <= 3", "u; v; t >= 0", "x + u", "minimize f: u^2 / t + 4 * t + (u - 1)^2 + (v - u - x)^2")
    (solver,) = run_of(write(text)).levels.followers.players
    response = exact_response(solver, solver.bilevel.upper.clip(max=3))
    assert response.solved
    assert sorted(response.point * solver.bilevel.units) == pytest.approx([0, 0, 3, 3], abs=1e-9)
    assert 0 <= response.value - response.bound < 1e-9


def test_a_share_that_is_held_beside_zero_is_not_the_only_reply(write):
    """The true share is about 1e-87, so log(a) in F would be far from its value at the point."""
    text = model(">= 200, <= 201", GOODS, "x + log(a)", "minimize f: x*a + a*log(a) + b*log(b)", "a + b = 1")
    (solver,) = run_of(write(text)).levels.followers.players
    response = exact_response(solver, np.clip(0.5, solver.bilevel.lower, solver.bilevel.upper))
    assert response.solved
    assert not follower_at(solver, response.point).is_only_response()


@pytest.mark.parametrize(("offset", "passes"), [(0, True), (1e-4, False)])
@np.errstate(all="ignore")
def test_the_apex_of_a_p_norm_is_proved_by_several_tangents(write, offset, passes):
    """The norm is at least |u - x|, which outweighs u / 2. So the reply is u = x and v = 0, where f has no gradient."""
    run = run_of(write(model(">= 0, <= 5", "u; v", "x + u", "minimize f: ((u - x)^4 + v^4)^0.25 + u / 2")))
    point = {"x": 2, "u": 2 - offset, "v": 0}
    z = np.array([point[run.model.problem.name(VAR, j)] for j in range(3)]) / run.bilevel.units
    verdict = check(run.model, run.levels.followers.players, z)
    assert verdict.passed == passes
    assert not passes or (verdict.proved and not verdict.library)


def test_snapping_to_a_bound_breaks_no_row(write):
    """The reply is a = 0 and b = x. Scaled, the point's a is near enough to zero to be snapped."""
    run = run_of(
        write(model(">= 1e5, <= 2e5", "a >= 0, <= 2e5; b >= 0, <= 2e5", "x + b", "minimize f: a", "a + b = x"))
    )
    names = [run.model.problem.name(VAR, j) for j in range(3)]
    a = 5e-10 * run.bilevel.units[names.index("a")]
    point = {"x": 1e5, "a": a, "b": 1e5 - a}
    z = np.array([point[name] for name in names]) / run.bilevel.units
    assert a > 2e-6
    assert check_feasibility(run.model, run.verifier._snapped_to_bounds(z)).passed

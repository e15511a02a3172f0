"""Followers with no best response, and long gentle slopes that end."""

import pytest
from support import L2


@pytest.mark.parametrize(
    "follower",
    [
        "var y >= 0, <= 2 TWO; minimize f: 5 * (y - x)^2 + 1e-5 * log(y) TWO;",
        "var y >= 0, <= 2 TWO; minimize f: 5 * (y - x)^2 + 1e-3 * log(2 - y) TWO;",
        "var y >= -2, <= 0 TWO; minimize f: 5 * (y + x)^2 + 1e-3 / y TWO;",
        "var y >= 0 TWO; minimize f: 1 - 1 / (1 + (y - x)^2) - 1e-3 * log(1 + y) TWO;",
        "var y >= 1 TWO; maximize f: x * sqrt(y) TWO;",
        "var y >= -1, <= 3 TWO; minimize f: 5 * (y - x)^2 + 1e-3 * log((y - 0.3)^2) TWO;",
        "var y >= 0 TWO; minimize f: log(1 + exp(-x * y)) TWO;",
        "var y >= 1 TWO; var t TWO; minimize f: t TWO; r: t >= x / y TWO;",
        "var y >= 0 TWO; maximize f: x * y / (1 + y) TWO;",
        "var y >= 0 TWO; minimize f: x / (1 + exp(y)) TWO;",
        "var y >= 0 TWO; var w >= 1e-4 TWO; minimize f: (w - x / 2000)^2 + w * exp(-y) TWO;",
        "var y TWO; var u TWO; minimize f: exp(-y - u) + (y - u - x)^2 TWO;",
        "var y TWO; var u TWO; minimize f: exp(y + 2 * u + 80) + (0.3 * y - 0.7 * u - x)^2 TWO;",
        "var y >= 0 TWO; var u >= 0 TWO; minimize f: 1 / (1 + y + u) + (y - 3 * u - x)^2 TWO;",
        "var y TWO; var u TWO; minimize f: exp(-y - u) TWO; r: 0.3 * y - 0.7 * u = x TWO;",
        "var y TWO; var u TWO; minimize f: exp(-y - u) + u - y TWO; r: y - u <= x TWO;",
        "var y TWO; var u TWO; var t TWO; minimize f: t + (y - u - x)^2 TWO; r: t >= exp(-y - u) TWO;",
        "var y >= 0 TWO; var u >= 0 TWO; maximize f: 1e-4 * x * y * u - y - u TWO;",
        "var y >= 0 TWO; var u >= 0 TWO; maximize f: 0.01 * x * y^0.6 * u^0.6 - y - u TWO;",
        # Poisson's regression with an empty cell, and a logistic one on data that are separable but for a tie.
        "var y TWO; var u TWO; minimize f: exp(y) + exp(y + u) - 3 * x * (y + u) TWO;",
        "var y TWO; var u TWO; minimize f: 2 * log(1 + exp(y + x * u)) - y - x * u + log(1 + exp(y + 3 * u)) TWO;",
    ],
)
def test_a_follower_with_no_best_response_anywhere(solve, follower):
    result = solve(f"var x >= 1, <= 1.5; {follower.replace('TWO', L2)} minimize F: x + y^2;")
    assert (result.code, result.leader_objective, "no best reply" in result.message) == (500, None, True)
    assert len(result.history) < 30  # no long search for one


def test_a_follower_with_no_best_response_at_most_x(solve):
    result = solve(f"var x >= 0, <= 10; var y >= 1 {L2}; minimize F: x + y; maximize f: log(y) - (x - 9) * y {L2};")
    assert (result.solved, result.leader_objective) == (True, pytest.approx(11))


@pytest.mark.parametrize("follower", ["max(0, 3 - y)", "y^2 * exp(-y)", "1 / (1 + y) + 1e-6 * y"])
def test_a_long_slope_that_ends_has_a_best_response(solve, follower):
    assert solve(f"var x >= 1, <= 2; var y >= 0 {L2}; minimize F: x; minimize f: x * ({follower}) {L2};").solved


@pytest.mark.parametrize(
    "follower",
    [
        "exp(-y - u) + (y - u - x)^2 + 1e-7 * (y + u) TWO",
        "exp(-y - u) + (y - u - x)^2 TWO; r: y + u <= 15 TWO",
        "max(0, 3 - y - u)^2 + (y - u - x)^2 TWO",
        "exp(y - u) - x * (y - u) TWO",
        "(y - u - x)^4 + (y + u)^6 TWO",
        "y^2 / u + y TWO; r: y >= 0 TWO; s: u >= 1 TWO",
        "y^2 / u TWO; r: y >= 0 TWO; s: u >= 1 TWO",
        "y^2 / u TWO; r: y + u >= -5 TWO; s: u >= 1 TWO",
        "(y - x)^2 * exp(-u) TWO; s: u >= 0 TWO",
        "y * exp(-u) TWO; r: y >= 0 TWO; s: u >= 0 TWO",
    ],
)
def test_a_flat_valley_that_ends_or_is_level_has_a_best_response(solve, follower):
    model = f"var x >= 1, <= 2; var y TWO; var u TWO; minimize F: x; minimize f: {follower};"
    result = solve(model.replace("TWO", L2))
    assert (result.solved, result.leader_objective) == (True, pytest.approx(1))


def test_a_response_whose_value_has_underflowed_is_not_the_best(solve):
    result = solve(f"var x >= 1, <= 2; var y >= 0, := 9 {L2}; maximize F: y; minimize f: (y - x)^2 * exp(-y) {L2};")
    assert result.leader_objective == pytest.approx(2)

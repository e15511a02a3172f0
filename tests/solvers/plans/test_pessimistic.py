"""Followers that break ties badly."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from scipy.optimize import linprog
from support import MODELS, cli, run_of, seeds

import bilevel_nl

SPLIT = """var x >= 0, <= 1; var y {1..2} >= 0 suffix level 2;
    room: y[1] + y[2] <= 1 + x suffix level 2;"""
INDIFFERENT = SPLIT + "maximize f: y[1] + y[2] suffix level 2;"


def dot(coefficients, name):
    return " + ".join(f"({c}) * {name}[{k}]" for k, c in enumerate(coefficients, 1))


class Instance:
    """Small whole numbers, so that ties are common."""

    def __init__(self, seed):
        random = np.random.default_rng(seed)
        self.A, self.B = random.integers(-2, 3, (3, 2)), random.integers(-1, 3, (3, 3))
        self.b, self.f = random.integers(2, 7, 3), random.integers(-1, 2, 3)
        self.c, self.d = random.integers(-3, 4, 2), random.integers(-3, 4, 3)
        self.row, self.limit = random.integers(0, 3, 3) * (seed % 2), random.integers(3, 12)
        self.unit = 10.0 ** random.integers(-2, 4)

    def text(self, kind):
        rows = "".join(
            f"r{i}: {dot(self.A[i], 'x')} + {dot(self.B[i] / self.unit, 'y')} <= {self.b[i]} suffix level 2;"
            for i in range(3)
        )
        return f"""var x {{1..2}} {kind} >= 0, <= 3; var y {{1..3}} >= 0, <= {4 * self.unit} suffix level 2; {rows}
            minimize F: {dot(self.c, "x")} + {dot(self.d / self.unit, "y")};
            minimize f: {dot(self.f, "y")} suffix level 2;
            own: x[1] + {dot(self.row / self.unit, "y")} <= {self.limit} suffix level 1;"""

    def highest(self, x, aim):
        response = linprog(self.f, self.B, self.b - self.A @ x + 1e-11, bounds=(0, 4))
        if response.status:
            return np.inf
        limits = np.r_[self.b - self.A @ x + 1e-11, response.fun + 1e-10]
        return -linprog(-aim, np.r_[self.B, [self.f]], limits, bounds=(0, 4)).fun

    def guarantee(self, x):
        safe = x[0] + self.highest(x, self.row) <= self.limit + 1e-6
        return self.c @ x + self.highest(x, self.d) if safe else np.inf


@given(seeds)
def test_linear_problems_agree_with_brute_force(solve, seed):
    it, whole = Instance(seed), seed % 4 < 2
    result = solve(it.text("integer" * whole), ties="pessimistic")
    best = min(it.guarantee(np.array(x)) for x in itertools.product(np.linspace(0, 3, 4), repeat=2))
    if result.code == 200:
        assert best == np.inf
        return
    x = np.array([result.values.get(f"x[{k}]", 0) for k in (1, 2)])
    assert (result.code, result.leader_objective) == (0, pytest.approx(it.guarantee(x), abs=1e-6))
    assert result.leader_objective == pytest.approx(best, abs=1e-6) if whole else result.leader_objective <= best + 1e-6


@given(seeds)
def test_the_worst_objective_agrees_with_brute_force(solve, seed):
    it = Instance(seed)
    if (result := solve(it.text(""))).solved:
        x = np.array([result.values.get(f"x[{k}]", 0) for k in (1, 2)])
        worst = it.c @ x + it.highest(x, it.d)
        assert result.worst_objective == pytest.approx(worst, abs=1e-6)
        assert ("the worst gives" in result.message) == (worst > result.leader_objective + 1e-5)
        assert ("breaks own" in result.message) == (x[0] + it.highest(x, it.row) > it.limit + 1e-5)


@given(seeds)
def test_tolls_end_just_short_of_the_tie(solve, seed):
    random = np.random.default_rng(seed)
    costs, free = random.integers(1, 9, 2), random.integers(10, 30, 3)
    trucks = random.integers(1, 9, 3)
    text = "var toll >= 0; var tolled {1..3} >= 0 suffix level 2; var other {1..3} >= 0 suffix level 2;"
    text += "".join(f"r{k}: tolled[{k + 1}] + other[{k + 1}] = {trucks[k]} suffix level 2;" for k in range(3))
    text += f"""maximize F: toll * sum {{k in 1..3}} tolled[k];
        minimize f: (toll + {costs[0]}) * sum {{k in 1..3}} tolled[k] + {dot(free, "other")} suffix level 2;"""
    result = solve(text, ties="pessimistic")
    best, toll = max((limit - costs[0]) * trucks[free >= limit].sum() for limit in free), result.values["toll"]
    assert (result.code, "just short of a tie" in result.message) == (0, True)
    assert best * (1 - 1e-6) <= result.leader_objective < best
    assert result.leader_objective == pytest.approx(toll * trucks[free > toll + costs[0]].sum(), rel=1e-12)


def test_a_tie_that_no_toll_can_break(solve):
    """Half the trucks have a free twin of the tolled road, and are lost; the guarantee is then below the bound."""
    result = solve(
        """var toll >= 0; var y {1..4} >= 0 suffix level 2; maximize F: toll * y[1] + 2 * y[3];
        minimize f: toll * y[1] + 5 * y[2] + y[3] + y[4] suffix level 2;
        a: y[1] + y[2] = 1 suffix level 2; b: y[3] + y[4] = 1 suffix level 2;""",
        ties="pessimistic",
    )
    assert (result.code, result.bound) == (100, pytest.approx(7))
    assert 5 - 1e-5 < result.leader_objective < 5


@pytest.mark.parametrize(
    ("rest", "worst", "words"),
    [
        ("maximize F: 3 * y[1] - y[2] - x; minimize f: (y[1] + y[2] - 5)^2 suffix level 2;", -3, "worst gives F = -3"),
        ("maximize F: 3 * y[1] - x; minimize f: (y[1] - 5)^2 + y[2]^2 suffix level 2;", 5, None),
        ("minimize F: x + y[1]^2; maximize f: y[1] + y[2] suffix level 2;", None, "one gives F = 1"),
        ("minimize F: x + y[1]; drop room; minimize f: y[2] suffix level 2;", np.inf, "without limit"),
    ],
)
def test_what_an_answer_says_of_ties(solve, rest, worst, words):
    result = solve(SPLIT + rest)
    assert result.worst_objective == (None if worst is None else pytest.approx(worst))
    assert words in result.message if words else "Ties" not in result.message


def test_the_report_gives_the_worst_objective(tmp_path):
    cli(MODELS / "toll.mod", "--report", tmp_path / "toll.html")
    assert "worst best reply</th><td>0<" in (tmp_path / "toll.html").read_text()


def test_a_quadratic_follower(solve):
    result = solve(
        SPLIT + "maximize F: 3 * y[1] - y[2] - x; minimize f: (y[1] + y[2] - 5)^2 suffix level 2;", ties="pessimistic"
    )
    assert (result.solved, result.leader_objective) == (True, pytest.approx(-1, abs=1e-5))


def test_a_unique_response_changes_nothing():
    plain, careful = (bilevel_nl.solve(MODELS / "colson_bipa5.mod", ties=t) for t in ("optimistic", "pessimistic"))
    assert (careful.code, careful.leader_objective) == (plain.code, pytest.approx(plain.leader_objective))


def test_the_final_check_takes_only_a_worst_response(write):
    run = run_of(write(INDIFFERENT + "maximize F: 3 * y[1] - y[2] - x;"), ties="pessimistic")
    assert "worse for the leader" in run.verifier.offer(np.array([0.0, 1, 0]), "test").fault
    assert run.verifier.offer(np.array([0.0, 0, 1]), "test").passed


@pytest.mark.parametrize(
    ("rest", "code", "words"),
    [
        ("minimize F: x; minimize f: -y[1]^2 - y[2]^2 suffix level 2;", 510, "convex in y[1], y[2]"),
        ("minimize F: x + y[1]^2; maximize f: y[1] + y[2] suffix level 2;", 510, "many best replies"),
        ("minimize F: x; safe: y[1] <= 0.5; maximize f: y[1] + y[2] suffix level 2;", 200, "at every best reply"),
    ],
)
def test_refusals(solve, rest, code, words):
    result = solve(SPLIT + rest, ties="pessimistic")
    assert (result.code, words in result.message) == (code, True)
    assert solve(SPLIT + rest, ties="pessimistic", method="bipa").code == 530

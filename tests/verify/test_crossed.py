"""No claim is false, however the features are crossed. scripts/stress.py runs the seeded tests at length."""

import math
from collections import Counter
from fractions import Fraction

import numpy as np
import pytest
from generators import budgets, closed_forms, composed, crossed, rational, spreads
from generators.crossed_algebra import linear
from generators.crossed_oracle import LEADER, Optimum, Problem, Row, Variable, optimum, regret
from generators.crossed_verdict import Case, judge, trial

from bilevel_nl import Result


def sample(generator, seeds, timelimit):
    """The counts of the verdicts, none of which may be false or raised."""
    outcomes = {seed: trial(generator(seed), timelimit) for seed in seeds}
    faults = [f"seed {seed}: {details}" for seed, (kind, details) in outcomes.items() if kind in ("false", "raised")]
    assert not faults, "\n".join(faults)
    return Counter(verdict for verdict, _ in outcomes.values())


@pytest.mark.parametrize("first", [0, 50, 100])
def test_crossed_features(first):
    counts = sample(crossed.case, range(first, first + 50), timelimit=1)
    assert counts["proved"] >= 30, counts


FOUND_BY_LONG_RUNS = {
    "a thin face among large terms": 6202,
    "huge multipliers on a tie's dependent rows": 7472,
    "a row on the value that holds only to rounding": 8450,
    "a price beside terms that cancel": 10788,
}


@pytest.mark.parametrize("name", FOUND_BY_LONG_RUNS)
def test_rare_cases(name):
    verdict, details = trial(crossed.case(FOUND_BY_LONG_RUNS[name]), 4)
    assert verdict not in ("false", "raised"), details


def test_closed_forms():
    counts = sample(closed_forms.case, [*range(30), 5355], timelimit=0.7)
    # Few proofs are possible over such ranges, so the right value is enough.
    assert counts["proved"] + counts["unproved"] >= 8, counts


def test_budgets_that_are_just_short():
    counts = sample(budgets.case, [*range(80), 632, 1168], timelimit=2)
    assert counts["proved"] >= 50, counts


def test_scips_bound_on_composed_functions():
    """The named seeds fail under SCIP's own settings, or with its own sine, products or poles."""
    named = [110, 301, 587, 1044, 1089, 3628, 4743, 8804, 12749, 14926, 30596, 32125, 32712]
    counts = Counter(map(composed.verdict, [*range(60), *named]))
    assert (counts["false"], counts["proved"] >= 35) == (0, True), counts


def problem(variables, F, f, rows, pessimistic=False):
    return Problem(variables, rows, {LEADER: F, 1: f}, pessimistic)


def threshold():
    """y = 1 while t <= 5, and then F >= 10. Beyond that F = t."""
    variables = [Variable("t", LEADER, 0, 10), Variable("y", 1, 0, 1, integer=True)]
    return problem(variables, linear({"t": 1, "y": 10}), linear({"y": -1}), [Row(1, linear({"t": 1, "y": 99}, -104))])


def toll(pessimistic):
    """Ten trucks take the road at 1 + t, a ferry for three at 4, or a detour at 8. A toll of 7 keeps seven."""
    variables = [Variable("t", LEADER), Variable("road", 1), Variable("ferry", 1, 0, 3), Variable("detour", 1)]
    cost = linear({"road": 1, "ferry": 4, "detour": 8}) | {("road", "t"): 1}
    trucks = Row(1, linear({"road": 1, "ferry": 1, "detour": 1}, -10), equal=True)
    return problem(variables, {("road", "t"): -1}, cost, [trucks], pessimistic)


def market(supply):
    """Of a demand of 5 the leader meets t, and a rival 3 at a cost of 2. The rest costs 9, so t = 2 earns 18."""
    variables = [Variable("t", LEADER, 0, 4), Variable("price", LEADER), Variable("a", 1, 0, 3)]
    demand = Row(1, linear({"t": -1, "a": -1, "b": -1}, 5), priced=True)
    return problem([*variables, Variable("b", 1, 0, supply)], {("price", "t"): -1}, linear({"a": 2, "b": 9}), [demand])


def split(pessimistic):
    """The follower splits t in any way, and the leader needs a <= 3/2."""
    variables = [Variable("t", LEADER), Variable("a", 1), Variable("b", 1)]
    rows = [Row(1, linear({"t": 1, "a": -1, "b": -1})), Row(LEADER, linear({"a": 2}, -3))]
    return problem(variables, linear({"t": -1}), linear({"a": 1, "b": 1}), rows, pessimistic)


def greedy(top):
    """Below t = 3 the follower wants n without limit. From there on n = 0 is a best response."""
    variables = [Variable("t", LEADER, 0, top), Variable("n", 1, integer=True, tail=1)]
    return problem(variables, linear({"t": 1, "n": 1}), {("n",): -3, ("n", "t"): 1}, [])


def club():
    """For t <= 8 a buyer pays a fee of 1 and takes q = (10 - t) / 2. The margin (t - 3) q is 6 at t = 6 or 7."""
    variables = [Variable("t", LEADER, integer=True), Variable("join", 1, 0, 1, integer=True), Variable("q", 1)]
    cost = {("q",): -10, ("q", "t"): 1, ("q", "q"): 1, ("join",): 1}
    return problem(variables, {("q", "t"): -1, ("q",): 3}, cost, [Row(1, linear({"q": 1, "join": -20}))])


BY_HAND = {
    "a reply that is just barred": (threshold(), Optimum(5, approached=True)),
    "a toll": (toll(pessimistic=False), Optimum(-49)),
    "a toll just under a tie": (toll(pessimistic=True), Optimum(-49, approached=True)),
    "a price at a step": (market(supply=math.inf), Optimum(-18)),
    "a price with no room left": (market(supply=1), Optimum(-math.inf)),
    "a row at some best reply": (split(pessimistic=False), Optimum(-math.inf)),
    "a row at every best reply": (split(pessimistic=True), Optimum(Fraction(-3, 2))),
    "no best reply at some x": (greedy(top=10), Optimum(3)),
    "no best reply at any x": (greedy(top=2), Optimum(math.inf)),
    "a mixed quadratic follower": (club(), Optimum(-6)),
}


@pytest.mark.parametrize("name", BY_HAND)
def test_the_oracle_on_known_answers(name):
    p, best = BY_HAND[name]
    assert optimum(p) == best


def test_regret():
    assert [regret(threshold(), {"t": t, "y": y}) for t in (5, 6) for y in (0, 1)] == [1, 0, 0, math.inf]


@pytest.mark.parametrize("kind", ["linear", "quadratic", "pricing"])
def test_the_sweep_agrees_with_active_sets(kind):
    problems = (spreads.draw(np.random.default_rng(seed), kind) for seed in range(12))
    for exact in (p for p in problems if p.nx == 1):
        assert optimum(crossed.from_matrices(exact)).value == rational.optimum(exact)


@pytest.mark.parametrize(
    ("code", "F", "bound", "verdict"),
    [
        (0, 7, 7, "proved"),
        (100, 7, 9, "unproved"),
        (100, 6, 9, "missed"),
        (470, None, None, "missed"),
        (510, None, None, "refused"),
        (0, 6, None, "false"),
        (100, 8, None, "false"),
        (100, 6, 6.5, "false"),
        (200, None, None, "false"),
        (301, 7, None, "false"),
    ],
)
def test_verdicts_on_a_maximum_of_seven(code, F, bound, verdict):
    result = Result(code, "", leader_objective=F, bound=bound)
    assert judge(Case("", least=-7, sense=-1), result)[0] == verdict

"""Annealing on prices."""

import numpy as np
import pytest
from hypothesis import given
from scipy.optimize import linprog
from support import L2, MODELS, run_of, seeds, total

import bilevel_nl
from bilevel_nl._follower.quick import quick_responses
from bilevel_nl._solvers.special.annealing import PriceSearch


@given(seeds)
def test_responses_by_sorting_are_those_of_the_simplex_method(write, seed):
    random = np.random.default_rng(seed)
    weights, cost = random.choice([-2, -1, 1, 3], (2, 3)), random.normal(size=6)
    lines = [f"var y{j} >= -1, <= {j % 3 + 1} {L2};" for j in range(6)]
    lines += [f"var x; minimize F: x; minimize f: x * ({total(np.ones(6), 'y')}) {L2};"]
    rows = np.block([[weights[0], np.zeros(3)], [np.zeros(3), weights[1]]])
    lines += [f"s.t. a: {total(rows[0], 'y')} = 0 {L2}; s.t. b: -1 <= {total(rows[1], 'y')} <= 0.5 {L2};"]
    run = run_of(write("\n".join(lines)))
    y = quick_responses(run.levels.followers.merged)(cost)
    box = [(-1, j % 3 + 1) for j in range(6)]
    assert cost @ y == pytest.approx(linprog(cost, [rows[1], -rows[1]], [0.5, 1], rows[:1], [0], box).fun)
    assert rows[0] @ y == pytest.approx(0)


def test_annealing_alone_reaches_the_proved_tariff():
    run = run_of(MODELS / "tariff.mod")
    run.verifier.offer(run.levels.followers.best_response(run.bilevel.start).z, "reply")
    PriceSearch(run, run.levels.forms.convex).advance(1.0)
    assert run.best.value / run.model.scale == pytest.approx(bilevel_nl.solve(MODELS / "tariff.mod").leader_objective)

"""Search and enumeration over the leader's integers, against brute force."""

import itertools

import numpy as np
import pytest
from generators.random_linear import draw, enumerate_optimum, spell
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog
from support import L2, MODELS, run_of, seeds, total

from bilevel_nl._core.errors import Clash, Code
from bilevel_nl._solvers.exact.enumeration.search import Decisions


def by_enumeration(path):
    """F, or infinity if it is proved infeasible, with no tree to help."""
    run = run_of(path)
    decisions = Decisions(run)
    decisions.enumerate(np.inf)
    if run.gate.claim.code == Code.INFEASIBLE:
        return np.inf, decisions
    assert run.gate.proved
    return run.best.value / run.model.scale, decisions


@given(seeds, seeds)
def test_enumeration_on_general_integers(write, seed, spelling):
    problem = draw(seed, integer=True, bounded=True)
    text, back = spell(problem, spelling)
    try:
        found = by_enumeration(write(text))[0]
    except Clash:  # the bounds alone clash
        found = np.inf
    assert (found if found == np.inf else back(found)) == pytest.approx(enumerate_optimum(problem), abs=1e-6)


@given(seeds, st.sampled_from(["close", "keep", "switch"]), st.booleans())
def test_enumeration_on_interdiction(write, seed, kind, opposed):
    """Closing only takes responses away. Switching also eases a row, as opening a power line does."""
    random, n = np.random.default_rng(seed), 7
    rows, limits = random.integers(-1, 4, (3, n)), random.integers(3, 12, 3)
    gain, caps, weights = random.integers(1, 6, n), random.integers(1, 4, n), random.integers(1, 3, n)
    loss, eased = gain if opposed else random.integers(-4, 5, n), random.integers(0, 3, n) * (kind == "switch")
    cut = [f"(1 - x{j})" if kind == "keep" else f"x{j}" for j in range(n)]
    lines = [
        f"var x{j} binary; var y{j} >= 0 {L2}; s.t. u{j}: y{j} <= {caps[j]} * (1 - {cut[j]}) {L2};" for j in range(n)
    ]
    relief = " + ".join(f"{e} * {c}" for e, c in zip(eased, cut))
    lines += [f"s.t. r{i}: {total(rows[i], 'y')} + 0.5 * y0 <= {limits[i]} + {relief} {L2};" for i in range(3)]
    lines += [f"s.t. budget: {' + '.join(f'{w} * {c}' for w, c in zip(weights, cut))} <= 3;"]
    lines += [f"minimize F: {total(loss, 'y')}; maximize f: {total(gain, 'y')} {L2};"]

    best, rows = np.inf, rows + 0.5 * np.eye(n)[0]
    for x in map(np.array, itertools.product((0, 1), repeat=n)):
        if weights @ x <= 3:
            box, room = np.c_[0 * x, caps * (1 - x)], limits + eased @ x
            most = linprog(-gain, rows, room, bounds=box).fun
            best = min(best, linprog(loss, np.vstack([rows, -gain]), np.r_[room, most + 1e-10], bounds=box).fun)
    found, decisions = by_enumeration(write("\n".join(lines)))
    assert found == pytest.approx(best, abs=1e-6)
    assert decisions.evaluator.is_interdiction == (not eased.any())


def test_interdiction_spares_most_decisions():
    found, decisions = by_enumeration(MODELS / "interdiction.mod")
    assert (found, decisions.tried < 106) == (pytest.approx(3), True)  # 106 is all of them


def test_local_search_exchanges_a_greedy_choice(write):
    # Greed takes the first two items, but the second and third are better together.
    run = run_of(
        write(f"""var x {{1..3}} binary; var y {{1..3}} >= 0 {L2}; s.t. b: x[1] + x[2] + x[3] <= 2;
        maximize F: 5 * y[1] + 4 * y[2] + 6 * y[3] * x[2]; minimize f: sum {{j in 1..3}} (y[j] - x[j])^2 {L2};""")
    )
    Decisions(run).improve(1.0)
    assert run.best.value / run.model.scale == pytest.approx(10)

"""Points that are C- or M-stationary and no more, and points that are B-stationary but not strongly."""

import numpy as np
import pytest
from support import run_of

from bilevel_nl._verify.stationarity import certify

PAIR = "var x := 0; var y := 0; s.t. pair: 0 <= x complements y >= 0; minimize F: "
SPURIOUS = {
    "C-stationary": (PAIR + "(x - 1)^2 + (y - 1)^2 + x^4 * y;", 1),
    "M-stationary": (PAIR + "(x - 1)^2 + y^3 + y^2;", 0),
    "M-stationary, the other way": (PAIR + "x^4 + (y - 1)^4;", 0),
    "stationary for one multiplier only": (
        """var x >= 0, <= 1, := 0; var y >= 0, suffix level 2; minimize F: -y + x^4 / 4;
        minimize f: y suffix level 2; s.t. g: y >= x suffix level 2;""",
        -0.75,
    ),
}


def certificate_at_start(path):
    run = run_of(path)
    kkt = run.levels.kkt
    w = kkt.lift(run.bilevel.start)  # with zero multipliers on the follower's rows
    assert kkt.mpec.violation(w) == kkt.mpec.pairs.residual(w) == 0
    return certify(kkt, kkt.mpec, w, run.clock), kkt.mpec, w


@pytest.mark.parametrize("name", SPURIOUS)
def test_it_is_refused_and_auto_leaves_it(write, solve, name):
    model, optimum = SPURIOUS[name]
    certificate, mpec, w = certificate_at_start(write(model))
    assert certificate.kind is None
    assert mpec.objective.value(certificate.better) < mpec.objective.value(w)
    assert mpec.pairs.residual(certificate.better) == pytest.approx(0)
    result = solve(model, search="local")
    assert (result.code, result.leader_objective) == (1, pytest.approx(optimum, abs=1e-6))


def test_b_stationary_but_not_strongly(write, solve):
    model = "var z := 0; " + PAIR + "x + y - z + z^4; s.t. a: z <= 4 * x; s.t. b: z <= 4 * y;"
    assert certificate_at_start(write(model))[0].kind == "B"
    assert "(B-stationary)" in solve(model, search="local").message


def test_relax_finishes_on_the_branch_so_that_the_pair_is_exact_early(solve):
    result = solve(PAIR + "(x - 1)^2 + (y - 2)^2;", method="relax")
    assert (result.code, result.values["x"]) == (1, pytest.approx(0, abs=1e-11))
    assert len(result.history) <= 6


def test_strongly_stationary(write):
    assert certificate_at_start(write(PAIR + "x + exp(y);"))[0].kind == "strong"


def test_a_kink_is_not_certified(write):
    assert certificate_at_start(write("var x >= -1, <= 1, := 0; minimize F: -abs(x);"))[0].kind is None


def test_wrong_multipliers_do_not_pass(write):
    run = run_of(write(SPURIOUS["M-stationary"][0]))
    kkt = run.levels.kkt
    guess = kkt.bilevel.no_multipliers()
    guess.rows[:] = 3
    assert certify(kkt, kkt.mpec, np.zeros(3), run.clock, type(guess)(guess.rows, np.zeros(3))).kind is None


def test_a_method_that_is_stopped_short_gets_code_100(solve):
    model = "var x := 1; var y suffix level 2; minimize F: (y - 1.01)^2; minimize f: (y - x)^2 suffix level 2;"
    result = solve(model, method="bipa", bipa_failures=1)
    assert (result.code, result.values["x"], result.verified.stationarity) == (100, 1, None)

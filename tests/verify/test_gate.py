"""The one gate for claims: what it makes of evidence, and that nothing goes round it."""

import math
import re
import subprocess
import sys

import numpy as np
import pytest
from support import L2, MODELS, ROOT, run_of

import bilevel_nl
from bilevel_nl._core.errors import Code, Halt
from bilevel_nl._frontends.describe import describe
from bilevel_nl._solvers.exact.enumeration.search import Decisions
from bilevel_nl._verify.gate import Approach, Bound, Source

COPY = f"var x >= 1, <= 3; var y >= 0 {L2}; minimize F: x + y; minimize f: y {L2}; copy: y >= x {L2};"
OURS, THEIRS = Source("our search"), Source("their search", "SCIP")


@pytest.fixture
def run(write):
    """With the verified point x = y = 2, where F = 4."""
    run = run_of(write(COPY))
    assert run.verifier.offer(np.array([2.0, 2.0]), "test").passed
    return run


def claims(run):
    result = describe(run, None)
    return result.code, result.bound, result.verified and result.verified.proof


def test_only_the_gate_names_a_claim():
    for path in (ROOT / "bilevel_nl").rglob("*.py"):
        if path.name not in ("gate.py", "errors.py", "describe.py", "contrib.py"):
            assert not re.search(r"Code\.(GLOBAL|INFEASIBLE|UNBOUNDED)\b", path.read_text()), path
    with pytest.raises(AssertionError):
        Halt(Code.INFEASIBLE, "because I say so")


def test_each_library_has_one_way_in():
    sources = {path.name: path.read_text() for path in (ROOT / "bilevel_nl").rglob("*.py")}
    assert [name for name, text in sources.items() if re.search(r"\.optimize\w*\(|scipopt\.Model\(", text)] == [
        "scip.py"
    ]
    assert [name for name, text in sources.items() if "integral=True" in text] == ["mip.py"]


def test_a_bound_proves_only_what_it_closes(run):
    assert claims(run) == (100, None, None)
    run.gate.add(Bound(3.9999, OURS))
    assert claims(run) == (100, 3.9999, "checked")
    run.gate.add(Bound(4, THEIRS))
    assert claims(run) == (0, 4, "library")
    assert "library's tree (SCIP)" in describe(run, None).message
    run.gate.add(Bound(4 - 1e-9, OURS))
    assert claims(run) == (0, 4, "checked")


def test_a_later_point_drops_every_bound_of_the_source_that_it_contradicts(run):
    for bound in (Bound(1, OURS), Bound(1.5, THEIRS), Bound(4, THEIRS)):
        run.gate.add(bound)
    run.verifier.offer(np.array([1.0, 1.0]), "test")
    assert claims(run) == (100, 1, "checked")
    assert "better than the bound from their search" in describe(run, None).message


def test_infeasibility_does_not_outlive_a_point(write):
    run = run_of(write(COPY))
    run.gate.add(Bound(math.inf, THEIRS, reason="nothing fits"))
    assert (claims(run), "library's tree" in describe(run, None).message) == ((200, None, None), True)
    run.verifier.offer(np.array([1.0, 1.0]), "test")
    assert claims(run) == (100, None, None)


@pytest.mark.parametrize("value", [4, math.inf, math.nan])
def test_evidence_at_risk_counts_for_nothing(run, value):
    run.gate.add(Bound(value, THEIRS, risk="a number is too large"))
    assert claims(run) == (100, None, None)


def test_only_a_value_that_is_approached_gets_a_wider_gap(run):
    run.gate.add(Bound(4 - 2e-5, THEIRS))
    assert not run.gate.proved
    run.gate.add(Bound(4 - 2e-5, THEIRS, approach=Approach.TIE))
    assert not run.gate.proved
    run.gate.add(Bound(4 - 2e-5, THEIRS, approach=Approach.OPEN_ROW))
    assert "proved to a gap of 1e-05" in describe(run, None).message


def test_a_constant_in_the_objective_does_not_widen_the_gap(write):
    run = run_of(write(COPY.replace("x + y", "x + y + 1e8")))
    run.verifier.offer(np.array([1.25, 1.25]), "test")
    run.gate.add(Bound(1e8 + 2, OURS))
    assert not run.gate.proved


def test_no_proof_over_a_follower_that_is_only_searched(solve):
    result = solve(f"var x >= 0, <= 1; var y >= 0, <= 9 {L2}; minimize F: x + y; minimize f: y + floor(y) {L2};")
    assert (result.leader_objective, result.verified.follower) == (pytest.approx(0, abs=1e-8), "searched")
    assert (result.code > 0, "No proof: the follower is only searched" in result.message) == (True, True)


SPLIT = f"var x >= 0; var y {{1..2}} >= 0 {L2}; minimize f: y[1] + y[2] {L2}; need: y[1] + y[2] >= x {L2};"


@pytest.mark.parametrize(
    ("leader", "ties", "stands"),
    [
        ("maximize F: y[1];", "optimistic", True),
        ("maximize F: y[1];", "pessimistic", False),
        ("maximize F: x;", "pessimistic", True),
        ("maximize F: x; safe: y[2] <= 5;", "pessimistic", False),
        ("maximize F: x; cap: x + y[1] <= 1e15;", "optimistic", False),
        ("maximize F: -1 / (1 + x);", "optimistic", False),
    ],
)
def test_a_ray_is_tested_in_the_problem_as_posed(write, leader, ties, stands):
    run = run_of(write(SPLIT + leader), ties=ties)
    assert run.gate.add_ray(np.zeros(3), np.array([1.0, 1.0, 0.0]) / run.model.units, "test") == stands
    assert (run.gate.claim.code if run.gate.claim else None) == (300 if stands else None)


@pytest.mark.parametrize(
    ("model", "proof"),
    [("toll.mod", "checked"), ("facilities.mod", "library"), ("colson_bipa4.mod", "library")],
)
def test_the_result_says_what_its_proof_rests_on(model, proof):
    result = bilevel_nl.solve(MODELS / model)
    assert (result.code, result.verified.proof) == (0, proof)
    assert ("Proof: checked" if proof == "checked" else "Proof: rests on a library's tree") in result.message


def test_the_shared_cases(shared):
    done = subprocess.run(
        [sys.executable, shared / "judge/cases.py", shared / "cases/proofs"], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout


def test_a_gap_reads_sensibly():
    run = run_of(MODELS / "interdiction.mod")
    run.gate.add(Bound(-1e6, Source("a test")))
    assert run.gate.standing() == "bound -1000000"
    Decisions(run).improve(1.0)
    assert run.gate.standing().endswith("gap over 100%")
    run.gate.add(Bound(-0.0, Source("a test")))
    assert run.gate.standing() == "bound 0, gap 100.00%"

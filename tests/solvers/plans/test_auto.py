"""The default method on the kinds of problem that defeat a plain KKT solve."""

import csv
import re

import pytest
from support import L2, MODELS, RUGGED, run_of

import bilevel_nl
from bilevel_nl._solvers.local.multistart import budgets
from bilevel_nl._solvers.local.multistart.survey import survey
from bilevel_nl._solvers.plans.auto import budgets as auto_budgets
from bilevel_nl._solvers.plans.auto import stages
from bilevel_nl._solvers.run import progress

BOX = "var x >= -1, <= 1, := 1; var y >= -1, <= 1, := 1, suffix level 2;"
CASES = {
    "a KKT point that is the follower's maximum": (
        BOX + "minimize F: x^2 + y^2; minimize f: -y^2 + x * y suffix level 2;",
        1,
    ),
    "a reply that jumps": (BOX + "minimize F: (x - 0.25)^2 + y^2; minimize f: y^3 / 3 - x * y suffix level 2;", 0.25),
    "a jump on either side": (
        BOX + "minimize F: (x - 0.25)^2 + y^2; minimize f: y^3 / 3 - x^2 * y suffix level 2;",
        0.3125,
    ),
    "a rival on a moving bound": (
        """var x >= -3, <= 2, := 1; var y := 1 suffix level 2; minimize F: (y + 1)^2;
        minimize f: y^3 - 3 * y suffix level 2; s.t. g: y >= x suffix level 2;""",
        1,
    ),
    "no multipliers": (
        BOX
        + "minimize F: (x - 0.5)^2 + y^2; minimize f: (1 + x^2) * y suffix level 2; s.t. g: y^2 <= 0 suffix level 2;",
        0,
    ),
    "a tie": (BOX + "minimize F: x^4 + (y - 0.3)^4; minimize f: x * y suffix level 2;", 0),
    "a kink in the follower": (BOX + "minimize F: (x - 0.5)^2 + y^2; minimize f: abs(y - x) suffix level 2;", 0.125),
    "integers": (
        """var n {1..2} integer >= 0, <= 9; var y suffix level 2; minimize F: (y - 4.4)^2 + (n[1] - 1.3)^4 + n[2] / 100;
        minimize f: exp(y) - exp(n[1] + n[2]) * y suffix level 2;""",
        0.16 + 0.0081 + 0.03,
    ),
    "a start outside the domain": (
        "var x := -5; var y := -5 suffix level 2; minimize F: x - log(y); minimize f: y - x * log(y) suffix level 2;",
        1,
    ),
    "a step that leaves the domain": (
        "var x := 30; var y >= 0; minimize F: x - 2 * sqrt(x) + y; s.t. c: 0 <= y complements x + 1 >= 0;",
        -1,
    ),
    "bad scaling and huge multipliers": (
        """var x >= 0, <= 3; var y suffix level 2; minimize F: 1e-3 * cosh(y - 2) + 1e-3 * cosh(x - 2);
        minimize f: 1e7 * exp(y) suffix level 2; s.t. g: 1e-7 * y >= 1e-7 * x suffix level 2;""",
        2e-3,
    ),
    "infeasible from the start only": (
        "var x >= -3, <= 3, := -2; minimize F: x^2; s.t. c: x^3 - 3 * x >= 18 - 1e-9;",
        9,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_it_finds_the_optimum(solve, name):
    result = solve(CASES[name][0])
    assert result.solved, result.message
    assert result.leader_objective == pytest.approx(CASES[name][1], abs=2e-6)


def test_a_nonconvex_follower_is_proved(solve):
    assert solve(CASES["a reply that jumps"][0]).verified.follower == "proved"


@pytest.mark.parametrize(
    ("model", "code"),
    [
        ("var x >= 1; var y suffix level 2; minimize F: -x * y; minimize f: (y - x)^2 suffix level 2;", 301),
        ("var x; var y >= 0; minimize F: x; s.t. c: x^2 + y^2 <= 1; s.t. p: 0 <= y complements x - 2 >= 0;", 201),
        ("var x; var y >= 0; minimize F: x^4; s.t. c: x * y >= 1; s.t. p: 0 <= y complements x >= 0;", 201),
    ],
)
def test_unbounded_and_infeasible_nonlinear_problems(solve, model, code):
    assert solve(model).code == code


# SCIP has no atan, so only restarts can work on it.


def test_effort_and_repeatability(solve):
    local, first, again, parallel = (solve(RUGGED, **o) for o in ({"search": "local"}, {}, {}, {"threads": 2}))
    assert first.leader_objective <= min(local.leader_objective, -8)
    assert len(local.history) < len(first.history)
    for other in (again, parallel):
        assert other.values == first.values
        assert [step.note for step in other.history] == [step.note for step in first.history]
    assert [step.note for step in solve(RUGGED, seed=1).history] != [step.note for step in first.history]


def test_a_global_search_goes_on_to_the_time_limit(solve):
    result = solve(RUGGED, search="global", timelimit=4)
    assert result.code == 400
    assert result.verified.stationarity


def test_it_says_what_it_chose_and_why(capsys):
    bilevel_nl.solve(MODELS / "cournot.mod", outlev=1, search="local")
    assert "Method: a homotopy on the KKT form, since the lower level is an equilibrium." in capsys.readouterr().out


def test_the_field_cases(shared):
    folder = shared / "problems/field"
    for row in csv.DictReader((folder / "reference.csv").read_text().splitlines()):
        for method in ["auto", "ir", "bltrust"] if row["name"].startswith(("vi_", "nash_")) else ["auto"]:
            result = bilevel_nl.solve(folder / row["name"], method=method)
            if row["best"]:
                assert result.leader_objective == pytest.approx(float(row["best"]), abs=1e-6), (row["name"], method)
            else:
                assert result.status == row["status"]


def test_the_survey_finds_a_sliver_in_which_the_response_jumps(write):
    # The follower picks y = 1 only for x within 0.03 of 1.3.
    run = run_of(
        write("""var x >= -2, <= 2, := -1; var y >= -1, <= 1, suffix level 2; minimize F: (x + 1)^2 / 10 + 1 - y;
        minimize f: -y^2 + y * ((x - 1.3)^2 - 0.03^2) suffix level 2;""")
    )
    assert next(survey(run)).w[:2] == pytest.approx([1.3, 1], abs=0.03)


def test_a_light_penalty_finds_tolls_that_induce_the_system_optimum(shared):
    result = bilevel_nl.solve(shared / "problems/macmpec/tap-15.nl.gz")
    assert result.leader_objective == pytest.approx(184.295, abs=1e-3)


def test_a_problem_with_no_objective_ends_at_its_first_point(solve):
    result = solve("var y {1..2} >= 0; s.t. p {i in 1..2}: 0 <= y[i] complements y[i]^3 + y[3 - i] / 2 - i >= 0;")
    assert result.code == 0
    assert "restart" not in {step.method for step in result.history}


def test_a_large_problem_has_a_point_before_any_search(solve):
    model = f"""var x >= 0, <= 9, := 2; var y {{1..200}} >= 0 {L2}; minimize F: sum {{i in 1..200}} cosh(y[i] - 1);
        minimize f: sum {{i in 1..200}} (y[i] - x)^2 {L2};"""
    result = solve(model, callback=lambda step: True)
    assert (result.code, result.values["y[7]"], result.history[0].note) == (402, pytest.approx(2), "a first point")


HARD = """var x {1..22} >= 0; var y {1..22} >= 0; minimize F: sum {i in 1..22} ((x[i] - 1)^2 + (y[i] - 1)^2);
    s.t. p {i in 1..22}: 0 <= x[i] complements y[i] >= 0;"""


def test_a_time_limit_is_used_while_a_gap_remains(solve, monkeypatch, capsys):
    monkeypatch.setattr(budgets, "SEARCH", 0.05)
    monkeypatch.setattr(auto_budgets, "QUADRATIC_PROOF", 0.05)
    monkeypatch.setattr(stages, "TURN", 0.05)
    monkeypatch.setattr(progress, "_SILENCE", 0.2)
    brief, long = solve(HARD), solve(HARD, timelimit=4, outlev=1)
    assert (brief.code, "time limit" in brief.message) == (1, False)
    assert "time limit" in long.message
    assert brief.bound < long.bound < long.leader_objective == pytest.approx(22)
    assert re.search(r"\d s: F = 22, bound [\d.]+, gap [\d.]+%", capsys.readouterr().out)


def test_the_cases_with_a_binary_leader(shared):
    for name, value in (("one_cut_interdiction", 183), ("sqrt_closed_site", 7)):
        result = bilevel_nl.solve(shared / f"cases/binary/{name}.mod")
        assert (result.code, result.leader_objective) == (0, pytest.approx(value))


@pytest.mark.parametrize(("name", "value"), [("toll10", 27911), ("path10", 42), ("bid14", 84.925404)])
def test_applications_are_proved(shared, name, value):
    result = bilevel_nl.solve(shared / f"problems/applications/{name}.nl.gz")
    assert (result.code, result.leader_objective) == (0, pytest.approx(value))


def test_a_square_lcp_is_solved_by_newtons_method(solve):
    result = solve("""param n := 30; var v {1..n, 1..n};
        s.t. rest {i in 1..n, j in 1..n}: 0 <= v[i,j] <= 0.04 complements 4 * v[i,j] - 1 / (n + 1)^2
            - (if i > 1 then v[i-1,j]) - (if i < n then v[i+1,j]) - (if j > 1 then v[i,j-1]) - (if j < n then v[i,j+1]);
        """)
    assert (result.code, result.method, result.values["v[15,15]"]) == (0, "ir", pytest.approx(0.04))


def test_the_first_response_is_completed_with_the_leaders_own_slacks(solve):
    result = solve(
        f"""var x >= 1, <= 2; var loss {{1..60}} >= 0; var y {{1..60}} {L2}; minimize F: sum {{i in 1..60}} loss[i];
        s.t. miss {{i in 1..60}}: loss[i] >= 5 - y[i]; minimize f: sum {{i in 1..60}} (y[i] - x)^2 {L2};"""
    )
    assert (result.history[0].method, result.history[0].objective) == ("reply", pytest.approx(240))
    assert result.leader_objective == pytest.approx(180)


def test_the_log_announces_no_descents_where_none_run(solve, capsys, monkeypatch):
    monkeypatch.setattr(auto_budgets, "LINEAR_TRIAL", 0.0)
    result = solve(
        """var x >= 0, <= 8; var y >= 0 suffix level 2; minimize F: -x - 10 * y; minimize f: y suffix level 2;
        a: -25 * x + 20 * y <= 30 suffix level 2; b: x + 2 * y <= 10 suffix level 2;
        c: 2 * x - y <= 15 suffix level 2; d: 2 * x + 10 * y >= 15 suffix level 2;""",
        outlev=1,
    )
    assert (result.code, {step.method for step in result.history}) == (0, {"vertex", "bb"})
    assert "homotopy" not in capsys.readouterr().out

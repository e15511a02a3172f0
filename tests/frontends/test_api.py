import pickle

import pytest
from support import MODELS

import bilevel_nl
from bilevel_nl._io.formats import read_problem


def test_the_result():
    result = bilevel_nl.solve(MODELS / "toll.mod")
    assert (result.code, result.status, result.solved) == (0, "optimal", True)
    assert (result.leader_objective, result.follower_objective) == pytest.approx((49, 68))
    assert result.values == pytest.approx({"toll": 7, "road": 7, "ferry": 3, "detour": 0})
    assert result.multipliers == pytest.approx({"trucks": 8})
    assert (result.verified.follower, result.verified.stationarity) == ("proved", "strong")
    assert [step.number for step in result.history] == list(range(1, len(result.history) + 1))


def test_data_files_and_a_models_own_options():
    files = MODELS / "colson_falkliu95.mod", MODELS / "colson_falkliu95b.dat"
    assert bilevel_nl.solve(*files, method="bipa").leader_objective == pytest.approx(-2.25)
    assert read_problem(list(files))[1].keys() == {"bipa_failures"}
    assert "2 steps in a row" in bilevel_nl.solve(*files, method="bipa", bipa_failures=1).message


def test_a_callback_watches_and_stops():
    seen = []
    result = bilevel_nl.solve(
        MODELS / "colson_bipa5.mod", method="bipa", callback=lambda step: seen.append(step) or step.number == 9
    )
    assert (result.code, result.status, len(seen)) == (402, "limit", 9)
    assert result.values["x"] == seen[-1].leader["x"]
    assert result.verified.violation <= 1e-6


@pytest.mark.parametrize("method", ["ir", "bipa", "bltrust", "auto"])
def test_a_users_follower_solver(solve, method):
    asked = []

    def follower(values):
        asked.append(values["x"])
        return {"y": max(values["x"], 0.5)}

    model = (
        "var x := 3; var y >= 0.5 suffix level 2; minimize F: (x - 2)^2 + y^2; minimize f: cosh(y - x) suffix level 2;"
    )
    result = solve(model, method=method, follower=follower)
    assert result.values == pytest.approx({"x": 1, "y": 1}, abs=1e-3)
    assert len(set(asked)) > 1


def test_the_check_does_not_trust_a_users_follower():
    result = bilevel_nl.solve(MODELS / "andreani_quadratic5.mod", method="bltrust", follower=lambda values: {"y": 0.9})
    assert result.solved
    assert result.values["y"] != pytest.approx(0.9)
    assert result.values["y"] == pytest.approx(min(2 * result.values["x"] + 1, 5))


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (["absent.nl"], {}, "cannot find"),
        ([MODELS / "toll.mod"], {"time_limit": 1}, "did you mean timelimit"),
        ([MODELS / "toll.mod"], {"method": "ir", "follower": lambda values: {}}, "no value for road"),
        ([42], {}, "one Pyomo model"),
    ],
)
def test_bad_input_raises(arguments, options, message):
    with pytest.raises(bilevel_nl.InputError, match=message):
        bilevel_nl.solve(*arguments, **options)


@pytest.mark.parametrize(("sense", "sign"), [("minimize", 1), ("maximize", -1)])
@pytest.mark.parametrize(
    ("row", "dual"), [("x >= 1", 2), ("-1000 * x <= -1000", -0.002), ("x + z = 1", 2), ("x^3 >= 1", 2 / 3)]
)
def test_duals_have_ampls_signs(solve, sense, sign, row, dual):
    result = solve(f"var x := 2; var z >= 0, <= 0; {sense} F: {sign} * x^2; s.t. c: {row};")
    assert result.multipliers["c"] == pytest.approx(sign * dual)


def test_merged_rows_give_their_dual_to_the_one_that_binds(solve):
    result = solve("""var x; var y; minimize F: x^2 + y^2;
        s.t. loose: x + y >= 1; s.t. tight: -2*x - 2*y <= -4; s.t. far: 3*x + 3*y <= 30;""")
    assert result.multipliers == pytest.approx({"loose": 0, "tight": -1, "far": 0})


def test_the_public_types_stay_where_stored_pickles_look_for_them():
    stored = [b"cbilevel_nl._result\n%s\n." % name for name in (b"Result", b"Iteration", b"Verification")]
    stored.append(b"cbilevel_nl._errors\nInputError\n.")
    expected = [bilevel_nl.Result, bilevel_nl.Iteration, bilevel_nl.Verification, bilevel_nl.InputError]
    assert list(map(pickle.loads, stored)) == expected

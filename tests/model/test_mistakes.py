"""Modelling mistakes get a message in the model's own names."""

import pytest
from support import as_nl, cli

X = "var price >= 0, <= 5; minimize F: price;"
Y = "var load suffix level 2;"
F = "minimize cost: (load - price)^2 suffix level 2;"


@pytest.mark.parametrize(
    ("model", "code", "words"),
    [
        (X + "var load;" + F, 520, ["objective cost but no variables", "level 2"]),
        (X + Y + F + "drop cost; s.t. c: load >= price;", 520, ["(load) but no objective", "plain `solve;`"]),
        (X + "var load suffix level 3;" + F, 520, ["load has level 3"]),
        (
            X + "var load integer suffix level 2; s.t. r: load^3 <= 8 suffix level 2;" + F,
            510,
            ["integer follower variables (load)"],
        ),
        (X + Y + F + "minimize again: load suffix level 2;", 520, ["several objectives (cost, again)"]),
        (X + "var load suffix follower 2;" + F, 520, ["load has suffix follower but not level 2"]),
        (
            X + "var load suffix level 2 suffix pair 1; s.t. m: load >= price suffix level 2 suffix pair 2;",
            520,
            ["load has pair 1, but no row"],
        ),
        (
            X + "var load suffix level 2 suffix pair 1; s.t. m: load = price suffix level 2 suffix pair 1;",
            520,
            ["row m", "one inequality"],
        ),
        (X + Y + F + "s.t. p: 0 <= load complements price >= 0 suffix level 2;", 510, ["row p has level 2"]),
        (X + "var load >= 2, <= 1 suffix level 2;" + F, 200, ["bounds of variable load cross (2 > 1)"]),
        (
            X + Y + F + "s.t. low: load >= 2 suffix level 2; s.t. high: load <= 1 suffix level 2;",
            200,
            ["row low and row high contradict"],
        ),
        (
            X + Y + "minimize cost: load suffix level 2; s.t. floor: load >= price;",
            200,
            ["follower is unbounded", "(floor)"],
        ),
        (X + Y + "minimize cost: -load^2 - price * load suffix level 2;", 500, ["follower is unbounded", "bound load"]),
        (
            X + Y + F + "s.t. ring: load^2 + price <= -1 suffix level 2;",
            201,
            ["follower is infeasible at every x tried", "(ring)"],
        ),
        (X + "var load; minimize cost: load^2;", 0, ["objective F and ignoring cost", "level 2"]),
        (
            X + Y + F + "s.t. cap: price <= 2 suffix level 2;",
            0,
            ["row cap has level 2 but no variable of the follower"],
        ),
        (X + Y + F + "s.t. cap: load <= 2;", 0, ["the follower ignores cap"]),
        (
            X + Y + "minimize cost: price suffix level 2; s.t. c: load >= 0 suffix level 2;",
            0,
            ["objective cost has no variable of the follower"],
        ),
    ],
)
def test_message(solve, model, code, words):
    result = solve(model)
    assert result.code == code, result.message
    for text in words:
        assert text in result.message


def test_objno_chooses_among_the_leaders_objectives(solve):
    model = Y + "var price >= 0, <= 5;" + F + "minimize low: price; maximize high: price;"
    assert [solve(model, objno=k).values["price"] for k in (1, 2)] == [0, 5]


def test_presolve_left_on(write, solve, tmp_path):
    assert "option presolve 0" in solve(X + Y + F + "option presolve 10;").message
    path = as_nl(write(X + Y + F), tmp_path)
    printed = cli(path, "-s", "-AMPL", env={"presolve": "10"}).stdout
    assert "option presolve 0" in printed + path.with_suffix(".sol").read_text()
    cli(path, "-AMPL", env={"presolve": "0"})
    assert "presolve" not in path.with_suffix(".sol").read_text()

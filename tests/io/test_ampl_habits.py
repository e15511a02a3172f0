"""What published AMPL scripts do: inspect, edit and solve again."""

import pytest
from support import cli

import bilevel_nl

DIET = """var x {1..3} >= 0, <= 4; minimize cost: x[1] + 2 * x[2] + 5 * x[3];
    need: x[1] + x[2] + x[3] >= 6;"""
EQUILIBRIUM = """var toll >= 0, <= 20; var s {i in 1..2} >= 0, suffix level 2, suffix pair i;
    maximize revenue: toll * s[1];
    one: toll + 1 - (10 - s[1] - s[2]) >= 0 suffix level 2 suffix pair 1;
    two: 4 - (10 - s[1] - s[2]) >= 0 suffix level 2 suffix pair 2;"""


@pytest.fixture
def printed(write):
    """What a script prints, without the solver's own output."""

    def run(text):
        done = cli(write(text), "wantsol=8")
        assert (done.returncode, done.stderr) == (0, "")
        return done.stdout

    return run


def test_chained_comparisons(printed):
    script = """param n := 4; check {i in 1..n}: 0 < i <= n < 5;
        set S := {i in 1..9: 2 <= i < n != 3}; var x; minimize F: x^2;
        if 1 < 3 < 2 then print 0; else print card(S), sum {i in 1..5} (if 5 > i >= 3 then i);"""
    assert printed(script) == "2 7\n"


def test_an_include_sees_the_loop_that_it_is_in(write, printed):
    write("print k; if k = 2 then break;", "body.inc")
    write("print 'last';", "last.inc")
    script = """var x; minimize F: x^2;
        for {k in 1..3} { include body.inc }
        for {k in 5..5} { include "body.inc"; print 6 }
        if 1 > 0 then include last.inc
        print 'end';"""
    assert printed(script).split() == ["1", "2", "5", "6", "last", "end"]


def test_built_in_suffixes(printed):
    script = """solve; print x[1].rc, x[2].rc, x[3].rc; print x[1].urc, x[1].lrc, x[2].uslack, x[1].ub0, x[1].astatus;
        print need.ldual, need.udual, need.lbs, cost.result, cost.sense;"""
    assert printed(DIET + script).splitlines() == ["-1 0 3", "-1 0 2 4 in", "2 0 6 solved minimize"]


def test_suffixes_of_pairs(printed):
    script = """var x := 3; var y := 1; var z := 2; minimize F: x^2;
        a: y >= 0 complements x >= y - 4; b: 0 <= z <= 2 complements x - 1;
        print a.Lslack, a.Rslack, a.slack, a, b.Lub, b.Rbody, b.Rslack, b; fix z := 0;"""
    assert printed(script) == "1 6 1 1 2 2 Infinity -2\n"


def test_a_models_own_suffix_hides_a_built_in_one(printed):
    assert printed("suffix init; var x := 3; minimize F: x^2; let x.init := 7; print x.init;") == "7\n"


@pytest.mark.parametrize(
    ("domain", "best"),
    [("{0, 2.5, 7}", 2.5), ("1..9", 4), ("{0} union interval[4.5, 6]", 4.5), ("interval[0, 3]", 3), ("{8}", 8)],
)
def test_a_variable_in_a_set(solve, domain, best):
    result = solve(f"""var z in {domain}; var y >= 0 suffix level 2;
        minimize F: (y - 3.8)^2; minimize f: (y - z)^2 suffix level 2;""")
    assert (result.code, result.values["z"]) == (0, pytest.approx(best))


def test_redeclare_delete_and_update_data(printed):
    script = """param p; param q := 2 * p; var x; minimize F: x; low: x >= q; data; param p := 1; model;
        solve; print x;
        update data p; data; param p := 3; model; solve; print x;
        redeclare param q := p + 1; var y >= 10; redeclare s.t. low: x >= q + y; solve; print x;
        purge y; redeclare var x >= -2; solve; print x;"""
    assert printed(script).split() == ["2", "6", "14", "-2"]


def test_named_problems_keep_their_own_choices(printed):
    script = """param cuts default 0; param at {1..cuts}; var x >= -9, <= 9; var y;
        minimize outer: x; cut {k in 1..cuts}: x >= at[k];
        minimize inner {k in 1..2}: (y - x - k)^2;
        problem Master: x, outer, cut; problem Sub {k in 1..2}: y, inner[k];
        for {k in 1..2} { solve Master; solve Sub[k]; print round(x, 6), round(y, 6); let cuts := k; let at[k] := y; }
        problem Master; drop cut[2]; problem Sub[1]; problem; solve Master; print round(x, 6);"""
    assert printed(script).splitlines() == ["-9 -8", "-8 -6", "problem Sub[1];", "-8"]


def test_rows_may_still_be_called_problem_and_expand(solve):
    text = "var x {1..2}; minimize F: x[1] + x[2]; problem: x[1] >= 1; expand {i in 2..2}: x[i] >= 2;"
    assert solve(text).leader_objective == pytest.approx(3)


def test_expand(printed):
    script = "var y; c {i in 1..2}: 2 <= i * x[i] - exp(y) * x[3] + 1 <= 8; expand cost, c[2], x[3];"
    assert printed(DIET + script) == (
        "minimize cost:\n\tx[1] + 2*x[2] + 5*x[3];\n\n"
        "subject to c[2]:\n\t1 <= -exp(y)*x[3] + 2*x[2] <= 7;\n\n"
        "Coefficients of x[3]:\n\tcost  5\n\tneed  1\n\tc[1]  0 + nonlinear\n\tc[2]  0 + nonlinear\n\n"
    )


def test_string_functions(printed):
    script = """print match("arc12", "[0-9]+"), match("a", "b"), sub("a.b.c", "[.]", "-"), gsub("a.b", "[.]", ""),
        num0("12x"), char(65), ichar("B"); var x; minimize F: x^2;"""
    assert printed(script) == "4 0 a-b.c ab 12 A 66\n"


def test_fixing_a_followers_variables(solve):
    assert solve(EQUILIBRIUM + "fix s[2] := 0;").leader_objective == pytest.approx(20.25)
    assert solve(EQUILIBRIUM + "fix s := 2;").leader_objective == pytest.approx(40)
    result = solve("""var x <= 5; var y suffix level 2; maximize F: x + y; minimize f: -x * y suffix level 2;
        cap: x + y <= 4 suffix level 2; fix y := 3;""")
    assert (result.code, result.values, result.warnings) == (0, {"x": 1}, ())


def test_a_fixed_variable_keeps_its_pair(solve):
    result = solve("var p >= 0; var q; minimize F: q; clear: q - 3 complements p; fix p := 1;")
    assert result.values["q"] == pytest.approx(3)


@pytest.mark.parametrize(
    ("script", "words"),
    [
        ("fix x[1]; print x[1].rc;", "x[1] is fixed"),
        ("delete x;", "cost depends on x"),
        ("redeclare param x;", "x is a var"),
        ("problem P: x, nothing;", "nothing is not declared"),
        ("problem P {1..2}: x; solve P[3];", "outside the index set"),
        ("print match('a', '(');", "not a regular expression"),
        ("var z in {'a'};", "must hold numbers"),
    ],
)
def test_mistakes(write, script, words):
    done = cli(write(DIET + script))
    assert done.returncode == 1
    assert words in done.stderr


@pytest.mark.parametrize(("objective", "code"), [("x + y", 300), ("x + sqrt(y + 1)", 301)])
def test_an_unbounded_problem_returns_a_verified_point(write, objective, code):
    model = write(f"""var x >= 1; var y >= 0 suffix level 2; maximize F: {objective};
        minimize f: y suffix level 2; s.t. above: y >= x suffix level 2;""")
    result = bilevel_nl.solve(model)
    assert (result.code, result.solved, result.bound) == (code, False, None)
    assert result.values["y"] == pytest.approx(result.values["x"])


def test_an_unbounded_problem_has_no_bound_from_its_other_branches(solve):
    result = solve("var x >= 0; var y >= 0; minimize F: y - x; p: x >= 0 complements y - 1 >= -1;")
    assert (result.code, result.bound, "bound " in result.message.splitlines()[1]) == (300, None, False)

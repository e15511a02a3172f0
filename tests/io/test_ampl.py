"""The AMPL language."""

import codecs
import re

import numpy as np
import pytest
from support import MODELS, cli, problem_of, values_by_name

import bilevel_nl
from bilevel_nl._io.ampl.session import Session
from bilevel_nl._io.nl.reader import read_nl
from bilevel_nl._io.problem import ROW, VAR


@pytest.fixture
def output(write, capsys):
    def run(text):
        Session([write(text)]).until_solve()
        return capsys.readouterr().out

    return run


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("-2^2, 2^3^2, 2^-1, 7 div 2, -7 mod 3, 5 less 7, 1d2", "-4 512 0.5 3 -1 0 100"),
        ("sum {i in 1..3} i * 2 + 1, 2 * sum {i in 1..3} i / 2, prod {i in 1..4} i", "13 6 24"),
        ("1 + if 1 > 2 then 5 else 6 + 1, if 0 then 3", "8 0"),
        (
            "max {i in 1..9 by 4} i, min(3, 2, 5), round(2.567, 1), floor(-0.5), count {i in 1..5} (i < 3)",
            "9 2 2.6 -1 2",
        ),
        ("card(1..3 union 3..5), card({1, 2} cross {'a', 'b', 'c'}), card({1, 2, 3} diff {2} symdiff {4})", "5 6 3"),
        (
            "card({i in 1..3, j in 1..i: i <> j}), card(setof {i in -2..2} i^2), card(union {i in 1..3} {i, i + 1})",
            "3 3 4",
        ),
        ("(exists {i in 1..3} i > 2 and not forall {i in 1..3} i > 2), 4 not in 1..3, {1} within 1..2", "1 1 1"),
        ("'a' & 1 + 1, 'it''s', length('four'), sprintf('%5.2f|%d|%s', 1/3, 4, 'x')", "a2 it's 4  0.33|4|x"),
        ("<<-1, 2; -2, 0.5, 3>> -3, <<{i in 1..2} i; {i in 0..2} i>> (3, 1)", "3.5 3"),
        ("0, {i in 1..3} i^2, card({4, 5})", "0 1 4 9 2"),
        ("-Infinity < 0, 1 /* not # this */ + 1 # nor ; this\n", "1 2"),
    ],
)
def test_expressions(output, expression, expected):
    assert output(f"print {expression};") == expected + "\n"


def test_ordered_sets_slices_and_recursion(output):
    assert (
        output("""
        set DAYS circular := {'mon', 'tue', 'wed'};
        set ARCS := {(1,2), (1,3), (2,3)};
        set OUT {i in 1..3} := {(i,j) in ARCS};
        param fib {i in 0..5000} := if i < 2 then i else (fib[i-1] + fib[i-2]) mod 1000;
        print {d in DAYS: ord(d) > 1}: d, next(d), prev(d, DAYS, 2);
        print first(DAYS), last(DAYS), member(2, DAYS), sum {j in OUT[1]} j, sum {(i,3) in ARCS} i, fib[5000];
    """)
        == "tue wed wed\nwed mon mon\nmon wed tue 5 3 125\n"
    )


@pytest.mark.parametrize(
    "data",
    [
        "param c := a x 1  a y 2  b x 3;",
        "param c := [a,*] x 1, y 2  [*,x] b 3;",
        "param c := [a,x] 1 [a,y] 2 ['b',\"x\"] 3;",
        "param c : x y := a 1 2  b 3 . ;",
        "param c (tr) : a b := x 1 3  y 2 . ;",
        "param c : x := a 1 b 3 : y := a 2 ;",
        "param : c d := a x 1 .  a y 2 5  b x 3 6;",
    ],
)
def test_forms_of_parameter_data(output, data):
    model = "set I; set J; param c {I, J} default 9; param d {I, J}; data; set I := a b; set J := x, y;"
    assert output(f"{model} {data} printf {{i in I, j in J}} '%d', c[i,j];") == "1239"


@pytest.mark.parametrize(
    "data",
    ["(1,2) (1,3) (2,3)", "1 2 1 3 2 3", "(1,*) 2 3 (*,3) 2", ": 2 3 := 1 + + 2 - +", "(tr) : 1 2 := 2 + - 3 + +"],
)
def test_forms_of_set_data(output, data):
    assert output(f"set A dimen 2; data; set A := {data}; display A;") == "set A := (1,2) (1,3) (2,3);\n"


def test_sliced_tables_and_a_set_given_with_its_parameters(output):
    assert (
        output("""
        set K; param w {K}; param label {K} symbolic; param t {1..2, K, 1..2};
        data;
        param: K: w label := p 1.5 'first one'  q -2 second;
        param t default 0 := [2,*,*] : 1 2 := q 7 8;
        print w['q'], label['p'], t[2,'q',2], t[1,'p',1];
    """)
        == "-2 first one 8 0\n"
    )


def test_commands(output):
    assert (
        output("""
        param n default 0; param twice := 2 * n; set S default {};
        for {i in 1..9} { if i = 2 then continue; else if i > 4 then break; let S := S union {i}; }
        repeat outer { let n := n + 1; for {j in S} if n = 3 then break outer; } until n > 50;
        repeat while twice < 10 { let n := n + 1 };
        if n = 5 then { display S, twice; } else { display n; }
        param p {i in 1..2} default i;
        let {i in 1..2} p[i] := p[3 - i];
        display p;
    """)
        == "set S := 1 3 4;\ntwice = 10\np :=\n1  2\n2  1\n;\n"
    )


def test_fix_drop_and_unused_variables(write):
    problem = problem_of(
        write("""
        set S := {'a', 'b c'};
        var x {S, 1..2} >= 0 <= 4 := 1 integer; var unused; var z; var twice = 2 * z;
        minimize first: sum {s in S} x[s,1] + twice; maximize second: x['a',2];
        s.t. c {s in S}: x[s,1] + z >= 1;
        fix z := 3; drop c['a']; objective first; suffix note; let x['a',1].note := 2.5;
    """)
    )
    assert (problem.names[VAR], problem.names[ROW]) == (["x['a',1]", "x['b c',1]"], ["c['b c']"])
    assert (problem.integers, problem.start, problem.suffixes) == ([0, 1], {0: 1, 1: 1}, {(VAR, "note"): {0: 2.5}})
    assert values_by_name(problem, dict.fromkeys(problem.names[VAR], 2)) == ({"first": 10}, {"c['b c']": (4, np.inf)})


@pytest.mark.parametrize(
    ("pair", "expected"),
    [
        ("0 <= x complements y >= 0", (3, 0)),
        ("x <= 2 complements y >= 0", (2, 2)),
        ("x - y <= 0 complements 4 >= x + y", (2, 2)),
        ("0 <= x <= 1 complements y", (1, 0)),
        ("y - 3 complements 2 >= x >= 0", (2, 2)),
        ("0 <= x + y <= 4 complements -x", (2.5, 1.5)),
        ("x + y = 1 complements y", (1, 0)),
    ],
)
def test_forms_of_complements(solve, pair, expected):
    result = solve(f"var x; var y; minimize F: (x - 3)^2 + (y - 2)^2; s.t. c: {pair};")
    assert result.code == 0
    assert (result.values["x"], result.values["y"]) == pytest.approx(expected, abs=1e-7)


def test_a_pair_keeps_the_variables_own_bound(solve):
    result = solve("var x >= 1; var y; minimize F: x + (y - 2)^2; s.t. c: x >= 0 complements y >= 0;")
    assert (result.values["x"], result.values["y"]) == pytest.approx((1, 0))


def test_output_of_ampls_own_names_does_not_cost_the_result(write):
    done = cli(write("var x >= 2; minimize F: x; solve; display _varname, _var; display x;"))
    assert (done.returncode, done.stdout.endswith("x = 2\n"), "_var is not supported" in done.stderr) == (0, True, True)


def test_solve_in_a_loop(write):
    done = cli(
        write("param a; var x; minimize F: (x - a)^2; for {k in 1..2} { let a := k; solve; printf 'x is %g\\n', x; }")
    )
    assert re.findall("x is .*", done.stdout) == ["x is 1", "x is 2"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("var x;\nminimize F: x +* 2;", "line 3, column 16: syntax error"),
        ("var x\nminimize F: x;", "line 3, column 1: .* semicolon missing"),
        ("var x;\n  environ E;", "line 3, column 3: `environ` is not supported"),
        ("table T IN: a;", "`table` is not supported"),
        ("function myfunc;", "imported functions"),
        ("var x; s.t. c: x >= 1 or x <= 0;", "logical constraints"),
        ("var x; s.t. c: x >= 1 ==> x <= 0;", "`==>` is not supported"),
        ("var x := Uniform(0, 1);", "random function Uniform"),
        ("var flow; minimize F: flwo;", "column 23: flwo is not declared; did you mean flow"),
        ("param p; var x >= p;", "p has no value"),
        ("var x {1..2}; minimize F: x[3];", r"x\[3\] is outside the index set"),
        ("param p > 0; data; param p := -1;", "breaks its `>` restriction"),
        ("param p := 1; check p > 1;", "this check fails"),
        ("param p {1..2}; data; param p := 1 5\n 2;", "line 3, column 3: expected a value"),
        ("param p {i in 1..2} := p[3 - i]; var x >= p[1];", "defined by itself"),
        ("param p {i in 1..1e6} := if i > 1 then p[i - 1]; var x >= p[1e6];", "nests past the limit"),
        ("var x {1..1e9};", "past the limit"),
        ("check sum {1..1e5, 1..1e5} 1 > 0;", "more than the limit"),
        ("include model.mod;", "include each other"),
        ("repeat { }", "has not ended"),
        ("var x; /* open", "never closed"),
    ],
)
def test_errors_name_the_place_and_the_cause(write, text, message):
    with pytest.raises(bilevel_nl.InputError, match=rf"model\.mod.*{message}"):
        bilevel_nl.solve(write(text))


def test_a_model_cannot_run_a_command_or_write_a_file(write, tmp_path):
    model = write("""var x >= 1; minimize F: x;
        shell 'touch a'; write gb; printf "%d", 1 > c; display x >> d; option log_file 'e'; remove model.mod;
        solve; if x > 0 then print x > f;""")
    done = cli(model, cwd=tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["model.mod"]
    assert (done.stdout + done.stderr).count("is skipped") == 6


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
        lambda text: text.encode("utf-16-le"),
        lambda text: text.encode("latin-1"),
        lambda text: text.encode() + b"# \xff",
        lambda text: text.replace(" ", "\t").replace("\n", "\n\n").rstrip().encode(),
    ],
)
def test_files_as_people_save_them(tmp_path, save):
    (tmp_path / "M.MOD").write_bytes(
        save("# péage\nset S;\nparam a {S};\nvar x {s in S} >= a[s];\nminimize F: sum {s in S} x[s];\ndata d.dat;\n")
    )
    (tmp_path / "D.DAT").write_bytes(save("param: S: a :=\n 'Orléans' 2\n Lyon 3;\n"))
    assert bilevel_nl.solve(tmp_path / "M.MOD").values == {"x['Orléans']": 2, "x['Lyon']": 3}


def test_deep_parentheses(solve):
    assert solve("var x >= 1; minimize F: " + "(x + " * 20_000 + "x" + ")" * 20_000 + ";").leader_objective == 20_001


def test_write_only_translates(tmp_path):
    done = cli(MODELS / "toll.run", "--write", tmp_path / "out.nl")
    assert done.stdout.startswith("Wrote")
    assert (tmp_path / "out.row").read_text() == "trucks\nrevenue\ncost\n"
    assert bilevel_nl.solve(tmp_path / "out.nl").values["toll"] == pytest.approx(7)


def bounds_by_name(problem):
    return sorted(zip(problem.names[VAR], problem.lower, problem.upper))


def test_cute_models_translate_as_ampl_did(shared):
    models = sorted((shared / "problems/cute").glob("*.mod"))
    assert len(models) == 96
    for path in models:
        translated = problem_of(path)
        by_ampl = read_nl(path.with_suffix(".nl"))
        assert bounds_by_name(translated) == bounds_by_name(by_ampl), path
        random = np.random.default_rng(0)
        point = {name: by_ampl.start.get(j, 0) + random.uniform(0.01, 0.1) for j, name in enumerate(by_ampl.names[VAR])}
        for values, reference in zip(values_by_name(translated, point), values_by_name(by_ampl, point)):
            assert values.keys() == reference.keys(), path
            for name in values:  # AMPL may turn a row round
                expected = pytest.approx(np.sort(np.ravel(reference[name])), rel=1e-8, abs=1e-8)
                assert np.sort(np.ravel(values[name])) == expected, (path, name)


def test_a_parameter_in_a_tuple_selects_a_slice(solve):
    result = solve("""set ARCS := {(1, 2), (1, 3), (2, 3)}; param first := 1; var x {(i, j) in ARCS} >= 0, <= i + j;
        param j := 3; var into {(i, j) in ARCS} >= i;
        maximize F: sum {(first, k) in ARCS} x[first, k] - x[2, 3] - into[1] - into[2];""")
    assert result.leader_objective == pytest.approx(3 + 4 - 1 - 2)

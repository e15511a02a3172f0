"""Reading and writing .nl files, and the evaluators built from them."""

import gzip
import math

import numpy as np
import pytest
from support import MODELS, as_nl, nl_text, problem_of, to_binary, values_by_name

import bilevel_nl
from bilevel_nl._core import limits
from bilevel_nl._io.nl.reader import parse_nl, read_nl
from bilevel_nl._io.problem import VAR
from bilevel_nl._model.model import Model

A, B = 0.7, 2.3
UNARY = {
    13: 0, 14: 1, 15: A, 16: -A, 34: 0, 37: math.tanh(A), 38: math.tan(A), 39: A**0.5, 40: math.sinh(A),
    41: math.sin(A), 42: math.log10(A), 43: math.log(A), 44: math.exp(A), 45: math.cosh(A), 46: math.cos(A),
    47: math.atanh(A), 49: math.atan(A), 50: math.asinh(A), 51: math.asin(A), 53: math.acos(A), 77: A * A,
    79: 1 / (1 + math.exp(-A)),
}  # fmt: skip
BINARY = {
    0: A + B, 1: A - B, 2: A * B, 3: A / B, 4: A, 5: A**B, 6: 0, 20: 1, 21: 1, 22: 1, 23: 1, 24: 0, 28: 0, 29: 0,
    30: 1, 48: math.atan2(A, B), 55: 0, 62: 1, 63: 0, 66: 0, 67: 0, 68: 1, 69: 1, 73: 1, 80: A**B,
}  # fmt: skip
EXPRESSIONS = {
    **{f"o{code} v0": value for code, value in UNARY.items()},
    **{f"o{code} v0 v1": value for code, value in BINARY.items()},
    "o52 v1": math.acosh(B),
    "o4 o16 v1 v0": math.fmod(-B, A),
    "o55 o16 v1 v0": -3,
    "o56 o2 v1 n55 n2": 130,
    "o57 o3 v0 n-3 n2": -0.23,
    "o58 o3 v1 n-3 n2": -0.76,
    "o76 v0 n3": A**3,
    "o78 n3 v0": 3**A,
    "o80 o16 v0 n2": -A * A,
    "o54 3 v0 o0 v1 v1 n1": A + 2 * B + 1,
    "o11 3 v0 v1 n1": A,
    "o12 1 v1": B,
    "o35 o22 v0 v1 v1 o43 n-1": B,
    "o72 o29 v0 v1 n0 n1": 1,
    "o70 3 v0 v1 n0": 0,
    "o71 3 v0 v1 n0": 1,
    "o59 3 v0 n0 v1": 2,
    "o60 3 v0 v0 v1": 1,
    "o74 3 v0 v1 v0": 0,
    "o75 3 v0 v1 v0": 1,
    "o64 3 n-2 n-1 n0.5 n2 n3 v1": 1 + 3 * 0.3,
    "o2 v0 o0 v1 n3": A * (B + 3),
    "o2 o2 n3 v0 o2 v0 v1": 3 * A * A * B,
}


def functions_of(content):
    return Model(parse_nl(content)).functions


@pytest.mark.parametrize("expression", EXPRESSIONS)
def test_each_operator_has_its_value_and_derivatives(expression):
    text, z, h = nl_text(expression), np.array([A, B]), 1e-6
    f = functions_of(text.encode())
    assert f.value(z) == pytest.approx(EXPRESSIONS[expression])
    assert functions_of(to_binary(text)).value(z) == f.value(z)
    folded = nl_text(expression.replace("v0", f"n{A}").replace("v1", f"n{B}"))
    assert functions_of(folded.encode()).value(z) == pytest.approx(f.value(z))
    steps = h * np.eye(2)
    assert f.gradient(z) == pytest.approx([(f.value(z + s) - f.value(z - s)) / (2 * h) for s in steps], abs=1e-6)
    differences = np.array([(f.gradient(z + s) - f.gradient(z - s)) / (2 * h) for s in steps])
    assert f.hessian(z).dense() == pytest.approx(differences, abs=1e-6)


def test_strings_are_compared():
    f = functions_of(nl_text("o61 3 o65 o22 v0 v1 h1:a h1:b h1:a h1:c").encode())
    assert [f.value(np.array(z)) for z in ([0.0, 1.0], [1.0, 0.0])] == [1, 0]


@pytest.mark.parametrize(("form", "order"), [("b", "<"), ("b", ">"), ("z", "<"), ("h", ">")])
def test_binary_forms_give_the_same_data_as_text(tmp_path, form, order):
    text = as_nl(MODELS / "colson_bipa5.mod", tmp_path).read_text()
    plain, binary = parse_nl(text.encode()), parse_nl(to_binary(text, form, order))
    assert binary.graph.nodes == plain.graph.nodes
    assert vars(binary) | {"graph": None} == vars(plain) | {"graph": None}


def test_samples_agree_in_text_and_binary(shared):
    samples = sorted((shared / "nl-samples/binary").glob("*.text.nl"))
    assert samples
    for path in samples:
        text, binary = read_nl(path), read_nl(path.with_name(path.name.replace("text", "binary")))
        point = {text.name(VAR, j): 0.3 + j for j in range(len(text.lower))}
        assert values_by_name(text, point) == values_by_name(binary, point)
        for field in ("lower", "upper", "integers", "complements", "maximise", "vbtol"):
            assert getattr(text, field) == getattr(binary, field)


@pytest.mark.parametrize("opening", ["o0 v0", "o1 o16 o16 v0 o16"])
def test_a_sum_nested_100000_deep(opening):
    f = functions_of(nl_text(f"{opening} " * 100_000 + "o5 v1 n4").encode())
    assert f.value(np.array([1.0, 2.0])) == 100_016


def test_nonlinear_depth_past_the_limit_is_refused(tmp_path):
    (path := tmp_path / "deep.nl").write_text(nl_text("o41 " * (limits.NONLINEAR_DEPTH + 1) + "v0"))
    result = bilevel_nl.solve(path)
    assert result.code == 510
    assert "nests deeper" in result.message


def test_doubly_shared_defined_variables_take_linear_time():
    chain = "V2 0 0\nv0\n" + "".join(f"V{k} 0 0\no2\nn0.5\no0\nv{k - 1}\nv{k - 1}\n" for k in range(3, 202))
    text = nl_text("v201", extra=chain).replace(" 0 0 0 0 0\nV", " 0 0 200 0 0\nV")
    assert functions_of(text.encode()).value(np.array([3.0, 0.0])) == 3


@pytest.mark.parametrize(
    ("old", "new", "extra", "expression", "named"),
    [
        (" 0 0 0 1\n", " 0 1 0 1\n", "F0 1 -1 gsl_sf_gamma\n", "f0_2 v0 h2:hi", "gsl_sf_gamma"),
        (" 0 1 0 0\n", " 0 1 0 0 1\n", "L0\no22\nv0\nv1\n", "v0", "logical constraint"),
        ("", "", "S0 1 sosno\n0 1\n", "v0", "sosno"),
    ],
)
def test_what_cannot_be_solved_is_refused_by_name(tmp_path, old, new, extra, expression, named):
    (path := tmp_path / "p.nl").write_text(nl_text(expression, extra=extra).replace(old, new, 1))
    result = bilevel_nl.solve(path)
    assert result.code == 510
    assert named in result.message


def test_written_files_keep_integers_pairs_and_values(write, tmp_path):
    model = write("""
        var a integer >= -3, <= 9; var b binary; var c >= 0; var d integer; var e; var f >= 1, <= 2;
        var big = sin(a + e) * cos(a * e) * exp(e - 2 * a) * log(2 + e^2);
        maximize o: b + big * d^2 + <<1; 2, 3>> (e + c);
        s.t. linear: 1 <= a + b + c + 4 <= 9;
        s.t. curved: big + big^2 >= c;
        s.t. pair: 0 <= c complements e + 2 >= 0;
        s.t. box: 1 <= f <= 2 complements a - 1;
    """)
    before, after = problem_of(model), read_nl(as_nl(model, tmp_path))
    point = dict(zip("abcdef", np.linspace(0.2, 1.3, 6)))
    for old, new in zip(values_by_name(before, point), values_by_name(after, point)):
        assert old.keys() == new.keys()
        assert all(old[name] == pytest.approx(new[name]) for name in old)
    assert {after.name(VAR, j) for j in after.integers} == {"a", "b", "d"}
    assert {(after.name(VAR, j), kind) for j, kind in after.complements.values()} == {("c", 1), ("f", 3)}


def test_name_files_that_do_not_fit_are_ignored(tmp_path):
    path = as_nl(MODELS / "toll.mod", tmp_path)
    path.with_suffix(".col").write_text("only\ntwo\n")
    result = bilevel_nl.solve(path, search="local")
    assert "stub.col is ignored" in result.message
    assert (next(iter(result.values)), list(result.multipliers)) == ("_svar[1]", ["trucks"])


def test_a_gz_that_expands_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "FILE_BYTES", 2**24)
    (path := tmp_path / "bomb.nl.gz").write_bytes(gzip.compress(bytes(2**26), 1))
    with pytest.raises(bilevel_nl.InputError, match="limit of 16 MiB"):
        bilevel_nl.solve(path)


@pytest.mark.parametrize(("count", "message"), [(10**12, "more than the limit"), (10**6, "cannot fit")])
def test_a_header_cannot_claim_more_than_the_file_holds(count, message):
    with pytest.raises(ValueError, match=message):
        parse_nl(nl_text("v0").replace(" 2 0 1", f" {count} 0 1", 1).encode())

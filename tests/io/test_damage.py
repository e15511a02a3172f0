"""Damaged files give a message with a place, and never a traceback."""

import re

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import MODELS, as_nl, to_binary

import bilevel_nl
from bilevel_nl import InputError

PLACE = r"(lines?|byte) \d+"
WORDS = [
    ";",
    ",",
    ":",
    ":=",
    "{",
    "}",
    "[",
    "]",
    "(",
    ")",
    "..",
    "*",
    "/",
    "^",
    "-",
    "0",
    "1e999",
    "-1",
    "0.5",
    "''",
    '"',
    "x",
    "y",
    "in",
    "if",
    "sum",
    "var",
    "param",
    "set",
    "data",
    "let",
    ".",
    "<<",
    ">>",
    "=",
    "<=",
    "and",
]


@pytest.fixture
def text(tmp_path):
    return as_nl(MODELS / "andreani_bipa5.mod", tmp_path, "clean.nl").read_text()


@pytest.mark.parametrize("binary", [False, True])
def test_every_truncation(tmp_path, text, binary):
    content = to_binary(text) if binary else text.encode()
    last_number = len(content) if binary else text.rindex(" ") + 2
    for length in range(last_number):
        (tmp_path / "cut.nl").write_bytes(content[:length])
        with pytest.raises(InputError, match=PLACE):
            bilevel_nl.solve(tmp_path / "cut.nl")


@pytest.mark.parametrize(
    ("pattern", "damage"),
    [
        (r"\no44", "\no99"),
        (r"\nv1", "\nv77"),
        (r"\nv1", "\nv-1"),
        (r"\nn2", "\nnNaN"),
        (r"\nC1", "\nC0"),
        (r"\nJ0 3\n0 \S+", "\nJ0 3\n9 1"),
        (r"\nJ0 3\n0 \S+", "\nJ0 3\n0 nan"),
        (r"\nJ0 3", "\nJ0 2"),
        (r"\no54\n\d", "\no54\n99"),
        (r"\n 3 2 2", "\n 4 2 2"),
        (r"\n 3 2 2", "\n 3 1 2"),
        (r"\nb\n.", "\nb\n7"),
        (r"^g", "<html>"),
    ],
)
def test_each_kind_of_damage(tmp_path, text, pattern, damage):
    damaged, count = re.subn(pattern, damage, text, count=1)
    assert count
    (tmp_path / "bad.nl").write_text(damaged)
    with pytest.raises(InputError, match=PLACE):
        bilevel_nl.solve(tmp_path / "bad.nl")


def solve_or_explain(path):
    """Some damage leaves another valid problem, which may then be solved."""
    try:
        result = bilevel_nl.solve(path, search="local", timelimit=2)
    except InputError as error:
        assert re.search(rf"{PLACE}|option", str(error))
    else:
        assert result.solved <= (result.verified is not None)


@given(st.data(), st.booleans())
def test_random_bytes_in_a_nl_file(tmp_path, text, data, binary):
    content = bytearray(to_binary(text) if binary else text.encode())
    for _ in range(data.draw(st.integers(1, 3))):
        content[data.draw(st.integers(0, len(content) - 1))] = data.draw(
            st.integers(0, 255) | st.sampled_from(b"0123456789-\n")
        )
    (tmp_path / "fuzz.nl").write_bytes(content)
    solve_or_explain(tmp_path / "fuzz.nl")


@given(st.data(), st.sampled_from(["colson_ndp1", "colson_toll2", "colson_bard88ex2", "traffic", "cournot"]))
def test_random_tokens_in_a_model(tmp_path, data, name):
    tokens = re.findall(r"[\w.]+|:=|<=|>=|\S", re.sub("#.*", "", (MODELS / f"{name}.mod").read_text()))
    at = data.draw(st.integers(3, len(tokens) - 1))
    tokens[at : at + data.draw(st.integers(0, 2))] = data.draw(st.lists(st.sampled_from(WORDS + tokens), max_size=2))
    (tmp_path / "fuzz.mod").write_text(" ".join(tokens))
    solve_or_explain(tmp_path / "fuzz.mod")

"""What several test files need."""

import csv
import os
import struct
import subprocess
from pathlib import Path

import numpy as np
import pytest
from hypothesis import strategies as st

from bilevel_nl._core.clock import Clock
from bilevel_nl._core.options import Options
from bilevel_nl._io.formats import read_problem
from bilevel_nl._io.nl.writer import write_nl
from bilevel_nl._io.problem import OBJECTIVE, ROW, VAR
from bilevel_nl._model.model import Model
from bilevel_nl._solvers.run.run import Run

ROOT = Path(__file__).parents[1]
MODELS = ROOT / "ampl_models"
SHIPPED = list(csv.DictReader((MODELS / "reference.csv").read_text().splitlines()))
seeds = st.integers(0, 10**6)
L2 = "suffix level 2"
RUGGED = """var x {1..3} >= -4, <= 4, := 3; var y {1..3} >= 0 suffix level 2;
    minimize F: sum {i in 1..3} (x[i]^2 / 4 - 3 * cos(3 * x[i] + i) + y[i]) + atan(x[1]) / 1e3;
    minimize f: sum {i in 1..3} (y[i] - x[i])^2 suffix level 2;"""
MOORE_BARD = """var x integer >= 0, <= 10; var y integer >= 0, <= 5 suffix level 2;
    minimize F: -x - 10 * y; minimize f: y suffix level 2;
    a: -25 * x + 20 * y <= 30 suffix level 2; b: x + 2 * y <= 10 suffix level 2;
    c: 2 * x - y <= 15 suffix level 2; d: 2 * x + 10 * y >= 15 suffix level 2;"""


def agrees(result, optimum, back=lambda value: value):
    if np.isinf(optimum):
        assert result.code == (200 if optimum > 0 else 300), result.message
    else:
        assert result.code == 0, result.message
        assert back(result.leader_objective) == pytest.approx(optimum, abs=1e-6)


def cli(*arguments, env=None, **keywords):
    done = subprocess.run(
        ["bilevel_nl", *map(str, arguments)],
        capture_output=True,
        text=True,
        env=os.environ | (env or {}),
        timeout=200,
        **keywords,
    )
    assert "Traceback" not in done.stderr
    assert "internal error" not in done.stderr, done.stderr
    return done


def files_of(row):
    """Of a row of SHIPPED."""
    return [MODELS / name for name in (row["model"], row["data"]) if name]


def problem_of(*paths):
    return read_problem(list(paths))[0]


def run_of(path, **options):
    return Run.begin(Model(problem_of(path)), Options(**options), Clock())


def as_nl(model, folder, name="stub.nl"):
    return write_nl(problem_of(model), folder / name)[0]


def read_sol(path):
    """The message, duals, primals and code."""
    message, _, rest = path.read_text().partition("\n\nOptions\n")
    count, *lines = rest.splitlines()
    _, duals, _, primals, *lines = lines[int(count) :]
    numbers = list(map(float, lines[: int(duals) + int(primals)]))
    return message, numbers[: int(duals)], numbers[int(duals) :], int(lines[len(numbers)].split()[2])


def values_by_name(problem, point):
    """Each objective's value, and each row's distances to its bounds, at a point given by name."""
    values = Model(problem).functions(np.array([point[problem.name(VAR, j)] for j in range(len(problem.lower))]))
    m = len(problem.rows)
    rows = {
        problem.name(ROW, i): (values[i] - problem.row_lower[i], problem.row_upper[i] - values[i]) for i in range(m)
    }
    return {problem.name(OBJECTIVE, k): values[m + k] for k in range(len(problem.objectives))}, rows


def to_binary(text, form="b", order="<"):
    """A text .nl file in binary form, with short constants as AMPL writes them."""
    index, opcode = {"b": "ii", "z": "ih", "h": "qh"}[form]
    lines = [line.partition("#")[0].strip() for line in text.splitlines()]
    machine = lines[5].split()
    lines[0], lines[5] = form + lines[0][1:], " ".join([*machine[:2], "1" if order == "<" else "2", "1"])
    out, segment, value_code = [("\n".join(lines[:10]) + "\n").encode()], "", "d"

    def put(codes, fields):
        out.append(struct.pack(order + codes, *(float(f) if c == "d" else int(f) for c, f in zip(codes, fields))))

    for line in lines[10:]:
        key, fields = line[0], line[1:].split()
        if key == "n":
            number = float(fields[0])
            letter, code = (
                ("n", "d") if number % 1 or abs(number) > 2**30 else ("s", "h") if abs(number) < 99 else ("l", "i")
            )
            out.append(letter.encode())
            put(code, [number])
        elif key.isalpha():
            out.append(key.encode())
            segment = segment if key in "ov" else key
            value_code = "i" if key == "S" and not int(fields[0]) & 4 else "d"
            put(opcode if key == "o" else index * (2 if key == "S" else len(fields)), fields)
            if key == "S":
                put("i", [len(fields[2])])
                out.append(fields[2].encode())
        elif segment in "rb":
            out.append(key.encode())
            put((index if key == "5" else "d") * len(fields), fields)
        else:
            put((index + value_code)[: len(line.split())], line.split())
    return b"".join(out)


def nl_text(expression, variables=2, extra=""):
    """A .nl file with one objective, given as tokens."""
    header = (
        f"g3 1 1 0\n {variables} 0 1 0 0\n 0 1\n 0 0\n 0 {variables} 0\n 0 0 0 1\n 0 0 0 0 0\n 0 0\n 0 0\n 0 0 0 0 0\n"
    )
    return (
        header + extra + "O0 0\n" + "\n".join(expression.split()).replace("_", " ") + "\nb\n" + "0 -10 10\n" * variables
    )


def total(coefficients, name):
    return " + ".join(f"({a}) * {name}{j}" for j, a in enumerate(coefficients)) or "0"

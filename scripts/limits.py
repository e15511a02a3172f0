"""How reading and set-up grow, and how soon a run stops.

python scripts/limits.py [LARGE_PROBLEM.nl ...]
"""

import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from judging import print_table

from bilevel_nl._io.files import read_bytes

OURS = [sys.executable, "-m", "bilevel_nl"]
CHAIN = """include bilevel_nl.inc; param n := {half};
var x {{1..n}} >= 0; var y {{1..n}} >= 0 suffix level 2;
minimize F: sum {{i in 1..n}} ((y[i] - 1)^2 + x[i]^2);
minimize f: sum {{i in 1..n}} (y[i] - x[i])^2 suffix level 2;
s.t. link {{i in 2..n}}: y[i] + y[i-1]^2 <= 2 + x[i] suffix level 2;"""
SET_UP = """import sys, pathlib
from bilevel_nl._core.process import leave, without_collector
from bilevel_nl._io.nl.reader import read_nl
from bilevel_nl._model.model import Model
from bilevel_nl._reformulations.kkt import KktForm
rows = KktForm(Model(without_collector(read_nl, pathlib.Path(sys.argv[1]))).bilevel).mpec.rows
rows.jacobian_expression, rows.hessian_expression
leave(0)"""
NESTED_HEADER = "g3 1 1 0\n 2 0 1 0 0\n 0 1\n 0 0\n 0 2 0\n 0 0 0 1\n 0 0 0 0 0\n 0 0\n 0 0\n 0 0 0 0 0\n"


def measure(command: list, signal_after: float | None = None) -> str:
    """Seconds, from the signal if there is one, and peak memory."""
    began = time.monotonic()
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    if signal_after is not None:
        time.sleep(signal_after)
        began = time.monotonic()
        os.kill(process.pid, signal.SIGTERM)
    _, status, usage = os.wait4(process.pid, 0)
    return f"{time.monotonic() - began:.1f} s, {usage.ru_maxrss / 1024:.0f} MB" + " (failed)" * bool(status)


def growth(folder: Path) -> None:
    lines, model, nl = [], folder / "chain.mod", folder / "chain.nl"
    for size in (10_000, 100_000):
        model.write_text(CHAIN.format(half=size // 2))
        lines.append(
            [f"{size:,} variables", measure([*OURS, model, "--write", nl]), measure([sys.executable, "-c", SET_UP, nl])]
        )
    for depth in (10_000, 100_000):
        nl.write_text(NESTED_HEADER + "O0 0\n" + "o0\no41\nv0\n" * depth + "v1\nb\n3\n3\n")
        lines.append([f"a sum {depth:,} deep", "", measure([sys.executable, "-c", SET_UP, nl])])
    print_table(["Input", "Translate the .mod", "Read the .nl, build the KKT form and its derivatives"], lines)


def stopping(folder: Path, problems: list[Path]) -> None:
    lines, nl = [], folder / "large.nl"
    for problem in problems:
        nl.write_bytes(read_bytes(problem))
        command = [*OURS, nl, "-AMPL", "search=global"]
        limited = [measure([*command, f"timelimit={limit}"]) for limit in (2, 5, 20)]
        lines.append(
            [
                problem.name,
                *limited,
                *(measure([*command, "timelimit=99"], after).partition(",")[0] for after in (3, 8)),
            ]
        )
    print_table(["Problem", "timelimit=2", "timelimit=5", "timelimit=20", "SIGTERM at 3 s", "SIGTERM at 8 s"], lines)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        growth(Path(scratch))
        stopping(Path(scratch), list(map(Path, sys.argv[1:])))

"""Translate MacMPEC from its AMPL sources, and compare each instance with a .nl file made by other means.

    python scripts/check_translation.py MACMPEC_AMPL_FOLDER MACMPEC_NL_FOLDER [REGEX]

The second folder's reference.csv names each instance's files. Its .nl files have no names, so the functions are
compared at a point shifted from the start. Where the two differ in form, both are solved and the values compared.
"""

import csv
import re
import resource
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np

import bilevel_nl
from bilevel_nl._io.formats import read_problem
from bilevel_nl._io.problem import Problem
from bilevel_nl._model.model import Model


def fingerprint(problem: Problem) -> np.ndarray:
    """The objective and the sorted row residuals, at a point that depends on the columns only through their starts."""
    model = Model(problem)
    values = model.functions(model.start + 0.137)
    rows, limits = values[: model.m], np.array([problem.row_lower, problem.row_upper])
    nearest = np.where(np.isfinite(limits).any(axis=0), np.abs(rows - limits).min(axis=0), np.abs(rows))
    return np.r_[values[model.m : model.m + 1], np.sort(nearest)]


def agreement(ours: list[Path], theirs: Path) -> str:
    a, b = (fingerprint(read_problem(paths)[0]) for paths in (ours, [theirs]))
    if a.shape == b.shape and np.allclose(a, b, rtol=1e-8, atol=1e-9, equal_nan=True):
        return "same functions"
    first, second = (bilevel_nl.solve(*paths, timelimit=60) for paths in (ours, [theirs]))
    if first.solved and second.solved and np.isclose(first.leader_objective, second.leader_objective, 1e-4, 1e-6):
        return "same solved value"
    return (
        "both infeasible"
        if first.status == second.status == "infeasible"
        else f"DIFFERENT: {first.leader_objective}, {second.leader_objective}"
    )


def main(sources: Path, translated: Path, only: str = "") -> int:
    outcomes, slowest = Counter(), (0.0, "")
    with tempfile.TemporaryDirectory() as scratch:
        for row in csv.DictReader((translated / "reference.csv").read_text().splitlines()):
            if re.search(only, row["name"]):
                files, out, began = (
                    [sources / row[key] for key in ("model", "data") if row[key]],
                    Path(scratch, "out.nl"),
                    time.monotonic(),
                )
                subprocess.run(
                    [sys.executable, "-m", "bilevel_nl", *files, "--write", out], check=True, capture_output=True
                )
                slowest = max(slowest, (time.monotonic() - began, row["name"]))
                outcomes[outcome := agreement([out], translated / f"{row['name']}.nl.gz")] += 1
                if outcome != "same functions":
                    print(row["name"], outcome, flush=True)
    megabytes = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024
    print(f"{dict(outcomes)}; slowest {slowest[1]} at {slowest[0]:.1f} s; at most {megabytes:.0f} MB")
    return any(outcome.startswith("DIFFERENT") for outcome in outcomes)


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]), Path(sys.argv[2]), *sys.argv[3:]))

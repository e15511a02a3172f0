"""An MPS file and its AUX file, as the plain data of a .nl file."""

from __future__ import annotations

import math
from pathlib import Path

from bilevel_nl._core.errors import InputError
from bilevel_nl._io import files
from bilevel_nl._io.problem import OBJECTIVE, ROW, VAR, Body, Problem

from .follower import Aux, read_aux
from .milp import Milp, read_milp


def aux_beside(mps: Path) -> Path | None:
    endings = (".aux", ".aux.gz", ".txt", ".txt.gz")
    return next(filter(None, (files.find(mps.with_name(files.mps_stem(mps) + ending)) for ending in endings)), None)


def read_mps(paths: list[Path]) -> Problem:
    if len(paths) > 2:
        raise InputError(f"{paths[0]} takes one AUX file, and {len(paths) - 1} files follow it")
    mps, *given = (files.find(path) or files.find(path.with_name(path.name + ".gz")) or path for path in paths)
    milp = read_milp(mps)
    if (path := given[0] if given else aux_beside(mps)) is None:
        raise InputError(f"cannot find {files.mps_stem(mps)}.aux beside {mps}; name the AUX file after the MPS file")
    aux = read_aux(path)
    if aux.lists["IC"]:
        milp = _with_interdiction(milp, aux)
    columns, rows = aux.positions("LC", milp.columns, "column"), aux.positions("LR", milp.rows, "row")

    problem = Problem(lower=milp.lower, upper=milp.upper, row_lower=milp.row_lower, row_upper=milp.row_upper)
    zero = problem.graph.number(0)
    problem.integers = sorted(milp.integers)
    problem.rows = [Body(zero, list(entries), list(entries.values())) for entries in milp.entries]
    leader = Body(problem.graph.number(milp.constant), list(milp.cost), list(milp.cost.values()))
    problem.objectives = [leader, Body(zero, columns, aux.numbers("LO"))]
    problem.maximise = [milp.maximise, aux.maximise]
    taken = {*milp.rows}
    objectives = [_fresh(milp.objective_name or "leader", taken), _fresh("follower", taken)]
    problem.names = {VAR: list(milp.columns), ROW: list(milp.rows), OBJECTIVE: objectives}
    for kind, items in ((VAR, columns), (ROW, rows), (OBJECTIVE, [1])):
        problem.suffixes[kind, "level"] = dict.fromkeys(sorted(items), 2.0)
    return problem


def _fresh(name: str, taken: set[str]) -> str:
    while name in taken:
        name += "_"
    taken.add(name)
    return name


def _with_interdiction(follower: Milp, aux: Aux) -> Milp:
    """The MPS file holds the follower alone. The leader's binaries and budget come first, and its cuts last."""
    n, taken = len(follower.columns), {*follower.columns, *follower.rows}
    if len(aux.lists["IC"]) != n:
        raise aux.error(aux.lists["N"][0], f"interdiction needs an IC for each of the MPS file's {n} columns")
    for name, column in follower.columns.items():
        if math.isinf(follower.upper[column]):
            raise aux.error(aux.lists["IC"][column], f"column {name} needs an upper bound to be interdicted; add one")
    columns = [*(_fresh(f"interdict[{name}]", taken) for name in follower.columns), *follower.columns]
    rows = [_fresh("budget", taken), *follower.rows, *(_fresh(f"cut[{name}]", taken) for name in follower.columns)]
    return Milp(
        columns={name: k for k, name in enumerate(columns)},
        rows={name: k for k, name in enumerate(rows)},
        entries=[
            dict(enumerate(aux.numbers("IC"))),
            *({n + j: value for j, value in entries.items()} for entries in follower.entries),
            *({j: upper, n + j: 1.0} for j, upper in enumerate(follower.upper)),
        ],
        row_lower=[-math.inf, *follower.row_lower, *[-math.inf] * n],
        row_upper=[*aux.numbers("IB"), *follower.row_upper, *follower.upper],
        lower=[0.0] * n + follower.lower,
        upper=[1.0] * n + follower.upper,
        integers={*range(n), *(n + j for j in follower.integers)},
        objective_name=follower.objective_name,
        cost={n + j: -value for j, value in follower.cost.items()},
        constant=-follower.constant,
        maximise=follower.maximise,
    )

"""An MPS file and its AUX file, as the plain data of a .nl file."""

from __future__ import annotations

import math
from pathlib import Path

from bilevel_nl._errors import InputError
from bilevel_nl._io import files
from bilevel_nl._io.problem import LEVEL_OF_FOLLOWER, OBJECTIVE, ROW, VAR, Body, Problem

from .follower import Aux, read_aux
from .milp import Milp, read_milp
from .names import aux_beside, mps_stem


def read_mps(paths: list[Path]) -> Problem:
    """The MPS file comes first. The AUX file follows it, or else lies beside it."""
    if len(paths) > 2:
        raise InputError(f"{paths[0]} takes one AUX file, and {len(paths) - 1} files follow it")
    mps_file, *others = map(_locate, paths)
    milp = read_milp(mps_file)
    aux_file = others[0] if others else aux_beside(mps_file)
    if aux_file is None:
        stem = mps_stem(mps_file)
        raise InputError(f"cannot find {stem}.aux beside {mps_file}; name the AUX file after the MPS file")
    aux = read_aux(aux_file)
    if aux.lists["IC"]:
        milp = _with_interdiction(milp, aux)
    return _as_problem(milp, aux)


def _locate(path: Path) -> Path:
    """The file, perhaps gzipped or in another letter case. If there is none, reading it will say so."""
    return files.find(path) or files.find(path.with_name(path.name + ".gz")) or path


def _as_problem(milp: Milp, aux: Aux) -> Problem:
    """The MILP has both levels' variables and rows, and the leader's objective."""
    follower_columns = aux.positions("LC", milp.columns, "column")
    follower_rows = aux.positions("LR", milp.rows, "row")

    problem = Problem(lower=milp.lower, upper=milp.upper, row_lower=milp.row_lower, row_upper=milp.row_upper)
    zero = problem.graph.number(0)
    problem.integers = sorted(milp.integers)
    problem.rows = [Body(zero, list(entries), list(entries.values())) for entries in milp.entries]
    leader = Body(problem.graph.number(milp.constant), list(milp.cost), list(milp.cost.values()))
    follower = Body(zero, follower_columns, aux.numbers("LO"))
    problem.objectives = [leader, follower]
    problem.maximise = [milp.maximise, aux.maximise]

    taken = set(milp.rows)
    objective_names = [_unused_name(milp.objective_name or "leader", taken), _unused_name("follower", taken)]
    problem.names = {VAR: list(milp.columns), ROW: list(milp.rows), OBJECTIVE: objective_names}
    for kind, indices in ((VAR, follower_columns), (ROW, follower_rows), (OBJECTIVE, [1])):
        problem.suffixes[kind, "level"] = dict.fromkeys(sorted(indices), float(LEVEL_OF_FOLLOWER))
    return problem


def _unused_name(name: str, taken: set[str]) -> str:
    """The name, with underscores added until it is new. It is taken from then on."""
    while name in taken:
        name += "_"
    taken.add(name)
    return name


def _with_interdiction(follower: Milp, aux: Aux) -> Milp:
    """Both levels of an interdiction problem, whose MPS file holds the follower alone.

    The leader has a binary x_j for each of the follower's y_j, the budget row IC'x <= IB, and the negative of the MPS
    file's objective. With u_j the upper bound of y_j, the row u_j x_j + y_j <= u_j says y_j <= 0 where x_j = 1, and
    nothing new where x_j = 0. The AUX file counts the columns as x and then y, and the rows as the budget, those of
    the MPS file, and then these.
    """
    n = len(follower.columns)
    if len(aux.lists["IC"]) != n:
        raise aux.error(aux.lists["N"][0], f"interdiction needs an IC for each of the MPS file's {n} columns")
    for name, column in follower.columns.items():
        if math.isinf(follower.upper[column]):
            raise aux.error(aux.lists["IC"][column], f"column {name} needs an upper bound to be interdicted; add one")

    taken = {*follower.columns, *follower.rows}
    leader_names = [_unused_name(f"interdict[{name}]", taken) for name in follower.columns]
    budget_name = _unused_name("budget", taken)
    linking_names = [_unused_name(f"cut[{name}]", taken) for name in follower.columns]

    budget_row = dict(enumerate(aux.numbers("IC")))
    (budget,) = aux.numbers("IB")
    follower_rows = [{n + j: value for j, value in entries.items()} for entries in follower.entries]
    linking_rows = [{j: upper, n + j: 1.0} for j, upper in enumerate(follower.upper)]
    return Milp(
        columns={name: k for k, name in enumerate([*leader_names, *follower.columns])},
        rows={name: k for k, name in enumerate([budget_name, *follower.rows, *linking_names])},
        entries=[budget_row, *follower_rows, *linking_rows],
        row_lower=[-math.inf, *follower.row_lower, *[-math.inf] * n],
        row_upper=[budget, *follower.row_upper, *follower.upper],
        lower=[0.0] * n + follower.lower,
        upper=[1.0] * n + follower.upper,
        integers={*range(n), *(n + j for j in follower.integers)},
        objective_name=follower.objective_name,
        cost={n + j: -value for j, value in follower.cost.items()},
        constant=-follower.constant,
        maximise=follower.maximise,
    )

"""`solve`, for a file or a Pyomo model."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from bilevel_nl._core.clock import Clock
from bilevel_nl._core.options import make_options
from bilevel_nl._errors import InputError
from bilevel_nl._io.formats import read_problem
from bilevel_nl._result import Callback, FollowerSolver, Result


def solve(
    model: str | os.PathLike[str] | Any,
    *data: str | os.PathLike[str],
    callback: Callback | None = None,
    follower: FollowerSolver | None = None,
    **options: object,
) -> Result:
    """Solve a .nl file, an AMPL model with its data files, an MPS file with its AUX file, or a Pyomo model.

    Args:
        model: A path, or a Pyomo model, which is given the verified point if there is one.
        data: Data files for an AMPL model, or the AUX file if it is not the one beside the MPS file.
        callback: Called with each `Iteration`. A true return value stops the run.
        follower: Your own solver for the follower. It is given every variable's value by name, and returns the
            follower's variables by name. The final check does not rely on it.
        options: As on the command line, for example `method="ir"` or `timelimit=10`.

    Raises:
        InputError: If a file or an option cannot be read. Every other outcome is a `Result`.
    """
    clock = Clock()
    settings = make_options(options)  # a bad option is reported before any file is read
    from .driver import solve_problem  # it imports the solvers, which `import bilevel_nl` should not wait for

    if isinstance(model, str | os.PathLike):
        problem, set_by_model = read_problem([Path(path) for path in (model, *data)])
        settings = make_options(set_by_model | options)
        return solve_problem(problem, settings, clock, callback, follower)

    is_from_pyomo = hasattr(model, "component_data_objects") or hasattr(model, "ctype")
    if data or not is_from_pyomo:
        raise InputError("solve takes a file with its data files, or one Pyomo model")
    from bilevel_nl._frontends.pyomo.translation import Translation

    translation = Translation(model)
    result = solve_problem(translation.problem, settings, clock, callback, follower)
    translation.load(result)
    return result

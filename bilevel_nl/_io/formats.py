"""Which reader a file gets."""

from pathlib import Path

from bilevel_nl._core.errors import InputError
from bilevel_nl._io.nl.reader import locate_nl, read_nl

from .files import is_model_file, is_mps_file
from .problem import Problem


def read_problem(paths: list[Path]) -> tuple[Problem, dict[str, str]]:
    """The problem at a model's first `solve` with the options that the model sets, or that of a .nl file."""
    if is_mps_file(paths[0]):
        from bilevel_nl._io.mps.bilevel import read_mps

        return read_mps(paths), {}
    if not is_model_file(paths[0]):
        if len(paths) > 1:
            raise InputError(f"{paths[0]} is not a .mod file, so it takes no data files")
        return read_nl(locate_nl(paths[0])), {}
    from bilevel_nl._io.ampl.session import Session

    session = Session(paths, quiet=True)
    return session.until_solve(), session.solver_settings()

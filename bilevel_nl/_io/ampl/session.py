"""AMPL files as a series of problems: the caller solves each, and hands back the result for the script to go on."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from bilevel_nl._core import limits
from bilevel_nl._core.log import printable
from bilevel_nl._core.options import parse_settings
from bilevel_nl._io.problem import Problem, presolve_warning
from bilevel_nl._result import Result

from .interpreter import Interpreter


class Session:
    """If it is `quiet`, the script's own output is left out."""

    def __init__(self, paths: Sequence[Path], quiet: bool = False) -> None:
        self._interpreter = Interpreter(paths, quiet)
        self._solves = self._interpreter.run()

    def until_solve(self) -> Problem:
        """The problem at the first `solve`, or at the end of the files if there is none."""
        problem = self._advance()
        assert problem is not None
        return problem

    def resume(self, result: Result) -> Problem | None:
        """Take in a result, and run on to the next `solve`, if there is one."""
        self._interpreter.workspace.load_result(self._pending, result)
        problem = self._advance()
        if problem is None:  # so no result will carry the last warnings
            for warning in self._interpreter.console.warnings:
                print(printable(f"Warning: {warning}."), file=sys.stderr)
        return problem

    def solver_settings(self) -> dict[str, str]:
        text = self._interpreter.workspace.options.get("bilevel_nl_options", "")
        return dict(parse_settings(text))

    def _advance(self) -> Problem | None:
        """The next problem, with the script's warnings since the last one."""
        with _deep_recursion():
            draft = next(self._solves, None)
        if draft is None:
            return None
        self._pending = draft
        problem = draft.problem
        problem.warnings[:0] = self._interpreter.console.warnings
        self._interpreter.console.warnings.clear()
        if warning := presolve_warning(problem, self._interpreter.workspace.options.get("presolve")):
            problem.warnings.append(warning)
        return problem


@contextlib.contextmanager
def _deep_recursion() -> Iterator[None]:
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(max(limit, limits.MODEL_DEPTH))
    try:
        yield
    finally:
        sys.setrecursionlimit(limit)

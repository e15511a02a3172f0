"""One solve of a Pyomo model in the calling process, for both of Pyomo's interfaces."""

from __future__ import annotations

import contextlib
import io
import logging
import os
import re
from typing import Any, TextIO

from bilevel_nl import __version__
from bilevel_nl._core.clock import Clock
from bilevel_nl._core.log import EVERY_ITERATION
from bilevel_nl._core.options import make_options, parse_settings
from bilevel_nl._frontends.driver import solve_problem
from bilevel_nl._result import Result

from .translation import Translation

VERSION = tuple(map(int, re.findall(r"\d+", __version__)))
_logger = logging.getLogger("pyomo.solvers")


class _Tee(io.StringIO):
    """Writes to several streams."""

    def __init__(self, streams: list[TextIO]) -> None:
        super().__init__()
        self._streams = streams

    def write(self, text: str) -> int:
        for stream in self._streams:
            stream.write(text)
        return len(text)

    def flush(self) -> None:
        for stream in self._streams:
            stream.flush()


def environment_settings() -> dict[str, object]:
    return dict(parse_settings(os.environ.get("bilevel_nl_options", "")))  # noqa: SIM112


def solve_model(model: Any, settings: dict[str, object], logs: list[TextIO], shown: bool) -> tuple[Result, Translation]:
    """The log goes to each of `logs`. Unless it is `shown` to the user, warnings and failures go to Pyomo's logger."""
    clock = Clock()
    default_outlev = EVERY_ITERATION if logs else None
    options = make_options({"outlev": default_outlev, **environment_settings(), **settings})
    translation = Translation(model, options.objno)
    with contextlib.redirect_stdout(_Tee(logs)) if logs else contextlib.nullcontext():
        result = solve_problem(translation.problem, options, clock)
    user_saw_message = shown and options.outlev
    needs_attention = result.warnings or not result.solved
    if needs_attention and not user_saw_message:
        _logger.warning(result.message)
    return result, translation

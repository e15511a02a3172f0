"""The table of input formats. The Python call, the command and collections know no format but through it.

To add a format, write a folder with a function from its files to a `Problem`, and add a row to FORMATS.
No reader is imported until a file needs it.
"""

from __future__ import annotations

import importlib
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from bilevel_nl._io.mps.names import AUX_ENDINGS
from bilevel_nl._io.nl.names import name_files, nl_stem
from bilevel_nl._result import Result

from . import files
from .problem import Problem


class Script(Protocol):
    """Files that pose one problem after another, each of which may depend on the results before it."""

    def until_solve(self) -> Problem:
        """The first problem."""

    def solver_settings(self) -> dict[str, str]:
        """The options that the files set for the present problem."""

    def resume(self, result: Result) -> Problem | None:
        """Take in the present problem's result, and return the next problem, if there is one."""


@dataclass(frozen=True)
class _OneProblem:
    """The `Script` of files that only state a problem."""

    read: Callable[[list[Path]], Problem]
    paths: list[Path]

    def until_solve(self) -> Problem:
        return self.read(self.paths)

    def solver_settings(self) -> dict[str, str]:
        return {}

    def resume(self, result: Result) -> None:
        return None


@dataclass(frozen=True)
class Format:
    """A problem is a list of files, and the name of the first decides the format. Letter case never counts."""

    endings: tuple[str, ...]
    """Of the first file, with or without .gz after them. Messages name the format by the first."""
    reader: str
    """As "module:function". The function takes the list of paths, and returns a `Problem` or raises `InputError`."""
    usage: str
    """The files, as the command's help shows them."""
    collected: tuple[str, ...]
    """The whole endings of those files in a folder that are each a problem of the collection."""
    companions: tuple[str, ...] = ()
    """A collection gives the problem a second file: the first that exists of the stem with one of these endings.

    The Python call and the command pass the reader only the files that the user names.
    """
    is_script: bool = False
    """Whether the files may hold commands. The reader then takes the paths and `quiet`, and returns a `Script`."""
    stem_rule: Callable[[Path], str] | None = None
    """The stem, where it is not simply the name without its ending and .gz."""
    # A collection must know every file that the reader may open, to send it to a cluster and to see that it changed.
    side_files: Callable[[Path], list[Path]] | None = None
    """Files that go with the first by their names alone. They need not exist."""
    included_files: Callable[[Path, bytes], list[Path]] | None = None
    """Files that are named in the content of another."""

    def stem(self, path: Path) -> str:
        """The problem's name in a collection, and that of its .sol file."""
        if self.stem_rule is not None:
            return self.stem_rule(path)
        return files.stem_before(path, self.endings)

    def companion(self, path: Path) -> Path | None:
        return files.find_beside(path, self.stem(path), self.companions)

    def open(self, paths: list[Path], quiet: bool) -> Script:
        """Nothing is read yet. If `quiet`, the files' own commands print nothing."""
        module, _, name = self.reader.partition(":")
        reader = getattr(importlib.import_module(module), name)
        if self.is_script:
            return reader(paths, quiet=quiet)
        return _OneProblem(reader, paths)


# A command that reads a file, whose name is in double quotes, in single quotes, or bare.
_AMPL_INCLUSION = re.compile(r"""\b(?:include|model|data|commands)[ \t]+(?:"([^"\n]+)"|'([^'\n]+)'|([^\s;]+))""")


def _included_by_ampl(path: Path, content: bytes) -> list[Path]:
    """Found without running the model, so a name that an expression works out is missed."""
    matches = _AMPL_INCLUSION.findall(files.decode(content))
    return [path.parent / "".join(alternatives) for alternatives in matches]


# The solver's own format. AMPL passes it a stub with no ending, so it takes every name that no other format does.
NL = Format(
    endings=(".nl",),
    reader="bilevel_nl._io.nl.reader:read_stub",
    usage="STUB[.nl]",
    collected=(".nl", ".nl.gz"),
    stem_rule=nl_stem,
    side_files=name_files,
)

# A folder's collection is of one format: the first here of which the folder has files.
FORMATS = [
    NL,
    Format(
        endings=(".mod", ".dat", ".run", ".ampl", ".inc"),
        reader="bilevel_nl._io.ampl.session:Session",
        usage="MODEL.mod [DATA.dat ...]",
        collected=(".mod",),
        companions=(".dat",),
        is_script=True,
        stem_rule=lambda path: path.stem,
        included_files=_included_by_ampl,
    ),
    Format(
        endings=(".mps",),
        reader="bilevel_nl._io.mps.bilevel:read_mps",
        usage="FILE.mps [FILE.aux]",
        collected=(".mps", ".mps.gz"),
        companions=AUX_ENDINGS,
        side_files=name_files,  # the reader ignores them, but the keys in results files cover them
    ),
]


def format_of(path: Path) -> Format:
    name = path.name.lower().removesuffix(".gz")
    return next((row for row in FORMATS if name.endswith(row.endings)), NL)


def translated_formats() -> list[Format]:
    """All but .nl. The command takes several files for each, and can write its problem as a .nl file."""
    return [row for row in FORMATS if row is not NL]


def either_of(endings: list[str]) -> str:
    """For messages: ".a, .b or .c"."""
    *others, last = endings
    return f"{', '.join(others)} or {last}" if others else last


def read_problem(paths: list[Path]) -> tuple[Problem, dict[str, str]]:
    """The first problem that the files pose, with the options that they set."""
    script = format_of(paths[0]).open(paths, quiet=True)
    return script.until_solve(), script.solver_settings()

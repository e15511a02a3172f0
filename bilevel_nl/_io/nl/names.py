"""The names of a .nl file and of those that go with it. They share a stub: the path without .nl or .nl.gz."""

from pathlib import Path

from bilevel_nl._errors import InputError
from bilevel_nl._io import files


def stub_of(path: Path) -> Path:
    name = path.name
    for ending in (".gz", ".nl"):
        if name.lower().endswith(ending) and len(name) > len(ending):
            name = name[: -len(ending)]
    return path.with_name(name) if name else path


def nl_stem(path: Path) -> str:
    return stub_of(path).name


def with_ending(path: Path, ending: str) -> Path:
    """The file of the same stub that has this ending."""
    return path.with_name(nl_stem(path) + ending)


def name_files(path: Path) -> list[Path]:
    """Where the names of the rows and objectives are, and those of the variables."""
    return [with_ending(path, ".row"), with_ending(path, ".col")]


def locate_nl(given: Path) -> Path:
    """The file that a stub names, with or without its ending. If there is none, the one to report as missing."""
    if not given.name:
        raise InputError(f"{given} is not a file; give a .nl or .mod file")
    has_ending = stub_of(given) != given
    additions = ("", ".gz") if has_ending else (".nl", ".nl.gz", "", ".gz")
    return files.find_beside(given, given.name, additions) or given.with_name(given.name + additions[0])

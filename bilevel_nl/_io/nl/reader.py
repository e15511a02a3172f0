"""A .nl file, text or binary, to plain data. See D. M. Gay, "Writing .nl Files" (2005)."""

from pathlib import Path

from bilevel_nl._errors import InputError
from bilevel_nl._io import files
from bilevel_nl._io.problem import OBJECTIVE, ROW, VAR, Body, Problem

from .header import BINARY_FORMS, HEADER_LINES, parse_header
from .names import locate_nl, name_files
from .segments import SegmentReader
from .sources import BinarySource, ItemSource, TextSource

_HEADER_BYTES = 4096  # several times a header with all of AMPL's comments


def read_stub(paths: list[Path]) -> Problem:
    """The reader in the table of formats. The one path may lack its ending."""
    stub, *others = paths
    if others:
        raise InputError(f"{stub} is not a .mod file, so it takes no data files")
    return read_nl(locate_nl(stub))


def read_nl(path: Path) -> Problem:
    content = files.read_bytes(path)
    try:
        problem = parse_nl(content)
    except ValueError as error:
        raise InputError(f"{path}, {error}. Write the file again from its model.") from None
    _add_names(problem, path)
    return problem


def read_outline(path: Path) -> Problem:
    """Only what a .sol file with no point needs, for a run that is stopped before the rest is read."""
    content = files.read_bytes(path)
    lines = files.decode(content[:_HEADER_BYTES]).split("\n")
    try:
        header = parse_header(lines, len(content))
    except ValueError as error:
        raise InputError(f"{path}, {error}") from None
    return Problem(
        lower=[0.0] * header.variables,
        rows=[Body(0)] * header.rows,
        header_options=header.options,
        vbtol=header.vbtol,
    )


def parse_nl(content: bytes) -> Problem:
    """Raises ValueError with a message that starts with the line or the byte."""
    source: ItemSource
    if content[:1].decode("latin-1").lower() in BINARY_FORMS:
        *head, rest = content.split(b"\n", HEADER_LINES)
        lines = [line.decode("latin-1") for line in head or [rest]]
        header = parse_header(lines, len(content))
        source = BinarySource(content, len(content) - len(rest), header.form, header.byte_order)
        lacks_final_newline = False
    else:
        lines = files.decode(content).split("\n")
        header = parse_header(lines, len(content))
        source = TextSource(lines, HEADER_LINES)
        lacks_final_newline = bool(lines[-1].strip())
    try:
        problem = SegmentReader(header, source).read()
    except ValueError as error:
        raise ValueError(f"{source.place()}: {error}") from None
    if lacks_final_newline:
        problem.warnings.append("the .nl file has no final newline; if it was cut short, its last number is wrong")
    return problem


def _add_names(problem: Problem, nl_file: Path) -> None:
    """The .row file lists the rows, then the logical rows, then the objectives."""
    row_file, column_file = name_files(nl_file)
    names = _read_names(column_file, len(problem.lower), problem.warnings)
    if names is not None:
        problem.names[VAR] = names

    end_of_rows = len(problem.rows)
    end_of_logical_rows = end_of_rows + len(problem.logical_rows)
    names = _read_names(row_file, end_of_logical_rows + len(problem.objectives), problem.warnings)
    if names is not None:
        problem.names[ROW] = names[:end_of_rows]
        problem.logical_rows = names[end_of_rows:end_of_logical_rows]
        problem.names[OBJECTIVE] = names[end_of_logical_rows:]


def _read_names(expected: Path, count: int, warnings: list[str]) -> list[str] | None:
    """None if the file is absent. Also None, with a warning, unless it holds `count` different names."""
    try:
        path = files.find(expected)
        if path is None:
            return None
        names = [line.strip() for line in files.read_text(path).split("\n") if line.strip()]
    except InputError as error:
        warnings.append(f"names are ignored: {error}")
        return None
    if len(names) != count:
        warnings.append(f"{path.name} is ignored: it has {len(names)} names and the .nl file needs {count}")
        return None
    if len(set(names)) != count:
        warnings.append(f"{path.name} is ignored: it repeats a name")
        return None
    return names

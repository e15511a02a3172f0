"""The problems in a folder, with their reference values."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

from bilevel_nl._core.errors import InputError
from bilevel_nl._io import files
from bilevel_nl._io.mps.bilevel import aux_beside
from bilevel_nl._io.nl.reader import stub_of

from .table import read_table, to_number

_MODEL, _DATA, _BEST = ("mod file", "model", "mod"), ("dat file", "data", "dat"), ("best", "solution", "reference")


@dataclass(frozen=True)
class Entry:
    name: str
    files: tuple[Path, ...]
    reference: float | str | None = None  # a value, "infeasible" or "unbounded"


def _cell(row: dict[str, str], headings: tuple[str, ...]) -> str:
    text = next((row[heading] for heading in headings if heading in row), "")
    return "" if text.lower() in ("n/a", "na", "-", "none") else text


def _reference(row: dict[str, str], table: Path) -> float | str | None:
    text = _cell(row, _BEST)
    for status, mark in (("infeasible", "(i)"), ("unbounded", "(u)")):
        if status in (row.get("status", "").lower(), text.lower()) or text.lower() == mark:
            return status
    return to_number(text, f"{table}, row {row['name']}")


def discover(folder: Path, reference: Path | None = None, only: str = "") -> list[Entry]:
    """Its .nl files; or else the models that its table lists; or else its .mod files; or else its .mps files."""
    present = sorted(path for path in folder.iterdir() if not path.name.startswith(".") and not path.is_dir())
    tables = {path: read_table(path) for path in present if path.suffix.lower() in (".csv", ".tsv")}
    tables = {path: rows for path, rows in tables.items() if rows and "key" not in rows[0]}  # not our own results
    entries = [Entry(stub_of(path).name, (path,)) for path in present if re.search(r"\.nl(\.gz)?$", path.name, re.I)]
    if not entries:
        entries = [
            Entry(row["name"], _model_files(folder, row), _reference(row, table))
            for table, rows in tables.items()
            for row in rows
            if _cell(row, _MODEL)
        ]
    if not entries:
        models = (path for path in present if path.suffix.lower() == ".mod")
        entries = [Entry(path.stem, (path, *filter(None, [files.find(path.with_suffix(".dat"))]))) for path in models]
    if not entries:
        programs = filter(files.is_mps_file, present)
        entries = [Entry(files.mps_stem(path), (path, *filter(None, [aux_beside(path)]))) for path in programs]
    if not entries:
        raise InputError(f"{folder} holds no .nl, .nl.gz, .mod or .mps files; give the folder that does")
    if reference is not None:
        tables = {reference: read_table(reference)}
        if not any(heading in row for row in tables[reference][:1] for heading in _BEST):
            raise InputError(f"{reference} needs the columns name and best")
    known = {row["name"].casefold(): _reference(row, table) for table, rows in tables.items() for row in rows}
    entries = [
        replace(entry, reference=known.get(entry.name.casefold(), entry.reference))
        if reference or entry.reference is None
        else entry
        for entry in _distinct(entries)
    ]
    try:
        chosen = [entry for entry in entries if re.search(only, entry.name)]
    except re.error as error:
        raise InputError(f"--only {only} is not a regular expression ({error})") from None
    if not chosen:
        raise InputError(f"--only {only} matches none of the {len(entries)} names, such as {entries[0].name}")
    return chosen


def _model_files(folder: Path, row: dict[str, str]) -> tuple[Path, ...]:
    paths = [folder / name for name in (_cell(row, _MODEL), _cell(row, _DATA)) if name]
    return tuple(files.find(path) or path for path in paths)


def _distinct(entries: list[Entry]) -> list[Entry]:
    """MacMPEC's table gives several instances one name; their last file then tells them apart."""
    uses = Counter(entry.name for entry in entries)
    seen: Counter[str] = Counter()
    renamed = []
    for entry in entries:
        name = entry.name if uses[entry.name] == 1 else f"{entry.name}/{entry.files[-1].name}"
        seen[name] += 1
        renamed.append(replace(entry, name=name if seen[name] == 1 else f"{name}/{seen[name]}"))
    return renamed

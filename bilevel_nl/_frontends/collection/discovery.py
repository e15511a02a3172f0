"""The problems in a folder, with their reference values."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

from bilevel_nl._errors import InputError
from bilevel_nl._io import files
from bilevel_nl._io.formats import NL, Format, either_of, translated_formats

from .table import read_table, to_number

Reference = float | str | None  # the best known value, "infeasible" or "unbounded"
_Tables = dict[Path, list[dict[str, str]]]  # the rows of each file, by their headings

# The headings that a table's columns may have, in order of preference.
_MODEL_HEADINGS = ("mod file", "model", "mod")
_DATA_HEADINGS = ("dat file", "data", "dat")
_REFERENCE_HEADINGS = ("best", "solution", "reference")

_EMPTY_CELLS = ("n/a", "na", "-", "none")
_STATUS_MARKS = {"infeasible": "(i)", "unbounded": "(u)"}  # which a table may have in place of a value


@dataclass(frozen=True)
class Entry:
    name: str
    files: tuple[Path, ...]
    reference: Reference = None


def discover(folder: Path, reference: Path | None = None, only: str = "") -> list[Entry]:
    """`reference` is a table whose values prevail over those of the folder's tables. `only` is a pattern for names."""
    present = sorted(path for path in folder.iterdir() if not path.name.startswith(".") and not path.is_dir())
    tables = _tables_among(present)
    entries = _with_distinct_names(_entries(folder, present, tables))
    if reference is None:
        entries = _with_references(entries, tables, overrule=False)
    else:
        entries = _with_references(entries, _reference_table(reference), overrule=True)
    return _matching(entries, only)


def _tables_among(paths: list[Path]) -> _Tables:
    """Our own results files, which have the column `key`, do not count."""
    tables = {path: read_table(path) for path in paths if path.suffix.lower() in (".csv", ".tsv")}
    return {path: rows for path, rows in tables.items() if rows and "key" not in rows[0]}


# The problems


def _entries(folder: Path, present: list[Path], tables: _Tables) -> list[Entry]:
    """Its .nl files; or else the models that its tables list; or else its files of the first format that has any."""
    if entries := _entries_of_format(NL, present):
        return entries
    if entries := _entries_of_tables(folder, tables):
        return entries
    for file_format in translated_formats():
        if entries := _entries_of_format(file_format, present):
            return entries
    endings = [*NL.collected, *(file_format.endings[0] for file_format in translated_formats())]
    raise InputError(f"{folder} holds no {either_of(endings)} files; give the folder that does")


def _entries_of_format(file_format: Format, present: list[Path]) -> list[Entry]:
    entries = []
    for path in present:
        if path.name.lower().endswith(file_format.collected):
            companion = file_format.companion(path)
            paths = (path,) if companion is None else (path, companion)
            entries.append(Entry(file_format.stem(path), paths))
    return entries


def _entries_of_tables(folder: Path, tables: _Tables) -> list[Entry]:
    entries = []
    for table, rows in tables.items():
        for row in rows:
            model = _cell(row, _MODEL_HEADINGS)
            data = _cell(row, _DATA_HEADINGS)
            if model:
                listed = [folder / name for name in (model, data) if name]
                paths = tuple(files.find(path) or path for path in listed)
                entries.append(Entry(row["name"], paths, _reference_in(row, table)))
    return entries


def _with_distinct_names(entries: list[Entry]) -> list[Entry]:
    """MacMPEC's table gives several instances one name. Their last file then tells them apart, or else a count."""
    uses = Counter(entry.name for entry in entries)
    seen: Counter[str] = Counter()
    renamed = []
    for entry in entries:
        name = entry.name
        if uses[name] > 1:
            name = f"{name}/{entry.files[-1].name}"
        seen[name] += 1
        if seen[name] > 1:
            name = f"{name}/{seen[name]}"
        renamed.append(replace(entry, name=name))
    return renamed


def _matching(entries: list[Entry], only: str) -> list[Entry]:
    try:
        chosen = [entry for entry in entries if re.search(only, entry.name)]
    except re.error as error:
        raise InputError(f"--only {only} is not a regular expression ({error})") from None
    if not chosen:
        raise InputError(f"--only {only} matches none of the {len(entries)} names, such as {entries[0].name}")
    return chosen


# Their reference values


def _reference_table(path: Path) -> _Tables:
    rows = read_table(path)
    if not rows or not any(heading in rows[0] for heading in _REFERENCE_HEADINGS):
        raise InputError(f"{path} needs the columns name and best")
    return {path: rows}


def _with_references(entries: list[Entry], tables: _Tables, overrule: bool) -> list[Entry]:
    """Names match in any letter case. An entry that has a reference already keeps it, unless the tables `overrule`."""
    known = {row["name"].casefold(): _reference_in(row, table) for table, rows in tables.items() for row in rows}
    completed = []
    for entry in entries:
        reference = entry.reference
        if overrule or reference is None:
            reference = known.get(entry.name.casefold(), reference)
        completed.append(replace(entry, reference=reference))
    return completed


def _reference_in(row: dict[str, str], table: Path) -> Reference:
    text = _cell(row, _REFERENCE_HEADINGS)
    stated_status = row.get("status", "").lower()
    for status, mark in _STATUS_MARKS.items():
        if stated_status == status or text.lower() in (status, mark):
            return status
    return to_number(text, f"{table}, row {row['name']}")


def _cell(row: dict[str, str], headings: tuple[str, ...]) -> str:
    """The text under the first of these headings that the table has."""
    text = next((row[heading] for heading in headings if heading in row), "")
    return "" if text.lower() in _EMPTY_CELLS else text

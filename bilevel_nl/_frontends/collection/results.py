"""The results file of a collection, which is also the record from which a run resumes."""

from __future__ import annotations

import csv
import dataclasses
import io
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bilevel_nl._core.errors import Code
from bilevel_nl._errors import InputError
from bilevel_nl._io.files import read_text, write_atomically

from .discovery import Reference
from .table import read_table, to_number

# By how much an objective may be worse than the reference and still count as the best. Published values often have
# only four or five digits. The absolute part is for a reference of zero.
_REFERENCE_RELATIVE_TOLERANCE = 1e-4
_REFERENCE_ABSOLUTE_TOLERANCE = 1e-6

_VERDICT_BY_HUNDREDS = {2: "infeasible", 3: "unbounded"}  # of the result code, whether it is proved or not

# A spreadsheet reads text that starts so as a formula. The apostrophe is here so that reading back can remove one.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")


@dataclass(frozen=True)
class ResultRow:
    name: str
    method: str
    verdict: str = "failed"  # best, local, limit, failed, or, with no reference, solved, infeasible or unbounded
    code: float | None = None
    objective: float | None = None
    reference: float | None = None
    seconds: float | None = None
    message: str = ""
    options: str = ""
    key: str = ""  # a digest of the problem's files, its reference and the options


COLUMNS = [field.name for field in dataclasses.fields(ResultRow)]
_NUMBER_COLUMNS = ("code", "objective", "reference", "seconds")


def judge(code: int, objective: float | None, maximise: bool, reference: Reference) -> str:
    """The verdict, as docs/collections.md defines it. `objective` is None if no point was returned."""
    status = _VERDICT_BY_HUNDREDS.get(code // 100)
    if status is not None:
        if reference is None:
            return status
        return "best" if status == reference else "failed"
    if objective is None:
        return "failed"
    if isinstance(reference, float) and _is_as_good(objective, reference, maximise):
        return "best"
    if code >= Code.TIME_LIMIT:
        return "limit"
    if reference in (None, "infeasible"):  # a verified point refutes the latter
        return "solved"
    return "local"


def _is_as_good(objective: float, reference: float, maximise: bool) -> bool:
    shortfall = reference - objective if maximise else objective - reference
    return shortfall <= _REFERENCE_RELATIVE_TOLERANCE * abs(reference) + _REFERENCE_ABSOLUTE_TOLERANCE


class Results:
    """Rows from other runs in the same file are kept."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.rows: dict[str, ResultRow] = {}  # by key
        for row in _read_rows(path):
            self.rows[row.key or str(len(self.rows))] = row

    def add(self, row: ResultRow) -> None:
        self.rows[row.key] = row
        self.save()

    def save(self) -> None:
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(COLUMNS)
        for row in sorted(self.rows.values(), key=lambda row: (row.name, row.method)):
            cells = dataclasses.asdict(row)
            if row.code is not None:
                cells["code"] = int(row.code)
            writer.writerow(map(_not_a_formula, cells.values()))
        write_atomically(self.path, text.getvalue())


def _not_a_formula(cell: object) -> object:
    """An apostrophe keeps a spreadsheet from reading text as a formula."""
    if isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS):
        return f"'{cell}"
    return cell


def _read_rows(path: Path) -> list[ResultRow]:
    text = read_text(path).strip() if path.exists() else ""
    if not text:
        return []
    first_line, _, _ = text.partition("\n")
    if not all(column in first_line for column in COLUMNS):
        raise InputError(f"{path} is not a results file of bilevel_nl, so it is left alone; choose another name")
    rows = []
    for cells in read_table(path):
        values: dict[str, Any] = {column: cells.get(column, "").removeprefix("'") for column in COLUMNS}
        for column in _NUMBER_COLUMNS:
            values[column] = to_number(values[column], str(path))
        rows.append(ResultRow(**values))
    return rows

"""The results file of a collection, which is also the record from which a run resumes."""

from __future__ import annotations

import csv
import dataclasses
import io
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bilevel_nl._core.errors import InputError
from bilevel_nl._io.files import read_text, write_atomically

from .table import read_table, to_number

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
_NUMBERS = ("code", "objective", "reference", "seconds")


def judge(code: int, objective: float | None, maximise: bool, reference: float | str | None) -> str:
    """`objective` is None if no point was returned."""
    claim = {2: "infeasible", 3: "unbounded"}.get(code // 100)
    if claim:
        return "best" if claim == reference else "failed" if reference is not None else claim
    if objective is None:
        return "failed"
    sense = -1 if maximise else 1
    if isinstance(reference, float) and sense * (objective - reference) <= 1e-4 * abs(reference) + 1e-6:
        return "best"
    return "limit" if code >= 400 else "solved" if reference in (None, "infeasible") else "local"


def _as_text(cell: object) -> object:
    """An apostrophe keeps a spreadsheet from reading text as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS) else cell


class Results:
    """Rows from other runs in the same file are kept."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.rows: dict[str, ResultRow] = {}
        if path.exists() and (text := read_text(path).strip()):
            if not all(column in text.partition("\n")[0] for column in COLUMNS):
                raise InputError(
                    f"{path} is not a results file of bilevel_nl, so it is left alone; choose another name"
                )
            for cells in read_table(path):
                values: dict[str, Any] = {column: cells.get(column, "").removeprefix("'") for column in COLUMNS}
                values |= {column: to_number(values[column], str(path)) for column in _NUMBERS}
                self.rows[values["key"] or str(len(self.rows))] = ResultRow(**values)

    def add(self, row: ResultRow) -> None:
        self.rows[row.key] = row
        self.save()

    def save(self) -> None:
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(COLUMNS)
        for row in sorted(self.rows.values(), key=lambda row: (row.name, row.method)):
            cells = dataclasses.asdict(row) | {"code": None if row.code is None else int(row.code)}
            writer.writerow(map(_as_text, cells.values()))
        write_atomically(self.path, text.getvalue())

"""CSV tables as people and spreadsheets save them."""

from __future__ import annotations

import csv
import io
import re
import unicodedata
from pathlib import Path

from bilevel_nl._core.errors import InputError
from bilevel_nl._io.files import read_text


def read_table(path: Path) -> list[dict[str, str]]:
    """The rows below the first line that has a column `name`, by headings in lower case; none without such a line."""
    lines = read_text(path).split("\n")
    for number, line in enumerate(lines[:50]):
        for delimiter in ",;\t|":
            try:
                headings = [
                    _heading(cell) for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
                ]
                if "name" in headings and len(headings) > 1:
                    body = csv.reader(
                        io.StringIO("\n".join(lines[number + 1 :])), delimiter=delimiter, skipinitialspace=True
                    )
                    rows = [dict(zip(headings, map(str.strip, cells))) for cells in body]
                    return [row for row in rows if row.get("name")]
            except csv.Error as error:
                raise InputError(f"{path}, after line {number}: {error}; save it again as CSV") from None
    return []


def _heading(cell: str) -> str:
    return re.sub(r"[\s_-]+", " ", cell).strip().lower()


def to_number(text: str, where: str) -> float | None:
    """None if the cell has no digits. A decimal comma is read as one, unless it could separate thousands."""
    text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-")
    if not re.search(r"\d", text):
        return None
    if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", text):
        raise InputError(f"{where}: {text} could have a decimal comma or a thousands separator; write it with a point")
    if "," in text and "." in text:  # the later one is the decimal mark
        text = text.replace("," if text.rindex(",") < text.rindex(".") else ".", "")
    try:
        return float(re.sub(r"(?<=\d)[\s'](?=\d)", "", text).replace(",", "."))
    except ValueError:
        raise InputError(f"{where}: cannot read {text!r}; write a plain number, such as -1.5, or nothing") from None

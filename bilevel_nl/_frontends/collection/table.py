"""CSV tables as people and spreadsheets save them."""

from __future__ import annotations

import csv
import io
import re
import unicodedata
from pathlib import Path

from bilevel_nl._errors import InputError
from bilevel_nl._io.files import read_text

_LINES_SEARCHED_FOR_HEADINGS = 50  # room for a title and notes, without trying every line of a file of other data
_DELIMITERS = ",;\t|"

_AMBIGUOUS_COMMA = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")  # as in 1,234
_DIGIT_GROUP_SEPARATOR = re.compile(r"(?<=\d)[\s'](?=\d)")  # as in 1 234 and 1'234


def read_table(path: Path) -> list[dict[str, str]]:
    """The rows below the first line that has a column `name`, by headings in lower case; none without such a line."""
    lines = read_text(path).split("\n")
    for index, line in enumerate(lines[:_LINES_SEARCHED_FOR_HEADINGS]):
        for delimiter in _DELIMITERS:
            try:
                headings = _headings(line, delimiter)
                if "name" in headings and len(headings) > 1:
                    return _named_rows(lines[index + 1 :], delimiter, headings)
            except csv.Error as error:
                raise InputError(f"{path}, after line {index}: {error}; save it again as CSV") from None
    return []


def _headings(line: str, delimiter: str) -> list[str]:
    """In lower case, with single spaces between their words."""
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [re.sub(r"[\s_-]+", " ", cell).strip().lower() for cell in cells]


def _named_rows(lines: list[str], delimiter: str, headings: list[str]) -> list[dict[str, str]]:
    text = io.StringIO("\n".join(lines))  # a quoted cell may span lines
    reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True)
    rows = [dict(zip(headings, map(str.strip, cells))) for cells in reader]
    return [row for row in rows if row.get("name")]


def to_number(text: str, where: str) -> float | None:
    """None if the cell has no digits. A decimal comma is read as one, unless it could separate thousands."""
    text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-")
    if not re.search(r"\d", text):
        return None
    if _AMBIGUOUS_COMMA.fullmatch(text):
        raise InputError(f"{where}: {text} could have a decimal comma or a thousands separator; write it with a point")
    if "," in text and "." in text:  # the later one is the decimal mark
        thousands_separator = "," if text.rindex(",") < text.rindex(".") else "."
        text = text.replace(thousands_separator, "")
    plain = _DIGIT_GROUP_SEPARATOR.sub("", text).replace(",", ".")
    try:
        return float(plain)
    except ValueError:
        raise InputError(f"{where}: cannot read {text!r}; write a plain number, such as -1.5, or nothing") from None

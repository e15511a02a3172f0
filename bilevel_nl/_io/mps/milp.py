"""An MPS file, by the conventions of CoinUtils. HiGHS's reader would give no line with an error."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from bilevel_nl._errors import InputError
from bilevel_nl._io.files import read_text

# The start and end of each field in a line of the fixed form, counted from 0.
_FIXED_FIELDS = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61))

_BOUNDS_WITH_VALUE = ("UP", "LO", "FX", "LI", "UI")  # UI alone may leave its value out
_BOUNDS_WITHOUT_VALUE = ("FR", "MI", "PL", "BV")
_BOUND_TYPES = (*_BOUNDS_WITH_VALUE, *_BOUNDS_WITHOUT_VALUE)
_SECTIONS = ("NAME", "OBJSENSE", "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS")
_ONE_LINE_SECTIONS = ("NAME", "OBJSENSE")  # their data may follow the heading on its line
_UNSUPPORTED_SECTIONS = ("SOS", "QUADOBJ", "QMATRIX", "QSECTION", "QCMATRIX", "INDICATORS", "CSECTION")

_MPS_LARGEST_FINITE = 1e25  # a larger number stands for infinity, which these files often write as 1e30
QUOTED_WORD_LENGTH = 40  # characters of an unknown word that a message shows: another kind of file may have no spaces


@dataclass
class Milp:
    columns: dict[str, int] = field(default_factory=dict)
    rows: dict[str, int] = field(default_factory=dict)  # without the rows of type N
    entries: list[dict[int, float]] = field(default_factory=list)  # for each row, its coefficients by column
    row_lower: list[float] = field(default_factory=list)
    row_upper: list[float] = field(default_factory=list)
    lower: list[float] = field(default_factory=list)
    upper: list[float] = field(default_factory=list)
    integers: set[int] = field(default_factory=set)
    objective_name: str = ""
    cost: dict[int, float] = field(default_factory=dict)
    constant: float = 0.0
    maximise: bool = False


def mps_number(text: str) -> float:
    """Fortran's exponents, as in 1d5, are taken. NaN and Python's 1_000 are not."""
    try:
        value = float(text.replace("d", "e").replace("D", "e"))
    except ValueError:
        value = math.nan
    if math.isnan(value) or "_" in text:
        raise ValueError(f"{text!r} is not a number")
    return value if abs(value) <= _MPS_LARGEST_FINITE else value * math.inf


def read_milp(path: Path) -> Milp:
    """In the free form, or else in the fixed form, whose names may hold spaces. If both fail, the first says why."""
    lines = read_text(path).split("\n")
    try:
        return _MpsReader(path, str.split).read(lines)
    except InputError as error:
        try:
            return _MpsReader(path, _fixed_fields).read(lines)
        except InputError:
            raise error from None


def _fixed_fields(line: str) -> list[str]:
    between_fields = (line[end:start] for (_, end), (start, _) in itertools.pairwise(_FIXED_FIELDS))
    fields = [line[start:end].strip() for start, end in _FIXED_FIELDS]
    if any(map(str.strip, between_fields)) or not any(fields):
        raise ValueError("a field is out of place")
    return [text for text in fields if text]


class _MpsReader:
    def __init__(self, path: Path, split: Callable[[str], list[str]]) -> None:
        self._path = path
        self._split = split
        self._milp = Milp()
        self._section = ""
        self._row_types: list[str] = []
        self._ignored_rows: set[str] = set()  # those of type N after the first, which is the objective
        self._right_sides: dict[int, float] = {}
        self._ranges: dict[int, float] = {}
        self._bounded_columns: set[int] = set()
        self._first_set: dict[str, str] = {}  # by section
        self._in_integer_marker = False

    def read(self, lines: list[str]) -> Milp:
        for number, line in enumerate(lines, 1):
            words = line.split()
            if not words or line.startswith("*"):
                continue
            try:
                if line[0].isspace() or not self._is_heading(words):
                    self._data(line, words)
                elif words[0].upper() == "ENDATA":
                    return self._finished()
                else:
                    self._heading(words)
            except ValueError as error:
                raise InputError(f"{self._path}, line {number}: {error}") from None
        raise InputError(f"{self._path}, line {len(lines)}: the file ends without ENDATA; it may have been cut short")

    def _is_heading(self, words: list[str]) -> bool:
        """Of a line that starts in the first column. In the free form, a line of data may start there too."""
        return len(words) == 1 or words[0].upper() in _ONE_LINE_SECTIONS or not self._section

    def _heading(self, words: list[str]) -> None:
        written, *rest = words
        heading = written.upper()
        if heading in _SECTIONS:
            self._section = heading
            if heading == "OBJSENSE" and rest:
                self._sense(rest)
        elif self._section == "OBJSENSE":  # MIN or MAX in the first column
            self._sense(words)
        elif heading in _UNSUPPORTED_SECTIONS:
            raise ValueError(f"section {written} is not supported; state the model in AMPL or Pyomo")
        else:
            raise ValueError(f"section {written[:QUOTED_WORD_LENGTH]} is unknown; is this an MPS file?")

    def _data(self, line: str, words: list[str]) -> None:
        match self._section:
            case "COLUMNS":
                self._column(self._split(line))
            case "ROWS":
                self._row(self._split(line))
            case "RHS":
                self._right_side(self._split(line))
            case "RANGES":
                self._range(self._split(line))
            case "BOUNDS":
                self._bound(self._split(line))
            case "OBJSENSE":
                self._sense(words)
            case "":
                raise ValueError("data comes before the first section; is this an MPS file?")

    # A line of each section

    def _sense(self, words: list[str]) -> None:
        sense = words[0].upper()
        if not sense.startswith(("MIN", "MAX")):
            raise ValueError(f"the sense {words[0]} is unknown; write MIN or MAX")
        self._milp.maximise = sense.startswith("MAX")

    def _row(self, words: list[str]) -> None:
        milp = self._milp
        row_type = words[0].upper()
        if len(words) != 2 or row_type not in ("N", "L", "G", "E"):
            raise ValueError("a row is its type (N, L, G or E) and its name")
        name = words[1]
        if name in milp.rows or self._is_of_type_n(name):
            raise ValueError(f"row {name} is listed twice; rename one")
        if row_type != "N":
            milp.rows[name] = len(milp.rows)
            milp.entries.append({})
            self._row_types.append(row_type)
        elif milp.objective_name:
            self._ignored_rows.add(name)
        else:
            milp.objective_name = name

    def _column(self, words: list[str]) -> None:
        milp = self._milp
        if len(words) == 3 and words[1].strip("'").upper() == "MARKER":
            self._marker(words[2].strip("'").upper())
            return
        name = words[0]
        if name not in milp.columns:
            self._add_column(name)
        column = milp.columns[name]
        for row, value in self._row_values(words[1:]):
            entries = milp.cost if row is None else milp.entries[row]
            if column in entries:
                raise ValueError(f"column {name} has two entries in one row; keep one")
            entries[column] = value

    def _marker(self, mark: str) -> None:
        if mark not in ("INTORG", "INTEND"):
            raise ValueError(f"the marker {mark} is not supported; use INTORG and INTEND")
        self._in_integer_marker = mark == "INTORG"

    def _add_column(self, name: str) -> None:
        milp = self._milp
        column = len(milp.columns)
        milp.columns[name] = column
        milp.lower.append(0.0)
        milp.upper.append(math.inf)
        if self._in_integer_marker:
            milp.integers.add(column)

    def _right_side(self, words: list[str]) -> None:
        for row, value in self._row_values_of_first_set(words):
            if row is None:
                self._milp.constant = -value
            else:
                self._right_sides[row] = value

    def _range(self, words: list[str]) -> None:
        for row, value in self._row_values_of_first_set(words):
            if row is not None:
                self._ranges[row] = value

    def _bound(self, words: list[str]) -> None:
        """TYPE [SET] COLUMN [VALUE]"""
        bound_type = words[0].upper()
        fields = words[1:]
        if bound_type not in _BOUND_TYPES or not 1 <= len(fields) <= 3:
            raise ValueError(f"a bound is its type ({', '.join(_BOUND_TYPES)}), a set, a column and a number")
        set_name = fields.pop(0) if self._bound_names_its_set(bound_type, fields) else ""
        if not self._is_first_set(set_name):
            return
        name, *given = fields
        if name not in self._milp.columns:
            raise ValueError(f"column {name} is not in COLUMNS; check its spelling")
        needs_value = bound_type in _BOUNDS_WITH_VALUE and bound_type != "UI"
        if needs_value and not given:
            raise ValueError(f"the bound {bound_type} of {name} needs a number")
        value = mps_number(given[0]) if given else math.inf
        self._set_bound(self._milp.columns[name], bound_type, value)

    def _bound_names_its_set(self, bound_type: str, fields: list[str]) -> bool:
        """Two fields are a set and a column, or else a column and a value."""
        if len(fields) != 2:
            return len(fields) == 3
        if bound_type == "UI":
            return fields[1] in self._milp.columns
        return bound_type in _BOUNDS_WITHOUT_VALUE

    def _set_bound(self, column: int, bound_type: str, value: float) -> None:
        milp = self._milp
        lower, upper = milp.lower[column], milp.upper[column]
        if bound_type == "UP" and value < 0 and column not in self._bounded_columns:
            lower = -math.inf  # the default of zero would leave the column no value
        milp.lower[column], milp.upper[column] = {
            "UP": (lower, value),
            "UI": (lower, value),
            "LO": (value, upper),
            "LI": (value, upper),
            "FX": (value, value),
            "FR": (-math.inf, math.inf),
            "MI": (-math.inf, upper),
            "PL": (lower, math.inf),
            "BV": (0.0, 1.0),
        }[bound_type]
        self._bounded_columns.add(column)
        if bound_type in ("BV", "LI", "UI"):
            milp.integers.add(column)

    # What the sections share

    def _is_of_type_n(self, name: str) -> bool:
        return name == self._milp.objective_name or name in self._ignored_rows

    def _row_values(self, words: list[str]) -> list[tuple[int | None, float]]:
        """ROW VALUE [ROW VALUE], with None for the objective."""
        if len(words) not in (2, 4):
            raise ValueError("expected one or two rows, each with a number")
        rows = self._milp.rows
        names = words[::2]
        for name in names:
            if name not in rows and not self._is_of_type_n(name):
                raise ValueError(f"row {name} is not in ROWS; check its spelling")
        pairs = zip(names, words[1::2])
        return [(rows.get(name), mps_number(text)) for name, text in pairs if name not in self._ignored_rows]

    def _is_first_set(self, name: str) -> bool:
        """A section may hold several named sets of right sides, ranges or bounds. Only the first counts."""
        return self._first_set.setdefault(self._section, name) == name

    def _row_values_of_first_set(self, words: list[str]) -> list[tuple[int | None, float]]:
        """[SET] ROW VALUE [ROW VALUE]"""
        set_name = words.pop(0) if len(words) % 2 else ""
        return self._row_values(words) if self._is_first_set(set_name) else []

    def _finished(self) -> Milp:
        milp = self._milp
        for column in milp.integers - self._bounded_columns:  # a marked integer with no bound is binary
            milp.upper[column] = 1.0
        for row, row_type in enumerate(self._row_types):
            lower, upper = _row_limits(row_type, self._right_sides.get(row, 0.0), self._ranges.get(row))
            milp.row_lower.append(lower)
            milp.row_upper.append(upper)
        return milp


def _row_limits(row_type: str, side: float, width: float | None) -> tuple[float, float]:
    """With a range R, a row lies between its right side b and b - |R| (type L), b + |R| (type G) or b + R (type E)."""
    if width is None:
        width = 0.0 if row_type == "E" else math.inf
    offset = {"L": -abs(width), "G": abs(width), "E": width}[row_type]
    other_side = offset if math.isinf(offset) else side + offset
    lower, upper = sorted((side, other_side))
    return lower, upper

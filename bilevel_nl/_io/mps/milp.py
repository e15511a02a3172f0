"""An MPS file, by the conventions of CoinUtils. HiGHS's reader would give no line with an error."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from bilevel_nl._core.errors import InputError
from bilevel_nl._io.files import read_text

_FIXED_FIELDS = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61))
_VALUED, _BARE = ("UP", "LO", "FX", "LI", "UI"), ("FR", "MI", "PL", "BV")
_UNSUPPORTED = ("SOS", "QUADOBJ", "QMATRIX", "QSECTION", "QCMATRIX", "INDICATORS", "CSECTION")


@dataclass
class Milp:
    columns: dict[str, int] = field(default_factory=dict)
    rows: dict[str, int] = field(default_factory=dict)  # without the rows of type N
    entries: list[dict[int, float]] = field(default_factory=list)  # by row
    row_lower: list[float] = field(default_factory=list)
    row_upper: list[float] = field(default_factory=list)
    lower: list[float] = field(default_factory=list)
    upper: list[float] = field(default_factory=list)
    integers: set[int] = field(default_factory=set)
    objective_name: str = ""
    cost: dict[int, float] = field(default_factory=dict)
    constant: float = 0.0
    maximise: bool = False


def number(text: str) -> float:
    try:
        value = float(text.replace("d", "e").replace("D", "e")) if "_" not in text else math.nan
    except ValueError:
        value = math.nan
    if value != value:
        raise ValueError(f"{text!r} is not a number")
    return value if abs(value) <= 1e25 else value * math.inf


def read_milp(path: Path) -> Milp:
    lines = read_text(path).split("\n")
    try:
        return _Reader(path, str.split).read(lines)
    except InputError as error:
        try:  # names may hold spaces if the fields keep to their columns
            return _Reader(path, _fixed_fields).read(lines)
        except InputError:
            raise error from None


def _fixed_fields(line: str) -> list[str]:
    if any(line[end:start].strip() for (_, end), (start, _) in itertools.pairwise(_FIXED_FIELDS)):
        raise ValueError("a field is out of place")
    return [text for start, end in _FIXED_FIELDS if (text := line[start:end].strip())]


class _Reader:
    def __init__(self, path: Path, split: Callable[[str], list[str]]) -> None:
        self._path, self._split, self.milp = path, split, Milp()
        self._kinds: list[str] = []
        self._ignored: set[str] = set()  # further rows of type N
        self._sides: dict[int, float] = {}
        self._ranges: dict[int, float] = {}
        self._bounded: set[int] = set()
        self._first_set: dict[str, str] = {}
        self._in_marker = False

    def read(self, lines: list[str]) -> Milp:
        readers = {
            "NAME": lambda _: None, "OBJSENSE": self._sense, "ROWS": self._row, "COLUMNS": self._column,
            "RHS": self._side, "RANGES": self._range, "BOUNDS": self._bound,
        }  # fmt: skip
        section = ""
        for count, line in enumerate(lines, 1):
            if not (words := line.split()) or line.startswith("*"):
                continue
            try:
                word = words[0].upper()
                # In a free file a data line may also start in the first column.
                if line[0].isspace() or not (len(words) == 1 or word in ("NAME", "OBJSENSE") or not section):
                    if not section:
                        raise ValueError("data comes before the first section; is this an MPS file?")
                    readers[section](words if section in ("NAME", "OBJSENSE") else self._split(line))
                elif word == "ENDATA":
                    return self._finished()
                elif word in readers:
                    section = word
                    if word == "OBJSENSE" and len(words) > 1:
                        self._sense(words[1:])
                elif section == "OBJSENSE":
                    self._sense(words)
                else:
                    known = "is not supported; state the model in AMPL or Pyomo" * (word in _UNSUPPORTED)
                    raise ValueError(f"section {words[0][:40]} {known or 'is unknown; is this an MPS file?'}")
            except ValueError as error:
                raise InputError(f"{self._path}, line {count}: {error}") from None
        raise InputError(f"{self._path}, line {len(lines)}: the file ends without ENDATA; it may have been cut short")

    def _sense(self, words: list[str]) -> None:
        if words[0].upper()[:3] not in ("MIN", "MAX"):
            raise ValueError(f"the sense {words[0]} is unknown; write MIN or MAX")
        self.milp.maximise = words[0].upper().startswith("MAX")

    def _row(self, words: list[str]) -> None:
        milp, kind = self.milp, words[0].upper()
        if len(words) != 2 or kind not in ("N", "L", "G", "E"):
            raise ValueError("a row is its type (N, L, G or E) and its name")
        if (name := words[1]) in milp.rows or name in self._ignored or name == milp.objective_name:
            raise ValueError(f"row {name} is listed twice; rename one")
        if kind != "N":
            milp.rows[name] = len(milp.rows)
            milp.entries.append({})
            self._kinds.append(kind)
        elif milp.objective_name:
            self._ignored.add(name)
        else:
            milp.objective_name = name

    def _pairs(self, words: list[str]) -> list[tuple[int | None, float]]:
        """Rows with their numbers; the objective is None."""
        if len(words) not in (2, 4):
            raise ValueError("expected one or two rows, each with a number")
        for name in words[::2]:
            if name not in self.milp.rows and name not in self._ignored and name != self.milp.objective_name:
                raise ValueError(f"row {name} is not in ROWS; check its spelling")
        pairs = zip(words[::2], words[1::2])
        return [(self.milp.rows.get(name), number(text)) for name, text in pairs if name not in self._ignored]

    def _column(self, words: list[str]) -> None:
        milp = self.milp
        if len(words) == 3 and words[1].strip("'").upper() == "MARKER":
            if (mark := words[2].strip("'").upper()) not in ("INTORG", "INTEND"):
                raise ValueError(f"the marker {mark} is not supported; use INTORG and INTEND")
            self._in_marker = mark == "INTORG"
            return
        if (column := milp.columns.setdefault(words[0], len(milp.columns))) == len(milp.lower):
            milp.lower.append(0.0)
            milp.upper.append(math.inf)
            if self._in_marker:
                milp.integers.add(column)
        for row, value in self._pairs(words[1:]):
            if column in (entries := milp.cost if row is None else milp.entries[row]):
                raise ValueError(f"column {words[0]} has two entries in one row; keep one")
            entries[column] = value

    def _in_first_set(self, section: str, name: str) -> bool:
        return self._first_set.setdefault(section, name) == name

    def _side(self, words: list[str]) -> None:
        if self._in_first_set("RHS", words[0] * (len(words) % 2)):
            for row, value in self._pairs(words[len(words) % 2 :]):
                if row is None:
                    self.milp.constant = -value
                else:
                    self._sides[row] = value

    def _range(self, words: list[str]) -> None:
        if self._in_first_set("RANGES", words[0] * (len(words) % 2)):
            self._ranges.update((row, value) for row, value in self._pairs(words[len(words) % 2 :]) if row is not None)

    def _bound(self, words: list[str]) -> None:
        milp, kind, rest = self.milp, words[0].upper(), words[1:]
        if kind not in (*_VALUED, *_BARE) or not 1 <= len(rest) <= 3:
            raise ValueError(f"a bound is its type ({', '.join((*_VALUED, *_BARE))}), a set, a column and a number")
        has_value = kind in _VALUED and kind != "UI"
        named = len(rest) == 3 or (len(rest) == 2 and not has_value and (rest[1] in milp.columns or kind != "UI"))
        if not self._in_first_set("BOUNDS", rest[0] * named):
            return
        name, *given = rest[named:]
        if (column := milp.columns.get(name)) is None:
            raise ValueError(f"column {name} is not in COLUMNS; check its spelling")
        if has_value and not given:
            raise ValueError(f"the bound {kind} of {name} needs a number")
        value, lower, upper = number(given[0]) if given else math.inf, milp.lower[column], milp.upper[column]
        if kind == "UP" and value < 0 and column not in self._bounded:
            lower = -math.inf
        milp.lower[column], milp.upper[column] = {
            "UP": (lower, value), "UI": (lower, value), "LO": (value, upper), "LI": (value, upper),
            "FX": (value, value), "FR": (-math.inf, math.inf), "MI": (-math.inf, upper), "PL": (lower, math.inf),
            "BV": (0.0, 1.0),
        }[kind]  # fmt: skip
        self._bounded.add(column)
        if kind in ("BV", "LI", "UI"):
            milp.integers.add(column)

    def _finished(self) -> Milp:
        milp = self.milp
        for column in milp.integers - self._bounded:
            milp.upper[column] = 1.0
        for row, kind in enumerate(self._kinds):
            side, reach = self._sides.get(row, 0.0), self._ranges.get(row, 0.0 if kind == "E" else math.inf)
            reach = {"L": -abs(reach), "G": abs(reach), "E": reach}[kind]
            ends = sorted((side, reach if math.isinf(reach) else side + reach))
            milp.row_lower.append(ends[0])
            milp.row_upper.append(ends[1])
        return milp

"""An AUX file: which of a MILP's columns and rows are the follower's, and its objective."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from bilevel_nl._core.options import suggestion
from bilevel_nl._errors import InputError
from bilevel_nl._io.files import read_text

from .milp import QUOTED_WORD_LENGTH, mps_number

# What a keyword means, and how files spell it. The older form has a keyword of one or two letters before each value;
# the newer has keywords with @, and lists of names.
_SPELLINGS = {
    "N": ("N", "@NUMVARS"),  # the number of the follower's variables
    "M": ("M", "@NUMCONSTRS", "@NUMCONSTR", "@NUMCONSTS"),  # the number of its rows
    "LC": ("LC",),  # one of its columns
    "LR": ("LR",),  # one of its rows
    "LO": ("LO",),  # the cost of one of its columns
    "OS": ("OS",),  # its sense: 1 to minimise, -1 to maximise
    "IC": ("IC",),  # the price of interdicting one column
    "IB": ("IB",),  # the budget for interdiction
    "sense": ("@OBJSENSE", "@OBJESENSE"),  # MIN or MAX
    "variables": ("@VARSBEGIN",),  # opens a list of columns, each with its cost
    "rows": ("@CONSTRSBEGIN", "@CONSTRBEGIN", "@CONSTSBEGIN"),  # opens a list of rows
    "end": ("@VARSEND", "@CONSTRSEND", "@CONSTREND", "@CONSTSEND"),
    "title": ("@NAME",),
    "file": ("@MPS", "@LP"),
}
_MEANING = {spelling: meaning for meaning, spellings in _SPELLINGS.items() for spelling in spellings}

_INDEX_DIGITS = 18  # more are not read: the index is out of range already, and `int` refuses a very long text


class Word(NamedTuple):
    text: str
    line: int

    @property
    def is_at_keyword(self) -> bool:
        """Whether it starts with @. A keyword without that sign may also be a name."""
        return self.text.startswith("@")


@dataclass
class Aux:
    path: Path
    lists: dict[str, list[Word]] = field(default_factory=lambda: {key: [] for key in _SPELLINGS})  # values by meaning
    by_name: bool = False  # whether the lists are known to hold names, even if these are all digits

    def error(self, word: Word, message: str) -> InputError:
        return InputError(f"{self.path}, line {word.line}: {message}")

    def numbers(self, key: str) -> list[float]:
        values = []
        for word in self.lists[key]:
            try:
                value = mps_number(word.text)
            except ValueError as error:
                raise self.error(word, str(error)) from None
            if math.isinf(value):
                raise self.error(word, f"{word.text} is infinite; give a finite number")
            values.append(value)
        return values

    @property
    def maximise(self) -> bool:
        signs = self.numbers("OS")
        for word, sign in zip(self.lists["OS"], signs):
            if abs(sign) != 1:
                raise self.error(word, f"OS is {word.text}; write 1 to minimise or -1 to maximise")
        return signs == [-1] or any(word.text.upper().startswith("MAX") for word in self.lists["sense"])

    def positions(self, key: str, names: dict[str, int], noun: str) -> list[int]:
        """Of the listed columns or rows, in the list's order. It holds indices if it can, and else names."""
        words = self.lists[key]
        by_index = not self.by_name and all(word.text.isascii() and word.text.isdigit() for word in words)
        positions: dict[int, None] = {}  # an ordered set
        for word in words:
            if by_index:
                position = int(word.text[:_INDEX_DIGITS])
                if position >= len(names):
                    raise self.error(word, f"there is no {noun} {word.text}; they count from 0 to {len(names) - 1}")
            elif word.text in names:
                position = names[word.text]
            else:
                raise self.error(word, f"the MPS file has no {noun} {word.text}{suggestion(word.text, names)}")
            if position in positions:
                raise self.error(word, f"{noun} {word.text} is listed twice; keep one")
            positions[position] = None
        return list(positions)


def read_aux(path: Path) -> Aux:
    lines = read_text(path).split("\n")
    aux = Aux(path)
    waiting = _words(lines)[::-1]  # the next word is the last
    while waiting:
        keyword = waiting.pop()
        meaning = _MEANING.get(keyword.text.upper())
        if meaning is None:
            hint = suggestion(keyword.text, _MEANING)
            raise aux.error(keyword, f"the keyword {keyword.text[:QUOTED_WORD_LENGTH]} is unknown{hint}")
        if meaning == "variables":
            aux.by_name = True
            while _has_value(waiting):
                column = waiting.pop()
                aux.lists["LC"].append(column)
                aux.lists["LO"].append(_value_after(aux, column, waiting))
        elif meaning == "rows":
            aux.by_name = True
            while _has_value(waiting):
                aux.lists["LR"].append(waiting.pop())
        elif meaning in ("title", "file"):
            aux.lists[meaning] += _line_of_text(waiting)
        elif meaning != "end":
            aux.lists[meaning].append(_value_after(aux, keyword, waiting))
    _check_counts(aux, end=Word("", len(lines)))
    return aux


def _words(lines: list[str]) -> list[Word]:
    words = []
    for number, line in enumerate(lines, 1):
        if not line.lstrip().startswith("#"):
            words += [Word(text, number) for text in line.split()]
    return words


def _has_value(waiting: list[Word]) -> bool:
    return bool(waiting) and not waiting[-1].is_at_keyword


def _value_after(aux: Aux, word: Word, waiting: list[Word]) -> Word:
    if not _has_value(waiting):
        raise aux.error(word, f"{word.text} needs a value after it")
    return waiting.pop()


def _line_of_text(waiting: list[Word]) -> list[Word]:
    """A value that may be absent or hold spaces: the next word, with the rest of its line."""
    words = []
    if _has_value(waiting):
        line = waiting[-1].line
        while waiting and waiting[-1].line == line:
            words.append(waiting.pop())
    return words


def _check_counts(aux: Aux, end: Word) -> None:
    for key in ("N", "M", "OS", "IB", "sense"):
        if len(aux.lists[key]) > 1:
            raise aux.error(aux.lists[key][1], f"{_SPELLINGS[key][0]} is given twice; keep one")
    counted = [("N", "LC", "variables"), ("N", "LO", "costs"), ("M", "LR", "rows")]
    if aux.lists["IC"] or aux.lists["IB"]:
        counted.append(("N", "IC", "prices of interdiction"))
    for count_key, list_key, noun in counted:
        if not aux.lists[count_key]:
            keywords = " or ".join(_SPELLINGS[count_key][:2])
            raise aux.error(end, f"the number of the follower's {noun} is missing; add {keywords}")
        listed = len(aux.lists[list_key])
        if aux.numbers(count_key) != [listed]:
            (count,) = aux.lists[count_key]
            raise aux.error(count, f"this promises {count.text} {noun}, and the file lists {listed}")
    if aux.lists["IC"] and not aux.lists["IB"]:
        raise aux.error(end, "IC is given without the budget; add IB")

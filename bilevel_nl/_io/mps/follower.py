"""An AUX file: which of a MILP's columns and rows are the follower's, and its objective."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from bilevel_nl._core.errors import InputError
from bilevel_nl._core.options import suggestion
from bilevel_nl._io.files import read_text

from .milp import number

_SPELLINGS = {
    "N": ("N", "@NUMVARS"),
    "M": ("M", "@NUMCONSTRS", "@NUMCONSTR", "@NUMCONSTS"),
    "LC": ("LC",), "LR": ("LR",), "LO": ("LO",), "OS": ("OS",), "IC": ("IC",), "IB": ("IB",),
    "sense": ("@OBJSENSE", "@OBJESENSE"),
    "variables": ("@VARSBEGIN",),
    "rows": ("@CONSTRSBEGIN", "@CONSTRBEGIN", "@CONSTSBEGIN"),
    "end": ("@VARSEND", "@CONSTRSEND", "@CONSTREND", "@CONSTSEND"),
    "title": ("@NAME",),
    "file": ("@MPS", "@LP"),
}  # fmt: skip
_MEANING = {spelling: meaning for meaning, spellings in _SPELLINGS.items() for spelling in spellings}


class Word(NamedTuple):
    text: str
    line: int


@dataclass
class Aux:
    path: Path
    lists: dict[str, list[Word]] = field(default_factory=lambda: {key: [] for key in _SPELLINGS})
    by_name: bool = False  # whether the lists are known to hold names, even if these are all digits

    def error(self, word: Word, message: str) -> InputError:
        return InputError(f"{self.path}, line {word.line}: {message}")

    def numbers(self, key: str) -> list[float]:
        values = []
        for word in self.lists[key]:
            try:
                values.append(number(word.text))
            except ValueError as error:
                raise self.error(word, str(error)) from None
            if math.isinf(values[-1]):
                raise self.error(word, f"{word.text} is infinite; give a finite number")
        return values

    @property
    def maximise(self) -> bool:
        for word, value in zip(self.lists["OS"], self.numbers("OS")):
            if abs(value) != 1:
                raise self.error(word, f"OS is {word.text}; write 1 to minimise or -1 to maximise")
        return self.numbers("OS") == [-1] or any(word.text.upper().startswith("MAX") for word in self.lists["sense"])

    def positions(self, key: str, names: dict[str, int], noun: str) -> list[int]:
        words, found = self.lists[key], dict[int, None]()
        by_index = not self.by_name and all(word.text.isascii() and word.text.isdigit() for word in words)
        for word in words:
            position = int(word.text[:18]) if by_index else names.get(word.text, -1)
            if by_index and position >= len(names):
                raise self.error(word, f"there is no {noun} {word.text}; they count from 0 to {len(names) - 1}")
            if position < 0:
                raise self.error(word, f"the MPS file has no {noun} {word.text}{suggestion(word.text, names)}")
            if position in found:
                raise self.error(word, f"{noun} {word.text} is listed twice; keep one")
            found[position] = None
        return list(found)


def read_aux(path: Path) -> Aux:
    aux, open_list, lines = Aux(path), "", read_text(path).split("\n")
    waiting = [
        Word(text, count)
        for count, line in enumerate(lines, 1)
        if not line.lstrip().startswith("#")
        for text in line.split()
    ][::-1]
    while waiting:
        word = waiting.pop()
        if open_list and not word.text.startswith("@"):
            aux.lists["LC" if open_list == "variables" else "LR"].append(word)
            if open_list == "variables":
                aux.lists["LO"].append(_value_after(aux, word, waiting))
            continue
        if (meaning := _MEANING.get(word.text.upper())) is None:
            raise aux.error(word, f"the keyword {word.text[:40]} is unknown{suggestion(word.text, _MEANING)}")
        open_list = meaning if meaning in ("variables", "rows") else ""
        aux.by_name |= bool(open_list)
        if meaning in ("title", "file"):  # the rest of a line, which may hold spaces
            line = waiting[-1].line if waiting and not waiting[-1].text.startswith("@") else 0
            while waiting and waiting[-1].line == line:
                aux.lists[meaning].append(waiting.pop())
        elif not open_list and meaning != "end":
            aux.lists[meaning].append(_value_after(aux, word, waiting))
    _check_counts(aux, Word("", len(lines)))
    return aux


def _value_after(aux: Aux, word: Word, waiting: list[Word]) -> Word:
    if not waiting or waiting[-1].text.startswith("@"):
        raise aux.error(word, f"{word.text} needs a value after it")
    return waiting.pop()


def _check_counts(aux: Aux, end: Word) -> None:
    for key in ("N", "M", "OS", "IB", "sense"):
        if len(aux.lists[key]) > 1:
            raise aux.error(aux.lists[key][1], f"{_SPELLINGS[key][0]} is given twice; keep one")
    counted = [("N", "LC", "variables"), ("N", "LO", "costs"), ("M", "LR", "rows")]
    counted += [("N", "IC", "prices of interdiction")] * bool(aux.lists["IC"] or aux.lists["IB"])
    for count, key, noun in counted:
        if not aux.lists[count]:
            raise aux.error(
                end, f"the number of the follower's {noun} is missing; add {' or '.join(_SPELLINGS[count][:2])}"
            )
        if aux.numbers(count) != [len(aux.lists[key])]:
            (word,) = aux.lists[count]
            raise aux.error(word, f"this promises {word.text} {noun}, and the file lists {len(aux.lists[key])}")
    if aux.lists["IC"] and not aux.lists["IB"]:
        raise aux.error(end, "IC is given without the budget; add IB")

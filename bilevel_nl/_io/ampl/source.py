"""A model or data file, cut into statements, each of which knows its line and column."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from bilevel_nl._core.errors import InputError
from bilevel_nl._io.files import read_text

STRING = r""""(?:[^"\n]|"")*"|'(?:[^'\n]|'')*'"""
_COMMENT_OR_STRING = re.compile(rf"#[^\n]*|/\*(?:.*?\*/|.*)|{STRING}", re.DOTALL)
_INCLUDE = re.compile(rf"include\b(?!\s*[:{{])\s*(?:{STRING}|[^\s;}}]+)")
_STRUCTURE = re.compile(rf"{STRING}|<<|>>|[;{{}}]")
_COMPOUND_STRUCTURE = re.compile(rf"{_STRUCTURE.pattern}|(?<!\w){_INCLUDE.pattern}(?:\s*;)?")
_START = re.compile(r"\S")
_CONTINUES = re.compile(r"\s*(else|while|until)\b")
_BEFORE_COMMAND = re.compile(r"([;{}]|\bthen|\belse)\s*$")
_COMPOUND = re.compile(r"(for|if|repeat)\b")


class SourceFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.text = _COMMENT_OR_STRING.sub(self._blank, raw := read_text(path))
        if "\0" in self.text:
            raise self.error(self.text.index("\0"), "this is not a text file")
        if len(self.text) != len(raw):
            raise self.error(len(self.text), "a /* comment is never closed")

    @staticmethod
    def _blank(match: re.Match[str]) -> str:
        """Comments become spaces, so that every position stays as it is in the file."""
        text = match[0]
        if text[0] in "'\"":
            return text
        if text[0] == "/" and not (len(text) > 3 and text.endswith("*/")):
            return ""
        return re.sub(r"[^\n]", " ", text) if "\n" in text else " " * len(text)

    def place(self, offset: int) -> str:
        line, column = self.text.count("\n", 0, offset) + 1, offset - self.text.rfind("\n", 0, offset)
        return f"{self.path}, line {line}, column {column}"

    def error(self, offset: int, message: str) -> InputError:
        return InputError(f"{self.place(offset)}: {message}")

    def statements(self) -> Iterator[Statement]:
        position = 0
        while found := _START.search(self.text, position):
            start = found.start()
            include = _INCLUDE.match(self.text, start)  # the one statement that needs no semicolon
            position = include.end() if include else self._end_of(start)
            yield Statement(self, start, self.text[start:position] + ";" * bool(include))

    def _end_of(self, start: int) -> int:
        text, compound = self.text, bool(_COMPOUND.match(self.text, start))
        depth, pieces, is_block = 0, 0, False
        for mark in (_COMPOUND_STRUCTURE if compound else _STRUCTURE).finditer(text, start):
            symbol = mark[0]
            if symbol.startswith("include") and _BEFORE_COMMAND.search(
                text, max(start, mark.start() - 400), mark.start()
            ):
                symbol = ";"
            elif symbol.startswith("include"):  # a name in an expression
                symbol = symbol[-1]
            pieces = max(0, pieces + (symbol == "<<") - (symbol == ">>"))
            if symbol == "{" and depth == 0:
                is_block = compound and bool(
                    re.search(
                        r"([})\]]|\bthen|\belse|\brepeat\s*\w*|\s[\d.]+)\s*$",
                        text[max(start, mark.start() - 400) : mark.start()],
                    )
                )
            depth += (symbol == "{") - (symbol == "}")
            if symbol == ";" and not pieces:
                is_block = compound
                if depth > 0 and compound:
                    continue
            elif not (symbol == "}" and depth == 0 and is_block and self._closes_block(mark.end())):
                continue
            if not (compound and _CONTINUES.match(text, mark.end())):
                return mark.end()
        if text[start:].split() in (["end"], ["quit"], ["exit"]):
            return len(text)
        raise self.error(start, "the file ends in this statement; a semicolon or a closing bracket is missing")

    def _closes_block(self, end: int) -> bool:
        """A set in braces is followed by an operator or a semicolon; a block is followed by a statement."""
        return not re.match(r"\s*(;|[-+*/,)<>=]|(union|diff|symdiff|inter|cross)\b)", self.text[end : end + 400])


@dataclass(frozen=True)
class Statement:
    source: SourceFile
    offset: int
    text: str

    def error(self, offset: int, message: str) -> InputError:
        return self.source.error(self.offset + offset, message)


def unquote(text: str) -> str:
    return text[1:-1].replace(2 * text[0], text[0]) if text[:1] in ("'", '"') and len(text) > 1 else text

"""A model or data file, cut into statements, each of which knows its line and column."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from bilevel_nl._errors import InputError
from bilevel_nl._io.files import read_text

STRING = r""""(?:[^"\n]|"")*"|'(?:[^'\n]|'')*'"""
_COMMENT_OR_STRING = re.compile(rf"#[^\n]*|/\*(?:.*?\*/|.*)|{STRING}", re.DOTALL)
_NOT_BLANK = re.compile(r"\S")
_INCLUDE = re.compile(rf"include\b(?!\s*[:{{])\s*(?:{STRING}|[^\s;}}]+)")
_COMPOUND = re.compile(r"(for|if|repeat)\b")  # statements that hold others

# The marks that decide where a statement ends. Strings are matched only so that their contents are passed over.
_STRUCTURE = re.compile(rf"{STRING}|<<|>>|[;{{}}]")
_COMPOUND_STRUCTURE = re.compile(rf"{_STRUCTURE.pattern}|(?<!\w){_INCLUDE.pattern}(?:\s*;)?")

# What stands beside a mark in a compound statement.
_BEFORE_COMMAND = re.compile(r"([;{}]|\bthen|\belse)\s*$")
_BEFORE_BLOCK = re.compile(r"([})\]]|\bthen|\belse|\brepeat\s*\w*|\s[\d.]+)\s*$")
_AFTER_SET = re.compile(r"\s*(;|[-+*/,)<>=]|(union|diff|symdiff|inter|cross)\b)")
_CONTINUATION = re.compile(r"\s*(else|while|until)\b")
# Characters searched for the word beside a mark. It must span blanks and a few lines of comment; with no limit, the
# time for a long statement would be quadratic.
_MARK_CONTEXT = 400


class SourceFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        raw = read_text(path)
        self.text = _COMMENT_OR_STRING.sub(_blank_comment, raw)
        if "\0" in self.text:
            raise self.error(self.text.index("\0"), "this is not a text file")
        if len(self.text) != len(raw):
            raise self.error(len(self.text), "a /* comment is never closed")

    def place(self, offset: int) -> str:
        line = self.text.count("\n", 0, offset) + 1
        column = offset - self.text.rfind("\n", 0, offset)
        return f"{self.path}, line {line}, column {column}"

    def error(self, offset: int, message: str) -> InputError:
        return InputError(f"{self.place(offset)}: {message}")

    def statements(self) -> Iterator[Statement]:
        end = 0
        while first_character := _NOT_BLANK.search(self.text, end):
            start = first_character.start()
            if include := _INCLUDE.match(self.text, start):  # it needs no semicolon
                end = include.end()
                yield Statement(self, start, include[0] + ";")
            else:
                end = self._end_of(start)
                yield Statement(self, start, self.text[start:end])

    def _end_of(self, start: int) -> int:
        is_compound = _COMPOUND.match(self.text, start)
        end = self._end_of_compound(start) if is_compound else self._end_of_simple(start)
        if end is not None:
            return end
        if self.text[start:].split() in (["end"], ["quit"], ["exit"]):
            return len(self.text)
        raise self.error(start, "the file ends in this statement; a semicolon or a closing bracket is missing")

    def _end_of_simple(self, start: int) -> int | None:
        """After the first semicolon that is outside the << ; >> of a piecewise-linear term."""
        open_piecewise = 0
        for mark in _STRUCTURE.finditer(self.text, start):
            symbol = mark[0]
            if symbol == "<<":
                open_piecewise += 1
            elif symbol == ">>" and open_piecewise:
                open_piecewise -= 1
            elif symbol == ";" and not open_piecewise:
                return mark.end()
        return None

    def _end_of_compound(self, start: int) -> int | None:
        """After the first command or block that ends outside all braces, and that no else, while or until follows."""
        open_braces = 0
        open_piecewise = 0
        is_block = False  # whether the outermost braces hold commands, rather than a set
        for mark in _COMPOUND_STRUCTURE.finditer(self.text, start):
            symbol = self._symbol_of(mark, start)
            body_ends = False
            if symbol == "<<":
                open_piecewise += 1
            elif symbol == ">>" and open_piecewise:
                open_piecewise -= 1
            elif symbol == "{":
                if open_braces == 0:
                    is_block = self._opens_block(mark.start(), start)
                open_braces += 1
            elif symbol == "}":
                open_braces -= 1
                body_ends = open_braces == 0 and is_block and self._closes_block(mark.end())
            elif symbol == ";" and not open_piecewise:
                is_block = True
                body_ends = open_braces <= 0
            if body_ends and not _CONTINUATION.match(self.text, mark.end()):
                return mark.end()
        return None

    def _symbol_of(self, mark: re.Match[str], start: int) -> str:
        """An include command counts as a semicolon, whether or not it has one."""
        symbol = mark[0]
        if not symbol.startswith("include"):
            return symbol
        if _BEFORE_COMMAND.search(self.text, max(start, mark.start() - _MARK_CONTEXT), mark.start()):
            return ";"
        return symbol[-1]  # `include` is a name in an expression, and the match may have taken in a semicolon

    def _opens_block(self, brace: int, start: int) -> bool:
        before = self.text[max(start, brace - _MARK_CONTEXT) : brace]
        return bool(_BEFORE_BLOCK.search(before))

    def _closes_block(self, end: int) -> bool:
        """A set in braces is followed by an operator or a semicolon; a block is followed by a statement."""
        return not _AFTER_SET.match(self.text[end : end + _MARK_CONTEXT])


@dataclass(frozen=True)
class Statement:
    source: SourceFile
    offset: int
    text: str

    def error(self, offset: int, message: str) -> InputError:
        return self.source.error(self.offset + offset, message)


def _blank_comment(match: re.Match[str]) -> str:
    """A comment becomes spaces, so that every position stays as it is in the file. One that is never closed is cut."""
    text = match[0]
    if text[0] in "'\"":
        return text
    if text.startswith("/*") and not text[2:].endswith("*/"):
        return ""
    if "\n" in text:
        return re.sub(r"[^\n]", " ", text)
    return " " * len(text)


def unquote(text: str) -> str:
    """Inside a string, its own kind of quote is written twice."""
    if len(text) < 2 or text[0] not in "'\"":
        return text
    quote = text[0]
    return text[1:-1].replace(quote + quote, quote)

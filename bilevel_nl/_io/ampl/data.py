"""Data statements: lists, tables, slices and transposed tables.

How a flat run of tokens divides into records depends on the declared dimensions, which no context-free grammar
can express, so this part is read directly.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator
from typing import Any

from .entities import Entities
from .entity import Entity
from .source import STRING, Statement, unquote
from .values import Fault, Key, Set, spell

_DATA_TOKEN = re.compile(rf"{STRING}|:=|[\w.+-]+|[^\s,]")  # commas count as blanks
_DATA_NUMBER = re.compile(r"[-+]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?|Infinity)")
_PUNCTUATION = frozenset((";", ":", ":=", "=", "[", "]", "(", ")", "*"))
_STAR = object()  # a * in a template such as [a, *, *]: a place that each record fills
_NO_VALUE = "."


def read_data(statement: Statement, entities: Entities) -> None:
    tokens = _DataTokens(statement.text)
    try:
        _DataReader(tokens, entities).read()
    except Fault as fault:
        raise statement.error(tokens.offset_of_last(), str(fault)) from None


class _DataTokens:
    def __init__(self, text: str) -> None:
        self._text = text
        self._tokens = _DATA_TOKEN.findall(text)
        self._next = 0
        self._atoms: dict[str, Any] = {}  # by token, since labels recur

    def peek(self) -> str:
        return self._tokens[self._next] if self._next < len(self._tokens) else ";"

    def ahead(self, count: int) -> list[str]:
        return self._tokens[self._next : self._next + count]

    def skip(self, count: int) -> None:
        self._next += count

    def take(self, *words: str) -> bool:
        """Step past the next token if it is one of these."""
        if self.peek() not in words:
            return False
        self._next += 1
        return True

    def atom(self) -> Any:
        """Take a number or a string."""
        token = self.peek()
        self._next += 1
        if token not in self._atoms:
            self._atoms[token] = _value_of(token)
        return self._atoms[token]

    def offset_of_last(self) -> int:
        """Where the token that was last taken starts. Only an error needs this, so the text is scanned again."""
        matches = itertools.islice(_DATA_TOKEN.finditer(self._text), max(self._next - 1, 0), None)
        match = next(matches, None)
        return match.start() if match else 0


def _value_of(token: str) -> Any:
    if _DATA_NUMBER.fullmatch(token):
        return float(token.replace("d", "e").replace("D", "e"))
    is_stray_symbol = len(token) == 1 and not token.isalnum() and token not in "_.+-"
    if token in _PUNCTUATION or is_stray_symbol:
        raise Fault(f"expected a value, found {token!r}; count the entries of each record")
    return unquote(token)


class _DataReader:
    def __init__(self, tokens: _DataTokens, entities: Entities) -> None:
        self._tokens = tokens
        self._entities = entities

    # Statements

    def read(self) -> None:
        tokens = self._tokens
        if tokens.take("set"):
            self._read_set()
            return
        tokens.skip(1)  # `param` or `var`, which mean the same here
        default = tokens.atom() if tokens.take("default") else None
        if tokens.take(":"):
            self._read_columns(default)
        else:
            self._read_parameter(default)

    def _read_set(self) -> None:
        """`set S := ...` or `set S[key] := ...`."""
        entity = self._entity("set")
        key = self._template("]", entity.arity) if self._tokens.take("[") else ()
        members = []
        for member, mark in self._records(entity.dimension, of_set=True):
            if mark == "+":
                members.append(member)
            elif mark != "-":
                raise Fault("a set's table holds only + and -")
        _give_members(entity, key, members)

    def _read_parameter(self, default: Any) -> None:
        """`param p default 0 := ...`, where the default is optional."""
        entity = self._entity("param", "var")
        if self._tokens.take("default"):
            default = self._tokens.atom()
        if default is not None:
            entity.data_default = _checked(entity, default)
        for key, value in self._records(entity.arity, of_set=False):
            _give_value(entity, key, value)

    def _read_columns(self, default: Any) -> None:
        """`param : SET : a b := ...`, where the set is optional. Each record has a key, and a value for each name."""
        tokens = self._tokens
        index_set = None
        if tokens.ahead(2)[1:] == [":"]:
            index_set = self._entity("set")
            tokens.skip(1)
        columns = [self._entity("param", "var")]
        while not tokens.take(":=", "="):
            columns.append(self._entity("param", "var"))

        size = columns[0].arity
        sizes = {entity.arity for entity in columns}
        if index_set is not None:
            sizes.add(index_set.dimension)
        if sizes != {size}:
            raise Fault("everything in one table must have the same number of subscripts")
        if default is not None:
            for entity in columns:
                entity.data_default = _checked(entity, default)

        keys = []
        template = (_STAR,) * size
        while not tokens.take(";"):
            if tokens.take("["):
                template = self._template("]", size)
            key = self._fill(template)
            keys.append(key)
            for entity in columns:
                _give_value(entity, key, tokens.atom())
        if index_set is not None:
            _give_members(index_set, (), keys)

    # Their parts

    def _entity(self, *kinds: str) -> Entity:
        """Take the name of an entity that is about to get data."""
        entity = self._entities.find(str(self._tokens.atom()))
        if entity.kind not in kinds:
            raise Fault(f"{entity.name} is a {entity.kind}, so it cannot be given this data")
        if entity.definition is not None:
            raise Fault(f"{entity.name} is defined in the model, so it cannot be given this data")
        entity.changed()
        return entity

    def _template(self, closing: str, size: int) -> Key:
        tokens = self._tokens
        parts = []
        while not tokens.take(closing):
            parts.append(_STAR if tokens.take("*") else tokens.atom())
        if len(parts) != size:
            raise Fault(f"expected {size} subscript(s) here, found {len(parts)}")
        return tuple(parts)

    def _fill(self, template: Key) -> Key:
        return tuple([self._tokens.atom() if part is _STAR else part for part in template])

    def _records(self, size: int, of_set: bool) -> Iterator[tuple[Key, Any]]:
        """(key, value) for each entry of the lists and tables up to the semicolon.

        For a set the value is + or -, as in its tables, and a member that is just listed gets +.
        """
        tokens = self._tokens
        opening, closing = ("(", ")") if of_set else ("[", "]")
        template = (_STAR,) * size
        transposed = False  # (tr) holds for the later tables too, until the next template
        while not tokens.take(";"):
            if tokens.take(":=", "="):
                continue
            if tokens.ahead(3) == ["(", "tr", ")"]:
                tokens.skip(3)
                tokens.take(":")
                transposed = True
                yield from self._table(template, transposed)
            elif tokens.take(opening):
                key = self._template(closing, size)
                transposed = False
                if _STAR in key:
                    template = key
                else:
                    yield key, "+" if of_set else tokens.atom()
            elif tokens.take(":"):
                yield from self._table(template, transposed)
            else:
                key = self._fill(template)
                yield key, "+" if of_set else tokens.atom()

    def _table(self, template: Key, transposed: bool) -> Iterator[tuple[Key, Any]]:
        """Lines of column labels, each after a colon, and then the rows.

        A row's labels and then a column's fill the template's stars, or the other way round if it is transposed.
        """
        tokens = self._tokens
        headings: list[list[Any]] = [[]]
        while not tokens.take(":="):
            if tokens.take(":"):
                headings.append([])
            else:
                headings[-1].append(tokens.atom())
        columns = list(zip(*headings))
        labels_per_row = template.count(_STAR) - len(headings)
        is_ragged = len(set(map(len, headings))) > 1
        if labels_per_row < 1 or not columns or is_ragged:
            raise Fault("this table does not fit the number of subscripts")

        while tokens.peek() not in _PUNCTUATION:
            row = tuple([tokens.atom() for _ in range(labels_per_row)])
            for column in columns:
                labels = iter(column + row if transposed else row + column)
                key = tuple([next(labels) if part is _STAR else part for part in template])
                yield key, tokens.atom()


def _checked(entity: Entity, value: Any) -> Any:
    if type(value) is str and not entity.has("symbolic"):
        raise Fault(f"{entity.name} needs a number, and {value!r} is not one; count the entries of each record")
    return value


def _give_value(entity: Entity, key: Key, value: Any) -> None:
    if value == _NO_VALUE:
        return
    if key in entity.given and entity.kind == "param" and key not in entity.assigned:
        raise Fault(f"{spell(entity.name, key)} already has a value")
    entity.given[key] = _checked(entity, value)


def _give_members(entity: Entity, key: Key, members: list[Key]) -> None:
    if key in entity.given and key not in entity.assigned:
        raise Fault(f"{spell(entity.name, key)} already has members")
    distinct = Set(members, entity.has("circular"))
    entity.given[key] = distinct
    if len(distinct.members) < len(members):
        raise Fault(f"a member of {entity.name} is listed twice")

"""Data statements: lists, tables, slices and transposed tables.

How a flat run of tokens divides into records depends on the declared dimensions, which no context-free grammar
can express, so this part is read directly.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator
from typing import Any

from .entities import Entities, Entity
from .source import STRING, Statement, unquote
from .values import Fault, Key, Set, spell

_TOKEN = re.compile(rf"{STRING}|:=|[\w.+-]+|[^\s,]")
_NUMBER = re.compile(r"[-+]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?|Infinity)")
_ANY = object()  # a * in a template
_PUNCTUATION = frozenset((";", ":", ":=", "=", "[", "]", "(", ")", "*"))


def read_data(statement: Statement, entities: Entities) -> None:
    reader = _Reader(statement, entities)
    try:
        reader.read()
    except Fault as fault:
        token = next(itertools.islice(_TOKEN.finditer(statement.text), max(reader.next - 1, 0), None), None)
        raise statement.error(token.start() if token else 0, str(fault)) from None


class _Reader:
    def __init__(self, statement: Statement, entities: Entities) -> None:
        self.tokens, self.next, self.entities = _TOKEN.findall(statement.text), 0, entities
        self._atoms: dict[str, Any] = {}

    def peek(self) -> str:
        return self.tokens[self.next] if self.next < len(self.tokens) else ";"

    def take(self, *words: str) -> bool:
        """Step past the next token if it is one of these."""
        self.next += (found := self.peek() in words)
        return found

    def atom(self) -> Any:
        token = self.peek()
        self.next += 1
        if token not in self._atoms:
            if token in _PUNCTUATION or not (token[0].isalnum() or token[0] in "_.+-" or len(token) > 1):
                raise Fault(f"expected a value, found {token!r}; count the entries of each record")
            number = _NUMBER.fullmatch(token)
            self._atoms[token] = float(token.replace("d", "e").replace("D", "e")) if number else unquote(token)
        return self._atoms[token]

    def entity(self, *kinds: str) -> Entity:
        entity = self.entities.find(str(self.atom()))
        if entity.kind not in kinds or entity.definition is not None:
            how = "is defined in the model" if entity.kind in kinds else f"is a {entity.kind}"
            raise Fault(f"{entity.name} {how}, so it cannot be given this data")
        entity.changed()
        return entity

    def template(self, closing: str, size: int) -> Key:
        parts = []
        while not self.take(closing):
            parts.append(_ANY if self.take("*") else self.atom())
        if len(parts) != size:
            raise Fault(f"expected {size} subscript(s) here, found {len(parts)}")
        return tuple(parts)

    def filled(self, template: Key) -> Key:
        return tuple([self.atom() if part is _ANY else part for part in template])

    def read(self) -> None:
        if self.take("set"):
            self.read_set()
            return
        self.next += 1
        default = self.atom() if self.take("default") else None
        if self.take(":"):
            self.read_columns(default)
            return
        entity = self.entity("param", "var")
        if (default := self.atom() if self.take("default") else default) is not None:
            entity.data_default = self.checked(entity, default)
        for key, value in self.records(entity.arity, "[]", with_value=True):
            self.give(entity, key, value)

    def checked(self, entity: Entity, value: Any) -> Any:
        if type(value) is str and not entity.has("symbolic"):
            raise Fault(f"{entity.name} needs a number, and {value!r} is not one; count the entries of each record")
        return value

    def give(self, entity: Entity, key: Key, value: Any) -> None:
        if value != ".":
            if key in entity.given and entity.kind == "param" and key not in entity.assigned:
                raise Fault(f"{spell(entity.name, key)} already has a value")
            entity.given[key] = self.checked(entity, value)

    def records(self, size: int, brackets: str, with_value: bool) -> Iterator[tuple[Key, Any]]:
        """(key, value) for each entry of the lists and tables up to the semicolon."""
        template, transposed = (_ANY,) * size, False
        while not self.take(";"):
            if self.take(":=", "="):
                continue
            if self.tokens[self.next : self.next + 3] == ["(", "tr", ")"]:
                self.next, transposed = self.next + 3, True
                self.take(":")
                yield from self.table(template, transposed)
            elif self.take(brackets[0]):
                given, transposed = self.template(brackets[1], size), False
                if _ANY in given:
                    template = given
                else:
                    yield given, self.atom() if with_value else "+"
            elif self.take(":"):
                yield from self.table(template, transposed)
            else:
                yield self.filled(template), self.atom() if with_value else "+"

    def table(self, template: Key, transposed: bool) -> Iterator[tuple[Key, Any]]:
        headings: list[list[Any]] = [[]]
        while not self.take(":="):
            headings.append([]) if self.take(":") else headings[-1].append(self.atom())
        columns, labels = list(zip(*headings)), template.count(_ANY) - len(headings)
        if labels < 1 or not columns or len(set(map(len, headings))) > 1:
            raise Fault("this table does not fit the number of subscripts")
        while self.peek() not in _PUNCTUATION:
            row = tuple([self.atom() for _ in range(labels)])
            for column in columns:
                free = iter(column + row if transposed else row + column)
                yield tuple([next(free) if part is _ANY else part for part in template]), self.atom()

    def read_columns(self, default: Any) -> None:
        """`param : SET : a b := ...`, where the set is optional."""
        index_set = None
        if self.tokens[self.next + 1 : self.next + 2] == [":"]:
            index_set = self.entity("set")
            self.next += 1
        columns = [self.entity("param", "var")]
        while not self.take(":=", "="):
            columns.append(self.entity("param", "var"))
        size, keys = columns[0].arity, []
        if {entity.arity for entity in columns} | {index_set.dimension if index_set else size} != {size}:
            raise Fault("everything in one table must have the same number of subscripts")
        for entity in columns if default is not None else ():
            entity.data_default = self.checked(entity, default)
        template = (_ANY,) * size
        while not self.take(";"):
            if self.take("["):
                template = self.template("]", size)
            keys.append(self.filled(template))
            for entity in columns:
                self.give(entity, keys[-1], self.atom())
        if index_set is not None:
            self.give_members(index_set, (), keys)

    def read_set(self) -> None:
        entity = self.entity("set")
        key = self.template("]", entity.arity) if self.take("[") else ()
        members = []
        for member, mark in self.records(entity.dimension, "()", with_value=False):
            if mark not in ("+", "-"):
                raise Fault("a set's table holds only + and -")
            members += [member] * (mark == "+")
        self.give_members(entity, key, members)

    def give_members(self, entity: Entity, key: Key, members: list[Key]) -> None:
        if key in entity.given and key not in entity.assigned:
            raise Fault(f"{spell(entity.name, key)} already has members")
        entity.given[key] = made = Set(members, entity.has("circular"))
        if len(made.members) < len(members):
            raise Fault(f"a member of {entity.name} is listed twice")

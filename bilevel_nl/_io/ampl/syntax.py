"""The tree of one statement."""

from __future__ import annotations

from typing import Any

from bilevel_nl._errors import InputError

from .source import Statement


class SyntaxNode:
    """`kind` names a rule of ampl.lark, and `args` are its parts in that rule's order, with None for an absent one."""

    __slots__ = ("args", "kind", "offset", "statement")

    def __init__(self, kind: str, args: list[Any], statement: Statement, offset: int) -> None:
        self.kind = kind
        self.args = args
        self.statement = statement
        self.offset = offset

    @property
    def place(self) -> str:
        return self.statement.source.place(self.statement.offset + self.offset)

    def error(self, message: str) -> InputError:
        return self.statement.error(self.offset, message)

    def names(self) -> set[str]:
        """Every name that is referred to below this node."""
        names = set()
        waiting = [self]
        while waiting:
            node = waiting.pop()
            if node.kind == "reference":
                names.add(node.args[0])
            waiting += [arg for arg in node.args if isinstance(arg, SyntaxNode)]
        return names


def plain_name(node: SyntaxNode) -> str | None:
    """Of a reference that has neither subscripts nor a suffix."""
    if node.kind != "reference":
        return None
    name, subscripts, suffix = node.args
    return name if subscripts is None and suffix is None else None


def parenthesised(group: SyntaxNode) -> list[SyntaxNode]:
    """The a and b of `(a, b)`. This is the tree's own list."""
    return group.args[0].args


def dummies_and_set(item: SyntaxNode) -> tuple[list[SyntaxNode] | None, SyntaxNode]:
    """The two sides of `i in S` or `(i, j) in S`. Any other item is a set with no dummies."""
    if item.kind != "infix":
        return None, item
    left, word, right = item.args
    if word != "in":
        return None, item
    if left.kind == "group":
        return parenthesised(left), right
    return [left], right


def listed_items(items: SyntaxNode | None) -> list[tuple[SyntaxNode | None, SyntaxNode]]:
    """What an output command or `expand` lists: each expression, after its own indexing if it has one."""
    if items is None:
        return []
    return [tuple(item.args) if item.kind == "each" else (None, item) for item in items.args]

"""What the form of a set expression and the declarations tell, before there is any data."""

from __future__ import annotations

from collections.abc import Mapping

from .entity import Entity
from .syntax import SyntaxNode, dummies_and_set, parenthesised, plain_name

_OPERATORS_THAT_GIVE_SETS = ("cross", "union", "diff", "symdiff", "inter")


def is_indexing(entities: Mapping[str, Entity], item: SyntaxNode) -> bool:
    """Whether the first item in braces is a set, or `dummy in set`, rather than a member: {S, T} or {1, 2}."""
    kind = item.kind
    if kind == "infix":
        word = item.args[1]
        return word == "in" or word in _OPERATORS_THAT_GIVE_SETS
    if kind == "reference":
        name = item.args[0]
        return name in entities and entities[name].kind == "set"
    if kind == "group":
        return is_indexing(entities, parenthesised(item)[0])
    if kind == "choice":
        _, if_true, _ = item.args
        return is_indexing(entities, if_true)
    if kind == "iterated":
        word = item.args[0]
        return word in ("setof", "union", "inter")
    return kind in ("range", "braces")


def dimension(entities: Mapping[str, Entity], node: SyntaxNode, bound: frozenset[str] = frozenset()) -> int:
    """Of a set expression's members; data cannot be read without it. `bound` has the dummies that are in scope."""
    if node.kind == "reference":
        name = node.args[0]
        return entities[name].dimension if name in entities else 1
    if node.kind == "group":
        parts = parenthesised(node)
        return len(parts) if len(parts) > 1 else dimension(entities, parts[0], bound)
    if node.kind == "choice":
        _, if_true, _ = node.args
        return dimension(entities, if_true, bound)
    if node.kind == "iterated":
        _, _, operand = node.args
        return dimension(entities, operand, bound)
    if node.kind == "infix":
        left, word, right = node.args
        if word == "cross":
            return dimension(entities, left, bound) + dimension(entities, right, bound)
        if word in _OPERATORS_THAT_GIVE_SETS:
            return max(dimension(entities, left, bound), dimension(entities, right, bound))
    if node.kind == "braces":
        items, _ = node.args
        return 0 if items is None else _dimension_of_braces(entities, items.args, bound)
    return 1


def _dimension_of_braces(entities: Mapping[str, Entity], items: list[SyntaxNode], bound: frozenset[str]) -> int:
    if not is_indexing(entities, items[0]):
        return dimension(entities, items[0], bound)
    total = 0
    for item in items:
        pattern, _ = dummies_and_set(item)
        if pattern is None:
            total += dimension(entities, item, bound)
        else:  # a dummy that is already bound selects a slice, and adds nothing
            new_dummies = {name for name in map(plain_name, pattern) if name and name not in bound}
            total += len(new_dummies)
            bound = bound | new_dummies
    return total


def mark_slices(entities: Mapping[str, Entity], statement: SyntaxNode) -> None:
    """In `(entry, j) in ROADS`, a parameter that is declared by now is a value, and not a new dummy.

    It is put in parentheses, so that it is no longer a plain name.
    """
    waiting = [statement]
    while waiting:
        node = waiting.pop()
        waiting += [arg for arg in node.args if isinstance(arg, SyntaxNode)]
        pattern, _ = dummies_and_set(node)
        if pattern is None or len(pattern) == 1:
            continue
        for k, part in enumerate(pattern):
            if _is_scalar_parameter(entities, part):
                contents = SyntaxNode("list", [part], part.statement, part.offset)
                pattern[k] = SyntaxNode("group", [contents], part.statement, part.offset)


def _is_scalar_parameter(entities: Mapping[str, Entity], node: SyntaxNode) -> bool:
    name = plain_name(node)
    if name is None or name not in entities:
        return False
    return entities[name].kind == "param" and not entities[name].arity

"""The text of display, print and printf."""

from __future__ import annotations

from typing import Any

from .evaluator import AmplEvaluator, Scope
from .expressions import member_value
from .indexing import bindings, keys_of
from .syntax import SyntaxNode, listed_items
from .values import Key, Set, as_text, format_text, spell

_DISPLAY_PRECISION = 6  # significant digits: the default of AMPL's option of that name


def render(evaluator: AmplEvaluator, node: SyntaxNode, scope: Scope) -> str:
    command, indexing, arguments, _ = node.args
    items = listed_items(arguments)
    if command == "display":
        return "".join(_display(evaluator, item, own_indexing or indexing, scope) for own_indexing, item in items)
    lines = []
    for _, outer in bindings(evaluator, indexing, scope):
        values = []
        for own_indexing, item in items:
            values += [evaluator.value(item, inner) for _, inner in bindings(evaluator, own_indexing, outer)]
        if command == "printf" and values:
            lines.append(format_text(*values))
        else:
            lines.append(" ".join(map(as_text, values)) + "\n")
    return "".join(lines)


def _display(evaluator: AmplEvaluator, item: SyntaxNode, indexing: SyntaxNode | None, scope: Scope) -> str:
    """An indexed name without subscripts stands for all its members."""
    if item.kind != "reference":
        return _table("value", _entries(evaluator, item, indexing, scope))
    name, subscripts, suffix = item.args
    entity = evaluator.entities.get(name) if subscripts is None and name not in scope else None
    if entity is not None and entity.indexing is not None:
        entries = {key: member_value(evaluator, entity, key, suffix) for key in keys_of(evaluator, entity)}
    else:
        entries = _entries(evaluator, item, indexing, scope)
        if indexing is None:
            name = spell(name, evaluator.key(subscripts, scope))
    return _table(name + (suffix or ""), entries)


def _entries(evaluator: AmplEvaluator, item: SyntaxNode, indexing: SyntaxNode | None, scope: Scope) -> dict[Key, Any]:
    return {key: evaluator.value(item, inner) for key, inner in bindings(evaluator, indexing, scope)}


def _table(name: str, entries: dict[Key, Any]) -> str:
    if any(type(value) is Set for value in entries.values()):
        return "".join(f"set {spell(name, key)} := {_text(value)};\n" for key, value in entries.items())
    if list(entries) == [()]:  # a scalar
        return f"{name} = {_text(entries[()])}\n"
    rows = [(" ".join(map(as_text, key)), _text(value)) for key, value in entries.items()]
    width = max((len(label) for label, _ in rows), default=0)
    lines = "".join(f"{label:<{width}}  {text}\n" for label, text in rows)
    return f"{name} :=\n{lines};\n"


def _text(value: Any) -> str:
    if type(value) is Set:
        return " ".join(as_text(member[0] if len(member) == 1 else member) for member in value.members)
    return as_text(value, _DISPLAY_PRECISION)

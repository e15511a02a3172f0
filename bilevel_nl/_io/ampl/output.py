"""The text of display, print and printf."""

from __future__ import annotations

from typing import Any

from .evaluate import ExpressionEvaluator, Scope
from .syntax import SyntaxNode
from .values import Key, Set, as_text, format_text, spell

_DIGITS = 6  # AMPL's display_precision


def render(evaluator: ExpressionEvaluator, node: SyntaxNode, scope: Scope) -> str:
    command, indexing, arguments, _ = node.args
    parts = [part.args if part.kind == "each" else (None, part) for part in (arguments.args if arguments else [])]
    if command == "display":
        return "".join(_display(evaluator, part, own or indexing, scope) for own, part in parts)
    lines = []
    for _, inner in evaluator.bindings(indexing, scope):
        values = [evaluator.value(part, at) for own, part in parts for _, at in evaluator.bindings(own, inner)]
        lines.append(format_text(*values) if command == "printf" and values else " ".join(map(as_text, values)) + "\n")
    return "".join(lines)


def _display(evaluator: ExpressionEvaluator, part: SyntaxNode, indexing: SyntaxNode | None, scope: Scope) -> str:
    name, whole = "value", None
    if part.kind == "reference":
        name = part.args[0] + (part.args[2] or "")
        whole = evaluator.entities.get(part.args[0]) if part.args[1] is None and part.args[0] not in scope else None
    entries: dict[Key, Any] = {}
    if whole is not None and whole.indexing is not None:
        for key, _ in evaluator.bindings(whole.indexing, {}):
            entries[key] = evaluator.member(whole, key, part.args[2])
    else:
        entries = {key: evaluator.value(part, inner) for key, inner in evaluator.bindings(indexing, scope)}
        if part.kind == "reference" and indexing is None:
            name = spell(part.args[0], evaluator.key(part.args[1], scope)) + (part.args[2] or "")
    if any(type(value) is Set for value in entries.values()):
        return "".join(f"set {spell(name, key)} := {_text(value)};\n" for key, value in entries.items())
    if list(entries) == [()]:
        return f"{name} = {_text(entries[()])}\n"
    rows = [(" ".join(map(as_text, key)), _text(value)) for key, value in entries.items()]
    width = max((len(label) for label, _ in rows), default=0)
    return "".join([f"{name} :=\n", *(f"{label:<{width}}  {text}\n" for label, text in rows), ";\n"])


def _text(value: Any) -> str:
    if type(value) is Set:
        return " ".join(as_text(member[0] if len(member) == 1 else member) for member in value.members)
    return as_text(value, _DIGITS)

"""The text of `expand`: rows and objectives with their data filled in, and the coefficients of variables."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

from bilevel_nl._io.expansion import expand
from bilevel_nl._io.operators import IF, NEGATE, NUMBER, OPERATORS, SUM, VARIABLE

from .arithmetic import node_of
from .entities import Entity
from .evaluate import ExpressionEvaluator, Scope
from .syntax import SyntaxNode
from .values import Fault, Key, Term, as_text, spell

_DIGITS = 6  # AMPL's expand_precision


def expanded(current: ExpressionEvaluator, node: SyntaxNode, scope: Scope) -> str:
    writer, (_, indexing, items) = _Writer(current), node.args
    if items is None:
        return "".join(writer.statement(*member) for member in writer.rows_and_objectives())
    parts = []
    for _, outer in current.bindings(indexing, scope):
        for own, item in (part.args if part.kind == "each" else (None, part) for part in items.args):
            entity = current.entities.find(item.args[0]) if item.kind == "reference" else None
            if entity is None or entity.kind in ("set", "param"):
                raise Fault("expand takes the names of variables, rows and objectives")
            for _, inner in current.bindings(own, outer):
                whole = [key for key, _ in current.bindings(entity.indexing, {})] if item.args[1] is None else None
                for key in [current.key(item.args[1], inner)] if whole is None else whole:
                    parts.append((writer.coefficients if entity.kind == "var" else writer.statement)(entity, key))
    return "".join(parts)


class _Writer(ExpressionEvaluator):
    def __init__(self, current: ExpressionEvaluator) -> None:
        super().__init__(current.entities, current.builtins)
        self.current = current
        self._columns: dict[str, int] = {}
        self._names: list[str] = []

    def variable(self, entity: Entity, key: Key) -> Any:
        scope = self.scope_at(entity, key)
        if entity.definition is not None:
            return self.value(entity.definition, scope)
        if (name := spell(entity.name, key)) not in self._columns:
            self._columns[name] = len(self._names)
            self._names.append(name)
        return Term(self.graph.variable(self._columns[name]))

    def rows_and_objectives(self) -> Iterator[tuple[Entity, Key]]:
        for kind in ("objective", "row"):
            for entity in (entity for entity in self.entities.values() if entity.kind == kind):
                yield from ((entity, key) for key, _ in self.bindings(entity.indexing, {}) if key not in entity.held)

    def _relations(self, entity: Entity, key: Key) -> list[tuple[float, Any, float]]:
        scope, args = self.scope_at(entity, key), entity.node.args
        if entity.kind == "objective":
            return [(-math.inf, self.value(args[4], scope), math.inf)]
        return [self.relation(side, scope) for side in args[4:6] if side is not None]

    def statement(self, entity: Entity, key: Key) -> str:
        word = entity.node.args[0] if entity.kind == "objective" else "subject to"
        body = " complements ".join(self._relation(*relation) for relation in self._relations(entity, key))
        return f"{word} {spell(entity.name, key)}:\n\t{body};\n\n"

    def coefficients(self, entity: Entity, key: Key) -> str:
        self.variable(entity, key)
        column, lines = self._columns.get(spell(entity.name, key), -1), []
        for owner, at in self.rows_and_objectives():
            for _, body, _ in self._relations(owner, at):
                parts = expand(self.graph, node_of(self.graph, body), with_products=False)
                inside = (self.graph.nodes[k] for k in self.graph.below(node for node, _ in parts.terms))
                curved = (VARIABLE, column) in inside or any(column in product[:2] for product in parts.products)
                if curved or parts.linear.get(column):
                    number = as_text(parts.linear.get(column, 0.0), _DIGITS)
                    lines.append(f"\t{spell(owner.name, at)}  {number}{' + nonlinear' * curved}\n")
        return f"Coefficients of {spell(entity.name, key)}:\n{''.join(lines)}\n"

    def _relation(self, lower: float, body: Any, upper: float) -> str:
        node, bounded = node_of(self.graph, body), math.isfinite(lower) or math.isfinite(upper)
        constant = expand(self.graph, node, with_products=False).constant if bounded else 0.0
        text, (low, high) = self._sum(node, constant), (as_text(b - constant, _DIGITS) for b in (lower, upper))
        if math.isfinite(lower) and math.isfinite(upper):
            return f"{text} = {low}" if lower == upper else f"{low} <= {text} <= {high}"
        return f"{text} >= {low}" if math.isfinite(lower) else f"{text} <= {high}" if bounded else text

    def _sum(self, node: int, less: float = 0.0) -> str:
        parts = expand(self.graph, node, with_products=False)
        terms = [(self._text(term), weight) for term, weight in reversed(parts.terms)]
        terms += [(f"{self._names[j]}^2", weight) for j, _, weight in reversed(parts.products)]
        terms += [(self._names[j], weight) for j, weight in sorted(parts.linear.items())]
        text = ""
        for factor, weight in [*terms, ("", parts.constant - less)]:
            size = "" if abs(weight) == 1 and factor else as_text(abs(weight), _DIGITS)
            text += f" {'-' if weight < 0 else '+'} {'*'.join(filter(None, (size, factor)))}" * (weight != 0)
        return ("-" * text.startswith(" -") + text[3:]) or "0"

    def _text(self, node: int) -> str:
        opcode, *operands = self.graph.nodes[node]
        name = OPERATORS[opcode].name
        if opcode == IF:
            return "(if {} then {} else {})".format(*map(self._sum, operands))
        if name in ("*", "/", "^"):
            return name.join(map(self._operand, operands))
        if OPERATORS[opcode].operands == 2 and name not in ("atan2", "precision", "round", "trunc"):
            return f"({f' {name} '.join(map(self._operand, operands))})"
        return f"{name}({', '.join(map(self._sum, operands))})"

    def _operand(self, node: int) -> str:
        opcode, text = self.graph.nodes[node][0], self._sum(node)
        plain = opcode in (NUMBER, VARIABLE) or (opcode not in (SUM, NEGATE) and OPERATORS[opcode].name.isalnum())
        return text if plain and not text.startswith("-") else f"({text})"

"""The text of `expand`: rows and objectives with their data filled in, and the coefficients of variables."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

from bilevel_nl._io.expansion import Expansion, expand
from bilevel_nl._io.operators import IF, NEGATE, NUMBER, OPERATORS, SUM, VARIABLE

from .arithmetic import node_of
from .entity import Entity, Member
from .evaluator import AmplEvaluator, Scope
from .expressions import ExpressionEvaluator
from .indexing import bindings, keys_of, scope_at
from .relations import RowSide, evaluate_side
from .syntax import SyntaxNode, listed_items
from .values import Fault, Key, Term, as_text, spell

_EXPAND_PRECISION = 6  # significant digits: the default of AMPL's option of that name
_FUNCTIONS_OF_TWO = ("atan2", "precision", "round", "trunc")  # any other operator with two operands is infix


def expanded(current: AmplEvaluator, node: SyntaxNode, scope: Scope) -> str:
    _, indexing, items = node.args
    writer = _ExpandWriter(current)
    if items is None:
        return "".join(writer.statement(entity, key) for entity, key in writer.objectives_and_rows())
    texts = []
    for _, outer in bindings(current, indexing, scope):
        for own_indexing, item in listed_items(items):
            for entity, key in _members_named(current, own_indexing, item, outer):
                if entity.kind == "var":
                    texts.append(writer.coefficients(entity, key))
                else:
                    texts.append(writer.statement(entity, key))
    return "".join(texts)


def _members_named(
    current: AmplEvaluator, indexing: SyntaxNode | None, item: SyntaxNode, scope: Scope
) -> Iterator[Member]:
    """A name without subscripts stands for all its members."""
    entity = current.entities.find(item.args[0]) if item.kind == "reference" else None
    if entity is None or entity.kind in ("set", "param"):
        raise Fault("expand takes the names of variables, rows and objectives")
    _, subscripts, _ = item.args
    for _, inner in bindings(current, indexing, scope):
        keys = list(keys_of(current, entity)) if subscripts is None else [current.key(subscripts, inner)]
        for key in keys:
            yield entity, key


class _ExpandWriter(ExpressionEvaluator):
    """Evaluates each variable, even a fixed one, to a column that is numbered when it is first met."""

    def __init__(self, current: AmplEvaluator) -> None:
        super().__init__(current.entities, current.builtins)
        self.current = current
        self._columns: dict[str, int] = {}  # by name
        self._names: list[str] = []  # by column

    def variable(self, entity: Entity, key: Key) -> Any:
        scope = scope_at(self, entity, key)
        if entity.definition is not None:
            return self.value(entity.definition, scope)
        name = spell(entity.name, key)
        if name not in self._columns:
            self._columns[name] = len(self._names)
            self._names.append(name)
        return Term(self.graph.variable(self._columns[name]))

    def objectives_and_rows(self) -> Iterator[Member]:
        """Those that are not dropped."""
        for kind in ("objective", "row"):
            for entity in self.entities.values():
                if entity.kind == kind:
                    yield from ((entity, key) for key in keys_of(self, entity) if key not in entity.held)

    def statement(self, entity: Entity, key: Key) -> str:
        """Of a row or an objective."""
        word = entity.sense if entity.kind == "objective" else "subject to"
        body = " complements ".join(self._side_text(side) for side in self._sides(entity, key))
        return f"{word} {spell(entity.name, key)}:\n\t{body};\n\n"

    def coefficients(self, entity: Entity, key: Key) -> str:
        """Of a variable, in each row and objective in which it appears."""
        self.variable(entity, key)
        name = spell(entity.name, key)
        column = self._columns.get(name)  # a defined variable has none, and so appears nowhere
        lines = []
        for row, row_key in self.objectives_and_rows():
            for side in self._sides(row, row_key):
                parts = self._expansion(node_of(self.graph, side.body))
                coefficient = 0.0 if column is None else parts.linear.get(column, 0.0)
                line = f"\t{spell(row.name, row_key)}  {as_text(coefficient, _EXPAND_PRECISION)}"
                if self._is_nonlinear_in(parts, column):
                    lines.append(f"{line} + nonlinear\n")
                elif coefficient:
                    lines.append(f"{line}\n")
        return f"Coefficients of {name}:\n{''.join(lines)}\n"

    def _sides(self, entity: Entity, key: Key) -> list[RowSide]:
        scope = scope_at(self, entity, key)
        if entity.kind == "objective":
            return [RowSide(-math.inf, self.value(entity.expression, scope), math.inf)]
        return [evaluate_side(self, side, scope) for side in entity.sides]

    def _expansion(self, node: int) -> Expansion:
        """Its only products are squares."""
        return expand(self.graph, node, with_products=False)

    def _is_nonlinear_in(self, parts: Expansion, column: int | None) -> bool:
        below_terms = self.graph.below(node for node, _ in parts.terms)
        is_in_term = any(self.graph.nodes[position] == (VARIABLE, column) for position in below_terms)
        is_in_product = any(column in (first, second) for first, second, _ in parts.products)
        return is_in_term or is_in_product

    def _side_text(self, side: RowSide) -> str:
        """The body's constant moves into the limits, if there are any."""
        node = node_of(self.graph, side.body)
        has_lower, has_upper = math.isfinite(side.lower), math.isfinite(side.upper)
        if not has_lower and not has_upper:
            return self._sum_text(node)
        constant = self._expansion(node).constant
        body = self._sum_text(node, less=constant)
        lower = as_text(side.lower - constant, _EXPAND_PRECISION)
        upper = as_text(side.upper - constant, _EXPAND_PRECISION)
        if not has_upper:
            return f"{body} >= {lower}"
        if not has_lower:
            return f"{body} <= {upper}"
        if side.lower == side.upper:
            return f"{body} = {lower}"
        return f"{lower} <= {body} <= {upper}"

    def _sum_text(self, node: int, less: float = 0.0) -> str:
        """Nonlinear terms, then squares, then linear terms, and last the constant."""
        parts = self._expansion(node)
        terms = [(self._nonlinear_text(term), weight) for term, weight in reversed(parts.terms)]
        terms += [(f"{self._names[column]}^2", weight) for column, _, weight in reversed(parts.products)]
        terms += [(self._names[column], weight) for column, weight in sorted(parts.linear.items())]
        terms.append(("", parts.constant - less))
        text = ""
        for factor, weight in terms:
            if weight == 0:
                continue
            if text:
                text += " - " if weight < 0 else " + "
            elif weight < 0:
                text = "-"
            text += _product_text(abs(weight), factor)
        return text or "0"

    def _nonlinear_text(self, node: int) -> str:
        opcode, *operands = self.graph.nodes[node]
        name = OPERATORS[opcode].name
        if opcode == IF:
            return "(if {} then {} else {})".format(*map(self._sum_text, operands))
        if name in ("*", "/", "^"):
            return name.join(map(self._operand_text, operands))
        if OPERATORS[opcode].operands == 2 and name not in _FUNCTIONS_OF_TWO:
            infix = f" {name} ".join(map(self._operand_text, operands))
            return f"({infix})"
        return f"{name}({', '.join(map(self._sum_text, operands))})"

    def _operand_text(self, node: int) -> str:
        """In parentheses, unless it is a number, a variable or a call, with no minus sign."""
        opcode, *_ = self.graph.nodes[node]
        text = self._sum_text(node)
        if text.startswith("-") or opcode in (SUM, NEGATE):
            return f"({text})"
        if opcode in (NUMBER, VARIABLE) or OPERATORS[opcode].name.isalnum():
            return text
        return f"({text})"


def _product_text(size: float, factor: str) -> str:
    """A constant has an empty factor."""
    number = as_text(size, _EXPAND_PRECISION)
    if not factor:
        return number
    return factor if size == 1 else f"{number}*{factor}"

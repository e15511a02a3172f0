"""The model with its present data, as the plain data of a .nl file. Nothing is presolved."""

from __future__ import annotations

import math
from typing import Any

from bilevel_nl._core import limits
from bilevel_nl._io.fixed import release_fixed
from bilevel_nl._io.problem import LEVEL_OF_FOLLOWER, OBJECTIVE, ROW, VAR

from .disjunction import restrict_to_intervals
from .domains import intervals_of, variable_bounds
from .draft import ProblemDraft
from .entities import Entities
from .entity import Entity, Member
from .evaluator import Scope
from .expressions import ExpressionEvaluator
from .indexing import bindings, scope_at
from .pairs import add_pair
from .parameters import check_restrictions
from .relations import evaluate_side
from .values import Fault, Key, spell


def generate(entities: Entities, builtins: dict[str, Any]) -> ProblemDraft:
    """Columns, rows and objectives come in the order of their declarations."""
    generator = _InstanceGenerator(entities, builtins)
    for entity in entities.values():
        try:
            generator.add_entity(entity)
        except Fault as fault:
            raise entity.node.error(str(fault)) from None
    draft = generator.draft
    _settle_multiplier_suffix(draft, entities.multiplier_declarations)
    draft.remove_unused_columns()
    if generator.fixed_follower_variables:
        release_fixed(draft.problem, generator.fixed_follower_variables)
        draft.remove_unused_columns()  # that may have emptied rows and removed objectives
    return draft


class _InstanceGenerator(ExpressionEvaluator):
    """Evaluates a variable to its column's term, a fixed one to its value, and a defined one to its expression."""

    def __init__(self, entities: Entities, builtins: dict[str, Any]) -> None:
        super().__init__(entities, builtins)
        self.current = ExpressionEvaluator(entities, builtins)
        self.draft = ProblemDraft(self.graph, self.current)
        self.fixed_follower_variables: list[tuple[float, float]] = []  # the suffixes `follower` and `pair` of each
        self._values: dict[Member, Any] = {}  # of the variables so far

    def variable(self, entity: Entity, key: Key) -> Any:
        member = entity, key
        if member not in self._values:
            scope = scope_at(self, entity, key)
            if entity.definition is None:
                raise Fault(f"{entity.name} is used before it is declared")
            self._values[member] = self.value(entity.definition, scope)
        if key in entity.held:
            self.fixed_uses += 1
        return self._values[member]

    def add_entity(self, entity: Entity) -> None:
        if entity.kind in ("param", "set"):
            for key, value in entity.given.items():
                check_restrictions(self.current, entity, key, value, scope_at(self.current, entity, key))
            return
        if entity.definition is not None:  # a defined variable is substituted where it is used
            return
        for count, (key, scope) in enumerate(bindings(self, entity.indexing, {})):
            if count >= limits.SET_MEMBERS:
                raise Fault(f"{entity.name} has more than the limit of {limits.SET_MEMBERS} members")
            if key in entity.held:
                if entity.kind == "var":
                    self._fix_variable(entity, key)
            elif entity.kind == "var":
                self._add_variable(entity, key, scope)
            elif entity.kind == "objective":
                self.draft.add_objective(self.value(entity.expression, scope), (entity, key))
            else:
                self._add_row(entity, key, scope)

    def _fix_variable(self, entity: Entity, key: Key) -> None:
        member = entity, key
        self._values[member] = self.current.variable(entity, key)
        level = self.draft.declared_suffix(member, "level")
        follower = self.draft.declared_suffix(member, "follower")
        pair = self.draft.declared_suffix(member, "pair")
        if level == LEVEL_OF_FOLLOWER:
            self.fixed_follower_variables.append((follower, pair))

    def _add_variable(self, entity: Entity, key: Key, scope: Scope) -> None:
        draft = self.draft
        member = entity, key
        column = len(draft.variables)
        lower, upper = variable_bounds(self, entity, scope)
        self._values[member] = draft.add_column(lower, upper, member)
        if entity.has("integer", "binary"):
            draft.problem.integers.append(column)

        has_start = key in entity.given or entity.default is not None or entity.data_default is not None
        if has_start:
            start = self.current.variable(entity, key)
            if math.isinf(start):
                raise Fault(f"{spell(entity.name, key)} starts at Infinity")
            draft.problem.start[column] = start

        for word, domain in entity.attributes:
            if word == "in" and domain is not None:
                restrict_to_intervals(draft, member, column, intervals_of(self, domain, scope))

    def _add_row(self, entity: Entity, key: Key, scope: Scope) -> None:
        sides = entity.sides
        if len(sides) == 2:
            add_pair(self, self.draft, (entity, key), scope)
            return
        (side,) = sides
        if len(side.args) == 1:
            raise Fault(f"row {entity.name} needs <=, >= or =")
        self.draft.add_row(evaluate_side(self, side, scope), (entity, key))


def _settle_multiplier_suffix(draft: ProblemDraft, is_from_include_file: list[bool]) -> None:
    """A model that declares the suffix itself has its own use for it. The list has an entry for each declaration."""
    problem = draft.problem
    problem.multiplier_is_ours = all(is_from_include_file)
    if problem.multiplier_is_ours or not any(is_from_include_file):
        return
    removed = {kind: problem.suffixes.pop((kind, "multiplier"), None) for kind in (VAR, ROW, OBJECTIVE)}
    if removed[VAR] and removed[ROW]:
        problem.warnings.append(
            "the model declares the suffix multiplier itself, so it marks no prices; "
            "if it should, leave the declaration to bilevel_nl.inc"
        )

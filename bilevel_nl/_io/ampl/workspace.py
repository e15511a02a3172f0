"""The model as a script has left it so far, and the statements that change it. `reset` starts a new one."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

from bilevel_nl._result import Result

from .draft import ProblemDraft
from .entities import Entities
from .entity import Entity, Held, Member
from .evaluator import Scope
from .expressions import ExpressionEvaluator
from .indexing import bindings, keys_of, scope_at
from .instance import generate
from .parameters import conform
from .problems import NamedProblems
from .syntax import SyntaxNode
from .values import Fault, Key, as_number

_SOLVE_RESULT = ("solved", "solved?", "infeasible", "unbounded", "limit", "failure")  # by the hundreds of the code


class Workspace:
    def __init__(self, options: dict[str, str]) -> None:
        self.entities = Entities()
        self._checks: list[SyntaxNode] = []
        self._builtins: dict[str, Any] = {
            "Infinity": math.inf,
            "solve_result": "?",
            "solve_result_num": -1.0,
            "solve_message": "",
        }
        self.evaluator = ExpressionEvaluator(self.entities, self._builtins)
        self.problems = NamedProblems(self.evaluator, options)

    @property
    def options(self) -> dict[str, str]:
        """The current problem's."""
        return self.problems.options

    # Before and after a solve

    def instantiate(self) -> ProblemDraft:
        """The current problem, if the model's checks hold."""
        for check in self._checks:
            indexing, condition = check.args
            for key, scope in bindings(self.evaluator, indexing, {}):
                if not self.evaluator.number(condition, scope):
                    where = f" at {list(key)}" if key else ""
                    raise check.error(f"this check fails{where}")
        return generate(self.entities, self._builtins)

    def load_result(self, solved: ProblemDraft, result: Result) -> None:
        for entity, key, value in _by_member(solved.variables, result.values):
            entity.given[key] = value
        for entity, key, dual in _by_member(solved.rows, result.multipliers):
            entity.given[key] = dual
        for entity, key, cost in _by_member(solved.variables, result.reduced_costs):
            entity.reduced_costs[key] = cost
        self._builtins["solve_result"] = _SOLVE_RESULT[result.code // 100]
        self._builtins["solve_result_num"] = float(result.code)
        self._builtins["solve_message"] = result.message

    # Declarations

    def declare_suffix(self, name: str, is_from_include_file: bool) -> None:
        self.entities.suffix_names.add(name)
        if name == "multiplier":
            self.entities.multiplier_declarations.append(is_from_include_file)

    def add_check(self, node: SyntaxNode) -> None:
        self._checks.append(node)

    def redeclare(self, node: SyntaxNode) -> None:
        _, declaration = node.args
        if declaration.kind in ("check", "declare_suffix"):
            raise Fault("redeclare takes a set, a parameter, a variable, a row or an objective")
        self.entities.declare(declaration, again=True)

    # Commands

    def let(self, node: SyntaxNode, scope: Scope) -> None:
        indexing, reference, expression = node.args
        _, _, dotted_suffix = reference.args
        suffix = (dotted_suffix or ".val").removeprefix(".")
        sets_value = suffix in ("val", "dual")
        if not sets_value:
            self.entities.check_suffix(suffix)
        kinds = ("set", "param", "var", "row") if sets_value else ("var", "row", "objective")
        entity = self._changeable(reference, kinds)

        # Every right side is computed before anything changes.
        targets = self._targets(entity, indexing, reference, scope)
        changes = [(key, self.evaluator.value(expression, inner)) for key, inner in targets]
        if not changes:
            return
        values = entity.given if sets_value else entity.suffixes[suffix]
        for key, value in changes:
            values[key] = conform(entity, value)
            entity.assigned.add(key)
        entity.changed()

    def fix(self, node: SyntaxNode, scope: Scope) -> None:
        """Also `unfix`."""
        word, indexing, reference, expression = node.args
        entity = self._changeable(reference, ("var",))
        for key, inner in self._targets(entity, indexing, reference, scope):
            if word == "fix":
                entity.held.add(key)
            else:
                entity.held.discard(key)
            if expression is not None:
                entity.given[key] = as_number(self.evaluator.value(expression, inner))

    def drop(self, node: SyntaxNode, scope: Scope) -> None:
        """Also `restore`."""
        word, indexing, reference = node.args
        entity = self._changeable(reference, ("row", "objective"))
        for key, _ in self._targets(entity, indexing, reference, scope):
            if word == "drop":
                entity.held.add(key)
            else:
                entity.held.discard(key)

    def choose_objective(self, reference: SyntaxNode, scope: Scope) -> None:
        """Drop all the others."""
        for entity in self.entities.values():
            if entity.kind == "objective":
                entity.held = Held(exceptions=set(keys_of(self.evaluator, entity)))
        chosen = self._changeable(reference, ("objective",))
        for key, _ in self._targets(chosen, None, reference, scope):
            chosen.held.discard(key)

    def choose_problem(self, reference: SyntaxNode, scope: Scope) -> None:
        name, subscripts, _ = reference.args
        self.problems.switch(name, self.evaluator.key(subscripts, scope))

    def reopen_data(self, names: list[str], keep_values: bool) -> None:
        """Let these entities, or all if none is named, be given data again: `update data` and `reset data`."""
        for name in names or list(self.entities):
            entity = self.entities.find(name)
            if keep_values:
                entity.assigned.update(entity.given)
            else:
                entity.given.clear()
            entity.changed()

    def _changeable(self, reference: SyntaxNode, kinds: tuple[str, ...]) -> Entity:
        name, _, _ = reference.args
        entity = self.entities.find(name)
        if entity.kind not in kinds:
            raise Fault(f"this command cannot change {name}, which is a {entity.kind}")
        if entity.definition is not None:
            raise Fault(f"this command cannot change {name}, which is defined by its declaration")
        return entity

    def _targets(
        self, entity: Entity, indexing: SyntaxNode | None, reference: SyntaxNode, scope: Scope
    ) -> Iterator[tuple[Key, Scope]]:
        """The members that a command acts on. An indexed name without subscripts stands for all of them."""
        _, subscripts, _ = reference.args
        for _, inner in bindings(self.evaluator, indexing, scope):
            if subscripts is None and entity.arity:
                for key in keys_of(self.evaluator, entity):
                    yield key, inner
            else:
                key = self.evaluator.key(subscripts, inner)
                scope_at(self.evaluator, entity, key)  # refuses a subscript outside the index set
                yield key, inner


def _by_member(members: list[Member | None], numbers: dict[str, float]) -> Iterator[tuple[Entity, Key, float]]:
    """A result's numbers for the model's own columns or rows."""
    for member, number in zip(members, numbers.values()):
        if member is not None:
            entity, key = member
            yield entity, key, number

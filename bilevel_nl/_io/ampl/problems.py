"""Named problems: each has its own choice of variables, rows and objectives, and its own options."""

from __future__ import annotations

from dataclasses import dataclass, field

from .entity import Entity, Held
from .evaluator import AmplEvaluator, Scope
from .indexing import bindings, scope_at
from .syntax import SyntaxNode
from .values import Fault, Key, spell

_KINDS_IN_A_PROBLEM = ("var", "row", "objective")
_INITIAL_PROBLEM = "Initial"  # AMPL's name for the one that exists from the start


@dataclass
class _NamedProblem:
    options: dict[str, str]
    held: dict[str, Held] = field(default_factory=dict)  # by name; whatever is not here is no part of the problem


class NamedProblems:
    """The current problem's choices live in the entities, so `fix`, `drop` and declarations act on it alone."""

    def __init__(self, evaluator: AmplEvaluator, options: dict[str, str]) -> None:
        self._evaluator = evaluator
        self._declarations: dict[str, SyntaxNode] = {}
        self._current: tuple[str, Key] = _INITIAL_PROBLEM, ()
        self._problems = {self._current: _NamedProblem(options)}  # each is made when it is first used

    def __contains__(self, name: str) -> bool:
        return name == _INITIAL_PROBLEM or name in self._declarations

    @property
    def name(self) -> str:
        return spell(*self._current)

    @property
    def options(self) -> dict[str, str]:
        return self._problems[self._current].options

    def declare(self, node: SyntaxNode) -> None:
        _, name, indexing, _ = node.args
        if name in self or name in self._evaluator.entities:
            raise Fault(f"{name} is already declared; give the problem another name")
        self._declarations[name] = node
        if indexing is None:
            self.switch(name, ())

    def switch(self, name: str, key: Key) -> None:
        if name not in self:
            raise Fault(f"{name} is not a problem; declare it as `problem {name}: ...;`")
        if (name, key) not in self._problems:
            self._problems[name, key] = self._as_declared(name, key)
        entities = [entity for entity in self._evaluator.entities.values() if _can_be_held(entity)]
        self._problems[self._current].held = {entity.name: entity.held for entity in entities}
        self._current = name, key
        held = self._problems[self._current].held
        for entity in entities:
            entity.held = held.get(entity.name) or Held(everything=True)

    def _as_declared(self, name: str, key: Key) -> _NamedProblem:
        """It starts with a copy of the current options."""
        if name in self._declarations:
            _, _, indexing, items = self._declarations[name].args
            for member, scope in bindings(self._evaluator, indexing, {}):
                if member == key:
                    problem = _NamedProblem(dict(self.options))
                    self._include_items(problem, items, scope)
                    return problem
        raise Fault(f"{spell(name, key)} is outside the index set of {name}")

    def _include_items(self, problem: _NamedProblem, items: SyntaxNode, scope: Scope) -> None:
        for item in items.args:
            indexing, listed = item.args
            for _, inner in bindings(self._evaluator, indexing, scope):
                if listed.kind == "items":  # a list in parentheses
                    self._include_items(problem, listed, inner)
                else:
                    self._include_reference(problem, listed, inner)

    def _include_reference(self, problem: _NamedProblem, reference: SyntaxNode, scope: Scope) -> None:
        name, subscripts, _ = reference.args
        entity = self._evaluator.entities.find(name)
        if entity.kind not in _KINDS_IN_A_PROBLEM:
            raise Fault(f"{name} is a {entity.kind}; a problem lists only variables, rows and objectives")
        if subscripts is None:
            problem.held[name] = Held()
            return
        key = self._evaluator.key(subscripts, scope)
        scope_at(self._evaluator, entity, key)  # refuses a subscript outside the index set
        problem.held.setdefault(name, Held(everything=True)).discard(key)


def _can_be_held(entity: Entity) -> bool:
    return entity.kind in _KINDS_IN_A_PROBLEM and entity.definition is None

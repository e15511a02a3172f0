"""Named problems: each has its own choice of variables, rows and objectives, and its own options."""

from __future__ import annotations

from dataclasses import dataclass, field

from .entities import Entity, Held
from .evaluate import ExpressionEvaluator, Scope
from .syntax import SyntaxNode
from .values import Fault, Key, spell

_KINDS = ("var", "row", "objective")


@dataclass
class _State:
    options: dict[str, str]
    held: dict[str, Held] = field(default_factory=dict)  # by name; whatever is not here is no part of the problem


class NamedProblems:
    """The current problem's choices live in the entities, so `fix`, `drop` and declarations act on it alone."""

    def __init__(self, evaluator: ExpressionEvaluator, options: dict[str, str]) -> None:
        self._evaluator = evaluator
        self._declarations: dict[str, SyntaxNode] = {}
        self._current: tuple[str, Key] = "Initial", ()
        self._states = {self._current: _State(options)}

    def __contains__(self, name: str) -> bool:
        return name == "Initial" or name in self._declarations

    @property
    def name(self) -> str:
        return spell(*self._current)

    @property
    def options(self) -> dict[str, str]:
        return self._states[self._current].options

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
        if (name, key) not in self._states:
            self._states[name, key] = self._chosen(name, key)
        members = [e for e in self._evaluator.entities.values() if e.kind in _KINDS and e.definition is None]
        self._states[self._current].held = {entity.name: entity.held for entity in members}
        self._current = name, key
        for entity in members:
            entity.held = self._states[name, key].held.get(entity.name) or Held(everything=True)

    def _chosen(self, name: str, key: Key) -> _State:
        if name in self._declarations:
            _, _, indexing, items = self._declarations[name].args
            for member, scope in self._evaluator.bindings(indexing, {}):
                if member == key:
                    state = _State(dict(self.options))
                    self._choose(items, scope, state.held)
                    return state
        raise Fault(f"{spell(name, key)} is outside the index set of {name}")

    def _choose(self, items: SyntaxNode, scope: Scope, held: dict[str, Held]) -> None:
        for indexing, item in (item.args for item in items.args):
            for _, inner in self._evaluator.bindings(indexing, scope):
                if item.kind == "items":
                    self._choose(item, inner, held)
                    continue
                entity = self._member(item.args[0])
                if item.args[1] is None:
                    held[entity.name] = Held()
                else:
                    self._evaluator.scope_at(entity, key := self._evaluator.key(item.args[1], inner))
                    held.setdefault(entity.name, Held(everything=True)).discard(key)

    def _member(self, name: str) -> Entity:
        if (entity := self._evaluator.entities.find(name)).kind not in _KINDS:
            raise Fault(f"{name} is a {entity.kind}; a problem lists only variables, rows and objectives")
        return entity

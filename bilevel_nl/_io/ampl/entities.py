"""Everything that a model declares, in order, and which declarations depend on which."""

from __future__ import annotations

from bilevel_nl._core.options import suggestion

from .entity import Entity
from .set_syntax import dimension
from .syntax import SyntaxNode
from .values import Fault

_ALLOWED_ATTRIBUTES = {
    "set": {":=", "=", "default", "dimen", "within", "in", "ordered", "circular"},
    "param": {":=", "=", "default", "in", "<", "<=", ">", ">=", "!=", "integer", "binary", "symbolic", "logical"},
    "var": {":=", "=", "default", "in", "<=", ">=", "integer", "binary"},
}
_SUFFIXES_OF_INCLUDE_FILE = ("level", "follower", "pair", "multiplier")
_LARGEST_DIMEN = 20  # far above real use; reading data builds a template of this length


class Entities(dict[str, Entity]):
    def __init__(self) -> None:
        super().__init__()
        self.suffix_names: set[str] = set()
        self.multiplier_declarations: list[bool] = []  # of that suffix: whether each was the include file's

    def find(self, name: str) -> Entity:
        if name not in self:
            raise Fault(f"{name} is not declared{suggestion(name, self)}")
        return self[name]

    def check_suffix(self, name: str) -> None:
        if name in self.suffix_names:
            return
        if name not in _SUFFIXES_OF_INCLUDE_FILE:
            cure = f"add `suffix {name};`"
        elif "level" in self.suffix_names:
            cure = f"add `suffix {name};`, or renew your copy of bilevel_nl.inc with `bilevel_nl --include-file`"
        else:
            cure = "start the model with `include bilevel_nl.inc;`"
        raise Fault(f"suffix {name} is not declared; {cure}")

    def declare(self, node: SyntaxNode, again: bool = False) -> None:
        """With `again`, the declaration replaces an earlier one of the same name and kind."""
        kind = node.kind.removeprefix("declare_")
        after_sense = node.args[1:] if kind == "objective" else node.args
        name, _, indexing, *_, phrases = after_sense
        old = self.find(name) if again else None
        if old is not None and old.kind != kind:
            raise Fault(f"{name} is a {old.kind}, and cannot be redeclared as a {kind}; delete it first")
        if name in self and not again:
            place = self[name].node.place
            raise Fault(f"{name} is already declared, at {place}; data belongs after `data;` or in a .dat file")

        attributes, suffix_rules = self._sort_phrases(kind, phrases.args)
        entity = Entity(kind, name, node, indexing, attributes, suffix_rules)
        if indexing is not None:
            entity.arity = dimension(self, indexing)
        if kind == "set":
            entity.dimension = self._dimension_of_members(entity)
        if old is not None:
            self._inherit(entity, old)
        for used in (node.names() & self.keys()) - {name}:
            self[used].users.append(entity)
        self[name] = entity

    def _sort_phrases(
        self, kind: str, phrases: list[SyntaxNode]
    ) -> tuple[list[tuple[str, SyntaxNode | None]], list[tuple[str, SyntaxNode]]]:
        """A declaration's attributes, and its rules for suffixes."""
        attributes = []
        suffix_rules = []
        for phrase in phrases:
            word, *_, expression = phrase.args
            if phrase.kind == "suffix":
                self.check_suffix(word)
                suffix_rules.append((word, expression))
            elif word in _ALLOWED_ATTRIBUTES[kind]:
                attributes.append((word, expression))
            else:
                raise phrase.error(f"`{word}` is not supported in a {kind} declaration")
        return attributes, suffix_rules

    def _dimension_of_members(self, entity: Entity) -> int:
        """Of a set: its `dimen`, or else that of the set which contains or defines it, or else one."""
        if dimen := entity.attribute("dimen"):
            if dimen.kind != "number" or dimen.args[0] not in range(1, _LARGEST_DIMEN + 1):
                raise dimen.error(f"dimen must be a whole number from 1 to {_LARGEST_DIMEN}")
            return int(dimen.args[0])
        similar_set = entity.attribute("within", "in", ":=", "=", "default")
        if similar_set is None:
            return 1
        dummies = entity.indexing.names() - self.keys() if entity.indexing else set()
        return dimension(self, similar_set, frozenset(dummies)) or 1  # the empty set `{}` has dimension zero

    def _inherit(self, entity: Entity, old: Entity) -> None:
        """A redeclared entity keeps its users and its state, and its values too if they still fit."""
        old.changed()
        entity.users = old.users
        entity.held = old.held
        entity.suffixes = old.suffixes
        has_same_shape = entity.arity == old.arity and entity.dimension == old.dimension
        if entity.definition is None and has_same_shape:
            entity.given = old.given
            entity.assigned = set(old.given)
            entity.data_default = old.data_default
        self._remove_from_users(old)
        if entity.kind in ("row", "objective"):  # it moves to the end, since it may use variables declared since
            del self[old.name]

    def _remove_from_users(self, entity: Entity) -> None:
        for other in self.values():
            other.users[:] = [user for user in other.users if user is not entity]

    def delete(self, name: str, with_users: bool) -> None:
        entity = self.find(name)
        if entity.users and not with_users:
            raise Fault(f"{entity.users[0].name} depends on {name}; delete it first, or use purge")
        del self[name]
        self._remove_from_users(entity)
        for user in entity.users:
            if user.name in self:
                self.delete(user.name, with_users)

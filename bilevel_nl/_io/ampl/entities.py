"""What a model declares, and the values that data and commands have given it."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

from bilevel_nl._core.options import suggestion

from .syntax import SyntaxNode
from .values import Fault, Key

_ALLOWED = {
    "set": {":=", "=", "default", "dimen", "within", "in", "ordered", "circular"},
    "param": {":=", "=", "default", "in", "<", "<=", ">", ">=", "!=", "integer", "binary", "symbolic", "logical"},
    "var": {":=", "=", "default", "in", "<=", ">=", "integer", "binary"},
}


@dataclass
class Held:
    """The members of a variable that are fixed, or of a row or objective that are dropped."""

    everything: bool = False  # members that its index set gains later, too
    exceptions: set[Key] = field(default_factory=set)

    def __contains__(self, key: Key) -> bool:
        return (key in self.exceptions) != self.everything

    def add(self, key: Key) -> None:
        (self.exceptions.discard if self.everything else self.exceptions.add)(key)

    def discard(self, key: Key) -> None:
        (self.exceptions.add if self.everything else self.exceptions.discard)(key)


@dataclass(eq=False)
class Entity:
    kind: str  # set, param, var, row or objective
    name: str
    node: SyntaxNode
    indexing: SyntaxNode | None
    attributes: list[tuple[str, SyntaxNode | None]] = field(default_factory=list)
    suffix_rules: list[tuple[str, SyntaxNode]] = field(default_factory=list)
    arity: int = 0  # of its subscripts
    dimension: int = 1  # of a set's members
    given: dict[Key, Any] = field(default_factory=dict)  # data, assignments, current values and duals
    assigned: set[Key] = field(default_factory=set)  # by `let` or before `update data`: data may overrule these
    data_default: Any = None
    computed: dict[Key, Any] = field(default_factory=dict)
    held: Held = field(default_factory=Held)
    reduced_costs: dict[Key, float] = field(default_factory=dict)
    suffixes: dict[str, dict[Key, float]] = field(default_factory=lambda: defaultdict(dict))
    users: list[Entity] = field(default_factory=list)

    def attribute(self, *words: str) -> SyntaxNode | None:
        return next((node for word, node in self.attributes if word in words), None)

    def has(self, *words: str) -> bool:
        return any(word in words for word, _ in self.attributes)

    def __post_init__(self) -> None:
        # The expression that defines it, so that nothing else may give it a value; and the one it starts from.
        self.definition = self.attribute("=") if self.kind == "var" else self.attribute(":=", "=")
        self.fallback = self.attribute(":=", "default") if self.kind == "var" else self.attribute("default")

    def changed(self) -> None:
        """Forget whatever was computed from it."""
        waiting, seen = [self], {self}
        while waiting:
            entity = waiting.pop()
            entity.computed.clear()
            waiting += (fresh := [user for user in entity.users if user not in seen])
            seen.update(fresh)


class Entities(dict[str, Entity]):
    def __init__(self) -> None:
        super().__init__()
        self.suffix_names: set[str] = set()
        self.multiplier_declarations: list[bool] = []  # whether each was the include file's

    def find(self, name: str) -> Entity:
        if name not in self:
            raise Fault(f"{name} is not declared{suggestion(name, self)}")
        return self[name]

    def check_suffix(self, name: str) -> None:
        if name not in self.suffix_names:
            own = name in ("level", "follower", "pair", "multiplier")
            cure = "start the model with `include bilevel_nl.inc;`" if own else f"add `suffix {name};`"
            if own and "level" in self.suffix_names:
                cure = f"add `suffix {name};`, or renew your copy of bilevel_nl.inc with `bilevel_nl --include-file`"
            raise Fault(f"suffix {name} is not declared; {cure}")

    def declare(self, node: SyntaxNode, again: bool = False) -> None:
        kind = node.kind.removeprefix("declare_")
        name, _, indexing, *_, phrases = node.args[1:] if kind == "objective" else node.args
        old = self.find(name) if again else None
        if old is not None and old.kind != kind:
            raise Fault(f"{name} is a {old.kind}, and cannot be redeclared as a {kind}; delete it first")
        if name in self and not again:
            raise Fault(
                f"{name} is already declared, at {self[name].node.place}; data belongs after `data;` or in a .dat file"
            )
        attributes, rules = [], []
        for phrase in phrases.args:
            if phrase.kind == "suffix":
                self.check_suffix(phrase.args[0])
                rules.append((phrase.args[0], phrase.args[1]))
            elif phrase.args[0] in _ALLOWED[kind]:
                attributes.append((phrase.args[0], phrase.args[-1]))
            else:
                raise phrase.error(f"`{phrase.args[0]}` is not supported in a {kind} declaration")
        entity = Entity(kind, name, node, indexing, attributes, rules)
        entity.arity = 0 if indexing is None else self.dimension(indexing)
        if dimen := entity.attribute("dimen"):
            if dimen.kind != "number" or dimen.args[0] not in range(1, 21):
                raise dimen.error("dimen must be a whole number from 1 to 20")
            entity.dimension = int(dimen.args[0])
        elif kind == "set" and (like := entity.attribute("within", "in", ":=", "=", "default")):
            own = frozenset(indexing.names() - self.keys() if indexing else ())  # its dummies select slices
            entity.dimension = self.dimension(like, own) or 1
        if old is not None:
            self._inherit(entity, old)
        for used in (node.names() & self.keys()) - {name}:
            self[used].users.append(entity)
        self[name] = entity

    def _inherit(self, entity: Entity, old: Entity) -> None:
        old.changed()
        entity.users, entity.held, entity.suffixes = old.users, old.held, old.suffixes
        if entity.definition is None and (entity.arity, entity.dimension) == (old.arity, old.dimension):
            entity.given, entity.assigned, entity.data_default = old.given, set(old.given), old.data_default
        self._forget(old)
        if entity.kind in ("row", "objective"):  # it may use variables that were declared after the old one
            del self[old.name]

    def _forget(self, entity: Entity) -> None:
        for other in self.values():
            other.users[:] = [user for user in other.users if user is not entity]

    def delete(self, name: str, with_users: bool) -> None:
        entity = self.find(name)
        if entity.users and not with_users:
            raise Fault(f"{entity.users[0].name} depends on {name}; delete it first, or use purge")
        self._forget(self.pop(name))
        for user in entity.users:
            if user.name in self:
                self.delete(user.name, with_users)

    def mark_slices(self, statement: SyntaxNode) -> SyntaxNode:
        """In `(entry, j) in ROADS`, a parameter that is declared by now is a value, and not a new dummy."""
        waiting = [statement]
        while waiting:
            node = waiting.pop()
            waiting += [arg for arg in node.args if isinstance(arg, SyntaxNode)]
            pattern = dummies_of(node) or []
            for k, part in enumerate(pattern if len(pattern) > 1 else ()):
                if (entity := self.get(plain_name(part) or "")) and entity.kind == "param" and not entity.arity:
                    place = part.statement, part.offset
                    pattern[k] = SyntaxNode("group", [SyntaxNode("list", [part], *place)], *place)
        return statement

    def dimension(self, node: SyntaxNode, bound: frozenset[str] = frozenset()) -> int:
        """Of a set expression's members, from its form alone: data cannot be read without it."""
        kind, args = node.kind, node.args
        if kind == "reference":
            return self[args[0]].dimension if args[0] in self else 1
        if kind == "group":
            return len(args[0].args) if len(args[0].args) > 1 else self.dimension(args[0].args[0], bound)
        if kind == "choice":
            return self.dimension(args[1], bound)
        if kind == "iterated":
            return self.dimension(args[2], bound)
        if kind == "infix" and args[1] in ("cross", "union", "diff", "symdiff", "inter"):
            left, right = self.dimension(args[0], bound), self.dimension(args[2], bound)
            return left + right if args[1] == "cross" else max(left, right)
        if kind != "braces":
            return 1
        items, total = args[0].args if args[0] else [], 0
        if items and not self.is_indexing(items[0]):
            return self.dimension(items[0], bound)
        for item in items:
            if (pattern := dummies_of(item)) is None:
                total += self.dimension(item, bound)
            else:
                fresh = {name for name in map(plain_name, pattern) if name and name not in bound}
                total, bound = total + len(fresh), bound | fresh
        return total

    def is_indexing(self, item: SyntaxNode) -> bool:
        """Whether the first item in braces is a set, or `dummy in set`, rather than a member."""
        kind, args = item.kind, item.args
        if kind == "reference":
            return args[0] in self and self[args[0]].kind == "set"
        if kind in ("group", "choice"):
            return self.is_indexing(args[1] if kind == "choice" else args[0].args[0])
        if kind == "infix":
            return args[1] in ("in", "cross", "union", "diff", "symdiff", "inter")
        return kind in ("range", "braces") or (kind == "iterated" and args[0] in ("setof", "union", "inter"))


def plain_name(node: SyntaxNode) -> str | None:
    return node.args[0] if node.kind == "reference" and node.args[1] is None and node.args[2] is None else None


def dummies_of(item: SyntaxNode) -> list[SyntaxNode] | None:
    """The left side of `i in S` or `(i, j) in S`."""
    if item.kind != "infix" or item.args[1] != "in":
        return None
    left = item.args[0]
    return left.args[0].args if left.kind == "group" else [left]

"""One declared name, with the values that data and commands have given it."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

from .syntax import SyntaxNode
from .values import Key


@dataclass
class Held:
    """The members of a variable that are fixed, or of a row or objective that are dropped."""

    everything: bool = False  # members that its index set gains later, too
    exceptions: set[Key] = field(default_factory=set)  # the members for which the opposite is true

    def __contains__(self, key: Key) -> bool:
        return (key in self.exceptions) != self.everything

    def add(self, key: Key) -> None:
        if self.everything:
            self.exceptions.discard(key)
        else:
            self.exceptions.add(key)

    def discard(self, key: Key) -> None:
        if self.everything:
            self.exceptions.add(key)
        else:
            self.exceptions.discard(key)


@dataclass(eq=False)
class Entity:
    kind: str  # set, param, var, row or objective
    name: str
    node: SyntaxNode  # its declaration
    indexing: SyntaxNode | None
    attributes: list[tuple[str, SyntaxNode | None]] = field(default_factory=list)  # such as `integer` and `>= 0`
    suffix_rules: list[tuple[str, SyntaxNode]] = field(default_factory=list)  # such as `suffix level 2`
    arity: int = 0  # of its subscripts
    dimension: int = 1  # of a set's members
    given: dict[Key, Any] = field(default_factory=dict)  # data, assignments, current values and duals
    assigned: set[Key] = field(default_factory=set)  # by `let` or before `update data`: data may overrule these
    data_default: Any = None  # the default of a data statement
    computed: dict[Key, Any] = field(default_factory=dict)  # from its definition or its default, so far
    held: Held = field(default_factory=Held)
    reduced_costs: dict[Key, float] = field(default_factory=dict)
    suffixes: dict[str, dict[Key, float]] = field(default_factory=lambda: defaultdict(dict))  # set by `let`
    users: list[Entity] = field(default_factory=list)  # those whose declarations name it

    def __post_init__(self) -> None:
        # Nothing else may give a value to an entity with a definition. The default holds until something does.
        if self.kind == "var":
            self.definition = self.attribute("=")
            self.default = self.attribute(":=", "default")
        else:
            self.definition = self.attribute(":=", "=")
            self.default = self.attribute("default")

    def attribute(self, *words: str) -> SyntaxNode | None:
        """The expression of its first attribute with one of these words."""
        return next((node for word, node in self.attributes if word in words), None)

    def has(self, *words: str) -> bool:
        return any(word in words for word, _ in self.attributes)

    def changed(self) -> None:
        """Forget whatever was computed from it."""
        waiting = [self]
        seen = {self}
        while waiting:
            entity = waiting.pop()
            entity.computed.clear()
            unseen = [user for user in entity.users if user not in seen]
            waiting += unseen
            seen.update(unseen)

    # The parts of `SENSE name alias {indexing}: expression`, for an objective

    @property
    def sense(self) -> str:
        return self.node.args[0]

    @property
    def expression(self) -> SyntaxNode:
        return self.node.args[4]

    # The parts of `name alias {indexing} := initial_dual: side complements side`, for a row

    @property
    def initial_dual(self) -> SyntaxNode | None:
        return self.node.args[3]

    @property
    def sides(self) -> list[SyntaxNode]:
        """Two for a complementarity pair, and one for any other row."""
        left, right = self.node.args[4:6]
        return [left] if right is None else [left, right]


Member = tuple[Entity, Key]  # one variable, row or objective

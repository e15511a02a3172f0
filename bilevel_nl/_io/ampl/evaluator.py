"""The evaluator: the model's entities, and the step from a syntax node to the rule for its kind.

The parts of the language need each other: a sum runs over an index set, whose condition reads a parameter, whose
default is a sum. So each part is a module of functions that take the evaluator and call its `value` for their operands,
and the evaluator is handed its rules and imports none of them. Each module uses only those before it:

    indexing.py     the members of `{i in I, j in J: condition}`
    domains.py      `x in S`, and a variable's bounds
    parameters.py   the values of parameters and sets
    relations.py    a side of a row as lower <= body <= upper
    suffixes.py     `x.lb`, `c.slack` and a model's own suffixes
    expressions.py  the rule for each kind of node

From an expression to its operands, and from a parameter to its definition, recursion goes through plain Python calls.
These do not use the C stack, so the recursion limit can be raised for deep expressions and recursive parameters. Any
further call on those paths lowers the depth that limits.MODEL_DEPTH allows.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

from bilevel_nl._io.problem import Graph

from .entities import Entities
from .entity import Entity
from .syntax import SyntaxNode
from .values import Fault, Key, as_key, as_number

Scope = dict[Any, Any]  # a dummy's value under its name, and the set that it runs over under the tuple (name,)
NodeRule = Callable[["AmplEvaluator", list[Any], Scope], Any]  # from a node's `args` to its value


class AmplEvaluator(ABC):
    """A subclass says what a variable stands for: its current value, or a term of `graph`."""

    def __init__(self, entities: Entities, builtins: dict[str, Any], rules: Mapping[str, NodeRule]) -> None:
        self.entities = entities
        self.builtins = builtins  # AMPL's own parameters, such as Infinity and solve_result
        self.graph = Graph()
        self.current: AmplEvaluator = self  # the evaluator that gives variables their current values
        self.fixed_uses = 0  # how often a fixed variable has been evaluated, while a problem is generated
        self._rules = rules

    @abstractmethod
    def variable(self, entity: Entity, key: Key) -> Any: ...

    def value(self, node: SyntaxNode, scope: Scope) -> Any:
        try:
            return self._rules[node.kind](self, node.args, scope)
        except Fault as fault:
            raise node.error(str(fault)) from None

    def number(self, node: SyntaxNode, scope: Scope) -> float:
        try:
            return as_number(self.value(node, scope))
        except Fault as fault:
            raise node.error(str(fault)) from None

    def key(self, subscripts: SyntaxNode | None, scope: Scope) -> Key:
        if subscripts is None:
            return ()
        return as_key(tuple([self.value(part, scope) for part in subscripts.args]))

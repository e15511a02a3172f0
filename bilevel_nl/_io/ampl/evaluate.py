"""The value of an expression: a number if the variables have their current values, or else a term in them.

Recursion here goes only through plain Python calls, which do not use the C stack, so the recursion limit can be
raised safely for deep expressions and recursive parameters.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

from bilevel_nl._core import limits
from bilevel_nl._io.operators import PIECEWISE
from bilevel_nl._io.problem import Graph

from . import arithmetic
from .arithmetic import add, node_of, operate
from .entities import Entities, Entity, dummies_of, plain_name
from .suffixes import built_in
from .syntax import SyntaxNode
from .values import Fault, Key, Set, Term, as_key, as_number, as_set, number_range, spell

Scope = dict[Any, Any]  # a dummy's value under its name, and the set it runs over under (name,)
_IN_PROGRESS = object()
_NEVER_DECLARED = ("val", "body", "lb", "ub", "slack", "lslack", "uslack")  # a model's own suffix hides any other


class ExpressionEvaluator:
    def __init__(self, entities: Entities, builtins: dict[str, Any]) -> None:
        self.entities, self.builtins = entities, builtins
        self.graph = Graph()
        self.current = self  # the evaluator that gives variables their current values
        self.fixed_uses = 0  # of fixed variables, while a problem is generated
        self._rules = {name.removeprefix("_on_"): getattr(self, name) for name in dir(self) if name.startswith("_on_")}

    def value(self, node: SyntaxNode, scope: Scope) -> Any:
        try:
            return self._rules[node.kind](node.args, scope)
        except Fault as fault:
            raise node.error(str(fault)) from None

    def number(self, node: SyntaxNode, scope: Scope) -> float:
        try:
            return as_number(self.value(node, scope))
        except Fault as fault:
            raise node.error(str(fault)) from None

    def key(self, subscripts: SyntaxNode | None, scope: Scope) -> Key:
        return () if subscripts is None else as_key(tuple([self.value(part, scope) for part in subscripts.args]))

    # Indexing

    def bindings(self, indexing: SyntaxNode | None, scope: Scope) -> Iterator[tuple[Key, Scope]]:
        """Each member, with the dummies bound. The scope that is yielded is reused."""
        if indexing is None:
            yield (), scope
            return
        items, condition = indexing.args
        if items is None or not self.entities.is_indexing(items.args[0]):
            for member in self.value(indexing, scope).members:
                yield member, scope
            return
        inner = dict(scope)
        try:
            for key in self._bind(items.args, 0, (), inner, frozenset(scope), 1):
                if condition is None or self.number(condition, inner):
                    yield key, inner
        except Fault as fault:
            raise indexing.error(str(fault)) from None

    def _bind(
        self, items: list[SyntaxNode], k: int, key: Key, scope: Scope, bound: frozenset[Any], size: int
    ) -> Iterator[Key]:
        pattern = dummies_of(items[k])
        over = as_set(self.value(items[k] if pattern is None else items[k].args[2], scope))
        members, names = over.members, [plain_name(part) for part in pattern or ()]
        # In a tuple, a dummy that is already bound selects a slice.
        free = [p for p, name in enumerate(names) if name and (len(names) == 1 or name not in bound)]
        if pattern is not None and members and len(members[0]) != len(pattern):
            raise Fault(f"{len(pattern)} dummy index(es) cannot run over a set of dimension {len(members[0])}")
        if pattern is not None and len(free) < len(pattern):
            places = tuple([p for p in range(len(pattern)) if p not in free])
            members = over.matching(places, tuple([self.value(pattern[p], scope) for p in places]))
        if (size := size * len(members)) > limits.INDEX_COMBINATIONS:
            raise Fault(f"this indexing runs over more than the limit of {limits.INDEX_COMBINATIONS} combinations")
        if len(names) == 1:
            scope[(names[0],)] = over
        last, whole = k == len(items) - 1, len(free) == len(names)
        bound = bound if last else bound | {names[p] for p in free}
        for member in members:
            for p in free:
                scope[names[p]] = member[p]
            longer = key + (member if whole else tuple([member[p] for p in free]))
            if last:
                yield longer
            else:
                yield from self._bind(items, k + 1, longer, scope, bound, size)

    def scope_at(self, entity: Entity, key: Key) -> Scope:
        """The dummies of a declaration at one subscript, which must be in its index set."""
        if len(key) != entity.arity:
            raise Fault(f"{entity.name} needs {entity.arity} subscript(s), and has {len(key)} here")
        scope: Scope = {}
        if entity.indexing is not None and not self._admits(entity.indexing, key, scope):
            raise Fault(f"{spell(entity.name, key)} is outside the index set of {entity.name}")
        return scope

    def _admits(self, indexing: SyntaxNode, key: Key, scope: Scope) -> bool:
        items, condition = indexing.args
        if items is None or not self.entities.is_indexing(items.args[0]):
            return key in self.value(indexing, scope).position
        rest = list(key)
        for item in items.args:
            pattern = dummies_of(item)
            over = as_set(self.value(item if pattern is None else item.args[2], scope))
            if not over.members:
                return False
            member, unnamed = [], [None] * len(over.members[0])
            for part in pattern or unnamed:
                name = part and plain_name(part)
                if part is not None and (not name or name in scope):
                    member.append(self.value(part, scope))
                elif rest:
                    member.append(rest.pop(0))
                    scope[name], scope[(name,)] = member[-1], over
            if tuple(member) not in over.position:
                return False
        return condition is None or bool(self.number(condition, scope))

    # Names

    def _on_reference(self, args: list[Any], scope: Scope) -> Any:
        name, subscripts, suffix = args
        if subscripts is None and suffix is None:
            if name in scope:
                return scope[name]
            if name in self.builtins and name not in self.entities:
                return self.builtins[name]
        return self.member(self.entities.find(name), self.key(subscripts, scope), suffix)

    def member(self, entity: Entity, key: Key, suffix: str | None) -> Any:
        if suffix is not None:
            return self.suffix(entity, key, suffix[1:])
        if entity.kind in ("param", "set"):
            return self.datum(entity, key)
        if entity.kind == "var":
            return self.variable(entity, key)
        is_pair = entity.kind == "row" and entity.node.args[5] is not None
        return self.suffix(entity, key, "slack" if is_pair else "val")

    def datum(self, entity: Entity, key: Key) -> Any:
        """The value of a parameter or a set."""
        value = entity.given.get(key)
        if value is None:
            value = entity.computed.get(key)
        if value is _IN_PROGRESS:
            raise Fault(f"{spell(entity.name, key)} is defined by itself")
        if value is not None:
            return value
        scope, rule = self.scope_at(entity, key), entity.definition or entity.fallback
        if entity.data_default is not None:
            return entity.data_default
        if rule is None:
            raise Fault(f"{spell(entity.name, key)} has no value; give it one in the data, or a default")
        entity.computed[key] = _IN_PROGRESS
        entity.computed[key] = value = self.conform(entity, self.value(rule, scope))
        self.check_restrictions(entity, key, value, scope)
        return value

    def conform(self, entity: Entity, value: Any) -> Any:
        if entity.kind != "set":
            return as_key(value)[0] if entity.has("symbolic") else as_number(value)
        members = as_set(value).members
        if members and len(members[0]) != entity.dimension:
            raise Fault(f"{entity.name} has dimension {entity.dimension}, and these members have {len(members[0])}")
        return Set(members, circular=True) if entity.has("circular") else value

    def check_restrictions(self, entity: Entity, key: Key, value: Any, scope: Scope) -> None:
        for word, node in entity.attributes:
            if node is None:
                holds = word not in ("integer", "binary", "logical") or (
                    as_number(value) % 1 == 0 if word == "integer" else value in (0, 1)
                )
            elif word in ("in", "within"):
                members = value.members if entity.kind == "set" else [(value,)]
                holds = all(self._contains(node, member, scope) for member in members)
            else:
                holds = word not in ("<", "<=", ">", ">=", "!=") or operate(
                    self.graph, word, [value, self.value(node, scope)]
                )
            if not holds:
                raise (node or entity.node).error(
                    f"the value of {spell(entity.name, key)} breaks its `{word}` restriction"
                )

    def _contains(self, node: SyntaxNode, member: Key, scope: Scope) -> bool:
        """A product of sets is tested without being built."""
        if node.kind == "group" and len(node.args[0].args) == 1:
            return self._contains(node.args[0].args[0], member, scope)
        if node.kind == "infix" and node.args[1] == "cross":
            split = self.entities.dimension(node.args[0])
            return self._contains(node.args[0], member[:split], scope) and self._contains(
                node.args[2], member[split:], scope
            )
        if (span := self._interval(node, scope)) is not None:
            return len(member) == 1 and type(member[0]) is not str and span[0] <= member[0] <= span[1]
        if node.kind == "infix" and node.args[1] == "union":
            return self._contains(node.args[0], member, scope) or self._contains(node.args[2], member, scope)
        if node.kind == "braces" and not scope:
            return len(member) == self.entities.dimension(node) and self._admits(node, member, {})
        return member in as_set(self.value(node, scope)).position

    def _interval(self, node: SyntaxNode, scope: Scope) -> tuple[float, float] | None:
        """The ends of `interval[a, b]` or of `Reals`."""
        if node.kind != "reference" or node.args[0] not in ("interval", "Reals") or node.args[0] in self.entities:
            return None
        ends = self.key(node.args[1], scope) or (-math.inf, math.inf)
        if len(ends) != 2:
            raise Fault("an interval has two ends, as in interval[0, 1]")
        return as_number(ends[0]), as_number(ends[1])

    def pieces(self, domain: SyntaxNode, scope: Scope) -> list[tuple[float, float]]:
        """The intervals, in order, of a variable's `in` phrase. A number is an interval of its own."""
        if domain.kind == "group" and len(domain.args[0].args) == 1:
            return self.pieces(domain.args[0].args[0], scope)
        if domain.kind == "infix" and domain.args[1] == "union":
            return sorted({*self.pieces(domain.args[0], scope), *self.pieces(domain.args[2], scope)})
        if (span := self._interval(domain, scope)) is not None:
            return [span]
        members = as_set(self.value(domain, scope)).members
        if not members or any(len(member) != 1 or type(member[0]) is str for member in members):
            raise Fault("the set after a variable's `in` must hold numbers, and at least one")
        return sorted((float(member[0]), float(member[0])) for member in members)

    def variable(self, entity: Entity, key: Key) -> Any:
        """Its current value."""
        scope = self.scope_at(entity, key)
        if entity.definition is not None:
            return self.value(entity.definition, scope)
        if (value := entity.given.get(key, entity.data_default)) is not None:
            return value
        return 0.0 if entity.fallback is None else self.number(entity.fallback, scope)

    def limits(self, entity: Entity, scope: Scope) -> tuple[float, float]:
        """A variable's bounds."""
        lower, upper = ([0.0], [1.0]) if entity.has("binary") else ([-math.inf], [math.inf])
        for word, node in entity.attributes:
            if word in (">=", "<=") and node is not None:
                (lower if word == ">=" else upper).append(self.number(node, scope))
            elif word == "in" and node is not None:
                starts, ends = zip(*self.pieces(node, scope))
                lower.append(min(starts))
                upper.append(max(ends))
        return max(lower), min(upper)

    def relation(self, side: SyntaxNode, scope: Scope) -> tuple[float, Any, float]:
        """One side of a row as lower <= body <= upper."""
        values = [self.value(part, scope) for part in side.args[::2]]
        relations = ["=" if word == "==" else word for word in side.args[1::2]]
        if not relations:
            return -math.inf, values[0], math.inf
        if len(relations) > 2 or not set(relations) <= {"<=", ">=", "="}:
            raise side.error("a row takes <=, >= or =, or is a range; strict inequalities and != are not supported")
        if len(relations) == 2:
            if relations not in (["<=", "<="], [">=", ">="]) or Term in (type(values[0]), type(values[2])):
                raise side.error("a range needs both signs the same way, and no variables at its two ends")
            low, body, high = values if relations[0] == "<=" else values[::-1]
            return as_number(low), body, as_number(high)
        (left, right), word = values, relations[0]
        if type(right) is Term and type(left) is Term:
            left, right = add(self.graph, [left], [right]), 0.0
        elif type(right) is Term or (side.args[0].kind == "number" and type(left) is not Term):
            left, right, word = right, left, {"<=": ">=", ">=": "<=", "=": "="}[word]
        return (-math.inf if word == "<=" else as_number(right)), left, (math.inf if word == ">=" else as_number(right))

    def suffix(self, entity: Entity, key: Key, name: str) -> Any:
        scope = self.scope_at(entity, key)
        if entity.kind == "objective" and name == "val":
            return self.value(entity.node.args[4], scope)
        if entity.kind == "row" and name in ("val", "dual"):
            return entity.given.get(key, 0.0)
        if name not in self.entities.suffix_names or name in _NEVER_DECLARED:
            value = built_in(self.current, entity, key, scope).get(name)
            if isinstance(value, Fault):
                raise value
            if value is not None:
                return value
        self.entities.check_suffix(name)
        if key in entity.suffixes[name]:
            return entity.suffixes[name][key]
        return next((self.number(rule, scope) for word, rule in entity.suffix_rules if word == name), 0.0)

    # Operators

    def _on_number(self, args: list[Any], scope: Scope) -> Any:
        return args[0]

    _on_string = _on_number

    def _on_group(self, args: list[Any], scope: Scope) -> Any:
        parts = args[0].args
        return self.value(parts[0], scope) if len(parts) == 1 else self.key(args[0], scope)

    def _on_terms(self, args: list[Any], scope: Scope) -> Any:
        terms: dict[str, list[Any]] = {"+": [], "-": []}
        before = self.fixed_uses
        for k in range(0, len(args), 2):
            terms[args[k]].append(self.value(args[k + 1], scope))
        return add(self.graph, terms["+"], terms["-"], cancel=self.fixed_uses > before)

    def _on_prefix(self, args: list[Any], scope: Scope) -> Any:
        operand = self.value(args[1], scope)
        return operand if args[0] == "+" else operate(self.graph, "negate" if args[0] == "-" else "not", [operand])

    def _on_infix(self, args: list[Any], scope: Scope) -> Any:
        left, word = self.value(args[0], scope), args[1]
        if word == "*" and left == 0:  # AMPL does not look at the other factor, and models rely on that
            return 0.0
        if word in ("in", "not in"):
            return self._contains(args[2], as_key(left), scope) == (word == "in")
        if word in ("and", "or") and type(left) is not Term:
            return self.value(args[2], scope) if bool(as_number(left)) == (word == "and") else word == "or"
        right = self.value(args[2], scope)
        if word in arithmetic.SET_OPERATORS:
            return arithmetic.SET_OPERATORS[word](as_set(left), as_set(right))
        return arithmetic.join(left, right) if word == "&" else operate(self.graph, word, [left, right])

    def _on_choice(self, args: list[Any], scope: Scope) -> Any:
        test = self.value(args[0], scope)
        if type(test) is Term:
            return operate(self.graph, "if", [test, *[self.value(part, scope) if part else 0.0 for part in args[1:]]])
        chosen = args[1] if as_number(test) else args[2]
        return 0.0 if chosen is None else self.value(chosen, scope)

    def _on_range(self, args: list[Any], scope: Scope) -> Set:
        step = 1.0 if args[2] is None else self.number(args[2], scope)
        return number_range(self.number(args[0], scope), self.number(args[1], scope), step)

    def _on_braces(self, args: list[Any], scope: Scope) -> Set:
        items = args[0].args if args[0] else []
        if not items or not self.entities.is_indexing(items[0]):
            return Set([as_key(self.value(item, scope)) for item in items])
        members = []
        for key, _ in self.bindings(SyntaxNode("braces", args, args[0].statement, args[0].offset), scope):
            members.append(key)
            if len(members) > limits.SET_MEMBERS:
                break
        return Set(members)

    def _on_call(self, args: list[Any], scope: Scope) -> Any:
        name, parts = args[0], args[1].args if args[1] else []
        arguments = [self.value(part, scope) for part in parts]
        if name in arithmetic.ON_MEMBERS and parts and (len(parts) == 1 or type(arguments[1]) is not Set):
            if (plain_name(parts[0]),) not in scope:
                raise Fault(f"{name} needs a set as its second argument")
            arguments.insert(1, scope[(plain_name(parts[0]),)])
        return arithmetic.call(self.graph, name, arguments)

    def _on_iterated(self, args: list[Any], scope: Scope) -> Any:
        word, graph, before = args[0], self.graph, self.fixed_uses
        values = [self.value(args[2], inner) for _, inner in self.bindings(args[1], scope)]
        if word == "sum":
            return add(graph, values, [], cancel=self.fixed_uses > before)
        if word == "setof":
            return Set([as_key(value) for value in values])
        if word in ("prod", "union", "inter"):
            total = values[0] if values else 1.0 if word == "prod" else Set([])
            for value in values[1:]:
                total = (
                    operate(graph, "*", [total, value])
                    if word == "prod"
                    else arithmetic.SET_OPERATORS[word](as_set(total), as_set(value))
                )
            return total
        if word in ("min", "max"):
            return operate(graph, word, values) if values else math.inf * (1 if word == "min" else -1)
        true = add(graph, [operate(graph, "!=", [value, 0.0]) for value in values], [])
        return (
            true if word == "count" else operate(graph, ">=", [true, 1.0 if word == "exists" else float(len(values))])
        )

    def _on_piecewise(self, args: list[Any], scope: Scope) -> Any:
        breakpoints, slopes = [
            [
                self.number(piece.args[1], inner)
                for piece in pieces.args
                for _, inner in self.bindings(piece.args[0], scope)
            ]
            for pieces in args[:2]
        ]
        if len(slopes) != len(breakpoints) + 1 or breakpoints != sorted(breakpoints):
            raise Fault("a piecewise-linear term needs rising breakpoints, and one slope more than breakpoints")
        shape = [slopes[0], *[number for pair in zip(breakpoints, slopes[1:]) for number in pair]]

        def at(argument: Any) -> Any:
            if type(argument) is Term and breakpoints:
                return Term(self.graph.apply(PIECEWISE, *[node_of(self.graph, part) for part in (*shape, argument)]))
            return operate(self.graph, "piecewise" if breakpoints else "*", [*shape, argument])

        if args[2].kind == "group" and len(parts := args[2].args[0].args) == 2:  # (argument, where the term is zero)
            return add(self.graph, [at(self.value(parts[0], scope))], [at(self.number(parts[1], scope))])
        return at(self.value(args[2], scope))

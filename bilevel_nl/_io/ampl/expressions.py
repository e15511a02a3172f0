"""The value of each kind of expression: a number if the variables have their current values, or else a term in them."""

from __future__ import annotations

import math
from typing import Any

from bilevel_nl._core import limits
from bilevel_nl._io.operators import PIECEWISE
from bilevel_nl._io.problem import Graph

from . import functions
from .arithmetic import SET_OPERATORS, add, join, node_of, operate
from .domains import contains
from .entities import Entities
from .entity import Entity
from .evaluator import AmplEvaluator, NodeRule, Scope
from .indexing import bindings, scope_at
from .parameters import parameter_value
from .set_syntax import is_indexing
from .suffixes import suffix_value
from .syntax import SyntaxNode, parenthesised, plain_name
from .values import Fault, Key, Set, Term, as_key, as_number, as_set, number_range


class ExpressionEvaluator(AmplEvaluator):
    """Knows every kind of expression, and gives variables their current values."""

    def __init__(self, entities: Entities, builtins: dict[str, Any]) -> None:
        super().__init__(entities, builtins, _RULES)

    def variable(self, entity: Entity, key: Key) -> Any:
        scope = scope_at(self, entity, key)
        if entity.definition is not None:
            return self.value(entity.definition, scope)
        value = entity.given.get(key, entity.data_default)
        if value is not None:
            return value
        return 0.0 if entity.default is None else self.number(entity.default, scope)


# Names and literals


def _literal(evaluator: AmplEvaluator, args: list[Any], scope: Scope) -> Any:
    return args[0]


def _reference(evaluator: AmplEvaluator, args: list[Any], scope: Scope) -> Any:
    """A dummy hides a declared name, and that hides one of AMPL's own."""
    name, subscripts, suffix = args
    if subscripts is None and suffix is None:
        if name in scope:
            return scope[name]
        if name in evaluator.builtins and name not in evaluator.entities:
            return evaluator.builtins[name]
    entity = evaluator.entities.find(name)
    return member_value(evaluator, entity, evaluator.key(subscripts, scope), suffix)


def member_value(evaluator: AmplEvaluator, entity: Entity, key: Key, suffix: str | None) -> Any:
    """Of `name[key].suffix`. The suffix is given with its dot."""
    if suffix is not None:
        return suffix_value(evaluator, entity, key, suffix.removeprefix("."))
    if entity.kind in ("param", "set"):
        return parameter_value(evaluator, entity, key)
    if entity.kind == "var":
        return evaluator.variable(entity, key)
    is_pair = entity.kind == "row" and len(entity.sides) == 2
    return suffix_value(evaluator, entity, key, "slack" if is_pair else "val")


def _group(evaluator: AmplEvaluator, args: list[Any], scope: Scope) -> Any:
    """Parentheses around one expression, or a tuple."""
    (parts,) = args
    if len(parts.args) == 1:
        return evaluator.value(parts.args[0], scope)
    return evaluator.key(parts, scope)


# Operators


def _terms(evaluator: AmplEvaluator, args: list[Any], scope: Scope) -> Any:
    """a + b - c, whose `args` are signs and terms by turns."""
    earlier_fixed_uses = evaluator.fixed_uses
    terms: dict[str, list[Any]] = {"+": [], "-": []}
    for k in range(0, len(args), 2):
        sign = args[k]
        terms[sign].append(evaluator.value(args[k + 1], scope))
    has_fixed_variable = evaluator.fixed_uses > earlier_fixed_uses
    return add(evaluator.graph, terms["+"], terms["-"], cancel=has_fixed_variable)


def _prefix(evaluator: AmplEvaluator, args: list[Any], scope: Scope) -> Any:
    word, expression = args
    operand = evaluator.value(expression, scope)
    if word == "+":
        return operand
    return operate(evaluator.graph, "negate" if word == "-" else "not", [operand])


def _infix(evaluator: AmplEvaluator, args: list[Any], scope: Scope) -> Any:
    first, word, second = args
    left = evaluator.value(first, scope)

    # These may have no need for the value of the second operand.
    if word == "*" and left == 0:  # AMPL does not look at the other factor, and models rely on that
        return 0.0
    if word in ("in", "not in"):
        is_member = contains(evaluator, second, as_key(left), scope)
        return is_member if word == "in" else not is_member
    if word == "and" and type(left) is not Term:
        return evaluator.value(second, scope) if as_number(left) else False
    if word == "or" and type(left) is not Term:
        return True if as_number(left) else evaluator.value(second, scope)

    right = evaluator.value(second, scope)
    if word in SET_OPERATORS:
        return SET_OPERATORS[word](as_set(left), as_set(right))
    if word == "&":
        return join(left, right)
    return operate(evaluator.graph, word, [left, right])


def _choice(evaluator: AmplEvaluator, args: list[Any], scope: Scope) -> Any:
    """if-then-else. A missing `else` is zero. Both branches are evaluated only if the test depends on variables."""
    condition, if_true, if_false = args
    test = evaluator.value(condition, scope)
    if type(test) is Term:
        branches = [0.0 if branch is None else evaluator.value(branch, scope) for branch in (if_true, if_false)]
        return operate(evaluator.graph, "if", [test, *branches])
    chosen = if_true if as_number(test) else if_false
    return 0.0 if chosen is None else evaluator.value(chosen, scope)


def _call(evaluator: AmplEvaluator, args: list[Any], scope: Scope) -> Any:
    name, listed = args
    expressions = listed.args if listed else []
    arguments = [evaluator.value(expression, scope) for expression in expressions]
    if functions.lacks_its_set(name, arguments):  # next(i) means next(i, S), where i runs over S
        dummy = plain_name(expressions[0])
        if (dummy,) not in scope:
            raise Fault(f"{name} needs a set as its second argument")
        arguments.insert(1, scope[(dummy,)])
    return functions.call(evaluator.graph, name, arguments)


# Sets


def _range(evaluator: AmplEvaluator, args: list[Any], scope: Scope) -> Set:
    first, last, by = args
    step = 1.0 if by is None else evaluator.number(by, scope)
    return number_range(evaluator.number(first, scope), evaluator.number(last, scope), step)


def _braces(evaluator: AmplEvaluator, args: list[Any], scope: Scope) -> Set:
    """A list of members, or the members of an indexing expression."""
    items, _ = args
    if items is None:
        return Set([])
    if not is_indexing(evaluator.entities, items.args[0]):
        return Set([as_key(evaluator.value(item, scope)) for item in items.args])
    indexing = SyntaxNode("braces", args, items.statement, items.offset)
    members = []
    for key, _ in bindings(evaluator, indexing, scope):
        members.append(key)
        if len(members) > limits.SET_MEMBERS:
            break  # Set refuses it
    return Set(members)


# Iterated operators


def _iterated(evaluator: AmplEvaluator, args: list[Any], scope: Scope) -> Any:
    word, indexing, operand = args
    earlier_fixed_uses = evaluator.fixed_uses
    values = [evaluator.value(operand, inner) for _, inner in bindings(evaluator, indexing, scope)]
    graph = evaluator.graph
    if word == "sum":
        has_fixed_variable = evaluator.fixed_uses > earlier_fixed_uses
        return add(graph, values, [], cancel=has_fixed_variable)
    if word == "prod":
        return _product(graph, values)
    if word == "min":
        return operate(graph, "min", values) if values else math.inf
    if word == "max":
        return operate(graph, "max", values) if values else -math.inf
    if word == "setof":
        return Set([as_key(value) for value in values])
    if word in ("union", "inter"):
        return _combine_sets(word, values)

    count = add(graph, [operate(graph, "!=", [value, 0.0]) for value in values], [])
    if word == "count":
        return count
    needed = 1.0 if word == "exists" else float(len(values))  # the other is forall
    return operate(graph, ">=", [count, needed])


def _product(graph: Graph, factors: list[Any]) -> Any:
    if not factors:
        return 1.0
    product, *others = factors
    for factor in others:
        product = operate(graph, "*", [product, factor])
    return product


def _combine_sets(word: str, sets: list[Any]) -> Any:
    if not sets:
        return Set([])
    combined, *others = sets
    for other in others:
        combined = SET_OPERATORS[word](as_set(combined), as_set(other))
    return combined


# Piecewise-linear terms


def _piecewise(evaluator: AmplEvaluator, args: list[Any], scope: Scope) -> Any:
    """<<breakpoints; slopes>> x, which is zero at x = 0; or <<breakpoints; slopes>> (x, origin), zero at the origin."""
    listed_breakpoints, listed_slopes, argument = args
    breakpoints = _listed_numbers(evaluator, listed_breakpoints, scope)
    slopes = _listed_numbers(evaluator, listed_slopes, scope)
    if len(slopes) != len(breakpoints) + 1 or breakpoints != sorted(breakpoints):
        raise Fault("a piecewise-linear term needs rising breakpoints, and one slope more than breakpoints")
    shape = [slopes[0]]  # slopes and breakpoints by turns, as in a .nl file
    for point, slope in zip(breakpoints, slopes[1:]):
        shape += [point, slope]

    graph = evaluator.graph
    if argument.kind == "group" and len(parenthesised(argument)) == 2:
        x, origin = parenthesised(argument)
        at_x = _piecewise_at(graph, shape, evaluator.value(x, scope))
        at_origin = _piecewise_at(graph, shape, evaluator.number(origin, scope))
        return add(graph, [at_x], [at_origin])
    return _piecewise_at(graph, shape, evaluator.value(argument, scope))


def _listed_numbers(evaluator: AmplEvaluator, pieces: SyntaxNode, scope: Scope) -> list[float]:
    numbers = []
    for piece in pieces.args:
        indexing, expression = piece.args
        for _, inner in bindings(evaluator, indexing, scope):
            numbers.append(evaluator.number(expression, inner))
    return numbers


def _piecewise_at(graph: Graph, shape: list[float], x: Any) -> Any:
    if len(shape) == 1:  # one slope, and no breakpoint
        return operate(graph, "*", [*shape, x])
    if type(x) is Term:
        return Term(graph.apply(PIECEWISE, *[node_of(graph, part) for part in (*shape, x)]))
    return operate(graph, "piecewise", [*shape, x])


_RULES: dict[str, NodeRule] = {
    "number": _literal,
    "string": _literal,
    "reference": _reference,
    "group": _group,
    "terms": _terms,
    "prefix": _prefix,
    "infix": _infix,
    "choice": _choice,
    "call": _call,
    "range": _range,
    "braces": _braces,
    "iterated": _iterated,
    "piecewise": _piecewise,
}

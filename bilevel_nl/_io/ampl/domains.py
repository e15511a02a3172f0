"""What may stand after `in` or `within`: a set, or intervals of real numbers. Also the bounds of a variable."""

from __future__ import annotations

import math

from .entity import Entity
from .evaluator import AmplEvaluator, Scope
from .indexing import admits
from .set_syntax import dimension
from .syntax import SyntaxNode, parenthesised
from .values import Fault, Key, as_number, as_set

Ends = tuple[float, float]  # of a closed interval


def contains(evaluator: AmplEvaluator, domain: SyntaxNode, member: Key, scope: Scope) -> bool:
    """Products, unions and indexing expressions are tested without being built."""
    domain = _without_parentheses(domain)
    if domain.kind == "infix":
        left, word, right = domain.args
        if word == "cross":
            split = dimension(evaluator.entities, left)
            head, tail = member[:split], member[split:]
            return contains(evaluator, left, head, scope) and contains(evaluator, right, tail, scope)
        if word == "union":
            return contains(evaluator, left, member, scope) or contains(evaluator, right, member, scope)
    if (interval := _interval(evaluator, domain, scope)) is not None:
        lower, upper = interval
        return _is_number(member) and lower <= member[0] <= upper
    if domain.kind == "braces" and not scope:  # `admits` would take an outer dummy of the same name for a slice
        return len(member) == dimension(evaluator.entities, domain) and admits(evaluator, domain, member, {})
    return member in as_set(evaluator.value(domain, scope)).position


def intervals_of(evaluator: AmplEvaluator, domain: SyntaxNode, scope: Scope) -> list[Ends]:
    """The intervals, in order, of a variable's `in` phrase. A number is an interval of its own."""
    domain = _without_parentheses(domain)
    if domain.kind == "infix":
        left, word, right = domain.args
        if word == "union":
            return sorted({*intervals_of(evaluator, left, scope), *intervals_of(evaluator, right, scope)})
    if (interval := _interval(evaluator, domain, scope)) is not None:
        return [interval]
    members = as_set(evaluator.value(domain, scope)).members
    if not members or not all(map(_is_number, members)):
        raise Fault("the set after a variable's `in` must hold numbers, and at least one")
    return sorted((float(number), float(number)) for (number,) in members)


def variable_bounds(evaluator: AmplEvaluator, entity: Entity, scope: Scope) -> Ends:
    """The tightest that its declaration gives, by `binary`, `>=`, `<=` and the outer ends of `in`."""
    lower, upper = (0.0, 1.0) if entity.has("binary") else (-math.inf, math.inf)
    for word, expression in entity.attributes:
        if expression is None:
            continue
        if word == ">=":
            lower = max(lower, evaluator.number(expression, scope))
        elif word == "<=":
            upper = min(upper, evaluator.number(expression, scope))
        elif word == "in":
            starts, ends = zip(*intervals_of(evaluator, expression, scope))
            lower = max(lower, min(starts))
            upper = min(upper, max(ends))
    return lower, upper


def _interval(evaluator: AmplEvaluator, domain: SyntaxNode, scope: Scope) -> Ends | None:
    """The ends of `interval[a, b]` or of `Reals`, unless the model has its own use for the name."""
    if domain.kind != "reference":
        return None
    name, subscripts, _ = domain.args
    if name not in ("interval", "Reals") or name in evaluator.entities:
        return None
    ends = evaluator.key(subscripts, scope) or (-math.inf, math.inf)
    if len(ends) != 2:
        raise Fault("an interval has two ends, as in interval[0, 1]")
    lower, upper = ends
    return as_number(lower), as_number(upper)


def _without_parentheses(node: SyntaxNode) -> SyntaxNode:
    while node.kind == "group" and len(parenthesised(node)) == 1:
        (node,) = parenthesised(node)
    return node


def _is_number(member: Key) -> bool:
    return len(member) == 1 and type(member[0]) is not str

"""Indexing expressions, `{i in I, (i, j) in ARCS: condition}`: running over one, and testing one member of it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

from bilevel_nl._core import limits

from .entity import Entity
from .evaluator import AmplEvaluator, Scope
from .set_syntax import is_indexing
from .syntax import SyntaxNode, dummies_and_set, plain_name
from .values import Fault, Key, as_set, spell


def bindings(evaluator: AmplEvaluator, indexing: SyntaxNode | None, scope: Scope) -> Iterator[tuple[Key, Scope]]:
    """Each member, with a scope in which its dummies are bound. That scope is reused for the next member."""
    if indexing is None:
        yield (), scope
        return
    items, condition = indexing.args
    if items is None or not is_indexing(evaluator.entities, items.args[0]):  # the braces list the members
        for member in evaluator.value(indexing, scope).members:
            yield member, scope
        return
    inner = dict(scope)
    try:
        for key in _bind(evaluator, items.args, 0, (), inner, frozenset(scope), 1):
            if condition is None or evaluator.number(condition, inner):
                yield key, inner
    except Fault as fault:
        raise indexing.error(str(fault)) from None


def keys_of(evaluator: AmplEvaluator, entity: Entity) -> Iterator[Key]:
    """The members of an entity's index set."""
    return (key for key, _ in bindings(evaluator, entity.indexing, {}))


def _bind(
    evaluator: AmplEvaluator,
    items: list[SyntaxNode],
    k: int,
    key: Key,
    scope: Scope,
    bound: frozenset[Any],
    combinations: int,
) -> Iterator[Key]:
    """Extend `key` in every way by items[k:], and bind their dummies in `scope`.

    `bound` has the names that are bound outside or by items[:k]. `combinations` is the product of those items' sizes.
    """
    pattern, set_expression = dummies_and_set(items[k])
    over = as_set(evaluator.value(set_expression, scope))
    members = over.members
    if pattern and members and len(members[0]) != len(pattern):
        raise Fault(f"{len(pattern)} dummy index(es) cannot run over a set of dimension {len(members[0])}")

    # A lone name is always a new dummy. In a tuple, an expression or a dummy that is already bound selects a slice.
    names = [plain_name(part) for part in pattern or ()]
    is_lone = len(names) == 1
    free_places = [place for place, name in enumerate(names) if name and (is_lone or name not in bound)]
    is_slice = len(free_places) < len(names)
    if pattern and is_slice:
        fixed_places = tuple([place for place in range(len(pattern)) if place not in free_places])
        fixed_values = tuple([evaluator.value(pattern[place], scope) for place in fixed_places])
        members = over.matching(fixed_places, fixed_values)

    combinations *= len(members)
    if combinations > limits.INDEX_COMBINATIONS:
        raise Fault(f"this indexing runs over more than the limit of {limits.INDEX_COMBINATIONS} combinations")
    if is_lone:
        scope[(names[0],)] = over  # for ord(i), next(i) and the like
    is_last = k == len(items) - 1
    if not is_last:
        bound = bound | {names[place] for place in free_places}
    for member in members:
        for place in free_places:
            scope[names[place]] = member[place]
        free_part = tuple([member[place] for place in free_places]) if is_slice else member
        if is_last:
            yield key + free_part
        else:
            yield from _bind(evaluator, items, k + 1, key + free_part, scope, bound, combinations)


def scope_at(evaluator: AmplEvaluator, entity: Entity, key: Key) -> Scope:
    """The dummies of a declaration at one subscript, which must be in its index set."""
    if len(key) != entity.arity:
        raise Fault(f"{entity.name} needs {entity.arity} subscript(s), and has {len(key)} here")
    scope: Scope = {}
    if entity.indexing is not None and not admits(evaluator, entity.indexing, key, scope):
        raise Fault(f"{spell(entity.name, key)} is outside the index set of {entity.name}")
    return scope


def admits(evaluator: AmplEvaluator, indexing: SyntaxNode, key: Key, scope: Scope) -> bool:
    """Whether `key` is a member, tested item by item without running over any. It binds the dummies in `scope`."""
    items, condition = indexing.args
    if items is None or not is_indexing(evaluator.entities, items.args[0]):  # the braces list the members
        return key in evaluator.value(indexing, scope).position
    unused = list(key)
    for item in items.args:
        pattern, set_expression = dummies_and_set(item)
        over = as_set(evaluator.value(set_expression, scope))
        if not over.members:
            return False
        parts: Sequence[SyntaxNode | None] = pattern or (None,) * len(over.members[0])  # None: a place with no dummy
        member = []
        for part in parts:
            name = None if part is None else plain_name(part)
            if part is not None and (name is None or name in scope):  # it selects a slice
                member.append(evaluator.value(part, scope))
            elif unused:
                subscript = unused.pop(0)
                member.append(subscript)
                scope[name] = subscript
                scope[(name,)] = over
        if tuple(member) not in over.position:
            return False
    return condition is None or bool(evaluator.number(condition, scope))

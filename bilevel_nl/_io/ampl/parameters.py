"""The values of parameters and sets: given, or computed when first needed, and held to their declarations."""

from __future__ import annotations

from typing import Any

from .arithmetic import operate
from .domains import contains
from .entity import Entity
from .evaluator import AmplEvaluator, Scope
from .indexing import scope_at
from .syntax import SyntaxNode
from .values import Fault, Key, Set, as_key, as_number, as_set, spell

_IN_PROGRESS = object()  # stands for a value while it is computed, so that a circular definition is noticed


def parameter_value(evaluator: AmplEvaluator, entity: Entity, key: Key) -> Any:
    """Of a parameter or a set: the value given, or else the data's default, or else what its declaration says."""
    value = entity.given.get(key)
    if value is None:
        value = entity.computed.get(key)
    if value is _IN_PROGRESS:
        raise Fault(f"{spell(entity.name, key)} is defined by itself")
    if value is not None:
        return value

    scope = scope_at(evaluator, entity, key)
    if entity.data_default is not None:
        return entity.data_default
    expression = entity.definition or entity.default
    if expression is None:
        raise Fault(f"{spell(entity.name, key)} has no value; give it one in the data, or a default")
    entity.computed[key] = _IN_PROGRESS
    value = conform(entity, evaluator.value(expression, scope))
    entity.computed[key] = value
    check_restrictions(evaluator, entity, key, value, scope)
    return value


def conform(entity: Entity, value: Any) -> Any:
    """The value in the type that the entity holds."""
    if entity.kind != "set":
        return as_key(value)[0] if entity.has("symbolic") else as_number(value)
    members = as_set(value).members
    if members and len(members[0]) != entity.dimension:
        raise Fault(f"{entity.name} has dimension {entity.dimension}, and these members have {len(members[0])}")
    return Set(members, circular=True) if entity.has("circular") else value


def check_restrictions(evaluator: AmplEvaluator, entity: Entity, key: Key, value: Any, scope: Scope) -> None:
    for word, expression in entity.attributes:
        if not _meets(evaluator, entity, value, word, expression, scope):
            place = expression or entity.node
            raise place.error(f"the value of {spell(entity.name, key)} breaks its `{word}` restriction")


def _meets(
    evaluator: AmplEvaluator, entity: Entity, value: Any, word: str, expression: SyntaxNode | None, scope: Scope
) -> bool:
    """Whether the value meets one attribute of its declaration. Some, such as `default`, restrict nothing."""
    if expression is None:
        if word == "integer":
            return as_number(value) % 1 == 0
        if word in ("binary", "logical"):
            return value in (0, 1)
    elif word in ("in", "within"):
        members = value.members if entity.kind == "set" else [(value,)]
        return all(contains(evaluator, expression, member, scope) for member in members)
    elif word in ("<", "<=", ">", ">=", "!="):
        return bool(operate(evaluator.graph, word, [value, evaluator.value(expression, scope)]))
    return True

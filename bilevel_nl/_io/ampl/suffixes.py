"""The suffixes that AMPL gives every variable, row, pair and objective."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

from .entities import Entity
from .values import Fault, Key, as_number, spell

if TYPE_CHECKING:
    from .evaluate import ExpressionEvaluator, Scope

_NO_BASIS = "none"


def built_in(evaluator: ExpressionEvaluator, entity: Entity, key: Key, scope: Scope) -> dict[str, Any]:
    """All of one member's, by name. The evaluator must give variables their current values."""
    if entity.kind == "var":
        return _of_variable(evaluator, entity, key, scope)
    if entity.kind not in ("row", "objective"):
        return {}
    state = "drop" if key in entity.held else "in"
    values: dict[str, Any] = {"astatus": state, "sstatus": _NO_BASIS, "status": _NO_BASIS if state == "in" else state}
    if entity.kind == "objective":
        outcome = {name: evaluator.builtins[f"solve_{name}"] for name in ("result", "result_num", "message")}
        return values | outcome | {"sense": entity.node.args[0]}
    dual, (_, _, _, start, left, right, _) = entity.given.get(key, 0.0), entity.node.args
    first = 0.0 if start is None else evaluator.number(start, scope)
    values |= {"ldual": max(dual, 0.0), "udual": min(dual, 0.0), "dinit": dual, "dinit0": first, "defvar": 0.0}
    sides = [_slacks(*evaluator.relation(side, scope)) for side in (left, right) if side is not None]
    if right is None:
        return values | sides[0] | {"lbs": sides[0]["lb"], "ubs": sides[0]["ub"]}
    named = {letter + name: value for letter, side in zip("LR", sides) for name, value in side.items()}
    return values | sides[0] | named | {"slack": _slack_of_pair(*sides)}


def _slacks(lower: float, body: Any, upper: float) -> dict[str, Any]:
    below, above = as_number(body) - lower, upper - body
    return {"body": body, "lb": lower, "ub": upper, "lslack": below, "uslack": above, "slack": min(below, above)}


def _slack_of_pair(left: dict[str, float], right: dict[str, float]) -> float:
    """Zero where the pair holds."""
    if not (math.isinf(left["slack"]) or math.isinf(right["slack"])):
        return min(left["slack"], right["slack"])
    ranged, function = (right, left["body"]) if math.isinf(left["slack"]) else (left, right["body"])
    if ranged["lslack"] <= 0:
        return ranged["slack"] if ranged["uslack"] <= 0 else min(function, ranged["lslack"])
    return min(-function, ranged["uslack"]) if ranged["uslack"] <= 0 else -abs(function)


def _of_variable(evaluator: ExpressionEvaluator, entity: Entity, key: Key, scope: Scope) -> dict[str, Any]:
    (lower, upper), value = evaluator.limits(entity, scope), evaluator.variable(entity, key)
    state = "sub" if entity.definition is not None else "fix" if key in entity.held else "in"
    first = 0.0 if entity.fallback is None else evaluator.number(entity.fallback, scope)
    values = _slacks(lower, value, upper) | {"val": value, "init": value, "init0": first, "defeqn": 0.0, "relax": 0.0}
    values |= {f"{side}{stage}": values[side] for side in ("lb", "ub") for stage in "012"}  # there is no presolve
    values |= {"astatus": state, "sstatus": _NO_BASIS, "status": _NO_BASIS if state == "in" else state}
    if state == "fix":
        unknown = Fault(
            f"{spell(entity.name, key)} is fixed and has no reduced cost; hold it by a row, and use the dual"
        )
        return values | dict.fromkeys(("rc", "lrc", "urc"), unknown)
    cost, at_lower = entity.reduced_costs.get(key, 0.0), values["lslack"] <= values["uslack"]
    return values | {"rc": cost, "lrc": cost * at_lower, "urc": cost * (not at_lower)}

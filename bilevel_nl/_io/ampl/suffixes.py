"""The values of suffixes: a model's own, and those that AMPL gives every variable, row, pair and objective."""

from __future__ import annotations

import math
from typing import Any

from .domains import variable_bounds
from .entity import Entity
from .evaluator import AmplEvaluator, Scope
from .indexing import scope_at
from .relations import evaluate_side
from .values import Fault, Key, as_number, spell

_NEVER_HIDDEN = ("val", "body", "lb", "ub", "slack", "lslack", "uslack")  # a model's own suffix hides any other
_NO_BASIS_STATUS = "none"


def suffix_value(evaluator: AmplEvaluator, entity: Entity, key: Key, name: str) -> Any:
    scope = scope_at(evaluator, entity, key)
    if entity.kind == "objective" and name == "val":
        return evaluator.value(entity.expression, scope)
    if entity.kind == "row" and name in ("val", "dual"):
        return entity.given.get(key, 0.0)
    if name not in evaluator.entities.suffix_names or name in _NEVER_HIDDEN:
        value = _built_in(evaluator.current, entity, key, scope).get(name)
        if isinstance(value, Fault):
            raise value
        if value is not None:
            return value

    evaluator.entities.check_suffix(name)
    if key in entity.suffixes[name]:
        return entity.suffixes[name][key]
    for suffix, expression in entity.suffix_rules:
        if suffix == name:
            return evaluator.number(expression, scope)
    return 0.0


def _built_in(current: AmplEvaluator, entity: Entity, key: Key, scope: Scope) -> dict[str, Any]:
    """All of one member's, by name, at the variables' current values. One that must not be used is a Fault."""
    if entity.kind == "var":
        return _of_variable(current, entity, key, scope)
    if entity.kind == "row":
        return _of_row(current, entity, key, scope)
    if entity.kind == "objective":
        return _of_objective(current, entity, key)
    return {}


def _of_variable(current: AmplEvaluator, entity: Entity, key: Key, scope: Scope) -> dict[str, Any]:
    lower, upper = variable_bounds(current, entity, scope)
    value = current.variable(entity, key)
    declared_start = 0.0 if entity.default is None else current.number(entity.default, scope)
    values = _slacks(lower, value, upper)
    values |= {"val": value, "init": value, "init0": declared_start, "defeqn": 0.0, "relax": 0.0}
    for stage in "012":  # of AMPL's presolve, which is not done here
        values[f"lb{stage}"] = lower
        values[f"ub{stage}"] = upper

    if entity.definition is not None:
        values |= _statuses("sub")
    elif key in entity.held:
        name = spell(entity.name, key)
        unknown = Fault(f"{name} is fixed and has no reduced cost; hold it by a row, and use the dual")
        return values | _statuses("fix") | dict.fromkeys(("rc", "lrc", "urc"), unknown)
    else:
        values |= _statuses("in")

    cost = entity.reduced_costs.get(key, 0.0)
    signed_zero = 0.0 * cost
    if values["lslack"] <= values["uslack"]:  # the reduced cost belongs to the nearer bound
        return values | {"rc": cost, "lrc": cost, "urc": signed_zero}
    return values | {"rc": cost, "lrc": signed_zero, "urc": cost}


def _of_row(current: AmplEvaluator, entity: Entity, key: Key, scope: Scope) -> dict[str, Any]:
    dual = entity.given.get(key, 0.0)
    declared_dual = 0.0 if entity.initial_dual is None else current.number(entity.initial_dual, scope)
    values: dict[str, Any] = _statuses("drop" if key in entity.held else "in")
    values |= {"ldual": max(dual, 0.0), "udual": min(dual, 0.0), "dinit": dual, "dinit0": declared_dual, "defvar": 0.0}
    sides = [_slacks(*evaluate_side(current, side, scope)) for side in entity.sides]
    values |= sides[0]
    if len(sides) == 1:
        return values | {"lbs": values["lb"], "ubs": values["ub"]}
    left, right = sides
    values |= {f"L{name}": value for name, value in left.items()}
    values |= {f"R{name}": value for name, value in right.items()}
    return values | {"slack": _slack_of_pair(left, right)}


def _of_objective(current: AmplEvaluator, entity: Entity, key: Key) -> dict[str, Any]:
    outcome = {name: current.builtins[f"solve_{name}"] for name in ("result", "result_num", "message")}
    return _statuses("drop" if key in entity.held else "in") | outcome | {"sense": entity.sense}


def _statuses(state: str) -> dict[str, Any]:
    """`state` is AMPL's own status. That of the solver, which counts for a member that is "in", is never set."""
    status = _NO_BASIS_STATUS if state == "in" else state
    return {"astatus": state, "sstatus": _NO_BASIS_STATUS, "status": status}


def _slacks(lower: float, body: Any, upper: float) -> dict[str, Any]:
    lslack = as_number(body) - lower
    uslack = upper - body
    return {"body": body, "lb": lower, "ub": upper, "lslack": lslack, "uslack": uslack, "slack": min(lslack, uslack)}


def _slack_of_pair(left: dict[str, float], right: dict[str, float]) -> float:
    """Zero where the pair holds.

    For two inequalities it is the lesser slack. For `lower <= body <= upper complements function`, the function must
    be at least zero at the lower limit, at most zero at the upper limit, and zero in between.
    """
    if math.isinf(left["slack"]):
        ranged = right
        function = left["body"]
    elif math.isinf(right["slack"]):
        ranged = left
        function = right["body"]
    else:
        return min(left["slack"], right["slack"])

    at_lower = ranged["lslack"] <= 0
    at_upper = ranged["uslack"] <= 0
    if at_lower and at_upper:
        return ranged["slack"]
    if at_lower:
        return min(function, ranged["lslack"])
    if at_upper:
        return min(-function, ranged["uslack"])
    return -abs(function)

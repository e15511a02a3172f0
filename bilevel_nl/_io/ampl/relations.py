"""A row, or one side of a complementarity pair, as lower <= body <= upper."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from .arithmetic import add
from .evaluator import AmplEvaluator, Scope
from .syntax import SyntaxNode
from .values import Term, as_number

_MIRRORED = {"<=": ">=", ">=": "<=", "=": "="}


class RowSide(NamedTuple):
    lower: float
    body: Any  # a term or a number
    upper: float


def signs_of(side: SyntaxNode) -> list[str]:
    """The relations in a side, whose `args` are expressions and relations by turns."""
    return ["=" if word == "==" else word for word in side.args[1::2]]


def evaluate_side(evaluator: AmplEvaluator, side: SyntaxNode, scope: Scope) -> RowSide:
    expressions = side.args[::2]
    values = [evaluator.value(expression, scope) for expression in expressions]
    signs = signs_of(side)
    if not signs:
        return RowSide(-math.inf, values[0], math.inf)
    if len(signs) > 2 or not set(signs) <= _MIRRORED.keys():
        raise side.error("a row takes <=, >= or =, or is a range; strict inequalities and != are not supported")
    if len(signs) == 2:
        return _range(side, values, signs)

    (sign,) = signs
    left, right = values
    if type(left) is Term and type(right) is Term:
        return _one_relation(add(evaluator.graph, [left], [right]), sign, 0.0)
    # Where neither value is a term, as in `0 <= x` with x at its current value, a literal on the left is the limit.
    if type(right) is Term or expressions[0].kind == "number":
        return _one_relation(right, _MIRRORED[sign], left)
    return _one_relation(left, sign, right)


def _one_relation(body: Any, sign: str, limit: Any) -> RowSide:
    limit = as_number(limit)
    lower = -math.inf if sign == "<=" else limit
    upper = math.inf if sign == ">=" else limit
    return RowSide(lower, body, upper)


def _range(side: SyntaxNode, values: list[Any], signs: list[str]) -> RowSide:
    first, body, last = values
    if signs not in (["<=", "<="], [">=", ">="]) or Term in (type(first), type(last)):
        raise side.error("a range needs both signs the same way, and no variables at its two ends")
    lower, upper = (first, last) if signs[0] == "<=" else (last, first)
    return RowSide(as_number(lower), body, as_number(upper))

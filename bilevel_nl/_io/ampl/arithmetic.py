"""Operators, on numbers, strings, sets and terms alike."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import Any

from bilevel_nl._core import limits
from bilevel_nl._core.tolerances import EPSILON
from bilevel_nl._io.operators import DIVIDE, MULTIPLY, NEGATE, OPCODE, OPERATORS, POWER, SUM
from bilevel_nl._io.problem import Graph

from .values import Fault, Set, Term, as_number, as_text, check_size

_COMPARISONS = ("<", "<=", "=", ">=", ">", "!=")
# Relative to the magnitudes of a sum's numbers: a few roundings, as in 0.1 + 0.2 - 0.3. More would erase real data.
_FIXED_SUM_ROUNDING = 4 * EPSILON


def node_of(graph: Graph, value: Any) -> int:
    return value.node if type(value) is Term else graph.number(as_number(value))


def operate(graph: Graph, name: str, operands: list[Any]) -> Any:
    """One of the .nl operators, by name. It gives a term if any operand is one."""
    opcode = OPCODE[name]
    for operand in operands:
        if type(operand) is Term:
            return _operate_on_terms(graph, opcode, operands)
    if name in _COMPARISONS and str in map(type, operands):
        sort_keys = [(type(operand) is str, operand) for operand in operands]  # AMPL puts numbers before strings
        return OPERATORS[opcode].value(*sort_keys)
    numbers = [operand if type(operand) is float else as_number(operand) for operand in operands]
    try:
        value = float(OPERATORS[opcode].value(*numbers))
    except (ArithmeticError, ValueError):
        value = math.nan
    if math.isnan(value):
        raise Fault(f"cannot compute {name} of {', '.join(map(as_text, numbers))}")
    return value


def _operate_on_terms(graph: Graph, opcode: int, operands: list[Any]) -> Any:
    """0 * t, 1 * t, t / 1, t ^ 0 and t ^ 1 need no node."""
    if opcode == MULTIPLY:
        left, right = operands
        if left == 0 or right == 0:
            return 0.0
        if left == 1:
            return right
        if right == 1:
            return left
    elif opcode in (DIVIDE, POWER):
        left, right = operands
        if right == 1:
            return left
        if right == 0 and opcode == DIVIDE:
            raise Fault("division by zero")
        if right == 0:
            return 1.0
    return Term(graph.apply(opcode, *[node_of(graph, operand) for operand in operands]))


def add(graph: Graph, plus: list[Any], minus: list[Any], cancel: bool = False) -> Any:
    """sum(plus) - sum(minus), with all the numbers gathered into one constant.

    With `cancel`, a constant within the rounding of those numbers is taken as zero. This is a margin for sums with
    fixed variables: values that meet a row in decimal must not miss it in binary.
    """
    constant = 0.0
    nodes = []
    for sign, terms in ((1, plus), (-1, minus)):
        for term in terms:
            if type(term) is Term:
                nodes.append(term.node if sign > 0 else graph.apply(NEGATE, term.node))
            else:
                number = term if type(term) is float else as_number(term)
                constant += sign * number
    if math.isnan(constant):
        raise Fault("cannot subtract Infinity from Infinity")
    if cancel:
        magnitude = sum(abs(term) for term in (*plus, *minus) if type(term) is float)
        if abs(constant) < _FIXED_SUM_ROUNDING * magnitude:
            constant = 0.0
    if not nodes:
        return constant
    if constant:
        nodes.append(graph.number(constant))
    return Term(nodes[0] if len(nodes) == 1 else graph.apply(SUM, *nodes))


def join(left: Any, right: Any) -> str:
    """`left & right`."""
    return checked_string(as_text(left) + as_text(right))


def checked_string(text: str) -> str:
    if len(text) > limits.STRING_LENGTH:
        raise Fault(f"a string is longer than the limit of {limits.STRING_LENGTH}")
    return text


def _cross(a: Set, b: Set) -> Set:
    check_size(len(a.members) * len(b.members))
    return Set(left + right for left, right in itertools.product(a.members, b.members))


SET_OPERATORS: dict[str, Callable[[Set, Set], Any]] = {
    "union": lambda a, b: Set(a.members + b.members),
    "inter": lambda a, b: Set(m for m in a.members if m in b.position),
    "diff": lambda a, b: Set(m for m in a.members if m not in b.position),
    "symdiff": lambda a, b: Set(m for m in a.members + b.members if (m in a.position) != (m in b.position)),
    "cross": _cross,
    "within": lambda a, b: a.position.keys() <= b.position.keys(),
    "not within": lambda a, b: not a.position.keys() <= b.position.keys(),
}

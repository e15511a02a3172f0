"""Operators and built-in functions, on numbers, strings, sets and terms alike."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable
from typing import Any

from bilevel_nl._core import limits
from bilevel_nl._io.operators import DIVIDE, MULTIPLY, NEGATE, OPCODE, OPERATORS, POWER, SUM
from bilevel_nl._io.problem import Graph

from .values import Fault, Set, Term, as_key, as_number, as_set, as_text, check_size, format_text

_COMPARISONS = ("<", "<=", "=", ">=", ">", "!=")
_RANDOM = (
    "Uniform",
    "Uniform01",
    "Normal",
    "Normal01",
    "Irand224",
    "Exponential",
    "Poisson",
    "Gamma",
    "Beta",
    "Cauchy",
)
_NUMERIC = {
    "abs", "acos", "acosh", "asin", "asinh", "atan", "atan2", "atanh", "ceil", "cos", "cosh", "exp", "floor", "log",
    "log10", "max", "min", "precision", "round", "sin", "sinh", "sqrt", "tan", "tanh", "trunc",
}  # fmt: skip


def node_of(graph: Graph, value: Any) -> int:
    return value.node if type(value) is Term else graph.number(as_number(value))


def operate(graph: Graph, name: str, operands: list[Any]) -> Any:
    """One of the .nl operators, by name."""
    opcode = OPCODE[name]
    for operand in operands:
        if type(operand) is Term:
            return _symbolic(graph, opcode, operands)
    if name in _COMPARISONS and str in map(type, operands):
        # AMPL sorts every number before every string.
        return OPERATORS[opcode].value(*[(type(operand) is str, operand) for operand in operands])
    numbers = [operand if type(operand) is float else as_number(operand) for operand in operands]
    try:
        value = float(OPERATORS[opcode].value(*numbers))
    except (ArithmeticError, ValueError):
        value = float("nan")
    if value != value:
        raise Fault(f"cannot compute {name} of {', '.join(map(as_text, numbers))}")
    return value


def _symbolic(graph: Graph, opcode: int, operands: list[Any]) -> Any:
    if opcode == MULTIPLY:
        for number, term in (operands, operands[::-1]):
            if number == 0 or number == 1:
                return term if number else 0.0
    elif opcode in (DIVIDE, POWER):
        if operands[1] == 0 and opcode == DIVIDE:
            raise Fault("division by zero")
        if operands[1] == 1 or operands[1] == 0:
            return operands[0] if operands[1] else 1.0
    return Term(graph.apply(opcode, *[node_of(graph, operand) for operand in operands]))


def add(graph: Graph, plus: list[Any], minus: list[Any], cancel: bool = False) -> Any:
    """With `cancel`, numbers that add up to no more than their rounding give zero, as fixed variables should."""
    constant, nodes = 0.0, []
    for sign, terms in ((1, plus), (-1, minus)):
        for term in terms:
            if type(term) is Term:
                nodes.append(term.node if sign > 0 else graph.apply(NEGATE, term.node))
            else:
                constant += sign * (term if type(term) is float else as_number(term))
    if constant != constant:
        raise Fault("cannot subtract Infinity from Infinity")
    if cancel and abs(constant) < 2**-50 * sum(abs(term) for term in (*plus, *minus) if type(term) is float):
        constant = 0.0
    if not nodes:
        return constant
    if constant:
        nodes.append(graph.number(constant))
    return Term(nodes[0] if len(nodes) == 1 else graph.apply(SUM, *nodes))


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


def join(left: Any, right: Any) -> str:
    if len(text := as_text(left) + as_text(right)) > limits.STRING_LENGTH:
        raise Fault(f"a string is longer than the limit of {limits.STRING_LENGTH}")
    return text


def _member(number: Any, of: Any) -> Any:
    members = as_set(of).members
    if as_number(number) % 1 or not 1 <= number <= len(members):
        raise Fault(f"a set of {len(members)} members has no member {as_text(number)}")
    member = members[int(number) - 1]
    return member[0] if len(member) == 1 else member


def _ord0(member: Any, of: Any) -> float:
    return as_set(of).position.get(as_key(member), -1) + 1.0


def _ord(member: Any, of: Any) -> float:
    if not (place := _ord0(member, of)):
        raise Fault(f"{as_text(member)} is not in the set")
    return place


def _neighbour(direction: int, wrap: bool) -> Callable[..., Any]:
    def step(member: Any, of: Any, count: Any = 1.0) -> Any:
        place = _ord(member, of) + direction * as_number(count)
        return _member((place - 1) % len(of.members) + 1 if wrap or of.circular else place, of)

    return step


def _pattern(text: Any) -> re.Pattern[str]:
    try:
        return re.compile(as_text(text))
    except re.error as error:
        raise Fault(f"{as_text(text)!r} is not a regular expression: {error.msg}") from None


def _match(text: Any, pattern: Any) -> float:
    found = _pattern(pattern).search(as_text(text))
    return found.start() + 1.0 if found else 0.0


def _substitution(count: int) -> Callable[..., str]:
    return lambda text, pattern, new: join(_pattern(pattern).sub(lambda _: as_text(new), as_text(text), count), "")


def _leading_number(text: Any) -> float:
    found = re.match(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", as_text(text))
    return float(found[0]) if found else 0.0


# These may leave out the set when their first argument is a dummy index.
ON_MEMBERS: dict[str, Callable[..., Any]] = {
    "ord": _ord,
    "ord0": _ord0,
    "next": _neighbour(1, False),
    "prev": _neighbour(-1, False),
    "nextw": _neighbour(1, True),
    "prevw": _neighbour(-1, True),
}
_FUNCTIONS: dict[str, Callable[..., Any]] = ON_MEMBERS | {
    "card": lambda of: float(len(as_set(of).members)),
    "first": lambda of: _member(1.0, of),
    "last": lambda of: _member(float(len(as_set(of).members)), of),
    "member": _member,
    "length": lambda text: float(len(as_text(text))),
    "num": lambda text: float(as_text(text)),
    "substr": lambda text, at, count=1e9: as_text(text)[int(as_number(at)) - 1 :][: int(as_number(count))],
    "sprintf": format_text,
    "match": _match,
    "sub": _substitution(1),
    "gsub": _substitution(0),
    "num0": _leading_number,
    "char": lambda code: chr(int(as_number(code))),
    "ichar": lambda text: float(ord(as_text(text)[:1])),
    "arity": lambda of: float(len(as_set(of).members[0])) if as_set(of).members else 1.0,
}


def call(graph: Graph, name: str, arguments: list[Any]) -> Any:
    if name in _NUMERIC:
        if name in ("round", "trunc") and len(arguments) == 1:
            arguments = [*arguments, 0.0]
        wanted = OPERATORS[OPCODE[name]].operands
        if not arguments or (wanted > 0 and len(arguments) != wanted):
            raise Fault(f"{name} cannot take {len(arguments)} argument(s)")
        return operate(graph, name, arguments)
    if name in _RANDOM:
        raise Fault(f"the random function {name} is not supported, since it could not repeat AMPL's numbers; use data")
    if name not in _FUNCTIONS:
        raise Fault(f"the function {name} is not supported")
    try:
        return _FUNCTIONS[name](*arguments)
    except (TypeError, ValueError, OverflowError):
        raise Fault(f"{name} cannot take these arguments") from None

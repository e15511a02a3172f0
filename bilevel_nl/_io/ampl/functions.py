"""AMPL's built-in functions of numbers, ordered sets and strings. Positions count from one."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

from bilevel_nl._io.operators import OPCODE, OPERATORS
from bilevel_nl._io.problem import Graph

from .arithmetic import checked_string, operate
from .values import Fault, Set, as_key, as_number, as_set, as_text, format_text

_NUMERIC_FUNCTIONS = {
    "abs", "acos", "acosh", "asin", "asinh", "atan", "atan2", "atanh", "ceil", "cos", "cosh", "exp", "floor", "log",
    "log10", "max", "min", "precision", "round", "sin", "sinh", "sqrt", "tan", "tanh", "trunc",
}  # fmt: skip
_RANDOM_FUNCTIONS = {
    "Uniform", "Uniform01", "Normal", "Normal01", "Irand224", "Exponential", "Poisson", "Gamma", "Beta", "Cauchy",
}  # fmt: skip
_LEADING_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def call(graph: Graph, name: str, arguments: list[Any]) -> Any:
    if name in _NUMERIC_FUNCTIONS:
        return _call_numeric(graph, name, arguments)
    if name in _RANDOM_FUNCTIONS:
        raise Fault(f"the random function {name} is not supported, since it could not repeat AMPL's numbers; use data")
    if name not in _FUNCTIONS:
        raise Fault(f"the function {name} is not supported")
    try:
        return _FUNCTIONS[name](*arguments)
    except (TypeError, ValueError, OverflowError):
        raise Fault(f"{name} cannot take these arguments") from None


def lacks_its_set(name: str, arguments: list[Any]) -> bool:
    """Whether this is a function of a member and its set, called without the set. A dummy index allows that."""
    if name not in _FUNCTIONS_OF_A_MEMBER or not arguments:
        return False
    return len(arguments) == 1 or type(arguments[1]) is not Set


def _call_numeric(graph: Graph, name: str, arguments: list[Any]) -> Any:
    if name in ("round", "trunc") and len(arguments) == 1:
        arguments = [*arguments, 0.0]  # decimal places
    wanted = OPERATORS[OPCODE[name]].operands
    takes_any_number = wanted <= 0
    if not arguments or not (takes_any_number or len(arguments) == wanted):
        raise Fault(f"{name} cannot take {len(arguments)} argument(s)")
    return operate(graph, name, arguments)


# Sets


def _card(of: Any) -> float:
    return float(len(as_set(of).members))


def _arity(of: Any) -> float:
    members = as_set(of).members
    return float(len(members[0])) if members else 1.0


def _member(position: Any, of: Any) -> Any:
    members = as_set(of).members
    if as_number(position) % 1 or not 1 <= position <= len(members):
        raise Fault(f"a set of {len(members)} members has no member {as_text(position)}")
    member = members[int(position) - 1]
    return member[0] if len(member) == 1 else member


def _ord0(member: Any, of: Any) -> float:
    """Its position, or zero if it is not in the set."""
    index = as_set(of).position.get(as_key(member))
    return 0.0 if index is None else index + 1.0


def _ord(member: Any, of: Any) -> float:
    position = _ord0(member, of)
    if not position:
        raise Fault(f"{as_text(member)} is not in the set")
    return position


def _neighbour(direction: int, wrap: bool) -> Callable[..., Any]:
    def step(member: Any, of: Any, count: Any = 1.0) -> Any:
        position = _ord(member, of) + direction * as_number(count)
        if wrap or of.circular:
            position = (position - 1) % len(of.members) + 1
        return _member(position, of)

    return step


# Strings


def _substring(text: Any, position: Any, length: Any = None) -> str:
    rest = as_text(text)[int(as_number(position)) - 1 :]
    return rest if length is None else rest[: int(as_number(length))]


def _regular_expression(text: Any) -> re.Pattern[str]:
    try:
        return re.compile(as_text(text))
    except re.error as error:
        raise Fault(f"{as_text(text)!r} is not a regular expression: {error.msg}") from None


def _match(text: Any, pattern: Any) -> float:
    """The position of the first match, or zero."""
    match = _regular_expression(pattern).search(as_text(text))
    return match.start() + 1.0 if match else 0.0


def _substitution(everywhere: bool) -> Callable[..., str]:
    count = 0 if everywhere else 1  # zero is no limit to `re`

    def substitute(text: Any, pattern: Any, replacement: Any) -> str:
        # Given as a function, the replacement is taken literally.
        return checked_string(_regular_expression(pattern).sub(lambda _: as_text(replacement), as_text(text), count))

    return substitute


def _leading_number(text: Any) -> float:
    match = _LEADING_NUMBER.match(as_text(text))
    return float(match[0]) if match else 0.0


_FUNCTIONS_OF_A_MEMBER: dict[str, Callable[..., Any]] = {
    "ord": _ord,
    "ord0": _ord0,
    "next": _neighbour(1, wrap=False),
    "prev": _neighbour(-1, wrap=False),
    "nextw": _neighbour(1, wrap=True),
    "prevw": _neighbour(-1, wrap=True),
}
_FUNCTIONS: dict[str, Callable[..., Any]] = _FUNCTIONS_OF_A_MEMBER | {
    "card": _card,
    "arity": _arity,
    "first": lambda of: _member(1.0, of),
    "last": lambda of: _member(_card(of), of),
    "member": _member,
    "length": lambda text: float(len(as_text(text))),
    "num": lambda text: float(as_text(text)),
    "num0": _leading_number,
    "char": lambda code: chr(int(as_number(code))),
    "ichar": lambda text: float(ord(as_text(text)[:1])),
    "substr": _substring,
    "sprintf": format_text,
    "match": _match,
    "sub": _substitution(everywhere=False),
    "gsub": _substitution(everywhere=True),
}

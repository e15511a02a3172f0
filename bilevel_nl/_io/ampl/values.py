"""What an AMPL expression can be: a number, a string, a tuple, a set, or a term in the variables."""

from __future__ import annotations

import functools
import math
import re
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from bilevel_nl._core import limits

Key = tuple[Any, ...]  # a member of a set, or the subscripts of a name

_RANGE_SLACK = 1e-10  # of a step, so that rounding does not cost `0 .. 0.3 by 0.1` its last member
_CACHED_RANGES = 32  # an inner `1..n` is evaluated once for each outer index; few are kept, since one may be large

# A conversion, with its flags and its letter, or else a backslash with the character that it escapes.
_CONVERSION = re.compile(r"%([-+ #0]*[0-9]{0,3}(?:\.[0-9]{0,3})?)l?(.?)|\\(.)", re.DOTALL)
_ESCAPES = {"n": "\n", "t": "\t"}


class Fault(Exception):
    """An error whose place in the file is added by whoever evaluates the expression."""


class Term:
    """An expression in the variables: a node of the problem's graph."""

    __slots__ = ("node",)

    def __init__(self, node: int) -> None:
        self.node = node


class Set:
    """Members are tuples, kept in order."""

    def __init__(self, members: Iterable[Key], circular: bool = False) -> None:
        self.members = list(dict.fromkeys(members))
        self.position = {member: k for k, member in enumerate(self.members)}
        self.circular = circular
        self._slices: dict[tuple[int, ...], dict[Key, list[Key]]] = {}
        check_size(len(self.members))
        if len(set(map(len, self.members))) > 1:
            raise Fault("the members of this set differ in dimension")

    def matching(self, places: tuple[int, ...], values: Key) -> list[Key]:
        """The members with these values in these places. The first call for some places builds an index of them."""
        if places not in self._slices:
            index = defaultdict[Key, list[Key]](list)
            for member in self.members:
                index[tuple([member[place] for place in places])].append(member)
            self._slices[places] = index
        return self._slices[places].get(values, [])


def check_size(size: float) -> None:
    if not size <= limits.SET_MEMBERS:
        raise Fault(f"a set of {size:.3g} members is past the limit of {limits.SET_MEMBERS}")


@functools.lru_cache(maxsize=_CACHED_RANGES)
def number_range(first: float, last: float, step: float) -> Set:
    """`first .. last by step`."""
    if step == 0:
        raise Fault("the step of a range is zero")
    count = (last - first) / step + 1
    check_size(count)
    whole_count = math.floor(max(count, 0) + _RANGE_SLACK)
    return Set((first + k * step,) for k in range(whole_count))


# Conversions


def describe(value: Any) -> str:
    kinds = {Term: "an expression in the variables", Set: "a set", tuple: "a tuple", str: f"the string {value!r}"}
    return kinds.get(type(value), "a number")


def as_key(value: Any) -> Key:
    key = value if type(value) is tuple else (value,)
    for part in key:
        if type(part) not in (float, str, bool):
            raise Fault(f"a subscript or member must be a number or a string, not {describe(part)}")
    return key


def as_number(value: Any) -> float:
    if type(value) not in (float, bool):
        raise Fault(f"expected a number, found {describe(value)}")
    return float(value)


def as_set(value: Any) -> Set:
    if type(value) is not Set:
        raise Fault(f"expected a set, found {describe(value)}")
    return value


# Text


def as_text(value: Any, digits: int | None = None) -> str:
    """Without `digits`, a number has the fewest that identify it."""
    if type(value) is tuple:
        return f"({','.join(map(as_text, value))})"
    if isinstance(value, str):
        return value
    number = as_number(value) + 0.0  # turns -0 into 0
    text = repr(number).removesuffix(".0") if digits is None else f"{number:.{digits}g}"
    return text.replace("inf", "Infinity")


def spell(name: str, key: Key) -> str:
    """A subscripted name as AMPL writes it in .row and .col."""
    if not key:
        return name
    parts = [_quote(part) if isinstance(part, str) else as_text(part) for part in key]
    return f"{name}[{','.join(parts)}]"


def _quote(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def format_text(template: Any, *arguments: Any) -> str:
    """C's printf."""
    waiting = list(reversed(arguments))

    def convert(match: re.Match[str]) -> str:
        flags, letter, escaped = match.groups()
        if escaped:
            return _ESCAPES.get(escaped, escaped)
        if letter == "%":
            return "%"
        if not letter or letter not in "diouxXeEfgGsqQ" or not waiting:
            raise Fault(f"the format {match[0]!r} is unknown or has no argument")
        return _format_value(flags, letter, waiting.pop())

    return _CONVERSION.sub(convert, as_text(template))


def _format_value(flags: str, letter: str, value: Any) -> str:
    if letter in "sqQ":
        return f"%{flags}s" % as_text(value)
    if letter in "diouxX":
        if not math.isfinite(as_number(value)):
            return as_text(value)
        return f"%{flags}{letter}" % round(value)
    if letter == "g" and flags in (".0", "."):  # AMPL's way to ask for full precision
        return as_text(value)
    return f"%{flags}{letter}" % as_number(value)

"""The operators of the .nl format: their opcodes, operand counts and values on plain numbers."""

import math
import operator
from collections.abc import Callable
from typing import NamedTuple

NUMBER, VARIABLE = -1, -2  # the leaves of a graph; not opcodes of the file
ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER, NEGATE, IF, SUM, PIECEWISE = 0, 1, 2, 3, 5, 16, 35, 54, 64
SQUARE = 77
LIST = -1  # the operand count follows the opcode


class Operator(NamedTuple):
    name: str
    operands: int
    value: Callable[..., float]


def _to_digits(cut: Callable[[float], float]) -> Callable[[float, float], float]:
    return lambda a, digits: math.copysign(cut(abs(a) * 10.0**digits), a) / 10.0**digits


def _piecewise(*operands: float) -> float:
    *shape, at = operands
    slopes, breakpoints = shape[::2], shape[1::2]
    bends = zip(slopes, slopes[1:], breakpoints)
    return slopes[0] * at + sum((right - left) * (max(at - b, 0) - max(-b, 0)) for left, right, b in bends)


_ELEMENTARY = {
    13: "floor", 14: "ceil", 37: "tanh", 38: "tan", 39: "sqrt", 40: "sinh", 41: "sin", 42: "log10", 43: "log",
    44: "exp", 45: "cosh", 46: "cos", 47: "atanh", 49: "atan", 50: "asinh", 51: "asin", 52: "acosh", 53: "acos",
}  # fmt: skip

OPERATORS = {code: Operator(name, 1, getattr(math, name)) for code, name in _ELEMENTARY.items()} | {
    ADD: Operator("+", 2, operator.add),
    SUBTRACT: Operator("-", 2, operator.sub),
    MULTIPLY: Operator("*", 2, operator.mul),
    DIVIDE: Operator("/", 2, operator.truediv),
    4: Operator("mod", 2, math.fmod),
    POWER: Operator("^", 2, math.pow),
    6: Operator("less", 2, lambda a, b: max(a - b, 0)),
    11: Operator("min", LIST, lambda *a: min(a)),
    12: Operator("max", LIST, lambda *a: max(a)),
    15: Operator("abs", 1, abs),
    NEGATE: Operator("negate", 1, operator.neg),
    20: Operator("or", 2, lambda a, b: bool(a or b)),
    21: Operator("and", 2, lambda a, b: bool(a and b)),
    22: Operator("<", 2, operator.lt),
    23: Operator("<=", 2, operator.le),
    24: Operator("=", 2, operator.eq),
    28: Operator(">=", 2, operator.ge),
    29: Operator(">", 2, operator.gt),
    30: Operator("!=", 2, operator.ne),
    34: Operator("not", 1, operator.not_),
    IF: Operator("if", 3, lambda test, a, b: a if test else b),
    48: Operator("atan2", 2, math.atan2),
    SUM: Operator("sum", LIST, lambda *a: sum(a)),
    55: Operator("div", 2, lambda a, b: math.trunc(a / b)),
    56: Operator("precision", 2, lambda a, digits: float(f"{a:.{min(int(digits), 17)}g}")),
    57: Operator("round", 2, _to_digits(lambda a: math.floor(a + 0.5))),
    58: Operator("trunc", 2, _to_digits(math.floor)),
    59: Operator("count", LIST, lambda *a: sum(map(bool, a))),
    60: Operator("numberof", LIST, lambda first, *a: a.count(first)),
    PIECEWISE: Operator("piecewise", LIST, _piecewise),
    70: Operator("forall", LIST, lambda *a: all(a)),
    71: Operator("exists", LIST, lambda *a: any(a)),
    73: Operator("iff", 2, lambda a, b: bool(a) == bool(b)),
    74: Operator("alldiff", LIST, lambda *a: len(set(a)) == len(a)),
    75: Operator("somesame", LIST, lambda *a: len(set(a)) < len(a)),
    79: Operator("logistic", 1, lambda a: (1 + math.tanh(a / 2)) / 2),
    80: Operator("signpow", 2, lambda a, b: math.copysign(abs(a) ** b, a)),
}
OPCODE = {entry.name: code for code, entry in OPERATORS.items()}

# Opcodes that mean the same as another once strings are numbered and counts are numbers.
SYNONYMS = {61: 60, 62: 23, 63: 28, 65: IF, 66: 24, 67: 29, 68: 22, 69: 30, 72: IF, 76: POWER, 78: POWER}

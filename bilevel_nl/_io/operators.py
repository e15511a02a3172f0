"""The operators of the .nl format: their opcodes, operand counts and values on plain numbers."""

import math
import operator
from collections.abc import Callable
from typing import NamedTuple

# The leaves of a graph. They are negative, as no opcode of the file is.
NUMBER = -1
VARIABLE = -2

# The opcodes that other files name, as the format numbers them.
ADD = 0
SUBTRACT = 1
MULTIPLY = 2
DIVIDE = 3
POWER = 5
NEGATE = 16
IF = 35
SUM = 54
PIECEWISE = 64
SQUARE = 77

LIST = -1  # in place of an operand count: the file gives the count after the opcode

_DOUBLE_DIGITS = 17  # significant decimal digits that identify any double


class Operator(NamedTuple):
    name: str
    operands: int
    value: Callable[..., float]


def _to_decimals(to_whole: Callable[[float], float]) -> Callable[[float, float], float]:
    """The operator that rounds a number's magnitude to some decimal places, in the way of `to_whole`."""

    def rounded(a: float, places: float) -> float:
        shift = 10.0**places
        return math.copysign(to_whole(abs(a) * shift), a) / shift

    return rounded


def _to_significant_digits(a: float, digits: float) -> float:
    kept = min(int(digits), _DOUBLE_DIGITS)
    return float(f"{a:.{kept}g}")


def _piecewise(*operands: float) -> float:
    """The operands are s_0, b_1, s_1, ..., b_k, s_k and t: slopes with breakpoints between them, and the argument.

    The function is zero at t = 0, so it is s_0 t + sum_i (s_i - s_(i-1)) (max(t - b_i, 0) - max(-b_i, 0)).
    """
    *shape, t = operands
    slopes = shape[::2]
    breakpoints = shape[1::2]
    bends = zip(slopes, slopes[1:], breakpoints)
    return slopes[0] * t + sum((right - left) * (max(t - b, 0) - max(-b, 0)) for left, right, b in bends)


# By opcode, the functions of one operand that `math` has under the same name.
_ELEMENTARY = {
    13: "floor", 14: "ceil", 37: "tanh", 38: "tan", 39: "sqrt", 40: "sinh", 41: "sin", 42: "log10", 43: "log",
    44: "exp", 45: "cosh", 46: "cos", 47: "atanh", 49: "atan", 50: "asinh", 51: "asin", 52: "acosh", 53: "acos",
}  # fmt: skip

# By opcode.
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
    56: Operator("precision", 2, _to_significant_digits),
    57: Operator("round", 2, _to_decimals(lambda a: math.floor(a + 0.5))),
    58: Operator("trunc", 2, _to_decimals(math.floor)),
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
SYNONYMS = {
    61: OPCODE["numberof"],  # of strings
    62: OPCODE["<="],  # atleast
    63: OPCODE[">="],  # atmost
    65: IF,  # with strings for values
    66: OPCODE["="],  # exactly
    67: OPCODE[">"],  # not atleast
    68: OPCODE["<"],  # not atmost
    69: OPCODE["!="],  # not exactly
    72: IF,  # implies, with an else
    76: POWER,  # with a constant exponent
    78: POWER,  # with a constant base
}

"""What the inner nodes of an expression show at a point, and its value hides: a switch, or a sum of mere rounding."""

from collections.abc import Iterator

import casadi as ca

from bilevel_nl._core.tolerances import ROUNDING

from .sparse import Indices, Vector
from .symbolic import Symbolic, pick

# Operators that switch where their operand is zero, and where their two operands are equal.
_SWITCH_AT_ZERO = (ca.OP_FABS, ca.OP_SIGN)
_SWITCH_AT_EQUALITY = (ca.OP_FMAX, ca.OP_FMIN, ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE)
_SWITCH_OFTEN = (ca.OP_FLOOR, ca.OP_CEIL, ca.OP_FMOD, ca.OP_REMAINDER)  # taken to switch everywhere

_ON_A_SWITCH = 1e-6  # of the larger side, or of one: far more than the error of an exact response


class Inspection:
    """Every node of some expressions, evaluated with the symbols at z.

    A sum within the rounding of its two terms is zero here, as 0.1 * 3 - 0.3 is in the decimal data.
    """

    def __init__(self, expressions: Symbolic, symbols: Symbolic, z: Vector) -> None:
        self._symbols = symbols
        self._values = {symbol.element_hash(): value for symbol, value in zip(symbols.nonzeros(), z.tolist())}
        self._operations: list[Symbolic] = []
        roots = ca.densify(expressions).nonzeros()
        for node in self._operands_first(roots):
            self._values[node.element_hash()] = self._evaluate(node)
        self.values = [self._values[root.element_hash()] for root in roots]

    def has_switch_in(self, columns: Indices) -> bool:
        """False only if no abs, max, min or comparison that moves with these variables switches here."""
        moving = pick(self._symbols, columns)
        return any(self._is_at_switch(node) and ca.depends_on(node, moving) for node in self._operations)

    def _operands_first(self, roots: list[Symbolic]) -> Iterator[Symbolic]:
        """Each node that has no value yet, once its operands have theirs."""
        waiting = list(roots)
        while waiting:
            node = waiting[-1]
            missing = [operand for operand in _operands(node) if operand.element_hash() not in self._values]
            if missing:
                waiting += missing
            elif waiting.pop().element_hash() not in self._values:
                yield node

    def _evaluate(self, node: Symbolic) -> float:
        if node.is_constant():
            return float(node)
        self._operations.append(node)
        operands = self._operand_values(node)
        if len(operands) == 1:
            return float(ca.DM.unary(node.op(), *operands))
        value = float(ca.DM.binary(node.op(), *operands))
        is_sum = node.op() in (ca.OP_ADD, ca.OP_SUB)
        if is_sum and abs(value) < ROUNDING * sum(map(abs, operands)):
            return 0.0
        return value

    def _is_at_switch(self, node: Symbolic) -> bool:
        if node.op() in _SWITCH_AT_ZERO:
            (left,) = self._operand_values(node)
            right = 0.0
        elif node.op() in _SWITCH_AT_EQUALITY:
            left, right = self._operand_values(node)
        else:
            return node.op() in _SWITCH_OFTEN
        return not abs(left - right) > _ON_A_SWITCH * max(abs(left), abs(right), 1)

    def _operand_values(self, node: Symbolic) -> list[float]:
        return [self._values[operand.element_hash()] for operand in _operands(node)]


def _operands(node: Symbolic) -> list[Symbolic]:
    return [] if node.is_leaf() else [node.dep(k) for k in range(node.n_dep())]

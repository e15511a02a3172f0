"""Whether a point lies on a kink, where CasADi's second derivatives are those of neither side."""

import casadi as ca
import numpy as np

from .functions import Functions
from .sparse import Indices, Vector
from .symbolic import CompiledMatrix, Symbolic, pick

# Operators that switch where their operand is zero, and where their two operands are equal.
_SWITCH_AT_ZERO = (ca.OP_FABS, ca.OP_SIGN)
_SWITCH_AT_EQUALITY = (ca.OP_FMAX, ca.OP_FMIN, ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE)
_SWITCH_OFTEN = (ca.OP_FLOOR, ca.OP_CEIL, ca.OP_FMOD, ca.OP_REMAINDER)  # taken to switch everywhere

_ON_A_SWITCH = 1e-6  # of the larger side, or of one: far more than the error of an exact response


def has_kink_at(functions: Functions, z: Vector, columns: Indices) -> bool:
    """False only if no abs, max, min or comparison that moves with these variables switches at z."""
    if functions.smooth:
        return False
    moving = pick(functions.z, columns)
    switches = [switch for switch, node in _switches(functions.rest) if ca.depends_on(node, moving)]
    if not switches:
        return False
    sides = CompiledMatrix([functions.z], ca.densify(ca.horzcat(*switches)))(z).dense()
    left, right = sides
    size = np.maximum(np.abs(sides).max(axis=0), 1)
    return not np.all(np.abs(left - right) > _ON_A_SWITCH * size)


def _switches(expressions: Symbolic) -> list[tuple[Symbolic, Symbolic]]:
    """For each node that has a kink or a jump: the two values that are equal there, as a column, and the node."""
    switches = []
    seen = set()
    waiting = list(expressions.nonzeros())
    while waiting:
        node = waiting.pop()
        if node.element_hash() in seen or node.is_leaf():
            continue
        seen.add(node.element_hash())
        operands = [node.dep(k) for k in range(node.n_dep())]
        waiting += operands
        if node.op() in _SWITCH_AT_ZERO:
            switches.append((ca.vertcat(*operands, 0), node))
        elif node.op() in _SWITCH_AT_EQUALITY:
            switches.append((ca.vertcat(*operands), node))
        elif node.op() in _SWITCH_OFTEN:
            switches.append((ca.SX.zeros(2), node))
    return switches

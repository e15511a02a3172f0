"""The nodes of `Expressions` as PySCIPOpt's expressions, in a form that SCIP cannot rewrite out of its range.

SCIP multiplies products out, so that four factors (y^3 / 1e6 - a) give the term y^12, and its rules of curvature can
err on nested powers. A nonlinear factor or base therefore gets a variable of its own.

It also keeps a tangent for the whole tree that holds only within one node. That is harmless where the function is
convex or concave on all its range. So it is given a sine one arch at a time, and a power one sign at a time.

Each rewriting is exact within the ranges: at every point there, the added variables can take values that fit.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pyscipopt
from pyscipopt.scip import buildGenExprObj as unexpanded  # so that PySCIPOpt does not multiply products of sums out

from bilevel_nl._backends.library_trust.arithmetic import WHOLE_LINE
from bilevel_nl._backends.library_trust.expressions import ExpressionNode, UnsuitedToScip
from bilevel_nl._backends.library_trust.intervals import Ranges
from bilevel_nl._backends.library_trust.narrowing import loosened

from .scip import Scip

# SCIP's interface takes trees, in which a shared term counts each time, so a small graph can take very long to pass.
_LARGEST_EXPRESSION_TREE = 200_000


class Terms:
    """`of[k]` is node k. A fixed variable is given as its value."""

    def __init__(self, scip: Scip, ranges: Ranges, variables: list[Any]) -> None:
        self._scip = scip
        self._ranges = ranges
        self._auxiliaries: dict[int, Any] = {}  # by node, the variable that equals it
        self.of = list(variables)
        tree_sizes = [1] * len(variables)
        for node in ranges.nodes[len(variables) :]:
            tree_size = 1 + sum(tree_sizes[k] for k in node.operands)
            if tree_size > _LARGEST_EXPRESSION_TREE:
                raise UnsuitedToScip("it is too large")
            tree_sizes.append(tree_size)
            self.of.append(self._term(node))

    def _term(self, node: ExpressionNode) -> Any:
        if node.kind == "sum":
            return _added([weight * self.of[k] for weight, k in zip(node.weights, node.operands)]) + node.number
        if node.kind == "product":
            first, second = node.operands
            return unexpanded(self._factor(first)) * unexpanded(self._factor(second))
        (operand,) = node.operands
        if node.kind == "power":
            return self._power(operand, node.number)
        if node.kind == "abs":
            return abs(unexpanded(self.of[operand]))
        if node.kind == "sin":
            return self._sine(operand, phase=0.0)
        if node.kind == "cos":
            return self._sine(operand, phase=math.pi / 2)
        function = getattr(pyscipopt, node.kind)  # exp or log
        return function(unexpanded(self.of[operand]))

    def _factor(self, position: int) -> Any:
        """The node itself if it is affine, and else a variable that equals it."""
        nodes = self._ranges.nodes
        parts = nodes[position].operands if nodes[position].kind == "sum" else (position,)
        if all(nodes[k].kind == "variable" for k in parts):
            return self.of[position]
        return self._variable_for(position)

    def _variable_for(self, position: int) -> Any:
        """A variable that equals the node. Its bounds keep the sign of a range that is clear of zero."""
        if self._ranges.nodes[position].kind == "variable":
            return self.of[position]
        if position not in self._auxiliaries:
            auxiliary = self._scip.add_variable(*loosened(WHOLE_LINE, self._ranges.of[position]))
            self._scip.add_row(self.of[position] - auxiliary, 0, 0)
            self._auxiliaries[position] = auxiliary
        return self._auxiliaries[position]

    def _power(self, position: int, exponent: float) -> Any:
        if exponent < 0:
            return unexpanded(self._variable_for(position)) ** exponent
        if exponent % 2 == 1:
            return self._odd_power(position, exponent)
        return unexpanded(self._factor(position)) ** exponent

    def _odd_power(self, position: int, exponent: float) -> Any:
        """u^n = p^n - q^n, where u = p - q, neither is negative, and one is zero. Each of those powers is convex."""
        scip = self._scip
        low, high = self._ranges.of[position]
        parts = {}  # by sign: p and q, but only those that the range needs
        for sign, reach in ((1, high), (-1, -low)):
            if reach >= 0:
                parts[sign] = scip.add_variable(*loosened((0, math.inf), (0, reach)))
        if len(parts) == 2:
            scip.model.addConsSOS1(list(parts.values()))
        scip.add_row(self.of[position] - sum(sign * part for sign, part in parts.items()), 0, 0)
        return _added([sign * unexpanded(part) ** exponent for sign, part in parts.items()])

    def _sine(self, position: int, phase: float) -> Any:
        """sin(u + phase) = (1 - 2 odd) sin(angle), where u + phase = 2 pi turns + pi odd + angle.

        `turns` is whole, `odd` is 0 or 1, and the angle is in [0, pi], where the sine is concave.
        """
        scip = self._scip
        argument = self.of[position] + phase
        least_turns, most_turns = (float(np.floor((end + phase) / math.pi / 2)) for end in self._ranges.of[position])
        turns = scip.add_variable(least_turns, most_turns, integer=True)
        odd = scip.add_variable(0, 1, integer=True)
        angle = scip.add_variable(0, math.pi)
        scip.add_row(2 * math.pi * turns + math.pi * odd + angle - argument, 0, 0)
        return unexpanded(1 - 2 * odd) * pyscipopt.sin(unexpanded(angle))


def _added(terms: list[Any]) -> Any:
    """Their sum, by halves, since each addition copies both sides."""
    if not terms:
        return 0.0
    if len(terms) == 1:
        return terms[0]
    middle = len(terms) // 2
    return _added(terms[:middle]) + _added(terms[middle:])

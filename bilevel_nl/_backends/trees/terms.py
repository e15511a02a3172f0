"""The nodes of `Expressions` as PySCIPOpt's expressions, in a form that SCIP cannot rewrite out of its range.

SCIP multiplies products out, so that four factors (y^3 / 1e6 - a) give the term y^12, and its rules of curvature can
err on nested powers. A nonlinear factor or base therefore gets a variable of its own.

It also keeps a tangent for the whole tree that holds only within one node. That is harmless where the function is
convex or concave on all its range. So it is given a sine one arch at a time, and a power one sign at a time.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pyscipopt
from pyscipopt.scip import buildGenExprObj as whole  # so that PySCIPOpt does not multiply products of sums out

from bilevel_nl._backends.trust.expressions import Node, Unsuited
from bilevel_nl._backends.trust.intervals import Ranges
from bilevel_nl._backends.trust.narrowing import loosened

from .scip import Scip

_MOST_TERMS = 200_000  # SCIP's interface takes trees, in which a shared term counts each time
_ENDLESS = -math.inf, math.inf


class Terms:
    """`of[k]` is node k. A fixed variable is given as its value."""

    def __init__(self, scip: Scip, ranges: Ranges, variables: list[Any]) -> None:
        self._scip, self._ranges = scip, ranges
        self._named: dict[int, Any] = {}
        self.of, sizes = list(variables), [1] * len(variables)
        for node in ranges.nodes[len(variables) :]:
            sizes.append(1 + sum(sizes[k] for k in node.operands))
            if sizes[-1] > _MOST_TERMS:
                raise Unsuited("it is too large")
            self.of.append(self._term(node))

    def _term(self, node: Node) -> Any:
        if node.kind == "sum":
            return _added([weight * self.of[k] for weight, k in zip(node.weights, node.operands)]) + node.number
        first = node.operands[0]
        if node.kind == "product":
            return whole(self._factor(first)) * whole(self._factor(node.operands[1]))
        if node.kind == "power":
            return self._power(first, node.number)
        if node.kind == "abs":
            return abs(whole(self.of[first]))
        if node.kind in ("sin", "cos"):
            return self._sine(first, math.pi / 2 if node.kind == "cos" else 0.0)
        return getattr(pyscipopt, node.kind)(whole(self.of[first]))

    def _factor(self, position: int) -> Any:
        """The node itself if it is affine, and else a variable that equals it."""
        nodes = self._ranges.nodes
        parts = nodes[position].operands if nodes[position].kind == "sum" else (position,)
        if all(nodes[k].kind == "variable" for k in parts):
            return self.of[position]
        return self._variable_for(position)

    def _variable_for(self, position: int) -> Any:
        """Its bounds keep the sign of a range that is clear of zero."""
        if self._ranges.nodes[position].kind == "variable":
            return self.of[position]
        if position not in self._named:
            self._named[position] = self._scip.add_variable(*loosened(_ENDLESS, self._ranges.of[position]))
            self._scip.add_row(self.of[position] - self._named[position], 0, 0)
        return self._named[position]

    def _power(self, position: int, exponent: float) -> Any:
        """An odd one is p^n - q^n, where the base is p - q, neither is negative, and one is zero."""
        if exponent < 0:
            return whole(self._variable_for(position)) ** exponent
        if exponent % 2 != 1:
            return whole(self._factor(position)) ** exponent
        scip, (low, high) = self._scip, self._ranges.of[position]
        parts = {}
        for sign, reach in ((1, high), (-1, -low)):
            if reach >= 0:
                parts[sign] = scip.add_variable(*loosened((0, math.inf), (0, reach)))
        if len(parts) == 2:
            scip.model.addConsSOS1(list(parts.values()))
        scip.add_row(self.of[position] - sum(sign * part for sign, part in parts.items()), 0, 0)
        return _added([sign * whole(part) ** exponent for sign, part in parts.items()])

    def _sine(self, position: int, phase: float) -> Any:
        """sin(a) = (1 - 2 odd) sin(angle), where a = 2 pi turns + pi odd + angle, and the angle is in [0, pi]."""
        scip, argument = self._scip, self.of[position] + phase
        low, high = ((end + phase) / math.pi for end in self._ranges.of[position])
        turns = scip.add_variable(float(np.floor(low / 2)), float(np.floor(high / 2)), integer=True)
        odd, angle = scip.add_variable(0, 1, integer=True), scip.add_variable(0, math.pi)
        scip.add_row(2 * math.pi * turns + math.pi * odd + angle - argument, 0, 0)
        return whole(1 - 2 * odd) * pyscipopt.sin(whole(angle))


def _added(terms: list[Any]) -> Any:
    """By halves, since each addition copies both sides."""
    if len(terms) < 2:
        return terms[0] if terms else 0.0
    return _added(terms[: len(terms) // 2]) + _added(terms[len(terms) // 2 :])

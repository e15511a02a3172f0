"""Functions in the few operators that SCIP has, with sums and constant factors collected as SCIP would.

Both the intervals and SCIP's own problem are made from this, so what is checked is what is handed over.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import casadi as ca

from bilevel_nl._core.tolerances import EPSILON
from bilevel_nl._model.algebra.sparse import Vector
from bilevel_nl._model.algebra.symbolic import Symbolic

from .instructions import instructions

# CasADi's operators, by what they become: a node of their own, a power, a multiple, or a refusal.
_KIND_OF_FUNCTION = {"exp": "exp", "log": "log", "sin": "sin", "cos": "cos", "fabs": "abs"}
_EXPONENT_OF_OPERATOR = {"sq": 2.0, "sqrt": 0.5, "inv": -1.0}
_FACTOR_OF_OPERATOR = {"neg": -1.0, "twice": 2.0}
_CONDITIONS = ("lt", "le", "eq", "ne", "not", "and", "or", "if_else_zero", "sign")

_WEIGHT_ROUNDING = 4 * EPSILON  # relative to the weight just added: a sum this small is rounding, and the term goes


class UnsuitedToScip(Exception):
    """Says why SCIP cannot be given a problem."""


class ExpressionNode(NamedTuple):
    kind: str  # variable, sum, product, power, exp, log, sin, cos or abs
    operands: tuple[int, ...] = ()  # positions of earlier nodes
    weights: tuple[float, ...] = ()  # of a sum's operands
    number: float = 0.0  # a sum's constant, or a power's exponent

    @property
    def is_square(self) -> bool:
        return self.kind == "power" and self.number == 2

    @property
    def is_negative_power(self) -> bool:
        return self.kind == "power" and self.number < 0


class _WeightedSum(NamedTuple):
    """constant + the sum of weights[k] * node k. It becomes a node only when something nonlinear is done to it."""

    constant: float
    weights: dict[int, float]

    def times(self, factor: float) -> _WeightedSum:
        weights = {node: factor * weight for node, weight in self.weights.items() if factor}
        return _WeightedSum(factor * self.constant, weights)

    def plus(self, other: _WeightedSum) -> _WeightedSum:
        weights = self.weights.copy()
        for node, weight in other.weights.items():
            weights[node] = weights.get(node, 0.0) + weight
            if abs(weights[node]) <= _WEIGHT_ROUNDING * abs(weight):
                del weights[node]
        return _WeightedSum(self.constant + other.constant, weights)

    def minus(self, other: _WeightedSum) -> _WeightedSum:
        return self.plus(other.times(-1.0))


class Expressions:
    """The first nodes are the variables, and operands come before their users. A fixed variable is a constant."""

    def __init__(self, z: Symbolic, lower: Vector, upper: Vector) -> None:
        self._z = z
        self.lower, self.upper = lower.tolist(), upper.tolist()
        self.nodes = [ExpressionNode("variable")] * len(lower)
        self.operations = 0  # CasADi's instructions so far, as a measure of size
        self._positions: dict[ExpressionNode, int] = {}

    def add(self, expressions: Symbolic) -> list[int]:
        """Returns, for each entry of the column, the position of a sum that equals it."""
        registers: dict[int, _WeightedSum] = {}
        results = [_WeightedSum(0.0, {})] * expressions.numel()
        for name, inputs, outputs, constant in instructions(self._z, expressions):
            self.operations += 1
            if name == "output":
                _, entry = outputs
                results[entry] = registers[inputs[0]]
            elif name == "const":
                registers[outputs[0]] = _WeightedSum(constant, {})
            elif name == "input":
                _, column = inputs
                registers[outputs[0]] = self._variable(column)
            else:
                registers[outputs[0]] = self._apply(name, *(registers[k] for k in inputs))
        return [self._sum_node(result) for result in results]

    def without_constant(self, position: int) -> tuple[int, float]:
        """A sum without its constant, and that constant. SCIP's tolerance on a row is relative to its constant."""
        node = self.nodes[position]
        return self._position_of(node._replace(number=0.0)), node.number

    # Between weighted sums and nodes

    def _position_of(self, node: ExpressionNode) -> int:
        """Equal nodes are stored once."""
        if node not in self._positions:
            self._positions[node] = len(self.nodes)
            self.nodes.append(node)
        return self._positions[node]

    def _variable(self, column: int) -> _WeightedSum:
        if self.lower[column] == self.upper[column]:
            return _WeightedSum(self.lower[column], {})
        return _WeightedSum(0.0, {column: 1.0})

    def _term(self, weight: float, node: ExpressionNode) -> _WeightedSum:
        return _WeightedSum(0.0, {self._position_of(node): weight})

    def _sum_node(self, a: _WeightedSum) -> int:
        if not all(map(math.isfinite, (a.constant, *a.weights.values()))):
            raise UnsuitedToScip("a term is undefined")
        operands = tuple(sorted(a.weights))
        weights = tuple(a.weights[k] for k in operands)
        return self._position_of(ExpressionNode("sum", operands, weights, a.constant))

    def _as_multiple(self, a: _WeightedSum) -> tuple[float, int]:
        """A number and a node whose product is a."""
        if a.constant == 0 and len(a.weights) == 1:
            ((node, weight),) = a.weights.items()
            return weight, node
        return 1.0, self._sum_node(a)

    def _as_node(self, a: _WeightedSum) -> int:
        weight, node = self._as_multiple(a)
        return node if weight == 1 else self._sum_node(a)

    def _as_whole_power(self, position: int) -> tuple[int, float]:
        """A base and a whole exponent, which is one for most nodes. CasADi writes such a power as products."""
        node = self.nodes[position]
        if node.kind == "power" and node.number % 1 == 0:
            return node.operands[0], node.number
        return position, 1.0

    # The operators

    def _apply(self, name: str, a: _WeightedSum, b: _WeightedSum | None = None) -> _WeightedSum:
        if not a.weights and (b is None or not b.weights):
            return _apply_to_constants(name, a, b)
        if name in _KIND_OF_FUNCTION:
            return self._term(1.0, ExpressionNode(_KIND_OF_FUNCTION[name], (self._as_node(a),)))
        if name in _EXPONENT_OF_OPERATOR:
            return self._power(a, _EXPONENT_OF_OPERATOR[name])
        if name in _FACTOR_OF_OPERATOR:
            return a.times(_FACTOR_OF_OPERATOR[name])
        if b is None:
            raise _unsupported(name)
        return self._apply_to_two(name, a, b)

    def _apply_to_two(self, name: str, a: _WeightedSum, b: _WeightedSum) -> _WeightedSum:
        if name == "add":
            return a.plus(b)
        if name == "sub":
            return a.minus(b)
        if name == "mul":
            return self._product(a, b)
        if name == "div":
            return self._product(a, self._apply("inv", b))
        if name in ("fmax", "fmin"):  # (a + b + |a - b|) / 2 and (a + b - |a - b|) / 2
            sign = 1.0 if name == "fmax" else -1.0
            distance = self._apply("fabs", a.minus(b))
            return a.plus(b).plus(distance.times(sign)).times(0.5)
        if name in ("pow", "constpow") and not b.weights:
            return self._power(a, b.constant)
        if name == "pow" and not a.weights and a.constant > 0:  # a^b = exp(b log a)
            return self._apply("exp", b.times(math.log(a.constant)))
        raise _unsupported(name)

    def _product(self, a: _WeightedSum, b: _WeightedSum) -> _WeightedSum:
        """u^p u^q becomes u^(p + q) for whole p and q of one sign, so that no pole is lost."""
        if not a.weights:
            return b.times(a.constant)
        if not b.weights:
            return a.times(b.constant)
        first_weight, first = self._as_multiple(a)
        second_weight, second = self._as_multiple(b)
        weight = first_weight * second_weight
        first_base, p = self._as_whole_power(first)
        second_base, q = self._as_whole_power(second)
        if first_base == second_base and p * q > 0:
            return self._term(weight, ExpressionNode("power", (first_base,), number=p + q))
        return self._term(weight, ExpressionNode("product", (min(first, second), max(first, second))))

    def _power(self, a: _WeightedSum, exponent: float) -> _WeightedSum:
        """(c u)^p becomes c^p u^p. (u^q)^p becomes u^(q p) for whole p and whole q > 0, which keeps its domain."""
        if exponent == 0:
            return _WeightedSum(1.0, {})
        if exponent == 1:
            return a
        is_whole = exponent % 1 == 0
        weight, node = self._as_multiple(a)
        if weight < 0 and not is_whole:  # c^p is undefined, so take (-c)^p (-u)^p
            node = self._as_node(a.times(-1 / weight))
            weight = -weight
        factor = float(ca.SX.binary(ca.OP_POW, weight, exponent))
        base, inner_exponent = self._as_whole_power(node)
        if is_whole and inner_exponent > 0:
            return self._term(factor, ExpressionNode("power", (base,), number=inner_exponent * exponent))
        return self._term(factor, ExpressionNode("power", (node,), number=exponent))


def _apply_to_constants(name: str, a: _WeightedSum, b: _WeightedSum | None) -> _WeightedSum:
    operation = getattr(ca, f"OP_{name.upper()}")
    if b is None:
        value = float(ca.SX.unary(operation, a.constant))
    else:
        value = float(ca.SX.binary(operation, a.constant, b.constant))
    if not math.isfinite(value):
        raise UnsuitedToScip("a term is undefined")
    return _WeightedSum(value, {})


def _unsupported(name: str) -> UnsuitedToScip:
    if name in _CONDITIONS:
        return UnsuitedToScip("SCIP has no conditions")
    if name == "pow":
        return UnsuitedToScip("SCIP has no variable powers")
    return UnsuitedToScip(f"SCIP has no {name}")

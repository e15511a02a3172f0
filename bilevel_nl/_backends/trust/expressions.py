"""Functions in the few operators that SCIP has, with sums and constant factors collected as SCIP would.

Both the intervals and SCIP's own problem are made from this, so what is checked is what is handed over.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import casadi as ca

from bilevel_nl._core.tolerances import EPSILON
from bilevel_nl._model.algebra.functions import Symbolic
from bilevel_nl._model.algebra.sparse import Vector

_NAMES = {getattr(ca, name): name[3:].lower() for name in dir(ca) if name.startswith("OP_")}
_FUNCTIONS = {"exp": "exp", "log": "log", "sin": "sin", "cos": "cos", "fabs": "abs"}
_POWERS = {"sq": 2.0, "sqrt": 0.5, "inv": -1.0}
_CONDITIONS = ("lt", "le", "eq", "ne", "not", "and", "or", "if_else_zero", "sign")


class Unsuited(Exception):
    """Says why SCIP cannot be given a problem."""


class Node(NamedTuple):
    kind: str  # variable, sum, product, power, exp, log, sin, cos or abs
    operands: tuple[int, ...] = ()
    weights: tuple[float, ...] = ()  # of a sum's operands
    number: float = 0.0  # a sum's constant, or a power's exponent


class _Affine(NamedTuple):
    constant: float
    weights: dict[int, float]  # by node

    def times(self, factor: float) -> _Affine:
        weights = {node: factor * weight for node, weight in self.weights.items() if factor}
        return _Affine(factor * self.constant, weights)

    def plus(self, other: _Affine) -> _Affine:
        weights = self.weights.copy()
        for node, weight in other.weights.items():
            weights[node] = weights.get(node, 0.0) + weight
            if abs(weights[node]) <= 4 * EPSILON * abs(weight):
                del weights[node]
        return _Affine(self.constant + other.constant, weights)


class Outline(NamedTuple):
    has_roots: bool  # so that it may be defined where it has no derivative
    has_domain: bool  # so that it may be undefined somewhere


def _instructions(z: Symbolic, expressions: Symbolic) -> Iterator[tuple[str, list[int], list[int], float]]:
    function = ca.Function("spatial", [z], [ca.densify(expressions)])
    for k in range(function.n_instructions()):
        name = _NAMES[function.instruction_id(k)]
        constant = function.instruction_constant(k) if name == "const" else 0.0
        yield name, function.instruction_input(k), function.instruction_output(k), constant


def outline(z: Symbolic, expressions: Symbolic) -> Outline:
    constants: dict[int, float | None] = {}
    roots = domain = False
    for name, inputs, outputs, constant in _instructions(z, expressions):
        second = constants.get(inputs[1]) if name in ("pow", "constpow", "div") else None
        is_power = name in ("pow", "constpow")
        roots |= name == "sqrt" or (is_power and (second is None or second % 1 != 0))
        domain |= name in ("log", "inv", "tan") or (name == "div" and second is None)
        domain |= is_power and (second or 0) < 0
        if name != "output":
            constants[outputs[0]] = constant if name == "const" else None
    return Outline(roots, roots or domain)


class Expressions:
    """The first nodes are the variables, and operands come before their users. A fixed variable is a constant."""

    def __init__(self, z: Symbolic, lower: Vector, upper: Vector) -> None:
        self._z = z
        self.lower, self.upper = lower.tolist(), upper.tolist()
        self.nodes = [Node("variable")] * len(lower)
        self.operations = 0
        self._positions: dict[Node, int] = {}

    def add(self, expressions: Symbolic) -> list[int]:
        """A sum for each entry of the column."""
        work: dict[int, _Affine] = {}
        results = [_Affine(0.0, {})] * expressions.numel()
        for name, inputs, outputs, constant in _instructions(self._z, expressions):
            self.operations += 1
            if name == "output":
                results[outputs[1]] = work[inputs[0]]
            elif name == "const":
                work[outputs[0]] = _Affine(constant, {})
            elif name == "input":
                j = inputs[1]
                fixed = self.lower[j] == self.upper[j]
                work[outputs[0]] = _Affine(self.lower[j], {}) if fixed else _Affine(0.0, {j: 1.0})
            else:
                work[outputs[0]] = self._apply(name, *(work[k] for k in inputs))
        return [self._sum(result) for result in results]

    def without_constant(self, position: int) -> tuple[int, float]:
        """Of a sum. SCIP's tolerance on a row is relative to its constant."""
        node = self.nodes[position]
        return self._node(node._replace(number=0.0)), node.number

    def _node(self, node: Node) -> int:
        if node not in self._positions:
            self._positions[node] = len(self.nodes)
            self.nodes.append(node)
        return self._positions[node]

    def _sum(self, affine: _Affine) -> int:
        if not all(map(math.isfinite, (affine.constant, *affine.weights.values()))):
            raise Unsuited("a term is undefined")
        operands = tuple(sorted(affine.weights))
        return self._node(Node("sum", operands, tuple(affine.weights[k] for k in operands), affine.constant))

    def _factored(self, affine: _Affine) -> tuple[float, int]:
        """It as a number times one node."""
        if affine.constant == 0 and len(affine.weights) == 1:
            ((node, weight),) = affine.weights.items()
            return weight, node
        return 1.0, self._sum(affine)

    def _whole(self, affine: _Affine) -> int:
        weight, node = self._factored(affine)
        return node if weight == 1 else self._sum(affine)

    def _term(self, weight: float, node: Node) -> _Affine:
        return _Affine(0.0, {self._node(node): weight})

    def _apply(self, name: str, a: _Affine, b: _Affine | None = None) -> _Affine:
        if not a.weights and not (b and b.weights):
            operation = getattr(ca, f"OP_{name.upper()}")
            value = ca.SX.unary(operation, a.constant) if b is None else ca.SX.binary(operation, a.constant, b.constant)
            if not math.isfinite(float(value)):
                raise Unsuited("a term is undefined")
            return _Affine(float(value), {})
        if name in _FUNCTIONS:
            return self._term(1.0, Node(_FUNCTIONS[name], (self._whole(a),)))
        if name in _POWERS:
            return self._power(a, _POWERS[name])
        if name in ("neg", "twice"):
            return a.times(-1.0 if name == "neg" else 2.0)
        if b is not None and (result := self._apply_to_two(name, a, b)) is not None:
            return result
        lacking = "variable powers" if name == "pow" else name
        raise Unsuited(f"SCIP has no {'conditions' if name in _CONDITIONS else lacking}")

    def _apply_to_two(self, name: str, a: _Affine, b: _Affine) -> _Affine | None:
        if name == "add":
            return a.plus(b)
        if name == "sub":
            return a.plus(b.times(-1.0))
        if name == "mul":
            return self._product(a, b)
        if name == "div":
            return self._product(a, self._apply("inv", b))
        if name in ("fmax", "fmin"):
            distance = self._apply("fabs", a.plus(b.times(-1.0)))
            return a.plus(b).plus(distance.times(1.0 if name == "fmax" else -1.0)).times(0.5)
        if name in ("pow", "constpow") and not b.weights:
            return self._power(a, b.constant)
        if name == "pow" and not a.weights and a.constant > 0:
            return self._apply("exp", b.times(math.log(a.constant)))
        return None

    def _product(self, a: _Affine, b: _Affine) -> _Affine:
        if not a.weights:
            return b.times(a.constant)
        if not b.weights:
            return a.times(b.constant)
        (first_weight, first), (second_weight, second) = self._factored(a), self._factored(b)
        weight = first_weight * second_weight
        (base, p), (other_base, q) = self._as_power(first), self._as_power(second)
        if base == other_base and p * q > 0:
            return self._term(weight, Node("power", (base,), number=p + q))
        return self._term(weight, Node("product", (min(first, second), max(first, second))))

    def _as_power(self, position: int) -> tuple[int, float]:
        """CasADi writes a whole power as products of squares."""
        node = self.nodes[position]
        return (node.operands[0], node.number) if node.kind == "power" and node.number % 1 == 0 else (position, 1.0)

    def _power(self, a: _Affine, exponent: float) -> _Affine:
        if exponent in (0, 1):
            return a if exponent else _Affine(1.0, {})
        weight, node = self._factored(a)
        if weight < 0 and exponent % 1:
            weight, node = -weight, self._whole(a.times(-1 / weight))
        factor = float(ca.SX.binary(ca.OP_POW, weight, exponent))
        base, inner = self._as_power(node)
        if exponent % 1 == 0 and inner > 0:
            return self._term(factor, Node("power", (base,), number=inner * exponent))
        return self._term(factor, Node("power", (node,), number=exponent))

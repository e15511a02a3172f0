"""Sufficient tests of convexity: composition rules on the expression graph, and definiteness of a Hessian."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bilevel_nl._core.tolerances import ROUNDING
from bilevel_nl._io.expansion import Expansion
from bilevel_nl._io.operators import NUMBER, OPERATORS, VARIABLE
from bilevel_nl._io.problem import Graph

from .functions import Functions
from .sparse import Indices, Sparse, Vector, indices

CONVEX, CONCAVE, AFFINE, CONSTANT = 1, 2, 3, 7  # bit sets: what is affine is both convex and concave
_DENSE_EIGENVALUES = 1000


def is_semidefinite(matrix: Sparse, strictly: bool = False) -> bool:
    """Of a symmetric matrix."""
    matrix = matrix.canonical()
    if not np.isfinite(matrix.value).all():
        return False
    diagonal = matrix.where(matrix.row == matrix.column) @ np.ones(matrix.shape[0])
    used = np.arange(len(diagonal)) if strictly else np.unique(matrix.row)
    if np.any(diagonal[used] <= 0):
        return False
    margin = 1e-8 if strictly else -ROUNDING * max(1, len(used) / 32)  # what rounding leaves of a zero eigenvalue
    if np.all(np.bincount(matrix.row, np.abs(matrix.value), len(diagonal)) <= (2 - margin) * diagonal):
        return True
    root = 1 / np.sqrt(diagonal[used])
    unit = matrix.take_rows(used).take_columns(used).scale_rows(root).T.scale_rows(root)
    if len(used) <= _DENSE_EIGENVALUES:
        return bool(np.linalg.eigvalsh(unit.dense())[0] >= margin)
    from scipy.sparse.linalg import splu

    shifted = unit + Sparse.identity(len(used)).scale_rows(np.full(len(used), -margin))
    try:  # without row exchanges the pivots have the signs of the eigenvalues
        factors = splu(shifted.to_scipy(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:
        return False
    return bool(np.array_equal(factors.perm_r, factors.perm_c) and np.all(factors.U.diagonal() > 0))


class Shape(NamedTuple):
    curvature: int
    low: float = -math.inf
    high: float = math.inf


def _negative(a: Shape) -> Shape:
    return Shape(a.curvature & 4 | (a.curvature & CONVEX) << 1 | (a.curvature & CONCAVE) >> 1, -a.high, -a.low)


def _sum(*terms: Shape) -> Shape:
    curvature = CONSTANT
    for term in terms:
        curvature &= term.curvature
    return Shape(curvature, sum(term.low for term in terms), sum(term.high for term in terms))


def _product(a: Shape, b: Shape) -> Shape:
    ends = [p * q if p and q else 0.0 for p in (a.low, a.high) for q in (b.low, b.high)]
    if b.curvature == CONSTANT:
        a, b = b, a
    curvature = 0
    if a.curvature == CONSTANT:
        either = b.curvature if b.curvature & AFFINE == AFFINE else 0
        curvature = either | (b.curvature if a.low >= 0 else 0) | (_negative(b).curvature if a.high <= 0 else 0)
    return Shape(curvature, min(ends), max(ends))


def _compose(outer: int, rising: bool, falling: bool, inner: Shape) -> int:
    if inner.curvature == CONSTANT:
        return CONSTANT
    fits = inner.curvature == AFFINE or (rising and inner.curvature & outer) or (falling and inner.curvature & ~outer)
    return outer if fits else 0


def _even(a: Shape, exponent: float) -> Shape:
    """|a|^exponent for an exponent of at least one."""
    least = 0.0 if a.low <= 0 <= a.high else min(abs(a.low), abs(a.high))
    return Shape(_compose(CONVEX, a.low >= 0, a.high <= 0, a), least**exponent, max(-a.low, a.high) ** exponent)


def _power(a: Shape, b: Shape) -> Shape:
    if b.low != b.high:
        return _exp(_product(_log(a), b)) if a.low > 0 else Shape(0)
    p = b.low
    if p > 0 and p % 2 == 0:
        return _even(a, p)
    if a.low < 0 and p == int(p):
        mirrored = _power(_negative(a), b) if a.high <= 0 else Shape(0)
        return _negative(mirrored) if p % 2 else mirrored
    # A fractional power is defined for a >= 0 only. That domain is a convex set if a is concave.
    if a.low < 0 and not a.curvature & CONCAVE:
        return Shape(0, 0)
    ends = sorted(max(end, 0) ** p if end > 0 or p >= 0 else math.inf for end in (a.low, a.high))
    return Shape(_compose(CONCAVE if 0 < p < 1 else CONVEX, p >= 0, p <= 0, a), *ends)


def _exp(a: Shape) -> Shape:
    return Shape(_compose(CONVEX, True, False, a), *(math.exp(v) if v < 700 else math.inf for v in a[1:]))


def _log(a: Shape) -> Shape:
    return Shape(_compose(CONCAVE, True, False, a), *(math.log(v) if v > 0 else -math.inf for v in a[1:]))


def _maximum(*terms: Shape) -> Shape:
    return Shape(_sum(*terms).curvature & CONVEX, max(t.low for t in terms), max(t.high for t in terms))


def _piecewise(*operands: Shape) -> Shape:
    slopes, at = [slope.low for slope in operands[:-1:2]], operands[-1]
    outer = CONVEX if slopes == sorted(slopes) else CONCAVE if slopes == sorted(slopes, reverse=True) else 0
    return Shape(_compose(outer, min(slopes) >= 0, max(slopes) <= 0, at))


def _number(value: float) -> Shape:
    return Shape(CONSTANT, value, value)


_RULES = {
    "sum": _sum,
    "-": lambda a, b: _sum(a, _negative(b)),
    "negate": _negative,
    "*": _product,
    "/": lambda a, b: _product(a, _power(b, _number(-1))),
    "^": _power,
    "exp": _exp,
    "log": _log,
    "log10": lambda a: _product(_log(a), _number(1 / math.log(10))),
    "sqrt": lambda a: _power(a, _number(0.5)),
    "abs": lambda a: _even(a, 1),
    "cosh": lambda a: Shape(_even(a, 1).curvature, 1),
    "max": _maximum,
    "min": lambda *terms: _negative(_maximum(*map(_negative, terms))),
    "less": lambda a, b: _maximum(_sum(a, _negative(b)), _number(0)),
    "piecewise": _piecewise,
}


def _shape(opcode: int, operands: list[Shape], square: bool) -> Shape:
    name, constant = OPERATORS[opcode].name, all(a.curvature == CONSTANT for a in operands)
    try:
        if constant and all(a.low == a.high for a in operands):
            return _number(float(OPERATORS[opcode].value(*(a.low for a in operands))))
        if name == "*" and square:
            shape = _even(operands[0], 2)
        else:
            shape = _RULES[name](*operands) if name in _RULES else Shape(0)  # type: ignore[operator]
    except (ArithmeticError, ValueError):
        shape = Shape(0)
    if not shape.low <= shape.high:
        shape = Shape(shape.curvature)
    return shape._replace(curvature=CONSTANT) if constant else shape


@dataclass
class Convexity:
    """The question whether some functions, each times a sign, are all convex in the variables y."""

    graph: Graph
    functions: Functions
    expansions: Sequence[Expansion]
    required: list[tuple[int, float]]  # (function, sign)
    y: Indices
    units: Vector  # the graph's variables are these times those of `functions`

    def holds(self, lower: Vector, upper: Vector) -> bool:
        """For all values of the other variables between the bounds, which may fix them."""
        shapes = self._shapes((lower * self.units).tolist(), (upper * self.units).tolist())
        others_fixed = np.array_equal(np.delete(lower, self.y), np.delete(upper, self.y))
        for index, sign in self.required:
            expansion = self.expansions[index]
            weighted = (_product(_number(sign * weight), shapes[node]) for node, weight in expansion.terms)
            if all(term.curvature & CONVEX for term in weighted):
                if not expansion.products or self._semidefinite(_products_hessian(expansion, len(lower)), sign):
                    continue
                if not expansion.terms:
                    return False
            function = self.functions.take(indices([index]))
            if function.degree_in(self.y if others_fixed else np.arange(function.n)) > 2:
                return False
            if not self._semidefinite(function.hessian(np.clip(1.0, lower, upper)), sign):
                return False
        return True

    def _semidefinite(self, hessian: Sparse, sign: float) -> bool:
        return is_semidefinite(hessian.take_rows(self.y).take_columns(self.y).scale_rows(np.full(len(self.y), sign)))

    def _shapes(self, lower: list[float], upper: list[float]) -> dict[int, Shape]:
        own = set(self.y.tolist())
        shapes: dict[int, Shape] = {}
        for position in self.graph.below(node for k, _ in self.required for node, _ in self.expansions[k].terms):
            opcode, *operands = self.graph.nodes[position]
            first = operands[0]
            if opcode == NUMBER:
                shapes[position] = _number(first)
            elif opcode == VARIABLE:
                shapes[position] = Shape(AFFINE if first in own else CONSTANT, lower[first], upper[first])
            else:
                shapes[position] = _shape(opcode, [shapes[k] for k in operands], first == operands[-1])
        return shapes


def _products_hessian(expansion: Expansion, n: int) -> Sparse:
    half = Sparse.of((n, n), *np.array(expansion.products).T)
    return half + half.T

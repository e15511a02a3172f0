"""The natural size of each variable, read from the model's own numbers.

Terms that are added up are of like size, and the argument of exp or sin is near one. In logarithms these are
linear equations in the sizes (Curtis and Reid, IMA J. Appl. Math. 10, 1972). We solve them in the L1 norm, so that
a penalty or a loose bound is outvoted and does not drag the rest along. A change of a variable's units moves its
size by just that change.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from bilevel_nl._io.expansion import Expansion
from bilevel_nl._io.operators import NUMBER, OPERATORS, VARIABLE
from bilevel_nl._io.problem import Graph
from bilevel_nl._model.algebra.functions import Functions
from bilevel_nl._model.algebra.sparse import Indices, Sparse, Vector, accumulate, indices, largest

# The weight of each kind of evidence. Objectives hold penalties, and bounds are often generous.
_ROW, _OBJECTIVE, _BOUND, _AS_WRITTEN = 1.0, 0.2, 0.05, 0.005
# A constant this small beside the coefficients may only smooth a kink or keep a row strict, and has less weight.
_EPSILON, _WEIGHT_OF_EPSILON = 2.0**-12, 0.03
_NOISE = 1e-13  # and one this small may be what rounding left of a zero
# If every size is between these powers of two, the model stays as written. Small sizes are the less certain: in a
# discretised equation the terms cancel, and are far larger than the right-hand side says.
_SMALL, _LARGE = -17, 8
_LEEWAY = 3  # otherwise sizes are brought to within this many powers of two of one
_PASSES = 8
_DENSE = 120  # unknowns

_PRODUCTS = {"*": (1, 1), "/": (1, -1), "negate": (1,), "abs": (1,), "sqrt": (0.5,), "floor": (1,), "ceil": (1,)}
_SUMS = {"sum", "-", "less", "min", "max"}
_OF_PURE_NUMBERS = {"exp", "sin", "cos", "tan", "sinh", "cosh", "tanh", "atan", "asin", "acos", "atanh", "logistic"}

_Size = tuple[dict[int, float], float]  # a logarithm: the multiple of each unknown, and a constant


class _Equations:
    """The unknowns are logarithms of sizes: of each variable, each function, and each sum inside a term."""

    def __init__(self, variables: int, functions: int) -> None:
        self._variables, self.unknowns = variables, variables + functions
        self._blocks: list[tuple[Sparse, Vector, Vector]] = []
        self._single: list[tuple[_Size, float]] = []

    def new_unknown(self) -> int:
        self.unknowns += 1
        return self.unknowns - 1

    def add(self, numbers: Vector, weight: Vector | float, *factors: tuple[Indices, float]) -> None:
        """Each number, times the factors' unknowns to their powers, is about one."""
        usable = np.isfinite(numbers) & (numbers != 0)
        count = int(usable.sum())
        matrix = Sparse.of((count, 0))
        for unknown, power in factors:
            matrix += Sparse.of((count, 0), np.arange(count), unknown[usable], power)
        self._blocks.append((matrix, np.log2(np.abs(numbers[usable])), (weight * np.ones(len(usable)))[usable]))

    def equate(self, size: _Size | None, unknown: int | None, weight: float) -> None:
        """The size is that of the unknown, or is about one."""
        if size is not None:
            self._single.append((size if unknown is None else ({**size[0], unknown: -1.0}, size[1]), weight))

    def solve(self, held: Indices) -> Vector:
        """By reweighted least squares, with the unknowns in `held` at zero."""
        entries = [(k, *entry) for k, (size, _) in enumerate(self._single) for entry in size[0].items()]
        singles = Sparse.of((len(self._single), self.unknowns), *np.array(entries).reshape(-1, 3).T)
        matrix = Sparse.stack([*(block[0] for block in self._blocks), singles])
        matrix = matrix.where(~np.isin(matrix.column, held))
        constant = np.concatenate([*(block[1] for block in self._blocks), [size[1] for size, _ in self._single]])
        weight = np.concatenate([*(block[2] for block in self._blocks), [weight for _, weight in self._single]])
        logarithms, trust = np.zeros(self.unknowns), weight
        if largest(constant) <= _LARGE / 2:
            return logarithms
        for _ in range(_PASSES):
            before, logarithms = logarithms, _least_squares(matrix, constant, trust, logarithms)
            if largest(logarithms - before) < 0.25 or _is_well_scaled(logarithms[: self._variables], margin=3):
                break
            trust = weight / np.maximum(np.abs(matrix @ logarithms + constant), 1)
        return logarithms


def _is_well_scaled(logarithms: Vector, margin: float = 0) -> bool:
    return bool(np.all((logarithms >= _SMALL + margin) & (logarithms <= _LARGE - margin)))


def _least_squares(matrix: Sparse, constant: Vector, weight: Vector, start: Vector) -> Vector:
    """Conjugate gradients on the normal equations, to a fraction of a power of two."""
    transposed, ridge = matrix.T.scale_columns(weight), 1e-9
    if len(start) <= _DENSE and matrix.shape[0] <= 20 * _DENSE:
        dense = transposed.dense()
        return np.linalg.solve(dense @ matrix.dense() + ridge * np.eye(len(start)), -dense @ constant).astype(float)
    diagonal = accumulate(matrix.column, weight[matrix.row] * matrix.value**2, len(start)) + ridge
    point, residual = start.copy(), -(transposed @ (matrix @ start + constant))
    direction, product = np.zeros(len(start)), 1.0
    for _ in range(40):
        if largest(scaled := residual / diagonal) < 1e-3:
            break
        before, product = product, float(residual @ scaled)
        direction = scaled + product / before * direction
        image = transposed @ (matrix @ direction) + ridge * direction
        step = product / float(direction @ image)
        point, residual = point + step * direction, residual - step * image
    return point


def _sizes_of_nodes(graph: Graph, roots: list[int], equations: _Equations) -> dict[int, _Size | None]:
    """None stands for a node that says nothing of sizes."""
    sizes: dict[int, _Size | None] = {}
    for position in graph.below(roots):
        opcode, *operands = graph.nodes[position]
        if opcode == NUMBER:
            sizes[position] = ({}, math.log2(abs(operands[0]))) if 0 < abs(operands[0]) < math.inf else None
            continue
        if opcode == VARIABLE:
            sizes[position] = {operands[0]: 1.0}, 0.0
            continue
        name, parts = OPERATORS[opcode].name, [sizes[operand] for operand in operands]
        if name in _PRODUCTS:
            sizes[position] = _product(parts, _PRODUCTS[name])
        elif name == "^" and (exponent := graph.nodes[operands[1]])[0] == NUMBER and abs(exponent[1]) <= 100:
            sizes[position] = _product(parts, (exponent[1],))
        elif name in _SUMS:
            total = equations.new_unknown()
            for part in parts:
                slight = part is not None and not part[0] and part[1] < math.log2(_EPSILON)
                equations.equate(part, total, _WEIGHT_OF_EPSILON if slight else _ROW)
            sizes[position] = {total: 1.0}, 0.0
        elif name in _OF_PURE_NUMBERS:
            equations.equate(parts[0], None, _ROW / 2)
            sizes[position] = {}, 0.0
        else:
            sizes[position] = ({}, 0.0) if name in ("log", "log10") else None
    return sizes


def _product(parts: list[_Size | None], powers: Sequence[float]) -> _Size | None:
    multiples: dict[int, float] = {}
    constant = 0.0
    for part, power in zip(parts, powers):
        if part is None or len(part[0]) > 20:  # a long chain of products would take quadratic time
            return None
        constant += power * part[1]
        for unknown, multiple in part[0].items():
            multiples[unknown] = multiples.get(unknown, 0.0) + power * multiple
    return multiples, constant


def natural_units(
    graph: Graph,
    functions: Functions,
    expansions: Sequence[Expansion],
    limits: tuple[Vector, Vector],
    rows: Indices,
    objectives: Indices,
    integers: Indices,
) -> Vector:
    """A power of two for each variable. `limits` holds the bounds of the variables, and then those of all rows."""
    n, linear, quadratic = functions.n, functions.linear, functions.quadratic
    equations, columns = _Equations(n, len(functions)), np.arange(n)
    weight = np.zeros(len(functions))
    weight[rows], weight[objectives] = _ROW, _OBJECTIVE

    equations.add(linear.value * (weight > 0)[linear.row], weight[linear.row], (linear.column, 1), (n + linear.row, -1))
    factors = (functions.left[quadratic.column], 1), (functions.right[quadratic.column], 1), (n + quadratic.row, -1)
    equations.add(quadratic.value * (weight > 0)[quadratic.row], weight[quadratic.row], *factors)
    terms = [(k, *term) for k in np.flatnonzero(weight).tolist() for term in expansions[k].terms]
    sizes = _sizes_of_nodes(graph, [node for _, node, _ in terms], equations)
    for k, node, factor in terms:
        equations.equate(_product([sizes[node], ({}, math.log2(abs(factor)))], (1, 1)), n + k, weight[k])

    low, high = (np.where(np.isfinite(limit[n + rows]), limit[n + rows], np.nan) for limit in limits)
    constant, norms = functions.constant[rows], np.minimum(linear.row_norms()[rows], 1)
    side = np.fmax(np.abs(low - constant), np.abs(high - constant))
    side[side <= _NOISE * np.maximum(norms, [expansions[row].constant_size for row in rows.tolist()])] = 0
    equations.add(side, np.where(side < _EPSILON * norms, _WEIGHT_OF_EPSILON, _ROW), (n + rows, -1))
    least, most = np.abs(np.clip(0, limits[0][:n], limits[1][:n])), np.maximum(-limits[0][:n], limits[1][:n])
    equations.add(most, _BOUND, (columns, -1))
    equations.add(np.ones(n), _AS_WRITTEN, (columns, -1))

    logarithms = np.minimum(equations.solve(integers)[:n], np.log2(np.where(most > 0, most, np.inf)))
    logarithms = np.maximum(logarithms, np.log2(np.where(least > 0, least, 1e-300)))
    logarithms[indices(np.r_[integers, np.flatnonzero(most == 0)])] = 0
    if _is_well_scaled(logarithms):
        return np.ones(n)
    return np.exp2(np.round(np.clip(logarithms - np.clip(logarithms, -_LEEWAY, _LEEWAY), -100, 100)))

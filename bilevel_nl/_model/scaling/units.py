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

from bilevel_nl._io.operators import NUMBER, OPERATORS, VARIABLE
from bilevel_nl._io.problem import Graph
from bilevel_nl._model.algebra.sparse import LEAST_NORM, Indices, Vector, indices
from bilevel_nl._model.evaluators import Evaluators

from .factors import limit_sizes
from .size_equations import LogSize, SizeEquations, is_well_scaled

# The weight of each kind of evidence. These are judgements: what is more likely to mislead has less.
_WEIGHT_OF_ROW = 1.0  # a term of a row or of a sum inside a term, or a row's limit
_WEIGHT_OF_ARGUMENT = _WEIGHT_OF_ROW / 2  # that the argument of exp or sin is near one
_WEIGHT_OF_OBJECTIVE = 0.2  # objectives hold penalties
_WEIGHT_OF_BOUND = 0.05  # bounds are often generous
_WEIGHT_OF_SLIGHT_CONSTANT = 0.03  # it may only smooth a kink or keep a row strict
_WEIGHT_OF_WRITTEN_UNIT = 0.005  # that a variable is near one as written, which only settles what is left open

_SLIGHT_CONSTANT = 2.0**-12  # below this, times its row's coefficients if those are under one, a constant is slight
_CONSTANT_OF_ROUNDING = 1e-13  # relative to its terms or those coefficients: what rounding may have left of a zero

# A bound whose term is this many times every limit of its rows stands for no bound. Many of them would outvote a row.
_IDLE_BOUND = 1e4

_UNIT_LEEWAY = 3  # where units change, each size is brought only to within this many powers of two of one
_MOST_UNIT_EXPONENT = 100  # so that a product of several units is still far from overflow
_MOST_SIZED_EXPONENT = 100  # a higher power would turn a small error in its base's size into a huge one
_MOST_SIZED_FACTORS = 20  # distinct unknowns in a product; a long chain of products would take quadratic time

# For these operators, the size is the product of the operands' sizes to these powers.
_POWERS_OF_OPERANDS = {
    "*": (1, 1),
    "/": (1, -1),
    "negate": (1,),
    "abs": (1,),
    "sqrt": (0.5,),
    "floor": (1,),
    "ceil": (1,),
}
_SUMS = {"sum", "-", "less", "min", "max"}
_OF_PURE_NUMBERS = {"exp", "sin", "cos", "tan", "sinh", "cosh", "tanh", "atan", "asin", "acos", "atanh", "logistic"}
_LOGARITHMS = {"log", "log10"}


def log_sizes(evaluators: Evaluators, lower: Vector, upper: Vector, rows: Indices, objectives: Indices) -> Vector:
    """The logarithm to base two of each variable's size, judged from these functions. An integer's size is one.

    `lower` and `upper` hold the bounds of the variables, and then the limits of all the file's rows.
    """
    n = evaluators.n
    integers = indices(evaluators.problem.integers)
    least = np.abs(np.clip(0, lower[:n], upper[:n]))  # the range of each variable's magnitude
    most = np.maximum(-lower[:n], upper[:n])

    weights = np.zeros(len(evaluators.functions))
    weights[rows] = _WEIGHT_OF_ROW
    weights[objectives] = _WEIGHT_OF_OBJECTIVE
    equations = SizeEquations(n, len(evaluators.functions))
    _add_polynomial_terms(equations, evaluators, weights)
    _add_nonlinear_terms(equations, evaluators, weights)
    limits = _add_limits(equations, evaluators, rows, lower[n + rows], upper[n + rows])
    equations.add_products(_without_idle_bounds(most, evaluators, rows, limits), _WEIGHT_OF_BOUND, (np.arange(n), -1))
    equations.add_products(np.ones(n), _WEIGHT_OF_WRITTEN_UNIT, (np.arange(n), -1))
    logarithms = equations.solve(held=integers)

    # No size lies outside its variable's bounds.
    logarithms = np.minimum(logarithms, np.log2(np.where(most > 0, most, np.inf)))
    logarithms = np.maximum(logarithms, np.log2(np.where(least > 0, least, LEAST_NORM)))
    logarithms[integers] = 0
    logarithms[most == 0] = 0
    return logarithms


def natural_units(logarithms: Vector) -> Vector:
    """A power of two for each variable, from its `log_sizes`."""
    if is_well_scaled(logarithms):
        return np.ones(len(logarithms))
    beyond_leeway = logarithms - np.clip(logarithms, -_UNIT_LEEWAY, _UNIT_LEEWAY)
    return np.exp2(np.round(np.clip(beyond_leeway, -_MOST_UNIT_EXPONENT, _MOST_UNIT_EXPONENT)))


def _add_polynomial_terms(equations: SizeEquations, evaluators: Evaluators, weights: Vector) -> None:
    """Each term a v_j or q v_i v_j has the size of its function. A function that is not in use has a weight of zero."""
    n = evaluators.n
    linear = evaluators.functions.linear
    numbers = np.where(weights[linear.row] > 0, linear.value, 0.0)
    equations.add_products(numbers, weights[linear.row], (linear.column, 1), (n + linear.row, -1))

    function_of = evaluators.functions.quadratic.row
    left, right, values = evaluators.functions.product_terms
    numbers = np.where(weights[function_of] > 0, values, 0.0)
    equations.add_products(numbers, weights[function_of], (left, 1), (right, 1), (n + function_of, -1))


def _add_nonlinear_terms(equations: SizeEquations, evaluators: Evaluators, weights: Vector) -> None:
    """Each other term has the size of its function too."""
    terms = [
        (index, node, factor)
        for index in np.flatnonzero(weights).tolist()
        for node, factor in evaluators.expansions[index].terms
    ]
    graph = evaluators.problem.graph
    sizes: dict[int, LogSize | None] = {}
    for position in graph.below(node for _, node, _ in terms):
        sizes[position] = _size_of_node(graph, position, sizes, equations)
    for index, node, factor in terms:
        size_of_factor = LogSize({}, math.log2(abs(factor)))
        size_of_term = _size_of_product([sizes[node], size_of_factor], (1, 1))
        equations.equate(size_of_term, evaluators.n + index, weights[index])


def _add_limits(
    equations: SizeEquations, evaluators: Evaluators, rows: Indices, lower: Vector, upper: Vector
) -> Vector:
    """Each row has the size of its limit, less its constant, unless that is zero. Returns those that are not slight."""
    functions = evaluators.functions
    sizes = limit_sizes(lower, upper, functions.constant[rows])
    norms = np.minimum(functions.linear.row_norms()[rows], 1)
    sizes[sizes <= _CONSTANT_OF_ROUNDING * np.maximum(norms, evaluators.constant_sizes[rows])] = 0
    weights = np.where(sizes < _SLIGHT_CONSTANT * norms, _WEIGHT_OF_SLIGHT_CONSTANT, _WEIGHT_OF_ROW)
    equations.add_products(sizes, weights, (evaluators.n + rows, -1))
    return np.where(weights == _WEIGHT_OF_ROW, np.nan_to_num(sizes), 0.0)


def _without_idle_bounds(most: Vector, evaluators: Evaluators, rows: Indices, limits: Vector) -> Vector:
    """Infinity for each bound whose least term dwarfs the limits of all the rows that a chain of rows joins it to."""
    if not np.any(np.isfinite(most) & (most >= _IDLE_BOUND)):
        return most
    n = evaluators.n
    entries = evaluators.functions.linear.take_rows(rows).canonical()
    block = entries.blocks()
    largest_limit = np.zeros(len(block))
    np.maximum.at(largest_limit, block[n:], limits)
    limit = largest_limit[block[:n]]
    least_term = np.full(n, np.inf)
    np.minimum.at(least_term, entries.column, np.abs(entries.value) * most[entries.column])
    is_idle = (most >= _IDLE_BOUND) & (limit > 0) & (least_term >= _IDLE_BOUND * limit)
    return np.where(is_idle, np.inf, most)


def _size_of_node(
    graph: Graph, position: int, sizes: dict[int, LogSize | None], equations: SizeEquations
) -> LogSize | None:
    """From the `sizes` of its operands, whose equations it adds. None stands for a node that says nothing of sizes."""
    opcode, *operands = graph.nodes[position]
    if opcode == NUMBER:
        magnitude = abs(operands[0])
        return LogSize({}, math.log2(magnitude)) if 0 < magnitude < math.inf else None
    if opcode == VARIABLE:
        return LogSize({operands[0]: 1.0}, 0.0)

    name = OPERATORS[opcode].name
    parts = [sizes[operand] for operand in operands]
    if name in _POWERS_OF_OPERANDS:
        return _size_of_product(parts, _POWERS_OF_OPERANDS[name])
    if name == "^":
        kind, exponent, *_ = graph.nodes[operands[1]]
        if kind == NUMBER and abs(exponent) <= _MOST_SIZED_EXPONENT:
            return _size_of_product(parts[:1], (exponent,))
        return None
    if name in _SUMS:
        return _size_of_sum(parts, equations)
    if name in _OF_PURE_NUMBERS:
        equations.equate(parts[0], None, _WEIGHT_OF_ARGUMENT)
        return LogSize({}, 0.0)
    if name in _LOGARITHMS:  # near one, whatever the size of the argument
        return LogSize({}, 0.0)
    return None


def _size_of_sum(parts: list[LogSize | None], equations: SizeEquations) -> LogSize:
    """A new unknown, of which each part is evidence."""
    total = equations.new_unknown()
    for part in parts:
        if part is None:
            continue
        is_slight_constant = not part.multiples and part.constant < math.log2(_SLIGHT_CONSTANT)
        equations.equate(part, total, _WEIGHT_OF_SLIGHT_CONSTANT if is_slight_constant else _WEIGHT_OF_ROW)
    return LogSize({total: 1.0}, 0.0)


def _size_of_product(parts: list[LogSize | None], powers: Sequence[float]) -> LogSize | None:
    multiples: dict[int, float] = {}
    constant = 0.0
    for part, power in zip(parts, powers):
        if part is None or len(part.multiples) > _MOST_SIZED_FACTORS:
            return None
        constant += power * part.constant
        for unknown, multiple in part.multiples.items():
            multiples[unknown] = multiples.get(unknown, 0.0) + power * multiple
    return LogSize(multiples, constant)

"""The expression graph to `Functions`, with its nonlinear terms in CasADi."""

import functools
import itertools
import operator
from collections import defaultdict
from collections.abc import Callable, Sequence

import casadi as ca
import numpy as np

from bilevel_nl._core import limits
from bilevel_nl._core.errors import Code, Halt
from bilevel_nl._core.tolerances import EPSILON
from bilevel_nl._io.expansion import Expansion
from bilevel_nl._io.operators import MULTIPLY, NUMBER, OPCODE, OPERATORS, POWER, SUM, VARIABLE
from bilevel_nl._io.problem import Body, Graph

from .functions import Functions
from .sparse import Indices, Sparse, indices
from .symbolic import Symbolic, pick

# Relative to its terms: a coefficient this small is what rounding left of a zero, as in 0.1 x + 0.2 x - 0.3 x.
_CANCELLED_COEFFICIENT = 2 * EPSILON


def _fold(combine: Callable[..., Symbolic]) -> Callable[..., Symbolic]:
    return lambda *operands: functools.reduce(combine, operands)


def _round(a: Symbolic, digits: Symbolic) -> Symbolic:
    """To so many decimals, with halves away from zero."""
    return ca.sign(a) * ca.floor(ca.fabs(a) * 10**digits + 0.5) / 10**digits


def _truncate(a: Symbolic, digits: Symbolic) -> Symbolic:
    """To so many decimals, towards zero."""
    return ca.sign(a) * ca.floor(ca.fabs(a) * 10**digits) / 10**digits


def _precision(a: Symbolic, digits: Symbolic) -> Symbolic:
    """To so many significant digits."""
    magnitude = ca.fabs(a) + (a == 0)  # one in place of zero, which has no logarithm
    return _round(a, digits - 1 - ca.floor(ca.log10(magnitude)))


def _piecewise(*operands: Symbolic) -> Symbolic:
    """The operands are slopes and breakpoints in turn, and then the argument. The function is zero at zero."""
    *pieces, at = operands
    slopes, breakpoints = pieces[::2], pieces[1::2]
    bends = (
        (right - left) * (ca.fmax(at - breakpoint, 0) - ca.fmax(-breakpoint, 0))
        for left, right, breakpoint in zip(slopes, slopes[1:], breakpoints)
    )
    return slopes[0] * at + sum(bends)


def _equal_pairs(*operands: Symbolic) -> Symbolic:
    """How many pairs of the operands are equal. The sum starts at a zero of their shape, in case there is no pair."""
    return sum((a == b for a, b in itertools.combinations(operands, 2)), 0 * operands[0])


# By the names in OPERATORS; the elementary functions have the same names in CasADi. A truth value is 0 or 1.
_CASADI_OPERATORS: dict[str, Callable[..., Symbolic]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "negate": operator.neg,
    "<": operator.lt,
    "<=": operator.le,
    "=": operator.eq,
    ">=": operator.ge,
    ">": operator.gt,
    "!=": operator.ne,
    "mod": lambda a, b: a - b * _truncate(a / b, 0),
    "less": lambda a, b: ca.fmax(a - b, 0),
    "min": _fold(ca.fmin),
    "max": _fold(ca.fmax),
    "abs": ca.fabs,
    "or": ca.logic_or,
    "and": ca.logic_and,
    "not": ca.logic_not,
    "if": ca.if_else,
    "div": lambda a, b: _truncate(a / b, 0),
    "precision": _precision,
    "round": _round,
    "trunc": _truncate,
    "count": lambda *operands: sum(a != 0 for a in operands),
    "numberof": lambda first, *others: sum((a == first for a in others), 0 * first),
    "piecewise": _piecewise,
    "forall": lambda *operands: sum(a == 0 for a in operands) == 0,
    "exists": lambda *operands: sum(a != 0 for a in operands) > 0,
    "iff": lambda a, b: (a != 0) == (b != 0),
    "alldiff": lambda *operands: _equal_pairs(*operands) == 0,
    "somesame": lambda *operands: _equal_pairs(*operands) > 0,
    "logistic": lambda a: (1 + ca.tanh(a / 2)) / 2,
    "signpow": lambda a, b: ca.sign(a) * ca.fabs(a) ** b,
}


def lower_nodes(graph: Graph, roots: Sequence[int], z: Symbolic) -> Symbolic:
    """The roots as a symbolic column.

    A call into CasADi costs as much as a hundred operations inside it, so all nodes of the same height and
    operator are made by one call on vectors.
    """
    needed = graph.below(roots)
    batches = _batches(graph, needed)
    raised_powers = _raised_powers(graph, needed)
    pool = ca.SX.zeros(len(needed))  # the symbolic value of each needed node
    slot = np.zeros(len(graph.nodes), dtype=np.intp)  # by node: its place in the pool
    slot[needed] = np.arange(len(needed))
    for opcode, members in batches:
        operands = [graph.nodes[position][1:] for position in members]
        if opcode == NUMBER:
            values = ca.SX(ca.DM([value for (value,) in operands]))
        elif opcode == VARIABLE:
            values = pick(z, indices(operands).ravel())
        elif opcode == SUM:
            sum_of = _repeated_indices([len(terms) for terms in operands])
            adder = Sparse.of((len(members), len(sum_of)), sum_of, np.arange(len(sum_of)))
            values = ca.mtimes(adder.to_casadi(), pick(pool, slot[list(itertools.chain(*operands))]))
        else:
            name = OPERATORS[opcode].name
            apply = _CASADI_OPERATORS.get(name) or getattr(ca, name)
            values = apply(*(pick(pool, slots) for slots in slot[indices(operands).T]))
            # CasADi takes sqrt(a)^2 for a, which is also defined below zero. It does not see through 2 sqrt(a / 4).
            for k, position in enumerate(members):
                if position in raised_powers and values[k].is_op(ca.OP_SQRT):
                    values[k] = 2 * ca.sqrt(values[k].dep(0) / 4)
        pool.nz[slot[members].tolist()] = ca.densify(values)
    return pick(pool, slot[list(roots)])


def _batches(graph: Graph, needed: list[int]) -> list[tuple[int, list[int]]]:
    """(opcode, nodes) for the nodes of each height, operator and number of operands, lowest first.

    Sums of any lengths go together, since one matrix product makes them all.
    """
    heights = [0] * len(graph.nodes)
    batches: dict[tuple[int, int, int], list[int]] = defaultdict(list)
    for position in needed:
        node = graph.nodes[position]
        opcode = node[0]
        if opcode not in (NUMBER, VARIABLE):
            heights[position] = 1 + max([heights[operand] for operand in node[1:]])
        length = 0 if opcode == SUM else len(node)
        batches[heights[position], opcode, length].append(position)
    if max(heights) > limits.NONLINEAR_DEPTH:
        limit = limits.NONLINEAR_DEPTH
        raise Halt(Code.UNSUPPORTED, f"an expression nests deeper than {limit}; break it up with variables and rows")
    return [(opcode, members) for (_, opcode, _), members in sorted(batches.items())]


def _raised_powers(graph: Graph, needed: list[int]) -> set[int]:
    """The roots and powers that are themselves raised to a power, or multiplied by themselves."""
    bases = set()
    for position in needed:
        node = graph.nodes[position]
        if node[0] == POWER or node[0] == MULTIPLY:
            opcode, first, second = node
            if opcode == POWER or first == second:
                bases.add(first)
    return {base for base in bases if graph.nodes[base][0] in (OPCODE["sqrt"], POWER)}


def _repeated_indices(counts: list[int]) -> Indices:
    """For lists of these lengths put end to end, the list that each element came from."""
    return np.repeat(np.arange(len(counts)), indices(counts))


def build_functions(graph: Graph, bodies: Sequence[Body], expansions: Sequence[Expansion], n: int) -> Functions:
    """Of n variables. Each function is a body's linear terms plus the expansion of its node."""
    z = ca.SX.sym("z", n)
    constant = np.array([expansion.constant for expansion in expansions])
    linear = _linear_part(bodies, expansions, n)
    quadratic, left, right = _quadratic_part(expansions, n)
    return Functions(z, constant, linear, quadratic, left, right, _nonlinear_part(graph, expansions, z))


def _linear_part(bodies: Sequence[Body], expansions: Sequence[Expansion], n: int) -> Sparse:
    columns: list[int] = []
    coefficients: list[float] = []
    counts = []
    for body, expansion in zip(bodies, expansions):
        columns += (*body.columns, *expansion.linear)
        coefficients += (*body.coefficients, *expansion.linear.values())
        counts.append(len(body.columns) + len(expansion.linear))
    linear = Sparse.of((len(bodies), n), _repeated_indices(counts), columns, coefficients)
    return linear.canonical(_CANCELLED_COEFFICIENT)


def _quadratic_part(expansions: Sequence[Expansion], n: int) -> tuple[Sparse, Indices, Indices]:
    """A column for each distinct product, and its two variables, of which the left is never the later."""
    products = [product for expansion in expansions for product in expansion.products]
    first, second, weights = np.array(products).reshape(-1, 3).T
    function_of = _repeated_indices([len(expansion.products) for expansion in expansions])
    codes = indices(np.minimum(first, second) * n + np.maximum(first, second))
    distinct_codes, product_of = np.unique(codes, return_inverse=True)
    left, right = np.divmod(distinct_codes, max(n, 1))
    quadratic = Sparse.of((len(expansions), len(distinct_codes)), function_of, product_of, weights)
    return quadratic.canonical(_CANCELLED_COEFFICIENT), left, right


def _nonlinear_part(graph: Graph, expansions: Sequence[Expansion], z: Symbolic) -> Symbolic:
    terms = [term for expansion in expansions for term in expansion.terms]
    if not terms:
        return ca.SX(len(expansions), 1)
    function_of = _repeated_indices([len(expansion.terms) for expansion in expansions])
    weights = [weight for _, weight in terms]
    adder = Sparse.of((len(expansions), len(terms)), function_of, np.arange(len(terms)), weights)
    return ca.mtimes(adder.to_casadi(), lower_nodes(graph, [node for node, _ in terms], z))

"""The expression graph to CasADi."""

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

from .functions import Functions, Symbolic, pick
from .sparse import Sparse, indices


def _fold(combine: Callable[..., Symbolic]) -> Callable[..., Symbolic]:
    return lambda *operands: functools.reduce(combine, operands)


def _cut(a: Symbolic, digits: Symbolic, nudge: float) -> Symbolic:
    return ca.sign(a) * ca.floor(ca.fabs(a) * 10**digits + nudge) / 10**digits


def _precision(a: Symbolic, digits: Symbolic) -> Symbolic:
    return _cut(a, digits - 1 - ca.floor(ca.log10(ca.fabs(a) + (a == 0))), 0.5)


def _piecewise(*operands: Symbolic) -> Symbolic:
    *shape, at = operands
    slopes, breakpoints = shape[::2], shape[1::2]
    bends = zip(slopes, slopes[1:], breakpoints)
    return slopes[0] * at + sum((right - left) * (ca.fmax(at - b, 0) - ca.fmax(-b, 0)) for left, right, b in bends)


def _equal_pairs(*operands: Symbolic) -> Symbolic:
    return sum((a == b for a, b in itertools.combinations(operands, 2)), 0 * operands[0])


# By the names in OPERATORS; the elementary functions have the same names in CasADi.
_SYMBOLIC: dict[str, Callable[..., Symbolic]] = {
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
    "mod": lambda a, b: a - b * _cut(a / b, 0, 0),
    "less": lambda a, b: ca.fmax(a - b, 0),
    "min": _fold(ca.fmin),
    "max": _fold(ca.fmax),
    "abs": ca.fabs,
    "or": ca.logic_or,
    "and": ca.logic_and,
    "not": ca.logic_not,
    "if": ca.if_else,
    "div": lambda a, b: _cut(a / b, 0, 0),
    "precision": _precision,
    "round": lambda a, digits: _cut(a, digits, 0.5),
    "trunc": lambda a, digits: _cut(a, digits, 0),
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
    nodes, needed = graph.nodes, graph.below(roots)
    height = [0] * len(nodes)
    groups: dict[tuple[int, int, int], list[int]] = defaultdict(list)
    for position in needed:
        node = nodes[position]
        if node[0] >= 0:
            height[position] = 1 + max([height[operand] for operand in node[1:]])
        groups[height[position], node[0], 0 if node[0] == SUM else len(node)].append(position)
    if max(height) > limits.NONLINEAR_DEPTH:
        limit = limits.NONLINEAR_DEPTH
        raise Halt(Code.UNSUPPORTED, f"an expression nests deeper than {limit}; break it up with variables and rows")

    # CasADi takes sqrt(a)^2 for a, which is also defined below zero. It does not see through the other spelling.
    raised = {
        nodes[k][1] for k in needed if nodes[k][0] == POWER or (nodes[k][0] == MULTIPLY and nodes[k][1] == nodes[k][2])
    }
    raised = {k for k in raised if nodes[k][0] in (OPCODE["sqrt"], POWER)}

    slot = np.zeros(len(nodes), dtype=np.intp)
    slot[needed] = np.arange(len(needed))
    pool = ca.SX.zeros(len(needed))
    for (_, opcode, _), members in sorted(groups.items()):
        operands = [nodes[position][1:] for position in members]
        if opcode == NUMBER:
            made = ca.SX(ca.DM([value for (value,) in operands]))
        elif opcode == VARIABLE:
            made = pick(z, indices(operands).ravel())
        elif opcode == SUM:
            owner = np.repeat(np.arange(len(members)), [len(terms) for terms in operands])
            adder = Sparse.of((len(members), len(owner)), owner, np.arange(len(owner)))
            made = ca.mtimes(adder.to_casadi(), pick(pool, slot[list(itertools.chain(*operands))]))
        else:
            name = OPERATORS[opcode].name
            made = (_SYMBOLIC.get(name) or getattr(ca, name))(*(pick(pool, at) for at in slot[indices(operands).T]))
            for k in (k for k, position in enumerate(members) if position in raised and made[k].is_op(ca.OP_SQRT)):
                made[k] = 2 * ca.sqrt(made[k].dep(0) / 4)
        pool.nz[slot[members].tolist()] = ca.densify(made)
    return pick(pool, slot[list(roots)])


def build_functions(graph: Graph, bodies: Sequence[Body], expansions: Sequence[Expansion], n: int) -> Functions:
    m, z = len(bodies), ca.SX.sym("z", n)
    columns: list[int] = []
    coefficients: list[float] = []
    for body, expansion in zip(bodies, expansions):
        columns += (*body.columns, *expansion.linear)
        coefficients += (*body.coefficients, *expansion.linear.values())
    owner = np.repeat(np.arange(m), indices([len(b.columns) + len(e.linear) for b, e in zip(bodies, expansions)]))
    linear = Sparse.of((m, n), owner, columns, coefficients).canonical(2 * EPSILON)

    left, right, weight = np.array([p for e in expansions for p in e.products]).reshape(-1, 3).T
    owner = np.repeat(np.arange(m), indices([len(e.products) for e in expansions]))
    pairs, pair_of = np.unique(indices(np.minimum(left, right) * n + np.maximum(left, right)), return_inverse=True)
    quadratic = Sparse.of((m, len(pairs)), owner, pair_of, weight).canonical(2 * EPSILON)

    rest = ca.SX(m, 1)
    if terms := [term for e in expansions for term in e.terms]:
        owner = np.repeat(np.arange(m), [len(e.terms) for e in expansions])
        weights = Sparse.of((m, len(terms)), owner, np.arange(len(terms)), [weight for _, weight in terms])
        rest = ca.mtimes(weights.to_casadi(), lower_nodes(graph, [node for node, _ in terms], z))
    constant = np.array([expansion.constant for expansion in expansions])
    return Functions(z, constant, linear, quadratic, pairs // max(n, 1), pairs % max(n, 1), rest)

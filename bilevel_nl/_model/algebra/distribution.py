"""A factor that some variables cannot change, carried into the sum that it multiplies."""

from collections.abc import Container

from bilevel_nl._io.expansion import expand
from bilevel_nl._io.operators import DIVIDE, MULTIPLY
from bilevel_nl._io.problem import Graph

Term = tuple[int, float]  # (node, weight)


def distributed(graph: Graph, term: Term, columns: Container[int], dependent: Container[int]) -> list[Term]:
    """Terms whose sum differs from this one only by a function without these variables. It may add to the graph.

    If g has none of them, then g (s_1 + s_2 + ...) = g s_1 + g s_2 + ..., and each g s_k without them is left out.
    The same goes for a divisor. `dependent` has the nodes at or below the term that have any of them.
    """
    node, weight = term
    factors = []  # (opcode, node), from the outermost in
    while True:
        opcode, *operands = graph.nodes[node]
        if opcode in (MULTIPLY, DIVIDE) and operands[1] not in dependent:
            node, factor = operands
        elif opcode == MULTIPLY and operands[0] not in dependent:
            factor, node = operands
        else:
            break
        factors.append((opcode, factor))
    if not factors:
        return [term]
    inner = expand(graph, node)
    if len(inner.linear) + len(inner.products) + len(inner.terms) < 2:
        return [term]

    summands = [(graph.variable(j), a) for j, a in inner.linear.items() if j in columns]
    for i, j, a in inner.products:
        if i in columns or j in columns:
            summands.append((graph.apply(MULTIPLY, graph.variable(i), graph.variable(j)), a))
    summands += [(summand, a) for summand, a in inner.terms if summand in dependent]
    for opcode, factor in reversed(factors):
        summands = [(graph.apply(opcode, summand, factor), a) for summand, a in summands]
    return [(summand, weight * a) for summand, a in summands if a]

"""A player's functions as expressions, from which a few of them can be copied without a look at the rest."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

from bilevel_nl._io.expansion import Expansion
from bilevel_nl._io.operators import NUMBER, VARIABLE
from bilevel_nl._io.problem import Body, Graph
from bilevel_nl._model.algebra.distribution import distributed
from bilevel_nl._model.algebra.functions import Functions
from bilevel_nl._model.algebra.lowering import lower_nodes
from bilevel_nl._model.algebra.sparse import Indices, Sparse
from bilevel_nl._model.algebra.symbolic import Symbolic

from .evaluators import nodes_depending_on


class ScaledExpansion(NamedTuple):
    """factor * (the expansion + the body's linear terms), in the graph's units."""

    expansion: Expansion
    body: Body | None = None
    factor: float = 1.0


def summed(formulas: Iterable[ScaledExpansion]) -> Expansion:
    total = Expansion()
    for expansion, body, factor in formulas:
        in_body = () if body is None else zip(body.columns, body.coefficients)
        for column, weight in (*in_body, *expansion.linear.items()):
            total.linear[column] += factor * weight
        total.constant += factor * expansion.constant
        total.products += [(left, right, factor * weight) for left, right, weight in expansion.products]
        total.terms += [(node, factor * weight) for node, weight in expansion.terms]
    return total


def variables_of_terms(graph: Graph, expansions: Iterable[Expansion], z: Symbolic) -> Sparse:
    """A row for each nonlinear term, with an entry for each of its variables."""
    roots = [node for expansion in expansions for node, _ in expansion.terms]
    return Functions.general(z, lower_nodes(graph, roots, z)).pattern


class Formulas:
    """The player minimises the sum of `objectives` over y. `rows` has every row of its `Bilevel`."""

    def __init__(
        self, graph: Graph, objectives: Sequence[ScaledExpansion], rows: Sequence[ScaledExpansion], y: Indices
    ) -> None:
        self.graph = graph
        self.rows = rows
        self.objectives = objectives
        self._y = y

    @cached_property
    def _objective(self) -> Expansion:
        """With (1 + x) times a sum over many parts as a term for each, so that no part has the whole sum."""
        total = summed(self.objectives)
        y = set(self._y.tolist())
        dependent = nodes_depending_on(y, self.graph, (node for node, _ in total.terms))
        total.terms = [summand for term in total.terms for summand in distributed(self.graph, term, y, dependent)]
        return total

    @cached_property
    def _products_by_variable(self) -> dict[int, list[int]]:
        places = defaultdict(list)
        for place, (left, right, _) in enumerate(self._objective.products):
            places[left].append(place)
            places[right].append(place)
        return places

    @cached_property
    def _terms_by_variable(self) -> dict[int, list[int]]:
        places = defaultdict(list)
        for place, (node, _) in enumerate(self._objective.terms):
            for column in _columns_at(self.graph, self.graph.below([node])):
                places[column].append(place)
        return places

    def objective_in(self, columns: list[int]) -> Expansion:
        """The terms of the objective that have any of these variables. What is left out does not change with them."""
        whole = self._objective
        products = sorted({place for column in columns for place in self._products_by_variable[column]})
        terms = sorted({place for column in columns for place in self._terms_by_variable[column]})
        return Expansion(
            linear={column: whole.linear[column] for column in columns if column in whole.linear},
            products=[whole.products[place] for place in products],
            terms=[whole.terms[place] for place in terms],
        )


def _columns_at(graph: Graph, positions: list[int]) -> list[int]:
    nodes = (graph.nodes[position] for position in positions)
    return [node[1] for node in nodes if node[0] == VARIABLE]


class SmallCopy(NamedTuple):
    """Its variable k is the original's `columns[k]`."""

    graph: Graph
    expansions: list[Expansion]
    columns: list[int]


def small_copy(graph: Graph, expansions: Sequence[Expansion], also: list[int]) -> SmallCopy:
    """The expansions in a graph of their own, with only the variables that they have, and `also` these."""
    needed = graph.below(node for expansion in expansions for node, _ in expansion.terms)
    used = {*also, *_columns_at(graph, needed)}
    for expansion in expansions:
        used.update(expansion.linear)
        used.update(column for left, right, _ in expansion.products for column in (left, right))
    columns = sorted(used)
    column_of = {column: k for k, column in enumerate(columns)}

    small = Graph()
    node_of: dict[int, int] = {}
    for position in needed:
        opcode, *operands = graph.nodes[position]
        if opcode == NUMBER:
            node_of[position] = small.number(operands[0])
        elif opcode == VARIABLE:
            node_of[position] = small.variable(column_of[operands[0]])
        else:
            node_of[position] = small.apply(opcode, *(node_of[operand] for operand in operands))
    copies = [
        Expansion(
            constant=expansion.constant,
            linear={column_of[column]: weight for column, weight in expansion.linear.items()},
            products=[(column_of[left], column_of[right], weight) for left, right, weight in expansion.products],
            terms=[(node_of[node], weight) for node, weight in expansion.terms],
        )
        for expansion in expansions
    ]
    return SmallCopy(small, copies, columns)

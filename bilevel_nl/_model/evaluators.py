"""The rows and objectives of a plain `Problem` as `Functions`, in the file's units."""

from collections.abc import Container, Iterable

import numpy as np

from bilevel_nl._io.expansion import Expansion, expand
from bilevel_nl._io.operators import NUMBER, VARIABLE
from bilevel_nl._io.problem import OBJECTIVE, ROW, Body, Graph, Problem
from bilevel_nl._model.algebra.distribution import distributed
from bilevel_nl._model.algebra.lowering import build_functions
from bilevel_nl._model.algebra.sparse import Sparse

from .partition import Partition, bad_model


class Evaluators:
    """`functions`, `bodies`, `expansions` and the rows of `coefficients` are in one order.

    First come the m rows, and then every objective of the file. Last comes each follower's objective once more,
    without the terms that have none of its variables: these change no best response, and would only cost digits.
    """

    def __init__(self, problem: Problem, partition: Partition) -> None:
        self.problem = problem
        self.partition = partition
        self.n = len(problem.lower)
        self.m = len(problem.rows)

        bodies = [*problem.rows, *problem.objectives]
        self.expansions = [expand(problem.graph, body.node) for body in bodies]
        self.follower_objective: dict[int, int] = {}  # by the file's objective: the index of its shorter copy
        has_others = len(partition.followers) > 1
        for share in partition.followers:
            for objective in share.objectives:
                whole = self.m + objective
                body, expansion = _terms_with(
                    set(share.variables), problem.graph, bodies[whole], self.expansions[whole], has_others
                )
                self.follower_objective[objective] = len(bodies)
                bodies.append(body)
                self.expansions.append(expansion)

        self.bodies = bodies
        self.functions = build_functions(problem.graph, bodies, self.expansions, self.n)
        self.coefficients = self._coefficient_matrix()
        self._check_finite()
        # For each row, the sum of the magnitudes that were added up to its constant. Its rounding follows that.
        self.constant_sizes = np.array([expansion.constant_size for expansion in self.expansions[: self.m]])

    def _coefficient_matrix(self) -> Sparse:
        """A row for each function. A column for each variable, each product of two, and each node of the graph."""
        entries = [
            (index, node, weight) for index, expansion in enumerate(self.expansions) for node, weight in expansion.terms
        ]
        nonlinear = Sparse.from_entries((len(self.functions), len(self.problem.graph.nodes)), entries)
        return Sparse.stack([self.functions.linear.T, self.functions.quadratic.T, nonlinear.T]).T

    def _check_finite(self) -> None:
        is_finite = np.isfinite(self.coefficients.row_norms() + self.functions.constant)
        if is_finite.all():
            return
        first = np.flatnonzero(~is_finite)[0]
        name = self.problem.name(ROW, first) if first < self.m else self.problem.name(OBJECTIVE, first - self.m)
        raise bad_model(f"{name} has an infinite coefficient; check its data")


def _terms_with(
    columns: set[int], graph: Graph, body: Body, expansion: Expansion, has_others: bool
) -> tuple[Body, Expansion]:
    """The terms of a function that have any of these variables. Of the body, only its linear terms are to be read.

    Where there are other followers, (1 + x) (y1 + y2) counts as two terms, so that y2 does not seem to matter to y1.
    """
    dependent = nodes_depending_on(columns, graph, (node for node, _ in expansion.terms))
    terms = [(node, weight) for node, weight in expansion.terms if node in dependent]
    if has_others:
        terms = [summand for term in terms for summand in distributed(graph, term, columns, dependent)]
    kept = Expansion(
        constant=0.0,
        linear={column: weight for column, weight in expansion.linear.items() if column in columns},
        products=[
            (left, right, weight) for left, right, weight in expansion.products if left in columns or right in columns
        ],
        terms=terms,
    )
    linear = [(column, weight) for column, weight in zip(body.columns, body.coefficients) if column in columns]
    return Body(body.node, [column for column, _ in linear], [weight for _, weight in linear]), kept


def nodes_depending_on(columns: Container[int], graph: Graph, roots: Iterable[int]) -> set[int]:
    """The nodes at or below the roots that have any of these variables."""
    dependent: set[int] = set()
    for position in graph.below(roots):  # operands come first
        opcode, *operands = graph.nodes[position]
        if opcode == VARIABLE:
            if operands[0] in columns:
                dependent.add(position)
        elif opcode != NUMBER and not dependent.isdisjoint(operands):
            dependent.add(position)
    return dependent

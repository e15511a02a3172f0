"""The order of rows and columns that the .nl format demands, and the subexpressions that are written only once."""

from __future__ import annotations

import itertools
from collections import Counter
from enum import IntEnum, auto

from bilevel_nl._io.expansion import Expansion, expand
from bilevel_nl._io.operators import PIECEWISE, VARIABLE
from bilevel_nl._io.problem import OBJECTIVE, ROW, VAR, Body, Graph, Problem

# A repeated subexpression of more tokens than this is written once, as a defined variable. Sharing a short one would
# save little; with no sharing, a file could grow exponentially with the depth of the graph.
_WORTH_SHARING = 12


class ColumnClass(IntEnum):
    """In the file's order. The first six say where a variable is nonlinear: in rows, in objectives or in both."""

    BOTH = auto()
    BOTH_INTEGER = auto()
    ROWS = auto()
    ROWS_INTEGER = auto()
    OBJECTIVES = auto()
    OBJECTIVES_INTEGER = auto()
    LINEAR = auto()
    LINEAR_BINARY = auto()
    LINEAR_INTEGER = auto()


class NlLayout:
    """A body is a row or an objective. Lists by body have the rows, in the problem's order, and then the objectives."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.m = len(problem.rows)
        self.bodies = [_expand_body(problem.graph, body) for body in (*problem.rows, *problem.objectives)]
        self.nonlinear_columns = [_nonlinear_columns(problem.graph, body) for body in self.bodies]

        # The problem's indices, in the file's order. Nonlinear rows come first.
        self.rows = sorted(range(self.m), key=self.is_linear)
        classes = self._column_classes()
        self.columns = sorted(range(len(classes)), key=classes.__getitem__)
        self.class_sizes = Counter(classes)
        self.column_of = {j: place for place, j in enumerate(self.columns)}

        self.row_names = [problem.name(ROW, i) for i in self.rows]
        self.row_names += [problem.name(OBJECTIVE, k) for k in range(len(problem.objectives))]
        self.column_names = [problem.name(VAR, j) for j in self.columns]

        groups = self._defined_variables()
        self.defined_counts = [len(group) for group in groups]
        # The index of each node that is a defined variable. These come after the columns.
        self.defined = {node: index for index, node in enumerate(itertools.chain(*groups), len(self.columns))}

    def is_linear(self, body: int) -> bool:
        expansion = self.bodies[body]
        return not (expansion.terms or expansion.products)

    def _column_classes(self) -> list[ColumnClass]:
        problem = self.problem
        in_rows = set().union(*self.nonlinear_columns[: self.m])
        in_objectives = set().union(*self.nonlinear_columns[self.m :])
        integers = set(problem.integers)

        def class_of(j: int) -> ColumnClass:
            is_integer = j in integers
            if j in in_rows and j in in_objectives:
                return ColumnClass.BOTH_INTEGER if is_integer else ColumnClass.BOTH
            if j in in_rows:
                return ColumnClass.ROWS_INTEGER if is_integer else ColumnClass.ROWS
            if j in in_objectives:
                return ColumnClass.OBJECTIVES_INTEGER if is_integer else ColumnClass.OBJECTIVES
            if not is_integer:
                return ColumnClass.LINEAR
            is_binary = problem.lower[j] == 0 and problem.upper[j] == 1
            return ColumnClass.LINEAR_BINARY if is_binary else ColumnClass.LINEAR_INTEGER

        return [class_of(j) for j in range(len(problem.lower))]

    def _defined_variables(self) -> tuple[list[int], list[int], list[int]]:
        """The nodes to write once: those that rows and objectives both use, that only rows use, and the rest."""
        graph = self.problem.graph
        row_roots = [node for body in self.bodies[: self.m] for node, _ in body.terms]
        objective_roots = [node for body in self.bodies[self.m :] for node, _ in body.terms]
        in_rows = set(graph.below(row_roots))
        in_objectives = set(graph.below(objective_roots))
        shared = _nodes_to_share(graph, sorted(in_rows | in_objectives), row_roots + objective_roots)
        return (
            [node for node in shared if node in in_rows and node in in_objectives],
            [node for node in shared if node not in in_objectives],
            [node for node in shared if node not in in_rows],
        )


def _expand_body(graph: Graph, body: Body) -> Expansion:
    expansion = expand(graph, body.node)
    for j, coefficient in zip(body.columns, body.coefficients):
        expansion.linear[j] += coefficient
    return expansion


def _nonlinear_columns(graph: Graph, body: Expansion) -> set[int]:
    nodes = (graph.nodes[position] for position in graph.below(root for root, _ in body.terms))
    columns = {node[1] for node in nodes if node[0] == VARIABLE}
    for i, j, _ in body.products:
        columns.add(i)
        columns.add(j)
    return columns


def _nodes_to_share(graph: Graph, used: list[int], roots: list[int]) -> list[int]:
    """`used` has every node below the roots, operands first. The result keeps that order."""
    operations = {node: operands for node in used if (operands := graph.operands_at(node))}
    uses = Counter(itertools.chain(roots, *operations.values()))
    # A piecewise-linear term's argument, its last operand, must be a single v token.
    arguments = {operands[-1] for node, operands in operations.items() if graph.nodes[node][0] == PIECEWISE}
    tokens: dict[int, int] = {}  # that an operation takes where it is used; a leaf takes one
    shared = []
    for node, operands in operations.items():
        tokens[node] = 1 + sum(tokens.get(operand, 1) for operand in operands)
        is_worth_sharing = uses[node] > 1 and tokens[node] > _WORTH_SHARING
        if is_worth_sharing or node in arguments:
            shared.append(node)
            tokens[node] = 1
    return shared

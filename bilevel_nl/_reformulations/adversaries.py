"""Optimistic problems whose answers are guarantees against a follower that breaks ties badly.

Both keep the file's variables as their first columns, so the way back is to take x and find its worst response.
"""

from __future__ import annotations

import copy
import math

from bilevel_nl._io.operators import MULTIPLY, SUBTRACT, SUM, VARIABLE
from bilevel_nl._io.problem import OBJECTIVE, ROW, VAR, Body, Graph, Problem
from bilevel_nl._model.partition import Partition


def with_adversaries(problem: Problem, partition: Partition, coupling: list[int]) -> Problem:
    """Zeng's form (INFORMS J. Comput. 32, 2020), which is exact.

    The leader also picks a feasible y. An adversary then does its worst among the responses that are no worse for the
    follower than y, so the leader does best to pick a best response. There is one adversary for F, and one for each
    side of each `coupling` row: the leader's rows on y.
    """
    new = _editable(problem, {})
    new.objectives, new.maximise, new.names[OBJECTIVE] = [], [], []
    sides = [(row, up) for row in coupling for up in (True, False) if math.isfinite(_limit(problem, row, up))]
    for row in coupling:
        new.row_lower[row], new.row_upper[row] = -math.inf, math.inf
    for number, (row, up) in enumerate(sides, 1):
        body = _add_adversary(new, problem, partition, number, problem.rows[row], up)
        limit = _limit(problem, row, up)
        _add_row(new, body, *((-math.inf, limit) if up else (limit, math.inf)), problem.name(ROW, row), 0)
    if (own := partition.objective) is not None:
        body = _add_adversary(
            new, problem, partition, len(sides) + 1, problem.objectives[own], not problem.maximise[own]
        )
        _add_objective(new, body, problem.maximise[own], problem.name(OBJECTIVE, own), 0)
    return new


def with_spite(problem: Problem, partition: Partition, weights: list[float]) -> Problem:
    """Each follower also wishes the leader ill, by its weight times F (Molodtsov's regularisation).

    Its response is then at least as bad for the leader as any best response, and the worst as the weight vanishes.
    """
    new, own = _editable(problem, copy.deepcopy(problem.suffixes)), partition.objective
    assert own is not None
    graph = new.graph
    for share, weight in zip(partition.followers, weights):
        (k,) = share.objectives
        sign = -1 if problem.maximise[k] == problem.maximise[own] else 1
        spite = graph.apply(MULTIPLY, graph.number(sign * weight), _whole(graph, problem.objectives[own]))
        new.objectives[k] = Body(graph.apply(SUM, _whole(graph, problem.objectives[k]), spite))
    return new


def _limit(problem: Problem, row: int, upper: bool) -> float:
    return problem.row_upper[row] if upper else problem.row_lower[row]


def _editable(problem: Problem, suffixes: dict[tuple[int, str], dict[int, float]]) -> Problem:
    new = copy.deepcopy(problem)
    counts = {VAR: len(problem.lower), ROW: len(problem.rows), OBJECTIVE: len(problem.objectives)}
    new.names = {kind: [problem.key(kind, k) for k in range(count)] for kind, count in counts.items()}
    new.suffixes, new.warnings, new.labels = suffixes, [], {}
    return new


def _whole(graph: Graph, body: Body) -> int:
    """One node for a body with its linear terms."""
    terms = [graph.apply(MULTIPLY, graph.number(c), graph.variable(j)) for j, c in zip(body.columns, body.coefficients)]
    return graph.apply(SUM, body.node, *terms) if terms else body.node


def _renamed(graph: Graph, bodies: list[Body], columns: dict[int, int]) -> list[Body]:
    nodes: dict[int, int] = {}
    for position in graph.below(body.node for body in bodies):
        opcode, *operands = graph.nodes[position]
        if opcode == VARIABLE:
            nodes[position] = graph.variable(columns.get(operands[0], operands[0]))
        else:
            nodes[position] = position if opcode < 0 else graph.apply(opcode, *(nodes[k] for k in operands))
    return [Body(nodes[b.node], [columns.get(j, j) for j in b.columns], list(b.coefficients)) for b in bodies]


def _mark(new: Problem, kind: int, name: str, follower: int) -> None:
    if follower:
        new.suffixes.setdefault((kind, "level"), {})[len(new.names[kind])] = 2
        new.suffixes.setdefault((kind, "follower"), {})[len(new.names[kind])] = follower
    new.names[kind].append(name)


def _add_row(new: Problem, body: Body, lower: float, upper: float, name: str, follower: int) -> None:
    new.rows.append(body)
    new.row_lower.append(lower)
    new.row_upper.append(upper)
    _mark(new, ROW, name, follower)


def _add_objective(new: Problem, body: Body, maximise: bool, name: str, follower: int) -> None:
    new.objectives.append(body)
    new.maximise.append(maximise)
    _mark(new, OBJECTIVE, name, follower)


def _add_adversary(new: Problem, problem: Problem, partition: Partition, number: int, aim: Body, up: bool) -> Body:
    """Returns the aim as a function of the adversary's variables."""
    graph, columns = new.graph, {}
    for j in (j for share in partition.followers for j in share.variables):
        columns[j] = len(new.lower)
        new.lower.append(problem.lower[j])
        new.upper.append(problem.upper[j])
        _mark(new, VAR, f"{problem.key(VAR, j)} (worst case {number})", number)
    for share in partition.followers:
        for row, body in zip(share.rows, _renamed(graph, [problem.rows[row] for row in share.rows], columns)):
            _add_row(new, body, problem.row_lower[row], problem.row_upper[row], problem.name(ROW, row), number)
        (k,) = share.objectives
        # Another follower's variable is a constant to this one, so it stays as it is and cancels.
        (copied,) = _renamed(graph, [problem.objectives[k]], {j: columns[j] for j in share.variables})
        loss = Body(graph.apply(SUBTRACT, _whole(graph, copied), _whole(graph, problem.objectives[k])))
        limits = (0.0, math.inf) if problem.maximise[k] else (-math.inf, 0.0)
        _add_row(new, loss, *limits, problem.name(OBJECTIVE, k), number)
    (body,) = _renamed(graph, [aim], columns)
    _add_objective(new, body, up, f"worst case {number}", number)
    return body

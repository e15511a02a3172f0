"""Optimistic problems whose answers are guarantees against a follower that breaks ties badly.

With every objective minimised, Y(x) the follower's feasible set and S(x) its best responses, the pessimistic problem is

    minimise over x   max {F(x, y) : y in S(x)}   subject to   G(x, y) <= 0 for all y in S(x).

`with_adversaries` is exact, and has the leader choose a y in Y(x) as well:

    minimise over x and y   max {F(x, u) : u in Y(x), f(x, u) <= f(x, y)},   and likewise for each row of G.

`with_perturbed_follower` is an approximation, in which the follower minimises f - weight F.

Both keep the file's variables as their first columns, so the way back is to take x and find its worst response.
"""

from __future__ import annotations

import copy
import math
from dataclasses import replace

from bilevel_nl._io.expansion import Expansion
from bilevel_nl._io.operators import MULTIPLY, NUMBER, SUBTRACT, SUM, VARIABLE
from bilevel_nl._io.problem import LEVEL_OF_FOLLOWER, OBJECTIVE, ROW, VAR, Body, Graph, Problem
from bilevel_nl._model.partition import Partition

_OWNED_BY_LEADER = 0  # as the owner of a new row or objective; adversaries are numbered from 1
_PERTURBED_FOLLOWER = 1  # the number that a variable or a row of level 2 has without the suffix follower


def with_adversaries(problem: Problem, partition: Partition, coupling: list[int]) -> Problem:
    """Zeng's form (INFORMS J. Comput. 32, 2020). It is exact at each x where the follower has a best response.

    For any y in Y(x), the set {u in Y(x) : f(x, u) <= f(x, y)} holds S(x), and it is S(x) if y is a best response.
    So no y makes an adversary's maximum less than the worst case over S(x), and a best response makes them all equal
    to it. There is one adversary for F, and one for each finite limit of each `coupling` row: the leader's rows on y.
    """
    # With no suffixes, y and the follower's rows are the leader's.
    new = _without_objectives(_editable_copy(problem, suffixes={}))

    adversary = 0
    for row in coupling:
        lower, upper = problem.row_lower[row], problem.row_upper[row]
        new.row_lower[row], new.row_upper[row] = -math.inf, math.inf
        name = problem.name(ROW, row)
        if math.isfinite(upper):
            adversary += 1
            greatest = _add_adversary(new, problem, partition, adversary, problem.rows[row], maximises=True)
            _add_row(new, greatest, -math.inf, upper, name, _OWNED_BY_LEADER)
        if math.isfinite(lower):
            adversary += 1
            least = _add_adversary(new, problem, partition, adversary, problem.rows[row], maximises=False)
            _add_row(new, least, lower, math.inf, name, _OWNED_BY_LEADER)

    if (leader := partition.objective) is not None:
        adversary += 1
        leader_maximises = problem.maximise[leader]
        worst = _add_adversary(new, problem, partition, adversary, problem.objectives[leader], not leader_maximises)
        _add_objective(new, worst, leader_maximises, problem.name(OBJECTIVE, leader), _OWNED_BY_LEADER)
    return new


def with_perturbed_follower(problem: Problem, partition: Partition, objective: Expansion, weight: float) -> Problem:
    """Molodtsov's regularisation: one follower minimises f - weight F, where f is this objective of them all.

    Let u be its response, and y any true best response. Then f(y) <= f(u) and
    f(u) - weight F(u) <= f(y) - weight F(y), so F(u) >= F(y): the value at u is at least the worst case, and on a
    compact set tends to it with the weight. The leader's rows on y are not guarded, and u need not be a best response.
    """
    leader = partition.objective
    assert leader is not None
    levels = {(kind, "level"): problem.suffix(kind, "level") for kind in (VAR, ROW)}
    new = _without_objectives(_editable_copy(problem, levels))
    graph = new.graph
    maximises = problem.maximise[leader]
    _add_objective(new, problem.objectives[leader], maximises, problem.name(OBJECTIVE, leader), _OWNED_BY_LEADER)

    terms = [(_as_node(graph, problem.objectives[leader]), weight if maximises else -weight), *objective.terms]
    terms += [(graph.apply(MULTIPLY, graph.variable(i), graph.variable(j)), a) for i, j, a in objective.products]
    total = graph.apply(SUM, *(graph.apply(MULTIPLY, graph.number(a), node) for node, a in terms))
    perturbed = Body(total, list(objective.linear), list(objective.linear.values()))
    _add_objective(new, perturbed, False, "the perturbed objective", _PERTURBED_FOLLOWER)
    return new


def _add_adversary(
    new: Problem, problem: Problem, partition: Partition, adversary: int, target: Body, maximises: bool
) -> Body:
    """A new follower that optimises `target` over a copy u of y, with u in Y(x) and f(x, u) no worse than f(x, y).

    Returns the target as a function of u.
    """
    graph = new.graph
    copy_of: dict[int, int] = {}
    for follower in partition.followers:
        for j in follower.variables:
            copy_of[j] = len(new.lower)
            new.lower.append(problem.lower[j])
            new.upper.append(problem.upper[j])
            _register(new, VAR, f"{problem.key(VAR, j)} (worst case {adversary})", adversary)

    for follower in partition.followers:
        bodies = _substituted(graph, [problem.rows[row] for row in follower.rows], copy_of)
        for row, body in zip(follower.rows, bodies):
            _add_row(new, body, problem.row_lower[row], problem.row_upper[row], problem.name(ROW, row), adversary)

        # Another follower's variable is a constant to this one, so it stays as it is and cancels.
        (k,) = follower.objectives
        f_at_y = problem.objectives[k]
        (f_at_u,) = _substituted(graph, [f_at_y], {j: copy_of[j] for j in follower.variables})
        difference = Body(graph.apply(SUBTRACT, _as_node(graph, f_at_u), _as_node(graph, f_at_y)))
        lower, upper = (0.0, math.inf) if problem.maximise[k] else (-math.inf, 0.0)
        _add_row(new, difference, lower, upper, problem.name(OBJECTIVE, k), adversary)

    (target_at_u,) = _substituted(graph, [target], copy_of)
    _add_objective(new, target_at_u, maximises, f"worst case {adversary}", adversary)
    return target_at_u


# Editing a problem


def _editable_copy(problem: Problem, suffixes: dict[tuple[int, str], dict[int, float]]) -> Problem:
    """Every item gets a name, so that new names can follow them."""
    new = copy.deepcopy(problem)
    counts = {VAR: len(problem.lower), ROW: len(problem.rows), OBJECTIVE: len(problem.objectives)}
    new.names = {kind: [problem.key(kind, k) for k in range(count)] for kind, count in counts.items()}
    new.suffixes = suffixes
    new.warnings = []
    new.labels = {}
    return new


def _without_objectives(new: Problem) -> Problem:
    return replace(new, objectives=[], maximise=[], names=new.names | {OBJECTIVE: []})


def _add_row(new: Problem, body: Body, lower: float, upper: float, name: str, owner: int) -> None:
    new.rows.append(body)
    new.row_lower.append(lower)
    new.row_upper.append(upper)
    _register(new, ROW, name, owner)


def _add_objective(new: Problem, body: Body, maximise: bool, name: str, owner: int) -> None:
    new.objectives.append(body)
    new.maximise.append(maximise)
    _register(new, OBJECTIVE, name, owner)


def _register(new: Problem, kind: int, name: str, owner: int) -> None:
    """Give the newest item of this kind its name, and the suffixes of its owner."""
    item = len(new.names[kind])
    if owner != _OWNED_BY_LEADER:
        new.suffixes.setdefault((kind, "level"), {})[item] = LEVEL_OF_FOLLOWER
        new.suffixes.setdefault((kind, "follower"), {})[item] = owner
    new.names[kind].append(name)


def _as_node(graph: Graph, body: Body) -> int:
    """One node for a body with its linear terms."""
    terms = [graph.apply(MULTIPLY, graph.number(c), graph.variable(j)) for j, c in zip(body.columns, body.coefficients)]
    return graph.apply(SUM, body.node, *terms) if terms else body.node


def _substituted(graph: Graph, bodies: list[Body], new_column: dict[int, int]) -> list[Body]:
    """The bodies with some variables replaced by others."""
    new_node: dict[int, int] = {}
    for position in graph.below(body.node for body in bodies):
        opcode, *operands = graph.nodes[position]
        if opcode == NUMBER:
            new_node[position] = position
        elif opcode == VARIABLE:
            (j,) = operands
            new_node[position] = graph.variable(new_column.get(j, j))
        else:
            new_node[position] = graph.apply(opcode, *(new_node[k] for k in operands))
    substituted = []
    for body in bodies:
        columns = [new_column.get(j, j) for j in body.columns]
        substituted.append(Body(new_node[body.node], columns, list(body.coefficients)))
    return substituted

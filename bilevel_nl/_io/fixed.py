"""What becomes of a follower whose variables a modelling tool has fixed, and so left out."""

import math
from collections.abc import Iterable

from .problem import LEVEL_OF_FOLLOWER, LEVEL_OF_LEADER, OBJECTIVE, ROW, VAR, Problem

_OWNERSHIP_SUFFIXES = ("level", "follower", "pair")


def release_fixed(problem: Problem, fixed: Iterable[tuple[float, float]]) -> None:
    """`fixed` has the suffixes `follower` and `pair` of each fixed variable of level 2.

    A fixed variable has no choice, so its component of a mapping says nothing. A follower with no choice at all has
    no objective, and its rows bind the leader.
    """
    fixed_pairs = {(follower or 1, tag) for follower, tag in fixed}
    with_fixed_variables = {follower for follower, _ in fixed_pairs}
    without_choice = with_fixed_variables - set(_followers_of(problem, VAR).values())

    tag_of = problem.suffix(ROW, "pair")
    for row, follower in _followers_of(problem, ROW).items():
        if row in tag_of and (follower, tag_of[row]) in fixed_pairs:
            _make_empty(problem, row)
            _give_to_leader(problem, row)
        elif follower in without_choice:
            _give_to_leader(problem, row)

    owners = _followers_of(problem, OBJECTIVE)
    _drop_objectives(problem, {k for k, follower in owners.items() if follower in without_choice})


def _followers_of(problem: Problem, kind: int) -> dict[int, float]:
    """For each variable, row or objective of level 2, the number of its follower. That is 1 unless it is given."""
    numbers = problem.suffix(kind, "follower")
    levels = problem.suffix(kind, "level")
    return {index: numbers.get(index, 1) for index, level in levels.items() if level == LEVEL_OF_FOLLOWER}


def _make_empty(problem: Problem, row: int) -> None:
    """The row keeps its place, so that no other is renumbered."""
    problem.row_lower[row], problem.row_upper[row] = -math.inf, math.inf
    body = problem.rows[row]
    body.node = problem.graph.number(0)
    body.columns = []
    body.coefficients = []


def _give_to_leader(problem: Problem, row: int) -> None:
    for name in _OWNERSHIP_SUFFIXES:
        problem.suffixes.get((ROW, name), {}).pop(row, None)
    problem.suffixes[ROW, "level"][row] = LEVEL_OF_LEADER


def _drop_objectives(problem: Problem, dropped: set[int]) -> None:
    kept = [k for k in range(len(problem.objectives)) if k not in dropped]
    problem.objectives = [problem.objectives[k] for k in kept]
    problem.maximise = [problem.maximise[k] for k in kept]
    problem.names[OBJECTIVE] = [problem.names[OBJECTIVE][k] for k in kept]
    for (kind, name), values in problem.suffixes.items():
        if kind == OBJECTIVE:
            problem.suffixes[kind, name] = {new: values[old] for new, old in enumerate(kept) if old in values}

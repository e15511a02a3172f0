"""What becomes of a follower whose variables a modelling tool has fixed, and so left out."""

import math
from collections.abc import Iterable

from .problem import OBJECTIVE, ROW, VAR, Problem

_MARKS = ("level", "follower", "pair")


def release_fixed(problem: Problem, fixed: Iterable[tuple[float, float]]) -> None:
    """`fixed` has the suffixes `follower` and `pair` of each fixed variable of level 2.

    A fixed variable has no choice, so its component of a mapping says nothing. A follower with no choice at all has
    no objective, and its rows bind the leader.
    """

    def numbers(kind: int) -> dict[int, float]:
        follower = problem.suffix(kind, "follower")
        return {k: follower.get(k, 1) for k, level in problem.suffix(kind, "level").items() if level == 2}

    tags = {(number or 1, tag) for number, tag in fixed}
    gone = {number for number, _ in tags} - set(numbers(VAR).values())
    pair = problem.suffix(ROW, "pair")
    for row, number in numbers(ROW).items():
        if idle := row in pair and (number, pair[row]) in tags:
            problem.row_lower[row], problem.row_upper[row] = -math.inf, math.inf
            problem.rows[row].node, problem.rows[row].columns = problem.graph.number(0), []
            problem.rows[row].coefficients = []
        if idle or number in gone:
            for name in _MARKS:
                problem.suffixes.get((ROW, name), {}).pop(row, None)
            problem.suffixes[ROW, "level"][row] = 1
    dropped = {k for k, number in numbers(OBJECTIVE).items() if number in gone}
    kept = [k for k in range(len(problem.objectives)) if k not in dropped]
    problem.objectives, problem.maximise = [problem.objectives[k] for k in kept], [problem.maximise[k] for k in kept]
    problem.names[OBJECTIVE] = [problem.names[OBJECTIVE][k] for k in kept]
    for (kind, name), values in problem.suffixes.items():
        if kind == OBJECTIVE:
            problem.suffixes[kind, name] = {new: values[old] for new, old in enumerate(kept) if old in values}

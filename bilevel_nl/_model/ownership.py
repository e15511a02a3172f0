"""Levels that are probably not what the modeller meant, as shown by which functions have which variables."""

from collections import defaultdict

import numpy as np

from bilevel_nl._io.problem import OBJECTIVE, ROW
from bilevel_nl._model.algebra.sparse import indices

from .evaluators import Evaluators
from .partition import LEADER, Share, listing


def settle_ownership(evaluators: Evaluators) -> list[str]:
    """Give the leader each follower's row that has no variable of that follower. Returns the warnings.

    The partition is changed in place. Such a row is no part of the follower's choice: where it holds, the best
    responses are the same without it, and where it fails there is none.
    """
    problem = evaluators.problem
    warnings = []
    variable_owner = evaluators.partition.owners(problem).variables
    pattern = evaluators.functions.pattern
    pattern = pattern.where(variable_owner[pattern.column] != LEADER)
    owners = variable_owner[pattern.column]
    reached_by: dict[int, set[int]] = defaultdict(set)  # for each owner, the functions that have a variable of its
    for owner, function in zip(owners.tolist(), pattern.row.tolist()):
        reached_by[owner].add(function)
    for number, share in evaluators.partition.numbered_followers():
        reached = reached_by[number]
        stray_rows = [row for row in share.rows if row not in reached]
        if stray_rows:
            warnings.append(
                f"row {listing(problem, ROW, stray_rows)} has level 2 but no variable of {share.label}, so it "
                "binds the leader; give the row level 1, or its variables level 2"
            )
            share.rows = [row for row in share.rows if row in reached]
        if share.objectives and evaluators.m + share.objectives[0] not in reached:
            warnings.append(
                f"objective {listing(problem, OBJECTIVE, share.objectives)} has no variable of {share.label}, "
                "so every feasible reply is optimal; check which variables have level 2"
            )

    unmarked = _forgotten_rows(evaluators.partition.followers, evaluators)
    if unmarked:
        warnings.append(
            f"no row has level 2, so the follower ignores {listing(problem, ROW, unmarked)}; "
            "give level 2 to the rows that bind it, and level 1 to the leader's"
        )
    return warnings


def _functions_of(columns: list[int], evaluators: Evaluators) -> list[int]:
    """The indices, in order, of the functions that have any of these variables."""
    pattern = evaluators.functions.pattern.take_columns(indices(columns))
    return np.unique(pattern.row).tolist()


def _forgotten_rows(followers: list[Share], evaluators: Evaluators) -> list[int]:
    """If no follower has a row: the rows on y that were given no level, other than complementarity rows."""
    if not followers or any(share.rows for share in followers):
        return []
    problem = evaluators.problem
    y = [column for share in followers for column in share.variables]
    rows_on_y = [index for index in _functions_of(y, evaluators) if index < evaluators.m]
    levels = problem.suffix(ROW, "level")
    return [row for row in rows_on_y if row not in levels and row not in problem.complements]

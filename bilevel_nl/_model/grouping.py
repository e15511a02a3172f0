"""Which of the file's followers are solved as one player."""

import numpy as np

from bilevel_nl._model.algebra.sparse import indices

from .evaluators import Evaluators
from .partition import LEADER


def players_of(evaluators: Evaluators) -> list[list[int]]:
    """For each player, the positions of its members in `Partition.followers`.

    The followers that have objectives, and neither see another's variables nor are seen, make one player. Its set is
    the product of theirs, and its objective is a sum of theirs with positive weights. So it is at a best response
    exactly where each of them is. Any other follower is a player alone.
    """
    partition = evaluators.partition
    if len(partition.followers) < 2:
        return [[position] for position in range(len(partition.followers))]

    owner = np.full(len(evaluators.functions), LEADER)  # of each function that decides a response
    for number, share in partition.numbered_followers():
        objectives = [evaluators.follower_objective[k] for k in share.objectives]
        owner[indices([*share.rows, *share.mapping, *objectives])] = number
    pattern = evaluators.functions.pattern
    seeing = owner[pattern.row]
    seen = partition.owners(evaluators.problem).variables[pattern.column]
    is_link = (seeing != LEADER) & (seen != LEADER) & (seeing != seen)
    linked = {*seeing[is_link].tolist(), *seen[is_link].tolist()}

    independent = []
    players = []
    for position, (number, share) in enumerate(partition.numbered_followers()):
        if share.objectives and number not in linked:
            independent.append(position)
        else:
            players.append([position])
    return sorted([*players, independent]) if independent else players

"""Which of the file's followers are solved as one player."""

from .evaluators import Evaluators


def players_of(evaluators: Evaluators) -> list[list[int]]:
    """For each player, the positions of its members in `Partition.followers`."""
    return [[position] for position in range(len(evaluators.partition.followers))]

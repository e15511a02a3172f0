"""How much work each row of auto's table gets.

Work is counted by the clock from iterations and problem sizes, so that a run repeats. A unit is about a second.
"""

import math

from .situation import Situation

LINEAR_TRIAL = 0.25  # a first look at a tree of LPs, before the stages that find points
LINEAR_PROOF = 300.0  # LP nodes are cheap, and nothing else does as well on a linear problem
QUADRATIC_PROOF = 0.5  # a tree of QPs that has not ended by then seldom does
SPATIAL_ROUND = 0.05  # a first look at a spatial tree ends at the first relaxation that takes more
POLAR_SPATIAL_ROUND = 0.4  # with norms, whose polar form has a product to branch on for each entry
LONGEST_SPATIAL_TURN = 64.0  # of search=global with no time limit, which must end somewhere
NONLINEAR_DECISIONS = 2_000  # no more are enumerated where each takes a nonlinear solve
LINEAR_DECISIONS = 300_000  # or where each takes a warm LP


def for_trial(it: Situation) -> float:
    return LINEAR_TRIAL if it.has_linear_nodes else QUADRATIC_PROOF


def for_proof(it: Situation) -> float:
    if it.is_global:
        return math.inf
    if it.structure.has_integers:
        return LINEAR_PROOF
    if it.has_linear_nodes and not it.is_local:
        return LINEAR_PROOF
    return QUADRATIC_PROOF


def for_rest_of_proof(it: Situation) -> float:
    return for_proof(it) - for_trial(it)


def for_one_go(it: Situation) -> float:
    """For a proof that takes no turns with a search."""
    return math.inf if it.uses_all_its_time else for_proof(it)


def for_spatial_round(it: Situation) -> float:
    return POLAR_SPATIAL_ROUND if it.forms.kkt.polars else SPATIAL_ROUND


def for_longest_spatial_turn(it: Situation) -> float:
    return math.inf if it.uses_all_its_time else LONGEST_SPATIAL_TURN


def most_decisions(it: Situation) -> int:
    return LINEAR_DECISIONS if it.has_linear_nodes else NONLINEAR_DECISIONS

"""Where descents start, and how.

A restart takes the next entry of each of three tables. Their lengths share no factor, so every combination has its
turn: each finds optima that the others miss.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bilevel_nl._follower.sampling import scatter, spread_out
from bilevel_nl._model.algebra.sparse import Vector
from bilevel_nl._solvers.run.run import Run

from .descent import Start


class Homotopy(NamedTuple):
    name: str
    first: float  # the first bound on the products, or the first weight


GENTLE = Homotopy("relax", 1.0)  # picks a branch late, and finds the best optima
TIGHT = Homotopy("relax", 1e-2)  # stays near its start
HEAVY = Homotopy("penalise", 100.0)  # takes the fewest iterations
MEDIUM = Homotopy("penalise", 10.0)
LIGHT = Homotopy("penalise", 1.0)
FAINT = Homotopy("penalise", 1e-3)  # all but ignores the follower, and finds the high point if the leader can induce it

MANY_PAIRS = 200
FIRST_DESCENTS = (GENTLE, HEAVY, LIGHT, FAINT)  # all from the user's point
FIRST_DESCENTS_WITH_MANY_PAIRS = (HEAVY, GENTLE, LIGHT, FAINT)


class Origin(NamedTuple):
    near_best: bool
    share: float  # of the variables that are drawn anew


ANYWHERE, NEAR_BEST, PART_OF_BEST = Origin(False, 1.0), Origin(True, 1.0), Origin(True, 0.25)
ORIGINS = (ANYWHERE, ANYWHERE, NEAR_BEST, PART_OF_BEST)
AT_A_RESPONSE = (True, True, False)  # a true response is a feasible start, but the homotopies range further from any y
HOMOTOPIES = (LIGHT, HEAVY, TIGHT, MEDIUM, GENTLE)  # for a start that is not a response
_FEW_VARIABLES = 4  # with no more, changing a part of the point too often changes nothing


def random_start(run: Run, number: int) -> Start:
    bilevel, levels = run.bilevel, run.levels
    origin = ORIGINS[number % len(ORIGINS)] if run.best is not None else ANYWHERE
    candidates = _draw(run, origin, number)
    if (bounds := bilevel.holding_integers(candidates[0])) is not None:
        candidates = candidates[:1]
    if bilevel.players and AT_A_RESPONSE[number % len(AT_A_RESPONSE)]:
        z = min(candidates, key=lambda z: _leader_misses(run, z))
        response = levels.followers.best_response(z)
        if not response.found and bounds is None:  # the edge of the follower's domain is where it lacks multipliers
            response = levels.feasible_response(z, response) or response
        if levels.is_feasible(response):
            run.verifier.note(response.z, "relax")
            return Start(levels.lift(response), "branch", feasible=True, bounds=bounds)
        if response.found:
            return Start(levels.lift(response), *TIGHT, bounds=bounds)
    return Start(levels.kkt.lift(candidates[0]), *HOMOTOPIES[number % len(HOMOTOPIES)], bounds=bounds)


def _draw(run: Run, origin: Origin, number: int) -> list[Vector]:
    """Seeded points at which every function is defined, if there are any."""
    bilevel, random = run.bilevel, np.random.default_rng([run.options.seed, number])
    centre = run.best.z if run.best is not None and origin.near_best else bilevel.start
    points = random.permutation(scatter(centre, bilevel.lower, bilevel.upper, 30, random))
    points[0] = spread_out(centre, bilevel.lower, bilevel.upper, number, run.options.seed)
    if origin.share < 1 and bilevel.n > _FEW_VARIABLES:
        points = np.where(random.random(points.shape) < origin.share, points, centre)
    points[:, bilevel.integers] = np.round(points[:, bilevel.integers])
    return [z for z in points if np.isfinite(run.model.functions(z)).all()] or [points[0]]


def _leader_misses(run: Run, z: Vector) -> bool:
    """Whether x breaks a row that no response can mend."""
    bilevel, values = run.bilevel, run.bilevel.rows(z)
    return bool(np.any(bilevel.is_row_on_x & ((values < bilevel.row_lower) | (values > bilevel.row_upper))))

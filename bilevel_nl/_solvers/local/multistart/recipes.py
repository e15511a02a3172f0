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

from .start import (
    FAINT_PENALTY,
    GENTLE_RELAXATION,
    HEAVY_PENALTY,
    LIGHT_PENALTY,
    MEDIUM_PENALTY,
    ON_BRANCH,
    TIGHT_RELAXATION,
    Start,
)

# The first descents, all from the user's point. They differ in how soon they pick a branch.
_FIRST_HOMOTOPIES = (GENTLE_RELAXATION, HEAVY_PENALTY, LIGHT_PENALTY, FAINT_PENALTY)
_FIRST_HOMOTOPIES_WHEN_DEAR = (HEAVY_PENALTY, GENTLE_RELAXATION, LIGHT_PENALTY, FAINT_PENALTY)
_PAIRS_FOR_A_DEAR_HOMOTOPY = 200  # with more, the one with the fewest iterations goes first

_BOUND_PUSH = 1e-2  # of a variable's size or range: how far Ipopt moves a start off its bounds
_SHIFT_EXPONENTS = range(-2, 5)  # a start at which a function is undefined is shifted by 10 to each power in turn
_SHIFTS_PER_SIZE = 6  # one upwards in every variable, and the others at random


class _Origin(NamedTuple):
    near_best: bool
    share: float  # of the variables that are drawn anew


_ANYWHERE = _Origin(near_best=False, share=1.0)
_NEAR_BEST = _Origin(near_best=True, share=1.0)
_PART_OF_BEST = _Origin(near_best=True, share=0.25)  # most of a good point is often right
_ORIGINS = (_ANYWHERE, _ANYWHERE, _NEAR_BEST, _PART_OF_BEST)
_AT_A_RESPONSE = (True, True, False)  # a true response is a feasible start, but homotopies range further from any y
_RESTART_HOMOTOPIES = (LIGHT_PENALTY, HEAVY_PENALTY, TIGHT_RELAXATION, MEDIUM_PENALTY, GENTLE_RELAXATION)
_TOO_FEW_TO_CHANGE_A_PART = 4  # variables; with no more, changing a part of the point too often changes nothing
_DRAWS_PER_RESTART = 30  # so that some lie in the functions' domains, and within the leader's rows


def first_starts(run: Run) -> list[Start]:
    if run.structure.has_integers:  # branching on them comes first
        return []
    kkt = run.levels.kkt
    w = kkt.lift(_defined_start(run))
    pairs = len(kkt.mpec.pairs)
    if not pairs:
        return [Start(w, GENTLE_RELAXATION)]
    homotopies = _FIRST_HOMOTOPIES_WHEN_DEAR if pairs > _PAIRS_FOR_A_DEAR_HOMOTOPY else _FIRST_HOMOTOPIES
    starts = [Start(w, homotopy) for homotopy in homotopies]
    # Where KKT points need not be best responses, starts at true responses are worth more than other homotopies.
    return starts if run.structure.has_convex_followers else starts[:1]


def _defined_start(run: Run) -> Vector:
    """The user's start, or a point near it if a function or a derivative is undefined there."""
    bilevel = run.bilevel
    by_size = _BOUND_PUSH * np.maximum(1, np.abs(bilevel.start))
    by_range = _BOUND_PUSH * (bilevel.upper - bilevel.lower)
    push = np.minimum(by_size, by_range)
    lower, upper = bilevel.lower + push, bilevel.upper - push
    inside = np.clip(bilevel.start, lower, upper)

    random = np.random.default_rng(run.options.seed)
    sizes = np.repeat(10.0 ** np.array(_SHIFT_EXPONENTS), _SHIFTS_PER_SIZE)
    for attempt, size in enumerate((0, *sizes)):
        if attempt % _SHIFTS_PER_SIZE == 1:
            direction = np.ones(bilevel.n)
        else:
            least = -1 if attempt % 2 else 0  # most domains lie above zero
            direction = random.uniform(least, 1, bilevel.n)
        z = np.clip(inside + size * direction, lower, upper)
        if _is_defined(run, z):
            return z if attempt else bilevel.start
    return bilevel.start


def _is_defined(run: Run, z: Vector) -> bool:
    mpec = run.levels.kkt.mpec
    w = run.levels.kkt.lift(z)
    numbers = mpec.rows(w), mpec.objective(w), mpec.objective.gradient(w), mpec.rows.jacobian(w).value
    return all(np.isfinite(part).all() for part in numbers)


def random_start(run: Run, number: int) -> Start:
    origin = _ANYWHERE if run.best is None else _ORIGINS[number % len(_ORIGINS)]
    candidates = _draw(run, origin, number)
    bounds = run.bilevel.holding_integers(candidates[0])
    if bounds is not None:
        candidates = candidates[:1]

    levels = run.levels
    if run.structure.has_follower and _AT_A_RESPONSE[number % len(_AT_A_RESPONSE)]:
        z = min(candidates, key=lambda z: _breaks_a_row_on_x(run, z))
        response = levels.followers.best_response(z)
        if not response.found and bounds is None:  # the edge of the follower's domain is where it lacks multipliers
            response = levels.feasible_response(z, response) or response
        if levels.is_feasible(response):
            run.verifier.note(response.z, "relax")
            return Start(levels.lift(response), ON_BRANCH, feasible=True, bounds=bounds)
        if response.found:
            return Start(levels.lift(response), TIGHT_RELAXATION, bounds=bounds)
    homotopy = _RESTART_HOMOTOPIES[number % len(_RESTART_HOMOTOPIES)]
    return Start(levels.kkt.lift(candidates[0]), homotopy, bounds=bounds)


def _draw(run: Run, origin: _Origin, number: int) -> list[Vector]:
    """Seeded points at which every function is defined, if there are any."""
    bilevel = run.bilevel
    random = np.random.default_rng([run.options.seed, number])
    centre = run.best.z if run.best is not None and origin.near_best else bilevel.start
    points = random.permutation(scatter(centre, bilevel.lower, bilevel.upper, _DRAWS_PER_RESTART, random))
    points[0] = spread_out(centre, bilevel.lower, bilevel.upper, number, run.options.seed)
    if origin.share < 1 and bilevel.n > _TOO_FEW_TO_CHANGE_A_PART:
        is_drawn = random.random(points.shape) < origin.share
        points = np.where(is_drawn, points, centre)
    points[:, bilevel.integers] = np.round(points[:, bilevel.integers])
    defined = [z for z in points if np.isfinite(run.model.functions(z)).all()]
    return defined or [points[0]]


def _breaks_a_row_on_x(run: Run, z: Vector) -> bool:
    """No response can mend such a row."""
    bilevel = run.bilevel
    values = bilevel.rows(z)
    is_broken = (values < bilevel.row_lower) | (values > bilevel.row_upper)
    return bool(np.any(bilevel.is_row_on_x & is_broken))

"""A coarse map of F along the follower's responses, from samples alone, to choose where descents start.

Where a nonconvex follower's response jumps, the best x may lie in a sliver that random restarts miss. Sampling is
far cheaper than solving, but stands in for a response only in a few variables.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from bilevel_nl._backends.outcome import Status
from bilevel_nl._follower.followers import Response
from bilevel_nl._follower.sampling import promising, scatter
from bilevel_nl._model.algebra.sparse import Vector
from bilevel_nl._model.bilevel import excess
from bilevel_nl._solvers.run.completion import completed
from bilevel_nl._solvers.run.run import Run

from .start import Start

_SURVEY_SAMPLES = 256  # of x, and of y at each x: about six to a side in three variables
_MOST_SURVEYED_Y = 3  # in more variables, the best of so few samples says little of the response
_SURVEY_CANDIDATES = 4  # of the best samples, each of which costs a true response and perhaps a descent
_SURVEY_WORK = 0.1  # a tenth of the least search; the corners get as much
_WORK_PER_SAMPLED_X = 2e-4  # the fixed cost of evaluating a block of points
_WORK_PER_SAMPLED_NUMBER = 1e-7  # and that of each of its entries
_MOST_CORNER_X = 4  # which makes 16 corners
_MOST_CORNER_Y = 50  # with more, a response at each corner is no longer cheap
_X_TRIED_FOR_A_RESPONSE = 40  # before the follower is said to have no best response anywhere
_WORK_TO_FIND_A_RESPONSE = 0.5  # or fewer x, if each is dear


def survey(run: Run) -> Iterator[Start]:
    """Starts at true responses, each better than the best point at the time that it is asked for."""
    if not _suits_a_survey(run):
        return
    bilevel = run.bilevel
    points = _sampled_responses(run)
    values = bilevel.objective.at_many(points)[:, 0]
    misses = excess(bilevel.rows.at_many(points), bilevel.row_lower, bilevel.row_upper).sum(axis=1)
    for k in promising(points[:, bilevel.x], values, misses)[:_SURVEY_CANDIDATES]:
        if misses[k] or not run.incumbent.improves(values[k]):
            return
        yield from _start_if_better(run, run.levels.followers.best_response(points[k]))


def _suits_a_survey(run: Run) -> bool:
    structure = run.structure
    if not structure.has_follower or structure.is_equilibrium or structure.uses_duals:
        return False
    if run.levels.followers.custom is not None:
        return False
    return len(run.bilevel.x) > 0 and len(run.bilevel.y) <= _MOST_SURVEYED_Y


def _sampled_responses(run: Run) -> Vector:
    """Seeded x, each with the follower's best among seeded y; an x at which none is feasible is left out."""
    bilevel = run.bilevel
    (solver,) = run.levels.followers.players
    assert solver.player.objective is not None
    random = np.random.default_rng([run.options.seed, _SURVEY_SAMPLES])
    samples = scatter(bilevel.start, bilevel.lower, bilevel.upper, _SURVEY_SAMPLES, random)
    samples[:, bilevel.integers] = np.round(samples[:, bilevel.integers])
    budget_end = run.clock.work + _SURVEY_WORK
    responses = []
    for z in samples:
        points = np.tile(z, (_SURVEY_SAMPLES, 1))
        points[:, bilevel.y] = samples[:, bilevel.y]
        values = solver.player.objective.at_many(points)[:, 0]
        is_usable = np.isfinite(values) & (solver.violations(points) == 0)
        if is_usable.any():
            responses.append(points[np.where(is_usable, values, np.inf).argmin()])
        run.clock.work += _WORK_PER_SAMPLED_X + _WORK_PER_SAMPLED_NUMBER * points.size
        run.clock.check()
        if run.clock.work > budget_end:
            break
    return np.reshape(responses, (-1, bilevel.n))


def corners(run: Run) -> Iterator[Start]:
    """Starts at the responses to the corners of a small box of x. An exponential may be flat everywhere but there."""
    bilevel = run.bilevel
    is_free = bilevel.lower < bilevel.upper
    x = bilevel.x[is_free[bilevel.x]]
    if run.structure.merged is None or len(x) > _MOST_CORNER_X or len(bilevel.y) > _MOST_CORNER_Y:
        return
    base = bilevel.start if run.best is None else run.best.z
    ends = []
    for j in x:
        finite = [end for end in (bilevel.lower[j], bilevel.upper[j]) if np.isfinite(end)]
        ends.append(finite or [base[j]])
    budget_end = run.clock.work + _SURVEY_WORK
    for corner in itertools.product(*ends):
        z = base.copy()
        z[x] = corner
        if run.clock.work > budget_end or np.array_equal(z, base):
            continue
        response = run.levels.followers.best_response(z)
        if response.found:
            yield from _start_if_better(run, completed(bilevel, response, run.clock))


def _start_if_better(run: Run, response: Response) -> Iterator[Start]:
    if run.levels.is_feasible(response) and run.incumbent.improves(run.bilevel.objective.value(response.z)):
        run.verifier.note(response.z, "relax")
        yield Start.at_response(run.levels, response)


def count_x_with_no_best_response(run: Run) -> int:
    """The number of x tried, if the follower gains for ever at some and has a best response at none. Else zero."""
    bilevel = run.bilevel
    followers = run.levels.followers
    if run.structure.merged is None or Status.SOLVED in followers.statuses:
        return 0
    random = np.random.default_rng(run.options.seed)
    samples = scatter(bilevel.start, bilevel.lower, bilevel.upper, _X_TRIED_FOR_A_RESPONSE, random)
    ends = [np.where(np.isfinite(limit), limit, bilevel.start) for limit in (bilevel.lower, bilevel.upper)]
    points = np.vstack([bilevel.start, *ends, samples])
    points[:, bilevel.integers] = np.round(points[:, bilevel.integers])

    budget_end = run.clock.work + _WORK_TO_FIND_A_RESPONSE
    tried = 0
    for z in points:
        response = followers.best_response(z)
        tried += 1
        if response.found:
            if run.levels.is_feasible(response):
                run.verifier.note(response.z, "relax")
            return 0
        if run.clock.work > budget_end:
            break
    has_tried_both_ends = tried > len(ends)  # the start came before them
    return tried if has_tried_both_ends and Status.UNBOUNDED in followers.statuses else 0

"""A coarse map of F along the follower's responses, from samples alone, to choose where descents start.

Where a nonconvex follower's response jumps, the best x may lie in a sliver that random restarts miss. Sampling is
far cheaper than solving, but stands in for a response only in a few variables.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from bilevel_nl._backends.outcome import Status
from bilevel_nl._follower.sampling import promising, scatter
from bilevel_nl._model.algebra.sparse import Vector
from bilevel_nl._model.bilevel import excess
from bilevel_nl._solvers.run.run import Run

from .descent import Start

_MOST_FOLLOWER_VARIABLES = 3
_MOST_LEADER_VARIABLES = 4  # for its corners
_MOST_IN_A_RESPONSE = 50  # variables, for the same
_TRIED = 40  # values of x, before the follower is said to have no best response
_TRYING_WORK = 0.5
_SAMPLES = 256  # of x, and of y at each x
_WORK = 0.1
_CANDIDATES = 4


def survey(run: Run) -> Iterator[Start]:
    """Starts at true responses, each better than the best point at the time that it is asked for."""
    bilevel, levels = run.bilevel, run.levels
    if run.structure.is_equilibrium or len(bilevel.players) != 1 or not len(bilevel.x) or len(bilevel.prices):
        return
    if len(bilevel.y) > _MOST_FOLLOWER_VARIABLES or run.levels.followers.custom is not None:
        return
    points = _sampled_responses(run)
    values = bilevel.objective.at_many(points)[:, 0]
    missed = excess(bilevel.rows.at_many(points), bilevel.row_lower, bilevel.row_upper).sum(axis=1)
    for k in promising(points[:, bilevel.x], values, missed)[:_CANDIDATES]:
        if missed[k] or not run.incumbent.improves(values[k]):
            return
        response = levels.followers.best_response(points[k])
        if levels.is_feasible(response) and run.incumbent.improves(bilevel.objective.value(response.z)):
            run.verifier.note(response.z, "relax")
            yield Start(levels.lift(response), "branch", feasible=True, bounds=bilevel.holding_integers(response.z))


def follower_is_endless(run: Run) -> int:
    """The number of x tried, if the follower gains for ever at some and has a best response at none. Else zero."""
    bilevel, followers = run.bilevel, run.levels.followers
    if followers.merged is None or Status.SOLVED in followers.statuses:
        return 0
    samples = scatter(bilevel.start, bilevel.lower, bilevel.upper, _TRIED, np.random.default_rng(run.options.seed))
    ends = [np.where(np.isfinite(limit), limit, bilevel.start) for limit in (bilevel.lower, bilevel.upper)]
    points, limit = np.vstack([bilevel.start, *ends, samples]), run.clock.work + _TRYING_WORK
    points[:, bilevel.integers] = np.round(points[:, bilevel.integers])
    for count, z in enumerate(points, 1):
        if (response := followers.best_response(z)).found:
            if run.levels.is_feasible(response):
                run.verifier.note(response.z, "relax")
            return 0
        if run.clock.work > limit:
            return count if count > len(ends) and Status.UNBOUNDED in followers.statuses else 0
    return len(points) if Status.UNBOUNDED in followers.statuses else 0


def corners(run: Run) -> Iterator[Start]:
    """Starts at the responses to the corners of a small box of x. An exponential may be flat everywhere but there."""
    bilevel, levels = run.bilevel, run.levels
    x = bilevel.x[(bilevel.lower < bilevel.upper)[bilevel.x]]
    if levels.followers.merged is None or len(x) > _MOST_LEADER_VARIABLES or len(bilevel.y) > _MOST_IN_A_RESPONSE:
        return
    base = bilevel.start if run.best is None else run.best.z
    ends = [[end for end in (bilevel.lower[j], bilevel.upper[j]) if np.isfinite(end)] or [base[j]] for j in x]
    limit = run.clock.work + _WORK
    for corner in itertools.product(*ends):
        z = base.copy()
        z[x] = corner
        if run.clock.work > limit or np.array_equal(z, base):
            continue
        response = levels.followers.best_response(z)
        if response.found:
            response = levels.completed(response)
        if levels.is_feasible(response) and run.incumbent.improves(bilevel.objective.value(response.z)):
            run.verifier.note(response.z, "relax")
            yield Start(levels.lift(response), "branch", feasible=True, bounds=bilevel.holding_integers(response.z))


def _sampled_responses(run: Run) -> Vector:
    """Seeded x, each with the follower's best among seeded y; an x at which none is feasible is left out."""
    bilevel, (solver,) = run.bilevel, run.levels.followers.players
    assert solver.player.objective is not None
    random = np.random.default_rng([run.options.seed, _SAMPLES])
    samples = scatter(bilevel.start, bilevel.lower, bilevel.upper, _SAMPLES, random)
    samples[:, bilevel.integers] = np.round(samples[:, bilevel.integers])
    found, limit = [], run.clock.work + _WORK
    for z in samples:
        points = np.tile(z, (_SAMPLES, 1))
        points[:, bilevel.y] = samples[:, bilevel.y]
        values = solver.player.objective.at_many(points)[:, 0]
        usable = np.isfinite(values) & (solver.violations(points) == 0)
        if usable.any():
            found.append(points[np.where(usable, values, np.inf).argmin()])
        run.clock.work += 2e-4 + 1e-7 * points.size
        run.clock.check()
        if run.clock.work > limit:
            break
    return np.reshape(found, (-1, bilevel.n))

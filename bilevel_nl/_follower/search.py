"""A multistart search for a follower's best response: the last resort, for one that is not smooth and convex.

It samples y, descends from the samples that look best, and goes on by random search where Ipopt stalls.
It is a heuristic. A response that it finds can show that a point is not optimal, but it gives no bound.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bilevel_nl._backends.outcome import Outcome, Status
from bilevel_nl._core.tolerances import RESPONSE_FEASIBILITY
from bilevel_nl._follower.unbounded.edges import point_on_unbounded_fall
from bilevel_nl._follower.unbounded.responses import without_unattained
from bilevel_nl._model.algebra.sparse import Vector

from .sampling import promising, scatter
from .solver import EXACT_RESPONSE, IN_BASIN, PlayerSolver

# Samples. A brief search runs at each x that a method tries, and a thorough one in the final check.
_BRIEF_SEARCH_SAMPLES = 200
_THOROUGH_SEARCH_SAMPLES = 600
_MOST_SEARCH_ENTRIES = 10**6  # samples times variables, which limits the memory and time for a large model
_FEWEST_SEARCH_SAMPLES = 16  # however large it is; `promising` needs some neighbours to compare

# Local solves, besides the one from z: from the most promising samples, and from the first ones whatever their value.
_BRIEF_SEARCH_STARTS = (3, 0)
_THOROUGH_SEARCH_STARTS = (8, 12)
_LARGE_SEARCH_STARTS = (2, 2)  # for a thorough search of a large follower, whose solves are dear
_LARGE_SEARCH_VARIABLES = 50  # a follower with more is large

# Ipopt's iterations from each start. It seldom converges at a kink, so more would be wasted there.
_SMOOTH_SEARCH_ITERATIONS = 100
_NONSMOOTH_SEARCH_ITERATIONS = 15

# The random search. Each round tries a batch of steps from the best point so far.
_RANDOM_SEARCH_ROUNDS = 25  # after these, even the longest step is a few millionths of y's size
_MOST_RANDOM_STEPS = 64  # in a batch
_FEWEST_RANDOM_STEPS = 8  # however large the model is
_MOST_RANDOM_ENTRIES = 10**5  # steps times variables, between those two
_RANDOM_MOVING_SHARE = 0.7  # of the variables, in a step; the others stay, as they must on a kink or a limit
_OWN_SIZE_PERIOD = 4  # one step in this many is as long as |y| itself, for a y that is next to zero

# The lengths of those steps, as powers of ten times max(1, |y|). Both ends of the range fall as the rounds pass.
_SHORTEST_STEP_EXPONENT = -3
_SHORTEST_STEP_ROUNDS = 2.5  # for each factor of ten, so that it ends near 1e-13, the last digits of y
_LONGEST_STEP_EXPONENT = 0.5
_LONGEST_STEP_ROUNDS = 4  # slower, so that a search that has lagged can catch up

# Work, in about seconds.
_SAMPLING_WORK = 2e-3  # for drawing and ranking the samples
_RANDOM_ROUND_WORK = 2e-4  # for a round of the random search
_SAMPLED_ENTRY_WORK = 1e-7  # in either, for each variable of each point


def search_responses(solver: PlayerSolver, z: Vector, thorough: bool = False) -> list[Outcome]:
    """Responses from z and from seeded starts, best first."""
    random = np.random.default_rng([solver.seed, thorough])
    current = z[: solver.bilevel.n]
    samples = _samples(solver, current, thorough, random)
    values = solver.objective.at_many(samples)[:, 0]
    violations = solver.violations(samples)
    solver.clock.work += _SAMPLING_WORK + _SAMPLED_ENTRY_WORK * samples.size

    feasible = samples[violations == 0]
    if solver.violation(z) <= RESPONSE_FEASIBILITY:
        feasible = np.vstack([current, feasible])
    if (falling := point_on_unbounded_fall(solver, feasible)) is not None:
        return [solver.as_outcome(falling, Status.UNBOUNDED)]

    promising_count, arbitrary_count = _numbers_of_starts(solver, thorough)
    ranked = promising(samples[:, solver.y], values, violations)[:promising_count]
    outcomes = _descents(solver, [z, *samples[ranked]], samples[:arbitrary_count])
    best = min(outcomes, key=solver.penalised_value)

    # At a kink, a jump or the edge of a domain, Ipopt stalls and only sampling makes progress.
    stalled = []
    from_z = outcomes[0]
    if thorough and not from_z.solved:
        stalled.append(current)
    if len(ranked):
        best_sample = ranked[0]
        if values[best_sample] < solver.penalised_value(best) and violations[best_sample] == 0:
            stalled.append(samples[best_sample])
    if not best.solved or not solver.objective.smooth:
        stalled.append(best.point)
    if best.status is not Status.UNBOUNDED:  # or else sampling would go further out, and hide the cause
        outcomes += [_random_search(solver, start, random) for start in stalled]
    return without_unattained(solver, sorted(outcomes, key=solver.penalised_value))


def _samples(solver: PlayerSolver, z: Vector, thorough: bool, random: np.random.Generator) -> Vector:
    """Copies of z with other values of y, one in each row."""
    wanted = _THOROUGH_SEARCH_SAMPLES if thorough else _BRIEF_SEARCH_SAMPLES
    count = max(_FEWEST_SEARCH_SAMPLES, min(wanted, _MOST_SEARCH_ENTRIES // solver.bilevel.n))
    samples = np.tile(z, (count, 1))
    samples[:, solver.y] = scatter(z[solver.y], *solver.y_bounds, count, random)
    return samples


def _numbers_of_starts(solver: PlayerSolver, thorough: bool) -> tuple[int, int]:
    if not thorough:
        return _BRIEF_SEARCH_STARTS
    if len(solver.y) > _LARGE_SEARCH_VARIABLES:
        return _LARGE_SEARCH_STARTS
    return _THOROUGH_SEARCH_STARTS


def _descents(solver: PlayerSolver, promising_starts: list[Vector], arbitrary_starts: Vector) -> list[Outcome]:
    """Those from promising starts keep to their basins. The others may go anywhere."""
    is_smooth = solver.objective.smooth and solver.player.rows.smooth
    iterations = _SMOOTH_SEARCH_ITERATIONS if is_smooth else _NONSMOOTH_SEARCH_ITERATIONS
    outcomes = [solver.descend(start, replace(IN_BASIN, iterations=iterations)) for start in promising_starts]
    outcomes += [solver.descend(start, replace(EXACT_RESPONSE, iterations=iterations)) for start in arbitrary_starts]
    return outcomes


def _random_search(solver: PlayerSolver, z: Vector, random: np.random.Generator) -> Outcome:
    """Among feasible points, at many scales at once."""
    objective = solver.objective
    count = max(_FEWEST_RANDOM_STEPS, min(_MOST_RANDOM_STEPS, _MOST_RANDOM_ENTRIES // len(z)))
    value = objective.value(z) if solver.violation(z) <= RESPONSE_FEASIBILITY else np.inf
    for round_number in range(_RANDOM_SEARCH_ROUNDS):
        y = z[solver.y]
        points = np.tile(z, (count, 1))
        points[:, solver.y] = np.clip(y + _random_steps(y, count, round_number, random), *solver.y_bounds)
        is_feasible = solver.violations(points) == 0
        values = np.nan_to_num(objective.at_many(points)[:, 0], nan=np.inf, posinf=np.inf)
        values = np.where(is_feasible, values, np.inf)
        if values.min() < value:
            z = points[values.argmin()]
            value = float(values.min())
    solver.clock.work += _RANDOM_SEARCH_ROUNDS * (_RANDOM_ROUND_WORK + _SAMPLED_ENTRY_WORK * count * len(z))
    return replace(solver.as_outcome(z), value=value)


def _random_steps(y: Vector, count: int, round_number: int, random: np.random.Generator) -> Vector:
    shortest = _SHORTEST_STEP_EXPONENT - round_number / _SHORTEST_STEP_ROUNDS
    longest = _LONGEST_STEP_EXPONENT - round_number / _LONGEST_STEP_ROUNDS
    lengths = 10 ** random.uniform(shortest, longest, (count, 1)) * np.maximum(1, np.abs(y))
    lengths[::_OWN_SIZE_PERIOD] = np.abs(y)
    steps = lengths * random.uniform(-1, 1, (count, len(y)))
    stays = random.random((count, len(y))) >= _RANDOM_MOVING_SHARE
    steps[stays] *= 0
    return steps

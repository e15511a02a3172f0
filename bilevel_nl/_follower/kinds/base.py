"""What every kind of follower provides, with defaults that assume only that it is continuous and has an objective."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bilevel_nl._backends.continuous.nlp_settings import Settings
from bilevel_nl._backends.outcome import Outcome, Status
from bilevel_nl._core.tolerances import ROUNDING
from bilevel_nl._follower.multipliers import fit_multipliers
from bilevel_nl._follower.residuals import would_jump, would_move
from bilevel_nl._follower.search import search_responses
from bilevel_nl._follower.solver import PlayerSolver
from bilevel_nl._follower.spatial import spatial_bound
from bilevel_nl._follower.unbounded.slopes import FLAT_NEIGHBOURHOOD, end_of_a_slope, unbounded_ray
from bilevel_nl._model.algebra.sparse import Vector
from bilevel_nl._model.bilevel import Multipliers

# What a follower may gain and still count as optimal, in its scaled objective, so that its units do not matter.
_ALLOWED_FOLLOWER_GAIN = 1e-8  # a hundred times the tolerance of its local solves
_USUAL_FOLLOWER_VALUE = 10.0  # above this, the gain is relative: 1e-9 of the value
_VARIATION_SAMPLES = 8  # they need only show the order of size of the terms that y can change

_CUTOFF_MARGIN = 0.1  # of the allowed gain: SCIP is asked for this much more, so that rounding cannot undo its proof

# Moving a point onto the response next to it.
_LAST_DIGIT_SOLVE = Settings(tolerance=1e-22, iterations=40, push=1e-9, barrier=1e-9)  # for a minimum as flat as y^4
_LEAST_REFINING_GAIN = 1e-13  # of |f|: less may be the rounding of the two values
_LEAST_SLOPE_MOVE = 1e-7  # of a variable's size, along a slope: less is within the accuracy of any point


class Finding(NamedTuple):
    """What solving a follower afresh shows of a point. It is proved optimal if the bound is near its own value."""

    response: Outcome  # the best that was found
    least: float  # what the response is worth; infinite if there is none
    bound: float = -np.inf  # no response has a lower value
    moved: int | None = None  # a variable that the player would move, however little that gains
    why: str = ""  # the reason, for the user, that there is no better bound
    library: str = ""  # whose tree the bound rests on, if it was not checked


@dataclass(frozen=True)
class Follower:
    """A follower at the x of a point z. This class is also the most general kind: it is searched, and SCIP proves it.

    Claims rest on `finding` and `is_only_response`, and on the tolerance from `value_and_terms` and `allowed_gain`.
    The other methods only suggest points and multipliers.
    """

    solver: PlayerSolver
    z: Vector
    kind_at: Callable[[PlayerSolver, Vector], Follower]  # `follower_at`, for a kind that is made of other followers

    def applies(self) -> bool:
        """Whether the player is of this kind at z's x, given that no earlier kind in the table applies."""
        return True

    # For the methods

    def responses(self, settings: Settings) -> list[Outcome]:
        """At least one, best first, with z's y as the start. `settings` may allow a rough solve."""
        return search_responses(self.solver, self.z)

    def is_rough_solution(self, response: Outcome, settings: Settings) -> bool:
        """Whether the response solves it to the tolerance of `settings`, but too roughly to compare ties."""
        return False

    def ties_with(self, best: Outcome) -> bool:
        """Whether z is as good as this best response, and may take its multipliers."""
        return False

    # For the final check

    @property
    def provable(self) -> bool:
        """Whether only rounding can leave a finding without a bound."""
        return False

    def value_and_terms(self) -> tuple[float, float]:
        """Its value at z, and the size of the terms of that value."""
        objective = self.solver.objective
        return objective.value(self.z), float(objective.term_sizes(self.z)[0])

    def allowed_gain(self) -> float:
        """What it may gain by moving, and still count as optimal: 1e-8 max(1, |f| / 10), and the rounding of f.

        A large term that it cannot change should add nothing. A provable kind sees to that by judging each variable.
        For the others, |f| counts only up to what f varies by.
        """
        value, terms = self.value_and_terms()
        size = abs(value)
        if not self.provable and not size <= _USUAL_FOLLOWER_VALUE:
            size = min(size, self._variation())
        return float(allowed_gains(size, terms))

    def finding(self, enough: float, thorough: bool) -> Finding:
        """The best response that can be found, and a bound on the value of all.

        `enough` is the bound that would prove z optimal: its value less the allowed gain. Without `thorough`, the
        search is brief, and there is no bound. Nor is one sought once z is seen not to be optimal.
        """
        solver = self.solver
        response = search_responses(solver, self.z, thorough)[0]
        least = solver.penalised_value(response)
        may_be_optimal = response.status is not Status.UNBOUNDED and enough <= least < np.inf
        if not (thorough and may_be_optimal):
            return Finding(response, least)
        if (moved := would_jump(solver, self.z, response)) is not None:
            return Finding(response, least, moved=moved)
        if (on_a_slope := self._finding_on_a_slope(response, least)) is not None:
            return on_a_slope
        return self._finding_by_scip(response, least, enough)

    def is_only_response(self) -> bool:
        """Whether z, which is a best response, is proved to be the only one."""
        return False

    # For a point that is to be returned

    def preferred_nearby(self) -> Vector | None:
        """The local solution next to z, if the follower prefers it."""
        nearby = self._point_if_lower(self.solver.descend(self.z, _LAST_DIGIT_SOLVE))
        further = end_of_a_slope(self.solver, self.z if nearby is None else nearby, _LEAST_SLOPE_MOVE)
        return nearby if further is None else further

    def multipliers(self) -> Multipliers | None:
        """At z, which is a best response. None for a kind that has none."""
        return fit_multipliers(self.solver, self.z)

    # Steps of the above, which other kinds share

    def _allowance(self, enough: float) -> float:
        """The gain that is allowed if `enough` is the bound that proves z."""
        value, _ = self.value_and_terms()
        return value - enough

    def _variation(self) -> float:
        """How much f changes as its variables move by about their own size."""
        solver = self.solver
        y = self.z[solver.y]
        steps = np.random.default_rng(0).uniform(-1, 1, (_VARIATION_SAMPLES, len(y))) * np.maximum(1, np.abs(y))
        points = np.tile(self.z[: solver.bilevel.n], (_VARIATION_SAMPLES, 1))
        points[:, solver.y] = np.clip(y + steps, *solver.y_bounds)
        return solver.largest_change(self.z, points)

    def _finding_by_scip(self, response: Outcome, least: float, enough: float) -> Finding:
        """SCIP's bound, unless a response is below it by more than the allowed gain, which shows it to be wrong."""
        allowance = self._allowance(enough)
        scip = spatial_bound(self.solver, self.z, cutoff=enough + _CUTOFF_MARGIN * allowance)
        if scip.response is not None and self.solver.penalised_value(scip.response) < least:
            response = scip.response
            least = self.solver.penalised_value(response)
        if scip.bound > least + allowance:
            return Finding(response, least, why="a reply is better than SCIP's bound")
        return Finding(response, least, min(scip.bound, least), why=scip.why, library="SCIP")

    def _finding_on_a_slope(self, response: Outcome, least: float) -> Finding | None:
        """A finding that rejects z, if z is on a slope that is too gentle for values to show."""
        solver = self.solver
        if solver.structure.is_at_most_quadratic:
            return None
        no_multipliers = np.zeros(len(solver.player.rows))
        if (ray := unbounded_ray(solver, self.z, no_multipliers)) is not None:
            return Finding(response, least, moved=int(solver.y[np.abs(ray).argmax()]))
        if (end := end_of_a_slope(solver, self.z, FLAT_NEIGHBOURHOOD)) is not None:
            return Finding(solver.as_outcome(end), least, moved=most_moved(self.z, end))
        return None

    def _point_if_lower(self, response: Outcome) -> Vector | None:
        value = self.solver.objective.value(self.z)
        is_lower = self.solver.penalised_value(response) < value - _LEAST_REFINING_GAIN * abs(value)
        return response.point if is_lower else None

    def _point_if_preferred(self, exact: Outcome) -> Vector | None:
        """The point of an exact response, if the follower prefers it to z in some part or as a whole."""
        if would_move(self.solver, self.z, exact) is not None:
            return exact.point
        return self._point_if_lower(exact)


def allowed_gains(size: Vector | float, terms: Vector | float) -> Vector:
    """For followers whose values have these sizes, and are sums of these terms."""
    return _ALLOWED_FOLLOWER_GAIN * np.fmax(1, size / _USUAL_FOLLOWER_VALUE) + ROUNDING * terms


def most_moved(start: Vector, end: Vector) -> int:
    """The variable to name in a message about this move."""
    return int(np.abs(end - start).argmax())

"""Followers that are solved one part at a time. Each part is a follower of its own kind."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from bilevel_nl._backends.continuous.nlp_settings import Settings
from bilevel_nl._backends.outcome import Outcome, Status
from bilevel_nl._follower.solver import EXACT_RESPONSE
from bilevel_nl._model.algebra.sparse import Indices, Mask, Vector
from bilevel_nl._model.bilevel import Multipliers

from .base import Finding, Follower, most_moved

# The whole has the last of these that any part has: if one part is infeasible, so is the whole.
_STATUS_PRECEDENCE = (Status.SOLVED, Status.FAILED, Status.UNBOUNDED, Status.INFEASIBLE)


class _FollowerPart(NamedTuple):
    follower: Follower  # it has the whole objective, with the other parts' variables held at the start
    rows: Indices  # the positions of its rows among the whole's


class SplitFollower(Follower):
    """The base of kinds with parts that share no row and no term of f.

    A variable that is in no part must have only one feasible value, which `start` gives it.
    """

    @property
    def positions_by_part(self) -> list[Indices]:
        """Among the player's variables."""
        raise NotImplementedError

    @property
    def start(self) -> Vector:
        """Where the variables that a part does not own are held."""
        return self.z

    @cached_property
    def parts(self) -> list[_FollowerPart]:
        parts = []
        for positions in self.positions_by_part:
            solver, rows = self.solver.part(positions)
            parts.append(_FollowerPart(self.kind_at(solver, self.start), rows))
        return parts

    def responses(self, settings: Settings) -> list[Outcome]:
        """Each part's best together, and then with one part changed at a time, in case that ties."""
        by_part = [part.follower.responses(settings) for part in self.parts]
        best = [responses[0] for responses in by_part]
        combinations = [best]
        for number, (_, *others) in enumerate(by_part):
            combinations += [[*best[:number], other, *best[number + 1 :]] for other in others]
        return [self._joined(combination) for combination in combinations]

    def finding(self, enough: float, thorough: bool) -> Finding:
        """The sum of the parts' findings.

        Let s be the start, and f_k(y_k) the value of f with only part k moved from s. No term joins two parts, so

            f(y) = f(s) + sum over k of (f_k(y_k) - f(s)).

        No row joins two either, so each y_k of a feasible y is feasible for its part, and f_k(y_k) >= bound_k. Hence

            f(y) >= f(s) + sum over k of (bound_k - f(s)).

        The parts' best responses together have the value that the same sum gives. Each part is asked to gain no more
        than an equal share of the allowance.
        """
        at_start = self.solver.objective.value(self.start)
        share = self._allowance(enough) / max(len(self.parts), 1)
        findings = [self._finding_of_part(part.follower, at_start, share, thorough) for part in self.parts]
        return Finding(
            response=self._joined([finding.response for finding in findings]),
            least=at_start + sum(finding.least - at_start for finding in findings),
            bound=at_start + sum(finding.bound - at_start for finding in findings),
            moved=next((finding.moved for finding in findings if finding.moved is not None), None),
            why=next((finding.why for finding in findings if finding.why), ""),
            library=next((finding.library for finding in findings if finding.library), ""),
        )

    def _finding_of_part(self, part: Follower, at_start: float, share: float, thorough: bool) -> Finding:
        """It must also be optimal by its own allowance, since another part's size excuses nothing in this one."""
        enough_alone = at_start - part.allowed_gain()
        enough = max(enough_alone, at_start - share)
        finding = part.finding(enough, thorough)
        if finding.moved is None and finding.least < enough_alone:
            finding = finding._replace(moved=most_moved(self.start, finding.response.point))
        if finding.bound < enough_alone:
            finding = finding._replace(bound=-np.inf)
        if not finding.bound < enough:  # this part is not the reason for a missing proof
            finding = finding._replace(why="")
        return finding

    def is_only_response(self) -> bool:
        """The set of best responses is the product of the parts' sets."""
        return all(part.follower.is_only_response() for part in self.parts)

    def _joined(self, outcomes: list[Outcome]) -> Outcome:
        """One response, from one for each part."""
        point = self.start.copy()
        multipliers = Multipliers(np.zeros(len(self.solver.player.rows)), np.zeros(len(self.z)))
        for part, outcome in zip(self.parts, outcomes):
            y = part.follower.solver.y
            point[y] = outcome.point[y]
            multipliers.rows[part.rows] = outcome.multipliers.rows
            multipliers.bounds[y] = outcome.multipliers.bounds[y]
        status = max((outcome.status for outcome in outcomes), key=_STATUS_PRECEDENCE.index, default=Status.SOLVED)
        all_have_values = all(outcome.value < np.inf for outcome in outcomes)
        value = self.solver.objective.value(point) if all_have_values else np.inf
        return Outcome(status, point, value, multipliers)


class SeparableFollower(SplitFollower):
    """Not smooth and convex, but in independent parts. Six parts with two minima each need 12 solves, not 64."""

    def applies(self) -> bool:
        return len(self.solver.parts) > 1

    @property
    def positions_by_part(self) -> list[Indices]:
        return self.solver.parts


class PinnedFollower(SplitFollower):
    """Its rows hold a variable at a bound where a derivative is infinite, as with sqrt(y) at a closed site.

    It then has no multipliers. The variables that are not held are its one part, which may have them.
    """

    def applies(self) -> bool:
        return self.solver.is_steep_at_a_bound and bool(self._is_pinned.any())

    @cached_property
    def _is_pinned(self) -> Mask:
        """The variables whose lower bound is the only value that the linear rows leave them at this x."""
        solver = self.solver
        bilevel = solver.bilevel
        lower, upper = bilevel.implied_for(solver.player, *bilevel.holding(self.z, solver.y))
        return ((lower == upper) & (lower == bilevel.lower))[solver.y]

    @cached_property
    def start(self) -> Vector:
        pinned = self.solver.y[self._is_pinned]
        start = self.z.copy()
        start[pinned] = self.solver.bilevel.lower[pinned]
        return start

    @property
    def positions_by_part(self) -> list[Indices]:
        return [] if self._is_pinned.all() else [np.flatnonzero(~self._is_pinned)]

    def finding(self, enough: float, thorough: bool) -> Finding:
        """z must also have the start's value. In the rows a y of 1e-9 passes for zero, but its square root does not."""
        finding = super().finding(enough, thorough)
        value, _ = self.value_and_terms()
        if abs(self.solver.objective.value(self.start) - value) <= self._allowance(enough):
            return finding
        return finding._replace(moved=most_moved(self.start, self.z))

    def preferred_nearby(self) -> Vector | None:
        best = self.responses(EXACT_RESPONSE)[0]
        return best.point if best.solved else None

    def multipliers(self) -> Multipliers | None:
        return None

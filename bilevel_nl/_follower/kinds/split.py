"""Followers that are solved one part at a time. Each part is a follower of its own kind."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from bilevel_nl._backends.continuous.nlp_settings import Settings
from bilevel_nl._backends.outcome import Outcome, Status
from bilevel_nl._core.tolerances import POINT_ACCURACY
from bilevel_nl._follower.solver import EXACT_RESPONSE, PlayerSolver, relative_distance
from bilevel_nl._model.algebra.sparse import Mask, Vector
from bilevel_nl._model.bilevel import Multipliers

from .base import Finding, Follower, most_moved

# The whole has the last of these that any part has: if one part is infeasible, so is the whole.
_STATUS_PRECEDENCE = (Status.SOLVED, Status.FAILED, Status.UNBOUNDED, Status.INFEASIBLE)
_MOST_OTHER_RESPONSES = 48  # beside the best, since each is as long as the whole: three for each of sixteen parts


class SplitFollower(Follower):
    """The base of kinds with parts that share no row and no term of f.

    A variable that is in no part must have only one feasible value, which `start` gives it.
    """

    @property
    def solvers(self) -> list[PlayerSolver]:
        """One for each part, with its place in the whole."""
        raise NotImplementedError

    @property
    def start(self) -> Vector:
        """Where the variables that a part does not own are held."""
        return self.z

    @cached_property
    def parts(self) -> list[Follower]:
        return [self.kind_at(solver, self.start[solver.player.whereabouts.columns]) for solver in self.solvers]

    def responses(self, settings: Settings) -> list[Outcome]:
        """Each part's best together, and then with one part changed at a time, in case that ties."""
        by_part = [part.responses(settings) for part in self.parts]
        best = [responses[0] for responses in by_part]
        changes = [
            (other.value - first.value, number, other)
            for number, (first, *others) in enumerate(by_part)
            for other in others
            if other.solved and relative_distance(other.point, first.point) > POINT_ACCURACY
        ]
        changes.sort(key=lambda change: change[0])
        whole = self._joined(best)
        others = [
            self._with_part(whole, self.parts[number], other) for _, number, other in changes[:_MOST_OTHER_RESPONSES]
        ]
        return [whole, *others]

    def finding(self, enough: float, thorough: bool) -> Finding:
        """The sum of the parts' findings.

        Let s be the start, and f_k the objective of part k, which is f but for terms that the part cannot change.
        No term joins two parts, so

            f(y) = f(s) + sum over k of (f_k(y_k) - f_k(s_k)).

        No row joins two either, so each y_k of a feasible y is feasible for its part, and f_k(y_k) >= bound_k. Hence

            f(y) >= f(s) + sum over k of (bound_k - f_k(s_k)).

        The parts' best responses together have the value that the same sum gives. Each part is asked to gain no more
        than an equal share of the allowance.
        """
        at_start = self.solver.objective.value(self.start)
        share = self._allowance(enough) / max(len(self.parts), 1)
        values = [part.solver.objective.value(part.z) for part in self.parts]
        findings = []
        for part, value in zip(self.parts, values):
            findings.append(self._finding_of_part(part, value, share, thorough))
            if findings[-1].bound == -np.inf:  # the sum has no bound now, so a tighter proof of the rest is wasted
                share = np.inf
        return Finding(
            response=self._joined([finding.response for finding in findings]),
            least=at_start + sum(finding.least - value for finding, value in zip(findings, values)),
            bound=at_start + sum(finding.bound - value for finding, value in zip(findings, values)),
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
            finding = finding._replace(moved=most_moved(part.z, finding.response.point))
        if finding.moved is not None:
            finding = finding._replace(moved=int(part.solver.player.whereabouts.columns[finding.moved]))
        if finding.bound < enough_alone:
            finding = finding._replace(bound=-np.inf)
        if not finding.bound < enough:  # this part is not the reason for a missing proof
            finding = finding._replace(why="")
        return finding

    def is_only_response(self) -> bool:
        """The set of best responses is the product of the parts' sets."""
        return all(part.is_only_response() for part in self.parts)

    def _joined(self, outcomes: list[Outcome]) -> Outcome:
        """One response, from one for each part."""
        point = self.start.copy()
        multipliers = Multipliers(np.zeros(len(self.solver.player.rows)), np.zeros(len(self.z)))
        for part, outcome in zip(self.parts, outcomes):
            part.solver.player.put(outcome.point, point)
            part.solver.player.put_multipliers(outcome.multipliers, multipliers)
        status = max((outcome.status for outcome in outcomes), key=_STATUS_PRECEDENCE.index, default=Status.SOLVED)
        all_have_values = all(outcome.value < np.inf for outcome in outcomes)
        value = self.solver.objective.value(point) if all_have_values else np.inf
        return Outcome(status, point, value, multipliers)

    def _with_part(self, whole: Outcome, part: Follower, outcome: Outcome) -> Outcome:
        """The whole response with another for this part."""
        point = whole.point.copy()
        multipliers = Multipliers(whole.multipliers.rows.copy(), whole.multipliers.bounds.copy())
        part.solver.player.put(outcome.point, point)
        part.solver.player.put_multipliers(outcome.multipliers, multipliers)
        value = self.solver.objective.value(point) if whole.value < np.inf else np.inf
        return Outcome(whole.status, point, value, multipliers)


class SeparableFollower(SplitFollower):
    """In independent pieces that no one solve settles. Six with two minima each need 12 solves, not 64."""

    def applies(self) -> bool:
        solver = self.solver
        if not solver.pieces:
            return False
        return solver.player.norms is not None or not (
            solver.objective.smooth and solver.structure.is_convex_at(self.z)
        )

    @property
    def solvers(self) -> list[PlayerSolver]:
        return self.solver.pieces

    @property
    def provable(self) -> bool:
        return all(part.provable for part in self.parts)

    def preferred_nearby(self) -> Vector | None:
        point = self.z.copy()
        for part in self.parts:
            if (nearby := part.preferred_nearby()) is not None:
                part.solver.player.put(nearby, point)
        return None if np.array_equal(point, self.z) else point

    def multipliers(self) -> Multipliers | None:
        multipliers = Multipliers(np.zeros(len(self.solver.player.rows)), np.zeros(len(self.z)))
        for part in self.parts:
            if (own := part.multipliers()) is None:
                return None
            part.solver.player.put_multipliers(own, multipliers)
        return multipliers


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
    def solvers(self) -> list[PlayerSolver]:
        return [] if self._is_pinned.all() else [self.solver.part(np.flatnonzero(~self._is_pinned))]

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

"""The kinds of follower. Each can respond at a given x, and say what bound it has on any other response.

A new kind is a class here, and an entry in `_KINDS`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bilevel_nl._backends.continuous.nlp import Settings
from bilevel_nl._backends.outcome import Outcome, Status
from bilevel_nl._core.tolerances import ROUNDING
from bilevel_nl._model.algebra.convexity import is_semidefinite
from bilevel_nl._model.algebra.functions import Functions
from bilevel_nl._model.algebra.sparse import Indices, Mask, Vector, largest
from bilevel_nl._model.bilevel import Multipliers

from .exact import exact_response
from .integer import continuous_response, integer_response, would_change
from .residuals import scaled_projection, would_jump, would_move
from .slopes import NEIGHBOURHOOD
from .solver import EXACT, PlayerSolver
from .spatial import prove

_GAIN = 1e-8  # in the follower's scaled objective, so that its units do not matter
_USUAL_LEVEL = 10.0  # of that objective; above it, the gain is relative
_LEAST_MOVE = 1e-7  # of a variable's size
_LAST_DIGIT = Settings(tolerance=1e-22, iterations=40, push=1e-9, barrier=1e-9)  # for a minimum as flat as y^4


class Finding(NamedTuple):
    """What solving a follower afresh shows of a point. It is proved optimal if the bound is near its own value."""

    response: Outcome
    least: float  # what the response is worth; infinite if there is none
    bound: float = -np.inf  # no response is worth less
    moved: int | None = None  # a variable that the player would move, however little that gains
    why: str = ""  # there is no better bound
    library: str = ""  # whose tree the bound rests on, if it was not checked


@dataclass(frozen=True)
class Follower:
    """Any follower with an objective, at the x of a point z. With nothing more known, SCIP must prove it."""

    solver: PlayerSolver
    z: Vector

    convex = False  # whether all its best responses share their multipliers

    def applies(self) -> bool:
        return True

    @property
    def provable(self) -> bool:
        """Whether only rounding can leave a finding without a bound."""
        return False

    @property
    def objective(self) -> Functions:
        assert self.solver.player.objective is not None
        return self.solver.player.objective

    def level(self) -> tuple[float, float]:
        """Its value at z, and the size of the terms of that value."""
        return self.objective.value(self.z), float(self.objective.term_sizes(self.z)[0])

    def allowed_gain(self) -> float:
        """What it may gain by moving, and still count as optimal. A large term that it cannot change adds nothing."""
        now, terms = self.level()
        size = abs(now) if self.provable or abs(now) <= _USUAL_LEVEL else min(abs(now), self.solver.variation(self.z))
        return _GAIN * max(1, size / _USUAL_LEVEL) + ROUNDING * terms

    def responses(self, settings: Settings) -> list[Outcome]:
        """Best first, with z's y as the start."""
        return self.solver.search(self.z)

    def finding(self, enough: float, thorough: bool) -> Finding:
        """`enough` is the bound that would prove z optimal. Without `thorough`, a search is brief."""
        response = self.solver.search(self.z, thorough)[0]
        least = self.solver.worth(response)
        if response.status is Status.UNBOUNDED or not (thorough and enough <= least < np.inf):
            return Finding(response, least)
        if (moved := would_jump(self.solver, self.z, response)) is not None:
            return Finding(response, least, moved=moved)
        if (sloping := self._on_a_slope(response, least)) is not None:
            return sloping
        proof = prove(self.solver, self.z, enough + 0.1 * (self.level()[0] - enough))
        if proof.response is not None and (found := self.solver.worth(proof.response)) < least:
            response, least = proof.response, found
        if proof.bound > least + (self.level()[0] - enough):  # a response has shown it to be wrong
            return Finding(response, least, why="a reply is better than SCIP's bound")
        return Finding(response, least, min(proof.bound, least), why=proof.why, library="SCIP")

    def _on_a_slope(self, response: Outcome, least: float) -> Finding | None:
        """If z is on one that is too gentle for values to show."""
        solver, z = self.solver, self.z
        if solver.structure.is_at_most_quadratic:
            return None
        if (ray := solver.endless_ray(solver.as_outcome(z))) is not None:
            return Finding(response, least, moved=int(solver.y[np.abs(ray).argmax()]))
        if (lower := solver.further_down(z, NEIGHBOURHOOD)) is not None:
            return Finding(lower, least, moved=int(np.abs(lower.point - z).argmax()))
        return None

    def preferred_nearby(self) -> Vector | None:
        """The local solution next to z, if the follower prefers it."""
        nearby = self._if_it_gains(self.solver.descend(self.z, _LAST_DIGIT))
        lower = self.solver.further_down(self.z if nearby is None else nearby, _LEAST_MOVE)
        return nearby if lower is None else lower.point

    def _if_it_gains(self, response: Outcome) -> Vector | None:
        value = self.objective.value(self.z)
        return response.point if self.solver.worth(response) < value - 1e-13 * abs(value) else None

    def multipliers(self) -> Multipliers | None:
        """At z, which is a best response. None for a kind that has none."""
        return self.solver.fit_multipliers(self.z)

    def is_only_response(self) -> bool:
        """Whether z is proved to be its one best response."""
        return False


class Kinked(Follower):
    """Convex, but not smooth. A subgradient may still give a bound."""

    def applies(self) -> bool:
        return self.solver.structure.is_convex_at(self.z)

    def finding(self, enough: float, thorough: bool) -> Finding:
        response = exact_response(self.solver, self.z)
        least = response.value if response.solved else self.solver.worth(response)
        if response.status is Status.UNBOUNDED or least == np.inf:
            if response.status is not Status.FAILED or self.solver.structure.is_linear:
                return Finding(response, np.inf)
        elif response.solved or response.bound >= enough or least < enough:
            moved = would_move(self.solver, self.z, response) if response.solved and self.provable else None
            sloping = self._on_a_slope(response, least) if moved is None and least >= enough else None
            return sloping or Finding(response, least, response.bound, moved)
        return super().finding(enough, thorough)

    def multipliers(self) -> Multipliers | None:
        """A fit in least squares would lose the tiny multipliers of a flat follower."""
        response, z = (
            exact_response(self.solver, self.z) if not self.solver.structure.is_at_most_quadratic else None,
            self.z,
        )
        if (
            response is not None
            and response.solved
            and largest((response.point - z) / np.maximum(np.abs(z), 1)) <= 1e-8
        ):
            return response.multipliers
        return super().multipliers()


class Convex(Kinked):
    """An LP, a convex QP, or a convex program with a smooth objective."""

    convex = True

    @property
    def provable(self) -> bool:
        return self.solver.player.field.smooth and self.solver.player.rows.smooth

    def applies(self) -> bool:
        return self.objective.smooth and super().applies()

    def responses(self, settings: Settings) -> list[Outcome]:
        solver, z = self.solver, self.z
        first = exact_response(solver, z) if settings is EXACT else solver.descend(z, settings)
        if settings is EXACT and first.status is Status.FAILED and solver.worth(first) < np.inf:
            first = solver.descend(z)  # it may lack multipliers, and then has no exact KKT point
        settled = first.status in (Status.SOLVED, Status.UNBOUNDED) or solver.structure.is_linear
        return [first] if settled else super().responses(settings)

    def preferred_nearby(self) -> Vector | None:
        if not (response := exact_response(self.solver, self.z)).solved:
            return super().preferred_nearby()
        return response.point if would_move(self.solver, self.z, response) is not None else self._if_it_gains(response)

    def is_only_response(self) -> bool:
        solver, z = self.solver, self.z
        if (
            not (response := exact_response(solver, z)).solved
            or largest((response.point - z) / solver.bilevel.sizes(z)) > 1e-11
        ):
            return False
        inside = np.flatnonzero(response.multipliers.bounds[solver.y] == 0)
        curvature = solver.player.curvature(z, response.multipliers.rows)
        return is_semidefinite(curvature.take_rows(inside).take_columns(solver.y[inside]), strictly=True)


class Integer(Follower):
    """A MILP or a convex MIQP. It has no multipliers."""

    def applies(self) -> bool:
        return bool(len(self.solver.player.integers))

    @property
    def provable(self) -> bool:
        return True

    def responses(self, settings: Settings) -> list[Outcome]:
        return [integer_response(self.solver, self.z)]

    def finding(self, enough: float, thorough: bool) -> Finding:
        response = integer_response(self.solver, self.z, confirmed=True)
        if not response.solved:
            return Finding(response, np.inf)
        moved = would_change(self.solver, self.z, response) if response.value >= enough else None
        return Finding(response, response.value, response.bound, moved, library=response.library)

    def preferred_nearby(self) -> Vector | None:
        if len(self.solver.player.integers) == len(self.solver.y):
            return None
        if not (response := continuous_response(self.solver, self.z)).solved:
            return None
        return response.point if would_move(self.solver, self.z, response) is not None else self._if_it_gains(response)

    def multipliers(self) -> Multipliers | None:
        return None


class Split(Follower):
    """Solved one part at a time, with the other variables held."""

    @cached_property
    def parts(self) -> list[tuple[Follower, Indices]]:
        """Each with the positions of its rows."""
        raise NotImplementedError

    @property
    def start(self) -> Vector:
        return self.z

    def _joined(self, outcomes: list[Outcome]) -> Outcome:
        point, rows, bounds = self.start.copy(), np.zeros(len(self.solver.player.rows)), np.zeros(len(self.z))
        for (part, own_rows), outcome in zip(self.parts, outcomes):
            y = part.solver.y
            point[y], rows[own_rows], bounds[y] = (
                outcome.point[y],
                outcome.multipliers.rows,
                outcome.multipliers.bounds[y],
            )
        order = (Status.SOLVED, Status.FAILED, Status.UNBOUNDED, Status.INFEASIBLE)
        status = max((outcome.status for outcome in outcomes), key=order.index, default=Status.SOLVED)
        value = self.objective.value(point) if all(outcome.value < np.inf for outcome in outcomes) else np.inf
        return Outcome(status, point, value, Multipliers(rows, bounds))

    def responses(self, settings: Settings) -> list[Outcome]:
        """Each part's best together, and then with one part changed at a time, in case that ties."""
        each = [part.responses(settings) for part, _ in self.parts]
        best = [outcomes[0] for outcomes in each]
        changed = [[*best[:k], other, *best[k + 1 :]] for k, outcomes in enumerate(each) for other in outcomes[1:]]
        return [self._joined(outcomes) for outcomes in (best, *changed)]

    def finding(self, enough: float, thorough: bool) -> Finding:
        now = self.objective.value(self.start)  # every part's objective is the whole one
        share = (self.level()[0] - enough) / max(len(self.parts), 1)
        findings, why, moved = [], "", None
        for part, _ in self.parts:
            own = now - part.allowed_gain()  # another part's size excuses nothing in this one
            needed = max(own, now - share)
            found = part.finding(needed, thorough)
            if found.moved is None and found.least < own:
                found = found._replace(moved=int(np.abs(found.response.point - self.start).argmax()))
            if found.bound < own:
                found = found._replace(bound=-np.inf)
            why = why or (found.why if found.bound < needed else "")
            moved = found.moved if moved is None else moved
            findings.append(found)
        least = now + sum(found.least - now for found in findings)
        bound = now + sum(found.bound - now for found in findings)
        library = next((found.library for found in findings if found.library), "")
        return Finding(self._joined([found.response for found in findings]), least, bound, moved, why, library)

    def is_only_response(self) -> bool:
        return all(part.is_only_response() for part, _ in self.parts)

    def _part(self, positions: Indices) -> tuple[Follower, Indices]:
        solver, rows = self.solver.part(positions)
        return follower_at(solver, self.start), rows


class Separable(Split):
    """Not smooth and convex, but in independent parts. Six with two wells each need 12 local solves, not 64."""

    def applies(self) -> bool:
        return len(self.solver.parts) > 1

    @cached_property
    def parts(self) -> list[tuple[Follower, Indices]]:
        return [self._part(positions) for positions in self.solver.parts]


class Pinned(Split):
    """Its rows hold a variable where a derivative is infinite, as at a closed site. It then has no multipliers."""

    def applies(self) -> bool:
        return self.solver.is_steep_at_a_bound and bool(self._held.any())

    @cached_property
    def _held(self) -> Mask:
        solver, bilevel = self.solver, self.solver.bilevel
        lower, upper = bilevel.implied_for(solver.player, *bilevel.holding(self.z, solver.y))
        return ((lower == upper) & (lower == bilevel.lower))[solver.y]

    @cached_property
    def start(self) -> Vector:
        z, held = self.z.copy(), self.solver.y[self._held]
        z[held] = self.solver.bilevel.lower[held]
        return z

    @cached_property
    def parts(self) -> list[tuple[Follower, Indices]]:
        return [] if self._held.all() else [self._part(np.flatnonzero(~self._held))]

    def finding(self, enough: float, thorough: bool) -> Finding:
        found = super().finding(enough, thorough)
        if abs(self.objective.value(self.start) - self.level()[0]) <= self.level()[0] - enough:
            return found
        return found._replace(moved=int(np.abs(self.z - self.start).argmax()))  # sqrt(1e-9) is far from zero

    def preferred_nearby(self) -> Vector | None:
        return response.point if (response := self.responses(EXACT)[0]).solved else None

    def multipliers(self) -> Multipliers | None:
        return None


class Variational(Follower):
    """A variational inequality. `Followers` finds its responses, as it does a game's, from the KKT conditions."""

    def applies(self) -> bool:
        return self.solver.player.objective is None

    @property
    def provable(self) -> bool:
        player = self.solver.player
        return player.field.smooth and player.rows.smooth and self.solver.structure.is_convex_at(self.z)

    def level(self) -> tuple[float, float]:
        terms = float(np.abs(self.solver.player.field(self.z)) @ np.abs(self.z[self.solver.y]))
        return terms, terms

    def finding(self, enough: float, thorough: bool) -> Finding:
        """By Fukushima's regularised gap, which is zero only at a solution."""
        solver, z, level = self.solver, self.z, self.level()[0]
        y, field = z[solver.y], solver.player.field(z)
        response = solver.project(z, y - field)
        step = response.point[solver.y] - y
        gap = (
            solver.worth(replace(response, value=float(field @ step + step @ step / 2))) if response.solved else np.inf
        )
        if not solver.structure.is_convex_at(z) or response.status is Status.INFEASIBLE:
            return Finding(response, level + gap)
        exact = scaled_projection(solver, z, response.multipliers.rows)
        if not exact.solved:
            return Finding(response, level + gap)
        if not response.solved:  # a set with no interior stops Ipopt, but not the pivoting method
            gap = float(field @ (exact.point - z)[solver.y])
        return Finding(response, level + gap, level + gap, would_move(solver, z, exact))


_KINDS = (Variational, Integer, Pinned, Convex, Separable, Kinked, Follower)  # the first that applies is taken


def follower_at(solver: PlayerSolver, z: Vector) -> Follower:
    """The kind can change with x: x * y^2 is convex only for some."""
    return next(follower for kind in _KINDS if (follower := kind(solver, z)).applies())

"""The followers' response to the leader's x, with ties broken for the leader."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bilevel_nl._backends.continuous.nlp_settings import Settings
from bilevel_nl._backends.outcome import Status
from bilevel_nl._core.clock import Clock
from bilevel_nl._core.tolerances import FEASIBILITY
from bilevel_nl._follower.kinds.table import follower_at
from bilevel_nl._model.algebra.sparse import Vector
from bilevel_nl._model.bilevel import Member, Multipliers
from bilevel_nl._model.structure.problem import Structure

from .duals import fit_prices
from .equilibrium import EquilibriumSolver
from .multipliers import estimate_multipliers, gather_multipliers
from .solver import EXACT_RESPONSE, PlayerSolver, relative_distance
from .ties import OptimisticChoice

# How far a point is moved to put it on the exact response, relative to max(1, each variable's size).
_LEAST_REFINING_MOVE = 1e-8  # a tenth of the accuracy that points are taken to have; less is not worth another check
_MOST_REFINING_MOVE = 1e-2  # more would make it another point, and not a better copy of this one


@dataclass(frozen=True)
class Response:
    status: Status
    z: Vector
    multipliers: Multipliers | None  # None if no response was found, or the follower has none

    @property
    def found(self) -> bool:
        return self.status is Status.SOLVED


class Followers:
    """All of a problem's followers, as the methods see them. No response is verified here.

    `custom` is the user's own solver for them, from z to z with y replaced.
    """

    def __init__(
        self,
        structure: Structure,
        clock: Clock,
        seed: int,
        custom: Callable[[Vector], Vector] | None = None,
        proof_work: float = 1.0,
    ) -> None:
        self.structure = structure
        self.bilevel = structure.bilevel
        self.clock = clock
        self.custom = custom
        self.players = [PlayerSolver(follower, clock, seed, proof_work) for follower in structure.followers]
        self.statuses: set[Status] = set()  # of all responses so far, to explain a failure
        self._last_points: dict[Status, Vector] = {}  # at which a response had each status
        self._optimistic_choice = OptimisticChoice(self.bilevel, clock)

    @property
    def merged(self) -> PlayerSolver | None:
        """The solver for `Structure.merged`: all followers as one optimisation problem, if they are one."""
        return None if self.structure.merged is None else self.players[0]

    def of(self, numbers: tuple[int, ...]) -> PlayerSolver:
        """The solver for just these of the file's followers, who are members of one player."""
        solver = next(it for it in self.players if any(member.number == numbers[0] for member in it.player.members))
        if len(numbers) == len(solver.player.members):
            return solver
        y = np.concatenate([self.bilevel.members[number].variables for number in numbers])
        return solver.part(np.flatnonzero(np.isin(solver.y, y)))

    def best_response(self, z: Vector, settings: Settings = EXACT_RESPONSE) -> Response:
        """The y in z is the start, and is kept if it ties with the best response and suits the leader better."""
        z = np.clip(z[: self.bilevel.n], self.bilevel.lower, self.bilevel.upper)
        if self.custom is not None:
            response = self.with_multipliers(self.custom(z))
        elif self.merged is None:
            equilibrium = self._equilibrium_solver.solve(z)
            response = Response(equilibrium.status, equilibrium.point, equilibrium.multipliers)
        else:
            response = self._optimum(self.merged, z, settings)
        self.note(response.status, z)
        if self.structure.uses_duals and response.multipliers is not None:
            return replace(response, z=self.bilevel.prices.stated(response.z, response.multipliers))
        return response

    def note(self, status: Status, z: Vector) -> None:
        """How the search for a response at z's x ended."""
        self.statuses.add(status)
        self._last_points[status] = z[: self.bilevel.n].copy()

    def member_with(self, status: Status) -> Member | None:
        """Of several independent followers, one that has this status alone, at the last x where they had it."""
        if self.merged is None or len(self.merged.player.members) < 2 or status not in self._last_points:
            return None
        member = _member_with(status, self.merged, self._last_points[status])
        return None if member is None else self.bilevel.members[member.number]

    def with_multipliers(self, z: Vector) -> Response:
        """Take z as the response, and estimate its multipliers. Only its feasibility is tested."""
        is_feasible = all(solver.violation(z) <= FEASIBILITY for solver in self.players)
        multipliers = self.gather([estimate_multipliers(solver, z) for solver in self.players])
        return Response(Status.SOLVED if is_feasible else Status.INFEASIBLE, z, multipliers)

    def at_verified_point(self, z: Vector) -> Response:
        """A verified point as a response. Its multipliers agree with any prices that it states."""
        solvers = []
        by_solver = []
        for solver in self.players:
            fit = fit_prices(solver.priced, z)
            if fit is None or solver.priced is not solver:
                if (multipliers := follower_at(solver, z).multipliers()) is None:
                    return Response(Status.SOLVED, z, None)
                solvers.append(solver)
                by_solver.append(multipliers)
            if fit is not None:  # these come later, and so take the place of the others
                solvers.append(solver.priced)
                by_solver.append(fit.multipliers)
        players = [solver.player for solver in solvers]
        return Response(Status.SOLVED, z, gather_multipliers(self.bilevel, players, by_solver))

    def refined(self, z: Vector) -> Vector | None:
        """The exact response next to z, if z is only near one: a follower's gap of 1e-8 can buy the leader 1e-4."""
        if self.merged is None:
            return None
        point = follower_at(self.merged, z).preferred_nearby()
        if point is None:
            return None
        return point if _LEAST_REFINING_MOVE < relative_distance(point, z) <= _MOST_REFINING_MOVE else None

    def gather(self, by_player: list[Multipliers]) -> Multipliers:
        """The multipliers of the whole problem, from each player's own."""
        return gather_multipliers(self.bilevel, self.bilevel.players, by_player)

    @cached_property
    def _equilibrium_solver(self) -> EquilibriumSolver:
        return EquilibriumSolver(self.bilevel, self.clock)

    def _optimum(self, solver: PlayerSolver, z: Vector, settings: Settings) -> Response:
        follower = follower_at(solver, z)
        responses = follower.responses(settings)
        best = responses[0]
        if not follower.is_rough_solution(best, settings):
            if best.status is Status.UNBOUNDED:
                return Response(best.status, z, None)
            if not best.solved and solver.penalised_value(best) == np.inf:
                return Response(best.status, z, None)
            if len(solver.player.integers):  # it has no multipliers, and its ties are not broken
                return Response(Status.SOLVED, best.point, None)
            best = self._optimistic_choice.among(follower, responses)
        multipliers = gather_multipliers(self.bilevel, [solver.player], [best.multipliers])
        return Response(Status.SOLVED, best.point, multipliers)


def _member_with(status: Status, solver: PlayerSolver, z: Vector) -> Member | None:
    if len(solver.player.members) == 1:
        return solver.player.members[0]
    for piece in solver.smaller():
        own = z[piece.player.whereabouts.columns]
        if follower_at(piece, own).responses(EXACT_RESPONSE)[0].status is status:
            return _member_with(status, piece, own)
    return None

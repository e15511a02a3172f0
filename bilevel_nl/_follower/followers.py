"""The followers' response to the leader's x, with ties broken for the leader."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bilevel_nl._backends.complementarity.homotopy import MpecSolver
from bilevel_nl._backends.continuous.nlp import Settings
from bilevel_nl._backends.continuous.smooth import SmoothProgram
from bilevel_nl._backends.outcome import Outcome, Status
from bilevel_nl._core.clock import Clock
from bilevel_nl._core.tolerances import RESPONSE_FEASIBILITY, RESPONSE_TIE
from bilevel_nl._model.algebra.functions import Functions
from bilevel_nl._model.algebra.sparse import Sparse, Vector, indices, largest
from bilevel_nl._model.bilevel import Multipliers, Prices
from bilevel_nl._model.structure.problem import Structure
from bilevel_nl._reformulations.kkt import KktForm

from .duals import fit_prices
from .kinds import follower_at
from .residuals import would_move
from .solver import EXACT, PlayerSolver


@dataclass(frozen=True)
class Response:
    status: Status
    z: Vector
    multipliers: Multipliers | None  # None if no response was found, or the follower has none

    @property
    def found(self) -> bool:
        return self.status is Status.SOLVED


class Followers:
    def __init__(
        self,
        structure: Structure,
        clock: Clock,
        seed: int,
        custom: Callable[[Vector], Vector] | None = None,
        proof_work: float = 1.0,
    ) -> None:
        self.structure = structure
        self.bilevel, self.clock, self.custom = structure.bilevel, clock, custom
        self.players = [PlayerSolver(follower, clock, seed, proof_work) for follower in structure.followers]
        self.statuses: set[Status] = set()  # of all responses so far, to explain a failure

    @cached_property
    def merged(self) -> PlayerSolver | None:
        """The solver for `Structure.merged`."""
        if (merged := self.structure.merged) is None:
            return None
        if len(self.players) == 1:
            return self.players[0]
        return PlayerSolver(merged, self.clock, 0)

    def best_response(self, z: Vector, settings: Settings = EXACT) -> Response:
        """The y in z is the start, and is kept if it ties with the best response and suits the leader better."""
        z = np.clip(z[: self.bilevel.n], self.bilevel.lower, self.bilevel.upper)
        if self.custom is not None:
            response = self.with_multipliers(self.custom(z))
        elif self.merged is None:
            response = self._equilibrium(z)
        else:
            response = self._optimum(self.merged, z, settings)
        self.statuses.add(response.status)
        if len(self.bilevel.prices) and response.multipliers is not None:
            return replace(response, z=self.bilevel.prices.stated(response.z, response.multipliers))
        return response

    def with_multipliers(self, z: Vector) -> Response:
        """Take z as the response."""
        feasible = all(solver.violation(z) <= 1e-6 for solver in self.players)
        multipliers = self.gather([solver.estimate_multipliers(z) for solver in self.players])
        return Response(Status.SOLVED if feasible else Status.INFEASIBLE, z, multipliers)

    def at_answer(self, z: Vector) -> Response:
        """The multipliers at a verified point."""
        fits = [fit_prices(solver, z) for solver in self.players]
        found = [fit.multipliers if fit else follower_at(own, z).multipliers() for fit, own in zip(fits, self.players)]
        known = [own for own in found if own is not None]
        return Response(Status.SOLVED, z, self.gather(known) if len(known) == len(found) else None)

    def refined(self, z: Vector) -> Vector | None:
        """The exact response next to z, if z is only near one: a follower's gap of 1e-8 can buy the leader 1e-4."""
        if self.merged is None:
            return None
        point = follower_at(self.merged, z).preferred_nearby()
        return point if point is not None and 1e-8 < largest((point - z) / np.maximum(np.abs(z), 1)) <= 1e-2 else None

    def gather(self, by_player: list[Multipliers]) -> Multipliers:
        multipliers = self.bilevel.no_multipliers()
        for player, own in zip(self.bilevel.players, by_player):
            multipliers.rows[player.row_indices] = own.rows
            multipliers.bounds[player.variables] = own.bounds[player.variables]
        return multipliers

    def _spread(self, solver: PlayerSolver, own: Multipliers) -> Multipliers:
        multipliers = self.bilevel.no_multipliers()
        multipliers.rows[solver.player.row_indices], multipliers.bounds[solver.y] = own.rows, own.bounds[solver.y]
        return multipliers

    def _optimum(self, solver: PlayerSolver, z: Vector, settings: Settings) -> Response:
        follower = follower_at(solver, z)
        outcomes = follower.responses(settings)
        if (
            follower.convex and outcomes[0].solved and settings.tolerance > RESPONSE_FEASIBILITY
        ):  # too rough to compare ties
            return Response(Status.SOLVED, outcomes[0].point, self._spread(solver, outcomes[0].multipliers))
        best, least = outcomes[0], solver.worth(outcomes[0])
        if best.status is Status.UNBOUNDED or (least == np.inf and not best.solved):
            return Response(best.status, z, None)
        if len(solver.player.integers):
            return Response(Status.SOLVED, best.point, None)
        level = least + RESPONSE_TIE * max(1, abs(least))
        tied = [best, *(outcome for outcome in outcomes[1:] if outcome.solved and solver.worth(outcome) <= level)]
        if solver.structure.is_linear and best.solved:
            tied += self._best_on_face(solver, best)
        elif (
            follower.convex
            and solver.violation(z) <= RESPONSE_FEASIBILITY
            and follower.objective.value(z) <= best.value
        ):
            # A convex problem has the same multipliers at every solution.
            tied += [replace(best, point=z)] if would_move(solver, z, best) is None else []
        chosen = min(tied, key=self._leader_rank)
        return Response(Status.SOLVED, chosen.point, self._spread(solver, chosen.multipliers))

    def _leader_rank(self, outcome: Outcome) -> tuple[float, float]:
        value = self.bilevel.objective.value(outcome.point)
        return max(self.bilevel.violation(outcome.point), 1e-7), (value if value == value else np.inf)

    @cached_property
    def _leader_over_y(self) -> SmoothProgram:
        return SmoothProgram(self.bilevel.objective, self.bilevel.rows, self.clock, self.bilevel.y)

    def _best_on_face(self, solver: PlayerSolver, optimum: Outcome) -> list[Outcome]:
        """An LP's solutions are the feasible points at which everything with a multiplier stays active."""
        bilevel, multipliers = self.bilevel, self._spread(solver, optimum.multipliers)
        # Costs that move with x are only as exact as x is, and may just miss a tie.
        priced = len(solver.player.field.pattern.row) or solver.player.rows.curved.any()
        zero = RESPONSE_FEASIBILITY if priced else 0.0
        if np.count_nonzero(np.abs(np.r_[multipliers.rows, multipliers.bounds]) > zero) >= len(bilevel.y):
            return []  # a basis of nonzero multipliers: the solution is unique

        def face(lower: Vector, upper: Vector, multiplier: Vector) -> tuple[Vector, Vector]:
            return np.where(multiplier < -zero, upper, lower), np.where(multiplier > zero, lower, upper)

        low, high = face(bilevel.row_lower, bilevel.row_upper, multipliers.rows)
        low[bilevel.is_row_on_x], high[bilevel.is_row_on_x] = -np.inf, np.inf
        best = self._leader_over_y.solve(
            optimum.point, face(bilevel.lower, bilevel.upper, multipliers.bounds), (low, high)
        )
        return [replace(optimum, point=best.point)] if best.solved else []

    @cached_property
    def _conditions(self) -> tuple[KktForm, MpecSolver]:
        """The followers' KKT conditions alone, as a problem of feasibility with x held."""
        bilevel, own = self.bilevel, self.bilevel.is_follower_row
        kkt = KktForm(
            replace(
                bilevel,
                objective=Functions.affine(bilevel.rows.z, Sparse.of((1, 0))),
                row_lower=np.where(own, bilevel.row_lower, -np.inf),
                row_upper=np.where(own, bilevel.row_upper, np.inf),
                complements=indices([]).reshape(0, 3),
                prices=Prices.none(),
            )
        )
        return kkt, MpecSolver(kkt.mpec, self.clock, free=np.delete(np.arange(len(kkt.mpec.lower)), kkt.bilevel.x))

    def _equilibrium(self, z: Vector) -> Response:
        kkt, solver = self._conditions
        bounds = kkt.mpec.lower, kkt.mpec.upper
        outcome = solver.penalise(kkt.lift(z), bounds, first=1.0)
        if not outcome.solved:
            outcome = solver.relax(kkt.lift(z), bounds)
        return Response(outcome.status, outcome.point[: len(z)], kkt.multipliers(outcome.point))

"""The response of followers that are not one optimisation problem: a game, or a variational inequality."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bilevel_nl._backends.complementarity.homotopy import MpecSolver
from bilevel_nl._backends.outcome import Outcome
from bilevel_nl._core.clock import Clock
from bilevel_nl._model.algebra.functions import Functions
from bilevel_nl._model.algebra.sparse import Sparse, Vector, indices
from bilevel_nl._model.bilevel import Bilevel, Prices
from bilevel_nl._reformulations.kkt import KktForm

_FIRST_EQUILIBRIUM_PENALTY = 1.0  # on the pairs' products; there is no objective for it to outweigh


class EquilibriumSolver:
    """It solves the followers' KKT conditions alone, as a problem of feasibility with x held.

    A solution is an equilibrium if the followers are convex. If not, it is a candidate for the final check to judge.
    """

    def __init__(self, bilevel: Bilevel, clock: Clock) -> None:
        self._kkt = KktForm(_without_the_leader(bilevel))
        all_but_x = np.delete(np.arange(len(self._kkt.mpec.lower)), self._kkt.bilevel.x)
        self._solver = MpecSolver(self._kkt.mpec, clock, free=all_but_x)

    def solve(self, z: Vector) -> Outcome:
        """From z's y, by a penalty or else by relaxing the pairs. The outcome has the model's variables and rows."""
        kkt = self._kkt
        bounds = kkt.mpec.lower, kkt.mpec.upper
        outcome = self._solver.penalise(kkt.lift(z), bounds, first=_FIRST_EQUILIBRIUM_PENALTY)
        if not outcome.solved:
            outcome = self._solver.relax(kkt.lift(z), bounds)
        return replace(outcome, point=outcome.point[: len(z)], multipliers=kkt.multipliers(outcome.point))


def _without_the_leader(bilevel: Bilevel) -> Bilevel:
    """With F = 0, and none of the leader's rows, pairs or prices."""
    return replace(
        bilevel,
        objective=Functions.affine(bilevel.rows.z, Sparse.of((1, 0))),
        row_lower=np.where(bilevel.is_follower_row, bilevel.row_lower, -np.inf),
        row_upper=np.where(bilevel.is_follower_row, bilevel.row_upper, np.inf),
        complements=indices([]).reshape(0, 3),
        prices=Prices.none(),
    )

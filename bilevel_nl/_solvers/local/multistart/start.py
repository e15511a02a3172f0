"""How a descent begins, and how it has ended."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from bilevel_nl._backends.complementarity.homotopy import Bounds
from bilevel_nl._backends.outcome import Status
from bilevel_nl._follower.followers import Response
from bilevel_nl._model.algebra.sparse import Vector
from bilevel_nl._solvers.run.levels import Levels


@dataclass(frozen=True)
class Homotopy:
    name: str  # "penalise", "relax", or "branch" to stay on the branch of the start
    first: float = 1.0  # the first weight on the pairs' products, or the first bound on them


ON_BRANCH = Homotopy("branch")
GENTLE_RELAXATION = Homotopy("relax", 1.0)  # picks a branch late, and finds the best optima
TIGHT_RELAXATION = Homotopy("relax", 1e-2)  # stays near its start
HEAVY_PENALTY = Homotopy("penalise", 100.0)  # takes the fewest iterations
MEDIUM_PENALTY = Homotopy("penalise", 10.0)  # between that and the next
LIGHT_PENALTY = Homotopy("penalise", 1.0)  # weighs the pairs as it does the scaled F
FAINT_PENALTY = Homotopy("penalise", 1e-3)  # finds the high point, if the leader can induce it


@dataclass(frozen=True)
class Start:
    w: Vector
    homotopy: Homotopy
    feasible: bool = False  # whether w holds a true response
    cuts_only: bool = False  # whether cuts alone, with no KKT conditions, stand for the follower
    bounds: Bounds | None = None  # on z, in place of the problem's

    @staticmethod
    def at_response(levels: Levels, response: Response, feasible: bool = True) -> Start:
        """On its branch, with the integers held."""
        bounds = levels.bilevel.holding_integers(response.z)
        return Start(levels.lift(response), ON_BRANCH, feasible, bounds=bounds)


@dataclass
class DescentResult:
    status: Status = Status.FAILED
    value: float = np.inf  # where the descent ended, whether or not that is the best point
    leads: list[Start] = field(default_factory=list)  # starts that it came across

    @property
    def found_a_point(self) -> bool:
        return self.value < np.inf

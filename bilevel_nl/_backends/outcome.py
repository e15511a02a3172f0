"""What the solvers of single-level programs return."""

import math
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from bilevel_nl._model.algebra.sparse import Mask, Vector
from bilevel_nl._model.bilevel import Multipliers
from bilevel_nl._model.mpec import Lpec


class Status(Enum):
    SOLVED = auto()
    INFEASIBLE = auto()  # only locally, from an NLP solver
    UNBOUNDED = auto()
    FAILED = auto()  # includes a sub-solver's own iteration limit; the point may still be of use


@dataclass(frozen=True)
class Outcome:
    status: Status
    point: Vector
    value: float
    multipliers: Multipliers
    ray: Vector | None = None  # along which the objective falls without limit, if the solver has one
    bound: float = -math.inf  # no feasible point is better; only a checked solve or a trusted library raises it
    library: str = ""  # whose tree the bound rests on, if it was not checked

    @property
    def solved(self) -> bool:
        return self.status is Status.SOLVED


def unsolved(problem: Lpec, status: Status) -> Outcome:
    """An outcome with no solution in it. Its point is the one within the bounds that is nearest to the origin."""
    point = np.clip(0.0, problem.lower, problem.upper)
    zeros = Multipliers(np.zeros(len(problem.row_lower)), np.zeros(len(problem.cost)))
    return Outcome(status, point, np.inf, zeros)


@dataclass(frozen=True)
class SimplexBasis:
    """Where one simplex solver stopped, for another to start. It has an entry for each variable and then each row."""

    nonbasic: Mask
    values: Vector  # a nonbasic entry is at the limit that is nearer to this

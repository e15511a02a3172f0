"""What every engine returns."""

import math
from dataclasses import dataclass
from enum import Enum, auto

from bilevel_nl._model.algebra.sparse import Vector
from bilevel_nl._model.bilevel import Multipliers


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
    ray: Vector | None = None  # along which the objective falls for ever, if the engine has one
    bound: float = -math.inf  # no feasible point is better; only a checked solve or a trusted library raises it
    library: str = ""  # whose tree the bound rests on, if it was not checked

    @property
    def solved(self) -> bool:
        return self.status is Status.SOLVED

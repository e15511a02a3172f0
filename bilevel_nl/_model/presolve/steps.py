"""The steps of presolve, in order. To add one, write its file and give it a row in STEPS.

A step reads a problem through its `Evaluators`, and changes nothing in them. It returns a `Rewriting`, or None if it
has nothing to do.
"""

from collections.abc import Callable

import numpy as np

from bilevel_nl._model.algebra.sparse import Vector
from bilevel_nl._model.evaluators import Evaluators

from .big_m import tighten_big_m
from .origin import move_origin
from .rewriting import Rewriting

STEPS: tuple[Callable[[Evaluators], Rewriting | None], ...] = (
    tighten_big_m,  # makes each big-M only as large as it needs to be; the variables stay as they are
    move_origin,  # measures variables that are far from zero from a nearer point; the way back is an offset
)


def presolve(evaluators: Evaluators) -> tuple[Evaluators, Vector]:
    """The evaluators of the problem after every step, and its origin: the file's variables are its own plus that."""
    origin = np.zeros(evaluators.n)
    for step in STEPS:
        rewriting = step(evaluators)
        if rewriting is None:
            continue
        evaluators = Evaluators(rewriting.problem, evaluators.partition)
        if rewriting.offset is not None:
            origin += rewriting.offset
    return evaluators, origin

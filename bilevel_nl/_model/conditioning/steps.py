"""The steps of conditioning, in order. To add one, write its file and give it a row in STEPS.

A step reads a problem through its `Evaluators`, and changes nothing in them. It returns a `Rewriting`, or None if it
has nothing to do. It keeps every variable and row in its place; presolve is for taking them out.

Nothing checks a step, since the final check judges the problem that the steps leave. So a step must keep the feasible
points and every follower's best responses. In particular, a leader's row must never tighten a follower's set, and the
bounds of a variable in a complementarity constraint are part of that constraint.

After the steps, tidy.py makes bounds of one-variable rows, merges parallel rows, and rounds the bounds of integers.
"""

from collections.abc import Callable

import numpy as np

from bilevel_nl._model.algebra.sparse import Vector
from bilevel_nl._model.evaluators import Evaluators

from .big_m import tighten_big_m
from .implied_by_rows import use_implied_bounds
from .origin import move_origin
from .rewriting import Rewriting

STEPS: tuple[Callable[[Evaluators], Rewriting | None], ...] = (
    use_implied_bounds,  # states each integer's range, and drops huge bounds that the rows imply
    tighten_big_m,  # makes each big-M only as large as it needs to be; the variables stay as they are
    move_origin,  # measures variables that are far from zero from a nearer point; the way back is an offset
)


def condition(evaluators: Evaluators) -> tuple[Evaluators, Vector]:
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

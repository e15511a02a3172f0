"""What a step of conditioning returns."""

from typing import NamedTuple

from bilevel_nl._io.problem import Problem
from bilevel_nl._model.algebra.sparse import Vector


class Rewriting(NamedTuple):
    """A new problem with the same variables, rows and objectives in the same order, and the way back from it."""

    problem: Problem
    offset: Vector | None = None  # the old variables are the new plus this; None if they are the same

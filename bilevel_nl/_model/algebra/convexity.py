"""A sufficient test of a follower's convexity, by the shapes of its terms and by the definiteness of Hessians."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from bilevel_nl._io.expansion import Expansion
from bilevel_nl._io.problem import Graph

from .definiteness import is_semidefinite
from .functions import Functions
from .recognition import LinearRow, Recognition, Skeleton
from .shapes import CONVEX, scaled
from .sparse import Indices, Sparse, Vector, indices

_REMEMBERED_BOXES = 4  # each x is asked about several times in a row, with the given bounds and with implied ones


@dataclass
class Convexity:
    """The question whether some functions, each times a sign, are all convex in the variables y."""

    graph: Graph
    functions: Functions
    expansions: Sequence[Expansion]
    required: list[tuple[int, float]]  # (function, sign)
    y: Indices
    units: Vector  # the graph's variables are these times those of `functions`
    linear_rows: Sequence[tuple[int, float, float]] = ()  # (function, lower, upper); only points within them matter
    _answers: dict[bytes, bool] = field(default_factory=dict, init=False)

    def holds(self, lower: Vector, upper: Vector) -> bool:
        """For all values of the other variables between the bounds, which may fix them. False means not known."""
        box = lower.tobytes() + upper.tobytes()
        if box not in self._answers:
            if len(self._answers) == _REMEMBERED_BOXES:
                self._answers.clear()
            self._answers[box] = self._holds(lower, upper)
        return self._answers[box]

    def _holds(self, lower: Vector, upper: Vector) -> bool:
        """A function passes in any of three ways.

        - Each nonlinear term has a convex shape, and the sum of its products of two variables is convex.
        - The sum of all of those has a convex shape.
        - As a whole it has one Hessian in y throughout the box, and that is semidefinite.
        """
        box = (lower * self.units).tolist(), (upper * self.units).tolist()
        shapes = Recognition(self._skeleton, set(self.y.tolist()), *box, self._rows)
        others_fixed = np.array_equal(np.delete(lower, self.y), np.delete(upper, self.y))
        for index, sign in self.required:
            expansion = self.expansions[index]
            if self._is_convex_by_parts(expansion, sign, shapes, len(lower)):
                continue
            if not expansion.terms:  # its products are its whole Hessian, and they have just failed
                return False
            if scaled(shapes.shape_of_all(expansion), sign).curvature & CONVEX:
                continue
            function = self.functions.take(indices([index]))
            varying = self.y if others_fixed else np.arange(function.n)
            if function.degree_in(varying) > 2:
                return False
            any_point = np.clip(1.0, lower, upper)
            if not self._is_semidefinite_in_y(function.hessian(any_point), sign):
                return False
        return True

    def _is_convex_by_parts(self, expansion: Expansion, sign: float, shapes: Recognition, n: int) -> bool:
        """The products are in the file's units, on which semidefiniteness does not depend."""
        for node, weight in expansion.terms:
            if not scaled(shapes.shape_at(node), sign * weight).curvature & CONVEX:
                return False
        if not expansion.products:
            return True
        half_hessian = Sparse.from_entries((n, n), expansion.products)
        return self._is_semidefinite_in_y(half_hessian + half_hessian.T, sign)

    def _is_semidefinite_in_y(self, hessian: Sparse, sign: float) -> bool:
        in_y = hessian.take_rows(self.y).take_columns(self.y)
        return is_semidefinite(in_y.scale_rows(np.full(len(self.y), sign)))

    @cached_property
    def _skeleton(self) -> Skeleton:
        return Skeleton(self.graph, [node for index, _ in self.required for node, _ in self.expansions[index].terms])

    @cached_property
    def _rows(self) -> list[LinearRow]:
        if not self._skeleton.nodes:
            return []
        functions = self.functions.take(indices([index for index, _, _ in self.linear_rows]))
        rows = [
            LinearRow({}, lower - constant, upper - constant)
            for (_, lower, upper), constant in zip(self.linear_rows, functions.constant.tolist())
        ]
        matrix = functions.linear.canonical().scale_columns(1 / self.units)
        for row, column, value in zip(matrix.row.tolist(), matrix.column.tolist(), matrix.value.tolist()):
            rows[row].coefficients[column] = value
        return rows

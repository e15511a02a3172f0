"""A sufficient test of a follower's convexity, by the shapes of its terms and by the definiteness of Hessians."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bilevel_nl._io.expansion import Expansion
from bilevel_nl._io.operators import NUMBER, VARIABLE
from bilevel_nl._io.problem import Graph

from .definiteness import is_semidefinite
from .functions import Functions
from .recognition import LinearRow, Recognition, Skeleton
from .shapes import (
    AFFINE,
    CONSTANT,
    CONVEX,
    UNKNOWN_SHAPE,
    Shape,
    has_a_rule,
    of_number,
    of_operation,
    scaled,
    shape_of,
)
from .sparse import Indices, Sparse, Vector, indices


class LimitedRows(NamedTuple):
    functions: Functions
    lower: Vector
    upper: Vector


@dataclass
class Convexity:
    """The question whether some functions, each times a sign, are all convex in the variables y."""

    graph: Graph
    functions: Functions
    expansions: Sequence[Expansion]
    required: list[tuple[int, float]]  # (function, sign)
    y: Indices
    units: Vector  # the graph's variables are these times those of `functions`

    def holds(self, lower: Vector, upper: Vector, rows: LimitedRows | None = None) -> bool:
        """For all values of the other variables between the bounds, which may fix them. False means not known.

        Only the points that meet the linear ones among `rows` matter. A function passes in any of three ways.
        - Each nonlinear term is convex by the composition rules, and so is the sum of its products of two variables.
        - Its normal form has a convex shape, which takes longer to tell.
        - As a whole it has one Hessian in y throughout the box, and that is semidefinite.
        """
        box = (lower * self.units).tolist(), (upper * self.units).tolist()
        shapes = self._shapes_as_written(*box)
        left = [
            (index, sign)
            for index, sign in self.required
            if not self._is_convex_by_parts(self.expansions[index], sign, shapes, len(lower))
        ]
        if not all(self.expansions[index].terms for index, _ in left):  # products alone are a whole Hessian
            return False
        if not left:
            return True

        recognition = self._recognition([index for index, _ in left], shapes, box, rows)
        for index, sign in left:
            shape = UNKNOWN_SHAPE if recognition is None else recognition.shape_of_all(self.expansions[index])
            if not (scaled(shape, sign).curvature & CONVEX or self._has_one_convex_hessian(index, sign, lower, upper)):
                return False
        return True

    def _has_one_convex_hessian(self, index: int, sign: float, lower: Vector, upper: Vector) -> bool:
        function = self.functions.take(indices([index]))
        others_fixed = np.array_equal(np.delete(lower, self.y), np.delete(upper, self.y))
        if function.degree_in(self.y if others_fixed else np.arange(function.n)) > 2:
            return False
        any_point = np.clip(1.0, lower, upper)
        return self._is_semidefinite_in_y(function.hessian(any_point), sign)

    def _is_convex_by_parts(self, expansion: Expansion, sign: float, shapes: dict[int, Shape], n: int) -> bool:
        """The products are in the file's units, on which semidefiniteness does not depend."""
        for node, weight in expansion.terms:
            if not scaled(shapes[node], sign * weight).curvature & CONVEX:
                return False
        if not expansion.products:
            return True
        half_hessian = Sparse.from_entries((n, n), expansion.products)
        return self._is_semidefinite_in_y(half_hessian + half_hessian.T, sign)

    def _recognition(
        self,
        wanted: list[int],
        shapes: dict[int, Shape],
        box: tuple[list[float], list[float]],
        rows: LimitedRows | None,
    ) -> Recognition | None:
        """The normal forms of these functions' terms. None if one has an operator such as sin, on which they fail."""
        skeleton = Skeleton(self.graph, [node for index in wanted for node, _ in self.expansions[index].terms])
        if not all(shapes[node].curvature or has_a_rule(self.graph.nodes[node][0]) for node in skeleton.nodes):
            return None
        return Recognition(skeleton, set(self.y.tolist()), *box, self._linear_rows(rows))

    def _is_semidefinite_in_y(self, hessian: Sparse, sign: float) -> bool:
        in_y = hessian.take_rows(self.y).take_columns(self.y)
        return is_semidefinite(in_y.scale_rows(np.full(len(self.y), sign)))

    def _shapes_as_written(self, lower: list[float], upper: list[float]) -> dict[int, Shape]:
        """Of each node in the required functions' nonlinear terms, on a box in the graph's units."""
        y = set(self.y.tolist())
        roots = [node for index, _ in self.required for node, _ in self.expansions[index].terms]
        shapes: dict[int, Shape] = {}
        for position in self.graph.below(roots):
            opcode, *operands = self.graph.nodes[position]
            if opcode == NUMBER:
                shapes[position] = of_number(operands[0])
            elif opcode == VARIABLE:
                column = operands[0]
                shapes[position] = shape_of(AFFINE if column in y else CONSTANT, lower[column], upper[column])
            else:
                same_operands = operands[0] == operands[-1]
                shapes[position] = of_operation(opcode, [shapes[operand] for operand in operands], same_operands)
        return shapes

    def _linear_rows(self, rows: LimitedRows | None) -> Iterator[LinearRow]:
        """In the graph's units. They are read only if a sign is wanted."""
        if rows is None:
            return
        functions = rows.functions
        coefficients: list[dict[int, float]] = [{} for _ in range(len(functions))]
        matrix = functions.linear.canonical().scale_columns(1 / self.units)
        for row, column, value in zip(matrix.row.tolist(), matrix.column.tolist(), matrix.value.tolist()):
            coefficients[row][column] = value
        for row in np.flatnonzero(~functions.curved).tolist():
            constant = functions.constant[row]
            yield LinearRow(coefficients[row], float(rows.lower[row] - constant), float(rows.upper[row] - constant))

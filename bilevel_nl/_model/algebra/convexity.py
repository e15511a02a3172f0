"""Sufficient tests of convexity: definiteness of a Hessian, and the composition rules of shapes.py."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bilevel_nl._core.tolerances import EPSILON, ROUNDING
from bilevel_nl._io.expansion import Expansion
from bilevel_nl._io.operators import NUMBER, VARIABLE
from bilevel_nl._io.problem import Graph

from .functions import Functions
from .shapes import AFFINE, CONSTANT, CONVEX, Shape, of_number, of_operation, product
from .sparse import Indices, Sparse, Vector, indices

_DEFINITE_EIGENVALUE = 1e-8  # the least, with a unit diagonal, that counts as positive: half the digits of a double
_DENSE_EIGENVALUE_ROWS = 1000  # they take cubic time, so a larger matrix is worth importing SciPy to factorise


def is_semidefinite(matrix: Sparse, strictly: bool = False) -> bool:
    """Whether a symmetric matrix A is positive semidefinite to rounding, or positive definite if `strictly`.

    With D the diagonal of A, the test is that no eigenvalue of D^(-1/2) A D^(-1/2) is below a margin. That matrix has
    eigenvalues of the same signs as A's, and does not depend on the units. Unless `strictly`, empty rows are left out.
    """
    matrix = matrix.canonical()
    if not np.isfinite(matrix.value).all():
        return False
    diagonal = matrix.where(matrix.row == matrix.column) @ np.ones(matrix.shape[0])
    used = np.arange(len(diagonal)) if strictly else np.unique(matrix.row)
    if np.any(diagonal[used] <= 0):  # in a semidefinite matrix, a row with a zero on the diagonal is empty
        return False
    rounding_of_zero = max(ROUNDING, EPSILON * len(used))
    margin = _DEFINITE_EIGENVALUE if strictly else -rounding_of_zero

    # By Gershgorin's theorem on D^(-1) A, which has the same eigenvalues, none is below every 2 - sum_j |a_ij| / a_ii.
    row_sums = np.bincount(matrix.row, np.abs(matrix.value), len(diagonal))
    if np.all(row_sums <= (2 - margin) * diagonal):
        return True

    inverse_root = 1 / np.sqrt(diagonal[used])
    balanced = matrix.take_rows(used).take_columns(used).scale_rows(inverse_root).T.scale_rows(inverse_root)
    if len(used) <= _DENSE_EIGENVALUE_ROWS:
        return bool(np.linalg.eigvalsh(balanced.dense())[0] >= margin)
    return _has_positive_pivots(balanced + Sparse.identity(len(used)).scale_rows(np.full(len(used), -margin)))


def _has_positive_pivots(matrix: Sparse) -> bool:
    """If rows and columns are exchanged alike, the pivots have the signs of the eigenvalues (Sylvester's law)."""
    from scipy.sparse.linalg import splu

    try:
        factors = splu(matrix.to_scipy(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:  # it is singular
        return False
    return bool(np.array_equal(factors.perm_r, factors.perm_c) and np.all(factors.U.diagonal() > 0))


@dataclass
class Convexity:
    """The question whether some functions, each times a sign, are all convex in the variables y."""

    graph: Graph
    functions: Functions
    expansions: Sequence[Expansion]
    required: list[tuple[int, float]]  # (function, sign)
    y: Indices
    units: Vector  # the graph's variables are these times those of `functions`

    def holds(self, lower: Vector, upper: Vector) -> bool:
        """For all values of the other variables between the bounds, which may fix them. False means not known.

        A function passes in either of two ways.
        - Each nonlinear term is convex by the composition rules, and so is the sum of its products of two variables.
        - As a whole it has one Hessian in y throughout the box, and that is semidefinite.
        """
        shapes = self._shapes((lower * self.units).tolist(), (upper * self.units).tolist())
        others_fixed = np.array_equal(np.delete(lower, self.y), np.delete(upper, self.y))
        for index, sign in self.required:
            expansion = self.expansions[index]
            if self._is_convex_by_parts(expansion, sign, shapes, len(lower)):
                continue
            if not expansion.terms:  # its products are its whole Hessian, and they have just failed
                return False
            function = self.functions.take(indices([index]))
            varying = self.y if others_fixed else np.arange(function.n)
            if function.degree_in(varying) > 2:
                return False
            any_point = np.clip(1.0, lower, upper)
            if not self._is_semidefinite_in_y(function.hessian(any_point), sign):
                return False
        return True

    def _is_convex_by_parts(self, expansion: Expansion, sign: float, shapes: dict[int, Shape], n: int) -> bool:
        """The products are in the file's units, on which semidefiniteness does not depend."""
        for node, weight in expansion.terms:
            if not product(of_number(sign * weight), shapes[node]).curvature & CONVEX:
                return False
        if not expansion.products:
            return True
        half_hessian = Sparse.from_entries((n, n), expansion.products)
        return self._is_semidefinite_in_y(half_hessian + half_hessian.T, sign)

    def _is_semidefinite_in_y(self, hessian: Sparse, sign: float) -> bool:
        in_y = hessian.take_rows(self.y).take_columns(self.y)
        return is_semidefinite(in_y.scale_rows(np.full(len(self.y), sign)))

    def _shapes(self, lower: list[float], upper: list[float]) -> dict[int, Shape]:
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
                shapes[position] = Shape(AFFINE if column in y else CONSTANT, lower[column], upper[column])
            else:
                same_operands = operands[0] == operands[-1]
                shapes[position] = of_operation(opcode, [shapes[operand] for operand in operands], same_operands)
        return shapes

"""A vector of functions, with exact sparse first and second derivatives."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from .sparse import Indices, Mask, Sparse, Vector, indices, renumber
from .symbolic import CompiledMatrix, Symbolic, pick, symbolic_matrix


@dataclass(frozen=True, eq=False)
class Functions:
    """constant + linear z + quadratic (z[left] * z[right]) + rest(z).

    Only `rest` is differentiated by CasADi: a dense linear or quadratic part would cost it one sweep per column.
    The symbols of a larger problem start with those of the smaller, so a longer point may be passed.
    """

    z: Symbolic
    constant: Vector
    linear: Sparse
    quadratic: Sparse  # a row for each function, and a column for each product of two variables
    left: Indices  # the first variable of each product
    right: Indices  # and the second
    rest: Symbolic  # a sparse column

    # Making and combining

    @staticmethod
    def affine(z: Symbolic, linear: Sparse, constant: Vector | float = 0.0) -> Functions:
        m = linear.shape[0]
        linear = replace(linear, shape=(m, z.numel()))
        no_products = indices([])
        return Functions(z, np.zeros(m) + constant, linear, Sparse.of((m, 0)), no_products, no_products, ca.SX(m, 1))

    @staticmethod
    def products(z: Symbolic, left: Indices, right: Indices, weights: Sparse) -> Functions:
        """weights (z[left] * z[right])"""
        zero = Functions.affine(z, Sparse.of((weights.shape[0], 0)))
        return replace(zero, quadratic=weights, left=left, right=right)

    @staticmethod
    def quadratic_form(z: Symbolic, offset: float, cost: Vector, hessian: Sparse) -> Functions:
        """The single function offset + cost'z + z'(hessian)z / 2."""
        n = len(cost)
        count = len(hessian.value)
        linear = Sparse.of((1, n), np.zeros(n), np.arange(n), cost).canonical()
        halves = Sparse.of((1, count), np.zeros(count), np.arange(count), hessian.value / 2)
        return Functions.affine(z, linear, offset) + Functions.products(z, hessian.row, hessian.column, halves)

    @staticmethod
    def general(z: Symbolic, rest: Symbolic) -> Functions:
        """Any symbolic column, all of which is left to CasADi."""
        zero = Functions.affine(z, Sparse.of((rest.numel(), 0)))
        return replace(zero, rest=ca.sparsify(rest))

    @staticmethod
    def stack(parts: Sequence[Functions]) -> Functions:
        """One below the other, as functions of the longest z. Each part's products are numbered after the last's."""
        offsets = np.cumsum([0, *(len(part.left) for part in parts)])
        width = int(offsets[-1])
        quadratic = [
            Sparse((len(part), width), part.quadratic.row, part.quadratic.column + offset, part.quadratic.value)
            for part, offset in zip(parts, offsets)
        ]
        return Functions(
            max(parts, key=lambda part: part.n).z,
            np.concatenate([part.constant for part in parts]),
            Sparse.stack([part.linear for part in parts]),
            Sparse.stack(quadratic),
            np.concatenate([part.left for part in parts]),
            np.concatenate([part.right for part in parts]),
            ca.vertcat(*(part.rest for part in parts)),
        )

    def __len__(self) -> int:
        return len(self.constant)

    @property
    def n(self) -> int:
        return self.linear.shape[1]

    def __add__(self, other: Functions) -> Functions:
        m = len(self)
        stacked = Functions.stack([self, other])
        products = stacked.quadratic  # other's are in the rows from m on
        return replace(
            stacked,
            constant=self.constant + other.constant,
            linear=self.linear + other.linear,
            quadratic=Sparse.of((m, len(stacked.left)), products.row % m, products.column, products.value),
            rest=self.rest + other.rest,
        )

    def total(self) -> Functions:
        """Their sum, as a single function."""

        def in_one_row(matrix: Sparse) -> Sparse:
            return Sparse((1, matrix.shape[1]), np.zeros_like(matrix.row), matrix.column, matrix.value)

        return replace(
            self,
            constant=self.constant.sum(keepdims=True),
            linear=in_one_row(self.linear),
            quadratic=in_one_row(self.quadratic),
            rest=ca.sum1(self.rest) if self.rest.nnz() else ca.SX(1, 1),
        )

    def over(self, z: Symbolic) -> Functions:
        """The same functions of a longer vector."""
        return replace(self, z=z, linear=replace(self.linear, shape=(len(self), z.numel())))

    def take(self, rows: Indices) -> Functions:
        """Some of the functions, with only the products that they use."""
        quadratic = self.quadratic.take_rows(rows)
        used = np.unique(quadratic.column)
        return Functions(
            z=self.z,
            constant=self.constant[rows],
            linear=self.linear.take_rows(rows),
            quadratic=quadratic.take_columns(used),
            left=self.left[used],
            right=self.right[used],
            rest=self.rest[rows.tolist(), 0] if self.rest.nnz() and len(rows) else ca.SX(len(rows), 1),
        )

    def scaled(self, factors: Vector | float, shift: Vector | float = 0.0) -> Functions:
        """factors * (self - shift)"""
        factors = np.zeros(len(self)) + factors
        return replace(
            self,
            constant=(self.constant - shift) * factors,
            linear=self.linear.scale_rows(factors),
            quadratic=self.quadratic.scale_rows(factors),
            rest=self.rest * ca.DM(factors.tolist()) if self.rest.nnz() else self.rest,
        )

    def in_units(self, units: Vector) -> Functions:
        """As functions of z / units."""
        if np.all(units == 1):
            return self
        rest = ca.substitute(self.rest, self.z, self.z * ca.DM(units.tolist())) if self.rest.nnz() else self.rest
        quadratic = self.quadratic.scale_columns(units[self.left] * units[self.right])
        return replace(self, linear=self.linear.scale_columns(units), quadratic=quadratic, rest=rest)

    # Structure

    @cached_property
    def curved(self) -> Mask:
        """Which functions are not affine."""
        mask = np.zeros(len(self), dtype=bool)
        mask[self.quadratic.row] = True
        mask[indices(self.rest.row())] = True
        return mask

    @cached_property
    def smooth(self) -> bool:
        """Whether no function has a jump or a kink, as CasADi judges from its operators and its derivative's."""
        if not self.rest.nnz():
            return True
        return bool(self.rest.is_smooth() and self._rest_jacobian.is_smooth())

    @cached_property
    def pattern(self) -> Sparse:
        """Which function depends on which variable, even through a jump."""
        rest_row, rest_column = ca.jacobian_sparsity(self.rest, self.z).get_triplet() if self.rest.nnz() else ((), ())
        left, right, _ = self.product_terms
        row = np.concatenate([self.linear.row, self.quadratic.row, self.quadratic.row, indices(rest_row)])
        column = np.concatenate([self.linear.column, left, right, indices(rest_column)])
        return Sparse.of(self.linear.shape, row, column).canonical()

    @property
    def product_terms(self) -> tuple[Indices, Indices, Vector]:
        """The two variables and the coefficient of each entry of `quadratic`, whose function is in `quadratic.row`."""
        return self.left[self.quadratic.column], self.right[self.quadratic.column], self.quadratic.value

    def degree_in(self, columns: Indices) -> int:
        """An upper bound on the degree of all the functions in these variables, for any values of the others.

        1 is affine or constant, and 2 is quadratic. 3 stands for anything else: a higher degree, no polynomial at all,
        or a `rest` that has these variables and is not smooth, since derivatives do not show a jump or a kink.
        """
        is_chosen = renumber(columns, self.n) >= 0
        left, right, _ = self.product_terms
        degree_of_products = 2 if np.any(is_chosen[left] & is_chosen[right]) else 1
        if not self.rest.nnz():
            return degree_of_products
        y = pick(self.z, columns)
        if not ca.depends_on(self.rest, y):
            return degree_of_products
        if not self.smooth:
            return 3
        if not ca.depends_on(self._rest_jacobian[:, columns.tolist()], y):
            return degree_of_products
        return 3 if ca.depends_on(self._rest_hessian[columns.tolist(), columns.tolist()], y) else 2

    # Symbolic forms

    @cached_property
    def expression(self) -> Symbolic:
        total = ca.DM(self.constant.tolist()) + ca.mtimes(self.linear.to_casadi(), self.z) + self.rest
        if len(self.left):
            total += ca.mtimes(self.quadratic.to_casadi(), pick(self.z, self.left) * pick(self.z, self.right))
        return ca.densify(total) if len(self) else ca.SX(0, 1)

    @cached_property
    def weights(self) -> Symbolic:
        """A symbol for each function, by which its Hessian is multiplied."""
        return ca.SX.sym("weight", len(self))

    @cached_property
    def _rest_jacobian(self) -> Symbolic:
        return ca.jacobian(self.rest, self.z) if self.rest.nnz() else ca.SX(len(self), self.n)

    @cached_property
    def _rest_hessian(self) -> Symbolic:
        if not self.rest.nnz():
            return ca.SX(self.n, self.n)
        hessian, _ = ca.hessian(ca.dot(self.weights, ca.densify(self.rest)), self.z)
        return hessian

    @cached_property
    def jacobian_expression(self) -> Symbolic:
        total = ca.SX(self.linear.to_casadi()) + self._rest_jacobian
        if len(self.left):
            row, column, other, value = self._product_derivatives
            total += symbolic_matrix(self.linear.shape, row, column, value, self.z, other)
        return total

    @cached_property
    def hessian_expression(self) -> Symbolic:
        """Of the sum of the functions times `weights`."""
        if not len(self.left):
            return self._rest_hessian
        row, column, other, value = self._product_derivatives
        return self._rest_hessian + symbolic_matrix((self.n, self.n), column, other, value, self.weights, row)

    @property
    def _product_derivatives(self) -> tuple[Indices, Indices, Indices, Vector]:
        """(row, column, other, value), twice for each product: the Jacobian has value * z[other] at (row, column)."""
        left, right, value = self.product_terms
        return np.tile(self.quadratic.row, 2), np.r_[left, right], np.r_[right, left], np.r_[value, value]

    def gradient_functions(self, columns: Indices) -> Functions:
        """The gradient of a single function, with respect to some variables, as functions of all."""
        _, column, other, value = self._product_derivatives
        of_products = Sparse.of((self.n, self.n), column, other, value).take_rows(columns)
        of_linear = (self.linear.T @ np.ones(1))[columns]
        gradient = Functions.affine(self.z, of_products, of_linear)
        if not self.rest.nnz():
            return gradient

        # A term such as (x - a)^2 is in `rest`, but its gradient is affine, and later code gains from seeing that.
        of_rest = self._rest_jacobian[:, columns.tolist()].T
        if self.smooth and not ca.depends_on(self._rest_hessian[columns.tolist(), :], self.z):
            origin = np.zeros(self.n)
            slope = self._evaluate_rest_hessian(origin, np.ones(1)).take_rows(columns)
            offset = (self._evaluate_rest_jacobian(origin).T @ np.ones(1))[columns]
            if np.isfinite(offset).all():
                return gradient + Functions.affine(self.z, slope, offset)
        return gradient + Functions.general(self.z, of_rest)

    def adjoint_functions(self, columns: Indices, w: Symbolic, multipliers: Indices) -> Functions:
        """J(z)' w[multipliers], for the given columns of the Jacobian J, as functions of the longer vector w."""
        linear = self.linear
        of_linear = Sparse.of((self.n, w.numel()), linear.column, multipliers[linear.row], linear.value)
        row, column, other, value = self._product_derivatives
        weights = Sparse.of((self.n, len(value)), column, np.arange(len(value)), value)
        total = Functions.affine(w, of_linear) + Functions.products(w, multipliers[row], other, weights)
        total = total.take(columns)
        if self.rest.nnz():
            of_rest = ca.mtimes(self._rest_jacobian[:, columns.tolist()].T, pick(w, multipliers))
            total += Functions.general(w, of_rest)
        return total

    # Values

    @cached_property
    def _evaluate_rest(self) -> CompiledMatrix:
        return CompiledMatrix([self.z], self.rest)

    @cached_property
    def _evaluate_rest_jacobian(self) -> CompiledMatrix:
        return CompiledMatrix([self.z], self._rest_jacobian)

    @cached_property
    def _evaluate_rest_hessian(self) -> CompiledMatrix:
        return CompiledMatrix([self.z, self.weights], self._rest_hessian)

    @cached_property
    def _has_rest(self) -> bool:
        return bool(self.rest.nnz())

    def __call__(self, z: Vector) -> Vector:
        values = self.constant + self.linear @ z
        if len(self.left):
            values += self.quadratic @ (z[self.left] * z[self.right])
        if self._has_rest:
            rest = self._evaluate_rest(z)
            values[rest.row] += rest.value
        return values

    def term_sizes(self, z: Vector) -> Vector:
        """The sum of the magnitudes of each function's terms, which is what its rounding error follows."""
        sizes = np.abs(self.constant) + abs(self.linear) @ np.abs(z)
        if len(self.left):
            sizes += abs(self.quadratic) @ np.abs(z[self.left] * z[self.right])
        if self._has_rest:
            rest = self._evaluate_rest(z)
            sizes[rest.row] += np.abs(rest.value)
        return sizes

    def value(self, z: Vector) -> float:
        """Of a single function."""
        return float(self(z)[0])

    def jacobian(self, z: Vector) -> Sparse:
        total = self.linear
        if len(self.left):
            left, right, value = self.product_terms
            total += Sparse(total.shape, self.quadratic.row, left, value * z[right])
            total += Sparse(total.shape, self.quadratic.row, right, value * z[left])
        return total + self._evaluate_rest_jacobian(z) if self._has_rest else total

    def gradient(self, z: Vector) -> Vector:
        """Of a single function."""
        return self.jacobian(z).T @ np.ones(1)

    def hessian(self, z: Vector, weights: Vector | None = None) -> Sparse:
        """Of the weighted sum of the functions; both triangles."""
        weights = np.ones(len(self)) if weights is None else weights
        left, right, value = self.product_terms
        half = Sparse((self.n, self.n), left, right, value * weights[self.quadratic.row])
        total = half + half.T
        return total + self._evaluate_rest_hessian(z, weights) if self._has_rest else total

    @cached_property
    def _compiled(self) -> Any:
        return ca.Function("values", [self.z], [self.expression])

    def at_many(self, points: Vector) -> Vector:
        """The values at each row of `points`, one row each."""
        values = np.zeros((len(points), len(self)))
        if values.size:
            buffer, run = self._compiled.map(len(points)).buffer()
            arguments = np.ascontiguousarray(points[:, : self.n]).ravel()
            buffer.set_arg(0, arguments.data)
            buffer.set_res(0, values.ravel().data)
            run()
        return values

"""A vector of functions, with exact sparse first and second derivatives."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from .sparse import Indices, Mask, Sparse, Vector, indices, renumber

Symbolic = Any  # a casadi.SX


def pick(vector: Symbolic, positions: Indices) -> Symbolic:
    """Entries of a dense column, as a column even if there are none or the source has one entry."""
    return ca.vec(vector.nz[positions.tolist()]) if len(positions) else ca.SX(0, 1)


def _assemble(shape: tuple[int, int], row: Indices, column: Indices, gather: Sparse, source: Symbolic) -> Symbolic:
    """The matrix whose entry at (row[k], column[k]) is row k of `gather` times `source`; repeats add up."""
    pattern = Sparse.of(shape, row, column).canonical()
    place = np.searchsorted(pattern.column * shape[0] + pattern.row, column * shape[0] + row)
    merged = Sparse((len(pattern.row), gather.shape[1]), place[gather.row], gather.column, gather.value)
    return ca.SX(pattern.to_casadi().sparsity(), ca.densify(ca.mtimes(merged.to_casadi(), source)))


class CompiledMatrix:
    """A symbolic matrix compiled for repeated evaluation, without CasADi's cost of converting arguments."""

    def __init__(self, inputs: list[Symbolic], output: Symbolic) -> None:
        self._buffer, self._run = ca.Function("evaluate", inputs, [output]).buffer()
        self._arguments = [np.zeros(symbols.numel()) for symbols in inputs]
        self._result = np.zeros(output.nnz())
        for k, argument in enumerate(self._arguments):
            self._buffer.set_arg(k, argument.data)
        self._buffer.set_res(0, self._result.data)
        self._shape = output.shape
        self._row, self._column = map(indices, output.sparsity().get_triplet())

    def __call__(self, *arguments: Vector) -> Sparse:
        for slot, argument in zip(self._arguments, arguments):
            slot[:] = argument[: len(slot)]
        self._run()
        return Sparse(self._shape, self._row, self._column, self._result.copy())


@dataclass(frozen=True, eq=False)
class Functions:
    """constant + linear z + quadratic (z[left] * z[right]) + rest(z).

    Only `rest` is differentiated by CasADi: a dense linear or quadratic part would cost it one sweep per column.
    The symbols of a larger problem start with those of the smaller, so a longer point may be passed.
    """

    z: Symbolic
    constant: Vector
    linear: Sparse
    quadratic: Sparse
    left: Indices
    right: Indices
    rest: Symbolic  # a sparse column

    @staticmethod
    def affine(z: Symbolic, linear: Sparse, constant: Vector | float = 0.0) -> Functions:
        m, none = linear.shape[0], indices([])
        linear = replace(linear, shape=(m, z.numel()))
        return Functions(z, np.zeros(m) + constant, linear, Sparse.of((m, 0)), none, none, ca.SX(m, 1))

    @staticmethod
    def products(z: Symbolic, left: Indices, right: Indices, weights: Sparse) -> Functions:
        return replace(Functions.affine(z, Sparse.of((weights.shape[0], 0))), quadratic=weights, left=left, right=right)

    @staticmethod
    def quadratic_form(z: Symbolic, offset: float, cost: Vector, hessian: Sparse) -> Functions:
        """The single function offset + cost'z + z'(hessian)z / 2."""
        n, count = len(cost), len(hessian.value)
        linear = Sparse.of((1, n), np.zeros(n), np.arange(n), cost).canonical()
        halves = Sparse.of((1, count), np.zeros(count), np.arange(count), hessian.value / 2)
        return Functions.affine(z, linear, offset) + Functions.products(z, hessian.row, hessian.column, halves)

    @staticmethod
    def general(z: Symbolic, rest: Symbolic) -> Functions:
        return replace(Functions.affine(z, Sparse.of((rest.numel(), 0))), rest=ca.sparsify(rest))

    @staticmethod
    def stack(parts: Sequence[Functions]) -> Functions:
        offsets = np.cumsum([0, *(len(part.left) for part in parts)])
        quadratic = [
            Sparse((len(part), int(offsets[-1])), part.quadratic.row, part.quadratic.column + k, part.quadratic.value)
            for part, k in zip(parts, offsets)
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
        both, m = Functions.stack([self, other]), len(self)
        return replace(
            both,
            constant=self.constant + other.constant,
            linear=self.linear + other.linear,
            quadratic=Sparse.of(
                (m, len(both.left)), both.quadratic.row % m, both.quadratic.column, both.quadratic.value
            ),
            rest=self.rest + other.rest,
        )

    def total(self) -> Functions:
        """Their sum, as a single function."""
        linear, quadratic = (
            Sparse((1, part.shape[1]), 0 * part.row, part.column, part.value) for part in (self.linear, self.quadratic)
        )
        rest = ca.sum1(self.rest) if self.rest.nnz() else ca.SX(1, 1)
        return Functions(self.z, self.constant.sum(keepdims=True), linear, quadratic, self.left, self.right, rest)

    def over(self, z: Symbolic) -> Functions:
        """The same functions of a longer vector."""
        return replace(self, z=z, linear=replace(self.linear, shape=(len(self), z.numel())))

    def take(self, rows: Indices) -> Functions:
        quadratic = self.quadratic.take_rows(rows)
        used = np.unique(quadratic.column)
        rest = self.rest[rows.tolist(), 0] if self.rest.nnz() and len(rows) else ca.SX(len(rows), 1)
        parts = (self.linear.take_rows(rows), quadratic.take_columns(used), self.left[used], self.right[used], rest)
        return Functions(self.z, self.constant[rows], *parts)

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
        mask[self.quadratic.row] = mask[indices(self.rest.row())] = True
        return mask

    @cached_property
    def smooth(self) -> bool:
        return not self.rest.nnz() or bool(self.rest.is_smooth() and self._rest_jacobian.is_smooth())

    @cached_property
    def pattern(self) -> Sparse:
        """Which function depends on which variable, even through a jump."""
        row, column = ca.jacobian_sparsity(self.rest, self.z).get_triplet() if self.rest.nnz() else ((), ())
        row_of, (left, right, _) = self.quadratic.row, self._terms
        rows, columns = (
            (self.linear.row, row_of, row_of, indices(row)),
            (self.linear.column, left, right, indices(column)),
        )
        return Sparse.of(self.linear.shape, np.concatenate(rows), np.concatenate(columns)).canonical()

    @property
    def _terms(self) -> tuple[Indices, Indices, Vector]:
        return self.left[self.quadratic.column], self.right[self.quadratic.column], self.quadratic.value

    def degree_in(self, columns: Indices) -> int:
        """1 if all are affine in these variables for any values of the others, 2 if quadratic, or else 3."""
        inside = renumber(columns, self.n) >= 0
        left, right, _ = self._terms
        degree = 2 if np.any(inside[left] & inside[right]) else 1
        if not self.rest.nnz() or not ca.depends_on(self.rest, y := pick(self.z, columns)):
            return degree
        if not self.smooth:
            return 3
        if not ca.depends_on(self._rest_jacobian[:, columns.tolist()], y):
            return degree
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
        return ca.SX.sym("weight", len(self))

    @cached_property
    def _rest_jacobian(self) -> Symbolic:
        return ca.jacobian(self.rest, self.z) if self.rest.nnz() else ca.SX(len(self), self.n)

    @cached_property
    def _rest_hessian(self) -> Symbolic:
        if not self.rest.nnz():
            return ca.SX(self.n, self.n)
        return ca.hessian(ca.dot(self.weights, ca.densify(self.rest)), self.z)[0]

    @cached_property
    def jacobian_expression(self) -> Symbolic:
        total = ca.SX(self.linear.to_casadi()) + self._rest_jacobian
        if len(self.left):
            left, right, value = self._terms
            gather = Sparse.of(
                (2 * len(left), self.n), np.arange(2 * len(left)), np.r_[right, left], np.r_[value, value]
            )
            total += _assemble(self.linear.shape, np.tile(self.quadratic.row, 2), np.r_[left, right], gather, self.z)
        return total

    @cached_property
    def hessian_expression(self) -> Symbolic:
        """Of the sum of the functions times `weights`."""
        if not len(self.left):
            return self._rest_hessian
        left, right, value = self._terms
        row = np.tile(self.quadratic.row, 2)
        gather = Sparse.of((len(row), len(self)), np.arange(len(row)), row, np.r_[value, value])
        products = _assemble((self.n, self.n), np.r_[left, right], np.r_[right, left], gather, self.weights)
        return self._rest_hessian + products

    def gradient_functions(self, columns: Indices) -> Functions:
        """The gradient of a single function, with respect to some variables, as functions of all."""
        left, right, value = self._terms
        linear = Sparse.of((self.n, self.n), np.r_[left, right], np.r_[right, left], np.r_[value, value])
        gradient = Functions.affine(self.z, linear.take_rows(columns), (self.linear.T @ np.ones(1))[columns])
        if not self.rest.nnz():
            return gradient
        rest = self._rest_jacobian[:, columns.tolist()].T
        if self.smooth and not ca.depends_on(self._rest_hessian[columns.tolist(), :], self.z):
            origin = np.zeros(self.n)
            slope = self._evaluate_rest_hessian(origin, np.ones(1)).take_rows(columns)
            offset = (self._evaluate_rest_jacobian(origin).T @ np.ones(1))[columns]
            if np.isfinite(offset).all():
                return gradient + Functions.affine(self.z, slope, offset)
        return gradient + Functions.general(self.z, rest)

    def adjoint_functions(self, columns: Indices, w: Symbolic, multipliers: Indices) -> Functions:
        """J(z)' w[multipliers], for the given columns of the Jacobian J, as functions of the longer vector w."""
        linear, (left, right, value) = self.linear, self._terms
        shape = (self.n, w.numel())
        total = Functions.affine(w, Sparse.of(shape, linear.column, multipliers[linear.row], linear.value))
        weights = Sparse.of((self.n, 2 * len(left)), np.r_[left, right], np.arange(2 * len(left)), np.r_[value, value])
        total += Functions.products(w, np.tile(multipliers[self.quadratic.row], 2), np.r_[right, left], weights)
        total = total.take(columns)
        if self.rest.nnz():
            total += Functions.general(w, ca.mtimes(self._rest_jacobian[:, columns.tolist()].T, pick(w, multipliers)))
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
            left, right, value = self._terms
            total += Sparse(total.shape, self.quadratic.row, left, value * z[right])
            total += Sparse(total.shape, self.quadratic.row, right, value * z[left])
        return total + self._evaluate_rest_jacobian(z) if self._has_rest else total

    def gradient(self, z: Vector) -> Vector:
        """Of a single function."""
        return self.jacobian(z).T @ np.ones(1)

    def hessian(self, z: Vector, weights: Vector | None = None) -> Sparse:
        """Of the weighted sum of the functions; both triangles."""
        weights = np.ones(len(self)) if weights is None else weights
        left, right, value = self._terms
        half = Sparse((self.n, self.n), left, right, value * weights[self.quadratic.row])
        return half + half.T + self._evaluate_rest_hessian(z, weights) if self._has_rest else half + half.T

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

"""A problem with its variables measured from another origin. The way back is to add that origin.

Constants of 1e8 then cancel, and leave their rounding behind. So they are added up exactly, and the sum is taken to
be the plainest number within the rounding of its terms: 0.1 x - 1e7 at x = 1e8 + 7 is 0.7.
"""

from __future__ import annotations

import copy
import math
from collections import defaultdict
from dataclasses import replace
from fractions import Fraction

import numpy as np

from bilevel_nl._core.tolerances import EPSILON
from bilevel_nl._io.expansion import Expansion, expand
from bilevel_nl._io.operators import MULTIPLY, SUM, VARIABLE
from bilevel_nl._io.problem import Body, Problem
from bilevel_nl._model.algebra.sparse import Sparse, Vector

_CHANCE = 0.02  # the most with which a plain number may lie that near by accident
_DEPENDENT = 1e-13  # of the largest singular value
_MOST_ENTRIES = 1e6  # the fit of the equalities is dense


class _Sum:
    """Exact, with the most by which the rounding of its terms' own digits could have moved it."""

    def __init__(self) -> None:
        self.value, self.error = Fraction(0), 0.0

    def add(self, *factors: float) -> None:
        term = math.prod(map(Fraction, factors), start=Fraction(1))
        self.value += term
        if not all(factor % 1 == 0 and abs(factor) < 2**53 for factor in factors):
            self.error += 2 * EPSILON * abs(float(term))

    def plain(self) -> float | None:
        """A short decimal or a simple fraction that it may be, if there is one."""
        if self.error <= 4 * EPSILON * abs(self.value):
            return float(self.value)
        decimal = round(self.value, math.floor(math.log10(_CHANCE / self.error)))
        fraction = self.value.limit_denominator(max(1, math.isqrt(int(_CHANCE / 2 / self.error))))
        return next((float(near) for near in (decimal, fraction) if abs(near - self.value) <= self.error), None)

    def __float__(self) -> float:
        plain = self.plain()
        return float(self.value) if plain is None else plain


def _limit(limit: float, constant: _Sum, outwards: int) -> float:
    """limit - constant. Where that is uncertain, it errs to the side that keeps every point."""
    if math.isinf(limit):
        return limit
    difference = copy.copy(constant)
    difference.add(-limit)
    if (plain := difference.plain()) is not None:
        return -plain + 0.0
    return -float(difference.value) + outwards * difference.error


def _dependences(matrix: Vector) -> Vector:
    """Each row of the result weighs the matrix's rows so that they add up to zero."""
    rows = np.maximum(np.abs(matrix).max(axis=1), 1e-300)
    balanced = matrix / rows[:, None]
    balanced = balanced / np.maximum(np.abs(balanced).max(axis=0), 1e-300)
    left, sizes, _ = np.linalg.svd(balanced, full_matrices=len(rows) > matrix.shape[1])
    weights = left[:, np.count_nonzero(sizes > _DEPENDENT * sizes[0]) :].T
    return np.where(np.abs(weights) > _DEPENDENT, weights, 0) / rows


def _reconcile_equalities(problem: Problem, errors: Vector) -> None:
    """Dependent rows that agreed to the rounding of their large terms must still agree now that those are gone."""
    if not errors.any():
        return
    rows, entries, constants = list[int](), list[tuple[int, int, float]](), list[float]()
    for row, (body, low, high) in enumerate(zip(problem.rows, problem.row_lower, problem.row_upper)):
        expansion = expand(problem.graph, body.node) if low == high and row not in problem.complements else None
        if expansion is not None and not (expansion.terms or expansion.products):
            terms = (*zip(body.columns, body.coefficients), *expansion.linear.items())
            entries += [(len(rows), column, weight) for column, weight in terms]
            rows.append(row)
            constants.append(expansion.constant)
    if len(rows) < 2 or len(rows) * max(len(rows), len(problem.lower)) > _MOST_ENTRIES:
        return
    matrix = Sparse.of((len(rows), len(problem.lower)), *np.array(entries).reshape(-1, 3).T).dense()
    limits, allowed = np.array(problem.row_lower)[rows] - constants, np.maximum(errors[rows], 1e-4 * errors.max())
    dependences = _dependences(matrix)
    misfits = dependences @ limits
    if np.all(np.abs(misfits) <= 1e-13 * (np.abs(dependences) @ np.abs(limits))):
        return
    # The least change, in units of each row's own error, after which every dependence holds of the limits too.
    change = -allowed * np.linalg.lstsq(dependences * allowed, misfits, rcond=None)[0]
    if np.all(np.abs(change) <= 2 * allowed):
        for row, amount in zip(rows, change.tolist()):
            problem.row_lower[row] = problem.row_upper[row] = problem.row_lower[row] + amount


def shifted(problem: Problem, origin: Vector) -> Problem:
    return _Shift(problem, origin).problem()


class _Shift:
    def __init__(self, problem: Problem, origin: Vector) -> None:
        self._old, self._origin = problem, origin.tolist()
        self._graph = graph = copy.deepcopy(problem.graph)
        self._moving: set[int] = set()
        for position in graph.below(body.node for body in (*problem.rows, *problem.objectives)):
            opcode, *operands = graph.nodes[position]
            if (opcode == VARIABLE and origin[operands[0]]) or (opcode >= 0 and self._moving.intersection(operands)):
                self._moving.add(position)
        self._arguments: dict[int, int] = {}  # the new node for each argument of a nonlinear term

    def problem(self) -> Problem:
        old, origin = self._old, self._origin
        expansions = [expand(self._graph, body.node) for body in (*old.rows, *old.objectives)]
        self._rewrite_arguments(expansions)
        new = replace(old, graph=self._graph, rows=[], row_lower=[], row_upper=[], objectives=[], lower=[], upper=[])
        new.start = {column: value - origin[column] for column, value in old.start.items()}
        for low, high, at in zip(old.lower, old.upper, origin):
            constant = _Sum()
            constant.add(at)
            new.lower.append(_limit(low, constant, 0) if at else low)
            new.upper.append(_limit(high, constant, 0) if at else high)
        errors = np.zeros(len(old.rows))
        for row, (body, low, high) in enumerate(zip(old.rows, old.row_lower, old.row_upper)):
            if self._moves(body) and row in old.complements:
                body = self._with_constant(body, expansions[row])
            elif self._moves(body):
                body, constant = self._without_constant(body, expansions[row])
                errors[row] = constant.error + 2 * EPSILON * abs(low if low % 1 else 0) if low == high else 0
                outwards = 0 if low == high else 1
                low, high = _limit(low, constant, -outwards), _limit(high, constant, outwards)
            new.rows.append(body)
            new.row_lower.append(low)
            new.row_upper.append(high)
        for body, expansion in zip(old.objectives, expansions[len(old.rows) :]):
            new.objectives.append(self._with_constant(body, expansion) if self._moves(body) else body)
        _reconcile_equalities(new, errors)
        return new

    def _moves(self, body: Body) -> bool:
        return body.node in self._moving or any(self._origin[column] for column in body.columns)

    def _rewrite_arguments(self, expansions: list[Expansion]) -> None:
        graph, inner = self._graph, dict[int, Expansion]()
        waiting = [node for expansion in expansions for node, _ in expansion.terms]
        while waiting:
            for operand in self._moving.intersection(graph.nodes[waiting.pop()][1:]).difference(inner):
                inner[operand] = expand(graph, operand)
                waiting += [node for node, _ in inner[operand].terms]
        for position in sorted(inner):  # operands come first
            body, constant = self._without_constant(Body(position), inner[position])
            parts = [self._times(c, graph.variable(j)) for j, c in zip(body.columns, body.coefficients)]
            self._arguments[position] = self._total([*parts, body.node, graph.number(float(constant))])

    def _with_constant(self, body: Body, expansion: Expansion) -> Body:
        body, constant = self._without_constant(body, expansion)
        return replace(body, node=self._total([body.node, self._graph.number(float(constant))]))

    def _without_constant(self, body: Body, expansion: Expansion) -> tuple[Body, _Sum]:
        graph, origin = self._graph, self._origin
        constant, linear, parts = _Sum(), defaultdict[int, _Sum](_Sum), []
        constant.add(expansion.constant)
        if expansion.constant % 1:
            constant.error += 2 * EPSILON * expansion.constant_size
        for column, weight in (*zip(body.columns, body.coefficients), *expansion.linear.items()):
            linear[column].add(weight)
            constant.add(weight, origin[column])
        for first, second, weight in expansion.products:
            parts.append(self._times(weight, graph.apply(MULTIPLY, graph.variable(first), graph.variable(second))))
            linear[first].add(weight, origin[second])
            linear[second].add(weight, origin[first])
            constant.add(weight, origin[first], origin[second])
        for node, weight in expansion.terms:
            opcode, *operands = graph.nodes[node]
            parts.append(self._times(weight, graph.apply(opcode, *(self._arguments.get(k, k) for k in operands))))
        columns = [column for column in sorted(linear) if float(linear[column])]
        return Body(self._total(parts), columns, [float(linear[column]) for column in columns]), constant

    def _times(self, weight: float, node: int) -> int:
        return node if weight == 1 else self._graph.apply(MULTIPLY, self._graph.number(weight), node)

    def _total(self, parts: list[int]) -> int:
        zero = self._graph.number(0)
        parts = [part for part in parts if part != zero] or [zero]
        return parts[0] if len(parts) == 1 else self._graph.apply(SUM, *parts)

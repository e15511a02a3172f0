"""Interdiction: each of the leader's binaries takes one variable from a follower that can always do with less."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bilevel_nl._backends.trees.cutting import Inequality
from bilevel_nl._model.algebra.lattice import whole_steps
from bilevel_nl._model.algebra.sparse import Indices, Mask, Sparse, Vector
from bilevel_nl._model.mpec import Lpec

from .form import MixedIntegerForm, limit_from


@dataclass(frozen=True)
class Interdiction:
    """The follower maximises profit'y subject to weights y <= capacities and 0 <= y <= most (1 - x[guard])."""

    y: Indices
    profit: Vector
    most: Vector
    guard: Indices  # -1 where there is none
    weights: Vector
    capacities: Vector
    zero_sum_weight: (
        float | None
    )  # F rises by this times the profit, if it depends on y in no other way and no row does

    def cut(self, response: Vector, value: Vector) -> Inequality:
        """What the leader leaves of any response is a response (Fischetti, Ljubic, Monaci and Sinnl, IJOC 31, 2019)."""
        earned, row = self.profit * response, -value
        np.add.at(row, self.guard[self.guard >= 0], earned[self.guard >= 0])
        return Inequality(row, limit_from(earned))

    def greedy(self, w: Vector, start: Vector, whole: Mask) -> Vector:
        """A response with no room left, which takes first what is worth most at w."""
        worth = self.profit * (1 + 1e-6 - np.where(self.guard >= 0, w[self.guard], 0))
        response, left = start.copy(), self.capacities - self.weights @ start
        load = (self.weights / np.maximum(self.capacities, 1e-9)[:, None]).sum(axis=0) + 1e-12
        for j in np.argsort(-worth / load, kind="stable").tolist():
            used = self.weights[:, j] > 0
            more = min(self.most[j] - response[j], (left[used] / self.weights[used, j]).min(initial=np.inf))
            if self.profit[j] > 0 and 0 < (more := np.floor(more) if whole[j] else more) < np.inf:
                response[j], left = response[j] + more, left - more * self.weights[:, j]
        return response


def interdiction_of(form: MixedIntegerForm) -> Interdiction | None:
    y, program = form.y, form.relaxation
    if not form.f.is_linear or form.has_continuous_limits or program.lower[y].any():
        return None
    if np.any(program.lower[form.in_rows] < 0) or np.any(program.upper[form.in_rows] > 1):
        return None
    linked = np.diff(form.A.indptr) > 0
    A, B, b = form.A[linked], form.B[linked][:, y], form.b[linked]
    if np.any(np.diff(A.indptr) != 1) or np.any(np.diff(B.indptr) != 1) or len(np.unique(B.indices)) < len(b):
        return None
    plain = form.B[~linked][:, y]
    if np.any(A.data != b) or np.any(b <= 0) or np.any(B.data <= 0) or plain.shape[0] * len(y) > 2e7:
        return None
    most, guard = program.upper[y], np.full(len(y), -1)
    most[B.indices], guard[B.indices] = np.minimum(most[B.indices], b / B.data), A.indices
    most = np.where(form.is_integer[y], whole_steps(most, np.ones(len(most)), most), most)
    shared = np.diff(plain.indptr) > 1
    weights, capacities = plain[shared].toarray(), form.b[~linked][shared]
    if np.any(weights < 0) or np.any(capacities < 0) or form.bilevel.is_follower_row[_lone_rows(form)].any():
        return None
    return Interdiction(y, -form.value[y], most, guard, weights, capacities, _zero_sum_weight(form))


def _lone_rows(form: MixedIntegerForm) -> Indices:
    matrix = form.relaxation.matrix
    return np.flatnonzero(np.bincount(matrix.row, minlength=matrix.shape[0]) == 1)


def _zero_sum_weight(form: MixedIntegerForm) -> float | None:
    """That of the problem's structure, for F and f as the tree scales them."""
    weight = form.structure.zero_sum_weight
    if weight is None or form.bilevel.is_coupling_row.any():
        return None
    return weight * form.F.factor / form.f.factor


def without_responses(form: MixedIntegerForm, game: Interdiction) -> None:
    """Restate a min-max problem over x and the follower's value alone, in the column of its first variable."""
    assert game.zero_sum_weight is not None
    program, y, t = form.relaxation, form.y, form.y[0]
    cost, lower, upper = program.cost.copy(), program.lower.copy(), program.upper.copy()
    cost[y] = upper[y] = form.value[y] = 0
    cost[t], lower[t], form.value[t] = -game.zero_sum_weight, -np.inf, 1
    own = np.flatnonzero(~form.bilevel.is_follower_row)
    matrix: Sparse = program.matrix.take_rows(own)
    form.relaxation = replace(
        Lpec(cost, matrix, program.row_lower[own], program.row_upper[own], lower, upper),
        integers=np.setdiff1d(program.integers, y),
    )

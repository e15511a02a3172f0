"""Interdiction: each of the leader's binaries takes one variable from a follower that can always do with less."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._engines.cutting import Row
from ..._model.lattice import whole_steps
from ..._model.mpec import Lpec
from ..._model.sparse import Indices, Mask, Sparse, Vector, largest
from .form import Form, limit_from


@dataclass(frozen=True)
class Interdiction:
    """The follower maximises profit'y subject to weights y <= capacities and 0 <= y <= most (1 - x[guard])."""

    y: Indices
    profit: Vector
    most: Vector
    guard: Indices  # -1 where there is none
    weights: Vector
    capacities: Vector
    stake: float | None  # F rises by this times the profit, if it depends on y in no other way and no row does

    def cut(self, reply: Vector, value: Vector) -> Row:
        """What the leader leaves of any reply is a reply (Fischetti, Ljubic, Monaci and Sinnl, IJOC 31, 2019)."""
        earned, row = self.profit * reply, -value
        np.add.at(row, self.guard[self.guard >= 0], earned[self.guard >= 0])
        return Row(row, limit_from(earned))

    def greedy(self, w: Vector, start: Vector, whole: Mask) -> Vector:
        """A reply with no room left, which takes first what is worth most at w."""
        worth = self.profit * (1 + 1e-6 - np.where(self.guard >= 0, w[self.guard], 0))
        reply, left = start.copy(), self.capacities - self.weights @ start
        load = (self.weights / np.maximum(self.capacities, 1e-9)[:, None]).sum(axis=0) + 1e-12
        for j in np.argsort(-worth / load, kind="stable").tolist():
            used = self.weights[:, j] > 0
            more = min(self.most[j] - reply[j], (left[used] / self.weights[used, j]).min(initial=np.inf))
            if self.profit[j] > 0 and 0 < (more := np.floor(more) if whole[j] else more) < np.inf:
                reply[j], left = reply[j] + more, left - more * self.weights[:, j]
        return reply


def interdiction_of(form: Form) -> Interdiction | None:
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
    return Interdiction(y, -form.value[y], most, guard, weights, capacities, _stake(form))


def _lone_rows(form: Form) -> Indices:
    matrix = form.relaxation.matrix
    return np.flatnonzero(np.bincount(matrix.row, minlength=matrix.shape[0]) == 1)


def _stake(form: Form) -> float | None:
    own, theirs = form.F.linear[form.y], form.value[form.y]
    if not form.F.is_linear or form.bilevel.is_coupling_row.any() or not theirs.any():
        return None
    stake = -float(own @ theirs / (theirs @ theirs))
    return stake if stake > 0 and largest(own + stake * theirs) <= 1e-14 * largest(own) else None


def without_replies(form: Form, game: Interdiction) -> None:
    """Restate a min-max problem over x and the follower's value alone, in the column of its first variable."""
    assert game.stake is not None
    program, y, t = form.relaxation, form.y, form.y[0]
    cost, lower, upper = program.cost.copy(), program.lower.copy(), program.upper.copy()
    cost[y] = upper[y] = form.value[y] = 0
    cost[t], lower[t], form.value[t] = -game.stake, -np.inf, 1
    own = np.flatnonzero(~form.bilevel.is_follower_row)
    matrix: Sparse = program.matrix.take_rows(own)
    form.relaxation = replace(
        Lpec(cost, matrix, program.row_lower[own], program.row_upper[own], lower, upper),
        integers=np.setdiff1d(program.integers, y),
    )

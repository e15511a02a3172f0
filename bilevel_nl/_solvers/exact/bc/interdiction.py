"""Interdiction: each of the leader's binaries takes a variable from a follower that can always do with less.

The cuts are those of Fischetti, Ljubic, Monaci and Sinnl (INFORMS J. Comput. 31, 2019).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bilevel_nl._model.algebra.lattice import whole_steps
from bilevel_nl._model.algebra.sparse import Indices, Mask, Vector
from bilevel_nl._model.mpec import Lpec

from .follower_rows import entry_counts
from .form import MixedIntegerForm, safe_lower_limit
from .geometry import Halfspace

_NOT_INTERDICTABLE = -1
_MOST_PACKING_ENTRIES = 2e7  # the weights are kept dense, and this many take 160 MB

# These only order the items of a greedy packing, and any packing gives a valid cut.
_INTERDICTED_WORTH = 1e-6  # of its profit: items that the leader has taken come last, but still in a good order
_LEAST_PACKING_CAPACITY = 1e-9  # stands in for a capacity of zero, as a divisor
_LEAST_PACKING_LOAD = 1e-12  # the same, for an item with no weight


@dataclass(frozen=True)
class Interdiction:
    """The follower maximises profit'y subject to weights y <= capacities and 0 <= y <= upper (1 - x[interdictor]).

    The weights are not negative, so a feasible y stays feasible when any of its entries is set to zero.
    """

    y: Indices
    profit: Vector
    upper: Vector
    interdictor: Indices  # the column of each y's binary, or _NOT_INTERDICTABLE
    weights: Vector
    capacities: Vector
    # F rises by this times the follower's profit, if it depends on y in no other way and there is no coupling row.
    zero_sum_weight: float | None

    @property
    def is_zero_sum(self) -> bool:
        return self.zero_sum_weight is not None

    def cut(self, packing: Vector, follower_cost: Vector) -> Halfspace:
        """The interdiction cut of a packing y', which is any y that is feasible when nothing is interdicted.

        At any x the follower can choose what is left of it, y'_j (1 - x_j). So every best response has

            profit'y >= sum_j profit_j y'_j (1 - x_j),

        where x_j is the interdictor of y_j, or zero. The left side is -follower_cost'w.
        """
        earned = self.profit * packing
        is_interdictable = self.interdictor != _NOT_INTERDICTABLE
        row = -follower_cost
        np.add.at(row, self.interdictor[is_interdictable], earned[is_interdictable])
        return Halfspace(row, safe_lower_limit(earned))

    def filled_greedily(self, start: Vector, w: Vector, is_integer: Mask) -> Vector:
        """The packing `start` with profitable items added while there is room, which makes its cut stronger.

        Items go in by what they add to the cut at w, for each unit of capacity that they use.
        """
        interdicted = np.where(self.interdictor != _NOT_INTERDICTABLE, w[self.interdictor], 0)
        worth = self.profit * (1 + _INTERDICTED_WORTH - interdicted)
        shares = self.weights / np.maximum(self.capacities, _LEAST_PACKING_CAPACITY)[:, None]
        load = shares.sum(axis=0) + _LEAST_PACKING_LOAD

        packing = start.copy()
        room = self.capacities - self.weights @ start
        for j in np.argsort(-worth / load, kind="stable").tolist():
            if not self.profit[j] > 0:
                continue
            used = self.weights[:, j] > 0
            fitting = (room[used] / self.weights[used, j]).min(initial=np.inf)
            more = min(self.upper[j] - packing[j], fitting)
            if is_integer[j]:
                more = np.floor(more)
            if 0 < more < np.inf:
                packing[j] += more
                room = room - more * self.weights[:, j]
        return packing


def interdiction_of(form: MixedIntegerForm) -> Interdiction | None:
    """The problem's interdiction structure, if it has one."""
    y = form.y
    rows = form.follower_rows
    starts_from_zero = not form.relaxation.lower[y].any()
    if not (form.f.is_linear and starts_from_zero and _has_binary_linking(form)):
        return None
    is_linking = entry_counts(rows.A) > 0
    if (switches := _upper_bounds_and_interdictors(form, is_linking)) is None:
        return None
    if (packing_rows := _packing_rows(form, ~is_linking)) is None:
        return None
    upper, interdictor = switches
    weights, capacities = packing_rows
    return Interdiction(y, -form.follower_cost[y], upper, interdictor, weights, capacities, _zero_sum_weight(form))


def _has_binary_linking(form: MixedIntegerForm) -> bool:
    if form.has_continuous_x_in_rows:
        return False
    program = form.relaxation
    linking = form.linking_in_rows
    return not (np.any(program.lower[linking] < 0) or np.any(program.upper[linking] > 1))


def _upper_bounds_and_interdictors(form: MixedIntegerForm, is_linking: Mask) -> tuple[Vector, Indices] | None:
    """If each linking row is b x_k + c y_j <= b with b, c > 0, which is y_j <= (b / c)(1 - x_k), and no y has two."""
    y = form.y
    rows = form.follower_rows
    A = rows.A[is_linking]
    B = rows.B[is_linking][:, y]
    b = rows.b[is_linking]
    if np.any(entry_counts(A) != 1) or np.any(entry_counts(B) != 1):
        return None
    if len(np.unique(B.indices)) < len(b):
        return None
    if np.any(A.data != b) or np.any(b <= 0) or np.any(B.data <= 0):
        return None

    upper = form.relaxation.upper[y]
    upper[B.indices] = np.minimum(upper[B.indices], b / B.data)
    upper = np.where(form.is_integer[y], whole_steps(upper, np.ones(len(y)), upper), upper)
    interdictor = np.full(len(y), _NOT_INTERDICTABLE)
    interdictor[B.indices] = A.indices
    return upper, interdictor


def _packing_rows(form: MixedIntegerForm, is_without_x: Mask) -> tuple[Vector, Vector] | None:
    """The weights and capacities, if none is negative, and the inequalities on one variable are all bounds."""
    rows = form.follower_rows
    B = rows.B[is_without_x][:, form.y]
    if B.shape[0] * len(form.y) > _MOST_PACKING_ENTRIES:
        return None
    is_shared = entry_counts(B) > 1
    weights = B[is_shared].toarray()
    capacities = rows.b[is_without_x][is_shared]
    if np.any(weights < 0) or np.any(capacities < 0):
        return None

    matrix = form.relaxation.matrix
    on_one_variable = np.flatnonzero(np.bincount(matrix.row, minlength=matrix.shape[0]) == 1)
    if form.bilevel.is_follower_row[on_one_variable].any():
        return None
    return weights, capacities


def _zero_sum_weight(form: MixedIntegerForm) -> float | None:
    """That of the problem's structure, for F and f as the tree scales them."""
    zero_sum = form.follower_structure.zero_sum
    if zero_sum is None or form.structure.has_coupling_rows:
        return None
    return zero_sum.weight * form.F.factor / form.f.factor


def project_out_y(form: MixedIntegerForm, interdiction: Interdiction) -> None:
    """Restate a zero-sum interdiction problem over x and the follower's value t alone.

    There F = c'x - weight f, and no row of the leader has y. So all that the leader sees of y is t = f, which is
    minus the profit, and at most zero since y = 0 is feasible. The interdiction cuts bound t from above, and that
    of a best response at x is tight at x. t takes the column of the first y, and the others are fixed at zero.
    """
    assert interdiction.zero_sum_weight is not None
    program = form.relaxation
    y = form.y
    t = y[0]

    cost = program.cost.copy()
    cost[y] = 0
    cost[t] = -interdiction.zero_sum_weight
    lower, upper = program.lower.copy(), program.upper.copy()
    upper[y] = 0
    lower[t] = -np.inf
    form.follower_cost[y] = 0
    form.follower_cost[t] = 1

    leader_rows = np.flatnonzero(~form.bilevel.is_follower_row)
    form.relaxation = Lpec(
        cost,
        program.matrix.take_rows(leader_rows),
        program.row_lower[leader_rows],
        program.row_upper[leader_rows],
        lower,
        upper,
        integers=np.setdiff1d(program.integers, y),
    )

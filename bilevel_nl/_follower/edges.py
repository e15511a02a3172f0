"""The edges of a follower's set, where it may gain for ever and so have no best response.

Log y falls without limit at zero, and -log y far out. The fall may begin at 1e-60 or at 1e60, where no descent and no
sample would go. A fall that levels off is for slopes.py.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from bilevel_nl._backends.trust.expressions import Expressions, Unsuited, outline
from bilevel_nl._core.tolerances import ROUNDING
from bilevel_nl._model.algebra.sparse import Indices, Mask, Vector
from bilevel_nl._model.bilevel import Bilevel, Player, excess

_APPROACH = np.array([1e-4, 1e-8, 1e-12])  # of the way from a pole to a point beside it
_STEEP = 10  # each such step must fall this much more than the last, where the value at the pole does not give its sign
_FAR_OUT = (1e20, 1e40, 1e60)  # the first is infinite to us, and the last still has a fifth power
_STEADY = 0.9  # of the first fall between those; a logarithm keeps all of it
_MOST_VARIABLES = 200
_MOST_PAIRED = 12
_MOST_POLES = 20


@dataclass(frozen=True)
class Edges:
    """Of a player with an objective, whose rows have these limits."""

    bilevel: Bilevel
    player: Player
    row_bounds: tuple[Vector, Vector]

    def _values(self, points: Vector) -> Vector:
        assert self.player.objective is not None
        return self.player.objective.at_many(points)[:, 0]

    def _as_feasible(self, points: Vector, as_at: Vector) -> Mask:
        bilevel = self.bilevel
        missed = excess(self.player.rows.at_many(np.vstack([as_at, points])), *self.row_bounds).sum(axis=1)
        return (missed[1:] <= missed[0] + ROUNDING) & ~excess(points, bilevel.lower, bilevel.upper).any(axis=1)

    def endless_fall(self, feasible: Vector) -> Vector | None:
        """A point on it, found among these feasible ones or by moving some variables of the first."""
        assert self.player.objective is not None
        starts = feasible[np.isfinite(self._values(feasible))]
        if not len(starts) or not self.player.objective.curved.any():
            return None
        inside, y = starts[0], self.player.variables[:_MOST_VARIABLES]
        lower, upper = self.bilevel.implied_for(self.player, *self.bilevel.holding(inside, y), margin=0.0)
        columns, ends = np.r_[y, y], np.r_[lower[y], upper[y]]
        closed = np.isfinite(ends)
        candidates = np.vstack([_moved(inside, columns[closed], ends[closed]), self._zeros_of_sums(inside), feasible])
        for pole in candidates[~np.isfinite(self._values(candidates))][:_MOST_POLES]:
            if (beside := self._beside_a_pole(pole, inside)) is not None:
                return beside

        return self._far_fall(inside, _ways_out(len(inside), columns[~closed], np.sign(ends[~closed])))

    def _far_fall(self, inside: Vector, ways: Vector) -> Vector | None:
        objective = self.player.objective
        assert objective is not None
        far = np.array([np.where(ways != 0, distance * ways, inside) for distance in _FAR_OUT])
        values = np.array([np.where(self._as_feasible(at, inside), self._values(at), np.nan) for at in far])
        first, second = np.diff(values, axis=0)
        for k in np.flatnonzero(np.isfinite(values).all(axis=0) & (first < 0) & (second <= _STEADY * first)):
            if first[k] < -ROUNDING * objective.term_sizes(far[1, k])[0]:
                return np.array(far[0, k])
        return None

    def _zeros_of_sums(self, inside: Vector) -> Vector:
        """Where one variable makes itself or an affine argument zero, as at the pole of log((y - 0.3)^2)."""
        objective, y = self.player.objective, self.player.variables
        assert objective is not None
        if len(y) > _MOST_VARIABLES or not outline(objective.z, objective.rest).has_domain:
            return np.zeros((0, len(inside)))
        columns, zeros = y.tolist(), [0.0] * len(y)
        expressions = Expressions(objective.z, *self.bilevel.holding(inside, y))
        try:
            expressions.add(objective.rest)
        except Unsuited:
            expressions.nodes.clear()
        for node in expressions.nodes:
            if node.kind == "sum" and node.operands and max(node.operands) < len(inside):
                others = node.number + sum(a * inside[j] for j, a in zip(node.operands[1:], node.weights[1:]))
                columns.append(node.operands[0])
                zeros.append(-others / node.weights[0])
        return _moved(inside, np.array(columns), np.array(zeros))

    def _beside_a_pole(self, pole: Vector, inside: Vector) -> Vector | None:
        at_pole = self._values(pole[None])[0]
        for side in (1, -1):
            points = pole + side * _APPROACH[:, None] * (inside - pole)
            far, near, nearest = values = self._values(points)
            if not (np.isfinite(values).all() and self._as_feasible(points, inside).all()):
                continue  # an overflow, or a region where it is undefined
            if at_pole == -np.inf and nearest <= near + ROUNDING * abs(near):
                return points[-1]
            if nearest - near < _STEEP * min(near - far, -1):
                return points[-1]
        return None


def _ways_out(size: int, columns: Indices, signs: Vector) -> Vector:
    """Directions in which bounds leave these columns open: each alone, two together, and all up or all down."""
    alone = np.zeros((len(columns), size))
    alone[np.arange(len(columns)), columns] = signs
    pairs = [first + second for first, second in itertools.combinations(alone[:_MOST_PAIRED], 2)]
    up, down = alone.max(axis=0, initial=0), alone.min(axis=0, initial=0)
    return np.vstack([alone, *pairs, np.where(up, up, down), np.where(down, down, up)])


def _moved(point: Vector, columns: Indices, values: Vector) -> Vector:
    """A copy of the point for each column, with that one changed."""
    points = np.tile(point, (len(values), 1))
    points[np.arange(len(values)), columns] = values
    return points

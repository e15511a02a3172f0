"""The edges of a follower's set, where it may gain for ever and so have no best reply.

Log y falls without limit at zero, and -log y far out. The fall may begin at 1e-60 or at 1e60, where no descent and no
sample would go. And 1 / y levels off, so that far out its gain is below any tolerance, but its slope keeps its sign.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._engines.expressions import Expressions, Unsuited, outline
from .._model.bilevel import Bilevel, Player, excess
from .._model.sparse import ROUNDING, Indices, Mask, Vector, largest

_APPROACH = np.array([1e-4, 1e-8, 1e-12])  # of the way from a pole to a point beside it
_STEEP = 10  # each such step must fall this much more than the last, where the value at the pole does not give its sign
_FAR_OUT = (1e20, 1e40, 1e60)  # the first is infinite to us, and the last still has a fifth power
_STEADY = 0.9  # of the first fall between those; a logarithm keeps all of it
_STEPS = 10.0 ** np.r_[-3:3, 4:22:3]  # along a slope, times the point's size
_REAL = 1e-3  # of its terms: a slope or a multiplier that is no error of a solver's
_REAL_ALONE = 1e-10  # the same, of a slope with no multipliers in it
_UNDERFLOW = 1e-280
_MOST_VARIABLES = 200
_MOST_POLES = 20
_MOST_SLOPES = 5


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
        """A point on it, found among these feasible ones or by moving one variable of the first."""
        assert self.player.objective is not None
        starts = feasible[np.isfinite(self._values(feasible))]
        if not len(starts) or not self.player.objective.rest.nnz():
            return None
        inside, y = starts[0], self.player.variables[:_MOST_VARIABLES]
        lower, upper = self.bilevel.implied_for(self.player, *self.bilevel.holding(inside, y), margin=0.0)
        columns, ends = np.r_[y, y], np.r_[lower[y], upper[y]]
        closed = np.isfinite(ends)
        candidates = np.vstack([_moved(inside, columns[closed], ends[closed]), self._zeros_of_sums(inside), feasible])
        for pole in candidates[~np.isfinite(self._values(candidates))][:_MOST_POLES]:
            if (beside := self._beside_a_pole(pole, inside)) is not None:
                return beside

        far = [_moved(inside, columns[~closed], distance * np.sign(ends[~closed])) for distance in _FAR_OUT]
        values = np.array([np.where(self._as_feasible(at, inside), self._values(at), np.nan) for at in far])
        first, second = np.diff(values, axis=0)
        falls = np.isfinite(values).all(axis=0) & (first < -ROUNDING * np.abs(values[0])) & (second <= _STEADY * first)
        return next(iter(far[0][falls]), None)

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

    def slopes_for_ever(self, z: Vector, multipliers: Vector) -> bool:
        """Whether the Lagrangian falls from z along a whole ray of the set: one variable's, or that of y itself."""
        player, bilevel, y = self.player, self.bilevel, self.player.variables
        open_below, open_above = np.isinf(bilevel.lower[y]), np.isinf(bilevel.upper[y])
        if player.degree < 3 or not (open_below | open_above).any() or not np.isfinite(z).all():
            return False
        multipliers = self._certain(z, multipliers)
        z = self._before_underflow(z, multipliers, open_below | open_above)
        slope, terms = self._slope(z, multipliers)
        real = (np.abs(slope) > _REAL * terms) & np.where(slope > 0, open_below, open_above)
        sizes = np.maximum(np.abs(z[y]), 1)
        largest_first = np.flatnonzero(real)[np.argsort(-sizes[real], kind="stable")][:_MOST_SLOPES]
        rays = [-np.sign(slope) * sizes * (np.arange(len(y)) == k) for k in largest_first]
        if real.sum() > 1:
            rays.append(z[y])
        return any(self._falls_along(z, ray, multipliers) for ray in rays)

    def _before_underflow(self, z: Vector, multipliers: Vector, is_open: Mask) -> Vector:
        """z, with the variables that have no slope left drawn in towards zero until they have one."""
        y, bilevel = self.player.variables, self.bilevel
        dead = is_open & (self._slope(z, multipliers)[1] < _UNDERFLOW) & (np.abs(z[y]) > 1)
        columns, nearer = y[dead], z.copy()
        while largest(nearer[columns] - (home := np.clip(0, bilevel.lower[columns], bilevel.upper[columns]))) > 1:
            nearer[columns] = (nearer[columns] + home) / 2
            if np.any(self._slope(nearer, multipliers)[1][dead] >= _UNDERFLOW):
                return nearer
        return z

    def _certain(self, z: Vector, multipliers: Vector) -> Vector:
        """Zero for a multiplier that offsets no real cost, such as an interior-point method leaves on a slack row."""
        costs = np.abs(self.player.field(z))
        pull = abs(self.player.rows.jacobian(z).take_columns(self.player.variables)).scale_rows(np.abs(multipliers))
        offsets = (costs[pull.column] > _REAL * costs.max()) & (pull.value > _REAL * costs[pull.column])
        return np.where(np.isin(np.arange(len(multipliers)), pull.row[offsets]), multipliers, 0)

    def _slope(self, z: Vector, multipliers: Vector) -> tuple[Vector, Vector]:
        """Of the Lagrangian in each variable, and the size of its terms."""
        pull = self.player.rows.jacobian(z).take_columns(self.player.variables).T
        return self.player.field(z) - pull @ multipliers, self.player.field.term_sizes(z) + abs(pull) @ np.abs(
            multipliers
        )

    def _falls_along(self, z: Vector, ray: Vector, multipliers: Vector) -> bool:
        """The slope may underflow to zero, but only once it has stayed negative for a while."""
        points = np.tile(z, (len(_STEPS), 1))
        points[:, self.player.variables] += _STEPS[:, None] * ray
        before, real = 0.0, _REAL if multipliers.any() else _REAL_ALONE
        for point in (z, *points):
            slope, terms = (part[ray != 0] for part in self._slope(point, multipliers))
            rate = float(slope @ ray[ray != 0])
            if rate == 0 and before < 0 and self._fades(z, point, ray, multipliers):
                break
            if not rate < -real * float(terms @ np.abs(ray[ray != 0])):
                return False
            before = rate
        return bool(self._as_feasible(points, z).all())

    def _fades(self, falling: Vector, flat: Vector, ray: Vector, multipliers: Vector) -> bool:
        """Whether the slope runs out of digits between the two, and does not end at a true plateau as max(0, 1 - y)."""
        rate = -np.inf
        for _ in range(200):
            middle = (falling + flat) / 2
            if (there := float(self._slope(middle, multipliers)[0][ray != 0] @ ray[ray != 0])) < 0:
                falling, rate = middle, there
            else:
                flat = middle
            if rate > -_UNDERFLOW or np.allclose(falling, flat, rtol=1e-6, atol=0):
                break
        return rate > -_UNDERFLOW


def _moved(point: Vector, columns: Indices, values: Vector) -> Vector:
    """A copy of the point for each column, with that one changed."""
    points = np.tile(point, (len(values), 1))
    points[np.arange(len(values)), columns] = values
    return points

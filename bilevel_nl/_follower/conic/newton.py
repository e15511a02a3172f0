"""Newton's method on the KKT conditions of a follower with norms, in the polar form of _reformulations/polar.py.

Each step first guesses which side of each pair is zero, and the apex is one such side. It then solves the equations
of that branch to first order. A small proximal term lets it do so where responses or multipliers are not unique.
It only proposes points: tangent.py says what they prove.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from bilevel_nl._backends.continuous.factors import Factors
from bilevel_nl._core.tolerances import EPSILON
from bilevel_nl._follower.solver import PlayerSolver
from bilevel_nl._model.algebra.sparse import Sparse, largest

from .point import ConicPoint
from .tangent import Tangents

_CONIC_NEWTON_STEPS = 25  # three or four are usual; the rest are for a branch that was guessed wrongly
_CONIC_STEP_WORK = 1e-3  # beside the factorisation
_FIRST_PROXIMAL_WEIGHT = 1e-8  # rounding then moves a point along a tie by 1e-8, whose square is rounding again
_PROXIMAL_CUT = 100  # after a step that does not halve the residual, as on a slope that is all but flat
_MULTIPLIER_NOISE = 4 * EPSILON  # of the largest: what a solve leaves of one that is zero


def newton_iterates(solver: PlayerSolver, point: ConicPoint) -> Iterator[tuple[Tangents, float]]:
    """Each point after the start, with the largest residual of its conditions."""
    weight = _FIRST_PROXIMAL_WEIGHT
    conditions = _Conditions(Tangents(solver, point))
    for _ in range(_CONIC_NEWTON_STEPS):
        solver.clock.work += _CONIC_STEP_WORK
        before = conditions.miss
        try:
            point = conditions.next_point(weight)
        except np.linalg.LinAlgError:
            return
        conditions = _Conditions(Tangents(solver, point))
        if conditions.miss == np.inf:
            return
        yield conditions.tangents, conditions.miss
        if conditions.miss > before / 2:
            weight /= _PROXIMAL_CUT


class _Conditions:
    """On the branch that a point suggests. The unknowns are y, the multipliers, the radii and the directions.

    Each has one equation. Of those in `is_held`, it is that the unknown takes a known value: a bound, or zero.
    """

    def __init__(self, tangents: Tangents) -> None:
        self.tangents = tangents
        solver, norms = tangents.solver, tangents.norms
        z, multipliers, radii, directions = tangents.point

        y = z[solver.y]
        lower, upper = solver.y_bounds
        y_target = np.clip(y - tangents.reduced_costs, lower, upper)
        is_on_bound = (y_target == lower) | (y_target == upper)

        row_lower, row_upper = solver.row_bounds
        values = norms.rows(z) + norms.by_row @ (tangents.weights * radii)
        limits = np.clip(values - multipliers, row_lower, row_upper)
        is_slack = (row_lower < limits) & (limits < row_upper)

        # A norm that has no part in the conditions just follows its argument.
        is_idle = (norms.by_row.T @ is_slack.astype(float) > 0) | (tangents.weights == 0)
        room = (1 - norms.lengths(directions) ** 2) / 2
        is_apex = radii < room
        self._is_idle = is_idle

        self._unknowns = np.r_[y, multipliers, radii, directions]
        self._is_held = np.r_[is_on_bound, is_slack, is_idle | is_apex, is_idle[norms.norm_of]]
        self._targets = np.r_[y_target, 0 * multipliers, np.where(is_idle, radii, 0), directions]
        polar_misses = radii[norms.norm_of] * directions - tangents.entries
        equations = np.r_[tangents.reduced_costs, values - limits, room, polar_misses]
        self._residuals = np.where(self._is_held, self._unknowns - self._targets, equations)
        self.miss = largest(self._residuals)

    def next_point(self, proximal_weight: float) -> ConicPoint:
        tangents = self.tangents
        solver, norms = tangents.solver, tangents.norms
        moving = np.flatnonzero(~self._is_held)
        unknowns = self._unknowns.copy()
        unknowns[self._is_held] = self._targets[self._is_held]
        if len(moving):
            jacobian = self._jacobian().take_rows(moving)
            residuals = self._residuals[moving] + jacobian @ (unknowns - self._unknowns)
            proximal = Sparse.identity(len(moving)).scale_rows(np.full(len(moving), proximal_weight))
            unknowns[moving] -= Factors(jacobian.take_columns(moving) + proximal, solver.clock).solve(residuals)

        y, multipliers, radii, directions = np.split(unknowns, self._starts())
        z = tangents.point.z.copy()
        z[solver.y] = y
        multipliers[np.abs(multipliers) <= _MULTIPLIER_NOISE * largest(multipliers)] = 0
        entries = norms.arguments(z)
        follows = self._is_idle
        radii = np.where(follows, norms.lengths(entries), radii)
        directions = np.where(follows[norms.norm_of], norms.directions(entries), directions)
        return ConicPoint(z, multipliers, radii, directions)

    def _starts(self) -> list[int]:
        """Where the multipliers, the radii and the directions begin."""
        norms = self.tangents.norms
        return np.cumsum([len(self.tangents.solver.y), len(norms.rows), len(norms)]).tolist()

    def _jacobian(self) -> Sparse:
        tangents = self.tangents
        norms = tangents.norms
        _, _, radii, directions = tangents.point
        at_multipliers, at_radii, at_directions = self._starts()
        size = len(self._unknowns)

        def placed(block: Sparse, row: int, column: int, factor: float = 1.0) -> Sparse:
            return Sparse((size, size), block.row + row, block.column + column, factor * block.value)

        by_direction = norms.by_norm.scale_columns(directions)
        pulled = tangents.pulls[norms.norm_of]
        blocks = [
            placed(tangents.hessian, 0, 0),
            placed(tangents.row_slopes.T, 0, at_multipliers, -1),
            placed(tangents.entry_slopes.scale_rows(pulled).T, 0, at_directions),
            placed(tangents.smooth_slopes, at_multipliers, 0),
            placed(norms.by_row.scale_columns(tangents.weights), at_multipliers, at_radii),
            placed(by_direction, at_radii, at_directions, -1),
            placed(tangents.entry_slopes, at_directions, 0, -1),
            placed(by_direction.T, at_directions, at_radii),
            placed(Sparse.identity(len(directions)).scale_rows(radii[norms.norm_of]), at_directions, at_directions),
        ]
        return sum(blocks[1:], blocks[0])

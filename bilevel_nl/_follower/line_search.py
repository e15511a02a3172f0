"""The line search of Newton's method for a convex follower.

Only slopes are compared, since the values of a flat function differ by less than their rounding.
No bound depends on where it stops.
"""

from __future__ import annotations

import numpy as np

from bilevel_nl._core.tolerances import INFINITE
from bilevel_nl._follower.unbounded.underflow import SLOPE_UNDERFLOW
from bilevel_nl._model.algebra.sparse import Vector, largest
from bilevel_nl._model.mpec import Lpec

from .solver import PlayerSolver

_NEWTON_STEP_NOISE = 1e-13  # of |y|: a change this small, or what a step leaves of y, is the QP's rounding
_FULL_STEP_SLOPE = 0.1  # of the first slope: the full step is taken if no more is left, as in Wolfe's strong condition
_LINE_SEARCH_GROWTH = 4  # from one trial step to the next, past the target; it reaches INFINITE in some 30 trials
_LINE_SEARCH_BISECTIONS = 50  # about the bits of a double
_JUST_BEFORE_LEVEL = 1 - 1e-3  # of the step at which the slope becomes zero: a true minimum still has a slope there
_FAR_START_UNIT = 1e-10  # times |y|, if that is above one: from so far out, a step must be longer to count as infinite
_PARALLEL_ROW_RATE = 1e-9  # of its terms: a row that changes less along a direction does not stop it
_LINE_SEARCH_WORK = 1e-3  # in about seconds


class _NewtonLine:
    """The points y + t d, within the bounds, where d leads from z's y to the target."""

    def __init__(self, solver: PlayerSolver, model: Lpec, z: Vector, target: Vector, multipliers: Vector) -> None:
        self._solver = solver
        self._lower, self._upper = model.lower, model.upper
        self._z = z
        self._target = target
        self._multipliers = multipliers
        self.y = z[solver.y]
        self._noise = _NEWTON_STEP_NOISE * np.abs(self.y)
        self.direction = np.where(np.abs(target - self.y) > self._noise, target - self.y, 0)

    def at(self, step: float) -> Vector:
        """The full step gives the target exactly. Past it, a variable that cancels to rounding is taken to be zero."""
        y = self._target if step == 1 else np.clip(self.y + step * self.direction, self._lower, self._upper)
        if step > 1:
            y = np.where(np.abs(y) <= self._noise, np.clip(0, self._lower, self._upper), y)
        point = self._z.copy()
        point[self._solver.y] = y
        return point

    def slope(self, step: float) -> float:
        """Of the Lagrangian along the line; infinite outside the domain of f."""
        solver = self._solver
        point = self.at(step)
        gradient = solver.player.field(point) - solver.row_jacobian(point).T @ self._multipliers
        slope = float(gradient @ self.direction)
        return slope if np.isfinite(slope + solver.objective.value(point)) else np.inf

    def last_falling_step(self, low: float, high: float) -> float:
        """By bisection, from below. Near the edge of a domain a rough one is enough for Newton's method to go on."""
        for _ in range(_LINE_SEARCH_BISECTIONS):
            middle = (low + high) / 2
            if self.slope(middle) < 0:
                low = middle
            else:
                high = middle
        return low


def line_search(solver: PlayerSolver, model: Lpec, z: Vector, target: Vector, multipliers: Vector) -> Vector | None:
    """z moved to where the Lagrangian stops falling, on the way to the target or past it. None if it never stops."""
    line = _NewtonLine(solver, model, z, target, multipliers)
    solver.clock.work += _LINE_SEARCH_WORK
    at_start = line.slope(0)
    at_target = line.slope(1)
    has_levelled = at_start >= 0 or abs(at_target) <= -_FULL_STEP_SLOPE * at_start
    if at_target < np.inf and has_levelled:
        return line.at(1)
    if at_target > 0:
        return line.at(line.last_falling_step(0, 1))
    if not solver.structure.is_polyhedral:  # the model does not say how far curved rows allow
        return line.at(1)
    return _past_the_target(line, max(1.0, longest_step(model, line.y, line.direction)))


def _past_the_target(line: _NewtonLine, longest: float) -> Vector | None:
    """The Lagrangian still falls at the target, as on a flat function, where Newton's steps are too short."""
    falling = 1.0
    while falling < longest:
        trial = min(_LINE_SEARCH_GROWTH * falling, longest)
        slope = line.slope(trial)
        if slope >= 0:
            step = line.last_falling_step(falling, trial)
            if slope > 0 or line.slope(step * _JUST_BEFORE_LEVEL) < -SLOPE_UNDERFLOW:
                return line.at(step)
            # The slope has only underflowed, as that of exp(-y) does, so the fall goes on.
            return None if longest == np.inf else line.at(longest)
        infinitely_far = INFINITE * max(1, _FAR_START_UNIT * largest(line.y))
        if longest == np.inf and largest(trial * line.direction) >= infinitely_far:
            return None
        falling = trial
    return line.at(falling)


def longest_step(model: Lpec, y: Vector, direction: Vector) -> float:
    """The ratio test: the step from y at which the first of the model's bounds or rows is reached."""
    row_rates = model.matrix @ direction
    is_real = np.abs(row_rates) > _PARALLEL_ROW_RATE * (abs(model.matrix) @ np.abs(direction))
    rates = np.r_[direction, np.where(is_real, row_rates, 0)]
    limits_ahead = np.where(rates > 0, np.r_[model.upper, model.row_upper], np.r_[model.lower, model.row_lower])
    room = limits_ahead - np.r_[y, model.matrix @ y]
    moves = rates != 0
    return float((room[moves] / rates[moves]).min(initial=np.inf))

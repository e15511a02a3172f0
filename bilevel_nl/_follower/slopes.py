"""Long slopes, on which a follower moves though it gains less than any tolerance. On an endless one it has no response.

The slope of 1 / y keeps its sign. That of exp(-y) runs out of digits, and that of exp(-u - v) + (u - v)^2 is soon lost
in the rounding of the square. But an analytic function that is level on a ray is level on its whole line. So one that
falls anywhere on the line, and never rises along the ray, falls for ever.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bilevel_nl._backends.trust.expressions import outline
from bilevel_nl._core.tolerances import POINT_ACCURACY, ROUNDING
from bilevel_nl._model.algebra.sparse import Indices, Mask, Sparse, Vector, largest
from bilevel_nl._model.bilevel import Bilevel, Player, excess

NEIGHBOURHOOD = 1e-3  # of a variable's size: how far a solver may stop from a flat minimum
LOOSER = 10  # times their usual inaccuracy, for the variables that a nonconvex player does not own
_BEHIND = -np.r_[1e3, 10, 2, 1, 1 - 0.5 ** np.arange(16, 0, -1)]  # steps along a ray, which has the point's size
_AHEAD = np.r_[0, 10.0 ** np.r_[-3:3, 4:22:3]]
_FAR = 1e6  # further out, rounding takes a point off a slanted ray, and may cancel a slope such as that of y / (1 + y)
_REAL = 1e-3  # of its terms: a slope or a multiplier that is no error of a solver's
_REAL_ALONE = 1e-10  # the same, of a slope with no multipliers in it
_FLAT = 1e-6  # of the largest curvature, or of one
_AT_A_BOUND = 1e-6
_UNDERFLOW = 1e-280
_NEWTON_STEPS = 10  # on y^n, one goes 1 / (n - 1) of the way
_MOST_VARIABLES = 200  # that can move, for a slanted ray
_MOST_SLOPES = 5
_MOST_TRIED = 20
_SAMPLES = 30
_SHORT = 1 - 1e-6  # of the end of a line, where a kink would give the slope of what lies beyond


class _Rate(NamedTuple):
    value: float
    terms: float  # the sum of their sizes
    noise: float  # what rounding may have added


class Slopes:
    """Of a player's Lagrangian, around the point z at which a solver has stopped with these multipliers."""

    def __init__(
        self, bilevel: Bilevel, player: Player, row_bounds: tuple[Vector, Vector], z: Vector, multipliers: Vector
    ) -> None:
        self._player, self._y, self._z = player, player.variables, z
        self._lower, self._upper = bilevel.lower[self._y], bilevel.upper[self._y]
        self._bilevel, self._row_bounds, self._given = bilevel, row_bounds, multipliers

    def endless_ray(self) -> Vector | None:
        """One in the player's variables, which stays in its set, and along which it falls for ever."""
        if np.isfinite(self._upper - self._lower).all() or not np.isfinite(self._z).all():
            return None
        for ray in self._rays():
            if self._falls_along(ray, _AHEAD if np.count_nonzero(ray) == 1 else _AHEAD[_AHEAD <= _FAR]):
                return ray
        return None

    def end_of_a_slope(self, least: float) -> Vector | None:
        """z moved along a line to where a bound or a row stops it, if it falls all the way.

        The move is at least `least` of the size of its variables.
        """
        for ray in itertools.chain(self._single_rays(least)[:_MOST_TRIED], self._along_a_valley(least)):
            first = self._rate(ray, least)
            if first.value > first.noise or self._room(ray) < least or not self._is_no_worse(self._at(ray, least)):
                continue
            last = self._last_step(ray, least)
            if last < np.inf and self._falls_along(ray, np.r_[0, np.geomspace(least, last, _SAMPLES) * _SHORT]):
                return self._at(ray, last)
        return None

    def _room(self, ray: Vector) -> float:
        """The step at which it meets a bound."""
        ahead = np.where(ray > 0, self._upper, self._lower) - self._z[self._y]
        return float((ahead[ray != 0] / ray[ray != 0]).min(initial=np.inf))

    def _last_step(self, ray: Vector, least: float) -> float:
        """Within the player's set."""
        inside, outside = least, min(self._room(ray), _AHEAD[-1])
        if self._is_no_worse(self._at(ray, outside)):
            return self._room(ray)
        while outside - inside > ROUNDING * outside:
            middle = (inside + outside) / 2
            if self._is_no_worse(self._at(ray, middle)):
                inside = middle
            else:
                outside = middle
        return inside

    @cached_property
    def _multipliers(self) -> Vector:
        """Zero for one that offsets no real cost, such as an interior-point method leaves on a slack row."""
        costs = np.abs(self._player.field(self._z))
        pull = abs(self._jacobian(self._z)).scale_rows(np.abs(self._given))
        offsets = (costs[pull.column] > _REAL * costs.max()) & (pull.value > _REAL * costs[pull.column])
        return np.where(np.isin(np.arange(len(self._given)), pull.row[offsets]), self._given, 0)

    def _jacobian(self, point: Vector) -> Sparse:
        return self._player.rows.jacobian(point).take_columns(self._y)

    def _gradient(self, point: Vector) -> tuple[Vector, Vector]:
        """With the size of its terms. Both are zero where an overflow hides them, as far out on 1 / (1 + exp(y))."""
        field, pull = self._player.field, self._jacobian(point).T
        gradient = field(point) - pull @ self._multipliers
        terms = field.term_sizes(point) + abs(pull) @ np.abs(self._multipliers)
        hidden = np.isnan(gradient)
        return np.where(hidden, 0, gradient), np.where(hidden, 0, terms)

    # The rays to try

    def _single_rays(self, least: float) -> list[Vector]:
        """Downhill in each variable that has a slope, or has gone so far as to lose one. The largest come first."""
        y, (gradient, terms) = self._z[self._y], self._gradient(self._z)
        has_run_out = (terms < _UNDERFLOW) & (np.abs(y) > 1)
        way = np.where(has_run_out, np.sign(y), -np.sign(gradient))
        sizes = np.maximum(np.abs(y), 1)
        has_room = np.where(way > 0, self._upper - y, y - self._lower) > least * sizes
        sloping = np.flatnonzero(has_room & (has_run_out | (np.abs(gradient) > _REAL * terms)))
        largest_first = sloping[np.argsort(-sizes[sloping], kind="stable")][:_MOST_VARIABLES]
        return [np.where(np.arange(len(y)) == k, way * sizes, 0) for k in largest_first]

    def _rays(self) -> Iterator[Vector]:
        """Those of single variables that no bound stops, that of y itself, and the two ways along a flat valley."""
        rays = [ray for ray in self._single_rays(0) if self._room(ray) == np.inf]
        yield from rays[:_MOST_SLOPES]
        if len(rays) > 1 and self._z[self._y].any():
            yield self._z[self._y]
        yield from self._along_a_valley(np.inf)

    def _along_a_valley(self, reach: float) -> Iterator[Vector]:
        """A solver goes far down a valley before it gives up, so y's part in the flat directions points along it.

        The rays keep clear of the limits that lie within `reach` times the size of y.
        """
        y, gradient = self._z[self._y], self._gradient(self._z)[0]
        pressed = np.where(gradient > 0, y - self._lower, self._upper - y) <= _AT_A_BOUND
        free = np.flatnonzero((self._upper - self._lower >= reach) & ~pressed)
        if not 1 < len(free) <= _MOST_VARIABLES:
            return
        hessian = self._player.curvature(self._z, self._multipliers).take_rows(free).take_columns(self._y[free]).dense()
        if not np.isfinite(hessian).all():
            return
        bends, axes = np.linalg.eigh(hessian)
        flat = axes[:, np.abs(bends) <= _FLAT * max(1, largest(bends))]
        heading = y[free] + np.linspace(0.5, 1, len(free))  # not zero, if the solver never moved
        for sign in (1, -1) if flat.size else ():
            if (direction := self._within_the_set(free, flat, sign * heading, reach)).any():
                ray = np.zeros(len(y))
                ray[free] = direction * max(1, largest(y[free])) / largest(direction)
                yield ray

    def _within_the_set(self, free: Indices, flat: Vector, heading: Vector, reach: float) -> Vector:
        """Its projection on the flat directions that keep each row with a multiplier, and each limit in its way."""
        jacobian = self._jacobian(self._z).take_columns(free).canonical()
        used = np.unique(jacobian.row)
        normals = np.vstack([jacobian.take_rows(used).dense(), np.eye(len(free))])
        if not np.isfinite(normals).all():
            return 0 * heading
        y, norms = self._z[self._y][free], np.abs(normals).max(axis=1)
        normals /= norms[:, None]
        values, near = np.r_[self._player.rows(self._z)[used], y], reach * max(1, largest(y)) * norms
        has_floor = values - np.r_[self._row_bounds[0][used], self._lower[free]] < near
        has_ceiling = np.r_[self._row_bounds[1][used], self._upper[free]] - values < near
        held = np.r_[self._multipliers[used] != 0, np.zeros(len(free), dtype=bool)]
        while True:
            _, sizes, axes = np.linalg.svd(normals[held] @ flat, full_matrices=False)
            barred = flat @ axes[sizes > _FLAT].T
            direction = flat @ (flat.T @ heading) - barred @ (barred.T @ heading)
            direction[np.abs(direction) <= _FLAT * largest(heading)] = 0
            rates, least = normals @ direction, ROUNDING * largest(direction)
            in_the_way = ~held & (((rates < -least) & has_floor) | ((rates > least) & has_ceiling))
            if not in_the_way.any():
                return direction
            held |= in_the_way

    # The test of one

    def _at(self, ray: Vector, step: float) -> Vector:
        point = self._z.copy()
        point[self._y] += step * ray
        if step > 0:  # rounding must not take it past the bound that it has reached
            point[self._y] = np.clip(point[self._y], self._lower, self._upper)
        return point

    def _rate(self, ray: Vector, step: float) -> _Rate:
        assert self._player.objective is not None
        point, moving = self._at(ray, step), ray != 0
        gradient, terms = self._gradient(point)
        size = float(terms[moving] @ np.abs(ray[moving]))
        noise = size
        if moving.sum() > 1:  # the point is on the ray only to its last digits
            curvature = abs(self._player.curvature(point, self._multipliers))
            noise += float((curvature @ np.abs(point))[moving] @ np.abs(ray[moving]))
        if step > _FAR:
            noise += float(self._player.objective.term_sizes(point)[0]) / step
        return _Rate(float(gradient[moving] @ ray[moving]), size, ROUNDING * noise)

    def _falls_along(self, ray: Vector, ahead: Vector) -> bool:
        if ahead[-1] > self._room(ray) * (1 + ROUNDING):
            return False
        for step in ahead:
            rate = self._rate(ray, step)
            if not (rate.value <= rate.noise < np.inf and self._is_no_worse(self._at(ray, step))):
                return False
        real = _REAL if self._multipliers.any() else _REAL_ALONE
        errors = self._errors_beside(ray)
        for step in np.r_[_BEHIND, ahead][::-1]:
            rate = self._rate(ray, step)
            if rate.value < -max(real * rate.terms, rate.noise) and -rate.value > self._explained(ray, step, errors):
                return step == ahead[-1] or self._is_analytic() or self._fades(ray, step, ahead[-1])
        return False

    def _explained(self, ray: Vector, step: float, errors: Vector) -> float:
        """The slope that errors in the other variables could give. That of y^2 / u in u is gone at y = 0."""
        slopes = self._player.curvature(self._at(ray, step), self._multipliers).T @ ray
        return float(np.abs(slopes[errors > 0]) @ errors[errors > 0])

    def _errors_beside(self, ray: Vector) -> Vector:
        """Of all variables, and zero for those that the ray moves."""
        errors = self._bilevel.inaccuracy(self._z) * LOOSER
        least = errors[self._y]
        most = least * NEIGHBOURHOOD / (POINT_ACCURACY * LOOSER)
        own = np.clip(_NEWTON_STEPS * self._newton_step(ray == 0), least, most)
        errors[self._y] = np.where(ray == 0, own, 0)
        return errors

    def _newton_step(self, moving: Mask) -> Vector:
        """How far it would take each of these variables. Only a bound stops one that is in a flat direction."""
        z, y, gradient = self._z, self._y, self._gradient(self._z)[0]
        step = np.full(len(y), np.inf)
        if self._multipliers.any() or moving.sum() > _MOST_VARIABLES:
            return step
        lower, upper = self._bilevel.implied_for(self._player, *self._bilevel.holding(z, y))
        room = np.where(gradient > 0, (z - lower)[y], (upper - z)[y])
        free = np.flatnonzero(moving & (room > _AT_A_BOUND))
        hessian = self._player.curvature(z, self._multipliers).take_rows(free).take_columns(y[free]).dense()
        if len(free) and np.isfinite(hessian).all():
            bends, axes = np.linalg.eigh(hessian)
            bent = bends > _FLAT * max(1, largest(bends))
            along_bent = axes[:, bent] @ (axes[:, bent].T @ gradient[free] / bends[bent])
            is_flat = np.abs(axes[:, ~bent]).max(axis=1, initial=0) > _FLAT
            step[free] = np.where(is_flat, np.inf, np.abs(along_bent))
        return np.minimum(step, room)

    def _is_no_worse(self, point: Vector) -> bool:
        """Than z, in the player's rows and its objective. Slopes alone miss a jump, or a row that goes slack."""
        rows, objective, z = self._player.rows, self._player.objective, self._z
        assert objective is not None
        missed = excess(rows(point), *self._row_bounds) - excess(rows(z), *self._row_bounds)
        if not np.all(missed <= ROUNDING * np.maximum(1, np.nan_to_num(rows.term_sizes(point), posinf=0))):
            return False
        return objective.value(point) - objective.value(z) <= ROUNDING * max(1, largest(objective.term_sizes(point)))

    def _is_analytic(self) -> bool:
        """A root may hide a kink, as in sqrt(y^2)."""
        parts = [self._player.objective, self._player.rows.take(np.flatnonzero(self._multipliers))]
        return all(part is not None and part.smooth and not outline(part.z, part.rest).has_roots for part in parts)

    def _fades(self, ray: Vector, falling: float, level: float) -> bool:
        """Whether the slope runs out of digits between two steps, and meets no plateau as max(0, 1 - y) does."""
        for _ in range(200):
            middle = (falling + level) / 2
            if not (rate := self._rate(ray, middle).value) < 0:
                level = middle
            elif rate > -_UNDERFLOW:
                return True
            else:
                falling = middle
            if np.allclose(self._at(ray, falling), self._at(ray, level), rtol=1e-6, atol=0):
                break
        return False

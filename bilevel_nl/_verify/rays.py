"""What the claim of an unbounded problem rests on: a verified point, and verified points far along the ray."""

import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from bilevel_nl._model.algebra.sparse import Vector, largest
from bilevel_nl._model.bilevel import Bilevel

_DISTANCES = (0.0, 1e3, 1e6)  # times the size of the first point
_PARALLEL = 1e-13  # of a row's terms: a ray that nears the row no faster runs along it
_STEADY = 0.1  # F must keep this share of its rate of fall, which 1 / x and log x do not


def along_ray(
    bilevel: Bilevel, point: Vector, ray: Vector, verified: Callable[[Vector], Vector | None]
) -> Vector | None:
    """The first of the points along the ray, if all are verified and F falls steadily. Else None.

    `verified` gives the point that stands for one, as the worst response does for a pessimistic leader, or None.
    """
    z, d = point[: bilevel.n].copy(), ray[: bilevel.n]
    if not d.any():
        return None
    z[bilevel.integers] = np.round(z[bilevel.integers])
    d = _whole(d, d[bilevel.integers]) if d[bilevel.integers].any() else d / largest(d)
    d[bilevel.integers] = np.round(d[bilevel.integers])
    steps = [math.ceil(distance * max(1, largest(z)) / largest(d)) for distance in _DISTANCES]
    points = []
    for step in steps:
        far = verified(np.clip(z + step * d, bilevel.lower, bilevel.upper))
        if far is None:
            return None
        points.append(far)
    rates = np.diff([bilevel.objective.value(far) for far in points]) / np.diff(np.array(steps, dtype=float))
    falls = rates[0] < 0 and rates[1] <= _STEADY * rates[0]
    return points[0] if falls and not _is_stopped(bilevel, d) else None


def _is_stopped(bilevel: Bilevel, d: Vector) -> bool:
    """Whether a bound or a linear row ends the ray, however far out."""
    rates = bilevel.rows.linear @ d
    rates[bilevel.rows.curved | (np.abs(rates) <= _PARALLEL * (abs(bilevel.rows.linear) @ np.abs(d)))] = 0
    ahead = np.where(
        np.r_[d, rates] > 0, np.r_[bilevel.upper, bilevel.row_upper], np.r_[bilevel.lower, bilevel.row_lower]
    )
    return bool(np.isfinite(ahead[np.r_[d, rates] != 0]).any())


def _whole(d: Vector, of_integers: Vector) -> Vector:
    """The shortest multiple of the ray that moves each integer by a whole number."""
    least = np.abs(of_integers[of_integers != 0]).min()
    return d / least * math.lcm(*(Fraction(rate / least).limit_denominator(10**6).denominator for rate in of_integers))

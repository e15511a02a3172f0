"""What the claim of an unbounded problem rests on: a verified point, and verified points far along the ray."""

import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from bilevel_nl._model.algebra.sparse import Vector, largest
from bilevel_nl._model.bilevel import Bilevel

_RAY_DISTANCES = (0.0, 1e3, 1e6)  # times the size of the first point; further out, the final check has no digits left
_PARALLEL_TO_A_ROW = 1e-13  # of a row's terms: a ray that nears the row no faster runs along it, but for rounding
_STEADY_FALL = 0.1  # F must keep this share of its rate of fall, which 1 / x and log x do not
_RAY_DENOMINATOR = 10**6  # the largest that a ratio between two integers' rates is taken to have


def along_ray(
    bilevel: Bilevel, point: Vector, ray: Vector, verified: Callable[[Vector], Vector | None]
) -> Vector | None:
    """The first of three points z + t d, if all are verified, F falls steadily, and nothing linear ends the ray.

    Else None. This confirms a ray that a solver has derived; alone, three points prove nothing of the rest.
    `verified` gives None for a point that fails. Else it gives that point, or a pessimistic leader's worst response.
    """
    d = ray[: bilevel.n]
    if not d.any():
        return None
    integers = bilevel.integers
    z = point[: bilevel.n].copy()
    z[integers] = np.round(z[integers])
    d = _with_whole_rates(d, d[integers]) if d[integers].any() else d / largest(d)
    d[integers] = np.round(d[integers])

    steps = [math.ceil(distance * max(1, largest(z)) / largest(d)) for distance in _RAY_DISTANCES]
    points = []
    for step in steps:
        far = verified(np.clip(z + step * d, bilevel.lower, bilevel.upper))
        if far is None:
            return None
        points.append(far)

    values = [bilevel.objective.value(far) for far in points]
    near_rate, far_rate = np.diff(values) / np.diff(np.array(steps, dtype=float))
    falls_steadily = near_rate < 0 and far_rate <= _STEADY_FALL * near_rate
    if falls_steadily and not _is_stopped(bilevel, d):
        return points[0]
    return None


def _is_stopped(bilevel: Bilevel, d: Vector) -> bool:
    """Whether a bound or a linear row ends the ray, however far out: one that d moves towards a finite limit."""
    matrix = bilevel.rows.linear
    row_rates = matrix @ d
    is_parallel = np.abs(row_rates) <= _PARALLEL_TO_A_ROW * (abs(matrix) @ np.abs(d))
    row_rates[bilevel.rows.curved | is_parallel] = 0
    rates = np.r_[d, row_rates]
    lower = np.r_[bilevel.lower, bilevel.row_lower]
    upper = np.r_[bilevel.upper, bilevel.row_upper]
    limit_ahead = np.where(rates > 0, upper, lower)
    return bool(np.isfinite(limit_ahead[rates != 0]).any())


def _with_whole_rates(d: Vector, rates: Vector) -> Vector:
    """The shortest multiple of the ray that makes these rates, which are its integers', whole."""
    least = np.abs(rates[rates != 0]).min()
    denominators = [Fraction(rate / least).limit_denominator(_RAY_DENOMINATOR).denominator for rate in rates]
    return d / least * math.lcm(*denominators)

"""A row of integers takes only whole multiples of one step, as a sum of prices takes whole cents."""

import functools
from fractions import Fraction

import numpy as np

from bilevel_nl._core.tolerances import ROUNDING

from .sparse import Vector

NEAR_WHOLE = 1e-9  # of a step: what constants that cancelled before we saw them may have left of a limit

_WHOLE_MULTIPLE_ROUNDING = ROUNDING / 4  # relative: a ratio of two decimals has been through only a few roundings
_MOST_STEPS_IN_LEAST = 10**7  # in the smallest coefficient; any ratio is near some fraction with a larger denominator
_MOST_STEPS_IN_LARGEST = 1e12  # in the largest; beyond that a step is soon lost in its rounding
_REMEMBERED_STEPS = 1000  # a follower's rows are the same at each of its responses; the cap only bounds the memory


def common_step(values: Vector) -> float:
    """A step of which all these are whole multiples, to their rounding; or zero if none is found.

    With these as its coefficients, a sum of integers is then a whole multiple of the step too.
    """
    return _common_step(np.asarray(values, dtype=np.float64).tobytes())


@functools.lru_cache(maxsize=_REMEMBERED_STEPS)
def _common_step(raw_values: bytes) -> float:
    """Try the least magnitude, and divide it by the denominator of the first ratio that is not whole, until all are."""
    values = np.frombuffer(raw_values)
    sizes = np.abs(values[values != 0])
    if not len(sizes):
        return 0.0
    least = float(sizes.min())
    parts = 1
    while sizes.max() * parts <= _MOST_STEPS_IN_LARGEST * least:
        multiples = sizes / least * parts
        fractional = multiples[np.abs(multiples - np.round(multiples)) > _WHOLE_MULTIPLE_ROUNDING * multiples]
        if not len(fractional):
            return least / parts
        denominator = Fraction(float(fractional[0])).limit_denominator(_MOST_STEPS_IN_LEAST // parts).denominator
        if denominator == 1:
            break
        parts *= denominator
    return 0.0


def whole_steps(limits: Vector, steps: Vector, terms: Vector) -> Vector:
    """The largest whole k with k * step <= limit, for each. `terms` is the size of what the limit was added up from.

    The limit is first raised by the rounding of those terms, so that no k that meets it in the decimal data is lost.
    """
    return np.floor((limits + ROUNDING * terms) / steps)

"""A row of integers takes only whole multiples of one step, as a sum of prices takes whole cents."""

import functools
from fractions import Fraction

import numpy as np

from bilevel_nl._core.tolerances import ROUNDING

from .sparse import Vector

NEAR_WHOLE = 1e-9  # of a step: what constants that cancelled before we saw them may have left of a limit
_MOST_PARTS = 10**7  # into which the smallest coefficient is split; any ratio is near some fraction with more
_MOST_STEPS = 1e12  # in one coefficient; beyond that a step is lost in its rounding


def common_step(values: Vector) -> float:
    """What all these are whole multiples of, to their rounding, or zero."""
    return _common_step(np.asarray(values, dtype=np.float64).tobytes())


@functools.lru_cache(maxsize=1000)  # a follower's rows are the same at each of its responses
def _common_step(digits: bytes) -> float:
    values = np.frombuffer(digits)
    sizes = np.abs(values[values != 0])
    if not len(sizes):
        return 0.0
    least, parts = float(sizes.min()), 1
    while sizes.max() * parts <= _MOST_STEPS * least:
        counts = sizes / least * parts
        left = counts[np.abs(counts - np.round(counts)) > ROUNDING / 4 * counts]
        if not len(left):
            return least / parts
        finer = Fraction(float(left[0])).limit_denominator(_MOST_PARTS // parts).denominator
        if finer == 1:
            break
        parts *= finer
    return 0.0


def whole_steps(limits: Vector, steps: Vector, terms: Vector) -> Vector:
    """How many steps fit within each limit. `terms` is the size of what the limit was added up from."""
    return np.floor((limits + ROUNDING * terms) / steps)

"""Whether the leader loses what a follower gains. c and d are the costs of the follower's variables in F and in f."""

from typing import NamedTuple

import numpy as np

from bilevel_nl._core.tolerances import ROUNDING
from bilevel_nl._model.algebra.functions import Functions
from bilevel_nl._model.algebra.sparse import LEAST_NORM, Indices, Vector, largest

# Of the largest cost. A cost that was worked out as 104.2 - 100 has the rounding of 100, and not only its own.
_ZERO_SUM_RESIDUAL = 1e-14


class ZeroSum(NamedTuple):
    """F = -weight * f + terms without the follower's variables."""

    weight: float
    # Whether both are linear as written, and each cost agrees to its own rounding. If not, a cost below the rounding
    # of the largest may differ, which matters if its variable can be huge.
    is_exact: bool


def zero_sum_of(c: Vector, d: Vector, is_linear_as_written: bool) -> ZeroSum | None:
    """w = -c'd / d'd is the only candidate for the weight. It counts if c + w d is zero but for rounding."""
    if not d.any():
        return None
    weight = -float(c @ d / (d @ d))
    residual = np.abs(c + weight * d)
    if not (weight > 0 and largest(residual) <= _ZERO_SUM_RESIDUAL * largest(c)):
        return None
    return ZeroSum(weight, is_exact=is_linear_as_written and bool(np.all(residual <= ROUNDING * np.abs(c))))


def is_opposed_by_block(c: Vector, d: Vector, block_of: Indices) -> bool:
    """Whether each independent block has some w > 0 for which c + w d is zero there, to each cost's own rounding.

    A positive factor on a block's costs changes no best response. So the follower may as well minimise -c'y.
    """
    weights = -np.bincount(block_of, c * d) / np.maximum(np.bincount(block_of, d * d), LEAST_NORM)
    residual = np.abs(c + weights[block_of] * d)
    return bool(np.all(weights > 0) and np.all(residual <= ROUNDING * np.abs(c)))


def is_linear_once_terms_cancel(objective: Functions) -> bool:
    if not objective.curved[0]:
        return True
    if objective.degree_in(np.arange(objective.n)) > 2:
        return False
    return not len(objective.hessian(np.zeros(objective.n)).canonical().value)

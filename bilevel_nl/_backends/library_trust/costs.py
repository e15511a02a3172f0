"""The smallest margin between a linear objective's costs, and a scaling at which a library sees it."""

from __future__ import annotations

import math

import numpy as np

from bilevel_nl._model.algebra.lattice import common_step
from bilevel_nl._model.algebra.sparse import Vector

from .thresholds import EQUAL_BUT_FOR_ROUNDING, TRUSTED_SPREAD

# Aims for the costs after scaling.
_LEAST_COST_MARGIN = 1e-3  # far above the tolerance on reduced costs, whatever the rows divide it by
_LARGEST_COST_IF_WIDE = 1e4  # the tolerance on reduced costs is then near the rounding of the largest cost


def resolution(costs: Vector) -> float:
    """An estimate of the smallest reduced cost that these give: a cost, a difference of two, or their common step."""
    sizes = np.unique(np.abs(costs[costs != 0]))
    differences = np.diff(sizes)
    margins = differences[differences > EQUAL_BUT_FOR_ROUNDING * sizes[1:]]
    step = common_step(sizes) or np.inf  # zero stands for none
    return float(np.r_[sizes[:1], margins, step].min())


def objective_factor(costs: Vector, wide: bool = False) -> float:
    """A power of two that brings the smallest cost near one, or further if a margin between costs needs that.

    `wide` says that a variable can move far, so that even a tiny reduced cost matters. In any case the largest cost
    stays below twice `TRUSTED_SPREAD`.
    """
    if not costs.any():
        return 1.0
    sizes = np.abs(costs[costs != 0])
    factor = max(1 / sizes.min(), _LEAST_COST_MARGIN / resolution(costs))
    if wide:
        factor = max(factor, _LARGEST_COST_IF_WIDE / sizes.max())
    factor = min(factor, TRUSTED_SPREAD / sizes.max())
    return 2.0 ** math.ceil(math.log2(factor))

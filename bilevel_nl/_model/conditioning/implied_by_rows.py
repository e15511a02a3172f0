"""Bounds that the rows imply: stated for an integer, and dropped where they are huge. ranges.py shows both valid.

An integer gets its range, so that a binary is known for one however it was declared. A continuous variable loses a
bound that is huge beside its range, which would be a huge number in every single-level form.

The allowed points stay the same, and so do a follower's choices there. There is no way back to keep: a bound that is
never reached has no multiplier, and an integer's reduced cost is that of holding it, whatever its bounds.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bilevel_nl._model.algebra.implied import Box
from bilevel_nl._model.algebra.sparse import Mask, indices
from bilevel_nl._model.evaluators import Evaluators
from bilevel_nl._model.ranges import FAR_BOUND, LevelRanges

from .rewriting import Rewriting


def use_implied_bounds(evaluators: Evaluators) -> Rewriting | None:
    """The step of conditioning. A pair refers to its variable's bounds as they are stated, so those stay."""
    problem = evaluators.problem
    columns = np.arange(evaluators.n)
    stated = Box(np.array(problem.lower, dtype=float), np.array(problem.upper, dtype=float))
    may_change = ~np.isin(columns, [column for column, _ in problem.complements.values()])
    is_integer = np.isin(columns, indices(problem.integers))
    is_general = may_change & is_integer & (stated.upper - stated.lower >= 2)
    has_large_bound = (np.isfinite(stated) & (np.abs(stated) >= FAR_BOUND)).any(axis=0)
    may_be_huge = may_change & ~is_integer & has_large_bound
    if not evaluators.m or not (is_general.any() or may_be_huge.any()):
        return None

    ranges = LevelRanges.in_file(evaluators)
    new = _without_huge_bounds(_with_ranges_of_integers(stated, ranges, is_general), ranges, may_be_huge)
    if np.array_equal(new, stated):
        return None
    return Rewriting(replace(problem, lower=new.lower.tolist(), upper=new.upper.tolist()))


def _with_ranges_of_integers(stated: Box, ranges: LevelRanges, is_general: Mask) -> Box:
    """Each keeps two values at least: an item that is too heavy for a knapsack is still one of its binaries."""
    lower = np.where(is_general, ranges.box.lower, stated.lower)
    upper = np.where(is_general, ranges.box.upper, stated.upper)
    binaries = ranges.binaries_among(np.flatnonzero(is_general & np.isfinite(lower) & (upper - lower >= 2)))
    upper[binaries] = lower[binaries] + 1

    has_one_value = is_general & (lower == upper)
    can_rise = upper + 1 <= stated.upper
    upper[has_one_value & can_rise] += 1
    lower[has_one_value & ~can_rise] -= 1
    return Box(lower + 0.0, upper + 0.0)  # adding zero turns -0 into 0


def _without_huge_bounds(bounds: Box, ranges: LevelRanges, may_be_huge: Mask) -> Box:
    """The ranges may rest on the very bounds that look huge. So those go only if they are still huge once gone."""
    is_huge = may_be_huge & _are_huge(bounds, ranges.box)
    if not is_huge.any():
        return bounds
    without = Box(np.where(is_huge[0], -np.inf, bounds.lower), np.where(is_huge[1], np.inf, bounds.upper))
    return without if _are_huge(bounds, ranges.within(without).box)[is_huge].all() else bounds


def _are_huge(bounds: Box, ranges: Box) -> Mask:
    """For the lower and for the upper bounds: whether each lies far beyond every value in the range."""
    size = np.maximum(-ranges.lower, ranges.upper)
    outwards = np.array([-bounds.lower, bounds.upper])
    return np.isfinite(outwards) & (outwards > FAR_BOUND * size)

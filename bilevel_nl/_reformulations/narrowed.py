"""A single-level form within tighter bounds on z, without the pairs that those decide.

A side that the bounds keep above zero holds its partner at zero. So a follower's bound that no best response reaches
has a multiplier of zero, and its size, however large, is then in no cost. The variables stay as they are, and every
point of the form that is within the bounds is kept.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bilevel_nl._model.algebra.implied import Box
from bilevel_nl._model.algebra.sparse import Vector
from bilevel_nl._model.mpec import Lpec, Mpec, Pairs


def mpec_within(form: Mpec, box: Box) -> Mpec:
    lower, upper, pairs = _narrowed(Box(form.lower, form.upper), form.pairs, box)
    return replace(form, lower=lower, upper=upper, pairs=pairs)


def lpec_within(form: Lpec, box: Box) -> Lpec:
    lower, upper, pairs = _narrowed(Box(form.lower, form.upper), form.pairs, box)
    is_now_zero = (lower == 0) & (upper == 0) & (form.lower < form.upper)
    return replace(form, cost=np.where(is_now_zero, 0.0, form.cost), lower=lower, upper=upper, pairs=pairs)


def _narrowed(bounds: Box, pairs: Pairs, box: Box) -> tuple[Vector, Vector, Pairs]:
    n = len(box.lower)
    lower = np.r_[np.maximum(bounds.lower[:n], box.lower), bounds.lower[n:]]
    upper = np.r_[np.minimum(bounds.upper[:n], box.upper), bounds.upper[n:]]
    is_positive = np.minimum(pairs.sides(lower), pairs.sides(upper)) > 0
    lower, upper = pairs.hold(is_positive[:, ::-1], lower, upper)
    return lower, upper, pairs.take(np.flatnonzero(~is_positive.any(axis=1)))

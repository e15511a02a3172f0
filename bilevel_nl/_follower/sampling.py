"""Seeded points in a box that may be unbounded, and a choice of starts among them."""

import numpy as np

from bilevel_nl._model.algebra.sparse import Indices, Vector

# How far a point may lie from the centre, in multiples of max(1, |centre|). Points take these in turn, since the
# scale of the problem is not known.
_SCATTER_RADII = (10.0, 2.0, 100.0, 10.0, 0.5, 2.0)
_RECURRENCE_RADII = (10, 2, 10, 100, 2)

_WIDEST_SAMPLED_RANGE = 1e6  # wider bounds say nothing of where the solutions are, so the whole range is not sampled
_ON_BOUNDS_PERIOD = 5  # one point in this many has about half of its coordinates on the sides of its box
# The fractional parts of the golden ratio, sqrt(2) and sqrt(3), whose multiples fill the unit interval evenly.
_RECURRENCE_STRIDES = (0.618034, 0.414214, 0.732051)

_TOPOGRAPH_NEIGHBOURS = 6  # that a point must beat: with fewer a basin has several starts, and with more they merge
_TOPOGRAPH_COORDINATES = 50  # distances use only the first so many, which limits their cost


def scatter(centre: Vector, lower: Vector, upper: Vector, count: int, random: np.random.Generator) -> Vector:
    """Points at several distances from the centre, some of them on the bounds, one in each row."""
    radius = np.resize(_SCATTER_RADII, count)[:, None] * np.maximum(1, np.abs(centre))
    radius[::2] = _whole_range_if_narrow(radius[::2], lower, upper)
    fraction = random.random((count, len(centre)))
    on_bounds = slice(_ON_BOUNDS_PERIOD - 1, None, _ON_BOUNDS_PERIOD)
    fraction[on_bounds] = np.clip(2 * fraction[on_bounds] - 0.5, 0, 1)
    return _in_box(fraction, centre, radius, lower, upper)


def spread_out(centre: Vector, lower: Vector, upper: Vector, number: int, seed: int) -> Vector:
    """A point of an additive recurrence, which leaves smaller holes in the box than chance does."""
    offset, stride = np.random.default_rng(seed).random((2, len(centre)))
    stride[: len(_RECURRENCE_STRIDES)] = _RECURRENCE_STRIDES[: len(centre)]
    radius = _RECURRENCE_RADII[number % len(_RECURRENCE_RADII)] * np.maximum(1, np.abs(centre))
    radius = _whole_range_if_narrow(radius, lower, upper)
    fraction = (offset + number * stride) % 1
    return _in_box(fraction, centre, radius, lower, upper)


def _whole_range_if_narrow(radius: Vector, lower: Vector, upper: Vector) -> Vector:
    return np.where(upper - lower < _WIDEST_SAMPLED_RANGE, np.inf, radius)


def _in_box(fraction: Vector, centre: Vector, radius: Vector, lower: Vector, upper: Vector) -> Vector:
    """From the unit cube to the part of the bounds that is within the radius of the centre."""
    low = np.maximum(lower, centre - radius)
    high = np.minimum(upper, centre + radius)
    return low + fraction * (high - low)


def promising(points: Vector, values: Vector, violations: Vector) -> Indices:
    """The points that beat their nearest neighbours, best first: about one for each basin.

    This is the topographical method of Torn and Viitanen (1992). Feasible points rank above infeasible ones.
    """
    usable = np.flatnonzero(np.isfinite(values) & np.isfinite(violations))
    best_first = usable[np.lexsort((values[usable], violations[usable]))]
    if len(best_first) < 2:
        return best_first
    distance = _squared_rank_distances(points[best_first])
    neighbours = min(_TOPOGRAPH_NEIGHBOURS, len(best_first) - 1)
    radius = np.partition(distance, neighbours, axis=1)[:, neighbours]
    is_neighbour = distance <= radius[:, None]
    has_better_neighbour = np.tril(is_neighbour, -1).any(axis=1)  # the better points come earlier
    return best_first[~has_better_neighbour]


def _squared_rank_distances(points: Vector) -> Vector:
    """Between each two points. Ranks put every coordinate on one scale, however far the outermost samples lie."""
    coordinates = points.T[:_TOPOGRAPH_COORDINATES]
    ranks = np.stack([np.searchsorted(np.sort(values), values) for values in coordinates], axis=1).astype(float)
    squares = (ranks**2).sum(axis=1)
    return squares[:, None] + squares - 2 * ranks @ ranks.T

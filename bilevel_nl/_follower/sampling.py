"""Seeded points in a box that may be unbounded, and a choice of starts among them."""

import numpy as np

from bilevel_nl._model.algebra.sparse import Indices, Vector


def scatter(centre: Vector, lower: Vector, upper: Vector, count: int, random: np.random.Generator) -> Vector:
    """Points at several distances from the centre, some of them on the bounds, one in each row."""
    reach = np.resize([10.0, 2.0, 100.0, 10.0, 0.5, 2.0], count)[:, None] * np.maximum(1, np.abs(centre))
    reach[::2] = np.where(upper - lower < 1e6, np.inf, reach[::2])
    low, high = np.maximum(lower, centre - reach), np.minimum(upper, centre + reach)
    fraction = random.random((count, len(centre)))
    fraction[4::5] = np.clip(2 * fraction[4::5] - 0.5, 0, 1)
    return low + fraction * (high - low)


def spread_out(centre: Vector, lower: Vector, upper: Vector, number: int, seed: int) -> Vector:
    """A point of an additive recurrence, which leaves smaller holes in the box than chance does."""
    offset, stride = np.random.default_rng(seed).random((2, len(centre)))
    stride[:3] = [0.618034, 0.414214, 0.732051][: len(centre)]
    reach = np.where(upper - lower < 1e6, np.inf, (10, 2, 10, 100, 2)[number % 5] * np.maximum(1, np.abs(centre)))
    low, high = np.maximum(lower, centre - reach), np.minimum(upper, centre + reach)
    return low + (offset + number * stride) % 1 * (high - low)


def promising(points: Vector, values: Vector, violations: Vector) -> Indices:
    """The points that beat their nearest neighbours, best first: about one for each basin.

    This is the topographical method of Torn and Viitanen (1992). Feasible points rank above infeasible ones.
    """
    usable = np.flatnonzero(np.isfinite(values) & np.isfinite(violations))
    usable = usable[np.lexsort((values[usable], violations[usable]))]
    if len(usable) < 2:
        return usable
    # Ranks put every coordinate on one scale, however far the outermost samples lie.
    spread = np.stack([np.searchsorted(np.sort(c), c) for c in points[usable].T[:50]], axis=1).astype(float)
    squares = (spread**2).sum(axis=1)
    distance = squares[:, None] + squares - 2 * spread @ spread.T
    neighbours = min(6, len(usable) - 1)
    reach = np.partition(distance, neighbours, axis=1)[:, neighbours]
    return usable[~np.tril(distance <= reach[:, None], -1).any(axis=1)]

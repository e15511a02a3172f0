"""The rays along which to look for a long slope. Each has about the size of the variables that it moves."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from bilevel_nl._core.tolerances import ROUNDING
from bilevel_nl._model.algebra.sparse import Indices, Vector, largest

from .lagrangian import MOST_VALLEY_VARIABLES, REAL_SLOPE_SHARE, SLOPE_BOUND_DISTANCE, PlayerLagrangian, flat_curvature
from .underflow import SLOPE_UNDERFLOW

# Limits on the cost. The largest variables come first, since a solver runs far out along such a slope.
_MOST_COORDINATE_RAYS = 200  # that are listed
_MOST_OPEN_COORDINATE_RAYS = 5  # of those that no bound stops, which are each tested along their whole length

VALLEY_COMPONENT_ZERO = 1e-6  # of a unit vector: a smaller component of a flat direction is an error of its computation


def open_rays(lagrangian: PlayerLagrangian) -> Iterator[Vector]:
    """Those of single variables that no bound stops, that of y itself, and the two ways along a flat valley."""
    rays = [ray for ray in coordinate_rays(lagrangian, 0) if lagrangian.step_to_bound(ray) == np.inf]
    yield from rays[:_MOST_OPEN_COORDINATE_RAYS]
    if len(rays) > 1 and lagrangian.y.any():
        yield lagrangian.y
    yield from valley_rays(lagrangian, np.inf)


def coordinate_rays(lagrangian: PlayerLagrangian, least_step: float) -> list[Vector]:
    """Downhill in each variable that has a slope, or outwards if that has underflowed. The largest come first."""
    y = lagrangian.y
    gradient, terms = lagrangian.gradient(lagrangian.z)
    has_underflowed = (terms < SLOPE_UNDERFLOW) & (np.abs(y) > 1)
    has_slope = np.abs(gradient) > REAL_SLOPE_SHARE * terms
    signs = np.where(has_underflowed, np.sign(y), -np.sign(gradient))
    sizes = np.maximum(np.abs(y), 1)
    has_room = np.where(signs > 0, lagrangian.upper - y, y - lagrangian.lower) > least_step * sizes
    candidates = np.flatnonzero(has_room & (has_underflowed | has_slope))
    largest_first = candidates[np.argsort(-sizes[candidates], kind="stable")][:_MOST_COORDINATE_RAYS]
    return [np.where(np.arange(len(y)) == position, signs * sizes, 0) for position in largest_first]


def valley_rays(lagrangian: PlayerLagrangian, reach: float) -> Iterator[Vector]:
    """A solver goes far down a valley before it gives up, so y's part in the flat directions points along it.

    The rays keep clear of the limits that lie within `reach` times the size of y.
    """
    y = lagrangian.y
    lower, upper = lagrangian.lower, lagrangian.upper
    gradient, _ = lagrangian.gradient(lagrangian.z)
    is_on_a_bound = np.where(gradient > 0, y - lower, upper - y) <= SLOPE_BOUND_DISTANCE
    free = np.flatnonzero((upper - lower >= reach) & ~is_on_a_bound)
    if not 1 < len(free) <= MOST_VALLEY_VARIABLES:
        return
    hessian = lagrangian.dense_hessian(free)
    if not np.isfinite(hessian).all():
        return
    eigenvalues, eigenvectors = np.linalg.eigh(hessian)
    flat_basis = eigenvectors[:, np.abs(eigenvalues) <= flat_curvature(eigenvalues)]
    if not flat_basis.size:
        return
    heading = y[free] + np.linspace(0.5, 1, len(free))  # an uneven offset, in case the solver never moved from zero
    for sign in (1, -1):
        direction = _feasible_flat_direction(lagrangian, free, flat_basis, sign * heading, reach)
        if direction.any():
            ray = np.zeros(len(y))
            ray[free] = direction * max(1, largest(y[free])) / largest(direction)
            yield ray


def _feasible_flat_direction(
    lagrangian: PlayerLagrangian, free: Indices, flat_basis: Vector, heading: Vector, reach: float
) -> Vector:
    """The heading, projected on the flat directions that hold each row with a multiplier, and each limit in its way.

    The limits are the rows that have a free variable, and then those variables' bounds. They are added to an active
    set until none is in the way.
    """
    solver = lagrangian.solver
    jacobian = solver.row_jacobian(lagrangian.z).take_columns(free).canonical()
    rows = np.unique(jacobian.row)
    normals = np.vstack([jacobian.take_rows(rows).dense(), np.eye(len(free))])
    if not np.isfinite(normals).all():
        return 0 * heading
    norms = np.abs(normals).max(axis=1)
    normals /= norms[:, None]

    y = lagrangian.y[free]
    row_lower, row_upper = solver.row_bounds
    values = np.r_[solver.player.rows(lagrangian.z)[rows], y]
    within_reach = reach * max(1, largest(y)) * norms
    is_near_lower = values - np.r_[row_lower[rows], lagrangian.lower[free]] < within_reach
    is_near_upper = np.r_[row_upper[rows], lagrangian.upper[free]] - values < within_reach

    is_active = np.r_[lagrangian.multipliers[rows] != 0, np.zeros(len(free), dtype=bool)]
    while True:
        direction = _projected(heading, flat_basis, normals[is_active])
        rates = normals @ direction
        noise = ROUNDING * largest(direction)
        meets_lower = (rates < -noise) & is_near_lower
        meets_upper = (rates > noise) & is_near_upper
        is_in_the_way = ~is_active & (meets_lower | meets_upper)
        if not is_in_the_way.any():
            return direction
        is_active |= is_in_the_way


def _projected(heading: Vector, basis: Vector, normals: Vector) -> Vector:
    """On the part of the span of an orthonormal basis that is orthogonal to the normals."""
    _, singular_values, right_vectors = np.linalg.svd(normals @ basis, full_matrices=False)
    barred = basis @ right_vectors[singular_values > VALLEY_COMPONENT_ZERO].T
    direction = basis @ (basis.T @ heading) - barred @ (barred.T @ heading)
    direction[np.abs(direction) <= VALLEY_COMPONENT_ZERO * largest(heading)] = 0
    return direction

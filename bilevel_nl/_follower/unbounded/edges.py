"""The edges of a follower's set, where f may fall without limit, so that there is no best response.

Log y falls without limit at zero, and -log y far out. The fall may begin at 1e-60 or at 1e60, where no descent and no
sample would go. A fall that levels off is for slopes.py.

Three values along a line are taken to show the trend. So this is a heuristic, and it can only reject a point.
"""

from __future__ import annotations

import itertools

import numpy as np

from bilevel_nl._backends.library_trust.expressions import Expressions, UnsuitedToScip
from bilevel_nl._backends.library_trust.instructions import outline
from bilevel_nl._core.tolerances import ROUNDING
from bilevel_nl._follower.solver import PlayerSolver
from bilevel_nl._model.algebra.sparse import Indices, Mask, Vector
from bilevel_nl._model.bilevel import excess

_POLE_APPROACH = np.array([1e-4, 1e-8, 1e-12])  # of the way from a pole to a feasible point; nearer is lost to rounding
_POLE_FALL_GROWTH = 10  # the second of those steps must fall this many times the first, unless f is -inf at the pole
_FAR_DISTANCES = (1e20, 1e40, 1e60)  # the first is infinite to us, and the last still has a fifth power
_STEADY_FALL_SHARE = 0.9  # of the first fall between those, which the second must reach; a logarithm keeps all of it

# Limits on the number of points that are tried.
_MOST_EDGE_VARIABLES = 200  # that move alone
_MOST_PAIRED_DIRECTIONS = 12  # that move two at a time, which gives 66 pairs
_MOST_POLES = 20


def point_on_unbounded_fall(solver: PlayerSolver, feasible: Vector) -> Vector | None:
    """A point at which f seems to be falling without limit, or None.

    It lies beside one of these feasible points, or is found by moving some variables of the first where f is finite.
    """
    starts = feasible[np.isfinite(_values(solver, feasible))]
    if not len(starts) or not solver.objective.curved.any():
        return None
    start = starts[0]
    bilevel = solver.bilevel
    y = solver.y[:_MOST_EDGE_VARIABLES]
    lower, upper = bilevel.implied_for(solver.player, *bilevel.holding(start, y), margin=0.0)
    columns = np.r_[y, y]
    bounds = np.r_[lower[y], upper[y]]
    is_finite = np.isfinite(bounds)

    on_bounds = _with_one_changed(start, columns[is_finite], bounds[is_finite])
    candidates = np.vstack([on_bounds, _zeros_of_arguments(solver, start), feasible])
    poles = candidates[~np.isfinite(_values(solver, candidates))]
    for pole in poles[:_MOST_POLES]:
        if (beside := _fall_beside_a_pole(solver, pole, start)) is not None:
            return beside

    directions = _open_directions(len(start), columns[~is_finite], np.sign(bounds[~is_finite]))
    return _fall_far_out(solver, start, directions)


def _values(solver: PlayerSolver, points: Vector) -> Vector:
    return solver.objective.at_many(points)[:, 0]


def _are_as_feasible(solver: PlayerSolver, points: Vector, start: Vector) -> Mask:
    """Which points are within the bounds, and miss the rows by no more than the start does."""
    violations = solver.violations(np.vstack([start, points]))
    of_start, of_points = violations[0], violations[1:]
    is_out_of_bounds = excess(points, *solver.bounds).any(axis=1)
    return (of_points <= of_start + ROUNDING) & ~is_out_of_bounds


# Poles


def _with_one_changed(point: Vector, columns: Indices, values: Vector) -> Vector:
    """A copy of the point for each column, with that one changed."""
    points = np.tile(point, (len(values), 1))
    points[np.arange(len(values)), columns] = values
    return points


def _zeros_of_arguments(solver: PlayerSolver, start: Vector) -> Vector:
    """Where one variable makes itself or an affine argument zero, as at the pole of log((y - 0.3)^2)."""
    objective = solver.objective
    if len(solver.y) > _MOST_EDGE_VARIABLES or not outline(objective.z, objective.rest).has_domain:
        return np.zeros((0, len(start)))
    columns = solver.y.tolist()
    zeros = [0.0] * len(columns)
    expressions = Expressions(objective.z, *solver.bilevel.holding(start, solver.y))
    try:
        expressions.add(objective.rest)
    except UnsuitedToScip:
        expressions.nodes.clear()
    for node in expressions.nodes:
        if node.kind != "sum" or not node.operands:
            continue
        if max(node.operands) < len(start):  # the first nodes are the variables, so this sum is affine
            (column, weight), *other_terms = zip(node.operands, node.weights)
            rest = node.number + sum(other_weight * start[other] for other, other_weight in other_terms)
            columns.append(column)
            zeros.append(-rest / weight)
    return _with_one_changed(start, np.array(columns), np.array(zeros))


def _fall_beside_a_pole(solver: PlayerSolver, pole: Vector, start: Vector) -> Vector | None:
    """A point next to the pole, on the line through the start, if f falls towards the pole from either side."""
    (at_pole,) = _values(solver, pole[None])
    for side in (1, -1):
        points = pole + side * _POLE_APPROACH[:, None] * (start - pole)
        values = _values(solver, points)
        if not np.isfinite(values).all() or not _are_as_feasible(solver, points, start).all():
            continue  # an overflow, or a region where it is undefined
        far, near, nearest = values
        falls_like_a_logarithm = at_pole == -np.inf and nearest <= near + ROUNDING * abs(near)
        falls_like_a_power = nearest - near < _POLE_FALL_GROWTH * min(near - far, -1)
        if falls_like_a_logarithm or falls_like_a_power:
            return points[-1]
    return None


# Far out


def _open_directions(size: int, columns: Indices, signs: Vector) -> Vector:
    """Directions in which bounds leave these columns open: each alone, two together, and all up or all down."""
    alone = np.zeros((len(columns), size))
    alone[np.arange(len(columns)), columns] = signs
    pairs = [first + second for first, second in itertools.combinations(alone[:_MOST_PAIRED_DIRECTIONS], 2)]
    up = alone.max(axis=0, initial=0)
    down = alone.min(axis=0, initial=0)
    all_up = np.where(up, up, down)  # a variable that is open only the other way goes that way
    all_down = np.where(down, down, up)
    return np.vstack([alone, *pairs, all_up, all_down])


def _fall_far_out(solver: PlayerSolver, start: Vector, directions: Vector) -> Vector | None:
    """The nearest far point in the first direction along which f falls by more than rounding, and does not slow."""
    near, middle, far = (np.where(directions != 0, distance * directions, start) for distance in _FAR_DISTANCES)
    values = np.array([_values_if_feasible(solver, points, start) for points in (near, middle, far)])
    first_change, second_change = np.diff(values, axis=0)
    keeps_falling = (first_change < 0) & (second_change <= _STEADY_FALL_SHARE * first_change)
    for number in np.flatnonzero(np.isfinite(values).all(axis=0) & keeps_falling):
        if first_change[number] < -ROUNDING * solver.objective.term_sizes(middle[number])[0]:
            return np.array(near[number])
    return None


def _values_if_feasible(solver: PlayerSolver, points: Vector, start: Vector) -> Vector:
    return np.where(_are_as_feasible(solver, points, start), _values(solver, points), np.nan)

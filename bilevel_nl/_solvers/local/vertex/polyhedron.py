"""A linear bilevel problem's rows and bounds, in Frederiks and Still's form C z <= c."""

from __future__ import annotations

import numpy as np

from bilevel_nl._backends.continuous.lp import LinearProgram
from bilevel_nl._backends.outcome import Status
from bilevel_nl._core.clock import Clock
from bilevel_nl._core.tolerances import LP_TOLERANCE
from bilevel_nl._model.algebra.sparse import Indices, Sparse, Vector, largest
from bilevel_nl._model.bilevel import Bilevel
from bilevel_nl._model.mpec import Lpec

_VERTEX_ACTIVE_SLACK = LP_TOLERANCE  # the first point comes from an LP, and is no nearer to its rows than that
_VERTEX_SLACK_GROWTH = 1e-3  # times the largest |z|: past a thousand that tolerance grows, as rounding does


class SemiFeasibleSet:
    """The paper's M_sem = {z : C z <= c}, with a row of unit length for each finite side of a row or a bound.

    An equality has its upper side alone, and is marked. B is the columns of C for y, with zeros in the leader's rows.
    """

    def __init__(self, bilevel: Bilevel) -> None:
        # The rows, and after them the bounds.
        n = bilevel.n
        normals = Sparse.stack([bilevel.rows.linear, Sparse.identity(n)]).dense()
        constants = np.r_[bilevel.rows.constant, np.zeros(n)]
        lower = np.r_[bilevel.row_lower, bilevel.lower] - constants
        upper = np.r_[bilevel.row_upper, bilevel.upper] - constants
        is_follower = np.r_[bilevel.is_follower_row, np.isin(np.arange(n), bilevel.y)]

        upper_sides = np.flatnonzero(np.isfinite(upper))
        lower_sides = np.flatnonzero(np.isfinite(lower) & (lower < upper))
        sides = np.r_[upper_sides, lower_sides]
        C = np.vstack([normals[upper_sides], -normals[lower_sides]])
        c = np.r_[upper[upper_sides], -lower[lower_sides]]
        norms = np.linalg.norm(C, axis=1)
        self.C = C / norms[:, None]
        self.c = c / norms
        self.is_equality = (lower == upper)[sides]
        self.is_follower_row = is_follower[sides]
        self.B = self.C[:, bilevel.y] * self.is_follower_row[:, None]

    def slacks(self, z: Vector) -> Vector:
        return self.c - self.C @ z

    def active(self, z: Vector) -> Indices:
        """The paper's J(z)."""
        tolerance = _VERTEX_ACTIVE_SLACK * max(1, _VERTEX_SLACK_GROWTH * largest(z))
        return np.flatnonzero(self.slacks(z) <= tolerance)


class FaceMultipliers:
    """The test of whether a face f(J) = {z in M_sem : C_J z = c_J} is feasible, for a follower with the costs b.

    It is if some u has u B_J = -b and u >= 0, with either sign for an equality. Such a u is feasible in the follower's
    dual at every x, and complementary to every point of the face, so the follower is optimal on all of it.
    """

    def __init__(self, polyhedron: SemiFeasibleSet, b: Vector, clock: Clock) -> None:
        self._is_equality = polyhedron.is_equality
        transposed = polyhedron.B.T
        row, column = transposed.nonzero()
        matrix = Sparse.of(transposed.shape, row, column, transposed[row, column])
        infinite = np.full(len(polyhedron.c), np.inf)
        # One LP serves every face, which only sets its bounds and costs.
        self._program = LinearProgram(Lpec(0 * polyhedron.c, matrix, -b, -b, -infinite, infinite), clock)

    def find(self, J: list[int] | Indices, minimised: int | None = None) -> Vector | None:
        """Such a u, with an entry for every row of C, or None. The entry `minimised` is made as small as it can be."""
        cost = np.zeros(len(self._is_equality))
        if minimised is not None:
            cost[minimised] = 1.0
        lower = np.where(self._is_equality, -np.inf, 0.0)
        upper = np.where(self._is_equality, np.inf, 0.0)
        upper[J] = np.inf
        self._program.set_cost(cost)
        self._program.set_bounds(lower, upper)
        status, u, _ = self._program.run()
        return u if status is Status.SOLVED else None

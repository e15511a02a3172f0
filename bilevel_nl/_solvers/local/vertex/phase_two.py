"""Phase II of Frederiks and Still: projected gradients along feasible faces, and then from vertex to vertex.

The letters are the paper's: d is the leader's cost, J the working set, s the direction, u the follower's multipliers,
and n and m the numbers of x and of y. The paper assumes generic data, so the tolerances are ours. Equalities stay in
every working set, and where a vertex is degenerate the linear MPEC of feasible directions takes the place of the test
of edges. In exact arithmetic each step lowers d'z or enlarges the working set, so there is no cycling.
"""

from __future__ import annotations

from typing import NoReturn

import numpy as np

from bilevel_nl._core.errors import Code, Halt
from bilevel_nl._core.tolerances import LP_TOLERANCE
from bilevel_nl._follower.followers import Response
from bilevel_nl._model.algebra.sparse import Indices, Vector, largest
from bilevel_nl._model.diagnosis import why_unproved
from bilevel_nl._solvers.run.run import Run
from bilevel_nl._verify.stationarity import certify

from .polyhedron import FaceMultipliers, SemiFeasibleSet
from .working_set import DEPENDENT_PROJECTION, WorkingSet

_VERTEX_ZERO_MULTIPLIER = LP_TOLERANCE  # u comes from an LP
_VERTEX_BLOCKING_RATE = 2 * DEPENDENT_PROJECTION  # relative to |s|: a row that blocks should be able to join J

# These are well above the rounding that the updated factors gather, and far below the final check's tolerance.
_VERTEX_ZERO_SLOPE = 1e-9  # relative to d: a projection of it, or its slope along an edge, that counts as none
_VERTEX_ZERO_PIVOT = 1e-9  # in case A, of an entry of u_bar and of the rate at which s leaves a row
_VERTEX_ZERO_IN_RAY = 1e-9  # relative to a ray's largest entry; far along it, a smaller one would break a bound


class UnboundedWalk(Exception):
    """The walk has ended on a ray, which the gate has taken."""


class Walk:
    def __init__(self, run: Run, start: Response) -> None:
        bilevel = run.bilevel
        self._run = run
        self._z = start.z
        self._d = bilevel.objective.gradient(start.z)
        self._polyhedron = SemiFeasibleSet(bilevel)
        follower_costs = bilevel.players[0].field(start.z)
        self._multipliers = FaceMultipliers(self._polyhedron, follower_costs, run.clock)
        self._face = WorkingSet(self._polyhedron.C)

    def phase_two(self) -> Vector:
        """A local minimum. Raises UnboundedWalk if there is none on the way."""
        self._hold_active_rows()  # step 3 of Phase I
        self._record("Phase I")
        steps = 0
        while True:
            s, kind = self._descent_direction()
            if s is not None:
                t, blocking = self._ratio_test(s)  # step (i)
                self._z = self._z + t * s
                self._change_face(blocking, may_exchange=t > 0)  # step (ii)
                if t == 0 and blocking in self._face.J:  # only J has grown, which is no iteration
                    continue
                if t == 0:  # the row blocks, yet is too nearly dependent to join J, so the step would only repeat
                    return self._z
            elif self._is_degenerate() and self._leave_degenerate_vertex():
                kind = "from a degenerate vertex"
            else:
                return self._z  # by Lemma 5, or because the linear MPEC finds no descent
            self._run.progress.check_iterations(steps)
            steps += 1
            self._record(kind)

    def _record(self, note: str) -> None:
        self._run.verifier.note(self._z, "vertex")
        self._run.progress.step("vertex", self._z, 0.0, note)

    def _hold_active_rows(self) -> None:
        """J = J(z), less dependent rows. Those with multipliers go in first, so that none of them is left out."""
        polyhedron = self._polyhedron
        active = polyhedron.active(self._z)
        u = self._multipliers.find(active)
        equalities = np.flatnonzero(polyhedron.is_equality)
        with_multipliers = [] if u is None else np.flatnonzero(u > _VERTEX_ZERO_MULTIPLIER).tolist()
        self._face = WorkingSet(polyhedron.C)
        for j in (*equalities, *with_multipliers, *active):
            self._face.add(int(j))

    # The direction

    def _descent_direction(self) -> tuple[Vector | None, str]:
        """Within the face if d'z falls there, and else along an edge. The word says which, for the log."""
        s = self._projected_gradient()
        if self._is_zero(s):
            return self._descent_edge(), "edge"
        return s, "face"

    def _projected_gradient(self) -> Vector:
        """The projection of -d onto S(J)."""
        return self._face.project(-self._d)

    def _is_zero(self, s: Vector) -> bool:
        return largest(s) <= _VERTEX_ZERO_SLOPE * largest(self._d)

    # Step (i)

    def _ratio_test(self, s: Vector) -> tuple[float, int]:
        """The largest t for which z + t s is in M_sem, and the row j+ that blocks there.

        t is the least (c_j - C_j z) / C_j s over the rows outside J with C_j s > 0. In the paper there always is one.
        """
        polyhedron = self._polyhedron
        rates = polyhedron.C @ s
        rates[self._face.J] = 0
        approached = np.flatnonzero(rates > _VERTEX_BLOCKING_RATE * np.linalg.norm(s))
        if not len(approached):
            self._end_on_ray(s)
        slacks = polyhedron.slacks(self._z)
        slacks[polyhedron.active(self._z)] = 0
        lengths = slacks[approached] / rates[approached]
        return float(lengths.min()), int(approached[lengths.argmin()])

    def _end_on_ray(self, s: Vector) -> NoReturn:
        """No row blocks, so z + t s stays in the feasible face f(J) for all t > 0, and d's < 0. The gate checks it."""
        ray = np.where(np.abs(s) > _VERTEX_ZERO_IN_RAY * largest(s), s, 0)
        if self._run.gate.add_ray(self._z, ray, "vertex"):
            raise UnboundedWalk
        raise Halt(Code.FAILURE, why_unproved(self._run.model, "a ray"))

    # Step (ii)

    def _change_face(self, entering: int, may_exchange: bool) -> None:
        """The blocking row joins J. That is all of case B; case C goes on in `_descent_edge`."""
        J = np.array(self._face.J, dtype=np.intp)
        self._face.add(entering)
        m = len(self._run.bilevel.y)
        is_case_a = len(J) == m and self._polyhedron.is_follower_row[J].all()
        if may_exchange and is_case_a:
            self._exchange(J, entering)

    def _exchange(self, J: Indices, entering: int) -> None:
        """Case A: drop a row j- of the old J for the row j+ that has entered, to stay on a face of dimension n.

        If u_bar B_J = B_j+, then (u - rho u_bar) B_J + rho B_j+ = -b for every rho. The largest rho that keeps these
        multipliers nonnegative makes that of j- zero, so the face without j- is feasible too.
        """
        polyhedron = self._polyhedron
        B = polyhedron.B
        u = self._multipliers.find(J)
        if u is None or not polyhedron.is_follower_row[entering]:
            return
        if np.linalg.matrix_rank(B[J]) < len(J):
            return

        # (a) The ratio test on the multipliers.
        u_bar = np.linalg.solve(B[J].T, B[entering])
        is_falling = (u_bar > _VERTEX_ZERO_PIVOT) & ~polyhedron.is_equality[J]
        if not is_falling.any():
            return
        candidates = J[is_falling]
        rho = u[candidates] / u_bar[is_falling]
        leaving = int(candidates[np.argmin(rho)])

        # (b) The new direction must move away from j-. Otherwise that row stays.
        self._face.drop(leaving)
        if polyhedron.C[leaving] @ self._projected_gradient() >= -_VERTEX_ZERO_PIVOT:
            self._face.add(leaving)

    def _descent_edge(self) -> Vector | None:
        """Case C: drop from J a row whose edge descends, is feasible, and has room. Returns the edge's direction.

        The edge that leaves row j has C_J s = -e_j. So with w C_J = -d, its slope d's is w_j, and one solve gives
        all the slopes. The paper takes the first edge that will do; we try them steepest first.
        """
        polyhedron = self._polyhedron
        slopes = dict(zip(self._face.J, self._face.combination(-self._d)))
        for j in sorted(slopes, key=slopes.__getitem__):
            if slopes[j] >= -_VERTEX_ZERO_SLOPE * largest(self._d):  # test (1), which the later edges fail too
                break
            if polyhedron.is_equality[j]:
                continue
            if polyhedron.is_follower_row[j] and not self._is_feasible_without(j):  # test (2)
                continue
            self._face.drop(j)
            s = self._projected_gradient()
            if not self._is_zero(s):
                t, _ = self._ratio_test(s)
                if t > 0:
                    return s
            self._face.add(j)
        return None

    def _is_feasible_without(self, j: int) -> bool:
        """Whether row j's multiplier can be zero. It is minimised, as HiGHS is far slower to call an LP infeasible."""
        u = self._multipliers.find(self._face.J, minimised=j)
        return u is not None and u[j] <= _VERTEX_ZERO_MULTIPLIER

    # A degenerate vertex, where Lemma 5 does not hold

    def _is_degenerate(self) -> bool:
        return len(self._polyhedron.active(self._z)) != len(self._face.J)

    def _leave_degenerate_vertex(self) -> bool:
        """Take a short step along the linear MPEC's direction of descent. False if it gives none."""
        levels = self._run.levels
        w = levels.lift(levels.followers.with_multipliers(self._z))
        better = certify(levels.kkt, levels.kkt.mpec, w, self._run.clock).better
        if better is None:
            return False
        self._z = better[: len(self._z)]
        self._hold_active_rows()
        return True

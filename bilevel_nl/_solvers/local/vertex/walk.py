"""Frederiks and Still's local method for linear bilevel problems (Memorandum 1538, Twente, 2000, section 4).

    minimise d'z over z = (x, y)  subject to  C z <= c, and y minimising b'y in the follower's rows of it.

The paper assumes generic data. Here equalities stay in every working set, and where a vertex is degenerate the
linear MPEC of feasible directions takes the place of the test of edges. Each step lowers the objective strictly
or enlarges the working set, so there is no cycling.
"""

from __future__ import annotations

import contextlib
from dataclasses import replace

import numpy as np

from bilevel_nl._backends.checked.program import solve_exactly
from bilevel_nl._backends.continuous.lp import LinearProgram
from bilevel_nl._backends.outcome import Status
from bilevel_nl._core.errors import Code, Halt
from bilevel_nl._follower.followers import Response
from bilevel_nl._model.algebra.sparse import Indices, Sparse, Vector, largest
from bilevel_nl._model.mpec import Lpec
from bilevel_nl._model.scaling.spread import why_unproved
from bilevel_nl._solvers.run.fit import misfit, require_continuous
from bilevel_nl._solvers.run.run import Run
from bilevel_nl._verify.gate import Bound, Source
from bilevel_nl._verify.stationarity import certify

from .working_set import WorkingSet

_ZERO = 1e-9
MOST_VARIABLES = 3000  # the factorisation is dense
_SOURCE = Source("the vertex method")


def unmet_assumption(run: Run) -> str | None:
    bilevel = run.bilevel
    structure = run.structure
    if not structure.has_follower or structure.is_equilibrium or structure.has_complementarity:
        return "needs one follower with an objective, and no complementarity rows"
    if len(bilevel.prices):
        return f"takes no duals of the follower ({run.model.variable_names(bilevel.prices.column)})"
    if not structure.has_linear_rows or bilevel.objective.curved.any() or not structure.has_constant_costs:
        return "needs linear rows and linear objectives"
    return f"takes at most {MOST_VARIABLES} variables" if bilevel.n > MOST_VARIABLES else None


def solve(run: Run) -> None:
    require_continuous(run, "vertex")
    if reason := unmet_assumption(run):
        raise misfit("vertex", reason)
    if (start := phase_one(run)) is None:
        return
    bound, value = run.gate.bound, run.bilevel.objective.value(start.z)
    if bound is not None and value - bound.value <= run.incumbent.allowed_gap(value):
        run.verifier.offer(start.z, "vertex", strictly=True)
        if run.gate.settled:
            run.progress.step("vertex", start.z, 0.0, "Phase I")
            run.progress.remark = "the follower is optimal at the relaxation's solution"
            return
    with contextlib.suppress(_Endless):
        run.verifier.conclude(Walk(run, start).phase_two(), "vertex")


def phase_one(run: Run) -> Response | None:
    """The follower's response to the x of the relaxation that ignores its objective. None if there is no point."""
    relaxation = run.levels.high_point.kkt.mpec.as_lpec
    if relaxation is None:
        raise misfit("vertex", "takes no coefficient above 1e15")
    outcome = solve_exactly(relaxation, run.clock)
    if outcome.solved:
        run.gate.add(Bound(outcome.bound, _SOURCE))
    if outcome.status is Status.UNBOUNDED:
        outcome = solve_exactly(replace(relaxation, cost=0 * relaxation.cost), run.clock)
    if outcome.status is Status.INFEASIBLE:
        run.gate.add(Bound(np.inf, _SOURCE, reason="no point satisfies the rows and bounds of both levels"))
        return None
    response = run.levels.followers.best_response(outcome.point)
    if response.status is Status.UNBOUNDED:  # neither this LP's costs nor its rays depend on x
        run.gate.add(Bound(np.inf, _SOURCE, reason="the follower has no optimum"))
        return None
    if not response.found:
        raise Halt(Code.FAILURE, "Phase I could not solve its linear programs; check the scale of the data")
    if not run.levels.is_feasible(response):
        values, bilevel = run.bilevel.rows(response.z), run.bilevel
        row = int(np.argmax(np.maximum(bilevel.row_lower - values, values - bilevel.row_upper)))
        raise misfit(
            "vertex", f"has no start: the follower's reply in Phase I breaks leader row {run.model.row_name(row)}"
        )
    return response


class _Endless(Exception):
    """The gate has taken a ray."""


class Walk:
    def __init__(self, run: Run, start: Response) -> None:
        self.run, bilevel = run, run.bilevel
        sides = Sparse.stack([bilevel.rows.linear, Sparse.identity(bilevel.n)]).dense()
        shift = np.r_[bilevel.rows.constant, np.zeros(bilevel.n)]
        low, high = np.r_[bilevel.row_lower, bilevel.lower] - shift, np.r_[bilevel.row_upper, bilevel.upper] - shift
        follower = np.r_[bilevel.is_follower_row, np.isin(np.arange(bilevel.n), bilevel.y)]
        above, below = np.flatnonzero(np.isfinite(high)), np.flatnonzero(np.isfinite(low) & (low < high))
        norms = np.linalg.norm(C := np.vstack([sides[above], -sides[below]]), axis=1)
        self.C, self.c = C / norms[:, None], np.r_[high[above], -low[below]] / norms
        self.equality, self.follower = (low == high)[np.r_[above, below]], follower[np.r_[above, below]]
        self.z = start.z
        self.d = bilevel.objective.gradient(self.z)
        self.B = self.C[:, bilevel.y] * self.follower[:, None]
        b, (row, column) = bilevel.players[0].field(self.z), self.B.T.nonzero()
        rows = Sparse.of(self.B.T.shape, row, column, self.B.T[row, column])
        unbounded = np.full(len(self.c), np.inf)
        self._dual = LinearProgram(Lpec(0 * self.c, rows, -b, -b, -unbounded, unbounded), run.clock)
        self.face = WorkingSet(self.C)

    def multipliers(self, J: list[int] | Indices, least: int | None = None) -> Vector | None:
        """A solution of u B_J = -b, u >= 0: with one, the follower is optimal on the whole face f(J)."""
        self._dual.set_cost((np.arange(len(self.c)) == least).astype(float))
        upper = np.where(self.equality, np.inf, 0.0)
        upper[J] = np.inf
        self._dual.set_bounds(np.where(self.equality, -np.inf, 0.0), upper)
        status, u, _ = self._dual.run()
        return u if status is Status.SOLVED else None

    def is_spare(self, j: int) -> bool:
        """Whether the follower stays optimal without row j. HiGHS is far slower to call that LP infeasible."""
        u = self.multipliers(self.face.J, least=j)
        return u is not None and u[j] <= _ZERO

    def active(self) -> Indices:
        return np.flatnonzero(self.c - self.C @ self.z <= _ZERO * max(1, 1e-3 * largest(self.z)))

    def settle(self) -> None:
        """J = J(z), less dependent rows. Those with multipliers go in first, so that none of them is left out."""
        active = self.active()
        u = self.multipliers(active)
        needed = active[:0] if u is None else np.flatnonzero(u > _ZERO)
        self.face = WorkingSet(self.C)
        for j in (*np.flatnonzero(self.equality), *needed, *active):
            self.face.add(int(j))

    def phase_two(self) -> Vector:
        run, steps = self.run, 0
        self.settle()
        run.verifier.note(self.z, "vertex")
        run.progress.step("vertex", self.z, 0.0, "Phase I")
        while True:
            along = self.face.project(-self.d)
            s, kind = (self.descent_edge(), "edge") if self._is_zero(along) else (along, "face")
            if s is None:
                if len(self.active()) == len(self.face.J) or not self.leave_degenerate_vertex():
                    return self.z  # a local minimum, by Lemma 5 or by the linear MPEC
                kind = "from a degenerate vertex"
            else:
                t, blocking = self.ratio_test(s)
                self.z = self.z + t * s
                self.enter(blocking, may_exchange=t > 0)
                if t == 0:
                    continue
            run.progress.check_iterations(steps)
            steps += 1
            run.verifier.note(self.z, "vertex")
            run.progress.step("vertex", self.z, 0.0, kind)

    def _is_zero(self, s: Vector) -> bool:
        return largest(s) <= _ZERO * largest(self.d)

    def ratio_test(self, s: Vector) -> tuple[float, int]:
        """Step (i): how far the ray stays feasible, and the row that ends it."""
        rate = self.C @ s
        rate[self.face.J] = 0
        ahead = np.flatnonzero(rate > 2 * _ZERO * np.linalg.norm(s))
        if not len(ahead):
            ray = np.where(np.abs(s) > _ZERO * largest(s), s, 0)
            if self.run.gate.add_ray(self.z, ray, "vertex"):
                raise _Endless
            raise Halt(Code.FAILURE, why_unproved(self.run.model, "a ray"))
        slack = self.c - self.C @ self.z
        slack[self.active()] = 0
        steps = slack[ahead] / rate[ahead]
        return float(steps.min()), int(ahead[steps.argmin()])

    def enter(self, j: int, may_exchange: bool) -> None:
        """Step (ii): case A trades a row for j and stays on a face of dimension n; cases B and C only add j."""
        J = np.array(self.face.J, dtype=np.intp)
        self.face.add(j)
        u = self.multipliers(J) if may_exchange and len(J) == self.B.shape[1] and self.follower[J].all() else None
        if u is None or not self.follower[j] or np.linalg.matrix_rank(self.B[J]) < len(J):
            return
        u_bar = np.linalg.solve(self.B[J].T, self.B[j])
        if len(falling := np.flatnonzero((u_bar > _ZERO) & ~self.equality[J])):
            leaving = int(J[falling[np.argmin(u[J][falling] / u_bar[falling])]])
            self.face.drop(leaving)
            if self.C[leaving] @ self.face.project(-self.d) >= -_ZERO:
                self.face.add(leaving)

    def descent_edge(self) -> Vector | None:
        """Case C: drop a row whose edge descends, has room, and keeps the follower optimal."""
        slopes = dict(zip(self.face.J, self.face.combination(-self.d)))
        for j in sorted(slopes, key=slopes.__getitem__):
            if slopes[j] >= -_ZERO * largest(self.d):
                break
            if self.equality[j] or (self.follower[j] and not self.is_spare(j)):
                continue
            self.face.drop(j)
            if not self._is_zero(s := self.face.project(-self.d)) and self.ratio_test(s)[0] > 0:
                return s
            self.face.add(j)
        return None

    def leave_degenerate_vertex(self) -> bool:
        levels = self.run.levels
        w = levels.lift(levels.followers.with_multipliers(self.z))
        better = certify(levels.kkt, levels.kkt.mpec, w, self.run.clock).better
        if better is None:
            return False
        self.z = better[: len(self.z)]
        self.settle()
        return True

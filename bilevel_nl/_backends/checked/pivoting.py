"""A slow and careful solver for LPs and convex QPs, for when a library's answer does not stand up to its check.

It is the primal simplex method, and on a QP the inertia-controlling active-set method (Fletcher, J. Inst. Math.
Appl. 7, 1971). It has no tolerance that a large coefficient elsewhere could set: every face is solved afresh, and
a number is zero only if it is within its own error bound. It usually starts a few pivots from the end.

Bounds and rows are treated alike, as the constraints lower <= Cw <= upper with C = [I; A]. Those of the working set
are held at a limit, and define the face. Its answers are only candidates, from which evidence.py derives any claim.
"""

from __future__ import annotations

import numpy as np

from bilevel_nl._backends.outcome import Outcome, SimplexBasis, Status, unsolved
from bilevel_nl._core.clock import Clock
from bilevel_nl._core.tolerances import ROUNDING
from bilevel_nl._model.algebra.sparse import Indices, Sparse, Vector
from bilevel_nl._model.bilevel import Multipliers
from bilevel_nl._model.mpec import Lpec

from .face import FaceSystem

# Times a number's sensitivity (see `FaceSystem.sensitivity`).
_PIVOT_ZERO = ROUNDING / 2  # its error bound: half of what Evidence allows, which must then accept the answer
_PIVOT_VIOLATION = 8 * _PIVOT_ZERO  # a violation must be well beyond that, or phase I would chase rounding errors

_DEGENERATE_PIVOTS = 30  # in a row, after which Bland's rule, which is slower, prevents cycling

# The limit on pivots. The simplex method usually needs a few for each constraint, so this stops only a cycle.
_BASE_PIVOT_LIMIT = 200
_PIVOT_LIMIT_PER_CONSTRAINT = 20


def solve_by_pivoting(problem: Lpec, clock: Clock, start: SimplexBasis | None, work: float, slack: float) -> Outcome:
    """A constraint may be violated by `slack` beyond rounding. If the start fails, the basis of all rows is tried."""
    n, m = len(problem.cost), len(problem.row_lower)
    work_limit = clock.work + work
    all_rows = SimplexBasis(nonbasic=np.arange(n + m) < n, values=np.zeros(n + m))
    bases = [all_rows] if start is None else [start, all_rows]
    for basis in bases:
        try:
            outcome = _ActiveSetMethod(problem, clock, basis, slack).run(work_limit)
        except np.linalg.LinAlgError:
            continue
        if outcome.status is not Status.FAILED:
            return outcome
    return unsolved(problem, Status.FAILED)


class _ActiveSetMethod:
    """Points, directions and multipliers have an entry for each constraint; the first n are the variables'."""

    def __init__(self, problem: Lpec, clock: Clock, start: SimplexBasis, slack: float) -> None:
        self.problem = problem
        self.clock = clock
        self.slack = slack
        self.n = len(problem.cost)
        self.matrix = problem.matrix.canonical()
        self.constraints = Sparse.stack([Sparse.identity(self.n), self.matrix])
        self.lower = np.r_[problem.lower, problem.row_lower]
        self.upper = np.r_[problem.upper, problem.row_upper]

        self.held = start.nonbasic.copy()  # the working set
        lower_is_nearer = np.abs(start.values - self.lower) <= np.abs(start.values - self.upper)
        nearer_limit = np.where(lower_is_nearer, self.lower, self.upper)
        self.values = np.where(np.isfinite(nearer_limit), nearer_limit, 0)  # Cw
        self.degenerate_pivots = 0
        self.visited_faces: set[bytes] = set()
        self.has_cycled = False  # whether rounding has led it back to a face, as between two that tie

    def run(self, work_limit: float) -> Outcome:
        for _ in range(_BASE_PIVOT_LIMIT + _PIVOT_LIMIT_PER_CONSTRAINT * len(self.held)):
            if self.clock.work > work_limit:
                break
            if (outcome := self._pivot()) is not None:
                return outcome
        return self._outcome(Status.FAILED, np.zeros(len(self.held)))

    def _pivot(self) -> Outcome | None:
        """Change the working set once, or return the outcome."""
        self._factorise_face()
        target, violation = self._face_target()
        is_feasible = not violation.any()
        if not is_feasible and not self.at_vertex:  # go towards the face's minimiser until a constraint blocks
            destination = np.where(violation != 0, target, np.clip(target, self.lower, self.upper))
            self._advance(destination - self.values, 1.0)
            return None
        self.values = target

        multipliers, errors = self._multipliers(*self._phase_gradient(violation))
        has_wrong_sign = self.held & np.where(multipliers > 0, target > self.lower, target < self.upper)
        candidates = np.flatnonzero(has_wrong_sign & (np.abs(multipliers) > errors))
        if len(candidates):
            return self._release(self._choose(candidates, multipliers), multipliers, violation)

        # In phase I, C'multipliers = C'violation, so their difference is a Farkas ray. In phase II violation is zero.
        multipliers[has_wrong_sign] = 0
        return self._outcome(Status.SOLVED if is_feasible else Status.INFEASIBLE, multipliers - violation)

    def _factorise_face(self) -> None:
        self.free = np.flatnonzero(~self.held[: self.n])
        self.active = np.flatnonzero(self.held[self.n :])
        self.at_vertex = len(self.free) == len(self.active)
        self.face_hessian = None if self.at_vertex else self.problem.hessian  # the rows alone determine a vertex
        self.system = FaceSystem(self.face_hessian, self.matrix, self.free, self.active, self.clock)

        at_upper = self.values[self.held] == self.upper[self.held]
        face = self.held.tobytes() + at_upper.tobytes()
        if face in self.visited_faces:
            self.has_cycled = True
        self.visited_faces.add(face)

    def _face_target(self) -> tuple[Vector, Vector]:
        """The minimiser on the face, and its violations: 1 above an upper limit, -1 below a lower one, and else 0."""
        cost_terms = self.problem.gradient_terms(np.zeros(self.n))
        target, sensitivity = self._minimiser(self.values, self.problem.cost, cost_terms)
        for limit in (self.lower, self.upper):
            is_on_limit = np.abs(target - limit) <= _PIVOT_ZERO * sensitivity
            target = np.where(is_on_limit, limit, target)
        margin = _PIVOT_VIOLATION * sensitivity + self.slack
        above = target > self.upper + margin
        below = target < self.lower - margin
        return target, above.astype(float) - below.astype(float)

    def _phase_gradient(self, violation: Vector) -> tuple[Vector, Vector]:
        """The gradient of what is minimised, and its terms. In phase I that is the sum of the violations."""
        if violation.any():
            return self.constraints.T @ violation, abs(self.constraints).T @ np.abs(violation)
        w = self.values[: self.n]
        return self.problem.gradient(w), self.problem.gradient_terms(w)

    def _choose(self, candidates: Indices, merit: Vector) -> int:
        """The candidate whose merit is largest in size, or the first if the method has stalled (Bland's rule)."""
        if self.degenerate_pivots > _DEGENERATE_PIVOTS:
            return int(candidates[0])
        return int(candidates[np.abs(merit[candidates]).argmax()])

    def _release(self, released: int, multipliers: Vector, violation: Vector) -> Outcome | None:
        """Take a constraint out of the working set, and move off it. There is an outcome only if nothing stops that."""
        n = self.n
        unit_move = np.zeros(len(self.held))
        unit_move[released] = -np.sign(multipliers[released])
        direction, _ = self._minimiser(unit_move, np.zeros(n), np.zeros(n))
        in_phase_one = violation.any()
        longest = np.inf if in_phase_one else self._step_to_minimum(direction[:n], abs(multipliers[released]))
        self.held[released] = False
        if self._advance(direction, longest, violation) < np.inf:
            return None
        status = Status.FAILED if in_phase_one else Status.UNBOUNDED  # a sum of violations cannot fall without limit
        return self._outcome(status, multipliers, ray=direction[:n])

    def _step_to_minimum(self, d: Vector, descent_rate: float) -> float:
        """Along d the objective changes by -descent_rate t + d'Hd t^2 / 2. This is the t at which that is least."""
        hessian = self.problem.hessian
        if hessian is None:
            return np.inf
        curvature = d @ (hessian @ d)
        terms = np.abs(d) @ (abs(hessian) @ np.abs(d))
        return float(descent_rate / curvature) if curvature > _PIVOT_ZERO * terms else np.inf

    def _minimiser(self, values: Vector, cost: Vector, cost_terms: Vector) -> tuple[Vector, Vector]:
        """Cw at the minimiser of cost'w + w'Hw / 2 with the working set at `values`, and each entry's sensitivity."""
        n = self.n
        free, active = self.free, self.active
        w = np.where(self.held[:n], values[:n], 0)
        row_residuals = values[n:] - self.matrix @ w
        row_terms = np.abs(values[n:]) + abs(self.matrix) @ np.abs(w)
        right = np.r_[np.zeros(len(free)), row_residuals[active]]
        terms = np.r_[np.zeros(len(free)), row_terms[active]]
        if self.face_hessian is not None:
            right[: len(free)] = -(cost + self.face_hessian @ w)[free]
            terms[: len(free)] = (cost_terms + abs(self.face_hessian) @ np.abs(w))[free]
        solution = self.system.solve(right)

        w_sensitivity = np.abs(w)
        w_sensitivity[free] = self.system.sensitivity(solution, terms)[: len(free)]
        w[free] = solution[: len(free)]
        w[np.abs(w) <= _PIVOT_ZERO * w_sensitivity] = 0

        reached = self.constraints @ w
        sensitivity = abs(self.constraints) @ w_sensitivity
        reached[np.abs(reached) <= _PIVOT_ZERO * sensitivity] = 0
        return np.where(self.held, values, reached), np.where(self.held, 0, sensitivity)

    def _multipliers(self, gradient: Vector, terms: Vector) -> tuple[Vector, Vector]:
        """Those of the working set, with gradient = C'multipliers, and the error of each."""
        free, active = self.free, self.active
        solution = self.system.solve(np.r_[gradient[free], np.zeros(len(active))])
        sensitivity = self.system.sensitivity(solution, np.r_[terms[free], np.zeros(len(active))])

        y = np.zeros(self.matrix.shape[0])
        y[active] = solution[len(free) :]
        y_sensitivity = np.zeros(len(y))
        y_sensitivity[active] = sensitivity[len(free) :]
        y[np.abs(y) <= _PIVOT_ZERO * y_sensitivity] = 0

        # A reduced cost is allowed only the rounding of its own sum. After a cycle it is allowed the errors of y too.
        reduced = np.where(self.held[: self.n], gradient - self.matrix.T @ y, 0)
        y_terms = y_sensitivity if self.has_cycled else np.abs(y)
        reduced_terms = terms + abs(self.matrix).T @ y_terms
        return np.r_[reduced, y], _PIVOT_ZERO * np.r_[reduced_terms, y_sensitivity]

    def _advance(self, direction: Vector, longest: float, violation: Vector | float = 0.0) -> float:
        """The ratio test: move until a constraint blocks, and hold it. Returns the step, which may be infinite.

        A satisfied constraint blocks at the limit that it moves towards. A violated one blocks where it comes to hold,
        and not at all if it moves away.
        """
        is_rising = direction > 0
        is_satisfied = violation == 0
        limit_ahead = np.where(is_rising == is_satisfied, self.upper, self.lower)
        can_block = np.flatnonzero(~self.held & (direction != 0) & (violation * direction <= 0))
        ratios = np.maximum((limit_ahead - self.values)[can_block] / direction[can_block], 0)
        step = min(longest, ratios.min(initial=np.inf))
        if not step < np.inf:
            return step

        self.values = self.values + step * direction
        self.degenerate_pivots = 0 if step > 0 else self.degenerate_pivots + 1
        tied = can_block[ratios <= step]
        if len(tied):
            blocking = self._choose(tied, direction)
            self.held[blocking] = True
            self.values[blocking] = limit_ahead[blocking]
        return step

    def _outcome(self, status: Status, multipliers: Vector, ray: Vector | None = None) -> Outcome:
        problem = self.problem
        n = self.n
        w = np.clip(self.values[:n], problem.lower, problem.upper)
        value = problem.value(w) if status is Status.SOLVED else np.inf
        return Outcome(status, w, value, Multipliers(rows=multipliers[n:], bounds=multipliers[:n]), ray)

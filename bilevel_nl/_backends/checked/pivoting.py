"""A slow and careful solver for LPs and convex QPs, for when a library's answer does not stand up to its check.

It is the primal simplex method, and on a QP the inertia-controlling active-set method (Fletcher, J. Inst. Math.
Appl. 7, 1971). It has no tolerance that a large coefficient elsewhere could set: every face is solved afresh, and
a number is zero only if it is within its own error bound. It usually starts a few pivots from the end.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bilevel_nl._backends.outcome import Outcome, Status
from bilevel_nl._core.clock import Clock
from bilevel_nl._core.tolerances import ROUNDING
from bilevel_nl._model.algebra.sparse import Mask, Sparse, Vector
from bilevel_nl._model.bilevel import Multipliers
from bilevel_nl._model.mpec import Lpec

from .face import FaceSystem

_ZERO = ROUNDING / 2  # times a number's spread
_STALLED = 30  # pivots without a move, after which Bland's rule prevents cycling


@dataclass(frozen=True)
class Vertex:
    """Sides are numbered over the columns and then the rows."""

    held: Mask  # the sides that are not basic
    values: Vector  # near which of its bounds each one is


def solve_by_pivoting(problem: Lpec, clock: Clock, start: Vertex | None, work: float, slack: float) -> Outcome:
    """A side may miss its bounds by `slack` beyond rounding. The start is dropped if its basis is singular."""
    n, m = len(problem.cost), len(problem.row_lower)
    limit, at_origin = clock.work + work, Vertex(np.arange(n + m) < n, np.zeros(n + m))
    for vertex in [at_origin] if start is None else [start, at_origin]:
        try:
            if (outcome := _Pivoting(problem, clock, vertex, slack).run(limit)).status is not Status.FAILED:
                return outcome
        except np.linalg.LinAlgError:
            continue
    return Outcome(
        Status.FAILED, np.clip(0.0, problem.lower, problem.upper), np.inf, Multipliers(np.zeros(m), np.zeros(n))
    )


class _Pivoting:
    def __init__(self, problem: Lpec, clock: Clock, start: Vertex, slack: float) -> None:
        self.problem, self.clock, self.slack = problem, clock, slack
        self.matrix, self.n = problem.matrix.canonical(), len(problem.cost)
        self.sides = Sparse.stack([Sparse.identity(self.n), self.matrix])
        self.lower, self.upper = np.r_[problem.lower, problem.row_lower], np.r_[problem.upper, problem.row_upper]
        self.held = start.held.copy()
        nearer = np.where(
            np.abs(start.values - self.lower) <= np.abs(start.values - self.upper), self.lower, self.upper
        )
        self.values = np.where(np.isfinite(nearer), nearer, 0)
        self.stalled = 0
        self._visited: set[bytes] = set()
        self._circled = False  # whether rounding has led it back to a face, between two that tie

    def run(self, limit: float) -> Outcome:
        for _ in range(200 + 20 * len(self.held)):
            if self.clock.work > limit:
                break
            if (outcome := self._pivot()) is not None:
                return outcome
        return self._outcome(Status.FAILED, np.zeros(len(self.held)))

    def _pivot(self) -> Outcome | None:
        problem, n = self.problem, self.n
        self.free, self.active = np.flatnonzero(~self.held[:n]), np.flatnonzero(self.held[n:])
        at_vertex = len(self.free) == len(self.active)
        self.hessian = None if at_vertex else problem.hessian
        self.system = FaceSystem(self.hessian, self.matrix, self.free, self.active, self.clock)

        face = self.held.tobytes() + (self.values[self.held] == self.upper[self.held]).tobytes()
        self._circled |= face in self._visited
        self._visited.add(face)

        cost, cost_terms = problem.cost, problem.gradient_terms(np.zeros(n))
        target, spread = self._on_face(self.values, cost, cost_terms)
        for limit in (self.lower, self.upper):
            target = np.where(np.abs(target - limit) <= _ZERO * spread, limit, target)
        margin = 8 * _ZERO * spread + self.slack
        outside = (target > self.upper + margin) * 1.0 - (target < self.lower - margin)
        if outside.any() and not at_vertex:
            self._advance(np.where(outside != 0, target, np.clip(target, self.lower, self.upper)) - self.values, 1.0)
            return None
        self.values = target

        w = target[:n]
        if outside.any():  # Phase I minimises the sum of the misses
            gradient, terms = self.sides.T @ outside, abs(self.sides).T @ np.abs(outside)
        else:
            gradient, terms = problem.gradient(w), problem.gradient_terms(w)
        multipliers, errors = self._multipliers(gradient, terms)
        can_move = self.held & np.where(multipliers > 0, target > self.lower, target < self.upper)
        candidates = np.flatnonzero(can_move & (np.abs(multipliers) > errors))
        if not len(candidates):
            multipliers[can_move] = 0
            return self._outcome(Status.INFEASIBLE if outside.any() else Status.SOLVED, multipliers - outside)

        freed = candidates[0 if self.stalled > _STALLED else np.abs(multipliers[candidates]).argmax()]
        move = np.zeros(len(target))
        move[freed] = -np.sign(multipliers[freed])
        direction, _ = self._on_face(move, np.zeros(n), np.zeros(n))
        step = np.inf
        if problem.hessian is not None and not outside.any():
            d = direction[:n]
            if (curvature := d @ (problem.hessian @ d)) > _ZERO * (np.abs(d) @ (abs(problem.hessian) @ np.abs(d))):
                step = abs(multipliers[freed]) / curvature
        self.held[freed] = False
        if self._advance(direction, step, outside) < np.inf:
            return None
        status = Status.FAILED if outside.any() else Status.UNBOUNDED
        return self._outcome(status, multipliers, direction[:n])

    def _on_face(self, values: Vector, cost: Vector, cost_terms: Vector) -> tuple[Vector, Vector]:
        """The minimiser with the held sides at `values`, as all of its sides, and the spread of each."""
        n, free, active = self.n, self.free, self.active
        w = np.where(self.held[:n], values[:n], 0)
        right = np.r_[np.zeros(len(free)), (values[n:] - self.matrix @ w)[active]]
        terms = np.r_[np.zeros(len(free)), (np.abs(values[n:]) + abs(self.matrix) @ np.abs(w))[active]]
        if self.hessian is not None:
            right[: len(free)] = -(cost + self.hessian @ w)[free]
            terms[: len(free)] = (cost_terms + abs(self.hessian) @ np.abs(w))[free]
        solution, spread = self.system.solve(right), np.abs(w)
        w[free], spread[free] = solution[: len(free)], self.system.spread(solution, terms)[: len(free)]
        w[np.abs(w) <= _ZERO * spread] = 0
        sides, spread = self.sides @ w, abs(self.sides) @ spread
        sides[np.abs(sides) <= _ZERO * spread] = 0
        return np.where(self.held, values, sides), np.where(self.held, 0, spread)

    def _multipliers(self, gradient: Vector, terms: Vector) -> tuple[Vector, Vector]:
        """Of the held sides, and the error of each."""
        free, active = self.free, self.active
        solution = self.system.solve(np.r_[gradient[free], np.zeros(len(active))])
        y, spread = np.zeros((2, self.matrix.shape[0]))
        y[active] = solution[len(free) :]
        spread[active] = self.system.spread(solution, np.r_[terms[free], np.zeros(len(active))])[len(free) :]
        y[np.abs(y) <= _ZERO * spread] = 0
        reduced = np.where(self.held[: self.n], gradient - self.matrix.T @ y, 0)
        return np.r_[reduced, y], _ZERO * np.r_[
            terms + abs(self.matrix).T @ (spread if self._circled else np.abs(y)), spread
        ]

    def _advance(self, direction: Vector, most: float, outside: Vector | float = 0.0) -> float:
        """Move until a side blocks, and hold it. A side outside its bounds blocks where it gets back in."""
        rising = direction > 0
        ahead = np.where(rising == (outside == 0), self.upper, self.lower)
        moving = np.flatnonzero(~self.held & (direction != 0) & (outside * direction <= 0))
        steps = np.maximum((ahead - self.values)[moving] / direction[moving], 0)
        step = min(most, steps.min(initial=np.inf))
        if step < np.inf:
            self.values = self.values + step * direction
            self.stalled = 0 if step > 0 else self.stalled + 1
            if len(tied := moving[steps <= step]):
                blocking = tied[0 if self.stalled > _STALLED else np.abs(direction[tied]).argmax()]
                self.held[blocking], self.values[blocking] = True, ahead[blocking]
        return step

    def _outcome(self, status: Status, multipliers: Vector, ray: Vector | None = None) -> Outcome:
        problem, n = self.problem, self.n
        w = np.clip(self.values[:n], problem.lower, problem.upper)
        value = problem.value(w) if status is Status.SOLVED else np.inf
        return Outcome(status, w, value, Multipliers(multipliers[n:], multipliers[:n]), ray)

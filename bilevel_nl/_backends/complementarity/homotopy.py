"""Local solutions of an MPEC: a sequence of smooth programs finds the branch, and the branch is then solved.

The relaxation is that of Scholtes (SIAM J. Optim. 11, 2001), and the penalty that of Leyffer, Lopez-Calva and
Nocedal (SIAM J. Optim. 17, 2006) with the weight raised between solves. Neither paper finishes on the branch.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from bilevel_nl._backends.continuous.nlp import Nlp, Settings
from bilevel_nl._backends.continuous.smooth import SmoothProgram
from bilevel_nl._backends.outcome import Outcome, Status
from bilevel_nl._core.clock import Clock
from bilevel_nl._model.algebra.functions import Functions
from bilevel_nl._model.algebra.sparse import Indices, Vector, accumulate
from bilevel_nl._model.bilevel import Multipliers
from bilevel_nl._model.mpec import Mpec

Bounds = tuple[Vector, Vector]
Watcher = Callable[[Vector, str], None]

_COLD = Settings(rationed=True)
_WARM = Settings(iterations=200, warm=True, rationed=True)
_PLAIN = 1e-4  # once every pair has a side this small, the branch is taken to be known
_EXACT = 1e-7  # a point this near to feasible can stand if its branch cannot be solved


class MpecSolver:
    def __init__(self, mpec: Mpec, clock: Clock, tolerance: float = 1e-9, free: Indices | None = None) -> None:
        self.mpec, self.clock, self._free = mpec, clock, free
        self._cold = replace(_COLD, tolerance=tolerance, iterations=500 if len(mpec.pairs) else 3000)
        self._nearby = replace(_WARM, tolerance=tolerance, iterations=30, push=1e-8, barrier=1e-7)
        self._row_bounds = (mpec.row_lower, mpec.row_upper)
        self._smooth = SmoothProgram(mpec.objective, mpec.rows, clock, free)

    @cached_property
    def _products(self) -> Functions:
        return self.mpec.pairs.products(self.mpec.rows.z)

    @cached_property
    def _relaxed(self) -> Nlp:
        return Nlp(self.mpec.objective, self.mpec.rows, self.clock, self._free, self._products)

    @cached_property
    def _penalised(self) -> Nlp:
        return Nlp(self.mpec.objective, self.mpec.rows, self.clock, self._free, self._products, penalised=True)

    def relax(self, w: Vector, bounds: Bounds, first: float = 1.0, watch: Watcher | None = None) -> Outcome:
        """Ask for products <= t, with t falling to zero from `first`."""
        count, mpec = len(self.mpec.pairs), self.mpec

        def solve(t: float, start: Vector, multipliers: Multipliers | None) -> Outcome:
            rows = np.r_[mpec.row_lower, np.full(count, -np.inf)], np.r_[mpec.row_upper, np.full(count, t)]
            tolerance = 1e-4 if t > 5e-3 else 1e-6 if t > 5e-5 else 1e-8
            settings = _COLD if multipliers is None else replace(_WARM, push=tolerance)
            return self._relaxed.solve(start, bounds, rows, replace(settings, tolerance=tolerance), multipliers)

        steps = [t for t in (1e2, 1e1, 1.0, 1e-1, 1e-2, 1e-3, 1e-4, 1e-6, 1e-8, 1e-10, 1e-13) if t <= first]
        return self._follow(solve, "t", steps, w, bounds, watch)

    def penalise(self, w: Vector, bounds: Bounds, first: float = 100.0, watch: Watcher | None = None) -> Outcome:
        """Add the products to the objective, with a weight rising from `first`."""

        def solve(weight: float, start: Vector, multipliers: Multipliers | None) -> Outcome:
            settings = replace(_COLD, iterations=300) if multipliers is None else replace(_WARM, push=1e-4)
            settings = replace(settings, tolerance=1e-8)
            return self._penalised.solve(start, bounds, self._row_bounds, settings, multipliers, weight)

        powers = (0, 1, 2, 4, 6) if first >= 1 else (0, 1, 2, 3, 5, 7, 9)
        return self._follow(solve, "penalty", [first * 10.0**k for k in powers], w, bounds, watch)

    def _follow(
        self,
        solve: Callable[[float, Vector, Multipliers | None], Outcome],
        name: str,
        steps: list[float],
        w: Vector,
        bounds: Bounds,
        watch: Watcher | None,
    ) -> Outcome:
        pairs = self.mpec.pairs
        if not len(pairs):
            return self._smooth.solve(w, bounds, self._row_bounds, self._cold)
        multipliers, failures, residual, stuck = None, 0, np.inf, False
        tried: set[bytes] = set()
        for parameter in steps:
            outcome = solve(parameter, w, multipliers)
            if watch:
                watch(outcome.point, f"{name} {parameter:.0e}")
            if outcome.status is Status.UNBOUNDED:  # perhaps only the relaxation is
                if pairs.residual(outcome.point) <= _EXACT:
                    return outcome
                multipliers = None
                continue
            failures += not outcome.solved
            if not np.isfinite(outcome.value) or outcome.status is Status.INFEASIBLE:
                return outcome
            w, multipliers = outcome.point, outcome.multipliers
            before, residual = residual, pairs.residual(w)
            stuck = name == "penalty" and parameter >= 1e4 and residual > 0.9 * before
            if residual <= _PLAIN or parameter == steps[-1] or failures > 1 or stuck:
                if (branch := pairs.smaller(w).tobytes()) not in tried and not (stuck and residual > 100 * _PLAIN):
                    tried.add(branch)
                    if (finished := self.finish(w, bounds, multipliers)).status in (Status.SOLVED, Status.UNBOUNDED):
                        return finished
                if self._can_stand(outcome):
                    return replace(outcome, multipliers=self._own(multipliers))
                if failures > 1 or stuck:
                    break
        return replace(
            outcome, status=Status.INFEASIBLE if stuck and outcome.solved and residual > _PLAIN else Status.FAILED
        )

    def _can_stand(self, outcome: Outcome) -> bool:
        return outcome.solved and self.mpec.infeasibility(outcome.point) <= _EXACT

    def _own(self, multipliers: Multipliers) -> Multipliers:
        """Without those of the products."""
        return Multipliers(multipliers.rows[: len(self.mpec.rows)], multipliers.bounds)

    def branch(self, w: Vector, bounds: Bounds, iterations: int = 200) -> Outcome:
        """Solve the smooth program in which the smaller side of each pair at w is zero."""
        return self._on_branch(w, bounds, replace(self._cold, iterations=iterations))

    def _on_branch(
        self, w: Vector, bounds: Bounds, settings: Settings, multipliers: Multipliers | None = None
    ) -> Outcome:
        pairs = self.mpec.pairs
        return self._smooth.solve(w, pairs.hold(pairs.smaller(w), *bounds), self._row_bounds, settings, multipliers)

    def finish(self, w: Vector, bounds: Bounds, multipliers: Multipliers) -> Outcome:
        """Solve the branch from a point near its solution."""
        pairs, multipliers = self.mpec.pairs, self._own(multipliers)
        outcome = self._on_branch(w, bounds, self._nearby, multipliers)
        if outcome.status in (Status.SOLVED, Status.UNBOUNDED) or not len(pairs):
            return outcome
        # Where both sides of some pairs are nearly zero, the nearest branch may be infeasible by a hair. Pressing
        # the sides down, instead of fixing them, lets those pairs change over.
        zero = pairs.smaller(w)
        tilt = accumulate(pairs.column[zero], pairs.sign[zero], len(w))
        guess = Multipliers(multipliers.rows, multipliers.bounds + tilt)
        settings = replace(self._nearby, barrier=None, iterations=60)
        pressed = self._penalised.solve(w, bounds, self._row_bounds, settings, guess, 100.0, tilt)
        if not self._can_stand(pressed):
            return outcome
        outcome = self._on_branch(pressed.point, bounds, self._nearby, pressed.multipliers)
        return outcome if outcome.solved else pressed

    def sharpen(self, outcome: Outcome, bounds: Bounds) -> Outcome:
        """Solve again to the last digits, for a solution so degenerate that its distance is the tolerance's root."""
        settings = replace(self._nearby, tolerance=1e-13, barrier=1e-11, push=1e-12)
        return self._on_branch(outcome.point, bounds, settings, outcome.multipliers)

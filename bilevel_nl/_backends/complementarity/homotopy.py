"""Local solutions of an MPEC: a sequence of smooth programs finds the branch, and the branch is then solved.

The relaxation is that of Scholtes (SIAM J. Optim. 11, 2001), and the penalty that of Leyffer, Lopez-Calva and
Nocedal (SIAM J. Optim. 17, 2006) with the weight raised between solves. Neither paper finishes on the branch.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from bilevel_nl._backends.continuous.nlp import Nlp
from bilevel_nl._backends.continuous.nlp_settings import COLD, Settings
from bilevel_nl._backends.continuous.smooth import SmoothProgram
from bilevel_nl._backends.outcome import Outcome, Status
from bilevel_nl._core.clock import Clock
from bilevel_nl._model.algebra.functions import Functions
from bilevel_nl._model.algebra.sparse import Indices, Vector, accumulate
from bilevel_nl._model.bilevel import Multipliers
from bilevel_nl._model.mpec import Mpec

Bounds = tuple[Vector, Vector]
Watcher = Callable[[Vector, str], None]  # told each point of a homotopy, with its parameter as text
_HomotopyStep = Callable[[float, Vector, Multipliers | None], Outcome]  # given the parameter, and the last solution

# Ipopt's settings. The nearer a start is to its solution, the less it is pushed inside its bounds, the smaller is the
# first barrier parameter, and the sooner a solve that has not converged is given up.
_COLD_START = Settings(stops_at_allowance=True)
_WARM_START = Settings(iterations=200, warm=True, stops_at_allowance=True)
_NEAR_START = replace(_WARM_START, iterations=30, push=1e-8, barrier=1e-7)
_LAST_DIGITS_START = replace(_NEAR_START, tolerance=1e-13, barrier=1e-11, push=1e-12)
_BRANCH_ITERATIONS = 200  # by default, for a branch from a cold start; the caller has others to try
_PAIRLESS_ITERATIONS = 3000  # Ipopt's own default, since with no pairs this one solve is the whole method

# Scholtes's t. It falls by tens while the branch is being chosen, and faster once it usually has been.
_SCHOLTES_STEPS = (1e2, 1e1, 1.0, 1e-1, 1e-2, 1e-3, 1e-4, 1e-6, 1e-8, 1e-10, 1e-13)
# An early solve only starts the next, and need not be accurate. Each entry is (t is above this, the tolerance).
_SCHOLTES_TOLERANCES = ((5e-3, 1e-4), (5e-5, 1e-6))
_LAST_SCHOLTES_TOLERANCE = 1e-8

# The penalty is exact at a finite weight, so every solve may be the last, and is accurate.
_COLD_PENALTY = replace(_COLD_START, tolerance=1e-8, iterations=300)
_WARM_PENALTY = replace(_WARM_START, tolerance=1e-8, push=1e-4)
_FIRST_PENALTY_WEIGHT = 100.0  # by default; well above the multipliers of a problem that is scaled to order one
# The weights are the first times ten to these powers. One that starts below 1 has further to go.
_PENALTY_POWERS = (0, 1, 2, 4, 6)
_LIGHT_PENALTY_POWERS = (0, 1, 2, 3, 5, 7, 9)
# A penalty has stalled, near a local minimum of the products, if so heavy a weight leaves this much of the residual.
_STALLED_PENALTY_WEIGHT = 1e4
_STALLED_PENALTY_RATIO = 0.9

# On the residual, which is the largest of the pairs' smaller sides.
_BRANCH_KNOWN_RESIDUAL = 1e-4  # below this, the nearest branch is taken to be the right one
_HOPELESS_RESIDUAL = 100 * _BRANCH_KNOWN_RESIDUAL  # above this, a stalled penalty's branch is not worth a solve
_HOMOTOPY_FEASIBILITY = 1e-7  # a point can stand without its branch being solved, at a tenth of the final check's limit
_HOMOTOPY_FAILURES = 2  # failed solves that end a homotopy; after just one, the next may still converge

# Pressing sides to zero (see `finish`)
_PRESSING_WEIGHT = 100.0  # on the products; as for a first penalty
_PRESSING_ITERATIONS = 60  # more than from a near start, since some pairs must change over


class MpecSolver:
    def __init__(
        self, mpec: Mpec, clock: Clock, tolerance: float = COLD.tolerance, free: Indices | None = None
    ) -> None:
        self.mpec = mpec
        self.clock = clock
        self._free = free
        self._cold_start = replace(_COLD_START, tolerance=tolerance)
        self._near_start = replace(_NEAR_START, tolerance=tolerance)
        self._row_bounds = (mpec.row_lower, mpec.row_upper)
        self._without_pairs = SmoothProgram(mpec.objective, mpec.rows, clock, free)

    @cached_property
    def _products(self) -> Functions:
        return self.mpec.pairs.products(self.mpec.rows.z)

    @cached_property
    def _relaxed(self) -> Nlp:
        return Nlp(self.mpec.objective, self.mpec.rows, self.clock, self._free, self._products)

    @cached_property
    def _penalised(self) -> Nlp:
        return Nlp(self.mpec.objective, self.mpec.rows, self.clock, self._free, self._products, penalised=True)

    # The homotopies

    def relax(self, w: Vector, bounds: Bounds, first: float = 1.0, watch: Watcher | None = None) -> Outcome:
        """Ask for products <= t, with t falling to zero from `first`."""
        mpec = self.mpec

        def solve(t: float, start: Vector, multipliers: Multipliers | None) -> Outcome:
            row_lower = np.r_[mpec.row_lower, np.full(len(mpec.pairs), -np.inf)]
            row_upper = np.r_[mpec.row_upper, np.full(len(mpec.pairs), t)]
            tolerance = _scholtes_tolerance(t)
            if multipliers is None:
                settings = replace(_COLD_START, tolerance=tolerance)
            else:
                settings = replace(_WARM_START, tolerance=tolerance, push=tolerance)
            return self._relaxed.solve(start, bounds, (row_lower, row_upper), settings, multipliers)

        steps = [t for t in _SCHOLTES_STEPS if t <= first]
        return self._follow(solve, steps, w, bounds, watch, is_penalty=False)

    def penalise(
        self, w: Vector, bounds: Bounds, first: float = _FIRST_PENALTY_WEIGHT, watch: Watcher | None = None
    ) -> Outcome:
        """Add the products to the objective, with a weight rising from `first`."""

        def solve(weight: float, start: Vector, multipliers: Multipliers | None) -> Outcome:
            settings = _COLD_PENALTY if multipliers is None else _WARM_PENALTY
            return self._penalised.solve(start, bounds, self._row_bounds, settings, multipliers, weight)

        powers = _PENALTY_POWERS if first >= 1 else _LIGHT_PENALTY_POWERS
        weights = [first * 10.0**power for power in powers]
        return self._follow(solve, weights, w, bounds, watch, is_penalty=True)

    def _follow(
        self,
        solve: _HomotopyStep,
        steps: list[float],
        w: Vector,
        bounds: Bounds,
        watch: Watcher | None,
        is_penalty: bool,
    ) -> Outcome:
        """Solve at each parameter from the last solution, until a branch is solved or the homotopy gives up."""
        pairs = self.mpec.pairs
        if not len(pairs):
            settings = replace(self._cold_start, iterations=_PAIRLESS_ITERATIONS)
            return self._without_pairs.solve(w, bounds, self._row_bounds, settings)
        name = "penalty" if is_penalty else "t"
        multipliers = None
        failures = 0
        residual = np.inf
        has_stalled = False
        tried_branches: set[bytes] = set()
        for parameter in steps:
            outcome = solve(parameter, w, multipliers)
            if watch:
                watch(outcome.point, f"{name} {parameter:.0e}")
            if outcome.status is Status.UNBOUNDED:
                if pairs.residual(outcome.point) <= _HOMOTOPY_FEASIBILITY:
                    return outcome
                multipliers = None  # perhaps only this smooth program is unbounded, so the next starts afresh
                continue
            if not np.isfinite(outcome.value) or outcome.status is Status.INFEASIBLE:
                return outcome
            if not outcome.solved:
                failures += 1

            w, multipliers = outcome.point, outcome.multipliers
            previous_residual = residual
            residual = pairs.residual(w)
            is_heavy = is_penalty and parameter >= _STALLED_PENALTY_WEIGHT
            has_stalled = is_heavy and residual > _STALLED_PENALTY_RATIO * previous_residual
            gives_up = failures >= _HOMOTOPY_FAILURES or has_stalled
            if residual <= _BRANCH_KNOWN_RESIDUAL or parameter == steps[-1] or gives_up:
                is_hopeless = has_stalled and residual > _HOPELESS_RESIDUAL
                if not is_hopeless and (finished := self._finish_if_new(outcome, bounds, tried_branches)):
                    return finished
                if self._is_feasible_solution(outcome):
                    return replace(outcome, multipliers=self._without_products(multipliers))
            if gives_up:
                break
        is_locally_infeasible = has_stalled and outcome.solved and residual > _BRANCH_KNOWN_RESIDUAL
        return replace(outcome, status=Status.INFEASIBLE if is_locally_infeasible else Status.FAILED)

    def _finish_if_new(self, outcome: Outcome, bounds: Bounds, tried_branches: set[bytes]) -> Outcome | None:
        """The outcome on the nearest branch, unless that has been tried before, or fails now."""
        branch = self.mpec.pairs.smaller(outcome.point).tobytes()
        if branch in tried_branches:
            return None
        tried_branches.add(branch)
        finished = self.finish(outcome.point, bounds, outcome.multipliers)
        return finished if finished.status in (Status.SOLVED, Status.UNBOUNDED) else None

    def _is_feasible_solution(self, outcome: Outcome) -> bool:
        """Whether a smooth program's solution is feasible for the MPEC too."""
        return outcome.solved and self.mpec.infeasibility(outcome.point) <= _HOMOTOPY_FEASIBILITY

    def _without_products(self, multipliers: Multipliers) -> Multipliers:
        return Multipliers(multipliers.rows[: len(self.mpec.rows)], multipliers.bounds)

    # One branch

    def branch(self, w: Vector, bounds: Bounds, iterations: int = _BRANCH_ITERATIONS) -> Outcome:
        """Solve the smooth program in which the smaller side of each pair at w is zero."""
        return self._on_branch(w, bounds, replace(self._cold_start, iterations=iterations))

    def _on_branch(
        self, w: Vector, bounds: Bounds, settings: Settings, multipliers: Multipliers | None = None
    ) -> Outcome:
        pairs = self.mpec.pairs
        branch_bounds = pairs.hold(pairs.smaller(w), *bounds)
        return self._without_pairs.solve(w, branch_bounds, self._row_bounds, settings, multipliers)

    def finish(self, w: Vector, bounds: Bounds, multipliers: Multipliers) -> Outcome:
        """Solve the branch from a point near its solution.

        Where both sides of some pairs are nearly zero, the nearest branch may be just infeasible. Pressing its sides
        towards zero, instead of fixing them, lets those pairs change over.
        """
        multipliers = self._without_products(multipliers)
        outcome = self._on_branch(w, bounds, self._near_start, multipliers)
        if outcome.status in (Status.SOLVED, Status.UNBOUNDED) or not len(self.mpec.pairs):
            return outcome
        pressed = self._press_smaller_sides(w, bounds, multipliers)
        if not self._is_feasible_solution(pressed):
            return outcome
        outcome = self._on_branch(pressed.point, bounds, self._near_start, pressed.multipliers)
        return outcome if outcome.solved else pressed

    def _press_smaller_sides(self, w: Vector, bounds: Bounds, multipliers: Multipliers) -> Outcome:
        """Solve the penalised program, with the sum of the sides that are smaller at w added to its objective."""
        pairs = self.mpec.pairs
        smaller = pairs.smaller(w)
        tilt = accumulate(pairs.column[smaller], pairs.sign[smaller], len(w))
        guess = Multipliers(multipliers.rows, multipliers.bounds + tilt)
        settings = replace(self._near_start, barrier=None, iterations=_PRESSING_ITERATIONS)
        return self._penalised.solve(w, bounds, self._row_bounds, settings, guess, _PRESSING_WEIGHT, tilt)

    def sharpen(self, outcome: Outcome, bounds: Bounds) -> Outcome:
        """Solve again to the last digits. At a degenerate solution, the error is the square root of the tolerance."""
        return self._on_branch(outcome.point, bounds, _LAST_DIGITS_START, outcome.multipliers)


def _scholtes_tolerance(t: float) -> float:
    for least_t, tolerance in _SCHOLTES_TOLERANCES:
        if t > least_t:
            return tolerance
    return _LAST_SCHOLTES_TOLERANCE

"""The last iterations on a complementarity system: restoration is exact, and the tangent set lies in one branch.

Most of these problems have pairs with both sides zero, where the paper's tangent set is not defined and its
multipliers grow without limit. So every pair is held by a bound, and the certificate's direction chooses the next
branch. As on the central path, a step is judged after its restoration. The constants are ours.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bilevel_nl._core.options import Options
from bilevel_nl._model.algebra.sparse import Mask, Sparse, Vector, largest
from bilevel_nl._model.bilevel import Multipliers
from bilevel_nl._verify.stationarity import Certificate, certify

from .newton import Newton
from .subproblem import Subproblem
from .system import RESTORED_INFEASIBILITY, System

# Restoration.
_NEEDS_NO_RESTORATION = RESTORED_INFEASIBILITY / 10  # stricter, so that unrestored points do not drift to that limit

# The subproblem.
# Its tolerance is divided by this. An interior point ends about a tolerance from its bounds, and the multipliers of a
# degenerate branch magnify that.
_BRANCH_SHARPENING = 1e4
_UNSOLVED_TANGENT_ERROR = 1e-7  # an unsolved subproblem's point is still tried if it is this near the tangent set
_MOST_BRANCH_MULTIPLIER = 1e6  # as the paper's M; larger ones come from degeneracy, and are reset to zero

# Changes in F.
_BRANCH_LEAST_OBJECTIVE = 1e-3  # stands in for a smaller |F| in the next two, so that they are not zero at F = 0
_BRANCH_SETTLED = 1e-8  # relative to |F|: after a step that predicts no more, the certificate is asked
_BRANCH_NOISE = 1e-10  # relative to |F|: about the error that restoration leaves in it
_BRANCH_NOISE_MARGIN = 10  # times the noise: what a test on a reduction allows for it
_BRANCH_NOISE_OVER_GAIN = 1e3  # a gain this far below the noise is hardly more than rounding

# A step's length, relative to each variable's size.
_BRANCH_NULL_STEP = 1e-11  # the accuracy of restoration, so no step at all
# F is flat near a minimum, so a step between these lengths may bring the point nearer with no gain that can be seen.
_REFINING_STEP_LOWER = 1e-9
_REFINING_STEP_UPPER = 1e-4

# The trust region, likewise relative. The ratios are of the actual to the predicted gain.
_BRANCH_ACCEPTED_RATIO = 0.1  # as in the paper's (20)
_BRANCH_GOOD_RATIO = 0.5  # at which the model is trusted much further
_BRANCH_GOOD_GROWTH = 4  # the radius is then at least this times the step's length
_BRANCH_FAIR_GROWTH = 1.5  # and this after any other accepted step
_BRANCH_SHRINK = 4  # a rejected step's length is divided by this
_BRANCH_COLLAPSED_RADIUS = 1e-9  # a step in a smaller region would be lost in the infeasibility that is allowed
_NEW_BRANCH_RADIUS = 1e-2  # the least on a new branch, where the failures on the old one say nothing


class Branches:
    """A branch is a mask `held`, true for the side of each pair that is held at zero."""

    def __init__(self, system: System, newton: Newton, options: Options, radius: float) -> None:
        self._system = system
        self._mpec = system.mpec
        self._newton = newton
        sharper = replace(options, ir_optimization_tol=options.ir_optimization_tol / _BRANCH_SHARPENING)
        self._subproblem = Subproblem(system, sharper)
        self._w_count = len(system.mpec.lower)  # the entries of the system's s that are not slacks
        self._multipliers = np.zeros(len(system.C))  # lambda, with the paper's sign
        self._bound_multipliers = np.zeros(self._w_count)
        self.radius = radius
        self.certificate = Certificate(None)  # the last one asked for

    # Restoration

    def restore(self, w: Vector, anywhere: bool = False) -> Vector | None:
        """A feasible point of the KKT form near w. `anywhere` allows homotopies, which may end on a distant branch."""
        if self._mpec.infeasibility(w) <= _NEEDS_NO_RESTORATION:
            return w
        for point in self._restorations(w, anywhere):
            if point is not None and self._mpec.infeasibility(point) <= RESTORED_INFEASIBILITY:
                return point
        return None

    def _restorations(self, w: Vector, anywhere: bool) -> Iterator[Vector | None]:
        """Cheapest first. Newton's method holds x, so it may break a leader's row; the projections move x too."""
        form = self._newton.form
        p = self._newton.exact(form.unknowns(w), briefly=not anywhere)
        if p is not None:
            yield form.point(p, 0.0)
        conditions = self._system.levels.conditions
        yield conditions.nearest_on_branch(w)
        if anywhere:
            yield conditions.nearest_lifted(w)

    # From branch to branch

    def iterates(self, w: Vector) -> Iterator[Vector]:
        """Restored points, each no worse than the last but for noise, until one is certified or no step helps."""
        objective = self._mpec.objective
        pairs = self._mpec.pairs
        held = pairs.smaller(w)
        suggested_before: set[bytes] = set()
        while True:
            moved, predicted = self._advance(w, held)
            if moved is not None:
                w = moved
                yield w
                held = self._branch_of(w, held)
                if predicted > _BRANCH_SETTLED * _objective_size(objective.value(w)):
                    continue

            self.certificate = self._certify(w)
            better = self.certificate.better
            if better is None:
                is_stationary = bool(self.certificate.kind)
                if is_stationary or moved is None:
                    return
                continue

            held = pairs.smaller(better)
            self.radius = max(self.radius, _NEW_BRANCH_RADIUS)
            if held.tobytes() in suggested_before:
                # The subproblem could not follow the direction then, so the direction itself is the step.
                moved = self.restore(better)
                if moved is None or not objective.value(moved) < objective.value(w):
                    return
                w = moved
                yield w
                held = self._branch_of(w, held)
            suggested_before.add(held.tobytes())

    def _certify(self, w: Vector) -> Certificate:
        levels = self._system.levels
        guess = Multipliers(-self._multipliers, self._bound_multipliers)
        return certify(levels.kkt, self._mpec, w, levels.clock, guess, sharp=True)

    def _branch_of(self, w: Vector, held: Mask) -> Mask:
        """The same as `held` wherever w leaves a choice."""
        pairs = self._mpec.pairs
        is_still_zero = pairs.sides(w)[held] <= RESTORED_INFEASIBILITY
        return np.where(is_still_zero[:, None], held, pairs.smaller(w))

    # One step on a branch

    def _advance(self, w: Vector, held: Mask) -> tuple[Vector | None, float]:
        """Shrink the radius until a restored point gains enough of what the tangent step predicts.

        Returns that point, or None if no step is worth taking, and the prediction.
        """
        system = self._system
        z = system.with_slacks(w)
        jacobian = system.C.jacobian(z)
        lower, upper = self._mpec.pairs.hold(held, system.lower, system.upper)
        centre = np.clip(z, lower, upper)  # z itself may lie just off a new branch
        sizes = np.maximum(np.abs(z), 1)
        value = system.F.value(z)
        noise = _BRANCH_NOISE * _objective_size(value)
        margin = _BRANCH_NOISE_MARGIN * noise

        while self.radius >= _BRANCH_COLLAPSED_RADIUS:
            radii = self.radius * sizes
            box = np.maximum(lower, centre - radii), np.minimum(upper, centre + radii)
            trial = self._tangent_step(z, jacobian, box)
            if trial is None:
                break
            v, predicted = trial
            length = largest((v - z) / sizes)
            if length <= _BRANCH_NULL_STEP or not predicted > -margin:
                break

            restored = self.restore(v[: self._w_count])
            if restored is not None:
                gain = value - self._mpec.objective.value(restored)
                if gain >= _BRANCH_ACCEPTED_RATIO * predicted - margin:
                    is_good = gain >= _BRANCH_GOOD_RATIO * predicted
                    growth = _BRANCH_GOOD_GROWTH if is_good else _BRANCH_FAIR_GROWTH
                    self.radius = max(self.radius, length * growth)
                    return (restored if _is_worth_taking(gain, length, noise) else None), predicted
            if predicted <= margin:  # a shorter step would predict less still
                break
            self.radius = min(length, self.radius) / _BRANCH_SHRINK
        return None, 0.0

    def _tangent_step(self, z: Vector, jacobian: Sparse, box: tuple[Vector, Vector]) -> tuple[Vector, float] | None:
        """The v in the box that minimises L subject to C(z) + C'(z)(v - z) = 0, and the fall in L. Updates lambda."""
        system = self._system
        no_room = np.zeros(len(system.C))
        while True:
            outcome = self._subproblem.solve(z, jacobian, self._multipliers, box, no_room, system.C(z))
            if outcome.solved or not self._multipliers.any():
                break
            self._multipliers = np.zeros_like(self._multipliers)  # on a degenerate branch they can mislead

        v = outcome.point[: len(z)]
        is_usable = outcome.solved or largest(jacobian @ (v - z)) <= _UNSOLVED_TANGENT_ERROR
        if not is_usable:
            return None
        predicted = system.lagrangian(z, self._multipliers) - system.lagrangian(v, self._multipliers)
        if outcome.solved:
            estimates = self._multipliers - outcome.multipliers.rows
            are_sound = largest(estimates) <= _MOST_BRANCH_MULTIPLIER
            self._multipliers = estimates if are_sound else np.zeros_like(estimates)
            self._bound_multipliers = outcome.multipliers.bounds[: self._w_count]
        return v, predicted


def _objective_size(value: float) -> float:
    return max(abs(value), _BRANCH_LEAST_OBJECTIVE)


def _is_worth_taking(gain: float, length: float, noise: float) -> bool:
    has_gained = gain > noise / _BRANCH_NOISE_OVER_GAIN
    may_refine = _REFINING_STEP_LOWER < length < _REFINING_STEP_UPPER
    return has_gained or may_refine

"""The last iterations on a complementarity system: restoration is exact, and the tangent set lies in one branch.

Most of these problems have pairs with both sides zero, where the paper's tangent set is not defined and its
multipliers grow without limit. So every pair is held by a bound, and the certificate's direction chooses the next
branch. As on the central path, a step is judged after its restoration.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bilevel_nl._core.options import Options
from bilevel_nl._model.algebra.sparse import Mask, Vector, largest
from bilevel_nl._model.bilevel import Multipliers
from bilevel_nl._verify.stationarity import Certificate, certify

from .newton import Newton
from .subproblem import Subproblem
from .system import FEASIBLE, System

_COLLAPSED = 1e-9
_MOST_MULTIPLIER = 1e6
_SETTLED = 1e-8  # a predicted reduction, relative to |F|, at which the certificate is asked


class Branches:
    def __init__(self, system: System, newton: Newton, options: Options, radius: float) -> None:
        self.system, self._newton, self.radius = system, newton, radius
        # An interior point is this far from its bounds, and the multipliers of a degenerate branch magnify that.
        sharper = replace(options, ir_optimization_tol=options.ir_optimization_tol / 1e4)
        self._subproblem, self._size = Subproblem(system, sharper), len(system.mpec.lower)
        self._multipliers, self._on_bounds = np.zeros(len(system.C)), np.zeros(self._size)
        self.certificate = Certificate(None)

    def restore(self, w: Vector, anywhere: bool = False) -> Vector | None:
        """By the follower's solver, with x held. If a leader's row is then broken, x moves too, on the same branch."""
        system, newton, conditions = self.system, self._newton, self.system.levels.conditions

        def candidates() -> Iterator[Vector | None]:
            yield w
            p = newton.exact(newton.form.unknowns(w), briefly=not anywhere)
            yield None if p is None else newton.form.point(p, 0.0)
            yield conditions.nearest_on_branch(w)
            if anywhere:
                yield conditions.nearest_lifted(w)

        for point in candidates():
            if point is not None and system.mpec.infeasibility(point) <= (FEASIBLE / 10 if point is w else FEASIBLE):
                return point
        return None

    def iterates(self, w: Vector) -> Iterator[Vector]:
        """Restored points, each better than the last, until one is certified or no step helps."""
        mpec, held, tried = self.system.mpec, self.system.mpec.pairs.smaller(w), set[bytes]()
        while True:
            moved, predicted = self._advance(w, held)
            if moved is not None:
                yield (w := moved)
                held = self._kept(held, w)
                if predicted > _SETTLED * max(abs(mpec.objective.value(w)), 1e-3):
                    continue
            guess = Multipliers(-self._multipliers, self._on_bounds)
            self.certificate = certify(self.system.levels.kkt, mpec, w, self.system.levels.clock, guess, sharp=True)
            if self.certificate.better is None:
                if self.certificate.kind or moved is None:
                    return
                continue
            held, self.radius = mpec.pairs.smaller(self.certificate.better), max(self.radius, 1e-2)
            if held.tobytes() in tried:  # the subproblem could not follow it, so the direction itself is the step
                moved = self.restore(self.certificate.better)
                if moved is None or not mpec.objective.value(moved) < mpec.objective.value(w):
                    return
                yield (w := moved)
                held = self._kept(held, w)
            tried.add(held.tobytes())

    def _kept(self, held: Mask, w: Vector) -> Mask:
        """The branch of w, and the same as before wherever w leaves a choice."""
        pairs = self.system.mpec.pairs
        return np.where((pairs.sides(w)[held] <= FEASIBLE)[:, None], held, pairs.smaller(w))

    def _advance(self, w: Vector, held: Mask) -> tuple[Vector | None, float]:
        """Shrink the radius until the restored point gains a tenth of what the tangent step predicts."""
        system = self.system
        z = system.complete(w)
        lower, upper = system.mpec.pairs.hold(held, system.lower, system.upper)
        slopes, sizes, centre = system.C.jacobian(z), np.maximum(np.abs(z), 1), np.clip(z, lower, upper)
        now = system.F.value(z)
        noise = 1e-10 * max(abs(now), 1e-3)
        while self.radius >= _COLLAPSED:
            box = np.maximum(lower, centre - self.radius * sizes), np.minimum(upper, centre + self.radius * sizes)
            outcome = self._subproblem.solve(z, slopes, self._multipliers, box, np.zeros(len(system.C)), system.C(z))
            v = outcome.point[: len(z)]
            if not outcome.solved and self._multipliers.any():  # on a degenerate branch they can mislead
                self._multipliers = 0 * self._multipliers
                continue
            if not (outcome.solved or largest(slopes @ (v - z)) <= 1e-7):
                break
            predicted = system.lagrangian(z, self._multipliers) - system.lagrangian(v, self._multipliers)
            if outcome.solved:
                trial = self._multipliers - outcome.multipliers.rows
                self._multipliers = trial if largest(trial) <= _MOST_MULTIPLIER else 0 * trial
                self._on_bounds = outcome.multipliers.bounds[: self._size]
            if (length := largest((v - z) / sizes)) <= 1e-11 or not predicted > -10 * noise:
                break
            restored = self.restore(v[: self._size])
            if (
                restored is not None
                and (gain := now - system.mpec.objective.value(restored)) >= 0.1 * predicted - 10 * noise
            ):
                self.radius = max(self.radius, length * (4 if gain >= 0.5 * predicted else 1.5))
                return (restored if gain > noise / 1e3 or 1e-9 < length < 1e-4 else None), predicted
            if predicted <= 10 * noise:
                break
            self.radius = min(length, self.radius) / 4
        return None, 0.0

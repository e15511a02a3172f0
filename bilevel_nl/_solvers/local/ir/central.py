"""The first iterations on a complementarity system: restoration stops short, on the follower's central path.

An exactly restored point sits on one branch, and its tangent set ends at the nearest kink. With thousands of pairs
that is a crawl. On the central path the response is smooth in x, so a tangent step passes many kinks at once. The
products are mu there, and mu falls as the steps die down, so restoration still drives C to zero.

A step is judged after its restoration, by F plus a penalty on the leader's rows, which restoration does not touch.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bilevel_nl._model.algebra.sparse import Vector, largest
from bilevel_nl._model.bilevel import excess
from bilevel_nl._reformulations.kkt import KktForm

from .newton import Newton
from .reduced import MOST_DENSE, ReducedModel, Step

Watcher = Callable[[Vector, str], None]

FIRST_MU, _LAST_MU, _FALL = 1e-1, 1e-13, 0.04
_STEPS_AT_ONE_MU = 8
_SMALL_MU = 1e-9
_MOST_PENALTY = 1e6


def suits(kkt: KktForm) -> bool:
    bilevel = kkt.bilevel
    has_rows = not bilevel.is_follower_row.all()
    return len(kkt.mpec.pairs) > 0 and not len(bilevel.complements) and not (has_rows and len(bilevel.x) > MOST_DENSE)


class CentralPath:
    def __init__(self, newton: Newton, watch: Watcher) -> None:
        self.form = form = newton.form
        self.newton, self._watch = newton, watch
        self._leader = form.mpec.rows.take(form.leader_rows)
        self._limits = form.mpec.row_lower[form.leader_rows], form.mpec.row_upper[form.leader_rows]
        self.radius, self.penalty, self._multipliers = 1.0, 10.0, np.zeros(len(form.leader_rows))

    def end(self, w: Vector, settled: float = 0.0) -> Vector | None:
        """The point of the KKT form at the least mu; None if the follower has no central path at w.

        It ends early once F changes by no more than `settled`, relatively, from one mu to the next.
        """
        mu, value = FIRST_MU, np.inf
        p = self.newton.follow(self.form.unknowns(w), 1.0, mu)
        if p is None or largest(p) > 1e6 * max(1, largest(w)) or not np.isfinite(self._merit(p, mu)):
            return None
        while True:
            p = self._minimise(p, mu)
            before, value = value, self._merit(p, mu)
            if self._violation(p, mu) > 10 * mu**0.5:
                self.penalty = min(10 * self.penalty, _MOST_PENALTY)
            ended = mu <= _LAST_MU or (mu <= _SMALL_MU and abs(before - value) < settled * abs(value))
            if ended or (lower := self._lower_mu(p, mu)) is None:
                return self.form.point(p, mu)
            p, mu = lower

    def _lower_mu(self, p: Vector, mu: float) -> tuple[Vector, float] | None:
        for fall in (_FALL, _FALL**0.3):
            if (restored := self._restore(p, mu * fall)) is not None:
                return restored, mu * fall
        return None

    def _restore(self, p: Vector, mu: float) -> Vector | None:
        return self.newton.solve(p, mu, float(np.clip(1e-4 * mu, 1e-11, 1e-8)), steps=12)

    def _violation(self, p: Vector, mu: float) -> float:
        return largest(excess(self._leader(self.form.point(p, mu)), *self._limits))

    def _merit(self, p: Vector | None, mu: float) -> float:
        if p is None:
            return np.inf
        return self.form.mpec.objective.value(self.form.point(p, mu)) + self.penalty * self._violation(p, mu)

    def _minimise(self, p: Vector, mu: float) -> Vector:
        self.radius = max(self.radius, 10 * mu**0.5)
        for _ in range(_STEPS_AT_ONE_MU if len(self.form.x) else 0):
            try:
                moved, gain = self._advance(p, mu, ReducedModel(self.newton, p, mu, self._multipliers))
            except np.linalg.LinAlgError:
                break
            if moved is None:
                break
            p = moved
            self._watch(self.form.point(p, mu), f"mu {mu:.0e}, radius {self.radius:.2g}")
            if gain <= 1e-2 * mu**0.5 * self._scale(p, mu):
                break
        return p

    def _scale(self, p: Vector, mu: float) -> float:
        return max(abs(self.form.mpec.objective.value(self.form.point(p, mu))), 1e-2)

    def _advance(self, p: Vector, mu: float, model: ReducedModel) -> tuple[Vector | None, float]:
        """Shrink the radius until the restored point gains a tenth of what the model predicts."""
        sizes, violation = np.maximum(np.abs(p[: len(self.form.x)]), 1), self._violation(p, mu)
        for _ in range(12):
            if (step := self._steered(model, self.radius * sizes, violation)) is None:
                break
            now, predicted = self._merit(p, mu), self.penalty * (violation - step.violation) - step.change
            if predicted <= max(1e-3 * mu**0.5, 1e-10) * self._scale(p, mu) / 10:
                break
            length, moved = largest(step.p[: len(sizes)] / sizes), self._restore(p + step.p, mu)
            if moved is not None and len(self._multipliers) and not now - self._merit(moved, mu) >= 0.1 * predicted:
                curving = self._leader(self.form.point(moved, mu)) - model.linear_rows(step)
                if np.isfinite(curving).all() and (again := model.step(self.radius * sizes, self.penalty, curving)):
                    moved = self._restore(moved + again.p - step.p, mu)
            if (gain := now - self._merit(moved, mu)) >= 0.1 * predicted:
                self.radius = max(self.radius, 3 * length) if gain >= 0.6 * predicted else self.radius
                self._multipliers = step.multipliers
                return moved, gain
            self.radius = length / 3
        return None, 0.0

    def _steered(self, model: ReducedModel, radius: Vector, violation: float) -> Step | None:
        """The step, with the penalty raised until it does not buy F by breaking the leader's rows further."""
        step = model.step(radius, self.penalty)
        while step is not None and step.violation > violation + 1e-9 and self.penalty < _MOST_PENALTY:
            self.penalty *= 10
            step = model.step(radius, self.penalty)
        return step

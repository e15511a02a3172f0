"""The first iterations on a complementarity system: restoration stops short, on the follower's central path.

An exactly restored point sits on one branch, and its tangent set ends at the nearest kink. With thousands of pairs
that is a crawl. On the central path the response is smooth in x, so a tangent step passes many kinks at once. The
products are mu there, and mu falls as the steps die down, so restoration still drives C to zero.

A step is judged after its restoration, by F plus a penalty on the leader's rows, which restoration does not touch.
None of this is in the paper. A point is p = (x, t), as in `NormalMap`.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bilevel_nl._model.algebra.sparse import Vector, largest
from bilevel_nl._model.bilevel import excess
from bilevel_nl._reformulations.kkt import KktForm

from .newton import NEWTON_TOLERANCE, SMOOTHEST_MU, Newton
from .reduced import MOST_DENSE_X, ReducedModel, ReducedStep
from .system import RESTORED_INFEASIBILITY

Watcher = Callable[[Vector, str], None]

# The values of mu. Smoothing moves a point by about sqrt(mu), so several tolerances below are relative to that.
_PATH_FIRST_MU = 1e-1  # smooths over a third of a scaled variable's size
_PATH_LAST_MU = 1e-13  # smooths over less than the final check's 1e-6
_PATH_EARLY_END_MU = 1e-9  # above this the branch is still unclear, however little F changes
_PATH_MU_FALL = 0.04  # so sqrt(mu) falls fivefold, and the last point is still a good start
_PATH_MU_SHORT_FALL = _PATH_MU_FALL**0.3  # about 0.38, where restoration fails after the usual fall
_PATH_START_GROWTH = 1e6  # a first point that is this much larger than the start means that there is no path

# Restoration.
_PATH_RESTORATION_ACCURACY = 1e-4  # relative to mu, so that its error does not hide a step's gain
_PATH_RESTORATION_FACTORISATIONS = 12  # after which a shorter step is the cheaper cure

# The steps at one mu, which need not converge, since the next mu moves the solution.
_PATH_STEPS_AT_ONE_MU = 8
_PATH_SMALL_GAIN = 1e-2  # times sqrt(mu) |F|: a step that gains no more is the last
_PATH_SMALL_PREDICTION = 1e-3  # likewise: a prediction that is small beside that gain
_PATH_LEAST_PREDICTION = 1e-10  # times |F|, at any mu: near the error that restoration leaves in F
_PATH_PREDICTION_MARGIN = 10  # a step is not tried if it predicts this many times less than the larger of those two
_PATH_LEAST_OBJECTIVE = 1e-2  # stands in for a smaller |F|, so that these tests can pass near F = 0

# The trust region, relative to each x's size. The ratios are of the actual to the predicted gain.
_PATH_FIRST_RADIUS = 1.0
_PATH_LEAST_RADIUS = 10  # times sqrt(mu), at each new mu: room to follow the solution as smoothing moves it
_PATH_ACCEPTED_RATIO = 0.1  # as in the paper's (20)
_PATH_GOOD_RATIO = 0.6  # at which the model is trusted further
_PATH_RADIUS_FACTOR = 3  # the radius is this times a good step's length, or a rejected one's divided by it
_PATH_RADIUS_TRIES = 12  # the last is under 1e-5 of the first

# The penalty on the leader's rows. It must exceed their multipliers, but a larger one than needed shortens the steps.
_PATH_FIRST_PENALTY = 10.0
_PATH_PENALTY_GROWTH = 10
_PATH_MOST_PENALTY = 1e6  # beyond this, F is lost beside the penalty
_PATH_ALLOWED_VIOLATION = 10  # times sqrt(mu): more than smoothing explains, so the penalty is raised
_PATH_VIOLATION_NOISE = 1e-9  # a step's violation may grow by this through the QP solver's tolerance alone


def suits(kkt: KktForm) -> bool:
    """Whether there are pairs, all of them the lower level's, and the reduced model can hold the leader's rows."""
    bilevel = kkt.bilevel
    if not len(kkt.mpec.pairs) or len(bilevel.complements):
        return False
    has_leader_rows = not bilevel.is_follower_row.all()
    return not has_leader_rows or len(bilevel.x) <= MOST_DENSE_X


class CentralPath:
    def __init__(self, newton: Newton, watch: Watcher) -> None:
        form = newton.form
        self._form = form
        self._newton = newton
        self._watch = watch
        self._leader_rows = form.mpec.rows.take(form.leader_rows)
        self._row_lower = form.mpec.row_lower[form.leader_rows]
        self._row_upper = form.mpec.row_upper[form.leader_rows]
        self._multipliers = np.zeros(len(form.leader_rows))
        self._radius = _PATH_FIRST_RADIUS
        self._penalty = _PATH_FIRST_PENALTY

    def end(self, w: Vector, settled: float = 0.0) -> Vector | None:
        """The point of the KKT form at the least mu; None if the follower has no central path at w.

        It ends early once the merit function changes by less than `settled`, relatively, from one mu to the next.
        """
        mu = _PATH_FIRST_MU
        p = self._first_point(w, mu)
        if p is None:
            return None
        last_merit = np.inf
        while True:
            p = self._minimise(p, mu)
            merit = self._merit(p, mu)
            if self._violation(p, mu) > _PATH_ALLOWED_VIOLATION * mu**0.5:
                self._penalty = min(_PATH_PENALTY_GROWTH * self._penalty, _PATH_MOST_PENALTY)

            has_settled = mu <= _PATH_EARLY_END_MU and abs(last_merit - merit) < settled * abs(merit)
            if mu <= _PATH_LAST_MU or has_settled:
                break
            at_lower_mu = self._lower_mu(p, mu)
            if at_lower_mu is None:
                break
            p, mu = at_lower_mu
            last_merit = merit
        return self._form.point(p, mu)

    # Restoration

    def _first_point(self, w: Vector, mu: float) -> Vector | None:
        p = self._newton.follow(self._form.unknowns(w), SMOOTHEST_MU, mu)
        if p is None or largest(p) > _PATH_START_GROWTH * max(1, largest(w)):
            return None
        return p if np.isfinite(self._merit(p, mu)) else None

    def _lower_mu(self, p: Vector, mu: float) -> tuple[Vector, float] | None:
        """The point at the next mu, and that mu."""
        for fall in (_PATH_MU_FALL, _PATH_MU_SHORT_FALL):
            restored = self._restore(p, mu * fall)
            if restored is not None:
                return restored, mu * fall
        return None

    def _restore(self, p: Vector, mu: float) -> Vector | None:
        tolerance = float(np.clip(_PATH_RESTORATION_ACCURACY * mu, NEWTON_TOLERANCE, RESTORED_INFEASIBILITY))
        return self._newton.solve(p, mu, tolerance, _PATH_RESTORATION_FACTORISATIONS)

    # The merit function

    def _merit(self, p: Vector | None, mu: float) -> float:
        """Infinite where restoration has failed."""
        if p is None:
            return np.inf
        return self._objective(p, mu) + self._penalty * self._violation(p, mu)

    def _objective(self, p: Vector, mu: float) -> float:
        return self._form.mpec.objective.value(self._form.point(p, mu))

    def _objective_size(self, p: Vector, mu: float) -> float:
        return max(abs(self._objective(p, mu)), _PATH_LEAST_OBJECTIVE)

    def _row_values(self, p: Vector, mu: float) -> Vector:
        return self._leader_rows(self._form.point(p, mu))

    def _violation(self, p: Vector, mu: float) -> float:
        return largest(excess(self._row_values(p, mu), self._row_lower, self._row_upper))

    # Tangent steps

    def _minimise(self, p: Vector, mu: float) -> Vector:
        """Steps at one mu, until they die down."""
        self._radius = max(self._radius, _PATH_LEAST_RADIUS * mu**0.5)
        if not len(self._form.x):
            return p
        for _ in range(_PATH_STEPS_AT_ONE_MU):
            try:
                accepted = self._advance(p, mu)
            except np.linalg.LinAlgError:
                break
            if accepted is None:
                break
            p, gain = accepted
            self._watch(self._form.point(p, mu), f"mu {mu:.0e}, radius {self._radius:.2g}")
            if gain <= _PATH_SMALL_GAIN * mu**0.5 * self._objective_size(p, mu):
                break
        return p

    def _advance(self, p: Vector, mu: float) -> tuple[Vector, float] | None:
        """Shrink the radius until a restored point gains enough of what the model predicts. Returns it and its gain."""
        model = ReducedModel(self._newton, p, mu, self._multipliers)
        has_leader_rows = len(self._leader_rows) > 0
        x_count = len(self._form.x)
        sizes = np.maximum(np.abs(p[:x_count]), 1)
        violation = self._violation(p, mu)
        small_prediction = max(_PATH_SMALL_PREDICTION * mu**0.5, _PATH_LEAST_PREDICTION) * self._objective_size(p, mu)

        for _ in range(_PATH_RADIUS_TRIES):
            radii = self._radius * sizes
            step = self._steered_step(model, radii, violation)
            if step is None:
                return None
            merit = self._merit(p, mu)  # with the penalty as steering has left it
            predicted = self._penalty * (violation - step.violation) - step.change
            if predicted <= small_prediction / _PATH_PREDICTION_MARGIN:
                return None

            needed_gain = _PATH_ACCEPTED_RATIO * predicted
            restored = self._restore(p + step.p, mu)
            gain = merit - self._merit(restored, mu)
            if restored is not None and has_leader_rows and not gain >= needed_gain:
                restored = self._corrected(restored, mu, model, step, radii)
                gain = merit - self._merit(restored, mu)

            length = largest(step.p[:x_count] / sizes)
            if restored is not None and gain >= needed_gain:
                if gain >= _PATH_GOOD_RATIO * predicted:
                    self._radius = max(self._radius, _PATH_RADIUS_FACTOR * length)
                self._multipliers = step.multipliers
                return restored, gain
            self._radius = length / _PATH_RADIUS_FACTOR
        return None

    def _steered_step(self, model: ReducedModel, radii: Vector, violation: float) -> ReducedStep | None:
        """The step, with the penalty raised until it does not buy F by breaking the leader's rows further."""
        while True:
            step = model.step(radii, self._penalty)
            breaks_rows_further = step is not None and step.violation > violation + _PATH_VIOLATION_NOISE
            if not breaks_rows_further or self._penalty >= _PATH_MOST_PENALTY:
                return step
            self._penalty *= _PATH_PENALTY_GROWTH

    def _corrected(
        self, restored: Vector, mu: float, model: ReducedModel, step: ReducedStep, radii: Vector
    ) -> Vector | None:
        """The second-order correction: the step again, with the leader's rows shifted by their linearisation's error.

        Without it the penalty rejects good steps along a curved row (the Maratos effect).
        """
        error = self._row_values(restored, mu) - model.predicted_rows(step)
        if not np.isfinite(error).all():
            return restored
        corrected_step = model.step(radii, self._penalty, error)
        if corrected_step is None:
            return restored
        return self._restore(restored + corrected_step.p - step.p, mu)

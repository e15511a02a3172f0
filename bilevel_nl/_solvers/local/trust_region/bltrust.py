"""BlTrust: Marcotte, Savard and Zhu (Oper. Res. Lett. 29, 2001), section 1, with its line search.

The radius is the paper's epsilon, and `bltrust_radius` its epsilon_0. The paper has no stopping rule. We stop when the
model predicts no reduction and the line search finds none, or when the radius falls below tol / 10.
"""

import itertools
import math

from bilevel_nl._follower.followers import Response
from bilevel_nl._solvers.run.fit import two_levels
from bilevel_nl._solvers.run.run import Run

from .model import Trial, TrustModel
from .start import starting_point

# The paper's thresholds on r_k, in Step 2.
_BLTRUST_FAIR_RATIO = 1 / 3  # below this the line search runs, and the radius is halved
_BLTRUST_GOOD_RATIO = 2 / 3  # from this on the radius is doubled

# Ours.
_BLTRUST_ITERATIONS = 200  # unless `maxiter` is given; about 25 halvings alone lead from the first radius to the last
_TOL_OVER_LAST_RADIUS = 10  # the solution may lie a few radii away, and should still be within `tol`

_NO_TRIAL = Trial(predicted=0, response=None, value=math.inf)


def line_search_radii(radius: float) -> list[float]:
    """2^j times the radius, for j from 1 to the first that reaches one."""
    doublings = math.ceil(-math.log2(radius))
    return [2**j * radius for j in range(1, doublings + 1)]


class _TrialsFromPoint:
    """The trial steps from one point. They are kept, since each line search meets the radii of the last again."""

    def __init__(self, model: TrustModel, point: Response) -> None:
        self._model = model
        self._point = point
        self._by_radius: dict[float, Trial] = {}

    def at(self, radius: float) -> Trial:
        if radius not in self._by_radius:
            self._by_radius[radius] = self._model.try_step(self._point, radius)
        return self._by_radius[radius]

    def line_search(self, radius: float) -> Trial:
        """The one with the least true F among the doubled radii: that at the paper's v_k."""
        trials = [self.at(larger) for larger in line_search_radii(radius)]
        return min(trials, key=lambda trial: trial.value, default=_NO_TRIAL)


def solve(run: Run) -> None:
    # Step 0.
    levels = two_levels(run, "bltrust")
    current = starting_point(levels)
    radius = run.options.bltrust_radius
    model = TrustModel(levels, quadratic=run.options.bltrust_model == "quadratic")
    trials = _TrialsFromPoint(model, current)
    run.verifier.note(current.z, "bltrust")

    for k in itertools.count():  # Step 3
        run.progress.check_iterations(k, _BLTRUST_ITERATIONS)
        value = levels.bilevel.objective.value(current.z)

        # Step 1: solve the linearised problem in the trust region.
        trial = trials.at(radius)
        predicts_no_reduction = trial.predicted <= model.negligible_reduction(value)

        # Step 2: the ratio, the line search if that is poor, and the new iterate and radius.
        r = 0.0 if predicts_no_reduction else trial.ratio(value)
        note = f"radius {radius:.2g}, r {r:.3g}"
        if r >= _BLTRUST_FAIR_RATIO:
            best = trial
        else:
            best = trials.line_search(radius)
            if best.value < value:
                note += ", line search moved"
        better = best.response if best.value < value else None
        if better is not None:
            current = better
            run.verifier.note(current.z, "bltrust")
            trials = _TrialsFromPoint(model, current)
        radius = _next_radius(radius, r)
        run.progress.step("bltrust", current.z, 0.0, note)

        # Our stopping rule.
        is_stuck = predicts_no_reduction and better is None
        if is_stuck or radius < run.options.tol / _TOL_OVER_LAST_RADIUS:
            run.progress.remark = trial.why_no_step if predicts_no_reduction else "the trust region is below tol"
            break
    run.verifier.conclude(current.z, "bltrust")


def _next_radius(radius: float, r: float) -> float:
    if r >= _BLTRUST_GOOD_RATIO:
        return 2 * radius
    if r >= _BLTRUST_FAIR_RATIO:
        return radius
    return radius / 2

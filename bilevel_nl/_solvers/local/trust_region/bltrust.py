"""BlTrust: Marcotte, Savard and Zhu (Oper. Res. Lett. 29, 2001), section 1, with its line search.

The paper has no stopping rule. We stop when the model predicts no reduction or the radius falls below tol / 10.
"""

import itertools
import math

from bilevel_nl._solvers.run.fit import two_levels
from bilevel_nl._solvers.run.run import Run

from .model import Trial, TrustModel, starting_point

_ITERATIONS = 200


def line_search_radii(radius: float) -> list[float]:
    """2^j times the radius, for j from 1 to the first that reaches one."""
    return [2**j * radius for j in range(1, math.ceil(-math.log2(radius)) + 1)]


def solve(run: Run) -> None:
    levels = two_levels(run, "bltrust")
    current, radius = starting_point(levels), run.options.bltrust_radius  # Step 0
    model = TrustModel(levels, quadratic=run.options.bltrust_model == "quadratic")
    trials: dict[float, Trial] = {}  # at the current point: the line search meets the same radii again

    def trial_at(size: float) -> Trial:
        if size not in trials:
            trials[size] = model.try_step(current, size)
        return trials[size]

    run.verifier.note(current.z, "bltrust")
    for k in itertools.count():
        run.progress.check_iterations(k, _ITERATIONS)
        value = levels.bilevel.objective.value(current.z)
        trial = trial_at(radius)  # Step 1
        stationary = trial.predicted <= model.negligible(value)
        no_step = trial.why_no_step
        r = 0.0 if stationary else trial.ratio(value)  # Step 2
        note = f"radius {radius:.2g}, r {r:.3g}"
        if not r >= 1 / 3:
            trial = min(
                map(trial_at, line_search_radii(radius)), key=lambda t: t.value, default=Trial(0, None, math.inf)
            )
            if trial.value < value:
                note += ", line search moved"
        if moves := (trial.response is not None and trial.value < value):
            assert trial.response is not None
            current = trial.response
            run.verifier.note(current.z, "bltrust")
            trials.clear()
        radius *= 2 if r >= 2 / 3 else 1 if r >= 1 / 3 else 0.5
        run.progress.step("bltrust", current.z, 0.0, note)
        if (stationary and not moves) or radius < run.options.tol / 10:
            run.progress.remark = no_step if stationary else "the trust region is below tol"
            break
    run.verifier.conclude(current.z, "bltrust")

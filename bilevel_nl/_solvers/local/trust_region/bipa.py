"""BIPA: Colson, Marcotte and Savard (Comput. Optim. Appl. 30, 2005), section 3.1, with the values of its Table 2.

Options hold the rest of that table: Delta_0 is `bipa_radius`, M is `bipa_bigm`, mxnuns is `bipa_failures`, and both
epsilon and Delta_min are `tol`.

Departures:
- The model is solved with no big-M, unless one is given. It takes equalities, curved rows, coupling rows and
  equilibria; see model.py.
- We stop on a small predicted reduction, whatever rho is. The paper also asks that rho be near one.
- We stop when the run of failures exceeds mxnuns, not when it reaches it, as the paper's iteration counts show it does.
"""

import itertools

from bilevel_nl._core.options import Options
from bilevel_nl._errors import InputError
from bilevel_nl._model.algebra.sparse import largest
from bilevel_nl._solvers.run.fit import two_levels
from bilevel_nl._solvers.run.run import Run

from .model import TrustModel
from .start import starting_point

# Table 2.
ETA_1 = 0.01  # a step with a lower rho is rejected
ETA_2 = 0.90  # one that reaches this rho enlarges the trust region
GAMMA_1 = 0.6  # the radius shrinks by this factor
GAMMA_2 = 1.4  # and grows by this
K_MAX = 50  # iterations, unless `maxiter` is given

_BIPA_SMALL_REDUCTION = 1e-10  # the paper's, in the second criterion of Step 5


def solve(run: Run) -> None:
    levels = two_levels(run, "bipa")
    options = run.options
    x = levels.bilevel.x
    is_quadratic = options.bipa_model == "quadratic"
    if is_quadratic and options.bipa_bigm:
        raise InputError("bipa_bigm needs the linear model; drop it, or drop bipa_model=quadratic")

    # Step 1: start at the user's x, or else at that of the high point (14).
    has_start = any(column in run.model.problem.start for column in x.tolist())
    current = starting_point(levels, high_point_first=not has_start)
    model = TrustModel(levels, options.bipa_bigm, is_quadratic)
    radius = options.bipa_radius
    failures = 0
    run.verifier.note(current.z, "bipa")

    for k in itertools.count():
        run.progress.check_iterations(k, K_MAX)  # the last criterion of Step 5
        value = levels.bilevel.objective.value(current.z)

        # Steps 2 and 3: the model (12), and the true response (13) to its x.
        trial = model.try_step(current, radius)
        small_reduction = model.negligible_reduction(value) if is_quadratic else _BIPA_SMALL_REDUCTION
        if trial.predicted <= small_reduction:  # the second criterion of Step 5
            run.progress.step("bipa", current.z, 0.0, f"radius {radius:.2g}, no reduction")
            run.progress.remark = trial.why_no_step
            break

        # Step 4: update the iterate and the radius.
        rho = trial.ratio(value)
        note = f"radius {radius:.2g}, rho {rho:.3g}"
        if trial.response is not None and rho >= ETA_1:
            step_length = largest(trial.response.z[x] - current.z[x])
            current = trial.response
            run.verifier.note(current.z, "bipa")
            failures = 0
            if rho >= ETA_2:
                radius *= GAMMA_2
        else:
            step_length = None
            failures += 1
            radius *= GAMMA_1
        run.progress.step("bipa", current.z, 0.0, note)

        # Step 5: the other stopping criteria.
        reason = _reason_to_stop(step_length, failures, radius, options)
        if reason is not None:
            run.progress.remark = reason
            break
    run.verifier.conclude(current.z, "bipa")


def _reason_to_stop(step_length: float | None, failures: int, radius: float, options: Options) -> str | None:
    """`step_length` is that in x, or None if the step was rejected."""
    if step_length is not None and step_length < options.tol:
        return "the step in x is below tol"
    if failures > options.bipa_failures:
        return f"{failures} steps in a row were rejected (bipa_failures)"
    if radius < options.tol:
        return "the trust region is below tol"
    return None

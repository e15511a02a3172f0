"""BIPA: Colson, Marcotte and Savard (Comput. Optim. Appl. 30, 2005), section 3.1, with the values of its Table 2.

Beyond the paper, the model is solved with no big-M, and it takes equalities, curved rows, leader rows that
involve y, and equilibria; see trust_model.py. The paper's iteration counts show that it stops when the run of
failures exceeds mxnuns, not when it reaches it, and so do we.
"""

import itertools

from bilevel_nl._core.errors import InputError
from bilevel_nl._model.algebra.sparse import largest
from bilevel_nl._solvers.run.fit import two_levels
from bilevel_nl._solvers.run.run import Run

from .model import TrustModel, starting_point

ETA_1, ETA_2 = 0.01, 0.90
GAMMA_1, GAMMA_2 = 0.6, 1.4
K_MAX = 50
SMALL_REDUCTION = 1e-10


def solve(run: Run) -> None:
    levels, options = two_levels(run, "bipa"), run.options
    if (quadratic := options.bipa_model == "quadratic") and options.bipa_bigm:
        raise InputError("bipa_bigm needs the linear model; drop it, or drop bipa_model=quadratic")
    given = not set(levels.bilevel.x.tolist()).isdisjoint(run.model.problem.start)
    current = starting_point(levels, high_point_first=not given)  # Step 1
    model = TrustModel(levels, options.bipa_bigm, quadratic)
    radius, failures, x = options.bipa_radius, 0, levels.bilevel.x
    run.verifier.note(current.z, "bipa")
    for k in itertools.count():
        run.progress.check_iterations(k, K_MAX)
        value = levels.bilevel.objective.value(current.z)
        trial = model.try_step(current, radius)  # Steps 2 and 3
        if trial.predicted <= (model.negligible(value) if quadratic else SMALL_REDUCTION):
            run.progress.step("bipa", current.z, 0.0, f"radius {radius:.2g}, no reduction")
            run.progress.remark = trial.why_no_step
            break

        rho = trial.ratio(value)  # Step 4
        note, moved = f"radius {radius:.2g}, rho {rho:.3g}", None
        if trial.response is None or not rho >= ETA_1:
            radius, failures = GAMMA_1 * radius, failures + 1
        else:
            moved = largest(trial.response.z[x] - current.z[x])
            current, failures = trial.response, 0
            run.verifier.note(current.z, "bipa")
            radius *= GAMMA_2 if rho >= ETA_2 else 1
        run.progress.step("bipa", current.z, 0.0, note)

        if moved is not None and moved < options.tol:  # Step 5
            run.progress.remark = "the step in x is below tol"
        elif failures > options.bipa_failures:
            run.progress.remark = f"{failures} steps in a row were rejected (bipa_failures)"
        elif radius < options.tol:
            run.progress.remark = "the trust region is below tol"
        else:
            continue
        break
    run.verifier.conclude(current.z, "bipa")

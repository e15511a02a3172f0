"""Ways from the best point so far to a better one."""

import numpy as np

from bilevel_nl._backends.complementarity.tree import ComplementarityTree
from bilevel_nl._backends.continuous.qp import solve_convex
from bilevel_nl._model.mpec import Lpec
from bilevel_nl._solvers.run.run import Run

from .descent import Start
from .restarts import run_batch

_RADII = (0.5, 2.0, 0.1, 10.0)  # relative to the size of x
_BRANCHES = 25


def change_branch(run: Run, work: float) -> None:
    """Solve the linear MPEC in a wide box, and descend on the branches that it favours, while that helps."""
    mpec, limit = run.levels.kkt.mpec, run.clock.work + work
    tried: set[bytes] = set()
    radii, x = list(_RADII), run.bilevel.x
    while radii and run.clock.work < limit and run.best is not None and run.best.w is not None:
        w, value = run.best.w, run.best.value
        size = np.maximum(np.abs(w[x]), np.abs(w[x]).mean() + 1 if len(x) else 1)
        model = mpec.linearised(w, x, radii.pop(0) * size, active=1e-7)
        if not model.is_finite():
            return
        step = (
            ComplementarityTree(model, run.clock, value=-1e-6 * max(1, abs(value)), checked=False, node_work=work / 3)
            .search(min(work / 6, limit - run.clock.work))
            .point
        )
        tried.add(mpec.pairs.smaller(w).tobytes())
        if step is not None and (branch := mpec.pairs.smaller(w + step).tobytes()) not in tried:
            tried.add(branch)
            run_batch(run, [Start(w + step, "branch", bounds=run.bilevel.holding_integers(w))], work)
            if run.best.value < value - run.incumbent.tie(value):
                radii = list(_RADII)


def follow_certificate(run: Run, problem: Lpec) -> bool:
    """Go from branch to branch of the convex form while a direction descends. False if there is no point to go from."""
    for _ in range(_BRANCHES):
        if run.best is None:
            return False
        run.verifier.certify_best()
        if run.best.certificate is None or (better := run.best.certificate.better) is None:
            break
        outcome = solve_convex(problem.on_branch(problem.pairs.smaller(better)), run.clock)
        if not (
            outcome.solved
            and run.incumbent.improves(outcome.value)
            and run.verifier.offer(outcome.point, "bb", lifted=True).passed
        ):
            break
        run.progress.step("branch", outcome.point, 0.0, "a direction descends")
    return True


def poll(run: Run, work: float) -> None:
    """Compass search in x on true responses. It needs no multipliers and no smoothness, and is slow."""
    assert run.best is not None
    bilevel, levels, limit = run.bilevel, run.levels, run.clock.work + work
    z, value, size = run.best.z, run.best.value, 0.25
    columns = np.setdiff1d(bilevel.x, bilevel.integers).tolist()
    moves = [(j, sign) for j in columns if bilevel.lower[j] < bilevel.upper[j] for sign in (1, -1)]
    while size > 1e-8 and run.clock.work < limit:
        for k, (j, sign) in enumerate(moves):
            trial = z.copy()
            trial[j] = np.clip(z[j] + sign * size * max(1, abs(z[j])), bilevel.lower[j], bilevel.upper[j])
            if trial[j] == z[j] or run.clock.work >= limit:
                continue
            response = levels.followers.best_response(trial)
            if (
                levels.is_feasible(response)
                and (there := bilevel.objective.value(response.z)) < value - run.incumbent.tie(value) / 10
            ):
                z, value, size = response.z, there, 2 * size
                moves.insert(0, moves.pop(k))
                run.verifier.note(z, "poll")
                run.progress.step("poll", z, 0.0, f"step {size / 2:.2g}")
                break
        else:
            size /= 4
    if run.incumbent.improves(value):
        run.verifier.conclude(z, "poll")

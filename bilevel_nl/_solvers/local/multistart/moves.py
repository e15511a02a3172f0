"""Ways from the best point so far to a better one."""

import numpy as np

from bilevel_nl._backends.complementarity.tree import ComplementarityTree
from bilevel_nl._backends.continuous.qp import solve_convex
from bilevel_nl._model.algebra.sparse import Vector
from bilevel_nl._model.mpec import Lpec, Mpec
from bilevel_nl._solvers.run.run import Run

from .restarts import run_batch
from .start import ON_BRANCH, Start

_WIDE_BOXES = (0.5, 2.0, 0.1, 10.0)  # radii relative to the size of x; middling ones are the likeliest to pay
_ACTIVE_IN_A_WIDE_BOX = 1e-7  # a limit this near is taken as reached, so that the step zero is feasible
_PROMISED_GAIN = 1e-6  # of F: a branch whose linear model promises less is not worth a descent
_TREES_PER_CHANGE = 6  # each tree gets one such part of the work, so that the descents have most of it
_NODES_PER_CHANGE = 3  # and one LP may take this part, since a tree that cannot solve its root is of no use
_CERTIFICATE_STEPS = 25  # each lowers F, so this only ends a crawl through degenerate branches

# Compass search. Steps are relative to each variable's size.
_FIRST_POLL = 0.25
_LAST_POLL = 1e-8  # the accuracy of a response, below which differences in F are noise
_POLL_GROWTH = 2
_POLL_SHRINKAGE = 4  # more than the growth, since a failed poll costs a response for every direction
_POLL_GAINS_PER_TIE = 10  # a poll takes gains this much finer than a tie, since they add up


def change_branch(run: Run, work: float) -> None:
    """Solve the linear MPEC in a wide box, and descend on the branches that it favours, while that helps."""
    mpec = run.levels.kkt.mpec
    clock = run.clock
    budget_end = clock.work + work
    tried: set[bytes] = set()
    radii = list(_WIDE_BOXES)
    while radii and clock.work < budget_end and run.best is not None and run.best.w is not None:
        w = run.best.w
        value = run.best.value
        model = _model_in_a_box(run, mpec, w, radii.pop(0))
        if not model.is_finite():
            return
        cutoff = -_PROMISED_GAIN * max(1, abs(value))
        tree = ComplementarityTree(model, clock, value=cutoff, checked=False, node_work=work / _NODES_PER_CHANGE)
        step = tree.search(min(work / _TREES_PER_CHANGE, budget_end - clock.work)).point
        tried.add(mpec.pairs.smaller(w).tobytes())
        if step is None:
            continue
        branch = mpec.pairs.smaller(w + step).tobytes()
        if branch in tried:
            continue
        tried.add(branch)
        run_batch(run, [Start(w + step, ON_BRANCH, bounds=run.bilevel.holding_integers(w))], work)
        if run.best.value < value - run.incumbent.tie(value):
            radii = list(_WIDE_BOXES)


def _model_in_a_box(run: Run, mpec: Mpec, w: Vector, radius: float) -> Lpec:
    x = run.bilevel.x
    typical = np.abs(w[x]).mean() + 1 if len(x) else 1  # so that a variable at zero can move as the others do
    sizes = np.maximum(np.abs(w[x]), typical)
    return mpec.linearised(w, x, radius * sizes, active=_ACTIVE_IN_A_WIDE_BOX)


def follow_certificate(run: Run, problem: Lpec) -> None:
    """Go from branch to branch of the convex form while a direction descends."""
    for _ in range(_CERTIFICATE_STEPS):
        run.verifier.certify_best()
        certificate = None if run.best is None else run.best.certificate
        if certificate is None or certificate.better is None:
            return
        branch = problem.on_branch(problem.pairs.smaller(certificate.better))
        outcome = solve_convex(branch, run.clock)
        if not (outcome.solved and run.incumbent.improves(outcome.value)):
            return
        if not run.verifier.offer(outcome.point, "bb", lifted=True).passed:
            return
        run.progress.step("branch", outcome.point, 0.0, "a direction descends")


def compass_search(run: Run, work: float) -> None:
    """In x, on true responses. It needs no multipliers and no smoothness, and is slow."""
    assert run.best is not None
    bilevel = run.bilevel
    budget_end = run.clock.work + work
    z = run.best.z
    value = run.best.value
    continuous = np.setdiff1d(bilevel.x, bilevel.integers).tolist()
    directions = [(j, sign) for j in continuous if bilevel.lower[j] < bilevel.upper[j] for sign in (1, -1)]
    step = _FIRST_POLL
    while step > _LAST_POLL and run.clock.work < budget_end:
        for position, (j, sign) in enumerate(directions):
            if run.clock.work >= budget_end:
                break
            better = _poll(run, z, value, j, sign * step)
            if better is not None:
                z, value = better
                run.verifier.note(z, "poll")
                run.progress.step("poll", z, 0.0, f"step {step:.2g}")
                directions.insert(0, directions.pop(position))  # what has worked is tried first
                step *= _POLL_GROWTH
                break
        else:
            step /= _POLL_SHRINKAGE
    if run.incumbent.improves(value):
        run.verifier.conclude(z, "poll")


def _poll(run: Run, z: Vector, value: float, j: int, step: float) -> tuple[Vector, float] | None:
    """The response to a step in variable j, with its F, if that is feasible and better."""
    bilevel = run.bilevel
    trial = z.copy()
    trial[j] = np.clip(z[j] + step * max(1, abs(z[j])), bilevel.lower[j], bilevel.upper[j])
    if trial[j] == z[j]:
        return None
    response = run.levels.followers.best_response(trial)
    if not run.levels.is_feasible(response):
        return None
    trial_value = bilevel.objective.value(response.z)
    if trial_value < value - run.incumbent.tie(value) / _POLL_GAINS_PER_TIE:
        return response.z, trial_value
    return None

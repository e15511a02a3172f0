"""Scholtes's relaxation of the pairs, finished on the active branch. A bilevel problem goes through its KKT form."""

from collections.abc import Callable

from bilevel_nl._backends.outcome import Status
from bilevel_nl._core.errors import Code, Halt
from bilevel_nl._model.algebra.sparse import Vector
from bilevel_nl._model.mpec import Mpec
from bilevel_nl._solvers.run.fit import require_continuous
from bilevel_nl._solvers.run.run import Run
from bilevel_nl._verify.stationarity import certify


def watcher(run: Run, mpec: Mpec, method: str) -> Callable[[Vector, str], None]:
    """Logs each smooth program of a homotopy as an iteration."""

    def watch(w: Vector, note: str) -> None:
        run.progress.step(method, w, mpec.infeasibility(w), note)
        run.progress.check_iterations()

    return watch


def solve(run: Run) -> None:
    require_continuous(run, "relax")
    run.progress.check_iterations(0)
    kkt, solver = run.levels.kkt, run.levels.conditions.solver()
    mpec = solver.mpec
    outcome = solver.relax(kkt.lift(run.bilevel.start), (mpec.lower, mpec.upper), watch=watcher(run, mpec, "relax"))
    if outcome.status is Status.INFEASIBLE:
        raise Halt(Code.LOCALLY_INFEASIBLE, "the relaxation ended at a local minimum of infeasibility; try method=auto")
    run.progress.step(
        "relax", outcome.point, mpec.violation(outcome.point), "on the branch" if outcome.solved else "failed"
    )
    if outcome.status is Status.UNBOUNDED:
        run.progress.remark = "the iterates diverged, so the problem may be unbounded"
    elif run.verifier.offer(outcome.point, "relax", lifted=True).passed:
        guess = outcome.multipliers if outcome.solved else None
        run.verifier.offer(outcome.point, "relax", certify(kkt, mpec, outcome.point, run.clock, guess), lifted=True)

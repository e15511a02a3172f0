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
    kkt = run.levels.kkt
    solver = run.levels.conditions.solver()
    mpec = solver.mpec

    start = kkt.lift(run.bilevel.start)
    outcome = solver.relax(start, (mpec.lower, mpec.upper), watch=watcher(run, mpec, "relax"))
    if outcome.status is Status.INFEASIBLE:
        raise Halt(Code.LOCALLY_INFEASIBLE, "the relaxation ended at a local minimum of infeasibility; try method=auto")
    w = outcome.point
    run.progress.step("relax", w, mpec.violation(w), "on the branch" if outcome.solved else "failed")
    if outcome.status is Status.UNBOUNDED:
        run.progress.remark = "the iterates diverged, so the problem may be unbounded"
        return

    # The point is offered first without a certificate, so that it is kept if a limit cuts that short.
    if run.verifier.offer(w, "relax", lifted=True).passed:
        guess = outcome.multipliers if outcome.solved else None
        certificate = certify(kkt, mpec, w, run.clock, guess)
        run.verifier.offer(w, "relax", certificate, lifted=True)

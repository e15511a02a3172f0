"""Inexact restoration where the lower level is a complementarity system: an MPEC's, or a large follower's."""

from __future__ import annotations

from bilevel_nl._backends.continuous.nlp import DIVERGED
from bilevel_nl._core.errors import Code, Halt
from bilevel_nl._model.algebra.sparse import Vector, largest
from bilevel_nl._reformulations.normal_map import NormalMap
from bilevel_nl._solvers.run.levels import Levels
from bilevel_nl._solvers.run.run import Run

from . import central
from .branches import Branches
from .newton import Newton
from .system import System

_ITERATIONS = 300
_LARGE = 100  # variables of a follower
_NEAR_THE_END = 1e-2  # the first radius after the central path


def applies(run: Run, levels: Levels) -> bool:
    bilevel = levels.bilevel
    large = len(bilevel.y) > _LARGE and levels.structure.has_convex_followers and levels.followers.custom is None
    return not run.bilevel.players or (large and len(levels.kkt.mpec.pairs) > 0)


def solve(run: Run, levels: Levels) -> None:
    kkt, n, progress = levels.kkt, levels.bilevel.n, run.progress

    def watch(w: Vector, note: str) -> None:
        progress.step("ir", w, kkt.mpec.infeasibility(w), note)
        progress.check_iterations(default=_ITERATIONS)
        if largest(w[:n]) > DIVERGED:
            raise Halt(Code.FAILURE, "the iterates diverge, so the problem may be unbounded; use method=auto")

    progress.check_iterations(default=_ITERATIONS)
    newton, start = Newton(NormalMap(kkt), run.clock), kkt.lift(levels.bilevel.start)
    end = central.CentralPath(newton, watch).end(start) if central.suits(kkt) else None
    near = end is not None and kkt.mpec.violation(end) <= 1e-3
    branches = Branches(
        System(levels, products=False), newton, run.options, _NEAR_THE_END if near else run.options.ir_radius
    )
    w = branches.restore(end if near and end is not None else start, anywhere=True)
    if w is None:
        raise Halt(Code.LOCALLY_INFEASIBLE, "restoration found no feasible point; try method=auto")
    run.verifier.note(w[:n], "ir")
    for w in branches.iterates(w):  # noqa: B020
        run.verifier.note(w[:n], "ir")
        watch(w, f"on a branch, radius {branches.radius:.2g}")
    progress.remark = "no direction descends" if branches.certificate.kind else "no step on the branch descends"
    if levels is run.levels:
        run.verifier.offer(w, "ir", branches.certificate, lifted=True)
    else:  # the certificate is of the recovered form, and the answer's must be of the file's
        run.verifier.offer(w[:n], "ir")
    run.verifier.conclude_pending()

"""Inexact restoration where the lower level is a complementarity system: an MPEC's, or a large follower's.

This variant is ours, as are all its constants. Such a system nearly always has pairs with both sides zero, which the
paper excludes. The two phases stay: first on the central path (central.py), and then on branches (branches.py).
"""

from __future__ import annotations

from bilevel_nl._core.errors import Code, Halt
from bilevel_nl._model.algebra.sparse import Vector
from bilevel_nl._reformulations.normal_map import NormalMap
from bilevel_nl._solvers.run.levels import Levels
from bilevel_nl._solvers.run.run import Run

from . import central
from .branches import Branches
from .newton import Newton
from .stopping import halt_if_diverged
from .system import System

_PATH_AND_BRANCH_ITERATIONS = 300  # unless `maxiter` is given; the central path alone may take 80 or more
_IR_LARGE_FOLLOWER = 100  # variables; with more, kinks lie so close that the paper's tangent steps crawl
_PATH_END_VIOLATION = 1e-3  # of the rows; a path that ends further out has not met the leader's rows, and is dropped
_RADIUS_AFTER_PATH = 1e-2  # relative to each variable's size; small, since the path ends near a solution


def applies(run: Run, levels: Levels) -> bool:
    if not run.structure.has_follower:  # the lower level was recovered from an MPEC's pairs
        return True
    if len(levels.bilevel.y) <= _IR_LARGE_FOLLOWER:
        return False
    # Restoration here solves the KKT conditions, so those must be what defines the response.
    kkt_defines_response = levels.structure.has_convex_followers and levels.followers.custom is None
    return kkt_defines_response and len(levels.kkt.mpec.pairs) > 0


def solve(run: Run, levels: Levels) -> None:
    kkt = levels.kkt
    n = levels.bilevel.n
    progress = run.progress

    def watch(w: Vector, note: str) -> None:
        progress.step("ir", w, kkt.mpec.infeasibility(w), note)
        progress.check_iterations(default=_PATH_AND_BRANCH_ITERATIONS)
        halt_if_diverged(w[:n])

    progress.check_iterations(default=_PATH_AND_BRANCH_ITERATIONS)
    newton = Newton(NormalMap(kkt), run.clock)
    start = kkt.lift(levels.bilevel.start)
    radius = run.options.ir_radius

    # The first iterations, on the central path.
    if central.suits(kkt):
        end = central.CentralPath(newton, watch).end(start)
        if end is not None and kkt.mpec.violation(end) <= _PATH_END_VIOLATION:
            start = end
            radius = _RADIUS_AFTER_PATH

    # The last iterations, on branches.
    branches = Branches(System(levels, products=False), newton, run.options, radius)
    restored = branches.restore(start, anywhere=True)
    if restored is None:
        raise Halt(Code.LOCALLY_INFEASIBLE, "restoration found no feasible point; try method=auto")
    w = restored
    run.verifier.note(w[:n], "ir")
    for w in branches.iterates(restored):
        run.verifier.note(w[:n], "ir")
        watch(w, f"on a branch, radius {branches.radius:.2g}")

    progress.remark = "no direction descends" if branches.certificate.kind else "no step on the branch descends"
    if levels is run.levels:
        run.verifier.offer(w, "ir", branches.certificate, lifted=True)
    else:  # the certificate is of the recovered form, and the answer's must be of the file's
        run.verifier.offer(w[:n], "ir")
    run.verifier.conclude_pending()

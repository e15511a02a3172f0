"""Restoration's first iterations alone, which give another solver a start on a very large lower level."""

from __future__ import annotations

from bilevel_nl._model.algebra.sparse import Vector
from bilevel_nl._model.bilevel import Bilevel
from bilevel_nl._reformulations.kkt import KktForm
from bilevel_nl._reformulations.normal_map import NormalMap
from bilevel_nl._solvers.local.relax import watcher
from bilevel_nl._solvers.run.run import Run

from . import central
from .newton import Newton

_SETTLED_CHANGE = 2e-4  # in F along the central path, after which a branch is quicker than more of the path
_NEAR_A_BRANCH = 1e-3  # infeasibility, below which the smaller side of each pair is a fair guess of the branch
_ON_A_BRANCH = 1e-9  # infeasibility, below which the point itself is worth the final check


def start_from_central_path(run: Run, lower_level: Bilevel) -> Vector | None:
    """A point of the run's KKT form. `lower_level` is the run's problem, or that with a follower recovered."""
    is_recovered = lower_level is not run.bilevel
    kkt = KktForm(lower_level) if is_recovered else run.levels.kkt
    end = _end_of_path(run, kkt)
    if end is None:
        return None
    infeasibility = kkt.mpec.infeasibility(end)
    if not infeasibility <= _NEAR_A_BRANCH:
        return None
    w = run.levels.kkt.lift(end) if is_recovered else end
    if infeasibility <= _ON_A_BRANCH:
        run.verifier.offer(w, "ir", lifted=True)
    return w


def _end_of_path(run: Run, kkt: KktForm) -> Vector | None:
    newton = Newton(NormalMap(kkt), run.clock)
    start = kkt.lift(kkt.bilevel.start)
    if not len(newton.form.x):  # a square system needs no path
        solution = newton.exact(newton.form.unknowns(start))
        return None if solution is None else newton.form.point(solution, 0.0)
    if not central.suits(kkt):
        return None
    path = central.CentralPath(newton, watcher(run, kkt.mpec, "ir"))
    return path.end(start, _SETTLED_CHANGE)

"""Branch-and-cut from start to end: the program for the tree, a first point, and what an unbounded one means."""

from __future__ import annotations

import contextlib
from dataclasses import replace

import numpy as np

from bilevel_nl._backends.trees.scip import ScipError, calling_scip
from bilevel_nl._core.errors import Code, Halt
from bilevel_nl._model.algebra.sparse import Sparse, largest
from bilevel_nl._model.mpec import Lpec
from bilevel_nl._model.scaling.spread import why_unproved
from bilevel_nl._solvers.run.run import Run

from .form import MixedIntegerForm
from .interdiction import Interdiction, without_responses
from .ranges import Trust, limit_the_followers_value
from .tree import SOURCE, BranchAndCut

_DISTANCES = (1e3, 1e6)  # of the boxes for a problem whose relaxation stays unbounded
_FURTHEST = 1e10  # beyond this, one unit of a product is lost in its rounding
_EDGE = 0.25  # of a box: a best point further in is held by something else
_BOX_WORK = 2.0


def branch_and_cut(run: Run, form: MixedIntegerForm, game: Interdiction | None, work: float) -> None:
    assert run.levels.followers.merged is not None
    if game is not None and game.zero_sum_weight is not None:
        without_responses(form, game)
    else:
        limit_the_followers_value(form, run.levels.followers.merged)
    program = form.relaxation if game is not None and game.zero_sum_weight is not None else form.with_dominated_fixed()
    if not (form.F.is_linear and form.f.is_linear):  # SCIP may be long at its products before it asks for a response
        _offer_first_response(run)
    try:
        _search(run, form, program, game, work)
    except ScipError as error:
        run.gate.withdraw(SOURCE)
        _offer_first_response(run)
        run.progress.remark = f"branch-and-cut stopped, since SCIP failed ({error})"


def _offer_first_response(run: Run) -> None:
    response = run.levels.followers.best_response(run.levels.allowed_start())
    if run.levels.is_feasible(response) and run.incumbent.improves(run.bilevel.objective.value(response.z)):
        run.verifier.offer(response.z, "bc")


def _search(run: Run, form: MixedIntegerForm, program: Lpec, game: Interdiction | None, work: float) -> None:
    trust = Trust(run, form, program)
    with calling_scip():
        tree = BranchAndCut(run, form, program, game, trust.risk)
        finished = tree.search(work)
    if run.gate.settled or not tree.runs_away:
        if finished and run.best is None and not run.gate.settled:
            _offer_first_response(run)
        _remark(run, tree, finished)
        return
    near, far = (distance * _size_of_numbers(form, program) for distance in _DISTANCES)
    reaches = sorted(reach for reach in {*_DISTANCES, near, far} if reach <= _FURTHEST)
    values = {reach: _best_in_a_box(run, form, program, game, reach) for reach in reaches}
    at_the_edge = run.best is not None and far in values and largest(run.best.z) >= _EDGE * far
    if at_the_edge and values[far] < values[near] - 10 * max(1, abs(values[near])):
        value = values[far] / run.model.scale
        raise Halt(Code.DIVERGING, f"verified points reach F = {value:.3g} and keep improving; bound the variables")
    run.progress.remark = "the relaxation is unbounded, so nothing is proved; bound the variables"


def _size_of_numbers(form: MixedIntegerForm, program: Lpec) -> float:
    """A gain from a wider box shows nothing while the model's own limits and ratios may still end it."""
    limits = np.abs(np.r_[program.lower, program.upper, program.row_lower, program.row_upper])
    limit = max(1.0, limits[np.isfinite(limits)].max(initial=0))
    objectives = [Sparse.from_dense(np.r_[part.linear, part.hessian.value][None]) for part in (form.F, form.f)]
    rows = Sparse.stack([program.matrix, *objectives]).canonical()
    ratio = float((rows.row_norms()[rows.row] / np.abs(rows.value)).max(initial=1))
    return max(limit, limit * ratio / _DISTANCES[0])


def _best_in_a_box(run: Run, form: MixedIntegerForm, program: Lpec, game: Interdiction | None, reach: float) -> float:
    reaches = np.where(np.arange(form.size) < form.n, reach, np.inf)
    lower = np.where(np.isinf(program.lower), np.minimum(program.upper, 0) - reaches, program.lower)
    upper = np.where(np.isinf(program.upper), np.maximum(program.lower, 0) + reaches, program.upper)
    with contextlib.suppress(ScipError), calling_scip():
        BranchAndCut(run, form, replace(program, lower=lower, upper=upper), game, None).search(_BOX_WORK)
    return np.inf if run.best is None else run.best.value


def _remark(run: Run, tree: BranchAndCut, finished: bool) -> None:
    run.progress.remark_on("branch-and-cut", tree.nodes, run.gate.settled)
    if finished and not (run.gate.settled or run.gate.withheld or tree.approaches):
        run.progress.remark = why_unproved(run.model, "infeasibility" if run.best is None else "optimality")
    if tree.approaches and finished and run.best is not None:
        gap = (run.best.value - tree.bound) / max(abs(run.model.scale), abs(run.best.value))
        run.progress.remark += (
            f"; the optimum is not attained: F = {tree.bound / run.model.scale:.10g} is only approached, since the "
            f"follower gains another reply there, and this point is within {gap:.1e} of it"
        )

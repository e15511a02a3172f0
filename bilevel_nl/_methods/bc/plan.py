"""Which search an integer follower gets."""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace

import numpy as np

from ..._engines.scip import ScipError, calling_scip
from ..._errors import Code, Halt
from ..._model.convexity import is_semidefinite
from ..._model.mpec import Lpec
from ..._model.sparse import Sparse, largest
from ..._model.spread import doubt
from ..._run.run import Run
from . import knapsack
from .form import Form
from .interdiction import Interdiction, interdiction_of, without_replies
from .ranges import Trust, limit_the_followers_value
from .tree import SOURCE, Tree

_WORK = 300.0  # of auto, when there is no time limit
_LOCAL_WORK = 3.0
_DISTANCES = (1e3, 1e6)  # of the boxes for a problem whose relaxation stays unbounded
_FURTHEST = 1e10  # beyond this, one unit of a product is lost in its rounding
_EDGE = 0.25  # of a box: a best point further in is held by something else
_BOX_WORK = 2.0


def _check_fit(run: Run) -> None:
    bilevel, model, merged = run.bilevel, run.model, run.levels.followers.merged
    names = model.variable_names(np.intersect1d(bilevel.y, bilevel.integers))
    if bilevel.rows.curved.any():
        reason = f"linear rows, and {model.row_name(int(bilevel.rows.curved.argmax()))} is not"
    elif len(bilevel.complements):
        reason = (
            f"binary variables in place of complementarity rows such as {model.row_name(bilevel.complements[0, 0])}"
        )
    elif merged is None or merged.player.objective is None:
        reason = "followers that have objectives and do not affect each other"
    elif (own := merged.player.objective).degree_in(np.arange(bilevel.n)) > 2 or not is_semidefinite(
        own.hessian(0 * bilevel.start).take_rows(merged.y).take_columns(merged.y)
    ):
        reason = "a follower's objective that is linear or convex quadratic, but for products of x and y"
    elif bilevel.objective.degree_in(np.arange(bilevel.n)) > 2:
        reason = "a leader's objective that is linear or quadratic"
    else:
        return
    raise Halt(Code.UNSUPPORTED, f"integer follower variables ({names}) need {reason}")


def branch_and_cut(run: Run) -> None:
    _check_fit(run)
    run.progress.check_iterations(0)
    assert run.levels.followers.merged is not None
    form, options = Form(run.model, run.levels.followers.merged), run.options
    endless = options.method == "bc" or options.search == "global" or math.isfinite(run.clock.limit)
    work = _LOCAL_WORK if options.search == "local" else math.inf if endless else _WORK
    game = interdiction_of(form)
    if game is not None and (items := knapsack.knapsack_of(form, game)) is not None:
        search = knapsack.Search(run, form, items)
        search.solve(work)
        run.progress.remark_on("knapsack interdiction", search.nodes, run.gate.settled)
        return
    if game is not None and game.stake is not None:
        without_replies(form, game)
    else:
        limit_the_followers_value(form, run.levels.followers.merged)
    program = form.relaxation if game is not None and game.stake is not None else form.with_dominated_fixed()
    if not (form.F.is_linear and form.f.is_linear):  # SCIP may be long at its products before it asks for a reply
        _offer_first_reply(run)
    try:
        _search(run, form, program, game, work)
    except ScipError as error:
        run.gate.withdraw(SOURCE)
        _offer_first_reply(run)
        run.progress.remark = f"branch-and-cut stopped, since SCIP failed ({error})"


def _offer_first_reply(run: Run) -> None:
    reply = run.levels.followers.reply(run.levels.allowed_start())
    if run.levels.is_feasible(reply) and run.incumbent.improves(run.bilevel.objective.value(reply.z)):
        run.referee.offer(reply.z, "bc")


def _search(run: Run, form: Form, program: Lpec, game: Interdiction | None, work: float) -> None:
    trust = Trust(run, form, program)
    with calling_scip():
        tree = Tree(run, form, program, game, trust.doubt)
        finished = tree.search(work)
    if run.gate.settled or not tree.runs_away:
        if finished and run.best is None and not run.gate.settled:
            _offer_first_reply(run)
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


def _size_of_numbers(form: Form, program: Lpec) -> float:
    """A gain from a wider box shows nothing while the model's own limits and ratios may still end it."""
    limits = np.abs(np.r_[program.lower, program.upper, program.row_lower, program.row_upper])
    limit = max(1.0, limits[np.isfinite(limits)].max(initial=0))
    objectives = [Sparse.from_dense(np.r_[part.linear, part.hessian.value][None]) for part in (form.F, form.f)]
    rows = Sparse.stack([program.matrix, *objectives]).canonical()
    ratio = float((rows.row_norms()[rows.row] / np.abs(rows.value)).max(initial=1))
    return max(limit, limit * ratio / _DISTANCES[0])


def _best_in_a_box(run: Run, form: Form, program: Lpec, game: Interdiction | None, reach: float) -> float:
    reaches = np.where(np.arange(form.size) < form.n, reach, np.inf)
    lower = np.where(np.isinf(program.lower), np.minimum(program.upper, 0) - reaches, program.lower)
    upper = np.where(np.isinf(program.upper), np.maximum(program.lower, 0) + reaches, program.upper)
    with contextlib.suppress(ScipError), calling_scip():
        Tree(run, form, replace(program, lower=lower, upper=upper), game, None).search(_BOX_WORK)
    return np.inf if run.best is None else run.best.value


def _remark(run: Run, tree: Tree, finished: bool) -> None:
    run.progress.remark_on("branch-and-cut", tree.nodes, run.gate.settled)
    if finished and not (run.gate.settled or run.gate.withheld or tree.approaches):
        run.progress.remark = doubt(run.model, "infeasibility" if run.best is None else "optimality")
    if tree.approaches and finished and run.best is not None:
        gap = (run.best.value - tree.bound) / max(abs(run.model.scale), abs(run.best.value))
        run.progress.remark += (
            f"; the optimum is not attained: F = {tree.bound / run.model.scale:.10g} is only approached, since the "
            f"follower gains another reply there, and this point is within {gap:.1e} of it"
        )

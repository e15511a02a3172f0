"""Which search an integer follower gets: method=bc."""

from __future__ import annotations

import math

import numpy as np

from bilevel_nl._core.errors import Code, Halt
from bilevel_nl._model.algebra.convexity import is_semidefinite
from bilevel_nl._solvers.exact.bc.form import MixedIntegerForm
from bilevel_nl._solvers.exact.bc.interdiction import interdiction_of
from bilevel_nl._solvers.exact.bc.search import branch_and_cut
from bilevel_nl._solvers.run.fit import misfit
from bilevel_nl._solvers.run.run import Run
from bilevel_nl._solvers.special import knapsack

_WORK = 300.0  # of auto, when there is no time limit
_LOCAL_WORK = 3.0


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
    elif not run.structure.objective_is_at_most_quadratic:
        reason = "a leader's objective that is linear or quadratic"
    else:
        return
    raise Halt(Code.UNSUPPORTED, f"integer follower variables ({names}) need {reason}")


def solve(run: Run) -> None:
    if not run.structure.has_integer_follower:
        raise misfit("bc", "needs a follower with integer variables")
    _check_fit(run)
    run.progress.check_iterations(0)
    assert run.levels.followers.merged is not None
    form, options = MixedIntegerForm(run.model, run.levels.followers.merged), run.options
    endless = options.method == "bc" or options.search == "global" or math.isfinite(run.clock.limit)
    work = _LOCAL_WORK if options.search == "local" else math.inf if endless else _WORK
    game = interdiction_of(form)
    if game is not None and (items := knapsack.knapsack_of(form, game)) is not None:
        search = knapsack.KnapsackSearch(run, form, items)
        search.solve(work)
        run.progress.remark_on("knapsack interdiction", search.nodes, run.gate.settled)
        return
    branch_and_cut(run, form, game, work)

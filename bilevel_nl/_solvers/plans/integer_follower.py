"""Which search an integer follower gets: method=bc."""

from __future__ import annotations

import math

import numpy as np

from bilevel_nl._core.errors import Code, Halt
from bilevel_nl._model.structure.follower import FollowerStructure
from bilevel_nl._solvers.exact.bc.form import MixedIntegerForm
from bilevel_nl._solvers.exact.bc.interdiction import interdiction_of
from bilevel_nl._solvers.exact.bc.search import branch_and_cut
from bilevel_nl._solvers.run.fit import misfit
from bilevel_nl._solvers.run.run import Run
from bilevel_nl._solvers.special.knapsack import KnapsackSearch, knapsack_of

_INTEGER_FOLLOWER_WORK = 300.0  # of auto with no time limit: about five minutes, so that a hard problem still returns
_LOCAL_INTEGER_FOLLOWER_WORK = 3.0  # with search=local: there is no local method, so a short tree stands in


def solve(run: Run) -> None:
    if not run.structure.has_integer_follower:
        raise misfit("bc", "needs a follower with integer variables")
    _check_fit(run)
    run.progress.check_iterations(0)
    assert run.levels.followers.merged is not None
    form = MixedIntegerForm(run.model, run.levels.followers.merged)
    interdiction = interdiction_of(form)
    knapsack = None if interdiction is None else knapsack_of(form, interdiction)
    if knapsack is None:
        branch_and_cut(run, form, interdiction, _work(run))
        return
    search = KnapsackSearch(run, form, knapsack)
    search.solve(_work(run))
    run.progress.remark_on("knapsack interdiction", search.nodes, run.gate.settled)


def _work(run: Run) -> float:
    options = run.options
    if options.search == "local":
        return _LOCAL_INTEGER_FOLLOWER_WORK
    asks_for_proof = options.method == "bc" or options.search == "global"
    if asks_for_proof or math.isfinite(run.clock.limit):
        return math.inf
    return _INTEGER_FOLLOWER_WORK


def _check_fit(run: Run) -> None:
    if lacking := _what_is_lacking(run):
        names = run.model.variable_names(np.intersect1d(run.bilevel.y, run.bilevel.integers))
        raise Halt(Code.UNSUPPORTED, f"integer follower variables ({names}) need {lacking}")


def _what_is_lacking(run: Run) -> str:
    """The first requirement of branch-and-cut that the problem does not meet; empty if it meets all."""
    bilevel = run.bilevel
    structure = run.structure
    if not structure.has_linear_rows:
        name = run.model.row_name(int(bilevel.rows.curved.argmax()))
        return f"linear rows, and {name} is not"
    if structure.has_complementarity:
        name = run.model.row_name(bilevel.complements[0, 0])
        return f"binary variables in place of complementarity rows such as {name}"
    if structure.merged is None:
        return "followers that have objectives and do not affect each other"
    if not structure.merged.has_convex_quadratic_objective:
        return _lacking_in_objectives(run, structure.merged)
    if not structure.objective_is_at_most_quadratic:
        return "a leader's objective that is linear or quadratic"
    return ""


def _lacking_in_objectives(run: Run, followers: FollowerStructure) -> str:
    """One tree holds all the followers, so the objective at fault may be that of a continuous one."""
    form = "linear or convex quadratic, but for products of x and y"
    members = followers.player.members
    if len(members) > 1:
        for block, member in enumerate(members):
            if not followers.piece([block]).has_convex_quadratic_objective:
                names = run.model.variable_names(member.variables)
                cure = "replace it by such an objective, or make the integer variables continuous"
                return f"every follower's objective to be {form}, and that of {member.label} ({names}) is not; {cure}"
    return f"a follower's objective that is {form}"

"""The default: first a verified point, then a better one, and then a proof.

`STRATEGIES` is the whole plan. Each row whose condition holds when its turn comes is run, until one finishes the run
or the gate has settled it. A stage sees no condition: the row gives it all that it needs.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from bilevel_nl._solvers.run.run import Run
from bilevel_nl._verify.gate import Bound, Source

from . import budgets, reasons
from .situation import Situation
from .stages import Stages


@dataclass(frozen=True)
class Strategy:
    when: Callable[[Situation], bool]
    then: Callable[[Stages, Situation], None]
    says: Callable[[Situation], str] | None = None  # for the log
    finishes: Callable[[Situation], bool] = lambda it: False


def _always(it: Situation) -> bool:
    return True


STRATEGIES = (
    # An integer follower has no KKT conditions, on which all the other rows rest.
    Strategy(
        when=lambda it: it.structure.has_integer_follower,
        then=lambda do, it: do.integer_follower(),
        says=reasons.branch_and_cut,
        finishes=_always,
    ),
    #
    # A first point, where the rows below would take seconds to reach one
    #
    Strategy(
        when=lambda it: it.is_large and it.structure.merged is not None,
        then=lambda do, it: do.first_response(),
    ),
    # Newton's method factorises the follower's own equations, where a homotopy has the whole KKT system at every step.
    Strategy(
        when=lambda it: it.newton_lower_level is not None,
        then=lambda do, it: do.descend_from_central_path(it.newton_lower_level),
        says=reasons.restoration,
    ),
    # The search for hand-written KKT conditions can take seconds too.
    Strategy(
        when=lambda it: it.is_large and it.may_hide_kkt_conditions,
        then=lambda do, it: do.first_descent(),
        says=reasons.descents,
    ),
    #
    # Short trials, which often end the run
    #
    # A linear problem's local minimum is a few vertices from the high point.
    Strategy(
        when=lambda it: it.is_local and it.suits_vertex_method,
        then=lambda do, it: do.vertex_method(),
        says=reasons.vertex_method,
        finishes=lambda it: it.best_method == "vertex",
    ),
    # Where nodes are cheap or few, a proof often ends before any descent would.
    Strategy(
        when=lambda it: it.has_cheap_tree,
        then=lambda do, it: do.branch_and_bound(budgets.for_trial(it)),
        says=reasons.branch_and_bound,
    ),
    Strategy(
        when=lambda it: it.suits_vertex_method and not it.is_local,
        then=lambda do, it: do.vertex_method(),
    ),
    # Branching on pairs gives no bound on tolls or interdiction, since its relaxation lets the leader choose y.
    Strategy(
        when=lambda it: it.single_milp is not None,
        then=lambda do, it: do.single_milp(it.single_milp, budgets.for_one_go(it)),
        says=reasons.single_milp,
    ),
    # With few decisions, enumeration does what exchanges would, and proves it.
    Strategy(
        when=lambda it: it.has_integer_decisions,
        then=lambda do, it: do.search_decisions(budgets.most_decisions(it), budgets.for_one_go(it)),
        says=reasons.decisions,
    ),
    # QP nodes are dear, so a descent finds the incumbent and the tree only tries to confirm it.
    Strategy(
        when=lambda it: it.has_dear_tree,
        then=lambda do, it: do.first_descent(),
        says=reasons.descent_before_a_tree,
    ),
    Strategy(
        when=lambda it: it.has_dear_tree and (not it.has_point or not (it.is_local or it.descents_are_dear)),
        then=lambda do, it: do.branch_and_bound(budgets.for_trial(it)),
    ),
    # A small nonlinear problem is often proved in less time than its restarts would take.
    Strategy(
        when=lambda it: it.suits_spatial_tree,
        then=lambda do, it: do.descend_and_try_spatial_tree(budgets.for_spatial_round(it), keep_remark=it.is_global),
        says=reasons.descents,
    ),
    #
    # The search for a better point
    #
    Strategy(
        when=lambda it: it.gains_from_descents and it.has_long_proof,
        then=lambda do, it: do.multistart(is_last=False),
        says=reasons.descents,
    ),
    Strategy(
        when=lambda it: it.gains_from_descents and not it.has_long_proof,
        then=lambda do, it: do.multistart(is_last=True),
        says=reasons.descents,
    ),
    #
    # The proof. It takes turns with a search where one helps, so that neither starves the other.
    #
    Strategy(
        when=lambda it: it.tree_goes_on and it.suits_annealing,
        then=lambda do, it: do.close_gap(budgets.for_rest_of_proof(it), it.uses_all_its_time, do.anneal),
    ),
    Strategy(
        when=lambda it: it.tree_goes_on and it.suits_restarts_beside_tree,
        then=lambda do, it: do.close_gap(budgets.for_rest_of_proof(it), it.uses_all_its_time, do.restart),
    ),
    Strategy(
        when=lambda it: it.tree_goes_on and not (it.suits_annealing or it.suits_restarts_beside_tree),
        then=lambda do, it: do.close_gap(budgets.for_rest_of_proof(it), it.uses_all_its_time),
    ),
    Strategy(
        when=lambda it: it.suits_spatial_tree and it.is_global,
        then=lambda do, it: do.close_spatial_gap(budgets.for_longest_spatial_turn(it)),
        says=reasons.spatial_tree,
        finishes=_always,
    ),
    #
    # What is left when no proof has come
    #
    # Neither the tree nor annealing ends at a stationary point.
    Strategy(
        when=lambda it: it.is_linear_pricing and it.has_point,
        then=lambda do, it: do.follow_descent_directions(),
    ),
    # If they found no point at all, a homotopy may.
    Strategy(
        when=lambda it: it.is_linear_pricing and not it.has_point,
        then=lambda do, it: do.multistart(is_last=True),
    ),
    Strategy(
        when=lambda it: it.has_tree and not it.has_point,
        then=lambda do, it: do.report_failed_descents(),
    ),
)


def solve(run: Run) -> None:
    run.progress.check_iterations(0)
    stages = Stages(run)
    situation = Situation(run, stages)
    said: list[str] = []
    for strategy in STRATEGIES:
        if not strategy.when(situation):
            continue
        if strategy.says is not None:
            _announce(run, strategy.says(situation), said)
        strategy.then(stages, situation)
        if _is_settled(run) or strategy.finishes(situation):
            return


def _announce(run: Run, words: str, said: list[str]) -> None:
    if words in said:
        return
    opening = "Next" if said else "Method"
    run.progress.log.say(f"{opening}: {words}.")
    said.append(words)


def _is_settled(run: Run) -> bool:
    """With no objective, every verified point is as good as any other."""
    if run.best is not None and not run.structure.has_objective:
        run.gate.add(Bound(run.best.value, Source("a constant objective")))
        return True
    return run.gate.settled

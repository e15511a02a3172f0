"""The default: read the structure, then prove the optimum if that can be done, or else search for it."""

from __future__ import annotations

import numpy as np

from .._errors import Code, Halt
from .._model.mpec import Lpec
from . import bb, vertex
from .moves import follow_certificate
from .run import Run
from .search import Search

_LINEAR_PROOF = 300.0  # units of work; LP nodes are cheap, and nothing else does as well on a linear problem
_QUADRATIC_PROOF = 0.5
_FEW_PAIRS = 30  # with no more than this, a proof is quicker than a descent


def solve(run: Run) -> None:
    run.check_iterations(0)
    problem = None if bb.obstacle(run) else run.levels.convex_form
    integers, local = bool(len(run.bilevel.integers)), run.options.search == "local"
    walk = vertex.obstacle(run) is None and not integers
    _announce(run, problem, walk)
    if local and walk:
        _walk(run)
        if run.best is not None:
            return
    search = Search(run)
    if problem is None:
        search.complete()
        return
    work = _proof_work(run, problem)
    if _is_linear_pricing(run, problem):
        # On a pricing problem the tree's own incumbents come sooner than a homotopy's, and are better.
        done = bb.prove(run, work) or follow_certificate(run, problem)
    elif integers or (not local and (problem.hessian is None or len(problem.pairs) <= _FEW_PAIRS)):
        done = bb.prove(run, work, (lambda: _walk(run)) if walk else (lambda: search.first_descent(persist=False)))
    else:
        search.first_descent(persist=False)
        worth_trying = run.best is None or not (local or run.clock.work > work)
        done = worth_trying and bb.prove(run, work)
    if not done:
        search.complete()


def _is_linear_pricing(run: Run, problem: Lpec) -> bool:
    return problem.hessian is None and not len(problem.integers) and run.levels.kkt.mpec.as_lpec is None


def _proof_work(run: Run, problem: Lpec) -> float:
    if run.options.search == "global":
        return np.inf
    thorough = len(problem.integers) or (problem.hessian is None and run.options.search != "local")
    return _LINEAR_PROOF if thorough else _QUADRATIC_PROOF


def _announce(run: Run, problem: Lpec | None, walk: bool) -> None:
    bilevel, local = run.bilevel, run.options.search == "local"
    if local and walk:
        choice = "the vertex method, since the problem is linear and search=local"
    elif problem is not None and (not local or _is_linear_pricing(run, problem)):
        why = "the objectives convex" if run.levels.kkt.mpec.as_lpec else "strong duality makes the revenue concave"
        choice = f"branch-and-bound with local descents, since the rows are linear and {why}"
    else:
        reason = "it has pairs and no follower" if len(bilevel.complements) else "it has one level"
        if bilevel.is_equilibrium:
            reason = "the lower level is an equilibrium"
        elif bilevel.players:
            reason = f"the follower is {'' if all(bilevel.convex_players) else 'not known to be '}convex in y"
        steps = [
            "a homotopy on the KKT form" if bilevel.players else "a homotopy" if len(bilevel.complements) else "Ipopt"
        ]
        steps += ["cuts"] * (not all(bilevel.convex_players)) + ["branching"] * bool(len(bilevel.integers))
        choice = f"{', '.join(steps)}{'' if local else ', then restarts'}, since {reason}"
    run.log.say(f"Method: {choice}.")


def _walk(run: Run) -> None:
    try:
        vertex.solve(run)
    except Halt as halt:
        if halt.code not in (Code.METHOD_DOES_NOT_FIT, Code.FAILURE):
            raise

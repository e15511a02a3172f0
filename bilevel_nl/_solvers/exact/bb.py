"""Global optima of problems whose KKT form has linear rows, by branch-and-bound on complementarity.

For a convex follower with linear rows, the best responses are exactly the points of its KKT conditions. So the KKT
form has the problem's own optimum, and the tree's bound on it is a bound on F.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from bilevel_nl._backends.checked.program import solve_exactly
from bilevel_nl._backends.complementarity.tree import ComplementarityTree
from bilevel_nl._backends.outcome import Status
from bilevel_nl._core.tolerances import LAST_DIGITS
from bilevel_nl._model.algebra.sparse import Vector
from bilevel_nl._model.diagnosis import why_unproved
from bilevel_nl._model.mpec import Lpec
from bilevel_nl._reformulations.narrowed import lpec_within
from bilevel_nl._solvers.run.fit import misfit
from bilevel_nl._solvers.run.run import Run
from bilevel_nl._verify.gate import Bound, Source

_NODES_PER_LOG_LINE = 500  # also how often the gate gets the bound, which the log shows
_PRUNING_SHARE_OF_GAP = 0.99  # so that rounding cannot leave a closed node just outside the gate's gap


def unmet_assumption(run: Run) -> str | None:
    """Why branch-and-bound cannot prove this problem, or None if it can."""
    structure = run.structure
    if structure.has_integer_follower:
        return "needs a follower with no integer variables"
    if not structure.has_linear_rows:
        row = int(run.bilevel.rows.curved.argmax())
        return f"needs linear rows, and {run.model.row_name(row)} is not"
    if run.levels.kkt.mpec.rows.curved.any() or not structure.has_convex_followers:
        return "needs a follower that is linear or convex quadratic, or an affine equilibrium"
    if run.levels.forms.convex is None:
        return "needs a leader's objective that is linear, convex quadratic, or a revenue that the follower pays"
    return None


def solve(run: Run) -> None:
    if reason := unmet_assumption(run):
        raise misfit("bb", reason)
    BranchAndBound(run).advance(np.inf)


def _program_of(run: Run) -> Lpec:
    """Caps on prices take an LP for each quantity. They shorten a tree of QPs, and were not seen to help one of LPs."""
    convex = run.levels.forms.convex
    assert convex is not None
    derived = run.levels.derived_bounds
    if convex.hessian is None:
        return lpec_within(convex, derived.for_huge_bounds)
    return lpec_within(convex, derived.for_huge_bounds.meet(derived.on_prices))


class BranchAndBound:
    """The tree of a run, which takes the run's best point as its incumbent and can be advanced in turns."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._tree = ComplementarityTree(
            _program_of(run),
            run.clock,
            gap=run.incumbent.proof_gap,
            unit=run.bilevel.objective_unit,
            on_incumbent=self._accept,
            on_ray=partial(run.gate.add_ray, method="bb"),
        )

    @property
    def exhausted(self) -> bool:
        return self._tree.exhausted

    def advance(self, work: float) -> bool:
        """Search until the problem is settled, which is returned as true, or the work is spent."""
        run = self._run
        tree = self._tree
        budget_end = work + run.clock.work
        most_nodes = np.inf if run.options.maxiter is None else run.options.maxiter
        if run.best is not None:
            tree.value = self._update_cutoff()
        try:
            while not tree.exhausted and run.clock.work < budget_end:
                run.progress.check_iterations(tree.nodes)
                tree.search(budget_end - run.clock.work, min(_NODES_PER_LOG_LINE, most_nodes - tree.nodes))
                self._hand_over_bound()
                best = None if run.best is None else run.best.z
                run.progress.step("bb", best, 0.0, f"{tree.nodes} nodes, {run.gate.standing()}")
        finally:
            self._hand_over_bound()

        if not tree.unbounded:
            run.progress.remark_on("branch-and-bound", tree.nodes, run.gate.settled)
        if tree.exhausted and not (run.gate.settled or run.gate.withheld):
            claim = "infeasibility" if run.best is None else "optimality"
            run.progress.remark = why_unproved(run.model, claim)
        return run.gate.settled

    def _accept(self, w: Vector) -> float:
        """The tree's new cutoff if this leaf passes the final check, and else infinity."""
        run = self._run
        exact = self._with_whole_integers(w)
        if exact is None or not run.verifier.offer(exact, "bb", lifted=True, strictly=True).passed:
            return np.inf
        run.progress.step("bb", exact, 0.0, f"incumbent at node {self._tree.nodes}")
        return self._update_cutoff()

    def _with_whole_integers(self, w: Vector) -> Vector | None:
        """The leaf solved again with its integers rounded, or None if that is infeasible.

        Times a large coefficient, an integer of 1 - 1e-10 can satisfy a row that 1 breaks.
        """
        problem = self._tree.problem
        whole = np.round(w[problem.integers])
        if np.array_equal(whole, w[problem.integers]):
            return w
        lower, upper = problem.pairs.hold(problem.pairs.smaller(w), problem.lower, problem.upper)
        lower[problem.integers] = upper[problem.integers] = whole
        outcome = solve_exactly(replace(problem, lower=lower, upper=upper), self._run.clock, accuracy=LAST_DIGITS)
        if outcome.status is Status.INFEASIBLE:
            return None
        return outcome.point if outcome.solved else w

    def _update_cutoff(self) -> float:
        """The best value. The tree's gap is relative to max(unit, |value|), and is set to what the gate allows there.

        A wrong gap could cost a proof but never give a false one: the bound counts the nodes that were closed.
        """
        run = self._run
        tree = self._tree
        assert run.best is not None
        value = min(tree.value, run.best.value)
        tree.gap = _PRUNING_SHARE_OF_GAP * run.incumbent.allowed_gap(value) / max(tree.unit, abs(value))
        return value

    def _hand_over_bound(self) -> None:
        run = self._run
        what = "the rows with the follower optimal" if run.structure.has_follower else "all rows, bounds and pairs"
        run.gate.add(Bound(self._tree.bound, Source("branch-and-bound"), reason=f"no point satisfies {what}"))

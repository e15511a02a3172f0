"""Global optima of problems whose KKT form has linear rows, by branch-and-bound on complementarity."""

from dataclasses import replace
from functools import partial

import numpy as np

from bilevel_nl._backends.checked.program import solve_exactly
from bilevel_nl._backends.complementarity.tree import ComplementarityTree
from bilevel_nl._backends.outcome import Status
from bilevel_nl._core.tolerances import LAST_DIGITS
from bilevel_nl._model.algebra.sparse import Vector
from bilevel_nl._model.scaling.spread import why_unproved
from bilevel_nl._solvers.run.fit import misfit
from bilevel_nl._solvers.run.run import Run
from bilevel_nl._verify.gate import Bound, Source

_INSTALMENT = 500  # nodes between two lines of the log
_SHARE_OF_GAP = 0.99  # so that rounding cannot leave a closed node just outside it


def unmet_assumption(run: Run) -> str | None:
    """Why branch-and-bound cannot prove this problem, or None if it can."""
    if run.structure.has_integer_follower:
        return "needs a follower with no integer variables"
    bilevel, mpec = run.bilevel, run.levels.kkt.mpec
    if bilevel.rows.curved.any():
        return f"needs linear rows, and {run.model.row_name(int(bilevel.rows.curved.argmax()))} is not"
    if mpec.rows.curved.any() or not run.structure.has_convex_followers:
        return "needs a follower that is linear or convex quadratic, or an affine equilibrium"
    if run.levels.forms.convex is None:
        return "needs a leader's objective that is linear, convex quadratic, or a revenue that the follower pays"
    return None


def solve(run: Run) -> None:
    if reason := unmet_assumption(run):
        raise misfit("bb", reason)
    BranchAndBound(run).advance(np.inf)


class BranchAndBound:
    """The tree of a run, which takes the run's best point as its incumbent and can be advanced in turns."""

    def __init__(self, run: Run) -> None:
        problem = run.levels.forms.convex
        assert problem is not None
        self._run, on_ray = run, partial(run.gate.add_ray, method="bb")
        gap, unit = run.incumbent.proof_gap, run.bilevel.objective_unit
        self._tree = ComplementarityTree(
            problem, run.clock, gap=gap, unit=unit, on_incumbent=self._accept, on_ray=on_ray
        )

    @property
    def exhausted(self) -> bool:
        return self._tree.exhausted

    def _accept(self, w: Vector) -> float:
        run = self._run
        exact = self._with_whole_integers(w)
        if exact is None or not run.verifier.offer(exact, "bb", lifted=True, strictly=True).passed:
            return np.inf
        run.progress.step("bb", exact, 0.0, f"incumbent at node {self._tree.nodes}")
        return self._best_value()

    def _with_whole_integers(self, w: Vector) -> Vector | None:
        """Beside a large coefficient, an integer of 1 - 1e-10 makes room that 1 does not. None if that was needed."""
        problem = self._tree.problem
        whole = np.round(w[problem.integers])
        if np.array_equal(whole, w[problem.integers]):
            return w
        lower, upper = problem.pairs.hold(problem.pairs.smaller(w), problem.lower, problem.upper)
        lower[problem.integers] = upper[problem.integers] = whole
        found = solve_exactly(replace(problem, lower=lower, upper=upper), self._run.clock, accuracy=LAST_DIGITS)
        if found.status is Status.INFEASIBLE:
            return None
        return found.point if found.solved else w

    def _best_value(self) -> float:
        """Also has the tree close nodes within the gap that the gate allows at that value."""
        run, tree = self._run, self._tree
        assert run.best is not None
        value = min(tree.value, run.best.value)
        tree.gap = _SHARE_OF_GAP * run.incumbent.allowed_gap(value) / max(tree.unit, abs(value))
        return value

    def _hand_over(self) -> None:
        what = "the rows with the follower optimal" if self._run.bilevel.players else "all rows, bounds and pairs"
        self._run.gate.add(Bound(self._tree.bound, Source("branch-and-bound"), reason=f"no point satisfies {what}"))

    def advance(self, work: float) -> bool:
        """Search until the problem is settled, which is returned as true, or the work is spent."""
        run, tree = self._run, self._tree
        work, most = work + run.clock.work, np.inf if run.options.maxiter is None else run.options.maxiter
        if run.best is not None:
            tree.value = self._best_value()
        try:
            while not tree.exhausted and run.clock.work < work:
                run.progress.check_iterations(tree.nodes)
                tree.search(work - run.clock.work, min(_INSTALMENT, most - tree.nodes))
                self._hand_over()
                best = None if run.best is None else run.best.z
                run.progress.step("bb", best, 0.0, f"{tree.nodes} nodes, {run.gate.standing()}")
        finally:
            self._hand_over()
        if not tree.unbounded:
            run.progress.remark_on("branch-and-bound", tree.nodes, run.gate.settled)
        if tree.exhausted and not (run.gate.settled or run.gate.withheld):
            run.progress.remark = why_unproved(run.model, "infeasibility" if run.best is None else "optimality")
        return run.gate.settled

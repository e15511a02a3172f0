"""Global optima of problems whose KKT form has linear rows, by branch-and-bound on complementarity."""

from dataclasses import replace
from functools import partial

import numpy as np

from .._engines.checked import solve_exactly
from .._engines.outcome import Status
from .._model.sparse import Vector
from .._model.spread import doubt
from .._pairs.complementarity import Tree
from .._run.gate import Bound, Source
from .._run.run import Run
from ._fit import misfit

_INSTALMENT = 500  # nodes between two lines of the log
_SHARE_OF_GAP = 0.99  # so that rounding cannot leave a closed node just outside it


def obstacle(run: Run) -> str | None:
    """Why branch-and-bound cannot prove this problem, or None if it can."""
    if run.bilevel.has_integer_follower:
        return "needs a follower with no integer variables"
    bilevel, mpec = run.bilevel, run.levels.kkt.mpec
    if bilevel.rows.curved.any():
        return f"needs linear rows, and {run.model.row_name(int(bilevel.rows.curved.argmax()))} is not"
    if mpec.rows.curved.any() or not all(bilevel.convex_players):
        return "needs a follower that is linear or convex quadratic, or an affine equilibrium"
    if run.levels.convex_form is None:
        return "needs a leader's objective that is linear, convex quadratic, or a revenue that the follower pays"
    return None


def solve(run: Run) -> None:
    if reason := obstacle(run):
        raise misfit("bb", reason)
    Proof(run).advance(np.inf)


class Proof:
    """The tree of a run, which takes the run's best point as its incumbent and can be advanced in turns."""

    def __init__(self, run: Run) -> None:
        problem = run.levels.convex_form
        assert problem is not None
        self._run, on_ray = run, partial(run.gate.add_ray, method="bb")
        gap, unit = run.incumbent.proof_gap, run.bilevel.objective_unit
        self._tree = Tree(problem, run.clock, gap=gap, unit=unit, on_incumbent=self._accept, on_ray=on_ray)

    @property
    def exhausted(self) -> bool:
        return self._tree.exhausted

    def _accept(self, w: Vector) -> float:
        run = self._run
        exact = self._with_whole_integers(w)
        if exact is None or not run.referee.offer(exact, "bb", lifted=True, strictly=True).passed:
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
        found = solve_exactly(replace(problem, lower=lower, upper=upper), self._run.clock, accuracy=1e-12)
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
            run.progress.remark = doubt(run.model, "infeasibility" if run.best is None else "optimality")
        return run.gate.settled

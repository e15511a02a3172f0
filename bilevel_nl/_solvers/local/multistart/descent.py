"""One descent: to a branch, on to a B-stationary point, and past any response that the follower prefers.

1. A homotopy on the KKT form finds a branch, and the branch is solved.
2. While the certificate shows a direction of descent, the branch that it leads into is solved.
3. A nonconvex follower may prefer another response there. That gives a value-function cut, and it all starts again.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bilevel_nl._backends.complementarity.homotopy import Bounds, MpecSolver
from bilevel_nl._backends.outcome import Outcome, Status
from bilevel_nl._core.tolerances import FEASIBILITY
from bilevel_nl._follower.solver import PlayerSolver
from bilevel_nl._model.algebra.sparse import Vector, largest
from bilevel_nl._reformulations.flatness import rescaled_at
from bilevel_nl._solvers.local.relax import watcher
from bilevel_nl._solvers.run.run import Run
from bilevel_nl._verify.final import check
from bilevel_nl._verify.stationarity import certify

from .divergence import halt_if_diverging
from .start import HEAVY_PENALTY, ON_BRANCH, DescentResult, Homotopy, Start
from .value_cuts import SAME_RESPONSE, ValueCut

_ROUNDS_OF_CUTS = 12  # a descent that needs more is creeping along a jump, and a restart is the better use of the time
_CUTS_BESIDE_KKT = 6  # the newest that are kept; each number of cuts builds a solver of its own
_REVISITED_POINT = 1e-10  # a round that ends this near to an earlier one would only repeat it
_BRANCH_CHANGES_PER_DESCENT = 25  # each lowers F, so this only ends a crawl through degenerate branches
_FIRST_BRANCH_ITERATIONS = 60  # a start on a sound branch needs few; otherwise a homotopy takes over
_NEXT_BRANCH_ITERATIONS = 100  # more, since nothing takes over if this solve fails
_GAIN_ON_A_KNOWN_BRANCH = 1e-9  # of F: a branch that was seen before must gain this, or the changes could cycle
_NOTED_VIOLATION = 1e-8  # a better response that keeps the leader's rows to this is likely to pass the final check


def descend(run: Run, start: Start) -> DescentResult:
    return _Descent(run, start).follow()


class _Descent:
    def __init__(self, run: Run, start: Start) -> None:
        self._run = run
        self._start = start
        self._form = run.levels.high_point if start.cuts_only else run.levels.conditions
        self._size = len(self._form.kkt.mpec.lower)  # of w, without the data of the cuts
        self._kkt_is_exact = run.structure.has_convex_followers and not start.cuts_only
        self._cuts: list[ValueCut] = []
        self._result = DescentResult()

    def follow(self) -> DescentResult:
        w = self._start.w
        homotopy = self._start.homotopy
        visited: list[Vector] = []
        for _ in range(_ROUNDS_OF_CUTS):
            solver, bounds, w = self._with_present_cuts(w)
            outcome = self._find_a_branch(solver, bounds, w, homotopy)
            self._result.status = outcome.status
            if outcome.status is Status.UNBOUNDED:
                halt_if_diverging(self._run, solver, bounds, w)
            if outcome.status is Status.FAILED:
                self._offer_if_all_there_is(solver, outcome.point)
            if not outcome.solved:
                break
            cut_off = self._follow_directions(solver, bounds, outcome)
            if cut_off is None:
                break
            if any(largest(cut_off[: self._size] - before) <= _REVISITED_POINT for before in visited):
                break
            visited.append(cut_off[: self._size])
            # A feasible start satisfies every cut, so going back to it keeps the descent in its basin.
            w = self._start.w if self._start.feasible else cut_off
            homotopy = ON_BRANCH
        return self._result

    # 1. To a branch

    def _with_present_cuts(self, w: Vector) -> tuple[MpecSolver, Bounds, Vector]:
        """The form's solver, its bounds, and w at its length. The data of the cuts are variables that are held."""
        bilevel = self._run.bilevel
        solver = self._form.solver(tuple(cut.solver.player for cut in self._cuts))
        data = np.concatenate([[], *(cut.parameters() for cut in self._cuts)])
        lower = np.r_[solver.mpec.lower[: self._size], data]
        upper = np.r_[solver.mpec.upper[: self._size], data]
        if self._start.bounds is not None:
            lower[: bilevel.n], upper[: bilevel.n] = self._start.bounds
        return solver, (lower, upper), np.r_[w[: self._size], data]

    def _find_a_branch(self, solver: MpecSolver, bounds: Bounds, w: Vector, homotopy: Homotopy) -> Outcome:
        if homotopy == ON_BRANCH:
            outcome = self._solve_branch(solver, bounds, w)
            if outcome.status in (Status.SOLVED, Status.UNBOUNDED):
                return outcome
            homotopy = HEAVY_PENALTY  # a degenerate branch has no interior
        follow = solver.penalise if homotopy.name == "penalise" else solver.relax
        return follow(w, bounds, homotopy.first, watcher(self._run, solver.mpec, "relax"))

    def _solve_branch(self, solver: MpecSolver, bounds: Bounds, w: Vector) -> Outcome:
        """In other units, if the follower is nearly flat at w."""
        rescaled = rescaled_at(self._form.kkt, solver.mpec, w) if self._kkt_is_exact else None
        if rescaled is None:
            return solver.branch(w, bounds, iterations=_FIRST_BRANCH_ITERATIONS)
        in_other_units = MpecSolver(rescaled.mpec, self._run.clock)
        outcome = in_other_units.branch(w / rescaled.units, bounds, iterations=_FIRST_BRANCH_ITERATIONS)
        multipliers = rescaled.multipliers_out(outcome.multipliers)
        return replace(outcome, point=outcome.point * rescaled.units, multipliers=multipliers)

    def _offer_if_all_there_is(self, solver: MpecSolver, w: Vector) -> None:
        """A solve that failed may still have ended at a feasible point."""
        run = self._run
        if run.best is None and solver.mpec.violation(w) <= FEASIBILITY:
            verdict = run.verifier.offer(w, "relax")
            if self._kkt_is_exact and verdict.better is not None:
                self._add_cut(w, *verdict.better)

    # 2. From branch to branch

    def _follow_directions(self, solver: MpecSolver, bounds: Bounds, outcome: Outcome) -> Vector | None:
        """Returns a point to go on from if the cuts have changed, and None if the descent has ended."""
        run = self._run
        mpec = solver.mpec
        lifted = not self._start.cuts_only
        is_sharp = False  # whether the outcome was solved to the last digits
        seen: set[bytes] = set()
        for _ in range(_BRANCH_CHANGES_PER_DESCENT):
            w = outcome.point
            if not (self._kkt_is_exact or is_sharp) and self._update_cuts(w):
                return w
            if run.incumbent.improves(outcome.value):
                verdict = run.verifier.offer(w, "relax", lifted=lifted)
                if not verdict.passed:
                    is_cut_off = verdict.better is not None and self._add_cut(w, *verdict.better)
                    return w if is_cut_off else None
            self._result.value = outcome.value

            certificate = certify(self._form.kkt, mpec, w, run.clock, outcome.multipliers, is_sharp)
            run.progress.step("branch", w, mpec.violation(w), certificate.summary)
            seen.add(mpec.pairs.smaller(w).tobytes())
            moved = self._change_branch(solver, bounds, outcome, certificate.better, seen)
            if moved is not None:
                outcome = moved
                is_sharp = False
                continue

            if not run.incumbent.lacks_certificate_at(outcome.value):
                break
            if not (certificate.kind or is_sharp):  # the test may have failed only for want of digits
                sharpened = solver.sharpen(outcome, bounds)
                if sharpened.solved:
                    outcome = sharpened
                    is_sharp = True
                    continue
            run.verifier.offer(w, "relax", certificate, lifted)
            break
        return None

    def _change_branch(
        self, solver: MpecSolver, bounds: Bounds, outcome: Outcome, better: Vector | None, seen: set[bytes]
    ) -> Outcome | None:
        """The solution of the branch that a direction of descent leads into, if it is an improvement."""
        if better is None:
            return None
        moved = solver.finish(better, bounds, outcome.multipliers)
        if moved.status is Status.FAILED:
            moved = solver.branch(better, bounds, iterations=_NEXT_BRANCH_ITERATIONS)
        if moved.status is Status.UNBOUNDED:
            halt_if_diverging(self._run, solver, bounds, better)
        is_known = solver.mpec.pairs.smaller(moved.point).tobytes() in seen
        least_gain = _GAIN_ON_A_KNOWN_BRANCH * max(1, abs(outcome.value)) if is_known else 0
        return moved if moved.solved and moved.value < outcome.value - least_gain else None

    # 3. Cuts

    def _update_cuts(self, w: Vector) -> bool:
        """Renew the cuts at the present x, and add one if the follower would move. True if that changes anything."""
        run = self._run
        players = run.levels.followers.players
        z = w[: run.bilevel.n]
        any_was_too_strict = False
        if not self._start.cuts_only:
            for k, cut in enumerate(self._cuts):
                self._cuts[k], was_too_strict = cut.renewed(z)
                any_was_too_strict |= was_too_strict
        verdict = check(run.model, players, z, thorough=False)
        if verdict.better is not None:
            return self._add_cut(w, *verdict.better)
        return any_was_too_strict

    def _add_cut(self, w: Vector, numbers: tuple[int, ...], response: Outcome) -> bool:
        """Returns whether the descent should go on with it."""
        run = self._run
        solver = run.levels.followers.of(numbers)
        follower = solver.structure
        if follower.player.objective is None:
            return False
        if run.bilevel.violation(response.point) <= _NOTED_VIOLATION:
            run.verifier.note(response.point, "relax")
        is_known = any(largest(response.point - cut.response.point) <= SAME_RESPONSE for cut in self._cuts)
        if not is_known:
            most = _ROUNDS_OF_CUTS if self._start.cuts_only else _CUTS_BESIDE_KKT
            self._cuts = [*self._cuts, ValueCut(solver, response)][-most:]
            self._note_lead(solver, response)
        if self._kkt_is_exact and (follower.is_polyhedral or follower.has_long_norms):
            return False  # the KKT form was only too flat to be solved accurately
        run.progress.step("cut", w, 0.0, "the follower prefers another reply")
        return True

    def _note_lead(self, solver: PlayerSolver, response: Outcome) -> None:
        """Outside a game, the first response that is preferred is a start in another basin."""
        levels = self._run.levels
        followers = levels.followers
        if self._result.leads or followers.merged is None:
            return
        if solver is followers.merged:
            w = levels.kkt.lift(response.point, followers.gather([response.multipliers]))
        else:
            w = levels.lift(followers.with_multipliers(response.point))
        self._result.leads.append(Start(w, ON_BRANCH, feasible=True, bounds=self._start.bounds))

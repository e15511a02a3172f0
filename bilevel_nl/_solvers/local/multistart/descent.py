"""One descent of `auto`: to a branch, on to a B-stationary point, and past any response that the follower prefers."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from bilevel_nl._backends.complementarity.homotopy import Bounds, MpecSolver
from bilevel_nl._backends.outcome import Outcome, Status
from bilevel_nl._core.errors import Code, Halt
from bilevel_nl._model.algebra.sparse import Vector, largest
from bilevel_nl._reformulations.flatness import rescaled_at
from bilevel_nl._solvers.local.relax import watcher
from bilevel_nl._solvers.run.levels import SingleLevelForm
from bilevel_nl._solvers.run.run import Run
from bilevel_nl._verify.final import check
from bilevel_nl._verify.stationarity import certify

from .cuts import Rival

_ROUNDS = 12  # of cuts
_MOST_RIVALS = 6
_BRANCH_CHANGES = 25


@dataclass(frozen=True)
class Start:
    w: Vector
    homotopy: str  # "penalise", "relax", or "branch" to stay on the branch of w
    first: float = 1.0  # the homotopy's first parameter
    feasible: bool = False  # whether w holds a true response
    cuts_only: bool = False  # whether cuts alone, with no KKT conditions, stand for the follower
    bounds: Bounds | None = None  # on z, in place of the problem's


@dataclass
class DescentResult:
    status: Status = Status.FAILED
    value: float = np.inf  # where the descent ended, whether or not that is the best point
    leads: list[Start] = field(default_factory=list)  # starts that it came across


def descend(run: Run, start: Start) -> DescentResult:
    return _Descent(run, start).follow()


class _Descent:
    def __init__(self, run: Run, start: Start) -> None:
        self.run, self.start, self.levels = run, start, run.levels
        self.form: SingleLevelForm = run.levels.high_point if start.cuts_only else run.levels.conditions
        self.rivals: list[Rival] = []
        self.ending = DescentResult()
        self.exact = run.structure.has_convex_followers and not start.cuts_only
        self.size = len(self.form.kkt.mpec.lower)

    def follow(self) -> DescentResult:
        run, w, homotopy, first = self.run, self.start.w, self.start.homotopy, self.start.first
        visited: list[Vector] = []
        for _ in range(_ROUNDS):
            solver, bounds, w = self.program(w)
            outcome = self.approach(solver, bounds, w, homotopy, first)
            self.ending.status = outcome.status
            if outcome.status is Status.UNBOUNDED:
                self.test_divergence(solver, bounds, w)
            if not outcome.solved:
                if (
                    run.best is None
                    and outcome.status is Status.FAILED
                    and solver.mpec.violation(outcome.point) <= 1e-6
                ):
                    verdict = run.verifier.offer(outcome.point, "relax")
                    if self.exact and verdict.better is not None:
                        self.add_rival(outcome.point, *verdict.better)
                break
            better = self.settle(solver, bounds, outcome)
            if better is None or any(largest(better[: self.size] - before) <= 1e-10 for before in visited):
                break
            visited.append(better[: self.size])
            # A feasible start satisfies every cut, so going back to it keeps the descent in its basin.
            w, homotopy = self.start.w if self.start.feasible else better, "branch"
        return self.ending

    def program(self, w: Vector) -> tuple[MpecSolver, Bounds, Vector]:
        """The form with the present cuts, its bounds, and w at its length."""
        solver = self.form.solver(tuple(rival.player for rival in self.rivals))
        data = np.concatenate([[], *(rival.parameters(self.run.bilevel) for rival in self.rivals)])
        lower, upper = (np.r_[limit[: self.size], data] for limit in (solver.mpec.lower, solver.mpec.upper))
        if self.start.bounds is not None:
            lower[: self.run.bilevel.n], upper[: self.run.bilevel.n] = self.start.bounds
        return solver, (lower, upper), np.r_[w[: self.size], data]

    def approach(self, solver: MpecSolver, bounds: Bounds, w: Vector, homotopy: str, first: float) -> Outcome:
        if homotopy == "branch":
            outcome = self.on_branch(solver, bounds, w)
            if outcome.status in (Status.SOLVED, Status.UNBOUNDED):
                return outcome
            homotopy, first = "penalise", 100.0  # a degenerate branch has no interior
        follow = solver.penalise if homotopy == "penalise" else solver.relax
        return follow(w, bounds, first, watcher(self.run, solver.mpec, "relax"))

    def on_branch(self, solver: MpecSolver, bounds: Bounds, w: Vector) -> Outcome:
        if not self.exact or (there := rescaled_at(self.form.kkt, solver.mpec, w)) is None:
            return solver.branch(w, bounds, iterations=60)
        outcome = MpecSolver(there.mpec, self.run.clock).branch(w / there.units, bounds, iterations=60)
        return replace(
            outcome, point=outcome.point * there.units, multipliers=there.multipliers_out(outcome.multipliers)
        )

    def settle(self, solver: MpecSolver, bounds: Bounds, outcome: Outcome) -> Vector | None:
        """Follow the certificate's directions. Returns a point to go on from if the cuts have changed."""
        run, mpec, lifted = self.run, solver.mpec, not self.start.cuts_only
        sharp, seen = False, set[bytes]()
        for _ in range(_BRANCH_CHANGES):
            w = outcome.point
            if not (self.exact or sharp) and self.update_rivals(w):
                return w
            if (
                run.incumbent.improves(outcome.value)
                and not (verdict := run.verifier.offer(w, "relax", lifted=lifted)).passed
            ):
                return w if verdict.better is not None and self.add_rival(w, *verdict.better) else None
            self.ending.value = outcome.value
            certificate = certify(self.form.kkt, mpec, w, run.clock, outcome.multipliers, sharp)
            run.progress.step("branch", w, mpec.violation(w), certificate.summary)
            seen.add(mpec.pairs.smaller(w).tobytes())
            if (moved := self.change_branch(solver, bounds, outcome, certificate.better, seen)) is not None:
                outcome, sharp = moved, False
            elif not run.incumbent.lacks_certificate_at(outcome.value):
                break
            elif certificate.kind or sharp or not (moved := solver.sharpen(outcome, bounds)).solved:
                run.verifier.offer(w, "relax", certificate, lifted)
                break
            else:
                outcome, sharp = moved, True
        return None

    def change_branch(
        self, solver: MpecSolver, bounds: Bounds, outcome: Outcome, better: Vector | None, seen: set[bytes]
    ) -> Outcome | None:
        """The solution of the branch that a direction of descent leads into, if it is an improvement."""
        if better is None:
            return None
        moved = solver.finish(better, bounds, outcome.multipliers)
        if moved.status is Status.FAILED:
            moved = solver.branch(better, bounds, iterations=100)
        if moved.status is Status.UNBOUNDED:
            self.test_divergence(solver, bounds, better)
        fresh = solver.mpec.pairs.smaller(moved.point).tobytes() not in seen
        margin = 0 if fresh else 1e-9 * max(1, abs(outcome.value))
        return moved if moved.solved and moved.value < outcome.value - margin else None

    def update_rivals(self, w: Vector) -> bool:
        """Renew the cuts at the present x, and add one if the follower would move. True if that changes anything."""
        run, z = self.run, w[: self.run.bilevel.n]
        too_strict = False
        for k, rival in enumerate(self.rivals if not self.start.cuts_only else ()):
            self.rivals[k], stale = rival.renewed(run.bilevel, self.levels.followers.players[rival.player], z)
            too_strict |= stale
        verdict = check(run.model, self.levels.followers.players, z, thorough=False)
        return self.add_rival(w, *verdict.better) if verdict.better is not None else too_strict

    def add_rival(self, w: Vector, player: int, response: Outcome) -> bool:
        run, levels = self.run, self.levels
        if run.bilevel.players[player].objective is None:
            return False
        if run.bilevel.violation(response.point) <= 1e-8:
            run.verifier.note(response.point, "relax")
        if not any(largest(response.point - rival.response.point) <= 1e-4 for rival in self.rivals):
            self.rivals = [*self.rivals, Rival(player, response)][
                -(_ROUNDS if self.start.cuts_only else _MOST_RIVALS) :
            ]
            if not self.ending.leads and len(run.bilevel.players) == 1:
                at_response = levels.kkt.lift(response.point, levels.followers.gather([response.multipliers]))
                self.ending.leads.append(Start(at_response, "branch", feasible=True, bounds=self.start.bounds))
        if self.exact and run.structure.followers[player].is_polyhedral:
            return False  # the KKT form is exact, and was only too flat to be solved accurately
        run.progress.step("cut", w, 0.0, "the follower prefers another reply")
        return True

    def test_divergence(self, solver: MpecSolver, bounds: Bounds, w: Vector) -> None:
        """Call the problem unbounded only after verified points at two distances, the farther one far better."""
        run, values, n = self.run, [], self.run.bilevel.n
        if run.gate.bound is not None:
            return
        for distance in (1e3, 1e6):
            lower, upper = bounds[0].copy(), bounds[1].copy()
            reach = distance * np.maximum(1, np.abs(run.bilevel.start))
            lower[:n] = np.where(np.isinf(lower[:n]), np.minimum(upper[:n], 0) - reach, lower[:n])
            upper[:n] = np.where(np.isinf(upper[:n]), np.maximum(lower[:n], 0) + reach, upper[:n])
            outcome = solver.branch(w, (lower, upper))
            if not (outcome.solved and np.any(np.abs(outcome.point[:n]) >= 0.99 * reach)):
                outcome = solver.relax(w, (lower, upper))
            if not (outcome.solved and check(run.model, self.levels.followers.players, outcome.point[:n]).passed):
                return
            w = outcome.point
            values.append(outcome.value)
        if values[1] < values[0] - 10 * max(1, abs(values[0])):
            reason = (
                f"verified points reach F = {values[1] / run.model.scale:.3g} and keep improving; bound the variables"
            )
            run.verifier.offer(w, "relax")
            run.verifier.note_unbounded_direction(w)
            raise Halt(Code.DIVERGING, reason)

"""Global optima of nonlinear problems, after Mitsos, Lemonidis and Barton (J. Global Optim. 42, 2008).

A relaxation is solved globally. If the follower would move at its solution, the response y' gives the cut
f(x, y) <= f(x, y'), and it is solved again. We depart from the paper in three ways. Where y' is feasible only for some
x, the cut is an alternative to breaking a row, in place of a box of x. Fritz John's conditions stand in where KKT
conditions may fail, and no multiplier needs a bound. Upper bounds come from our local solvers.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import casadi as ca
import numpy as np

from bilevel_nl._backends.outcome import Outcome
from bilevel_nl._backends.trees.spatial import Found, GlobalProgram
from bilevel_nl._backends.trust.expressions import Unsuited, outline
from bilevel_nl._core.errors import Code, Halt
from bilevel_nl._model.algebra.functions import Symbolic, pick
from bilevel_nl._model.algebra.sparse import Vector, indices, largest
from bilevel_nl._model.bilevel import Player
from bilevel_nl._model.mpec import Mpec
from bilevel_nl._reformulations.necessary import necessary_form
from bilevel_nl._solvers.run.fit import misfit, out_of_range
from bilevel_nl._solvers.run.run import Run
from bilevel_nl._verify.final import check_followers
from bilevel_nl._verify.gate import Bound, Source

_MOST_CUTS = 200
_SLACK_WORK = 0.2
_FIRST_WORK = 1.0
_OVERSHOOT = 4.0  # times the last step in x
_SOURCE = Source("spatial branch-and-bound", "SCIP")


def solve(run: Run) -> None:
    if run.structure.has_integer_follower:
        raise misfit("mlb", "needs a follower with no integer variables")
    proof, work = MlbSearch(run), _FIRST_WORK
    while not (proof.advance(work) or proof.stalled):
        work *= 4
    if proof.looks_infeasible:
        raise Halt(Code.LOCALLY_INFEASIBLE, "spatial branch-and-bound found no feasible point")
    if proof.unsuited:
        raise misfit("mlb", f"cannot bound this problem, since {proof.unsuited}")


class MlbSearch:
    """Its cuts are kept from one turn to the next, but SCIP's tree is not."""

    def __init__(self, run: Run, improve: Callable[[Vector], object] | None = None) -> None:
        self._run, self._improve = run, improve or self._descend
        self._cuts: list[Symbolic] = []  # of each, at least one entry is not positive
        self._rejected: Vector | None = None  # the last solution at which the follower would move
        self.looks_infeasible = False  # SCIP's word alone is no proof of that
        self._failure = ""
        self.nodes, self.stalled, self.unsuited = 0, False, ""

    @cached_property
    def _form(self) -> Mpec:
        bilevel, smooth = self._run.bilevel, []
        for follower in self._run.structure.followers:
            player = follower.player
            own = player.field if player.objective is None else player.objective
            roots = outline(own.z, ca.vertcat(own.expression, player.rows.expression)).has_roots
            if own.smooth and player.rows.smooth and not roots:
                smooth.append(follower)
            elif player.objective is None or len(bilevel.prices):
                raise Unsuited(f"{player.label} has a kink or a root")
            if len(bilevel.prices) and not follower.is_polyhedral:
                raise Unsuited(f"the leader uses duals, and {player.label} has curved rows")
        return necessary_form(bilevel, smooth)

    def advance(self, work: float, per_round: float = np.inf) -> bool:
        """Search until there is a proof, which is returned as true, or the work of all or of one round is spent."""
        run, limit = self._run, self._run.clock.work + work
        try:
            while not (self.stalled or run.gate.settled) and run.clock.work < limit:
                run.progress.check_iterations()
                if not self._round(min(per_round, limit - run.clock.work)):
                    break
        except Unsuited as reason:
            self.stalled, self.unsuited = True, str(reason)
            return False
        run.progress.remark_on("spatial branch-and-bound", self.nodes, run.gate.settled)
        if self._failure:
            run.progress.remark += f"; SCIP failed ({self._failure})"
        return run.gate.settled

    def _gap(self) -> float:
        run = self._run
        return run.incumbent.allowed_gap(run.best.value if run.best else 0)

    def _relaxed(self, cutoff: float, work: float) -> Found:
        run, form = self._run, self._form
        program = GlobalProgram(form.rows.z, form.lower, form.upper, form.integers, run.clock)
        program.add_rows(form.rows.expression, form.row_lower, form.row_upper)
        program.add_pairs(form.pairs)
        for cut in self._cuts:
            program.add_alternatives(cut)
        tolerance = float(np.clip(run.incumbent.proof_gap / 1e4, 1e-9, 1e-8))
        unit = run.incumbent.size(run.best.value if run.best else 0)
        return program.minimise(form.objective.expression, cutoff, self._gap() / 10, work, tolerance, unit)

    def _round(self, work: float) -> bool:
        """Returns whether SCIP finished."""
        run, before, cuts = self._run, self._run.best, len(self._cuts)
        found = self._relaxed(np.inf if before is None else before.value - 0.9 * self._gap(), work)
        self.nodes += found.nodes
        self._failure = found.failure
        if found.bound == np.inf:
            self.stalled, self.looks_infeasible = True, found.risk is None
            return True
        if found.point is not None and largest(found.point[: run.bilevel.n]) < 1e9 and not run.clock.expired():
            self._learn(np.clip(found.point[: run.bilevel.n], run.bilevel.lower, run.bilevel.upper))
        best = run.best
        run.gate.add(Bound(found.bound, _SOURCE, out_of_range(run, "SCIP", found.risk)))
        note = f"{self.nodes} nodes, {len(self._cuts)} cuts, {run.gate.standing()}"
        run.progress.step("mlb", None if best is None else best.z, 0.0, note)
        gained = best is not None and (before is None or best.value < before.value - self._gap() / 10)
        self.stalled = (found.finished and not gained and len(self._cuts) == cuts) or len(self._cuts) > _MOST_CUTS
        return found.finished

    def _learn(self, z: Vector) -> None:
        """A cut against z if the follower would move, and a better point if one is near."""
        run, moving = self._run, np.setdiff1d(self._run.bilevel.x, self._run.bilevel.integers)
        verdict = check_followers(run.model, run.levels.followers.players, z, thorough=False)
        if verdict.passed:
            verdict = check_followers(run.model, run.levels.followers.players, z)
        if verdict.better is not None:
            self._add_cut(z, *verdict.better)
            self._offer_response(verdict.better[1].point)
            # Solutions that close in on a jump in the response stay on its wrong side, so look past it too.
            if self._rejected is not None:
                beyond = z.copy()
                beyond[moving] += _OVERSHOOT * (z - self._rejected)[moving]
                if (response := run.levels.followers.best_response(beyond)).found:
                    self._offer_response(response.z)
            self._rejected = z
            return
        self._improve(z)
        if run.best is None or run.bilevel.objective.value(z) < run.best.value - self._gap() / 2:
            run.verifier.offer(z, "mlb", strictly=run.incumbent.proof_gap > 1e-6)

    def _offer_response(self, z: Vector) -> None:
        run = self._run
        if run.incumbent.improves(run.bilevel.objective.value(z)) and run.bilevel.violation(z) <= 1e-8:
            run.verifier.conclude(z, "mlb")

    def _descend(self, z: Vector) -> None:
        levels, n = self._run.levels, self._run.bilevel.n
        solver, response = levels.conditions.solver(), levels.followers.with_multipliers(z)
        lower, upper = solver.mpec.lower.copy(), solver.mpec.upper.copy()
        lower[:n], upper[:n] = levels.bilevel.holding_integers(z) or (lower[:n], upper[:n])
        if (outcome := solver.branch(levels.lift(response), (lower, upper))).solved:
            self._run.verifier.offer(outcome.point, "mlb", lifted=True, strictly=True)

    def _add_cut(self, z: Vector, number: int, response: Outcome) -> None:
        bilevel = self._run.bilevel
        if (player := bilevel.players[number]).objective is None:
            return
        ways_out = self._moving_sides(player)
        rival = self._with_most_slack(player, z, response.point, ways_out) if ways_out.numel() else response.point
        if rival is None:
            return
        rival = np.where(np.abs(rival - np.round(rival)) < 1e-11, np.round(rival), rival)
        y, f = pick(bilevel.rows.z, player.variables), player.objective.expression
        at_rival = ca.substitute(ca.vertcat(f, ways_out), y, ca.DM(rival[player.variables]))
        # A rival that misses a row by a hair is a little better than any true response may be.
        at_rival[0] += (
            0 if ways_out.numel() else self._run.levels.followers.players[number].worth(response) - response.value
        )
        # Where one of these is undefined the rival is no response, but SCIP would rule that x out.
        if not outline(bilevel.rows.z, at_rival).has_domain:
            self._cuts.append(ca.vertcat(f - at_rival[0], at_rival[1:, 0]) if ways_out.numel() else f - at_rival)

    def _moving_sides(self, player: Player) -> Symbolic:
        """The slack of each side of the player's rows that have another's variable."""
        bilevel, pattern = self._run.bilevel, player.rows.pattern
        rows, sides = player.rows.expression, [ca.SX(0, 1)]
        for i in np.unique(pattern.row[~np.isin(pattern.column, player.variables)]).tolist():
            lower, upper = bilevel.row_lower[player.row_indices[i]], bilevel.row_upper[player.row_indices[i]]
            sides += [rows[i] - float(lower)] if np.isfinite(lower) else []
            sides += [float(upper) - rows[i]] if np.isfinite(upper) else []
        return ca.vertcat(*sides)

    def _with_most_slack(self, player: Player, z: Vector, response: Vector, slacks: Symbolic) -> Vector | None:
        """A response that gives up half of the gain, and so stays feasible as x moves a little."""
        assert player.objective is not None
        run, bilevel, least = self._run, self._run.bilevel, ca.SX.sym("least")
        lower, upper = bilevel.holding(z, player.variables)
        w, level = ca.vertcat(bilevel.rows.z, least), (player.objective.value(z) + player.objective.value(response)) / 2
        program = GlobalProgram(w, np.r_[lower, 0], np.r_[upper, 10], indices([]), run.clock)
        program.add_rows(
            player.rows.expression, bilevel.row_lower[player.row_indices], bilevel.row_upper[player.row_indices]
        )
        program.add_rows(player.objective.expression, np.array([-np.inf]), np.array([level]))
        program.add_rows(slacks - least, np.zeros(slacks.numel()), np.full(slacks.numel(), np.inf))
        point = program.minimise(-least, -1e-7, 1e-3, _SLACK_WORK, 1e-9).point
        if point is None or run.levels.followers.players[bilevel.players.index(player)].violation(point) > 1e-9:
            return None
        return np.clip(point[:-1], lower, upper)

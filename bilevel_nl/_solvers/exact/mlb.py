"""Global optima of nonlinear problems, after Mitsos, Lemonidis and Barton (J. Global Optim. 42, 2008).

Each round solves this lower-bounding problem globally, on SCIP:

    min F(x, y)  subject to  the rows and bounds of both levels,
                             conditions that every best response meets (_reformulations/necessary.py),
                             f(x, y) <= f(x, y')  for each y' found so far, wherever that y' is feasible.

Every bilevel-feasible point satisfies these, so the optimum bounds F from below. It still does within the bounds of
_follower/derived_bounds.py. If the follower would move at the solution, its response gives the next y'. Otherwise the
solution is bilevel-feasible, and so optimal.

We depart from the paper in three ways. Where y' is feasible only for some x, the cut is an alternative to breaking a
row, in place of a box of x (mlb_cuts.py). Fritz John's conditions stand in where KKT conditions may fail, and no
multiplier needs a bound. Upper bounds come from our local solvers.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import casadi as ca
import numpy as np

from bilevel_nl._backends.library_trust.expressions import UnsuitedToScip
from bilevel_nl._backends.library_trust.instructions import outline
from bilevel_nl._backends.trees.spatial import GlobalProgram, GlobalResult
from bilevel_nl._core.errors import Code, Halt
from bilevel_nl._model.algebra.sparse import Vector, largest
from bilevel_nl._model.algebra.symbolic import Symbolic
from bilevel_nl._model.bilevel import Player
from bilevel_nl._model.mpec import Mpec
from bilevel_nl._model.structure.follower import FollowerStructure
from bilevel_nl._reformulations.narrowed import mpec_within
from bilevel_nl._reformulations.necessary import necessary_form
from bilevel_nl._solvers.run.fit import misfit, out_of_range
from bilevel_nl._solvers.run.run import Run
from bilevel_nl._verify.final import check_followers
from bilevel_nl._verify.gate import Bound, Source
from bilevel_nl._verify.incumbent import Answer

from .mlb_cuts import value_function_cut

_SOURCE = Source("spatial branch-and-bound", "SCIP")

# A turn that runs out of work loses SCIP's tree.
_FIRST_MLB_TURN = 1.0  # work
_MLB_TURN_GROWTH = 4  # so that all the trees that are lost cost a third of the last
_MOST_MLB_CUTS = 200  # each makes every later round dearer, and a search that needs more is only creeping

# Parts of the gap that a proof may leave.
_MLB_CUTOFF_SHARE = 0.9  # the cutoff is this far below the incumbent: a bound there closes the gap despite rounding
_MLB_GAP_PARTS = 10  # SCIP may leave one such part open, and a new incumbent is progress only if it gains more

# SCIP's tolerance on rows follows the gap, since what a point gains by missing them lowers the bound.
_GAP_PER_ROW_TOLERANCE = 1e4
_FINEST_MLB_TOLERANCE = 1e-9  # its LPs do not reliably reach less
_COARSEST_MLB_TOLERANCE = 1e-8

# Upper bounds.
_FARTHEST_MLB_POINT = 1e9  # a solution further out comes of an unbounded relaxation, and is no use for a cut or a start
_MLB_CANDIDATE_VIOLATION = 1e-8  # a response that misses a row by more is not offered, lest it gain by the miss
_JUMP_OVERSHOOT = 4.0  # times the last step in x: past the limit of steps that shrink by a fifth or more each time
_LOOSE_PROOF_GAP = 1e-6  # no default gap is wider; under a wider one, a lower point beats a certified one in a tie


def solve(run: Run) -> None:
    if run.structure.has_integer_follower:
        raise misfit("mlb", "needs a follower with no integer variables")
    search = MlbSearch(run)
    work = _FIRST_MLB_TURN
    while not (search.advance(work) or search.stalled):
        work *= _MLB_TURN_GROWTH
    if search.looks_infeasible:
        raise Halt(Code.LOCALLY_INFEASIBLE, "spatial branch-and-bound found no feasible point")
    if search.unsuited:
        raise misfit("mlb", f"cannot bound this problem, since {search.unsuited}")


class MlbSearch:
    """Its cuts are kept from one turn to the next, but SCIP's tree is not.

    `improve` looks for a verified point near a given one.
    """

    def __init__(self, run: Run, improve: Callable[[Vector], object] | None = None) -> None:
        self._run = run
        self._improve = improve or self._descend
        self._cuts: list[Symbolic] = []  # of each, at least one entry is not positive
        self._last_rejected: Vector | None = None  # the last solution at which a follower would move
        self._scip_failure = ""
        self.nodes = 0
        self.stalled = False  # whether more work would change nothing
        self.looks_infeasible = False  # SCIP's word alone is no proof of that
        self.unsuited = ""  # why the problem cannot be bounded, if that is so

    def advance(self, work: float, per_round: float = np.inf) -> bool:
        """Search until there is a proof, which is returned as true, or the work of all or of one round is spent."""
        run = self._run
        work_limit = run.clock.work + work
        try:
            while not (self.stalled or run.gate.settled) and run.clock.work < work_limit:
                run.progress.check_iterations()
                finished = self._round(min(per_round, work_limit - run.clock.work))
                if not finished:
                    break
        except UnsuitedToScip as reason:
            self.stalled = True
            self.unsuited = str(reason)
            return False
        run.progress.remark_on("spatial branch-and-bound", self.nodes, run.gate.settled)
        if self._scip_failure:
            run.progress.remark += f"; SCIP failed ({self._scip_failure})"
        return run.gate.settled

    def _round(self, work: float) -> bool:
        """One lower bound, and a cut or an upper bound from its solution. Returns whether SCIP finished."""
        run = self._run
        bilevel = self._run.bilevel
        best_before = run.best
        cuts_before = len(self._cuts)

        relaxed = self._solve_lower_bounding_problem(work)
        self.nodes += relaxed.nodes
        self._scip_failure = relaxed.failure
        if relaxed.bound == np.inf:
            self.stalled = True
            self.looks_infeasible = relaxed.risk is None
            return True
        if relaxed.point is not None:
            z = relaxed.point[: bilevel.n]
            if largest(z) < _FARTHEST_MLB_POINT and not run.clock.expired():
                self._cut_off_or_accept(np.clip(z, bilevel.lower, bilevel.upper))

        best = run.best
        run.gate.add(Bound(relaxed.bound, _SOURCE, out_of_range(run, "SCIP", relaxed.risk)))
        note = f"{self.nodes} nodes, {len(self._cuts)} cuts, {run.gate.standing()}"
        run.progress.step("mlb", None if best is None else best.z, 0.0, note)

        has_progressed = self._is_better(best, best_before) or len(self._cuts) > cuts_before
        self.stalled = (relaxed.finished and not has_progressed) or len(self._cuts) > _MOST_MLB_CUTS
        return relaxed.finished

    def _is_better(self, best: Answer | None, before: Answer | None) -> bool:
        if best is None:
            return False
        return before is None or best.value < before.value - self._allowed_gap() / _MLB_GAP_PARTS

    def _incumbent_value(self) -> float:
        """What gaps are relative to: zero while there is no incumbent."""
        best = self._run.best
        return 0 if best is None else best.value

    def _allowed_gap(self) -> float:
        return self._run.incumbent.allowed_gap(self._incumbent_value())

    # Lower bounds

    @cached_property
    def _relaxation(self) -> Mpec:
        """The lower-bounding problem before any cut. A follower that is not smooth adds no conditions to it.

        That will not do for a variational inequality, which has no objective to cut by. Nor will it do if the leader
        uses duals, which only KKT conditions define; those are sure to hold only on linear rows.
        """
        structure = self._run.structure
        smooth = []
        for follower in self._followers_with_own_conditions():
            player = follower.player
            if _is_differentiable(player):
                smooth.append(follower)
            elif player.objective is None or structure.uses_duals:
                raise UnsuitedToScip(f"{player.label} has a kink or a root")
            if structure.uses_duals and not follower.is_polyhedral:
                raise UnsuitedToScip(f"the leader uses duals, and {player.label} has curved rows")
        return mpec_within(necessary_form(self._run.bilevel, smooth), self._run.levels.derived_bounds.on_all)

    def _followers_with_own_conditions(self) -> Iterator[FollowerStructure]:
        """A player's members go apart if a kink or a lack of multipliers in one would void the conditions of all."""
        for follower in self._run.structure.followers:
            if follower.is_polyhedral and _is_differentiable(follower.player):
                yield follower
            else:
                yield from (self._run.levels.followers.of((it.number,)).structure for it in follower.player.members)

    def _solve_lower_bounding_problem(self, work: float) -> GlobalResult:
        """SCIP looks only below a cutoff under the incumbent, and the bound that comes back is at most that cutoff."""
        run = self._run
        form = self._relaxation
        program = GlobalProgram(form.rows.z, form.lower, form.upper, form.integers, run.clock)
        program.add_rows(form.rows.expression, form.row_lower, form.row_upper)
        program.add_pairs(form.pairs)
        for cut in self._cuts:
            program.add_disjunction(cut)

        gap = self._allowed_gap()
        cutoff = np.inf if run.best is None else run.best.value - _MLB_CUTOFF_SHARE * gap
        wanted_tolerance = run.incumbent.proof_gap / _GAP_PER_ROW_TOLERANCE
        tolerance = float(np.clip(wanted_tolerance, _FINEST_MLB_TOLERANCE, _COARSEST_MLB_TOLERANCE))
        unit = run.incumbent.size(self._incumbent_value())
        return program.minimise(form.objective.expression, cutoff, gap / _MLB_GAP_PARTS, work, tolerance, unit)

    def _cut_off_or_accept(self, z: Vector) -> None:
        """A cut against z if a follower would move, and a better point if one is near."""
        run = self._run
        players = run.levels.followers.players
        verdict = check_followers(run.model, players, z, thorough=False)
        if verdict.passed:
            verdict = check_followers(run.model, players, z)
        if verdict.better is None:
            self._accept(z)
            return
        numbers, response = verdict.better
        cut = value_function_cut(run, z, run.levels.followers.of(numbers), response)
        if cut is not None:
            self._cuts.append(cut)
        self._offer_response(response.point)
        self._look_past_jump(z)

    # Upper bounds

    def _accept(self, z: Vector) -> None:
        """z holds its rows only to SCIP's tolerance, so it is offered only if no descent does nearly as well."""
        run = self._run
        self._improve(z)
        if run.best is None or run.bilevel.objective.value(z) < run.best.value - self._allowed_gap() / 2:
            run.verifier.offer(z, "mlb", strictly=run.incumbent.proof_gap > _LOOSE_PROOF_GAP)

    def _look_past_jump(self, z: Vector) -> None:
        """Solutions that close in on a jump in the response stay on its wrong side, so try an x further along."""
        run = self._run
        if self._last_rejected is not None:
            continuous_x = np.setdiff1d(run.bilevel.x, run.bilevel.integers)
            beyond = z.copy()
            beyond[continuous_x] += _JUMP_OVERSHOOT * (z - self._last_rejected)[continuous_x]
            response = run.levels.followers.best_response(beyond)
            if response.found:
                self._offer_response(response.z)
        self._last_rejected = z

    def _offer_response(self, z: Vector) -> None:
        run = self._run
        improves = run.incumbent.improves(run.bilevel.objective.value(z))
        if improves and run.bilevel.violation(z) <= _MLB_CANDIDATE_VIOLATION:
            run.verifier.conclude(z, "mlb")

    def _descend(self, z: Vector) -> None:
        """One local solve of the KKT form, on z's branch and with its integers held."""
        levels = self._run.levels
        n = self._run.bilevel.n
        solver = levels.conditions.solver()
        response = levels.followers.with_multipliers(z)
        lower, upper = solver.mpec.lower.copy(), solver.mpec.upper.copy()
        if held := levels.bilevel.holding_integers(z):
            lower[:n], upper[:n] = held
        outcome = solver.branch(levels.lift(response), (lower, upper))
        if outcome.solved:
            self._run.verifier.offer(outcome.point, "mlb", lifted=True, strictly=True)


def _is_differentiable(player: Player) -> bool:
    """Whether its functions have no kink, and no root, whose slope is infinite at zero. Norms do not count."""
    if (norms := player.norms) is not None:
        player = replace(player, objective=None if player.objective is None else norms.objective, rows=norms.rows)
    aim = player.field if player.objective is None else player.objective
    has_roots = outline(aim.z, ca.vertcat(aim.expression, player.rows.expression)).has_roots
    return aim.smooth and player.rows.smooth and not has_roots

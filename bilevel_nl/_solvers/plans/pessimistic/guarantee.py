"""The plan for ties=pessimistic. Optimistic problems propose x, and each x is judged by its worst response.

Where the follower's costs are constant and F is linear in y, one optimistic problem with adversaries is exact.
Otherwise the optimistic problem gives the bound, since the best of the tied responses is no worse than the worst.
The points then come from its answer, from a step away from its tie, and from a perturbed follower.
"""

from __future__ import annotations

import contextlib
from dataclasses import replace

import numpy as np

from bilevel_nl._core.errors import Code, Halt
from bilevel_nl._core.tolerances import TRUE_TIE
from bilevel_nl._model.algebra.sparse import Vector
from bilevel_nl._model.model import Model
from bilevel_nl._reformulations.adversaries import with_adversaries, with_perturbed_follower
from bilevel_nl._solvers.exact import bb
from bilevel_nl._solvers.plans.auto import table as auto
from bilevel_nl._solvers.run.run import Run
from bilevel_nl._verify.gate import Approach, Bound
from bilevel_nl._verify.incumbent import Answer
from bilevel_nl._verify.ties import worst_response

from .approach import optimum_of_branch, untied
from .scope import refusal, require_supported

# The weight of -F in the perturbed follower's objective, with both scaled.
# It must break ties in spite of the solvers' tolerances, and yet change few responses that are no tie.
_PERTURBATION = 1e-3
_OPTIMISTIC_TIME = 0.5  # of the time that is left; the perturbed problem needs as much
_PERTURBED_TIME = 0.9  # of what is then left; the step towards the tie needs little
_NEAR_THE_TIE = 0.9  # of tol: near enough to a value that is only approached, yet as far from the tie as that allows
_STEP_HALVINGS = 40  # they shorten the step to 1e-12 of itself
_STEP_FACTORS = (1, 10, 1e2, 1e3)  # in turn, since so short a step may be lost in the rounding of the follower's costs

_FINAL_HALTS = (Code.INTERRUPTED, Code.ITERATION_LIMIT)  # an inner time limit is only that problem's share


def solve(run: Run) -> None:
    require_supported(run)
    structure = run.structure
    if structure.has_constant_costs and structure.objective_has_constant_costs_on_y and structure.has_linear_rows:
        _PessimisticPlan(run).against_adversaries()
    else:
        _PessimisticPlan(run).from_the_optimistic_answer()


class _PessimisticPlan:
    """An inner run solves an optimistic problem, on the same clock and into the same history."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._worst_is_unknown = False  # whether some x had a worst response that no cheap solve could find
        self._bounds: list[Bound] = []

    def against_adversaries(self) -> None:
        run = self._run
        model = run.model
        run.progress.log.say("Ties: an adversary for the objective and for each of the leader's rows on y.")
        coupling = model.coupling_rows()
        if not run.structure.has_objective and not coupling:
            self.from_the_optimistic_answer()
            return
        inner, halt = self._solve_optimistic(Model(with_adversaries(model.problem, model.partition, coupling)))
        self._offer_best_of(inner)
        self._take_bounds(inner, "no x keeps the leader's rows, and F finite, at every best reply of the follower")
        self._take_ray(inner, exact=True)
        if halt is None or run.gate.settled:
            return
        if halt.code == Code.DIVERGING and run.best is None:  # that code needs a verified point
            return
        raise halt

    def from_the_optimistic_answer(self) -> None:
        """It bounds the guarantee, and often is one, or is next to one."""
        run = self._run
        run.progress.log.say("Ties: first the optimistic problem, whose value bounds any guarantee.")
        inner, halt = self._solve_optimistic(run.model, _OPTIMISTIC_TIME)
        code = None if halt is None else halt.code
        if halt is not None and code not in (*_FINAL_HALTS, Code.TIME_LIMIT, Code.DIVERGING):
            raise halt
        self._offer_best_of(inner)
        self._take_bounds(inner)
        # With one best response at every x, the optimistic problem is the pessimistic one.
        self._take_ray(inner, exact=all(follower.has_definite_hessian for follower in run.structure.followers))
        if run.gate.settled:
            return
        if halt is not None and code in _FINAL_HALTS:
            raise halt

        if not self._worst_is_unknown:
            optimistic = inner.best
            if optimistic is not None and (inner.gate.ray or run.incumbent.improves(optimistic.value)):
                self._leave_the_tie(optimistic)
            elif code == Code.TIME_LIMIT:
                raise run.clock.halt()
        if run.best is None and self._worst_is_unknown:
            names = run.model.variable_names(run.bilevel.y)
            raise refusal(
                f"this problem, since {names} may have many best replies and the worst is not one LP or convex QP",
                "make the follower an LP or a convex QP, and the leader's objective and rows linear in its variables",
            )

    def _leave_the_tie(self, optimistic: Answer) -> None:
        run = self._run
        run.progress.log.say("Next: a step away from the tie.")
        if optimistic.w is not None and (inside := untied(run.levels, optimistic.w)) is not None:
            self._approach_tie(inside, optimistic.z)
        if not run.gate.settled and run.structure.has_objective:
            self._with_a_perturbed_follower()

    def _with_a_perturbed_follower(self) -> None:
        """It minimises f - weight * F, and so breaks ties against the leader. That problem gives no bound."""
        run = self._run
        model = run.model
        run.progress.log.say("Next: a follower that also wishes the leader a little ill.")
        (player,) = run.bilevel.players
        assert player.formulas is not None
        weight = _PERTURBATION * abs(model.scale)
        objective = player.formulas.objective_in(player.variables.tolist())
        perturbed = Model(with_perturbed_follower(model.problem, model.partition, objective, weight))
        inner, halt = self._solve_optimistic(perturbed, _PERTURBED_TIME)
        guarantee = self._offer_best_of(inner)
        self._take_ray(inner, exact=False)
        if run.gate.settled:
            return
        if halt is not None and halt.code in _FINAL_HALTS:
            raise halt
        if guarantee is not None and (tie := optimum_of_branch(run.levels, guarantee)) is not None:
            self._approach_tie(guarantee, tie)

    def _approach_tie(self, inside: Vector, tie: Vector) -> None:
        """From an x with no bad tie towards one with, until F is within tol of its value there."""
        run = self._run
        objective = run.bilevel.objective
        tol = run.options.tol
        best_before = run.best
        tie = tie[: run.bilevel.n]
        infimum = objective.value(tie)
        size = run.incumbent.size(infimum)

        step = inside[: run.bilevel.n] - tie
        for _ in range(_STEP_HALVINGS):
            if objective.value(tie + step) - infimum <= _NEAR_THE_TIE * tol * size:
                break
            step /= 2
        for factor in _STEP_FACTORS:
            guarantee = self._offer(tie + factor * step, "approach")
            if guarantee is not None and objective.value(guarantee) - infimum <= factor * tol * size:
                break
        if run.best is None or run.best is best_before:
            return

        run.progress.step("untie", run.best.z, 0.0, "just short of a tie")
        for bound in self._bounds:  # no point attains them, so the gate is told to allow a gap of tol
            run.gate.add(replace(bound, approach=Approach.TIE))
        run.progress.remark = f"x stops just short of a tie, where F would approach {infimum / run.model.scale:.10g}"
        if (claim := run.gate.claim) is not None:
            run.progress.remark += f"; nothing is better by more than {claim.gap:g} of F"

    # Inner runs

    def _solve_optimistic(self, model: Model, share_of_time: float = 1.0) -> tuple[Run, Halt | None]:
        """It gets half of the gap, so that its bound still closes after the point has been judged again."""
        run = self._run
        clock = run.clock
        options = replace(run.options, ties="optimistic", gap=run.incumbent.proof_gap / 2)
        inner = replace(Run.begin(model, options, clock), progress=run.progress.of(model))
        time_limit = clock.limit
        if np.isfinite(time_limit):
            clock.limit = clock.elapsed() + share_of_time * clock.remaining()
        try:
            method = auto if run.options.method == "auto" else bb
            method.solve(inner)
            inner.verifier.certify_best(test=model is run.model and inner.gate.ray is None)
        except Halt as halt:
            return inner, halt
        finally:
            clock.limit = time_limit
            run.progress.remark = inner.progress.remark
            inner.helpers.close()
        return inner, None

    def _offer_best_of(self, inner: Run) -> Vector | None:
        run = self._run
        if inner.best is None:
            return None
        z = self._in_outer_problem(inner, inner.best.z)
        optimistic = inner.best if inner.model is run.model else None
        with run.clock.grace(run.clock.expired()), contextlib.suppress(Halt):
            return self._offer(z, inner.best.method, optimistic)
        return None

    def _offer(self, z: Vector, method: str, optimistic: Answer | None = None) -> Vector | None:
        """The worst response at z's x, if that is a guarantee. `optimistic` is the answer that z came from."""
        verifier = self._run.verifier
        followers = self._run.levels.followers
        assert followers.merged is not None
        response = followers.best_response(z)
        if not response.found:
            return None
        worst = worst_response(followers.merged, response.z, TRUE_TIE)
        if worst is None or not (worst.exact or worst.broken is not None):
            self._worst_is_unknown = True
            return None
        # Only where the response is unique does the optimistic test of stationarity speak for the guarantee.
        if worst.only and optimistic is not None and optimistic.w is not None:
            verdict = verifier.offer(optimistic.w, method, optimistic.certificate, lifted=True, strictly=True)
        else:
            verdict = verifier.offer(worst.z, method, strictly=True)
        return worst.z if verdict.passed else None

    def _in_outer_problem(self, inner: Run, z: Vector) -> Vector:
        """The inner problem's file is the run's own problem, as that is measured from its origin."""
        model = self._run.model
        if inner.model is model:
            return z[: model.n]
        return inner.model.in_file(z)[: model.n] / model.units

    def _take_bounds(self, inner: Run, reason: str = "") -> None:
        """The inner problem must be the pessimistic one, or a relaxation of it. Its bounds then only change scale."""
        run = self._run
        factor = abs(run.model.scale / inner.model.scale)
        for inner_bound in inner.gate.evidence:
            bound = replace(inner_bound, value=inner_bound.value * factor, reason=reason or inner_bound.reason)
            self._bounds.append(bound)
            run.gate.add(bound)

    def _take_ray(self, inner: Run, exact: bool) -> None:
        """The gate tests it against the worst responses."""
        if inner.gate.ray is None or inner.best is None:
            return
        model = self._run.model
        point, direction = inner.gate.ray
        direction = direction[: model.n] * inner.model.units[: model.n] / model.units
        self._run.gate.add_ray(self._in_outer_problem(inner, point), direction, inner.best.method, exact)

"""The plan for ties=pessimistic. Optimistic problems propose x, and each x is judged by its worst response."""

from __future__ import annotations

import contextlib
from dataclasses import replace

import numpy as np

from bilevel_nl._core.errors import Code, Halt
from bilevel_nl._core.tolerances import TRUE_TIE
from bilevel_nl._model.algebra.sparse import Vector
from bilevel_nl._model.model import Model
from bilevel_nl._reformulations.adversaries import with_adversaries, with_spite
from bilevel_nl._solvers.exact import bb
from bilevel_nl._solvers.plans.auto import table as auto
from bilevel_nl._solvers.run.run import Run
from bilevel_nl._verify.gate import Approach, Bound
from bilevel_nl._verify.ties import worst_response

from .approach import tip_of_branch, untied

_SPITE = 1e-3  # in the scaled objectives
_SHARE = 0.5  # of the time that is left, for the optimistic problem
_WITHIN = 0.9  # of tol: near enough to a value that is only approached, yet as far from the tie as that allows
_HALVINGS = 40
_LIMITS = (Code.TIME_LIMIT, Code.INTERRUPTED, Code.ITERATION_LIMIT)


def solve(run: Run) -> None:
    _check_fit(run)
    structure = run.structure
    if structure.has_constant_costs and structure.objective_has_constant_costs_on_y and structure.has_linear_rows:
        _Plan(run).against_adversaries()
    else:
        _Plan(run).from_the_optimistic_answer()


def _refusal(what: str, cure: str) -> Halt:
    return Halt(Code.UNSUPPORTED, f"ties=pessimistic does not take {what}; {cure}, or use ties=optimistic")


def _check_fit(run: Run) -> None:
    bilevel, model = run.bilevel, run.model
    if run.options.method not in ("auto", "bb"):
        raise Halt(Code.METHOD_DOES_NOT_FIT, f"method={run.options.method} is for ties=optimistic; use method=auto")
    if len(bilevel.prices):
        raise _refusal(f"the follower's duals ({model.variable_names(bilevel.prices.column)})", "remove them")
    if len(bilevel.complements):
        raise _refusal(f"complementarity rows ({model.row_name(bilevel.complements[0, 0])})", "use binaries")
    if len(whole := np.intersect1d(bilevel.y, bilevel.integers)):
        raise _refusal(f"integer follower variables ({model.variable_names(whole)})", "make them continuous")
    if not run.structure.has_independent_followers:
        raise _refusal(f"an equilibrium or a game ({model.variable_names(bilevel.y)})", "state it as one follower")
    for follower in run.structure.followers:
        if not follower.is_convex:
            player = follower.player
            names = model.variable_names(player.variables)
            raise _refusal(f"{player.label}, which is not known to be convex in {names}", "make it convex")


class _Plan:
    def __init__(self, run: Run) -> None:
        self.run, self._unknown = run, False
        self._bounds: list[Bound] = []

    def against_adversaries(self) -> None:
        run, model = self.run, self.run.model
        run.progress.log.say("Ties: an adversary for the objective and for each of the leader's rows on y.")
        coupling = model.coupling_rows()
        if not run.structure.has_objective and not coupling:
            self.from_the_optimistic_answer()
            return
        inner, halt = self._solve(Model(with_adversaries(model.problem, model.partition, coupling)))
        self._offer_best_of(inner)
        self._take_bounds(inner, "no x keeps the leader's rows, and F finite, at every best reply of the follower")
        self._take_ray(inner, exact=True)
        if halt is not None and halt.code == Code.DIVERGING and run.best is None:
            return
        if halt is not None and not run.gate.settled:
            raise halt

    def from_the_optimistic_answer(self) -> None:
        """It bounds the guarantee, and often is one, or is next to one."""
        run = self.run
        run.progress.log.say("Ties: first the optimistic problem, whose value bounds any guarantee.")
        inner, halt = self._solve(run.model, share=_SHARE)
        if halt is not None and halt.code not in (*_LIMITS, Code.DIVERGING):
            raise halt
        self._offer_best_of(inner)
        self._take_bounds(inner)
        self._take_ray(inner, exact=self._has_one_response())
        if run.gate.settled:
            return
        if halt is not None and halt.code in _LIMITS[1:]:
            raise halt
        if (
            inner.best is not None
            and (inner.gate.ray or run.incumbent.improves(inner.best.value))
            and not self._unknown
        ):
            run.progress.log.say("Next: a step away from the tie.")
            if inner.best.w is not None and (inside := untied(run.levels, inner.best.w)) is not None:
                self._approach(inside, inner.best.z)
            if not run.gate.settled and run.structure.has_objective:
                self._with_a_spiteful_follower()
        elif halt is not None and halt.code == Code.TIME_LIMIT and not self._unknown:
            raise run.clock.halt()
        if run.best is None and self._unknown:
            names = run.model.variable_names(run.bilevel.y)
            raise _refusal(
                f"this problem, since {names} may have many best replies and the worst is not one LP or convex QP",
                "make the follower an LP or a convex QP, and the leader's objective and rows linear in its variables",
            )

    def _with_a_spiteful_follower(self) -> None:
        run, model = self.run, self.run.model
        run.progress.log.say("Next: a follower that also wishes the leader a little ill.")
        weights = [_SPITE * abs(model.scale / player.scale) for player in run.bilevel.players]
        inner, halt = self._solve(Model(with_spite(model.problem, model.partition, weights), run.options.objno), 0.9)
        found = self._offer_best_of(inner)
        self._take_ray(inner, exact=False)
        if run.gate.settled:
            return
        if halt is not None and halt.code in _LIMITS[1:]:
            raise halt
        if found is not None and (tip := tip_of_branch(run.levels, found)) is not None:
            self._approach(found, tip)

    def _solve(self, model: Model, share: float = 1.0) -> tuple[Run, Halt | None]:
        run, clock, limit = self.run, self.run.clock, self.run.clock.limit
        inner = Run.begin(model, replace(run.options, ties="optimistic", gap=run.incumbent.proof_gap / 2), clock)
        inner = replace(inner, progress=run.progress.of(model))
        if np.isfinite(limit):
            clock.limit = clock.elapsed() + share * clock.remaining()
        try:
            method = auto if run.options.method == "auto" else bb
            method.solve(inner)
            inner.verifier.certify_best(test=model is run.model and inner.gate.ray is None)
        except Halt as halt:
            return inner, halt
        finally:
            clock.limit, run.progress.remark = limit, inner.progress.remark
            inner.helpers.close()
        return inner, None

    def _offer_best_of(self, inner: Run) -> Vector | None:
        run = self.run
        if inner.best is None:
            return None
        z, found = self._outer(inner, inner.best.z), None
        with run.clock.grace(run.clock.expired()), contextlib.suppress(Halt):
            found = self._offer(z, inner.best.method, inner if inner.model is run.model else None)
        return found

    def _offer(self, z: Vector, method: str, optimistic: Run | None = None) -> Vector | None:
        """The worst response at z's x, if that is a guarantee."""
        run, followers = self.run, self.run.levels.followers
        assert followers.merged is not None
        if not (response := followers.best_response(z)).found:
            return None
        worst = worst_response(followers.merged, response.z, TRUE_TIE)
        if worst is None or not (worst.exact or worst.broken is not None):
            self._unknown = True
            return None
        # Only where the response is unique does the optimistic test of stationarity speak for the guarantee.
        best = optimistic.best if optimistic is not None and worst.only else None
        if best is not None and best.w is not None:
            passed = run.verifier.offer(best.w, method, best.certificate, lifted=True, strictly=True).passed
        else:
            passed = run.verifier.offer(worst.z, method, strictly=True).passed
        return worst.z if passed else None

    def _outer(self, inner: Run, z: Vector) -> Vector:
        """The inner problem's file is the run's own problem, as that is measured from its origin."""
        if inner.model is self.run.model:
            return z[: self.run.model.n]
        return inner.model.in_file(z)[: self.run.model.n] / self.run.model.units

    def _take_bounds(self, inner: Run, reason: str = "") -> None:
        """The inner problem is the pessimistic one, or a relaxation of it."""
        for bound in inner.gate.evidence:
            value = bound.value * abs(self.run.model.scale / inner.model.scale)
            self._bounds.append(replace(bound, value=value, reason=reason or bound.reason))
            self.run.gate.add(self._bounds[-1])

    def _take_ray(self, inner: Run, exact: bool) -> None:
        if inner.gate.ray is not None and inner.best is not None:
            (point, direction), n = inner.gate.ray, self.run.model.n
            direction = direction[:n] * inner.model.units[:n] / self.run.model.units
            self.run.gate.add_ray(self._outer(inner, point), direction, inner.best.method, exact)

    def _has_one_response(self) -> bool:
        """At every x, so that the optimistic problem is the pessimistic one."""
        return all(follower.has_definite_hessian for follower in self.run.structure.followers)

    def _approach(self, inside: Vector, tip: Vector) -> None:
        """From an x with no bad tie towards one with, until F is within tol of its value there."""
        run, n = self.run, self.run.bilevel.n
        objective, tol, before = run.bilevel.objective, run.options.tol, run.best
        limit, step = objective.value(tip), inside[:n] - tip[:n]
        for _ in range(_HALVINGS):
            if objective.value(tip[:n] + step) - limit <= _WITHIN * tol * run.incumbent.size(limit):
                break
            step /= 2
        for factor in (1, 10, 1e2, 1e3):  # so small a step may be lost in the rounding of the follower's costs
            found = self._offer(tip[:n] + factor * step, "approach")
            if found is not None and objective.value(found) - limit <= factor * tol * run.incumbent.size(limit):
                break
        if run.best is not before and run.best is not None:
            run.progress.step("untie", run.best.z, 0.0, "just short of a tie")
            for bound in self._bounds:
                run.gate.add(replace(bound, approach=Approach.TIE))
            run.progress.remark = f"x stops just short of a tie, where F would approach {limit / run.model.scale:.10g}"
            if (claim := run.gate.claim) is not None:
                run.progress.remark += f"; nothing is better by more than {claim.gap:g} of F"

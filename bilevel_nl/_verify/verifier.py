"""The one way by which a method's point becomes an answer: through the final check."""

from __future__ import annotations

import numpy as np

from bilevel_nl._core.tolerances import FEASIBILITY, INFINITE, NEAR_TIE, TRUE_TIE
from bilevel_nl._follower.followers import Followers
from bilevel_nl._model.algebra.sparse import Vector, largest
from bilevel_nl._model.model import Model
from bilevel_nl._reformulations.forms import Forms

from .feasibility import check_feasibility
from .final import check, check_followers
from .incumbent import Answer, Incumbent
from .stationarity import Certificate, certify
from .ties import Worst, worst_response
from .verdict import Verdict

_HAIR = 1e-9
_SAME_VALUE = 1e-8
_TIE_WORK = 0.5


class Verifier:
    def __init__(
        self, model: Model, followers: Followers, forms: Forms, incumbent: Incumbent, pessimistic: bool = False
    ) -> None:
        self._model = model
        self._followers = followers
        self._forms = forms
        self._incumbent = incumbent
        self.bilevel = model.bilevel
        self._pessimistic = pessimistic
        self.runaway = ""  # why the problem is unbounded, if it is a price that grows
        self.worst: Worst | None = None  # among the best responses at the answer, once that is known
        self._last_checked: tuple[bytes, Verdict] | None = None
        self.fault = ""  # why the last point was rejected
        self.pending: tuple[Vector, str] | None = None  # a method's best iterate, not yet checked

    def offer(
        self,
        point: Vector,
        method: str,
        certificate: Certificate | None = None,
        lifted: bool = False,
        strictly: bool = False,
    ) -> Verdict:
        """Check a point, and keep it if it is the best so far. `lifted` says that it is a point of the KKT form."""
        bilevel, followers = self._model.bilevel, self._followers
        z = np.clip(point[: bilevel.n], bilevel.lower, bilevel.upper)
        if not largest(self._model.in_file(z)) < INFINITE:
            self.fault = f"a variable is at {INFINITE:g} or more, which counts as infinite"
            return Verdict(self.fault, np.inf)
        # Rounded before the check, so that no big-M leaks through an integer of 1e-7.
        whole = np.round(z[bilevel.integers])
        z[bilevel.integers] = np.where(np.abs(z[bilevel.integers] - whole) <= FEASIBILITY, whole, z[bilevel.integers])
        # KKT conditions pin y down unless the follower's minimum is flat, which a QP's is not. An LP's vertex is exact.
        structure = self._model.structure
        pinned = structure.has_linear_followers
        if lifted:
            pinned = all(follower.is_at_most_quadratic for follower in structure.followers)
        exact = None if pinned else followers.refined(z)
        if exact is not None and check_feasibility(self._model, exact).passed:
            z, certificate, lifted = exact, None, False
        z = self._on_bounds(z)
        verdict = self._check(z)
        exact = followers.refined(z) if pinned and verdict.better is not None else None
        if exact is not None and self._check(exact).passed:
            z, certificate, lifted, verdict = exact, None, False, self._check(exact)
        if verdict.repriced is not None:
            z, certificate, lifted, verdict = verdict.repriced, None, False, self._check(verdict.repriced)
        if verdict.passed and self._pessimistic and (fault := self._worse_tie(z)):
            verdict = Verdict(fault)
        self.fault = verdict.fault
        if verdict.passed:
            w = np.r_[z, point[bilevel.n : len(self._forms.kkt.mpec.lower)]] if lifted else None
            self._incumbent.keep(Answer(z, bilevel.objective.value(z), verdict, method, w, certificate), strictly)
        return verdict

    def _check(self, z: Vector) -> Verdict:
        if self._last_checked is None or self._last_checked[0] != z.tobytes():
            self._last_checked = z.tobytes(), check(self._model, self._followers.players, z)
        return self._last_checked[1]

    def prefers_another(self, z: Vector) -> bool:
        """Whether a follower is shown to move from z, or to have no best response there."""
        verdict = self._check(z)
        return verdict.better is not None or verdict.endless

    def _worse_tie(self, z: Vector) -> str:
        merged, value = self._followers.merged, self._model.bilevel.objective.value(z)
        worst = None if merged is None else worst_response(merged, z, TRUE_TIE)
        if worst is not None and worst.broken is not None:
            return f"another best reply breaks {self._model.side_name(*worst.broken)}"
        if worst is None or not worst.exact:
            return "the follower's worst reply is not known"
        margin = _SAME_VALUE * max(self._model.bilevel.objective_unit, abs(value))
        return "another best reply is worse for the leader" if worst.value > value + margin else ""

    def look_for_ties(self) -> None:
        """Find what the answer owes to the follower's goodwill, if a little work tells."""
        best, followers = self._incumbent.best, self._followers
        if best is None or followers.merged is None:
            return
        if self._pessimistic:
            self.worst = Worst(best.z, best.value, exact=True)
            return
        for tie in (NEAR_TIE, 0.0):
            worst = worst_response(followers.merged, best.z, tie, _TIE_WORK)
            if worst is None or worst.z is best.z or check_followers(self._model, followers.players, worst.z).passed:
                self.worst = worst
                return

    def note_runaway(self, direction: Vector) -> None:
        """F falls for ever this way. If only prices move, the cure is not a bound on the leader's decisions."""
        bilevel, sizes = self._model.bilevel, np.abs(direction[: self._model.n])
        moving = np.flatnonzero(sizes > 1e-3 * sizes.max())
        if len(rising := np.intersect1d(moving, bilevel.prices.column)) and not np.isin(moving, bilevel.y).any():
            row = self._model.row_name(bilevel.prices.row[np.searchsorted(bilevel.prices.column, rising[0])])
            self.runaway = (
                f"the price {self._model.variable_names(rising)} can grow without limit, since the follower has no "
                f"room left to meet {row}; cap the price, or give that row a shortage variable with a cost"
            )

    def _on_bounds(self, z: Vector) -> Vector:
        """An interior-point method leaves 1e-11 where it means 0. Close such gaps if no function notices."""
        model = self._model
        lower, upper = model.bilevel.lower, model.bilevel.upper
        snapped = np.where(z - lower <= _HAIR, lower, np.where(upper - z <= _HAIR, upper, z))
        unnoticed = np.isclose(model.functions(snapped), model.functions(z), rtol=1e-9, atol=10 * _HAIR * model.norms)
        return snapped if unnoticed.all() else z

    def as_posed(self, z: Vector) -> Vector | None:
        """z if it passes the final check, or for a pessimistic leader the worst response at its x. Nothing is kept."""
        followers = self._followers
        if self._pessimistic:
            assert followers.merged is not None
            response = followers.best_response(z)
            worst = worst_response(followers.merged, response.z, TRUE_TIE) if response.found else None
            if worst is None or not worst.exact or worst.broken is not None or worst.value == np.inf:
                return None
            z = worst.z
        return z if self._check(z).passed else None

    def conclude(self, z: Vector, method: str) -> None:
        """Offer a method's last point, or failing that the better response that the check found there."""
        for _ in range(3):
            verdict = self.offer(z, method)
            if verdict.better is None:
                break
            z = verdict.better[1].point
        self.pending = None

    def note(self, z: Vector, method: str) -> None:
        """Remember a feasible iterate, to be checked and returned if a limit cuts the method short."""
        objective = self._model.bilevel.objective
        if self.pending is None or objective.value(z) < objective.value(self.pending[0]):
            self.pending = z, method

    def conclude_pending(self) -> None:
        if self.pending is not None and self._incumbent.improves(self._model.bilevel.objective.value(self.pending[0])):
            self.conclude(*self.pending)

    def certify_best(self, test: bool = True) -> None:
        """Give the best point the followers' multipliers, if they have any, and with `test` its certificate."""
        best = self._incumbent.best
        if best is None:
            return
        if (w := best.w) is None:
            if (response := self._followers.at_answer(best.z)).multipliers is None:
                return
            w = self._forms.kkt.lift(response.z, response.multipliers)
        if test and best.certificate is None:
            kkt = self._forms.kkt
            self._incumbent.annotate(w, certify(kkt, kkt.mpec, w, self._followers.clock))
        else:
            self._incumbent.annotate(w, best.certificate)

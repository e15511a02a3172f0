"""The one way by which a solver's point becomes an answer: through the final check."""

from __future__ import annotations

import numpy as np

from bilevel_nl._core.tolerances import FEASIBILITY, INFINITE, NEAR_TIE, TRUE_TIE
from bilevel_nl._follower.followers import Followers
from bilevel_nl._model.algebra.sparse import Vector, largest
from bilevel_nl._model.model import Model
from bilevel_nl._reformulations.forms import Forms

from .duals import duals_of, duals_with_linking
from .feasibility import check_feasibility
from .final import check, check_followers
from .incumbent import Answer, Incumbent
from .original import check_original, defined_as_written, require_exact_model
from .stationarity import Certificate, certify
from .ties import Worst, worst_response
from .verdict import Verdict

_SNAP_DISTANCE = 1e-9  # a variable this near a bound is put on it; an interior-point method leaves about 1e-11
_SNAP_CHANGE = 10 * _SNAP_DISTANCE  # of a function's coefficients: what snapping a few variables may do to its value
_WORSE_TIE_MARGIN = 1e-8  # of F: a tied response must be worse by this, the default gap, to fail a pessimistic point
_TIE_REPORT_WORK = 0.5  # for the optimistic message's line on ties, which is only advice
_MOVING_SHARE = 1e-3  # of a ray's largest entry; a variable that moves less is not named as growing
_MOST_REFUSED = 10  # better points that break a bound which presolve dropped. After these, it is taken to bind
_CONCLUDING_OFFERS = 3  # a point, and then up to two better responses that the check finds in turn


class Verifier:
    def __init__(
        self, model: Model, followers: Followers, forms: Forms, incumbent: Incumbent, pessimistic: bool = False
    ) -> None:
        self._model = model
        self._followers = followers
        self._forms = forms
        self._incumbent = incumbent
        self._pessimistic = pessimistic
        self._last_checked: tuple[bytes, Verdict] | None = None
        self.bilevel = model.bilevel
        self.fault = ""  # why the last point was rejected
        self.unbounded_price = ""  # why the problem is unbounded, if it is a price that grows
        self.worst: Worst | None = None  # among the best responses at the answer, once that is known
        self.refused = np.inf  # the least F among the points that failed only on the model as it was written
        self._better_refused = 0
        self._linked_duals: Vector | None = None
        self.pending: tuple[Vector, str] | None = None  # a method's best iterate with its name, not yet checked

    # Points

    def offer(
        self,
        point: Vector,
        method: str,
        certificate: Certificate | None = None,
        lifted: bool = False,
        strictly: bool = False,
    ) -> Verdict:
        """Check a point, and keep it if it is the best so far.

        `lifted` says that it is a point of the KKT form, and `strictly` that it wins even within a tie.
        The point may be mended first, but what is kept is always exactly what has passed the check.
        """
        bilevel = self.bilevel
        z = np.clip(point[: bilevel.n], bilevel.lower, bilevel.upper)
        if not largest(self._model.in_file(z)) < INFINITE:
            self.fault = f"a variable is at {INFINITE:g} or more, which counts as infinite"
            return Verdict(self.fault, np.inf)
        z, verdict, has_moved = self._mend_and_check(self._with_whole_integers(z), lifted)
        if verdict.passed and self._pessimistic and (fault := self._fault_of_a_tie(z)):
            verdict = Verdict(fault)
        self.fault = verdict.fault
        if not verdict.passed:
            return verdict

        if has_moved:  # the solver's multipliers and certificate were of another point
            certificate = None
            lifted = False
        w = np.r_[z, point[bilevel.n : len(self._forms.kkt.mpec.lower)]] if lifted else None
        self._incumbent.keep(Answer(z, bilevel.objective.value(z), verdict, method, w, certificate), strictly)
        return verdict

    def _mend_and_check(self, z: Vector, lifted: bool) -> tuple[Vector, Verdict, bool]:
        """z with an exact response and valid duals if it is near those, its verdict, and whether that moved it.

        A follower's gap of 1e-8 can buy the leader 1e-4. So y is refined before the check, unless the solver's is
        likely to be exact already; it is then refined only if the check fails.
        """
        has_moved = False
        is_likely_exact = self._is_likely_exact(lifted)
        if not is_likely_exact:
            refined = self._refined(z)
            if refined is not None and check_feasibility(self._model, refined).passed:
                z = refined
                has_moved = True
        z = defined_as_written(self._model, self._model.tightened(self._snapped_to_bounds(z)))
        verdict = self._check(z)
        if is_likely_exact and verdict.better is not None:
            refined = self._refined(z)
            if refined is not None and self._check(refined).passed:
                z = refined
                verdict = self._check(z)
                has_moved = True
        if verdict.repriced is not None:
            z = self._model.tightened(verdict.repriced)
            verdict = self._check(z)
            has_moved = True
        return z, verdict, has_moved

    def _refined(self, z: Vector) -> Vector | None:
        refined = self._followers.refined(z)
        return None if refined is None else self._model.tightened(refined)

    def _is_likely_exact(self, lifted: bool) -> bool:
        """An LP's vertex is exact. KKT conditions pin y down unless its minimum is flat, which a QP's is not."""
        structure = self._model.structure
        if lifted:
            return all(follower.is_at_most_quadratic for follower in structure.followers)
        return structure.has_linear_followers

    def _with_whole_integers(self, z: Vector) -> Vector:
        """Rounded before the check, so that no big-M leaks through an integer of 1e-7."""
        values = z[self.bilevel.integers]
        whole = np.round(values)
        z[self.bilevel.integers] = np.where(np.abs(values - whole) <= FEASIBILITY, whole, values)
        return z

    def _snapped_to_bounds(self, z: Vector) -> Vector:
        """An interior-point method leaves 1e-11 where it means 0. Close such gaps if no function notices."""
        model = self._model
        lower, upper = self.bilevel.lower, self.bilevel.upper
        snapped = np.where(upper - z <= _SNAP_DISTANCE, upper, z)
        snapped = np.where(z - lower <= _SNAP_DISTANCE, lower, snapped)
        after = model.functions(snapped)
        before = model.functions(z)
        is_unnoticed = np.isclose(after, before, rtol=_SNAP_DISTANCE, atol=_SNAP_CHANGE * model.norms)
        if not is_unnoticed.all() or np.array_equal(snapped, z):
            return z
        # Where a variable's unit is large, even so small a move can take a row past its tolerance.
        breaks_a_row = not check_feasibility(model, snapped).passed and check_feasibility(model, z).passed
        return z if breaks_a_row else snapped

    def _check(self, z: Vector) -> Verdict:
        key = z.tobytes()
        if self._last_checked is not None:
            last_key, verdict = self._last_checked
            if key == last_key:
                return verdict
        verdict = check(self._model, self._followers.players, z)
        if verdict.passed:
            verdict = check_original(self._model, z, verdict)
            if not verdict.passed:
                self._note_refusal(self.bilevel.objective.value(z))
        self._last_checked = key, verdict
        return verdict

    def _note_refusal(self, value: float) -> None:
        self.refused = min(self.refused, value)
        if self._incumbent.improves(value):
            self._better_refused += 1
        if self._better_refused > _MOST_REFUSED:
            require_exact_model(self._model)

    def prefers_another(self, z: Vector) -> bool:
        """Whether a follower is shown to move from z, or to have no best response there."""
        verdict = self._check(z)
        return verdict.better is not None or verdict.has_no_best_response

    def conclude(self, z: Vector, method: str) -> None:
        """Offer a method's last point, or failing that the better response that the check found there."""
        for _ in range(_CONCLUDING_OFFERS):
            verdict = self.offer(z, method)
            if verdict.better is None:
                break
            _, response = verdict.better
            z = response.point
        self.pending = None

    def note(self, z: Vector, method: str) -> None:
        """Remember a feasible iterate, to be checked and returned if a limit cuts the method short."""
        if self.pending is None or self.bilevel.objective.value(z) < self._pending_value():
            self.pending = z, method

    def conclude_pending(self) -> None:
        if self.pending is not None and self._incumbent.improves(self._pending_value()):
            self.conclude(*self.pending)

    def _pending_value(self) -> float:
        assert self.pending is not None
        z, _ = self.pending
        return self.bilevel.objective.value(z)

    def certify_best(self, test: bool = True) -> None:
        """Give the best point the followers' multipliers, if they have any, and with `test` its certificate."""
        best = self._incumbent.best
        if best is None:
            return
        w = best.w
        if w is None:
            response = self._followers.at_verified_point(best.z)
            if response.multipliers is None:
                return
            w = self._forms.kkt.lift(response.z, response.multipliers)
        certificate = best.certificate
        if test and certificate is None:
            kkt = self._forms.kkt
            certificate = certify(kkt, kkt.mpec, w, self._followers.clock)
        self._incumbent.annotate(w, certificate)

    def complete_duals(self, seed: int) -> None:
        """Work out any duals of the best point that need a solve. It must not change afterwards."""
        if self._incumbent.best is not None:
            self._linked_duals = duals_with_linking(self._incumbent.best, self._model, self._followers.clock, seed)

    def duals(self, answer: Answer) -> Vector | None:
        """Of the best point: for each of the file's variables, and then each of its rows."""
        return duals_of(answer, self._model, self._forms) if self._linked_duals is None else self._linked_duals

    # Ties

    def _fault_of_a_tie(self, z: Vector) -> str:
        """For a pessimistic leader: empty only if every best response at z's x keeps its rows, and none is worse."""
        merged = self._followers.merged
        worst = None if merged is None else worst_response(merged, z, TRUE_TIE)
        if worst is not None and worst.broken is not None:
            return f"another best reply breaks {self._model.side_name(*worst.broken)}"
        if worst is None or not worst.exact:
            return "the follower's worst reply is not known"
        value = self.bilevel.objective.value(z)
        margin = _WORSE_TIE_MARGIN * max(self.bilevel.objective_unit, abs(value))
        return "another best reply is worse for the leader" if worst.value > value + margin else ""

    def look_for_ties(self) -> None:
        """Find what the answer owes to the follower's goodwill, if a little work tells."""
        best = self._incumbent.best
        followers = self._followers
        if best is None or followers.merged is None:
            return
        if self._pessimistic:  # the check has shown that no tie is worse
            self.worst = Worst(best.z, best.value, exact=True)
            return
        for tie in (NEAR_TIE, 0.0):  # a near tie counts only if the final check would pass that response too
            worst = worst_response(followers.merged, best.z, tie, _TIE_REPORT_WORK)
            if worst is None or worst.z is best.z or check_followers(self._model, followers.players, worst.z).passed:
                self.worst = worst if worst is None else self._without_added_rows(worst)
                return

    def _without_added_rows(self, worst: Worst) -> Worst | None:
        """The leader's added variables follow y. A search that took them for decisions tells nothing."""
        added_to_x = np.intersect1d(self._model.added, self.bilevel.x)
        rows = self.bilevel.rows.pattern.take_columns(added_to_x).row
        return worst if worst.only or not self.bilevel.is_coupling_row[rows].any() else None

    # Rays

    def as_posed(self, z: Vector) -> Vector | None:
        """z if it passes the final check, or for a pessimistic leader the worst response at its x. Nothing is kept."""
        require_exact_model(self._model)
        point = self._worst_response_at(z) if self._pessimistic else self._model.tightened(z)
        if point is None or not self._check(point).passed:
            return None
        return point

    def _worst_response_at(self, z: Vector) -> Vector | None:
        """None unless it is known, has a finite F, and every best response keeps the leader's rows."""
        merged = self._followers.merged
        assert merged is not None
        response = self._followers.best_response(z)
        if not response.found:
            return None
        worst = worst_response(merged, response.z, TRUE_TIE)
        if worst is None or not worst.exact or worst.broken is not None or worst.value == np.inf:
            return None
        return worst.z

    def note_unbounded_direction(self, direction: Vector) -> None:
        """F falls for ever this way. If a price grows while y stays, the cure is no bound on the leader's decisions."""
        model = self._model
        prices = self.bilevel.prices
        sizes = np.abs(direction[: model.n])
        moving = np.flatnonzero(sizes > _MOVING_SHARE * sizes.max())
        growing = np.intersect1d(moving, prices.column)
        if not len(growing) or np.isin(moving, self.bilevel.y).any():
            return
        row = model.row_name(prices.row[np.searchsorted(prices.column, growing[0])])
        self.unbounded_price = (
            f"the price {model.variable_names(growing)} can grow without limit, since the follower has no "
            f"room left to meet {row}; cap the price, or give that row a shortage variable with a cost"
        )

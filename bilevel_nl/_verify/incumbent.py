"""The best verified point of a run."""

from __future__ import annotations

from dataclasses import dataclass, replace

from bilevel_nl._model.algebra.sparse import Vector
from bilevel_nl._model.bilevel import Bilevel

from .stationarity import Certificate
from .verdict import Verdict

_LEAST_VARYING_SHARE = 1e-4  # of F: at the usual gap, any less would ask for digits that F does not have
_TOLS_PER_GAP = 100  # the default gap is this far below tol, so that a proof is finer than a local solver's point
_LOOSEST_USUAL_GAP = 1e-6  # a loose tol is for local solvers, and must not loosen what code 0 means
_TIE_IN_TOLS = 0.1  # two descents to one optimum end nearer than this, and two optima are seldom as near


@dataclass(frozen=True)
class Answer:
    """A point that has passed the final check."""

    z: Vector
    value: float  # scaled, and to be minimised
    verdict: Verdict
    method: str
    w: Vector | None = None  # in the KKT form, if the follower's multipliers are known
    certificate: Certificate | None = None  # None until it is tested

    @property
    def stationarity(self) -> str | None:
        return self.certificate.kind if self.certificate else None


def _rank_within_a_tie(answer: Answer) -> tuple[bool, bool, float]:
    """First those that are stationary, then those that were tested, and then the lower."""
    return not answer.stationarity, answer.certificate is None, answer.value


class Incumbent:
    """Only its own methods change it. Values are scaled, and are to be minimised."""

    def __init__(self, bilevel: Bilevel, tol: float, gap: float | None = None) -> None:
        self.tol = tol
        self.usual_gap = min(tol / _TOLS_PER_GAP, _LOOSEST_USUAL_GAP)
        self.proof_gap = self.usual_gap if gap is None else gap  # relative to the size of F
        self._unit = bilevel.objective_unit
        self._constant = float(bilevel.objective.constant[0])
        self._best: Answer | None = None
        self._lowest: Answer | None = None

    @property
    def best(self) -> Answer | None:
        return self._best

    @property
    def lowest(self) -> Answer | None:
        """The best, or a point that lost to it within a tie for want of a certificate."""
        return self._lowest

    def size(self, value: float) -> float:
        """What differences in F are relative to. It is at most max(1, |F|).

        A constant in F adds to it only through the floor of `_LEAST_VARYING_SHARE` times |F|.
        """
        varying = min(abs(value), abs(value - self._constant))
        return max(self._unit, varying, _LEAST_VARYING_SHARE * abs(value))

    def tie(self, value: float) -> float:
        """Objective values this near are the same optimum."""
        return _TIE_IN_TOLS * self.tol * (self._unit + min(abs(value), self.size(value)))

    def allowed_gap(self, value: float) -> float:
        """A bound this near to the value proves it."""
        return self.proof_gap * self.size(value)

    def improves(self, value: float) -> bool:
        return self._best is None or value < self._best.value - self.tie(self._best.value)

    def lacks_certificate_at(self, value: float) -> bool:
        """Whether a certificate for a point of this value would be news."""
        best = self._best
        if best is None or best.stationarity:
            return False
        return value <= best.value + self.tie(best.value)

    def keep(self, answer: Answer, strictly: bool = False) -> None:
        """Within a tie, a certified point beats one that is not. A proof needs the lower value, and says `strictly`."""
        best = self._best
        if self._lowest is None or answer.value < self._lowest.value:
            self._lowest = answer
        if best is None or self.improves(answer.value) or (strictly and answer.value < best.value):
            self._best = answer
        elif answer.value <= best.value + self.tie(best.value):
            self._best = min(best, answer, key=_rank_within_a_tie)

    def annotate(self, w: Vector, certificate: Certificate | None) -> None:
        """Add what has been learnt of the best point."""
        best = self._best
        assert best is not None
        self._best = replace(best, w=w, certificate=certificate)

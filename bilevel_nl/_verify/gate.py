"""The one place where evidence becomes a claim: code 0, 200 or 300, or a `bound`.

A method never says that anything is proved. It hands over a `Bound` or a ray, and asks what that has settled.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import Enum, auto

from bilevel_nl._core.errors import Clash, Code
from bilevel_nl._model.algebra.sparse import Vector

from .incumbent import Answer, Incumbent
from .rays import along_ray
from .verifier import Verifier

_CONTRADICTION = 1e-6  # of F: a verified point holds its rows only to this, and may pass a true bound by as much
_LEAST_GAP_SHOWN = 1e-4  # a smaller one would be printed as 0.00%


class Approach(Enum):
    """Why the infimum of F may be a value that no point attains."""

    TIE = auto()  # a pessimistic leader must stop short of a tie
    OPEN_ROW = auto()  # x must stop short of a limit at which an integer follower gains another response


# The gap that then counts as closed, in multiples of `tol`. Before an open row, x stops far enough off that another
# solver would not take the limit for reached.
_APPROACH_GAPS = {Approach.TIE: 1, Approach.OPEN_ROW: 10}


@dataclass(frozen=True)
class Source:
    method: str
    library: str = ""  # whose tree it rests on; empty if every step was checked on the model's own numbers
    solves_follower: bool = False  # whether it has itself shown, exactly, that the best point holds a best response


@dataclass(frozen=True)
class Bound:
    """No feasible point has a lower F, which is scaled. An infinite one says that there is no feasible point."""

    value: float
    source: Source
    risk: str = ""  # why an assumption of the source may fail, as the range that its library treats exactly
    approach: Approach | None = None
    reason: str = ""  # of an infinite one, for the message

    @property
    def needs_a_library(self) -> bool:
        return bool(self.source.library)


@dataclass(frozen=True)
class Claim:
    code: Code
    reason: str = ""
    library: str = ""
    gap: float = 0.0  # of code 0, relative to max(1, |F|)


def claim_of(clash: Clash) -> Claim:
    """Two limits that cross are found before there is a run."""
    return Claim(Code.INFEASIBLE, clash.reason)


class Gate:
    """What it says follows the best point: a bound that a later point contradicts is gone from then on.

    Another thread may read it while a method adds to it.
    """

    def __init__(self, incumbent: Incumbent, verifier: Verifier) -> None:
        self._incumbent = incumbent
        self._verifier = verifier
        self._highest: dict[Source, Bound] = {}
        self._risks: dict[Source, str] = {}  # of the last bound from each
        self._ray: tuple[Vector, Vector] | None = None  # a point and a direction
        self._ray_is_proof = False

    # Evidence

    def add(self, bound: Bound) -> None:
        """One with a risk counts for nothing, and is kept only to tell the user why there is no proof."""
        if not bound.value > -math.inf:
            return
        self._risks[bound.source] = bound.risk
        if bound.risk:
            return
        known = self._highest.get(bound.source)
        if known is None or bound.value >= known.value:
            self._highest[bound.source] = bound
        # The best point may have won a tie by its certificate, while only the lower one is within the gap.
        lowest = self._incumbent.lowest
        if lowest is not None and not self.proved and self._closing(lowest) is not None:
            self._incumbent.keep(lowest, strictly=True)

    def withdraw(self, source: Source) -> None:
        """A search that has ended in an error may have gone wrong before it."""
        self._highest.pop(source, None)

    def add_ray(self, point: Vector, direction: Vector, method: str, exact: bool = True) -> bool:
        """Of a branch on which F falls for ever. It counts if verified points bear that out in the problem as posed.

        Unless the branch is `exact`ly one of that problem, those points are all that there is, and prove nothing.
        """
        verifier = self._verifier
        start = along_ray(verifier.bilevel, point, direction, verifier.as_posed)
        if start is None:
            return False
        verdict = verifier.offer(start, method)
        if not verdict.passed:
            return False
        self._ray_is_proof = exact and verdict.proved
        verifier.note_unbounded_direction(direction)
        self._ray = point, direction
        return True

    @property
    def evidence(self) -> list[Bound]:
        """The bounds that stand."""
        if self._ray is not None:
            return []
        return [bound for bound in list(self._highest.values()) if not self._is_contradicted(bound)]

    @property
    def ray(self) -> tuple[Vector, Vector] | None:
        return self._ray

    def _is_contradicted(self, bound: Bound) -> bool:
        """A verified point below a bound shows that its source has gone wrong."""
        lowest = self._incumbent.lowest
        if lowest is None:
            return False
        return bound.value > lowest.value + _CONTRADICTION * self._incumbent.size(lowest.value)

    # Claims

    def _gap_for(self, bound: Bound) -> float:
        incumbent = self._incumbent
        if bound.approach is None:
            return incumbent.proof_gap
        return max(incumbent.proof_gap, _APPROACH_GAPS[bound.approach] * incumbent.tol)

    def _closing(self, answer: Answer) -> Bound | None:
        """A bound that proves the answer optimal, and a checked one if there is a choice.

        The answer is feasible if its follower is proved. Then  bound <= optimum <= F,  and so
        F - bound <= gap * size  shows that no point is better by more than the gap.
        """
        if not answer.verdict.proved:  # a follower that was only searched may have a better response
            return None
        size = self._incumbent.size(answer.value)
        closing = [bound for bound in self.evidence if bound.value >= answer.value - self._gap_for(bound) * size]
        return min(closing, key=lambda bound: (bound.needs_a_library, self._gap_for(bound)), default=None)

    @property
    def claim(self) -> Claim | None:
        best = self._incumbent.best
        if self._ray is not None:
            return self._claim_of_ray()
        if best is None:
            return self._claim_of_infeasibility()
        return self._claim_of_optimality(best)

    def _claim_of_ray(self) -> Claim:
        if self._ray_is_proof:
            reason = "the objective improves for ever along feasible points (proved); bound the variables"
            return Claim(Code.UNBOUNDED, reason)
        return Claim(Code.DIVERGING, "verified points keep improving along a ray; bound the variables")

    def _claim_of_infeasibility(self) -> Claim | None:
        infinite = [bound for bound in self.evidence if bound.value == math.inf]
        if not infinite:
            return None
        bound = min(infinite, key=lambda bound: bound.needs_a_library)
        return Claim(Code.INFEASIBLE, bound.reason, bound.source.library)

    def _claim_of_optimality(self, best: Answer) -> Claim | None:
        """It rests on a library if the bound does, or if the proof of the follower's response does."""
        bound = self._closing(best)
        if bound is None:
            return None
        library = bound.source.library
        if not library and not bound.source.solves_follower:
            library = best.verdict.library
        return Claim(Code.GLOBAL, library=library, gap=self._gap_for(bound))

    @property
    def settled(self) -> bool:
        """Whether there is nothing left to search for."""
        return self.claim is not None

    @property
    def proved(self) -> bool:
        """Whether the best point is optimal."""
        claim = self.claim
        return claim is not None and claim.code is Code.GLOBAL

    @property
    def bound(self) -> Bound | None:
        """The highest finite one that stands."""
        finite = [bound for bound in self.evidence if bound.value < math.inf]
        return max(finite, key=lambda bound: (bound.value, not bound.needs_a_library), default=None)

    @property
    def bound_on_objective(self) -> float | None:
        """In the file's terms, and never past the best point, which holds its rows only to a tolerance."""
        bound = self.bound
        best = self._incumbent.best
        if bound is None:
            return None
        value = bound.value if best is None else min(bound.value, best.value)
        return value / self._verifier.bilevel.scale + 0.0  # adding zero turns -0 into 0

    @property
    def withheld(self) -> str:
        """Why evidence that was handed over has not become a claim, if that is so."""
        best = self._incumbent.best
        if self.settled:
            return ""
        for bound in list(self._highest.values()):
            if self._is_contradicted(bound):
                return f"a verified point is better than the bound from {bound.source.method}, which is dropped"
        if best is not None and not best.verdict.proved and self.bound is not None:
            return "the follower is only searched"
        return next(filter(None, list(self._risks.values())), "")

    def standing(self) -> str:
        """The bound in the file's terms, and the gap relative to max(1, |F|)."""
        bound = self.bound_on_objective
        best = self._incumbent.best
        if bound is None:
            return "no bound"
        if best is None:
            return f"bound {bound:.10g}"
        value = best.value / self._verifier.bilevel.scale
        gap = abs(value - bound) / max(1, abs(value))
        if gap > 1:
            return f"bound {bound:.10g}, gap over 100%"
        if 0 < gap < _LEAST_GAP_SHOWN:
            return f"bound {bound:.10g}, gap under 0.01%"
        return f"bound {bound:.10g}, gap {gap:.2%}"

"""B-stationarity: no feasible direction of the linearised problem, on any branch, lowers the objective.

The test is the linear MPEC of Scheel and Scholtes (Math. Oper. Res. 25, 2000), in a small box:

    minimise F'(w) d  subject to the linearised rows and bounds, and complementarity of each biactive pair.

The point is B-stationary if the least value is zero. It is strongly stationary if that is so even with the biactive
pairs left out, which one LP or one vector of multipliers can show. Otherwise a tree over those pairs decides.

The box follows each variable's size, and the tolerance is in the units of F and not of its largest coefficient. So
neither a change of units nor a penalty beside the costs can hide a direction.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bilevel_nl._backends.checked.evidence import Evidence
from bilevel_nl._backends.checked.program import CheckedProgram
from bilevel_nl._backends.complementarity.tree import ComplementarityTree
from bilevel_nl._backends.continuous.qp import solve_convex
from bilevel_nl._backends.outcome import Outcome, Status
from bilevel_nl._core.clock import Clock
from bilevel_nl._core.tolerances import FEASIBILITY, ROUNDING
from bilevel_nl._model.algebra.sparse import Mask, Vector
from bilevel_nl._model.bilevel import Multipliers
from bilevel_nl._model.mpec import Mpec
from bilevel_nl._reformulations.flatness import rescaled_at
from bilevel_nl._reformulations.kkt import KktForm

from .apex import has_settled_directions
from .regularity import has_unique_multipliers, is_near_a_kink

_DIRECTION_BOX = 1e-3  # of each variable's size: small enough that few inactive rows are met inside it
_BIACTIVE_SIDE = 1e-4  # an interior-point method leaves a side that is zero, with no multiplier, about this far out
_SHARPENING = 100  # a solve to the last digits leaves such a side this many times nearer
_LEAST_ACTIVE_DISTANCE = 1e-9  # a row this near its limit is active even at an exact point, which LP solvers leave so
_DESCENT_SLOPE = 1e-5  # a direction descends if F falls faster than this, as each variable moves by its own size
_OBJECTIVE_UNITS = 100  # in |F|: slopes are relative to this part of a large F, so that its rounding is no descent
_VARIABLES_PER_TOLERANCE = 200  # each variable of the box brings its own rounding, so the tolerance grows beyond this
_STATIONARY_POINT_ERROR = 1e-6  # of w, relative to its size: what a local solver may leave, and so must be excused
_DIRECTION_GAP = 1e-3  # relative: the tree needs only the sign of the least slope
_CERTIFICATE_WORK = 2.0  # for each LP and for the tree, so that a test never costs more than a descent
_OTHER_MULTIPLIERS_WORK = 0.5  # less, since that search can only withdraw a certificate
_MOST_SIMPLEX_COLUMNS = 10_000  # with more, the simplex method would not finish within that work
_RELEASE_STEP = 1e-7  # off a bound: enough to put the point on the other branch, too little to change F


@dataclass(frozen=True)
class Certificate:
    kind: str | None  # "strong", "B", or None if no test passed
    multipliers: Multipliers | None = None  # of the single-level form
    better: Vector | None = None  # a point a short way along a direction of descent

    @property
    def summary(self) -> str:
        if self.kind:
            return f"{self.kind} stationarity"
        return "no certificate" if self.better is None else "a direction descends"


def certify(
    kkt: KktForm, mpec: Mpec, w: Vector, clock: Clock, multipliers: Multipliers | None = None, sharp: bool = False
) -> Certificate:
    """`mpec` is the KKT form, with any cuts. The multipliers, if given, are a guess that may save an LP.

    `sharp` says that w was solved to the last digits, so that a small side is truly positive.
    """
    certificate = _in_suitable_units(kkt, mpec, w, clock, multipliers, sharp)
    if certificate.kind is None or has_settled_directions(kkt, w):
        return certificate
    return replace(certificate, kind=None)


def _in_suitable_units(
    kkt: KktForm, mpec: Mpec, w: Vector, clock: Clock, multipliers: Multipliers | None, sharp: bool
) -> Certificate:
    rescaled = rescaled_at(kkt, mpec, w)
    if rescaled is None:
        return _certify(kkt, mpec, w, clock, multipliers, sharp)
    guess = None if multipliers is None else rescaled.multipliers_in(multipliers)
    inner = _certify(kkt, rescaled.mpec, w / rescaled.units, clock, guess, sharp)
    return Certificate(
        kind=inner.kind,
        multipliers=None if inner.multipliers is None else rescaled.multipliers_out(inner.multipliers),
        better=None if inner.better is None else inner.better * rescaled.units,
    )


def _certify(
    kkt: KktForm, mpec: Mpec, w: Vector, clock: Clock, multipliers: Multipliers | None, sharp: bool
) -> Certificate:
    infeasibility = mpec.infeasibility(w)
    if not infeasibility <= FEASIBILITY or is_near_a_kink(mpec, w):
        return Certificate(None, multipliers)
    directions = _Directions(kkt, mpec, w, clock, infeasibility, sharp)
    if not directions.model.is_finite():
        return Certificate(None, multipliers)

    certificate = directions.test(multipliers)
    if certificate.kind is None or has_unique_multipliers(kkt.bilevel, w):
        return certificate
    # The leader may also move with other multipliers of the follower's (Dempe and Dutta, Math. Program. 131, 2012).
    better = directions.with_other_multipliers()
    return certificate if better is None else Certificate(None, certificate.multipliers, better)


class _Directions:
    """The linear MPEC at w. Its variable d is the step over `_DIRECTION_BOX`, so its values are slopes."""

    def __init__(self, kkt: KktForm, mpec: Mpec, w: Vector, clock: Clock, infeasibility: float, sharp: bool) -> None:
        self._mpec = mpec
        self._w = w
        self._clock = clock
        self._sizes = np.maximum(np.abs(w), 1)

        self._sides = mpec.pairs.sides(w)
        self._branch = mpec.pairs.smaller(w)
        zero = _BIACTIVE_SIDE / _SHARPENING if sharp else _BIACTIVE_SIDE
        self._biactive = self._sides.max(axis=1) <= zero

        self._size_of_F = abs(mpec.objective.value(w) - mpec.objective.constant[0])
        self._unit = max(kkt.bilevel.objective_unit, min(1.0, self._size_of_F / _OBJECTIVE_UNITS))
        self._tolerance = _DESCENT_SLOPE * self._unit * max(1.0, len(w) / _VARIABLES_PER_TOLERANCE)

        n = kkt.bilevel.n
        active = max(_LEAST_ACTIVE_DISTANCE, 2 * infeasibility)
        self.model = mpec.linearised(w, np.arange(n), _DIRECTION_BOX * self._sizes[:n], _DIRECTION_BOX, active)

    def test(self, multipliers: Multipliers | None) -> Certificate:
        """From the cheapest proof to the dearest: given multipliers, then one LP, and then the tree."""
        is_large = len(self._w) > _MOST_SIMPLEX_COLUMNS
        if multipliers is None and not is_large:
            on_branch = solve_convex(self.model.on_branch(self._branch), self._clock, _CERTIFICATE_WORK)
            if on_branch.solved:
                multipliers = on_branch.multipliers

        if multipliers is not None:
            if self._show_strong(multipliers):
                return Certificate("strong", multipliers)
            self.model = replace(self.model, cost=self.model.cost - self._excused(multipliers.rows))
            if self._show_strong(multipliers):
                return Certificate("strong", multipliers)
            if is_large:
                return Certificate(None, multipliers, self._released(multipliers))

        relaxed, is_strong = self._solve_without_biactive_pairs()
        if is_strong:
            return Certificate("strong", relaxed.multipliers)
        if relaxed.status is Status.FAILED:
            return Certificate(None, multipliers)

        tree = self._search(self._biactive, _CERTIFICATE_WORK)
        if tree.point is not None:
            return Certificate(None, multipliers, self._w + _DIRECTION_BOX * tree.point)
        return Certificate("B" if tree.proved else None, multipliers)

    def with_other_multipliers(self) -> Vector | None:
        """A better point on a branch that frees any active side, whatever its multiplier is at w."""
        tree = self._search(self._sides[:, 0] <= _BIACTIVE_SIDE, _OTHER_MULTIPLIERS_WORK)
        return None if tree.point is None else self._w + _DIRECTION_BOX * tree.point

    def _show_strong(self, multipliers: Multipliers) -> bool:
        """Whether these multipliers bound the slope of the LP without the biactive pairs, which holds every branch.

        For any y, weak duality gives  c'd >= y'(limits) + the least of (c - A'y)'d  over |d| <= sizes. That stays
        true if some of y are set to zero, as here those of rows that no such d can reach.
        """
        sizes = self._sizes
        relaxed = self.model.opening(self._branch, self._biactive)
        boxed = replace(relaxed, lower=np.maximum(relaxed.lower, -sizes), upper=np.minimum(relaxed.upper, sizes))
        distance_to_limit = np.where(multipliers.rows > 0, -boxed.row_lower, boxed.row_upper)
        is_out_of_reach = distance_to_limit > abs(boxed.matrix) @ sizes
        y = np.where(is_out_of_reach, 0, multipliers.rows)
        least_slope = Evidence(boxed, self._unit).bound(0 * sizes, y, boxed.lower, boxed.upper)
        return least_slope >= -self._tolerance

    def _solve_without_biactive_pairs(self) -> tuple[Outcome, bool]:
        """The LP's outcome, and whether it shows strong stationarity. The library's value alone never does."""
        relaxed = self.model.opening(self._branch, self._biactive)
        outcome = solve_convex(relaxed, self._clock, _CERTIFICATE_WORK)
        if not outcome.solved:
            return outcome, False
        if self._show_strong(outcome.multipliers):
            return outcome, True
        if not outcome.value >= -self._tolerance:
            return outcome, False
        checked = CheckedProgram(relaxed, self._clock, _CERTIFICATE_WORK, self._unit).solve_exactly()
        return checked, checked.bound >= -self._tolerance

    def _search(self, open_pairs: Mask, work: float) -> ComplementarityTree:
        """For any direction whose slope is below the tolerance."""
        tree = ComplementarityTree(
            self.model.opening(self._branch, open_pairs),
            self._clock,
            value=-self._tolerance,
            gap=_DIRECTION_GAP,
            unit=self._tolerance,
            node_work=_CERTIFICATE_WORK,
        )
        return tree.search(work, until_found=True)

    def _excused(self, y: Vector) -> Vector:
        """The part of each variable's residual c - A'y that is there only because w is not exact.

        An error e in w moves the gradient of the Lagrangian by at most |H| |e|, to first order. A steep term that is
        idle at w adds to H but not to F, so what is excused is also held to a small part of F.
        """
        mpec = self._mpec
        w = self._w
        branch = self.model.on_branch(self._branch)
        hessian = abs((mpec.objective.hessian(w) + mpec.rows.hessian(w, -y)).canonical())
        residual = branch.cost - branch.matrix.T @ y
        from_error = _STATIONARY_POINT_ERROR * (hessian @ self._sizes)
        small_beside_F = _DESCENT_SLOPE * self._size_of_F / self._sizes
        from_rounding = ROUNDING * (hessian @ np.abs(w))
        most = np.minimum(from_error, small_beside_F) + from_rounding
        can_move_downhill = np.where(residual > 0, branch.lower < 0, branch.upper > 0)
        return np.where(can_move_downhill & np.isfinite(most), np.clip(residual, -most, most), 0)

    def _released(self, multipliers: Multipliers) -> Vector | None:
        """w on the branch that frees each biactive side whose multiplier has the wrong sign."""
        pairs = self._mpec.pairs
        is_held = self._branch & self._biactive[:, None]
        has_wrong_sign = multipliers.bounds[pairs.column] * pairs.sign < -self._tolerance
        freed = is_held & has_wrong_sign
        if not freed.any():
            return None
        partners = freed[:, ::-1]
        moved = self._w.copy()
        moved[pairs.column[partners]] = pairs.bound[partners]
        moved[pairs.column[freed]] += _RELEASE_STEP * pairs.sign[freed]
        return moved

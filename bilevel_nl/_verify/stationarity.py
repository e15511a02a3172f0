"""B-stationarity: no feasible direction of the linearised problem, on any branch, lowers the objective.

The test is the linear MPEC of Scheel and Scholtes (Math. Oper. Res. 25, 2000), in a small box. The box follows
each variable's size, and the tolerance is in the units of F and not of its largest coefficient. So neither a change
of units nor a penalty beside the costs can hide a direction.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bilevel_nl._backends.checked.evidence import Evidence
from bilevel_nl._backends.checked.program import CheckedProgram
from bilevel_nl._backends.complementarity.tree import ComplementarityTree
from bilevel_nl._backends.continuous.qp import solve_convex
from bilevel_nl._backends.outcome import Status
from bilevel_nl._core.clock import Clock
from bilevel_nl._core.tolerances import ROUNDING
from bilevel_nl._model.algebra.sparse import Mask, Sparse, Vector, largest
from bilevel_nl._model.bilevel import Multipliers
from bilevel_nl._model.mpec import Lpec, Mpec
from bilevel_nl._reformulations.flatness import rescaled_at
from bilevel_nl._reformulations.kkt import KktForm

_RADIUS = 1e-3
_BIACTIVE = 1e-4  # an interior-point method leaves a side that is zero, with no multiplier, about this far out
_SLOPE = 1e-5  # a direction descends if F falls faster than this, as each variable moves by its own size
_ACCURACY = 1e-6  # of w, relative to its size
_WORK = 2.0
_LARGE = 10_000  # with more columns than this, the simplex method would not finish within that work


@dataclass(frozen=True)
class Certificate:
    kind: str | None  # "strong", "B", or None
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
    if (there := rescaled_at(kkt, mpec, w)) is None:
        found = _certify(kkt, mpec, w, clock, multipliers, sharp)
    else:
        found = _certify(
            kkt, there.mpec, w / there.units, clock, multipliers and there.multipliers_in(multipliers), sharp
        )
        better = None if found.better is None else found.better * there.units
        found = Certificate(found.kind, found.multipliers and there.multipliers_out(found.multipliers), better)
    return found


def _certify(
    kkt: KktForm, mpec: Mpec, w: Vector, clock: Clock, multipliers: Multipliers | None, sharp: bool
) -> Certificate:
    error = mpec.infeasibility(w)
    if not error <= 1e-6 or _near_kink(mpec, w):
        return Certificate(None, multipliers)
    sides, held = mpec.pairs.sides(w), mpec.pairs.smaller(w)
    biactive = sides.max(axis=1) <= _BIACTIVE / (100 if sharp else 1)
    n, sizes = kkt.bilevel.n, np.maximum(np.abs(w), 1)
    level = abs(mpec.objective.value(w) - mpec.objective.constant[0])
    unit = max(kkt.bilevel.objective_unit, min(1.0, level / 100))
    # The box has room for a step in every variable at once, and each brings its own rounding error.
    tolerance = _SLOPE * unit * max(1.0, len(w) / 200)
    model = mpec.linearised(w, np.arange(n), _RADIUS * sizes[:n], _RADIUS, max(1e-9, 2 * error))
    if not model.is_finite():
        return Certificate(None, multipliers)

    def is_strong(guess: Multipliers) -> bool:
        """Whether these are multipliers of the smooth program that leaves both sides of each biactive pair free."""
        return _fall(model.opening(held, biactive), sizes, guess.rows, unit) <= tolerance

    def search(open_pairs: Mask, work: float) -> ComplementarityTree:
        tree = ComplementarityTree(
            model.opening(held, open_pairs), clock, value=-tolerance, gap=1e-3, unit=tolerance, node_work=_WORK
        )
        return tree.search(work, until_found=True)

    if (
        multipliers is None
        and len(w) <= _LARGE
        and (branch := solve_convex(model.on_branch(held), clock, _WORK)).solved
    ):
        multipliers = branch.multipliers
    if multipliers is not None and not is_strong(multipliers):
        excused = _excused(mpec, w, model.on_branch(held), multipliers.rows, _SLOPE * level)
        model = replace(model, cost=model.cost - excused)

    if multipliers is not None and is_strong(multipliers):
        certificate = Certificate("strong", multipliers)
    elif multipliers is not None and len(w) > _LARGE:
        return Certificate(None, multipliers, _release(mpec, w, held & biactive[:, None], multipliers, tolerance))
    elif (
        (relaxed := solve_convex(model.opening(held, biactive), clock, _WORK)).solved and is_strong(relaxed.multipliers)
    ) or (
        relaxed.solved
        and relaxed.value >= -tolerance
        and (relaxed := CheckedProgram(model.opening(held, biactive), clock, _WORK, unit).exact()).bound >= -tolerance
    ):
        certificate = Certificate("strong", relaxed.multipliers)
    elif relaxed.status is Status.FAILED:
        return Certificate(None, multipliers)
    else:
        tree = search(biactive, _WORK)
        if tree.point is not None or not tree.proved:
            return Certificate(None, multipliers, None if tree.point is None else w + _RADIUS * tree.point)
        certificate = Certificate("B", multipliers)

    # The leader may also move with other multipliers of the follower's (Dempe and Dutta, Math. Program. 131, 2012).
    if not _multipliers_are_unique(kkt, w) and (tree := search(sides[:, 0] <= _BIACTIVE, _WORK / 4)).point is not None:
        return Certificate(None, certificate.multipliers, w + _RADIUS * tree.point)
    return certificate


def _fall(model: Lpec, sizes: Vector, multipliers: Vector, unit: float) -> float:
    """The most by which the LP can fall, by weak duality, while no variable moves by more than its size."""
    model = replace(model, lower=np.maximum(model.lower, -sizes), upper=np.minimum(model.upper, sizes))
    out_of_reach = np.where(multipliers > 0, -model.row_lower, model.row_upper) > abs(model.matrix) @ sizes
    return -Evidence(model, unit).bound(0 * sizes, np.where(out_of_reach, 0, multipliers), model.lower, model.upper)


def _excused(mpec: Mpec, w: Vector, branch: Lpec, multipliers: Vector, most: float) -> Vector:
    """The part of each variable's residual that is there only because w is not exact.

    A steep term that is idle at w adds to the curvature but not to F, so `most` limits what it can excuse.
    """
    sizes = np.maximum(np.abs(w), 1)
    hessian = abs((mpec.objective.hessian(w) + mpec.rows.hessian(w, -multipliers)).canonical())
    residual = branch.cost - branch.matrix.T @ multipliers
    limit = np.minimum(_ACCURACY * (hessian @ sizes), most / sizes) + ROUNDING * (hessian @ np.abs(w))
    can_move = np.where(residual > 0, branch.lower < 0, branch.upper > 0)
    return np.where(can_move & np.isfinite(limit), np.clip(residual, -limit, limit), 0)


def _release(mpec: Mpec, w: Vector, held: Mask, multipliers: Multipliers, tolerance: float) -> Vector | None:
    """w on the branch that frees each of these sides whose multiplier has the wrong sign."""
    pairs = mpec.pairs
    wrong = held & (multipliers.bounds[pairs.column] * pairs.sign < -tolerance)
    moved = w.copy()
    moved[pairs.column[wrong[:, ::-1]]] = pairs.bound[wrong[:, ::-1]]
    moved[pairs.column[wrong]] += 1e-7 * pairs.sign[wrong]
    return moved if wrong.any() else None


def _near_kink(mpec: Mpec, w: Vector) -> bool:
    """At a kink or a jump the derivatives do not describe every direction."""
    for functions in (mpec.objective, mpec.rows):
        if not functions.smooth:
            step = 1e-6 * np.random.default_rng(0).uniform(0.5, 1, len(w)) * np.resize([1, -1, -1], len(w))
            values, slopes = functions(w), functions.jacobian(w).value
            for near in (w + step, w - step):
                changes = np.r_[functions.jacobian(near).value - slopes, functions(near) - values]
                if largest(changes) > 1e-3 * max(1, largest(slopes)):
                    return True
    return False


def _multipliers_are_unique(kkt: KktForm, w: Vector) -> bool:
    """Whether the gradients of each follower's active rows and bounds are independent."""
    bilevel = kkt.bilevel
    z = w[: bilevel.n]
    inside = np.minimum(z - bilevel.lower, bilevel.upper - z) > 1e-6
    for player in bilevel.players:
        values, rows = player.rows(z), player.row_indices
        active = np.flatnonzero(np.minimum(values - bilevel.row_lower[rows], bilevel.row_upper[rows] - values) <= 1e-6)
        columns = player.variables[inside[player.variables]]
        if len(active) and not _has_full_row_rank(player.rows.jacobian(z).take_rows(active).take_columns(columns)):
            return False
    return True


def _has_full_row_rank(matrix: Sparse) -> bool:
    """False also where the matrix is too large to test."""
    m, n = matrix.shape
    return m <= n and m * n <= 250_000 and np.linalg.matrix_rank(matrix.dense(), 1e-6) == m

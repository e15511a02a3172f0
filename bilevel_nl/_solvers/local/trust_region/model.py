"""What BIPA and BlTrust share: a linearised bilevel model solved globally in a box on x, and the true response.

Linearising the KKT form gives the model of both papers. Where the follower's rows are curved it takes the Hessian
of the follower's Lagrangian, not of f alone, which keeps the model exact to first order.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bilevel_nl._backends.complementarity.tree import ComplementarityTree
from bilevel_nl._backends.continuous.nlp import DIVERGED
from bilevel_nl._backends.outcome import Status
from bilevel_nl._backends.trees.mip import solve_mip
from bilevel_nl._core.errors import Code, Halt
from bilevel_nl._follower.followers import Response
from bilevel_nl._follower.sampling import scatter
from bilevel_nl._model.algebra.sparse import Sparse, Vector
from bilevel_nl._model.mpec import Lpec, Pairs
from bilevel_nl._reformulations.kkt import KktForm
from bilevel_nl._solvers.run.levels import Levels

from .curvature import curvature

_OTHER_STARTS = 30
_FLAT = 1e-9
_WORK = 1.0  # for the global solution of one model


@dataclass(frozen=True)
class Trial:
    predicted: float  # the reduction of F in the model
    response: Response | None  # None if no feasible point goes with the model's x
    value: float
    solved: bool = True  # whether the model was solved, so that no reduction means that it has none

    @property
    def why_no_step(self) -> str:
        return "the model predicts no reduction" if self.solved else "the model could not be solved"

    def ratio(self, value: float) -> float:
        return (value - self.value) / self.predicted


def starting_point(levels: Levels, high_point_first: bool = False) -> Response:
    """The response at the user's x or at the high point's; failing both, at one of some seeded x."""
    for high in (high_point_first, not high_point_first):
        z = levels.high_point_solution() if high else levels.bilevel.start
        if z is not None and (response := levels.feasible_response(z)) is not None:
            return response
    bilevel = levels.bilevel
    for z in scatter(bilevel.start, bilevel.lower, bilevel.upper, _OTHER_STARTS, np.random.default_rng(0)):
        if levels.is_feasible(response := levels.followers.best_response(z)):
            return response
    raise Halt(
        Code.FAILURE,
        "no feasible start was found; give a start at which the follower has an optimum, or use method=auto",
    )


class TrustModel:
    def __init__(self, levels: Levels, big_m: float = 0.0, quadratic: bool = False) -> None:
        self.levels, self.big_m, self.quadratic = levels, big_m, quadratic
        self._work = _WORK

    def negligible(self, value: float) -> float:
        """A predicted reduction that is none. A quadratic model's is the square of the slope that is left."""
        return (1e-14 if self.quadratic else 1e-12) * max(1, abs(value))

    def try_step(self, current: Response, radius: float) -> Trial:
        levels, unit = self.levels, min(radius, 1.0)
        bilevel, mpec, w = levels.bilevel, levels.kkt.mpec, levels.lift(current)
        if radius > DIVERGED:
            raise Halt(
                Code.FAILURE, "the trust region grows without end, so the problem may be unbounded; use method=auto"
            )
        error, status, step = mpec.infeasibility(w), Status.FAILED, None
        hessian = curvature(mpec, w) if self.quadratic else None
        hessian = None if hessian is None else hessian.scale_rows(np.full(len(w), unit))
        for columns in (bilevel.x, np.arange(bilevel.n)):  # y is boxed too only if the model is unbounded in it
            model = mpec.linearised(w, columns, radius, unit, min(2 * error, 1e-6))
            model = replace(model, matrix=_with_secants(levels.kkt, model.matrix, w), hessian=hessian)
            if not model.is_finite():
                break
            status, step = _by_big_m(model, self.big_m / unit, levels) if self.big_m else self._by_branching(model)
            if status is not Status.UNBOUNDED:
                break
        if step is None or (predicted := -unit * model.value(step)) <= 0:
            return Trial(0.0, None, np.inf, solved=status is Status.SOLVED)
        # A leader row that is curved or involves y can fail at the true response; x is then moved back onto it.
        response = levels.feasible_response((w + unit * step)[: bilevel.n])
        return Trial(predicted, response, np.inf if response is None else bilevel.objective.value(response.z))

    def _by_branching(self, model: Lpec) -> tuple[Status, Vector]:
        """A model too large to solve globally gets a local solution: from branch to branch across biactive pairs."""
        clock = self.levels.clock
        tree = ComplementarityTree(
            model, clock, value=0.0, gap=1e-15 if self.quadratic else 1e-10, checked=False
        ).search(self._work)
        step, limit = np.zeros(len(model.cost)) if tree.point is None else tree.point, clock.work + _WORK
        if not tree.proved:
            self._work /= 2  # the next model will be much like this one
        solved = tree.proved
        while not tree.proved and clock.work < limit:
            around = model.opening(model.pairs.smaller(step), model.pairs.sides(step).max(axis=1) <= 1e-7)
            local = ComplementarityTree(around, clock, value=model.value(step), gap=1e-10, checked=False).search(
                _WORK / 4
            )
            if local.point is None or local.unbounded:
                solved = local.proved and not local.unbounded
                break
            step = local.point
        return Status.UNBOUNDED if tree.unbounded else Status.SOLVED if solved else Status.FAILED, step


def _with_secants(kkt: KktForm, slopes: Sparse, w: Vector) -> Sparse:
    """At a minimum as flat as y^4 the Hessian is zero, and says nothing of how y follows x. Take it from nearby."""
    rows, n, y = kkt.mpec.rows, kkt.bilevel.n, kkt.bilevel.y
    flat = np.zeros(len(rows), dtype=bool)
    flat[kkt.stationarity] = rows.curved[kkt.stationarity]
    flat &= slopes.where(slopes.column < n).row_norms() < _FLAT
    if not flat.any():
        return slopes
    near = w.copy()
    near[y] += 1e-3 * np.maximum(np.abs(w[y]), 1) * np.random.default_rng(0).uniform(0.5, 1, len(y))
    there = rows.jacobian(near).canonical()
    there = there.where(flat[there.row] & (there.column < n) & np.isfinite(there.value))
    return slopes + there.scale_rows(1 / np.maximum(there.row_norms(), 1e-300))


def _by_big_m(model: Lpec, big_m: float, levels: Levels) -> tuple[Status, Vector | None]:
    """Problem (12) of the BIPA paper: one side is at most M z, the other at most M (1 - z)."""
    pairs, n = model.pairs, len(model.cost)
    count, rows = len(pairs), np.arange(2 * len(pairs))
    switches = Sparse.of((2 * count, n + count), rows, n + rows // 2, np.tile([-big_m, big_m], count))
    mixed = replace(
        model,
        cost=np.r_[model.cost, np.zeros(count)],
        matrix=Sparse.stack(
            [model.matrix, switches + Sparse.of(switches.shape, rows, pairs.column.ravel(), pairs.sign.ravel())]
        ),
        row_lower=np.r_[model.row_lower, np.full(2 * count, -np.inf)],
        row_upper=np.r_[model.row_upper, (pairs.sign * pairs.bound + [0, big_m]).ravel()],
        lower=np.r_[model.lower, np.zeros(count)],
        upper=np.r_[model.upper, np.ones(count)],
        pairs=Pairs.none(),
        integers=n + np.arange(count),
    )
    found = solve_mip(mixed, levels.clock)
    return found.status, found.points[-1][:n] if found.status is Status.SOLVED else None

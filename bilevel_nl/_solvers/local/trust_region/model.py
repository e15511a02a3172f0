"""What BIPA and BlTrust share: a linearised bilevel model solved globally in a box on x, and the true response.

Linearising the KKT form gives the model of both papers. Where the follower's rows are curved it takes the Hessian
of the follower's Lagrangian, not of f alone, which keeps the model exact to first order.

A model only proposes a step, so nothing here is checked or proves anything. The constants are ours.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bilevel_nl._backends.complementarity.tree import ComplementarityTree
from bilevel_nl._backends.continuous.nlp_settings import DIVERGED
from bilevel_nl._backends.outcome import Status
from bilevel_nl._backends.trees.mip import solve_mip
from bilevel_nl._core.clock import Clock
from bilevel_nl._core.errors import Code, Halt
from bilevel_nl._core.tolerances import FEASIBILITY
from bilevel_nl._follower.followers import Response
from bilevel_nl._model.algebra.sparse import Sparse, Vector
from bilevel_nl._model.mpec import Lpec, Pairs
from bilevel_nl._reformulations.kkt import KktForm
from bilevel_nl._solvers.run.levels import Levels

from .curvature import curvature

# A predicted reduction that counts as none, relative to max(1, |F|).
_NO_LINEAR_REDUCTION = 1e-12  # any less, and the rounding of F would spoil the ratio
_NO_QUADRATIC_REDUCTION = 1e-14  # smaller, since a quadratic model's is the square of the slope that is left

# The tree that solves a model. Its gaps are tight, since near a solution the whole reduction is small.
_LINEAR_MODEL_GAP = 1e-10
_QUADRATIC_MODEL_GAP = 1e-15
_GLOBAL_MODEL_WORK = 1.0  # about a second, as every iteration solves at least one model

# The local search that follows if the tree does not finish.
_LOCAL_MODEL_GAP = 1e-10  # the gain that a move must exceed, so that the search ends
_LOCAL_MODEL_WORK = 1.0  # in all: as much again
_LOCAL_MODEL_MOVE_WORK = _LOCAL_MODEL_WORK / 4  # for one move, so that there is room for several
_MODEL_BIACTIVE_SIDE = 1e-7  # a side that counts as zero: well above what the LP solver leaves

# Where the follower's Hessian vanishes.
_VANISHED_HESSIAN_ROW = 1e-9  # a row of a smaller norm is within the LP solver's tolerance of zero
_NEARBY_HESSIAN_DISTANCE = 1e-3  # relative to each y: small, but enough for a high power's curvature to show
_LEAST_NEARBY_ROW_NORM = 1e-300  # so that a row that is zero there too is not divided by zero


@dataclass(frozen=True)
class Trial:
    predicted: float  # the reduction of F in the model
    response: Response | None  # None if no feasible point goes with the model's x
    value: float  # F at that response, or infinity
    solved: bool = True  # whether the model was solved, so that no reduction means that it has none

    @property
    def why_no_step(self) -> str:
        return "the model predicts no reduction" if self.solved else "the model could not be solved"

    def ratio(self, current_value: float) -> float:
        """Of the actual to the predicted reduction: BIPA's rho_k, and BlTrust's r_k."""
        return (current_value - self.value) / self.predicted


class TrustModel:
    """A positive `big_m` chooses the papers' mixed-integer program. `quadratic` adds the term of curvature.py."""

    def __init__(self, levels: Levels, big_m: float = 0.0, quadratic: bool = False) -> None:
        self._levels = levels
        self._big_m = big_m
        self._is_quadratic = quadratic
        self._tree_work = _GLOBAL_MODEL_WORK

    def negligible_reduction(self, value: float) -> float:
        """The predicted reduction that counts as none, where F has this value."""
        relative = _NO_QUADRATIC_REDUCTION if self._is_quadratic else _NO_LINEAR_REDUCTION
        return relative * max(1, abs(value))

    def try_step(self, current: Response, radius: float) -> Trial:
        """Solve the model around the current point, and find the true response to its x."""
        levels = self._levels
        w = levels.lift(current)
        if radius > DIVERGED:
            reason = "the trust region grows without end, so the problem may be unbounded; use method=auto"
            raise Halt(Code.FAILURE, reason)

        unit = min(radius, 1.0)  # of the model's step, so that the solvers' tolerances stay small beside the radius
        status, step, model = self._solve_around(w, radius, unit)
        predicted = 0.0 if step is None else -unit * model.value(step)
        if step is None or predicted <= 0:
            return Trial(predicted=0.0, response=None, value=np.inf, solved=status is Status.SOLVED)

        # A leader's row that is curved or involves y can fail at the true response; x is then moved back onto it.
        z = (w + unit * step)[: levels.bilevel.n]
        response = levels.feasible_response(z)
        value = np.inf if response is None else levels.bilevel.objective.value(response.z)
        return Trial(predicted, response, value)

    def _solve_around(self, w: Vector, radius: float, unit: float) -> tuple[Status, Vector | None, Lpec]:
        """The status, the step d and the model, whose objective is (F(w + unit d) - F(w)) / unit to its order."""
        kkt = self._levels.kkt
        mpec = kkt.mpec
        # A limit that w misses only by its own error counts as active, so that d = 0 is feasible.
        active = min(2 * mpec.infeasibility(w), FEASIBILITY)
        hessian = curvature(mpec, w) if self._is_quadratic else None
        if hessian is not None:
            hessian = hessian.scale_rows(np.full(len(w), unit))

        status = Status.FAILED
        step = None
        x_and_y = np.arange(kkt.bilevel.n)
        for boxed in (kkt.bilevel.x, x_and_y):  # y is boxed too only if the model is unbounded in it
            model = mpec.linearised(w, boxed, radius, unit, active)
            model = replace(model, matrix=_with_nearby_hessian(kkt, model.matrix, w), hessian=hessian)
            if not model.is_finite():
                break
            if self._big_m:
                status, step = _by_big_m(model, self._big_m / unit, self._levels.clock)
            else:
                status, step = self._by_branching(model)
            if status is not Status.UNBOUNDED:
                break
        return status, step, model

    def _by_branching(self, model: Lpec) -> tuple[Status, Vector]:
        """Branch on the pairs, with d = 0 as the first incumbent. A model too large for that gets a local solution."""
        clock = self._levels.clock
        gap = _QUADRATIC_MODEL_GAP if self._is_quadratic else _LINEAR_MODEL_GAP
        tree = ComplementarityTree(model, clock, value=0.0, gap=gap, checked=False)
        tree.search(self._tree_work)
        step = np.zeros(len(model.cost)) if tree.point is None else tree.point
        is_solved = tree.proved
        if not is_solved:
            self._tree_work /= 2  # the next model will be much like this one
            step, is_solved = _local_solution(model, step, clock)

        if tree.unbounded:
            return Status.UNBOUNDED, step
        return (Status.SOLVED if is_solved else Status.FAILED), step


def _local_solution(model: Lpec, step: Vector, clock: Clock) -> tuple[Vector, bool]:
    """From branch to branch across biactive pairs. Returns the last step, and whether no such move improves it."""
    work_limit = clock.work + _LOCAL_MODEL_WORK
    while clock.work < work_limit:
        is_biactive = model.pairs.sides(step).max(axis=1) <= _MODEL_BIACTIVE_SIDE
        adjacent_branches = model.opening(model.pairs.smaller(step), is_biactive)
        value = model.value(step)
        tree = ComplementarityTree(adjacent_branches, clock, value=value, gap=_LOCAL_MODEL_GAP, checked=False)
        tree.search(_LOCAL_MODEL_MOVE_WORK)
        if tree.unbounded:
            return step, False
        if tree.point is None:
            return step, tree.proved
        step = tree.point
    return step, False


def _with_nearby_hessian(kkt: KktForm, jacobian: Sparse, w: Vector) -> Sparse:
    """At a minimum as flat as y^4 the follower's Hessian is zero, and says nothing of how y follows x.

    Each such row of the stationarity conditions is taken from a nearby point instead, and scaled to norm one.
    """
    rows = kkt.mpec.rows
    n = kkt.bilevel.n
    y = kkt.bilevel.y
    is_curved_stationarity = np.zeros(len(rows), dtype=bool)
    is_curved_stationarity[kkt.stationarity] = rows.curved[kkt.stationarity]
    norms_in_z = jacobian.where(jacobian.column < n).row_norms()
    has_vanished = is_curved_stationarity & (norms_in_z < _VANISHED_HESSIAN_ROW)
    if not has_vanished.any():
        return jacobian

    shares = np.random.default_rng(0).uniform(0.5, 1, len(y))  # unequal, so that a difference of two y moves too
    nearby = w.copy()
    nearby[y] += _NEARBY_HESSIAN_DISTANCE * np.maximum(np.abs(w[y]), 1) * shares
    entries = rows.jacobian(nearby).canonical()
    entries = entries.where(has_vanished[entries.row] & (entries.column < n) & np.isfinite(entries.value))
    return jacobian + entries.scale_rows(1 / np.maximum(entries.row_norms(), _LEAST_NEARBY_ROW_NORM))


def _by_big_m(model: Lpec, big_m: float, clock: Clock) -> tuple[Status, Vector | None]:
    """Problem (12) of the BIPA paper. Each pair gets a binary z, and the rows (12f) and (12g):

        first side <= M z,    second side <= M (1 - z).

    That is exact only if M bounds both sides at the model's solution, which nothing checks.
    """
    pairs = model.pairs
    n = len(model.cost)
    count = len(pairs)
    binaries = n + np.arange(count)

    # A side is sign * (d[column] - bound). Pair i has the rows 2 i and 2 i + 1.
    rows = np.arange(2 * count)
    shape = 2 * count, n + count
    binary_terms = Sparse.of(shape, rows, np.repeat(binaries, 2), np.tile([-big_m, big_m], count))
    side_terms = Sparse.of(shape, rows, pairs.column.ravel(), pairs.sign.ravel())
    right_sides = (pairs.sign * pairs.bound + [0, big_m]).ravel()
    program = replace(
        model,
        cost=np.r_[model.cost, np.zeros(count)],
        matrix=Sparse.stack([model.matrix, binary_terms + side_terms]),
        row_lower=np.r_[model.row_lower, np.full(2 * count, -np.inf)],
        row_upper=np.r_[model.row_upper, right_sides],
        lower=np.r_[model.lower, np.zeros(count)],
        upper=np.r_[model.upper, np.ones(count)],
        pairs=Pairs.none(),
        integers=binaries,
    )
    outcome = solve_mip(program, clock)
    if outcome.status is not Status.SOLVED:
        return outcome.status, None
    return outcome.status, outcome.points[-1][:n]

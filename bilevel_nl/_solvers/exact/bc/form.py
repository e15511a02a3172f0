"""A problem with an integer follower, in the matrices that branch-and-cut works on.

The tree's variables w are, in this order:

    z                       the model's own
    t >= f(x, y)            if f is quadratic
    multipliers and slacks  of the follower's continuous variables, if f is quadratic
    s >= F(x, y)            if F is quadratic

A bilevel-feasible z stands for a w with t = f, s = F and its multipliers. No cut or branching may lose that w.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bilevel_nl._backends.library_trust.angles import wide_columns
from bilevel_nl._core.tolerances import ROUNDING
from bilevel_nl._follower.solver import PlayerSolver
from bilevel_nl._model.algebra.functions import Functions
from bilevel_nl._model.algebra.sparse import Sparse, Vector, indices
from bilevel_nl._model.bilevel import Bilevel
from bilevel_nl._model.model import Model
from bilevel_nl._model.mpec import Lpec, Mpec, Pairs
from bilevel_nl._reformulations.kkt import KktForm

from .follower_rows import FollowerInequalities
from .geometry import Halfspace
from .objective import TreeObjective

_LARGEST_UNSCALED = 1e6  # a row with a larger coefficient is scaled, or its rounding would near SCIP's tolerance
_SCALED_ROW_SIZE = 1024  # scaling brings a row's least coefficient to one, unless its largest would then pass this


class MixedIntegerForm:
    """`relaxation` is the high-point relaxation: the rows of both levels, with the leader choosing y as well."""

    def __init__(self, model: Model, follower: PlayerSolver) -> None:
        assert follower.player.objective is not None
        self.bilevel = bilevel = model.bilevel
        self.structure = model.structure
        self.follower_structure = follower.structure
        self.n = n = bilevel.n
        self.y = follower.y

        unscaled = _rows_and_bounds(bilevel)
        is_wide = wide_columns(unscaled)
        row_scale = _row_scale(unscaled.matrix)
        in_z = _with_scaled_rows(unscaled, row_scale)

        # A quadratic F is a row to SCIP, so the tolerance on reduced costs does not bear on it.
        has_wide_costs = bool(is_wide.any() and not bilevel.objective.curved[0])
        self.F = TreeObjective(bilevel.objective, np.ones(n, dtype=bool), has_wide_costs)
        self.f = TreeObjective(follower.player.objective, np.isin(np.arange(n), self.y))
        conditions = None if self.f.is_linear else _kkt_of_continuous_part(follower, in_z)

        self.size = self._count_columns(conditions)
        self.f_column = n  # of t, if f is quadratic
        self.F_column = self.size - 1  # of s, if F is
        self.is_y = np.isin(np.arange(self.size), self.y)
        self.is_integer = np.isin(np.arange(self.size), bilevel.integers)
        self.is_wide = np.r_[is_wide, np.zeros(self.size - n, dtype=bool)]
        self.is_pure_integer = bool(self.is_integer[:n].all())

        in_w = self._over_all_columns(in_z)
        self.relaxation = in_w if conditions is None else _with_conditions(in_w, conditions, n)
        self.follower_cost = self._as_row(self.f, self.f_column)  # f = follower_cost'w
        self.follower_rows = FollowerInequalities(model, follower, in_w, row_scale)

        self.linking = follower.structure.linking
        self.linking_in_rows = follower.structure.linking_in_rows
        self.has_continuous_x_in_rows = not self.is_integer[self.linking_in_rows].all()

    def _count_columns(self, conditions: Mpec | None) -> int:
        with_multipliers = self.n if conditions is None else len(conditions.lower)
        quadratic = [objective for objective in (self.f, self.F) if not objective.is_linear]
        return with_multipliers + len(quadratic)

    def _as_row(self, objective: TreeObjective, epigraph_column: int) -> Vector:
        if objective.is_linear:
            return self.padded(objective.linear)
        row = np.zeros(self.size)
        row[epigraph_column] = 1
        return row

    def _over_all_columns(self, in_z: Lpec) -> Lpec:
        """The columns beyond z are free, and the cost is F."""
        free = np.full(self.size - self.n, np.inf)
        return replace(
            in_z,
            cost=self._as_row(self.F, self.F_column),
            matrix=replace(in_z.matrix, shape=(len(in_z.row_lower), self.size)),
            lower=np.r_[in_z.lower, -free],
            upper=np.r_[in_z.upper, free],
            integers=self.bilevel.integers,
        )

    @property
    def is_linear(self) -> bool:
        """Whether both objectives are."""
        return self.F.is_linear and self.f.is_linear

    def padded(self, head: Vector) -> Vector:
        """A vector over z as one over w."""
        return np.r_[head, np.zeros(self.size - self.n)]

    def rounded(self, w: Vector) -> Vector:
        """Within the bounds, with whole integers, and with no -0.0, since its bytes serve as a key."""
        program = self.relaxation
        point = np.clip(w, program.lower, program.upper)
        point[program.integers] = np.round(point[program.integers])
        return point + 0.0

    def to_tree(self, value: float) -> float:
        """From F as the run has it."""
        return self.F.factor * value - self.F.constant

    def from_tree(self, value: float) -> float:
        return (value + self.F.constant) / self.F.factor

    def value_function_cut(self, response: Vector) -> Halfspace:
        """f(x, y) <= f(x, y'), which a best response y satisfies at every x where the response y' is feasible.

        With f(x, y) = q(y) + x'H y, it is linear in w:  (H y')'x - follower_cost'w >= -q(y').
        """
        n = self.n
        y_alone = np.where(self.is_y, response, 0)[:n]
        row = -self.follower_cost
        if not self.f.is_linear:
            row[:n] += np.where(self.is_y[:n], 0, self.f.hessian @ y_alone)
        return Halfspace(row, safe_lower_limit(-self.f.terms(y_alone)))

    def ray_cut(self, ray: Vector) -> Halfspace:
        """A row on x that holds wherever the follower has a best response.

        `ray` is a direction d along which y stays feasible and f has no curvature. Neither fact depends on x. With
        f = c'y + x'H y + terms quadratic in y, its slope along d is c'd + (H d)'x. Where that is negative every
        response can be improved on, so a bilevel-feasible x has (H d)'x >= -c'd.
        """
        d = np.zeros(self.n)
        d[self.y] = ray
        slopes = np.where(self.is_y[: self.n], 0, self.f.hessian @ d)
        slope_terms = abs(self.f.hessian) @ np.abs(d)
        slopes[np.abs(slopes) <= ROUNDING * slope_terms] = 0
        row = self.padded(slopes)
        norm = np.abs(row).max() or 1.0
        return Halfspace(row / norm, safe_lower_limit(-self.f.linear * d) / norm)


def safe_lower_limit(terms: Vector) -> float:
    """Their sum, less its rounding. A row that we derive may leave only a face, which rounding must not take away."""
    return float(terms.sum() - ROUNDING * np.abs(terms).sum())


def _rows_and_bounds(bilevel: Bilevel) -> Lpec:
    """Of both levels, with no cost."""
    rows = bilevel.rows
    row_lower = bilevel.row_lower - rows.constant
    row_upper = bilevel.row_upper - rows.constant
    return Lpec(np.zeros(bilevel.n), rows.linear.canonical(), row_lower, row_upper, bilevel.lower, bilevel.upper)


def _row_scale(matrix: Sparse) -> Vector:
    """A power of two for each row. Small whole numbers stay as they are, since SCIP knows what to do with them."""
    norms = matrix.row_norms()
    least = np.full(len(norms), np.inf)
    np.minimum.at(least, matrix.row, np.abs(matrix.value))
    units = np.where(norms > 0, np.maximum(least, norms / _SCALED_ROW_SIZE), 1)
    scale = 2.0 ** -np.floor(np.log2(units))
    stays = (least >= 1) & (norms <= _LARGEST_UNSCALED)
    return np.where(stays, 1.0, scale)


def _with_scaled_rows(program: Lpec, scale: Vector) -> Lpec:
    return replace(
        program,
        matrix=program.matrix.scale_rows(scale),
        row_lower=program.row_lower * scale,
        row_upper=program.row_upper * scale,
    )


def _kkt_of_continuous_part(follower: PlayerSolver, in_z: Lpec) -> Mpec | None:
    """The KKT conditions of the follower's continuous variables, on the rows as the tree scales them.

    With its integers held, a best response minimises f over linear rows, so it meets them. A limit on a quadratic f
    holds y only to the square root of SCIP's tolerance, and these hold it to the tolerance itself.
    """
    continuous = np.flatnonzero(~np.isin(follower.y, follower.player.integers))
    if not len(continuous):
        return None
    bilevel = follower.bilevel
    rows = Functions.affine(bilevel.rows.z, in_z.matrix)
    part_solver = follower.part(continuous)
    part = replace(part_solver.player, rows=rows.take(part_solver.player.row_indices), integers=indices([]))
    kkt = KktForm(replace(bilevel, rows=rows, row_lower=in_z.row_lower, row_upper=in_z.row_upper, players=[part]))
    mpec = kkt.mpec
    kept = np.r_[kkt.follower_rows, np.arange(len(bilevel.rows), len(mpec.rows))]
    return replace(mpec, rows=mpec.rows.take(kept), row_lower=mpec.row_lower[kept], row_upper=mpec.row_upper[kept])


def _with_conditions(program: Lpec, conditions: Mpec, n: int) -> Lpec:
    """The conditions' variables beyond z go after t."""
    column_of = np.arange(len(conditions.lower))
    column_of[n:] += 1
    lower, upper = program.lower.copy(), program.upper.copy()
    lower[column_of] = conditions.lower
    upper[column_of] = conditions.upper
    rows = conditions.rows
    added = Sparse((len(rows), len(lower)), rows.linear.row, column_of[rows.linear.column], rows.linear.value)
    return replace(
        program,
        matrix=Sparse.stack([program.matrix, added.canonical()]),
        row_lower=np.r_[program.row_lower, conditions.row_lower - rows.constant],
        row_upper=np.r_[program.row_upper, conditions.row_upper - rows.constant],
        lower=lower,
        upper=upper,
        pairs=Pairs(column_of[conditions.pairs.column], conditions.pairs.sign, conditions.pairs.bound),
    )

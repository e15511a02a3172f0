"""A problem with an integer follower, in the matrices that branch-and-cut works on.

The variables w are z, then a column t for the follower's objective, the multipliers and slacks of its continuous part,
and a column for the leader's objective. Only a quadratic objective needs them.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse

from bilevel_nl._backends.trust.rule import objective_factor, wide_columns
from bilevel_nl._core.tolerances import ROUNDING
from bilevel_nl._follower.solver import PlayerSolver
from bilevel_nl._model.algebra.functions import Functions
from bilevel_nl._model.algebra.lattice import common_step, whole_steps
from bilevel_nl._model.algebra.sparse import Mask, Sparse, Vector, indices
from bilevel_nl._model.model import Model
from bilevel_nl._model.mpec import Lpec, Mpec, Pairs
from bilevel_nl._reformulations.kkt import KktForm

_LARGEST_KEPT = 1e6  # of the whole coefficients in a row that is not scaled


class Quadratic:
    """constant + linear'z + z'(hessian)z / 2, scaled so that SCIP sees its smallest coefficient.

    Terms with none of the `own` variables are left out.
    """

    def __init__(self, function: Functions, own: Mask, wide: bool = False) -> None:
        origin = np.zeros(function.n)
        linear, hessian = function.gradient(origin) * own, function.hessian(origin).canonical()
        hessian = hessian.where(own[hessian.row] | own[hessian.column])
        self.factor = objective_factor(np.r_[linear, hessian.value], wide)
        self.constant, self.linear = self.factor * function.value(origin), self.factor * linear
        self.hessian = replace(hessian, value=self.factor * hessian.value)
        self.is_linear = not len(hessian.value)

    def terms(self, z: Vector) -> Vector:
        """Those that `varying` adds up."""
        hessian = self.hessian
        return np.r_[self.linear * z, hessian.value * z[hessian.row] * z[hessian.column] / 2]

    def varying(self, z: Vector) -> float:
        """Its value without the constant."""
        z = z[: len(self.linear)]
        return float(self.linear @ z + (0 if self.is_linear else z @ (self.hessian @ z) / 2))


class MixedIntegerForm:
    """The follower's rows and bounds are G w <= b. `steps` are what each side, or its part in x, is a multiple of."""

    def __init__(self, model: Model, follower: PlayerSolver) -> None:
        assert follower.player.objective is not None
        bilevel = model.bilevel
        self.bilevel, self.n, self.y = bilevel, bilevel.n, follower.y
        matrix = bilevel.rows.linear.canonical()
        low, high = bilevel.row_lower - bilevel.rows.constant, bilevel.row_upper - bilevel.rows.constant
        wide = wide_columns(Lpec(0 * bilevel.start, matrix, low, high, bilevel.lower, bilevel.upper))
        scale = _row_scale(matrix)
        matrix, low, high = matrix.scale_rows(scale), low * scale, high * scale
        steep = bool(wide.any() and not bilevel.objective.curved[0])  # a quadratic F is a row to SCIP
        self.F = Quadratic(bilevel.objective, np.ones(self.n, dtype=bool), steep)
        self.f = Quadratic(follower.player.objective, np.isin(np.arange(self.n), self.y))
        conditions = None if self.f.is_linear else _conditions_of_continuous_part(follower, matrix, low, high)
        added = 0 if conditions is None else len(conditions.lower) - self.n
        self.size = self.n + (not self.f.is_linear) + added + (not self.F.is_linear)
        self.is_y, self.is_integer = (np.isin(np.arange(self.size), some) for some in (self.y, bilevel.integers))

        self.wide = np.r_[wide, np.zeros(self.size - self.n, dtype=bool)]
        self.is_pure = bool(self.is_integer[: self.n].all())

        matrix = replace(matrix, shape=(len(scale), self.size))
        extra = np.full(self.size - self.n, np.inf)
        cost = np.r_[self.F.linear * self.F.is_linear, np.zeros(len(extra))]
        cost[-1] += not self.F.is_linear
        bounds = np.r_[bilevel.lower, -extra], np.r_[bilevel.upper, extra]
        self.relaxation = Lpec(cost, matrix, low, high, *bounds, integers=bilevel.integers)
        if conditions is not None:
            self.relaxation = _with_conditions(self.relaxation, conditions, self.n)
        self.value = np.r_[self.f.linear * self.f.is_linear, np.zeros(len(extra))]  # the follower's, as a row
        if not self.f.is_linear:
            self.value[self.n] = 1

        own = follower.player.row_indices
        sides = Sparse.stack([matrix.take_rows(own), Sparse.identity(self.size).take_rows(self.y)])
        G = scipy.sparse.csr_matrix(Sparse.stack([sides, sides.scale_rows(-np.ones(sides.shape[0]))]).to_scipy())
        b = np.r_[high[own], bounds[1][self.y], -low[own], -bounds[0][self.y]]
        widths = np.tile(b[: len(b) // 2] + b[len(b) // 2 :], 2)
        self.G, self.b, self.widths = G[np.isfinite(b)], b[np.isfinite(b)], widths[np.isfinite(b)]
        # What a unit of the run's row and of the file's is on each side, and what its limit was added up from.
        file_units = np.r_[(scale * model.row_scale)[own], 1 / model.units[self.y]]
        constants = np.r_[(np.abs(bilevel.rows.constant) * scale)[own], np.zeros(len(self.y))]
        self.run_units = np.tile(np.r_[scale[own], np.ones(len(self.y))], 2)[np.isfinite(b)]
        self.file_units = np.tile(file_units, 2)[np.isfinite(b)]
        self.terms = np.abs(self.b) + np.tile(constants, 2)[np.isfinite(b)]
        self.A, self.B = (self.G @ scipy.sparse.diags(mask * 1.0) for mask in (~self.is_y, self.is_y))
        self.A.eliminate_zeros()
        self.B.eliminate_zeros()
        self.steps, self.steps_in_x = steps_of(self.G, self.is_integer), steps_of(self.A, self.is_integer)

        self.structure = follower.structure
        self.in_rows = follower.structure.linking_in_rows
        self.linking = follower.structure.linking
        self.has_continuous_limits = not self.is_integer[self.in_rows].all()

    def to_tree(self, value: float) -> float:
        """From F as the run has it."""
        return self.F.factor * value - self.F.constant

    def from_tree(self, value: float) -> float:
        return (value + self.F.constant) / self.F.factor

    def value_row(self, response: Vector) -> tuple[Vector, float]:
        """f(x, y) <= f(x, response), as a row times w that reaches a limit."""
        y = np.where(self.is_y, response, 0)[: self.n]
        row = -self.value
        if not self.f.is_linear:
            row[: self.n] += np.where(self.is_y[: self.n], 0, self.f.hessian @ y)
        return row, limit_from(-self.f.terms(y))

    def ray_row(self, ray: Vector) -> tuple[Vector, float]:
        """The follower has a best response only where f does not fall along this ray in y, which is one at every x."""
        d, row = np.zeros(self.n), np.zeros(self.size)
        d[self.y] = ray
        row[: self.n] = np.where(self.is_y[: self.n], 0, self.f.hessian @ d)
        row[: self.n][np.abs(row[: self.n]) <= ROUNDING * (abs(self.f.hessian) @ np.abs(d))] = 0
        size = np.abs(row).max() or 1.0
        return row / size, limit_from(-self.f.linear * d) / size

    def with_dominated_fixed(self) -> Lpec:
        """A variable that the follower's cost and rows both push one way is at that bound in every best response."""
        lower, upper = self.relaxation.lower.copy(), self.relaxation.upper.copy()
        if self.f.is_linear:
            rows = self.G[np.diff(self.G.indptr) > 1].tocoo()
            rises, falls = (np.isin(np.arange(self.size), rows.col[side]) for side in (rows.data > 0, rows.data < 0))
            single = self.G[np.diff(self.G.indptr) == 1].tocoo()
            limits = self.b[np.diff(self.G.indptr) == 1][single.row] / single.data
            own = limits == np.where(single.data > 0, upper[single.col], lower[single.col])
            rises[single.col[~own]] = falls[single.col[~own]] = True
            down, up = (self.value > 0) & ~falls & np.isfinite(lower), (self.value < 0) & ~rises & np.isfinite(upper)
            upper[down], lower[up] = lower[down], upper[up]
        return replace(self.relaxation, lower=lower, upper=upper)


def _row_scale(matrix: Sparse) -> Vector:
    """Small whole numbers stay as they are, since SCIP knows what to do with them."""
    norms = matrix.row_norms()
    least = np.full(len(norms), np.inf)
    np.minimum.at(least, matrix.row, np.abs(matrix.value))
    scale = 2.0 ** -np.floor(np.log2(np.where(norms > 0, np.maximum(least, norms / 1024), 1)))
    return np.where((least >= 1) & (norms <= _LARGEST_KEPT), 1.0, scale)


def limit_from(terms: Vector) -> float:
    """The lower limit of a row that we derive. It may leave only a face, which rounding must not take away."""
    return float(terms.sum() - ROUNDING * np.abs(terms).sum())


def steps_of(matrix: scipy.sparse.csr_matrix, is_integer: Mask) -> Vector:
    """The greatest common divisor of each row's coefficients; zero if it has none, or has a continuous variable."""
    steps = np.zeros(matrix.shape[0])
    for i, (start, end) in enumerate(zip(matrix.indptr.tolist(), matrix.indptr[1:].tolist())):
        if start < end and is_integer[matrix.indices[start:end]].all():
            steps[i] = common_step(matrix.data[start:end])
    return steps


def next_above(limits: Vector, steps: Vector, terms: Vector) -> Vector:
    """The least multiple of each step that exceeds its limit; the limit itself where there is no step."""
    safe = np.where(steps > 0, steps, 1)
    return np.where(steps > 0, (whole_steps(limits, safe, terms) + 1) * safe, limits)


def _conditions_of_continuous_part(follower: PlayerSolver, matrix: Sparse, low: Vector, high: Vector) -> Mpec | None:
    """Its KKT conditions, which every best response meets. A limit on a quadratic f holds y only to the square root of
    SCIP's tolerance, and these hold it to the tolerance itself. The rows are given as the tree has them."""
    positions = np.flatnonzero(~np.isin(follower.y, follower.player.integers))
    if not len(positions):
        return None
    rows, part = Functions.affine(follower.bilevel.rows.z, matrix), follower.part(positions)[0].player
    player = replace(part, rows=rows.take(part.row_indices), integers=indices([]))
    kkt = KktForm(replace(follower.bilevel, rows=rows, row_lower=low, row_upper=high, players=[player]))
    own = np.r_[kkt.follower_rows, np.arange(len(follower.bilevel.rows), len(kkt.mpec.rows))]
    mpec = kkt.mpec
    return replace(mpec, rows=mpec.rows.take(own), row_lower=mpec.row_lower[own], row_upper=mpec.row_upper[own])


def _with_conditions(program: Lpec, conditions: Mpec, n: int) -> Lpec:
    """Their variables beyond z go after t."""
    place = np.arange(len(conditions.lower))
    place[n:] += 1
    lower, upper, rows = program.lower.copy(), program.upper.copy(), conditions.rows
    lower[place], upper[place] = conditions.lower, conditions.upper
    added = Sparse((len(rows), len(lower)), rows.linear.row, place[rows.linear.column], rows.linear.value)
    return replace(
        program,
        matrix=Sparse.stack([program.matrix, added.canonical()]),
        row_lower=np.r_[program.row_lower, conditions.row_lower - rows.constant],
        row_upper=np.r_[program.row_upper, conditions.row_upper - rows.constant],
        lower=lower,
        upper=upper,
        pairs=Pairs(place[conditions.pairs.column], conditions.pairs.sign, conditions.pairs.bound),
    )

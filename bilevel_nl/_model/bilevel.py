"""The problem as the methods see it: every objective minimised, rows tidied, and everything scaled."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bilevel_nl._core.tolerances import POINT_ACCURACY
from bilevel_nl._model.algebra.convexity import Convexity
from bilevel_nl._model.algebra.functions import Functions
from bilevel_nl._model.algebra.implied import IMPLIED_BOUND_MARGIN, implied_bounds
from bilevel_nl._model.algebra.sparse import Indices, Mask, Sparse, Vector, indices, largest
from bilevel_nl._model.cones.norms import Norms

from .formulas import Formulas


def excess(values: Vector, lower: Vector, upper: Vector) -> Vector:
    """How far each value lies outside its bounds; NaN stays NaN."""
    return np.abs(values - np.clip(values, lower, upper))


@dataclass(frozen=True)
class Multipliers:
    """Signed as in AMPL for a minimisation: gradient = J' rows + bounds, and positive on a lower side."""

    rows: Vector
    bounds: Vector


@dataclass(frozen=True)
class Prices:
    """Variables that stand for followers' duals: z[column] = factor times the multiplier of the row."""

    column: Indices
    row: Indices
    factor: Vector

    @staticmethod
    def none() -> Prices:
        return Prices(indices([]), indices([]), np.zeros(0))

    def __len__(self) -> int:
        return len(self.column)

    def stated(self, z: Vector, multipliers: Multipliers) -> Vector:
        """z with the prices that these multipliers give."""
        z = z.copy()
        z[self.column] = self.factor * multipliers.rows[self.row]
        return z


@dataclass(frozen=True, eq=False)
class Member:
    """One of the file's followers."""

    number: int  # its position in `Partition.followers`
    label: str
    variables: Indices
    scale: float  # its objective or mapping here is the file's times this; negative if it maximises


class Placement(NamedTuple):
    """Where a piece lies in the player that it was taken from."""

    columns: Indices  # the piece's point is the whole's z[columns]
    rows: Indices  # the positions of its rows among the whole player's


@dataclass(frozen=True, eq=False)
class Player:
    """One follower, or several independent ones. It minimises `objective`, or solves the inequality of `mapping`."""

    label: str
    variables: Indices
    row_indices: Indices  # of its `rows`, among those of the `Bilevel`
    rows: Functions
    objective: Functions | None
    mapping: Functions | None
    scale: float  # that of its member, or the least in magnitude of its members'
    convexity: Convexity | None  # the test on its expressions; None where only linear rows and a Hessian can show it
    integers: Indices = dataclasses.field(default_factory=lambda: indices([]))
    terms: Sparse | None = None  # the variables in each nonlinear term of the objective, if it has a kink or a jump
    members: list[Member] = dataclasses.field(default_factory=list)  # none for a part of one
    objectives: Functions | None = None  # a function for each member; they add up to `objective`
    formulas: Formulas | None = None  # without them it has no pieces and no norms
    norms: Norms | None = None  # its functions once more, with their norms apart, if they have any
    place: Placement | None = None  # if it is taken from another player

    @property
    def whereabouts(self) -> Placement:
        """Its `place`, which it must have."""
        assert self.place is not None
        return self.place

    def put(self, own: Vector, whole: Vector) -> None:
        """Copy the entries of its variables from a vector of its own problem to one of the whole."""
        whole[self.whereabouts.columns[self.variables]] = own[self.variables]

    def put_multipliers(self, own: Multipliers, whole: Multipliers) -> None:
        whole.rows[self.whereabouts.rows] = own.rows
        self.put(own.bounds, whole.bounds)

    @cached_property
    def field(self) -> Functions:
        """The mapping of its first-order conditions: its objective's gradient in its own variables, or `mapping`."""
        if self.objective is not None and self.norms is not None and not self.norms.is_in_row.all():
            # It is not affine, and the test for that would build a dense Hessian.
            return Functions.general(self.objective.z, self.objective.jacobian_expression[:, self.variables.tolist()].T)
        if self.objective is not None:
            return self.objective.gradient_functions(self.variables)
        assert self.mapping is not None
        return self.mapping

    def curvature(self, z: Vector, multipliers: Vector) -> Sparse:
        """The derivative in z of field - J' multipliers, where J is the Jacobian of its rows in its own variables."""
        slopes = self.field.jacobian(z)
        if self.rows.curved.any() and multipliers.any():
            slopes += self.rows.hessian(z, -multipliers).take_rows(self.variables)
        return slopes.canonical()


@dataclass(frozen=True, eq=False)
class Bilevel:
    """minimise objective(z) subject to the bounds, rows, complements and integers, with each player at a best response.

    It is also an MPEC (no players) or a plain NLP (no players and no complements).
    """

    objective: Functions
    lower: Vector
    upper: Vector
    start: Vector
    integers: Indices
    rows: Functions
    row_lower: Vector
    row_upper: Vector
    complements: Indices  # a line (row, column, kind) for each complementarity row
    players: list[Player]
    units: Vector  # the file's variables are these times z
    scale: float  # the objective is the file's times this; negative if the leader maximises
    prices: Prices = dataclasses.field(default_factory=Prices.none)  # they are in neither x nor y

    @property
    def n(self) -> int:
        return len(self.lower)

    @property
    def objective_unit(self) -> float:
        """What counts as one where the objective is near zero. A large penalty cannot raise it above the file's one."""
        return min(1.0, abs(self.scale))

    def sizes(self, z: Vector) -> Vector:
        """What each variable's accuracy is relative to: its magnitude, but at least one, or the file's one if less."""
        return np.maximum(np.abs(z[: self.n]), np.minimum(1, 1 / self.units))

    @cached_property
    def y(self) -> Indices:
        """The followers' variables, in order."""
        return np.sort(np.concatenate([indices([]), *(player.variables for player in self.players)]))

    @cached_property
    def x(self) -> Indices:
        """The leader's variables, in order."""
        return np.delete(np.arange(self.n), np.r_[self.y, self.prices.column])

    @cached_property
    def members(self) -> list[Member]:
        """The file's followers, in its order."""
        return sorted((member for player in self.players for member in player.members), key=lambda it: it.number)

    @cached_property
    def is_follower_row(self) -> Mask:
        mask = np.zeros(len(self.rows), dtype=bool)
        for player in self.players:
            mask[player.row_indices] = True
        return mask

    @cached_property
    def is_coupling_row(self) -> Mask:
        """The leader's rows that involve y or a price."""
        mask = np.zeros(len(self.rows), dtype=bool)
        mask[self.rows.pattern.take_columns(np.r_[self.y, self.prices.column]).row] = True
        return mask & ~self.is_follower_row

    @cached_property
    def is_row_on_x(self) -> Mask:
        """The leader's rows that involve neither y nor a price."""
        return ~(self.is_follower_row | self.is_coupling_row)

    def implied_for(
        self, player: Player, lower: Vector, upper: Vector, margin: float = IMPLIED_BOUND_MARGIN
    ) -> tuple[Vector, Vector]:
        """The bounds on all variables, with those of the player's tightened by its linear rows.

        They hold at each choice that the player has within the given bounds, since only its own rows are used.
        A variable whose implied bounds cross keeps those given.
        """
        linear = np.flatnonzero(~player.rows.curved)
        matrix = player.rows.linear.take_rows(linear)

        # The terms in fixed variables go into the limits.
        fixed_part = player.rows.constant[linear] + matrix @ np.where(lower == upper, lower, 0)
        matrix = matrix.where((lower < upper)[matrix.column])
        rows = player.row_indices[linear]
        row_lower = self.row_lower[rows] - fixed_part
        row_upper = self.row_upper[rows] - fixed_part

        implied_lower, implied_upper = implied_bounds(matrix, row_lower, row_upper, lower, upper, margin)
        tightened = np.isin(np.arange(self.n), player.variables) & (implied_lower <= implied_upper)
        return np.where(tightened, implied_lower, lower), np.where(tightened, implied_upper, upper)

    def holding(self, z: Vector, free: Indices) -> tuple[Vector, Vector]:
        """Bounds that hold every variable at z except the free ones."""
        lower, upper = z[: self.n].copy(), z[: self.n].copy()
        lower[free], upper[free] = self.lower[free], self.upper[free]
        return lower, upper

    def holding_integers(self, z: Vector) -> tuple[Vector, Vector] | None:
        """Bounds that hold the integers at z; None if there are no integers."""
        if not len(self.integers):
            return None
        return self.holding(z, np.delete(np.arange(self.n), self.integers))

    def inaccuracy(self, z: Vector) -> Vector:
        """How far each variable may be from where a method meant it to be. An integer, or one on a bound, is exact."""
        on_a_bound = (z == self.lower) | (z == self.upper)
        error = POINT_ACCURACY * np.where(on_a_bound, 0, self.sizes(z))
        error[self.integers] = 0
        return error

    def violation(self, z: Vector) -> float:
        """The most by which a row misses its limits."""
        return largest(excess(self.rows(z), self.row_lower, self.row_upper))

    def no_multipliers(self) -> Multipliers:
        return Multipliers(np.zeros(len(self.rows)), np.zeros(self.n))

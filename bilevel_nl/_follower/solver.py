"""One follower's own problem, with everyone else's variables held: its data, its parts and its local solves."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from bilevel_nl._backends.checked.program import solve_exactly
from bilevel_nl._backends.continuous.nlp_settings import Settings
from bilevel_nl._backends.continuous.smooth import SmoothProgram
from bilevel_nl._backends.outcome import Outcome, Status
from bilevel_nl._core.clock import Clock
from bilevel_nl._core.tolerances import RESPONSE_FEASIBILITY
from bilevel_nl._follower.conic.interior import InteriorProgram
from bilevel_nl._model.algebra.functions import Functions
from bilevel_nl._model.algebra.sparse import Indices, Mask, Sparse, Vector, largest
from bilevel_nl._model.bilevel import Multipliers, Placement, Player, excess
from bilevel_nl._model.mpec import Lpec
from bilevel_nl._model.structure.follower import FollowerStructure

from .projector import HalfSpace, Projector

# Ipopt's settings. The tolerance is a tenth of RESPONSE_FEASIBILITY, so that a solution counts as a response.
EXACT_RESPONSE = Settings(tolerance=1e-10, iterations=300)
IN_BASIN = Settings(tolerance=1e-10, iterations=100, push=1e-4, barrier=1e-4)  # a weak barrier keeps it near its start

_MOST_KEPT_PROGRAMS = 64  # of a player and its pieces: each holds megabytes in Ipopt, and takes milliseconds to build
_SUBGROUPS = 8  # of members that one solve left in doubt: few solves then find one follower among thousands
_MISSED_ROW_PENALTY = 4  # times the first-order gain from missing a row; the true one is more if no multipliers exist


class PlayerSolver:
    """The problem min f(x, y) over y, within the player's rows and bounds, at the x of whatever point z is given.

    Points have all of the model's variables. The multipliers of rows are those of the player's own rows only.
    A caller may give a shallow copy other `row_bounds`, so nothing that depends on them is cached.
    """

    def __init__(self, structure: FollowerStructure, clock: Clock, seed: int, proof_work: float = 1.0) -> None:
        bilevel = structure.bilevel
        player = structure.player
        self.structure = structure
        self.bilevel = bilevel
        self.player = player
        self.clock = clock
        self.seed = seed
        self.proof_work = proof_work  # for each global solve, if it is not convex
        self.y = player.variables
        self.bounds = bilevel.lower, bilevel.upper  # of all variables
        self.row_bounds = bilevel.row_lower[player.row_indices], bilevel.row_upper[player.row_indices]
        self._programs: dict[Player, SmoothProgram] = {}  # shared with its pieces; the last used comes last
        self._pieces: list[PlayerSolver] = []
        self._part_solvers: dict[bytes, PlayerSolver] = {}
        self._subgroups: dict[int, PlayerSolver] = {}

    # Its data

    @property
    def objective(self) -> Functions:
        """f, which a variational inequality lacks."""
        assert self.player.objective is not None
        return self.player.objective

    @property
    def objective_unit(self) -> float:
        """What counts as one where f is near zero: the smaller of a scaled unit and a unit of the file."""
        return min(1.0, abs(self.player.scale))

    @property
    def y_bounds(self) -> tuple[Vector, Vector]:
        """The bounds of its own variables, as new arrays."""
        lower, upper = self.bounds
        return lower[self.y], upper[self.y]

    @property
    def has_smooth_conditions(self) -> bool:
        """Whether the functions in its KKT conditions have no kink or jump."""
        return self.player.field.smooth and self.player.rows.smooth

    @cached_property
    def is_steep_at_a_bound(self) -> bool:
        """Whether a derivative is infinite at the lower bounds, as that of sqrt(y) is at zero."""
        if self.structure.is_at_most_quadratic:
            return False
        lower, upper = self.bounds
        z = np.clip(1.0, lower, upper)
        z[self.y] = np.where(np.isfinite(lower), lower, z)[self.y]
        return not np.isfinite(self.player.field(z)).all()

    def row_jacobian(self, z: Vector) -> Sparse:
        """Of its rows in its own variables."""
        return self.player.rows.jacobian(z).take_columns(self.y)

    # Its independent parts

    @property
    def pieces(self) -> list[PlayerSolver]:
        """One for each of `FollowerStructure.pieces`."""
        if not self._pieces:
            for _ in self.structure.sort_blocks():  # thousands of blocks take seconds
                self.clock.check()
            self._pieces += map(self._solver_of, self.structure.pieces)
        return [self._with_own_limits(piece) for piece in self._pieces]

    def subgroups(self, wanted: Mask) -> Iterator[PlayerSolver]:
        """Of a few pieces that have its members between them, those with a wanted member."""
        for number, blocks in enumerate(np.array_split(np.arange(len(wanted)), _SUBGROUPS)):
            if not wanted[blocks].any():
                continue
            if number not in self._subgroups:
                convex = True if self.structure.is_convex else None
                self._subgroups[number] = self._solver_of(self.structure.piece(blocks.tolist(), convex))
            yield self._with_own_limits(self._subgroups[number])

    def smaller(self) -> list[PlayerSolver]:
        """Its pieces, or else a few groups that have all its members. Empty if it has neither."""
        count = len(self.player.members)
        return self.pieces or (list(self.subgroups(np.ones(count, dtype=bool))) if count > 1 else [])

    def part(self, positions: Indices) -> PlayerSolver:
        """The player with only these of its variables free, and the rows that they are in. Its points are as long."""
        key = positions.tobytes()
        if key not in self._part_solvers:
            self._part_solvers[key] = self._solver_of(self._new_part(positions))
        return self._with_own_limits(self._part_solvers[key])

    @property
    def priced(self) -> PlayerSolver:
        """Only those of its members whose duals the leader uses, if any. The others may have no multipliers."""
        positions = self._priced_positions
        return self.part(positions) if 0 < len(positions) < len(self.y) else self

    @cached_property
    def _priced_positions(self) -> Indices:
        in_priced_rows = np.zeros(self.bilevel.n, dtype=bool)
        in_priced_rows[self.bilevel.rows.pattern.take_rows(self.bilevel.prices.row).column] = True
        priced = [member.variables for member in self.player.members if in_priced_rows[member.variables].any()]
        return np.flatnonzero(np.isin(self.y, np.concatenate([self.y[:0], *priced])))

    def _new_part(self, positions: Indices) -> FollowerStructure:
        """If it has several members, the objectives of those that have none of the variables are left out."""
        player = self.player
        y = self.y[positions]
        rows = np.unique(player.rows.pattern.take_columns(y).row)
        part = replace(
            player,
            variables=y,
            row_indices=player.row_indices[rows],
            rows=player.rows.take(rows),
            convexity=None if player.convexity is None else replace(player.convexity, y=y),
            integers=np.intersect1d(player.integers, y),
            members=[],
            objectives=None,
            norms=None,
            place=Placement(np.arange(self.bilevel.n), rows),
        )
        if len(player.members) > 1:
            assert player.objectives is not None
            involved = np.unique(player.objectives.pattern.take_columns(y).row)
            part = replace(part, objective=player.objectives.take(involved).total())
            if len(involved) == 1:
                part = replace(part, label=player.members[involved[0]].label)
        return FollowerStructure(self.bilevel, part, self.structure.is_convex)

    def _solver_of(self, structure: FollowerStructure) -> PlayerSolver:
        solver = PlayerSolver(structure, self.clock, self.seed, self.proof_work)
        solver._programs = self._programs
        return solver

    def _with_own_limits(self, piece: PlayerSolver) -> PlayerSolver:
        """A copy with other limits shares the cached pieces, so each is given them when it is handed out."""
        rows = piece.player.whereabouts.rows
        row_lower, row_upper = self.row_bounds
        piece.row_bounds = row_lower[rows], row_upper[rows]
        return piece

    # Judging a point

    def violation(self, z: Vector) -> float:
        """The most by which z misses one of its rows."""
        return largest(excess(self.player.rows(z), *self.row_bounds))

    def violations(self, points: Vector) -> Vector:
        """For each of the points, the sum of the amounts by which it misses its rows."""
        return excess(self.player.rows.at_many(points), *self.row_bounds).sum(axis=1)

    def penalised_value(self, outcome: Outcome) -> float:
        """The value by which responses are compared; infinite if the point is infeasible or f is undefined there.

        A point that misses the rows by v gains about |multipliers|'v from that. A multiple of this is added to f, so
        that such a point does not beat a feasible one. It is a margin, and no bound.
        """
        missed = excess(self.player.rows(outcome.point), *self.row_bounds)
        limit_sizes = np.maximum(1, np.abs(np.clip(0, *self.row_bounds)))
        if not largest(missed / limit_sizes) <= RESPONSE_FEASIBILITY:
            return np.inf
        gain_from_missing = float(np.abs(outcome.multipliers.rows) @ missed)
        worth = outcome.value + _MISSED_ROW_PENALTY * gain_from_missing
        return np.inf if math.isnan(worth) else worth

    def largest_change(self, z: Vector, points: Vector) -> float:
        """The most by which f differs from f(z) at these points, among those where it is finite."""
        changes = np.abs(self.objective.at_many(points)[:, 0] - self.objective.value(z))
        return float(changes[np.isfinite(changes)].max(initial=0))

    def as_outcome(self, z: Vector, status: Status = Status.FAILED) -> Outcome:
        """A point that no solver has given multipliers."""
        zeros = Multipliers(np.zeros(len(self.player.rows)), np.zeros(len(z)))
        return Outcome(status, z, self.objective.value(z), zeros)

    # Solves

    def is_proved_infeasible(self, z: Vector) -> bool:
        """Whether its rows are linear, and are proved to have no solution at z's x.

        They are then g(x, 0) + J(x) y exactly, and `solve_exactly` says INFEASIBLE only on checked evidence.
        """
        if not self.structure.is_polyhedral:
            return False
        origin = z.copy()
        origin[self.y] = 0
        constants = self.player.rows(origin)
        row_lower, row_upper = self.row_bounds
        no_cost = 0 * origin[self.y]
        rows = Lpec(no_cost, self.row_jacobian(origin), row_lower - constants, row_upper - constants, *self.y_bounds)
        return solve_exactly(rows, self.clock).status is Status.INFEASIBLE

    def descend(self, z: Vector, settings: Settings = EXACT_RESPONSE) -> Outcome:
        """One local solve from z."""
        return self.descend_within(z, self.bounds, settings)

    def descend_within(self, z: Vector, bounds: tuple[Vector, Vector], settings: Settings = EXACT_RESPONSE) -> Outcome:
        """The same with other bounds, which are given for all variables."""
        return self._program.solve(z, bounds, self.row_bounds, settings)

    def project(self, z: Vector, target: Vector, cut: HalfSpace | None = None) -> Outcome:
        """Its feasible y that is nearest to `target`, and within the cut if one is given."""
        return self._projector.solve(z, target, cut, self.row_bounds, EXACT_RESPONSE)

    @property
    def _program(self) -> SmoothProgram:
        programs = self._programs
        program = programs.pop(self.player, None) or SmoothProgram(self.objective, self.player.rows, self.clock, self.y)
        programs[self.player] = program
        if len(programs) > _MOST_KEPT_PROGRAMS:
            del programs[next(iter(programs))]
        return program

    @cached_property
    def interior_program(self) -> InteriorProgram:
        """Of a player with norms."""
        assert self.player.norms is not None
        return InteriorProgram(self.player.norms, self.clock)

    @cached_property
    def _projector(self) -> Projector:
        return Projector(self.bilevel, self.player, self.clock)


def relative_distance(point: Vector, z: Vector) -> float:
    """The largest change from z in any variable, relative to max(1, its size)."""
    return largest((point - z) / np.maximum(np.abs(z), 1))

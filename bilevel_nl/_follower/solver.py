"""One follower's own problem, with everyone else's variables held."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import casadi as ca
import numpy as np

from bilevel_nl._backends.checked.program import solve_exactly
from bilevel_nl._backends.continuous.nlp import Settings
from bilevel_nl._backends.continuous.qp import solve_convex
from bilevel_nl._backends.continuous.smooth import SmoothProgram
from bilevel_nl._backends.outcome import Outcome, Status
from bilevel_nl._core.clock import Clock
from bilevel_nl._core.tolerances import RESPONSE_FEASIBILITY
from bilevel_nl._model.algebra.functions import Functions, pick
from bilevel_nl._model.algebra.sparse import Indices, Sparse, Vector, largest
from bilevel_nl._model.bilevel import Multipliers, excess
from bilevel_nl._model.mpec import Lpec
from bilevel_nl._model.structure.follower import FollowerStructure

from .edges import Edges
from .sampling import promising, scatter
from .slopes import Slopes

EXACT = Settings(tolerance=1e-10, iterations=300)
IN_BASIN = Settings(tolerance=1e-10, iterations=100, push=1e-4, barrier=1e-4)  # stays near its start
_ACTIVE = 1e-6
_ON_A_BOUND = 1e-4  # Ipopt stops about 1e-5 short of a bound whose multiplier is zero
_ZOOMS = 25
_MOST_PARTS = 16  # more independent parts are solved in this many groups


class PlayerSolver:
    """Multipliers in its outcomes are those of the player's own rows."""

    def __init__(self, structure: FollowerStructure, clock: Clock, seed: int, proof_work: float = 1.0) -> None:
        bilevel = structure.bilevel
        player = structure.player
        self.proof_work = proof_work  # for each global solve, if it is not convex
        self.bilevel, self.player, self.clock, self._seed = bilevel, player, clock, seed
        self.structure = structure
        self.y = player.variables
        self._parts: dict[bytes, tuple[PlayerSolver, Indices]] = {}
        self.bounds = bilevel.lower, bilevel.upper
        self.row_bounds = bilevel.row_lower[player.row_indices], bilevel.row_upper[player.row_indices]

    @cached_property
    def _program(self) -> SmoothProgram:
        assert self.player.objective is not None
        return SmoothProgram(self.player.objective, self.player.rows, self.clock, self.y)

    def part(self, positions: Indices) -> tuple[PlayerSolver, Indices]:
        """The player with only some of its variables free, and the rows that they are in."""
        if (key := positions.tobytes()) not in self._parts:
            player, y = self.player, self.y[positions]
            rows = np.unique(player.rows.pattern.take_columns(y).row)
            convexity = player.convexity and replace(player.convexity, y=y)
            own = replace(
                player,
                variables=y,
                row_indices=player.row_indices[rows],
                rows=player.rows.take(rows),
                convexity=convexity,
            )
            self._parts[key] = (
                PlayerSolver(
                    FollowerStructure(self.bilevel, own, self.structure.is_convex),
                    self.clock,
                    self._seed,
                    self.proof_work,
                ),
                rows,
            )
        solver, rows = self._parts[key]
        solver.row_bounds = self.row_bounds[0][rows], self.row_bounds[1][rows]
        return solver, rows

    @cached_property
    def parts(self) -> list[Indices]:
        """The positions among its variables of each independent part, or group of them."""
        groups = self.structure.part_of % _MOST_PARTS
        return [np.flatnonzero(groups == group) for group in range(groups.max() + 1)]

    @cached_property
    def is_steep_at_a_bound(self) -> bool:
        """Whether a derivative is infinite at a bound, as that of sqrt(y) is at zero."""
        lower, upper = self.bounds
        z = np.clip(1.0, lower, upper)
        z[self.y] = np.where(np.isfinite(lower), lower, z)[self.y]
        return not self.structure.is_at_most_quadratic and not np.isfinite(self.player.field(z)).all()

    def has_no_point(self, z: Vector) -> bool:
        """Whether its rows are linear, and are proved to have no solution at z's x."""
        if not self.structure.is_polyhedral:
            return False
        z, (lower, upper) = z.copy(), self.bounds
        z[self.y] = 0
        values, slopes = self.player.rows(z), self.player.rows.jacobian(z).take_columns(self.y)
        rows = Lpec(
            0 * z[self.y],
            slopes,
            self.row_bounds[0] - values,
            self.row_bounds[1] - values,
            lower[self.y],
            upper[self.y],
        )
        return solve_exactly(rows, self.clock).status is Status.INFEASIBLE

    def violation(self, z: Vector) -> float:
        return largest(excess(self.player.rows(z), *self.row_bounds))

    def violations(self, points: Vector) -> Vector:
        """By how much in all each row of `points` misses the player's rows."""
        return excess(self.player.rows.at_many(points), *self.row_bounds).sum(axis=1)

    def variation(self, z: Vector) -> float:
        """How much its objective changes as its variables move by about their own size."""
        assert self.player.objective is not None
        points = np.tile(z[: self.bilevel.n], (8, 1))
        steps = np.random.default_rng(0).uniform(-1, 1, (len(points), len(self.y))) * np.maximum(1, np.abs(z[self.y]))
        points[:, self.y] = np.clip(z[self.y] + steps, self.bounds[0][self.y], self.bounds[1][self.y])
        changes = np.abs(self.player.objective.at_many(points)[:, 0] - self.player.objective.value(z))
        return float(changes[np.isfinite(changes)].max(initial=0))

    def worth(self, outcome: Outcome) -> float:
        """The value of a response, less what it could owe to missing the rows; infinite if it is no response."""
        missed = excess(self.player.rows(outcome.point), *self.row_bounds)
        if not largest(missed / np.maximum(1, np.abs(np.clip(0, *self.row_bounds)))) <= RESPONSE_FEASIBILITY:
            return np.inf
        # Where multipliers do not exist the true debt is a few times the first-order one.
        worth = outcome.value + 4 * float(np.abs(outcome.multipliers.rows) @ missed)
        return worth if worth == worth else np.inf

    def descend(self, z: Vector, settings: Settings = EXACT) -> Outcome:
        """One local solve from z."""
        return self._program.solve(z, self.bounds, self.row_bounds, settings)

    def search(self, z: Vector, thorough: bool = False) -> list[Outcome]:
        """Responses from z and from seeded starts, best first. The last resort, for a nonconvex player."""
        objective, count = self.player.objective, len(self.y)
        assert objective is not None
        random = np.random.default_rng([self._seed, thorough])
        points = np.tile(z[: self.bilevel.n], (max(16, min(600 if thorough else 200, 10**6 // self.bilevel.n)), 1))
        points[:, self.y] = scatter(z[self.y], self.bounds[0][self.y], self.bounds[1][self.y], len(points), random)
        values = objective.at_many(points)[:, 0]
        missed = self.violations(points)
        self.clock.work += 2e-3 + 1e-7 * points.size
        own = [z[: self.bilevel.n]] if self.violation(z) <= RESPONSE_FEASIBILITY else []
        edges = Edges(self.bilevel, self.player, self.row_bounds)
        if (edge := edges.endless_fall(np.vstack([*own, points[missed == 0]]))) is not None:
            return [self.as_outcome(edge, Status.UNBOUNDED)]
        chosen, blind = ((8, 12) if count <= 50 else (2, 2)) if thorough else (3, 0)
        ranked = promising(points[:, self.y], values, missed)[:chosen]
        iterations = 100 if objective.smooth and self.player.rows.smooth else 15
        outcomes = [self.descend(start, replace(IN_BASIN, iterations=iterations)) for start in (z, *points[ranked])]
        outcomes += [self.descend(start, replace(EXACT, iterations=iterations)) for start in points[:blind]]
        # At a kink, a jump or the edge of a domain, Ipopt stalls and only sampling makes progress.
        stalled = [] if outcomes[0].solved or not thorough else [z[: self.bilevel.n]]
        if len(ranked) and values[ranked[0]] < min(map(self.worth, outcomes)) and missed[ranked[0]] == 0:
            stalled.append(points[ranked[0]])
        if (best := min(outcomes, key=self.worth)).status is Status.UNBOUNDED:
            stalled = []  # sampling would go further out, and hide the cause
        elif not best.solved or not objective.smooth:
            stalled.append(best.point)
        zoomed = [self._zoom(start, random) for start in stalled]
        return self._without_runaways(sorted([*outcomes, *zoomed], key=self.worth))

    def _without_runaways(self, ranked: list[Outcome]) -> list[Outcome]:
        """Far out, exp(-y) is zero to us and beats every true minimum. One that ties with it is the response."""
        if (other := self.unless_endless(ranked[0])) is ranked[0]:
            return ranked
        tied = (it for it in ranked if it.solved and self.worth(it) <= self.worth(ranked[0]) + RESPONSE_FEASIBILITY)
        return [it for it in tied if self.endless_ray(it) is None] or [other]

    def unless_endless(self, response: Outcome) -> Outcome:
        """The best response that was found, unless it is only where a solver gave up on an endless slope.

        It is then UNBOUNDED, or is replaced by one that attains what the slope tends to.
        """
        if self.worth(response) == np.inf or (ray := self.endless_ray(response)) is None:
            return response
        nearer = self._response_near_home(response.point, self.y[ray != 0])
        if (
            nearer.solved
            and self.worth(nearer) <= self.worth(response) + RESPONSE_FEASIBILITY
            and self.endless_ray(nearer) is None
        ):
            return nearer
        return replace(response, status=Status.UNBOUNDED, bound=-np.inf)

    def endless_ray(self, response: Outcome) -> Vector | None:
        if self.structure.is_at_most_quadratic:  # it attains any finite infimum (the Frank-Wolfe theorem)
            return None
        return Slopes(
            self.bilevel, self.player, self.row_bounds, response.point, response.multipliers.rows
        ).endless_ray()

    def further_down(self, z: Vector, least: float) -> Outcome | None:
        """A response at the end of a slope that z is on, even if f falls there by less than its rounding."""
        slopes = Slopes(self.bilevel, self.player, self.row_bounds, z, np.zeros(len(self.player.rows)))
        end = slopes.end_of_a_slope(least)
        return None if end is None else self.as_outcome(end)

    def as_outcome(self, z: Vector, status: Status = Status.FAILED) -> Outcome:
        """A point that no solver has given multipliers."""
        assert self.player.objective is not None
        none = Multipliers(np.zeros(len(self.player.rows)), np.zeros(len(z)))
        return Outcome(status, z, self.player.objective.value(z), none)

    def _response_near_home(self, z: Vector, runaways: Indices) -> Outcome:
        """With these variables held near one. The cost y^2 / u falls for ever in u, but not where y is zero."""
        assert self.player.objective is not None
        lower, upper = (limit.copy() for limit in self.bounds)
        lower[runaways] = upper[runaways] = np.clip(1, lower[runaways], upper[runaways])
        found = self._program.solve(z, (lower, upper), self.row_bounds, EXACT)
        point, y = found.point.copy(), self.y
        for limit in (lower[y], upper[y]):
            point[y] = np.where(np.abs(point[y] - limit) <= _ON_A_BOUND, limit, point[y])
        return replace(found, point=point, value=self.player.objective.value(point))

    def _zoom(self, z: Vector, random: np.random.Generator) -> Outcome:
        """Random search among feasible points, at every scale at once."""
        objective, y, count = self.player.objective, self.y, max(8, min(64, 10**5 // len(z)))
        assert objective is not None
        value = objective.value(z) if self.violation(z) <= RESPONSE_FEASIBILITY else np.inf
        for turn in range(_ZOOMS):
            points = np.tile(z, (count, 1))
            size = 10 ** random.uniform(-3 - turn / 2.5, 0.5 - turn / 4, (count, 1)) * np.maximum(1, np.abs(z[y]))
            size[::4] = np.abs(z[y])  # for a y that is next to zero
            step = size * random.uniform(-1, 1, (count, len(y))) * (random.random((count, len(y))) < 0.7)
            points[:, y] = np.clip(z[y] + step, self.bounds[0][y], self.bounds[1][y])
            feasible = self.violations(points) == 0
            values = np.where(
                feasible, np.nan_to_num(objective.at_many(points)[:, 0], nan=np.inf, posinf=np.inf), np.inf
            )
            if values.min() < value:
                z, value = points[values.argmin()], float(values.min())
        self.clock.work += _ZOOMS * (2e-4 + 1e-7 * count * len(z))
        return Outcome(Status.FAILED, z, value, Multipliers(np.zeros(len(self.player.rows)), np.zeros(len(z))))

    def project(self, z: Vector, target: Vector, cut: tuple[Vector, float] | None = None) -> Outcome:
        """The player's feasible point nearest to `target`, also within the half-space normal'y <= level if given."""
        normal, level = cut or (np.zeros(len(self.y)), np.inf)
        rows = np.r_[self.row_bounds[0], -np.inf], np.r_[self.row_bounds[1], level]
        start = np.r_[z[: self.bilevel.n], target, normal]
        outcome = self._projection.solve(start, self.bounds, rows, EXACT)
        multipliers = Multipliers(outcome.multipliers.rows[:-1], outcome.multipliers.bounds[: self.bilevel.n])
        return replace(outcome, point=outcome.point[: self.bilevel.n], multipliers=multipliers)

    @cached_property
    def _projection(self) -> SmoothProgram:
        z, count = self.player.rows.z, len(self.y)
        y, target, normal = pick(z, self.y), ca.SX.sym("target", count), ca.SX.sym("normal", count)
        w = ca.vertcat(z, target, normal)
        rows = Functions.stack([self.player.rows.over(w), Functions.general(w, ca.dot(normal, y))])
        return SmoothProgram(Functions.general(w, ca.sumsqr(y - target) / 2), rows, self.clock, self.y)

    def estimate_multipliers(self, z: Vector) -> Multipliers:
        """For a start, where zeros will do if the fit fails."""
        return self.fit_multipliers(z) or Multipliers(np.zeros(len(self.player.rows)), np.zeros(self.bilevel.n))

    def fit_multipliers(self, z: Vector) -> Multipliers | None:
        """The multipliers of the active rows and bounds that best meet stationarity, in least squares."""
        rows, count = self.player.rows, len(self.y)
        values = np.r_[rows(z), z[self.y]]
        lower, upper = (np.r_[on_rows, on_y[self.y]] for on_rows, on_y in zip(self.row_bounds, self.bounds))
        near = _ACTIVE * np.maximum(1, np.abs(values))
        gradients = Sparse.stack(
            [rows.jacobian(z).take_columns(self.y), Sparse.identity(count), Sparse.identity(count)]
        )
        size, field, residual = len(values) + count, self.player.field(z), len(values) + np.arange(count)
        fit = Lpec(
            np.zeros(size),
            gradients.T,
            field,
            field,
            np.r_[np.where(upper - values <= near, -np.inf, 0), np.full(count, -np.inf)],
            np.r_[np.where(values - lower <= near, np.inf, 0), np.full(count, np.inf)],
            hessian=Sparse.of((size, size), residual, residual),
        )
        if (outcome := solve_convex(fit, self.clock)).value == np.inf:  # one that stopped short is still a fit
            return None
        found, on_bounds = outcome.point, np.zeros(self.bilevel.n)
        on_bounds[self.y] = found[len(rows) : len(values)]
        return Multipliers(found[: len(rows)], on_bounds)

"""The final check: the file's own rows, bounds, pairs and integers, and each follower solved afresh.

It takes a point and nothing else from the method that found it.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass

import numpy as np

from .._engines.outcome import Outcome, Status
from .._model.bilevel import excess
from .._model.model import Model
from .._model.sparse import Vector, indices
from .._nl.problem import AT_LOWER, AT_UPPER, ROW, VAR
from .player import PlayerSolver

FEASIBILITY = 1e-6
_GAIN = 1e-8  # in the follower's scaled objective, so that its units do not matter


@dataclass(frozen=True)
class Verdict:
    fault: str = ""  # empty if the point passes
    violation: float = 0.0
    gain: float = 0.0  # the most that a follower gains by moving, in its own units
    proved: bool = True  # whether every follower is convex at this x, so that its solve is global
    better: tuple[int, Outcome] | None = None  # a player and a reply that it prefers

    @property
    def passed(self) -> bool:
        return not self.fault


def check_feasibility(model: Model, z: Vector) -> Verdict:
    problem, values = model.problem, model.functions(z)
    rows = values[: model.m]
    lower, upper = np.array(problem.lower), np.array(problem.upper)
    row, column, kind = indices([(i, *pair) for i, pair in problem.complements.items()]).reshape(-1, 3).T
    box = np.where(kind & AT_LOWER, lower[column], -np.inf), np.where(kind & AT_UPPER, upper[column], np.inf)
    pairs = np.zeros(model.m)
    pairs[row] = np.abs(np.clip(rows[row], z[column] - box[1], z[column] - box[0]))
    fractions = np.zeros(model.n)
    fractions[problem.integers] = np.abs(z - np.round(z))[problem.integers]
    # A row with small coefficients is held to a tolerance that is as much smaller.
    norms = np.where(model.norms[: model.m] > 0, np.minimum(1, model.norms[: model.m]), 1)
    tests = (
        ("the bounds of", VAR, _relative_excess(z, lower, upper, 1.0)),
        ("row", ROW, np.where(model.imposed, _relative_excess(rows, problem.row_lower, problem.row_upper, norms), 0)),
        ("complementarity in", ROW, pairs),
        ("the integrality of", VAR, fractions),
    )
    worst = 0.0
    for what, owner, sizes in tests:
        sizes = np.nan_to_num(sizes, nan=np.inf, posinf=np.inf)
        worst = max(worst, float(sizes.max(initial=0)))
        if worst > FEASIBILITY:
            name = problem.name(owner, int(sizes.argmax()))
            return Verdict(
                f"it misses {what} {name} by {worst:.1e}" if worst < np.inf else f"{name} is undefined", worst
            )
    leader, followers = model.objectives(z)
    if not all(value is None or np.isfinite(value) for value in (leader, *followers)):
        return Verdict("an objective is undefined", np.inf)
    return Verdict(violation=worst)


def _relative_excess(
    values: Vector, lower: Vector | list[float], upper: Vector | list[float], unit: Vector | float
) -> Vector:
    low, high = np.asarray(lower), np.asarray(upper)
    return excess(values, low, high) / np.maximum(unit, np.abs(np.clip(values, low, high)))


def check(model: Model, players: list[PlayerSolver], z: Vector, thorough: bool = True) -> Verdict:
    """Without `thorough`, a nonconvex follower is searched only briefly, and a pass is provisional."""
    verdict = check_feasibility(model, z)
    if not verdict.passed:
        return verdict
    gain, proved = 0.0, True
    for number, (solver, stated) in enumerate(zip(players, model.objectives(z)[1])):
        player = solver.player
        now, reply, least, convex = _resolve(solver, z, thorough)
        if least == np.inf and convex and player.polyhedral and reply.status is not Status.UNBOUNDED:
            reply = solver.linearised_reply(z)  # the simplex method copes with a set that has no interior
            least = now + reply.value
        if least == np.inf and reply.status is not Status.UNBOUNDED:
            now, reply, least, convex = _resolve(_admitting(solver, z), z, thorough)
        if reply.status is Status.UNBOUNDED:
            return Verdict(f"{player.label}'s problem is unbounded", verdict.violation, np.inf, convex)
        if least == np.inf:
            return Verdict(f"{player.label}'s problem could not be solved", verdict.violation, np.inf, False)
        allowed = min(_GAIN * max(1, abs(now) / 10), FEASIBILITY * abs(player.scale) * max(1, abs(stated or 0)))
        own_gain = max(now - least, 0) / abs(player.scale)
        if not now - least <= allowed + 1e-14 * abs(now):
            fault = f"{player.label} gains {own_gain:.1e} by moving"
            return Verdict(fault, verdict.violation, own_gain, convex, (number, reply))
        gain, proved = max(gain, own_gain), proved and convex
    return Verdict("", verdict.violation, gain, proved)


def _resolve(solver: PlayerSolver, z: Vector, thorough: bool) -> tuple[float, Outcome, float, bool]:
    """The player's value at z, its best reply, that reply's worth, and whether the reply is proved best."""
    player, convex = solver.player, solver.convex_at(z)
    if player.objective is None:
        # Fukushima's regularised gap, which is zero only at a solution of the variational inequality.
        y, field = z[solver.y], player.field(z)
        reply = solver.project(z, y - field)
        step = reply.point[solver.y] - y
        value = float(field @ step + step @ step / 2)
        worth = solver.worth(Outcome(reply.status, reply.point, value, reply.multipliers)) if reply.solved else np.inf
        level = float(np.abs(field) @ np.abs(y))  # the size of the terms, against which the gap is judged
        return level, reply, level + worth, convex
    now = player.objective.value(z)
    if convex:
        reply = solver.descend(z)
        if reply.solved or player.degree == 1:
            return now, reply, solver.worth(reply), True
    reply = solver.search(z, thorough)[0]
    return now, reply, solver.worth(reply), False


def _admitting(solver: PlayerSolver, z: Vector) -> PlayerSolver:
    """The player with its rows widened to hold at z, for an x at which its set is empty by a rounding error."""
    values, (lower, upper) = solver.player.rows(z), solver.row_bounds
    widened = copy.copy(solver)
    widened.row_bounds = np.minimum(lower - 1e-10, values), np.maximum(upper + 1e-10, values)
    return widened

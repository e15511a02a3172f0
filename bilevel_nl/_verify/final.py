"""The final check: the file's own rows, bounds, pairs and integers, and each follower solved afresh.

It takes a point and nothing else from the method that found it.
"""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np

from bilevel_nl._backends.outcome import Status
from bilevel_nl._core.tolerances import FEASIBILITY, ROUNDING
from bilevel_nl._follower.kinds import follower_at
from bilevel_nl._follower.solver import PlayerSolver
from bilevel_nl._io.problem import VAR
from bilevel_nl._model.algebra.sparse import Vector
from bilevel_nl._model.model import Model

from .feasibility import check_feasibility
from .prices import check_prices
from .verdict import Verdict


def check(model: Model, players: list[PlayerSolver], z: Vector, thorough: bool = True) -> Verdict:
    """Without `thorough`, a nonconvex follower is searched only briefly, and a pass is provisional."""
    verdict = check_feasibility(model, z)
    if verdict.passed:
        verdict = check_followers(model, players, z, thorough, verdict.violation)
    return check_prices(model, players, z) or verdict if verdict.passed else verdict


def check_followers(
    model: Model, players: list[PlayerSolver], z: Vector, thorough: bool = True, violation: float = 0.0
) -> Verdict:
    verdict = Verdict(violation=violation)
    for number, (solver, stated) in enumerate(zip(players, model.objectives(z)[1])):
        own = _check_player(model, number, solver, z, abs(stated or 0), thorough)
        if not own.passed:
            return replace(own, violation=verdict.violation)
        verdict = replace(
            verdict,
            gain=max(verdict.gain, own.gain),
            proved=verdict.proved and own.proved,
            lost_to_rounding=verdict.lost_to_rounding or own.lost_to_rounding,
            why=verdict.why or own.why,
            library=verdict.library or own.library,
        )
    return verdict


def _check_player(model: Model, number: int, solver: PlayerSolver, z: Vector, stated: float, thorough: bool) -> Verdict:
    player, follower = solver.player, follower_at(solver, z)
    now, terms = follower.level()
    allowed = min(follower.allowed_gain(), FEASIBILITY * abs(player.scale) * max(1, stated) + ROUNDING * terms)
    found = follower.finding(now - allowed, thorough)
    if found.least == np.inf and found.response.status is not Status.UNBOUNDED:
        found = replace(follower, solver=_admitting(solver, z)).finding(now - allowed, thorough)
    if found.response.status is Status.UNBOUNDED:
        return Verdict(f"{player.label} has no best reply, since its problem is unbounded", gain=np.inf, endless=True)
    if found.least == np.inf:
        return Verdict(f"{player.label}'s problem could not be solved", gain=np.inf)
    gain, better = max(now - found.least, 0) / abs(player.scale), (number, found.response)
    if not now - found.least <= allowed:
        return Verdict(f"{player.label} gains {gain:.1e} by moving", gain=gain, better=better)
    if found.moved is not None:
        name = model.problem.name(VAR, found.moved)
        return Verdict(f"{player.label} gains by moving {name}", gain=gain, better=better)
    if now - found.bound <= allowed:
        return Verdict(gain=max(gain, (now - found.bound) / abs(player.scale)), library=found.library)
    why = found.why or ("rounding leaves no bound" if follower.provable else "it is not known to be convex and smooth")
    if np.isfinite(found.bound):
        why += f"; it gains at most {(now - found.bound) / abs(player.scale):.1e}"
    return Verdict(gain=gain, proved=False, lost_to_rounding=follower.provable, why=why)


def _admitting(solver: PlayerSolver, z: Vector) -> PlayerSolver:
    """The player with its rows widened to hold at z, for an x at which its set is empty by a rounding error."""
    values, (lower, upper) = solver.player.rows(z), solver.row_bounds
    widened, margin = (
        copy.copy(solver),
        0 if solver.structure.is_at_most_quadratic else 1e-10,
    )  # Ipopt needs an interior
    widened.row_bounds = np.minimum(lower - margin, values), np.maximum(upper + margin, values)
    return widened

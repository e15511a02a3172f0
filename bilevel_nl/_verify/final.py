"""The final check: the file's rows, bounds, pairs and integers, and each follower solved afresh.

It takes a point and nothing else from the method that found it. It does rely on the steps of presolve.
"""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np

from bilevel_nl._backends.outcome import Status
from bilevel_nl._core.tolerances import FEASIBILITY, ROUNDING
from bilevel_nl._follower.kinds.table import follower_at
from bilevel_nl._follower.solver import PlayerSolver
from bilevel_nl._io.problem import VAR
from bilevel_nl._model.algebra.sparse import Vector
from bilevel_nl._model.model import Model

from .feasibility import check_feasibility
from .prices import check_prices
from .verdict import Verdict

_INTERIOR_FOR_IPOPT = 1e-10  # by which a nonlinear follower's rows are widened; a tenth of what a response may miss


def check(model: Model, players: list[PlayerSolver], z: Vector, thorough: bool = True) -> Verdict:
    """Without `thorough`, a nonconvex follower is searched only briefly, and a pass is provisional."""
    feasibility = check_feasibility(model, z)
    if not feasibility.passed:
        return feasibility
    optimality = check_followers(model, players, z, thorough, feasibility.violation)
    if not optimality.passed:
        return optimality
    wrong_prices = check_prices(model, players, z)
    return optimality if wrong_prices is None else wrong_prices


def check_followers(
    model: Model, players: list[PlayerSolver], z: Vector, thorough: bool = True, violation: float = 0.0
) -> Verdict:
    """Each with the others held at z, which is what an equilibrium asks."""
    _, objectives = model.objectives(z)
    verdict = Verdict(violation=violation)
    for number, (solver, objective) in enumerate(zip(players, objectives)):
        of_player = _check_player(model, number, solver, z, abs(objective or 0), thorough)
        if not of_player.passed:
            return replace(of_player, violation=violation)
        verdict = replace(
            verdict,
            gain=max(verdict.gain, of_player.gain),
            proved=verdict.proved and of_player.proved,
            lost_to_rounding=verdict.lost_to_rounding or of_player.lost_to_rounding,
            why=verdict.why or of_player.why,
            library=verdict.library or of_player.library,
        )
    return verdict


def _check_player(
    model: Model, number: int, solver: PlayerSolver, z: Vector, size_in_file: float, thorough: bool
) -> Verdict:
    """With f its value at z, and phi its least value at that x, solving afresh gives  bound <= phi <= least.

    So  f - least <= gain <= f - bound.  The point fails if the first exceeds what is allowed, and is proved if the
    last does not. Between those it passes as searched. `size_in_file` is |f| as the user wrote it.
    """
    player = solver.player
    follower = follower_at(solver, z)
    scale = abs(player.scale)
    f, terms = follower.value_and_terms()
    allowed_in_file = FEASIBILITY * scale * max(1, size_in_file) + ROUNDING * terms
    allowed = min(follower.allowed_gain(), allowed_in_file)

    finding = follower.finding(f - allowed, thorough)
    if finding.least == np.inf and finding.response.status is not Status.UNBOUNDED:
        finding = replace(follower, solver=_widened_to_hold(solver, z)).finding(f - allowed, thorough)
    if finding.response.status is Status.UNBOUNDED:
        fault = f"{player.label} has no best reply, since its problem is unbounded"
        return Verdict(fault, gain=np.inf, has_no_best_response=True)
    if finding.least == np.inf:
        return Verdict(f"{player.label}'s problem could not be solved", gain=np.inf)

    least_gain = max(f - finding.least, 0) / scale
    better = (number, finding.response)
    if not f - finding.least <= allowed:
        return Verdict(f"{player.label} gains {least_gain:.1e} by moving", gain=least_gain, better=better)
    if finding.moved is not None:
        name = model.problem.name(VAR, finding.moved)
        return Verdict(f"{player.label} gains by moving {name}", gain=least_gain, better=better)

    most_gain = (f - finding.bound) / scale
    if f - finding.bound <= allowed:
        return Verdict(gain=max(least_gain, most_gain), library=finding.library)

    why = finding.why
    if not why:
        why = "rounding leaves no bound" if follower.provable else "it is not known to be convex and smooth"
    if np.isfinite(finding.bound):
        why += f"; it gains at most {most_gain:.1e}"
    return Verdict(gain=least_gain, proved=False, lost_to_rounding=follower.provable, why=why)


def _widened_to_hold(solver: PlayerSolver, z: Vector) -> PlayerSolver:
    """The player with its rows widened to hold at z, for an x at which its set is empty by a rounding error.

    A wider set can only lower phi, so no gain is hidden.
    """
    values = solver.player.rows(z)
    lower, upper = solver.row_bounds
    margin = 0 if solver.structure.is_at_most_quadratic else _INTERIOR_FOR_IPOPT
    widened = copy.copy(solver)
    widened.row_bounds = np.minimum(lower - margin, values), np.maximum(upper + margin, values)
    return widened

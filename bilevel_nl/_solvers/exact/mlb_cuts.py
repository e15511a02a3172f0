"""The value-function cuts of mlb.py. Here x stands for all the variables that are not the follower's own."""

from __future__ import annotations

import casadi as ca
import numpy as np

from bilevel_nl._backends.library_trust.instructions import outline
from bilevel_nl._backends.outcome import Outcome
from bilevel_nl._backends.trees.spatial import GlobalProgram
from bilevel_nl._core.tolerances import RESPONSE_FEASIBILITY
from bilevel_nl._follower.solver import PlayerSolver
from bilevel_nl._model.algebra.sparse import Vector, indices
from bilevel_nl._model.algebra.symbolic import Symbolic, pick
from bilevel_nl._model.bilevel import Bilevel, Player
from bilevel_nl._solvers.run.run import Run

_WHOLE_IN_CUT = 1e-11  # a y' this near to a whole number is put on it, so that noise makes no tiny coefficient

# The search for a y' with slack. Any feasible y' gives a valid cut, so it need not be solved well.
_MOST_CUT_SLACK = 10  # keeps the search bounded; scaled rows are of order one
_LEAST_CUT_SLACK = 1e-7  # with less, SCIP's tolerance would soon let the relaxation pass the cut by a row
_CUT_SLACK_GAP = 1e-3
_CUT_SLACK_WORK = 0.2


def value_function_cut(run: Run, z: Vector, solver: PlayerSolver, response: Outcome) -> Symbolic | None:
    """A cut against z, at which this follower has a better response. At least one entry of it is not positive.

    Let y' be feasible for the follower at some x, and let s_i be the slacks of its rows that have an x. Its other
    rows and its bounds hold at y' whatever x is. So wherever all s_i(x, y') > 0, y' is feasible, and a best response
    is at least as good. Every bilevel-feasible point therefore has

        f(x, y) - f(x, y') <= 0,   or   s_i(x, y') <= 0 for some i.

    That leaves z out if y' is better than z's y and has slack in each of those rows. The argument takes y' to
    be feasible, which it is only to RESPONSE_FEASIBILITY.
    """
    bilevel = run.bilevel
    player = solver.player
    if player.objective is None:
        return None
    slacks = _linking_slacks(bilevel, player)
    has_linking_rows = slacks.numel() > 0
    better = _with_most_slack(run, solver, z, response.point, slacks) if has_linking_rows else response.point
    if better is None:
        return None
    whole = np.round(better)
    better = np.where(np.abs(better - whole) < _WHOLE_IN_CUT, whole, better)

    f = player.objective.expression
    y = pick(bilevel.rows.z, player.variables)
    at_better = ca.substitute(ca.vertcat(f, slacks), y, ca.DM(better[player.variables]))  # f(x, y'), then s(x, y')
    if not has_linking_rows:
        # A y' that just misses a row may be better than any true response. This margin is an estimate of that gain.
        at_better[0] += solver.penalised_value(response) - response.value
    if outline(bilevel.rows.z, at_better).has_domain:
        return None  # where one of these is undefined y' is no response, but SCIP would rule that x out
    if not has_linking_rows:
        return f - at_better
    return ca.vertcat(f - at_better[0], at_better[1:, 0])


def _linking_slacks(bilevel: Bilevel, player: Player) -> Symbolic:
    """The slack of each finite side of the player's rows that have an x."""
    pattern = player.rows.pattern
    linking_rows = np.unique(pattern.row[~np.isin(pattern.column, player.variables)])
    bodies = player.rows.expression
    slacks = [ca.SX(0, 1)]
    for i in linking_rows.tolist():
        row = player.row_indices[i]
        lower, upper = bilevel.row_lower[row], bilevel.row_upper[row]
        if np.isfinite(lower):
            slacks.append(bodies[i] - float(lower))
        if np.isfinite(upper):
            slacks.append(float(upper) - bodies[i])
    return ca.vertcat(*slacks)


def _with_most_slack(run: Run, solver: PlayerSolver, z: Vector, response: Vector, slacks: Symbolic) -> Vector | None:
    """A y' that gives up half of the response's gain, and so stays feasible as x moves a little.

    At z's x, it solves

        max u  subject to  the follower's rows,  s_i(x, y') >= u,  f(x, y') <= (f(z) + f(response)) / 2.
    """
    bilevel = run.bilevel
    player = solver.player
    assert player.objective is not None
    least_slack = ca.SX.sym("least")
    lower, upper = bilevel.holding(z, player.variables)
    halfway = (player.objective.value(z) + player.objective.value(response)) / 2

    w = ca.vertcat(bilevel.rows.z, least_slack)
    program = GlobalProgram(w, np.r_[lower, 0], np.r_[upper, _MOST_CUT_SLACK], indices([]), run.clock)
    rows = player.row_indices
    program.add_rows(player.rows.expression, bilevel.row_lower[rows], bilevel.row_upper[rows])
    program.add_rows(player.objective.expression, np.array([-np.inf]), np.array([halfway]))
    program.add_rows(slacks - least_slack, np.zeros(slacks.numel()), np.full(slacks.numel(), np.inf))
    point = program.minimise(
        -least_slack, cutoff=-_LEAST_CUT_SLACK, gap=_CUT_SLACK_GAP, work=_CUT_SLACK_WORK, tolerance=RESPONSE_FEASIBILITY
    ).point
    if point is None or solver.violation(point) > RESPONSE_FEASIBILITY:
        return None
    return np.clip(point[:-1], lower, upper)

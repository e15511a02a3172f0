"""Independent parts of a follower whose costs are too small beside the rest for one solve to see them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bilevel_nl._follower.solver import PlayerSolver
from bilevel_nl._model.algebra.sparse import Vector
from bilevel_nl._model.structure.follower import FollowerStructure

_FAINT_COST = 1e-4  # in the scaled objective. Ipopt's tolerance leaves a smaller cost fewer than four digits.


def faint_parts(solver: PlayerSolver, z: Vector) -> Iterator[tuple[PlayerSolver, float]]:
    """Each that has a norm, with its objective times a factor that makes it of order one, and that factor.

    It has the same best responses, and its multipliers are that factor times the whole's.
    """
    player, norms = solver.player, solver.player.norms
    assert norms is not None
    part_of = solver.structure.part_of
    is_beside_others = part_of.any() or player.place is not None  # a piece keeps the scale of the whole
    if player.formulas is None or len(player.members) > 1 or not is_beside_others:
        return
    y = solver.y
    slopes = abs(norms.arguments.jacobian(z).take_columns(y))
    costs = np.abs(norms.objective.gradient(z)) + abs(norms.objective.hessian(z)) @ solver.bilevel.sizes(z)
    costs = costs[y] + slopes.T @ np.where(norms.is_in_row, 0, np.abs(norms.weights(z)))[norms.norm_of]
    sizes = np.zeros(part_of.max() + 1)
    np.maximum.at(sizes, part_of, costs)
    for part in np.unique(part_of[slopes.column]).tolist():
        if np.finfo(float).tiny < sizes[part] < _FAINT_COST:
            factor = 2.0 ** -np.round(np.log2(sizes[part]))
            piece = solver.structure.piece([part], convex=True)
            if piece.player.norms is not None:
                yield _magnified(solver, piece, factor), factor


def _magnified(whole: PlayerSolver, piece: FollowerStructure, factor: float) -> PlayerSolver:
    player, norms = piece.player, piece.player.norms
    assert norms is not None
    assert player.objective is not None
    factors = np.array([factor])
    weights = norms.weights.scaled(np.where(norms.is_in_row, 1, factor))
    norms = replace(norms, objective=norms.objective.scaled(factors), weights=weights)
    player = replace(player, objective=player.objective.scaled(factors), norms=norms, objectives=None, formulas=None)
    solver = PlayerSolver(FollowerStructure(piece.bilevel, player, convex=True), whole.clock, whole.seed)
    rows = player.whereabouts.rows
    solver.row_bounds = whole.row_bounds[0][rows], whole.row_bounds[1][rows]
    return solver

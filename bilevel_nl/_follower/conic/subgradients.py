"""A follower with norms as the fit of its multipliers needs it: its gradients off an apex, and its choice at one."""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from bilevel_nl._follower.solver import PlayerSolver
from bilevel_nl._model.algebra.functions import Functions
from bilevel_nl._model.algebra.sparse import Sparse, Vector
from bilevel_nl._model.algebra.symbolic import pick
from bilevel_nl._model.cones.norms import Norms
from bilevel_nl._model.structure.follower import FollowerStructure

_FITTED_APEX_RADIUS = 1e-7  # the accuracy of a point: a shorter argument has no direction to speak of


def with_tangent_norms(solver: PlayerSolver, z: Vector) -> PlayerSolver:
    """The player with d'u for each norm, where d is u's direction at z, or zero at an apex. It has z's values."""
    norms = solver.player.norms
    if norms is None:
        return solver
    entries = norms.arguments(z)
    directions = np.where(norms.lengths(entries)[norms.norm_of] > _FITTED_APEX_RADIUS, norms.directions(entries), 0)
    along = ca.mtimes(norms.by_norm.scale_columns(directions).to_casadi(), norms.arguments.expression)
    terms = ca.densify(norms.weights.expression * along)
    in_objective = ca.SX(1, 1) + ca.sum1(pick(terms, np.flatnonzero(~norms.is_in_row)))
    objective = norms.objective + Functions.general(norms.rows.z, in_objective)
    player = replace(
        solver.player,
        objective=None if solver.player.objective is None else objective,
        rows=norms.rows + Functions.general(norms.rows.z, ca.mtimes(norms.by_row.to_casadi(), terms)),
        norms=None,
    )
    tangent = PlayerSolver(FollowerStructure(solver.bilevel, player), solver.clock, solver.seed)
    tangent.row_bounds = solver.row_bounds
    return tangent


class ApexVectors:
    """Each norm at its apex takes U'v from the gradient of the Lagrangian, for any v that is no longer than its pull.

    A vector of unknowns has the multipliers of the player's rows and bounds, and then the entries of each such v.
    """

    def __init__(self, solver: PlayerSolver, z: Vector) -> None:
        player = solver.player
        self._norms = norms = player.norms or Norms.none(player.rows)
        self._z = z
        self._first = len(player.rows) + len(solver.y)
        is_apex = norms.lengths(norms.arguments(z)) <= _FITTED_APEX_RADIUS
        self._entries = np.flatnonzero(is_apex[norms.norm_of])
        self._norm_of = norms.norm_of[self._entries]
        self.count = len(self._entries)
        self.slopes = norms.arguments.jacobian(z).take_rows(self._entries).take_columns(solver.y)

    def _lengths_and_pulls(self, unknowns: Vector) -> tuple[Vector, Vector]:
        entries = np.zeros(len(self._norms.norm_of))
        entries[self._entries] = unknowns[self._first :]
        return self._norms.lengths(entries), np.maximum(self._norms.pulls(self._z, unknowns), 0)

    def shortened(self, unknowns: Vector) -> Vector:
        """With each v cut to the length that it may have."""
        lengths, pulls = self._lengths_and_pulls(unknowns)
        factors = np.where(lengths > pulls, pulls / np.where(lengths > 0, lengths, 1), 1)
        return np.r_[unknowns[: self._first], unknowns[self._first :] * factors[self._norm_of]]

    def cuts(self, unknowns: Vector) -> tuple[Sparse, Vector]:
        """For each v that is too long, the row e'v - pull <= 0, where e is its direction: a matrix and upper limits."""
        norms = self._norms
        lengths, pulls = self._lengths_and_pulls(unknowns)
        weights = norms.weights(self._z)
        directions = unknowns[self._first :] / np.where(lengths > 0, lengths, 1)[self._norm_of]
        along = Sparse.of((len(norms), len(unknowns)), self._norm_of, self._first + np.arange(self.count), directions)
        too_long = np.flatnonzero(lengths > pulls)
        matrix = along + norms.by_row.T.scale_rows(weights)
        return matrix.take_rows(too_long), np.where(norms.is_in_row, 0, weights)[too_long]

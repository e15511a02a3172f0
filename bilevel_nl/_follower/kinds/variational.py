"""A follower that solves a variational inequality: F(y)'(v - y) >= 0 for every feasible v."""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from bilevel_nl._backends.outcome import Status
from bilevel_nl._follower.residuals import scaled_projection, would_move
from bilevel_nl._follower.solver import PlayerSolver
from bilevel_nl._model.algebra.functions import Functions
from bilevel_nl._model.algebra.sparse import Vector
from bilevel_nl._model.algebra.symbolic import pick
from bilevel_nl._model.structure.follower import FollowerStructure

from .base import Finding, Follower


class VariationalFollower(Follower):
    """It has no objective, so it is only judged here. equilibrium.py finds its responses, as it does a game's."""

    def applies(self) -> bool:
        return self.solver.player.objective is None

    @property
    def provable(self) -> bool:
        return self.solver.has_smooth_conditions and self.solver.structure.is_convex_at(self.z)

    def value_and_terms(self) -> tuple[float, float]:
        """|F|'|y| stands for the value, so that the gap is allowed a share of it."""
        terms = float(np.abs(self.solver.player.field(self.z)) @ np.abs(self.z[self.solver.y]))
        return terms, terms

    def _variation(self) -> float:
        """What stands for its value has no term that y cannot change."""
        value, _ = self.value_and_terms()
        return value

    def finding(self, enough: float, thorough: bool) -> Finding:
        """The gain is Fukushima's regularised gap,

            gap = -min over feasible v of F(y)'(v - y) + |v - y|^2 / 2,

        whose minimum is at the projection of y - F(y). On a convex set it is never negative, and is zero just at a
        solution. The bound, level - gap, takes Ipopt's word for that projection, and is not from multipliers. So it is
        given only if `scaled_projection` is solved exactly too, and z is then judged against that variable by variable.
        """
        solver = self.solver
        z = self.z
        level, _ = self.value_and_terms()
        y = z[solver.y]
        mapping = solver.player.field(z)
        if solver.player.norms is not None and solver.structure.is_convex_at(z):
            gap = self._projecting_follower(mapping).finding(enough - level, thorough)
            return gap._replace(least=level + gap.least, bound=level + gap.bound)

        projection = solver.project(z, y - mapping)
        minus_gap = np.inf  # unknown, which counts as no response
        if projection.solved:
            step = projection.point[solver.y] - y
            minus_gap = solver.penalised_value(replace(projection, value=float(mapping @ step + step @ step / 2)))
        if not solver.structure.is_convex_at(z) or projection.status is Status.INFEASIBLE:
            return Finding(projection, level + minus_gap)

        exact = scaled_projection(solver, z, projection.multipliers.rows)
        if not exact.solved:
            return Finding(projection, level + minus_gap)
        if not projection.solved:
            # A set with no interior stops Ipopt, but not the pivoting method. Its step d gives another gap, -F(y)'d,
            # which is also zero only at a solution.
            minus_gap = float(mapping @ (exact.point - z)[solver.y])
        least = level + minus_gap
        return Finding(projection, least, bound=least, moved=would_move(solver, z, exact))

    def _projecting_follower(self, mapping: Vector) -> Follower:
        """On a set with norms: one whose objective is what the gap minimises. That is zero at z, and it has a bound."""
        solver = self.solver
        player = solver.player
        assert player.norms is not None
        step = pick(player.rows.z, solver.y) - ca.DM(self.z[solver.y].tolist())
        objective = Functions.general(player.rows.z, ca.dot(ca.DM(mapping.tolist()) + step / 2, step))
        norms = replace(player.norms, objective=objective)
        projecting = replace(player, objective=objective, mapping=None, formulas=None, norms=norms)
        structure = FollowerStructure(solver.bilevel, projecting, convex=True)
        projector = PlayerSolver(structure, solver.clock, solver.seed)
        projector.row_bounds = solver.row_bounds
        return self.kind_at(projector, self.z)

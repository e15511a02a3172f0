"""A follower that solves a variational inequality: F(y)'(v - y) >= 0 for every feasible v."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bilevel_nl._backends.outcome import Status
from bilevel_nl._follower.residuals import scaled_projection, would_move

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

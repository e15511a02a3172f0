"""The problem as the paper states it: minimise F(s) subject to C(s) = 0, with s in a box."""

from __future__ import annotations

import casadi as ca
import numpy as np

from bilevel_nl._model.algebra.functions import Functions
from bilevel_nl._model.algebra.sparse import Sparse, Vector
from bilevel_nl._solvers.run.levels import Levels

FEASIBLE = 1e-8


class System:
    """C(s): the followers' KKT conditions with their products, and the leader's rows with slacks."""

    def __init__(self, levels: Levels, products: bool = True) -> None:
        self.levels, self.mpec = levels, (mpec := levels.kkt.mpec)
        self._slacked = slacked = np.flatnonzero(mpec.row_lower < mpec.row_upper)
        self.lower, self.upper = np.r_[mpec.lower, mpec.row_lower[slacked]], np.r_[mpec.upper, mpec.row_upper[slacked]]
        s = ca.vertcat(mpec.rows.z, ca.SX.sym("slack", len(slacked)))
        slacks = Sparse.of((len(mpec.rows), 0), slacked, len(mpec.lower) + np.arange(len(slacked)), -1.0)
        targets = np.where(mpec.row_lower < mpec.row_upper, 0, mpec.row_lower)
        self.F = mpec.objective.over(s)
        self.C = mpec.rows.over(s) + Functions.affine(s, slacks, -targets)
        if products:
            self.C = Functions.stack([self.C, mpec.pairs.products(s)])
        lone_mapping = [player.objective for player in levels.bilevel.players] == [None]
        self.projects = lone_mapping and levels.followers.custom is None  # whether restoration tries projections

    def complete(self, w: Vector) -> Vector:
        return np.clip(np.r_[w, np.nan_to_num(self.mpec.rows(w)[self._slacked])], self.lower, self.upper)

    def infeasibility(self, s: Vector) -> float:
        return float(np.nan_to_num(np.linalg.norm(self.C(s)), nan=np.inf, posinf=np.inf))

    def lagrangian(self, s: Vector, multipliers: Vector) -> float:
        return self.F.value(s) + float(self.C(s) @ multipliers)

"""The problem as Andreani et al. state it in (23): minimise F(s) subject to C(s) = 0, with s in a box."""

from __future__ import annotations

import casadi as ca
import numpy as np

from bilevel_nl._model.algebra.functions import Functions
from bilevel_nl._model.algebra.sparse import Sparse, Vector
from bilevel_nl._solvers.run.levels import Levels

# An infeasibility that counts as none. Ours: the paper's 1e-4 would not pass the final check, and this is a hundredth
# of what that allows.
RESTORED_INFEASIBILITY = 1e-8


class System:
    """s is a point w of the KKT form, followed by a slack for each of that form's inequalities.

    C(s) is the form's rows as equations, followed by the product of each pair's sides unless `products` is false.
    """

    def __init__(self, levels: Levels, products: bool = True) -> None:
        mpec = levels.kkt.mpec
        self.levels = levels
        self.mpec = mpec

        is_inequality = mpec.row_lower < mpec.row_upper
        inequalities = np.flatnonzero(is_inequality)
        self._inequalities = inequalities
        self.lower = np.r_[mpec.lower, mpec.row_lower[inequalities]]
        self.upper = np.r_[mpec.upper, mpec.row_upper[inequalities]]
        s = ca.vertcat(mpec.rows.z, ca.SX.sym("slack", len(inequalities)))

        # An inequality becomes row - slack = 0, and an equality row - limit = 0.
        slack_columns = len(mpec.lower) + np.arange(len(inequalities))
        minus_slacks = Sparse.of((len(mpec.rows), 0), inequalities, slack_columns, -1.0)
        right_sides = np.where(is_inequality, 0, mpec.row_lower)
        self.F = mpec.objective.over(s)
        self.C = mpec.rows.over(s) + Functions.affine(s, minus_slacks, -right_sides)
        if products:
            self.C = Functions.stack([self.C, mpec.pairs.products(s)])

        structure = levels.structure
        is_one_variational_inequality = len(structure.followers) == 1 and structure.has_variational_follower
        # Restoration turns this off when the projection method first fails.
        self.restores_by_projection = is_one_variational_inequality and levels.followers.custom is None

    def with_slacks(self, w: Vector) -> Vector:
        """The s of a point of the KKT form, moved into the box."""
        slacks = np.nan_to_num(self.mpec.rows(w)[self._inequalities])
        return np.clip(np.r_[w, slacks], self.lower, self.upper)

    def infeasibility(self, s: Vector) -> float:
        """|C(s)|, in the Euclidean norm. It is infinite where C cannot be evaluated."""
        return float(np.nan_to_num(np.linalg.norm(self.C(s)), nan=np.inf, posinf=np.inf))

    def lagrangian(self, s: Vector, multipliers: Vector) -> float:
        """L(s, lambda) = F(s) + C(s)'lambda, the paper's (9)."""
        return self.F.value(s) + float(self.C(s) @ multipliers)

"""The subproblem of Step 4, packed for a sub-solver: minimise L(s, lambda) subject to rows with the slopes C'(z).

With ir_formulation=objective it minimises F instead, as Pilotta and Torres do by default.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from bilevel_nl._backends.continuous.nlp_settings import Settings
from bilevel_nl._backends.continuous.smooth import SmoothProgram
from bilevel_nl._backends.outcome import Outcome
from bilevel_nl._core.options import Options
from bilevel_nl._model.algebra.functions import Functions
from bilevel_nl._model.algebra.sparse import Sparse, Vector
from bilevel_nl._model.algebra.symbolic import pick

from .system import System

_TANGENT_START_PUSH = 1e-4  # of the start into its bounds; z is a good start, which the usual 1e-2 would spoil


class Subproblem:
    """One program serves every z and lambda, since all that depends on them is a variable that the solver holds.

    With C(s) = constant + A s + Q products(s) + rest(s), the Lagrangian is, up to a constant,
        F(s) + (A'lambda)'s + (Q'lambda)'products(s) + lambda'rest(s).
    So the variables are s, the entries of C'(z), A'lambda, Q'lambda and lambda, in that order. CasADi then never
    differentiates a linear part or a Jacobian.
    """

    def __init__(self, system: System, options: Options) -> None:
        C = system.C
        self._C = C
        self._settings = Settings(
            options.ir_optimization_solver,
            options.ir_optimization_tol,
            options.ir_optimization_maxiter,
            push=_TANGENT_START_PUSH,
        )

        entries = C.jacobian(np.zeros(C.n))  # their places are the same at every z
        entry_count = len(entries.value)
        slopes = ca.SX.sym("slope", entry_count)
        linear_weights = ca.SX.sym("linear", C.n)
        product_weights = ca.SX.sym("quadratic", len(C.left))
        multipliers = ca.SX.sym("lambda", len(C))
        symbols = ca.vertcat(C.z, slopes, linear_weights, product_weights, multipliers)
        s_columns = np.arange(C.n)
        slope_columns = C.n + np.arange(entry_count)
        linear_weight_columns = C.n + entry_count + s_columns

        sum_by_row = Sparse.of((len(C), entry_count), entries.row, np.arange(entry_count))
        rows = Functions.products(symbols, slope_columns, entries.column, sum_by_row)  # C'(z) s

        objective = system.F.over(symbols)
        if options.ir_formulation == "lagrangian":
            sum_of_all = Sparse.of((1, C.n), np.zeros_like(s_columns), s_columns)
            objective += Functions.products(symbols, linear_weight_columns, s_columns, sum_of_all)
            products = pick(C.z, C.left) * pick(C.z, C.right)
            curved_part = ca.dot(product_weights, products) + ca.dot(multipliers, ca.densify(C.rest))
            objective += Functions.general(symbols, curved_part)
        self._program = SmoothProgram(objective, rows, system.levels.clock, s_columns)

    def solve(
        self,
        z: Vector,
        jacobian: Sparse,
        multipliers: Vector,
        box: tuple[Vector, Vector],
        room: Vector,
        residual: Vector | float = 0.0,
    ) -> Outcome:
        """Minimise over the s in the box with |residual + jacobian (s - z)| <= room, row by row."""
        C = self._C
        right_sides = jacobian @ z - residual
        start = np.r_[z, jacobian.value, C.linear.T @ multipliers, C.quadratic.T @ multipliers, multipliers]
        return self._program.solve(start, box, (right_sides - room, right_sides + room), self._settings)

"""The subproblem of Step 4, packed for a sub-solver: minimise L(s, lambda) subject to rows with the slopes C'(z)."""

from __future__ import annotations

import casadi as ca
import numpy as np

from bilevel_nl._backends.continuous.nlp import Settings
from bilevel_nl._backends.continuous.smooth import SmoothProgram
from bilevel_nl._backends.outcome import Outcome
from bilevel_nl._core.options import Options
from bilevel_nl._model.algebra.functions import Functions, pick
from bilevel_nl._model.algebra.sparse import Sparse, Vector

from .system import System


class Subproblem:
    def __init__(self, system: System, options: Options) -> None:
        self._C = C = system.C
        self._settings = Settings(
            options.ir_optimization_solver, options.ir_optimization_tol, options.ir_optimization_maxiter, push=1e-4
        )
        # The entries of C'(z) and the weights of C's terms are held variables, so one program serves every z,
        # and CasADi never differentiates a linear part or a Jacobian.
        entries, s = C.jacobian(np.zeros(C.n)), np.arange(C.n)  # their places are the same at every z
        count = len(entries.value)
        slopes, linear = ca.SX.sym("slope", count), ca.SX.sym("linear", C.n)
        quadratic, multipliers = ca.SX.sym("quadratic", len(C.left)), ca.SX.sym("lambda", len(C))
        symbols = ca.vertcat(C.z, slopes, linear, quadratic, multipliers)
        sums = Sparse.of((len(C), count), entries.row, np.arange(count))
        rows = Functions.products(symbols, C.n + np.arange(count), entries.column, sums)
        objective = system.F.over(symbols)
        if options.ir_formulation == "lagrangian":
            objective += Functions.products(symbols, C.n + count + s, s, Sparse.of((1, C.n), 0 * s, s))
            products = pick(C.z, C.left) * pick(C.z, C.right)
            objective += Functions.general(
                symbols, ca.dot(quadratic, products) + ca.dot(multipliers, ca.densify(C.rest))
            )
        self._program = SmoothProgram(objective, rows, system.levels.clock, s)

    def solve(
        self,
        z: Vector,
        slopes: Sparse,
        multipliers: Vector,
        box: tuple[Vector, Vector],
        room: Vector,
        missed: Vector | float = 0.0,
    ) -> Outcome:
        """Each row may move from its value at z by its `room`, after making up what it has `missed`."""
        C, level = self._C, slopes @ z - missed
        start = np.r_[z, slopes.value, C.linear.T @ multipliers, C.quadratic.T @ multipliers, multipliers]
        return self._program.solve(start, box, (level - room, level + room), self._settings)

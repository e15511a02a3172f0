"""Whether a problem with an integer follower lies in the range that SCIP treats exactly, so that its bound counts."""

from __future__ import annotations

import math

import casadi as ca

from bilevel_nl._backends.library_trust.arithmetic import Empty
from bilevel_nl._backends.library_trust.expressions import Expressions
from bilevel_nl._backends.library_trust.intervals import Ranges
from bilevel_nl._backends.library_trust.narrowing import narrowed
from bilevel_nl._backends.library_trust.rule import (
    NumericalRisk,
    risk_in_added_row,
    risk_in_costs,
    risk_in_linear,
    risk_in_ranges,
    risk_in_rows,
)
from bilevel_nl._model.algebra.functions import Functions
from bilevel_nl._model.algebra.sparse import Sparse
from bilevel_nl._model.mpec import Lpec
from bilevel_nl._solvers.run.fit import out_of_range
from bilevel_nl._solvers.run.run import Run

from .form import MixedIntegerForm


class TreeTrust:
    """The coefficients are judged once. The ranges of quadratic terms are judged at each cutoff until they pass."""

    def __init__(self, run: Run, form: MixedIntegerForm, program: Lpec) -> None:
        self._run = run
        self._form = form
        self._program = program
        self._risk = out_of_range(run, "SCIP", self._risk_in_coefficients())
        self._is_final = bool(self._risk) or form.is_linear
        self._judged_cutoff: float | None = None

    def risk(self, cutoff: float) -> str:
        """Why a claim about the points whose F, as the tree has it, is below the cutoff does not count; or empty.

        A lower cutoff leaves fewer points, so it may end a risk and cannot bring one.
        """
        if not self._is_final and cutoff != self._judged_cutoff:
            self._risk = out_of_range(self._run, "SCIP", self._risk_in_ranges(cutoff))
            self._is_final = not self._risk
            self._judged_cutoff = cutoff
        return self._risk

    def _risk_in_coefficients(self) -> NumericalRisk | None:
        """The follower's objective is judged as a row, since cuts and children have it as one."""
        form = self._form
        f_as_row = Sparse.from_dense(form.f.coefficients[None])
        in_objectives = risk_in_costs(form.F.coefficients) or risk_in_rows(f_as_row)
        risk = risk_in_linear(self._program, form.is_wide) or in_objectives
        if risk is None and form.f.is_linear:
            return risk_in_added_row(self._program, form.follower_cost, form.is_wide, self._run.clock)
        return risk

    def _risk_in_ranges(self, cutoff: float) -> NumericalRisk | None:
        """Of the terms of F and f: within the bounds, and if that fails within what the rows and the cutoff imply."""
        form = self._form
        program = self._program
        w = ca.SX.sym("w", form.size)
        F = Functions.quadratic_form(w, 0.0, form.F.linear, form.F.hessian).expression
        f = Functions.quadratic_form(w, 0.0, form.f.linear, form.f.hessian).expression
        expressions = Expressions(w, program.lower, program.upper)
        (leader_objective,) = expressions.add(F)
        limits = [(leader_objective, (-math.inf, cutoff))]
        if not form.f.is_linear:
            (epigraph_gap,) = expressions.add(f - w[form.f_column])
            limits.append((epigraph_gap, (0.0, 0.0)))
        if risk_in_ranges(Ranges(expressions)) is None:
            return None

        rows = expressions.add(Functions.affine(w, program.matrix).expression)
        limits += zip(rows, zip(program.row_lower.tolist(), program.row_upper.tolist()))
        try:
            _, risk = narrowed(expressions, limits, program.pairs.as_sides(), self._run.clock)
        except Empty:  # no point is below the cutoff
            return None
        return risk

"""Whether a problem with an integer follower lies in the range that SCIP treats exactly, and a row that helps it to."""

from __future__ import annotations

import copy
import math
from dataclasses import replace

import casadi as ca
import numpy as np

from bilevel_nl._backends.trust.expressions import Expressions
from bilevel_nl._backends.trust.intervals import Empty, Ranges
from bilevel_nl._backends.trust.narrowing import narrowed
from bilevel_nl._backends.trust.rule import (
    NumericalRisk,
    risk_in_added_row,
    risk_in_costs,
    risk_in_linear,
    risk_in_ranges,
    risk_in_rows,
)
from bilevel_nl._follower.integer import integer_response
from bilevel_nl._follower.solver import PlayerSolver
from bilevel_nl._model.algebra.functions import Functions
from bilevel_nl._model.algebra.sparse import Sparse
from bilevel_nl._model.mpec import Lpec
from bilevel_nl._solvers.run.fit import out_of_range
from bilevel_nl._solvers.run.run import Run

from .form import MixedIntegerForm


def limit_the_followers_value(form: MixedIntegerForm, follower: PlayerSolver) -> None:
    """A response that is open at every x limits the follower's value, and so may bound a y that no row does."""
    program, bilevel, y = form.relaxation, form.bilevel, form.y
    lower, upper = (limit[: form.n] for limit in program.implied_bounds())
    if np.isfinite(upper[y] - lower[y]).all():
        return
    lower, upper = (
        np.where(np.isfinite(own), own, limit) for own, limit in ((bilevel.lower, lower), (bilevel.upper, upper))
    )
    z, slopes = np.clip(bilevel.start, lower, upper), follower.player.rows.linear.canonical()
    slopes = slopes.where(~form.is_y[slopes.column])
    ends = [slopes.value * (limit - z)[slopes.column] for limit in (lower, upper)]
    least, most = (np.bincount(slopes.row, end(*ends), slopes.shape[0]) for end in (np.minimum, np.maximum))
    low, high = follower.row_bounds
    cautious = copy.copy(follower)
    cautious.row_bounds = np.where(np.isfinite(low), low - least, low), np.where(np.isfinite(high), high - most, high)
    low, high = cautious.row_bounds
    if (
        np.any((low > high) | (low == np.inf) | (high == -np.inf))
        or not (response := integer_response(cautious, z)).solved
    ):
        return
    row, limit = form.value_row(np.r_[response.point, np.zeros(form.size - form.n)])
    added = Sparse.from_dense(row[None])
    if not (risk_in_rows(added) or risk_in_added_row(program, -row, form.wide, follower.clock)):
        form.relaxation = replace(
            program,
            matrix=Sparse.stack([program.matrix, added]),
            row_lower=np.r_[program.row_lower, limit],
            row_upper=np.r_[program.row_upper, np.inf],
        )


class Trust:
    def __init__(self, run: Run, form: MixedIntegerForm, program: Lpec) -> None:
        self._run, self._form, self._program = run, form, program
        of_leader, of_follower = (np.r_[part.linear, part.hessian.value] for part in (form.F, form.f))
        spread = risk_in_costs(of_leader) or risk_in_rows(Sparse.from_dense(of_follower[None]))
        risk = risk_in_linear(program, form.wide) or spread
        if risk is None and form.f.is_linear:  # its cuts and children have the follower's objective as a row
            risk = risk_in_added_row(program, form.value, form.wide, run.clock)
        self._risk = out_of_range(run, "SCIP", risk)
        self._is_final = bool(self._risk) or (form.F.is_linear and form.f.is_linear)
        self._cutoff: float | None = None  # at which the ranges were last in doubt

    def risk(self, cutoff: float) -> str:
        """Of a claim about the points whose F, as the tree has it, is below the cutoff. A lower one may end it."""
        if not self._is_final and cutoff != self._cutoff:
            self._risk = out_of_range(self._run, "SCIP", self._risk_in_ranges(cutoff))
            self._is_final, self._cutoff = not self._risk, cutoff
        return self._risk

    def _risk_in_ranges(self, cutoff: float) -> NumericalRisk | None:
        form, program = self._form, self._program
        w = ca.SX.sym("w", form.size)
        F, f = (Functions.quadratic_form(w, 0.0, part.linear, part.hessian).expression for part in (form.F, form.f))
        expressions = Expressions(w, program.lower, program.upper)
        limits = [(expressions.add(F)[0], (-math.inf, cutoff))]
        if not form.f.is_linear:
            limits.append((expressions.add(f - w[form.n])[0], (0.0, 0.0)))
        if risk_in_ranges(Ranges(expressions)) is None:
            return None
        rows = expressions.add(Functions.affine(w, program.matrix).expression)
        limits += zip(rows, zip(program.row_lower.tolist(), program.row_upper.tolist()))
        try:
            return narrowed(expressions, limits, program.pairs.as_sides(), self._run.clock)[1]
        except Empty:
            return None

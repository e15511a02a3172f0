"""A linear or quadratic objective, as branch-and-cut holds it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bilevel_nl._backends.library_trust.costs import objective_factor
from bilevel_nl._model.algebra.functions import Functions
from bilevel_nl._model.algebra.sparse import Mask, Vector


class TreeObjective:
    """constant + linear'z + z'(hessian)z / 2, multiplied by `factor` so that SCIP sees its smallest coefficient.

    Terms with none of the `chosen` variables are left out, since they do not affect that choice.
    """

    def __init__(self, function: Functions, chosen: Mask, has_wide_variables: bool = False) -> None:
        origin = np.zeros(function.n)
        linear = np.where(chosen, function.gradient(origin), 0.0)
        hessian = function.hessian(origin).canonical()
        hessian = hessian.where(chosen[hessian.row] | chosen[hessian.column])

        self.factor = objective_factor(np.r_[linear, hessian.value], has_wide_variables)
        self.constant = self.factor * function.value(origin)
        self.linear = self.factor * linear
        self.hessian = replace(hessian, value=self.factor * hessian.value)
        self.is_linear = not len(hessian.value)

    @property
    def coefficients(self) -> Vector:
        return np.r_[self.linear, self.hessian.value]

    def varying(self, w: Vector) -> float:
        """Its value without the constant."""
        z = w[: len(self.linear)]
        quadratic_part = 0 if self.is_linear else z @ (self.hessian @ z) / 2
        return float(self.linear @ z + quadratic_part)

    def terms(self, z: Vector) -> Vector:
        """Those that `varying` adds up."""
        hessian = self.hessian
        return np.r_[self.linear * z, hessian.value * z[hessian.row] * z[hessian.column] / 2]

    def gradient(self, z: Vector) -> Vector:
        return self.linear + self.hessian @ z

"""The tree's upper bound. SCIP is never given a solution: points go through the final check, and set its cutoff."""

from __future__ import annotations

import numpy as np

from bilevel_nl._backends.trees.cutting import CuttingTree
from bilevel_nl._model.algebra.sparse import Vector, largest
from bilevel_nl._solvers.run.run import Run

from .form import MixedIntegerForm

_FARTHEST_CANDIDATE = 1e13  # a larger value is SCIP's infinity on a ray, where a row's rounding would hide whole units
_CANDIDATE_VIOLATION = 1e-9  # a response that misses a row by more is not offered, lest it gain by the miss


class UpperBound:
    def __init__(self, run: Run, form: MixedIntegerForm, scip: CuttingTree) -> None:
        self._run = run
        self._form = form
        self._scip = scip
        self.cutoff = np.inf  # as the tree has F

    def lower_cutoff(self) -> None:
        """To half of the allowed gap below the incumbent.

        SCIP prunes the nodes whose bound reaches the cutoff, so the tree never claims a bound above it.
        """
        if (best := self._run.best) is None:
            return
        value = self._form.to_tree(best.value - self._run.incumbent.allowed_gap(best.value) / 2)
        if value < self.cutoff:
            self.cutoff = value
            self._scip.model.setObjlimit(value)

    def offer(self, w: Vector) -> bool:
        """Returns whether it passed the final check, or needs none since it is no better than the incumbent."""
        run = self._run
        z = w[: self._form.n]
        if largest(z) > _FARTHEST_CANDIDATE:
            return False
        before = np.inf if run.best is None else run.best.value
        if not run.bilevel.objective.value(z) < before:
            return True
        passed = run.verifier.offer(z, "bc", strictly=True).passed
        if run.best is not None and run.best.value < before:
            self.lower_cutoff()
            run.progress.step("bc", run.best.z, 0.0, f"incumbent at node {self._scip.model.getNNodes()}")
        return passed

    def offer_response(self, response: Vector) -> None:
        """A best response is bilevel-feasible if it also meets the leader's rows."""
        if self._run.bilevel.violation(response) <= _CANDIDATE_VIOLATION:
            self.offer(response)

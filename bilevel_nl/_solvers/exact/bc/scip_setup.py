"""SCIP's side of the tree: its model of the high-point relaxation, and the handlers by which it calls us."""

from __future__ import annotations

from typing import Any

import pyscipopt
from pyscipopt import SCIP_RESULT

from bilevel_nl._backends.trees.cutting import EMPTY, NOTHING, CuttingTree
from bilevel_nl._core.clock import Clock

from .algorithm import NodeAlgorithm
from .form import MixedIntegerForm

# SCIP's tolerance on rows.
_STEPPED_ROW_TOLERANCE = 1e-7  # where x breaks a follower's row by a whole step; a tenth of the final check's
_FINE_ROW_TOLERANCE = 1e-9  # where it must tell the margin of a strict facet, or holds y by a quadratic objective

_FEW_LINKING = 15  # so few are branched on first, since fixing them all decides the follower's value

# Priorities among SCIP's constraint handlers.
_LAST_PRIORITY = -3_000_000  # after its own handlers, so that we see only solutions that they accept
_EARLY_PRIORITY = 60  # just above its nonlinear handler, which has 50
_SEPARATION_PRIORITY = 100  # it only orders the handlers that add cuts, and all of them are called


def relaxation_on_scip(form: MixedIntegerForm, clock: Clock) -> CuttingTree:
    needs_fine_tolerance = form.has_continuous_x_in_rows or not form.is_linear
    tolerance = _FINE_ROW_TOLERANCE if needs_fine_tolerance else _STEPPED_ROW_TOLERANCE
    scip = CuttingTree(form.relaxation, clock, tolerance, bool(form.is_wide.any()))
    if not form.f.is_linear:
        scip.add_epigraph(form.f_column, form.f.linear, form.f.hessian)
    if not form.F.is_linear:
        scip.add_epigraph(form.F_column, form.F.linear, form.F.hessian)
    if len(form.linking) <= _FEW_LINKING:
        for j in form.linking.tolist():
            scip.model.chgVarBranchPriority(scip.variables[j], 1)
    return scip


def include_handlers(scip: CuttingTree, algorithm: NodeAlgorithm, has_products: bool) -> None:
    scip.model.includeConshdlr(
        _FollowerHandler(scip, algorithm),
        "follower",
        "a best reply",
        sepapriority=_SEPARATION_PRIORITY,
        sepafreq=1,
        enfopriority=_LAST_PRIORITY,
        chckpriority=_LAST_PRIORITY,
        needscons=False,
    )
    if has_products:
        scip.model.includeConshdlr(
            _EarlyHandler(scip, algorithm),
            "early",
            "a best reply",
            enfopriority=_EARLY_PRIORITY,
            chckpriority=_LAST_PRIORITY,
            needscons=False,
        )


class _FollowerHandler(pyscipopt.Conshdlr):
    """The constraint that y is a best response. It accepts no solution, so SCIP never has one.

    The second argument of `guarded` is SCIP's answer after an exception, when nothing that it does counts any more.
    """

    def __init__(self, scip: CuttingTree, algorithm: NodeAlgorithm) -> None:
        self._scip = scip
        self._algorithm = algorithm

    def consinitsol(self, constraints: Any) -> None:
        self._scip.guarded(self._scip.begin, None)

    def conslock(self, constraint: Any, kind: int, up: int, down: int) -> None:
        self._scip.lock(up + down, kind)

    def conssepalp(self, *_: Any) -> dict[str, Any]:
        action = self._scip.guarded(self._algorithm.separate, None)
        return {"result": action or NOTHING}

    def consenfolp(self, constraints: Any, useful: int, infeasible: bool) -> dict[str, Any]:
        if infeasible:  # an earlier handler has objected, and SCIP will branch for it
            return {"result": SCIP_RESULT.INFEASIBLE}
        return {"result": self._scip.guarded(self._algorithm.enforce, EMPTY)}

    def consenfops(self, *_: Any) -> dict[str, Any]:
        return {"result": self._scip.guarded(self._algorithm.enforce_without_lp, EMPTY)}

    def conscheck(self, constraints: Any, solution: Any, *_: Any) -> dict[str, Any]:
        self._scip.guarded(lambda: self._algorithm.suggest(solution), None)
        return {"result": SCIP_RESULT.INFEASIBLE}


class _EarlyHandler(pyscipopt.Conshdlr):
    """What it lets pass still comes to the other handler."""

    def __init__(self, scip: CuttingTree, algorithm: NodeAlgorithm) -> None:
        self._scip = scip
        self._algorithm = algorithm

    def conslock(self, *_: Any) -> None:
        """The other handler has locked every variable."""

    def consenfolp(self, *_: Any) -> dict[str, Any]:
        action = self._scip.guarded(self._algorithm.enforce_early, EMPTY)
        return {"result": action or SCIP_RESULT.FEASIBLE}

    def consenfops(self, *_: Any) -> dict[str, Any]:
        return {"result": SCIP_RESULT.FEASIBLE}

    def conscheck(self, *_: Any) -> dict[str, Any]:
        return {"result": SCIP_RESULT.FEASIBLE}

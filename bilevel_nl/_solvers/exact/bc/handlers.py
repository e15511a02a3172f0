"""The constraint handlers by which SCIP calls the search."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import pyscipopt
from pyscipopt import SCIP_RESULT

from bilevel_nl._backends.trees.cutting import EMPTY, NOTHING, CuttingTree

_LAST = -3_000_000  # a priority below that of every handler of SCIP's
_BEFORE_PRODUCTS = 60  # its nonlinear handler has 50


class Steps(NamedTuple):
    separate: Callable[[], Any]
    enforce: Callable[[], Any]
    without_lp: Callable[[], Any]
    suggest: Callable[[Any], None]  # is given each solution of SCIP's heuristics
    enforce_early: Callable[[], Any] | None


def include_handlers(scip: CuttingTree, steps: Steps) -> None:
    shared = {"chckpriority": _LAST, "needscons": False}
    scip.model.includeConshdlr(
        _Handler(scip, steps), "follower", "a best reply", sepapriority=100, sepafreq=1, enfopriority=_LAST, **shared
    )
    if steps.enforce_early is not None:
        early = _EarlyHandler(scip, steps.enforce_early)
        scip.model.includeConshdlr(early, "early", "a best reply", enfopriority=_BEFORE_PRODUCTS, **shared)


class _Handler(pyscipopt.Conshdlr):
    """It accepts no solution, so SCIP never has one."""

    def __init__(self, scip: CuttingTree, steps: Steps) -> None:
        self._scip, self._steps = scip, steps

    def consinitsol(self, constraints: Any) -> None:
        self._scip.guarded(self._scip.begin, None)

    def conslock(self, constraint: Any, kind: int, up: int, down: int) -> None:
        self._scip.lock(up + down, kind)

    def conssepalp(self, *_: Any) -> dict[str, Any]:
        return {"result": self._scip.guarded(self._steps.separate, NOTHING)}

    def consenfolp(self, constraints: Any, useful: int, infeasible: bool) -> dict[str, Any]:
        return {"result": SCIP_RESULT.INFEASIBLE if infeasible else self._scip.guarded(self._steps.enforce, EMPTY)}

    def consenfops(self, *_: Any) -> dict[str, Any]:
        return {"result": self._scip.guarded(self._steps.without_lp, EMPTY)}

    def conscheck(self, constraints: Any, solution: Any, *_: Any) -> dict[str, Any]:
        self._scip.guarded(lambda: self._steps.suggest(solution), None)
        return {"result": SCIP_RESULT.INFEASIBLE}


class _EarlyHandler(pyscipopt.Conshdlr):
    def __init__(self, scip: CuttingTree, enforce: Callable[[], Any]) -> None:
        self._scip, self._enforce = scip, enforce

    def conslock(self, *_: Any) -> None:
        """The other handler has locked every variable."""

    def consenfolp(self, *_: Any) -> dict[str, Any]:
        return {"result": self._scip.guarded(self._enforce, EMPTY)}

    def consenfops(self, *_: Any) -> dict[str, Any]:
        return {"result": SCIP_RESULT.FEASIBLE}

    def conscheck(self, *_: Any) -> dict[str, Any]:
        return {"result": SCIP_RESULT.FEASIBLE}

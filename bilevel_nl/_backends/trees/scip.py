"""The one driver for SCIP: its settings, its limits, its errors and its statuses."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from enum import Enum, auto
from typing import Any, TypeVar

import pyscipopt

from bilevel_nl._backends.trust.intervals import Side
from bilevel_nl._core.clock import Clock
from bilevel_nl._core.errors import Code, Halt

from .quiet import quietly

T = TypeVar("T")

ENDLESS = 1e20
MEMORY = 1500  # MB, for one tree
# A value that is exactly the tolerance short of a whole number is fractional to SCIP in one test and whole in the next,
# and it then drops a branch. Round numbers in cuts and data give such values, so the tolerance is not round.
_UNROUND = 0.9371
_SETTINGS = {
    "misc/catchctrlc": False,
    "misc/usesymmetry": 0,
    "nlp/disable": True,  # our own descents are better, and a second Ipopt would print
    # In bc these would take every point of the relaxation for feasible. Elsewhere they lose points by rounding.
    "misc/allowstrongdualreds": False,
    "misc/allowweakdualreds": False,
    "numerics/epsilon": 1e-12,  # its comparisons fail where this is as large as the tolerance on rows
    # The cuts that do not round: envelopes, products of rows with bounds, and the bounds of a pair.
    "constraints/nonlinear/sepafreq": 1,
    "separating/rlt/freq": 0,
    "separating/minor/freq": 10,
    "constraints/SOS1/sepafreq": 10,
}


class ScipStatus(Enum):
    FINISHED = auto()  # every node has been passed
    STOPPED = auto()  # at a limit of ours; its bound holds
    UNBOUNDED = auto()  # a relaxation is, so there is no bound


_ENDINGS = {
    **dict.fromkeys(("optimal", "infeasible", "gaplimit"), ScipStatus.FINISHED),
    **dict.fromkeys(("userinterrupt", "timelimit", "totalnodelimit"), ScipStatus.STOPPED),
    **dict.fromkeys(("unbounded", "inforunbd"), ScipStatus.UNBOUNDED),
}


class ScipError(Exception):
    """SCIP has failed, as on an LP that it cannot solve. Nothing that it has not yet reported counts."""


class Stop(Exception):
    """Raised in a callback to end the search early."""


@contextlib.contextmanager
def calling_scip() -> Iterator[None]:
    """Around every use of a `Scip`. PySCIPOpt raises built-in exceptions, which only their words tell from others."""
    try:
        with quietly():
            yield
    except MemoryError:
        raise
    except Exception as error:
        if str(error).startswith("SCIP: "):
            raise ScipError(str(error).removeprefix("SCIP: ").rstrip("!")) from None
        raise


class Scip:
    """It has no presolve, and no cuts that round a row.

    At our tolerances both lose feasible points where a margin is about as small: a fund that is a cent short of a sum,
    an LP's value of 1 - 1e-9, or an exponential below 1e-9. Branching, propagation and envelopes only relax.
    """

    def __init__(self, clock: Clock, tolerance: float) -> None:
        self.clock = clock
        self.model = pyscipopt.Model()
        self.model.hideOutput()
        self.model.setHeuristics(pyscipopt.SCIP_PARAMSETTING.FAST)
        self.model.setPresolve(pyscipopt.SCIP_PARAMSETTING.OFF)
        self.model.setSeparating(pyscipopt.SCIP_PARAMSETTING.OFF)
        self.model.setParams(_SETTINGS | {"numerics/feastol": _UNROUND * tolerance, "limits/memory": MEMORY})
        self._raised: BaseException | None = None

    def add_variable(self, lower: float, upper: float, integer: bool = False, cost: float = 0.0) -> Any:
        kind = "C"
        if integer:
            kind = "B" if lower >= 0 and upper <= 1 else "I"
        return self.model.addVar(vtype=kind, lb=max(lower, -ENDLESS), ub=min(upper, ENDLESS), obj=cost)

    def add_row(self, body: Any, lower: float, upper: float) -> None:
        low, high = (side if abs(side) < ENDLESS else None for side in (lower, upper))
        if low is not None or high is not None:
            self.model.addCons(pyscipopt.scip.ExprCons(body, lhs=low, rhs=high))

    def add_pair(self, variables: list[Any], pair: tuple[Side, Side]) -> None:
        """One of the two sides is zero. A fixed variable may be given as its value."""
        sides = []
        for column, sign, bound in pair:
            variable = variables[column]
            if sign == 1 and bound == 0 and not isinstance(variable, float):
                sides.append(variable)
            else:
                sides.append(self.model.addVar())
                self.add_row(sign * (variable - bound) - sides[-1], 0, 0)
        self.model.addConsSOS1(sides)

    def guarded(self, step: Callable[[], T], otherwise: T) -> T:
        """An exception cannot pass through SCIP, so it waits until SCIP has stopped. Nothing counts from then on."""
        try:
            return step() if self._raised is None else otherwise
        except BaseException as error:
            self._raised = error
            self.model.interruptSolve()
            return otherwise

    def solve(self, event: int, watch: Callable[[], None]) -> ScipStatus:
        """`watch` is called at each such event, and may raise `Stop`, after which SCIP's own bound is void."""
        model, clock = self.model, self.clock
        model.includeEventhdlr(_Watcher(self, event, watch), "watcher", "the clock and the work")
        model.setParam("limits/time", min(max(clock.remaining(), 0), ENDLESS))
        try:
            model.optimizeNogil()
        except Exception:
            if self._raised is None:
                raise
        if isinstance(self._raised, Stop):
            return ScipStatus.STOPPED
        if self._raised is not None:
            raise self._raised
        status = model.getStatus()
        if status == "memlimit":
            cure = "tighten the bounds, or set a larger gap"
            raise Halt(Code.OUT_OF_MEMORY, f"SCIP's tree reached its limit of {MEMORY} MB; {cure}")
        if status not in _ENDINGS:
            raise ScipError(f"it ended with the status {status}")
        return _ENDINGS[status]


class _Watcher(pyscipopt.Eventhdlr):
    def __init__(self, scip: Scip, event: int, watch: Callable[[], None]) -> None:
        self._scip, self._event, self._watch = scip, event, watch

    def eventinit(self) -> None:
        self.model.catchEvent(self._event, self)

    def eventexec(self, event: Any) -> None:
        self._scip.guarded(self._watch, None)

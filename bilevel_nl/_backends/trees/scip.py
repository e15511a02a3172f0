"""The one driver for SCIP: its settings, its limits, its errors and its statuses."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from enum import Enum, auto
from typing import Any, TypeVar

import pyscipopt

from bilevel_nl._backends.library_trust.intervals import Pair
from bilevel_nl._core.clock import Clock
from bilevel_nl._core.errors import Code, Halt
from bilevel_nl._core.tolerances import INFINITE

from .quiet import quietly

T = TypeVar("T")

_TREE_MEMORY_MB = 1500  # SCIP stops here with a status; with no limit, a large tree could get the whole process killed
# A value that is exactly the tolerance short of a whole number is fractional to SCIP in one test and whole in the next,
# and it then drops a branch. Round numbers in cuts and data give such values, so the tolerance is multiplied by this.
_UNROUND_FACTOR = 0.9371
_SCIP_SETTINGS = {
    "misc/catchctrlc": False,
    "misc/usesymmetry": 0,
    "nlp/disable": True,  # our own descents are better, and a second Ipopt would print
    # In bc these would take every point of the relaxation for feasible. Elsewhere they lose points by rounding.
    "misc/allowstrongdualreds": False,
    "misc/allowweakdualreds": False,
    "numerics/epsilon": 1e-12,  # its comparisons fail where this is as large as the tolerance on rows
    # The cuts that do not round: envelopes, products of rows with bounds, and the bounds of a pair.
    # Each runs at every so many levels of the tree, and with 0 at the root alone.
    "constraints/nonlinear/sepafreq": 1,
    "separating/rlt/freq": 0,
    "separating/minor/freq": 10,
    "constraints/SOS1/sepafreq": 10,
}


class ScipStatus(Enum):
    FINISHED = auto()  # no node is left open, or the gap is closed
    STOPPED = auto()  # at a limit of ours; its bound holds
    UNBOUNDED = auto()  # a relaxation is unbounded, so there is no bound


_STATUS_OF_ENDING = {
    "optimal": ScipStatus.FINISHED,
    "infeasible": ScipStatus.FINISHED,
    "gaplimit": ScipStatus.FINISHED,
    "userinterrupt": ScipStatus.STOPPED,
    "timelimit": ScipStatus.STOPPED,
    "totalnodelimit": ScipStatus.STOPPED,
    "unbounded": ScipStatus.UNBOUNDED,
    "inforunbd": ScipStatus.UNBOUNDED,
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
    """A SCIP model with no presolve, and no cuts that round a row.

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
        limits = {"numerics/feastol": _UNROUND_FACTOR * tolerance, "limits/memory": _TREE_MEMORY_MB}
        self.model.setParams(_SCIP_SETTINGS | limits)
        self._raised: BaseException | None = None  # by one of our callbacks

    def add_variable(self, lower: float, upper: float, integer: bool = False, cost: float = 0.0) -> Any:
        if not integer:
            kind = "C"
        elif lower >= 0 and upper <= 1:
            kind = "B"
        else:
            kind = "I"
        return self.model.addVar(vtype=kind, lb=max(lower, -INFINITE), ub=min(upper, INFINITE), obj=cost)

    def add_row(self, body: Any, lower: float, upper: float) -> None:
        lhs = lower if abs(lower) < INFINITE else None
        rhs = upper if abs(upper) < INFINITE else None
        if lhs is not None or rhs is not None:
            self.model.addCons(pyscipopt.scip.ExprCons(body, lhs=lhs, rhs=rhs))

    def add_pair(self, variables: list[Any], pair: Pair) -> None:
        """One of the two sides is zero: a special ordered set. A fixed variable may be given as its value."""
        sides = []
        for column, sign, bound in pair:
            variable = variables[column]
            is_fixed = isinstance(variable, float)
            if sign == 1 and bound == 0 and not is_fixed:
                side = variable
            else:
                side = self.model.addVar()  # at least zero, by default
                self.add_row(sign * (variable - bound) - side, 0, 0)
            sides.append(side)
        self.model.addConsSOS1(sides)

    def guarded(self, step: Callable[[], T], otherwise: T) -> T:
        """Run a callback. An exception cannot pass through SCIP, so it is kept until SCIP has stopped.

        From then on every callback is skipped and gives `otherwise`, so nothing more that SCIP finds counts.
        """
        if self._raised is not None:
            return otherwise
        try:
            return step()
        except BaseException as error:
            self._raised = error
            self.model.interruptSolve()
            return otherwise

    def solve(self, event: int, watch: Callable[[], None]) -> ScipStatus:
        """`watch` is called at each such event, and may raise `Stop`, after which SCIP's own bound is void."""
        model = self.model
        model.includeEventhdlr(_Watcher(self, event, watch), "watcher", "the clock and the work")
        seconds = max(self.clock.remaining(), 0)
        model.setParam("limits/time", min(seconds, INFINITE))
        try:
            model.optimizeNogil()
        except Exception:
            if self._raised is None:  # otherwise the skipped callbacks may be the cause, and ours goes first
                raise
        if isinstance(self._raised, Stop):
            return ScipStatus.STOPPED
        if self._raised is not None:
            raise self._raised
        ending = model.getStatus()
        if ending == "memlimit":
            cure = "tighten the bounds, or set a larger gap"
            raise Halt(Code.OUT_OF_MEMORY, f"SCIP's tree reached its limit of {_TREE_MEMORY_MB} MB; {cure}")
        if ending not in _STATUS_OF_ENDING:
            raise ScipError(f"it ended with the status {ending}")
        return _STATUS_OF_ENDING[ending]


class _Watcher(pyscipopt.Eventhdlr):
    def __init__(self, scip: Scip, event: int, watch: Callable[[], None]) -> None:
        self._scip = scip
        self._event = event
        self._watch = watch

    def eventinit(self) -> None:
        self.model.catchEvent(self._event, self)

    def eventexec(self, event: Any) -> None:
        self._scip.guarded(self._watch, None)

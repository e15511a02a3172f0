"""What a run returns."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

# By the hundreds of the code, which is how AMPL sorts outcomes. Codes below 100 are optimal or local.
_STATUS_BY_HUNDREDS = {1: "feasible", 2: "infeasible", 3: "unbounded", 4: "limit", 5: "failure"}


@dataclass(frozen=True)
class Iteration:
    """One step of a method. Its point has not passed the final check."""

    number: int
    method: str
    objective: float | None
    """The leader's, in its own sense."""
    infeasibility: float
    """By the method's own measure."""
    seconds: float
    note: str
    leader: dict[str, float]
    """The leader's variables by name; empty if there are over 100."""


@dataclass(frozen=True)
class Verification:
    """What the final check found at the returned point."""

    violation: float
    """The most by which a row, bound, pair or integer is missed."""
    follower: str | None
    """How the follower is known to be optimal: "proved" or "searched". None if there is no follower."""
    follower_gain: float
    """What a follower was found to gain by leaving the point, when its problem was solved afresh."""
    stationarity: str | None
    """"strong", "B", or None if no test passed."""
    proof: str | None = None
    """What code 0, or else the bound, rests on: "checked", or "library" for a tree in SCIP or HiGHS. Else None."""


@dataclass(frozen=True)
class Result:
    code: int
    """AMPL's solve_result_num. Below 200, the point has passed the final check."""
    message: str
    method: str = ""
    leader_objective: float | None = None
    follower_objectives: tuple[float | None, ...] = ()
    values: dict[str, float] = field(default_factory=dict)
    """Every variable by name, in the file's order; empty if there is no verified point."""
    multipliers: dict[str, float] = field(default_factory=dict)
    """Every row by name: the rate of change of its owner's objective with the row's bound."""
    verified: Verification | None = None
    bound: float | None = None
    """A proved bound on the leader's objective, if a method found one."""
    history: tuple[Iteration, ...] = ()
    warnings: tuple[str, ...] = ()
    seconds: float = 0.0
    reduced_costs: dict[str, float] = field(default_factory=dict)
    """Every variable by name: the rate of change of its owner's objective with its active bound."""
    worst_objective: float | None = None
    """F at the best response that is worst for the leader. None if no cheap solve tells."""

    @property
    def status(self) -> str:
        """One of optimal, local, feasible, infeasible, unbounded, limit and failure."""
        if self.code == 0:
            return "optimal"
        return _STATUS_BY_HUNDREDS.get(self.code // 100, "local")

    @property
    def solved(self) -> bool:
        """Whether the status is optimal, local or feasible."""
        return self.code < 200

    @property
    def follower_objective(self) -> float | None:
        """Of the first follower."""
        return self.follower_objectives[0] if self.follower_objectives else None


Callback = Callable[[Iteration], object]
FollowerSolver = Callable[[dict[str, float]], Mapping[str, float]]

"""What the final check says of a point."""

from dataclasses import dataclass

from bilevel_nl._backends.outcome import Outcome
from bilevel_nl._model.algebra.sparse import Vector


@dataclass(frozen=True)
class Verdict:
    fault: str = ""  # empty if the point passes
    violation: float = 0.0
    gain: float = 0.0  # the most that a follower gains by moving, in its own units
    proved: bool = True  # whether a bound shows that no follower gains more
    # Some followers of one player, by their positions in the partition, and a response that they prefer.
    # `gain` is that of the first, which gains most beside its own objective.
    better: tuple[tuple[int, ...], Outcome] | None = None
    has_no_best_response: bool = False  # whether a follower gains for ever
    lost_to_rounding: bool = False  # whether a follower is convex and smooth, and yet no bound could show that
    why: str = ""  # why a follower is not proved
    library: str = ""  # whose tree a follower's bound rests on, if it was not checked
    repriced: Vector | None = None  # the point with the nearest valid duals, if those that it states are not

    @property
    def passed(self) -> bool:
        return not self.fault

"""The time limit, interrupts and the count of work, shared by every solver of a run."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator

from .errors import Code, Halt

# Seconds past the limit in which a last point may be checked. It is less than the watchdog's wait in process.py, so
# that the check ends before the process is made to.
_GRACE_SECONDS = 0.6


class Clock:
    def __init__(self, limit: float = math.inf) -> None:
        self.started = time.monotonic()
        self.limit = limit  # in seconds from the start
        self.interrupted = False
        # Counted from iterations and problem sizes, never from time, so that runs repeat. A unit is
        # about a second on a plain core.
        self.work = 0.0
        self.allowance = math.inf  # the work at which the present descent is given up
        self._last_work = math.inf  # at which the clock expires, for as long as `spending_at_most` lasts
        self.raised: BaseException | None = None  # by the user's own code; it ends the run, and is raised again
        self.pulse: Callable[[], None] | None = None  # called whenever a solver looks at the clock

    def elapsed(self) -> float:
        return time.monotonic() - self.started

    def remaining(self) -> float:
        return self.limit - self.elapsed()

    def expired(self) -> bool:
        if self.pulse is not None:
            self.pulse()
        return self.interrupted or self.raised is not None or self.remaining() <= 0 or self.work > self._last_work

    @contextlib.contextmanager
    def hosting(self) -> Iterator[None]:
        """Run the user's code, and keep what it raises. Libraries swallow exceptions that are raised inside them."""
        try:
            yield
        except KeyboardInterrupt:
            self.interrupted = True
        except BaseException as error:
            self.raised = self.raised or error

    @contextlib.contextmanager
    def grace(self, needed: bool = True) -> Iterator[None]:
        """If `needed`, a moment past the limit or the interrupt, in which a method's last point may be checked."""
        limit = self.limit
        was_interrupted = self.interrupted
        if needed:
            self.limit = self.elapsed() + _GRACE_SECONDS
            self.interrupted = False
        try:
            yield
        finally:
            self.limit = limit
            self.interrupted = was_interrupted or self.interrupted

    @contextlib.contextmanager
    def spending_at_most(self, work: float) -> Iterator[None]:
        """For a task that may be left unfinished. It ends silently once it has done this work, or at the limit."""
        self._last_work = self.work + work
        try:
            with contextlib.suppress(Halt):
                yield
        finally:
            self._last_work = math.inf

    def halt(self) -> Halt:
        """Why the run must stop, given that the clock has expired."""
        if self.interrupted or self.raised is not None:
            return Halt(Code.INTERRUPTED, "")
        return Halt(Code.TIME_LIMIT, f"timelimit={self.limit:g}")

    def check(self) -> None:
        if self.expired():
            raise self.halt()

"""The summary and the iteration log."""

import time

from bilevel_nl._result import Iteration

# The values of the option `outlev` from which each is shown.
SUMMARY = 1
EVERY_ITERATION = 2

_LINES_PER_HEADING = 40  # about a screen, so that one heading is always in view


def printable(text: str) -> str:
    """Names come from users' files, and must not steer the terminal. Control characters are shown as escapes."""
    return "".join(c if c.isprintable() or c in "\n\t" else repr(c)[1:-1] for c in text)


class Log:
    def __init__(self, level: int = 0) -> None:
        self.level = level
        self._iteration_lines = 0
        self._time_of_last_line = time.monotonic()

    def silent_for(self) -> float:
        """Seconds since the last line."""
        return time.monotonic() - self._time_of_last_line

    def say(self, text: str, level: int = SUMMARY) -> None:
        if self.level >= level:
            self._time_of_last_line = time.monotonic()
            print(printable(text), flush=True)

    def iteration(self, step: Iteration) -> None:
        if self.level < EVERY_ITERATION:
            return
        if self._iteration_lines % _LINES_PER_HEADING == 0:
            self.say(f"{'iter':>7}  {'method':<8}{'F':>16}{'infeas':>10}{'time':>8}  note")
        self._iteration_lines += 1
        objective = "" if step.objective is None else f"{step.objective:.8g}"
        numbers = f"{objective:>16}{step.infeasibility:>10.1e}{step.seconds:>7.2f}s"
        self.say(f"{step.number:>7}  {step.method:<8}{numbers}  {step.note}")

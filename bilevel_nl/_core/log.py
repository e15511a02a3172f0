"""The summary and the iteration log."""

import time

from bilevel_nl._result import Iteration

SUMMARY, ITERATIONS = 1, 2


def printable(text: str) -> str:
    """Names come from users' files, and must not steer the terminal."""
    return "".join(c if c.isprintable() or c in "\n\t" else repr(c)[1:-1] for c in text)


class Log:
    def __init__(self, level: int = 0) -> None:
        self.level = level
        self._lines, self._last = 0, time.monotonic()

    def silent_for(self) -> float:
        return time.monotonic() - self._last

    def say(self, text: str, level: int = SUMMARY) -> None:
        if self.level >= level:
            self._last = time.monotonic()
            print(printable(text), flush=True)

    def iteration(self, step: Iteration) -> None:
        if self.level < ITERATIONS:
            return
        if self._lines % 40 == 0:
            self.say(f"{'iter':>7}  {'method':<8}{'F':>16}{'infeas':>10}{'time':>8}  note")
        self._lines += 1
        objective = "" if step.objective is None else f"{step.objective:.8g}"
        numbers = f"{objective:>16}{step.infeasibility:>10.1e}{step.seconds:>7.2f}s"
        self.say(f"{step.number:>7}  {step.method:<8}{numbers}  {step.note}")

"""Signals during a run inside the user's own program. The command has a watchdog instead."""

from __future__ import annotations

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator

from bilevel_nl._core.clock import Clock


@contextlib.contextmanager
def signals_through(clock: Clock) -> Iterator[None]:
    """A signal's handler usually runs inside a library's callback, where what it raises would be lost.

    So the clock keeps that. Ctrl-C then stops the run with its best point, and any other exception comes through.
    """
    may_set_handlers = threading.current_thread() is threading.main_thread()
    numbers = signal.valid_signals() if may_set_handlers else ()
    replaced = []
    try:
        for number in numbers:
            handler = signal.getsignal(number)
            if callable(handler):
                hosted = _hosted(clock, handler)
                replaced.append((number, handler, hosted))
                signal.signal(number, hosted)
        yield
    finally:
        for number, handler, hosted in replaced:
            if signal.getsignal(number) is hosted:  # unless the user's code has set another meanwhile
                signal.signal(number, handler)


def _hosted(clock: Clock, handler: Callable[..., object]) -> Callable[..., None]:
    def hosted(*arguments: object) -> None:
        with clock.hosting():
            handler(*arguments)

    return hosted

"""What only a process that is ours alone may do: take over signals, tune the interpreter, and exit abruptly."""

from __future__ import annotations

import contextlib
import gc
import os
import select
import signal
import socket
import sys
import threading
from collections.abc import Callable
from types import TracebackType
from typing import Any, NoReturn, TypeVar

from .clock import Clock

S = TypeVar("S")
T = TypeVar("T")

# Seconds that the solvers get to stop by themselves. It covers the clock's grace period, and keeps the exit within a
# second of the limit or the signal.
_WATCHDOG_WAIT = 0.8
_WATCHDOG_POLL = 0.25  # seconds between looks at the clock, which may expire with no signal, or have its limit changed

children: set[Any] = set()  # of subprocess.Popen, which must not outlive an abrupt exit


def single_threaded_blas() -> None:
    """Threads only slow these sparse factorisations, and would make runs differ. Call before numpy is imported."""
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(name, "1")


def without_collector(read: Callable[[S], T], source: S) -> T:
    """Reading makes millions of tuples that all stay alive, and the garbage collector would visit each many times."""
    gc.disable()
    try:
        return read(source)
    finally:
        gc.freeze()
        gc.enable()


def leave(code: int) -> NoReturn:
    """Exit at once: freeing a large expression graph node by node can take seconds."""
    for process in list(children):
        process.kill()
        process.wait()
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(OSError, ValueError):
            stream.flush()
    os._exit(code)


class Watchdog:
    """Keeps the time limit and honours Ctrl-C and SIGTERM, even while the main thread is inside a library.

    The solvers watch the clock and normally stop by themselves. If they have not after a short wait, this thread
    calls `last_resort`, which writes the best verified point, and ends the process.
    """

    def __init__(self, clock: Clock, last_resort: Callable[[], int]) -> None:
        self._clock = clock
        self._last_resort = last_resort
        self._done = threading.Event()
        self._finishing = threading.Lock()  # so that only one of the two threads writes a result
        self._receiver, self._sender = socket.socketpair()

    def __enter__(self) -> Watchdog:
        self._sender.setblocking(False)
        # Python runs a handler only between bytecodes, but writes to this socket as the signal arrives.
        self._old_wakeup = signal.set_wakeup_fd(self._sender.fileno())
        signals = (signal.SIGINT, signal.SIGTERM)
        self._old_handlers = {number: signal.signal(number, self._interrupt) for number in signals}
        self._thread = threading.Thread(target=self._watch, daemon=True)
        self._thread.start()
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        self.stand_down()
        self._sender.send(b"\0")  # wakes the thread
        self._thread.join()
        signal.set_wakeup_fd(self._old_wakeup)
        for number, handler in self._old_handlers.items():
            signal.signal(number, handler)
        self._receiver.close()
        self._sender.close()

    def stand_down(self) -> None:
        """The main thread has its result and will write it."""
        with self._finishing:
            self._done.set()

    def _interrupt(self, *_: object) -> None:
        self._clock.interrupted = True

    def _watch(self) -> None:
        while not (self._done.is_set() or self._clock.expired()):
            timeout = min(max(self._clock.remaining(), 0), _WATCHDOG_POLL)
            woken, _, _ = select.select([self._receiver], [], [], timeout)
            if woken and not self._done.is_set():  # so it was by a signal
                self._clock.interrupted = True
        self.halt = self._clock.halt()  # for `last_resort`
        if not self._done.wait(_WATCHDOG_WAIT):
            with self._finishing:
                if not self._done.is_set():
                    leave(self._last_resort())

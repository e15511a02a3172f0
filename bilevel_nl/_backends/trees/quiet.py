"""Keeps SCIP's errors and its LP solver's warnings, which no setting reaches, off standard error.

They are switched off at their sources. Redirecting the file itself would also swallow what the user's callback and
other threads write there. Where a switch is not found, as with a C++ library other than GNU's, a warning may show.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
import threading
from collections.abc import Callable, Iterator

_BAD = 1  # the state of a C++ stream that writes nothing
_lock = threading.Lock()
_users = 0


def _scip_errors(library: ctypes.CDLL) -> Callable[[bool], None]:
    to_function, to_default = library.SCIPmessageSetErrorPrinting, library.SCIPmessageSetErrorPrintingDefault
    return lambda silent: to_function(None, None) if silent else to_default()


def _soplex_warnings(library: ctypes.CDLL) -> Callable[[bool], None]:
    """SoPlex writes to std::cerr, whose state is set by std::ios::clear."""
    clear = library._ZNSt9basic_iosIcSt11char_traitsIcEE5clearESt12_Ios_Iostate
    table = ctypes.c_void_p.in_dll(library, "_ZSt4cerr")
    if table.value is None:
        raise ValueError
    # By the Itanium ABI, the offset of a virtual base stands three words before the table of virtual functions.
    offset = ctypes.c_ssize_t.from_address(table.value - 3 * ctypes.sizeof(table)).value
    stream = ctypes.c_void_p(ctypes.addressof(table) + offset)
    return lambda silent: clear(stream, _BAD if silent else 0)


@functools.cache
def _switches() -> list[Callable[[bool], None]]:
    import pyscipopt.scip

    switches = []
    for find in (_scip_errors, _soplex_warnings):
        with contextlib.suppress(OSError, AttributeError, ValueError):
            switches.append(find(ctypes.CDLL(pyscipopt.scip.__file__)))
    return switches


def _count(change: int) -> None:
    global _users
    with _lock:
        _users += change
        for switch in _switches():
            switch(_users > 0)


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Solves may nest and overlap. The last to end switches the messages on again."""
    _count(1)
    try:
        yield
    finally:
        _count(-1)

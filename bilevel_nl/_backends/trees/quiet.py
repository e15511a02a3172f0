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

_Switch = Callable[[bool], None]  # is told whether to be silent

# The states of a C++ stream. A bad one writes nothing.
_STREAM_GOOD = 0
_STREAM_BAD = 1
_VIRTUAL_BASE_WORDS = 3  # by the Itanium ABI, a virtual base's offset stands this far before the virtual functions

_lock = threading.Lock()
_running_solves = 0


def _scip_errors(library: ctypes.CDLL) -> _Switch:
    print_with = library.SCIPmessageSetErrorPrinting
    print_by_default = library.SCIPmessageSetErrorPrintingDefault

    def switch(silent: bool) -> None:
        if silent:
            print_with(None, None)
        else:
            print_by_default()

    return switch


def _soplex_warnings(library: ctypes.CDLL) -> _Switch:
    """SoPlex writes to std::cerr. Its state is set by std::ios::clear, which takes the address of its virtual base."""
    set_state = library._ZNSt9basic_iosIcSt11char_traitsIcEE5clearESt12_Ios_Iostate
    virtual_table = ctypes.c_void_p.in_dll(library, "_ZSt4cerr")  # the first word of std::cerr
    if virtual_table.value is None:
        raise ValueError
    address_of_offset = virtual_table.value - _VIRTUAL_BASE_WORDS * ctypes.sizeof(virtual_table)
    offset = ctypes.c_ssize_t.from_address(address_of_offset).value
    stream = ctypes.c_void_p(ctypes.addressof(virtual_table) + offset)
    return lambda silent: set_state(stream, _STREAM_BAD if silent else _STREAM_GOOD)


@functools.cache
def _switches() -> list[_Switch]:
    import pyscipopt.scip

    switches = []
    for find in (_scip_errors, _soplex_warnings):
        with contextlib.suppress(OSError, AttributeError, ValueError):
            switches.append(find(ctypes.CDLL(pyscipopt.scip.__file__)))
    return switches


def _count_solves(change: int) -> None:
    global _running_solves
    with _lock:
        _running_solves += change
        for switch in _switches():
            switch(_running_solves > 0)


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Solves may nest and overlap. The last to end switches the messages on again."""
    _count_solves(1)
    try:
        yield
    finally:
        _count_solves(-1)

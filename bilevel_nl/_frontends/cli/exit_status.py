"""How the command ends. A problem that was read and then could not be solved is a success: its result says so."""

import sys
from enum import IntEnum

from bilevel_nl._core.log import printable


class ExitStatus(IntEnum):
    SUCCESS = 0
    ERROR = 1
    CANNOT_WRITE = 2
    INTERRUPTED = 130  # as shells report Ctrl-C: 128 plus the signal's number


def fail(message: str, status: ExitStatus = ExitStatus.ERROR) -> ExitStatus:
    print(printable(f"bilevel_nl: {message}"), file=sys.stderr)
    return status

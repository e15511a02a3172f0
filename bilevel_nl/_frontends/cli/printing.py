"""The result of one problem, as the command prints it."""

from __future__ import annotations

from enum import IntFlag

from bilevel_nl._core.log import printable
from bilevel_nl._result import Result

_VARIABLES_LISTED_UNASKED = 40  # about a screen: more would push the message out of sight
_WIDEST_VALUE_NAME = 60  # characters to which names are padded at most, so that one long name does not widen every line


class Wantsol(IntFlag):
    """The bits of the option wantsol, as in the AMPL solver library."""

    SOL_FILE = 1
    VARIABLES = 2
    DUALS = 4
    NO_MESSAGE = 8


def print_result(result: Result, wantsol: int, however_many: bool = False) -> None:
    """With wantsol=0, the variables are listed if they are few, or if `however_many`."""
    if not wantsol & Wantsol.NO_MESSAGE:
        print(printable(result.message))
    if wantsol:
        if wantsol & Wantsol.VARIABLES:
            _print_values("variable", "value", result.values)
        if wantsol & Wantsol.DUALS:
            _print_values("row", "dual", result.multipliers)
    elif however_many or len(result.values) <= _VARIABLES_LISTED_UNASKED:
        _print_values("variable", "value", result.values)
    else:
        print(f"\nAdd wantsol=2 to list the {len(result.values)} variables, or -s to write them to a .sol file.")


def _print_values(name_heading: str, value_heading: str, values: dict[str, float]) -> None:
    if not values:
        return
    longest = max(map(len, [name_heading, *values]))
    width = min(longest, _WIDEST_VALUE_NAME)
    lines = (f"{printable(name):<{width}}  {value:.10g}" for name, value in values.items())
    print("", f"{name_heading:<{width}}  {value_heading}", *lines, sep="\n")

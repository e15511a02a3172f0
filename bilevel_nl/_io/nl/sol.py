"""The text .sol file, which AMPL, Pyomo and JuMP all read, also after a binary .nl."""

import textwrap
from collections.abc import Sequence

from bilevel_nl._io.problem import USUAL_HEADER_OPTIONS, Problem

from .header import has_vbtol

# Sent back because Pyomo clears an IMPORT_EXPORT suffix when it loads a solution.
_PARTITION_SUFFIXES = ("level", "follower", "pair", "multiplier")

_SOL_MESSAGE_WIDTH = 120  # characters, of up to 4 bytes each: readers take under 500 bytes a line


def format_sol(
    problem: Problem, message: str, code: int, primals: Sequence[float], duals: Sequence[float], objective: int
) -> str:
    lines: list[object] = [*_message_lines(message), ""]
    lines += _options_and_sizes(problem, len(primals), len(duals))
    lines += [repr(float(value) + 0.0) for value in (*duals, *primals)]  # adding zero turns -0.0 into 0.0
    lines.append(f"objno {objective} {int(code)}")
    if primals:
        lines += _suffix_lines(problem)
    return "".join(f"{line}\n" for line in lines)


def _message_lines(message: str) -> list[str]:
    """Readers end the message at an empty line or at "Options", so it has neither."""
    lines = []
    for paragraph in message.splitlines():
        lines += textwrap.wrap(paragraph, _SOL_MESSAGE_WIDTH, break_on_hyphens=False)
    return [f" {line}" if line.startswith("Options") else line for line in lines]


def _options_and_sizes(problem: Problem, primals: int, duals: int) -> list[object]:
    """The options of the .nl file's header come back, unless they are fewer than readers expect."""
    options = problem.header_options
    if len(options) < len(USUAL_HEADER_OPTIONS):
        options = list(USUAL_HEADER_OPTIONS)
    sizes = [len(problem.rows), duals, len(problem.lower), primals]
    if has_vbtol(options):  # it counts as two options, and comes after the sizes
        return ["Options", len(options) + 2, *options, *sizes, problem.vbtol]
    return ["Options", len(options), *options, *sizes]


def _suffix_lines(problem: Problem) -> list[str]:
    lines = []
    for kind, name in problem.suffixes:
        if name not in _PARTITION_SUFFIXES:
            continue
        values = problem.suffix(kind, name)
        has_fractions = any(value % 1 for value in values.values())  # it is then a model's own suffix of that name
        if values and not has_fractions:
            # The name's length counts its terminating zero. The last two numbers say that it has no table.
            lines += [f"suffix {kind} {len(values)} {len(name) + 1} 0 0", name]
            lines += [f"{index} {int(value)}" for index, value in values.items()]
    return lines

"""The text .sol file, which AMPL, Pyomo and JuMP all read, also after a binary .nl."""

import textwrap
from collections.abc import Sequence

from bilevel_nl._io.problem import Problem

# Sent back because Pyomo clears an IMPORT_EXPORT suffix when it loads a solution.
_PARTITION_SUFFIXES = ("level", "follower", "pair", "multiplier")


def format_sol(
    problem: Problem, message: str, code: int, primals: Sequence[float], duals: Sequence[float], objective: int
) -> str:
    options = problem.header_options if len(problem.header_options) >= 3 else [1, 1, 0]
    vbtol = [problem.vbtol] if options[1] == 3 else []
    lines: list[object] = [*_message_lines(message), "", "Options", len(options) + 2 * len(vbtol), *options]
    lines += [len(problem.rows), len(duals), len(problem.lower), len(primals), *vbtol]
    lines += [repr(float(value) + 0.0) for value in (*duals, *primals)]
    lines.append(f"objno {objective} {int(code)}")
    for kind, name in problem.suffixes:
        if name in _PARTITION_SUFFIXES and primals and (values := problem.suffix(kind, name)):
            if any(value % 1 for value in values.values()):  # a model's own suffix
                continue
            lines += [f"suffix {kind} {len(values)} {len(name) + 1} 0 0", name]
            lines += [f"{index} {int(value)}" for index, value in values.items()]
    return "".join(f"{line}\n" for line in lines)


def _message_lines(message: str) -> list[str]:
    """Readers end the message at an empty line or at "Options", and take under 500 bytes a line."""
    lines = [part for line in message.splitlines() for part in textwrap.wrap(line, 120, break_on_hyphens=False)]
    return [f" {line}" if line.startswith("Options") else line for line in lines]

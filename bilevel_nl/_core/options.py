"""The options: their definitions, and their values from text or from Python."""

from __future__ import annotations

import math
import re
from collections import deque
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from bilevel_nl._errors import InputError

METHODS = ("auto", "bb", "bc", "bipa", "bltrust", "ir", "mlb", "relax", "vertex")  # see _solvers/methods.py
_SUBSOLVERS = ("ipopt", "sqp")
_MODELS = ("linear", "quadratic")
_SETTING_WORD = re.compile(
    r"""=|"(?:[^"]|"")*"|'(?:[^']|'')*'|[^\s=]+"""
)  # an equals sign, a quoted string or a plain word

# The ranges of numeric options only catch mistakes.
_SMALLEST_SETTING = 1e-14  # of a radius or a tolerance: some fifty roundings of a number of order one
_LARGEST_SETTING = 1e12  # of a radius or a big-M. An error message does not mention an upper limit above this
_LARGEST_COUNT = 2**63  # no limit in practice, but it keeps out infinity
_LARGEST_C_INT = 2**31 - 1  # for a count that is handed to a library
_MOST_THREADS = 1024  # each is a process


def _choice(choices: tuple[str, ...], text: str) -> Any:
    """The first choice is the default."""
    return field(default=choices[0], metadata={"help": text, "choices": choices})


def _number(default: float | None, least: float, most: float, text: str, whole: bool = False) -> Any:
    return field(default=default, metadata={"help": text, "range": (least, most), "whole": whole})


def _count(default: int | None, least: int, text: str, most: float = _LARGEST_COUNT) -> Any:
    return _number(default, least, most, text, whole=True)


@dataclass(frozen=True)
class Options:
    method: str = _choice(METHODS, "The method. A named one runs as published, with no fallback.")
    search: str = _choice(
        ("auto", "local", "global"),
        "The effort of method=auto: a bounded search, one descent, or until a proof or the time limit.",
    )
    ties: str = _choice(
        ("optimistic", "pessimistic"), "Which of the follower's best replies counts: the leader's best, or its worst."
    )
    presolve: int = _count(
        1, 0, "0 keeps fixed, defined and slack variables, cones, abs, min and max as they are written.", most=1
    )
    timelimit: float = _number(math.inf, 0, math.inf, "Seconds of wall clock, reading included.")
    seed: int = _count(0, 0, "Seed of the restarts and of the follower's starts.")
    threads: int = _count(
        1, 1, "Processes for the restarts of method=auto. The answer does not depend on it.", most=_MOST_THREADS
    )
    outlev: int | None = _count(
        None, 0, "0 prints the result, 1 adds a summary, 2 adds every iteration. 1 at a shell, else 0.", most=9
    )
    tol: float = _number(1e-6, 1e-12, 1e-1, "The methods' stopping tolerance. It never loosens the final check.")
    gap: float | None = _number(
        None, 1e-12, 1, "The gap, over max(1, |F|), at which an optimum is proved. Else tol / 100, and at most 1e-6."
    )
    maxiter: int | None = _count(
        None, 0, "Most iterations, or nodes of bb and bc. Else 50 for bipa, 200 or 300 for the others."
    )
    objno: int = _count(1, 0, "Which of the leader's objectives to use, from 1; 0 for none.")
    wantsol: int = _count(
        0, 0, "Without -AMPL, a sum of: 1 write the .sol, 2 print variables, 4 print duals, 8 no message.", most=15
    )
    ir_formulation: str = _choice(("lagrangian", "objective"), "What the optimisation phase minimises.")
    ir_stop: str = _choice(("agp", "cheap"), "Stop on the approximate gradient projection, or on a small step.")
    ir_radius: float = _number(10.0, _SMALLEST_SETTING, _LARGEST_SETTING, "The first trust-region radius.")
    ir_restoration_solver: str = _choice(_SUBSOLVERS, "Sub-solver for a follower that is not an LP or a convex QP.")
    ir_restoration_tol: float = _number(
        1e-4, _SMALLEST_SETTING, 1, "Its loosest tolerance; it tightens near feasibility."
    )
    ir_restoration_maxiter: int = _count(300, 1, "Its most iterations in one call.", most=_LARGEST_C_INT)
    ir_optimization_solver: str = _choice(_SUBSOLVERS, "Sub-solver of the optimisation phase.")
    ir_optimization_tol: float = _number(1e-9, _SMALLEST_SETTING, 1, "Its tolerance.")
    ir_optimization_maxiter: int = _count(100, 1, "Its most iterations in one call.", most=_LARGEST_C_INT)
    bipa_radius: float = _number(10.0, _SMALLEST_SETTING, _LARGEST_SETTING, "The first trust-region radius.")
    bipa_failures: int = _count(5, 1, "The most rejected steps in a row (the paper's mxnuns).")
    bipa_bigm: float = _number(
        0.0, 0, _LARGEST_SETTING, "If positive, solve each model as the paper's MIP with this big-M."
    )
    bipa_model: str = _choice(_MODELS, "The leader's model: the paper's, or one that converges fast off a vertex.")
    bltrust_radius: float = _number(1.0, _SMALLEST_SETTING, _LARGEST_SETTING, "The first trust-region radius.")
    bltrust_model: str = _choice(_MODELS, "The leader's model, as for bipa.")


DEFINITIONS = {definition.name: definition for definition in fields(Options)}


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a sentence about an unknown word: a known one that is like it or contains it, or a full stop."""
    import difflib

    known = list(known)
    candidates = difflib.get_close_matches(word, known, 1)
    plain = word.casefold().replace("_", "").replace("-", "")
    if plain and not candidates:
        candidates = [name for name in known if plain in name.casefold()]
    return f"; did you mean {candidates[0]}?" if candidates else "."


def option_name(word: str) -> str:
    name = word.lower()
    if name not in DEFINITIONS:
        hint = suggestion(name, DEFINITIONS)
        raise InputError(f"unknown option {word!r}{hint} `bilevel_nl -=` lists the options.")
    return name


def make_options(settings: Mapping[str, object]) -> Options:
    """A value may be text or a Python object. None stands for the default."""
    values: dict[str, Any] = {}
    for word, given in settings.items():
        name = option_name(word)
        definition = DEFINITIONS[name]
        if given is None:
            values[name] = definition.default
        elif "choices" in definition.metadata:
            values[name] = _checked_choice(name, given)
        else:
            values[name] = _checked_number(name, given)
    return Options(**values)


def _checked_choice(name: str, given: object) -> str:
    choices = DEFINITIONS[name].metadata["choices"]
    text = str(given).strip().lower()
    if text not in choices:
        raise InputError(f"{name}={given} is not one of {', '.join(choices)}{suggestion(text, choices)}")
    return text


def _checked_number(name: str, given: object) -> float:
    least, most = DEFINITIONS[name].metadata["range"]
    whole = DEFINITIONS[name].metadata["whole"]
    text = str(given).strip().lower()
    try:
        number = float({"true": "1", "false": "0"}.get(text, text))
    except ValueError:
        number = math.nan  # which is in no range
    if least <= number <= most:
        if not whole:
            return number
        if number == int(number):
            return int(number)
    kind = "whole number" if whole else "number"
    span = f"of at least {least:g}" if most > _LARGEST_SETTING else f"from {least:g} to {most:g}"
    raise InputError(f"{name}={given} is not allowed; give a {kind} {span}")


def parse_settings(text: str) -> list[tuple[str, str]]:
    """`name=value`, `name = value` or `name value`, with ASL's quoting."""
    words = deque(_SETTING_WORD.findall(text))
    settings = []
    while words:
        name = option_name(words.popleft())
        if words and words[0] == "=":
            words.popleft()
        if not words:
            raise InputError(f"option {name} has no value; write {name}=VALUE")
        settings.append((name, _unquoted(words.popleft())))
    return settings


def _unquoted(word: str) -> str:
    quote = word[0]
    if len(word) > 1 and quote in "'\"" and word.endswith(quote):
        return word[1:-1].replace(quote + quote, quote)
    return word


def describe_options() -> list[tuple[str, str, str]]:
    """The name, the default or the choices, and the meaning of each option."""
    lines = []
    for name, definition in DEFINITIONS.items():
        if "choices" in definition.metadata:
            values = ", ".join(definition.metadata["choices"])
        elif definition.default in (None, math.inf):
            values = ""
        else:
            values = f"{definition.default:g}"
        lines.append((name, values, definition.metadata["help"]))
    return lines

"""The options: their definitions, and their values from text or from Python."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from .errors import InputError

METHODS = ("auto", "bb", "bc", "bipa", "bltrust", "ir", "mlb", "relax", "vertex")  # see _solvers/methods.py
_SUBSOLVERS = ("ipopt", "sqp")
_MODELS = ("linear", "quadratic")
_TINY = 1e-14


def _choice(choices: tuple[str, ...], text: str) -> Any:
    return field(default=choices[0], metadata={"help": text, "choices": choices})


def _number(default: float | None, least: float, most: float, text: str, whole: bool = False) -> Any:
    return field(default=default, metadata={"help": text, "range": (least, most), "whole": whole})


def _count(default: int | None, least: int, text: str, most: float = 2**63) -> Any:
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
    timelimit: float = _number(math.inf, 0, math.inf, "Seconds of wall clock, reading included.")
    seed: int = _count(0, 0, "Seed of the restarts and of the follower's starts.")
    threads: int = _count(1, 1, "Processes for the restarts of method=auto. The answer does not depend on it.", 1024)
    outlev: int | None = _count(
        None, 0, "0 prints the result, 1 adds a summary, 2 adds every iteration. 1 at a shell, else 0.", 9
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
        0, 0, "Without -AMPL, a sum of: 1 write the .sol, 2 print variables, 4 print duals, 8 no message.", 15
    )
    ir_formulation: str = _choice(("lagrangian", "objective"), "What the optimisation phase minimises.")
    ir_stop: str = _choice(("agp", "cheap"), "Stop on the approximate gradient projection, or on a small step.")
    ir_radius: float = _number(10.0, _TINY, 1e12, "The first trust-region radius.")
    ir_restoration_solver: str = _choice(_SUBSOLVERS, "Sub-solver for a follower that is not an LP or a convex QP.")
    ir_restoration_tol: float = _number(1e-4, _TINY, 1, "Its loosest tolerance; it tightens near feasibility.")
    ir_restoration_maxiter: int = _count(300, 1, "Its most iterations in one call.", 2**31 - 1)
    ir_optimization_solver: str = _choice(_SUBSOLVERS, "Sub-solver of the optimisation phase.")
    ir_optimization_tol: float = _number(1e-9, _TINY, 1, "Its tolerance.")
    ir_optimization_maxiter: int = _count(100, 1, "Its most iterations in one call.", 2**31 - 1)
    bipa_radius: float = _number(10.0, _TINY, 1e12, "The first trust-region radius.")
    bipa_failures: int = _count(5, 1, "The most rejected steps in a row (the paper's mxnuns).")
    bipa_bigm: float = _number(0.0, 0, 1e12, "If positive, solve each model as the paper's MIP with this big-M.")
    bipa_model: str = _choice(_MODELS, "The leader's model: the paper's, or one that converges fast off a vertex.")
    bltrust_radius: float = _number(1.0, _TINY, 1e12, "The first trust-region radius.")
    bltrust_model: str = _choice(_MODELS, "The leader's model, as for bipa.")


DEFINITIONS = {definition.name: definition for definition in fields(Options)}


def suggestion(word: str, known: Iterable[str]) -> str:
    import difflib

    known = list(known)
    plain = word.casefold().replace("_", "").replace("-", "")
    close = difflib.get_close_matches(word, known, 1) or [name for name in known if plain and plain in name.casefold()]
    return f"; did you mean {close[0]}?" if close else "."


def option_name(word: str) -> str:
    if word.lower() not in DEFINITIONS:
        hint = suggestion(word.lower(), DEFINITIONS)
        raise InputError(f"unknown option {word!r}{hint} `bilevel_nl -=` lists the options.")
    return word.lower()


def _value(name: str, given: object) -> object:
    rules = DEFINITIONS[name].metadata
    if given is None:
        return DEFINITIONS[name].default
    text = str(given).strip().lower()
    if "choices" in rules:
        if text not in rules["choices"]:
            raise InputError(
                f"{name}={given} is not one of {', '.join(rules['choices'])}{suggestion(text, rules['choices'])}"
            )
        return text
    try:
        number = float({"true": "1", "false": "0"}.get(text, text))
    except ValueError:
        number = math.nan
    least, most = rules["range"]
    if not least <= number <= most or (rules["whole"] and number != int(number)):
        span = f"of at least {least:g}" if most > 1e12 else f"from {least:g} to {most:g}"
        raise InputError(f"{name}={given} is not allowed; give a {'whole ' * rules['whole']}number {span}")
    return int(number) if rules["whole"] else number


def make_options(settings: Mapping[str, object]) -> Options:
    values: dict[str, Any] = {option_name(word): _value(option_name(word), given) for word, given in settings.items()}
    return Options(**values)


_WORD = re.compile(r"""=|"(?:[^"]|"")*"|'(?:[^']|'')*'|[^\s=]+""")


def parse_settings(text: str) -> list[tuple[str, str]]:
    """`name=value`, `name = value` or `name value`, with ASL's quoting."""
    words, settings = _WORD.findall(text)[::-1], []
    while words:
        name = option_name(words.pop())
        if words and words[-1] == "=":
            words.pop()
        if not words:
            raise InputError(f"option {name} has no value; write {name}=VALUE")
        value = words.pop()
        if len(value) > 1 and value[0] == value[-1] and value[0] in "'\"":
            value = value[1:-1].replace(2 * value[0], value[0])
        settings.append((name, value))
    return settings


def describe_options() -> list[tuple[str, str, str]]:
    """The name, the default or the choices, and the meaning of each option."""
    lines = []
    for name, definition in DEFINITIONS.items():
        default = (
            ""
            if definition.default in (None, math.inf)
            else f"{definition.default:g}"
            if "range" in definition.metadata
            else ""
        )
        lines.append((name, ", ".join(definition.metadata.get("choices", ())) or default, definition.metadata["help"]))
    return lines

"""CasADi's expressions as a list of instructions, and what their operators alone say of where they are defined."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import casadi as ca

from bilevel_nl._model.algebra.symbolic import Symbolic

_OPERATOR_NAMES = {getattr(ca, name): name.removeprefix("OP_").lower() for name in dir(ca) if name.startswith("OP_")}


class Outline(NamedTuple):
    has_roots: bool  # so that it may be defined where it has no derivative
    has_domain: bool  # so that it may be undefined somewhere


def instructions(z: Symbolic, expressions: Symbolic) -> Iterator[tuple[str, list[int], list[int], float]]:
    """Each step of an evaluation: its operator, the registers that it reads and writes, and the value of a constant.

    In place of registers, "input" reads (argument, column of z), and "output" writes (result, entry of the column).
    """
    function = ca.Function("spatial", [z], [ca.densify(expressions)])
    for k in range(function.n_instructions()):
        name = _OPERATOR_NAMES[function.instruction_id(k)]
        constant = function.instruction_constant(k) if name == "const" else 0.0
        yield name, function.instruction_input(k), function.instruction_output(k), constant


def outline(z: Symbolic, expressions: Symbolic) -> Outline:
    """Whether the expressions have a root or a pole. A power with a variable exponent counts as a root."""
    constant_in: dict[int, float | None] = {}  # by register; None where it holds something that varies
    has_roots = False
    has_poles = False
    for name, inputs, outputs, constant in instructions(z, expressions):
        if name == "sqrt":
            has_roots = True
        elif name in ("log", "inv", "tan"):
            has_poles = True
        elif name == "div":
            divisor = constant_in.get(inputs[1])
            has_poles |= divisor is None
        elif name in ("pow", "constpow"):
            exponent = constant_in.get(inputs[1])
            has_roots |= exponent is None or exponent % 1 != 0
            has_poles |= exponent is not None and exponent < 0
        if name != "output":
            constant_in[outputs[0]] = constant if name == "const" else None
    return Outline(has_roots, has_domain=has_roots or has_poles)

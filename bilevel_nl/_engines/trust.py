"""The one rule for taking the word of SCIP's or HiGHS's tree, whose nodes cannot be checked.

Both take a number below their tolerance for zero, and 1e20 for infinity. SCIP also keeps the argument of a logarithm
or a negative power 1e-9 away from zero. So their word counts only if, at every point that the claim is about:

1. the coefficients of each row, and of the objective, lie within `SPREAD` of each other;
2. no finite limit, and no nonlinear subexpression or its argument, is above `LARGEST`;
3. no argument is within `NEAREST` of a pole.

A variable that appears only linearly needs no bound, since an LP's rays are treated exactly.
Each test returns why it fails, or None.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from .._model.mpec import Lpec
from .._model.sparse import Sparse, Vector
from .expressions import Node
from .intervals import Ranges, raised

SPREAD = 2e6  # a tolerance of 1e-9 then lets no more than a thousandth of the smallest term leak through
LARGEST = 1e12  # SCIP begins to round sums off at 1e15
NEAREST = 1e-8
_ZERO = 1e-9  # SCIP drops a smaller coefficient
_SMALL = 10.0


class Doubt(NamedTuple):
    reason: str
    columns: tuple[int, ...] = ()  # the variables whose bounds would cure it
    term: int = -1  # the node that is out of range


def doubt_of_rows(matrix: Sparse) -> Doubt | None:
    matrix = matrix.canonical()
    if np.any(np.abs(matrix.value) * SPREAD < matrix.row_norms()[matrix.row]):
        return Doubt("the coefficients of a row or an objective span more than a million")
    return None


def doubt_of_limits(limits: Vector) -> Doubt | None:
    if np.any(np.isfinite(limits) & (np.abs(limits) > LARGEST)):
        return Doubt(f"a limit is above {LARGEST:g} after scaling")
    return None


def doubt_of_linear(program: Lpec) -> Doubt | None:
    """Of a program whose rows are scaled so that their largest coefficient is at least near one."""
    rows = Sparse.stack([program.matrix, Sparse.from_dense(program.cost[None])])
    limits = np.r_[program.lower, program.upper, program.row_lower, program.row_upper]
    return doubt_of_rows(rows) or doubt_of_limits(limits)


def doubt_of_sums(ranges: Ranges, positions: Iterable[int]) -> Doubt | None:
    """A sum inside a term cannot be scaled, so each is judged beside a coefficient of one.

    A faint term is harmless while its operand is small, since it then hides no more than the tolerance itself.
    """
    for node in (ranges.nodes[position] for position in positions):
        for k, weight in zip(node.operands, map(abs, node.weights)):
            size = max(map(abs, ranges.of[k]))
            if weight > SPREAD or (weight * SPREAD < 1 and size > _SMALL and weight * size > _ZERO):
                return Doubt(f"it has the coefficient {weight:.1e} after scaling")
        if abs(node.number) > LARGEST:
            return Doubt(f"it has the constant {node.number:.1e} after scaling")
    return None


def doubt_of_ranges(ranges: Ranges) -> Doubt | None:
    nodes, sizes = ranges.nodes, list[float]()
    for position, node in enumerate(nodes):
        sizes.append(_size(node, ranges.of[position], sizes))
        if node.kind in ("variable", "sum", "abs"):  # a kink is linear on each side
            continue
        if _has_pole(node) and _nears_zero(ranges, node.operands[0], in_parts=node.kind == "power"):
            reason = f"the argument of {_words(node)} may be within {NEAREST:g} of zero"
            return Doubt(reason, _columns(nodes, position), position)
        if large := [k for k in (*node.operands, position) if sizes[k] > LARGEST]:
            reason = f"{_words(node)} or its argument may exceed {LARGEST:g}"
            return Doubt(reason, _columns(nodes, large[0]), position)
    return None


def _size(node: Node, own: tuple[float, float], sizes: list[float]) -> float:
    """SCIP multiplies products of sums out, so what counts is the size of their terms before any cancel."""
    if node.kind == "sum":
        return abs(node.number) + sum(abs(weight) * sizes[k] for k, weight in zip(node.operands, node.weights))
    if node.kind == "product":
        first, second = (sizes[k] for k in node.operands)
        return first * second if first and second else 0.0
    if node.kind == "power" and node.number == 2:
        return raised(sizes[node.operands[0]], 2)
    return max(-own[0], own[1])


def _has_pole(node: Node) -> bool:
    return node.kind == "log" or (node.kind == "power" and node.number < 0)


def _nears_zero(ranges: Ranges, position: int, in_parts: bool) -> bool:
    """With `in_parts`, also whether a factor does, since SCIP raises each factor to the power alone."""
    waiting = [position]
    while waiting:
        node, (low, high) = ranges.nodes[waiting[-1]], ranges.of[waiting.pop()]
        if low < NEAREST and high > -NEAREST:
            return True
        if in_parts and node.kind in ("product", "power"):
            waiting += node.operands
    return False


def _words(node: Node) -> str:
    if node.kind == "power" and node.number < 0:
        return "a quotient"
    return f"a {node.kind}" if node.kind in ("product", "power") else node.kind


def _columns(nodes: Sequence[Node], root: int) -> tuple[int, ...]:
    seen, waiting = {root}, [root]
    while waiting:
        fresh = set(nodes[waiting.pop()].operands) - seen
        seen |= fresh
        waiting += fresh
    return tuple(sorted(k for k in seen if nodes[k].kind == "variable"))

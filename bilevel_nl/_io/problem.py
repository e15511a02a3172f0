"""What a .nl file says, as plain data."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

from bilevel_nl._core.tolerances import INFINITE

from .operators import NUMBER, OPERATORS, VARIABLE

VAR, ROW, OBJECTIVE = range(3)  # what a suffix or a name is attached to; a suffix of kind 3 is the problem's
FOLLOWER = 4  # a label may also be a follower's, by its number
AT_LOWER, AT_UPPER = 1, 2  # the bits of a complementarity row's kind


class Graph:
    """Expressions as a list of nodes in which operands come first and equal subexpressions are shared.

    A node is (NUMBER, value), (VARIABLE, column) or (opcode, *operands), each operand a position in the list.
    """

    def __init__(self) -> None:
        self.nodes: list[tuple[Any, ...]] = []
        self._positions: dict[tuple[Any, ...], int] = {}

    def _add(self, node: tuple[Any, ...]) -> int:
        position = self._positions.setdefault(node, len(self.nodes))
        if position == len(self.nodes):
            self.nodes.append(node)
        return position

    def number(self, value: float) -> int:
        return self._add((NUMBER, float(value)))

    def variable(self, column: int) -> int:
        return self._add((VARIABLE, column))

    def apply(self, opcode: int, *operands: int) -> int:
        nodes = self.nodes
        for operand in operands:
            if nodes[operand][0] != NUMBER:
                break
        else:
            try:
                return self.number(OPERATORS[opcode].value(*(nodes[operand][1] for operand in operands)))
            except (ArithmeticError, ValueError):
                pass  # log(-1) may sit in a branch that is never taken
        return self._add((opcode, *operands))

    def renumber(self, columns: dict[int, int]) -> None:
        """Give variables new columns. Those left out must be out of use."""
        self.nodes = [(VARIABLE, columns.get(n[1], -1)) if n[0] == VARIABLE else n for n in self.nodes]
        self._positions = {}

    def below(self, roots: Iterable[int]) -> list[int]:
        """The nodes that the roots depend on, themselves included, operands first."""
        seen = set(roots)
        waiting = list(seen)
        while waiting:
            node = self.nodes[waiting.pop()]
            if node[0] >= 0:
                for operand in node[1:]:
                    if operand not in seen:
                        seen.add(operand)
                        waiting.append(operand)
        return sorted(seen)


@dataclass(slots=True)
class Body:
    """A row or an objective: a node of the graph plus linear terms."""

    node: int
    columns: list[int] = field(default_factory=list)
    coefficients: list[float] = field(default_factory=list)


@dataclass
class Problem:
    graph: Graph = field(default_factory=Graph)
    lower: list[float] = field(default_factory=list)
    upper: list[float] = field(default_factory=list)
    start: dict[int, float] = field(default_factory=dict)
    integers: list[int] = field(default_factory=list)
    rows: list[Body] = field(default_factory=list)
    row_lower: list[float] = field(default_factory=list)
    row_upper: list[float] = field(default_factory=list)
    complements: dict[int, tuple[int, int]] = field(default_factory=dict)  # row: (column, kind)
    objectives: list[Body] = field(default_factory=list)
    maximise: list[bool] = field(default_factory=list)
    suffixes: dict[tuple[int, str], dict[int, float]] = field(default_factory=dict)
    names: dict[int, list[str]] = field(default_factory=dict)  # by VAR, ROW and OBJECTIVE
    labels: dict[tuple[int, int], str] = field(default_factory=dict)  # the user's words for what a tool has named
    multiplier_is_ours: bool | None = None  # whether our include file or dual_of declared that suffix, if it is known
    imported_functions: list[str] = field(default_factory=list)
    logical_rows: list[str] = field(default_factory=list)
    header_options: list[int] = field(default_factory=lambda: [1, 1, 0])
    vbtol: float | None = None
    warnings: list[str] = field(default_factory=list)

    def name(self, kind: int, index: int) -> str:
        """For messages."""
        return self.labels.get((kind, index)) or self.key(kind, index)

    def key(self, kind: int, index: int) -> str:
        """For results."""
        if kind in self.names:
            return self.names[kind][index]
        return f"{('_svar', '_scon', '_sobj')[kind]}[{index + 1}]"

    def suffix(self, kind: int, name: str) -> dict[int, float]:
        """The nonzero values of a suffix; AMPL cannot tell zero from unset."""
        return {index: value for index, value in self.suffixes.get((kind, name), {}).items() if value}


def _grows_fast(graph: Graph, root: int) -> bool:
    for opcode, *operands in (graph.nodes[position] for position in graph.below([root])):
        name = OPERATORS[opcode].name if opcode >= 0 else ""
        if name in ("exp", "sinh", "cosh") or (name == "^" and graph.nodes[operands[1]] != (NUMBER, 2)):
            return True
    return False


def without_huge_bounds(problem: Problem) -> Problem:
    """The problem with each bound of INFINITE or more made infinite, and no pair that names such a bound.

    The only limit of a row with an exponential or a power is kept, since such a row gets that large.
    """

    def opened(limits: list[float]) -> list[float]:
        return [limit if abs(limit) < INFINITE else limit * math.inf for limit in limits]

    def huge(column: int) -> int:
        low, high = problem.lower[column], problem.upper[column]
        return AT_LOWER * (-math.inf < low <= -INFINITE) + AT_UPPER * (INFINITE <= high < math.inf)

    row_lower, row_upper = opened(problem.row_lower), opened(problem.row_upper)
    for row, (low, high) in enumerate(zip(problem.row_lower, problem.row_upper)):
        stated = {limit for limit in (low, high) if math.isfinite(limit)}
        if len(stated) == 1 and abs(min(stated)) >= INFINITE and _grows_fast(problem.graph, problem.rows[row].node):
            row_lower[row], row_upper[row] = low, high
    return replace(
        problem,
        lower=opened(problem.lower),
        upper=opened(problem.upper),
        row_lower=row_lower,
        row_upper=row_upper,
        complements={row: (column, kind & ~huge(column)) for row, (column, kind) in problem.complements.items()},
    )


def presolve_warning(problem: Problem, setting: str | None) -> str | None:
    """`setting` is AMPL's option presolve, if it is known."""
    if setting is None or setting.strip() in ("", "0") or 2 not in problem.suffix(VAR, "level").values():
        return None
    return "AMPL's presolve is on, and in AMPL it moves rows between the levels; set `option presolve 0;`"


def bounded_sides(lower: float, upper: float) -> int:
    """The kind of a pair whose variable has these bounds."""
    return AT_LOWER * (lower > -math.inf) + AT_UPPER * (upper < math.inf)

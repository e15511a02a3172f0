"""A problem as plain data, in the terms of the .nl format. Every reader returns one."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

from bilevel_nl._core.tolerances import INFINITE

from .operators import NUMBER, OPERATORS, POWER, VARIABLE

VAR, ROW, OBJECTIVE = range(3)  # what a suffix or a name is attached to; a suffix of kind 3 is the problem's
FOLLOWER = 4  # a label may also be a follower's, by its number
AT_LOWER, AT_UPPER = 1, 2  # the bits of a complementarity row's kind: which bounds of its variable it involves
LEVEL_OF_LEADER, LEVEL_OF_FOLLOWER = 1, 2  # values of the suffix `level`
USUAL_HEADER_OPTIONS = (1, 1, 0)  # what AMPL writes on the first line of a .nl file, and expects back in the .sol

_NO_COLUMN = -1
_GENERIC_NAMES = {VAR: "_svar", ROW: "_scon", OBJECTIVE: "_sobj"}  # AMPL's, for a problem that comes with no names


class Graph:
    """Expressions as a list of nodes in which operands come first and equal subexpressions are shared.

    A node is (NUMBER, value), (VARIABLE, column) or (opcode, *operands), each operand a position in the list.
    Nodes are plain tuples because a large model has millions of them.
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
        """The node of an operation, or of its value if all the operands are numbers."""
        nodes = self.nodes
        for operand in operands:
            if nodes[operand][0] != NUMBER:
                return self._add((opcode, *operands))
        values = [nodes[operand][1] for operand in operands]
        try:
            return self.number(OPERATORS[opcode].value(*values))
        except (ArithmeticError, ValueError):  # log(-1) may sit in a branch that is never taken
            return self._add((opcode, *operands))

    def number_at(self, position: int) -> float | None:
        """The node's value, if it is a number."""
        node = self.nodes[position]
        return node[1] if node[0] == NUMBER else None

    def column_at(self, position: int) -> int | None:
        """The node's column, if it is a variable."""
        node = self.nodes[position]
        return node[1] if node[0] == VARIABLE else None

    def operands_at(self, position: int) -> tuple[int, ...]:
        """There are none at a number or a variable."""
        node = self.nodes[position]
        return node[1:] if node[0] >= 0 else ()

    def renumber(self, columns: dict[int, int]) -> None:
        """Give variables new columns. Those left out must be out of use."""
        self.nodes = [
            (VARIABLE, columns.get(node[1], _NO_COLUMN)) if node[0] == VARIABLE else node for node in self.nodes
        ]
        self._positions = {}

    def below(self, roots: Iterable[int]) -> list[int]:
        """The nodes that the roots depend on, themselves included, operands first."""
        seen = set(roots)
        waiting = list(seen)
        while waiting:
            node = self.nodes[waiting.pop()]
            if node[0] >= 0:  # as in `operands_at`, which would cost a call for each node
                for operand in node[1:]:
                    if operand not in seen:
                        seen.add(operand)
                        waiting.append(operand)
        return sorted(seen)


@dataclass(slots=True)
class Body:
    """A row or an objective: a node of the graph plus linear terms. A linear one has the node `graph.number(0)`."""

    node: int
    columns: list[int] = field(default_factory=list)
    coefficients: list[float] = field(default_factory=list)


@dataclass
class Problem:
    """What every reader gives: lists by variable, by row and by objective, as a .nl file has them.

    A follower owns item k of a kind (VAR, ROW or OBJECTIVE) if `suffixes[kind, "level"][k]` is `LEVEL_OF_FOLLOWER`.
    """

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
    suffixes: dict[tuple[int, str], dict[int, float]] = field(default_factory=dict)  # (kind, name): values by index
    names: dict[int, list[str]] = field(default_factory=dict)  # by VAR, ROW and OBJECTIVE
    labels: dict[tuple[int, int], str] = field(default_factory=dict)  # the user's words for what a tool has named
    multiplier_is_ours: bool | None = None  # whether our include file or dual_of declared that suffix, if it is known
    imported_functions: list[str] = field(default_factory=list)
    logical_rows: list[str] = field(default_factory=list)
    header_options: list[int] = field(default_factory=lambda: list(USUAL_HEADER_OPTIONS))
    vbtol: float | None = None  # a tolerance that AMPL may put in the header, and then expects back
    warnings: list[str] = field(default_factory=list)

    def name(self, kind: int, index: int) -> str:
        """For messages."""
        return self.labels.get((kind, index)) or self.key(kind, index)

    def key(self, kind: int, index: int) -> str:
        """For results."""
        if kind in self.names:
            return self.names[kind][index]
        return f"{_GENERIC_NAMES[kind]}[{index + 1}]"

    def suffix(self, kind: int, name: str) -> dict[int, float]:
        """The nonzero values of a suffix; AMPL cannot tell zero from unset."""
        return {index: value for index, value in self.suffixes.get((kind, name), {}).items() if value}


def bounded_sides(lower: float, upper: float) -> int:
    """The kind of a pair whose variable has these bounds."""
    at_lower = AT_LOWER if lower > -math.inf else 0
    at_upper = AT_UPPER if upper < math.inf else 0
    return at_lower | at_upper


def presolve_warning(problem: Problem, setting: str | None) -> str | None:
    """`setting` is AMPL's option presolve, if it is known."""
    if setting is None or setting.strip() in ("", "0"):
        return None
    if LEVEL_OF_FOLLOWER not in problem.suffix(VAR, "level").values():
        return None
    return "AMPL's presolve is on, and in AMPL it moves rows between the levels; set `option presolve 0;`"


def without_huge_bounds(problem: Problem) -> Problem:
    """The problem with each bound of INFINITE or more made infinite, and no pair that names such a bound.

    This is a convention of modelling tools, not an exact reformulation. The only limit of a row with an exponential
    or a power is kept, since such a row gets that large.
    """
    row_lower = _huge_as_infinite(problem.row_lower)
    row_upper = _huge_as_infinite(problem.row_upper)
    for row, (lower, upper) in enumerate(zip(problem.row_lower, problem.row_upper)):
        if _only_limit_is_huge(lower, upper) and _grows_fast(problem.graph, problem.rows[row].node):
            row_lower[row], row_upper[row] = lower, upper
    complements = {
        row: (column, kind & ~_huge_sides(problem.lower[column], problem.upper[column]))
        for row, (column, kind) in problem.complements.items()
    }
    return replace(
        problem,
        lower=_huge_as_infinite(problem.lower),
        upper=_huge_as_infinite(problem.upper),
        row_lower=row_lower,
        row_upper=row_upper,
        complements=complements,
    )


def without_fixed_integers(problem: Problem) -> Problem:
    """A follower's integer that its bounds fix at a whole number is made continuous, so that the follower has duals."""
    levels = problem.suffix(VAR, "level")
    integers = [
        j
        for j in problem.integers
        if levels.get(j) != LEVEL_OF_FOLLOWER or problem.lower[j] != problem.upper[j] or problem.lower[j] % 1
    ]
    return replace(problem, integers=integers)


def _huge_as_infinite(limits: list[float]) -> list[float]:
    return [limit if abs(limit) < INFINITE else limit * math.inf for limit in limits]


def _huge_sides(lower: float, upper: float) -> int:
    """The bits of those bounds that are finite as written, and stand for none."""
    at_lower = AT_LOWER if -math.inf < lower <= -INFINITE else 0
    at_upper = AT_UPPER if INFINITE <= upper < math.inf else 0
    return at_lower | at_upper


def _only_limit_is_huge(lower: float, upper: float) -> bool:
    """An equality has one limit too."""
    stated = {limit for limit in (lower, upper) if math.isfinite(limit)}
    return len(stated) == 1 and abs(stated.pop()) >= INFINITE


def _grows_fast(graph: Graph, root: int) -> bool:
    """Whether the expression has an exponential, or a power other than a square."""
    for position in graph.below([root]):
        opcode, *operands = graph.nodes[position]
        if opcode == POWER:
            _, exponent = operands
            if graph.number_at(exponent) != 2:
                return True
        elif opcode >= 0 and OPERATORS[opcode].name in ("exp", "sinh", "cosh"):
            return True
    return False

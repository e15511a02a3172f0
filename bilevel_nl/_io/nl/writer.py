"""Plain data to a text .nl file, with .row and .col."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

from bilevel_nl._io.expansion import Expansion
from bilevel_nl._io.files import write_atomically
from bilevel_nl._io.operators import ADD, LIST, MULTIPLY, NUMBER, OPERATORS, PIECEWISE, SUM, VARIABLE
from bilevel_nl._io.problem import AT_LOWER, AT_UPPER, ROW, VAR, Problem

from . import codes
from .layout import ColumnClass, NlLayout
from .names import name_files, with_ending


def write_nl(problem: Problem, path: Path) -> list[Path]:
    """Returns the three files."""
    layout = NlLayout(problem)
    nl_file = with_ending(path, ".nl")
    row_file, column_file = name_files(path)
    _write_lines(nl_file, _NlWriter(layout).lines())
    _write_lines(row_file, layout.row_names)
    _write_lines(column_file, layout.column_names)
    return [nl_file, row_file, column_file]


def _write_lines(path: Path, lines: Iterable[str]) -> None:
    write_atomically(path, "".join(f"{line}\n" for line in lines))


class _NlWriter:
    def __init__(self, layout: NlLayout) -> None:
        self._layout = layout
        self._problem = layout.problem
        entries = list(map(self._linear_entries, layout.bodies, layout.nonlinear_columns))
        self._jacobian = [entries[i] for i in layout.rows]
        self._gradients = entries[layout.m :]

    def _linear_entries(self, body: Expansion, nonlinear_columns: set[int]) -> dict[int, float]:
        """By the file's column. The format lists every variable of a body, even one with no linear term."""
        column_of = self._layout.column_of
        zeros = {column_of[j]: 0.0 for j in nonlinear_columns}
        return zeros | {column_of[j]: coefficient for j, coefficient in body.linear.items() if coefficient}

    def lines(self) -> Iterator[str]:
        return itertools.chain(
            self._header(),
            self._suffixes(),
            self._defined_variables(),
            self._rows(),
            self._objectives(),
            self._start(),
            self._row_bounds(),
            self._variable_bounds(),
            self._column_counts(),
            _linear_parts("J", self._jacobian),
            _linear_parts("G", self._gradients),
        )

    # The header. header.py says what each line holds.

    def _header(self) -> list[str]:
        layout = self._layout
        counts_by_line = [
            self._sizes(),
            self._nonlinear_bodies() + self._pairs(),
            [0, 0],  # no network rows
            self._nonlinear_variables(),
            [0, 0, 0, 1],  # no network variables or imported functions, native arithmetic, and suffixes wanted back
            self._integers(),
            [sum(map(len, self._jacobian)), sum(map(len, self._gradients))],
            [_longest(layout.row_names), _longest(layout.column_names)],
            [*layout.defined_counts, 0, 0],
        ]
        return ["g3 1 1 0", *(" " + " ".join(map(str, counts)) for counts in counts_by_line)]

    def _sizes(self) -> list[int]:
        problem = self._problem
        limits = list(zip(problem.row_lower, problem.row_upper))
        ranges = sum(-math.inf < lower < upper < math.inf for lower, upper in limits)
        equalities = sum(lower == upper for lower, upper in limits)
        return [len(problem.lower), len(problem.rows), len(problem.objectives), ranges, equalities]

    def _nonlinear_bodies(self) -> list[int]:
        layout = self._layout
        is_nonlinear = [not layout.is_linear(body) for body in range(len(layout.bodies))]
        return [sum(is_nonlinear[: layout.m]), sum(is_nonlinear[layout.m :])]

    def _pairs(self) -> list[int]:
        problem = self._problem
        pairs = problem.complements.values()
        linear = sum(map(self._layout.is_linear, problem.complements))
        two_sided = sum(kind == AT_LOWER | AT_UPPER for _, kind in pairs)
        with_nonzero_lower_bound = sum(problem.lower[j] != 0 for j, kind in pairs if kind & AT_LOWER)
        return [linear, len(pairs) - linear, two_sided, with_nonzero_lower_bound]

    def _nonlinear_variables(self) -> list[int]:
        """Each count is of the leading columns that it takes to cover those variables."""
        sizes = self._layout.class_sizes
        both = sizes[ColumnClass.BOTH] + sizes[ColumnClass.BOTH_INTEGER]
        rows_only = sizes[ColumnClass.ROWS] + sizes[ColumnClass.ROWS_INTEGER]
        objectives_only = sizes[ColumnClass.OBJECTIVES] + sizes[ColumnClass.OBJECTIVES_INTEGER]
        for_rows = both + rows_only
        for_objectives = for_rows + objectives_only if objectives_only else both
        return [for_rows, for_objectives, both]

    def _integers(self) -> list[int]:
        classes = (
            ColumnClass.LINEAR_BINARY,
            ColumnClass.LINEAR_INTEGER,
            ColumnClass.BOTH_INTEGER,
            ColumnClass.ROWS_INTEGER,
            ColumnClass.OBJECTIVES_INTEGER,
        )
        return [self._layout.class_sizes[column_class] for column_class in classes]

    # Segments

    def _suffixes(self) -> Iterator[str]:
        layout = self._layout
        reordered = {VAR: layout.column_of, ROW: {i: place for place, i in enumerate(layout.rows)}}
        for target, name in self._problem.suffixes:
            place_of = reordered.get(target, {})
            values = {place_of.get(i, i): value for i, value in self._problem.suffix(target, name).items()}
            if values:
                has_fractions = any(value % 1 for value in values.values())
                kind = target + codes.SUFFIX_IS_REAL if has_fractions else target
                yield f"S{kind} {len(values)} {name}"
                yield from _table(values)

    def _defined_variables(self) -> Iterator[str]:
        for node, index in self._layout.defined.items():
            yield f"V{index} 0 0"
            yield from self._expression(node, is_definition=True)

    def _rows(self) -> Iterator[str]:
        for place, i in enumerate(self._layout.rows):
            body = self._layout.bodies[i]
            # A row's constant moves to its limits, and leaves a zero of its sign. A pair has no limits to take it.
            constant = body.constant if i in self._problem.complements else 0.0 * body.constant
            yield f"C{place}"
            yield from self._nonlinear_part(body, constant)

    def _objectives(self) -> Iterator[str]:
        for k, body in enumerate(self._layout.bodies[self._layout.m :]):
            yield f"O{k} {int(self._problem.maximise[k])}"
            yield from self._nonlinear_part(body, body.constant)

    def _start(self) -> list[str]:
        start = {self._layout.column_of[j]: value for j, value in self._problem.start.items()}
        return [f"x{len(start)}", *_table(start)]

    def _row_bounds(self) -> Iterator[str]:
        layout = self._layout
        problem = self._problem
        if layout.rows:
            yield "r"
        for i in layout.rows:
            if i in problem.complements:
                column, kind = problem.complements[i]
                yield f"{codes.BOUND_COMPLEMENTS} {kind} {layout.column_of[column] + 1}"
            else:
                constant = layout.bodies[i].constant
                yield _bounds(problem.row_lower[i] - constant, problem.row_upper[i] - constant)

    def _variable_bounds(self) -> list[str]:
        problem = self._problem
        return ["b", *(_bounds(problem.lower[j], problem.upper[j]) for j in self._layout.columns)]

    def _column_counts(self) -> list[str]:
        """The Jacobian's entries up to and including each column but the last."""
        in_column = Counter(itertools.chain(*self._jacobian))
        totals = list(itertools.accumulate(in_column[j] for j in range(len(self._layout.columns) - 1)))
        return [f"k{len(totals)}", *map(str, totals)]

    # Expressions, in prefix order

    def _nonlinear_part(self, body: Expansion, constant: float) -> Iterator[str]:
        """The sum of the body's products, its other terms and the constant."""
        column_of = self._layout.column_of
        count = len(body.products) + len(body.terms)
        has_constant = constant != 0 or count == 0  # an expression cannot be empty
        yield from _sum_opening(count + 1 if has_constant else count)
        for i, j, weight in body.products:
            yield from _factor(weight)
            yield from (f"o{MULTIPLY}", f"v{column_of[i]}", f"v{column_of[j]}")
        for node, weight in body.terms:
            yield from _factor(weight)
            yield from self._expression(node)
        if has_constant:
            yield f"n{_number(constant)}"

    def _expression(self, root: int, is_definition: bool = False) -> Iterator[str]:
        """A defined variable is written by its index, except as the root of its own definition."""
        nodes = self._problem.graph.nodes
        defined = self._layout.defined
        column_of = self._layout.column_of
        waiting = [root]
        while waiting:
            position = waiting.pop()
            opcode, *operands = nodes[position]
            if position in defined and not (is_definition and position == root):
                yield f"v{defined[position]}"
            elif opcode == NUMBER:
                yield f"n{_number(operands[0])}"
            elif opcode == VARIABLE:
                yield f"v{column_of[operands[0]]}"
            else:
                yield from _opening(opcode, len(operands))
                waiting += reversed(operands)


def _number(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def _longest(names: list[str]) -> int:
    return max((len(name.encode()) for name in names), default=0)


def _bounds(lower: float, upper: float) -> str:
    if lower == upper:
        return f"{codes.BOUND_EQUAL} {_number(lower)}"
    if lower > -math.inf:
        code = codes.BOUND_RANGE if upper < math.inf else codes.BOUND_BELOW
    else:
        code = codes.BOUND_ABOVE if upper < math.inf else codes.BOUND_FREE
    words = [code]
    if lower != -math.inf:
        words.append(_number(lower))
    if upper != math.inf:
        words.append(_number(upper))
    return " ".join(words)


def _table(values: dict[int, float]) -> list[str]:
    return [f"{index} {_number(values[index])}" for index in sorted(values)]


def _linear_parts(letter: str, bodies: list[dict[int, float]]) -> Iterator[str]:
    for place, entries in enumerate(bodies):
        if entries:
            yield f"{letter}{place} {len(entries)}"
            yield from _table(entries)


def _factor(weight: float) -> list[str]:
    """The tokens that multiply what follows them."""
    return [] if weight == 1 else [f"o{MULTIPLY}", f"n{_number(weight)}"]


def _opening(opcode: int, count: int) -> list[str]:
    """The tokens that come before an operation's `count` operands."""
    if opcode == SUM:
        return _sum_opening(count)
    if opcode == PIECEWISE:  # the format counts only its slopes
        return [f"o{opcode}", str(count // 2)]
    if OPERATORS[opcode].operands == LIST:
        return [f"o{opcode}", str(count)]
    return [f"o{opcode}"]


def _sum_opening(count: int) -> list[str]:
    """The format's sum of a list takes three terms or more."""
    if count < 2:
        return []
    if count == 2:
        return [f"o{ADD}"]
    return [f"o{SUM}", str(count)]

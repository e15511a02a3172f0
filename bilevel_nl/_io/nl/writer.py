"""Plain data to a text .nl file, with .row and .col, in the order that the format demands."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from bilevel_nl._io.expansion import Expansion, expand
from bilevel_nl._io.files import write_atomically
from bilevel_nl._io.operators import ADD, LIST, MULTIPLY, NUMBER, OPERATORS, PIECEWISE, SUM, VARIABLE
from bilevel_nl._io.problem import AT_LOWER, AT_UPPER, OBJECTIVE, ROW, VAR, Body, Problem

from .reader import stub_of

_WORTH_SHARING = 12  # a repeated subexpression of more tokens than this is written once, as a defined variable


def write_nl(problem: Problem, path: Path) -> list[Path]:
    layout, stub = _Layout(problem), stub_of(path)
    paths = [stub.with_name(stub.name + ending) for ending in (".nl", ".row", ".col")]
    for target, lines in zip(paths, (layout.lines(), layout.row_names, layout.column_names)):
        write_atomically(target, "".join(f"{line}\n" for line in lines))
    return paths


def _number(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def _bounds(lower: float, upper: float) -> str:
    if lower == upper:
        return f"4 {_number(lower)}"
    code = {(True, True): 0, (False, True): 1, (True, False): 2, (False, False): 3}[lower > -math.inf, upper < math.inf]
    return " ".join(
        [str(code), *(_number(limit) for limit, end in ((lower, -math.inf), (upper, math.inf)) if limit != end)]
    )


def _sum_opening(count: int) -> list[str]:
    return [[], [], [f"o{ADD}"]][count] if count < 3 else [f"o{SUM}", str(count)]


class _Layout:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.nodes = problem, problem.graph.nodes
        bodies = [*problem.rows, *problem.objectives]
        self.parts = [self._split(body) for body in bodies]
        self.m = m = len(problem.rows)
        self.curved = [self._nonlinear_columns(part) for part in self.parts]
        self.rows = sorted(range(m), key=lambda i: not self._is_curved(i))
        in_rows, in_objectives = set().union(*self.curved[:m]), set().union(*self.curved[m:])
        integers = set(problem.integers)

        def rank(j: int) -> tuple[int, int]:
            if j in in_rows or j in in_objectives:
                return (0 if j in in_objectives else 1) if j in in_rows else 2, j in integers
            return 3, 0 if j not in integers else 1 if (problem.lower[j], problem.upper[j]) == (0, 1) else 2

        self.columns = sorted(range(len(problem.lower)), key=rank)
        self.classes = Counter(map(rank, self.columns))
        self.column_of = {j: k for k, j in enumerate(self.columns)}
        self.row_names = [problem.name(ROW, i) for i in self.rows]
        self.row_names += [problem.name(OBJECTIVE, k) for k in range(len(problem.objectives))]
        self.column_names = [problem.name(VAR, j) for j in self.columns]
        self._choose_defined()

    def _split(self, body: Body) -> Expansion:
        part = expand(self.problem.graph, body.node)
        for j, coefficient in zip(body.columns, body.coefficients):
            part.linear[j] += coefficient
        return part

    def _is_curved(self, index: int) -> bool:
        return bool(self.parts[index].terms or self.parts[index].products)

    def _nonlinear_columns(self, part: Expansion) -> set[int]:
        below = (self.nodes[position] for position in self.problem.graph.below(node for node, _ in part.terms))
        return {node[1] for node in below if node[0] == VARIABLE} | {j for *pair, _ in part.products for j in pair}

    def _choose_defined(self) -> None:
        graph, roots = self.problem.graph, [[node for node, _ in part.terms] for part in self.parts]
        by_rows, by_objectives = (
            set(graph.below(itertools.chain(*some))) for some in (roots[: self.m], roots[self.m :])
        )
        inner = [position for position in sorted(by_rows | by_objectives) if self.nodes[position][0] >= 0]
        uses = Counter(itertools.chain(*roots, *(self.nodes[position][1:] for position in inner)))
        # A piecewise-linear term's argument must be a single v token.
        arguments = {self.nodes[position][-1] for position in inner if self.nodes[position][0] == PIECEWISE}
        size: dict[int, int] = {}
        groups: tuple[list[int], ...] = ([], [], [])  # used by both, by rows only, by objectives only
        for position in inner:
            size[position] = 1 + sum(size.get(operand, 1) for operand in self.nodes[position][1:])
            if position in arguments or (uses[position] > 1 and size[position] > _WORTH_SHARING):
                groups[2 if position not in by_rows else 0 if position in by_objectives else 1].append(position)
                size[position] = 1
        self.group_sizes = [len(group) for group in groups]
        self.defined = {position: k for k, position in enumerate(itertools.chain(*groups), len(self.columns))}

    def _expression(self, root: int, open_root: bool = False) -> Iterator[str]:
        waiting = [root]
        while waiting:
            position = waiting.pop()
            opcode, *operands = self.nodes[position]
            if position in self.defined and not (open_root and position == root):
                yield f"v{self.defined[position]}"
            elif opcode == NUMBER:
                yield f"n{_number(operands[0])}"
            elif opcode == VARIABLE:
                yield f"v{self.column_of[operands[0]]}"
            else:
                if opcode == SUM:
                    yield from _sum_opening(len(operands))
                else:
                    yield f"o{opcode}"
                    if OPERATORS[opcode].operands == LIST:
                        yield str(len(operands) // 2 if opcode == PIECEWISE else len(operands))
                waiting += reversed(operands)

    def _nonlinear(self, part: Expansion, constant: float) -> Iterator[str]:
        count = len(part.products) + len(part.terms)
        yield from _sum_opening(count + bool(constant))
        for i, j, weight in part.products:
            yield from [f"o{MULTIPLY}", f"n{_number(weight)}"] * (weight != 1)
            yield from (f"o{MULTIPLY}", f"v{self.column_of[i]}", f"v{self.column_of[j]}")
        for node, weight in part.terms:
            yield from [f"o{MULTIPLY}", f"n{_number(weight)}"] * (weight != 1)
            yield from self._expression(node)
        if constant or not count:
            yield f"n{_number(constant)}"

    def _header(self, entries: list[dict[int, float]]) -> list[str]:
        problem, m, classes = self.problem, self.m, self.classes
        both, rows_only, objectives_only = (classes[k, 0] + classes[k, 1] for k in range(3))
        limits = list(zip(problem.row_lower, problem.row_upper))
        curved_pairs = sum(map(self._is_curved, problem.complements))
        pairs = problem.complements.values()
        counts = [
            [
                len(self.columns),
                m,
                len(problem.objectives),
                sum(-math.inf < a < b < math.inf for a, b in limits),
                sum(a == b for a, b in limits),
            ],
            [
                *(sum(map(self._is_curved, some)) for some in (range(m), range(m, len(self.parts)))),
                *(len(pairs) - curved_pairs, curved_pairs, sum(kind == AT_LOWER | AT_UPPER for _, kind in pairs)),
                sum(bool(kind & AT_LOWER and problem.lower[j]) for j, kind in pairs),
            ],
            [0, 0],
            [both + rows_only, both + (rows_only + objectives_only if objectives_only else 0), both],
            [0, 0, 0, 1],
            [classes[3, 1], classes[3, 2], *(classes[k, 1] for k in range(3))],
            [sum(map(len, entries[:m])), sum(map(len, entries[m:]))],
            [max((len(name.encode()) for name in names), default=0) for names in (self.row_names, self.column_names)],
            [*self.group_sizes, 0, 0],
        ]
        return ["g3 1 1 0", *(" " + " ".join(map(str, line)) for line in counts)]

    def lines(self) -> Iterator[str]:
        problem, m, column_of = self.problem, self.m, self.column_of
        entries = [
            {column_of[j]: 0.0 for j in curved} | {column_of[j]: c for j, c in part.linear.items() if c}
            for part, curved in zip(self.parts, self.curved)
        ]
        yield from self._header(entries)
        place = {VAR: column_of, ROW: {i: k for k, i in enumerate(self.rows)}}
        for kind, name in problem.suffixes:
            if values := {place.get(kind, {}).get(i, i): value for i, value in problem.suffix(kind, name).items()}:
                real = any(value % 1 for value in values.values())
                yield from (f"S{kind + 4 * real} {len(values)} {name}", *_table(values))
        for position, index in self.defined.items():
            yield from (f"V{index} 0 0", *self._expression(position, open_root=True))
        for k, i in enumerate(self.rows):
            yield from (f"C{k}", *self._nonlinear(self.parts[i], self.parts[i].constant * (i in problem.complements)))
        for k, part in enumerate(self.parts[m:]):
            yield from (f"O{k} {int(problem.maximise[k])}", *self._nonlinear(part, part.constant))
        yield from (f"x{len(problem.start)}", *_table({column_of[j]: value for j, value in problem.start.items()}))
        yield from ["r"] * bool(m)
        for i in self.rows:
            if i in problem.complements:
                yield f"5 {problem.complements[i][1]} {column_of[problem.complements[i][0]] + 1}"
            else:
                yield _bounds(
                    problem.row_lower[i] - self.parts[i].constant, problem.row_upper[i] - self.parts[i].constant
                )
        yield from ("b", *(_bounds(problem.lower[j], problem.upper[j]) for j in self.columns))
        per_column = Counter(itertools.chain(*entries[:m]))
        totals = list(itertools.accumulate(per_column[k] for k in range(len(self.columns) - 1)))
        yield from (f"k{len(totals)}", *map(str, totals))
        for letter, order in (("J", self.rows), ("G", range(m, len(entries)))):
            for k, i in enumerate(order):
                if entries[i]:
                    yield from (f"{letter}{k} {len(entries[i])}", *_table(entries[i]))


def _table(values: dict[int, float]) -> list[str]:
    return [f"{index} {_number(values[index])}" for index in sorted(values)]

"""A .nl file, text or binary, to plain data. See D. M. Gay, "Writing .nl Files" (2005)."""

import math
from pathlib import Path
from typing import Any

from bilevel_nl._core.errors import InputError
from bilevel_nl._io import files
from bilevel_nl._io.operators import ADD, LIST, MULTIPLY, OPERATORS, PIECEWISE, POWER, SQUARE, SUM, SYNONYMS
from bilevel_nl._io.problem import OBJECTIVE, ROW, VAR, Body, Problem

from .header import Header, parse_header
from .sources import BinarySource, ItemSource, TextSource

_CALL = -9  # an imported function, which is read past so that the problem can be refused by name


def stub_of(path: Path) -> Path:
    """The path without .nl or .nl.gz."""
    name = path.name
    for ending in (".gz", ".nl"):
        if name.lower().endswith(ending) and len(name) > len(ending):
            name = name[: -len(ending)]
    return path.with_name(name) if name else path


def locate_nl(given: Path) -> Path:
    """The file that a stub names, with or without its ending."""
    if not given.name:
        raise InputError(f"{given} is not a file; give a .nl or .mod file")
    names = [given.name] if stub_of(given) != given else [f"{given.name}.nl", f"{given.name}.nl.gz", given.name]
    found = (files.find(given.with_name(name)) for name in (*names, f"{given.name}.gz"))
    return next(filter(None, found), given.with_name(names[0]))


def read_nl(path: Path) -> Problem:
    content = files.read_bytes(path)
    try:
        problem = parse_nl(content)
    except ValueError as error:
        raise InputError(f"{path}, {error}. Write the file again from its model.") from None
    _read_names(problem, stub_of(path))
    return problem


def read_outline(path: Path) -> Problem:
    """Only what a .sol file with no point needs, for a run that is stopped before the rest is read."""
    content = files.read_bytes(path)
    try:
        header = parse_header(files.decode(content[:4096]).split("\n"), len(content))
    except ValueError as error:
        raise InputError(f"{path}, {error}") from None
    sizes: dict[str, Any] = {"lower": [0.0] * header.variables, "rows": [Body(0)] * header.rows}
    return Problem(header_options=header.options, vbtol=header.vbtol, **sizes)


def parse_nl(content: bytes) -> Problem:
    source: ItemSource
    cut_short = False
    if content[:1].lower() in (b"b", b"z", b"h"):
        *head, rest = content.split(b"\n", 10)
        header = parse_header([line.decode("latin-1") for line in head or [rest]], len(content))
        source = BinarySource(content, len(content) - len(rest), header.form, header.byte_order)
    else:
        lines = files.decode(content).split("\n")
        header = parse_header(lines, len(content))
        source, cut_short = TextSource(lines, 10), bool(lines[-1].strip())
    try:
        problem = _Segments(header, source).read()
    except ValueError as error:
        raise ValueError(f"{source.place()}: {error}") from None
    if cut_short:
        problem.warnings.append("the .nl file has no final newline; if it was cut short, its last number is wrong")
    return problem


class _Segments:
    def __init__(self, header: Header, source: ItemSource) -> None:
        self.header, self.source = header, source
        self.problem = Problem(integers=header.integers, header_options=header.options, vbtol=header.vbtol)
        self.problem.rows = [Body(-1) for _ in range(header.rows)]
        self.problem.objectives = [Body(-1) for _ in range(header.objectives)]
        self.problem.maximise = [False] * header.objectives
        self.graph = self.problem.graph
        self.defined: dict[int, int] = {}
        self.strings: dict[str, int] = {}

    def read(self) -> Problem:
        header, source, problem = self.header, self.source, self.problem
        n, m = header.variables, header.rows
        while key := source.key():
            if key == "C":
                self.nonlinear_part(problem.rows[self.index(m)])
            elif key == "O":
                index = self.index(header.objectives)
                problem.maximise[index] = bool(self.index(2))
                self.nonlinear_part(problem.objectives[index])
            elif key in ("J", "G"):
                bodies = problem.rows if key == "J" else problem.objectives
                body = bodies[self.index(len(bodies))]
                body.columns, body.coefficients = source.table(self.index(n + 1), n)
            elif key == "V":
                self.defined_variable()
            elif key == "r":
                problem.row_lower, problem.row_upper = self.bounds(m, of_rows=True)
            elif key == "b":
                problem.lower, problem.upper = self.bounds(n, of_rows=False)
            elif key == "x":
                problem.start = dict(zip(*source.table(self.index(n + 1), n)))
            elif key == "d":
                source.table(self.index(m + 1), m)
            elif key == "S":
                self.suffix()
            elif key in ("k", "K"):
                for _ in range(self.index(n + 1)):
                    source.record()
                    source.integer()
            elif key == "F":
                self.index(header.functions), source.integer(), source.integer()
                problem.imported_functions.append(source.word())
            elif key == "L":
                problem.logical_rows.append(f"_slogcon[{self.index(header.logical_rows) + 1}]")
                self.expression()
            else:
                raise ValueError(f"{key!r} does not start a segment; a count above may be wrong")
        self.check_complete()
        return problem

    def index(self, size: int) -> int:
        index = self.source.integer()
        if not 0 <= index < size:
            raise ValueError(f"{index} is outside the range 0..{size - 1} that the header allows")
        return index

    def nonlinear_part(self, body: Body) -> None:
        if body.node >= 0:
            raise ValueError("a segment appears twice")
        body.node = self.expression()

    def variable(self, index: int) -> int:
        if 0 <= index < self.header.variables:
            return self.graph.variable(index)
        if index not in self.defined:
            raise ValueError(f"variable {index} is neither a column nor defined above")
        return self.defined[index]

    def defined_variable(self) -> None:
        size = self.header.variables + self.header.defined_variables
        index, count, _ = self.index(size), self.index(size + 1), self.source.integer()
        if index < self.header.variables or index in self.defined:
            raise ValueError(f"variable {index} is defined twice")
        graph = self.graph
        linear = zip(*self.source.table(count, size))
        terms = [graph.apply(MULTIPLY, graph.number(c), self.variable(j)) for j, c in linear if c]
        rest = self.expression()
        self.defined[index] = graph.apply(SUM, *terms, rest) if terms else rest

    def bounds(self, count: int, of_rows: bool) -> tuple[list[float], list[float]]:
        source = self.source
        lower, upper = [-math.inf] * count, [math.inf] * count
        for i in range(count):
            key = source.key()
            if key in ("0", "2"):
                lower[i] = source.real()
            if key in ("0", "1"):
                upper[i] = source.real()
            elif key == "4":
                lower[i] = upper[i] = source.real()
            elif key == "5" and of_rows:
                kind, column = self.index(4), source.integer() - 1
                if not 0 <= column < self.header.variables:
                    raise ValueError(f"the row complements variable {column + 1}, which does not exist")
                self.problem.complements[i] = (column, kind)
            elif key not in ("2", "3"):
                raise ValueError(f"expected a bound code, found {key!r}" if key else "the file ends in its bounds")
        return lower, upper

    def suffix(self) -> None:
        header = self.header
        kind = self.index(128)
        size = (header.variables, header.rows + header.logical_rows, header.objectives, 1)[kind & 3]
        count, name = self.index(size + 1), self.source.word()
        entries = zip(*self.source.table(count, size, real=bool(kind & 4)))
        self.problem.suffixes[kind & 3, name] = {i: v for i, v in entries if kind & 3 != ROW or i < header.rows}

    def expression(self) -> int:
        """Prefix order to the graph, with a stack of operators that still lack operands."""
        graph, item = self.graph, self.source.item
        stack: list[tuple[int, int, list[int]]] = []
        opcode, wanted = 0, 1
        operands: list[int] = []
        while True:
            letter, value = item()
            if letter == "v":
                operands.append(self.variable(value))
            elif letter == "n":
                operands.append(graph.number(value))
            elif letter == "h":
                operands.append(graph.number(self.strings.setdefault(value, len(self.strings)) * 1e150 + 1e160))
            else:
                inner, count = self.call(value) if letter == "f" else self.operator(value)
                if inner == SUM == opcode:  # nested sums become one, however deep
                    wanted += count - 1
                else:
                    stack.append((opcode, wanted, operands))
                    opcode, wanted, operands = inner, count, []
            while len(operands) == wanted:
                if not stack:
                    return operands[0]
                if opcode == SQUARE:
                    node = graph.apply(POWER, operands[0], graph.number(2))
                else:
                    node = graph.number(0) if opcode == _CALL else graph.apply(opcode, *operands)
                opcode, wanted, operands = stack.pop()
                operands.append(node)

    def call(self, function: int) -> tuple[int, int]:
        if not 0 <= function < len(self.problem.imported_functions):
            raise ValueError(f"function {function} is not declared")
        return _CALL, self.index(2**31)

    def operator(self, opcode: int) -> tuple[int, int]:
        """The opcode that the graph uses, and the number of operands."""
        if opcode in (ADD, SQUARE):
            return (SUM, 2) if opcode == ADD else (SQUARE, 1)
        opcode = SYNONYMS.get(opcode, opcode)
        if opcode not in OPERATORS:
            raise ValueError(f"unknown opcode {opcode}")
        count = OPERATORS[opcode].operands
        if count == LIST:
            self.source.record()
            count = self.source.integer()
            if count < 1:
                raise ValueError(f"a list of {count} operands")
        return opcode, 2 * count if opcode == PIECEWISE else count

    def check_complete(self) -> None:
        header, problem = self.header, self.problem
        counts = {
            "variable bounds": (len(problem.lower), header.variables),
            "row bounds": (len(problem.row_lower), header.rows),
            "rows": (sum(body.node >= 0 for body in problem.rows), header.rows),
            "objectives": (sum(body.node >= 0 for body in problem.objectives), header.objectives),
            "logical constraints": (len(problem.logical_rows), header.logical_rows),
            "Jacobian entries": (sum(len(body.columns) for body in problem.rows), header.jacobian_entries),
            "gradient entries": (sum(len(body.columns) for body in problem.objectives), header.gradient_entries),
        }
        for what, (found, promised) in counts.items():
            if found != promised:
                raise ValueError(f"the file ends with {found} {what}, and its header promises {promised}")


def _read_names(problem: Problem, stub: Path) -> None:
    m, logical = len(problem.rows), len(problem.logical_rows)
    for ending, count in ((".col", len(problem.lower)), (".row", m + logical + len(problem.objectives))):
        try:
            path = files.find(stub.with_name(stub.name + ending))
            if path is None:
                continue
            names = [line.strip() for line in files.read_text(path).split("\n") if line.strip()]
        except InputError as error:
            problem.warnings.append(f"names are ignored: {error}")
            continue
        if len(names) != count:
            problem.warnings.append(f"{path.name} is ignored: it has {len(names)} names and the .nl file needs {count}")
        elif len(set(names)) != count:
            problem.warnings.append(f"{path.name} is ignored: it repeats a name")
        elif ending == ".col":
            problem.names[VAR] = names
        else:
            problem.names |= {ROW: names[:m], OBJECTIVE: names[m + logical :]}
            problem.logical_rows = names[m : m + logical]

"""The segments that follow a .nl file's header, each of which opens with a letter."""

import math

from bilevel_nl._io.problem import AT_LOWER, AT_UPPER, ROW, Body, Problem

from . import codes
from .expressions import ExpressionReader
from .header import Header
from .sources import ItemSource

_UNREAD = -1  # the node of a row or an objective whose segment has not come yet
_PAIR_KINDS = (AT_LOWER | AT_UPPER) + 1


class SegmentReader:
    """Raises ValueError where the file is damaged, or disagrees with its header."""

    def __init__(self, header: Header, source: ItemSource) -> None:
        self._header = header
        self._source = source
        self._problem = Problem(
            integers=header.integers,
            rows=[Body(_UNREAD) for _ in range(header.rows)],
            objectives=[Body(_UNREAD) for _ in range(header.objectives)],
            maximise=[False] * header.objectives,
            header_options=header.options,
            vbtol=header.vbtol,
        )
        self._expressions = ExpressionReader(header, source, self._problem)

    def read(self) -> Problem:
        readers = {
            "C": self._row,
            "O": self._objective,
            "J": self._jacobian_row,
            "G": self._gradient,
            "V": self._expressions.read_defined_variable,
            "r": self._row_bounds,
            "b": self._variable_bounds,
            "x": self._start,
            "d": self._skip_dual_start,
            "S": self._suffix,
            "k": self._skip_column_counts,
            "K": self._skip_column_counts,
            "F": self._imported_function,
            "L": self._logical_row,
        }
        while letter := self._source.key():
            if letter not in readers:
                raise ValueError(f"{letter!r} does not start a segment; a count above may be wrong")
            readers[letter]()
        self._check_complete()
        return self._problem

    # Rows and objectives

    def _row(self) -> None:
        index = self._source.index(self._header.rows)
        self._nonlinear_part(self._problem.rows[index])

    def _objective(self) -> None:
        index = self._source.index(self._header.objectives)
        sense = self._source.index(2)
        self._problem.maximise[index] = sense == 1
        self._nonlinear_part(self._problem.objectives[index])

    def _nonlinear_part(self, body: Body) -> None:
        if body.node != _UNREAD:
            raise ValueError("a segment appears twice")
        body.node = self._expressions.read()

    def _jacobian_row(self) -> None:
        body = self._problem.rows[self._source.index(self._header.rows)]
        body.columns, body.coefficients = self._sparse_vector(self._header.variables)

    def _gradient(self) -> None:
        body = self._problem.objectives[self._source.index(self._header.objectives)]
        body.columns, body.coefficients = self._sparse_vector(self._header.variables)

    def _sparse_vector(self, size: int) -> tuple[list[int], list[float]]:
        count = self._source.index(size + 1)
        return self._source.table(count, size)

    # Bounds

    def _row_bounds(self) -> None:
        self._problem.row_lower, self._problem.row_upper = self._bounds(self._header.rows, of_rows=True)

    def _variable_bounds(self) -> None:
        self._problem.lower, self._problem.upper = self._bounds(self._header.variables, of_rows=False)

    def _bounds(self, count: int, of_rows: bool) -> tuple[list[float], list[float]]:
        source = self._source
        lower, upper = [-math.inf] * count, [math.inf] * count
        for i in range(count):
            code = source.key()
            if code == codes.BOUND_RANGE:
                lower[i] = source.real()
                upper[i] = source.real()
            elif code == codes.BOUND_ABOVE:
                upper[i] = source.real()
            elif code == codes.BOUND_BELOW:
                lower[i] = source.real()
            elif code == codes.BOUND_EQUAL:
                lower[i] = upper[i] = source.real()
            elif code == codes.BOUND_COMPLEMENTS and of_rows:
                self._complement(i)
            elif not code:
                raise ValueError("the file ends in its bounds")
            elif code != codes.BOUND_FREE:
                raise ValueError(f"expected a bound code, found {code!r}")
        return lower, upper

    def _complement(self, row: int) -> None:
        kind = self._source.index(_PAIR_KINDS)
        column = self._source.integer() - 1
        if not 0 <= column < self._header.variables:
            raise ValueError(f"the row complements variable {column + 1}, which does not exist")
        self._problem.complements[row] = (column, kind)

    # The rest

    def _start(self) -> None:
        columns, values = self._sparse_vector(self._header.variables)
        self._problem.start = dict(zip(columns, values))

    def _skip_dual_start(self) -> None:
        self._sparse_vector(self._header.rows)

    def _skip_column_counts(self) -> None:
        for _ in range(self._source.index(self._header.variables + 1)):
            self._source.record()
            self._source.integer()

    def _suffix(self) -> None:
        header = self._header
        source = self._source
        kind = source.index(codes.SUFFIX_KINDS)
        target = kind & codes.SUFFIX_TARGET
        size = (header.variables, header.rows + header.logical_rows, header.objectives, 1)[target]
        count = source.index(size + 1)
        name = source.word()
        values = dict(zip(*source.table(count, size, real=bool(kind & codes.SUFFIX_IS_REAL))))
        if target == ROW:  # those of logical rows are dropped
            values = {row: value for row, value in values.items() if row < header.rows}
        self._problem.suffixes[target, name] = values

    def _imported_function(self) -> None:
        source = self._source
        source.index(self._header.functions)
        source.integer()  # whether it takes strings
        source.integer()  # its number of arguments
        self._problem.imported_functions.append(source.word())

    def _logical_row(self) -> None:
        """Only a name is kept, by which the problem is refused."""
        index = self._source.index(self._header.logical_rows)
        self._problem.logical_rows.append(f"_slogcon[{index + 1}]")
        self._expressions.read()

    def _check_complete(self) -> None:
        header = self._header
        problem = self._problem
        counts = {
            "variable bounds": (len(problem.lower), header.variables),
            "row bounds": (len(problem.row_lower), header.rows),
            "rows": (sum(body.node != _UNREAD for body in problem.rows), header.rows),
            "objectives": (sum(body.node != _UNREAD for body in problem.objectives), header.objectives),
            "logical constraints": (len(problem.logical_rows), header.logical_rows),
            "Jacobian entries": (sum(len(body.columns) for body in problem.rows), header.jacobian_entries),
            "gradient entries": (sum(len(body.columns) for body in problem.objectives), header.gradient_entries),
        }
        for what, (actual, promised) in counts.items():
            if actual != promised:
                raise ValueError(f"the file ends with {actual} {what}, and its header promises {promised}")

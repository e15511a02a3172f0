"""The expressions of a .nl file, which are in prefix order, to nodes of the graph."""

from bilevel_nl._io.operators import ADD, LIST, MULTIPLY, OPERATORS, PIECEWISE, POWER, SQUARE, SUM, SYNONYMS
from bilevel_nl._io.problem import Problem

from .header import Header
from .sources import ItemSource

# Stand-ins for an opcode. They are negative, as none in a file is.
_IMPORTED_CALL = -9  # of an imported function, which is read past so that the problem can be refused by name
_WHOLE_EXPRESSION = -10  # what waits at the bottom of the stack for its one operand

_CALL_ARGUMENTS = 2**31  # a call has fewer: the count is a 32-bit integer

# Strings are only ever compared, so the k-th becomes the number _FIRST_STRING + k * _STRING_SPACING. These are far
# above a model's own numbers, and the spacing is far above their rounding.
_FIRST_STRING = 1e160
_STRING_SPACING = 1e150


class ExpressionReader:
    def __init__(self, header: Header, source: ItemSource, problem: Problem) -> None:
        self._header = header
        self._source = source
        self._problem = problem
        self._graph = problem.graph
        self._defined: dict[int, int] = {}  # the node of each defined variable, by its index
        self._strings: dict[str, int] = {}

    def read(self) -> int:
        """One expression. A stack holds the operators that still lack operands, so that any depth can be read."""
        graph = self._graph
        next_item = self._source.item
        stack: list[tuple[int, int, list[int]]] = []
        # The innermost such operator, how many operands it takes, and those that it has.
        opcode = _WHOLE_EXPRESSION
        wanted = 1
        operands: list[int] = []
        while True:
            letter, value = next_item()
            if letter == "v":
                operands.append(self._variable(value))
            elif letter == "n":
                operands.append(graph.number(value))
            elif letter == "h":
                operands.append(self._string(value))
            else:
                inner, count = self._call(value) if letter == "f" else self._operator(value)
                if inner == SUM and opcode == SUM:  # nested sums become one, however deep
                    wanted += count - 1
                else:
                    stack.append((opcode, wanted, operands))
                    opcode = inner
                    wanted = count
                    operands = []
            while len(operands) == wanted:
                if not stack:
                    return operands[0]
                if opcode == SQUARE:
                    node = graph.apply(POWER, operands[0], graph.number(2))
                elif opcode == _IMPORTED_CALL:
                    node = graph.number(0)
                else:
                    node = graph.apply(opcode, *operands)
                opcode, wanted, operands = stack.pop()
                operands.append(node)

    def read_defined_variable(self) -> None:
        """A V segment: linear terms plus an expression. Its index comes after those of the columns."""
        source = self._source
        graph = self._graph
        size = self._header.variables + self._header.defined_variables
        index = source.index(size)
        count = source.index(size + 1)
        source.integer()  # where it is used
        if index < self._header.variables or index in self._defined:
            raise ValueError(f"variable {index} is defined twice")
        linear = zip(*source.table(count, size))
        terms = [graph.apply(MULTIPLY, graph.number(c), self._variable(j)) for j, c in linear if c]
        nonlinear = self.read()
        self._defined[index] = graph.apply(SUM, *terms, nonlinear) if terms else nonlinear

    def _variable(self, index: int) -> int:
        if 0 <= index < self._header.variables:
            return self._graph.variable(index)
        if index not in self._defined:
            raise ValueError(f"variable {index} is neither a column nor defined above")
        return self._defined[index]

    def _string(self, text: str) -> int:
        k = self._strings.setdefault(text, len(self._strings))
        return self._graph.number(k * _STRING_SPACING + _FIRST_STRING)

    def _call(self, function: int) -> tuple[int, int]:
        """The stand-in for its opcode, and the number of arguments."""
        if not 0 <= function < len(self._problem.imported_functions):
            raise ValueError(f"function {function} is not declared")
        return _IMPORTED_CALL, self._source.index(_CALL_ARGUMENTS)

    def _operator(self, opcode: int) -> tuple[int, int]:
        """The opcode that the graph uses, and the number of operands."""
        if opcode == ADD:
            return SUM, 2
        if opcode == SQUARE:
            return SQUARE, 1
        opcode = SYNONYMS.get(opcode, opcode)
        if opcode not in OPERATORS:
            raise ValueError(f"unknown opcode {opcode}")
        count = OPERATORS[opcode].operands
        if count == LIST:
            self._source.record()
            count = self._source.integer()
            if count < 1:
                raise ValueError(f"a list of {count} operands")
        if opcode == PIECEWISE:  # the count is of slopes; one breakpoint fewer and the argument come with them
            return opcode, 2 * count
        return opcode, count

"""The functions that presolve rewrites: linear terms, and weighted nodes of its own copy of the expression graph."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from bilevel_nl._core.tolerances import EPSILON
from bilevel_nl._io.expansion import Expansion, expand
from bilevel_nl._io.operators import MULTIPLY, NUMBER, OPCODE, OPERATORS, POWER, SUBTRACT, SUM, VARIABLE
from bilevel_nl._io.problem import Body, Graph

# Both are relative to a sum's terms. Between them, a sum is neither zero nor as exact as the numbers of a file. The
# proofs allow only for the rounding of the numbers that they see, so presolve does not make such a sum.
_SUM_IS_ZERO = 4 * EPSILON  # what rounding leaves of 0.1 + 0.2 - 0.3
_SUM_KEEPS_DIGITS = 1e-3  # thirteen of them

_LARGEST_EXACT_SUM = 2.0**53  # whole numbers below this add up with no rounding

# The operators other than a sum that can make zero of numbers that are not.
_CANCELLING = {SUBTRACT, *(OPCODE[name] for name in ("less", "sin", "cos", "tan"))}


class LostDigitsError(ArithmeticError):
    """A sum has cancelled too far to be trusted."""


def trusted_sum(value: float, size: float) -> float:
    """A sum whose terms' magnitudes add up to `size`, or zero if it is only their rounding."""
    if not math.isfinite(size):
        raise LostDigitsError
    if abs(value) >= _SUM_KEEPS_DIGITS * size:
        return value
    if value % 1 == 0 and size % 1 == 0 and size < _LARGEST_EXACT_SUM:
        return value
    if abs(value) <= _SUM_IS_ZERO * size:
        return 0.0
    raise LostDigitsError


@dataclass(frozen=True, eq=False)
class TermSum:
    """constant + sum linear[j] v_j + sum terms[node] node(v). No weight is zero. It is never changed in place."""

    graph: TermGraph
    constant: float = 0.0
    linear: dict[int, float] = field(default_factory=dict)
    terms: dict[int, float] = field(default_factory=dict)
    constant_size: float = 0.0  # the sum of the magnitudes that were added up to the constant

    @cached_property
    def terms_with(self) -> dict[int, list[int]]:
        """For each variable that is inside a term, those terms."""
        nodes = defaultdict(list)
        for node in self.terms:
            for column in self.graph.variables_of(node):
                nodes[column].append(node)
        return dict(nodes)

    @cached_property
    def variables(self) -> set[int]:
        return self.linear.keys() | self.terms_with.keys()

    @cached_property
    def node(self) -> int:
        """All of it as one node."""
        graph = self.graph
        parts = [graph.times(weight, graph.variable(column)) for column, weight in self.linear.items()]
        parts += [graph.times(weight, node) for node, weight in self.terms.items()]
        if self.constant or not parts:
            parts.append(graph.number(self.constant))
        return parts[0] if len(parts) == 1 else graph.apply(SUM, *parts)

    @cached_property
    def _nodes_below(self) -> list[int]:
        return self.graph.below(self.terms)

    def value(self, values: Sequence[float]) -> float:
        """NaN where it is not defined."""
        parts = [weight * values[column] for column, weight in self.linear.items()]
        if self.terms:
            of_node = self.graph.evaluate(self._nodes_below, values)
            parts += [weight * of_node[node] for node, weight in self.terms.items()]
        try:
            return math.fsum([self.constant, *parts])
        except (OverflowError, ValueError):
            return math.nan

    def factored(self) -> int | None:
        """As a node p (a + b'v) + constant, if it has products and all its terms share a variable p."""
        graph = self.graph
        if not self.terms or len(self.linear) > 1 or not all(map(graph.is_product, self.terms)):
            return None
        in_all = (column for column, nodes in self.terms_with.items() if len(nodes) == len(self.terms))
        factor = next((column for column in in_all if not self.linear or column in self.linear), None)
        if factor is None:
            return None
        partners = {column: self.terms[nodes[0]] for column, nodes in self.terms_with.items() if column != factor}
        rest = TermSum(graph, self.linear.get(factor, 0.0), partners).node
        return graph.apply(SUM, graph.apply(MULTIPLY, graph.variable(factor), rest), graph.number(self.constant))

    def without(self, column: int) -> TermSum:
        """Less its linear term in one variable."""
        linear = {other: weight for other, weight in self.linear.items() if other != column}
        return TermSum(self.graph, self.constant, linear, self.terms, self.constant_size)

    def solved_for(self, column: int, limit: float) -> TermSum:
        """What a variable that has only a linear term must be for this to equal the limit."""
        pivot = self.linear[column]
        size = self.constant_size + abs(limit)
        return TermSum(
            self.graph,
            trusted_sum(limit - self.constant, size) / pivot,
            {other: -weight / pivot for other, weight in self.linear.items() if other != column},
            {node: -weight / pivot for node, weight in self.terms.items()},
            size / abs(pivot),
        )

    def substituted(self, definitions: Mapping[int, TermSum]) -> TermSum:
        """With each of these variables replaced by its formula, which has none of them."""
        linear = {column: weight for column, weight in self.linear.items() if column not in definitions}
        added = [(weight, definitions[column]) for column, weight in self.linear.items() if column in definitions]
        return self._with(linear, self.substituted_terms(definitions), added)

    def substituted_terms(self, definitions: Mapping[int, TermSum]) -> dict[int, int]:
        """The new node for each term that has one of these variables."""
        graph = self.graph
        inside = sorted(column for column in self.terms_with if column in definitions)
        changed = {node for column in inside for node in self.terms_with[column]}
        return graph.replaced(changed, {graph.variable(column): definitions[column].node for column in inside})

    def with_terms(self, new_nodes: Mapping[int, int]) -> TermSum:
        """With some of its terms replaced by other nodes."""
        return self._with(dict(self.linear), new_nodes, [])

    def _with(
        self, linear: dict[int, float], new_nodes: Mapping[int, int], added: list[tuple[float, TermSum]]
    ) -> TermSum:
        terms = {node: weight for node, weight in self.terms.items() if node not in new_nodes}
        added = added + [(self.terms[old], self.graph.formula_of(new)) for old, new in new_nodes.items()]
        _add_weights(linear, ((factor, part.linear) for factor, part in added))
        _add_weights(terms, ((factor, part.terms) for factor, part in added))
        constant = self.constant + sum(factor * part.constant for factor, part in added)
        size = self.constant_size + sum(abs(factor) * part.constant_size for factor, part in added)
        return TermSum(self.graph, constant, linear, terms, size)


def _add_weights(weights: dict[int, float], parts: Iterable[tuple[float, dict[int, float]]]) -> None:
    """Add each factor times its weights, in place."""
    sizes: dict[int, float] = {}
    for factor, part in parts:
        for key, weight in part.items():
            before = weights.get(key, 0.0)
            sizes[key] = sizes.get(key, abs(before)) + abs(factor * weight)
            weights[key] = before + factor * weight
    for key, size in sizes.items():
        if not trusted_sum(weights[key], size):
            del weights[key]


class TermGraph(Graph):
    """A copy of a problem's graph, which only grows. So a node means the same at every step of presolve."""

    def __init__(self, graph: Graph) -> None:
        self.nodes = list(graph.nodes)
        self._positions = dict(zip(self.nodes, range(len(self.nodes))))
        self._variables: dict[int, tuple[int, ...]] = {}

    def times(self, weight: float, node: int) -> int:
        return node if weight == 1 else self.apply(MULTIPLY, self.number(weight), node)

    def constant(self, value: float) -> TermSum:
        return TermSum(self, value, constant_size=abs(value))

    def formula_of(self, node: int) -> TermSum:
        return self.formula(Body(node), expand(self, node))

    def formula(self, body: Body, expansion: Expansion) -> TermSum:
        linear = dict(zip(body.columns, body.coefficients))
        if expansion.linear or len(linear) < len(body.columns):
            linear = _added_up([*zip(body.columns, body.coefficients), *expansion.linear.items()])
        elif not all(body.coefficients):
            linear = {column: weight for column, weight in linear.items() if weight}
        products = [(self._product(left, right), weight) for left, right, weight in expansion.products]
        terms = _added_up([*products, *expansion.terms])
        return TermSum(self, expansion.constant, linear, terms, expansion.constant_size)

    def _product(self, left: int, right: int) -> int:
        """A square is a power, so that it stays whole if its variable becomes a sum."""
        if left == right:
            node = self.apply(POWER, self.variable(left), self.number(2))
            self._variables[node] = (left,)
        else:
            columns = (min(left, right), max(left, right))
            node = self.apply(MULTIPLY, *map(self.variable, columns))
            self._variables[node] = columns
        return node

    def is_product(self, node: int) -> bool:
        """Of two different variables."""
        opcode, *operands = self.nodes[node]
        return opcode == MULTIPLY and len({self.column_at(operand) for operand in operands} - {None}) == 2

    def is_square(self, node: int) -> bool:
        opcode, *operands = self.nodes[node]
        return opcode == POWER and self.number_at(operands[1]) == 2

    def variables_of(self, node: int) -> tuple[int, ...]:
        if node not in self._variables:
            leaves = (self.nodes[position] for position in self.below([node]))
            self._variables[node] = tuple(leaf[1] for leaf in leaves if leaf[0] == VARIABLE)
        return self._variables[node]

    def replaced(self, roots: Iterable[int], replacements: Mapping[int, int]) -> dict[int, int]:
        """For each root, the node that has the replacements in place of the nodes that they are listed under."""
        roots = sorted(roots)
        new: dict[int, int] = {}
        for position in self.below(roots):
            node = self.nodes[position]
            replacement = replacements.get(self._positions[node])
            if replacement is not None:
                new[position] = replacement
            elif node[0] >= 0 and any(operand in new for operand in node[1:]):
                new[position] = self._folded(node[0], [new.get(operand, operand) for operand in node[1:]])
        return {root: new.get(root, root) for root in roots}

    def _folded(self, opcode: int, operands: list[int]) -> int:
        """As `apply`, but numbers that cancel leave no rounding behind to pass for a coefficient, nor does sin(pi)."""
        numbers = [self.number_at(operand) for operand in operands]
        known = [number for number in numbers if number is not None]
        if opcode == SUM and len(known) > 1:
            total = self.number(trusted_sum(sum(known), sum(map(abs, known))))
            others = [operand for operand, number in zip(operands, numbers) if number is None]
            return self.apply(SUM, *others, total)
        node = self.apply(opcode, *operands)
        value = self.number_at(node)
        if value is not None and opcode in _CANCELLING:
            return self.number(trusted_sum(value, sum(map(abs, known))))
        return node

    def evaluate(self, positions: list[int], values: Sequence[float] | Mapping[int, float]) -> dict[int, float]:
        """Of nodes among which are all their operands, in order. NaN stands for one that is not defined."""
        of_node: dict[int, float] = {}
        for position in positions:
            opcode, *operands = self.nodes[position]
            if opcode == NUMBER:
                of_node[position] = operands[0]
            elif opcode == VARIABLE:
                of_node[position] = values[operands[0]]
            else:
                try:
                    of_node[position] = float(OPERATORS[opcode].value(*(of_node[operand] for operand in operands)))
                except (ArithmeticError, ValueError):
                    of_node[position] = math.nan
        return of_node


def _added_up(entries: list[tuple[int, float]]) -> dict[int, float]:
    """The weights of a file's function by key, without those that cancel."""
    weights: dict[int, float] = defaultdict(float)
    sizes: dict[int, float] = defaultdict(float)
    for key, weight in entries:
        weights[key] += weight
        sizes[key] += abs(weight)
    return {key: weight for key, weight in weights.items() if abs(weight) > _SUM_IS_ZERO / 2 * sizes[key]}

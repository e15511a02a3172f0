"""The range of every subexpression at the points that satisfy some limits, by interval propagation.

Ranges pass up from the variables and down from the limits, in rounds (Belotti, Lee, Liberti, Margot and Wachter,
Optim. Methods Softw. 24, 2009). Every step intersects a node's range with an interval that holds its value at each
such point, widened by more than its rounding. So no point is lost, whenever the rounds stop.

A point at which some node is undefined counts as not satisfying the limits.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence

from . import arithmetic
from .arithmetic import INF, OUTWARD_ROUNDING, WHOLE_LINE, Empty, Interval, sum_of_ends, widened
from .expressions import ExpressionNode, Expressions

Side = tuple[int, float, float]  # (column, sign, bound) of one side of a pair: sign * (variable - bound) >= 0
Pair = tuple[Side, Side]  # one of its sides is zero

# Propagation may converge only in the limit, so two rules end it. Stopping early only leaves the ranges wider.
_LEAST_NARROWING = 0.05  # of an end, or of the range's width if that is less: a round that moves none by more is last
_PROPAGATION_ROUNDS = 12  # counted if it does not settle; one fewer are run

_OVERFLOWED_END = 1e300  # an end beyond this may have overflowed, and is only known to be this large


class Ranges:
    """`of[k]` holds the value of node k at every point that satisfies what has been imposed."""

    def __init__(self, expressions: Expressions, pairs: Sequence[Pair] = ()) -> None:
        self.nodes = expressions.nodes
        self._pairs = pairs
        self.of: list[Interval] = list(zip(expressions.lower, expressions.upper))
        self._operators = range(len(self.of), len(self.nodes))  # the nodes that are not variables
        self.of += [WHOLE_LINE] * len(self._operators)
        self._moved = False
        self._upwards()

    def copy(self) -> Ranges:
        other = copy.copy(self)
        other.of = list(self.of)
        return other

    def impose(self, position: int, limits: Interval) -> None:
        """Intersect a node's range with these limits. Raises `Empty` if nothing is left."""
        old_low, old_high = self.of[position]
        low, high = limits
        low = max(old_low, min(low, _OVERFLOWED_END))
        high = min(old_high, max(high, -_OVERFLOWED_END))
        if low > high:
            raise Empty
        for new, old in ((low, old_low), (high, old_high)):
            if new != old and not abs(new - old) <= _LEAST_NARROWING * min(abs(new), abs(old), old_high - old_low):
                self._moved = True
        self.of[position] = low, high

    def narrow(self) -> int:
        """Propagate what has been imposed. Returns the number of rounds to charge for."""
        for rounds in range(1, _PROPAGATION_ROUNDS):
            self._moved = False
            for position in reversed(self._operators):
                self._downwards(self.nodes[position], self.of[position])
            self._propagate_pairs()
            self._upwards()
            if not self._moved:
                return rounds
        return _PROPAGATION_ROUNDS

    # Pairs

    def _propagate_pairs(self) -> None:
        """Where one side of a pair is positive on its whole range, the other is zero."""
        for first, second in self._pairs:
            if self._is_positive(first):
                self._hold_at_zero(second)
            if self._is_positive(second):
                self._hold_at_zero(first)

    def _is_positive(self, side: Side) -> bool:
        column, sign, bound = side
        least, _ = arithmetic.signed(self.of[column], sign)
        return least > sign * bound

    def _hold_at_zero(self, side: Side) -> None:
        column, _, bound = side
        self.impose(column, (bound, bound))

    # From operands to results

    def _upwards(self) -> None:
        for position in self._operators:
            self.impose(position, widened(self._image(self.nodes[position])))

    def _image(self, node: ExpressionNode) -> Interval:
        """What the node may be, given the ranges of its operands."""
        if node.kind == "sum":
            lows, highs = self._ends_of_terms(node)
            return sum_of_ends(lows, -INF), sum_of_ends(highs, INF)
        argument = self.of[node.operands[0]]
        if node.kind == "product":
            return arithmetic.product(argument, self.of[node.operands[1]])
        if node.kind == "power":
            return arithmetic.power(argument, node.number)
        if node.kind == "abs":
            return arithmetic.absolute(argument)
        if node.kind == "exp":
            return arithmetic.exponential(argument)
        if node.kind == "log":
            return arithmetic.logarithm(argument)
        return -1, 1  # a sine or a cosine

    def _ends_of_terms(self, node: ExpressionNode) -> tuple[list[float], list[float]]:
        """The lower and the upper ends of a sum's terms, with its constant last.

        Each term is widened, since the rounding of a sum is relative to its terms and not to its value.
        """
        terms = [arithmetic.product((weight, weight), self.of[k]) for k, weight in zip(node.operands, node.weights)]
        terms.append((node.number, node.number))
        terms = [widened(term) for term in terms]
        return [low for low, _ in terms], [high for _, high in terms]

    # From results to operands

    def _downwards(self, node: ExpressionNode, result: Interval) -> None:
        """Narrow each operand to the values at which the node can lie in `result`. A sine or cosine narrows none."""
        if node.kind == "sum":
            self._down_a_sum(node, result)
            return
        if node.kind == "product":
            first, second = node.operands
            self.impose(first, widened(arithmetic.factor_given(result, self.of[second])))
            self.impose(second, widened(arithmetic.factor_given(result, self.of[first])))
            return
        (operand,) = node.operands
        if node.kind == "power":
            branches = arithmetic.branches_of(node.number)
            self.impose(operand, arithmetic.base_given(result, self.of[operand], node.number, branches))
        elif node.kind == "abs":  # a first power, with the branches of an even one
            self.impose(operand, arithmetic.base_given(result, self.of[operand], 1, arithmetic.branches_of(2)))
        elif node.kind == "exp":  # a relative error in the result is an absolute one in its logarithm
            low, high = arithmetic.logarithm(result)
            self.impose(operand, widened((low - OUTWARD_ROUNDING, high + OUTWARD_ROUNDING)))
        elif node.kind == "log":
            self.impose(operand, widened(arithmetic.exponential(result)))

    def _down_a_sum(self, node: ExpressionNode, result: Interval) -> None:
        """If low <= c u + others <= high, then low - max(others) <= c u <= high - min(others)."""
        lows, highs = self._ends_of_terms(node)
        low, high = widened(result)
        least_of_others = arithmetic.sums_without_each(lows, -INF)
        most_of_others = arithmetic.sums_without_each(highs, INF)
        for k, weight, least, most in zip(node.operands, node.weights, least_of_others, most_of_others):
            term = sum_of_ends([low, -most], -INF), sum_of_ends([high, -least], INF)
            self.impose(k, widened(arithmetic.product(term, (1 / weight, 1 / weight))))

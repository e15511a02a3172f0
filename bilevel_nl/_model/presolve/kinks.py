"""abs, min, max and piecewise-linear terms that are convex for their owner, as added variables and rows.

Let k = max_i p_i be in functions that its owner wants small, and that rise with k. Put t in its setting, with the rows
t >= p_i. Any feasible point stays so with t = k, at the same cost; and lowering a larger t to k breaks no row and
raises no cost. So the owner's optimal choices of the other variables are the same. For a min, all signs are reversed.
"""

from __future__ import annotations

import contextlib
import math
from typing import NamedTuple

from bilevel_nl._io.operators import DIVIDE, MULTIPLY, NEGATE, OPCODE, POWER, SUBTRACT, SUM
from bilevel_nl._model.algebra import shapes
from bilevel_nl._model.partition import LEADER

from .items import Function, Role, Variable
from .pieces import Pieces, may_be_kink, pieces_of
from .term_sums import LostDigitsError
from .way_back import Addition
from .working import WorkingProblem

_DEEPEST_KINK = 50  # operators above it in its term; the search for it is recursive

_RISING_ON_THEIR_DOMAIN = (OPCODE["log"], OPCODE["log10"], OPCODE["sqrt"])


class _Setting(NamedTuple):
    """Where a node stands."""

    function: Function
    direction: int  # 1 if the function's owner is never harmed by a smaller value of the node, -1 by a larger, or 0
    depth: int = 0
    guards_domain: bool = False  # whether it is inside a logarithm or a root
    always_counts: bool = False  # whether the owner strictly gains by every move of it in its direction


def lift_kinks(problem: WorkingProblem) -> None:
    if any(may_be_kink(problem.graph, node) for node in range(len(problem.graph.nodes))):
        problem.forget_shapes()
        _Lifter(problem).lift()


def variables_in_kinks(problem: WorkingProblem) -> set[int]:
    graph = problem.graph
    kinks = {node for node in range(len(graph.nodes)) if may_be_kink(graph, node)}
    if kinks:
        kinks &= set(graph.below(node for function in problem.functions.values() for node in function.formula.terms))
    columns = map(graph.column_at, graph.below(kinks))
    return {column for column in columns if column is not None}


class _Lifter:
    def __init__(self, problem: WorkingProblem) -> None:
        self._problem = problem
        self._graph = problem.graph
        # The leader's first: a kink that it can lift itself gives a better relaxation than a follower's variable.
        self._waiting = sorted(problem.functions.values(), key=lambda function: function.owner != LEADER)
        self._of_leader = [function for function in self._waiting if function.owner == LEADER]
        self._tight: dict[int, int] = {}  # by kink: the node of a variable that equals it at every best response
        self._has_kinks: list[bool] = []  # by node
        self._known: dict[tuple[int, _Setting], int] = {}  # a node may be reached by very many paths
        self._is_convex: dict[int, bool] = {}  # by owner, as far as the shapes of its terms show
        for function in self._waiting:
            self._is_convex[function.owner] = self._is_convex.get(function.owner, True) and self._looks_convex(function)

    def lift(self) -> None:
        for function in self._waiting:  # the rows that are added join the list
            new_nodes = {}
            is_objective = function.role is Role.OBJECTIVE
            for node, weight in function.formula.terms.items():
                if self._has_kink(node):
                    direction = self._problem.direction(function) * (1 if weight > 0 else -1)
                    new_nodes[node] = self._rewritten(node, _Setting(function, direction, always_counts=is_objective))
            self._replace_terms(function, new_nodes)
        if self._tight:
            for function in self._of_leader:
                self._replace_terms(function, self._graph.replaced(function.formula.terms, self._tight))

    def _replace_terms(self, function: Function, new_nodes: dict[int, int]) -> None:
        changed = {old: new for old, new in new_nodes.items() if new != old}
        if changed:
            with contextlib.suppress(LostDigitsError):
                self._problem.rewrite(function, function.formula.with_terms(changed))
                self._problem.counts["kink"] += len(changed)

    def _has_kink(self, node: int) -> bool:
        known = self._has_kinks
        for position in range(len(known), node + 1):  # operands come first
            is_above_one = any(known[operand] for operand in self._graph.operands_at(position))
            known.append(is_above_one or may_be_kink(self._graph, position))
        return known[node]

    def _looks_convex(self, function: Function) -> bool:
        direction = self._problem.direction(function)
        terms = function.formula.terms.items()
        return all(self._is_convex_in(node, direction * weight, function.owner) for node, weight in terms)

    def _is_convex_in(self, node: int, factor: float, owner: int) -> bool:
        """Whether factor * node is convex in the owner's variables. With a factor of 0 the node must be affine."""
        needed = shapes.CONVEX if factor >= 0 else 0
        needed |= shapes.CONCAVE if factor <= 0 else 0
        return self._problem.shape_of(node, owner).curvature & needed == needed

    # Down to the kinks

    def _rewritten(self, node: int, setting: _Setting) -> int:
        if setting.depth > _DEEPEST_KINK or not self._has_kink(node):
            return node
        if (node, setting) not in self._known:
            self._known[node, setting] = self._rewritten_anew(node, setting)
        return self._known[node, setting]

    def _rewritten_anew(self, node: int, setting: _Setting) -> int:
        graph = self._graph
        pieces = pieces_of(graph, node)
        if pieces is not None:
            return self._in_place_of(node, pieces, setting)

        opcode, *operands = graph.nodes[node]
        guards_domain = setting.guards_domain or opcode in (POWER, *_RISING_ON_THEIR_DOMAIN)
        new_operands = []
        for place, (operand, slope) in enumerate(zip(operands, self._slopes(node, setting))):
            always_counts = setting.always_counts and self._is_never_flat(opcode, operands, place)
            inner = _Setting(
                setting.function, setting.direction * slope, setting.depth + 1, guards_domain, always_counts
            )
            new_operands.append(self._rewritten(operand, inner))
        return node if new_operands == operands else graph.apply(opcode, *new_operands)

    def _is_never_flat(self, opcode: int, operands: list[int], place: int) -> bool:
        """In the operand at this place."""
        if opcode != MULTIPLY:
            return opcode in (SUM, SUBTRACT, NEGATE)
        weight = self._problem.shape_of(operands[1 - place])
        return weight.low > 0 or weight.high < 0

    def _slopes(self, node: int, setting: _Setting) -> list[int]:
        """For each operand, 1 if the node rises with it, -1 if it falls, or 0, for any value that it may be given.

        An added variable moves an operand only in the setting's direction: up for 1, and down for -1.
        """
        opcode, *operands = self._graph.nodes[node]
        owner = setting.function.owner
        if opcode in (SUM, OPCODE["exp"]):
            return [1] * len(operands)
        if opcode == SUBTRACT:
            return [1, -1]
        if opcode == NEGATE:
            return [-1]
        if opcode == MULTIPLY:
            return [self._sign_of_weight(operands[1], owner), self._sign_of_weight(operands[0], owner)]
        if opcode == DIVIDE:
            return [self._sign_of_weight(operands[1], owner), 0]

        exponent = self._graph.number_at(operands[1]) if opcode == POWER else None
        is_root_or_log = opcode in _RISING_ON_THEIR_DOMAIN or (exponent is not None and 0 < exponent < 1)
        is_rising_power = exponent is not None and exponent > 0
        if setting.direction < 0:  # a smaller operand may leave the domain, but cannot enter it
            rises = is_root_or_log
        else:
            rises = (is_root_or_log or is_rising_power) and self._problem.shape_of(operands[0]).low >= 0
        return [int(rises)] + [0] * (len(operands) - 1)

    def _sign_of_weight(self, node: int, owner: int) -> int:
        """Of a factor that the owner cannot move, or 0 if it can, or if that has no one sign."""
        shape = self._problem.shape_of(node, owner)
        if shape.curvature != shapes.CONSTANT:
            return 0
        return int(shape.low >= 0) - int(shape.high <= 0)

    # At a kink

    def _in_place_of(self, kink: int, pieces: Pieces, setting: _Setting) -> int:
        problem = self._problem
        owner = setting.function.owner
        nodes = self._undominated(pieces)
        if len(nodes) == 1:
            return self._rewritten(nodes[0], setting._replace(depth=setting.depth + 1))
        if setting.direction != pieces.direction or not self._may_lift(kink, pieces, setting.function):
            return kink
        if problem.epigraphs.get((owner, kink)) not in problem.variables:
            problem.epigraphs[owner, kink] = self._add_epigraph(kink, nodes, setting)
        variable = self._graph.variable(problem.epigraphs[owner, kink])
        if owner != LEADER and setting.always_counts:
            self._tight[kink] = variable
        return variable

    def _undominated(self, pieces: Pieces) -> list[int]:
        """One piece, if the bounds show that no other is ever strictly beyond it. Else all."""
        graph = self._graph
        ranges = {node: self._problem.shape_of(graph.times(pieces.direction, node)) for node in pieces.nodes}
        first = max(ranges, key=lambda node: ranges[node].low)
        others = [node for node in ranges if node != first]
        if all(ranges[node].high <= ranges[first].low for node in others) and not self._problem.restricting(others):
            return [first]
        return list(ranges)

    def _may_lift(self, kink: int, pieces: Pieces, function: Function) -> bool:
        problem = self._problem
        owner = function.owner
        columns = self._graph.variables_of(kink)
        is_convex = all(self._is_convex_in(node, pieces.direction, owner) for node in pieces.nodes)
        if owner != LEADER:
            # In the objective, a kink that it cannot move changes nothing. In a row, it hides that the row is linear.
            return is_convex and (function.is_constraint or owner in problem.owners_in(columns))
        # The leader's variable would have to serve every best response at once, and the worst of a sum is not the sum
        # of the worst.
        if problem.rules.pessimistic and problem.is_on_responses(columns):
            return False
        return is_convex or not any(map(self._has_kink, pieces.nodes))

    def _add_epigraph(self, kink: int, pieces: list[int], setting: _Setting) -> int:
        problem = self._problem
        graph = self._graph
        owner = setting.function.owner
        name = f"a term of {setting.function.name}"
        variable = Variable(name, owner, -math.inf, math.inf, start=None)
        if setting.guards_domain or not self._is_convex[owner]:
            self._bound(variable, pieces, setting.direction)
        column = problem.add_variable(variable)
        problem.steps.append(Addition(column, graph.formula_of(kink)))
        limits = (0.0, math.inf) if setting.direction > 0 else (-math.inf, 0.0)
        for piece in pieces:
            formula = graph.formula_of(graph.apply(SUBTRACT, graph.variable(column), piece))
            self._waiting.append(problem.add_row(name, owner, formula, *limits))
        return column

    def _bound(self, variable: Variable, pieces: list[int], direction: int) -> None:
        """On the side that no row bounds, for a global search or a domain. It is beyond the kink's own range."""
        end = max(self._problem.shape_of(self._graph.times(direction, node)).high for node in pieces)
        beyond = end + abs(end) / 2
        if direction > 0:
            variable.upper = beyond
        else:
            variable.lower = -beyond

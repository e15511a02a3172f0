"""Piecewise-linear functions of one affine argument, however they are spelt, as one piecewise term.

3 min(y, 4) + max(y - 4, 0) is concave, though its second term is not, and so is a tariff written with nested ifs.
Each is an affine function plus hinges  c_i max(t - b_i, 0)  in one t. The signs of the c_i then tell its curvature.
"""

from __future__ import annotations

import contextlib
import itertools
import math
from collections import defaultdict
from dataclasses import dataclass, field

from bilevel_nl._core.tolerances import ROUNDING
from bilevel_nl._io.operators import IF, NEGATE, OPCODE, PIECEWISE, SUBTRACT, SUM

from .items import Function
from .pieces import may_be_kink, pieces_of
from .term_sums import LostDigitsError, TermGraph
from .working import WorkingProblem

_NO_JUMP = 1e-9  # what rounding may leave of a zero beside large numbers is taken for one only up to this size
_MOST_HINGES = 200  # in a maximum, whose cost is their square; a longer one is convex as it stands
_SIGN_WHERE_TRUE = {OPCODE["<"]: -1, OPCODE["<="]: -1, OPCODE[">="]: 1, OPCODE[">"]: 1}  # of left less right

_Argument = tuple[tuple[int, float], ...]  # t, as (variable, coefficient) in order. The first coefficient is one


class _NotHingedError(Exception):
    """The expression is not continuous and piecewise linear in one argument."""


@dataclass
class _Hinged:
    """constant + linear v + sum over b of hinges[b] max(t - b, 0)"""

    constant: float = 0.0
    linear: dict[int, float] = field(default_factory=dict)
    hinges: dict[float, float] = field(default_factory=dict)
    argument: _Argument = ()

    @property
    def curvature(self) -> int:
        """1 if it is convex, -1 if it is concave, and 0 if neither."""
        signs = {1 if weight > 0 else -1 for weight in self.hinges.values()} or {1}
        return signs.pop() if len(signs) == 1 else 0

    def plus(self, other: _Hinged, factor: float = 1.0) -> _Hinged:
        if self.hinges and other.hinges and not _are_alike(self.argument, other.argument):
            raise _NotHingedError
        linear = dict(self.linear)
        for column, weight in other.linear.items():
            linear[column] = _sum_or_zero(linear.get(column, 0.0), factor * weight)
        hinges = dict(self.hinges)
        for breakpoint, weight in other.hinges.items():
            same = next((known for known in hinges if not _sum_or_zero(known, -breakpoint)), breakpoint)
            hinges[same] = _sum_or_zero(hinges.get(same, 0.0), factor * weight)
        return _Hinged(
            _sum_or_zero(self.constant, factor * other.constant),
            {column: weight for column, weight in linear.items() if weight},
            {breakpoint: weight for breakpoint, weight in hinges.items() if weight},
            self.argument if self.hinges else other.argument,
        )

    def in_one_argument(self) -> tuple[_Argument, float]:
        """The t of which it is a function, and its slope left of all hinges."""
        if not self.linear:
            return self.argument, 0.0
        slope = self.linear[min(self.linear)]
        argument = tuple((column, weight / slope) for column, weight in sorted(self.linear.items()))
        if self.hinges and not _are_alike(argument, self.argument):
            raise _NotHingedError
        return argument, slope

    def value(self, t: float) -> float:
        _, slope = self.in_one_argument()
        return _sum_or_zero(self.constant, slope * t, *(c * max(t - b, 0) for b, c in self.hinges.items()))

    def beyond(self, root: float, argument: _Argument) -> _Hinged:
        """Zero left of a t at which it is zero, and as it is right of that."""
        own, slope = self.in_one_argument()
        if (self.linear or self.hinges) and not _are_alike(own, argument):
            raise _NotHingedError
        if self.value(root):
            raise _NotHingedError
        later = {b: c for b, c in self.hinges.items() if _sum_or_zero(b, -root) > 0}
        slope_at_root = _sum_or_zero(slope, *(c for b, c in self.hinges.items() if b not in later))
        return _Hinged(hinges=later, argument=argument).plus(_Hinged(hinges={root: slope_at_root}, argument=argument))

    def positive_part(self) -> _Hinged:
        """The sum, over the intervals between its roots on which it is positive, of its part on each."""
        argument, slope = self.in_one_argument()
        if len(self.hinges) > _MOST_HINGES:
            raise _NotHingedError
        roots = {b for b in self.hinges if not self.value(b)}
        intercept = self.constant
        for low, high in itertools.pairwise([-math.inf, *sorted(self.hinges), math.inf]):
            if low in self.hinges:
                slope = _sum_or_zero(slope, self.hinges[low])
                intercept = _sum_or_zero(intercept, -self.hinges[low] * low)
            if slope and low < -intercept / slope < high and low not in roots and high not in roots:
                roots.add(-intercept / slope)
        part = _Hinged()
        for low, high in itertools.pairwise([-math.inf, *sorted(roots), math.inf]):
            if self.value(_inside(low, high)) > 0:
                part = part.plus(self if math.isinf(low) else self.beyond(low, argument))
                part = part if math.isinf(high) else part.plus(self.beyond(high, argument), -1.0)
        return part


def _sum_or_zero(*terms: float) -> float:
    total = sum(terms)
    if not math.isfinite(total):
        raise _NotHingedError
    if abs(total) > ROUNDING * sum(map(abs, terms)):
        return total
    if abs(total) > _NO_JUMP:
        raise _NotHingedError
    return 0.0


def _are_alike(first: _Argument, second: _Argument) -> bool:
    if len(first) != len(second):
        return False
    return all(i == j and not _sum_or_zero(a, -b) for (i, a), (j, b) in zip(first, second))


def _inside(low: float, high: float) -> float:
    if math.isinf(low):
        return 0.0 if math.isinf(high) else high - 1 - abs(high)
    return low + 1 + abs(low) if math.isinf(high) else (low + high) / 2


def merge_kinks(problem: WorkingProblem) -> None:
    """Each `if` that is convex or concave, and each sum of kinks that is so although its terms disagree."""
    graph = problem.graph
    if not any(may_be_kink(graph, node) or graph.nodes[node][0] == IF for node in range(len(graph.nodes))):
        return
    forms: dict[int, _Hinged] = {}
    for node in graph.below(node for function in problem.functions.values() for node in function.formula.terms):
        if may_be_kink(graph, node) or graph.nodes[node][0] == IF:
            with contextlib.suppress(_NotHingedError):
                forms[node] = _form_of_kink(graph, node, forms)
    ifs = {node: form for node, form in forms.items() if graph.nodes[node][0] == IF and form.curvature}
    in_place_of_ifs = {node: _node_of(graph, form) for node, form in ifs.items()}

    for function in list(problem.functions.values()):
        with contextlib.suppress(LostDigitsError, _NotHingedError):
            new_nodes = graph.replaced(function.formula.terms, in_place_of_ifs) if ifs else {}
            new_nodes |= _merged_terms(graph, function, forms)
            changed = {old: new for old, new in new_nodes.items() if new != old}
            if changed:
                problem.rewrite(function, function.formula.with_terms(changed))
                problem.counts["kink"] += len(changed)


def _merged_terms(graph: TermGraph, function: Function, forms: dict[int, _Hinged]) -> dict[int, int]:
    """For each such sum, its first term is replaced by all of it, and the others by zero."""
    weights = function.formula.terms
    groups = defaultdict(list)
    for node in sorted(weights.keys() & forms.keys()):
        groups[tuple(column for column, _ in forms[node].argument)].append(node)
    new_nodes: dict[int, int] = {}
    for first, *others in groups.values():
        curvatures = {forms[node].curvature * (1 if weights[node] > 0 else -1) for node in (first, *others)}
        if not others or curvatures in ({1}, {-1}) or len(others) > _MOST_HINGES:
            continue
        with contextlib.suppress(_NotHingedError):
            total = forms[first]
            for node in others:
                total = total.plus(forms[node], weights[node] / weights[first])
            if total.curvature:
                new_nodes |= {first: _node_of(graph, total)} | dict.fromkeys(others, graph.number(0))
    return new_nodes


def _form_of(graph: TermGraph, node: int, forms: dict[int, _Hinged]) -> _Hinged:
    """Of a node whose kinks have theirs already."""
    formula = graph.formula_of(node)
    form = _Hinged(formula.constant, formula.linear)
    for term, weight in formula.terms.items():
        if term not in forms:
            raise _NotHingedError
        form = form.plus(forms[term], weight)
    return form


def _form_of_kink(graph: TermGraph, node: int, forms: dict[int, _Hinged]) -> _Hinged:
    opcode, *operands = graph.nodes[node]
    if opcode == IF:
        return _form_of_if(graph, *operands, forms=forms)
    pieces = pieces_of(graph, node)
    if pieces is None:
        raise _NotHingedError
    # max(f, g) = f + max(g - f, 0), and min(f, g) = f - max(f - g, 0).
    form, *others = (_form_of(graph, piece, forms) for piece in pieces.nodes)
    for other in others:
        lead = _Hinged().plus(other, pieces.direction).plus(form, -pieces.direction)
        form = form.plus(lead.positive_part(), pieces.direction)
    return form


def _form_of_if(graph: TermGraph, test: int, then: int, otherwise: int, *, forms: dict[int, _Hinged]) -> _Hinged:
    """The test must hold on one side of some t, where the two branches agree."""
    comparison, *sides = graph.nodes[test]
    if comparison not in _SIGN_WHERE_TRUE:
        raise _NotHingedError
    margin = _form_of(graph, graph.apply(SUBTRACT, *sides), forms)
    argument, slope = margin.in_one_argument()
    if margin.hinges or not slope:
        raise _NotHingedError
    holds_to_the_right = slope * _SIGN_WHERE_TRUE[comparison] > 0
    left, right = (otherwise, then) if holds_to_the_right else (then, otherwise)
    on_the_left = _form_of(graph, left, forms)
    change = _form_of(graph, right, forms).plus(on_the_left, -1.0)
    return on_the_left.plus(change.beyond(-margin.constant / slope, argument))


def _node_of(graph: TermGraph, form: _Hinged) -> int:
    """With a piecewise term that is convex, so that a function and its negative share it."""
    parts = [graph.times(weight, graph.variable(column)) for column, weight in form.linear.items()]
    constant = form.constant
    if form.hinges:
        shape = [0.0]
        for breakpoint, weight in sorted(form.hinges.items()):
            shape += [breakpoint, shape[-1] + abs(weight)]
            constant += weight * max(-breakpoint, 0)  # a piecewise term is zero at zero
        t = graph.apply(SUM, *(graph.times(weight, graph.variable(column)) for column, weight in form.argument))
        term = graph.apply(PIECEWISE, *map(graph.number, shape), t)
        parts.append(term if form.curvature > 0 else graph.apply(NEGATE, term))
    return graph.apply(SUM, *parts, graph.number(constant))

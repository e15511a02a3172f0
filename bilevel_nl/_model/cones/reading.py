"""The norms in each follower's objective and rows, taken out of them."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from bilevel_nl._io.expansion import Expansion, expand
from bilevel_nl._io.problem import Body, Graph
from bilevel_nl._model.algebra.convexity import Convexity
from bilevel_nl._model.algebra.functions import Functions
from bilevel_nl._model.algebra.lowering import build_functions
from bilevel_nl._model.algebra.sparse import indices
from bilevel_nl._model.bilevel import Bilevel, Player
from bilevel_nl._model.formulas import summed
from bilevel_nl._model.scaling.factors import power_of_two

from .norms import IN_OBJECTIVE, Norms
from .squares import norm_arguments
from .terms import TermReader, under_root

_MOST_NESTED_WEIGHTS = 3  # such as x in x * (|u| + |v|). Each level may read a shared node again.
_ARGUMENT_NORM_RANGE = (0.5, 2.0)  # of the largest coefficient of a norm, whose direction is of order one too


class _NormTerm(NamedTuple):
    """The nodes of w and of each entry of u, in the term w |u|."""

    weight: int
    arguments: list[int]


@dataclass
class _SplitFunction:
    """A function is `rest` plus its norms."""

    rest: Expansion
    norms: list[_NormTerm] = field(default_factory=list)


def with_norms(bilevel: Bilevel) -> Bilevel:
    """The same problem, in which each continuous player that has norms knows them."""
    return replace(bilevel, players=[_with_its_norms(bilevel, player) for player in bilevel.players])


def _with_its_norms(bilevel: Bilevel, player: Player) -> Player:
    """Its norms are convex terms, so it is convex if the rest of it is. That is the test which it is given."""
    formulas = player.formulas
    if formulas is None or len(player.integers):
        return player
    graph = formulas.graph
    written = [[formulas.rows[row]] for row in player.row_indices.tolist()] + [list(formulas.objectives)]
    roots = [node for sum_of in written for formula in sum_of for node, _ in formula.expansion.terms]
    if all(under_root(graph, node) is None for node in graph.below(roots)):
        return player

    # The objective comes last, and must be convex as a row with an upper limit must.
    has_lower = np.isfinite(np.r_[bilevel.row_lower[player.row_indices], -np.inf])
    has_upper = np.isfinite(np.r_[bilevel.row_upper[player.row_indices], 0])
    signs = (has_upper.astype(int) - has_lower.astype(int)).tolist()
    box = bilevel.lower * bilevel.units, bilevel.upper * bilevel.units
    reader = TermReader(graph, set(player.variables.tolist()), *box)
    parts = [
        _split(reader, summed(sum_of), sign, reader.one, depth=0) if sign else _SplitFunction(summed(sum_of))
        for sum_of, sign in zip(written, signs)
    ]
    if not any(part.norms for part in parts):
        return player

    expansions = [part.rest for part in parts]
    rests = _built(bilevel, graph, expansions)
    required = [(index, 1.0) for index in np.flatnonzero(rests.curved & has_upper).tolist()]
    required += [(index, -1.0) for index in np.flatnonzero(rests.curved & has_lower).tolist()]
    convexity = Convexity(graph, rests, expansions, required, player.variables, bilevel.units)
    return replace(player, norms=_as_norms(bilevel, player, graph, parts, rests), convexity=convexity)


def _split(reader: TermReader, expansion: Expansion, sign: float, outer: int, depth: int) -> _SplitFunction:
    """Take out each norm that is convex in sign * outer * the function. `outer` goes into the weights alone."""
    result = _SplitFunction(replace(expansion, terms=[]))
    for node, weight in expansion.terms:
        number, free, own = reader.factored(node)
        if len(own) != 1:
            result.rest.terms.append((node, weight))
            continue
        factor = reader.times(weight * number, reader.product(free))
        total_factor = reader.product([outer, factor])
        arguments = norm_arguments(reader, own[0]) if reader.sign(total_factor) == sign else None
        if arguments is not None:
            result.norms.append(_NormTerm(total_factor, arguments))
            continue
        if own[0] != node and depth < _MOST_NESTED_WEIGHTS:
            inner = _split(reader, expand(reader.graph, own[0]), sign, total_factor, depth + 1)
            if inner.norms:
                result.norms += inner.norms
                result.rest.terms.append((reader.product([factor, reader.whole(inner.rest)]), 1.0))
                continue
        result.rest.terms.append((node, weight))
    return result


def _as_norms(bilevel: Bilevel, player: Player, graph: Graph, parts: list[_SplitFunction], rests: Functions) -> Norms:
    norms = [norm for part in parts for norm in part.norms]
    function_of = np.repeat(np.arange(len(parts)), [len(part.norms) for part in parts])
    norm_of = np.repeat(np.arange(len(norms)), [len(norm.arguments) for norm in norms])
    arguments = _built(bilevel, graph, [expand(graph, node) for norm in norms for node in norm.arguments])
    weights = _built(bilevel, graph, [expand(graph, norm.weight) for norm in norms])

    # w |u| = (w / c) |c u| for any c > 0.
    slopes = arguments.jacobian(np.clip(1.0, bilevel.lower, bilevel.upper)).take_columns(player.variables)
    sizes = np.zeros(len(norms))
    np.maximum.at(sizes, norm_of, np.nan_to_num(slopes.row_norms(), posinf=0))
    scales = power_of_two(sizes, *_ARGUMENT_NORM_RANGE)

    row_count = len(player.rows)
    return Norms(
        y=player.variables,
        objective=rests.take(indices([row_count])),
        rows=rests.take(np.arange(row_count)),
        arguments=arguments.scaled(scales[norm_of]),
        norm_of=norm_of,
        weights=weights.scaled(1 / scales),
        row_of=np.where(function_of < row_count, function_of, IN_OBJECTIVE),
    )


def _built(bilevel: Bilevel, graph: Graph, expansions: list[Expansion]) -> Functions:
    """As functions of the problem's own z."""
    z = bilevel.rows.z
    no_linear_terms = [Body(graph.number(0))] * len(expansions)
    functions = build_functions(graph, no_linear_terms, expansions, bilevel.n).in_units(bilevel.units)
    rest = ca.substitute(functions.rest, functions.z, z) if functions.rest.nnz() else functions.rest
    return replace(functions, z=z, rest=rest)

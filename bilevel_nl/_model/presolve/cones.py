"""A follower's second-order cones that are written with squares, as norms.

Take a row h <= 0 in which h = |u|^2 - a b, with u, a and b affine in the follower's variables. If a and b are never
negative, it holds just where N <= T, with

    N = |u|,                 T = a             if a and b are one,
    N = |(u, (a - b) / 2)|,  T = (a + b) / 2   otherwise,

since h = N^2 - T^2 and T >= 0. The row N - T <= 0 is convex, which h is not, and it has a multiplier at its apex.
If a sign is not known, the row may be a double cone, and stays as it is. So does a row whose dual the leader uses.
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass

from bilevel_nl._core.tolerances import POINT_ACCURACY
from bilevel_nl._io.expansion import expand
from bilevel_nl._model.cones.squares import as_squares, norm_arguments
from bilevel_nl._model.cones.terms import FREE_NODE, TermReader, under_root
from bilevel_nl._model.partition import LEADER

from .items import Function, Role, Variable
from .signs import Floor, KnownSigns
from .term_sums import LostDigitsError, TermSum
from .way_back import Addition, Duals, Step
from .working import WorkingProblem

_LEAST_NAMED_COST = (
    1e-6  # of the objective's largest weight. It becomes a multiplier, which solvers would take for zero.
)


@dataclass
class ConeAsNorm(Step):
    """The row as written, less its limit, was (N - T) (N + T) / `divisor`. Its dual follows by the chain rule.

    At the apex, a row of squares has no finite dual, and gets zero. The norm's row also kept T >= 0 there, so its
    dual goes to what does that in the file.
    """

    row: int
    width: TermSum  # N + T
    divisor: TermSum
    apex_width: float  # a width that is within the accuracy of a point
    floor: Floor  # of T

    def undo(self, duals: Duals) -> None:
        width = self.width.value(duals.values)
        if width > self.apex_width:
            duals.rows[self.row] *= self.divisor.value(duals.values) / width
            return
        for column, weight in self.floor.bounds.items():
            duals.bounds[column] -= weight * duals.rows[self.row]
        for row, weight in self.floor.rows.items():
            duals.rows[row] -= weight * duals.rows[self.row]
        duals.rows[self.row] = 0.0


def write_cones_as_norms(problem: WorkingProblem) -> None:
    """Not for a follower with integers, which has no solve for norms."""
    left_out = {LEADER, *(variable.owner for variable in problem.variables.values() if variable.is_integer)}
    signs = KnownSigns(problem)
    objectives = []
    for function in list(problem.functions.values()):
        if function.owner in left_out or function.role is Role.MAPPING or not function.formula.terms:
            continue
        if function.role is Role.CONSTRAINT and _is_inequality(function):
            _rewrite_if_cone(problem, function, signs)
        norms = _norms_in(problem, function, signs)
        _hold_variables(problem, function, list(norms))
        _complete_squares(problem, function, norms, signs)
        if function.role is Role.OBJECTIVE:
            objectives += [(function, norm, signs.reader(function)) for norm in norms]
    for objective, norm, reader in objectives:
        _name_if_shared(problem, objective, norm, reader)


def _is_inequality(function: Function) -> bool:
    return function.is_constraint and math.isinf(function.lower) != math.isinf(function.upper)


def _rewrite_if_cone(problem: WorkingProblem, row: Function, signs: KnownSigns) -> None:
    graph = problem.graph
    reader = signs.reader(row)
    side, limit = (1, row.upper) if math.isinf(row.lower) else (-1, row.lower)
    excess = reader.total([(row.formula.node, side), (reader.one, -side * limit)])
    excess, factor = _without_roots(reader, excess) or (excess, reader.one)
    for squares in as_squares(reader, expand(graph, excess)):
        if len(squares.subtracted) != 1:
            continue
        ((a, b),) = squares.subtracted
        sign = signs.of(a, row)
        if not (sign and sign == signs.of(b, row) and squares.added):
            continue
        balance = _balance(problem, a, b)
        a, b = reader.times(balance, a), reader.times(1 / balance, b)
        entries = squares.added if a == b else [*squares.added, reader.total([(a, 1 / 2), (b, -1 / 2)])]
        if all(reader.degree(entry) == FREE_NODE for entry in entries):
            continue
        norm = reader.norm(entries)
        axis = reader.total([(a, sign / 2), (b, sign / 2)])
        row.lower, row.upper = -math.inf, 0.0
        problem.rewrite(row, graph.formula_of(reader.total([(norm, 1), (axis, -1)])))
        width = graph.formula_of(reader.total([(norm, 1), (axis, 1)]))
        divisor = graph.formula_of(reader.times(side, factor))
        apex_width = POINT_ACCURACY * min(1.0, _natural_size(problem, axis))
        floor = signs.floor_of(graph.formula_of(axis), row.owner) if a == b else Floor({}, {})
        problem.steps.append(ConeAsNorm(row.number, width, divisor, apex_width, floor))
        problem.counts["cone"] += 1
        return


def _natural_size(problem: WorkingProblem, node: int) -> float:
    """Of its terms, with each variable at its own natural size."""
    formula = problem.graph.formula_of(node)
    sizes = {column: 2.0 ** problem.variables[column].log_size for column in formula.variables}
    of_nodes = problem.graph.evaluate(problem.graph.below(formula.terms), sizes)
    parts = [weight * sizes[column] for column, weight in formula.linear.items()]
    parts += [weight * of_nodes[term] for term, weight in formula.terms.items()]
    return sum(map(abs, [formula.constant, *parts]))


def _balance(problem: WorkingProblem, a: int, b: int) -> float:
    """A power of two c that gives c a and b / c like sizes. Otherwise the smaller would be lost in their sum."""
    size_of_a, size_of_b = _natural_size(problem, a), _natural_size(problem, b)
    if not 0 < size_of_a * size_of_b < math.inf:
        return 1.0
    return 2.0 ** int(math.log2(size_of_b / size_of_a) / 2)


def _without_roots(reader: TermReader, excess: int) -> tuple[int, int] | None:
    """For p |u| - q sqrt(B), the nodes of p^2 |u|^2 - q^2 B and of p |u| + q sqrt(B), which is their ratio.

    Where the first of those is at most zero, B is not negative, so the root rules nothing else out.
    """
    expansion = expand(reader.graph, excess)
    if len(expansion.terms) != 2 or expansion.constant or expansion.products or any(expansion.linear.values()):
        return None
    (root, minus_q), (norm, p) = sorted(expansion.terms, key=lambda term: term[1])
    below_root, below_norm = under_root(reader.graph, root), under_root(reader.graph, norm)
    if below_root is None or below_norm is None or not minus_q < 0 < p or norm_arguments(reader, norm) is None:
        return None
    return reader.total([(below_norm, p**2), (below_root, -(minus_q**2))]), reader.total([(norm, p), (root, -minus_q)])


def _norms_in(problem: WorkingProblem, function: Function, signs: KnownSigns) -> dict[int, list[int]]:
    """The node of each, with those of its argument's entries."""
    graph = problem.graph
    roots = [node for node in graph.below(function.formula.terms) if under_root(graph, node) is not None]
    if not roots:
        return {}
    reader = signs.reader(function)
    return {node: entries for node in roots if (entries := norm_arguments(reader, node)) is not None}


def _complete_squares(
    problem: WorkingProblem, function: Function, norms: dict[int, list[int]], signs: KnownSigns
) -> None:
    """Write sqrt(y^2 - 2 y + 1) as |y - 1|. Multiplied out, it has only half of its digits near the apex."""
    graph = problem.graph
    replacements = {}
    for norm, entries in norms.items():
        radicand = under_root(graph, norm)
        assert radicand is not None
        if any(expand(graph, radicand).linear.values()):
            replacements[norm] = signs.reader(function).norm(entries)
    if not replacements:
        return
    new_nodes = graph.replaced(function.formula.terms, replacements)
    with contextlib.suppress(LostDigitsError):
        problem.rewrite(function, function.formula.with_terms(new_nodes))
        problem.counts["cone"] += len(replacements)


def _hold_variables(problem: WorkingProblem, function: Function, norms: list[int]) -> None:
    """Those inside a norm, since the dual of one that went would need a subgradient, and those that bound a cone."""
    columns = {column for norm in norms for column in problem.graph.variables_of(norm)}
    if norms and _is_inequality(function):
        columns = function.formula.variables
    for column in columns:
        if problem.variables[column].owner == function.owner:
            problem.variables[column].is_held = True


def _name_if_shared(problem: WorkingProblem, objective: Function, norm: int, reader: TermReader) -> None:
    """Give a norm that the leader's functions have too a variable t, with the follower's row |u| <= t.

    If each of its terms in the objective is a strictly positive cost times the norm, then t = |u| at every best
    response. The leader then has t, and not a root with no derivative at the apex.
    """
    graph = problem.graph

    def terms_with_it(function: Function) -> list[int]:
        return [node for node in function.formula.terms_with.get(column, ()) if norm in graph.below([node])]

    column, *_ = graph.variables_of(norm)
    of_leader = [use for use in problem.uses(column) if use.owner == LEADER and terms_with_it(use)]
    if not of_leader or not terms_with_it(objective):
        return
    weights = [*objective.formula.linear.values(), *objective.formula.terms.values()]
    faint = _LEAST_NAMED_COST * max(map(abs, weights))
    for node in terms_with_it(objective):
        number, free, own = reader.factored(node)
        cost = reader.times(
            problem.sense[objective.owner] * objective.formula.terms[node] * number, reader.product(free)
        )
        if own != [norm] or not problem.shape_of(cost).low > 0 or problem.shape_of(cost).high < faint:
            return

    name = f"a term of {objective.name}"
    beyond_its_range = 2 * problem.shape_of(norm).high + 1  # for a global search
    added = problem.add_variable(Variable(name, objective.owner, -math.inf, beyond_its_range, start=None, is_held=True))
    t = graph.variable(added)
    problem.steps.append(Addition(added, graph.formula_of(norm)))
    problem.add_row(name, objective.owner, graph.formula_of(reader.total([(norm, 1), (t, -1)])), -math.inf, 0.0)
    with contextlib.suppress(LostDigitsError):  # the objective comes first, since without it t would not be tight
        for function in (objective, *of_leader):
            problem.rewrite(function, function.formula.with_terms(graph.replaced(terms_with_it(function), {norm: t})))
    problem.counts["cone"] += 1

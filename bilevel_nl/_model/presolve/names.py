"""Judgements on a variable that a row could define: whether it is just a name, and whether its bounds are meant."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

from bilevel_nl._model.partition import LEADER

from .domains import is_an_edge
from .items import Function, Role
from .term_sums import TermSum
from .working import WorkingProblem

_MOST_COPIES_OF_A_SUM = 4  # in rows and terms: both objectives and two limits. With more, the variable saves work
_LONGEST_SHORT_SUM = 4  # terms. A sum that is no longer multiplies the size of what uses it by no more


class Definition(NamedTuple):
    column: int
    formula: TermSum  # (b - h) / a
    row: Function  # as it is now
    remainder: Function  # as it will be
    uses: list[Function]  # the other functions that have the variable

    @property
    def keeps_row(self) -> bool:
        return math.isfinite(self.remainder.lower) or math.isfinite(self.remainder.upper)

    @property
    def is_copy(self) -> bool:
        """Of at most one variable, up to a factor and a constant."""
        return not self.formula.terms and len(self.formula.linear) <= 1

    @property
    def is_an_objective(self) -> bool:
        return is_an_objective(self.column, self.uses)


def is_an_objective(column: int, uses: list[Function]) -> bool:
    return any(use.role is Role.OBJECTIVE and use.formula.variables == {column} for use in uses)


def is_only_defined(problem: WorkingProblem, definition: Definition) -> bool:
    """Whether the variable is just a name. No claim rests on this.

    A flow in a network, a state in a recurrence or a share of a whole is not. Substituting those would fill the rows,
    and hide the structure that the solvers look for.
    """
    column, formula, row, _, uses = definition
    if not uses:
        return True
    if any(use.role is Role.PAIR for use in uses):  # a pair needs a variable for each side in any case
        return False
    variable = problem.variables[column]
    if row.owner != LEADER and not variable.is_free and _is_a_node(problem, row):
        return False

    terms = [node for use in uses for node in use.formula.terms_with.get(column, ())]
    rows = [use for use in uses if use.role is not Role.OBJECTIVE and column in use.formula.linear]
    is_in_a_balance = any(use.is_equality and use.owner == row.owner for use in rows)
    follows_responses = row.owner == LEADER and problem.is_on_responses(formula.variables)
    if definition.is_copy:
        is_a_share = row.owner != LEADER and any(weight < 0 for weight in formula.linear.values())
        return variable.is_free or follows_responses or not (is_in_a_balance or is_a_share)
    if is_in_a_balance:
        joins_two_rows = len(rows) == 1 and not terms and not formula.terms and not definition.keeps_row
        return joins_two_rows and _is_a_total(problem, definition)

    graph = problem.graph
    is_used_often = len(rows) + len(terms) > _MOST_COPIES_OF_A_SUM
    if is_used_often and len(formula.linear) + len(formula.terms) > _LONGEST_SHORT_SUM:
        return False
    is_in_a_function = not all(graph.is_product(node) or graph.is_square(node) for node in terms)
    if is_in_a_function and definition.keeps_row:  # its bound may guard the function's domain, as a row would not
        return False
    counts_integers = all(problem.variables[other].is_integer for other in formula.variables)
    if follows_responses or (counts_integers and not variable.is_integer and not definition.keeps_row):
        return True
    if formula.terms and row.owner != LEADER:  # an equality with them would make a follower nonconvex
        return definition.is_an_objective or not any(
            is_an_edge(graph, node) for node in problem.restricting(formula.terms)
        )
    if formula.terms:
        has_follower = len(problem.sense) > 1
        return not terms and (has_follower or not rows)
    if is_used_often or not all(map(graph.is_product, terms)):
        return False
    return not definition.keeps_row or definition.is_an_objective or _is_a_total(problem, definition)


def _is_a_node(problem: WorkingProblem, row: Function) -> bool:
    """Of a network: its coefficients have one size, and its variables join it to at most one other equality each.

    Two arcs in a line look like a variable and its copy, unless both have a cost.
    """
    if row.formula.terms or len(set(map(abs, row.formula.linear.values()))) > 1:
        return False
    arcs = [column for column in row.formula.linear if problem.variables[column].owner == row.owner]
    joins_another = False
    for arc in arcs:
        ends = 0
        has_cost = False
        for number in problem.variables[arc].uses:
            use = problem.functions[number]
            if use.owner == row.owner and use.is_equality:
                ends += 1
            if ends > 2:
                return False
            has_cost |= use.owner == row.owner and use.role is Role.OBJECTIVE
        if len(arcs) == 2 and not has_cost:
            return False
        joins_another |= ends == 2
    return joins_another


def _is_a_total(problem: WorkingProblem, definition: Definition) -> bool:
    """Whether it is a sum of terms that only add to it, and that give it any lower bound that it has."""
    formula = definition.formula
    low, _ = problem.range_of(formula)
    only_adds = all(weight > 0 for weight in formula.linear.values())
    return only_adds and math.isfinite(low) and problem.variables[definition.column].lower <= low


def without_nominal_bounds(problem: WorkingProblem, definition: Definition) -> tuple[Function, tuple[float, float]]:
    """An objective's bounds, as a row on y, would hide the problem's structure. They are seldom meant to bind.

    To drop them is a relaxation, so every bound on F holds, and the final check refuses any point that breaks them.
    A follower's bound on its bad side only says at which x it has a response: a better response meets it too. Its
    bound on the good side stays, and so do both if they could change its prices or which ties the leader must fear.

    Returns what remains of the row, and the leader's bound on its good side as an interval, if that was dropped.
    """
    column, formula, row, remainder, uses = definition
    watched = (-math.inf, math.inf)
    own = [use for use in uses if use.owner == row.owner]
    if problem.rules.pessimistic or problem.rules.keep_nominal or not definition.keeps_row or definition.is_copy:
        return remainder, watched
    if len(own) != 1 or not is_an_objective(column, own) or own[0].formula.terms:
        return remainder, watched
    has_prices = row.owner != LEADER and any(use.role is Role.PRICED for use in problem.functions.values())
    if has_prices or problem.is_linking(column) or not problem.is_on_responses(formula.variables):
        return remainder, watched

    variable = problem.variables[column]
    falls = problem.sense[row.owner] * own[0].formula.linear[column] > 0
    if row.owner == LEADER:
        watched = (variable.lower, math.inf) if falls else (-math.inf, variable.upper)
        return replace(remainder, lower=-math.inf, upper=math.inf), watched
    # With a positive coefficient, a lower bound of the variable is an upper limit of the rest of the row.
    good_is_upper = falls == (row.formula.linear[column] > 0)
    return (replace(remainder, lower=-math.inf) if good_is_upper else replace(remainder, upper=math.inf)), watched

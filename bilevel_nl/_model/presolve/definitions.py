"""Variables that a row only defines: objectives, copies, totals, prices and slacks.

The row a v + h = b, with no v in h, has the owner of v. Then v is replaced everywhere by (b - h) / a. The row goes, or
stays as limits on h for those bounds of v that the other variables' bounds do not imply. `_is_valid` says when that
keeps the problem, and `_is_only_defined` when it is no harm: most equalities are not definitions.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from bilevel_nl._io.operators import OPERATORS, POWER
from bilevel_nl._model.partition import LEADER

from .term_sums import LostDigitsError, TermGraph, TermSum, trusted_sum
from .working import Function, Role, WorkingProblem

_MOST_COPIES_OF_A_SUM = 4  # in rows and terms: both objectives and two limits. With more, the variable saves work
_MOST_TRIED_IN_A_ROW = 4  # each costs the row's length, and a variable that a row defines ranks first or nearly
_NOMINAL_BOUND = 1e4  # on an objective: from here on, likely to be there only since some solver wanted a bound

# These have a value at all arguments, as has a power with a whole exponent that is not negative.
_DEFINED_EVERYWHERE = {
    "sum", "-", "*", "negate", "abs", "min", "max", "less", "piecewise", "exp", "sin", "cos", "tanh", "atan",
}  # fmt: skip


class _Definition(NamedTuple):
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


def substitute_defined(problem: WorkingProblem) -> None:
    """As many at once as have none of each other's variables, so that a large term is rewritten only once."""
    chosen: dict[int, _Definition] = {}
    nominal: dict[int, tuple[float, float]] = {}
    in_chosen: set[int] = set()
    pushed = _pushed_against_rows(problem)
    for row in problem.functions.values():
        columns = row.formula.linear if row.is_equality else pushed.get(row.number)
        if not columns or any(column in chosen for column in row.formula.variables):
            continue
        definition = _definition_by(problem, row, columns)
        if definition is not None and definition.column not in in_chosen:
            chosen[definition.column], nominal[definition.column] = _without_nominal_bounds(problem, definition)
            in_chosen |= definition.formula.variables

    starts = {column: problem.variables[column].start for column in chosen}
    formulas = {column: definition.formula for column, definition in chosen.items()}
    remainders = {column: definition.remainder for column, definition in chosen.items()}
    for column in problem.substitute(formulas, remainders):
        definition = chosen[column]
        is_slack = definition.keeps_row and not definition.uses
        problem.counts["slack" if is_slack else "defined variable"] += 1
        _pass_on_start(problem, definition, starts[column])
        if any(map(math.isfinite, nominal[column])):
            problem.nominal_bounds[column] = nominal[column]


def _without_nominal_bounds(
    problem: WorkingProblem, definition: _Definition
) -> tuple[_Definition, tuple[float, float]]:
    """An objective's bounds, as a row on y, would hide the problem's structure. Those that seem idle are dropped.

    That is a relaxation, so every bound on F holds, and the final check on the file refuses any point that breaks them.
    A follower's bound on its bad side only says at which x it has a response: a better response meets it too. Its
    bound on the good side stays, and so do both if they could change its prices or which ties the leader must fear.

    Also returns the bound on the leader's good side, as an interval, if that was dropped.
    """
    column, formula, row, remainder, uses = definition
    variable = problem.variables[column]
    watched = (-math.inf, math.inf)
    is_linking = problem.is_linking(column)
    if not (definition.keeps_row and _is_an_objective(definition) and problem.is_on_responses(formula.variables)):
        return definition, watched
    has_prices = row.owner != LEADER and any(use.role is Role.PRICED for use in problem.functions.values())
    own = [use for use in uses if use.owner == row.owner]
    if problem.rules.pessimistic or has_prices or is_linking or definition.is_copy:
        return definition, watched
    if len(own) != 1 or own[0].role is not Role.OBJECTIVE or own[0].formula.terms or len(own[0].formula.linear) > 1:
        return definition, watched

    falls = problem.sense[row.owner] * own[0].formula.linear[column] > 0
    good, bad = (variable.lower, variable.upper) if falls else (variable.upper, variable.lower)
    drops_bad = bad == 0 or abs(bad) >= _NOMINAL_BOUND
    drops_good = row.owner == LEADER and abs(good) >= _NOMINAL_BOUND
    if drops_good:
        watched = (good, math.inf) if falls else (-math.inf, good)
    # With a positive coefficient, a lower bound of the variable is an upper limit of the rest of the row.
    good_is_upper = falls == (row.formula.linear[column] > 0)
    drops_lower, drops_upper = (drops_bad, drops_good) if good_is_upper else (drops_good, drops_bad)
    remainder = replace(
        remainder,
        lower=-math.inf if drops_lower else remainder.lower,
        upper=math.inf if drops_upper else remainder.upper,
    )
    return definition._replace(remainder=remainder), watched


def _pass_on_start(problem: WorkingProblem, definition: _Definition, start: float | None) -> None:
    """The user may have given a start to the copy alone."""
    if start is None or not definition.is_copy:
        return
    for column, weight in definition.formula.linear.items():
        if problem.variables[column].start is None:
            problem.variables[column].start = (start - definition.formula.constant) / weight


def _definition_by(problem: WorkingProblem, row: Function, columns: Iterable[int]) -> _Definition | None:
    for column in _candidates(problem, row, columns)[:_MOST_TRIED_IN_A_ROW]:
        limit = row.lower if row.is_equality else _limit_that_stops(problem, row, column)
        if limit is None:
            continue
        try:
            definition = _solved(problem, row, column, limit)
        except LostDigitsError:
            continue
        if _is_valid(problem, definition) and _is_only_defined(problem, definition):
            return definition
    return None


class _Unlikeliness(NamedTuple):
    """How unlikely a variable is to be the one that a row defines."""

    is_integer: bool
    is_in_another_equality: bool
    is_used_elsewhere: bool
    has_bounds: bool
    shares_its_side: bool
    uses: int
    lateness: int  # negative, since a name is declared after what it names


def _candidates(problem: WorkingProblem, row: Function, columns: Iterable[int]) -> list[int]:
    """The owner's variables that have only a linear term in the row, the likeliest to be defined by it first."""
    ranks = {}
    linear = row.formula.linear
    rising = sum(weight > 0 for weight in linear.values())
    for column in columns:
        variable = problem.variables[column]
        if variable.owner != row.owner or variable.lower == variable.upper or column in row.formula.terms_with:
            continue
        others = (problem.functions[number] for number in variable.uses if number != row.number)
        ranks[column] = _Unlikeliness(
            is_integer=variable.is_integer,
            is_in_another_equality=any(use.is_equality and use.owner == row.owner for use in others),
            is_used_elsewhere=len(variable.uses) > 1,
            has_bounds=not variable.is_free,
            shares_its_side=(rising if linear[column] > 0 else len(linear) - rising) > 1,
            uses=len(variable.uses),
            lateness=-column,
        )
    return sorted(filter(problem.may_remove, ranks), key=lambda column: ranks[column])


def _pushed_against_rows(problem: WorkingProblem) -> dict[int, list[int]]:
    """By row: the variables that their owner has only there and in its objective, in a linear term."""
    pushed = defaultdict(list)
    for objective in problem.functions.values():
        if objective.role is not Role.OBJECTIVE:
            continue
        for column in objective.formula.linear.keys() - objective.formula.terms_with.keys():
            variable = problem.variables[column]
            if variable.owner != objective.owner or variable.is_integer:
                continue
            uses = (problem.functions[number] for number in variable.uses - {objective.number})
            rows = list(itertools.islice((use for use in uses if use.owner == objective.owner), 2))
            if len(rows) == 1 and rows[0].role is Role.CONSTRAINT and column in rows[0].formula.linear:
                pushed[rows[0].number].append(column)
    return pushed


def _limit_that_stops(problem: WorkingProblem, row: Function, column: int) -> float | None:
    """The limit at which an inequality must be in every optimum, as in: minimise v subject to v >= cost.

    The objective drives the variable one way, and nothing else of its owner's has it. So it moves until the row stops
    it, unless its own bound does so first.
    """
    variable = problem.variables[column]
    if problem.is_linking(column):
        return None
    if problem.rules.pessimistic and row.owner == LEADER and problem.is_on_responses(row.formula.variables):
        return None  # there it stands for the worst of several responses
    objective = next(use for use in problem.uses(column) if use.owner == row.owner and use is not row)
    falls = problem.sense[row.owner] * objective.formula.linear[column] > 0
    weight = row.formula.linear[column]
    limit = row.lower if falls == (weight > 0) else row.upper
    if math.isinf(limit):
        return None
    low, high = problem.range_of(row.formula.without(column))
    least, most = sorted(((limit - low) / weight, (limit - high) / weight))
    reaches_the_row = variable.lower <= least if falls else most <= variable.upper
    return limit if reaches_the_row else None


def _solved(problem: WorkingProblem, row: Function, column: int, limit: float) -> _Definition:
    variable = problem.variables[column]
    formula = row.formula.solved_for(column, limit)
    weight = row.formula.linear[column]
    low, high = (-math.inf, math.inf) if variable.is_free else problem.range_of(formula)

    def limit_at(bound: float) -> float:
        return trusted_sum(limit - weight * bound, abs(limit) + abs(weight * bound))

    at_lower = weight * math.inf if variable.lower <= low else limit_at(variable.lower)
    at_upper = -weight * math.inf if high <= variable.upper else limit_at(variable.upper)
    lower, upper = (at_upper, at_lower) if weight > 0 else (at_lower, at_upper)
    remainder = replace(row, formula=row.formula.without(column), lower=lower, upper=upper)
    return _Definition(column, formula, row, remainder, [use for use in problem.uses(column) if use is not row])


def _is_valid(problem: WorkingProblem, definition: _Definition) -> bool:
    """Whether every owner keeps its choices, and each priced row its duals.

    A follower takes a variable that is not its own as given. It would gain a hold on it if the definition had one of
    the follower's variables, or lose sight of it if that had a price.
    """
    column, formula, row, _, uses = definition
    variables = [problem.variables[other] for other in formula.variables]
    onlookers = {use.owner for use in uses} - {LEADER, row.owner}
    if any(variable.owner in onlookers or (onlookers and variable.is_held) for variable in variables):
        return False
    if problem.variables[column].is_integer and not _is_whole(problem, formula):
        return False
    if row.role is Role.PRICED:
        is_own_slack = definition.keeps_row and all(use.owner != row.owner for use in uses)
        return is_own_slack and any(variable.owner == row.owner for variable in variables)
    # Its owner must stay within the domain of h, which only a function that has h can see to.
    has_heir = definition.keeps_row or any(use.owner == row.owner for use in uses)
    return has_heir or _is_defined_everywhere(problem.graph, formula)


def _is_whole(problem: WorkingProblem, formula: TermSum) -> bool:
    if formula.terms or any(number % 1 for number in (formula.constant, *formula.linear.values())):
        return False
    return all(problem.variables[column].is_integer for column in formula.linear)


def _is_defined_everywhere(graph: TermGraph, formula: TermSum) -> bool:
    for position in graph.below(formula.terms):
        opcode, *operands = graph.nodes[position]
        if opcode == POWER:
            exponent = graph.number_at(operands[1])
            if exponent is None or exponent < 0 or exponent % 1:
                return False
        elif opcode >= 0 and OPERATORS[opcode].name not in _DEFINED_EVERYWHERE:
            return False
    return True


def _is_only_defined(problem: WorkingProblem, definition: _Definition) -> bool:
    """Whether the variable is just a name. This is a judgement, on which no claim rests.

    A flow in a network, a state in a recurrence or a share of a whole is not. Substituting those would fill the rows,
    and hide the structure that the solvers look for.
    """
    column, formula, row, _, uses = definition
    if not uses:
        return True
    variable = problem.variables[column]
    is_free = variable.is_free
    terms = [node for use in uses for node in use.formula.terms_with.get(column, ())]
    rows = [use for use in uses if use.role is not Role.OBJECTIVE and column in use.formula.linear]
    is_in_a_balance = any(use.is_equality and use.owner == row.owner for use in rows)
    follows_responses = row.owner == LEADER and problem.is_on_responses(formula.variables)

    if any(use.role is Role.PAIR for use in uses):  # a pair needs a variable for each side in any case
        return False
    if follows_responses and problem.rules.pessimistic and definition.keeps_row:
        return _is_an_objective(definition) or _is_a_total(problem, definition)
    if row.owner != LEADER and not is_free and _is_a_node(problem, row):
        return False
    if definition.is_copy:
        is_a_share = row.owner != LEADER and any(weight < 0 for weight in formula.linear.values())
        return is_free or follows_responses or not (is_in_a_balance or is_a_share)
    if is_in_a_balance:
        joins_two_rows = len(rows) == 1 and not terms and not formula.terms and not definition.keeps_row
        return joins_two_rows and _is_a_total(problem, definition)

    graph = problem.graph
    is_in_a_function = not all(graph.is_product(node) or graph.is_square(node) for node in terms)
    if is_in_a_function and definition.keeps_row:  # its bound may guard the function's domain, as a row would not
        return False
    counts_integers = all(problem.variables[other].is_integer for other in formula.variables)
    if follows_responses or (counts_integers and not variable.is_integer and not definition.keeps_row):
        return True
    if formula.terms:  # an equality with them would make a follower nonconvex
        if row.owner != LEADER:
            return True
        has_follower = len(problem.sense) > 1
        return not terms and (has_follower or not rows)
    if not all(map(graph.is_product, terms)) or len(rows) + len(terms) > _MOST_COPIES_OF_A_SUM:
        return False
    return not definition.keeps_row or _is_an_objective(definition) or _is_a_total(problem, definition)


def _is_a_node(problem: WorkingProblem, row: Function) -> bool:
    """Of a network: its coefficients have one size, and its variables join it to at most one other equality each.

    Two arcs in a line look like a variable and its copy, unless both have a cost.
    """
    if row.formula.terms or len(set(map(abs, row.formula.linear.values()))) > 1:
        return False
    arcs = [column for column in row.formula.linear if problem.variables[column].owner == row.owner]
    uses = [[use for use in problem.uses(arc) if use.owner == row.owner] for arc in arcs]
    if len(arcs) == 2 and not all(any(use.role is Role.OBJECTIVE for use in of_arc) for of_arc in uses):
        return False
    return max(sum(use.is_equality for use in of_arc) for of_arc in uses) == 2


def _is_an_objective(definition: _Definition) -> bool:
    return any(use.role is Role.OBJECTIVE and use.formula.variables == {definition.column} for use in definition.uses)


def _is_a_total(problem: WorkingProblem, definition: _Definition) -> bool:
    """Whether it is a sum of terms that only add to it, and that give it any lower bound that it has."""
    formula = definition.formula
    low, _ = problem.range_of(formula)
    only_adds = all(weight > 0 for weight in formula.linear.values())
    return only_adds and math.isfinite(low) and problem.variables[definition.column].lower <= low

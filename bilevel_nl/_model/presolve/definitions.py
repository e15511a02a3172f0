"""Variables that a row only defines: objectives, copies, totals, prices and slacks.

The row a v + h = b, with no v in h, has the owner of v. Then v is replaced everywhere by (b - h) / a. The row goes, or
stays as limits on h for those bounds of v that the other variables' bounds do not imply. `_is_valid` says when that
keeps the problem, and names.py when it is no harm: most equalities are not definitions.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from bilevel_nl._core.clock import Clock
from bilevel_nl._core.errors import Code, Halt
from bilevel_nl._model.partition import LEADER

from .following import following_in, is_feared
from .items import Function, Role
from .names import Definition, is_only_defined, without_nominal_bounds
from .term_sums import LostDigitsError, TermSum, trusted_sum
from .working import WorkingProblem

_ROUNDS_FOR_HIDING_NAMES = 3  # in a row, with no change in which variables follow the response
_USES_OF_A_HUB = 50  # to try such a variable in each of its equalities would take quadratic time
_MOST_TRIED_IN_A_ROW = 4  # each costs the row's length, and a variable that a row defines ranks first or nearly


def substitute_following(problem: WorkingProblem, clock: Clock) -> None:
    """Every variable that follows the response, however long their chain; and on the way, the names that hide one."""
    problem.is_settling_meaning = True
    idle_rounds = 0
    while idle_rounds < _ROUNDS_FOR_HIDING_NAMES:
        clock.check()
        before = _rows_with_following(problem)
        substitute_defined(problem)
        idle_rounds = idle_rounds + 1 if _rows_with_following(problem) == before else 0
    problem.is_settling_meaning = False
    for row, column in _rows_with_following(problem):
        name = problem.variables[column].name
        raise Halt(
            Code.UNSUPPORTED,
            f"with ties=pessimistic, {name} follows the reply by row {problem.functions[row].name}, and cannot be "
            "replaced exactly; write its expression in its place",
        )


def _rows_with_following(problem: WorkingProblem) -> list[tuple[int, int]]:
    feared = [row for row in problem.functions.values() if is_feared(problem, row)]
    return [(row.number, column) for row in feared for column in following_in(problem, row)]


def substitute_defined(problem: WorkingProblem) -> None:
    """As many at once as have none of each other's variables, so that a large term is rewritten only once."""
    chosen: dict[int, Definition] = {}
    in_chosen: set[int] = set()
    pushed = {} if problem.is_settling_meaning else _pushed_against_rows(problem)
    for row in problem.functions.values():
        columns = row.formula.linear if row.is_equality else pushed.get(row.number)
        if not columns or len(row.formula.variables) < 2 or any(column in chosen for column in row.formula.variables):
            continue
        definition = _definition_by(problem, row, columns)
        if definition is not None and definition.column not in in_chosen:
            chosen[definition.column] = definition
            in_chosen |= definition.formula.variables

    variables = {column: problem.variables[column] for column in chosen}
    relaxed = {column: without_nominal_bounds(problem, definition) for column, definition in chosen.items()}
    formulas = {column: definition.formula for column, definition in chosen.items()}
    remainders = {column: remainder for column, (remainder, _) in relaxed.items()}
    for column in problem.substitute(formulas, remainders):
        definition = chosen[column]
        is_slack = definition.keeps_row and not definition.uses
        problem.counts["slack" if is_slack else "defined variable"] += 1
        _pass_on_start(problem, definition, variables[column].start)
        remainder, watched = relaxed[column]
        if (remainder.lower, remainder.upper) != (definition.remainder.lower, definition.remainder.upper):
            problem.nominal_bounds[column] = watched


def _pass_on_start(problem: WorkingProblem, definition: Definition, start: float | None) -> None:
    """The user may have given a start to the name alone. Its variables that have none take the least that agree."""
    formula = definition.formula
    if start is None or formula.terms or not definition.uses or definition.is_an_objective:
        return
    starts = {column: problem.variables[column].start for column in formula.linear}
    unset = {column: formula.linear[column] for column, value in starts.items() if value is None}
    given = (formula.linear[column] * value for column, value in starts.items() if value is not None)
    lacking = start - formula.constant - sum(given)
    norm = sum(weight * weight for weight in unset.values())
    for column, weight in unset.items():
        problem.variables[column].start = lacking * weight / norm if norm else None


def _definition_by(problem: WorkingProblem, row: Function, columns: Iterable[int]) -> Definition | None:
    must_follow = is_feared(problem, row)
    if must_follow:
        columns = following_in(problem, row) if problem.is_settling_meaning else []
    for column in _candidates(problem, row, columns)[:_MOST_TRIED_IN_A_ROW]:
        limit = row.lower if row.is_equality else _limit_that_stops(problem, row, column)
        if limit is None:
            continue
        try:
            definition = _solved(problem, row, column, limit)
        except LostDigitsError:
            continue
        if _is_valid(problem, definition) and (must_follow or is_only_defined(problem, definition)):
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
        is_in_another_equality = any(use.is_equality and use.owner == row.owner for use in others)
        may_be_a_copy = variable.is_free and len(linear) <= 2
        if is_in_another_equality and len(variable.uses) > _USES_OF_A_HUB and not may_be_a_copy:
            continue
        ranks[column] = _Unlikeliness(
            is_integer=variable.is_integer,
            is_in_another_equality=is_in_another_equality,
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


def _solved(problem: WorkingProblem, row: Function, column: int, limit: float) -> Definition:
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
    return Definition(column, formula, row, remainder, [use for use in problem.uses(column) if use is not row])


def _is_valid(problem: WorkingProblem, definition: Definition) -> bool:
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
    return has_heir or not problem.restricting(formula.terms)


def _is_whole(problem: WorkingProblem, formula: TermSum) -> bool:
    if formula.terms or any(number % 1 for number in (formula.constant, *formula.linear.values())):
        return False
    return all(problem.variables[column].is_integer for column in formula.linear)

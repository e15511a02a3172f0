"""What the variables' bounds settle: rows that are bounds, rows that cannot bind or that force, and fixed variables.

A bound holds for everyone, so any may be used. But a row changes the bounds only of its own owner's variables: a
leader's row never tightens a follower's set.
"""

import contextlib
import math

from bilevel_nl._model.partition import LEADER

from .items import Function, Role, Variable
from .term_sums import LostDigitsError, trusted_sum
from .way_back import Forcing, RowToBound
from .working import WorkingProblem


def settle_rows(problem: WorkingProblem) -> None:
    """A row that cannot hold is left, for tidy.py or a solver to prove that with a margin for rounding."""
    for row in list(problem.functions.values()):
        formula = row.formula
        if row.role is not Role.CONSTRAINT or formula.terms:
            continue
        low, high = problem.range_of(formula)
        if row.lower <= low and high <= row.upper:
            problem.remove_row(row)
            problem.counts["row"] += 1
            continue
        if len(formula.linear) == 1 and _may_bound(problem, row):
            with contextlib.suppress(LostDigitsError):
                _make_bound(problem, row)
        elif (low == row.upper or high == row.lower) and _may_bound(problem, row):
            _force(problem, row, to_least=low == row.upper)


def _may_bound(problem: WorkingProblem, row: Function) -> bool:
    variables = [problem.variables[column] for column in row.formula.linear]
    return all(variable.owner == row.owner and not variable.is_held for variable in variables)


def _make_bound(problem: WorkingProblem, row: Function) -> None:
    formula = row.formula
    ((column, weight),) = formula.linear.items()
    variable = problem.variables[column]

    def bound_at(limit: float) -> float:
        if math.isinf(limit):
            return limit / weight
        return trusted_sum(limit - formula.constant, abs(limit) + formula.constant_size) / weight

    low, high = sorted((bound_at(row.lower), bound_at(row.upper)))
    lower = max(low, variable.lower)
    upper = min(high, variable.upper)
    needs_rounding = variable.is_integer and any(math.isfinite(end) and end % 1 for end in (lower, upper))
    if lower > upper or needs_rounding:
        return
    sense = problem.sense[row.owner]
    bounds: dict[float, float] = {}
    if low > variable.lower:
        bounds[sense] = low
    if high < variable.upper:
        bounds[-sense] = high
    variable.lower, variable.upper = lower, upper
    problem.remove_row(row)
    problem.steps.append(RowToBound(row.number, column, weight, bounds, variable.is_integer))
    problem.counts["row"] += 1


def _force(problem: WorkingProblem, row: Function, to_least: bool) -> None:
    """The row's least value is its upper limit, or its greatest its lower one. So each term is at that extreme.

    A term that was lost in the rounding of that sum is not held by it, so all must have kept their digits.
    """
    ends = {}
    for column, weight in row.formula.linear.items():
        variable = problem.variables[column]
        ends[column] = variable.lower if (weight > 0) == to_least else variable.upper
    terms = [row.formula.constant, *(weight * ends[column] for column, weight in row.formula.linear.items())]
    if any(term % 1 for term in terms) or math.fsum([*terms, -(row.upper if to_least else row.lower)]):
        return
    for column, end in ends.items():
        _fix(problem.variables[column], end)
    sense = problem.sense[row.owner]
    problem.remove_row(row)
    problem.steps.append(Forcing(row.number, row.formula.linear, -sense if to_least else sense))
    problem.counts["row"] += 1


def _fix(variable: Variable, value: float) -> None:
    variable.lower = variable.upper = value


def remove_fixed(problem: WorkingProblem) -> None:
    """Those that their bounds fix, and those that their owner has no reason to move from one value."""
    values = {}
    for column, variable in problem.variables.items():
        value = variable.lower if variable.lower == variable.upper else _best_value(problem, column)
        if value is not None and problem.may_remove(column):
            values[column] = problem.graph.constant(value)
    problem.counts["fixed variable"] += len(problem.substitute(values, {}))


def _best_value(problem: WorkingProblem, column: int) -> float | None:
    """The bound to which its owner can always move the variable, at no cost and without breaking a row.

    Others may see the move. The leader must then keep the choice, and a follower too unless it strictly gains.
    """
    variable = problem.variables[column]
    ways = {-1, 1}
    has_cost = is_seen = False
    for number in variable.uses:
        function = problem.functions[number]
        if function.owner != variable.owner:
            is_seen = True
            continue
        if column in function.formula.terms_with:
            return None
        ways &= {-problem.direction(function) * (1 if function.formula.linear[column] > 0 else -1)}
        if not ways:
            return None
        has_cost |= function.role is Role.OBJECTIVE
    if is_seen and (variable.owner == LEADER or not has_cost):
        return None
    if len(ways) == 2:
        value = min(max(variable.start or 0.0, variable.lower), variable.upper)
        return float(round(value)) if variable.is_integer else value
    best = variable.upper if 1 in ways else variable.lower
    return best if math.isfinite(best) else None


def free_epigraphs(problem: WorkingProblem) -> None:
    """Drop the bound that a follower's objective drives a variable away from, if no row can hold it beyond that.

    Each of its rows must limit it from the other side. Its best value, given the rest, is then the nearest of those
    limits, with or without the bound. As a bound it would be one more pair, and a degenerate one where they meet.
    """
    curved = {use.owner for use in problem.functions.values() if use.is_constraint and use.formula.terms}
    for objective in problem.functions.values():
        if objective.role is not Role.OBJECTIVE or objective.owner in (LEADER, *curved):
            continue  # a global search wants all the bounds that it can get
        for column, cost in objective.formula.linear.items():
            variable = problem.variables[column]
            if variable.owner != objective.owner or variable.is_integer or variable.is_held:
                continue
            way = -1 if problem.sense[variable.owner] * cost > 0 else 1
            avoided = variable.lower if way > 0 else variable.upper
            if math.isinf(avoided) or column in objective.formula.terms_with or variable.lower == variable.upper:
                continue
            rows = [use for use in problem.uses(column) if use.owner == variable.owner and use is not objective]
            if len(rows) > 1 and all(_stops_short_of(problem, row, column, way, avoided) for row in rows):
                variable.lower, variable.upper = (-math.inf, variable.upper) if way > 0 else (variable.lower, math.inf)
                problem.counts["bound"] += 1


def _stops_short_of(problem: WorkingProblem, row: Function, column: int, way: int, bound: float) -> bool:
    """Whether the row only limits a move of the variable this way, and holds with it at the bound that lies behind."""
    weight = row.formula.linear[column]
    if row.role is not Role.CONSTRAINT or problem.direction(row) != (way if weight > 0 else -way):
        return False
    low, high = problem.range_of(row.formula.without(column))
    return row.lower <= low + weight * bound and high + weight * bound <= row.upper

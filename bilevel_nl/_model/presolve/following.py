"""For a pessimistic leader: which variables take their value from each response, and are no decisions.

A decision is made before the response is known, and its rows must hold at every best one. So this settles what the
model means. The rule is fixed, and is applied once, before any other rewriting.
"""

from bilevel_nl._model.partition import LEADER

from .items import Function
from .names import is_an_objective
from .working import WorkingProblem


def is_feared(problem: WorkingProblem, row: Function) -> bool:
    """Whether it is a row on y of a pessimistic leader."""
    return problem.rules.pessimistic and row.owner == LEADER and problem.is_on_responses(row.formula.variables)


def following_in(problem: WorkingProblem, row: Function) -> list[int]:
    """The variable that follows the response by such a row, if there is one.

    Of the equality's continuous variables that are the leader's and that no follower sees, it is the only one; or else
    the only one that is the objective; that has no bounds; or that is in nothing else.
    """
    if not row.is_equality:
        return []
    unseen = {
        column: variable
        for column in row.formula.variables - problem.linking_as_written
        if (variable := problem.variables[column]).owner == LEADER and not problem.is_linking(column)
        if not variable.is_integer and variable.lower < variable.upper
    }
    objectives = [column for column in unseen if is_an_objective(column, problem.uses(column))]
    free = [column for column, variable in unseen.items() if variable.is_free]
    slacks = [column for column, variable in unseen.items() if len(variable.uses) == 1]
    only = next((columns for columns in (list(unseen), objectives, free, slacks) if len(columns) == 1), [])
    return [column for column in only if column in row.formula.linear]

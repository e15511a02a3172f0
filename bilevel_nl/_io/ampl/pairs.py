"""Every form of `complements` as the one form that a .nl file has: a function complements a bounded variable.

With lower <= v <= upper, that form asks for

    function >= 0 if v = lower,    function <= 0 if v = upper,    function = 0 in between.
"""

from __future__ import annotations

import math
from typing import Any

from bilevel_nl._io.problem import LEVEL_OF_FOLLOWER, VAR, Graph, bounded_sides

from .arithmetic import add
from .domains import Ends, variable_bounds
from .draft import ProblemDraft
from .entity import Member
from .evaluator import AmplEvaluator, Scope
from .indexing import scope_at
from .relations import RowSide, evaluate_side, signs_of
from .syntax import SyntaxNode
from .values import Fault


def add_pair(evaluator: AmplEvaluator, draft: ProblemDraft, member: Member, scope: Scope) -> None:
    """One side, the bounded one, gives the variable and its bounds. The other gives the function.

    The rewriting is exact. `lower <= body <= upper complements function` is the form above with v = body, and if
    lower = upper it leaves the function free, so that only the equation remains. For two single inequalities see
    `_signed_slack`. With no inequality at all, the right side must be a variable, and its own bounds are used.
    """
    entity, _ = member
    left_syntax, right_syntax = entity.sides
    left = evaluate_side(evaluator, left_syntax, scope)
    right = evaluate_side(evaluator, right_syntax, scope)
    left_count = _count_inequalities(left_syntax)
    right_count = _count_inequalities(right_syntax)
    if left_count == right_count == 0:
        bounds = _bounds_of_plain_variable(evaluator, draft, right_syntax.args[0], right.body, scope)
        if bounds is not None:
            lower, upper = bounds
            right = RowSide(lower, right.body, upper)
            right_count = 2
    if left_count + right_count != 2:
        raise Fault("complements needs one inequality on each side, or two on one side and none on the other")

    has_one_each = left_count == 1
    if has_one_each:  # either will do, and one that is a plain variable saves a column
        left_is_bounded = _can_take_bounds(draft, left) and not _can_take_bounds(draft, right)
    else:
        left_is_bounded = left_count == 2
    bounded, other = (left, right) if left_is_bounded else (right, left)

    if bounded.lower == bounded.upper:
        draft.add_row(bounded, member)
        return
    function = _signed_slack(draft.graph, other, bounded) if has_one_each else other.body
    column = _column_for(draft, bounded, member)
    draft.paired_columns.add(column)
    draft.problem.complements[len(draft.rows)] = column, bounded_sides(bounded.lower, bounded.upper)
    draft.add_row(RowSide(-math.inf, function, math.inf), member)


def _count_inequalities(side: SyntaxNode) -> int:
    """An equation counts as two."""
    signs = signs_of(side)
    return 2 if signs == ["="] else len(signs)


def _bounds_of_plain_variable(
    evaluator: AmplEvaluator, draft: ProblemDraft, expression: SyntaxNode, value: Any, scope: Scope
) -> Ends | None:
    """None if the expression, whose value is given, is anything else."""
    column = draft.column_of(value)
    if column is not None:
        return draft.problem.lower[column], draft.problem.upper[column]
    # A fixed variable has no column, and keeps the bounds of its declaration.
    if expression.kind != "reference":
        return None
    name, subscripts, suffix = expression.args
    entity = evaluator.entities.get(name)
    if suffix is not None or entity is None or entity.kind != "var" or entity.definition is not None:
        return None
    key = evaluator.key(subscripts, scope)
    return variable_bounds(evaluator, entity, scope_at(evaluator, entity, key))


def _signed_slack(graph: Graph, other: RowSide, bounded: RowSide) -> Any:
    """The function for two single inequalities, which must both hold, and at least one of them with equality.

    Let s >= 0 be the slack of `other`: body - limit for a lower limit, and limit - body for an upper one. The form
    above asks for function >= 0 beside a lower bound, and function <= 0 beside an upper one, so the function is s or
    -s. That is body - limit if the two inequalities point the same way, and limit - body if not.
    """
    if math.isinf(other.lower) == math.isinf(other.upper) or math.isinf(bounded.lower) == math.isinf(bounded.upper):
        raise Fault("each side of this complements needs a finite bound")
    limit = other.lower if math.isinf(other.upper) else other.upper
    point_the_same_way = math.isinf(other.upper) == math.isinf(bounded.upper)
    if point_the_same_way:
        return add(graph, [other.body], [limit])
    return add(graph, [limit], [other.body])


def _column_for(draft: ProblemDraft, bounded: RowSide, member: Member) -> int:
    """A column v that equals the side's body and has its limits as bounds: the body itself, or a new one and a row."""
    if _can_take_bounds(draft, bounded):
        column = draft.column_of(bounded.body)
        assert column is not None
        draft.problem.lower[column] = bounded.lower
        draft.problem.upper[column] = bounded.upper
        return column
    column = len(draft.variables)
    v = draft.add_column(bounded.lower, bounded.upper, member, ".v")
    difference = add(draft.graph, [bounded.body], [v])
    draft.add_row(RowSide(0.0, difference, 0.0), member, ".e")
    return column


def _can_take_bounds(draft: ProblemDraft, side: RowSide) -> bool:
    """Whether the side is a plain variable whose own bounds may be replaced by the side's limits.

    Nothing is lost if the limits lie within those bounds. But the bounds of a variable that is already in a pair are
    part of that pair, and those of a follower's variable are part of the follower's problem.
    """
    problem = draft.problem
    column = draft.column_of(side.body)
    if column is None or column in draft.paired_columns:
        return False
    level = problem.suffixes.get((VAR, "level"), {}).get(column)
    if level == LEVEL_OF_FOLLOWER:
        return False
    return problem.lower[column] <= side.lower and side.upper <= problem.upper[column]

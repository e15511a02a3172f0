"""A variable that is declared `in` a set of numbers or a union of intervals, as a mixed-integer formulation."""

from __future__ import annotations

import math
from typing import Any

from bilevel_nl._io.problem import ROW, VAR, Graph

from .arithmetic import add, operate
from .domains import Ends
from .draft import ProblemDraft
from .entity import Member
from .relations import RowSide
from .values import Fault, Term


def restrict_to_intervals(draft: ProblemDraft, member: Member, column: int, intervals: list[Ends]) -> None:
    """Keep the column's variable x within one of the intervals [a_k, e_k], which are in order.

    Its bounds already lie within their outer ends. That is enough for one interval, and with integrality it is enough
    for consecutive integers. Anything else takes a binary variable for each interval.
    """
    if len(intervals) == 1:
        return
    if _are_consecutive_integers(intervals):
        is_already_integer = column in draft.problem.integers[-1:]
        if not is_already_integer:
            draft.problem.integers.append(column)
        return
    if any(math.isinf(end) for interval in intervals for end in interval):
        entity, _ = member
        raise Fault(f"the intervals of {entity.name} need finite ends")

    first_column = len(draft.variables)
    first_row = len(draft.rows)
    _add_choice_of_interval(draft, member, Term(draft.graph.variable(column)), intervals)
    added = {VAR: range(first_column, len(draft.variables)), ROW: range(first_row, len(draft.rows))}
    for suffix in ("level", "follower"):  # whoever chooses x also chooses the interval
        if value := draft.declared_suffix(member, suffix):
            for kind, indices in added.items():
                draft.problem.suffixes.setdefault((kind, suffix), {}).update(dict.fromkeys(indices, value))


def _are_consecutive_integers(intervals: list[Ends]) -> bool:
    first, _ = intervals[0]
    return first % 1 == 0 and intervals == [(first + k, first + k) for k in range(len(intervals))]


def _add_choice_of_interval(draft: ProblemDraft, member: Member, x: Term, intervals: list[Ends]) -> None:
    """With binary b_k, the rows  sum b_k = 1  and  sum a_k b_k <= x <= sum e_k b_k.

    This is exact: just one b_k is 1, and the rows then say a_k <= x <= e_k. If every interval is a point, the two
    inequalities make one equation.
    """
    graph = draft.graph
    first_column = len(draft.variables)
    binaries = [draft.add_column(0.0, 1.0, member, f".in{k + 1}") for k in range(len(intervals))]
    draft.problem.integers += range(first_column, len(draft.variables))
    draft.add_row(RowSide(1.0, add(graph, binaries, []), 1.0), member, ".one")

    starts, ends = zip(*intervals)
    x_less_start = _less_weighted_sum(graph, x, starts, binaries)
    x_less_end = _less_weighted_sum(graph, x, ends, binaries)
    if all(start == end for start, end in intervals):
        draft.add_row(RowSide(0.0, x_less_start, 0.0), member, ".low")
    else:
        draft.add_row(RowSide(0.0, x_less_start, math.inf), member, ".low")
        draft.add_row(RowSide(-math.inf, x_less_end, 0.0), member, ".high")


def _less_weighted_sum(graph: Graph, x: Term, weights: tuple[float, ...], binaries: list[Term]) -> Any:
    products = [operate(graph, "*", [weight, binary]) for weight, binary in zip(weights, binaries)]
    return add(graph, [x], products)

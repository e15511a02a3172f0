"""Complementarity conditions, which Pyomo's writer does not take, carried through it as ordinary variables and rows.

Pyomo has its own rewriting, but that changes the model and loses some bounds.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from pyomo.common.collections import ComponentMap
from pyomo.common.modeling import unique_component_name
from pyomo.core.expr import (
    EqualityExpression,
    InequalityExpression,
    RangedExpression,
    is_fixed,
    is_potentially_variable,
    value,
)
from pyomo.environ import Block, Constraint, Var
from pyomo.mpec import Complementarity

from bilevel_nl._errors import InputError
from bilevel_nl._io.operators import SUBTRACT
from bilevel_nl._io.problem import Problem, bounded_sides

from .components import partition_suffixes


class _ConditionSide(NamedTuple):
    """lower <= body <= upper."""

    lower: float
    body: Any
    upper: float

    def count_limits(self) -> int:
        return sum((self.lower > -math.inf, self.upper < math.inf))


class StandIns:
    def __init__(self) -> None:
        self.names = ComponentMap()  # of the variables and rows that we add
        self._pairs: list[tuple[Any, Any, int]] = []  # the row, the variable, and which bounds that variable has

    @contextlib.contextmanager
    def placed_in(self, model: Any) -> Iterator[None]:
        """Meanwhile the conditions are hidden, and so are our suffixes, which are read separately."""
        conditions = list(model.component_data_objects(Complementarity, active=True))
        hidden = [*conditions, *partition_suffixes(model)]
        scratch = Block()
        model.add_component(unique_component_name(model, "bilevel_nl"), scratch)
        try:
            for item in hidden:
                item.deactivate()
            for condition in conditions:
                self._stand_in_for(condition, scratch)
            yield
        finally:
            for item in hidden:
                item.activate()
            model.del_component(scratch)

    def _stand_in_for(self, condition: Any, scratch: Any) -> None:
        """The side with more limits gives a variable v = body with those bounds, and the other gives the function.

        A .nl pair asks for function >= 0 at v's lower bound, <= 0 at its upper bound, and = 0 in between. That is
        the meaning of a range beside an expression. With one inequality on each side, the other side's slack s >= 0
        must vanish unless v is on its bound, so the function is s beside a lower bound and -s beside an upper one.
        An equation leaves the function free.
        """

        def add(component: Any, ending: str) -> Any:
            scratch.add_component(f"c{len(self.names)}", component)
            self.names[component] = condition.name + ending
            return component

        other, bounded = sorted(map(_as_side, condition._args), key=_ConditionSide.count_limits)
        lower, body, upper = bounded
        finite_limits = sum(map(math.isfinite, (other.lower, other.upper, lower, upper)))
        if finite_limits not in (1, 2):  # one inequality beside an expression is a range with an infinite end
            raise InputError(
                f"{condition.name} needs one inequality on each side, or two on one side and none on the other"
            )
        if lower == upper:
            add(Constraint(expr=(lower, body, upper)), "")
            return

        function = other.body
        if math.isfinite(other.lower) or math.isfinite(other.upper):
            limit = other.lower if math.isfinite(other.lower) else other.upper
            point_the_same_way = math.isfinite(other.lower) == math.isfinite(lower)
            function = function - limit if point_the_same_way else limit - function

        v = add(Var(bounds=(lower, upper)), ".v")
        start = value(body, exception=False)
        if start is not None:
            v.set_value(min(max(start, lower), upper))
        add(Constraint(expr=body - v == 0), ".e")
        # The term v, which `restore_pairs` takes out again, keeps this a row if all the function's variables are fixed.
        row = add(Constraint(expr=(0, function + v, None)), "")
        self._pairs.append((row, v, bounded_sides(lower, upper)))

    def restore_pairs(self, problem: Problem, index_of: Any) -> None:
        """Turn each written row `function + v >= 0` into the pair `function complements v`."""
        for row, v, kind in self._pairs:
            i = index_of[row]
            column = index_of[v]
            body = problem.rows[i]
            body.coefficients[body.columns.index(column)] = 0.0
            # The writer has moved the function's constant into the row's bound.
            body.node = problem.graph.apply(SUBTRACT, body.node, problem.graph.number(problem.row_lower[i]))
            problem.row_lower[i] = -math.inf
            problem.complements[i] = column, kind


def _as_side(side: Any) -> _ConditionSide:
    if isinstance(side, tuple | RangedExpression):
        parts = side if isinstance(side, tuple) else side.args
        if len(parts) != 3:  # Pyomo's (a, b) means a = b
            return _ConditionSide(0, parts[0] - parts[1], 0)
        lower, body, upper = parts
        lower = -math.inf if lower is None else value(lower)
        upper = math.inf if upper is None else value(upper)
        return _ConditionSide(lower, body, upper)
    if not isinstance(side, EqualityExpression | InequalityExpression):
        return _ConditionSide(-math.inf, side, math.inf)

    left, right = side.args  # Pyomo keeps every inequality as left <= right
    is_equation = isinstance(side, EqualityExpression)
    if _is_limit_for(left, right):
        limit = value(left)
        return _ConditionSide(limit, right, limit if is_equation else math.inf)
    if _is_limit_for(right, left):
        body = left
        limit = value(right)
    else:
        body = left - right
        limit = 0
    return _ConditionSide(limit if is_equation else -math.inf, body, limit)


def _is_limit_for(candidate: Any, body: Any) -> bool:
    """Whether `candidate` is a constant beside an expression in variables.

    A fixed variable counts as a constant only while the body can still move. Otherwise, fixing the variables of
    both sides would turn the inequality round.
    """
    if not is_fixed(candidate):
        return False
    if is_potentially_variable(candidate) and is_fixed(body):
        return False
    return is_potentially_variable(body)
